"""Remembered cuts, which can be made again without an evaluation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import entry, is_at, ratio, select, where, with_entry, zeros_like
from jaxsimplex._backend.bits import argmax
from jaxsimplex._oracle.cuts import Cut, Tier
from jaxsimplex._problem.problem import Problem


class Memory(NamedTuple):
    """A stack of cuts, and the step at which each was last of use."""

    cuts: Cut
    last_used: Array
    # False after a remembered cut that replaced no facet, or it would be chosen again and again.
    is_trusted: Array


def empty_memory(size: int, like: Cut) -> Memory:
    return Memory(zeros_like(like, size), jnp.full(size, -1, jnp.int32), jnp.ones((), bool))


def recall(
    problem: Problem, memory: Memory, best: Cut, way: Array, level: Array
) -> tuple[Array, Cut]:
    """The slot and cut that exclude the query soonest on the way there; NOWHERE if none does."""
    cuts, is_goal = memory.cuts, memory.cuts.tier == best.tier
    ways, rises = cuts.slope * (best.x[None] - cuts.x), cuts.slope * way[None]
    clearances = where(is_goal, best.value, 0) - cuts.value - ways.sum(1)
    rise = rises.sum(1) - where(is_goal, level, 0)
    noise = problem.function_eps * (cuts.terms + jnp.abs(ways).sum(1)) + cuts.extra_error
    excludes = (
        (cuts.tier > Tier.NOWHERE) & (rise - jnp.abs(clearances) > 4 * noise) & memory.is_trusted
    )
    slot = argmax(where(excludes, 1 - ratio(clearances, rise), 0))
    cut = jax.tree.map(lambda stack: entry(stack, slot), cuts)
    return slot, cut._replace(tier=where(entry(excludes, slot), cut.tier, Tier.NOWHERE))


def remember(
    memory: Memory, cut: Cut, is_new: Array, slot: Array, marks: Array | None, step: Array
) -> Memory:
    """Put a new cut in place of the one unused for longest, or mark `slot` as used."""
    slot = where(is_new, argmax(-memory.last_used), slot)
    stale = jax.tree.map(lambda stack: entry(stack, slot), memory.cuts)
    cuts = with_entry(memory.cuts, slot, select(is_new, cut, stale))
    last_used = where(is_at(slot, memory.last_used.size), step, memory.last_used)
    return Memory(cuts, last_used, is_new | (marks is None or marks.any()))
