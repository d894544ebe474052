"""Run a job a chunk at a time: by calls from the host, or by a compiled loop."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxsimplex._arrays import leaves_and_tree
from jaxsimplex._batch.guesses import can_run_on_failures, log_failure, with_guesses_alone
from jaxsimplex._batch.job import Job, as_key, jit_with, key_kind, without_key
from jaxsimplex._batch.threads import may_block_thread_pool, num_cores, thread_pool
from jaxsimplex._leaves import Static, has_tracers, owned, replicated

# Problems a call and device. A CPU wants calls short enough to share out and to interrupt; an
# accelerator wants the whole batch, as far as memory allows.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 256, 2**20
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 2**25, 2**30
_ALIGNMENT = 64


def _chunk_size(job: Job, leaves: list[Any], count: int, workers: int) -> int:
    """Problems a call and device."""
    share = max(1, math.ceil(count / job.mesh.size))
    mapped = (leaf for leaf, axis in zip(leaves, job.axes, strict=True) if axis is not None)
    size = max(1, sum(8 * np.size(leaf) for leaf in mapped) // max(count, 1))
    if job.platform != "cpu":
        return max(1, min(share, _ACCELERATOR_CHUNK, _ACCELERATOR_CHUNK_BYTES // size))
    # A power of two, so that batches of many sizes share a few compilations.
    most = min(
        share // (4 * workers) if workers > 1 else share, _CPU_CHUNK, _CPU_CHUNK_BYTES // size
    )
    return 2 ** (max(most, 1).bit_length() - 1)


class Runner:
    """Runs jobs of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._loop, self._chunk = jit_with(function, _loop), jit_with(function, _chunk)

    def in_one_call(self, job: Job, count: int, leaves: list[Any]) -> Any:
        """For arguments that the host cannot read."""
        chunk = _chunk_size(job, leaves, count, 1)
        return self._loop((job, count, chunk), [replicated(owned(leaf)) for leaf in leaves])

    def in_many_calls(self, job: Job, count: int, leaves: list[Any], progress: bool) -> Any:
        """For concrete arguments. Between calls the host shows progress and hears Ctrl-C."""
        # XLA runs one call on one core, and lets go of the interpreter's lock meanwhile.
        devices, alone = job.mesh.devices, job.mesh.size == 1
        workers = num_cores() if alone and job.platform == "cpu" else 1
        stride = _chunk_size(job, leaves, count, workers) * job.mesh.size
        shardings = [_on(devices[0]) if alone else NamedSharding(job.mesh, s) for s in job.specs]
        arrays, shapes = [], []
        for leaf, axis, sharding in zip(leaves, job.axes, shardings, strict=True):
            x = jax.device_put(leaf, sharding) if axis is None else _on_host(leaf, axis)
            shape = x.shape if axis is None else (stride, *x.shape[1:])
            weak = jax.typeof(leaf).weak_type
            shapes.append(jax.ShapeDtypeStruct(shape, x.dtype, sharding=sharding, weak_type=weak))
            arrays.append(x)
        # Compiled on this thread, since a setting made in a `with` block reaches no other.
        traced = self._chunk.trace((job, alone), shapes)
        if traced.out_info[0].value.needs_cuts.is_set():
            traced = self._chunk.trace((job, False), shapes)
        facts = traced.out_info[0].value
        if facts.closes_over_tracers:
            return self.in_one_call(job, count, leaves)
        compiled = traced.lower().compile()
        x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        # Each worker fills its own rows, since joining large results on one core is slow.
        outputs = [_aligned((count, *x.shape[1:]), x.dtype) for x in traced.out_info[1]]

        def solve_chunk(first: int) -> None:
            rows: Any = slice(first, first + stride)
            if first + stride > count:
                rows = np.minimum(np.arange(first, first + stride), count - 1)
            inputs = job.replace_mapped(lambda x: x[rows], arrays)
            with jax.enable_x64(x64):
                if not alone:
                    inputs = [
                        x if a is None else jax.make_array_from_callback(x.shape, s, x.__getitem__)
                        for x, a, s in zip(inputs, job.axes, shardings, strict=True)
                    ]
                _, results, successes = compiled(inputs)
                if not all(map(np.all, map(np.asarray, successes))):
                    facts.needs_cuts.set()
                for output, result in zip(outputs, results, strict=True):
                    output[first : first + stride] = np.asarray(result)[: count - first]

        firsts = range(0, count, stride)
        with (
            thread_pool(workers if facts.is_thread_safe else 1) as pool,
            _progress_bar(count, progress) as advance,
        ):
            for first, _ in zip(firsts, pool.map(solve_chunk, firsts), strict=True):
                if facts.needs_cuts.is_set():
                    break
                advance(min(stride, count - first))
        if facts.needs_cuts.is_set():
            log_failure()
            return self.in_many_calls(job, count, leaves, progress)
        home = next((d for d in devices if d.process_index == jax.process_index()), None)
        home = None if home == jax.local_devices()[0] else home
        joined = jax.device_put(outputs, home)
        return facts.tree.unflatten(map(_restored, joined, facts.key_kinds, facts.weak_types))


