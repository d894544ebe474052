"""Regions around a center of their own, which need no best point: what `as_optax` steps.

A simplex is kept here by its vertices. Users store these fields with their optimizer's state, so
they must not change.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, entry, epsilon, generic_direction, is_at, ratio
from jaxsimplex._methods.embedding import embed

# A contradiction between cuts must exceed rounding by this factor, as the data were rounded too.
CLEAR_OF_ROUNDING = 8.0
# The simplex is spent once its facets are uncertain by this many of its heights, in total.
_MOST_ERROR = 3.0
# The βᵢ of a cut through the centroid sum to 1. Far less means that it missed.
_LEAST_BITE = 0.1
# A level shift by less than this share of the simplex is no progress.
_LEAST_SHIFT = 1e-3
# A level shift may shrink the simplex by this factor at most; a partial shift is also valid.
_LEAST_SHRINK = 1e-3


class HalfSpace(NamedTuple):
    """The half-space `depth + normal @ (x - center) <= 0`, which holds all worth keeping."""

    normal: Array
    depth: Array
    # How far rounding may have moved `depth`.
    noise: Array
    # An objective cut is made at the best value so far, and deepens whenever that improves.
    is_objective: Array
    # How much the evaluation behind this cut improved the best value.
    drop: Array


class CutReport(NamedTuple):
    """What a cut proves about the region that it was made in."""

    # No feasible point of the first region is more than this below the best value.
    gap: Array
    # The first region seems to hold no feasible point.
    empty: Array
    # Rounding has caught up with the region, so that more cuts would prove nothing.
    spent: Array


class Region(NamedTuple):
    center: Array
    # vᵢ - c. Absolute vertices would run out of digits long before these do.
    offsets: Array
    # 1 for each vertex.
    alive: Array
    # wᵢ: the weight of objective cuts in the facet opposite vertex i.
    level_weights: Array
    # eᵢ: how far rounding may have moved that facet, as a share of the simplex's height.
    errors: Array


def enclose(center: Array, half_widths: Array) -> Region:
    """A simplex that contains the box."""
    # Rows of a cosine transform form a regular simplex, and one far from the axes, along which
    # axis-parallel cuts would meet the worst case.
    rank = jnp.arange(center.size + 1, dtype=center.dtype)
    waves = jnp.cos(jnp.outer(rank + 0.5, rank[1:]) * (math.pi / rank.size))
    # Starts are often kinks or edges of a domain, where cuts are least trustworthy.
    nudge = generic_direction(center) / 32
    size = 2.01 * jnp.max(jnp.abs(waves).sum(1) + dot(waves, nudge))
    moved = center + nudge * half_widths
    offsets = (size * waves + nudge[None]) * half_widths[None] - (moved - center)[None]
    return Region(moved, offsets, jnp.ones_like(rank), jnp.zeros_like(rank), jnp.zeros_like(rank))


def cut(region: Region, cut: HalfSpace, deep: bool) -> tuple[Region, CutReport]:
    """A smaller simplex that contains what the cut keeps."""
    center, offsets, alive, level_weights, errors = region
    heights = dot(offsets, cut.normal)
    p, depth, betas, t = embed(heights + (cut.depth if deep else 0), alive > 0)
    tip, least, at_tip = entry(offsets, p), entry(heights, p), is_at(p, alive.size)
    noise = cut.noise + epsilon(center) * jnp.abs(cut.normal * tip).sum()

    # The cut, plus each facet times its rise, is constant: that identity is the proof.
    rises, is_objective = jnp.abs(heights - least), cut.is_objective.astype(least.dtype)
    level, doubt = dot(rises, level_weights), noise + dot(rises, errors)
    gap = ratio(doubt - cut.depth - least - cut.drop * level, level + is_objective, jnp.inf)
    empty = (level + is_objective == 0) & (cut.depth + least > CLEAR_OF_ROUNDING * doubt)

    # Cutting first and shifting second keeps Theorem 1's guarantee at every step.
    stretch = jnp.where(at_tip, 1 - t, 1 + t * betas)
    scales, older = jnp.where(at_tip, 0, 1 / (1 + t * betas)), level_weights * stretch
    total = older.sum()
    drop = cut.drop if deep else jnp.zeros_like(total)
    drop = jnp.where(drop * total < 1 - _LEAST_SHRINK, drop, ratio(1 - _LEAST_SHRINK, total))
    shrink = 1 - drop * total

    # The new centroid, as a mix of the old vertices. Each edge from the tip is scaled, and the
    # shift draws the result toward the mean of the vertices under `older`.
    shares, pulls = scales * (shrink / alive.size), scales * older * drop
    mean = dot(shares, offsets) - shares.sum() * tip
    move = mean + dot(pulls, offsets) + (1 - pulls.sum()) * tip
    moved = center + move
    # Whatever the center loses to rounding stays in the offsets, so no vertex moves.
    base = (move - (moved - center)) - mean
    offsets = (shrink * scales)[:, None] * (offsets - tip[None]) + base[None]

    gains = jnp.where(at_tip, ratio(t, depth), 0)
    level_weights = (older + gains * is_objective) / shrink
    errors = (errors * stretch + gains * noise) / shrink
    is_idle = (betas.sum() < _LEAST_BITE) & (drop * total < _LEAST_SHIFT)
    report = CutReport(gap, empty, ~(errors.sum() < _MOST_ERROR) | is_idle)
    return Region(moved, offsets, alive, level_weights, errors), report


def reach(region: Region) -> Array:
    """How far it extends from its center along each axis, rounding included."""
    return jnp.abs(region.offsets).max(0) * (1 + 32 * region.errors.sum())
