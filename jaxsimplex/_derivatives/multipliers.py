"""Sum the weights of pieces by row, into one multiplier for each constraint and bound.

A solved problem has its weights in its KKT system. An infeasible one has them in its certificate,
where they mark the rows that conflict: their gradients cancel, and their values sum to more than 0.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, larger, ratio, where
from jaxsimplex._derivatives.conditions import KKTSystem, Unknowns, balance
from jaxsimplex._newton.evaluation import Piece
from jaxsimplex._newton.model import value_and_gradient
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import (
    NO_ROW,
    OBJECTIVE,
    first_bound_row,
    first_wall_row,
    is_of,
    span_of,
)
from jaxsimplex._result import Result
from jaxsimplex._solution import Multipliers, Status, has_status


def multipliers_of(problem: Problem, system: KKTSystem, unknowns: Unknowns) -> Multipliers:
    """Those of a solved problem."""
    equalities = dot(unknowns.equalities, system.basis.selector)
    return _by_row(problem, system.point.pieces.row, unknowns.weights, equalities, unknowns.pins)


def conflict_of(problem: Problem, system: KKTSystem, result: Result) -> Multipliers:
    """Those of an infeasible problem, scaled so that the cuts' sum to 1. Any other gets zeros."""
    assert result.certificate is not None
    space, basis, (points, rows, weights) = system.space, system.basis, result.certificate
    rows = jnp.where((weights > 0) & (rows != OBJECTIVE), rows, NO_ROW)
    weights = jnp.where(rows == NO_ROW, 0, weights)
    weights = ratio(weights, weights.sum())
    gradient = _weighted_gradient(problem, points, rows, weights)
    # Equalities that contradict each other are found before any cut is made.
    multipliers = space.contradictions(problem, result.x)
    multipliers = ratio(multipliers, jnp.abs(multipliers).sum())
    more, pins = balance(space, basis, gradient + dot(multipliers, space.equalities.matrix))
    found = _by_row(problem, rows, weights, multipliers + dot(more, basis.selector), pins)
    crossed = (problem.parameters.lower > problem.parameters.upper).astype(weights.dtype)
    found = found._replace(lower=found.lower + crossed, upper=found.upper + crossed)
    return jax.tree.map(lambda leaf: where(has_status(result, Status.INFEASIBLE), leaf, 0), found)


def _weighted_gradient(problem: Problem, points: Array, rows: Array, weights: Array) -> Array:
    names = [name for name in ("constraints", "bounds", "walls") if span_of(problem, name)[1]]

    def gradient(cut: tuple[Array, Array]) -> Array:
        (point, row), total = cut, jnp.zeros_like(cut[0])
        for name in names:
            own = value_and_gradient(problem, name, Piece(row, {}), point)[1]
            total += jnp.where(is_of(problem, row, name), own, 0)
        return total

    return dot(weights, jnp.where(weights[:, None] > 0, lax.map(gradient, (points, rows)), 0))


def _by_row(
    problem: Problem, rows: Array, weights: Array, equalities: Array, pins: Array
) -> Multipliers:
    """A pinned variable's multiplier goes to whichever of its two bounds presses on it."""
    first, size = first_bound_row(problem), pins.size
    totals = jnp.zeros(first_wall_row(problem), weights.dtype)
    totals = larger(totals.at[jnp.maximum(rows, 0)].add(weights, mode="drop"), 0)
    lower = totals[first : first + size] + larger(-pins, 0)
    return Multipliers(totals[1:first], equalities, lower, totals[first + size :] + larger(pins, 0))
