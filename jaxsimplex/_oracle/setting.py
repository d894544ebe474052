"""What is worked out once for a problem: its subspace, its start, and its evident flaws."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, generic_direction, natural_size
from jaxsimplex._oracle import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.subspace import Subspace, eliminate, negligible

# By a common convention, bounds this large mean "none".
NO_BOUND = 0.999e20
# A bounded variable is solved for only if its pivot is this much larger than any other. Its bounds
# then become rows, which the box no longer keeps. With far less, small pivots would cost digits.
_RELUCTANCE = 1e-2


class Point(NamedTuple):
    """An evaluated point. Its value is inf unless it is feasible."""

    x: Array
    value: Array
    violation: Array
    # How far rounding may have moved the value.
    noise: Array


class Equalities(NamedTuple):
    """The affine function `matrix @ x - rhs` that the equalities are taken to be."""

    matrix: Array
    rhs: Array
    rhs_sizes: Array

    def allowance(self, sizes: Array) -> Array:
        """The residual that rounding explains at a point with coordinates of these sizes."""
        return negligible(sizes) * (dot(jnp.abs(self.matrix), sizes) + self.rhs_sizes)

    def residual(self, x: Array) -> Array:
        return dot(self.matrix, x) - self.rhs

    def subspace(self, x: Array, movable: Array, preference: Array) -> Subspace:
        """Their solutions, with the variables that are not `movable` as they are in `x`."""
        pinned = jnp.where(movable, 0, x)
        sizes = self.rhs_sizes + dot(jnp.abs(self.matrix), jnp.abs(pinned))
        return eliminate(self.matrix, -self.residual(pinned), sizes, movable, preference)


class Setting(NamedTuple):
    """The problem's fixed geometry."""

    lower: Array
    upper: Array
    equalities: Equalities
    subspace: Subspace
    # The side of zero that each denominator must stay on, or 0 for either.
    pole_signs: Array

    def place(self, point: Array) -> Array:
        """Where the user's functions are evaluated for a point of the search box."""
        if not len(self.subspace.offsets):
            return point
        return jnp.clip(self.subspace.lift(point), self.lower, self.upper)

    def is_on_branch(self, problem: Problem, x: Array) -> Array:
        """Whether every denominator is on its own side of zero."""
        return jnp.all(self.pole_signs * functions.poles(problem, x) >= 0)

    def contradictions(self, point: Array) -> Array:
        """The residuals that solving the equalities leaves, where rounding cannot explain them."""
        residual = self.equalities.residual(self.subspace.lift(point))
        allowance = self.equalities.allowance(jnp.maximum(self.subspace.sizes(point), 1))
        return jnp.where(jnp.abs(residual) > allowance, residual, 0)


class Flaws(NamedTuple):
    """What is wrong with a problem before any cut. At most one holds."""

    # The bounds cross, or the equalities contradict each other.
    conflict: Array
    curved: Array
    not_finite: Array


def prepare(problem: Problem) -> tuple[Setting, Point, Flaws]:
    """The setting, the evaluated start, and what is already known to be wrong."""
    lower, upper, start = problem.parameters.lower, problem.parameters.upper, problem.start
    unreadable = jnp.any(jnp.isnan(lower) | jnp.isnan(upper) | ~jnp.isfinite(start))
    crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    overlap = jnp.max(jnp.where(lower > upper, lower - upper, 0))
    lower = jnp.where(lower > -NO_BOUND, lower, -jnp.inf)
    upper = jnp.where(upper < NO_BOUND, upper, jnp.inf)
    start = jnp.clip(jnp.where(jnp.isfinite(start), start, 0), lower, upper)

    equalities, curved = _read_equalities(problem, lower, upper, start)
    is_bounded = (lower > -jnp.inf) | (upper < jnp.inf)
    preference = jnp.where(is_bounded, _RELUCTANCE, 1).astype(start.dtype)
    subspace = equalities.subspace(start, lower < upper, preference)
    unreadable |= ~jnp.all(jnp.isfinite(equalities.residual(start)))
    setting = Setting(lower, upper, equalities, subspace, jnp.zeros(0, start.dtype))
    contradictory = jnp.any(setting.contradictions(start) != 0)
    curved &= ~crossed & ~unreadable
    flaws = Flaws((crossed | contradictory) & ~curved & ~unreadable, curved, unreadable)

    nowhere = Point(start, *(jnp.full((), v, start.dtype) for v in (jnp.inf, overlap, 0)))
    first = lax.cond(crossed | unreadable, lambda: nowhere, lambda: assess(problem, setting, start))
    first = first._replace(
        value=jnp.where(flaws.conflict | curved | unreadable, jnp.inf, first.value)
    )

    # A start on a bound may sit on a pole; the side that counts is the one inside the bounds.
    inward = jnp.where(first.x == lower, 1, jnp.where(first.x == upper, -1, 0)).astype(start.dtype)
    inside = jnp.clip(first.x + inward * 1e-3 * natural_size(first.x), lower, upper)
    negative = jnp.where(jnp.isfinite(first.value), -1, 0)
    signs = jnp.where(functions.poles(problem, inside) < 0, negative, 1).astype(start.dtype)
    return setting._replace(pole_signs=signs), first, flaws


def assess(problem: Problem, setting: Setting, point: Array) -> Point:
    """Evaluate without derivatives, and with no tolerance for infeasibility."""
    x = setting.place(point)
    outside = jnp.abs(setting.subspace.lift(point) - x).max() if problem.num_equalities else 0
    violation = jnp.max(functions.values(problem, "constraints", x), initial=0)
    violation = jnp.maximum(violation, outside)
    value = functions.values(problem, "objective", x)[0]
    # A feasible point outside the objective's domain is no use as a finite point either.
    unusable = jnp.isnan(violation) | ((violation == 0) & ~jnp.isfinite(value))
    violation = jnp.where(unusable, jnp.inf, violation)
    return Point(x, jnp.where(violation == 0, value, jnp.inf), violation, jnp.zeros_like(value))


def is_curved(problem: Problem, equalities: Equalities, x: Array) -> Array:
    """Whether the user's equalities differ at `x` from their affine form."""
    difference = functions.values(problem, "equalities", x) - equalities.residual(x)
    return ~jnp.all(jnp.abs(difference) <= equalities.allowance(natural_size(x)))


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
