"""Whether the rounds so far amount to a status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import larger, natural_size, smaller
from jaxsimplex._oracle.setting import Point
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import RUNNING, Status, code
from jaxsimplex._solver.outcome import Outcome
from jaxsimplex._solver.slack import Feasibility
from jaxsimplex._solver.state import Counts, Flag, Plan, has

_MOST_ROUNDS, _MOST_STALLS, _MOST_DEAD_ENDS = 80, 5, 4
# A descent that rounding ends before the horizon is unbounded after this many rounds and units.
_LONG_FALL_ROUNDS, _LONG_FALL_DISTANCE = 5, 1e10


class Verdict(NamedTuple):
    """The fields of the same names in the next `Plan`."""

    status: Array
    bound: Array
    settled_bound: Array
    counts: Counts


def decide(
    problem: Problem,
    plan: Plan,
    flags: Array,
    seen: Outcome,
    feasible: Feasibility,
    best: Point,
    *,
    enclosed: Array,
    at_horizon: Array,
) -> Verdict:
    accepted, loosened = seen.found & ~feasible.rejected, feasible.relaxation > plan.relaxation
    dead_end = (plan.counts.empties > 0) & ~seen.empty & ~accepted
    counts = _counted(plan.counts, seen, seen.stuck & ~loosened, feasible.rejected, dead_end)

    proved = larger(jnp.where(enclosed & ~seen.swamped, seen.bound, -jnp.inf), plan.bound)
    proved = jnp.where(best.value < proved - 16 * seen.target, -jnp.inf, proved)
    settled = jnp.where(seen.improved | feasible.rejected, jnp.inf, plan.settled_bound)
    closes = seen.closed & (~seen.keeps_old | (best.value - seen.bound <= seen.target))
    settled = jnp.where(closes, smaller(seen.bound, settled), settled)
    confirmed = accepted & (seen.confirms | (seen.closed & ~seen.pushed & at_horizon))
    optimal = confirmed | (accepted & (best.value - proved <= seen.target))

    blocked, paused = has(flags, Flag.BLOCKED), has(flags, Flag.PAUSED)
    infeasible = feasible.hidden | (seen.empty & ~loosened & at_horizon)
    infeasible |= dead_end & (counts.dead_ends >= _MOST_DEAD_ENDS) & jnp.any(plan.evidence > 0)
    infeasible &= (plan.reserve.value == jnp.inf) & (plan.best.value == jnp.inf)
    exhausted = (counts.stalls >= _MOST_STALLS) | (counts.rounds >= _MOST_ROUNDS)
    exhausted |= blocked & seen.stalled & ~seen.found
    far = jnp.any(jnp.abs(best.x) > _LONG_FALL_DISTANCE * natural_size(problem.start))
    long_fall = (exhausted | seen.swamped) & far & (counts.pushes >= _LONG_FALL_ROUNDS)
    unbounded = accepted & ((seen.pushed & at_horizon) | (long_fall & (proved == -jnp.inf)))

    status: Array = jnp.asarray(RUNNING)
    for candidate, holds in (  # the last that holds wins
        (Status.PRECISION_LIMIT, exhausted),
        (Status.NON_FINITE, exhausted & blocked),
        (Status.MAX_STEPS, paused),
        (Status.UNBOUNDED, unbounded),
        (Status.OPTIMAL, optimal),
        (Status.INFEASIBLE, infeasible & (seen.empty | ~paused)),
        (Status.NON_FINITE, infeasible & blocked),
        (Status.NOT_CONVEX, seen.not_convex & ~infeasible),
    ):
        status = jnp.where(holds, code(candidate), status)
    return Verdict(status, jnp.where(confirmed, settled, proved), settled, counts)


def _counted(old: Counts, seen: Outcome, stall: Array, rejected: Array, dead_end: Array) -> Counts:
    return Counts(
        rounds=old.rounds + 1,
        stalls=jnp.where(stall, old.stalls + 1, old.stalls),
        pushes=jnp.where(seen.pushed, old.pushes + 1, old.pushes),
        empties=jnp.where(seen.empty, old.empties + 1, 0),
        rejections=jnp.where(rejected, old.rejections + 1, 0),
        dead_ends=jnp.where(dead_end, old.dead_ends + 1, old.dead_ends),
    )
