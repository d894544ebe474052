"""Small array helpers.

Indexing helpers avoid scatters, which inside one kernel would each become a loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsimplex import _platforms

Tree = TypeVar("Tree")

# More would waste steps in the first two rounds of every solve, which need one each.
STEPS_FOR_EACH_TEST = 4


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which is not the default on GPUs and TPUs."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def epsilon(like: Any) -> float:
    """The spacing of floats at 1 in the dtype of `like`."""
    return float(np.finfo(like.dtype).eps)


def argmax(values: Array) -> Array:
    """The int32 index of a largest entry along the last axis. NaN counts as largest.

    For floats this runs several times faster than `lax.argmax` on a CPU, as two plain integer
    reductions. The second finds the entry nearest the maximum, and does not test for equality,
    which compiled code may get wrong.
    """
    if not _has_bits_to_spare(values):
        return lax.argmax(values, values.ndim - 1, jnp.int32)
    values = jnp.where(jnp.isnan(values), jnp.inf, lax.stop_gradient(values))
    top = lax.bitcast_convert_type(_ordered(_ordered(_bits(values)).max(-1)), values.dtype)
    distances = jnp.where(values >= top[..., None], 0, top[..., None] - values)
    return _index_of_largest(~_bits(distances))


def rough_argmax(values: Array) -> Array:
    """Like `argmax` of a vector in one reduction, but blind to the last log2(size) bits."""
    if values.size == 1:
        return jnp.int32(0)
    if not _has_bits_to_spare(values):
        return argmax(values)
    return _index_of_largest(_ordered(_bits(smaller(values, jnp.inf))))


def _has_bits_to_spare(values: Array) -> bool:
    """Whether an index can ride in them. An accelerator gains nothing, and a TPU refuses it."""
    width = values.dtype.itemsize if jnp.issubdtype(values.dtype, jnp.floating) else 0
    fits = width == 8 or (width == 4 and values.shape[-1] <= 2**16)
    return fits and _platforms.traced_for() == _platforms.CPU


def as_float32_pair(values: Array) -> Array:
    """Two floats that sum to each, along a new last axis. That is all a TPU has of a float64."""
    high = values.astype(np.float32)
    low = where(jnp.isfinite(high), values - high.astype(values.dtype), 0)
    return jnp.stack([high, low.astype(np.float32)], -1)


def sort_keys(values: Array) -> Array:
    """Integers in the total order of the values, in which a zero's or a NaN's sign counts."""
    return _ordered(_bits(values)) if jnp.issubdtype(values.dtype, jnp.floating) else values


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))


def _ordered(bits: Array) -> Array:
    """Maps floats' bits to integers of the same order, and back."""
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)


def _index_of_largest(keys: Array) -> Array:
    """The index rides in the low bits of each key."""
    mask = 2 ** (keys.shape[-1] - 1).bit_length() - 1
    places = lax.broadcasted_iota(keys.dtype, keys.shape, keys.ndim - 1)
    return (mask - (((keys | mask) - places).max(-1) & mask)).astype(jnp.int32)


def grain(values: Array) -> Array:
    """The worth of the last binary digit in use along axis 0. Cancellation makes it coarse."""
    if values.dtype.itemsize == 8 and _platforms.traced_for() == _platforms.NO_FLOAT64:
        return grain(jnp.concatenate(jnp.unstack(as_float32_pair(values), axis=-1))).astype(float)
    bits = _bits(jnp.abs(values))
    digits = jnp.abs(values) - lax.bitcast_convert_type(bits & (bits - 1), values.dtype)
    finest = jnp.where(digits > 0, digits, jnp.inf).min(0)
    return jnp.where(finest < jnp.inf, finest, 0)


def entry(array: Array, index: Array) -> Array:
    """`array[index]` for a traced index that is known to be in range."""
    # `lax.dynamic_index_in_dim` is a `jit`, which each shape would trace and each use would call.
    row = lax.dynamic_slice_in_dim(array, index, 1, allow_negative_indices=False)
    return lax.squeeze(row, (0,))


