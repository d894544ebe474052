"""From evidence to a status. Nothing here depends on where the search chose to look.

Each verdict is one predicate. Any other status admits that none of them was shown.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, larger, natural_size, ratio, smaller
from jaxsimplex._methods.base import CLEAR_OF_ROUNDING
from jaxsimplex._oracle.setting import NO_BOUND, Point
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Status, code

# How far the search goes where no bound stops it. Its square is finite in float32.
HORIZON = 1e15
# Values differ if they are this many measured roundings apart. The best of many evaluations is low
# by about 2, and a measurement can fall short by 4 or more.
APART = 32.0
# A bound with limits must reach this share of the size of x. Much more is beyond float32 for a
# singular quadratic, and much less would say little.
LEAST_REACH = 1 / 64
# Rounding may end a descent short of the horizon, but only this many times max(|x0|, 1) out.
_FAR = 1e8


class Bound(NamedTuple):
    """Cuts show that nothing between `lower` and `upper` is below `value`. Limits may be inf."""

    value: Array
    # How much of an allowance for rounding has been subtracted from it.
    rounding: Array
    lower: Array
    upper: Array
    # The steepest that a fall beyond the limits can be, as a share of the cuts' own slopes.
    residual: Array
    # How strongly the cuts depend on each variable, which tells their units apart.
    influence: Array

    def radius(self, x: Array) -> Array:
        return smaller(x - self.lower, self.upper - x).min()


class Descent(NamedTuple):
    """The last of a series of feasible points, each at least twice as far out as the one before."""

    value: Array
    distance: Array
    # Its fall from the one before, which is clear of rounding, and that for each e-fold distance.
    fall: Array
    rate: Array
    # How many falls in a row have kept up their rate, with no bound since to show an end to them.
    streak: Array
    # Further out, rounding was too large to show another fall.
    is_drowned: Array


class Prices(NamedTuple):
    """What tells how much of a point's value may have been bought with slack."""

    # The most that rounding has kept a gap open with no slack.
    strict_rounding: Array
    # The greatest fall of the descent for each unit of distance.
    steepest: Array


class Evidence(NamedTuple):
    """All that a status rests on."""

    # The best point that exceeds no row by more than `feas_tol` allows; until there is one, its
    # value is inf. Its `noise` is how much too low the value may be, through rounding or slack.
    best: Point
    # What `tol` is relative to: the size of that value, or if that is less, how much the objective
    # varies over the size of the point, up to 1.
    scale: Array
    # Lower bounds on the objective: one that has closed the gap, and the highest with no limits.
    bound: Bound
    everywhere: Array
    # A lower bound on the worst violation.
    conflict: Bound
    descent: Descent
    # The most that a tangent plane has passed above another evaluation, in their measured
    # roundings; inf if an equality is curved, or a constraint lies above a chord.
    overshoot: Array
    # Why the search stopped: NaN or inf stood in the way, or `max_steps`.
    is_blocked: Array
    is_out_of_steps: Array

    # No predicate reads the rest: each row's measured rounding at the best point, the best point
    # that needed no slack (or else the first), and what weighs the next point.
    roundings: Array
    anchor: Point
    prices: Prices


def status(problem: Problem, evidence: Evidence) -> Array:
    """The status of a solve that stops now.

    A search that was cut short might have overturned its verdict, so MAX_STEPS goes before those.
    """
    result = jnp.asarray(code(Status.PRECISION_LIMIT))
    for candidate, holds in (  # the last that holds wins
        (Status.NON_FINITE, evidence.is_blocked),
        (Status.UNBOUNDED, is_unbounded(problem, evidence)),
        (Status.INFEASIBLE, is_infeasible(evidence)),
        (Status.OPTIMAL, is_optimal(problem, evidence)),
        (Status.MAX_STEPS, evidence.is_out_of_steps),
        (Status.NOT_CONVEX, is_not_convex(evidence)),
    ):
        result = jnp.where(holds, code(candidate), result)
    return result


def is_optimal(problem: Problem, evidence: Evidence) -> Array:
    """A feasible point, with no descent under way, is within `tol` of a level bound around it."""
    best, bound = evidence.best, evidence.bound
    closes = best.value + best.noise - bound.value <= problem.tol * evidence.scale
    closes &= jnp.isfinite(best.value) & jnp.isfinite(bound.value)
    is_wide = surrounds(bound, best.x) & outreaches_descent(problem, bound, best.x)
    return closes & is_level(bound) & is_wide & ~is_falling(evidence.descent)


def is_infeasible(evidence: Evidence) -> Array:
    """No point was feasible, and the worst violation has a level bound well above its rounding.

    Level here means too gentle to use up the whole violation, however near the limits are.
    """
    conflict = evidence.conflict
    is_positive = conflict.value > CLEAR_OF_ROUNDING * conflict.rounding
    return is_positive & is_level(conflict) & (evidence.best.value == jnp.inf)


def is_unbounded(problem: Problem, evidence: Evidence) -> Array:
    """Feasible points fall without slowing down, to the horizon or until rounding hides it."""
    descent = evidence.descent
    is_far = descent.distance >= _FAR * natural_size(problem.start).max()
    has_ended = (2 * descent.distance >= horizon(problem)) | (is_far & descent.is_drowned)
    return is_falling(descent) & has_ended & (evidence.everywhere == -jnp.inf)


def is_not_convex(evidence: Evidence) -> Array:
    """Two evaluations contradict convexity by more than their values and a slope were rounded."""
    return evidence.overshoot > 2 * APART


def is_falling(descent: Descent) -> Array:
    return descent.streak >= 2


def is_level(bound: Bound) -> Array:
    """Whether the slopes cancel. They do if the bound has no limits."""
    return bound.residual <= level_slope(bound.value)


def level_slope(like: Array) -> float:
    """The share of the slopes that is left when they cancel to half of the digits."""
    return 4 * epsilon(like) ** 0.5


def surrounds(bound: Bound, x: Array) -> Array:
    reach = least_reach(x, bound.influence)
    return jnp.all((bound.lower <= x - reach) & (x + reach <= bound.upper))


def outreaches_descent(problem: Problem, bound: Bound, x: Array) -> Array:
    """Far out along a curved row, a fall that dies away shows only over the size of x itself."""
    if not problem.has_curved_constraints:
        return jnp.ones((), bool)
    distance = jnp.abs(x).max()
    is_far = distance > _FAR**0.5 * natural_size(problem.start).max()
    return ~is_far | jnp.all(
        (bound.lower <= x - jnp.abs(x) / 2) & (x + jnp.abs(x) / 2 <= bound.upper)
    )


def least_reach(x: Array, influence: Array) -> Array:
    """A share of each variable's size. One that is near zero takes the others', up to 1."""
    others = ratio(jnp.max(influence * jnp.abs(x)), influence, jnp.inf)
    return LEAST_REACH * larger(jnp.abs(x), smaller(others, smaller(jnp.abs(x).max(), 1)))


def horizon(problem: Problem) -> Array:
    """How far out counts as infinity: well beyond the start and every bound."""
    sides = jnp.abs(jnp.concatenate([problem.parameters.lower, problem.parameters.upper]))
    farthest = jnp.where(sides < NO_BOUND, sides, 0).max()
    return larger(larger(4 * farthest, 1e3 * jnp.abs(problem.start).max()), HORIZON)
