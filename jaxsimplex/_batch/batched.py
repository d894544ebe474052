"""`batched`: a compiled `vmap` in chunks, over cores, devices and processes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from jaxsimplex._batch.threads import may_block_thread_pool, num_cores, thread_pool

# Problems a call and device. A CPU wants calls short enough to share out and to interrupt; an
# accelerator wants the whole batch, as far as memory allows.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 256, 2**20
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 2**25, 2**30
_AXIS = "problems"


@dataclasses.dataclass(frozen=True)
class _Job:
    """What is fixed at compile time."""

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
        specs = {"in_specs": (self.specs,), "out_specs": PartitionSpec(_AXIS)}
        return jax.shard_map(function, mesh=self.mesh, check_vma=False, **specs)(leaves)

    def replace_mapped(self, function: Callable[[Any], Any], leaves: Sequence[Any]) -> list[Any]:
        return [
            x if axis is None else function(x) for x, axis in zip(leaves, self.axes, strict=True)
        ]


def batched(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    *,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Like `jax.vmap(fn)`, but compiled, in bounded memory, and on every core or device.

    Args:
      fn: A function of one problem's data, which usually calls `minimize`. As under `jax.jit`,
        it is traced once for each set of shapes.
      in_axes: As for `jax.vmap`. Outputs have the batch on axis 0.
      devices: The devices to use; all of them by default. With several processes, each makes
        the same call with the same data, and each receives all results.
      progress: Show a progress bar.

    Called inside `jit` or `grad`, it works through the chunks on one core of each device, and
    shows no progress. For speed, put those inside: `batched(jax.grad(loss))`.

    >>> import jax.numpy as jnp, jaxsimplex
    >>> def median(data):
    ...     return jaxsimplex.minimize(lambda x: jnp.abs(x - data).sum(), 0.0).x
    >>> jaxsimplex.batched(median)(jnp.array([[1.0, 5, 2], [7, 3, 9]])).round(2).tolist()
    [2.0, 7.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one problem's data, not {type(fn).__name__}.")
    if devices is not None and not (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")

    @functools.wraps(fn, updated=())
    def run(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))
        axes = _read_axes(in_axes, args, kwargs)
        count = _batch_size(leaves, axes)
        axes = tuple(a if a is None else a % np.ndim(x) for x, a in zip(leaves, axes, strict=True))
        kinds = tuple(jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves)
        leaves = [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in leaves]
        job = _Job(fn, tree, axes, tuple(devices or jax.devices()), kinds)
        if count == 0 or not all(map(_is_local, leaves)):
            return _in_one_call(job, count, _chunk_size(job, leaves, count, 1), leaves)
        return _in_many_calls(job, count, leaves, progress)

    return run


def _read_axes(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    axes: list[Any] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0),
            (args, kwargs),
            is_leaf=lambda node: node is None,
        )
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an integer, or have one entry for each of the {len(args)} "
            f"arguments, as in in_axes=(None, 0). It is {in_axes!r}."
        ) from error
    return tuple(axes)


def _batch_size(leaves: list[Any], axes: tuple[Any, ...]) -> int:
    sizes = set()
    for leaf, axis in zip(leaves, axes, strict=True):
        if axis is not None:
            if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"in_axes asks for axis {axis!r} of an argument of shape {np.shape(leaf)}. "
                    "Give None for arguments that all problems share, as in in_axes=(None, 0)."
                )
            sizes.add(np.shape(leaf)[axis])
    if len(sizes) != 1:
        raise ValueError(
            f"The axes named by in_axes must have one common size, but have {sorted(sizes)}. "
            "Give None for arguments that all problems share, and an axis for at least one."
        )
    return sizes.pop()


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_local(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)


def _chunk_size(job: _Job, leaves: list[Any], count: int, workers: int) -> int:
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


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _in_one_call(job: _Job, count: int, chunk: int, leaves: list[Any]) -> Any:
    """The chunks as a compiled loop, for arguments that the host cannot read."""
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
def _one_call(job: _Job, leaves: list[Any]) -> Any:
    results = job.on_each_device(job.vmapped, leaves)
    if len(job.devices) == 1:
        return results
    # The only communication: after the solves, every process receives every result.
    return lax.with_sharding_constraint(results, NamedSharding(job.mesh, PartitionSpec()))


def _in_many_calls(job: _Job, count: int, leaves: list[Any], progress: bool) -> Any:
    # XLA runs one call on one core, and lets go of the interpreter's lock meanwhile.
    alone = len(job.devices) == 1
    workers = num_cores() if alone and job.devices[0].platform == "cpu" else 1
    chunk = _chunk_size(job, leaves, count, workers)
    stride = chunk * len(job.devices)
    shardings: list[Any] = [
        jax.sharding.SingleDeviceSharding(job.devices[0])
        if alone
        else NamedSharding(job.mesh, spec)
        for spec in job.specs
    ]
    with jax.ensure_compile_time_eval():
        arrays = [
            jax.device_put(leaf, sharding) if axis is None else np.moveaxis(_on_host(leaf), axis, 0)
            for leaf, axis, sharding in zip(leaves, job.axes, shardings, strict=True)
        ]
    shapes = [
        x if axis is None else jax.ShapeDtypeStruct((stride, *x.shape[1:]), x.dtype, sharding=s)
        for x, axis, s in zip(arrays, job.axes, shardings, strict=True)
    ]
    jaxpr = jax.make_jaxpr(functools.partial(_one_call, job))(shapes)
    if any(isinstance(value, jax.core.Tracer) for value in jaxpr.consts):
        return _in_one_call(job, count, _chunk_size(job, leaves, count, 1), leaves)
    if workers > 1 and may_block_thread_pool(jaxpr):
        workers = 1
    compiled, x64 = _one_call.lower(job, shapes).compile(), jax.config.jax_enable_x64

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
        thread_pool(workers) as pool,
        tqdm(total=count, unit="problem", disable=not progress) as bar,
    ):
        for first, part in zip(firsts, pool.map(solve_chunk, firsts), strict=True):
            parts.append(part)
            bar.update(min(stride, count - first))
    home = next((d for d in job.devices if d.process_index == jax.process_index()), None)
    home = None if home == jax.local_devices()[0] else home
    return jax.device_put(jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts), home)


def _on_host(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
