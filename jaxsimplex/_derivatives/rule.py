"""A solve as a function that JAX can differentiate twice. Reverse mode is this rule, transposed.

The solve itself is never differentiated. It runs once, with its gradients stopped, and leaves a
system of optimality conditions. `_as_functions` then returns those known values as if they were
functions of the parameters, and its own rule gives their changes. That rule calls `_as_functions`
again for the values that it needs, which is what makes second derivatives right.
"""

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

from jaxsimplex._arrays import select, where
from jaxsimplex._derivatives import pieces, ties
from jaxsimplex._derivatives.certificate import from_certificate
from jaxsimplex._interior.method import as_refined
from jaxsimplex._log import log_differentiating
from jaxsimplex._problem.black_box import NO_DERIVATIVE
from jaxsimplex._problem.precision import as_given, packed, unpacked, work_on
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.flatten import MOST_ORDERS
from jaxsimplex._pytrees import leaves_and_tree
from jaxsimplex._result import Result, summarize
from jaxsimplex._solution import Multipliers, Solution
from jaxsimplex._solve import solve, solve_and_polish

# The conditions hold the functions' slopes, which use up one order of their derivatives.
_MOST_ORDERS = MOST_ORDERS - 1

System = pieces.KKTSystem | ties.TieSystem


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
    return work_on(_solution, problem)


def _solution(problem: Problem) -> Solution:
    if not (problem.structure.multipliers or problem.structure.refine):
        return summarize(problem, solve(problem))
    result, _, multipliers = _solve_with_system(problem)
    return summarize(problem, result, multipliers)


def _solve_with_system(problem: Problem) -> tuple[Result, System, Multipliers | None]:
    """The result, polished for `refine`; its system; and its multipliers, if they are wanted."""
    system: Any
    if problem.structure.is_interior:
        result = refined = solve(problem.with_structure(certify=True))
        system, space = ties.system_of(result), result.space
        has_weights = system.is_solved & system.point.is_balanced
    else:
        result, polished = solve_and_polish(problem)
        system, (refined, space, _, has_weights) = pieces.system_of(problem, polished), polished
    multipliers = None
    if problem.structure.multipliers:
        assert space is not None
        basis = pieces.basis_of(space) if problem.structure.is_interior else system.basis
        of_solution = _kind_of(problem).multipliers_of(problem, system, system.unknowns)
        multipliers = select(
            has_weights, of_solution, from_certificate(problem, space, basis, result)
        )
    unmoved = result._replace(is_exact=result.is_exact & refined.is_exact)
    return refined if problem.structure.refine else unmoved, system, multipliers


def _kind_of(problem: Problem) -> Any:
    """The module whose `conditions`, `solve_linear_system` and `multipliers_of` fit its system."""
    return ties if problem.structure.is_interior else pieces


@functools.partial(solve_differentiably.defjvp, symbolic_zeros=True)
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    (problem,), changes = primals, _nonzero(tangents[0])
    if not changes:
        solution = solve_differentiably(problem)
        return solution, jax.tree.map(_zero_tangent, solution)
    if problem.has_black_box:
        raise TypeError(NO_DERIVATIVE)
    # If x were not refined, what the user computes from it would be differentiated off the
    # solution.
    return _solution_and_tangent(as_refined(problem), changes)


@jax.jit
def _solution_and_tangent(problem: Problem, changes: dict[int, Array]) -> tuple[Solution, Solution]:
    log_differentiating(problem)
    solution, known = work_on(_solve_and_keep, lax.stop_gradient(problem))

    def outputs_of(parameters: dict[int, Array]) -> _Outputs:
        return work_on(_recall, _with_parameters(problem, parameters), known)

    outputs, tangents = jax.jvp(outputs_of, (_parameters_at(problem, changes),), (changes,))
    bound = _with_derivative_of(outputs.value, solution.lower_bound)
    zeros = jax.tree.map(_zero_tangent, solution)
    return (
        dataclasses.replace(solution, **outputs._asdict(), lower_bound=bound),
        dataclasses.replace(zeros, **tangents._asdict(), lower_bound=tangents.value),
    )


@jax.custom_jvp
def _with_derivative_of(value: Array, bound: Array) -> Array:
    """The bound, with the derivatives of the value."""
    return bound


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[0]))


def _solve_and_keep(problem: Problem) -> tuple[Solution, Any]:
    result, system, multipliers = _solve_with_system(problem)
    known = system, _Outputs(result.x, result.value, multipliers)
    return summarize(problem, result, multipliers), packed(problem, known)


