"""How far a point is from meeting the optimality conditions of the held pieces."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, larger, natural_size, ratio, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._newton import resolution
from jaxsimplex._newton.cuts import margin
from jaxsimplex._newton.local import Local, has_level, varies, with_level
from jaxsimplex._newton.model import Model
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle.measures import overall_size, smallest
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE


class Residuals(NamedTuple):
    # The Lagrangian's slope along each direction, each held cut's miss of its aim, and the
    # multipliers that come nearest to cancelling those slopes without being negative.
    slopes: Array
    misses: Array
    multipliers: Array
    # How large the terms are that each entry of the Lagrangian's gradient is rounded from.
    sizes: Array
    # What the tolerance is relative to, and the square of the next step in the same units.
    scale: Array
    energy: Array
    # The largest residual, as a share of the terms that it is rounded from.
    error: Array
    # Whether a side of the model's box bears a force.
    is_limited: Array


def residuals_at(task: Task, local: Local, model: Model) -> Residuals:
    problem, subspace, (_, slots, cuts), x = task.problem, task.setting.subspace, model, local.x
    is_varying, is_objective = varies(problem, cuts.row), cuts.row == OBJECTIVE
    is_real = slots.is_held & (cuts.row != NO_ROW)
    unmet = 1 - where(is_objective, slots.multipliers, 0).sum() if has_level(problem) else None
    gradient = with_level(problem, subspace.reduce(local.force), unmet)
    gradient += dot(where(is_varying, 0, slots.multipliers), cuts.normal)
    slopes = dot(slots.directions, gradient)
    multipliers = where(slots.is_held, larger(slots.multipliers - slopes, 0), 0)

    scale = _scale(task, local, model) if task.scale is None else task.scale
    heights, sizes = local.heights, _slope_sizes(task, local, model)
    terms = dot(
        cuts.steepness,
        subspace.sizes(x) + (task.size_at(x) if task.is_polish else smallest(problem)),
    )
    if has_level(problem):
        heights -= where(is_objective, local.value, 0)
        terms += where(is_objective, scale, 0)
    misses = once(
        where(slots.is_held, where(is_varying, heights, cuts.height) + margin(task, cuts, x), 0)
    )

    wrong_way = larger(slopes - slots.multipliers, 0) * slots.lengths
    linear = where(slots.is_held, slots.multipliers * jnp.abs(misses) + wrong_way, 0).sum()
    energy = jnp.sum(where(slots.is_free, slopes, 0) ** 2) + linear * ratio(linear, scale)
    unbalanced = gradient + dot(where(is_real, multipliers, 0) - slots.multipliers, cuts.normal)
    tiny = jnp.finfo(x.dtype).tiny
    errors = (
        jnp.abs(unbalanced) / (sizes + tiny),
        where(is_real, jnp.abs(misses) / (terms + tiny), 0),
    )
    pressure = dot(where(is_real, 0, multipliers), jnp.abs(cuts.normal))
    is_limited = jnp.any(pressure > resolution.residual(x) * sizes)
    return Residuals(
        slopes,
        misses,
        multipliers,
        sizes,
        scale,
        energy,
        smaller(jnp.concatenate(errors), jnp.inf).max(),
        is_limited,
    )


def _scale(task: Task, local: Local, model: Model) -> Array:
    """The size of the value, or how much it varies over the size of x."""
    size, slopes = overall_size(task.problem, local.x), jnp.abs(local.gradient)
    if model.curvature is not None:
        slopes += model.curvature.diagonal * smaller(natural_size(local.x), size)
    variation = dot(slopes, natural_size(local.x)) * smaller(size, 1)
    return larger(jnp.abs(local.value), smaller(variation, 1))


def _slope_sizes(task: Task, local: Local, model: Model) -> Array:
    sizes = task.setting.subspace.reduce_sizes(jnp.abs(local.gradient))
    if task.scale is not None:  # at a smooth minimum they may all have cancelled
        sizes += smaller(task.scale, 1) / task.size_at(local.x)
    sizes = with_level(task.problem, sizes, 1) + dot(
        model.slots.multipliers, jnp.abs(model.cuts.normal)
    )
    if model.curvature is None:
        return sizes
    diagonal, x = jnp.abs(model.curvature.diagonal), jnp.abs(local.x) + smallest(task.problem)
    return sizes + jnp.sqrt(diagonal * (dot(diagonal[: x.size], x**2) + jnp.abs(local.value)))
