"""Run a job a chunk at a time: by calls from the host, or by a compiled loop."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxsimplex._backend.platforms import kind_of
from jaxsimplex._backend.xla import lasting_options
from jaxsimplex._batched import sizes, transport
from jaxsimplex._batched.guesses import can_run_on_failures, log_failure, with_guesses_alone
from jaxsimplex._batched.job import Job, jit_with
from jaxsimplex._batched.threads import may_block_thread_pool, num_cores, run_in_threads
from jaxsimplex._pytrees import (
    Static,
    as_key,
    has_tracers,
    is_staging,
    key_kind,
    leaves_and_tree,
    owned,
    replicated,
    without_key,
)

_log = logging.getLogger("jaxsimplex")


@dataclasses.dataclass(eq=False)
class _Record:
    """What the host knows of a function. JAX caches it with the trace of one problem."""

    # What the results lose when they travel as plain arrays.
    tree: Any
    key_kinds: list[Any]
    weak_types: list[bool]
    # Whether guesses alone are known not to be enough, so that the cuts must be compiled.
    needs_cuts: bool = False
    shows_copies: bool = False
    capacity: int = 0
    # By chunk size: the compiled call, and whether several threads may make it at once.
    compiled: dict[int, tuple[Any, bool]] = dataclasses.field(default_factory=dict)


class Runner:
    """Runs jobs of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._loop, self._one = jit_with(function, _loop), jit_with(function, _one)

    def in_one_call(self, job: Job, count: int, leaves: list[Any]) -> Any:
        """Run the chunks in a compiled loop. This is for arguments that the host cannot read."""
        leaves = [replicated(owned(leaf)) for leaf in leaves]
        # Inside `jit` only a constraint can move data, and outside it only a transfer.
        if job.is_placed and not is_staging():
            is_local = [has_tracers(x) or getattr(x, "is_fully_addressable", True) for x in leaves]
            if all(is_local) and job.sharding(None).is_fully_addressable:
                leaves = jax.device_put(leaves, job.sharding(None))
        return self._loop((job, count), leaves)

    def in_many_calls(self, job: Job, count: int, leaves: list[Any], progress: bool) -> Any:
        """Run each chunk by a call from the host, which can show progress and hear Ctrl-C."""
        shapes, only_guess = job.shapes(leaves), job.mesh.size == 1
        traced, record = self._traced(job, only_guess, shapes)
        if record.needs_cuts:
            only_guess, (traced, record) = False, self._traced(job, False, shapes)
        # JAX passes a tracer that the function closes over as one more input.
        if has_tracers(traced.jaxpr.consts) or len(traced.jaxpr.in_avals) > len(shapes):
            return self.in_one_call(job, count, leaves)
        if record.shows_copies and count % job.mesh.size:
            return self.in_one_call(job, count, leaves)
        # XLA runs one call on one core, and lets go of the interpreter's lock meanwhile.
        workers = num_cores() if job.is_on_one_cpu else 1
        size = sizes.choose(job, count, workers, record.capacity, list(record.compiled))
        while size not in record.compiled:
            _log.info("Compiling a chunk of %d problems.", size * job.mesh.size)
            # It is compiled on this thread, since a `with` block's settings reach no other.
            call = jax.jit(functools.partial(_chunk, self._one, job, only_guess))
            chunk = call.trace(job.shapes(leaves, size * job.mesh.size))
            compiled = chunk.lower().compile(lasting_options(kind_of(job.platform)))
            if (fitting := sizes.within_memory(job, size, compiled)) < size:
                size = record.capacity = fitting
            else:
                record.compiled[size] = compiled, not may_block_thread_pool(chunk.jaxpr)
        stride, x64 = size * job.mesh.size, jax.enable_x64.value
        compiled, is_safe = record.compiled[size]
        route = transport.Route(job, leaves, count, stride, traced.out_info[1])

        def solve_chunk(first: int) -> bool:
            with jax.enable_x64(x64), route.allowance():
                results, successes = compiled(route.inputs(first))
                route.keep(first, results)
                return all(route.read(each).all() for each in successes)

        _log.info("Solving %d problems.", count)
        if not run_in_threads(solve_chunk, count, stride, workers if is_safe else 1, progress):
            record.needs_cuts = True
            log_failure()
            return self.in_many_calls(job, count, leaves, progress)
        by_guesses = " The guesses proved them all, so no cut was made." * bool(traced.out_info[2])
        _log.info("All %d problems have ended.%s", count, by_guesses)
        results = zip(route.joined(), record.key_kinds, record.weak_types, strict=True)
        return record.tree.unflatten(_restored(*each) for each in results)

    def _traced(self, job: Job, only_guess: bool, shapes: list[Any]) -> tuple[Any, _Record]:
        traced = self._one.trace((job, only_guess), shapes)
        record, _, successes = traced.out_info
        if not record.value.capacity:
            record.value.needs_cuts = bool(successes) and not can_run_on_failures(traced.jaxpr)
            record.value.shows_copies = sizes.shows_copies(traced.jaxpr)
            record.value.capacity = sizes.capacity(job, shapes, traced.jaxpr, True)
        return traced, record.value


