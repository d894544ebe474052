"""Remove the equalities A x = b, by solving them for some variables in terms of the rest:

    x[basic] = offsets - slopes @ x[free]

Gauss-Jordan elimination does this. Unlike an orthogonal basis, it leaves the bounds of the free
variables a plain box. The rank may be traced and differ across a batch, so variables are masked and
never sliced. A variable whose two bounds are equal is *pinned*: neither free nor basic.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    entry,
    epsilon,
    is_at,
    larger,
    ratio,
    smaller,
    take_rows,
    where,
    with_entry,
)
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.xla import once
from jaxsimplex._problem import data, functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.tolerances import DATA_ROUNDINGS, size_of

# In a table with more entries, each pivot is sought in the next row alone. A search of all of them
# is safer where rows nearly depend on each other, but would take most of the solve's time.
_LARGEST_SEARCH = 2**12
# A redundant row that has not cancelled exactly may be met at a larger x, such as the one that its
# constant was computed from. So its errors count as if x were this many times as large. With less,
# consistent float32 rows would conflict. With much more, small true conflicts would be excused.
_FURTHER = 4.0
# An entry of the table within this many roundings of zero is set to zero. With fewer, what is left
# of an exact cancellation would pass for a faint constraint. With many more, true ones would go.
_ENTRY_ROUNDINGS = 4
# Sizes only add up, so along a chain of equalities they grow exponentially even where the true
# errors cancel and die away, as in a damped oscillator. So a row hands on at most this many times
# the largest term that its column has had. With much less, rows that nearly depend on each other
# would seem more exact than they are. With much more, a long chain's rounding would exceed `tol`.
_MOST_INHERITED = 1e3
# Columns whose sizes are within this ratio are taken to share a unit, and then the larger pivot is
# the better one. At 1, a column of small entries would be chosen as readily as any, and lose
# digits.
_SAME_UNIT = 1e-2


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
    # For each row, the equality that it came from.
    sources: Array
    # For each variable, the row that determines it, or -1.
    rows: Array
    # How far the rounding of the data may have moved each entry of a redundant equality, and then
    # its constant. These are zero for the other equalities, and None if there are no equalities.
    errors: Array | None = None

    @property
    def basic(self) -> Array:
        """Which variables are solved for."""
        return self.rows >= 0

    @property
    def basic_selector(self) -> Array:
        """The matrix that picks each row's basic variable out of a vector."""
        return jax.nn.one_hot(self.columns, self.free.size, dtype=self.offsets.dtype)

    def lift(self, point: Array) -> Array:
        """The point on the equalities that shares its free variables with `point`."""
        if not len(self.offsets):
            return point
        solved = self.offsets - dot(self.slopes, point)
        return where(self.basic, take_rows(solved, self.rows), point)

    def lift_direction(self, direction: Array) -> Array:
        """How the whole point moves when its free variables move by `direction`."""
        return self._replace(offsets=jnp.zeros_like(self.offsets)).lift(direction)

    def sizes(self, point: Array) -> Array:
        """How large the terms are that each coordinate of `lift(point)` is rounded from."""
        if not len(self.offsets):
            return jnp.abs(point)
        terms = self.offset_sizes + dot(jnp.abs(self.slopes), jnp.abs(point))
        return where(self.basic, take_rows(terms, self.rows), jnp.abs(point))

    def reduce(self, gradient: Array) -> Array:
        """A gradient by the free variables alone: the transpose of `lift_direction`."""
        if len(self.offsets):
            gradient = gradient - dot(take_rows(gradient, self.columns), self.slopes)
        return where(self.free, gradient, 0)

    def reduce_sizes(self, sizes: Array) -> Array:
        """How large the terms are that `reduce` sums, for a gradient of these sizes."""
        slopes = -jnp.abs(self.slopes) if len(self.offsets) else self.slopes
        return self._replace(slopes=slopes).reduce(sizes)

    def excused_residuals(self, sizes: Array) -> Any:
        """By how much the rounding of float32 data may keep a redundant equality from being met."""
        return 0 if self.errors is None else dot(self.errors, jnp.append(sizes, 1))


def whole_space(movable: Array, dtype: np.dtype) -> Subspace:
    """The subspace of no equalities."""
    none, places = np.zeros(0, dtype), np.zeros(0, np.int32)
    slopes, rows = np.zeros((0, movable.size), dtype), np.full(movable.size, -1, np.int32)
    return Subspace(movable, *map(jnp.asarray, (places, slopes, none, none, places, rows)))


def least_pivot(eps: float) -> float:
    """The share of its terms below which a pivot is taken to have cancelled exactly.

    This is generous, because a pivot made of rounding would cut away most of the feasible set,
    while an equality that is dropped by mistake is caught when the answer is checked.
    """
    return eps ** (2 / 3)


