"""Simplex embedding. The symbols are those of docs/method.md."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import argmax, dot, entry, epsilon, generic_direction, is_at, ratio, select
from jaxsimplex._methods.base import Cut, Method, Pricing, Verdict, check_count, check_flag

# The simplex is spent once its facets are uncertain by this many of its heights, in total.
_MOST_ERROR = 3.0
# Emptiness must exceed rounding by this factor, since the data were rounded too.
_EMPTY_MARGIN = 8.0
# A level shift may shrink the simplex by this factor at most; a partial shift is also valid.
_LEAST_SHRINK = 1e-3


class Region(NamedTuple):
    """A simplex. Vertex 0 always exists, and vertex i + 1 where coordinate i is free."""

    center: Array
    # vᵢ - c. Absolute vertices would run out of digits long before these do.
    offsets: Array
    alive: Array
    # wᵢ: the weight of objective cuts in the facet opposite vertex i.
    level_weights: Array
    # eᵢ: how far rounding may have moved that facet, as a share of the simplex's height.
    errors: Array


@dataclasses.dataclass(frozen=True)
class Simplex(Method):
    """Simplex embedding: cut through the centroid, and enclose the rest in a smaller simplex.

    Args:
      deep: Use each cut's full depth, and deepen past cuts when the best value improves.
        With `False`, cuts pass through the centroid, as in the paper.
      combine: Combine up to this many violated constraints into one cut, as in the paper's
        section 6.
      memory: Remember this many cuts, and re-apply those that the centroid violates before
        evaluating again. `4 * n + 8` suits functions that are expensive to evaluate.
    """

    deep: bool = True
    combine: int = 1
    memory: int = 0

    def __post_init__(self) -> None:
        check_flag(self.deep, "deep")
        check_count(self.combine, "combine", 1)
        check_count(self.memory, "memory", 0)

    @property
    def certifies(self) -> bool:
        return self.combine == 1

    def default_steps(self, size: int) -> int:
        return 5000 + (500 if self.deep else 1500) * size**2

    def enclose(self, center: Array, half_widths: Array, free: Array) -> Region:
        # Rows of a cosine transform form a regular simplex in any dimension, traced or not, and
        # one far from the axes, along which axis-parallel cuts would meet the worst case.
        dtype = center.dtype
        alive = jnp.concatenate([jnp.ones(1, bool), free])
        rank = jnp.cumsum(alive.astype(dtype)) - 1
        count = rank[-1] + 1
        waves = jnp.cos(jnp.outer(rank + 0.5, rank[1:]) * (math.pi / count))
        waves = jnp.where(alive[:, None] & free[None], waves, 0)
        # Starts are often kinks or edges of a domain, where cuts are least trustworthy.
        nudge = jnp.where(free, generic_direction(center) / 32, 0)
        size = 2.01 * jnp.max(jnp.abs(waves).sum(1) + dot(waves, nudge))
        moved = center + nudge * half_widths
        offsets = (size * waves + nudge[None]) * half_widths[None] - (moved - center)[None]
        zeros = jnp.zeros_like(rank)
        return Region(moved, jnp.where(alive[:, None], offsets, 0), alive, zeros, zeros)

    def cut(self, region: Region, cut: Cut) -> tuple[Region, Verdict]:
        center, offsets, alive, level_weights, errors = region
        count = alive.astype(center.dtype).sum()
        anchor, least, rises = _rises(region, cut.normal)
        noise = (
            cut.noise + epsilon(center) * dot(jnp.abs(offsets), jnp.abs(cut.normal)).sum() / count
        )

        # The cut, plus each facet times its rise, is constant: that identity is the proof.
        level = dot(rises, level_weights)
        doubt = noise + dot(rises, errors)
        weight = level + cut.is_objective.astype(level.dtype)
        gap = ratio(doubt - cut.depth - least - cut.drop * level, weight, jnp.inf)
        empty = (weight == 0) & (cut.depth + least > _EMPTY_MARGIN * doubt)

        height = -least - cut.depth if self.deep else -least
        inverse_height = ratio(1, height)
        at_anchor = is_at(anchor, alive.size)
        others = alive & ~at_anchor
        slopes = jnp.where(others, rises * inverse_height - 1, 0)
        step = jnp.where(height > 0, best_step(slopes), 0)
        stretch = jnp.where(at_anchor, 1 - step, 1 + step * slopes)
        new_weight = step * inverse_height

        # Cutting first and shifting second keeps Theorem 1's guarantee at every step.
        older = level_weights * stretch
        total = older.sum()
        drop = jnp.minimum(cut.drop, ratio(1 - _LEAST_SHRINK, total)) if self.deep else 0.0
        shrink = 1 - drop * total

        tip = entry(offsets, anchor)
        scales = jnp.where(others, 1 / stretch, 0)
        edges = offsets - tip[None]
        mean = dot(scales * (shrink / count), edges)
        move = tip + mean + dot(scales * drop * older, edges)
        moved = center + move
        # Whatever the center loses to rounding stays in the offsets, so no vertex moves.
        base = (move - (moved - center)) - mean
        offsets = jnp.where(alive[:, None], (shrink * scales)[:, None] * edges + base[None], 0)

        gain = jnp.where(at_anchor, new_weight, 0)
        level_weights = (older + jnp.where(cut.is_objective, gain, 0)) / shrink
        errors = (errors * stretch + gain * noise) / shrink
        spent = ~(errors.sum() < _MOST_ERROR) | jnp.all(moved == center)
        proof = Pricing(rises, anchor, jnp.ones_like(gap))
        update = Pricing(stretch / shrink, anchor, new_weight / shrink)
        region = Region(moved, offsets, alive, level_weights, errors)
        return region, Verdict(gap, empty, spent, proof, update)

    def merge(self, region: Region, cuts: Cut) -> Cut:
        """Add each cut with the least weight that cancels a component; keep it if it helps."""

        def add(best: tuple[Cut, Array], other: Cut) -> tuple[tuple[Cut, Array], None]:
            own, others = dot(region.offsets, best[0].normal), dot(region.offsets, other.normal)
            top = argmax(jnp.where(region.alive, own, -jnp.inf))
            own, others = own - entry(own, top), others - entry(others, top)
            cancels = region.alive & (own < 100 * epsilon(own) * own.min()) & (others > 0)
            weight = jnp.min(ratio(-own, jnp.where(cancels, others, 0), jnp.inf))
            usable = jnp.isfinite(weight) & (other.depth > 0)
            weight = jnp.where(usable, weight, 0)
            summed = best[0]._replace(
                normal=best[0].normal + weight * other.normal,
                depth=best[0].depth + weight * other.depth,
                noise=best[0].noise + weight * other.noise,
            )
            score = self._log_ratio(region, summed)
            return select(usable & (score < best[1]), (summed, score), best), None

        first, rest = super().merge(region, cuts), jax.tree.map(lambda stack: stack[1:], cuts)
        return lax.scan(add, (first, self._log_ratio(region, first)), rest)[0][0]

    def reach(self, region: Region) -> Array:
        return jnp.abs(region.offsets).max(0) * (1 + 2 * region.errors.sum())

    def log_volume(self, region: Region) -> Array:
        free, dtype = region.alive[1:], region.center.dtype
        edges = region.offsets[1:] - region.offsets[:1]
        edges = jnp.where(free[:, None] & free[None], edges, jnp.eye(free.size, dtype=dtype))
        return jnp.linalg.slogdet(edges)[1] - lax.lgamma(region.alive.astype(dtype).sum())

    def vertices(self, region: Region) -> Array:
        return region.center[None] + region.offsets

    def _log_ratio(self, region: Region, cut: Cut) -> Array:
        """log q, had this cut been made."""
        anchor, least, rises = _rises(region, cut.normal)
        height = -least - cut.depth if self.deep else -least
        others = region.alive & ~is_at(anchor, rises.size)
        slopes = jnp.where(others, rises * ratio(1, height) - 1, 0)
        return jnp.where(height > 0, -jnp.log1p(best_step(slopes) * slopes).sum(), -jnp.inf)


def best_step(slopes: Array) -> Array:
    """The t in [0, 1] that nearly minimizes q(t) = ∏ 1 / (1 + t βᵢ), for βᵢ >= -1."""
    total, least = slopes.sum(), slopes.min()
    guess = jnp.minimum(ratio(total, dot(slopes, slopes) - total * least), 1)
    guess = jnp.where(total > 0, guess, 0)
    terms = slopes / (1 + guess * slopes)
    # The Newton step stays clear of the pole at t = -1 / min β.
    ceiling = jnp.minimum(1, (guess + ratio(1, -least, 2.0)) / 2)
    newton = jnp.clip(guess + ratio(terms.sum(), dot(terms, terms)), guess, ceiling)
    return jnp.where(total > 0, jnp.where(least >= 0, 1, newton), 0)


def _rises(region: Region, normal: Array) -> tuple[Array, Array, Array]:
    """The vertex p that a cut keeps best, its height along the normal, and aᵢ - aₚ."""
    heights = dot(region.offsets, normal)
    anchor = argmax(jnp.where(region.alive, -heights, -jnp.inf))
    least = entry(heights, anchor)
    return anchor, least, jnp.where(region.alive, heights - least, 0)
