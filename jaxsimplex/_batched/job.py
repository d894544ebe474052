"""A mapped call: what is fixed about it at compile time, and how long its compilations live."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxsimplex._pytrees import as_key, hide, reveal

_jitted_by_function: dict[tuple[int, Any], Any] = {}
_single_device: Any = getattr(jax.sharding, "make_single_device_sharding", None)
_single_device = _single_device or jax.sharding.SingleDeviceSharding  # Older JAX has this name.


@dataclasses.dataclass(frozen=True)
class Job:
    """The static part of a call. It is hashable, so that equal jobs share a compilation."""

    tree: Any
    axes: tuple[int | None, ...]
    mesh: Any
    platform: str
    # The bytes that a chunk may take on each device.
    memory: int
    # Whether the call must be sent to the mesh's devices. If not, it goes there by itself.
    is_placed: bool
    # Random keys travel as plain integers, which NumPy can slice. These turn them back.
    key_kinds: tuple[Any, ...]

    @property
    def is_on_one_cpu(self) -> bool:
        return self.platform == "cpu" and self.mesh.size == 1

    def spec(self, axis: int | None) -> PartitionSpec:
        return PartitionSpec() if axis is None else PartitionSpec(self.mesh.axis_names)

    def sharding(self, axis: int | None) -> Any:
        """Where a leaf goes. It is None for the default device, so that results are not bound."""
        if self.mesh.size > 1:
            return NamedSharding(self.mesh, self.spec(axis))
        return _single_device(self.mesh.devices[0]) if self.is_placed else None

    def shapes(self, leaves: Sequence[Any], *rows: int) -> list[Any]:
        """Those of one problem's leaves, or of a chunk of so many `rows` on its devices."""
        found = []
        for aval, axis in zip(map(jax.typeof, leaves), self.axes, strict=True):
            shape = aval.shape
            shape = shape if axis is None else (*rows, *shape[:axis], *shape[axis + 1 :])
            options = {"sharding": self.sharding(axis)} if rows else {}
            found.append(
                jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type, **options)
            )
        return found

    def call(self, function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
        args, kwargs = reveal(self.tree.unflatten(map(as_key, arrays, self.key_kinds)))
        return hide(function(*args, **kwargs))

    def vmapped(self, one: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        return jax.vmap(one, ([None if axis is None else 0 for axis in self.axes],))(leaves)

    def on_each_device(self, function: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        if self.mesh.size == 1:
            return function(leaves)
        specs: Any = {"in_specs": (list(map(self.spec, self.axes)),), "out_specs": self.spec(0)}
        return jax.shard_map(function, mesh=self.mesh, check_vma=False, **specs)(leaves)

    def replace_mapped(
        self, function: Callable[..., Any], leaves: Sequence[Any], *more: Any
    ) -> Any:
        """The leaves, with `function(leaf, axis, *more)` for each that is mapped."""
        pairs = zip(leaves, self.axes, strict=True)
        return [x if axis is None else function(x, axis, *more) for x, axis in pairs]


def default_device() -> Any:
    """Where JAX puts an array that is committed to no device."""
    default = jax.default_device.value
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def jit_with(function: Callable[..., Any], runner: Callable[..., Any]) -> Any:
    """`runner(function, static, leaves)`, jitted.

    As with `jax.jit(function)`, every wrapping of a function shares its compilations, which JAX
    alone caches, and which go when the function does.
    """
    key = (id(function), runner)
    if key not in _jitted_by_function:
        try:
            reference = weakref.ref(function, lambda _: _jitted_by_function.pop(key, None))
        except TypeError:  # It takes no weak reference, so this wrapping shares nothing.
            return jax.jit(functools.partial(runner, function), static_argnums=0)

        def batched(static: Any, leaves: list[Any]) -> Any:
            return runner(reference(), static, leaves)

        _jitted_by_function[key] = jax.jit(batched, static_argnums=0)
    return _jitted_by_function[key]
