"""Equalities and pinned variables, removed by solving for some variables in terms of the rest.

The rank may be traced and differ across a batch, so variables are masked and never sliced.
Elimination, unlike an orthogonal basis, keeps bounds on the remaining variables a plain box.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import argmax, dot, entry, epsilon, is_at, ratio, smaller, where, with_entry


class Subspace(NamedTuple):
    """Row k says that the variable marked in `solved[k]` is `offsets[k] - slopes[k] @ x`.

    Only `free` variables have slopes. Rows past the rank are zero.
    """

    free: Array
    solved: Array
    slopes: Array
    offsets: Array
    # The size of the terms that each offset was summed from, which sets its rounding.
    offset_sizes: Array
    # The equality that each row came from.
    sources: Array

    @property
    def basic(self) -> Array:
        """Which variables are solved for."""
        return jnp.any(self.solved > 0, axis=0)

    def lift(self, point: Array) -> Array:
        """The point on the equalities that shares its free variables with `point`."""
        if not len(self.offsets):
            return point
        return jnp.where(
            self.basic, dot(self.offsets - dot(self.slopes, point), self.solved), point
        )

    def lift_direction(self, direction: Array) -> Array:
        """How the whole point moves when its free variables move by `direction`."""
        return self._replace(offsets=jnp.zeros_like(self.offsets)).lift(direction)

    def sizes(self, point: Array) -> Array:
        """How large the terms are that each coordinate of `lift(point)` is rounded from."""
        if not len(self.offsets):
            return jnp.abs(point)
        terms = self.offset_sizes + dot(jnp.abs(self.slopes), jnp.abs(point))
        return jnp.where(self.basic, dot(terms, self.solved), jnp.abs(point))

    def reduce_sizes(self, sizes: Array) -> Array:
        """How large the terms are that `reduce` sums, for a gradient of these sizes."""
        slopes = -jnp.abs(self.slopes) if len(self.offsets) else self.slopes
        return self._replace(slopes=slopes).reduce(sizes)

    def reduce(self, gradient: Array) -> Array:
        """A gradient with respect to the free variables alone."""
        if len(self.offsets):
            gradient = gradient - dot(dot(self.solved, gradient), self.slopes)
        return where(self.free, gradient, 0)


def whole_space(movable: Array, dtype: np.dtype) -> Subspace:
    """The subspace of no equalities."""
    none, rows = jnp.zeros(0, dtype), jnp.zeros((0, movable.size), dtype)
    return Subspace(movable, rows, rows, none, none, jnp.zeros(0, jnp.int32))


def negligible(like: Array) -> float:
    """The share of its terms below which a sum is taken to have cancelled exactly.

    Generous, because a pivot made of rounding would cut away most of the feasible set, while
    an equality dropped by mistake is caught by the check of the answer.
    """
    return epsilon(like) ** (2 / 3)


def eliminate(
    matrix: Array, rhs: Array, rhs_sizes: Array, movable: Array, preference: Array, data_eps: float
) -> Subspace:
    """Gauss-Jordan elimination of `matrix @ x == rhs` over the `movable` variables.

    Pivots are compared after they are multiplied by their variable's `preference`.
    """
    count, size = matrix.shape
    most = min(count, size)
    solved = jnp.zeros((most, size), matrix.dtype)
    sources = jnp.full(most, -1, jnp.int32)
    # Rows that depended on each other still do after their data were rounded.
    least = max(negligible(matrix), 16 * data_eps)
    matrix = jnp.where(movable[None], matrix, 0)
    balance = _balance(jnp.abs(matrix)) * preference[None]
    table = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    sizes = jnp.concatenate([jnp.abs(matrix), rhs_sizes[:, None]], axis=1)

    def pivot(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, sizes, unused, solved, sources = carry
        # An entry that has mostly cancelled would magnify rounding, whatever its unit and bounds.
        left = smaller(ratio(jnp.abs(table[:, :-1]), sizes[:, :-1]), 1)
        scores = jnp.abs(table[:, :-1]) * balance * left**2
        scores = jnp.where(unused[:, None] & (left > least), scores, 0).ravel()
        place = argmax(scores)
        row, column, found = place // size, place % size, entry(scores, place) > 0
        here, multiples = is_at(row, count) & found, entry(table.T, column)
        scale = jnp.where(found, entry(multiples, row), 1)
        unit_row, unit_sizes = entry(table, row) / scale, entry(sizes, row) / jnp.abs(scale)
        multiples = jnp.where(found, multiples, 0)
        table = jnp.where(here[:, None], unit_row[None], table - jnp.outer(multiples, unit_row))
        inherited = jnp.maximum(sizes, jnp.outer(jnp.abs(multiples), unit_sizes))
        sizes = jnp.where(here[:, None], unit_sizes[None], inherited)
        # What is left of an exact cancellation would pass for a faint constraint.
        table = jnp.where(jnp.abs(table) > 4 * epsilon(table) * sizes, table, 0)
        marks = ((is_at(column, size) & found).astype(table.dtype), jnp.where(found, row, -1))
        return table, sizes, unused & ~here, *with_entry((solved, sources), step, marks)

    carry = (table, sizes, jnp.ones(count, bool), solved, sources)
    table, sizes, _, solved, sources = lax.fori_loop(0, most, pivot, carry)
    free, order = movable & ~jnp.any(solved > 0, axis=0), jnp.maximum(sources, 0)
    rows = jnp.where(sources[:, None] >= 0, table[order], 0)
    slopes = jnp.where(free[None], rows[:, :-1], 0)
    return Subspace(free, solved, slopes, rows[:, -1], sizes[order, -1], sources)


def _balance(magnitudes: Array) -> Array:
    """Factors that even out rows and columns, so that units do not choose the pivots."""
    by_row = ratio(1, magnitudes.max(1, keepdims=True))
    columns = (by_row * magnitudes).max(0, keepdims=True)
    by_row = ratio(1, ratio(magnitudes, columns).max(1, keepdims=True))
    # Columns within a factor of 100 are taken to share a unit, and then the larger pivot is better.
    return by_row * ratio(jnp.maximum(columns, 1e-2), columns)
