"""What counts as accurate. The cuts and Newton's method both take these four ideas from here.

    the size of a variable    size_of(x, unit) = max(|x|, unit)
    the scale of `tol`        value_scale = max(|f|, min(1, how much f varies over the size of x))
    rounding                  rounding_error = eps / 4 × the terms that a value was summed from
    feasibility               g(x) <= feas_tol × |∇g| · size / 2, and likewise for the equalities

The *terms* of a value are the sum of the magnitudes that went into it. For f at x they are
estimated as |f| + |∇f|·|x| + Σ |θ ∂f/∂θ|, over its data θ.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    CANCELLED,
    dot,
    epsilon,
    generic_direction,
    larger,
    ratio,
    smaller,
    where,
)
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem

if TYPE_CHECKING:
    from jaxsimplex._problem.space import SearchSpace

# The share of eps times the terms that a bound gives up for rounding. Errors seldom all have one
# sign. With less, bounds would pass the optimum. With more, fewer gaps could be closed in float32.
ROUNDING_SHARE = 1 / 4
# Two values clearly differ if they are this many roundings apart. The best of many evaluations is
# low by about 2, and the estimate of a rounding can fall short by 4 or more. With many more, true
# falls and conflicts in float32 would be taken for noise.
APART = 32.0
# Rounding each datum moves a value by half an eps times its terms at most. This many allow for data
# that were computed in a few steps. With many more, real slopes in uncentred data would be excused.
DATA_ROUNDINGS = 2.0
# Terms that cancel inside the objective count toward its scale at this share. Without them, an
# exact fit could not meet a relative `tol`. At full weight, they would loosen `tol` for any fit.
_SHARE_OF_TERMS = 1 / 8
# Beyond the arithmetic's own margin, a concavity must exceed this many roundings of the data. With
# fewer, a singular matrix that was rounded would be NOT_CONVEX. With more, slight bumps would pass.
_CONCAVE_ROUNDINGS = 256
# No smaller contradiction refutes convexity. Near a zero, `log(cosh(r))` rounds as its hidden 1
# does, and products may underflow. With far more, concavity in small units would go unseen.
_LEAST_CONCAVITY = 2.0**-46
# A row's secant is taken over this share of the size of x. A much shorter one would vanish with the
# slope, where a curved set shrinks to a point. A longer one would overstate a steep row's terms.
_SECANT_SHARE = 1 / 16
# A row with no slope may exceed zero by this many roundings of a typical row. With none, a constant
# row that is zero but for rounding would make a problem infeasible. With many, a true one might
# not.
_FLAT_ROW_ROUNDINGS = 4
# Rounding excuses at most this share of an equality's own terms. Elimination can magnify errors
# until a true equality seems redundant, and with no limit any miss of that one would pass. With
# much less, redundant float32 rows that were computed in many steps would fail.
_MOST_EXCUSED = 1e-3


def is_float32(eps: Any) -> Any:
    """Whether an eps is that of float32 or of a narrower dtype, and not that of float64."""
    return eps > 1e-10


def size_of(x: Array, unit: Array | float = 1) -> Array:
    """The size of each variable: its magnitude, or the `unit` if it is nearer to zero than that.

    The unit is 1 where an overestimate is harmless, as in choosing where to look. Where one would
    loosen a claim, it is `unit_of(x)` or `least_size`.
    """
    return larger(jnp.abs(x), unit)


def least_size(problem: Problem) -> float:
    """A variable smaller than this counts as zero.

    A smaller figure would cost more steps on problems whose solution is zero, and a larger one
    would blur data in small units.
    """
    return 1e-6 if is_float32(problem.function_eps) else 1e-8


def largest_size(problem: Problem, x: Array) -> Array:
    return larger(jnp.abs(x).max(), least_size(problem))


def unit_of(problem: Problem, x: Array) -> Array:
    """The size that a variable near zero takes from the others: the largest one's, up to 1."""
    return smaller(largest_size(problem, x), 1)


def value_scale(
    problem: Problem, x: Array, value: Array, variation: Array, terms: Array | float = 0
) -> Array:
    """What `tol` is relative to. `variation` is the objective's typical slope times `size_of(x)`.

    As a rule this is max(|value|, 1). For a problem in small units that would accept any point, so
    the 1 gives way to how much the objective varies near x, or to its `terms` if they are more.
    """
    varies = larger(variation * unit_of(problem, x), terms * _SHARE_OF_TERMS)
    return larger(smaller(varies, 1), jnp.abs(value))


def rounding_error(problem: Problem, terms: Array | float) -> Any:
    """How far the functions' arithmetic may have moved a value that has these terms."""
    return ROUNDING_SHARE * problem.function_eps * terms


def least_fall(problem: Problem, terms: Array) -> Array:
    """A smaller fall than this, to a value with these terms, may be only the data's rounding."""
    return APART * problem.data_eps * terms


def concavity_margin(problem: Problem, data_eps: Any, terms: Array) -> Array:
    """By how much evaluations with these terms must contradict convexity, to refute it.

    It is half of the digits, since the terms do not show the error of an eigenvalue.
    """
    return (problem.function_eps**0.5 + _CONCAVE_ROUNDINGS * data_eps) * terms + _LEAST_CONCAVITY


def gap_padding(problem: Problem, gap: Array, scale: Array) -> Array:
    """What to add to a gap for rounding that no terms show: half of what it has to spare.

    This makes the bound safer, and never takes the gap past the tolerance that it has met.
    """
    target, most = problem.target_tol * scale, problem.tol * scale
    within_target = smaller((target - gap) / 2, problem.function_eps**0.5 * scale)
    return larger(where(gap <= target, within_target, smaller((most - gap) / 2, gap)), 0)


