"""How far rounding may have moved a function's value, read from its data.

One rounding of each number θ that a function reads changes it by eps Σ |θ ∂f/∂θ|. That is the size
of its terms, cancelled ones included, and one pull-back gives it. It does not see errors inside a
loop or a factorization.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, larger, smaller, where
from jaxsimplex._oracle import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.evaluate import evaluate
from jaxsimplex._program.reading import read

# The share of eps times the terms that is charged to a cut. Errors seldom all have one sign.
CHARGE = 1 / 4

# Values differ if they are this many roundings apart. The best of many evaluations is low by about
# 2, and the estimate of a rounding can fall short by 4 or more.
APART = 32.0

# Rounding each datum moves a value by half an eps times its terms at most. This many allow for data
# that were computed in a few steps. With many more, real slopes in uncentred data would be excused.
DATA_ROUNDINGS = 2.0

Weighted = Callable[[Array], Array]


def linearize(problem: Problem, name: str, x: Array) -> tuple[Array, Weighted, Weighted]:
    """The rows, and the maps from weights on them to a subgradient and to the terms of the data."""
    program = getattr(problem.structure, name).program
    inputs, places = functions.inputs_of(problem, name, x), read(program).plain_data
    if not places or read(program).needs_forward_mode:
        return *functions.linearize(problem, name, x), lambda _: jnp.zeros((), x.dtype)

    def function(x: Array, data: list[Array]) -> Array:
        given = dict(zip((0, *places), (x, *data), strict=True))
        return evaluate(program, [given.get(*each) for each in enumerate(inputs)])[0]

    data = [inputs[place] for place in places]
    rows, pull_back = jax.vjp(function, x, data)

    def terms(weights: Array) -> Array:
        parts = (jnp.abs(a * b) for a, b in zip(pull_back(weights)[1], data, strict=True))
        return functools.reduce(jnp.add, (_finite_sum(part).astype(x.dtype) for part in parts))

    return rows, lambda weights: pull_back(weights)[0], terms


def _finite_sum(array: Array) -> Array:
    """A CPU sums a matrix several times faster by a product."""
    array = where(array < jnp.inf, array, 0)
    return (dot(jnp.ones(len(array), array.dtype), array) if array.ndim == 2 else array).sum()


def padding(problem: Problem, gap: Array, scale: Array) -> Array:
    """What to add to a gap for rounding that nothing shows: half of what it has to spare."""
    aim, most = problem.aim * scale, problem.tol * scale
    within_aim = smaller((aim - gap) / 2, problem.function_eps**0.5 * scale)
    return larger(where(gap <= aim, within_aim, smaller((most - gap) / 2, gap)), 0)
