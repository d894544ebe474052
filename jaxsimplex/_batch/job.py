"""A mapped call: what is fixed about it at compile time, and how long its compilations live."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxsimplex._leaves import hide, reveal

_jitted_by_function: dict[tuple[int, Any], Any] = {}


@dataclasses.dataclass(frozen=True)
class Job:
    """Hashable, so that equal jobs share a compilation."""

    tree: Any
    axes: tuple[int | None, ...]
    mesh: Any
    platform: str
    # Random keys travel as plain integers, which NumPy can slice. These turn them back.
    key_kinds: tuple[Any, ...]

    @property
    def specs(self) -> list[PartitionSpec]:
        split = PartitionSpec(self.mesh.axis_names)
        return [PartitionSpec() if axis is None else split for axis in self.axes]

    def vmapped(self, function: Callable[..., Any], leaves: Sequence[Any]) -> Any:
        def one(*arrays: Any) -> Any:
            args, kwargs = reveal(self.tree.unflatten(map(as_key, arrays, self.key_kinds)))
            return hide(function(*args, **kwargs))

        return jax.vmap(one, tuple(None if axis is None else 0 for axis in self.axes))(*leaves)

    def on_each_device(self, function: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        if self.mesh.size == 1:
            return function(leaves)
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(self.specs,),
            out_specs=PartitionSpec(self.mesh.axis_names),
            check_vma=False,
        )(leaves)

    def replace_mapped(self, function: Callable[[Any], Any], leaves: Sequence[Any]) -> list[Any]:
        return [
            x if axis is None else function(x) for x, axis in zip(leaves, self.axes, strict=True)
        ]


def key_kind(leaf: Any) -> Any:
    """The implementation of a random key; None for anything else."""
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_impl(leaf) if is_key else None


def without_key(leaf: Any) -> Any:
    return leaf if key_kind(leaf) is None else jax.random.key_data(leaf)


def as_key(leaf: Any, kind: Any) -> Any:
    return leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)


def jit_with(function: Callable[..., Any], runner: Callable[..., Any]) -> Any:
    """`runner(function, static, leaves)`, jitted.

    As with `jax.jit(function)`, every wrapping of a function shares its compilations, which JAX
    alone caches, and which go when the function does.
    """
    key = (id(function), runner)
    if key not in _jitted_by_function:
        try:
            reference = weakref.ref(function, lambda _: _jitted_by_function.pop(key, None))
        except TypeError:  # it takes no weak reference, so this wrapping shares nothing
            return jax.jit(functools.partial(runner, function), static_argnums=0)

        def batched(static: Any, leaves: list[Any]) -> Any:
            return runner(reference(), static, leaves)

        _jitted_by_function[key] = jax.jit(batched, static_argnums=0)
    return _jitted_by_function[key]
