"""Equalities and pinned variables, removed by solving for some variables in terms of the rest.

The rank may be traced and differ across a batch, so variables are masked and never sliced.
Elimination, unlike an orthogonal basis, keeps bounds on the remaining variables a plain box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    entry,
    epsilon,
    is_at,
    ratio,
    smaller,
    take_rows,
    where,
    with_entry,
)
from jaxsimplex._backend.bits import argmax

# In a table with more entries, each pivot is sought in the next row alone. A search of all of them
# is safer where rows nearly depend on each other, but would take most of the solve's time.
_LARGEST_SEARCH = 2**12
# A redundant row that has not cancelled exactly may be met at a larger x, such as the one that its
# constant was computed from. So its errors count as if x were this many times as large.
_FURTHER = 4.0


class Subspace(NamedTuple):
    """Row k says that variable `columns[k]` is `offsets[k] - slopes[k] @ x`.

    Only `free` variables have slopes. A row that was redundant is zero, and its column is -1.
    """

    free: Array
    columns: Array
    slopes: Array
    offsets: Array
    # The size of the terms that each offset was summed from, which sets its rounding.
    offset_sizes: Array
    # The equality that each row came from; and the row that each variable is solved by, or -1.
    sources: Array
    rows: Array
    # How far the rounding of the data may have moved each entry of a redundant equality, and then
    # its constant. These are zero for the other equalities, and None if there are no equalities.
    errors: Array | None = None

    @property
    def basic(self) -> Array:
        """Which variables are solved for."""
        return self.rows >= 0

    @property
    def solved(self) -> Array:
        """`columns`, as the rows of a matrix."""
        return jax.nn.one_hot(self.columns, self.free.size, dtype=self.offsets.dtype)

    def lift(self, point: Array) -> Array:
        """The point on the equalities that shares its free variables with `point`."""
        if not len(self.offsets):
            return point
        return where(
            self.basic, take_rows(self.offsets - dot(self.slopes, point), self.rows), point
        )

    def lift_direction(self, direction: Array) -> Array:
        """How the whole point moves when its free variables move by `direction`."""
        return self._replace(offsets=jnp.zeros_like(self.offsets)).lift(direction)

    def sizes(self, point: Array) -> Array:
        """How large the terms are that each coordinate of `lift(point)` is rounded from."""
        if not len(self.offsets):
            return jnp.abs(point)
        terms = self.offset_sizes + dot(jnp.abs(self.slopes), jnp.abs(point))
        return where(self.basic, take_rows(terms, self.rows), jnp.abs(point))

    def reduce_sizes(self, sizes: Array) -> Array:
        """How large the terms are that `reduce` sums, for a gradient of these sizes."""
        slopes = -jnp.abs(self.slopes) if len(self.offsets) else self.slopes
        return self._replace(slopes=slopes).reduce(sizes)

    def reduce(self, gradient: Array) -> Array:
        """A gradient with respect to the free variables alone."""
        if len(self.offsets):
            gradient = gradient - dot(take_rows(gradient, self.columns), self.slopes)
        return where(self.free, gradient, 0)


def whole_space(movable: Array, dtype: np.dtype) -> Subspace:
    """The subspace of no equalities."""
    none, places = np.zeros(0, dtype), np.zeros(0, np.int32)
    slopes, rows = np.zeros((0, movable.size), dtype), np.full(movable.size, -1, np.int32)
    return Subspace(movable, *map(jnp.asarray, (places, slopes, none, none, places, rows)))


def negligible(like: Array) -> float:
    """The share of its terms below which a sum is taken to have cancelled exactly.

    Generous, because a pivot made of rounding would cut away most of the feasible set, while
    an equality dropped by mistake is caught by the check of the answer.
    """
    return epsilon(like) ** (2 / 3)


class _Tableau(NamedTuple):
    """The equalities during elimination, each with its constant as a last entry."""

    entries: Array
    # The size of the largest term that each entry was summed from.
    sizes: Array
    # For rounded data: the largest error among those terms, and how many rows each has absorbed.
    errors: Array | None
    num_mixed: Array | None
    is_open: Array
    columns: Array
    sources: Array


def eliminate(
    matrix: Array,
    rhs: Array,
    rhs_sizes: Array,
    movable: Array,
    preference: Array,
    errors: Array | None,
) -> Subspace:
    """Gauss-Jordan elimination of `matrix @ x == rhs` over the `movable` variables.

    Pivots are compared after they are multiplied by their variable's `preference`. Rows that
    depended on each other still do after their data were rounded. So given the `errors` that each
    entry and constant may have, a row is redundant if those explain all that is left of it.
    """
    count, size = matrix.shape
    most = min(count, size)
    span = count if count > size or matrix.size <= _LARGEST_SEARCH else 1
    matrix = jnp.where(movable[None], matrix, 0)
    balance = _balance(jnp.abs(matrix)) * preference[None]

    def pivot(step: Array, now: _Tableau) -> _Tableau:
        first = step if span < count else 0
        entries, terms, factors, is_open = (
            lax.dynamic_slice_in_dim(whole, first, span) if span < count else whole
            for whole in (now.entries, now.sizes, balance, now.is_open)
        )
        # An entry that has mostly cancelled would magnify rounding, whatever its unit and bounds.
        left = smaller(ratio(jnp.abs(entries[:, :-1]), terms[:, :-1]), 1)
        scores = jnp.abs(entries[:, :-1]) * factors * left**2
        scores = jnp.where(is_open[:, None] & (left > negligible(matrix)), scores, 0).ravel()
        place = argmax(scores)
        return _pivoted(now, step, first + place // size, place % size, entry(scores, place) > 0)

    start = _Tableau(
        jnp.concatenate([matrix, rhs[:, None]], axis=1),
        jnp.concatenate([jnp.abs(matrix), rhs_sizes[:, None]], axis=1),
        errors,
        None if errors is None else jnp.zeros_like(rhs),
        jnp.ones(count, bool),
        *jnp.full((2, most), -1, jnp.int32),
    )
    end = lax.fori_loop(jnp.int32(0), jnp.int32(most), pivot, start)
    steps, columns, sources = np.arange(most, dtype=np.int32), end.columns, end.sources
    is_solved = columns[:, None] == np.arange(size, dtype=np.int32)[None]
    rows, order = where(is_solved, jnp.asarray(steps)[:, None], -1).max(0), jnp.maximum(sources, 0)
    free, table = movable & (rows < 0), jnp.where(sources[:, None] >= 0, end.entries[order], 0)
    slopes, sizes = jnp.where(free[None], table[:, :-1], 0), end.sizes[order, -1]
    return Subspace(free, columns, slopes, table[:, -1], sizes, sources, rows, _errors_left(end))


def _pivoted(now: _Tableau, step: Array, row: Array, column: Array, found: Array) -> _Tableau:
    """With one variable solved for; or if the pivot is mere rounding, with its row set aside."""
    table, sizes, errors, num_mixed, is_open, columns, sources = now
    multiples = lax.dynamic_index_in_dim(table, column, 1, False, allow_negative_indices=False)
    is_chosen = is_at(row, is_open.size) & found
    if errors is not None and num_mixed is not None:
        # The pivot also bears the errors of the entries that were eliminated to reach it.
        own = entry(errors, row) * _growth(entry(num_mixed, row))
        shares = where(sources >= 0, jnp.abs(take_rows(multiples, sources)), 0)
        found &= abs(entry(multiples, row)) > entry(own, column) + dot(
            shares, take_rows(own, columns)
        )
        more = where(found & (multiples != 0), 1 + entry(num_mixed, row), 0)
        num_mixed = smaller(num_mixed + more, (step + 1).astype(more.dtype))
    here, scale = (is_chosen & found)[:, None], jnp.where(found, entry(multiples, row), 1)
    multiples, unit_row = jnp.where(found, multiples, 0), entry(table, row) / scale

    def inherited(sizes: Array) -> Array:
        own = entry(sizes, row) / jnp.abs(scale)
        return jnp.where(here, own[None], jnp.maximum(sizes, jnp.outer(jnp.abs(multiples), own)))

    table = jnp.where(here, unit_row[None], table - jnp.outer(multiples, unit_row))
    sizes, errors = jax.tree.map(inherited, (sizes, errors))
    # What is left of an exact cancellation would pass for a faint constraint.
    table = jnp.where(jnp.abs(table) > 4 * epsilon(table) * sizes, table, 0)
    marks = with_entry((columns, sources), step, (where(found, column, -1), where(found, row, -1)))
    return _Tableau(table, sizes, errors, num_mixed, is_open & ~is_chosen, *marks)


def _growth(num_mixed: Array) -> Array:
    """The error of a sum over that of its largest term, when so many rows were mixed into it."""
    return jnp.sqrt(1 + num_mixed / 4)


def _errors_left(end: _Tableau) -> Array:
    # Whether data count as rounded depends on the platform, and the types of a result must not.
    if end.errors is None or end.num_mixed is None:
        return jnp.zeros_like(end.entries)
    is_source = jnp.any(end.sources[:, None] == np.arange(len(end.errors), dtype=np.int32)[None], 0)
    growth = _growth(end.num_mixed)
    growth = where(jnp.any(end.entries[:, :-1] != 0, 1), _FURTHER * growth, growth)
    return where(is_source, 0, growth)[:, None] * end.errors


def _balance(magnitudes: Array) -> Array:
    """Factors that even out rows and columns, so that units do not choose the pivots."""
    by_row = ratio(1, magnitudes.max(1, keepdims=True))
    columns = (by_row * magnitudes).max(0, keepdims=True)
    by_row = ratio(1, ratio(magnitudes, columns).max(1, keepdims=True))
    # Columns within a factor of 100 are taken to share a unit, and then the larger pivot is better.
    return by_row * ratio(jnp.maximum(columns, 1e-2), columns)
