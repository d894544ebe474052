"""The user's variable, of any shape or structure, as one vector."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsimplex._pytrees import has_tracers, leaves_and_tree, owned

# Larger problems could run for hours, so they get an error that points to other solvers.
MAX_VARIABLES = 1000


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a vector maps onto a pytree of arrays."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Any) -> Any:
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            # Every eager solve traces this, so operations that would change nothing are skipped.
            part = vector if stop - start == len(vector) else vector[start:stop]
            part = part if part.shape == shape else part.reshape(shape)
            leaves.append(part if part.dtype == dtype else part.astype(dtype))
            start = stop
        return self.tree.unflatten(leaves)


def concatenate(leaves: Sequence[Any], dtype: np.dtype) -> Any:
    """Join arrays into one vector, on the host if they all live there."""
    if not any(isinstance(leaf, jax.Array) for leaf in leaves):
        with np.errstate(over="ignore"):  # A bound of 1e300 is infinite in float32.
            return np.concatenate([np.zeros(0), *map(np.ravel, leaves)]).astype(dtype)
    if len(leaves) == 1 and leaves[0].dtype == dtype and not leaves[0].weak_type:
        return lax.reshape(leaves[0], (leaves[0].size,))
    return jnp.concatenate([jnp.ravel(jnp.asarray(owned(leaf), dtype)) for leaf in leaves])


def parse_variable(x0: Any, name: str = "x0") -> tuple[Layout, Any]:
    """The layout of `x0`, and its entries in the narrowest of its dtypes."""
    given, tree = leaves_and_tree(x0, is_leaf=_is_list_of_numbers)
    leaves = [as_real_array(leaf, name) for leaf in given]
    size = sum(leaf.size for leaf in leaves)
    if not 0 < size <= MAX_VARIABLES:
        raise ValueError(
            f"{name} has {size:,} variables, and jaxsimplex takes from 1 to {MAX_VARIABLES:,}. "
            "Its matrices are dense, so for larger problems use a sparse solver such as Clarabel, "
            "or a first-order method."
        )
    own = [_own_dtype(original, leaf, name) for original, leaf in zip(given, leaves, strict=True)]
    dtype = min(
        (each for each in own if each is not None),
        key=lambda each: each.itemsize,
        default=jax.dtypes.canonicalize_dtype(np.float64),
    )
    shapes = tuple(leaf.shape for leaf in leaves)
    layout = Layout(tree, shapes, tuple(dtype if each is None else each for each in own))
    return layout, concatenate(leaves, dtype)


def parse_like_variable(
    value: Any, layout: Layout, dtype: np.dtype, name: str, absent: float
) -> Any:
    """A vector from None, a scalar, or a pytree shaped like the variable with those as leaves."""
    parts = _match(value, layout.tree, name)
    leaves = []
    for part, shape in zip(parts, layout.shapes, strict=True):
        leaf = as_real_array(absent if part is None else part, name)
        if leaf.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {leaf.shape} where the variable has shape {shape}. "
                "Give None, a scalar, or an array of the variable's shape."
            )
        module = jnp if isinstance(leaf, jax.Array) else np
        leaves.append(leaf if leaf.shape == shape else module.broadcast_to(leaf, shape))
    return concatenate(leaves, dtype)


def as_real_array(value: Any, name: str) -> Any:
    """A NumPy or JAX array of real numbers."""
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if has_tracers(value) else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} cannot be read as an array: {error}") from error
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, np.bool_)):
        remedy = (
            "Pass the real and imaginary parts as separate real arrays."
            if jnp.issubdtype(value.dtype, jnp.complexfloating)
            else "Give numbers or arrays (in bounds, use inf for an entry that has none)."
        )
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}. {remedy}")
    return value


def _own_dtype(original: Any, leaf: Any, name: str) -> np.dtype | None:
    """The float dtype that a leaf insists on. Integers and Python numbers follow the others."""
    follows = not hasattr(original, "dtype") or getattr(original, "weak_type", False)
    if follows or not jnp.issubdtype(leaf.dtype, jnp.floating):
        return None
    if leaf.dtype.itemsize < 4:
        raise TypeError(
            f"{name} is {leaf.dtype}, which has too few digits to prove a gap. "
            f"Use {name}.astype('float32')."
        )
    return jax.dtypes.canonicalize_dtype(leaf.dtype)


def _is_list_of_numbers(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in value)
    )


def _match(value: Any, tree: Any, name: str) -> list[Any]:
    """One part of `value` for each leaf of `tree`; None and scalars cover whole subtrees."""
    if value is None or isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0:
        return [value] * tree.num_leaves
    if tree.node_data() is None and not isinstance(value, tuple | dict):
        return [value]
    children, found = leaves_and_tree(value, is_leaf=lambda node: node is not value)
    if found.node_data() != tree.node_data() or len(children) != len(tree.children()):
        raise ValueError(
            f"{name} must be None, a scalar, or structured like the variable, {tree}, "
            f"but is a {type(value).__name__} of another structure. Give every part, with "
            "None for any that has no limit of its own."
        )
    pairs = zip(children, tree.children(), strict=True)
    return [part for child, subtree in pairs for part in _match(child, subtree, name)]
