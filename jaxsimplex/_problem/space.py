"""Where a search may go: within the bounds, on the equalities, and on one side of each pole.

This is worked out once for a problem, before any cut. Doing so also finds the flaws that need no
search: bounds that cross, equalities that conflict or are not affine, and NaN in any of them.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import clipped, dot, generic_direction, larger, ratio, smaller, where
from jaxsimplex._problem import data, functions, poles
from jaxsimplex._problem.equalities import Equalities, Subspace, whole_space
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.tolerances import size_of

# By a common convention, bounds of 1e20 or more mean "none". Float32 holds 1e20 only roughly.
_NO_BOUND = 0.999e20
# How far a search goes, unless a bound or a datum is larger. A nearer horizon would call more far
# minima UNBOUNDED. The square of a much further one would overflow in float32.
_HORIZON = 1e15
# A search has gone well beyond the start and the bounds at these multiples of their sizes. With
# less, a descent toward a far bound could be called UNBOUNDED. More would only cost rounds.
_BEYOND_START, _BEYOND_BOUNDS = 1e3, 4
# The data's extent is read only once the box reaches this far, which spares most solves a pass over
# their data. It must be less than any distance at which a verdict depends on that extent.
_READS_DATA_FROM = 1e7
# A bounded variable is solved for only if its pivot is so much larger than any other. Its bounds
# then become rows, which the box no longer keeps. With far less, small pivots would cost digits.
_BOUNDED_PREFERENCE = 1e-2
# A slope beyond this also counts against solving for a variable, but only by its logarithm, since
# units may be the cause. With a much smaller figure, ordinary slopes would override good pivots.
_STEEP = 1e3
# The equalities are tested for curvature this many times the size of the start away from it. Much
# nearer, a slight curve would be lost in rounding.
_PROBE_DISTANCE = 10


class SearchSpace(NamedTuple):
    """The problem's fixed geometry. A search moves only the free variables of the `subspace`."""

    lower: Array
    upper: Array
    equalities: Equalities
    subspace: Subspace
    # max(|x0|, 1), over all the variables.
    start_size: Array
    # A distance well beyond the start and every bound; after `beyond_data`, beyond the data too.
    extent: Array
    # By function, the side of zero that each denominator must stay on, or 0 for either.
    pole_signs: dict[str, Array]

    @property
    def horizon(self) -> Array:
        """How far out counts as infinity."""
        return larger(self.extent, _HORIZON)

    def within_bounds(self, point: Array) -> Array:
        return clipped(point, self.lower, self.upper)

    def place(self, point: Array) -> Array:
        """The x at which the user's functions are evaluated, for a point of the search box.

        The variables that equalities determine are filled in, and then clipped to their bounds.
        """
        if not len(self.subspace.offsets):
            return point
        return jnp.clip(self.subspace.lift(point), self.lower, self.upper)

    def is_on_branch(self, problem: Problem, x: Array, *names: str) -> Any:
        """Whether no denominator is past its pole, in these functions or by default in any."""
        sides = (
            signs * functions.denominators(problem, name, x)
            for name, signs in self.pole_signs.items()
            if name in names or not names
        )
        return functools.reduce(operator.and_, (~jnp.any(side < 0) for side in sides), True)

    def share_within_bounds(self, x: Array, move: Array) -> Array:
        """The share of a move, up to all of it, that keeps x within the bounds."""
        room = larger(where(move > 0, self.upper - x, x - self.lower), 0)
        return smaller(ratio(room, jnp.abs(move), 1).min(), 1)

    def contradictions(self, problem: Problem, point: Array) -> Array:
        """The residuals that solving the equalities leaves, where rounding cannot explain them."""
        residual = self.equalities.residual(self.subspace.lift(point))
        sizes = self.subspace.sizes(point)
        allowance = self.equalities.allowance(problem, size_of(sizes))
        allowance += self.subspace.excused_residuals(sizes)
        return jnp.where(jnp.abs(residual) > allowance, residual, 0)


class Flaws(NamedTuple):
    """What is wrong with a problem before any cut. At most one of these holds."""

    # The bounds cross, or the equalities contradict each other.
    has_conflict: Array
    has_curved_equality: Array
    # The start, a bound or an equality is NaN, or is infinite where it may not be.
    is_unreadable: Array


