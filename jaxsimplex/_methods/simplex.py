"""Simplex embedding. The symbols are those of docs/method.md."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    argmax,
    dot,
    entry,
    epsilon,
    generic_direction,
    is_at,
    larger,
    ratio,
    rough_argmax,
    select,
    smaller,
)
from jaxsimplex._methods.base import (
    CLEAR_OF_ROUNDING,
    Cut,
    CutReport,
    Method,
    Pricing,
    check_count,
    read_flag,
    simplex_log_volume,
)

# The simplex is spent once its facets are uncertain by this many of its heights, in total.
_MOST_ERROR = 3.0
# The slopes of a cut through the centroid sum to 1. Far less means that it missed.
_LEAST_BITE = 0.1
# A level shift by less than this share of the simplex is no progress.
_LEAST_SHIFT = 1e-3
# A level shift may shrink the simplex by this factor at most; a partial shift is also valid.
_LEAST_SHRINK = 1e-3


class Region(NamedTuple):
    """A simplex. Vertex 0 always exists, and vertex i + 1 where coordinate i is free."""

    center: Array
    # vᵢ - c. Absolute vertices would run out of digits long before these do.
    offsets: Array
    # 1 for the vertices that exist. The others lie somewhere inside the simplex.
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
      memory: Remember this many cuts, and re-apply those that exclude the next point before
        evaluating there. `4 * n + 8` suits functions that are expensive to evaluate.
      bold: Once a feasible point is known, ask near the best one and let each cut replace a whole
        facet, for as long as the gap keeps halving. With `False`, or with `deep=False`, every step
        asks at the centroid and takes the simplex of least volume. `combine` acts on those steps.
      newton: If the objective has no kink, begin with a guess by Newton's method, and make no more
        cuts than prove it. It needs bold steps, so `bold=False` and `deep=False` turn it off too.
    """

    deep: bool = True
    combine: int = 1
    memory: int = 0
    bold: bool = True
    newton: bool = True

    def __post_init__(self) -> None:
        read_flag(self.deep, "deep")
        check_count(self.combine, "combine", 1)
        check_count(self.memory, "memory", 0)
        read_flag(self.bold, "bold")
        read_flag(self.newton, "newton")

    @property
    def is_bold(self) -> bool:
        return bool(self.bold and self.deep)

    @property
    def guesses(self) -> bool:
        return bool(self.newton and self.is_bold)

    @property
    def certifies(self) -> bool:
        return self.combine == 1

    def default_steps(self, size: int) -> int:
        return 5000 + (500 if self.deep else 1500) * size**2

    def enclose(self, center: Array, half_widths: Array, free: Array) -> Region:
        # Rows of a cosine transform form a regular simplex in any dimension, traced or not, and
        # one far from the axes, along which axis-parallel cuts would meet the worst case.
        dtype = center.dtype
        alive = jnp.concatenate([jnp.ones(1, dtype), free.astype(dtype)])
        rank = jnp.cumsum(alive) - 1
        count = rank[-1] + 1
        waves = jnp.cos(jnp.outer(rank + 0.5, rank[1:]) * (math.pi / count))
        waves *= jnp.outer(alive, alive[1:])
        # Starts are often kinks or edges of a domain, where cuts are least trustworthy.
        nudge = jnp.where(free, generic_direction(center) / 32, 0)
        size = 2.01 * jnp.max(jnp.abs(waves).sum(1) + dot(waves, nudge))
        moved = center + nudge * half_widths
        offsets = (size * waves + nudge[None]) * half_widths[None] - (moved - center)[None]
        zeros = jnp.zeros_like(rank)
        return Region(moved, offsets, alive, zeros, zeros)

    def cut(self, region: Region, cut: Cut) -> tuple[Region, CutReport]:
        center, offsets, alive, level_weights, errors = region
        anchor, least, rises = _rises(region, cut.normal)
        tip = entry(offsets, anchor)
        noise = cut.noise + epsilon(center) * jnp.abs(cut.normal * tip).sum()

        # The cut, plus each facet times its rise, is constant: that identity is the proof.
        level = dot(rises, level_weights)
        doubt = noise + dot(rises, errors)
        weight = level + cut.is_objective.astype(level.dtype)
        gap = ratio(doubt - cut.depth - least - cut.drop * level, weight, jnp.inf)
        empty = (weight == 0) & (cut.depth + least > CLEAR_OF_ROUNDING * doubt)

        inverse_height = ratio(1, -least - cut.depth if self.deep else -least)
        at_anchor = is_at(anchor, alive.size)
        others = jnp.where(at_anchor, 0, alive)
        slopes = rises * inverse_height - others
        step = best_step(slopes, alive.sum() - 1)
        stretch = jnp.where(at_anchor, 1 - step, 1 + step * slopes)
        scales = others / (1 + step * slopes)

        # Cutting first and shifting second keeps Theorem 1's guarantee at every step.
        older = level_weights * stretch
        total = older.sum()
        drop = cut.drop if self.deep else jnp.zeros_like(total)
        drop = jnp.where(drop * total < 1 - _LEAST_SHRINK, drop, ratio(1 - _LEAST_SHRINK, total))
        shrink = 1 - drop * total

        # The new centroid, as a mix of the old vertices. Each edge from the tip is scaled, and
        # the shift draws the result toward the mean of the vertices under `older`.
        shares = scales * (shrink / alive.sum())
        mean = dot(shares, offsets) - shares.sum() * tip
        pulls = scales * older * drop
        move = mean + dot(pulls, offsets) + (1 - pulls.sum()) * tip
        moved = center + move
        # Whatever the center loses to rounding stays in the offsets, so no vertex moves.
        base = (move - (moved - center)) - mean
        offsets = (shrink * scales)[:, None] * (offsets - tip[None]) + base[None]

        growth = 1 / shrink
        factors, gain = stretch * growth, step * inverse_height * growth
        gains = jnp.where(at_anchor, gain, 0)
        level_weights = level_weights * factors + gains * cut.is_objective.astype(gain.dtype)
        errors = errors * factors + gains * noise
        idle = (slopes.sum() < _LEAST_BITE) & (drop * total < _LEAST_SHIFT)
        spent = ~(errors.sum() < _MOST_ERROR) | idle
        proof, update = Pricing(rises, anchor, jnp.ones_like(gap)), Pricing(factors, anchor, gain)
        region = Region(moved, offsets, alive, level_weights, errors)
        return region, CutReport(gap, ratio(doubt, weight, jnp.inf), empty, spent, proof, update)

    def merge(self, region: Region, cut: Cut, others: Cut) -> Cut:
        """Add each cut with the least weight that cancels a component; keep it if it helps."""

        def add(best: tuple[Cut, Array], other: Cut) -> tuple[tuple[Cut, Array], None]:
            own, added = dot(region.offsets, best[0].normal), dot(region.offsets, other.normal)
            top = argmax(jnp.where(region.alive > 0, own, -jnp.inf))
            own, added = own - entry(own, top), added - entry(added, top)
            cancels = (region.alive > 0) & (own < 100 * epsilon(own) * own.min()) & (added > 0)
            weight = jnp.min(ratio(-own, jnp.where(cancels, added, 0), jnp.inf))
            usable = jnp.isfinite(weight) & (other.depth > 0)
            weight = jnp.where(usable, weight, 0)
            summed = best[0]._replace(
                normal=best[0].normal + weight * other.normal,
                depth=best[0].depth + weight * other.depth,
                noise=best[0].noise + weight * other.noise,
            )
            score = self._log_ratio(region, summed)
            return select(usable & (score < best[1]), (summed, score), best), None

        return lax.scan(add, (cut, self._log_ratio(region, cut)), others)[0][0]

    def reach(self, region: Region) -> Array:
        return jnp.abs(region.offsets).max(0) * (1 + 32 * region.errors.sum())

    def log_volume(self, region: Region) -> Array:
        return simplex_log_volume(region.offsets, region.alive[1:] > 0)

    def vertices(self, region: Region) -> Array:
        return region.center[None] + region.offsets

    def _log_ratio(self, region: Region, cut: Cut) -> Array:
        """log q, had this cut been made."""
        anchor, least, rises = _rises(region, cut.normal)
        height = -least - cut.depth if self.deep else -least
        slopes = rises * ratio(1, height) - jnp.where(is_at(anchor, rises.size), 0, region.alive)
        return jnp.where(
            height > 0,
            -jnp.log1p(best_step(slopes, region.alive.sum() - 1) * slopes).sum(),
            -jnp.inf,
        )


