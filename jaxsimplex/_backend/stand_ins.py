"""Loops and plain arithmetic that stand in for operations which a CPU kernel cannot hold.

Each takes the equation and its operands, and may return operations that need stand-ins in turn.
They replace equations of the finished solver, so they cover what differentiation has added, and
are never differentiated or batched themselves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import entry, with_entry
from jaxsimplex._backend.bits import sort_keys

# Beyond these, XLA's own routines gain more than their launches cost: the multiplications in a
# product, and the length of a sort, whose stand-in compares every pair. With much smaller figures,
# one small product or sort would keep a whole solve out of its kernel.
_LARGEST_PRODUCT, _LONGEST_SORT = 2**15, 512

# XLA splits a reduction of more than 32 entries in two, which makes a first call a third longer.
# Beyond 128 entries it is left to do so, since the split version then runs faster.
_SPLIT_LENGTHS = range(33, 129)

_SCATTERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda _, new: new,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
    "scatter-max": lax.max,
    "scatter-min": lax.min,
}
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def is_split_by_xla(equation: Any) -> bool:
    """Whether it reduces a vector that XLA would reduce in two stages, which compile slowly."""
    avals, name = [atom.aval for atom in equation.invars], equation.primitive.name
    if name not in (*_REDUCTIONS, "dot_general") or equation.outvars[0].aval.ndim:
        return False
    dtype = equation.outvars[0].aval.dtype
    # An array whose size is one of its lengths is a vector, with any further axes of length 1.
    return all(a.size in _SPLIT_LENGTHS and a.size in a.shape and a.dtype == dtype for a in avals)


def stand_in_for(equation: Any) -> Callable[..., list[Array]] | None:
    name, params = equation.primitive.name, equation.params
    avals = [atom.aval for atom in equation.invars]
    if not all(aval.size for aval in avals):
        return None
    if name == "scatter" and params["update_jaxpr"] is not None:  # `.at[].apply`
        return None
    if is_split_by_xla(equation):
        return lambda _, *operands: [_reduce_as_pair(name, *operands)]
    if name in _SCATTERS:
        return _scatter
    if name in _REDUCTIONS:
        return _reduction
    if name == "dot_general":
        inner = math.prod(avals[0].shape[axis] for axis in params["dimension_numbers"][0][0])
        result = equation.outvars[0].aval
        return _product if result.ndim > 1 and inner * result.size <= _LARGEST_PRODUCT else None
    if name == "sort" and params["num_keys"] == 1:
        return _sort if avals[0].shape[params["dimension"]] <= _LONGEST_SORT else None
    if name == "top_k":
        return _top_k if avals[0].shape[params.get("axis", -1)] <= _LONGEST_SORT else None
    return None


def _scatter(equation: Any, operand: Array, indices: Array, updates: Array) -> list[Array]:
    """A scatter, one update at a time. The matching gather says where each goes."""
    numbers, combine = equation.params["dimension_numbers"], _SCATTERS[equation.primitive.name]
    windows = (updates.shape[axis] for axis in numbers.update_window_dims)
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
    places = lax.gather(
        lax.iota(np.int32, operand.size).reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        ),
        [1 if axis in dropped else next(windows) for axis in range(operand.ndim)],
        mode="clip" if clips else "fill",
        fill_value=operand.size,  # An update that is out of range goes to a spare last entry.
    )
    return [_put(operand.ravel(), places.ravel(), updates.ravel(), combine).reshape(operand.shape)]


def _put(
    vector: Array, places: Array, updates: Array, combine: Callable[[Array, Array], Array]
) -> Array:
    def put_one(index: Array, vector: Array) -> Array:
        place = entry(places, index)
        return with_entry(vector, place, combine(entry(vector, place), entry(updates, index)))

    with_spare = jnp.pad(vector, (0, 1))
    return lax.fori_loop(jnp.int32(0), jnp.int32(places.size), put_one, with_spare)[:-1]


def _reduction(equation: Any, operand: Array) -> list[Array]:
    """A large reduction in two halves, each of which may be small enough for a kernel."""
    axes, longest = equation.params["axes"], int(np.argmax(operand.shape))
    halves = jnp.split(operand, [operand.shape[longest] // 2], longest)
    first, second = (equation.primitive.bind(half, **equation.params) for half in halves)
    if longest in axes:
        return [_REDUCTIONS[equation.primitive.name](first, second)]
    return [lax.concatenate([first, second], longest - sum(axis < longest for axis in axes))]


@functools.partial(jax.jit, static_argnums=0)
def _reduce_as_pair(name: str, *operands: Array) -> Array:
    """XLA does not split a reduction of two arrays. The second here changes nothing."""
    vector = functools.reduce(lax.mul, map(jnp.ravel, operands))
    combine, neutral = _REDUCTIONS.get(name, lax.add), _neutral(name, vector.dtype)
    pair, starts = (vector, lax.full_like(vector, neutral)), (neutral, neutral)
    return combine(*lax.reduce(pair, starts, lambda a, b: tuple(map(combine, a, b)), (0,)))


def _neutral(name: str, dtype: np.dtype) -> np.ndarray:
    if name in ("reduce_max", "reduce_min") and dtype.kind != "b":
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return np.array(ends[name == "reduce_min"], dtype)
    zero = np.zeros((), dtype)
    return np.array(~zero) if name in ("reduce_and", "reduce_min") else zero


def _product(equation: Any, *operands: Array) -> list[Array]:
    """A matrix product, a slice at a time along the shortest axis of the result."""
    params = equation.params
    contracted, batch = params["dimension_numbers"]
    # For each axis of the result, the axis of each operand that it comes from.
    sources: list[tuple[int | None, ...]] = list(zip(*batch, strict=True))
    for side, operand in enumerate(operands):
        own = (a for a in range(operand.ndim) if a not in (*contracted[side], *batch[side]))
        sources += [(None, axis) if side else (axis, None) for axis in own]
    shape = equation.outvars[0].aval.shape
    place = int(np.argmin(shape))
    sliced = sources[place]

    def without_sliced(pair: Any) -> tuple[tuple[int, ...], ...]:
        return tuple(
            tuple(a - (gone is not None and a > gone) for a in axes if a != gone)
            for axes, gone in zip(pair, sliced, strict=True)
        )

    def of_slice(index: Array) -> Array:
        parts = (
            whole if axis is None else entry(jnp.moveaxis(whole, axis, 0), index)
            for whole, axis in zip(operands, sliced, strict=True)
        )
        numbers = (without_sliced(contracted), without_sliced(batch))
        return equation.primitive.bind(*parts, **params | {"dimension_numbers": numbers})

    return [jnp.moveaxis(lax.map(of_slice, jnp.arange(shape[place], dtype=jnp.int32)), 0, place)]


def _sort(equation: Any, *operands: Array) -> list[Array]:
    axis = equation.params["dimension"]
    keys = operands[0]
    if jnp.issubdtype(keys.dtype, jnp.floating):  # Unlike `top_k`, it ignores these two signs.
        keys = jnp.where(jnp.isnan(keys), jnp.nan, jnp.where(keys == 0, 0, keys))
    order = _order(sort_keys(keys), axis)
    return [jnp.take_along_axis(each, order, axis, mode="promise_in_bounds") for each in operands]


def _top_k(equation: Any, operand: Array) -> list[Array]:
    axis = equation.params.get("axis", -1)
    order = lax.slice_in_dim(_order(~sort_keys(operand), axis), 0, equation.params["k"], axis=axis)
    return [jnp.take_along_axis(operand, order, axis, mode="promise_in_bounds"), order]


def _order(keys: Array, axis: int) -> Array:
    """A stable `argsort` of integers, by counting the keys that go before each."""
    places = lax.iota(np.int32, keys.shape[axis])

    def of_row(row: Array) -> Array:
        def count(index: Array, ranks: Array) -> Array:
            key = entry(row, index)
            return ranks + jnp.where(places > index, row >= key, row > key).astype(ranks.dtype)

        ranks = lax.fori_loop(jnp.int32(0), jnp.int32(row.size), count, jnp.zeros_like(places))
        return _put(places, ranks, places, _SCATTERS["scatter"])

    rows = jnp.moveaxis(keys, axis, -1)
    return jnp.moveaxis(
        lax.map(of_row, rows.reshape(-1, places.size)).reshape(rows.shape), -1, axis
    )