def _recall(problem: Problem, known: Any) -> _Outputs:
    system, outputs = unpacked(problem, lax.stop_gradient(known))
    return as_given(problem, _as_functions(0, problem, system, outputs)[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_functions(
    order: int, problem: Problem, system: System, outputs: _Outputs
) -> tuple[_Outputs, Any]:
    """Known values, as functions of a problem that has been differentiated `order` times."""
    return outputs, system.unknowns


@functools.partial(_as_functions.defjvp, symbolic_zeros=True)
def _(order: int, primals: Any, tangents: Any) -> Any:
    (problem, system, _), changes = primals, _nonzero(tangents[0])
    if not changes:
        known = _as_functions(order, *primals)
        return known, jax.tree.map(_zero_tangent, known)
    if order == _MOST_ORDERS:
        raise NotImplementedError(
            "jaxsimplex.minimize has first and second derivatives only. For a higher one, take "
            "finite differences of the second."
        )
    known = _as_functions(order + 1, *primals)
    return known, _tangents(problem, changes, system, *known)


def _tangents(
    problem: Problem,
    changes: dict[int, Array],
    system: System,
    outputs: _Outputs,
    unknowns: Any,
) -> tuple[_Outputs, Any]:
    """How the outputs and the unknowns must change with the parameters, to keep the conditions."""

    def of_parameters(parameters: dict[int, Array]) -> tuple[Array, Any]:
        return _kind_of(problem).conditions(_with_parameters(problem, parameters), system, unknowns)

    is_balanced = system.is_solved & system.point.is_balanced
    is_verified = is_balanced & system.point.is_verified
    # The changes are masked on the way in, so that reverse mode masks a failure's NaNs on the way
    # out.
    masked = {place: _or_zero(is_balanced, change) for place, change in changes.items()}
    value, error = jax.jvp(of_parameters, (_parameters_at(problem, changes),), (masked,))[1]
    change = _cancelling(problem, system, unknowns, error, is_verified)
    multipliers = None
    if outputs.multipliers is not None:
        by_row = functools.partial(_kind_of(problem).multipliers_of, problem, system)
        multipliers = jax.jvp(by_row, (unknowns,), (change,))[1]

    any_tangent = jnp.stack([t.sum().astype(change.x.dtype) for t in changes.values()]).sum()
    # This factor is 1. It gives the NaN a derivative, so that second derivatives are NaN too.
    any_tangent *= 1 + jnp.sum(unknowns.weights - lax.stop_gradient(unknowns.weights))
    vector, unravel = ravel_pytree((value, change.x, multipliers))
    is_valid = where(np.arange(vector.size) == 0, is_balanced, is_verified)
    value, x, multipliers = unravel(_nan_unless(is_valid, any_tangent, vector))
    # This factor is also 1. If x has no valid derivative, it makes the value's second ones NaN.
    zero = jnp.sum(outputs.x - lax.stop_gradient(outputs.x))
    value *= 1 + where(is_balanced & ~is_verified, zero, 0)
    return _Outputs(x, value, multipliers), change


def _cancelling(problem: Problem, system: System, unknowns: Any, error: Any, is_used: Array) -> Any:
    """`solve_linear_system`, declared as such, so that JAX can transpose and differentiate it."""
    (vector, unravel), kind = ravel_pytree(error), _kind_of(problem)
    linear = jax.linearize(lambda moved: kind.conditions(problem, system, moved)[1], unknowns)[1]

    def times_matrix(change: Array) -> Array:
        return -ravel_pytree(linear(unravel(change)))[0]

    def solved(times_matrix: Any, error: Array) -> Array:
        def product(change: Any) -> Any:
            return unravel(-times_matrix(ravel_pytree(change)[0]))

        return ravel_pytree(kind.solve_linear_system(problem, system, product, unravel(error)))[0]

    vector = where(is_used, vector, 0)
    return unravel(lax.custom_linear_solve(times_matrix, vector, solved, symmetric=True))


def _nan_unless(is_valid: Array, any_tangent: Array, vector: Array) -> Array:
    """The vector, with NaN where it is not valid. Transposed, a cotangent of zero gets no NaN.

    So a user can mask a failed problem. No linear map behaves like that, but `custom_linear_solve`
    is a public way to supply any transpose.
    """

    def forward(_: Any, vector: Array) -> Array:
        return where(is_valid, jnp.zeros_like(vector), jnp.nan)

    def backward(_: Any, vector: Array) -> Array:
        return where(is_valid | (vector == 0), jnp.zeros_like(vector), jnp.nan)

    spread = jnp.broadcast_to(any_tangent, vector.shape)
    marks = lax.custom_linear_solve(lambda vector: vector, spread, forward, backward)
    return where(is_valid, vector, 0) + marks


def _nonzero(tangent: Problem) -> dict[int, Array]:
    """The tangents of the parameters that have one, by their place among the leaves."""
    return {
        place: jnp.asarray(change)
        for place, change in enumerate(jax.tree.leaves(tangent.parameters))
        if not isinstance(change, SymbolicZero) and jax.typeof(change).dtype != jax.dtypes.float0
    }


def _parameters_at(problem: Problem, places: Iterable[int]) -> dict[int, Array]:
    leaves = jax.tree.leaves(problem.parameters)
    return {place: leaves[place] for place in places}


def _with_parameters(problem: Problem, new: dict[int, Array]) -> Problem:
    leaves, tree = leaves_and_tree(problem.parameters)
    parameters = tree.unflatten([new.get(place, leaf) for place, leaf in enumerate(leaves)])
    return dataclasses.replace(problem, parameters=parameters)


def _zero_tangent(array: Array) -> Any:
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return jnp.zeros_like(array) if is_float else np.zeros(array.shape, jax.dtypes.float0)


def _or_zero(is_kept: Array, array: Array) -> Array:
    """`jnp.where` would widen a weak float32, since 64-bit types are on in here."""
    return lax.select(is_kept, array, lax.full_like(array, 0))
