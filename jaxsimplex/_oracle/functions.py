"""The problem's functions of a flat vector, with their safe derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, is_at, larger, smaller, where
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.variables import concatenate
from jaxsimplex._program.edges import Edges
from jaxsimplex._program.evaluate import evaluate, evaluate_slots
from jaxsimplex._program.program import Program
from jaxsimplex._program.reading import read


def convex_programs(problem: Problem) -> dict[str, Program]:
    given = {name: getattr(problem.structure, name) for name in ("constraints", "objective")}
    return {name: function.program for name, function in given.items() if function}


def values(problem: Problem, name: str, x: Array) -> Array:
    """The rows of the objective (one), the constraints or the equalities."""
    function = getattr(problem.structure, name)
    if function is None:
        return jnp.zeros(0, x.dtype)
    return evaluate(function.program, inputs_of(problem, name, x))[0]


def rows_of(problem: Problem, name: str, x: Array) -> Array:
    """The same, or those of the bounds or the walls."""
    if name == "bounds":
        return jnp.concatenate([problem.parameters.lower - x, x - problem.parameters.upper])
    return walls(problem, x) if name == "walls" else values(problem, name, x)


def linearize(problem: Problem, name: str, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The rows, and the map from weights on them to their combined subgradient."""
    forward = read(getattr(problem.structure, name).program).needs_forward_mode
    return pull_back(functools.partial(values, problem, name), x, forward)


def has_mixed_kinks(problem: Problem, name: str) -> bool:
    """Whether the function's slopes must be taken `beside` a point, where no kinks coincide."""
    function = getattr(problem.structure, name)
    return bool(function and function.has_mixed_kinks)


def beside(problem: Problem, x: Array, distances: Array) -> Array:
    """A point within the bounds, in a direction that no kink follows.

    It is on the side of the start, which is the likelier one to be in the functions' domain.
    """
    lower, upper = problem.parameters.lower, problem.parameters.upper
    move = distances * np.random.default_rng(0).uniform(0.5, 1, x.size).astype(x.dtype)
    is_down = ((problem.start < x) & (x - move > lower)) | (x + move > upper)
    return smaller(larger(x + where(is_down, -move, move), lower), upper)


def off_kinks(problem: Problem, x: Array, unit: Array) -> Array:
    """Just `beside` x, where a variable near zero counts as having the size `unit`."""
    share = problem.function_eps ** (13 / 16)  # 2e-13: a thousand roundings, and well within `tol`
    return beside(problem, x, lax.stop_gradient(share * larger(jnp.abs(x), unit)))


def pull_back(
    function: Callable[[Array], Array], x: Array, forward: bool
) -> tuple[Array, Callable[[Array], Array]]:
    """`jax.vjp`, by way of the Jacobian if only `forward` mode will do."""
    if forward:
        return function(x), lambda weights: dot(weights, jax.jacfwd(function)(x))
    rows, transposed = jax.vjp(function, x)
    return rows, lambda weights: transposed(weights)[0]


def push_forward(problem: Problem, function: Callable[[Array], Any], x: Array, move: Array) -> Any:
    """The change of the first of two results, and the second. A `custom_vjp` has no `jvp`."""
    if needs_forward_mode(problem):
        return jax.jvp(function, (x,), (move,), has_aux=True)[1:]
    first, transposed, second = jax.vjp(function, x, has_aux=True)
    return jax.vjp(transposed, first)[1]((move,))[0], second


def needs_forward_mode(problem: Problem) -> bool:
    return any(read(each).needs_forward_mode for each in convex_programs(problem).values())


def jacobian(problem: Problem, name: str, x: Array) -> tuple[Array, Array]:
    """The rows and all their gradients."""
    rows, transposed = linearize(problem, name, x)
    # Row by row, since a product of matrices would not fit one kernel.
    indices = jnp.arange(rows.size, dtype=jnp.int32)
    return rows, lax.map(lambda row: transposed(is_at(row, rows.size).astype(x.dtype)), indices)


def row_sizes(problem: Problem, x: Array, sizes: Array) -> Array:
    """`sizes @ abs(Jacobian).T` for the constraints, without ever holding the Jacobian."""
    zeros = jnp.zeros((len(sizes), problem.num_constraints), x.dtype)
    if not problem.num_constraints:
        return zeros
    rows, transposed = linearize(problem, "constraints", x)
    forward = jax.vjp(transposed, jnp.zeros_like(rows))[1]

    def add_column(index: Array, total: Array) -> Array:
        column = forward(is_at(index, x.size).astype(x.dtype))[0]
        return total + entry(sizes.T, index)[:, None] * jnp.abs(column)[None]

    total = lax.fori_loop(jnp.int32(0), jnp.int32(x.size), add_column, zeros)
    return where(total < jnp.inf, total, 0)


def walls(problem: Problem, x: Array) -> Array:
    """One number for each edge of the functions' domains, positive beyond it."""
    return jnp.concatenate([walls_of(problem, name, x) for name in convex_programs(problem)])


def walls_of(problem: Problem, name: str, x: Array) -> Array:
    return terms_of(problem, name, x, Edges.wall_excesses)


def poles(problem: Problem, name: str, x: Array) -> Array:
    """Every denominator of a function that depends on `x`."""
    return terms_of(problem, name, x, Edges.denominators)


def num_edges(problem: Problem, name: str) -> tuple[int, int]:
    """How many walls a function has, and how many poles."""
    function = getattr(problem.structure, name)
    return (
        (read(function.program).edges.num_walls, read(function.program).edges.num_poles)
        if function
        else (0, 0)
    )


def terms_of(problem: Problem, name: str, x: Array, values: Callable[..., list[Array]]) -> Array:
    edges = read(getattr(problem.structure, name).program).edges
    terms = values(edges, evaluate_slots(edges.program, inputs_of(problem, name, x)))
    return jnp.asarray(concatenate(terms, x.dtype))


def inputs_of(problem: Problem, name: str, x: Array) -> list[Any]:
    return [x, *problem.parameters.args, *problem.parameters.captured[name]]
