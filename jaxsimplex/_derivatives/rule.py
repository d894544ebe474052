"""The derivatives of a solve, from its optimality conditions. Reverse mode is this transposed."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsimplex._arrays import dot, leaves_and_tree
from jaxsimplex._batch.schedule import run
from jaxsimplex._derivatives.certificate import multipliers_of, solve_certified
from jaxsimplex._derivatives.conditions import Certificate, Unknowns, conditions, respond
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Multipliers
from jaxsimplex._solver.loop import Result

_Outputs = tuple[Result, Multipliers | None]
# `tracing` keeps the custom rules of the user's functions for one order more than this.
_MOST_ORDERS = 2


# With the `jit` inside the rule, a solve that is differentiated is not first traced without it.
@jax.custom_jvp
@jax.jit
def solve_differentiably(problem: Problem) -> _Outputs:
    """The result, and the flat multipliers if they were asked for."""
    if not (problem.structure.multipliers or problem.structure.refine):
        return run(problem), None
    result, _, prices = solve_certified(problem, problem.structure.refine)
    return result, prices


@functools.partial(solve_differentiably.defjvp, symbolic_zeros=True)
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[_Outputs, _Outputs]:
    (problem,), moving = primals, _moving(tangents[0])
    if not moving:
        outputs = solve_differentiably(problem)
        return outputs, jax.tree.map(_zero_tangent, outputs)
    return _with_changes(problem, moving)


@jax.jit
def _with_changes(problem: Problem, moving: dict[int, Array]) -> tuple[_Outputs, _Outputs]:
    # What is computed from x would be differentiated at the wrong point, were x not refined.
    result, certificate, prices = solve_certified(lax.stop_gradient(problem), refines=True)
    outputs, unknowns = _as_functions(1, problem, certificate, (result, prices))
    return outputs, _changes(problem, moving, certificate, outputs, unknowns)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_functions(
    order: int, problem: Problem, certificate: Certificate, outputs: _Outputs
) -> tuple[_Outputs, Unknowns]:
    """Known values, as functions of the problem that has been differentiated `order` times."""
    return outputs, certificate.unknowns


@functools.partial(_as_functions.defjvp, symbolic_zeros=True)
def _(order: int, primals: Any, tangents: Any) -> Any:
    (problem, certificate, _), moving = primals, _moving(tangents[0])
    if not moving:
        known = _as_functions(order, *primals)
        return known, jax.tree.map(_zero_tangent, known)
    if order == _MOST_ORDERS:
        raise NotImplementedError(
            "jaxsimplex.minimize has first and second derivatives only. For a higher one, take "
            "finite differences of the second."
        )
    known = _as_functions(order + 1, *primals)
    return known, _changes(problem, moving, certificate, *known)


def _moving(tangent: Problem) -> dict[int, Array]:
    """The tangents of the parameters that have one, by their place among the leaves."""
    return {
        place: change
        for place, change in enumerate(jax.tree.leaves(tangent.parameters))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }


def _changes(
    problem: Problem,
    moving: dict[int, Array],
    certificate: Certificate,
    outputs: _Outputs,
    unknowns: Unknowns,
) -> tuple[_Outputs, Unknowns]:
    """How the outputs and the unknowns must change to keep the conditions."""
    leaves, tree = leaves_and_tree(problem.parameters)

    def of_parameters(moved: dict[int, Array]) -> Unknowns:
        parameters = tree.unflatten([moved.get(place, leaf) for place, leaf in enumerate(leaves)])
        return conditions(
            dataclasses.replace(problem, parameters=parameters), certificate, unknowns
        )

    # Masked on the way in, so that reverse mode masks a failed problem's NaNs on the way out.
    is_solved = certificate.is_solved
    masked = {place: jnp.where(is_solved, change, 0) for place, change in moving.items()}
    error = jax.jvp(of_parameters, ({place: leaves[place] for place in moving},), (masked,))[1]
    change = _cancelling(problem, certificate, unknowns, error)
    # The last term cancels the error of the weights, to first order.
    value = sum(map(dot, unknowns[1:], error[1:])) + dot(certificate.imbalance, change.x)
    prices = None
    if outputs[1] is not None:
        read = functools.partial(multipliers_of, problem, certificate)
        prices = jax.jvp(read, (unknowns,), (change,))[1]

    any_tangent = jnp.stack([t.sum().astype(change.x.dtype) for t in moving.values()]).sum()
    # This factor is 1. It gives the NaN a derivative, so that second derivatives are NaN too.
    any_tangent *= 1 + jnp.sum(unknowns.weights - lax.stop_gradient(unknowns.weights))
    x, value, prices = _nan_unless(is_solved, any_tangent, (change.x, value, prices))
    zeros = jax.tree.map(_zero_tangent, outputs[0])
    return (zeros._replace(x=x, value=value, lower_bound=value), prices), change


def _cancelling(
    problem: Problem, certificate: Certificate, unknowns: Unknowns, error: Unknowns
) -> Unknowns:
    """`respond`, as a linear solve, whose matrix is what second derivatives differentiate."""
    vector, unravel = ravel_pytree(error)

    def times_matrix(change: Array) -> Array:
        of_unknowns = functools.partial(conditions, problem, certificate)
        return -ravel_pytree(jax.jvp(of_unknowns, (unknowns,), (unravel(change),))[1])[0]

    def solve(_: Any, error: Array) -> Array:
        return ravel_pytree(respond(certificate, unravel(error)))[0]

    return unravel(lax.custom_linear_solve(times_matrix, vector, solve, symmetric=True))


def _nan_unless(is_valid: Array, any_tangent: Array, changes: Any) -> Any:
    """The changes, or NaN. Transposed, it gives NaN only to cotangents that are not zero.

    No linear map does that; `custom_linear_solve` is the public way to supply a transpose.
    """

    def forward(_: Any, vector: Array) -> Array:
        return jnp.where(is_valid, jnp.zeros_like(vector), jnp.nan)

    def backward(_: Any, vector: Array) -> Array:
        return jnp.where(is_valid | (vector == 0), jnp.zeros_like(vector), jnp.nan)

    vector, unravel = ravel_pytree(changes)
    spread = jnp.broadcast_to(any_tangent, vector.shape)
    marks = lax.custom_linear_solve(lambda vector: vector, spread, forward, backward)
    return unravel(jnp.where(is_valid, vector, 0) + marks)


def _zero_tangent(array: Array) -> Any:
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return jnp.zeros_like(array) if is_float else np.zeros(array.shape, jax.dtypes.float0)
