"""The dual active-set method of Goldfarb and Idnani (1983), in one matrix of directions.

Each free variable has a slot, with a direction dⱼ. A slot is free, or holds a cut with normal aⱼ.

- aⱼ @ dₖ is 1 if j == k, and otherwise 0.
- The free directions are orthonormal under the Hessian, and orthogonal to the others.

A direction with no curvature is never free. So with no Hessian this is the dual simplex method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, ratio, where, with_entry
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.xla import once
from jaxsimplex._problem.subspace import negligible

# A curvature counts if it is this many of its roundings, and likewise a normal's free part.
_CURVED, _INDEPENDENT = 8.0, 32.0


class Curvature(NamedTuple):
    """A Hessian over the free variables, and the diagonal of it and of its inverse."""

    hessian: Array
    diagonal: Array
    flexibility: Array


class WorkingSet(NamedTuple):
    directions: Array
    is_free: Array
    is_held: Array
    # The multiplier of each held cut, and the length of its normal.
    multipliers: Array
    lengths: Array


class Pivot(NamedTuple):
    """What one step toward a violated cut did."""

    slots: WorkingSet
    move: Array
    # What the cut's multiplier rose by. It is inf if the held cuts contradict this one.
    rise: Array
    # The slot that changed, and whether it now holds the cut. If not, it was set free.
    slot: Array
    holds: Array


def factor(
    hessian: Array, diagonal: Array, free: Array, sizes: Array | None = None
) -> tuple[Array, Array, Array]:
    """Directions for the variables in turn, which of them are curved, and whether none is concave.

    The rest are dual to the normals of their own variables' bounds. Given the variables' `sizes`,
    the most curved goes next, which costs more, and keeps the flat directions short.
    """

    def add(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        directions, is_curved, floors, is_convex, remaining = carry
        index = index if sizes is None else rough_argmax(remaining)
        here, own = is_at(index, free.size), entry(diagonal, index)
        overlaps = dot(directions, entry(hessian, index))
        shared = where(is_curved, overlaps, 0)
        direction = where(here & free, 1, -dot(shared, directions))
        curvature, floor = own - jnp.sum(shared**2), _least_curvature(direction, diagonal)
        bends = curvature > floor
        # Along a flat direction, a convex function's gradient does not change at all.
        is_convex &= jnp.all(is_curved | (overlaps**2 <= _CURVED * floors * own))
        is_convex &= curvature >= -_CURVED * floor
        direction *= lax.rsqrt(where(bends, curvature, 1))
        directions, floors = with_entry((directions, floors), index, (direction, floor))
        if sizes is not None:
            take_rows = where(bends, (dot(hessian, direction) * sizes) ** 2, 0)
            remaining = where(here | (remaining < 0), -1, larger(remaining - take_rows, 0))
        return directions, is_curved | (here & bends), floors, is_convex, remaining

    start = (jnp.zeros_like(hessian), jnp.zeros_like(free), 0 * diagonal, jnp.ones((), bool))
    # The curvature that each variable has left, or -1 once it has had its turn.
    remaining = None if sizes is None else jnp.abs(diagonal) * sizes**2
    directions, is_curved, _, is_convex, _ = lax.fori_loop(
        jnp.int32(0), jnp.int32(free.size), add, (*start, remaining)
    )
    return directions, is_curved, is_convex


def pivot(
    slots: WorkingSet,
    curvature: Curvature | None,
    normal: Array,
    length: Array,
    violation: Array,
    may_drop: Array,
) -> Pivot:
    """Raise a cut's multiplier until it is met, or until that of one that it `may_drop` is zero."""
    directions, is_free, is_held, multipliers, lengths = slots
    eps, rates = epsilon(normal), dot(directions, normal)
    blocks = may_drop & (rates * lengths > negligible(normal) * length)
    # Among ties, the largest pivot.
    tie = eps * jnp.sum(multipliers * lengths)
    slot = rough_argmax(where(blocks, -(multipliers * lengths + tie) / (rates * lengths), -jnp.inf))
    rise = once(where(entry(blocks, slot), entry(multipliers, slot) / entry(rates, slot), jnp.inf))
    if curvature is None:
        new = entry(directions, slot) / entry(rates, slot)
        change, move, holds = jnp.outer(rates, new), -violation * new, jnp.ones((), bool)
    else:
        along = where(is_free, rates, 0)
        squared, downhill = jnp.sum(along**2), dot(along, directions)
        least = (_INDEPENDENT * eps) ** 2 * jnp.sum(normal**2 * curvature.flexibility)
        squared = once(where(squared > least, squared, 0))
        adds = violation < rise * squared
        rise = once(where(adds, violation / squared, rise))
        slot = where(adds, rough_argmax(jnp.abs(along)), slot)
        old, rate = entry(directions, slot), entry(rates, slot)
        bend, overlaps = lax.cond(
            adds, lambda: (0 * rate, 0 * rates), lambda: _overlaps(directions, curvature, old)
        )
        holds, norm = bend == 0, jnp.sqrt(squared)
        new = where(adds, downhill / squared, old / where(holds, rate, bend))
        # A reflection turns the free directions so that only one of them crosses the cut.
        mirror = (downhill + where(rate < 0, -norm, norm) * old) / (squared + norm * abs(rate))
        shares = where(holds, rates - along, where(is_held, overlaps, 0))
        change = jnp.outer(shares, new) + jnp.outer(
            where(holds, along, 0), where(adds, mirror, new)
        )
        move = where(squared > 0, -rise * downhill, 0)
        move -= where(holds & ~adds, (violation - rise * squared) * new, 0)

    is_possible = rise < jnp.inf
    here = is_at(slot, multipliers.size) & is_possible
    changed = where(is_possible, directions - change, directions)
    multipliers = where(is_held & is_possible, larger(multipliers - rise * rates, 0), multipliers)
    slots = WorkingSet(
        where(here[:, None], new[None], changed),
        where(here, ~holds, is_free),
        where(here, holds, is_held),
        where(here, 0, multipliers),
        where(here, length, lengths),
    )
    return Pivot(slots, where(is_possible, move, 0), rise, slot, holds & is_possible)


def _overlaps(directions: Array, curvature: Curvature, direction: Array) -> tuple[Array, Array]:
    """Its length under the Hessian, or 0 if it is flat, and each direction's part along it."""
    pushed = dot(direction, curvature.hessian)
    squared = jnp.sum(pushed * direction)
    bend = jnp.sqrt(where(squared > _least_curvature(direction, curvature.diagonal), squared, 0))
    return bend, dot(directions, pushed) * ratio(1, bend)


def _least_curvature(direction: Array, diagonal: Array) -> Array:
    return _CURVED * epsilon(direction) * jnp.sum(direction**2 * jnp.abs(diagonal))
