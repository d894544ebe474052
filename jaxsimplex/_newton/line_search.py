"""Go as much of a step as its model holds for, by backtracking on the Lagrangian.

Meeting the constraints may make the objective rise, so a fall cannot be asked for. A share s of the
step is accepted if the Lagrangian ends at most s × 0.9 × (the gain that the model promised, twice)
above its linear prediction. With no constraints, that is Armijo's condition.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import clipped, larger, smaller, where
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import (
    Evaluation,
    Piece,
    Task,
    evaluate_at,
    followed,
    is_own_model,
)
from jaxsimplex._newton.model import terms_of_minimum, weighted_rows
from jaxsimplex._problem.problem import DEFAULT_TOL

if TYPE_CHECKING:
    from jaxsimplex._newton.iterate import Iterate

# This is 1 less Armijo's constant. At 1, steps that gain nothing would pass. At a half or less,
# even a whole step on a quadratic would fail.
_MOST_SHORTFALL = 0.9
# A parabola is fitted to the failed try, and gives the backtracking factor, within these limits.
# Outside them, one odd value would all but end the step, or the tries would hardly shorten it.
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 0.5
# These are the factors after a first and a later try that was not finite. The first is mild, since
# a bound is often the edge of the domain too, and then nearly all of the way is good.
_FIRST_FACTOR_OUTSIDE, _FACTOR_OUTSIDE = 0.9, 0.3
# The polish may raise the value by this many tolerances, to get past the edge of a stiff piece.
# With fewer it creeps up to that edge, and with many more it lands too near the wall of a barrier.
_LENIENCE = 1e3
# If a step has failed, kinks within this many of its lengths count as tied. With fewer, the kink of
# a norm that it has just passed would be missed. With many more, kinks that x is not on would
# count.
_PASSED_KINKS = 4


class Step(NamedTuple):
    """The way to a model's minimum."""

    target: Array
    # For the move m: the objective's change to first order, and m · H m.
    linear_change: Array
    curvature: Array
    most_tries: Array
    has_skipped_row: Array


class TieRadii(NamedTuple):
    """Within what share of the size of x a choice counts as tied, and so may be kept."""

    # For kinks such as `abs` and `max`, and for those such as norms and eigenvalues.
    discrete: Array
    continuous: Array


class Arrival(NamedTuple):
    here: Evaluation
    pieces: Piece
    radii: TieRadii


class _Try(NamedTuple):
    arrival: Arrival
    # The share of the step that was accepted, or else the one to try next.
    share: Array
    num_tries: Array
    is_accepted: Array


def backtrack(task: Task, state: "Iterate") -> tuple[Arrival, Array, Array]:
    """Where the step ends; its share of the way, which is 0 if it failed; and the tries made."""
    problem, old, step, tangents = task.problem, state.here, state.step, state.model.tangents
    weights, way = state.model.working_set.multipliers, step.target - old.x

    def judged(new: Evaluation, last: _Try) -> tuple[Array, Array]:
        """Whether the Lagrangian is low enough, and the backtracking factor if it is not."""
        share, of_rows = last.share, weighted_rows(problem, tangents, weights, old)
        promised = larger(step.curvature, larger(of_rows, 0) - step.linear_change)
        allowed = share * _MOST_SHORTFALL * promised
        tolerance = resolution.attainable(problem, DEFAULT_TOL[way.dtype.itemsize])
        noise = tolerance * state.residuals.scale
        above = new.value + weighted_rows(problem, tangents, weights, new) - old.value
        above -= share * step.linear_change + (1 - share) * of_rows
        is_low = (above <= allowed + noise) | (state.num_models == 0)
        shorter = clipped(allowed / above / 2, _LEAST_FACTOR, _MOST_FACTOR)
        if followed(problem):
            # A modest rise is accepted at a second try of the same length, which has other ties.
            is_modest = above <= allowed + _LENIENCE * noise
            is_low, shorter = (
                is_low | (is_modest & (last.num_tries > 0)),
                where(is_modest, 1, shorter),
            )
        return is_low, shorter

    def attempt(last: _Try) -> _Try:
        x = task.within_bounds(step.target - (1 - last.share) * way)
        x = where(jnp.isfinite(x + way), x, old.x)
        radii = _radii_after(task, state, last.share, last.num_tries > 0)
        new, pieces = evaluate_at(task, x, tangents.piece, weights, radii)
        is_good = new.is_finite & jnp.isfinite(step.linear_change)
        first = jnp.full_like(last.share, _FIRST_FACTOR_OUTSIDE)
        shorter = where(last.num_tries == 0, first, _FACTOR_OUTSIDE)
        # The model of an LP or a QP is the problem itself, and cannot mislead.
        if followed(problem) or not is_own_model(problem):
            is_low, fitted = judged(new, last)
            is_good, shorter = is_good & is_low, where(new.is_finite, fitted, shorter)
        share = where(is_good, last.share, last.share * shorter)
        return _Try(Arrival(new, pieces, radii), share, last.num_tries + 1, is_good)

    before = Arrival(old, tangents.piece, state.radii)
    end = lax.while_loop(
        lambda last: ~last.is_accepted & (last.num_tries < step.most_tries),
        attempt,
        _Try(before, jnp.ones_like(old.value), jnp.int32(0), jnp.zeros((), bool)),
    )
    # A branch compiles to copies, where `select` would compile a loop for each array.
    arrival = lax.cond(end.is_accepted, lambda: end.arrival, lambda: before)
    return arrival, where(end.is_accepted, end.share, 0), end.num_tries


def _radii_after(task: Task, state: "Iterate", share: Array, has_failed: Array) -> TieRadii:
    """How far off its kinks a step may end. If the model was right, that is what curvature adds.

    After a try that failed, the model was wrong. Either the step has passed the kink of a norm,
    which must then count as tied; or it has left a discrete piece, which must not be kept.
    """
    if not followed(task.problem):
        return state.radii
    x, target, old = state.here.x, state.step.target, state.radii.continuous
    length = share * task.distance(x, target)
    # A kink is taken to bend up to a thousand times as sharply as a circle of the size of x.
    bent = length * smaller(task.distance(state.origin, target) / resolution.factor(x), 1)
    bent = where(state.num_models == 0, old, bent)
    discrete = where(has_failed, 0, bent)
    continuous = where(has_failed, larger(_PASSED_KINKS * length, old), bent)
    # The discrete radius is no wider than the rounding of the active pieces needs. Otherwise a
    # stiff piece could be kept just beyond its edge.
    terms = jnp.max(terms_of_minimum(state.model)[: x.size] / task.size_at(x))
    least = clipped(resolution.noise(x) * terms, resolution.residual(x), resolution.tie(x))
    return TieRadii(larger(discrete, least), larger(continuous, resolution.tie(x)))
