"""How rows are numbered: the objective, the constraints, lower bounds, upper bounds, walls."""

from jaxsimplex._problem.problem import Problem

OBJECTIVE = 0
# A cut that prices nothing, such as a side of the search region.
UNPRICED = -1


def first_bound_row(problem: Problem) -> int:
    return 1 + problem.num_constraints


def first_wall_row(problem: Problem) -> int:
    return first_bound_row(problem) + 2 * problem.start.size
