"""The dual active-set method of Goldfarb and Idnani (1983), in one matrix of directions.

There are as many directions dⱼ as free variables. Each is either *free*, or belongs to an *active*
constraint with the normal aⱼ. Two properties are kept:

- aⱼ @ dₖ is 1 if j == k, and otherwise 0. So dⱼ moves one active constraint and no other.
- The free directions are orthonormal under the Hessian, and orthogonal under it to the others.

The minimum on the active constraints is then x - Σ cⱼ dⱼ, where cⱼ is the slope along a free
direction, or the violation of an active constraint. A direction with no curvature is never free, so
with no Hessian this is the dual simplex method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, ratio, where, with_entry
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.xla import once
from jaxsimplex._problem.equalities import least_pivot

# A curvature counts if it is this many of its roundings. With fewer, a flat direction would seem
# curved, and a step along it would be huge. With many more, a weak ridge would be ignored.
_CURVED = 8.0
# Likewise for the part of a normal that lies along the free directions. If that does not count, the
# new constraint depends on the active ones, and must replace one of them.
_INDEPENDENT = 32.0


class Hessian(NamedTuple):
    """A Hessian over the free variables. The diagonals set the scale of its rounding."""

    matrix: Array
    diagonal: Array
    inverse_diagonal: Array
    # The diagonal as it was measured. The one above may have a floor, for telling what is flat.
    curvatures: Array


class WorkingSet(NamedTuple):
    # One direction in each row. A variable that its bounds or the equalities fix has an unused one,
    # for which both marks are false.
    directions: Array
    is_free: Array
    is_active: Array
    # The multiplier of each active constraint, and the length of its normal.
    multipliers: Array
    lengths: Array


class Pivot(NamedTuple):
    """What one step toward a violated constraint did."""

    working_set: WorkingSet
    move: Array
    # What the constraint's multiplier rose by. It is inf if the active ones contradict it.
    rise: Array
    # The direction that changed, and whether it is now that constraint's. If not, it was set free.
    place: Array
    is_added: Array


def factor(
    hessian: Array, diagonal: Array, free: Array, sizes: Array | None = None
) -> tuple[Array, Array, Array]:
    """Directions for the variables in turn, which of them are curved, and whether none is concave.

    This is Gram-Schmidt under the Hessian. A direction that is not curved moves its own variable by
    1, so a bound on that variable can be made active. Given the variables' `sizes`, the most curved
    variable goes next, which costs more and keeps the flat directions short.
    """

    def add(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        directions, is_curved, floors, is_convex, remaining = carry
        index = index if sizes is None else rough_argmax(remaining)
        here, own = is_at(index, free.size), entry(diagonal, index)
        overlaps = dot(directions, entry(hessian, index))
        shared = where(is_curved, overlaps, 0)
        direction = where(here & free, 1, -dot(shared, directions))
        curvature, floor = own - jnp.sum(shared**2), _least_curvature(direction, diagonal)
        curves = curvature > floor
        # Along a flat direction, a convex function's gradient does not change at all.
        is_convex &= jnp.all(is_curved | (overlaps**2 <= _CURVED * floors * own))
        is_convex &= curvature >= -_CURVED * floor
        direction *= lax.rsqrt(where(curves, curvature, 1))
        directions, floors = with_entry((directions, floors), index, (direction, floor))
        if sizes is not None:
            explained = where(curves, (dot(hessian, direction) * sizes) ** 2, 0)
            remaining = where(here | (remaining < 0), -1, larger(remaining - explained, 0))
        return directions, is_curved | (here & curves), floors, is_convex, remaining

    start = (jnp.zeros_like(hessian), jnp.zeros_like(free), 0 * diagonal, jnp.ones((), bool))
    # This is the curvature that each variable has left, or -1 once it has had its turn.
    remaining = None if sizes is None else jnp.abs(diagonal) * sizes**2
    directions, is_curved, _, is_convex, _ = lax.fori_loop(
        jnp.int32(0), jnp.int32(free.size), add, (*start, remaining)
    )
    return directions, is_curved, is_convex


def pivot(
    old: WorkingSet,
    hessian: Hessian | None,
    normal: Array,
    length: Array,
    violation: Array,
    may_drop: Array,
) -> Pivot:
    """Raise a violated constraint's multiplier until it is met, or an active one's falls to zero.

    In the first case the constraint takes over a free direction. In the second, the other one is
    dropped. Its direction is set free if it curves, and otherwise passes to the new constraint.
    """
    directions, is_free, is_active, multipliers, lengths = old
    eps, rates = epsilon(normal), dot(directions, normal)
    blocks = may_drop & (rates * lengths > least_pivot(eps) * length)
    # This is the ratio test. The small term makes the largest pivot win a tie.
    tie = eps * jnp.sum(multipliers * lengths)
    index = rough_argmax(
        where(blocks, -(multipliers * lengths + tie) / (rates * lengths), -jnp.inf)
    )
    rise = where(entry(blocks, index), entry(multipliers, index) / entry(rates, index), jnp.inf)
    rise = once(rise)
    if hessian is None:
        new = entry(directions, index) / entry(rates, index)
        change, move, is_added = jnp.outer(rates, new), -violation * new, jnp.ones((), bool)
    else:
        # For each unit of the multiplier, x moves by -downhill and the violation falls by
        # `squared`.
        along = where(is_free, rates, 0)
        squared, downhill = jnp.sum(along**2), dot(along, directions)
        least = (_INDEPENDENT * eps) ** 2 * jnp.sum(normal**2 * hessian.inverse_diagonal)
        squared = once(where(squared > least, squared, 0))
        is_met = violation < rise * squared
        rise = once(where(is_met, violation / squared, rise))
        index = where(is_met, rough_argmax(jnp.abs(along)), index)
        replaced, rate = entry(directions, index), entry(rates, index)
        own_length, overlaps = lax.cond(
            is_met, lambda: (0 * rate, 0 * rates), lambda: _overlaps(directions, hessian, replaced)
        )
        is_added, norm = own_length == 0, jnp.sqrt(squared)
        new = where(is_met, downhill / squared, replaced / where(is_added, rate, own_length))
        # A reflection turns the free directions so that only one of them crosses the constraint.
        mirror = (downhill + where(rate < 0, -norm, norm) * replaced) / (squared + norm * abs(rate))
        shares = where(is_added, rates - along, where(is_active, overlaps, 0))
        change = jnp.outer(shares, new)
        change += jnp.outer(where(is_added, along, 0), where(is_met, mirror, new))
        move = where(squared > 0, -rise * downhill, 0)
        move -= where(is_added & ~is_met, (violation - rise * squared) * new, 0)

    is_possible = rise < jnp.inf
    here = is_at(index, multipliers.size) & is_possible
    changed = where(is_possible, directions - change, directions)
    multipliers = where(is_active & is_possible, larger(multipliers - rise * rates, 0), multipliers)
    after = WorkingSet(
        where(here[:, None], new[None], changed),
        where(here, ~is_added, is_free),
        where(here, is_added, is_active),
        where(here, 0, multipliers),
        where(here, length, lengths),
    )
    return Pivot(after, where(is_possible, move, 0), rise, index, is_added & is_possible)


def _overlaps(directions: Array, hessian: Hessian, direction: Array) -> tuple[Array, Array]:
    """A direction's length under the Hessian, or 0 if it is flat; and each one's part along it."""
    product = dot(direction, hessian.matrix)
    squared = jnp.sum(product * direction)
    length = jnp.sqrt(where(squared > _least_curvature(direction, hessian.diagonal), squared, 0))
    return length, dot(directions, product) * ratio(1, length)


def _least_curvature(direction: Array, diagonal: Array) -> Array:
    return _CURVED * epsilon(direction) * jnp.sum(direction**2 * jnp.abs(diagonal))
