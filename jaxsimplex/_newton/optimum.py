"""What Newton's method leaves for multipliers and derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, epsilon, smaller, where
from jaxsimplex._newton import resolution
from jaxsimplex._newton.local import Piece, named
from jaxsimplex._newton.model import rounded_from
from jaxsimplex._newton.state import CONVERGED, Iterate
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle import poles
from jaxsimplex._oracle.measures import smallest
from jaxsimplex._oracle.rows import NO_ROW, first_bound_row, span_of
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# At the minimum of x**4, Newton's steps are under this share of the size of x once the slope is
# rounding. Down a slope that only dies away, and has no minimum, they are a thirtieth or more.
_LONGEST_STEP = 1e-3


class Optimum(NamedTuple):
    """The pieces that meet at `x`, with their multipliers, and the slots that they are held in."""

    x: Array
    pieces: Piece
    weights: Array
    directions: Array
    is_free: Array
    # Whether the weights balance the pieces' slopes, so that they give the value's derivative; and
    # whether the optimality conditions and their linear system were verified, for all the others.
    is_balanced: Array
    is_verified: Array

    def with_slots(self, count: int) -> "Optimum":
        """With empty slots added, up to so many. Its pieces must have no choices."""
        more = (0, count - self.weights.size)
        if not more[1]:
            return self
        return self._replace(
            pieces=Piece(jnp.pad(self.pieces.row, more, constant_values=NO_ROW), {}),
            weights=jnp.pad(self.weights, more),
            directions=jnp.pad(self.directions, (more, (0, 0))),
            is_free=jnp.pad(self.is_free, more),
        )


def optimum_of(end: Iterate, is_verified: Array, is_at_origin: Array | None = None) -> Optimum:
    _, slots, cuts = end.model
    weights = where(end.stage == CONVERGED, end.residuals.multipliers, slots.multipliers)
    weights = where(end.local.is_finite, where(cuts.row == NO_ROW, 0, weights), jnp.nan)
    x = end.local.x if is_at_origin is None else where(is_at_origin, end.origin, end.local.x)
    return Optimum(x, cuts.piece, weights, slots.directions, slots.is_free, *[is_verified] * 2)


def optimality(task: Task, end: Iterate) -> tuple[Array, Array]:
    """Whether the conditions hold to rounding; and whether they fix two fifths of x's digits too.

    At a flat minimum only the first is true, since the slope vanishes long before the steps do.
    """
    (curvature, slots, _), x = end.model, end.local.x
    error, rough = end.residuals.error, resolution.of_functions(task.problem, x)
    holds, is_fixed = error <= max(resolution.residual(x), rough), end.stage == CONVERGED
    if rough:
        is_fixed &= error <= resolution.residual(x)
    if named(task.problem):
        holds &= end.ties[1] <= max(resolution.tie(x), rough)
    if curvature is not None:
        step = dot(where(slots.is_free, end.residuals.slopes, 0), slots.directions)[: x.size]
        length = task.distance(x, x + step)
        holds &= poles.are_clear(task.problem, x) & (length <= _LONGEST_STEP)
        conditions = dot(slots.directions**2, jnp.abs(curvature.diagonal))
        is_fixed &= length <= resolution.probe(x)
        is_fixed &= jnp.all(~slots.is_free | (conditions < epsilon(x) ** -0.6))
    return holds, holds & is_fixed


def on_bounds(problem: Problem, setting: Setting, end: Iterate) -> Array:
    """Its point, exactly on each bound that it is within rounding of."""
    x, cuts = end.local.x, end.model.cuts
    if not problem.structure.has_bounds:
        return x
    terms = rounded_from(end.model)[: x.size]
    sizes = setting.subspace.sizes(jnp.abs(x) + smallest(problem))
    # At an ill-conditioned vertex, moving one variable by all of its error would break other rows.
    rounding = 8 * epsilon(x) * (sizes + setting.subspace.sizes(terms))
    # In float32, a move sized by the largest variable could be a long one in far smaller units.
    borrowed = sizes.max() if x.dtype.itemsize == 8 else 0
    rounding = smaller(rounding, resolution.nudge(x) * (sizes + borrowed))
    if span_of(problem, "walls")[1]:  # a bound may be the edge of the domain too
        rounding = where(_is_held(problem, cuts.row, x.size), rounding, 0)
    x = where(x - setting.lower <= rounding, setting.lower, x)
    return where(setting.upper - x <= rounding, setting.upper, x)


def _is_held(problem: Problem, rows: Array, size: int) -> Array:
    places = first_bound_row(problem) + jnp.arange(2 * size, dtype=jnp.int32)
    return jnp.any(rows[:, None] == places[None], 0).reshape(2, -1).any(0)
