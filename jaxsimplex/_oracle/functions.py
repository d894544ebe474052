"""The problem's functions of a flat vector, with their safe derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, is_at, where
from jaxsimplex._oracle import domain, subgradients
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.program import Program
from jaxsimplex._problem.variables import concatenate


def convex_programs(problem: Problem) -> dict[str, Program]:
    given = {name: getattr(problem.structure, name) for name in ("constraints", "objective")}
    return {name: function.program for name, function in given.items() if function}


def values(problem: Problem, name: str, x: Array) -> Array:
    """The rows of the objective (one), the constraints or the equalities."""
    function = getattr(problem.structure, name)
    if function is None:
        return jnp.zeros(0, x.dtype)
    return all_slots(problem, name, x)[function.program.outputs[0]]


def all_slots(problem: Problem, name: str, x: Array) -> dict[int, Any]:
    """Every value that a function computes."""
    program, inputs = getattr(problem.structure, name).program, inputs_of(problem, name, x)
    flat_norms = None if problem.flat_norms is None else problem.flat_norms.get(name, {})
    return subgradients.all_slots(program, inputs, flat_norms, problem.structure.sums_by_product)


def linearize(problem: Problem, name: str, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The rows, and the map from weights on them to their combined subgradient."""
    function = functools.partial(values, problem, name)
    if needs_forward_mode(getattr(problem.structure, name).program):
        return function(x), lambda weights: dot(weights, jax.jacfwd(function)(x))
    rows, pull_back = jax.vjp(function, x)
    return rows, lambda weights: pull_back(weights)[0]


def jacobian(problem: Problem, name: str, x: Array) -> tuple[Array, Array]:
    """The rows and all their gradients."""
    rows, pull_back = linearize(problem, name, x)
    # Row by row, since a product of matrices would not fit one kernel.
    indices = jnp.arange(rows.size, dtype=jnp.int32)
    return rows, lax.map(lambda row: pull_back(is_at(row, rows.size).astype(x.dtype)), indices)


def row_sizes(problem: Problem, x: Array, sizes: Array) -> Array:
    """`sizes @ abs(Jacobian).T` for the constraints, without ever holding the Jacobian."""
    zeros = jnp.zeros((len(sizes), problem.num_constraints), x.dtype)
    if not problem.num_constraints:
        return zeros
    rows, pull_back = linearize(problem, "constraints", x)
    push_forward = jax.vjp(pull_back, jnp.zeros_like(rows))[1]

    def add_column(index: Array, total: Array) -> Array:
        column = push_forward(is_at(index, x.size).astype(x.dtype))[0]
        return total + entry(sizes.T, index)[:, None] * jnp.abs(column)[None]

    total = lax.fori_loop(jnp.int32(0), jnp.int32(x.size), add_column, zeros)
    return where(total < jnp.inf, total, 0)


def walls(problem: Problem, x: Array) -> Array:
    """One number for each edge of the functions' domains, positive beyond it."""
    return jnp.concatenate([walls_of(problem, name, x) for name in convex_programs(problem)])


def walls_of(problem: Problem, name: str, x: Array) -> Array:
    return _terms(problem, name, x, domain.wall_terms)


def poles(problem: Problem, name: str, x: Array) -> Array:
    """Every denominator of a function that depends on `x`."""
    return _terms(problem, name, x, domain.pole_terms)


def num_edges(problem: Problem, name: str) -> tuple[int, int]:
    """How many walls a function has, and how many poles."""
    function = getattr(problem.structure, name)
    return domain.count_edges(function.program) if function else (0, 0)


def _terms(problem: Problem, name: str, x: Array, read: Callable[..., list[Array]]) -> Array:
    terms = read(getattr(problem.structure, name).program, inputs_of(problem, name, x))
    return jnp.asarray(concatenate(terms, x.dtype))


def inputs_of(problem: Problem, name: str, x: Array) -> list[Any]:
    return [x, *problem.parameters.args, *problem.parameters.captured[name]]


@functools.lru_cache(maxsize=256)
def needs_forward_mode(program: Program) -> bool:
    """Whether `x` passes through a `while_loop`, which has no reverse mode."""
    moving = program.depending_on(program.inputs[0])
    return any(
        moving.intersection(each.inputs) and not each.name.startswith("custom") and each.has_loop
        for each in program.instructions
    )
