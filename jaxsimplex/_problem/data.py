"""What a problem's own numbers show: how far they reach, and whether float32 has rounded them.

The reach says how far out a fall must go on before it is called UNBOUNDED. The rounding says
whether a failure on float32 data may be excused: 0.1 was rounded when it was stored, but 3 and 0.25
were not.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import larger, ratio, smaller, where
from jaxsimplex._backend.bits import last_digit
from jaxsimplex._problem.problem import Problem

# Sums of many data can put a limit this many times further out than any one of them does. With
# less, such a problem could be called UNBOUNDED. Each further hundredfold costs an unbounded one a
# round.
_BEYOND = 1e3
# Smaller data are taken for zeros that have not quite underflowed. No unit of measure is so small.
# Counting them would put the horizon near overflow.
_LEAST_COEFFICIENT = 1e-30
# A black box does not show its numbers, so it is taken to have one this large, for a reach of 1e30.
_IN_BLACK_BOX = 1e27
# A float32 that ends in this many binary zeros is taken as exact. One rounded number in a thousand
# does so by chance, and one in four would if this were 2.
_SPARE_BITS = 10
# Float32 holds every whole number below this. Beyond it, a whole number may have been rounded.
_ALL_WHOLE = 2.0**24
# The usual entry of a dense row, as a share of its largest. With much less, rows that are products
# of matrices would not be seen to be redundant. With more, true small rows could be dropped.
_USUAL_SHARE = 1 / 2
# Small arrays are read together, which compiles faster. A CPU kernel can reduce no more than this.
_GROUP_SIZE = 4095


def extent(problem: Problem) -> Array:
    """A distance beyond any kink or limit that one datum over another can make, as in a x = b."""
    dtype = problem.start.dtype
    largest: Any = np.array(_IN_BLACK_BOX if problem.has_black_box else 1, dtype)
    least: Any = np.ones((), dtype)
    for group in _in_groups(_data_of(problem, problem.parameters.captured), dtype):
        sizes = jnp.abs(group)
        largest = larger(where(sizes < jnp.inf, sizes, 0).max(), largest)
        least = smaller(where(sizes > _LEAST_COEFFICIENT, sizes, 1).min(), least)
    # The point must stay finite in the dtype of `x0`, and in float64 its square must too.
    is_wide = min(dtype.itemsize, problem.structure.given_dtype.itemsize) == 8
    return smaller(_BEYOND * jnp.asarray(largest) / least, 1e140 if is_wide else 1e36)


def may_be_rounded(problem: Problem, with_objective: Array) -> Array:
    """Whether any number in the limits on x, or if wanted in the objective, `looks_rounded`."""
    if problem.has_black_box:  # Its numbers cannot be seen.
        return jnp.ones((), bool)

    def any_of(arrays: list[Array]) -> Array:
        marks = (looks_rounded(each).any() for each in _in_groups(arrays, np.dtype(np.float32)))
        return functools.reduce(jnp.logical_or, marks, jnp.zeros((), bool))

    limits = _data_of(problem, set(problem.parameters.captured) - {"objective"})
    if problem.structure.has_bounds:
        limits += [problem.parameters.lower, problem.parameters.upper]
    return any_of(limits) | (with_objective & any_of(_data_of(problem, ["objective"])))


def looks_rounded(array: Array) -> Array:
    """Marks the entries that need nearly all the digits of a float32, and are not whole."""
    array = array.astype(np.float32)
    is_short = lax.bitcast_convert_type(array, np.int32) & (2**_SPARE_BITS - 1) == 0
    is_whole = (jnp.floor(array) == array) & (jnp.abs(array) < _ALL_WHOLE)
    return ~(is_short | is_whole)


def rounded_from(matrix: Array) -> Array:
    """How large the terms may have been that each entry was computed from; zero in an exact row.

    An entry that is small by cancellation, as in P - I or a product of matrices, has the rounding
    of larger terms. Its last digit in use may show how large they were. If not, they are taken to
    be as large as is usual for its row and column.
    """
    sizes, is_rounded = jnp.abs(matrix), looks_rounded(matrix)
    by_row = sizes.max(1, keepdims=True)
    usual = _USUAL_SHARE * by_row * ratio(sizes, by_row).max(0, keepdims=True)
    before = last_digit(matrix[None]) / float(np.finfo(np.float32).eps)
    terms = where(is_rounded, larger(larger(before, usual), sizes), sizes)
    return where(is_rounded.any(1, keepdims=True), terms, 0)


def _data_of(problem: Problem, names: Iterable[str]) -> list[Array]:
    """The real numbers that these functions read."""
    captured = (array for name in sorted(names) for array in problem.parameters.captured[name])
    arrays = map(jnp.asarray, (*problem.parameters.args, *captured))
    return [array for array in arrays if array.size and jnp.issubdtype(array.dtype, jnp.floating)]


def _in_groups(arrays: list[Array], dtype: np.dtype) -> Iterator[Array]:
    """The arrays' entries as a few vectors."""
    group: list[Array] = []
    for array in sorted(arrays, key=np.size):
        if group and array.size + sum(map(np.size, group)) > _GROUP_SIZE:
            yield lax.concatenate(group, 0)
            group = []
        group.append(lax.reshape(lax.convert_element_type(array, dtype), (array.size,)))
    if group:
        yield lax.concatenate(group, 0)
