"""Carry a batch to its devices a chunk at a time, and join the results where the data are."""

import contextlib
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxsimplex._batched.job import Job, default_device
from jaxsimplex._pytrees import home_of, replicated

# XLA copies any array that does not begin at a multiple of this many bytes.
_ALIGNMENT = 64


class Route:
    """The way that one batch travels. It is `held` if some of its data are on an accelerator.

    Such data are cut and joined where they are. Others are left to NumPy, which needs no compiling.
    """

    def __init__(self, job: Job, leaves: list[Any], count: int, stride: int, results: Any) -> None:
        self.job, self.count, self.stride = job, count, stride
        self.held = [x for x in leaves if isinstance(x, jax.Array) and not job.is_on_one_cpu]
        self.home = home_of(leaves)
        self.sources = [self._source(*each) for each in zip(leaves, job.axes, strict=True)]
        # Each worker fills its own rows, since joining large results on one core is slow.
        self.outputs = [] if self.held else [_aligned((count, *x.shape), x.dtype) for x in results]

    def _source(self, leaf: Any, axis: int | None) -> Any:
        if axis is None:
            return jax.device_put(leaf, self.job.sharding(axis))
        if self.held and isinstance(leaf, jax.Array):
            return _cut(replicated(leaf), axis, self.stride)
        array = np.moveaxis(jax.device_get(leaf), axis, 0)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    def allowance(self) -> Any:
        """A block that allows the transfers of NumPy rows, which are faster than `device_put`."""
        if self.job.is_on_one_cpu:  # The general guard costs a tenth of a tiny QP's time.
            return jax.transfer_guard_host_to_device("allow")
        is_sent = any(isinstance(source, np.ndarray) for source in self.sources)
        return jax.transfer_guard("allow") if is_sent else contextlib.nullcontext()

    def read(self, array: Any) -> np.ndarray:
        return jax.device_get(array) if self.held else np.asarray(array)

    def inputs(self, first: int) -> list[Any]:
        def chunk(source: Any, axis: int) -> Any:
            is_held = isinstance(source, list)
            stop = first + self.stride
            rows = (
                source[first // self.stride] if is_held else padded(source[first:stop], self.stride)
            )
            if not is_held and self.job.mesh.size == 1:
                return rows
            sharding = self.job.sharding(axis)
            if is_held and (sharding is None or sharding.is_fully_addressable):
                return jax.device_put(rows, sharding or self.job.mesh.devices[0])
            return jax.make_array_from_callback(rows.shape, sharding, rows.__getitem__)

        return self.job.replace_mapped(chunk, self.sources)

    def keep(self, first: int, results: list[Any]) -> None:
        if self.held:
            self.outputs.append(jax.block_until_ready(results))
            return
        for output, result in zip(self.outputs, results, strict=True):
            output[first : first + self.stride] = np.asarray(result)[: self.count - first]

    def joined(self) -> list[Any]:
        """The results, where the data are committed; or else on the one device that was named."""
        home, mesh = self.home, self.job.mesh
        home = home.update(spec=PartitionSpec()) if isinstance(home, NamedSharding) else home
        local = [d for d in mesh.devices if d.process_index == jax.process_index()]
        if not self.held:
            is_elsewhere = local and default_device() not in local
            return jax.device_put(self.outputs, home or (local[0] if is_elsewhere else None))
        results = _join(self.outputs, self.count)
        if len(local) < mesh.size:
            results = [each.addressable_data(0) for each in results]
        return jax.device_put(results, home)


def padded(array: Any, multiple: int) -> Any:
    """The array with its last row repeated, up to a multiple of so many rows."""
    module, missing = np if isinstance(array, np.ndarray) else jnp, -len(array) % multiple
    return module.concatenate([array, array[-1:].repeat(missing, 0)]) if missing else array


@functools.partial(jax.jit, static_argnums=(1, 2))
def _cut(array: Any, axis: int, stride: int) -> list[Any]:
    array = padded(jnp.moveaxis(array, axis, 0), stride)
    return jnp.split(array, len(array) // stride)


@functools.partial(jax.jit, static_argnums=1)
def _join(chunks: list[list[Any]], count: int) -> list[Any]:
    return [jnp.concatenate(parts)[:count] for parts in zip(*chunks, strict=True)]


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that XLA's CPU device can take without a copy."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
