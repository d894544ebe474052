"""Decide whether Newton's method has found the exact solution, and keep what derivatives need.

Three things are checked: that the optimality conditions hold to rounding; that they determine x;
and that the last model's directions solve their linear system, since derivatives reuse those.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import CANCELLED, dot, epsilon, generic_weights, ratio, smaller, where
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import (
    Piece,
    Task,
    followed,
    gradient_and_piece_values,
    has_level,
    varies,
    with_level,
)
from jaxsimplex._newton.iterate import CONVERGED, Iterate
from jaxsimplex._newton.model import Model, terms_of_minimum
from jaxsimplex._problem import poles
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, first_bound_row, span_of
from jaxsimplex._problem.tolerances import least_size

# At the minimum of x**4, Newton's steps are under this share of the size of x once the slope is
# rounding. Down a slope that only dies away, and has no minimum, they are a thirtieth or more.
_LONGEST_STEP = 1e-3
# The conditions determine x if they leave it this share of its digits, which is 6 in float64. A
# larger share would refuse fits with nearly equal columns. With less, `exact` would say little.
_DIGITS_DETERMINED = 0.4


class KKTPoint(NamedTuple):
    """The pieces that meet at x, with their multipliers and the directions of the working set."""

    x: Array
    pieces: Piece
    weights: Array
    directions: Array
    is_free: Array
    # Whether the weights balance the pieces' slopes, so that they give the value's derivative.
    is_balanced: Array
    # Whether the conditions and their linear system were verified, for all the other derivatives.
    is_verified: Array

    def with_directions(self, count: int) -> "KKTPoint":
        """The same with unused directions added, up to so many. Its pieces must have no choices."""
        more = (0, count - self.weights.size)
        if not more[1]:
            return self
        return self._replace(
            pieces=Piece(jnp.pad(self.pieces.row, more, constant_values=NO_ROW), {}),
            weights=jnp.pad(self.weights, more),
            directions=jnp.pad(self.directions, (more, (0, 0))),
            is_free=jnp.pad(self.is_free, more),
        )


def kkt_point_of(end: Iterate, is_verified: Array, is_at_origin: Array | None = None) -> KKTPoint:
    """That of the last iterate; or if `is_at_origin`, of the point where its model was made."""
    _, active, tangents = end.model
    weights = where(end.phase == CONVERGED, end.residuals.multipliers, active.multipliers)
    weights = where(end.here.is_finite, where(tangents.row == NO_ROW, 0, weights), jnp.nan)
    x = end.here.x if is_at_origin is None else where(is_at_origin, end.origin, end.here.x)
    return KKTPoint(
        x, tangents.piece, weights, active.directions, active.is_free, *[is_verified] * 2
    )


def optimality(task: Task, end: Iterate) -> tuple[Array, Array]:
    """Whether the conditions hold to rounding; and whether they determine x too.

    At a flat minimum only the first is true, since the slope vanishes long before the steps do.
    """
    problem, (hessian, active, _), x, error = (
        task.problem,
        end.model,
        end.here.x,
        end.residuals.error,
    )
    attainable = resolution.attainable(problem, resolution.residual(x))
    holds, is_determined = error <= attainable, end.phase == CONVERGED
    if attainable > resolution.residual(x):
        is_determined &= error <= resolution.residual(x)
    if followed(problem):
        holds &= end.radii.continuous <= resolution.attainable(problem, resolution.tie(x))
    if hessian is not None:
        step = dot(where(active.is_free, end.residuals.slopes, 0), active.directions)[: x.size]
        length = task.distance(x, x + step)
        holds &= poles.are_clear(problem, x) & (length <= _LONGEST_STEP)
        # A free direction has a curvature of 1. This is how large the terms of that 1 are.
        condition_numbers = dot(active.directions**2, jnp.abs(hessian.diagonal))
        is_well_posed = condition_numbers < epsilon(x) ** (_DIGITS_DETERMINED - 1)
        is_determined &= (length <= resolution.probe(x)) & jnp.all(~active.is_free | is_well_posed)
    return holds, holds & is_determined


def check_directions(task: Task, model: Model, x: Array, weights: Array) -> tuple[Array, Array]:
    """Whether the directions fit the pieces' slopes at x, and whether they fit the curvature.

    They may not: a piece may have changed since it was made active, a weak curvature may have been
    lost to rounding, or a side of the box may hold x along a direction that curves. So x is moved
    by Σ cⱼ dⱼ, for generic cⱼ, and the functions themselves must respond as the working set says:

    - an active piece j rises above the level by cⱼ;
    - the Lagrangian's slope along a free direction dⱼ rises by cⱼ;
    - its slope along the direction of a side of the box does not change.
    """
    problem, subspace, (hessian, active, tangents) = task.problem, task.space.subspace, model
    size = with_level(problem, task.size_at(x), task.scale)
    is_real = active.is_active & (tangents.row != NO_ROW)
    # Each active direction moves x by about its size, so that an error in any of them shows. The
    # free ones are of one length under the Hessian, and it is the longest that moves x so far.
    lengths = jnp.max(jnp.abs(active.directions) / size[None], 1)
    if hessian is not None:
        lengths = where(active.is_free, where(active.is_free, lengths, 0).max(), lengths)
    parts = ratio(generic_weights(weights), lengths)
    move = dot(parts, active.directions)

    def is_small(misses: Array) -> Array:
        return jnp.all(jnp.abs(misses) * lengths <= resolution.factor(x))

    at = functools.partial(gradient_and_piece_values, problem, tangents.piece, weights)
    gradient_change, rises = jax.jvp(at, (x,), (subspace.lift_direction(move[: x.size]),))[1]
    if has_level(problem):
        rises -= where(tangents.row == OBJECTIVE, move[-1], 0)
    fits_slopes = is_small(where(is_real & varies(problem, tangents.row), rises - parts, 0))
    if hessian is None:
        return fits_slopes, jnp.ones((), bool)
    slopes = dot(active.directions[:, : x.size], subspace.reduce(gradient_change))
    # This is what rounding leaves of a product with the Hessian along a flat direction.
    roots = jnp.sqrt(jnp.abs(hessian.diagonal))
    noise = resolution.noise(x) * dot(jnp.abs(active.directions), roots) * dot(roots, jnp.abs(move))
    is_flat = jnp.all(is_real | ~active.is_active | (jnp.abs(slopes) <= noise))
    return fits_slopes, is_flat & is_small(where(active.is_free, slopes - parts, 0))


def on_bounds(task: Task, end: Iterate) -> Array:
    """The last point, put exactly on each bound that it is within rounding of."""
    problem, space, x = task.problem, task.space, end.here.x
    if not problem.structure.has_bounds:
        return x
    sizes = space.subspace.sizes(jnp.abs(x) + least_size(problem))
    terms = sizes + space.subspace.sizes(terms_of_minimum(end.model)[: x.size])
    # At an ill-conditioned vertex, moving one variable by all of its error would break other rows.
    # So it moves by a nudge at most. In float64 that may be sized by the largest variable. In
    # float32, such a move could be a long one for a variable in far smaller units.
    borrowed = sizes.max() if x.dtype.itemsize == 8 else 0
    rounding = smaller(CANCELLED * epsilon(x) * terms, resolution.nudge(x) * (sizes + borrowed))
    if span_of(problem, "walls")[1]:
        # A bound may be the edge of the domain too, so x goes onto it only if it is active.
        rows = first_bound_row(problem) + jnp.arange(2 * x.size, dtype=jnp.int32)
        is_active = jnp.any(end.model.tangents.row[:, None] == rows[None], 0)
        rounding = where(is_active.reshape(2, -1).any(0), rounding, 0)
    x = where(x - space.lower <= rounding, space.lower, x)
    return where(space.upper - x <= rounding, space.upper, x)