def _loop(function: Callable[..., Any], static: tuple[Job, int, int], leaves: list[Any]) -> Any:
    job, count, chunk = static
    leaves = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, job.axes, strict=True)
    ]
    if count == 0:
        return job.vmapped(function, leaves)

    def chunk_by_chunk(share: list[Any]) -> Any:
        def one_chunk(mapped: list[Any]) -> Any:
            inputs = [x if m is None else m for x, m in zip(share, mapped, strict=True)]
            return job.vmapped(function, inputs)

        stacks = [
            None if axis is None else x.reshape(len(x) // chunk, chunk, *x.shape[1:])
            for x, axis in zip(share, job.axes, strict=True)
        ]
        results = lax.map(one_chunk, stacks)
        return jax.tree.map(lambda x: x.reshape(len(x) * chunk, *x.shape[2:]), results)

    missing = -count % (chunk * job.mesh.size)
    if missing:
        leaves = job.replace_mapped(
            lambda x: jnp.concatenate([x, x[-1:].repeat(missing, 0)]), leaves
        )
    return jax.tree.map(lambda x: x[:count], job.on_each_device(chunk_by_chunk, leaves))


class _Facts(NamedTuple):
    """What the host needs to know of a chunk's call. JAX caches it with the trace."""

    closes_over_tracers: bool
    is_thread_safe: bool
    # Set once a call that only guesses is known not to do.
    needs_cuts: threading.Event
    # What the results lose on their way through NumPy.
    tree: Any
    key_kinds: tuple[Any, ...]
    weak_types: tuple[bool, ...]


def _chunk(
    function: Callable[..., Any], static: tuple[Job, bool], leaves: list[Any]
) -> tuple[Static, list[Any], list[Any]]:
    """The facts, the results, and the successes of the solves that only guess."""
    job, only_guess = static
    one = with_guesses_alone(function) if only_guess else lambda *a, **k: (function(*a, **k), [])
    call = jax.jit(lambda x: job.on_each_device(functools.partial(job.vmapped, one), x))
    jaxpr, (results, successes) = jax.make_jaxpr(call)(leaves), call(leaves)
    results, tree = leaves_and_tree(results)
    types = tuple(map(key_kind, results)), tuple(jax.typeof(x).weak_type for x in results)
    needs_cuts = threading.Event()
    if successes and not can_run_on_failures(jaxpr):
        needs_cuts.set()
    is_thread_safe = not may_block_thread_pool(jaxpr)
    facts = _Facts(has_tracers(jaxpr.consts), is_thread_safe, needs_cuts, tree, *types)
    results = list(map(without_key, results))
    if job.mesh.size > 1:
        # The only communication: after the solves, every process receives every result.
        results = lax.with_sharding_constraint(results, NamedSharding(job.mesh, PartitionSpec()))
    return Static(facts), results, successes


def _restored(array: Any, kind: Any, is_weak: bool) -> Any:
    if is_weak:  # `full_like` is the one public function that makes an array weak
        like = jnp.asarray(array.dtype.type(0).item())
        return jax.vmap(functools.partial(lax.full_like, like))(array.ravel()).reshape(array.shape)
    return as_key(array, kind)


@contextlib.contextmanager
def _progress_bar(count: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    if not is_shown:  # even a disabled bar starts a thread
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=count, unit="problem") as bar:
        yield bar.update


def _on(device: Any) -> Any:
    """The sharding of one device, by the name that this release of JAX has for it."""
    newer = "make_single_device_sharding"
    return getattr(jax.sharding, newer if hasattr(jax.sharding, newer) else "SingleDeviceSharding")(
        device
    )


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that XLA's CPU device can take without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def _on_host(leaf: Any, axis: int) -> np.ndarray:
    array = np.moveaxis(np.asarray(leaf), axis, 0)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
