"""What is worked out once for a problem: its subspace, its start, and its evident flaws."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, generic_direction, larger, natural_size, smaller, where
from jaxsimplex._oracle import data, functions, poles
from jaxsimplex._oracle.rounding import DATA_ROUNDINGS
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.subspace import Subspace, eliminate, whole_space

# By a common convention, bounds this large mean "none".
NO_BOUND = 0.999e20
# How far the search goes unless a bound or a datum is larger. Its square is finite in float32.
_HORIZON = 1e15
# Nothing depends on the horizon until the search box reaches this far.
_NEAR = 1e7
# A bounded variable is solved for only if its pivot is this much larger than any other. Its bounds
# then become rows, which the box no longer keeps. With far less, small pivots would cost digits.
_RELUCTANCE = 1e-2
# A slope beyond this counts against it too, but only by its logarithm, as units may be the cause.
_STEEP = 1e3


class Equalities(NamedTuple):
    """The affine function `matrix @ x - rhs` that the equalities are taken to be."""

    matrix: Array
    rhs: Array
    rhs_sizes: Array

    def terms(self, sizes: Array) -> Array:
        """What each residual is rounded from, at a point with coordinates of these sizes."""
        return dot(jnp.abs(self.matrix), sizes) + self.rhs_sizes

    def residual(self, x: Array) -> Array:
        return dot(self.matrix, x) - self.rhs

    def subspace(self, problem: Problem, x: Array, movable: Array, preference: Array) -> Subspace:
        """Their solutions, with the variables that are not `movable` as they are in `x`."""
        pinned = jnp.where(movable, 0, x)
        sizes = self.rhs_sizes + dot(jnp.abs(self.matrix), jnp.abs(pinned))
        errors = None
        # Both readings of float32 data allow for their rounding here. Read as it stands, a rounded
        # sum of other rows would be one more equality, and no failure would show that.
        if problem.given_eps > epsilon(x):
            of_matrix = data.rounded_from(self.matrix)
            is_rounded = (
                jnp.any(of_matrix > 0) | data.looks_rounded(jnp.append(self.rhs, pinned)).any()
            )
            terms = jnp.column_stack([where(movable, of_matrix, 0), where(is_rounded, sizes, 0)])
            errors = DATA_ROUNDINGS * problem.given_eps * terms
        return eliminate(self.matrix, -self.residual(pinned), sizes, movable, preference, errors)


class Setting(NamedTuple):
    """The problem's fixed geometry."""

    lower: Array
    upper: Array
    equalities: Equalities
    subspace: Subspace
    # The start's largest entry, or 1; and a distance well beyond it and every bound. Once a search
    # has gone far out, that distance lies beyond the functions' data too.
    size: Array
    extent: Array
    # By function, the side of zero that each denominator must stay on, or 0 for either.
    pole_signs: dict[str, Array]

    @property
    def horizon(self) -> Array:
        """How far out counts as infinity."""
        return larger(self.extent, _HORIZON)

    def within_bounds(self, point: Array) -> Array:
        return smaller(larger(point, self.lower), self.upper)

    def place(self, point: Array) -> Array:
        """Where the user's functions are evaluated for a point of the search box."""
        if not len(self.subspace.offsets):
            return point
        return jnp.clip(self.subspace.lift(point), self.lower, self.upper)

    def is_on_branch(self, problem: Problem, x: Array) -> Array:
        """Whether every denominator is on its own side of zero."""
        sides = (
            signs * functions.poles(problem, name, x) for name, signs in self.pole_signs.items()
        )
        return functools.reduce(
            jnp.logical_and, (jnp.all(s >= 0) for s in sides), jnp.ones((), bool)
        )

    def contradictions(self, problem: Problem, point: Array) -> Array:
        """The residuals that solving the equalities leaves, where rounding cannot explain them."""
        residual = self.equalities.residual(self.subspace.lift(point))
        sizes = self.subspace.sizes(point)
        allowance = problem.function_eps ** (2 / 3) * self.equalities.terms(jnp.maximum(sizes, 1))
        allowance += self.rounding_left(sizes)
        return jnp.where(jnp.abs(residual) > allowance, residual, 0)

    def rounding_left(self, sizes: Array) -> Any:
        """By how much the rounding of float32 data may keep a redundant equality from being met."""
        errors = self.subspace.errors
        return 0 if errors is None else dot(errors, jnp.append(sizes, 1))


