"""The derivatives of a solve, from its optimality conditions. Reverse mode is this transposed."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsimplex._arrays import where
from jaxsimplex._batched.schedule import run
from jaxsimplex._derivatives.certificate import multipliers_of, solve_certified
from jaxsimplex._derivatives.conditions import Certificate, Unknowns, conditions, respond
from jaxsimplex._problem.black_box import NO_DERIVATIVE
from jaxsimplex._problem.precision import as_given, packed, unpacked, work_on
from jaxsimplex._problem.problem import Problem
from jaxsimplex._pytrees import leaves_and_tree
from jaxsimplex._report import summarize
from jaxsimplex._solution import Multipliers, Solution

# `tracing` keeps the custom rules of the user's functions for one order more than this.
_MOST_ORDERS = 2


class _Outputs(NamedTuple):
    """The fields of a solution that have derivatives, in the working dtype."""

    x: Array
    value: Array
    multipliers: Multipliers | None


# With the `jit` inside the rule, a solve that is differentiated is not first traced without it.
@jax.custom_jvp
@jax.jit
def solve_differentiably(problem: Problem) -> Solution:
    """The solution over the flat variable."""
    return work_on(_solve, problem)


def _solve(problem: Problem) -> Solution:
    if not (problem.structure.multipliers or problem.structure.refine):
        return summarize(problem, run(problem))
    result, _, multipliers = solve_certified(problem, problem.structure.refine)
    return summarize(problem, result, multipliers)


@functools.partial(solve_differentiably.defjvp, symbolic_zeros=True)
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    (problem,), moving = primals, _moving(tangents[0])
    if not moving:
        solution = solve_differentiably(problem)
        return solution, jax.tree.map(_zero_tangent, solution)
    if problem.has_black_box:
        raise TypeError(NO_DERIVATIVE)
    return _with_changes(problem, moving)


@jax.jit
def _with_changes(problem: Problem, moving: dict[int, Array]) -> tuple[Solution, Solution]:
    fixed = lax.stop_gradient(problem)
    solution, known = work_on(_solve_and_keep, fixed)

    def outputs_of(moved: dict[int, Array]) -> _Outputs:
        return work_on(_recall, _with_moved(problem, moved), known)

    (x, value, multipliers), changes = jax.jvp(outputs_of, (_at(problem, moving),), (moving,))
    bound = _following(value, solution.lower_bound)
    zeros = jax.tree.map(_zero_tangent, solution)
    return (
        dataclasses.replace(solution, x=x, value=value, lower_bound=bound, multipliers=multipliers),
        dataclasses.replace(zeros, **changes._asdict(), lower_bound=changes.value),
    )


@jax.custom_jvp
def _following(value: Array, bound: Array) -> Array:
    """The bound, with the derivatives of the value."""
    return bound


_following.defjvp(lambda primals, tangents: (_following(*primals), tangents[0]))


def _solve_and_keep(problem: Problem) -> tuple[Solution, Any]:
    # What is computed from x would be differentiated at the wrong point, were x not refined.
    result, certificate, multipliers = solve_certified(problem, refines=True)
    known = certificate, _Outputs(result.x, result.value, multipliers)
    return summarize(problem, result, multipliers), packed(problem, known)


def _recall(problem: Problem, known: Any) -> _Outputs:
    return as_given(
        problem, _as_functions(0, problem, *unpacked(problem, lax.stop_gradient(known)))[0]
    )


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


def _at(problem: Problem, places: Iterable[int]) -> dict[int, Array]:
    leaves = jax.tree.leaves(problem.parameters)
    return {place: leaves[place] for place in places}


def _with_moved(problem: Problem, moved: dict[int, Array]) -> Problem:
    leaves, tree = leaves_and_tree(problem.parameters)
    parameters = tree.unflatten([moved.get(place, leaf) for place, leaf in enumerate(leaves)])
    return dataclasses.replace(problem, parameters=parameters)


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

    def of_parameters(moved: dict[int, Array]) -> tuple[Array, Unknowns]:
        return conditions(_with_moved(problem, moved), certificate, unknowns)

    # Masked on the way in, so that reverse mode masks a failed problem's NaNs on the way out.
    is_balanced = certificate.is_solved & certificate.optimum.is_balanced
    is_verified = is_balanced & certificate.optimum.is_verified
    masked = {place: jnp.where(is_balanced, change, 0) for place, change in moving.items()}
    value, error = jax.jvp(of_parameters, (_at(problem, moving),), (masked,))[1]
    change = _cancelling(problem, certificate, unknowns, error, is_verified)
    multipliers = None
    if outputs.multipliers is not None:
        read = functools.partial(multipliers_of, problem, certificate)
        multipliers = jax.jvp(read, (unknowns,), (change,))[1]

    any_tangent = jnp.stack([t.sum().astype(change.x.dtype) for t in moving.values()]).sum()
    # This factor is 1. It gives the NaN a derivative, so that second derivatives are NaN too.
    any_tangent *= 1 + jnp.sum(unknowns.weights - lax.stop_gradient(unknowns.weights))
    vector, unravel = ravel_pytree((value, change.x, multipliers))
    is_valid = where(np.arange(vector.size) == 0, is_balanced, is_verified)
    value, x, multipliers = unravel(_nan_unless(is_valid, any_tangent, vector))
    # So is this one. Where x has no derivative, it passes that NaN on to the value's second ones.
    value *= 1 + where(
        is_balanced & ~is_verified, jnp.sum(outputs.x - lax.stop_gradient(outputs.x)), 0
    )
    return _Outputs(x, value, multipliers), change


def _cancelling(
    problem: Problem, certificate: Certificate, unknowns: Unknowns, error: Unknowns, is_used: Array
) -> Unknowns:
    """`respond`, as a linear solve, whose matrix is what second derivatives differentiate."""
    vector, unravel = ravel_pytree(error)
    vector = where(is_used, vector, 0)
    linear = jax.linearize(lambda moved: conditions(problem, certificate, moved)[1], unknowns)[1]

    def times_matrix(change: Array) -> Array:
        return -ravel_pytree(linear(unravel(change)))[0]

    def solve(times_matrix: Any, error: Array) -> Array:
        def product(change: Unknowns) -> Unknowns:
            return unravel(-times_matrix(ravel_pytree(change)[0]))

        return ravel_pytree(respond(problem, certificate, product, unravel(error)))[0]

    return unravel(lax.custom_linear_solve(times_matrix, vector, solve, symmetric=True))


def _nan_unless(is_valid: Array, any_tangent: Array, vector: Array) -> Array:
    """The vector, or NaN. Transposed, it gives NaN only to cotangents that are not zero.

    No linear map does that; `custom_linear_solve` is the public way to supply a transpose.
    """

    def forward(_: Any, vector: Array) -> Array:
        return where(is_valid, jnp.zeros_like(vector), jnp.nan)

    def backward(_: Any, vector: Array) -> Array:
        return where(is_valid | (vector == 0), jnp.zeros_like(vector), jnp.nan)

    spread = jnp.broadcast_to(any_tangent, vector.shape)
    marks = lax.custom_linear_solve(lambda vector: vector, spread, forward, backward)
    return where(is_valid, vector, 0) + marks


def _zero_tangent(array: Array) -> Any:
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return jnp.zeros_like(array) if is_float else np.zeros(array.shape, jax.dtypes.float0)
