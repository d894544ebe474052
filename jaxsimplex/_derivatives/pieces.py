"""The certificate's cuts as smooth pieces of the problem.

A cut made at xₖ from row φₖ stands for the piece of that row that is smooth around xₖ. The
pieces that carry weight meet at the solution, and that is all its derivatives depend on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import argmax, dot, entry, is_at, ratio
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.probe import OBJECTIVE, UNPRICED, first_bound_row, first_wall_row
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.ledger import Ledger


class Pieces(NamedTuple):
    """Piece k is row `rows[k]` around `points[k]`."""

    points: Array
    rows: Array
    # Where functions are evaluated for pieces that do not need them: a point known to be good.
    harbour: Array

    @property
    def is_objective(self) -> Array:
        return self.rows == OBJECTIVE


def read_ledger(ledger: Ledger, x: Array) -> tuple[Pieces, Array]:
    """The pieces and their weights. The objective's sum to 1, or else all of them do."""
    weights = ledger.weights.ravel()
    rows = jnp.where(weights > 0, ledger.rows, UNPRICED)
    weights = jnp.where(rows == UNPRICED, 0, weights)
    own = jnp.where(rows == OBJECTIVE, weights, 0)
    harbour = jnp.where(own.sum() > 0, entry(ledger.points, argmax(own)), x)
    points = jnp.where((rows == UNPRICED)[:, None], harbour[None], ledger.points)
    total = jnp.where(own.sum() > 0, own.sum(), weights.sum())
    return Pieces(points, rows, harbour), ratio(weights, total)


def tangent_planes(problem: Problem, pieces: Pieces, points: Array) -> tuple[Array, Array]:
    """The value and gradient of each piece at its own entry of `points`."""
    return jax.vmap(lambda x, row: _tangent_plane(problem, x, row, pieces.harbour))(
        points, pieces.rows
    )


def carried_to(problem: Problem, pieces: Pieces, x: Array) -> tuple[Array, Array]:
    """The value and gradient of each piece at `x`, by its second-order expansion."""
    moves = x[None] - pieces.points
    (values, gradients), (_, turns) = jax.jvp(
        lambda points: tangent_planes(problem, pieces, points), (pieces.points,), (moves,)
    )
    return values + ((gradients + turns / 2) * moves).sum(1), gradients + turns


def hessian(problem: Problem, pieces: Pieces, weights: Array) -> Array:
    """The Hessian of the weighted sum of the pieces."""

    def gradient(shift: Array) -> Array:
        return dot(weights, tangent_planes(problem, pieces, pieces.points + shift[None])[1])

    def column(direction: Array) -> Array:
        return jax.jvp(gradient, (jnp.zeros_like(direction),), (direction,))[1]

    # A few columns at a time, or memory would grow as n³.
    size = pieces.harbour.size
    identity = jnp.eye(size, dtype=weights.dtype)
    matrix = jax.vmap(column)(identity) if size <= 16 else jax.lax.map(column, identity)
    return (matrix + matrix.T) / 2


def _tangent_plane(problem: Problem, x: Array, row: Array, harbour: Array) -> tuple[Array, Array]:
    bound_row, wall_row = first_bound_row(problem), first_wall_row(problem)
    on_lower, on_upper = is_at(row - bound_row, x.size), is_at(row - bound_row - x.size, x.size)
    below = jnp.where(on_lower, problem.parameters.lower - x, 0)
    value = (below + jnp.where(on_upper, x - problem.parameters.upper, 0)).sum()
    gradient = on_upper.astype(x.dtype) - on_lower.astype(x.dtype)

    def add(chosen: Array, rows: Array, row_gradient: Array) -> tuple[Array, Array]:
        own = jnp.where(chosen, rows, 0).sum()
        return value + own, gradient + jnp.where(chosen.any(), row_gradient, 0)

    for name, first, count in (("objective", 0, 1), ("constraints", 1, problem.num_constraints)):
        if count:
            chosen = is_at(row - first, count)
            rows, pull_back = functions.linearize(
                problem, name, jnp.where(chosen.any(), x, harbour)
            )
            value, gradient = add(chosen, rows, pull_back(chosen.astype(x.dtype)))
    point = jnp.where(row >= wall_row, x, harbour)
    walls, pull_back = jax.vjp(lambda x: functions.walls(problem, x), point)
    if walls.size:
        chosen = is_at(row - wall_row, walls.size)
        value, gradient = add(chosen, walls, pull_back(chosen.astype(x.dtype))[0])
    return value, gradient
