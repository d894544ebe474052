"""What a problem's own numbers show: how far they reach, and whether float32 has rounded them."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import larger, smaller, where
from jaxsimplex._problem.problem import Problem

# Sums of many data can put a limit this many times further out than any one of them does.
_BEYOND = 1e3
# Smaller data are taken for zeros. Otherwise one underflowed weight would push the horizon out of
# range, and no problem that has one could be called unbounded.
_LEAST_COEFFICIENT = 1e-15
# A float32 that ends in this many binary zeros is taken as exact. One rounded number in a thousand
# does so by chance, and one in four would if this were 2.
_SPARE_BITS = 10
# From here on every float32 is whole, whether it was rounded or not.
_ALL_WHOLE = 2.0**23
# Small arrays are read together, which compiles faster. A CPU kernel can reduce this many.
_GROUP_SIZE = 4095


def extent(problem: Problem) -> Array:
    """A distance beyond any kink or limit that one datum over another can make, as in a x = b."""
    dtype = problem.start.dtype
    largest: Any = np.ones((), dtype)
    least = largest
    for group in _in_groups(_data_of(problem, problem.parameters.captured), dtype):
        sizes = jnp.abs(group)
        largest = larger(where(sizes < jnp.inf, sizes, 0).max(), largest)
        least = smaller(where(sizes > _LEAST_COEFFICIENT, sizes, 1).min(), least)
    # The point must stay finite in the dtype of `x0`, and in float64 its square must too.
    is_wide = min(dtype.itemsize, problem.structure.given_dtype.itemsize) == 8
    return smaller(_BEYOND * jnp.asarray(largest) / least, 1e140 if is_wide else 1e36)


def may_be_rounded(problem: Problem, with_objective: Array) -> Array:
    """Whether any number in the constraints, equalities or bounds, or the objective, looks it."""

    if problem.has_black_box:  # Its numbers cannot be seen.
        return jnp.ones((), bool)

    def any_of(arrays: list[Array]) -> Array:
        marks = map(looks_rounded, _in_groups(arrays, np.dtype(np.float32)))
        return functools.reduce(jnp.logical_or, marks, jnp.zeros((), bool))

    limits = _data_of(problem, set(problem.parameters.captured) - {"objective"})
    if problem.structure.has_bounds:
        limits += [problem.parameters.lower, problem.parameters.upper]
    return any_of(limits) | (with_objective & any_of(_data_of(problem, ["objective"])))


def looks_rounded(array: Array) -> Array:
    """Whether any entry needs nearly all the digits of a float32, and is no whole number."""
    array = array.astype(np.float32)
    is_short = lax.bitcast_convert_type(array, np.int32) & (2**_SPARE_BITS - 1) == 0
    is_whole = (jnp.floor(array) == array) & (jnp.abs(array) < _ALL_WHOLE)
    return ~jnp.all(is_short | is_whole)


def _data_of(problem: Problem, names: Iterable[str]) -> list[Array]:
    """The real numbers that these functions read."""
    captured = (array for name in sorted(names) for array in problem.parameters.captured[name])
    arrays = map(jnp.asarray, (*problem.parameters.args, *captured))
    return [array for array in arrays if array.size and jnp.issubdtype(array.dtype, jnp.floating)]


def _in_groups(arrays: list[Array], dtype: np.dtype) -> Iterator[Array]:
    group: list[Array] = []
    for array in sorted(arrays, key=np.size):
        if group and array.size + sum(map(np.size, group)) > _GROUP_SIZE:
            yield lax.concatenate(group, 0)
            group = []
        group.append(lax.reshape(lax.convert_element_type(array, dtype), (array.size,)))
    if group:
        yield lax.concatenate(group, 0)
