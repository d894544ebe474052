"""A simplex kept by its vertices, as in the paper, which is what `as_optax` steps.

Optax's loop may evaluate anywhere and gives no best point to build on, so this region has a center
of its own. A cut keeps the lowest vertex, and scales the edge from it to each other vertex i by
1 / (1 + t βᵢ). `_simplex/embedding.py` finds those numbers. Users store a `Region` with their
optimizer's state, so its fields must not change.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, entry, epsilon, generic_direction, is_at, ratio
from jaxsimplex._simplex.ellipsoid import CLEAR_OF_ROUNDING, OFF_CENTER, CenteredCut, CutReport
from jaxsimplex._simplex.embedding import embed

# The simplex is spent once its facets are uncertain by this many of its heights, in total. With
# less, it would stop short of the digits that it can get. With more, its last steps would be noise.
_MOST_ERROR = 3.0
# A step is idle if its βᵢ sum to less than the first figure, where a cut through the centroid gives
# 1, and it shifts the level by less than the second. Larger figures would end a run that still
# gains.
_LEAST_BITE, _LEAST_SHIFT = 0.1, 1e-3
# A fall of the level may shrink the simplex by this factor at most, since any part of it is valid
# too. With much less, one fall could collapse the simplex to within its rounding.
_LEAST_SHRINK = 1e-3
# A facet's error moves the vertices by up to about this many times as much.
_ERROR_GROWTH = 32


class Region(NamedTuple):
    center: Array
    # vᵢ - c. Absolute vertices would run out of digits long before these do.
    offsets: Array
    # This is 1 for each vertex.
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
    nudge = generic_direction(center) * OFF_CENTER
    size = 2.01 * jnp.max(jnp.abs(waves).sum(1) + dot(waves, nudge))
    moved = center + nudge * half_widths
    offsets = (size * waves + nudge[None]) * half_widths[None] - (moved - center)[None]
    return Region(moved, offsets, jnp.ones_like(rank), jnp.zeros_like(rank), jnp.zeros_like(rank))


def cut(region: Region, cut: CenteredCut, deep: bool) -> tuple[Region, CutReport]:
    """A smaller simplex that contains what the cut keeps."""
    center, offsets, alive, level_weights, errors = region
    heights = dot(offsets, cut.normal)
    p, depth, betas, t = embed(heights + (cut.depth if deep else 0), alive > 0)
    tip, least, at_tip = entry(offsets, p), entry(heights, p), is_at(p, alive.size)
    noise = cut.noise + epsilon(center) * jnp.abs(cut.normal * tip).sum()

    # The cut, plus each facet times its rise, is constant: that identity is the proof.
    rises, is_objective = jnp.abs(heights - least), cut.is_objective.astype(least.dtype)
    level, error = dot(rises, level_weights), noise + dot(rises, errors)
    gap = ratio(error - cut.depth - least - cut.drop * level, level + is_objective, jnp.inf)
    is_empty = (level + is_objective == 0) & (cut.depth + least > CLEAR_OF_ROUNDING * error)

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
    report = CutReport(gap, is_empty, ~(errors.sum() < _MOST_ERROR) | is_idle)
    return Region(moved, offsets, alive, level_weights, errors), report


def reach(region: Region) -> Array:
    """How far it extends from its center along each axis, rounding included."""
    return jnp.abs(region.offsets).max(0) * (1 + _ERROR_GROWTH * region.errors.sum())
