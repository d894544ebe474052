"""Remembered cuts, which can be made again without an evaluation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import (
    argmax,
    dot,
    entry,
    epsilon,
    is_at,
    ratio,
    select,
    with_entry,
    zeros_like,
)
from jaxsimplex._oracle.probe import Probe


class Memory(NamedTuple):
    """A stack of probes, and the step at which each was last of use."""

    probes: Probe
    last_used: Array


def empty_memory(size: int, blank: Probe) -> Memory:
    return Memory(zeros_like(blank, size), jnp.full(size, -1, jnp.int32))


def recall(memory: Memory, center: Array, level: Array, reach: Array) -> tuple[Array, Array, Probe]:
    """Whether `center` violates a remembered cut, and the deepest one's slot and probe."""
    probes = memory.probes
    terms = probes.normal * (center[None] - probes.x)
    depths = probes.height + terms.sum(1) - jnp.where(probes.is_objective, level, 0)
    rounding = epsilon(center) * jnp.abs(terms).sum(1)
    violated = probes.finite & (depths > 4 * (probes.noise + rounding))
    slot = argmax(jnp.where(violated, ratio(depths, dot(jnp.abs(probes.normal), reach)), -1))
    return entry(violated, slot), slot, jax.tree.map(lambda stack: entry(stack, slot), probes)


def remember(memory: Memory, probe: Probe, is_new: Array, reused: Array, step: Array) -> Memory:
    """Put a new probe in place of the one unused for longest, or mark slot `reused` as used."""
    slot = jnp.where(is_new, argmax(-memory.last_used), reused)
    stale = jax.tree.map(lambda stack: entry(stack, slot), memory.probes)
    probes = with_entry(memory.probes, slot, select(is_new, probe, stale))
    return Memory(probes, jnp.where(is_at(slot, len(probes.row)), step, memory.last_used))
