"""A simplex, kept as a cone in the space of (x, level). Its slice at level 0 is the simplex.

The apex is the least point of the cuts' model. Ray i leaves facet i at unit speed and stays on the
others, and its rise in level is that facet's weight in the bound. Unlike vertices, rays stay finite
where a weight is zero and the simplex is unbounded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, ratio, smaller, where, with_entry
from jaxsimplex._backend import platforms
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.xla import once
from jaxsimplex._methods.base import Facet, Proof, Room, beyond_box

# A sum that is within this many roundings of zero has cancelled, by item size. With fewer, a pivot
# on noise ruins the rays. With many more, weights go negative.
_CANCELLED = {4: 8.0, 8: 4096.0}
# The roundings within which a sum of slopes is zero, and by which a weight may be off.
_BALANCED = 64.0
# Beyond this many, a CPU writes one normal in place faster than it passes over all of them. For a
# batch on an accelerator that write would be a scatter, and a copy of every normal.
_FEW_FACETS = 16


class Cone(NamedTuple):
    """Facet j + 1 begins as a side of the box along variable j, and is zero if that is not free."""

    facets: Facet
    rays: Array
    weights: Array

    @property
    def gap(self) -> Array:
        """How far the apex is below the best value."""
        return dot(self.weights, self.facets.clearance)

    @property
    def edges(self) -> Array:
        """How far each vertex of the simplex is along its ray; 0 if there is none."""
        return ratio(self.gap, self.weights)


def corner(first: Facet, room: Room, closes: Array) -> Cone:
    """The cone of one cut and the corner of the box where it is least.

    If it `closes`, some of each opposite side is mixed into the cut, so that no weight is zero.
    """
    size, up, widths = room.free.size, first.normal < 0, room.below + room.above
    sides = once(where(room.free, where(up, jnp.ones_like(widths), -1), 0))
    zeros = jnp.zeros_like(widths)
    spread = dot(jnp.abs(first.normal), widths) + np.finfo(widths.dtype).tiny ** 0.5
    mixed = where(closes, ratio(spread, widths), 0)
    clearance = first.clearance + dot(mixed, where(up, room.below, room.above))
    first = first._replace(normal=once(first.normal - mixed * sides), clearance=clearance)
    distances = where(up, room.above, room.below)
    walls = where(where(up, room.is_wall_above, room.is_wall_below), widths, 0)
    own = (first.of_goal, clearance, first.rounding, first.wall, jnp.ones_like(clearance))
    others = (zeros, distances, zeros, walls, jnp.abs(first.normal))
    *parts, weights = (lax.concatenate([a[None], b], 0) for a, b in zip(own, others, strict=True))
    outward = where(jnp.eye(size + 1, size, -1, bool), sides, 0)
    normals = where(is_at(0, size + 1)[:, None], first.normal, outward)
    return Cone(Facet(normals, *parts), -outward, weights)


def vertices_of(cone: Cone) -> Array:
    """Those of the simplex, as seen from the best point."""
    return cone.rays * cone.edges[:, None] - dot(cone.facets.clearance, cone.rays)[None]


def rises_of(cone: Cone, facet: Facet) -> tuple[Array, Array]:
    """A cut's rise along each ray, and the size of the terms that this was summed from."""
    level = facet.of_goal * cone.weights
    rises = dot(cone.rays, facet.normal) - level
    sizes = dot(jnp.abs(cone.rays), jnp.abs(facet.normal)) + level
    return where(jnp.abs(rises) > _cancelled(rises) * sizes, rises, 0), sizes


def first_to_vanish(cone: Cone, rises: Array, sizes: Array) -> Array:
    """The facet whose weight a cut first drives to zero: the dual simplex method's ratio test."""
    # Among ties, which are common where weights are zero, this prefers the sturdiest pivot.
    ties = sizes * (_cancelled(rises) * ratio(cone.gap, dot(cone.facets.clearance, sizes)))
    return rough_argmax(-rises / (cone.weights + ties + np.finfo(rises.dtype).tiny))


