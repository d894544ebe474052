"""Remembered cuts, which can be made again without an evaluation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import (
    argmax,
    entry,
    epsilon,
    is_at,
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


def depths(memory: Memory, point: Array, level: Array) -> Array:
    """By how much each remembered cut excludes `point` at `level`; 0 unless it clearly does."""
    probes = memory.probes
    terms = probes.normal * (point[None] - probes.x)
    excess = probes.height + terms.sum(1) - jnp.where(probes.is_goal, level, 0)
    rounding = epsilon(point) * jnp.abs(terms).sum(1)
    return jnp.where(probes.finite & (excess > 4 * (probes.noise + rounding)), excess, 0)


def recall(memory: Memory, scores: Array) -> tuple[Array, Array, Probe]:
    """Whether a remembered cut has a positive score, and the best one's slot and probe."""
    slot = argmax(scores)
    probe = jax.tree.map(lambda stack: entry(stack, slot), memory.probes)
    return entry(scores, slot) > 0, slot, probe


def remember(memory: Memory, probe: Probe, is_new: Array, reused: Array, step: Array) -> Memory:
    """Put a new probe in place of the one unused for longest, or mark slot `reused` as used."""
    slot = jnp.where(is_new, argmax(-memory.last_used), reused)
    stale = jax.tree.map(lambda stack: entry(stack, slot), memory.probes)
    probes = with_entry(memory.probes, slot, select(is_new, probe, stale))
    return Memory(probes, jnp.where(is_at(slot, len(probes.row)), step, memory.last_used))
