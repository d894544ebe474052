"""A simplex, stored as a cone of n + 1 facets in the space of (x, level), and the bound it proves.

The cone's slice at level 0 is the simplex. Its apex is the lowest point that the cuts allow. Ray i
is the edge that lies in every facet but i, scaled so that it adds 1 to the clearance of facet i.
Its rise in level is that facet's weight yᵢ. This is a linear program's basis, with y as its dual
solution:

    Σ yᵢ normalᵢ = 0,    Σ yᵢ level_weightᵢ = 1,    gap = Σ yᵢ clearanceᵢ.

So summing the facets with those weights gives level >= -gap, which is the bound. A cut replaces one
facet, by one pivot. Unlike vertices, rays stay finite where a weight is zero and the simplex is
unbounded.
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
from jaxsimplex._simplex.method import Bound, BoxSides, Facet

# By item size: after a pivot, a sum within this many roundings of zero has cancelled. With fewer, a
# later pivot on noise ruins the rays. With many more, weights go negative.
_PIVOT_ROUNDINGS = {4: 8.0, 8: 4096.0}
# A sum of slopes counts as zero within this many roundings, and a weight may be off by as many.
# With fewer, good bounds would get a finite radius. With many more, a faint slope could be missed.
_BALANCED = 64.0
# The weights are corrected this many times before they are summed. Each time squares their error.
_NUM_REFINEMENTS = 2
# Beyond this many facets, a CPU writes one normal in place faster than it passes over all of them.
# For a batch on an accelerator that write would be a scatter, and a copy of every normal.
_FEW_FACETS = 16


class Cone(NamedTuple):
    """Facet j + 1 begins as a side of the box along variable j, and is zero if that is not free."""

    facets: Facet
    # The x part of each ray. Its level part is the weight.
    rays: Array
    weights: Array

    @property
    def gap(self) -> Array:
        """How far the apex is below the best value."""
        return dot(self.weights, self.facets.clearance)

    @property
    def ray_lengths(self) -> Array:
        """How far along its ray each vertex of the simplex is; 0 for a ray that has none."""
        return ratio(self.gap, self.weights)

    @property
    def vertices(self) -> Array:
        """Those of the simplex, as seen from the best point."""
        apex = -dot(self.facets.clearance, self.rays)
        return self.rays * self.ray_lengths[:, None] + apex[None]


def corner(first: Facet, sides: BoxSides, must_be_bounded: Array) -> Cone:
    """The first cone: one cut, and the corner of the box where that cut is least.

    A variable along which the cut has no slope would get a weight of zero. If the simplex
    `must_be_bounded`, a positive multiple of each opposite side of the box is added to the cut to
    prevent that.
    """
    size, is_upper, widths = sides.free.size, first.normal < 0, sides.below + sides.above
    signs = once(where(sides.free, where(is_upper, jnp.ones_like(widths), -1), 0))
    zeros = jnp.zeros_like(widths)
    spread = dot(jnp.abs(first.normal), widths) + np.finfo(widths.dtype).tiny ** 0.5
    mixed = where(must_be_bounded, ratio(spread, widths), 0)
    clearance = first.clearance + dot(mixed, where(is_upper, sides.below, sides.above))
    first = first._replace(normal=once(first.normal - mixed * signs), clearance=clearance)

    distances = where(is_upper, sides.above, sides.below)
    is_artificial = where(is_upper, sides.is_artificial_above, sides.is_artificial_below)
    # These list the fields of a facet that follow its normal, and then its weight.
    of_cut = (*first[1:], jnp.ones_like(clearance))
    of_sides = (zeros, distances, zeros, where(is_artificial, widths, 0), jnp.abs(first.normal))
    pairs = zip(of_cut, of_sides, strict=True)
    *fields, weights = (lax.concatenate([one[None], rest], 0) for one, rest in pairs)
    outward = where(jnp.eye(size + 1, size, -1, bool), signs, 0)
    normals = where(is_at(0, size + 1)[:, None], first.normal, outward)
    return Cone(Facet(normals, *fields), -outward, weights)


def rises_of(cone: Cone, facet: Facet) -> tuple[Array, Array]:
    """How fast a cut's left side rises along each ray, and the terms that this was summed from."""
    of_level = facet.level_weight * cone.weights
    rises = dot(cone.rays, facet.normal) - of_level
    terms = dot(jnp.abs(cone.rays), jnp.abs(facet.normal)) + of_level
    return where(jnp.abs(rises) > _noise_share(rises) * terms, rises, 0), terms


def first_to_vanish(cone: Cone, rises: Array, terms: Array) -> Array:
    """The facet whose weight a cut first drives to zero: the dual simplex method's ratio test."""
    # Ties are common where weights are zero. This breaks them in favour of the sturdiest pivot.
    ties = terms * (_noise_share(rises) * ratio(cone.gap, dot(cone.facets.clearance, terms)))
    return rough_argmax(-rises / (cone.weights + ties + np.finfo(rises.dtype).tiny))


