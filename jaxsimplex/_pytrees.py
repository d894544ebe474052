"""The leaves of users' pytrees: which are data, who owns them, and how the rest pass through."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def leaves_and_tree(tree: Any, is_leaf: Any = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose second result type checkers cannot see into."""
    return jax.tree.flatten(tree, is_leaf)


def shapes_of(avals: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """Stand-ins to trace with."""
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def is_host_value(value: Any) -> bool:
    """Whether reading `value` involves neither a tracer nor a device."""
    plain = isinstance(value, int | float | complex | np.ndarray | np.generic)
    return plain or type(value).__name__ == "TypedNdArray"


def is_data(leaf: Any) -> bool:
    """Whether a leaf can be traced, unlike a string or a function."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or is_host_value(leaf)


def owned(leaf: Any) -> Any:
    """A leaf that its giver cannot change. JAX shares NumPy's memory, and reads it later."""
    return np.array(leaf) if is_host_value(leaf) and hasattr(leaf, "ndim") else leaf


def replicated(leaf: Any) -> Any:
    """The leaf with no explicit sharding, under which most of the solver's indexing is an error."""
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
    if sharding is None or not any(sharding.spec):
        return leaf
    is_traced = isinstance(leaf, jax.core.Tracer)
    whole = (sharding if is_traced else leaf.sharding).update(spec=jax.sharding.PartitionSpec())
    return (jax.sharding.reshard if is_traced else jax.device_put)(leaf, whole)


def key_kind(leaf: Any) -> Any:
    """The implementation of a random key; None for anything else."""
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_impl(leaf) if is_key else None


def without_key(leaf: Any) -> Any:
    return leaf if key_kind(leaf) is None else jax.random.key_data(leaf)


def as_key(leaf: Any, kind: Any) -> Any:
    return leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def home_of(tree: Any) -> Any:
    """The sharding of the first array that is committed to its devices, or None."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not has_tracers(x))
    return next((array.sharding for array in arrays if array.committed), None)


def device_of(tree: Any) -> Any:
    """One of those devices, or None."""
    home = home_of(tree)
    return home and next(iter(home.addressable_devices))


def is_staging() -> bool:
    """Whether this runs inside `jit` or a loop's body, where even constants are traced."""
    return isinstance(_constant(), jax.core.Tracer)


_constant = jax.jit(lambda: False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A value that belongs to its pytree's structure, and so can cross `jit` and `vmap`."""

    value: Any


def hide(tree: Any, is_static: Callable[[Any], bool] = lambda leaf: not is_data(leaf)) -> Any:
    """The tree with some leaves, by default those that are not data, made `Static`."""
    return jax.tree.map(lambda leaf: Static(leaf) if is_static(leaf) else leaf, tree)


def reveal(tree: Any) -> Any:
    """Undoes `hide`."""
    return jax.tree.map(
        lambda node: node.value if isinstance(node, Static) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Static),
    )
