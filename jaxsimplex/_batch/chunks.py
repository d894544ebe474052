"""Run a job a chunk at a time: by calls from the host, or by a compiled loop."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxsimplex._batch.job import Job
from jaxsimplex._batch.threads import may_block_thread_pool, num_cores, thread_pool
from jaxsimplex._problem.tracing import tracing_settings

# Problems a call and device. A CPU wants calls short enough to share out and to interrupt; an
# accelerator wants the whole batch, as far as memory allows.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 256, 2**20
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 2**25, 2**30


def _chunk_size(job: Job, leaves: list[Any], count: int, workers: int) -> int:
    """Problems a call and device."""
    share = max(1, math.ceil(count / len(job.devices)))
    mapped = (leaf for leaf, axis in zip(leaves, job.axes, strict=True) if axis is not None)
    size = max(1, sum(8 * np.size(leaf) for leaf in mapped) // max(count, 1))
    if job.devices[0].platform != "cpu":
        return max(1, min(share, _ACCELERATOR_CHUNK, _ACCELERATOR_CHUNK_BYTES // size))
    # A power of two, so that batches of many sizes share a few compilations.
    most = min(
        share // (4 * workers) if workers > 1 else share, _CPU_CHUNK, _CPU_CHUNK_BYTES // size
    )
    return 2 ** (max(most, 1).bit_length() - 1)


def in_one_call(job: Job, count: int, leaves: list[Any]) -> Any:
    """For arguments that the host cannot read."""
    return _loop_over_chunks(job, count, _chunk_size(job, leaves, count, 1), leaves)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _loop_over_chunks(job: Job, count: int, chunk: int, leaves: list[Any]) -> Any:
    leaves = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, job.axes, strict=True)
    ]
    if count == 0:
        return job.vmapped(leaves)

    def chunk_by_chunk(share: list[Any]) -> Any:
        def one_chunk(mapped: list[Any]) -> Any:
            return job.vmapped([x if m is None else m for x, m in zip(share, mapped, strict=True)])

        stacks = [
            None if axis is None else x.reshape(len(x) // chunk, chunk, *x.shape[1:])
            for x, axis in zip(share, job.axes, strict=True)
        ]
        results = lax.map(one_chunk, stacks)
        return jax.tree.map(lambda x: x.reshape(len(x) * chunk, *x.shape[2:]), results)

    missing = -count % (chunk * len(job.devices))
    if missing:
        leaves = job.replace_mapped(
            lambda x: jnp.concatenate([x, x[-1:].repeat(missing, 0)]), leaves
        )
    return jax.tree.map(lambda x: x[:count], job.on_each_device(chunk_by_chunk, leaves))


@functools.partial(jax.jit, static_argnums=0)
def _one_call(job: Job, leaves: list[Any]) -> Any:
    results = job.on_each_device(job.vmapped, leaves)
    if len(job.devices) == 1:
        return results
    # The only communication: after the solves, every process receives every result.
    return lax.with_sharding_constraint(results, NamedSharding(job.mesh, PartitionSpec()))


class _ClosesOverTracers(Exception):
    pass


@functools.lru_cache(maxsize=64)
def _compiled(job: Job, shapes: tuple[Any, ...], settings: Any) -> tuple[Any, bool]:
    """The call for one chunk, and whether it may run on every core at once."""
    del settings  # only part of the key
    jaxpr = jax.make_jaxpr(functools.partial(_one_call, job))(list(shapes))
    if any(isinstance(value, jax.core.Tracer) for value in jaxpr.consts):
        raise _ClosesOverTracers
    return _one_call.lower(job, list(shapes)).compile(), not may_block_thread_pool(jaxpr)


def in_many_calls(job: Job, count: int, leaves: list[Any], progress: bool) -> Any:
    """For concrete arguments. Between calls the host shows progress and hears Ctrl-C."""
    # XLA runs one call on one core, and lets go of the interpreter's lock meanwhile.
    alone = len(job.devices) == 1
    workers = num_cores() if alone and job.devices[0].platform == "cpu" else 1
    chunk = _chunk_size(job, leaves, count, workers)
    stride = chunk * len(job.devices)
    shardings = [_on(job.devices[0]) if alone else NamedSharding(job.mesh, s) for s in job.specs]
    with jax.ensure_compile_time_eval():
        arrays = [
            jax.device_put(leaf, sharding) if axis is None else np.moveaxis(_on_host(leaf), axis, 0)
            for leaf, axis, sharding in zip(leaves, job.axes, shardings, strict=True)
        ]
    shapes = tuple(
        jax.ShapeDtypeStruct(
            x.shape if axis is None else (stride, *x.shape[1:]),
            x.dtype,
            sharding=sharding,
            weak_type=getattr(x, "weak_type", False),
        )
        for x, axis, sharding in zip(arrays, job.axes, shardings, strict=True)
    )
    try:
        compiled, is_thread_safe = _compiled(job, shapes, tracing_settings())
    except _ClosesOverTracers:
        return in_one_call(job, count, leaves)
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def solve_chunk(first: int) -> Any:
        rows: Any = slice(first, first + stride)
        if first + stride > count:
            rows = np.minimum(np.arange(first, first + stride), count - 1)
        inputs = job.replace_mapped(lambda x: x[rows], arrays)
        with jax.enable_x64(x64):  # a setting made in a `with` block does not reach this thread
            if not alone:
                inputs = [
                    x if axis is None else jax.make_array_from_callback(x.shape, s, x.__getitem__)
                    for x, axis, s in zip(inputs, job.axes, shardings, strict=True)
                ]
            return jax.tree.map(lambda x: np.asarray(x)[: count - first], compiled(inputs))

    parts, firsts = [], range(0, count, stride)
    with (
        thread_pool(workers if is_thread_safe else 1) as pool,
        tqdm(total=count, unit="problem", disable=not progress) as bar,
    ):
        for first, part in zip(firsts, pool.map(solve_chunk, firsts), strict=True):
            parts.append(part)
            bar.update(min(stride, count - first))
    home = next((d for d in job.devices if d.process_index == jax.process_index()), None)
    home = None if home == jax.local_devices()[0] else home
    return jax.device_put(jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts), home)


def _on(device: Any) -> Any:
    """The sharding of one device, by the name that this release of JAX has for it."""
    newer = "make_single_device_sharding"
    return getattr(jax.sharding, newer if hasattr(jax.sharding, newer) else "SingleDeviceSharding")(
        device
    )


def _on_host(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