class Equalities(NamedTuple):
    """The affine function `matrix @ x - rhs` that the user's equalities are taken to be."""

    matrix: Array
    rhs: Array
    # The size of the terms that each entry of `rhs` was computed from.
    rhs_sizes: Array

    def residual(self, x: Array) -> Array:
        return dot(self.matrix, x) - self.rhs

    def allowance(self, problem: Problem, sizes: Array) -> Array:
        """How large a residual must be, for variables of these sizes, not to be mere rounding."""
        terms = dot(jnp.abs(self.matrix), sizes) + self.rhs_sizes
        return least_pivot(problem.function_eps) * terms

    def are_refuted(self, problem: Problem, x: Array) -> Array:
        """Whether the user's equalities differ from this form at `x`, and so are not affine."""
        difference = functions.values(problem, "equalities", x) - self.residual(x)
        return ~jnp.all(jnp.abs(difference) <= self.allowance(problem, size_of(x)))

    def solved(self, problem: Problem, x: Array, movable: Array, preference: Array) -> Subspace:
        """Their solutions, with the variables that are not `movable` pinned as they are in `x`."""
        pinned = jnp.where(movable, 0, x)
        sizes = self.rhs_sizes + dot(jnp.abs(self.matrix), jnp.abs(pinned))
        errors = None
        # Even the first search on float32 data allows for their rounding here. Taken as it stands,
        # a rounded sum of other rows would be one more equality, and no failure would show that.
        if problem.given_eps > epsilon(x):
            of_matrix = data.rounded_from(self.matrix)
            is_rounded = jnp.any(of_matrix > 0)
            is_rounded |= data.looks_rounded(jnp.append(self.rhs, pinned)).any()
            terms = jnp.column_stack([where(movable, of_matrix, 0), where(is_rounded, sizes, 0)])
            errors = DATA_ROUNDINGS * problem.given_eps * terms
        return _eliminate(self.matrix, -self.residual(pinned), sizes, movable, preference, errors)


class _DataErrors(NamedTuple):
    """What elimination keeps track of if the data were rounded to float32."""

    # For each entry of the table, the largest error among the terms that it was summed from.
    largest: Array
    # For each row, how many other rows have been added to it.
    num_mixed: Array

    @property
    def growth(self) -> Array:
        """The error of each row's sums over that of their largest terms. Errors add at random."""
        return jnp.sqrt(1 + self.num_mixed / 4)


class _Tableau(NamedTuple):
    """The equalities during elimination, each with its constant as a last entry."""

    entries: Array
    # The largest term that each entry was summed from; and that, or what went into the term.
    own_sizes: Array
    sizes: Array
    # For each column, the largest of the `own_sizes` in the rows that have been solved.
    largest: Array
    errors: _DataErrors | None
    # Which rows have not yet had their turn.
    is_open: Array
    # For each step so far, the variable that was solved for and the row that was used; or -1.
    columns: Array
    sources: Array


def _eliminate(
    matrix: Array,
    rhs: Array,
    rhs_sizes: Array,
    movable: Array,
    preference: Array,
    errors: Array | None,
) -> Subspace:
    """Solve `matrix @ x == rhs` for some of the `movable` variables.

    Pivots are compared after they are multiplied by their variable's `preference`. Given the
    `errors` that each entry and constant may have, a row is redundant if those explain all that is
    left of it. So rows that depended on each other still do after their data were rounded.
    """
    count, size = matrix.shape
    num_steps = min(count, size)
    span = count if count > size or matrix.size <= _LARGEST_SEARCH else 1
    matrix = jnp.where(movable[None], matrix, 0)
    balance = _balance(jnp.abs(matrix)) * preference[None]

    def choose_and_pivot(step: Array, now: _Tableau) -> _Tableau:
        first = step if span < count else 0
        entries, own_terms, terms, factors, is_open = (
            lax.dynamic_slice_in_dim(whole, first, span) if span < count else whole
            for whole in (now.entries, now.own_sizes, now.sizes, balance, now.is_open)
        )
        # An entry that has mostly cancelled would magnify rounding, whatever its unit and bounds.
        # Inherited sizes do not count here, or an unstable chain would grow long before it is cut.
        magnitudes = jnp.abs(entries[:, :-1])
        scores = magnitudes * factors * smaller(ratio(magnitudes, own_terms[:, :-1]), 1) ** 2
        is_clear = magnitudes > least_pivot(epsilon(matrix)) * terms[:, :-1]
        is_candidate = is_open[:, None] & is_clear
        scores = jnp.where(is_candidate, scores, 0).ravel()
        place, width = rough_argmax(scores), np.int32(size)
        row, column = first + lax.div(place, width), lax.rem(place, width)
        return _pivoted(now, step, row, column, once(entry(scores, place)) > 0)

    sizes = jnp.concatenate([jnp.abs(matrix), rhs_sizes[:, None]], axis=1)
    start = _Tableau(
        jnp.concatenate([matrix, rhs[:, None]], axis=1),
        sizes,
        sizes,
        jnp.zeros_like(sizes[0]),
        None if errors is None else _DataErrors(errors, jnp.zeros_like(rhs)),
        jnp.ones(count, bool),
        *jnp.full((2, num_steps), -1, jnp.int32),
    )
    end = lax.fori_loop(jnp.int32(0), jnp.int32(num_steps), choose_and_pivot, start)
    steps, columns, sources = np.arange(num_steps, dtype=np.int32), end.columns, end.sources
    is_solved = columns[:, None] == np.arange(size, dtype=np.int32)[None]
    rows, order = where(is_solved, jnp.asarray(steps)[:, None], -1).max(0), jnp.maximum(sources, 0)
    free, table = movable & (rows < 0), jnp.where(sources[:, None] >= 0, end.entries[order], 0)
    slopes, sizes = jnp.where(free[None], table[:, :-1], 0), end.sizes[order, -1]
    errors = _errors_of_redundant_rows(end)
    return Subspace(free, columns, slopes, table[:, -1], sizes, sources, rows, errors)


