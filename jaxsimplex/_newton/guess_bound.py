"""Prove the gap of a guess, from tangents at x and around it.

The objective's tangent, plus the active tangents times their multipliers, is a plane below the
objective at every feasible point. Its slope has nearly cancelled. What is left of that slope can
lower the plane only so far, for one of three reasons:

- the variables are bounded;
- the objective is quadratic, and curves up along the free directions;
- on both sides of x along each free direction, a *probe* finds a tangent that slopes back toward x.

In the last two cases, moving off an active constraint raises the objective at the rate of its
multiplier. That must be more than twice the slope that is left in that direction.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    entry,
    epsilon,
    generic_direction,
    generic_weights,
    is_at,
    larger,
    ratio,
    smaller,
    where,
)
from jaxsimplex._backend.bits import argmax
from jaxsimplex._newton.evaluation import Evaluation, Task, evaluate_at, varies
from jaxsimplex._newton.iterate import Iterate
from jaxsimplex._newton.model import Model, weighted_rows
from jaxsimplex._newton.residuals import Residuals
from jaxsimplex._problem.equalities import least_pivot
from jaxsimplex._problem.rows import NO_ROW
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import APART, rounding_error, size_of

# This share of a curved row's multiplier stays with its tangent at x, and the probes take tangents
# of the rest. With none, nothing would hold x on that row. With most, its curvature would not
# count.
_KEPT_SHARE = 1 / 16
# Convexity is tested at these multiples of the size of x, as the cuts would have tested it. Nearer
# points alone would miss a capped loss, and further ones alone a bump.
_FAR_PROBES = (0.3, -0.3, 1.5, -1.5, 6.0, -6.0)
# The probes go for a gap of at least this many times its fixed part. With less, rounding would hide
# their slopes. With more, gaps would be wider than they need be.
_ROOM_FOR_PROBES = 8


def prove_gap(
    task: Task, end: Iterate, other_rounding: Array, scale: Array, most_probes: Array
) -> tuple[Array, Array]:
    """The gap at the last iterate, or inf; and the number of probes made."""
    problem, subspace, here = task.problem, task.space.subspace, end.here
    _, active, tangents = end.model
    gradient, is_real = subspace.reduce(here.gradient), tangents.row != NO_ROW
    left = gradient + dot(active.multipliers, tangents.normal)
    multipliers = where(is_real, larger(active.multipliers - dot(active.directions, left), 0), 0)
    model = end.model._replace(working_set=active._replace(multipliers=multipliers))
    residual = gradient + dot(multipliers, tangents.normal)

    terms = jnp.sum(jnp.abs(here.gradient) * subspace.sizes(here.x)) + 2 * jnp.abs(here.value)
    terms += jnp.sum(multipliers * (tangents.terms + 2 * jnp.abs(tangents.height)))
    rounding = rounding_error(problem, terms) + other_rounding
    if problem.num_equalities:  # Clipping x to its bounds may have taken it off them.
        slopes = jnp.abs(here.gradient) + dot(multipliers, tangents.abs_gradient)
        rounding += jnp.sum(slopes * jnp.abs(subspace.lift(here.x) - here.x))
    # This is how far the plane is below the value at x. The rest of the gap is its further fall.
    at_x = rounding + jnp.sum(where(is_real, multipliers * jnp.abs(tangents.height), 0))

    slope_errors = rounding_error(problem, end.residuals.slope_terms)
    fall, count = fall_within_bounds(task.space, here.x, residual, slope_errors), jnp.int32(0)
    if problem.forms.has_constant_hessian:
        fall = smaller(_fall_of_quadratic(task, model, end.residuals, residual, slope_errors), fall)
    else:
        goal = jnp.clip(_ROOM_FOR_PROBES * at_x, problem.target_tol * scale, problem.tol * scale)
        spare = where(fall < goal - at_x, 0, goal - 1.5 * at_x)
        errors = dot(jnp.abs(active.directions), slope_errors)
        depth, count = _probe(task, here, model, errors, rounding, spare, most_probes)
        fall = where(depth == 0, fall, depth + at_x / 2)
    return where(fall >= 0, at_x + fall, jnp.inf), count


def fall_within_bounds(space: SearchSpace, x: Array, slope: Array, slope_errors: Array) -> Array:
    """The most that a plane can fall from x while the free variables keep their bounds."""
    down, up = slope + slope_errors, slope_errors - slope
    falls = where(down <= 0, 0, down * (x - space.lower))
    falls += where(up <= 0, 0, up * (space.upper - x))
    return where(space.subspace.free, falls, 0).sum()


def _fall_of_quadratic(
    task: Task, model: Model, residuals: Residuals, residual: Array, slope_errors: Array
) -> Array:
    """Along a free direction, which has a curvature of 1, a slope s gains less than s²."""
    hessian, active, tangents = model
    # The directions may be inexact, so they only scale a slope that is mere rounding in itself.
    roundings = 4 * (residual.size + 3) * epsilon(residual)
    has_cancelled = jnp.all(jnp.abs(residual) <= roundings * residuals.slope_terms)
    slopes = abs(dot(active.directions, residual)) + dot(abs(active.directions), slope_errors)
    is_held = has_cancelled & jnp.all(~active.is_active | (2 * slopes < active.multipliers))
    falls = where(active.is_free, slopes**2, slopes * jnp.abs(tangents.height))
    fall = where(is_held, falls.sum(), jnp.inf)
    if hessian is None:
        return fall
    # If every variable has curvature, the multipliers need not outweigh anything.
    reach = jnp.sqrt(hessian.inverse_diagonal)
    is_definite = has_cancelled & jnp.all((reach > 0) | ~task.space.subspace.free)
    along_all = jnp.sum((jnp.abs(residual) + slope_errors) * reach) ** 2
    return smaller(where(is_definite, along_all, jnp.inf), fall)


def _probe(
    task: Task,
    here: Evaluation,
    model: Model,
    slope_errors: Array,
    rounding: Array,
    spare: Array,
    most: Array,
) -> tuple[Array, Array]:
    """How far the Lagrangian's tangents around x lie below it at x, or inf; and the probes made.

    Of any move, take the free direction that has the largest part in it. The tangent on that side
    rises along the move, if its slope along that direction exceeds all its other free slopes
    together. With no gap to `spare`, only convexity is tested, and the result is 0 or inf.
    """
    problem, space, (_, active, tangents), x = task.problem, task.space, model, here.x
    subspace, multipliers = space.subspace, active.multipliers
    kept = where(varies(problem, tangents.row), _KEPT_SHARE * multipliers, multipliers)
    weights, kept_gradient = multipliers - kept, dot(kept, tangents.normal)
    lagrangian = here.value + weighted_rows(problem, tangents, weights, here)
    # A tangent at this distance along a free direction lies a quarter of the spare gap below x.
    stride = jnp.sqrt(larger(spare, 0) / 2)
    ranks = jnp.cumsum(active.is_free, dtype=jnp.int32)
    count = len(_FAR_PROBES) + where(spare > 0, jnp.maximum(2 * ranks[-1], 1), 0)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, deepest = carry
        is_far, turn = index < len(_FAR_PROBES), index - len(_FAR_PROBES)
        sign = jnp.where(turn % 2 == 0, 1, -1).astype(x.dtype)
        is_own = is_at(argmax(ranks > turn // 2), ranks.size) & active.is_free
        near = sign * stride * dot(is_own.astype(x.dtype), active.directions)
        near = subspace.lift_direction(near)
        # It goes half way to a bound at most. An entry that is mere rounding may point out of one.
        room = where(near > 0, space.upper - x, x - space.lower) / 2
        room += least_pivot(epsilon(x)) * jnp.abs(near).max()
        near *= smaller(ratio(room, jnp.abs(near), 1).min(), 1)
        far = entry(jnp.asarray(_FAR_PROBES, x.dtype), jnp.minimum(index, len(_FAR_PROBES) - 1))
        far = subspace.lift_direction(far * generic_direction(x) * size_of(x))
        point = jnp.clip(x + where(is_far, far, near), space.lower, space.upper)
        there = evaluate_at(task, point, tangents.piece, weights)[0]

        changes = there.lagrangian_gradient * (point - x)
        depth = lagrangian - there.value - weighted_rows(problem, tangents, weights, there)
        depth += changes.sum()
        slopes = dot(active.directions, subspace.reduce(there.lagrangian_gradient) + kept_gradient)
        others = where(active.is_free, where(is_own, 0, jnp.abs(slopes)) + slope_errors, 0)
        rises = jnp.sum(where(is_own, sign * slopes, 0) - others) >= 0
        rises &= jnp.all(~active.is_active | (2 * (jnp.abs(slopes) + slope_errors) < kept))
        rises &= there.is_finite & jnp.isfinite(depth)

        # For a convex function, each of the two points is above the other's tangent.
        height = there.value - here.value - jnp.sum(here.gradient * (point - x))
        terms = jnp.abs(changes).sum() + jnp.abs(there.value)
        is_concave = smaller(depth, height) < -APART * (rounding + problem.function_eps * terms)
        depth = jnp.where(is_far, 0, jnp.where(rises, jnp.abs(depth), jnp.inf))
        return index + 1, larger(jnp.where(is_concave & there.is_finite, jnp.inf, depth), deepest)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < count) & (carry[1] < jnp.inf) & (count <= most)

    made, deepest = lax.while_loop(goes_on, look, (jnp.int32(0), jnp.zeros_like(rounding)))
    is_sound = (made == count) & ((spare <= 0) | _directions_fit(model, kept, stride))
    return jnp.where(is_sound, jnp.where(spare > 0, deepest + rounding, deepest), jnp.inf), made


def _directions_fit(model: Model, multipliers: Array, stride: Array) -> Array:
    """Whether a generic move of the probes' size changes the active tangents as it should."""
    _, active, tangents = model
    lengths = jnp.where(active.is_free, stride, ratio(stride**2, multipliers))
    parts = generic_weights(multipliers) * lengths
    misses = dot(tangents.normal, dot(parts, active.directions)) - parts
    return jnp.sum(multipliers * jnp.abs(misses)) <= stride**2 / 4