class RowMeasures(NamedTuple):
    """The rows near one point, with an entry for each constraint and then for each variable.

    A variable's entry is about its bounds, which can be exceeded only if equalities determine it.
    """

    # Measuring is costly, so a round may skip it. Then this is false and the rest are zero.
    are_known: Array
    # The row's value at the point, and at a second point.
    excess: Array
    excess_elsewhere: Array
    # The terms that the value is rounded from.
    terms: Array
    # How much the row changes over a given distance. It is zero for a row with no slope.
    range: Array
    # The most that the row may exceed zero at a feasible point.
    allowance: Array

    def are_met(self, rounding: Array | float | None = None) -> Array:
        """The test of feasibility, row by row.

        Newton's method aims at the rows exactly. So it also gives a share of their terms, and a row
        that has a slope may be exceeded by no more than that `rounding`.
        """
        if rounding is None:
            return self.excess <= self.allowance
        rounded = smaller(rounding * self.terms, self.allowance)
        return self.excess <= where(self.range > 0, rounded, self.allowance)


def unmeasured(like: Array) -> RowMeasures:
    return RowMeasures(jnp.zeros((), bool), *[jnp.zeros_like(like)] * 5)


def measure_rows(
    problem: Problem,
    space: "SearchSpace",
    x: Array,
    elsewhere: Array,
    distance: Array,
    moved: Array | None = None,
) -> RowMeasures:
    """The rows at two points within the bounds, with their ranges over a `distance`.

    If x is the end of a step, it has the rounding of how far it `moved` too.
    """
    subspace, is_given = space.subspace, problem.structure.feas_tol_given
    # A user's `feas_tol` is relative to max(|x|, 1). The default must suit small units too.
    unit = 1 if is_given else least_size(problem)
    size = size_of(x, unit if moved is None else larger(moved, unit))
    spans = [size / 2, subspace.sizes(size), subspace.sizes(distance)]
    if problem.num_equalities:
        # A variable that is solved for needs room for the rounding of its terms, but only so much.
        spans[0] = smaller(larger(spans[1] * _SECANT_SHARE, size), size_of(x)) / 2
    nearby = space.within_bounds(x + generic_direction(x) * _SECANT_SHARE * size)
    points, stacked = jnp.stack([x, elsewhere, nearby]), jnp.stack(spans)
    rows = lax.map(lambda point: functions.values(problem, "constraints", point), points)
    secants = jnp.abs(rows[2] - rows[0]) / _SECANT_SHARE
    secants = where(secants < jnp.inf, secants, 0)
    changes = larger(secants[None], functions.constraint_ranges(problem, x, stacked))
    of_flat_rows = _allowance_of_flat_rows(problem, rows[0], changes[1], changes[2])

    over_half_size, terms, ranges = jnp.concatenate([changes, stacked], 1)
    if problem.num_equalities:
        lifted = jnp.stack([subspace.lift(x), subspace.lift(elsewhere)])
        outside = larger(space.lower[None] - lifted, lifted - space.upper[None])
        outside = where(subspace.basic[None], outside, -jnp.inf)
    else:
        outside = jnp.full((2, x.size), -jnp.inf, x.dtype)
    excess, excess_elsewhere = jnp.concatenate([rows[:2], outside], 1)
    allowance = problem.feas_tol * over_half_size
    if problem.traced_data_eps is not None and not is_given:
        # A second search also allows what the rounding of float32 data explains.
        rounded = DATA_ROUNDINGS * (problem.data_eps - problem.function_eps) * terms
        allowance = larger(rounded, allowance)
    allowance = where(ranges > 0, allowance, of_flat_rows)
    return RowMeasures(jnp.ones((), bool), excess, excess_elsewhere, terms, ranges, allowance)


def _allowance_of_flat_rows(problem: Problem, rows: Array, terms: Array, ranges: Array) -> Array:
    """A row with no slope shows no terms, so it is taken to be rounded as the other rows are."""
    is_sloped = ranges > 0
    logs = jnp.log(where(is_sloped, larger(jnp.abs(rows), ranges * _SECANT_SHARE), 1))
    geometric_mean = jnp.exp(ratio(logs.sum(), is_sloped.sum(dtype=rows.dtype), -jnp.inf))
    # In small units, the rows' ranges over the search box are far more than any of their terms.
    largest = jnp.max(where(is_sloped, larger(jnp.abs(rows), terms), 0), initial=1)
    allowance = _FLAT_ROW_ROUNDINGS * problem.given_eps * smaller(geometric_mean, largest)
    return larger(allowance, problem.feas_tol) if problem.structure.feas_tol_given else allowance


def meets_equalities(problem: Problem, space: "SearchSpace", x: Array) -> Array:
    """Whether x is within `feas_tol` of every equality, even those that seemed redundant."""
    size = size_of(x, 1 if problem.structure.feas_tol_given else unit_of(problem, x))
    # In a second search, a variable that was solved for may have been clipped by its slack.
    rounding = CANCELLED * epsilon(x)
    rounding = DATA_ROUNDINGS * problem.given_eps if problem.may_search_twice else rounding
    terms = space.subspace.sizes(x)
    magnitudes = jnp.abs(space.equalities.matrix)
    excused = rounding * dot(magnitudes, terms) + space.subspace.excused_residuals(terms)
    own_terms = dot(magnitudes, size)
    most = _MOST_EXCUSED * (own_terms + space.equalities.rhs_sizes)
    allowance = problem.feas_tol * own_terms + smaller(excused, most)
    return jnp.all(jnp.abs(space.equalities.residual(x)) <= allowance)