def prepare(problem: Problem) -> tuple[SearchSpace, Array, Flaws]:
    """The search space, the start within its bounds, and what is already known to be wrong."""
    lower, upper, start = problem.parameters.lower, problem.parameters.upper, problem.start
    is_finite = jnp.abs(start) < jnp.inf
    is_unreadable = jnp.any((lower != lower) | (upper != upper) | ~is_finite)
    has_conflict = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    lower = where(lower > -_NO_BOUND, lower, -jnp.inf)
    upper = where(upper < _NO_BOUND, upper, jnp.inf)
    start = clipped(where(is_finite, start, 0), lower, upper)

    sides, size = jnp.abs(jnp.concatenate([lower, upper])), size_of(start).max()
    extent = larger(_BEYOND_BOUNDS * where(sides < jnp.inf, sides, 0).max(), _BEYOND_START * size)

    equalities, is_bent = _read_equalities(problem, lower, upper, start)
    subspace = whole_space(lower < upper, start.dtype)
    space = SearchSpace(lower, upper, equalities, subspace, size, extent, {})
    if problem.num_equalities:
        preference = _preference(problem, lower, upper, start)
        space = space._replace(
            subspace=equalities.solved(problem, start, lower < upper, preference)
        )
        is_unreadable |= ~jnp.all(jnp.isfinite(equalities.residual(start)))
        is_bent &= ~has_conflict & ~is_unreadable
        has_conflict |= jnp.any(space.contradictions(problem, start) != 0)
        has_conflict &= ~is_bent
    flaws = Flaws(has_conflict & ~is_unreadable, is_bent, is_unreadable)
    return space._replace(pole_signs=poles.sides_of(problem, space.place(start))), start, flaws


def beyond_data(problem: Problem, space: SearchSpace, reach: Array) -> SearchSpace:
    """The space with an extent beyond the functions' data, if a search of this reach needs that."""
    zero = jnp.zeros_like(reach)
    of_data = lax.cond(reach > _READS_DATA_FROM, lambda: data.extent(problem), lambda: zero)
    return space._replace(extent=larger(of_data, space.extent))


def _preference(problem: Problem, lower: Array, upper: Array, start: Array) -> Array:
    """How willingly the equalities are solved for each variable.

    The objective's slope along such a variable is added to its slopes along the others. A steep
    one, such as that of a mask, would leave them no digits.
    """
    is_bounded = (lower > -jnp.inf) | (upper < jnp.inf)
    preference = where(is_bounded, _BOUNDED_PREFERENCE, jnp.ones_like(start))
    if problem.has_black_box:  # Its calls are too costly to spend on this.
        return preference
    inside = functions.beside(problem, start, poles.INSIDE * size_of(start))
    value, pull_back = functions.linearize(problem, "objective", inside)
    slopes = jnp.abs(pull_back(jnp.ones_like(value)))
    excess = where((slopes > _STEEP) & (slopes < jnp.inf), slopes / _STEEP, 1)
    return preference / jnp.log(excess * np.e)


def _read_equalities(
    problem: Problem, lower: Array, upper: Array, start: Array
) -> tuple[Equalities, Array]:
    """The equalities' affine form, and whether they differ from it at two distant points."""
    if not problem.num_equalities:
        none = jnp.zeros(0, start.dtype)
        return Equalities(jnp.zeros((0, start.size), start.dtype), none, none), jnp.zeros((), bool)
    # Near zero, the constant term is read with the least cancellation.
    base = jnp.clip(jnp.zeros_like(start), lower, upper)
    rows, matrix = functions.jacobian(problem, "equalities", base)
    sizes = dot(jnp.abs(matrix), jnp.abs(base)) + jnp.abs(rows)
    equalities = Equalities(matrix, dot(matrix, base) - rows, sizes)
    away = _PROBE_DISTANCE * generic_direction(start) * size_of(start)
    probes = jnp.clip(jnp.stack([start + away, start - away]), lower[None], upper[None])
    return equalities, lax.map(lambda x: equalities.are_refuted(problem, x), probes).any()