class Flaws(NamedTuple):
    """What is wrong with a problem before any cut. At most one holds."""

    # The bounds cross, or the equalities contradict each other.
    conflict: Array
    curved: Array
    unreadable: Array


def prepare(problem: Problem) -> tuple[Setting, Array, Flaws]:
    """The setting, the start within the bounds, and what is already known to be wrong."""
    lower, upper, start = problem.parameters.lower, problem.parameters.upper, problem.start
    is_finite = jnp.abs(start) < jnp.inf
    unreadable = jnp.any((lower != lower) | (upper != upper) | ~is_finite)
    conflict = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    lower = where(lower > -NO_BOUND, lower, -jnp.inf)
    upper = where(upper < NO_BOUND, upper, jnp.inf)
    start = smaller(larger(where(is_finite, start, 0), lower), upper)

    sides, size = jnp.abs(jnp.concatenate([lower, upper])), larger(jnp.abs(start).max(), 1)
    extent = larger(4 * where(sides < jnp.inf, sides, 0).max(), 1e3 * size)

    equalities, curved = _read_equalities(problem, lower, upper, start)
    setting = Setting(
        lower, upper, equalities, whole_space(lower < upper, start.dtype), size, extent, {}
    )
    if problem.num_equalities:
        preference = _preference(problem, lower, upper, start)
        subspace = equalities.subspace(problem, start, lower < upper, preference)
        setting = setting._replace(subspace=subspace)
        unreadable |= ~jnp.all(jnp.isfinite(equalities.residual(start)))
        curved &= ~conflict & ~unreadable
        conflict = (conflict | jnp.any(setting.contradictions(problem, start) != 0)) & ~curved
    flaws = Flaws(conflict & ~unreadable, curved, unreadable)
    return setting._replace(pole_signs=poles.sides_of(problem, setting.place(start))), start, flaws


def beyond_data(problem: Problem, setting: Setting, reach: Array) -> Setting:
    """The same for a search that has this reach. The data are read only once they could matter."""
    zero = jnp.zeros_like(reach)
    of_data = lax.cond(reach > _NEAR, lambda: data.extent(problem), lambda: zero)
    return setting._replace(extent=larger(of_data, setting.extent))


def _preference(problem: Problem, lower: Array, upper: Array, start: Array) -> Array:
    """How willingly each variable is solved for.

    Its slope is then added to all the others, whose digits a steep one, as of a mask, would drown.
    """
    preference = where((lower > -jnp.inf) | (upper < jnp.inf), _RELUCTANCE, jnp.ones_like(start))
    if problem.has_black_box:  # its calls are dear
        return preference
    inside = functions.beside(problem, start, 1e-3 * natural_size(start))
    value, pull_back = functions.linearize(problem, "objective", inside)
    slopes = jnp.abs(pull_back(jnp.ones_like(value)))
    return preference / jnp.log(
        where((slopes > _STEEP) & (slopes < jnp.inf), slopes / _STEEP, 1) * np.e
    )


def is_curved(problem: Problem, equalities: Equalities, x: Array) -> Array:
    """Whether the user's equalities differ at `x` from their affine form."""
    difference = functions.values(problem, "equalities", x) - equalities.residual(x)
    allowance = problem.function_eps ** (2 / 3) * equalities.terms(natural_size(x))
    return ~jnp.all(jnp.abs(difference) <= allowance)


def _read_equalities(
    problem: Problem, lower: Array, upper: Array, start: Array
) -> tuple[Equalities, Array]:
    if not problem.num_equalities:
        none = jnp.zeros(0, start.dtype)
        return Equalities(jnp.zeros((0, start.size), start.dtype), none, none), jnp.zeros((), bool)
    # Near zero, the constant term is read with the least cancellation.
    base = jnp.clip(jnp.zeros_like(start), lower, upper)
    rows, matrix = functions.jacobian(problem, "equalities", base)
    sizes = dot(jnp.abs(matrix), jnp.abs(base)) + jnp.abs(rows)
    equalities = Equalities(matrix, dot(matrix, base) - rows, sizes)
    away = 10 * generic_direction(start) * natural_size(start)
    probes = jnp.clip(jnp.stack([start + away, start - away]), lower[None], upper[None])
    return equalities, lax.map(lambda x: is_curved(problem, equalities, x), probes).any()