def _pivoted(now: _Tableau, step: Array, row: Array, column: Array, is_found: Array) -> _Tableau:
    """The table with one variable solved for; or if the pivot is mere error, its row closed."""
    table, own_sizes, sizes, largest, errors, is_open, columns, sources = now
    multiples = lax.dynamic_index_in_dim(table, column, 1, False, allow_negative_indices=False)
    is_chosen = is_at(row, is_open.size) & is_found
    if errors is not None:
        # The pivot also bears the errors of the entries that were eliminated to reach it.
        of_row = entry(errors, row)
        own = of_row.largest * of_row.growth
        shares = where(sources >= 0, jnp.abs(take_rows(multiples, sources)), 0)
        error = entry(own, column) + dot(shares, take_rows(own, columns))
        is_found &= abs(entry(multiples, row)) > error
        more = where(is_found & (multiples != 0), 1 + of_row.num_mixed, 0)
        num_mixed = smaller(errors.num_mixed + more, (step + 1).astype(more.dtype))
    here, scale = (is_chosen & is_found)[:, None], jnp.where(is_found, entry(multiples, row), 1)
    multiples, unit_row = jnp.where(is_found, multiples, 0), entry(table, row) / scale

    largest = larger(largest, where(is_found, entry(own_sizes, row) / jnp.abs(scale), 0))
    handed_on = smaller(ratio(_MOST_INHERITED * largest * jnp.abs(scale), entry(sizes, row)), 1)

    def inherited(sizes: Array, terms: Array | None = None) -> Array:
        own = entry(sizes, row) / jnp.abs(scale)
        added = jnp.outer(jnp.abs(multiples), handed_on * own if terms is None else terms)
        return jnp.where(here, own[None], jnp.maximum(sizes, added))

    table = jnp.where(here, unit_row[None], table - jnp.outer(multiples, unit_row))
    own_sizes, sizes = inherited(own_sizes, jnp.abs(unit_row)), inherited(sizes)
    errors = None if errors is None else _DataErrors(inherited(errors.largest), num_mixed)
    table = jnp.where(jnp.abs(table) > _ENTRY_ROUNDINGS * epsilon(table) * sizes, table, 0)
    used = where(is_found, column, -1), where(is_found, row, -1)
    marks = with_entry((columns, sources), step, used)
    return _Tableau(table, own_sizes, sizes, largest, errors, is_open & ~is_chosen, *marks)


def _errors_of_redundant_rows(end: _Tableau) -> Array:
    # Whether data count as rounded depends on the platform, and the types of a result must not.
    if end.errors is None:
        return jnp.zeros_like(end.entries)
    is_source = jnp.any(end.sources[:, None] == np.arange(len(end.sizes), dtype=np.int32)[None], 0)
    growth = end.errors.growth
    growth = where(jnp.any(end.entries[:, :-1] != 0, 1), _FURTHER * growth, growth)
    return where(is_source, 0, growth)[:, None] * end.errors.largest


def _balance(magnitudes: Array) -> Array:
    """Factors that even out rows and columns, so that units do not choose the pivots."""
    by_row = ratio(1, magnitudes.max(1, keepdims=True))
    columns = (by_row * magnitudes).max(0, keepdims=True)
    by_row = ratio(1, ratio(magnitudes, columns).max(1, keepdims=True))
    return by_row * ratio(jnp.maximum(columns, _SAME_UNIT), columns)
