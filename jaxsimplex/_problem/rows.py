"""One numbering for everything that can make a cut, and a certificate in terms of it.

    0: the objective | the constraints | lower bounds | upper bounds | walls

A *wall* is an edge of a function's domain, such as z = 0 in `log(z)`. Those of the constraints come
before those of the objective.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem

OBJECTIVE = 0
# The row of a cut that has no multiplier, such as an artificial side of the search box.
NO_ROW = -1


class Certificate(NamedTuple):
    """The n + 1 cuts whose weighted sum proves a bound. Cut k is of `rows[k]`, at `points[k]`.

    The weights are those of the rows as the user wrote them, so they estimate the multipliers.
    """

    points: Array
    rows: Array
    weights: Array


def first_bound_row(problem: Problem) -> int:
    return 1 + problem.num_constraints


def first_wall_row(problem: Problem) -> int:
    return first_bound_row(problem) + 2 * problem.start.size


def span_of(problem: Problem, name: str) -> tuple[int, int]:
    """The first row of the objective, constraints, bounds or walls, and how many there are."""
    if name == "walls":
        counts = (functions.num_walls(problem, each) for each in ("constraints", "objective"))
        return first_wall_row(problem), sum(counts)
    if name == "bounds":
        count = 2 * problem.start.size if problem.structure.has_bounds else 0
        return first_bound_row(problem), count
    return (OBJECTIVE, 1) if name == "objective" else (1, problem.num_constraints)


def is_of(problem: Problem, rows: Array, *names: str) -> Array:
    """Marks the row numbers that belong to any of these groups."""
    spans = (span_of(problem, name) for name in names)
    marks = [
        rows == first if count == 1 else (rows >= first) & (rows < first + count)
        for first, count in spans
        if count
    ]
    return functools.reduce(jnp.logical_or, marks) if marks else jnp.zeros(rows.shape, bool)


def row_values(problem: Problem, name: str, x: Array) -> Array:
    """The values of one group of rows. Except for the objective, positive means violated."""
    if name == "bounds":
        return jnp.concatenate([problem.parameters.lower - x, x - problem.parameters.upper])
    if name == "walls":
        names = functions.convex_programs(problem)
        return jnp.concatenate([functions.walls(problem, each, x) for each in names])
    return functions.values(problem, name, x)
