"""How rows are numbered: the objective, the constraints, lower bounds, upper bounds, walls."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxsimplex._oracle import functions
from jaxsimplex._problem.problem import Problem

OBJECTIVE = 0
# For a cut that has no multiplier, such as a side of the search region.
NO_ROW = -1


def first_bound_row(problem: Problem) -> int:
    return 1 + problem.num_constraints


def first_wall_row(problem: Problem) -> int:
    return first_bound_row(problem) + 2 * problem.start.size


def span_of(problem: Problem, name: str) -> tuple[int, int]:
    """The first row of the objective, constraints, bounds or walls, and how many there are."""
    if name == "walls":
        counts = (functions.num_edges(problem, each)[0] for each in ("constraints", "objective"))
        return first_wall_row(problem), sum(counts)
    if name == "bounds":
        count = 2 * problem.start.size if problem.structure.has_bounds else 0
        return first_bound_row(problem), count
    return (OBJECTIVE, 1) if name == "objective" else (1, problem.num_constraints)


def is_of(problem: Problem, rows: Array, *names: str) -> Array:
    spans = (span_of(problem, name) for name in names)
    marks = [
        rows == first if count == 1 else (rows >= first) & (rows < first + count)
        for first, count in spans
        if count
    ]
    return functools.reduce(jnp.logical_or, marks) if marks else jnp.zeros(rows.shape, bool)
