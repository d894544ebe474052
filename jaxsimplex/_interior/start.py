"""The first iterate: well inside every cone, with the multipliers that the weights ask for.

The multipliers of a site must sum to its *weight*, which is the Lagrangian's slope by its level.
One pass backward through the program gives all the weights, however deeply the sites are nested.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    clipped,
    dot,
    generic_weights,
    larger,
    ratio,
    smaller,
    where,
    zeros_like,
)
from jaxsimplex._interior.cones import Lorentz, column_sums
from jaxsimplex._interior.lifted import (
    BOUNDS,
    CONSTRAINTS,
    NORM,
    Block,
    Pieces,
    has_plain_kinks,
    if_present,
    is_present,
    run_lifted,
    sites_by_function,
)
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import size_of

# x begins this share of its size inside its bounds, or of their width if that is less. Much nearer,
# the first steps would be spent on leaving the bounds. Much further, a good x0 would be lost.
_INSIDE = 0.25
# Where kinks are plain, x also moves this share of its size, since x0 is often on one of them.
_OFF_KINKS = 1e-3
# The constraints' slacks and multipliers begin with this many times the gap that the objective
# suggests. With too little, the gap closes before the constraints are met, and the steps jam. Each
# hundredfold excess costs only an iteration or two.
_BOOST = 30.0
# An optimum counts as zero below this share of 1, or its square times the first value. With much
# less, the path would chase the rounding of an exact fit. With more, it would stop short of a small
# optimum.
_LEAST_SCALE = 1e-3


class Iterate(NamedTuple):
    """A point of the lifted problem, or a move. Each list has an entry for every block."""

    x: Array
    levels: list[Any]
    slacks: list[Array]
    multipliers: list[Array]


class Start(NamedTuple):
    iterate: Iterate
    # The pieces that take part. One that is absent, or whose site has no weight, does not.
    are_live: list[Array]
    # How far above its limit each piece may lie on the path. Only constraints and bounds get any.
    rooms: list[Any]
    # A rough guess at how far the objective can fall.
    gap: Array
    # The size of the objective's slope by each free variable.
    slope_terms: Array
    # What an error is relative to if the optimum is near zero.
    least_scale: Array
    # The functions are finite there; and no weight is negative, which would make a kink concave.
    is_finite: Array
    is_convex: Array


def first_iterate(
    problem: Problem, space: SearchSpace, blocks: list[Block], widening: Array, room: Array
) -> Start:
    """It expects x to move by `widening` times its size, and multipliers as much larger.

    The path is to loosen each constraint and bound by `room` times its size.
    """
    size = widening * size_of(space.within_bounds(problem.start))
    x, zeros = (
        _first_point(problem, space, size),
        [block.zero_levels(size.dtype) for block in blocks],
    )

    def lifted(x: Array, shifts: list[Any]) -> Any:
        value, notes, _ = run_lifted(problem, blocks, x, _above_pieces, shifts)
        rows = [
            None if b.has_level else if_present(n[0]) for b, n in zip(blocks, notes, strict=True)
        ]
        return (value, rows), notes

    (value, rows), pull_back, notes = jax.vjp(lifted, x, zeros, has_aux=True)
    one = jnp.ones_like(value)
    gradient, weights = pull_back((one, zeros_like(rows)))
    gap = jnp.abs(value) + dot(jnp.abs(gradient), size)
    gap = widening * where(gap > 0, gap, 1)

    # The constraints and bounds come first, since the weights of the sites inside depend on them.
    limits = {}
    for block, (pieces, _, _) in zip(blocks, notes, strict=True):
        if block.kind == BOUNDS:
            is_live = is_present(pieces) & (space.lower < space.upper)[None]
            limits[BOUNDS] = where(is_live, -pieces, 1), is_live
        elif block.kind == CONSTRAINTS:
            limits[CONSTRAINTS] = (
                _slacks_of_constraints(problem, x, size, pieces),
                is_present(pieces),
            )
    count = larger(sum(live.sum(dtype=x.dtype) for _, live in limits.values()) + 0 * gap, 1)
    of_limits = {
        kind: where(live, _BOOST * gap / count / s, 0) for kind, (s, live) in limits.items()
    }
    if CONSTRAINTS in limits and sites_by_function(problem)[CONSTRAINTS].lifted:
        weights = pull_back((one, [of_limits.get(block.kind) for block in blocks]))[1]

    product = gap / max(sum(shares.size for _, _, shares in notes if shares is not None), 1)
    columns, is_convex = [], jnp.ones((), bool)
    for block, (pieces, level, shares), weight in zip(blocks, notes, weights, strict=True):
        if block.has_level:
            columns.append((level, *_of_site(block, pieces, level, shares, weight, product)))
            is_convex &= ~jnp.any(weight < 0)
        else:
            own, is_live = limits[block.kind]
            columns.append((None, own, of_limits[block.kind], is_live))
    levels, slacks, multipliers, are_live = ([each[k] for each in columns] for k in range(4))
    total = functools.reduce(jnp.add, map(jnp.sum, [*slacks, *multipliers]), value + gradient.sum())
    is_finite = jnp.isfinite(total) & space.is_on_branch(problem, x)
    least_scale = _LEAST_SCALE * larger(_LEAST_SCALE * jnp.abs(value) / widening, smaller(gap, 1))
    return Start(
        Iterate(x, levels, slacks, multipliers),
        are_live,
        [
            room / widening * _size_of_limits(b, s, size)
            for b, s in zip(blocks, slacks, strict=True)
        ],
        gap,
        space.subspace.reduce_sizes(jnp.abs(gradient)),
        least_scale,
        is_finite,
        is_convex,
    )


def _size_of_limits(block: Block, slacks: Array, size: Array) -> Any:
    """A bound may be far from x, so its slack overstates its size. A site has no limit."""
    if block.has_level:
        return 0
    return slacks if block.kind == CONSTRAINTS else smaller(slacks, size[None])


def _first_point(problem: Problem, space: SearchSpace, size: Array) -> Array:
    x = space.within_bounds(problem.start)
    if has_plain_kinks(problem):
        x = functions.beside(problem, x, _OFF_KINKS * size_of(x))
    if not problem.structure.has_bounds:
        return x
    margin = _INSIDE * smaller(size, space.upper - space.lower)
    return clipped(x, space.lower + margin, space.upper - margin)


def _above_pieces(block: Block, pieces: Pieces, shift: Any) -> tuple[Array | None, Any]:
    """A level as far above its pieces as those are apart, and the share of each in its weight."""
    if not block.has_level:
        return None, (pieces.stacked, None, None)
    fixed = lax.stop_gradient(pieces)
    z, top = fixed.stacked, fixed.value
    spread = jnp.mean(top if block.kind == NORM else where(is_present(z), top - z, 0))
    level = if_present(top) + where(spread > 0, spread, 1)
    if block.kind == NORM:
        shares = z / level
    else:
        shares = where(is_present(z), 1 / (level - z), 0)
        shares = ratio(shares, column_sums(shares))
    return level + shift + pieces.changes().total(jnp.multiply, shares), (z, level, shares)


def _slacks_of_constraints(problem: Problem, x: Array, size: Array, rows: Array) -> Array:
    """Each is as large as its row, or as the change of that over the size of x."""
    values = functools.partial(functions.values, problem, CONSTRAINTS)
    change = jax.jvp(values, (x,), (generic_weights(x) * size,))[1][None]
    slacks = larger(where(jnp.isfinite(change), jnp.abs(change), 0), jnp.abs(if_present(rows)))
    return where(slacks == 0, 1, slacks)


def _of_site(
    block: Block, pieces: Array, level: Array, shares: Array, weight: Array, product: Array
) -> tuple[Array, Array, Array]:
    """Slacks, multipliers and live pieces. Slacks are widened until s y is at least `product`."""
    is_live = weight > 0
    if block.kind == NORM:
        weight = where(is_live, weight, 1)
        slacks = Lorentz.slacks(larger(product / weight, level), pieces)
        return slacks, jnp.concatenate([weight, weight * shares]), is_live
    is_live = is_live & is_present(pieces)
    multipliers = where(is_live, weight * shares, 0)
    return (
        where(is_live, larger(ratio(product, multipliers), level - pieces), 1),
        multipliers,
        is_live,
    )