def best_step(slopes: Array, size: Array) -> Array:
    """The t in [0, 1] that nearly minimizes q(t) = ∏ 1 / (1 + t βᵢ), for βᵢ >= -1."""
    total = slopes.sum()
    # Not `min` and `max`, whose care for NaN costs more than the rest of this function.
    lowest = -lax.reduce(slopes, np.zeros((), slopes.dtype), smaller, (0,))
    highest = lax.reduce(slopes, np.zeros((), slopes.dtype), larger, (0,))
    # Neither guess exceeds the best t. The second is the one that proves Theorem 1.
    guess = ratio(total, dot(slopes, slopes) + total * lowest)
    guess = smaller(larger(guess, ratio(smaller(total, 1), size * highest)), 1)
    terms = slopes / (1 + guess * slopes)
    newton = guess + ratio(terms.sum(), dot(terms, terms))
    # The Newton step stays clear of the pole at t = -1 / min β.
    step = smaller(smaller(newton, (guess + ratio(1, lowest)) / 2), 1)
    return jnp.where(total > 0, jnp.where(lowest > 0, step, 1), 0)


def _rises(region: Region, normal: Array) -> tuple[Array, Array, Array]:
    """The vertex p that a cut keeps best, its height along the normal, and aᵢ - aₚ."""
    heights = dot(region.offsets, normal)
    pick = rough_argmax if heights.dtype.itemsize == 8 or heights.size <= 16 else argmax
    anchor = pick(jnp.where(region.alive > 0, -heights, -jnp.inf))
    least = entry(heights, anchor)
    return anchor, least, jnp.abs(heights - least) * region.alive
