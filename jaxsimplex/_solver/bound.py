"""The bound that weighted cuts prove.

For any weights y >= 0 whose objective cuts sum to 1, Σ yₖ hₖ(x) <= f(x) at every feasible x. The
left side is affine, so its least value over the box is a bound. If its slope is zero, that bound
holds everywhere. The cuts are read as the oracle gave them, and the sum is checked, so
errors in the pivots can only weaken the bound. The rays serve once: if the slope is mere rounding,
they say over how short a distance it acts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, epsilon, larger, ratio, smaller
from jaxsimplex._methods.cone import Cone
from jaxsimplex._oracle.probe import UNPRICED, Box
from jaxsimplex._oracle.setting import Point, Setting


class Cuts(NamedTuple):
    """Cut k is `heights[k] + normals[k] @ (x - points[k])`, from row `rows[k]`."""

    points: Array
    normals: Array
    heights: Array
    noises: Array
    rows: Array
    # 1 for a cut of the round's goal, and 0 for one that limits it.
    of_goal: Array


class ProvedGap(NamedTuple):
    # No feasible point of the box is more than this below the best value.
    gap: Array
    # The part of that which is an estimate of rounding.
    rounding: Array
    # The variables along which the weighted cuts still fall at an artificial side of the box.
    is_open: Array
    # How fast they may fall beyond it along the other variables, for all that rounding shows.
    drift: Array
    weights: Array


def prove(
    setting: Setting, box: Box, best: Point, cuts: Cuts, cone: Cone, tolerance: Array
) -> ProvedGap:
    """The bound of these cuts, with the cone's weights."""
    eps, steepness = epsilon(best.x), jnp.abs(cuts.normals)
    weights = _polished(cuts, cone)
    terms = cuts.normals * (best.x[None] - cuts.points)
    slacks = cuts.of_goal * best.value - cuts.heights - terms.sum(1)
    # A cut that passes above the best point shows rounding, or worse, and is charged as much.
    noises = cuts.noises + eps / 4 * jnp.abs(terms).sum(1)
    slacks = jnp.abs(slacks) + noises
    extent = _extent(cuts, cone, weights, dot(weights, slacks))

    weights = jnp.where(cuts.rows == UNPRICED, 0, weights)
    weights /= dot(weights, cuts.of_goal)
    slope, sizes = dot(weights, cuts.normals), dot(weights, steepness)
    below, above = smaller(extent, best.x - box.lower), smaller(extent, box.upper - best.x)
    doubt = eps / 4 * sizes
    falls = larger((slope + doubt) * below, (doubt - slope) * above)
    gap = dot(weights, slacks) + jnp.where(setting.subspace.free, falls, 0).sum()
    leaves = (slope + doubt > 0) & (box.lower > setting.lower) & (extent > below)
    leaves |= (doubt - slope > 0) & (box.upper < setting.upper) & (extent > above)
    # Steep cuts can hide a real slope in their rounding, so that must be small in itself too.
    is_level = _cancels(cuts, weights) & (falls <= tolerance)
    drift = jnp.where(leaves & is_level, jnp.abs(slope) + doubt, 0)
    gap = jnp.where(gap >= 0, gap, jnp.inf)
    return ProvedGap(gap, dot(weights, noises), leaves & ~is_level, drift, weights)


def _cancels(cuts: Cuts, weights: Array) -> Array:
    """Along which axes the weighted slopes sum to zero, within the rounding of such a sum."""
    rounding = (len(weights) + 3) * epsilon(weights) * dot(weights, jnp.abs(cuts.normals))
    return jnp.abs(dot(weights, cuts.normals)) <= rounding


def _polished(cuts: Cuts, cone: Cone) -> Array:
    """The cone's weights after iterative refinement, and zero where they are mere rounding."""
    weights = cone.weights
    for _ in range(2):
        missing = 1 - dot(weights, cuts.of_goal)
        weights += dot(cone.rays, dot(weights, cuts.normals)) + missing * cone.weights
    return jnp.where(weights > _uncertainty(cuts, cone, weights), weights, 0)


def _uncertainty(cuts: Cuts, cone: Cone, weights: Array) -> Array:
    """How far one rounding of each slope could move each weight."""
    sizes = dot(jnp.abs(weights), jnp.abs(cuts.normals))
    return epsilon(sizes) * dot(jnp.abs(cone.rays), sizes)


def _extent(cuts: Cuts, cone: Cone, weights: Array, gap: Array) -> Array:
    """The width of the simplex along each axis, or inf. It scales only the slope's rounding."""
    least = weights - (len(weights) + 3) * _uncertainty(cuts, cone, weights)
    lengths = ratio(2 * gap, least, jnp.inf)
    widths = jnp.where(cone.rays == 0, 0, jnp.abs(cone.rays) * lengths[:, None]).max(0)
    return jnp.where(_cancels(cuts, weights).all(), widths, jnp.inf)
