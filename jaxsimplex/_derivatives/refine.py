"""Sharpen a solution by Newton's method on the certificate's pieces."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, natural_size, ratio, select
from jaxsimplex._derivatives.newton import assemble, model_at, newton_step
from jaxsimplex._derivatives.pieces import Pieces
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.loop import Result, violation

_ITERATIONS = 4
# The Newton point lies on its active constraints, to this many roundings. By item size.
_ROUNDINGS = {4: 16, 8: 1000}


def refine(
    problem: Problem,
    setting: Setting,
    pieces: Pieces,
    weights: Array,
    result: Result,
    solved: Array,
) -> Result:
    """The result at the Newton point, if that is feasible and no worse, up to rounding."""
    size = natural_size(result.x)

    def iterate(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, weights, _ = carry
        model = model_at(problem, setting.subspace, pieces, x, result.scale)
        # A piece that is further away than it is heavy is inactive, and would only bias the step.
        slopes = dot(jnp.abs(model.gradients), size)
        lever = jnp.where(model.is_objective, model.scale, slopes)
        weights = jnp.where(weights * lever / model.scale > ratio(-model.excess, lever), weights, 0)
        weights = ratio(weights, jnp.where(model.is_objective, weights, 0).sum())
        move, weights = newton_step(assemble(problem, pieces, model, weights), weights)
        return x + move, weights, jnp.where(model.is_objective, slopes, 0).max()

    start = (result.x, weights, jnp.zeros_like(result.value))
    point, _, slope = lax.fori_loop(0, _ITERATIONS, iterate, start)
    point = jnp.where(solved & jnp.isfinite(point).all(), point, result.x)
    point = jnp.clip(point, setting.lower, setting.upper)
    x = setting.place(point)
    value = functions.values(problem, "objective", x)[0]

    eps, sizes = epsilon(x), setting.subspace.sizes(x) + jnp.abs(x - result.x)
    share = jnp.minimum(problem.feas_tol, _ROUNDINGS[x.dtype.itemsize] * eps)
    allowed = share * functions.row_sizes(problem, x, sizes[None])[0]
    before = functions.values(problem, "constraints", result.x)
    feasible = jnp.all(functions.values(problem, "constraints", x) <= jnp.maximum(allowed, before))
    feasible &= jnp.all(jnp.abs(setting.subspace.lift(point) - x) <= share * sizes)
    no_worse = value <= result.value + 4 * eps * (result.scale + slope)
    better = result._replace(
        x=x,
        value=value,
        lower_bound=jnp.minimum(result.lower_bound, value),
        violation=violation(problem, x),
    )
    closed = value - result.lower_bound <= jnp.maximum(
        problem.tol * result.scale, result.value - result.lower_bound
    )
    return select(solved & feasible & no_worse & closed, better, result)
