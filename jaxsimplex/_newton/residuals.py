"""How far a point is from the optimality conditions of the active pieces:

∇f + Σ λⱼ ∇gⱼ = 0,    gⱼ = 0,    λⱼ >= 0
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, larger, ratio, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import Evaluation, Task, has_level, varies, with_level
from jaxsimplex._newton.model import Model, margin
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE
from jaxsimplex._problem.tolerances import largest_size, least_size, size_of, value_scale


class Residuals(NamedTuple):
    # The Lagrangian's slope along each direction, and how far each active piece is from its aim.
    slopes: Array
    misses: Array
    # The multipliers that come nearest to cancelling those slopes without being negative.
    multipliers: Array
    # How large the terms are that each entry of the Lagrangian's gradient is rounded from.
    slope_terms: Array
    # What `tol` is relative to.
    scale: Array
    # The square of the Newton decrement: about twice the fall that the next step would make.
    squared_decrement: Array
    # The largest residual, as a share of the terms that it is rounded from.
    error: Array
    # Whether a side of the model's box has a multiplier, and so keeps x from going further.
    is_stopped_by_box: Array


def residuals_at(task: Task, here: Evaluation, model: Model) -> Residuals:
    problem, subspace, (_, active, tangents), x = task.problem, task.space.subspace, model, here.x
    is_varying, is_objective = varies(problem, tangents.row), tangents.row == OBJECTIVE
    is_real = active.is_active & (tangents.row != NO_ROW)
    # The weights of the objective's pieces must sum to 1, which is the condition for the level.
    by_level = 1 - where(is_objective, active.multipliers, 0).sum() if has_level(problem) else None
    gradient = with_level(problem, subspace.reduce(here.lagrangian_gradient), by_level)
    gradient += dot(where(is_varying, 0, active.multipliers), tangents.normal)
    slopes = dot(active.directions, gradient)
    multipliers = where(active.is_active, larger(active.multipliers - slopes, 0), 0)

    scale = _scale(task, here, model) if task.scale is None else task.scale
    values, slope_terms = here.piece_values, _slope_terms(task, here, model)
    least = task.size_at(x) if task.is_polish else least_size(problem)
    terms = dot(tangents.abs_gradient, subspace.sizes(x) + least)
    if has_level(problem):
        values -= where(is_objective, here.value, 0)
        terms += where(is_objective, scale, 0)
    misses = where(is_varying, values, tangents.height) + margin(task, tangents, x)
    misses = once(where(active.is_active, misses, 0))

    # What the active pieces cost is linear in the step, so it is squared to compare with the rest.
    wrong_way = larger(slopes - active.multipliers, 0) * active.lengths
    linear = where(active.is_active, active.multipliers * jnp.abs(misses) + wrong_way, 0).sum()
    squared_decrement = jnp.sum(where(active.is_free, slopes, 0) ** 2)
    squared_decrement += linear * ratio(linear, scale)
    left = gradient + dot(where(is_real, multipliers, 0) - active.multipliers, tangents.normal)
    tiny = jnp.finfo(x.dtype).tiny
    errors = jnp.abs(left) / (slope_terms + tiny), where(is_real, abs(misses) / (terms + tiny), 0)
    error = smaller(jnp.concatenate(errors), jnp.inf).max()
    of_box = dot(where(is_real, 0, multipliers), jnp.abs(tangents.normal))
    is_stopped = jnp.any(of_box > resolution.residual(x) * slope_terms)
    return Residuals(
        slopes, misses, multipliers, slope_terms, scale, squared_decrement, error, is_stopped
    )


def _scale(task: Task, here: Evaluation, model: Model) -> Array:
    """`value_scale`. Near a smooth minimum the slope vanishes, so the curvature counts too."""
    size, slopes = size_of(here.x), jnp.abs(here.gradient)
    if model.hessian is not None:
        slopes += model.hessian.diagonal * smaller(size, largest_size(task.problem, here.x))
    return value_scale(task.problem, here.x, here.value, dot(slopes, size))


def _slope_terms(task: Task, here: Evaluation, model: Model) -> Array:
    terms = task.space.subspace.reduce_sizes(jnp.abs(here.gradient))
    if task.scale is not None:  # At a smooth minimum, all of the gradient may have cancelled.
        terms += smaller(task.scale, 1) / task.size_at(here.x)
    terms = with_level(task.problem, terms, 1)
    terms += dot(model.working_set.multipliers, jnp.abs(model.tangents.normal))
    if model.hessian is None:
        return terms
    # The gradient of a quadratic sums the terms Hᵢⱼ xⱼ, and |Hᵢⱼ| is at most √(Hᵢᵢ Hⱼⱼ).
    diagonal, x = jnp.abs(model.hessian.curvatures), jnp.abs(here.x) + least_size(task.problem)
    return terms + jnp.sqrt(diagonal * (dot(diagonal[: x.size], x**2) + jnp.abs(here.value)))
