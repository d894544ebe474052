"""Small array helpers.

Indexing helpers avoid scatters, which would keep the loop from compiling to one kernel.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which is not the default on GPUs and TPUs."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def epsilon(like: Any) -> float:
    """The spacing of floats at 1 in the dtype of `like`."""
    return float(np.finfo(like.dtype).eps)


def argmax(values: Array) -> Array:
    """The int32 index of the largest entry of a vector. NaN counts as largest."""
    return lax.argmax(values, 0, jnp.int32)


def entry(array: Array, index: Array) -> Array:
    """`array[index]` for a traced index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(tree: Tree, index: Array, new: Tree) -> Tree:
    """A tree of arrays with row `index` of each replaced."""
    return jax.tree.map(
        lambda old, row: lax.dynamic_update_index_in_dim(
            old, row, index, 0, allow_negative_indices=False
        ),
        tree,
        new,
    )


def is_at(index: Array, size: int) -> Array:
    """A boolean vector that is true at `index` only."""
    return jnp.arange(size, dtype=jnp.int32) == index


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two trees, with a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def generic_direction(like: Array) -> Array:
    """A fixed vector in (-1, 1) that shares no symmetry with anything a user would write."""
    golden = (1 + 5**0.5) / 2
    return jnp.asarray(2 * (golden * np.arange(1, like.size + 1) ** 2 % 1) - 1, like.dtype)