def pivot(
    cone: Cone, facet: Facet, rises: Array, index: Array, is_due: Array
) -> tuple[Cone, Array]:
    """The cone with facet `index` replaced, and a mark on that facet.

    With k for the index, ray k is divided by -riseₖ, and riseᵢ times the result is added to each
    other ray i. Nothing changes unless the pivot `is_due` and riseₖ is negative.
    """
    marks = is_at(index, rises.size) & is_due & (rises < 0)
    # As this ends on a division, XLA computes it only once.
    scales = marks.astype(rises.dtype) / where(marks, -rises, 1)
    here, ray, weight = scales > 0, dot(scales, cone.rays), dot(scales, cone.weights)
    rays, weights = cone.rays + rises[:, None] * ray[None], cone.weights + rises * weight
    # What is left of a cancellation would later pass for a pivot, so it is set to zero.
    noise = _noise_share(rays)
    rays = where(jnp.abs(rays) > noise * jnp.abs(cone.rays), rays, 0)
    rest = Cone(cone.facets, rays, where(weights > noise * cone.weights, weights, 0))

    def replaced(new: Array, old: Array) -> Array:
        return where(here[:, None] if new.ndim else here, new, old)

    after = jax.tree.map(replaced, Cone(facet, ray, weight), rest)
    if rises.size > _FEW_FACETS and platforms.traced_for() == platforms.CPU:
        normal = where(entry(here, index), facet.normal, entry(cone.facets.normal, index))
        normals = with_entry(cone.facets.normal, index, normal)
        after = after._replace(facets=after.facets._replace(normal=normals))
    return after, here


def shifted(facets: Facet, move: Array, drop: Array) -> tuple[Array, Array]:
    """The facets' clearances and roundings, as seen from a new best point.

    A lower best value deepens every past cut of the function, and so shrinks the simplex for free.
    """
    deeper = facets.level_weight * drop
    lost = epsilon(move) / 2 * (dot(jnp.abs(facets.normal), jnp.abs(move)) + deeper)
    clearance = larger(facets.clearance - dot(facets.normal, move) - deeper, 0)
    # A side of the box carries no rounding, since x can lie on it. Its weight may be huge, so its
    # clearance is rounded well outward instead.
    is_rounded = facets.rounding > 0
    clearance += where(is_rounded, lost, 4 * lost + epsilon(move) * clearance)
    return clearance, where(is_rounded, facets.rounding + lost, 0)


def prove(cone: Cone, sides: BoxSides, is_mixed: Array) -> Bound:
    """Sum the facets afresh, and say what that sum proves. Bad rays can only weaken the result.

    For any weights y >= 0 with Σ yᵢ level_weightᵢ = 1, every feasible point has

        level >= slope · x - Σ yᵢ clearanceᵢ,    where slope = Σ yᵢ normalᵢ.

    The slope would be zero with exact weights and no artificial sides. Those sides are left out of
    the sum, since they do not hold everywhere, and what slope they leave becomes the bound's drift.
    That cannot be done if the paper's steps have mixed them into the other facets (`is_mixed`).
    """
    (normals, level_weights, clearances, roundings, box_widths), rays, weights = cone
    abs_normals, eps = jnp.abs(normals), epsilon(rays)

    def refined(_: Array, y: Array) -> Array:
        return y + dot(rays, dot(y, normals)) + (1 - dot(y, level_weights)) * cone.weights

    weights = lax.fori_loop(np.int32(0), np.int32(_NUM_REFINEMENTS), refined, weights)
    weight_errors = eps * dot(jnp.abs(rays), dot(jnp.abs(weights), abs_normals))
    weights = where((weights > weight_errors) & (is_mixed | (box_widths == 0)), weights, 0)
    weights /= dot(weights, level_weights)
    slope, terms, gap = dot(weights, normals), dot(weights, abs_normals), dot(weights, clearances)

    # If the slope is only rounding, all better points lie in the simplex, and so within its extent.
    # Its size is doubled to allow for that rounding. Otherwise they may lie anywhere.
    unbounded = float(np.finfo(gap.dtype).max) ** 0.5
    ray_lengths = ratio(2 * gap, weights - _BALANCED * weight_errors, unbounded)
    is_balanced = jnp.all(jnp.abs(slope) <= _BALANCED * eps * terms)
    extent = once(where(is_balanced, dot(ray_lengths, jnp.abs(rays)), jnp.inf))

    # These are the steepest falls that the slope allows as each variable goes down, and up.
    down, up = eps * terms + slope, eps * terms - slope
    fall_below, fall_above = down * smaller(extent, sides.below), up * smaller(extent, sides.above)
    box_gap = gap + larger(fall_below, fall_above).sum()
    # A fall that the simplex or a true bound ends is added to the gap. Any other is drift.
    drifts_below, drifts_above = (side & ~is_mixed for side in sides.reached_by(extent))
    gap += larger(where(drifts_below, 0, fall_below), where(drifts_above, 0, fall_above)).sum()
    gap = where(gap >= 0, gap, jnp.inf)
    drift = larger(where(drifts_below, down, 0), where(drifts_above, up, 0))
    reach_in_box, drift_past_box = sides.reach_and_drift(gap, extent)
    reach, drift = where(is_mixed, reach_in_box, 0), where(is_mixed, drift_past_box, drift)
    return Bound(gap, dot(weights, roundings), reach, drift, box_gap, terms, weights)


def _noise_share(like: Array) -> float:
    return _PIVOT_ROUNDINGS[like.dtype.itemsize] * epsilon(like)
