"""A function to be mapped, with everything about its call that is fixed at compile time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

_AXIS = "problems"


@dataclasses.dataclass(frozen=True)
class Job:
    """Hashable, so that equal jobs share a compilation."""

    function: Callable[..., Any]
    tree: Any
    axes: tuple[int | None, ...]
    devices: tuple[Any, ...]
    # Random keys travel as plain integers, which NumPy can slice. These turn them back.
    key_kinds: tuple[Any, ...]

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    @property
    def specs(self) -> list[PartitionSpec]:
        return [PartitionSpec() if axis is None else PartitionSpec(_AXIS) for axis in self.axes]

    def vmapped(self, leaves: Sequence[Any]) -> Any:
        def one(*arrays: Any) -> Any:
            pairs = zip(arrays, self.key_kinds, strict=True)
            args, kwargs = self.tree.unflatten(
                [x if kind is None else jax.random.wrap_key_data(x, impl=kind) for x, kind in pairs]
            )
            return self.function(*args, **kwargs)

        return jax.vmap(one, tuple(None if axis is None else 0 for axis in self.axes))(*leaves)

    def on_each_device(self, function: Callable[[list[Any]], Any], leaves: list[Any]) -> Any:
        if len(self.devices) == 1:
            return function(leaves)
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(self.specs,),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )(leaves)

    def replace_mapped(self, function: Callable[[Any], Any], leaves: Sequence[Any]) -> list[Any]:
        return [
            x if axis is None else function(x) for x, axis in zip(leaves, self.axes, strict=True)
        ]
