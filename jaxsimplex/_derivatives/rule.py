"""The derivative of a solve, from its certificate. Reverse mode is this rule transposed."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsimplex._arrays import dot, leaves_and_tree
from jaxsimplex._batch.schedule import run
from jaxsimplex._derivatives.certificate import Certificate, solve_certified
from jaxsimplex._derivatives.newton import assemble
from jaxsimplex._derivatives.pieces import tangent_planes
from jaxsimplex._oracle import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Multipliers
from jaxsimplex._solver.loop import Result

_Outputs = tuple[Result, Multipliers | None]


@jax.custom_jvp
def solve_differentiably(problem: Problem) -> _Outputs:
    """The result, and the flat multipliers if they were asked for."""
    if not (problem.structure.multipliers or problem.structure.refine):
        return run(problem), None
    return _outputs(problem, *solve_certified(problem))


@functools.partial(solve_differentiably.defjvp, symbolic_zeros=True)
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[_Outputs, _Outputs]:
    problem = _once_only(primals[0])
    leaves, tree = leaves_and_tree(problem.parameters)
    changes = jax.tree.leaves(tangents[0].parameters)
    moving = {
        place: change
        for place, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }
    if not moving:
        outputs = solve_differentiably(problem)
        return outputs, jax.tree.map(_zero_tangent, outputs)

    def with_parameters(moved: dict[int, Array]) -> Problem:
        parameters = tree.unflatten([moved.get(place, leaf) for place, leaf in enumerate(leaves)])
        return dataclasses.replace(problem, parameters=parameters)

    result, certificate = solve_certified(problem)
    solved, dtype = certificate.solved, result.x.dtype
    # Masked on the way in, so that reverse mode masks a failed problem's NaNs on the way out.
    masked = {place: jnp.where(solved, change, 0) for place, change in moving.items()}
    conditions = jax.jvp(
        lambda moved: _conditions(with_parameters(moved), certificate),
        ({place: leaves[place] for place in moving},),
        (masked,),
    )[1]
    x_change, value_change = _respond(problem, certificate, *conditions)
    touched = sum(jnp.sum(change).astype(dtype) for change in moving.values())

    def or_nan(valid: Array, change: Array) -> Array:
        return jnp.where(valid, change, 0) + _nan_unless(
            valid, jnp.broadcast_to(touched, change.shape)
        )

    outputs = _outputs(problem, result, certificate)
    both = or_nan(solved, jnp.append(x_change, value_change))
    zeros = jax.tree.map(_zero_tangent, outputs[0])
    unknown = jax.tree.map(lambda m: or_nan(jnp.zeros((), bool), jnp.zeros_like(m)), outputs[1])
    return outputs, (zeros._replace(x=both[:-1], value=both[-1], lower_bound=both[-1]), unknown)


def _outputs(problem: Problem, result: Result, certificate: Certificate) -> _Outputs:
    return result, certificate.multipliers if problem.structure.multipliers else None


def _conditions(problem: Problem, certificate: Certificate) -> tuple[Array, ...]:
    """The optimality conditions as functions of the parameters, with the point held still."""
    pieces, x, prices = certificate.pieces, certificate.model.x, certificate.multipliers
    values, gradients = tangent_planes(problem, pieces, pieces.points)
    heights = values + (gradients * (x[None] - pieces.points)).sum(1)
    force, residual = dot(certificate.weights, gradients), jnp.zeros(0, x.dtype)
    if problem.num_equalities:
        residual, pull_back = functions.linearize(problem, "equalities", x)
        force += pull_back(prices.equalities)
    # A pinned variable follows the bound that presses on it.
    pin = jnp.where(prices.upper > 0, problem.parameters.upper, problem.parameters.lower)
    return (
        heights,
        force,
        residual,
        jnp.where(certificate.setting.lower == certificate.setting.upper, pin, 0),
    )


def _respond(
    problem: Problem,
    certificate: Certificate,
    heights: Array,
    force: Array,
    residual: Array,
    pin: Array,
) -> tuple[Array, Array]:
    """How the solution and its value must change to keep the conditions."""
    setting, model, weights = certificate.setting, certificate.model, certificate.weights
    forced = pin
    if certificate.basis is not None:
        picks, inverse = certificate.basis
        missed = dot(picks, residual + dot(setting.equalities.matrix, pin))
        forced -= dot(inverse.solve(missed), setting.subspace.solved)
    stretch = heights + dot(model.gradients, forced)
    system = assemble(problem, certificate.pieces, model, weights)
    first = system.solve(force + dot(system.hessian, forced), stretch)
    # Solving again with only the force that curvature balanced makes the springs rigid, and
    # drops any force along a level direction, where the solution would jump.
    move = system.solve(-dot(system.hessian, first), stretch)
    return forced + move, dot(weights, stretch + dot(model.gradients, move))


def _nan_unless(valid: Array, change: Array) -> Array:
    """Zero if `valid`, else NaN. Transposed, it gives NaN only to cotangents that are not zero.

    No linear map does that; `custom_linear_solve` is the public way to supply a transpose.
    """

    def forward(_: Any, vector: Array) -> Array:
        return jnp.where(valid, jnp.zeros_like(vector), jnp.nan)

    def backward(_: Any, vector: Array) -> Array:
        return jnp.where(valid | (vector == 0), jnp.zeros_like(vector), jnp.nan)

    return lax.custom_linear_solve(lambda vector: vector, change, forward, backward)


def _zero_tangent(array: Array) -> Any:
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return jnp.zeros_like(array) if is_float else np.zeros(array.shape, jax.dtypes.float0)


@jax.custom_jvp
def _once_only(problem: Problem) -> Problem:
    return problem


@_once_only.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "jaxsimplex.minimize has first derivatives only. For the Hessian of the optimal value, "
        "take finite differences of its gradient, or differentiate a formula in solution.x once."
    )