def pivot(
    cone: Cone, facet: Facet, rises: Array, index: Array, is_due: Array
) -> tuple[Cone, Array]:
    """The cone with one facet replaced, if the new one bounds its ray; and a mark on that facet."""
    marks = is_at(index, rises.size) & is_due & (rises < 0)
    # Ending on a division does what `once` does.
    scales = marks.astype(rises.dtype) / where(marks, -rises, 1)
    here, ray, weight = scales > 0, dot(scales, cone.rays), dot(scales, cone.weights)
    rays, weights = cone.rays + rises[:, None] * ray[None], cone.weights + rises * weight
    # What is left of a cancellation would later pass for a pivot.
    least = _cancelled(rays)
    rays = where(jnp.abs(rays) > least * jnp.abs(cone.rays), rays, 0)
    rest = Cone(cone.facets, rays, where(weights > least * cone.weights, weights, 0))

    def replaced(new: Array, old: Array) -> Array:
        return where(here[:, None] if new.ndim else here, new, old)

    after = jax.tree.map(replaced, Cone(facet, ray, weight), rest)
    if rises.size > _FEW_FACETS and platforms.traced_for() == platforms.CPU:
        normal = where(entry(here, index), facet.normal, entry(cone.facets.normal, index))
        normals = with_entry(cone.facets.normal, index, normal)
        after = after._replace(facets=after.facets._replace(normal=normals))
    return after, here


def shifted(facets: Facet, move: Array, drop: Array) -> tuple[Array, Array]:
    """The clearances and roundings from a new best point. A lower value deepens every past cut."""
    deeper = facets.of_goal * drop
    lost = epsilon(move) / 2 * (dot(jnp.abs(facets.normal), jnp.abs(move)) + deeper)
    clearance = larger(facets.clearance - dot(facets.normal, move) - deeper, 0)
    # A side has no rounding, since x can lie on it. Its weight may be huge, so it errs outward.
    is_rounded = facets.rounding > 0
    clearance += where(is_rounded, lost, 4 * lost + epsilon(move) * clearance)
    return clearance, where(is_rounded, facets.rounding + lost, 0)


def prove(cone: Cone, room: Room, is_mixed: Array) -> Proof:
    """What the weighted sum of the facets shows. It is checked, so bad rays can only weaken it.

    The sum is an affine function that lies below the objective at every feasible point. Sides of
    the box are left out of it, unless they are `mixed` into the other facets.
    """
    (normals, of_goal, clearances, roundings, walls), rays, weights = cone
    steepness, eps = jnp.abs(normals), epsilon(rays)

    def refined(_: Array, y: Array) -> Array:
        return y + dot(rays, dot(y, normals)) + (1 - dot(y, of_goal)) * cone.weights

    weights = lax.fori_loop(np.int32(0), np.int32(2), refined, weights)
    doubts = eps * dot(jnp.abs(rays), dot(jnp.abs(weights), steepness))
    weights = where((weights > doubts) & (is_mixed | (walls == 0)), weights, 0)
    weights /= dot(weights, of_goal)
    slope, sizes, gap = dot(weights, normals), dot(weights, steepness), dot(weights, clearances)

    # What is left of the slope acts across the box, or across the simplex if it is mere rounding.
    edges = ratio(2 * gap, weights - _BALANCED * doubts, float(np.finfo(gap.dtype).max) ** 0.5)
    is_balanced = jnp.all(jnp.abs(slope) <= _BALANCED * eps * sizes)
    extent = once(where(is_balanced, dot(edges, jnp.abs(rays)), jnp.inf))
    down, up = eps * sizes + slope, eps * sizes - slope
    falls_below, falls_above = down * smaller(extent, room.below), up * smaller(extent, room.above)
    box_gap = gap + larger(falls_below, falls_above).sum()
    leaves_below, leaves_above = (side & ~is_mixed for side in room.left_by(extent))
    gap += larger(where(leaves_below, 0, falls_below), where(leaves_above, 0, falls_above)).sum()
    gap = where(gap >= 0, gap, jnp.inf)
    reach, drift = beyond_box(gap, extent, room)
    drift = where(is_mixed, drift, larger(where(leaves_below, down, 0), where(leaves_above, up, 0)))
    reach = where(is_mixed, reach, 0)
    return Proof(gap, dot(weights, roundings), reach, drift, box_gap, sizes, weights)


def _cancelled(like: Array) -> float:
    return _CANCELLED[like.dtype.itemsize] * epsilon(like)
