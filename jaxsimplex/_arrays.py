"""Small array helpers that the whole package uses.

Several do what a `jax.numpy` function does, but trace fewer equations, and every equation lengthens
the user's first call. The indexing helpers also avoid scatters, which cannot be part of a single
CPU kernel (see `_backend/kernel.py`).
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

# A short sum that is within this many roundings of zero is taken to have cancelled exactly. With
# fewer, its rounding would pass for a value. With many more, small true values would be lost.
CANCELLED = 8.0


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which is not the default on GPUs and TPUs."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def epsilon(like: Any) -> float:
    """The spacing of floats at 1 in the dtype of `like`."""
    return float(np.finfo(like.dtype).eps)


def entry(stacks: Tree, index: Array) -> Tree:
    """`stack[index]` for each array of a pytree. The index is traced, and must be in range."""

    def of_stack(stack: Array) -> Array:
        row = lax.dynamic_slice_in_dim(stack, index, 1, allow_negative_indices=False)
        return lax.squeeze(row, (0,))

    return jax.tree.map(of_stack, stacks)


def with_entry(stacks: Tree, index: Array, new: Tree) -> Tree:
    """`stack.at[index].set(row)` for each array of a pytree, with the rows taken from `new`."""
    return jax.tree.map(
        lambda old, row: lax.dynamic_update_slice_in_dim(
            old, lax.expand_dims(row, (0,)), index, 0, allow_negative_indices=False
        ),
        stacks,
        new,
    )


def take_rows(array: Array, indices: Array) -> Array:
    """`array[indices]` for a vector of indices. One that is out of range gives the nearest row."""
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.gather(array, indices[:, None], numbers, (1, *array.shape[1:]), mode="clip")


def is_at(index: Array | int, size: int) -> Array:
    """A boolean vector that is true at `index` only."""
    return jnp.arange(size, dtype=jnp.int32) == index


def where(condition: Array, if_true: Any, if_false: Any) -> Array:
    """`jnp.where` in a third of the traced equations. One side must be an array."""
    dtype = jnp.result_type(if_true, if_false)
    shape = np.broadcast_shapes(*map(np.shape, (condition, if_true, if_false)))

    def broadcast(value: Any) -> Array:
        axes = range(len(shape) - np.ndim(value), len(shape))
        return value if np.shape(value) == shape else lax.broadcast_in_dim(value, shape, axes)

    def side(value: Any) -> Array:
        if not isinstance(value, jax.Array):
            return broadcast(np.asarray(value, dtype))
        return broadcast(value if value.dtype == dtype else value.astype(dtype))

    mask = broadcast(condition) if np.ndim(condition) else condition
    return lax.select(mask, side(if_true), side(if_false))


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two pytrees, with a scalar condition. A leaf that they share is kept."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def zeros_like(shapes: Tree, *leading: int) -> Tree:
    """Zeros for a pytree of arrays or shapes, with further leading axes of these sizes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def smaller(left: Array, right: Array | float) -> Array:
    """The minimum, as one machine instruction. If either side is NaN, it gives `right`."""
    return where(left < right, left, right)


def larger(left: Array, right: Array | float) -> Array:
    """The maximum, as one machine instruction. If either side is NaN, it gives `right`."""
    return where(left > right, left, right)


def clipped(array: Array, lower: Array | float, upper: Array | float) -> Array:
    """`jnp.clip`, except that a NaN in the array becomes `lower`."""
    return smaller(larger(array, lower), upper)


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    positive = bottom > 0
    return where(positive, top / where(positive, bottom, 1), otherwise)


def generic_direction(like: Any) -> Any:
    """A fixed vector with entries in (-1, 1) that shares no symmetry with anything a user writes.

    It serves where a random direction would, and keeps the solver deterministic.
    """
    golden = (1 + 5**0.5) / 2
    return (2 * (golden * np.arange(1, like.size + 1) ** 2 % 1) - 1).astype(like.dtype)


def generic_weights(like: Any) -> Any:
    """The same with no entry smaller than a half, for a check that must exercise every entry."""
    direction = generic_direction(like)
    return (direction + np.sign(direction)) / 2
