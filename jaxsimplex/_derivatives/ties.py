"""The optimality conditions at a solution that the interior-point method has found.

They are that the gradient of L = f + weights · gaps is zero, by x and by the weights of the ties
(see `_interior/ties.py`). Their linear system is solved with the factor that the finish left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import dot, where, zeros_like
from jaxsimplex._interior.lifted import blocks_of
from jaxsimplex._interior.ties import TiePoint, solve_ties, tied_gaps, tied_lagrangian
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._result import Result
from jaxsimplex._solution import Multipliers, Status, has_status


class TieUnknowns(NamedTuple):
    """The solution and the weights of its ties; or the Lagrangian's derivative by each of them."""

    x: Array
    weights: Array


class TieSystem(NamedTuple):
    point: TiePoint
    unknowns: TieUnknowns
    is_solved: Array


def system_of(result: Result) -> TieSystem:
    point, is_solved = result.kkt_point, has_status(result, Status.OPTIMAL)
    assert isinstance(point, TiePoint)
    # A NaN in these would spread through reverse mode, even from a problem that the user masks.
    point = point._replace(
        penalties=where(point.is_verified, point.penalties, 0),
        inverse_factor=where(point.is_verified, point.inverse_factor, 0),
        to_solved=jax.tree.map(lambda matrix: where(point.is_balanced, matrix, 0), point.to_solved),
    )
    unknowns = TieUnknowns(result.x, where(point.is_balanced, point.weights, 0))
    return TieSystem(point, unknowns, is_solved)


# It is jitted so that its uses share one trace.
@jax.jit
def conditions(
    problem: Problem, system: TieSystem, unknowns: TieUnknowns
) -> tuple[Array, TieUnknowns]:
    """The Lagrangian, and its gradient."""
    problem, choices = problem.hoisted(), system.point.choices
    blocks = blocks_of(problem, with_equalities=True)
    is_tied = tied_gaps(blocks, choices)

    def equalities(x: Array) -> Array:
        assert system.point.to_solved is not None
        return dot(system.point.to_solved, functions.values(problem, "equalities", x))

    def lagrangian(unknowns: TieUnknowns) -> Array:
        weights = where(is_tied, unknowns.weights, 0)
        return tied_lagrangian(problem, blocks, choices, equalities, unknowns.x, weights)[0]

    return jax.value_and_grad(lagrangian)(unknowns)


def solve_linear_system(
    problem: Problem,
    system: TieSystem,
    times_matrix: Callable[[TieUnknowns], TieUnknowns],
    error: TieUnknowns,
) -> TieUnknowns:
    """The change of the unknowns that cancels as much of an error as any change can."""
    point, zeros = system.point, zeros_like(error)
    end = solve_ties(
        point.inverse_factor,
        point.penalties,
        lambda dx: times_matrix(zeros._replace(x=dx)),
        lambda dy: times_matrix(zeros._replace(weights=dy)).x,
        *error,
        lambda now: now.num_made <= point.num_corrections,
    )
    return TieUnknowns(*end.without_drift)


def multipliers_of(problem: Problem, system: TieSystem, unknowns: TieUnknowns) -> Multipliers:
    """The last ties are the constraints, then each variable's nearer bound, then the equalities."""
    num_bounds, weights = problem.start.size * problem.structure.has_bounds, unknowns.weights
    ends = weights.size - np.cumsum(
        [min(problem.num_equalities, problem.start.size), num_bounds, problem.num_constraints]
    )
    _, constraints, bounds, equalities = jnp.split(weights, ends[::-1])
    lower = upper = jnp.zeros_like(unknowns.x)
    if num_bounds:
        is_tied = system.point.choices[-1 - bool(problem.num_equalities)].is_tied
        lower, upper = (where(side, bounds, 0) for side in is_tied)
    if system.point.to_solved is not None:
        equalities = dot(equalities, system.point.to_solved)
    return Multipliers(constraints, equalities, lower, upper)
