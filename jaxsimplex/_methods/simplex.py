"""Simplex embedding, with two choices of t. The symbols are those of docs/method.md.

A careful step is the paper's: ask at the centroid, and take the t of least volume. A bold step
asks on the way from the best point to the apex, and takes t = 1.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, ratio, select, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._methods import cone as cones
from jaxsimplex._methods.base import (
    Facet,
    Inner,
    Method,
    News,
    Progress,
    Proof,
    Room,
    check_count,
    parse_flag,
    simplex_log_volume,
)
from jaxsimplex._methods.cone import Cone
from jaxsimplex._methods.embedding import embed

# The stride at first, and its usual limits. Each can be off by half at little cost in steps.
_FIRST_STRIDE, _LEAST_STRIDE, _MOST_STRIDE = 0.05, 0.01, 0.4
# What is left of `caution` after a step, and how far it draws a target to the interior.
_FADING, _INWARD = 0.8, 0.1
# A facet that holds this many times its even share of the gap is approached at full speed. From 1
# to 4 the steps differ little. At 0 every query heads for the apex, and n = 50 takes twice as many.
_FULL_SHARE = 2.0
# A cut must raise the model at the apex by this share of the gap to be worth a bold pivot.
_LEAST_GAIN = 1e-4


class Region(NamedTuple):
    cone: Cone
    is_careful: Array
    # How far a bold query goes toward its target.
    stride: Array
    # 1 after a cut that was of no use, and then fading. It draws the target to the apex.
    caution: Array


@dataclasses.dataclass(frozen=True)
class Simplex(Method):
    """Simplex embedding: cut a simplex, and enclose the rest in a smaller one.

    Args:
      deep: Use each cut's full depth, and deepen past cuts when the best value improves.
        With `False`, cuts pass through the centroid, as in the paper.
      combine: Combine up to this many violated constraints into one cut, as in the paper's
        section 6.
      memory: Remember this many cuts, and re-apply those that exclude the next point before
        evaluating there. `4 * n + 8` suits functions that are expensive to evaluate.
      bold: Ask near the best point and let each cut replace a whole facet, for as long as the gap
        keeps halving. With `False`, or with `deep=False`, every step asks at the centroid and takes
        the simplex of least volume. `combine` acts on those steps.
      newton: If the objective has no kink, begin with a guess by Newton's method, and make no more
        cuts than prove it. It needs bold steps, so `bold=False` and `deep=False` turn it off too.
    """

    deep: bool = True
    combine: int = 1
    memory: int = 0
    bold: bool = True
    newton: bool = True

    def __post_init__(self) -> None:
        parse_flag(self.deep, "deep")
        check_count(self.combine, "combine", 1)
        check_count(self.memory, "memory", 0)
        parse_flag(self.bold, "bold")
        parse_flag(self.newton, "newton")

    @property
    def is_bold(self) -> bool:
        return bool(self.bold and self.deep)

    @property
    def guesses(self) -> bool:
        return bool(self.newton and self.is_bold)

    def default_steps(self, size: int) -> int:
        return 5000 + (500 if self.deep else 1500) * size**2

    def begin(self, first: Facet, room: Room, is_careful: Array) -> Region:
        stride, caution = (jnp.full_like(first.clearance, share) for share in (_FIRST_STRIDE, 0))
        return Region(cones.corner(first, room, is_careful), is_careful, stride, caution)

    def heading(self, region: Region, inner: Inner) -> tuple[Array, Array, Array]:
        cone, is_careful = region.cone, region.is_careful
        moves = lax.cond(is_careful, lambda: _to_centroid(cone), lambda: _to_target(region))
        share, way = where(is_careful, 1, region.stride), -dot(moves, cone.rays)
        if inner is not None:
            # On a constraint through the best point, the rays' errors could fail every query.
            gap = cone.gap
            inward = _INWARD * region.caution * ratio(gap, gap + inner[1])
            way += where(is_careful, 0, inward) * inner[0]
        return share * way, -share * dot(moves, cone.weights), moves

    def advance(self, region: Region, choice: Array, news: News) -> tuple[Region, Progress, Array]:
        cone, facet, is_careful, drop = region.cone, news.facet, region.is_careful, news.drop
        rises, sizes = cones.rises_of(cone, facet)
        gain = _LEAST_GAIN * facet.of_goal * cone.weights
        removes_apex = -facet.clearance > dot(cone.facets.clearance, rises + gain)
        keeps_target = (facet.of_goal > 0) & ~(-facet.clearance > dot(choice, rises))

        def whole_facet() -> tuple[Facet, Array, Array, Array]:
            return facet, rises, cones.first_to_vanish(cone, rises, sizes), removes_apex

        careful = functools.partial(self._least_volume, cone, news, rises, sizes)
        new = lax.cond(is_careful, careful, whole_facet) if self.is_bold else careful()
        after, here = cones.pivot(cone, *new)

        def shift() -> tuple[Array, ...]:
            """A whole cut through the new best point has only its own rounding."""
            shifted = cones.shifted(after.facets, news.move, drop if self.deep else 0 * drop)
            return tuple(where(here & ~is_careful, facet.rounding, each) for each in shifted)

        clearance, rounding = lax.cond(
            drop > 0, shift, lambda: (after.facets.clearance, after.facets.rounding)
        )
        after = after._replace(facets=after.facets._replace(clearance=clearance, rounding=rounding))

        is_right = keeps_target | (drop > 0.9 * region.stride * dot(cone.weights, choice))
        stride = where(news.is_fresh, _adapted(region.stride, is_right, drop > 0), region.stride)
        is_wasted = (facet.clearance > 0) & ~removes_apex & ~keeps_target
        caution = where(is_wasted, 1, _FADING * region.caution)
        # Nearly the whole way, the model was right and yet nothing was gained: the gap is rounding.
        is_spent = keeps_target & (drop == 0) & (region.stride > 0.9)
        is_spent = where(is_careful, after.gap < 2 * dot(after.weights, rounding), is_spent)
        of_limits = dot(after.weights, where(after.facets.of_goal < 1, rounding, 0))
        beyond = where(is_careful, 0, dot(after.weights, after.facets.wall))
        progress = Progress(after.gap, of_limits, beyond, is_spent)
        return Region(after, is_careful, stride, caution), progress, here

    def overshoot(self, region: Region, news: News) -> tuple[Array, Array]:
        normals, of_goal, clearances, roundings, _ = region.cone.facets
        above = dot(normals, news.move) + news.drop - clearances - 8 * roundings
        # Only a cut that was mixed with no other is in the function's own units.
        above = where((of_goal == 1) & ~region.is_careful, above, 0)
        return above.max(), where(above > 0, roundings, 0).max()

    def prove(self, region: Region, room: Room) -> Proof:
        return cones.prove(region.cone, room, region.is_careful)

    def log_volume(self, region: Region, free: Array) -> Array:
        """It is inf or NaN if the simplex is unbounded."""
        cone = region.cone
        return simplex_log_volume(cone.rays * (cone.gap / cone.weights)[:, None], free)

    def _least_volume(
        self, cone: Cone, news: News, rises: Array, sizes: Array
    ) -> tuple[Facet, Array, Array, Array]:
        """The paper's step as a pivot, on the cut plus -λₚ (1 - t) |aₚ| / t."""
        facet, edges, is_vertex = news.facet, once(cone.edges), cone.weights > 0

        def heights_of(facet: Facet, rises: Array) -> tuple[Facet, Array]:
            """At the new best value. Cutting first and shifting second keeps Theorem 1."""
            heights = rises * edges - dot(cone.facets.clearance, rises)
            clearance = facet.clearance - facet.of_goal * news.drop
            if not self.deep:
                middle = where(is_vertex, heights, 0).sum() / is_vertex.sum(dtype=clearance.dtype)
                clearance = larger(clearance, middle + facet.rounding)
                facet = facet._replace(clearance=clearance)
            return facet, once(heights - clearance)

        if news.others is not None:
            facet = _combined(cone, facet, news.others, heights_of)
            rises, sizes = cones.rises_of(cone, facet)
        facet, heights = heights_of(facet, rises)
        p, depth, _, t = embed(heights, is_vertex)
        # At t = 1 the objective's only facet could go, and a cone needs one.
        t = where(entry(rises, p) < 0, t, smaller(t, 0.99))
        kept = once(ratio((1 - t) * depth, t * entry(edges, p), -1.0))
        is_due = (kept >= 0) & (depth > 0)
        mixed = jax.tree.map(lambda new, old: new + kept * entry(old, p), facet, cone.facets)
        lost = epsilon(sizes) / 2 * dot(sizes, edges) / sizes.size
        mixed = mixed._replace(clearance=mixed.clearance + lost, rounding=mixed.rounding + lost)
        return mixed, rises - where(is_at(p, rises.size) & is_due, kept, 0), p, is_due