def _one(function: Callable[..., Any], static: tuple[Job, bool], arrays: list[Any]) -> Any:
    """The record, one problem's results, and the successes of its solves that only guess."""
    job, only_guess = static
    call = functools.partial(job.call, function, arrays)
    results, successes = with_guesses_alone(call) if only_guess else (call(), [])
    results, tree = leaves_and_tree(results)
    types = list(map(key_kind, results)), [jax.typeof(x).weak_type for x in results]
    return Static(_Record(tree, *types)), list(map(without_key, results)), successes


def _chunk(one: Callable[..., Any], job: Job, only_guess: bool, leaves: list[Any]) -> Any:
    call = functools.partial(job.vmapped, lambda arrays: one((job, only_guess), arrays)[1:])
    results = job.on_each_device(call, leaves)
    if job.mesh.size == 1:
        return results
    # The only communication: after the solves, every process receives every result.
    return lax.with_sharding_constraint(results, NamedSharding(job.mesh, PartitionSpec()))


def _loop(function: Callable[..., Any], static: tuple[Job, Any], leaves: list[Any]) -> Any:
    job, count = static
    # It is jitted so that the trace which is read below is the one that runs.
    one = jax.jit(functools.partial(job.call, function))
    call = functools.partial(job.vmapped, one)
    shapes, leaves = job.shapes(leaves), job.replace_mapped(jnp.moveaxis, leaves, 0)
    if job.is_placed and job.mesh.size == 1:
        leaves = lax.with_sharding_constraint(leaves, job.sharding(None))
    if jax.export.is_symbolic_dim(count) or count == 0:
        return call(leaves)
    jaxpr = one.trace(shapes).jaxpr
    size = min(math.ceil(count / job.mesh.size), sizes.capacity(job, shapes, jaxpr, False))

    def chunk_by_chunk(share: list[Any]) -> Any:
        def one_chunk(mapped: list[Any]) -> Any:
            return call([x if m is None else m for x, m in zip(share, mapped, strict=True)])

        stacks = [
            None if axis is None else x.reshape(len(x) // size, size, *x.shape[1:])
            for x, axis in zip(share, job.axes, strict=True)
        ]
        results = lax.map(one_chunk, stacks)
        return jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:]), results)

    if sizes.shows_copies(jaxpr) and count % job.mesh.size:  # They cannot be shared out evenly.
        return chunk_by_chunk(leaves)
    leaves = job.replace_mapped(lambda x, _: transport.padded(x, size * job.mesh.size), leaves)
    return jax.tree.map(lambda x: x[:count], job.on_each_device(chunk_by_chunk, leaves))


def _restored(array: Any, kind: Any, is_weak: bool) -> Any:
    if is_weak and not array.weak_type:  # Only `full_like` can make a weak array in public.
        like = array.dtype.type(0).item()
        return jax.vmap(functools.partial(lax.full_like, like))(array.ravel()).reshape(array.shape)
    return as_key(array, kind)
