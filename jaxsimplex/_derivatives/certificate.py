"""Read multipliers from the certificate of the cuts, for a problem that has no exact solution.

For an infeasible problem they mark the rows that conflict: the weighted gradients of those rows
cancel, and their weighted values sum to more than 0.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, ratio, where
from jaxsimplex._derivatives.pieces import Basis, balance, by_row
from jaxsimplex._newton.evaluation import Piece
from jaxsimplex._newton.model import value_and_gradient
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import (
    NO_ROW,
    OBJECTIVE,
    Certificate,
    is_of,
    span_of,
)
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._result import Result
from jaxsimplex._solution import Multipliers, Status, has_status


def from_certificate(
    problem: Problem, space: SearchSpace, basis: Basis, result: Result
) -> Multipliers:
    """Those of an infeasible problem, scaled so that the cuts' sum to 1.

    With no polish, they are also the estimates for a problem that the cuts had to solve, scaled so
    that the objective's sum to 1. Any other problem gets zeros.
    """
    assert result.certificate is not None
    (points, rows, weights), is_estimate = result.certificate, problem.structure.is_interior
    is_solved = has_status(result, Status.OPTIMAL) & is_estimate
    rows = jnp.where((weights > 0) & (is_solved | (rows != OBJECTIVE)), rows, NO_ROW)
    weights = jnp.where(rows == NO_ROW, 0, weights)
    weights = ratio(weights, where(~is_solved | (rows == OBJECTIVE), weights, 0).sum())
    names = ["objective"] * is_estimate + ["constraints", "bounds", "walls"]
    gradient = _weighted_gradient(problem, names, Certificate(points, rows, weights))
    # Equalities that contradict each other are found before any cut is made.
    multipliers = space.contradictions(problem, result.x)
    multipliers = ratio(multipliers, jnp.abs(multipliers).sum())
    more, pins = balance(space, basis, gradient + dot(multipliers, space.equalities.matrix))
    found = by_row(problem, rows, weights, multipliers + dot(more, basis.selector), pins)
    crossed = (problem.parameters.lower > problem.parameters.upper).astype(weights.dtype)
    found = found._replace(lower=found.lower + crossed, upper=found.upper + crossed)
    is_wanted = is_solved | has_status(result, Status.INFEASIBLE)
    return jax.tree.map(lambda leaf: where(is_wanted, leaf, 0), found)


def _weighted_gradient(problem: Problem, names: list[str], certificate: Certificate) -> Array:
    points, rows, weights = certificate
    names = [name for name in names if span_of(problem, name)[1]]

    def gradient(cut: tuple[Array, Array]) -> Array:
        (point, row), total = cut, jnp.zeros_like(cut[0])
        for name in names:
            own = value_and_gradient(problem, name, Piece(row, {}), point)[1]
            total += jnp.where(is_of(problem, row, name), own, 0)
        return total

    return dot(weights, jnp.where(weights[:, None] > 0, lax.map(gradient, (points, rows)), 0))
