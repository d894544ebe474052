"""One row for each step, if the user has asked for them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import larger, smaller, where, with_entry
from jaxsimplex._oracle.cuts import Cut, Tier
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History
from jaxsimplex._solver.state import Round, State, room_in
from jaxsimplex._solver.verdicts import examine


def empty_history(problem: Problem, x: Array) -> History | None:
    """It has a spare last row, for the steps past its end."""
    if not problem.structure.history:
        return None
    column = jnp.zeros(problem.structure.history + 1, x.dtype)
    points = jnp.broadcast_to(x, (column.size, x.size))
    return History(points, column + jnp.inf, column - jnp.inf, column)


def recorded(
    problem: Problem, setting: Setting, state: State, after: Round, cut: Cut, history: History
) -> History:
    """The history with the step that has made `cut`."""
    best, evidence, found = after.best, state.evidence, examine(problem, setting, state, after)
    own = where(best.tier == Tier.OBJECTIVE, best.value, jnp.inf)
    value = smaller(own, evidence.best.value)
    bound = where((own < jnp.inf) & (found.radius == jnp.inf), own - found.gap, -jnp.inf)
    bound = larger(bound, where(evidence.radius == jnp.inf, evidence.bound, -jnp.inf))
    # A bold simplex may be unbounded. No first careful one has longer edges than these.
    room = room_in(setting, state.plan.box, best.x)
    count = room.free.sum(dtype=value.dtype)
    edges = where(room.free, (count + 1) * (room.below + room.above), 1)
    most = jnp.log(edges).sum() - lax.lgamma(count + 1)
    volume = problem.structure.method.log_volume(after.region, room.free)
    volume = where(found.is_same, smaller(volume, most), most)
    row = History(setting.place(cut.x), value, smaller(bound, value), volume)
    return with_entry(
        history, jnp.clip(after.tally.num_steps - 1, 0, problem.structure.history), row
    )


def filled(history: History, num_steps: Array) -> History:
    """Without the spare row, and with the last step's row in place of those that follow it."""
    rows = jnp.arange(len(history.value) - 1, dtype=jnp.int32)
    rows = jnp.clip(rows, 0, jnp.maximum(num_steps - 1, 0))
    return jax.tree.map(lambda column: column[rows], history)
