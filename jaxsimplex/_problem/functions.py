"""Evaluate the problem's functions at a flat vector x: values, subgradients and domains.

A function is chosen by its name: "objective", "constraints" or "equalities". Each returns a vector
of rows, and the objective has one. Slopes come from `jax.vjp` of the program as `evaluate` runs it,
which makes them true subgradients at kinks.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import clipped, dot, entry, is_at, larger, smaller, where
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.variables import concatenate
from jaxsimplex._program.edges import Edges
from jaxsimplex._program.evaluate import evaluate, evaluate_slots
from jaxsimplex._program.program import Program
from jaxsimplex._program.reading import read

# From weights on a function's rows to something of their weighted sum, such as its subgradient.
OfWeights = Callable[[Array], Array]


def convex_programs(problem: Problem) -> dict[str, Program]:
    """The programs of the constraints, if there are any, and of the objective."""
    given = {name: getattr(problem.structure, name) for name in ("constraints", "objective")}
    return {name: function.program for name, function in given.items() if function}


def inputs_of(problem: Problem, name: str, x: Array) -> list[Any]:
    return [x, *problem.parameters.args, *problem.parameters.captured[name]]


def values(problem: Problem, name: str, x: Array) -> Array:
    """A function's rows. One that was not given has none."""
    function = getattr(problem.structure, name)
    if function is None:
        return jnp.zeros(0, x.dtype)
    return evaluate(function.program, inputs_of(problem, name, x))[0]


def linearize(problem: Problem, name: str, x: Array) -> tuple[Array, OfWeights]:
    """The rows, and the map from weights on them to the subgradient of their weighted sum."""
    forward = read(getattr(problem.structure, name).program).needs_forward_mode
    return pull_back(functools.partial(values, problem, name), x, forward)


def linearize_with_terms(
    problem: Problem, name: str, x: Array
) -> tuple[Array, OfWeights, OfWeights]:
    """The same, and a map from the weights to Σ |θ ∂f/∂θ| over the function's data θ.

    Rounding every datum changes the value by eps times that sum. So it measures the terms that the
    value was computed from, even those that cancel, and one pull-back gives it. It does not see
    errors inside a loop or a factorization.
    """
    program = getattr(problem.structure, name).program
    inputs, places = inputs_of(problem, name, x), read(program).plain_data
    if not places or read(program).needs_forward_mode:
        return *linearize(problem, name, x), lambda _: jnp.zeros((), x.dtype)

    def function(x: Array, data: list[Array]) -> Array:
        given = dict(zip((0, *places), (x, *data), strict=True))
        return evaluate(program, [given.get(*each) for each in enumerate(inputs)])[0]

    data = [inputs[place] for place in places]
    rows, transposed = jax.vjp(function, x, data)

    def data_terms(weights: Array) -> Array:
        parts = (jnp.abs(a * b) for a, b in zip(transposed(weights)[1], data, strict=True))
        return functools.reduce(jnp.add, (_finite_sum(part).astype(x.dtype) for part in parts))

    return rows, lambda weights: transposed(weights)[0], data_terms


def _finite_sum(array: Array) -> Array:
    array = where(array < jnp.inf, array, 0)
    # A CPU sums a matrix several times faster by way of a product.
    return (dot(jnp.ones(len(array), array.dtype), array) if array.ndim == 2 else array).sum()


def needs_forward_mode(problem: Problem) -> bool:
    """Whether a function has no reverse-mode derivative, as one with a `while_loop` has not."""
    return any(read(each).needs_forward_mode for each in convex_programs(problem).values())


def pull_back(
    function: Callable[[Array], Array], x: Array, forward: bool
) -> tuple[Array, OfWeights]:
    """`jax.vjp`, by way of the Jacobian if only `forward` mode will do."""
    if forward:
        return function(x), lambda weights: dot(weights, jax.jacfwd(function)(x))
    rows, transposed = jax.vjp(function, x)
    return rows, lambda weights: transposed(weights)[0]


def push_forward(problem: Problem, function: Callable[[Array], Any], x: Array, move: Array) -> Any:
    """`jax.jvp` with `has_aux`: the change of the function's first result, and its second result.

    A `custom_vjp` has no `jvp`, so where reverse mode works, its pull-back is transposed instead.
    """
    if needs_forward_mode(problem):
        return jax.jvp(function, (x,), (move,), has_aux=True)[1:]
    first, transposed, second = jax.vjp(function, x, has_aux=True)
    return jax.vjp(transposed, first)[1]((move,))[0], second