def taken(array: Array, places: Array) -> Array:
    """`array[places]` for a vector of places, of which a negative one gives the first row."""
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.gather(array, places[:, None], numbers, (1, *array.shape[1:]), mode="clip")


def with_entry(tree: Tree, index: Array, new: Tree) -> Tree:
    """A tree of arrays with row `index` of each replaced."""
    return jax.tree.map(
        lambda old, row: lax.dynamic_update_slice_in_dim(
            old, lax.expand_dims(row, (0,)), index, 0, allow_negative_indices=False
        ),
        tree,
        new,
    )


def is_at(index: Array | int, size: int) -> Array:
    """A boolean vector that is true at `index` only."""
    return jnp.arange(size, dtype=jnp.int32) == index


def where(condition: Array, if_true: Any, if_false: Any) -> Array:
    """`jnp.where` in a third of the traced equations. One side must be an array."""
    dtype = jnp.result_type(if_true, if_false)
    shape = np.broadcast_shapes(*map(np.shape, (condition, if_true, if_false)))

    def spread(value: Any) -> Array:
        rank = np.ndim(value)
        axes = range(len(shape) - rank, len(shape))
        return value if np.shape(value) == shape else lax.broadcast_in_dim(value, shape, axes)

    def side(value: Any) -> Array:
        if not isinstance(value, jax.Array):
            return spread(np.asarray(value, dtype))
        return spread(value if value.dtype == dtype else value.astype(dtype))

    mask = spread(condition) if np.ndim(condition) else condition
    return lax.select(mask, side(if_true), side(if_false))


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two trees, with a scalar condition. A leaf that they share is kept."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def repeat(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    """`lax.while_loop`. An accelerator waits for the host at each test, so it makes fewer.

    XLA runs a loop of known length without any. Under `vmap` the test is made once for the whole
    batch. Each step is masked already, and `while_loop` would copy the state to mask it again.
    """

    def several(now: Tree) -> Tree:
        return lax.scan(if_due, now, length=STEPS_FOR_EACH_TEST)[0]

    def if_due(now: Tree, _: None) -> tuple[Tree, None]:
        return lax.cond(goes_on(now), step, lambda same: same, now), None

    if _platforms.traced_for() == _platforms.CPU:
        return lax.while_loop(goes_on, step, first)
    return lax.while_loop(lambda now: _for_any_problem(goes_on(now)), several, first)


@custom_vmap
def _for_any_problem(marks: Array) -> Array:
    """Whether a test holds; under `vmap`, for any member of the batch."""
    return marks.any()


_for_any_problem.def_vmap(lambda size, is_batched, marks: (_for_any_problem(marks), False))


def zeros_like(shapes: Tree, *leading: int) -> Tree:
    """Zeros for a tree of arrays or shapes, with further leading axes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def smaller(left: Array, right: Array | float) -> Array:
    """One instruction, unlike `jnp.minimum`. If either is NaN, it gives `right`."""
    return where(left < right, left, right)


def larger(left: Array, right: Array | float) -> Array:
    """One instruction, unlike `jnp.maximum`. If either is NaN, it gives `right`."""
    return where(left > right, left, right)


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive."""
    positive = bottom > 0
    return where(positive, top / where(positive, bottom, 1), otherwise)


def once(array: Array) -> Array:
    """The same floats, computed once.

    XLA copies cheap arithmetic into each of its uses, and then compiles every copy. It does not
    copy a division, and cannot see that this one is by 1.
    """
    one = np.ones((), array.dtype)
    return lax.div(array, lax.clamp(one, array, one))


def natural_size(x: Array) -> Array:
    """The size of each variable, taking its unit to be at least 1."""
    return larger(jnp.abs(x), 1)


def generic_direction(like: Any) -> Any:
    """A fixed vector in (-1, 1) that shares no symmetry with anything a user would write."""
    golden = (1 + 5**0.5) / 2
    return (2 * (golden * np.arange(1, like.size + 1) ** 2 % 1) - 1).astype(like.dtype)


def generic_parts(like: Any) -> Any:
    """The same with no entry under a half, for a test that must not pass over any of them."""
    direction = generic_direction(like)
    return (direction + np.sign(direction)) / 2
