"""Go as much of a step as its model holds for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, larger, smaller, where
from jaxsimplex._newton import resolution
from jaxsimplex._newton.local import Local, Piece, evaluate, is_own_model, named
from jaxsimplex._newton.model import penalty, rounded_from
from jaxsimplex._newton.state import Iterate
from jaxsimplex._newton.task import Task
from jaxsimplex._problem.problem import DEFAULT_TOL

# The polish may raise the value by this many tolerances, to get past a stiff piece's edge. With
# fewer it creeps up to that edge, and with many more it lands too near the wall of a barrier.
_LENIENCE = 1e3


class Arrival(NamedTuple):
    local: Local
    pieces: Piece
    ties: tuple[Array, Array]


def backtrack(task: Task, state: Iterate) -> tuple[Arrival, Array, Array]:
    """Where it ends; that share of the way, or 0; and the number of tries."""
    problem, old, step = task.problem, state.local, state.step
    cuts, weights, way = state.model.cuts, state.model.slots.multipliers, step.target - old.x
    may_mislead = named(problem) or not is_own_model(problem)
    if may_mislead:
        excess = penalty(problem, cuts, weights, old)
        # Constraints may make the value rise. What counts is how far the Lagrangian is above plan.
        allowed = 0.9 * larger(step.bend, larger(excess, 0) - step.rise)
        blur = max(DEFAULT_TOL[way.dtype.itemsize], resolution.of_functions(problem, way))
        noise = blur * state.residuals.scale

    def attempt(carry: tuple[Arrival, Array, Array, Array]) -> tuple[Arrival, Array, Array, Array]:
        _, share, tries, _ = carry
        x = task.clipped(step.target - (1 - share) * way)
        x, ties = where(jnp.isfinite(x + way), x, old.x), _ties_after(task, state, share, tries > 0)
        new, pieces = evaluate(task, x, cuts.piece, weights, ties)
        is_good = new.is_finite & jnp.isfinite(step.rise)
        # A bound is often the edge of the domain too, and then nearly all of the way is good.
        shorter = where(tries == 0, jnp.full_like(share, 0.9), 0.3)
        if may_mislead:
            above = new.value + penalty(problem, cuts, weights, new) - old.value
            above -= share * step.rise + (1 - share) * excess
            holds = (above <= share * allowed + noise) | (state.num_models == 0)
            fitted = smaller(larger(share * allowed / above / 2, 0.1), 0.5)
            shorter = where(new.is_finite, fitted, shorter)
            if named(problem):  # taken at a second try, which has other ties
                is_modest = new.is_finite & (above <= share * allowed + _LENIENCE * noise)
                holds, shorter = holds | (is_modest & (tries > 0)), where(is_modest, 1, shorter)
            is_good &= holds
        return (
            Arrival(new, pieces, ties),
            where(is_good, share, share * shorter),
            tries + 1,
            is_good,
        )

    before = Arrival(old, cuts.piece, state.ties)
    found, share, tries, is_good = lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < step.most_tries),
        attempt,
        (before, jnp.ones_like(old.value), jnp.int32(0), jnp.zeros((), bool)),
    )
    # A branch compiles to copies, and `select` to a loop for each array.
    return lax.cond(is_good, lambda: found, lambda: before), where(is_good, share, 0), tries


def _ties_after(task: Task, state: Iterate, share: Array, has_erred: Array) -> tuple[Array, Array]:
    """How far off its kinks a step may end. If the model was right, that is what curvature adds.

    If not, the step may have passed a norm's kink. Or it left a piece, which must not be kept.
    """
    if not named(task.problem):
        return state.ties
    x, target, (_, old) = state.local.x, state.step.target, state.ties
    length, curvature = share * task.distance(x, target), epsilon(x) ** (-3 / 16)
    bent = length * smaller(curvature * task.distance(state.origin, target), 1)
    bent = where(state.num_models == 0, old, bent)
    ties = where(has_erred, 0, bent), where(has_erred, larger(4 * length, old), bent)
    # No wider than the held cuts need, or a stiff piece could be kept just beyond its edge.
    blur = resolution.noise(x) * jnp.max(rounded_from(state.model)[: x.size] / task.size_at(x))
    least = smaller(larger(blur, resolution.residual(x)), resolution.tie(x))
    return larger(ties[0], least), larger(ties[1], resolution.tie(x))