def _to_centroid(cone: Cone) -> Array:
    """How far to move toward each facet, from the best point."""
    return cone.facets.clearance - cone.edges / (cone.weights > 0).sum(dtype=cone.rays.dtype)


def _to_target(region: Region) -> Array:
    """The same for a bold step: all the way, unless the facet holds little of the gap.

    The apex swings widely along rays of little weight, for little gain. Holding back along them
    does the job of a level method's projection, with no QP.
    """
    (_, of_goal, clearances, roundings, walls), caution = region.cone.facets, region.caution
    shares = region.cone.weights * clearances
    shares = smaller(shares * ratio(shares.size / _FULL_SHARE, region.cone.gap), 1)
    # Nearing a side of the box for no gain would drag the answer far along a level direction.
    least = where(walls > 0, caution**4, larger(caution, region.stride))
    # Within its rounding of a constraint, a point is as likely to be refused as not.
    return (clearances - where(of_goal == 0, 2 * roundings, 0)) * larger(shares, least)


def _adapted(stride: Array, is_right: Array, is_better: Array) -> Array:
    """As with a trust region: longer after a gain, and toward 1 while the model is right."""
    bolder = smaller(smaller(2 * stride + 0.1, (7 + stride) / 8), 0.999)
    shorter = larger(0.9 * stride, smaller(stride, _LEAST_STRIDE))
    return where(is_right, bolder, smaller(where(is_better, 1.5 * stride, shorter), _MOST_STRIDE))


def _combined(cone: Cone, facet: Facet, others: Facet, heights_of: Any) -> Facet:
    """Add each cut with the least weight that cancels a component; keep it if the volume falls."""
    is_vertex = cone.weights > 0

    def heights(facet: Facet) -> Array:
        return heights_of(facet, cones.rises_of(cone, facet)[0])[1]

    def log_ratio(facet: Facet) -> Array:
        return embed(heights(facet), is_vertex).log_ratio

    def add(best: tuple[Facet, Array], other: Facet) -> tuple[tuple[Facet, Array], None]:
        own, added = heights(best[0]), heights(other)
        top = embed(-own, is_vertex).p  # the paper's origin, where a has no positive component
        own, added = own - entry(own, top), added - entry(added, top)
        cancels = is_vertex & (own < 100 * epsilon(own) * own.min())
        weight = ratio(-own, where(cancels, added, 0), jnp.inf).min()
        weight = where(weight < jnp.inf, weight, 0)
        summed = jax.tree.map(lambda old, new: old + weight * new, best[0], other)
        score = log_ratio(summed)
        return select(score < best[1], (summed, score), best), None

    return lax.scan(add, (facet, log_ratio(facet)), others)[0][0]