def jacobian(problem: Problem, name: str, x: Array) -> tuple[Array, Array]:
    """The rows and all their gradients."""
    rows, transposed = linearize(problem, name, x)
    # This goes row by row, since a product of matrices would not fit one CPU kernel.
    indices = jnp.arange(rows.size, dtype=jnp.int32)
    return rows, lax.map(lambda row: transposed(is_at(row, rows.size).astype(x.dtype)), indices)


def constraint_ranges(problem: Problem, x: Array, distances: Array) -> Array:
    """The most that each constraint's tangent changes over each of a stack of `distances`.

    That is `distances @ abs(Jacobian).T`. It is summed by columns, so no Jacobian is ever held.
    """
    zeros = jnp.zeros((len(distances), problem.num_constraints), x.dtype)
    if not problem.num_constraints:
        return zeros
    rows, transposed = linearize(problem, "constraints", x)
    forward = jax.vjp(transposed, jnp.zeros_like(rows))[1]

    def add_column(index: Array, total: Array) -> Array:
        column = forward(is_at(index, x.size).astype(x.dtype))[0]
        return total + entry(distances.T, index)[:, None] * jnp.abs(column)[None]

    total = lax.fori_loop(jnp.int32(0), jnp.int32(x.size), add_column, zeros)
    return where(total < jnp.inf, total, 0)


def violation(problem: Problem, x: Array) -> Array:
    """The largest violation of any limit at `x`, in the user's units. NaN counts as inf."""
    outside = larger(problem.parameters.lower - x, x - problem.parameters.upper).max()

    def of_functions() -> Array:
        residuals = jnp.abs(values(problem, "equalities", x))
        return jnp.max(jnp.concatenate([values(problem, "constraints", x), residuals]), initial=0)

    # No function is ever evaluated outside the bounds.
    return smaller(lax.cond(outside <= 0, of_functions, lambda: outside), jnp.inf)


def has_mixed_kinks(problem: Problem, name: str) -> bool:
    """Whether the function's slopes must be taken `off_kinks`, because its kinks may cancel.

    At zero, autodiff gives `relu(x) - relu(-x)` the slope 0, which is that of none of its pieces.
    """
    function = getattr(problem.structure, name)
    return bool(function and function.has_mixed_kinks)


def beside(problem: Problem, x: Array, distances: Array) -> Array:
    """A point about so far from x, within the bounds, in a direction that no kink follows.

    It is on the side of the start, which is the likelier one to be in the functions' domain.
    """
    lower, upper = problem.parameters.lower, problem.parameters.upper
    move = distances * np.random.default_rng(0).uniform(0.5, 1, x.size).astype(x.dtype)
    is_down = ((problem.start < x) & (x - move > lower)) | (x + move > upper)
    return clipped(x + where(is_down, -move, move), lower, upper)


def off_kinks(problem: Problem, x: Array, size: Array) -> Array:
    """A point just `beside` x where no two kinks coincide, for variables of this `size`.

    The share of the size is 2e-13 in float64, or a thousand roundings. A much shorter move would be
    rounded away. A much longer one would loosen the cut by a noticeable part of `tol`.
    """
    return beside(problem, x, lax.stop_gradient(problem.function_eps ** (13 / 16) * size))


def num_walls(problem: Problem, name: str) -> int:
    function = getattr(problem.structure, name)
    return read(function.program).edges.num_walls if function else 0


def num_poles(problem: Problem, name: str) -> int:
    function = getattr(problem.structure, name)
    return read(function.program).edges.num_poles if function else 0


def has_edges(problem: Problem, *names: str) -> bool:
    """Whether the domain of any of these functions has an edge: a wall or a pole."""
    return any(num_walls(problem, name) + num_poles(problem, name) for name in names)


def walls(problem: Problem, name: str, x: Array) -> Array:
    """One number for each wall of a function's domain, which is positive beyond that wall."""
    return inner_values(problem, name, x, Edges.wall_excesses)


def denominators(problem: Problem, name: str, x: Array) -> Array:
    """Every denominator in a function that depends on x. Each has a pole where it is zero."""
    return inner_values(problem, name, x, Edges.denominators)


def inner_values(problem: Problem, name: str, x: Array, pick: Callable[..., list[Array]]) -> Array:
    """Values from inside a function as one vector. `pick(edges, slots)` says which."""
    edges = read(getattr(problem.structure, name).program).edges
    picked = pick(edges, evaluate_slots(edges.program, inputs_of(problem, name, x)))
    return jnp.asarray(concatenate(picked, x.dtype))
