"""The `Simplex` method: where to evaluate next, and which facet the resulting cut replaces.

It has two kinds of step, and each round takes one kind.

- A *least-volume* step is the paper's. It evaluates at the centroid, and mixes the cut into one
  facet with the t of `embedding.py`. It is sure to shrink the simplex.
- A *bold* step takes t = 1, so the cut replaces a facet whole. It evaluates at
  best + stride × (target - best), where the target is near the cone's apex. It has no guarantee,
  but as a rule needs several times fewer evaluations.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    CANCELLED,
    dot,
    entry,
    epsilon,
    is_at,
    larger,
    ratio,
    select,
    smaller,
    where,
)
from jaxsimplex._backend.xla import once
from jaxsimplex._simplex import cone as cones
from jaxsimplex._simplex.cone import Cone
from jaxsimplex._simplex.embedding import embed
from jaxsimplex._simplex.method import (
    Bound,
    BoxSides,
    Facet,
    InnerPoint,
    Method,
    Observation,
    Progress,
    check_count,
    parse_flag,
)

# The stride at first, and its usual limits. Short strides gain little at each step, and long ones
# overshoot the kinks, as Kelley's method does. Each figure can be off by half at little cost.
_FIRST_STRIDE, _LEAST_STRIDE, _MOST_STRIDE = 0.05, 0.01, 0.4
# As in a trust region, the stride is multiplied by these after a gain and after none. They balance
# when one step in five gains. If it shrank faster, the many cuts that gain nothing would stall it.
_STRIDE_GROWTH, _STRIDE_DECAY = 1.5, 0.9
# The model was right if the value fell by this share of what it predicted. Then the stride may
# pass its usual limit. With much less, it would do so among kinks that are not yet known.
_RIGHT_SHARE = 0.9
# A query goes at most this far. At the apex itself, kinks that are already known coincide.
_LONGEST_STRIDE = 0.999
# If a query beyond this stride gains nothing, though the model was right, the gap is only rounding.
# With a lower figure, rounds would end while they could still gain.
_NEARLY_ALL_THE_WAY = 0.9
# This much of `apex_pull` is left after each step. If it faded at once, wasted cuts would recur. If
# it lasted, every query would head for the apex.
_PULL_DECAY = 0.8
# After a wasted cut, the target also moves up to this share of the way to an inner point. With none
# the queries may all fall just outside a constraint. With much more they would gain little.
_INWARD = 0.1
# A facet that holds this many times its even share of the gap is approached at full speed. From 1
# to 4 the steps differ little. At 0 every query heads for the apex, and n = 50 takes twice as many.
_FULL_SHARE = 2.0
# A cut must raise the model at the apex by this share of the gap to be worth a bold pivot. At zero,
# pivots on rounding would spoil the rays. With much more, useful cuts would be thrown away.
_LEAST_GAIN = 1e-4
# This is the largest t allowed when facet p is the only cut of the objective. At t = 1 that facet
# would be removed, and nothing would bound the level.
_MOST_T = 0.99
# To combine cuts, a component must be this many roundings of the largest, or it may be only noise.
_LEAST_COMPONENT = 100


class Region(NamedTuple):
    cone: Cone
    is_least_volume: Array
    # The share of the way to its target that a bold query goes.
    stride: Array
    # This is 1 after a cut that was of no use, and then fades. It draws the target to the apex.
    apex_pull: Array


@dataclasses.dataclass(frozen=True)
class Simplex(Method):
    """Simplex embedding: cut a simplex, and enclose the rest in a smaller one.

    Args:
      deep: Use each cut's full depth, and deepen past cuts when the best value improves.
        With `False`, cuts pass through the centroid, as in the paper.
      combine: Combine up to this many violated constraints into one cut, as in the paper's
        section 6.
      memory: Remember this many cuts, and re-apply those that exclude the next point before
        evaluating there. That saves a few evaluations on most problems, but costs more on some.
      bold: Ask near the best point and let each cut replace a whole facet, for as long as the gap
        keeps halving. With `False`, or with `deep=False`, every step asks at the centroid and takes
        the simplex of least volume. `combine` acts on those steps.
      newton: Begin with a guess: by an interior-point method if there are many variables, or else
        by an active-set method if the objective has no kink. If its gap can be proved, no cuts are
        made. `bold=False` and `deep=False` turn the guess off too.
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

    def begin(self, first: Facet, sides: BoxSides, is_least_volume: Array) -> Region:
        stride, pull = (jnp.full_like(first.clearance, share) for share in (_FIRST_STRIDE, 0))
        return Region(cones.corner(first, sides, is_least_volume), is_least_volume, stride, pull)

    def next_query(self, region: Region, inner: InnerPoint) -> tuple[Array, Array, Array]:
        """Its third result is how much of each facet's clearance the whole way would use up."""
        cone, is_least_volume = region.cone, region.is_least_volume
        toward = lax.cond(is_least_volume, lambda: _to_centroid(cone), lambda: _to_target(region))
        share, way = where(is_least_volume, 1, region.stride), -dot(toward, cone.rays)
        if inner is not None:
            (inner_x, inner_level), gap = inner, cone.gap
            inward = _INWARD * region.apex_pull * ratio(gap, gap + inner_level)
            way += where(is_least_volume, 0, inward) * inner_x
        return share * way, -share * dot(toward, cone.weights), toward

    def advance(
        self, region: Region, query: Array, seen: Observation
    ) -> tuple[Region, Progress, Array]:
        cone, facet, drop = region.cone, seen.facet, seen.drop
        is_least_volume, (rises, terms) = region.is_least_volume, cones.rises_of(cone, facet)
        # At the point that lies `toward` the facets, the cut's left side is -toward @ rises. The
        # apex lies the whole clearance toward each.
        gain = _LEAST_GAIN * facet.level_weight * cone.weights
        removes_apex = -facet.clearance > dot(cone.facets.clearance, rises + gain)
        keeps_target = (facet.level_weight > 0) & ~(-facet.clearance > dot(query, rises))

        # Each kind of step gives the arguments of one pivot.
        def bold() -> tuple[Facet, Array, Array, Array]:
            return facet, rises, cones.first_to_vanish(cone, rises, terms), removes_apex

        least_volume = functools.partial(self._least_volume, cone, seen, rises, terms)
        pivot = lax.cond(is_least_volume, least_volume, bold) if self.is_bold else least_volume()
        cone_after, replaced = cones.pivot(cone, *pivot)
        facets = cone_after.facets

        def from_new_best() -> tuple[Array, ...]:
            shifted = cones.shifted(facets, seen.move, drop if self.deep else 0 * drop)
            # A whole cut passes through the new best point, so its clearance is just its rounding.
            is_whole = replaced & ~is_least_volume
            return tuple(where(is_whole, facet.rounding, each) for each in shifted)

        unmoved = facets.clearance, facets.rounding
        clearance, rounding = lax.cond(drop > 0, from_new_best, lambda: unmoved)
        facets = facets._replace(clearance=clearance, rounding=rounding)
        cone_after = cone_after._replace(facets=facets)

        is_right = keeps_target | (drop > _RIGHT_SHARE * region.stride * dot(cone.weights, query))
        stride = where(seen.is_fresh, _adapted(region.stride, is_right, drop > 0), region.stride)
        is_wasted = (facet.clearance > 0) & ~removes_apex & ~keeps_target
        apex_pull = where(is_wasted, 1, _PULL_DECAY * region.apex_pull)

        gap, weights = cone_after.gap, cone_after.weights
        is_spent = keeps_target & (drop == 0) & (region.stride > _NEARLY_ALL_THE_WAY)
        progress = Progress(
            gap,
            rounding=dot(weights, where(facets.level_weight < 1, rounding, 0)),
            fall_beyond=where(is_least_volume, 0, dot(weights, facets.box_width)),
            is_spent=where(is_least_volume, gap < 2 * dot(weights, rounding), is_spent),
        )
        return Region(cone_after, is_least_volume, stride, apex_pull), progress, replaced

    def _least_volume(
        self, cone: Cone, seen: Observation, rises: Array, terms: Array
    ) -> tuple[Facet, Array, Array, Array]:
        """The paper's step as a pivot: facet p gives way to the cut plus some of itself.

        In barycentric coordinates, that mix is the cut plus -λₚ (1 - t) |aₚ| / t.
        """
        facet, lengths, is_vertex = seen.facet, once(cone.ray_lengths), cone.weights > 0

        def heights_of(facet: Facet, rises: Array) -> tuple[Facet, Array]:
            """The cut as it is applied, and the paper's aᵢ: its values at the vertices.

            The cut is taken at the new best value, but the old facets are deepened only after the
            pivot. In that order, Theorem 1 still holds.
            """
            heights = rises * lengths - dot(cone.facets.clearance, rises)
            clearance = facet.clearance - facet.level_weight * seen.drop
            if not self.deep:
                middle = where(is_vertex, heights, 0).sum() / is_vertex.sum(dtype=clearance.dtype)
                clearance = larger(clearance, middle + facet.rounding)
                facet = facet._replace(clearance=clearance)
            return facet, once(heights - clearance)

        if seen.others is not None:
            facet = _combined(cone, facet, seen.others, heights_of)
            rises, terms = cones.rises_of(cone, facet)
        facet, heights = heights_of(facet, rises)
        p, depth, _, t = embed(heights, is_vertex)
        t = where(entry(rises, p) < 0, t, smaller(t, _MOST_T))
        kept = once(ratio((1 - t) * depth, t * entry(lengths, p), -1.0))
        is_due = (kept >= 0) & (depth > 0)
        mixed = jax.tree.map(lambda new, old: new + kept * old, facet, entry(cone.facets, p))
        lost = epsilon(terms) / 2 * dot(terms, lengths) / terms.size
        mixed = mixed._replace(clearance=mixed.clearance + lost, rounding=mixed.rounding + lost)
        return mixed, rises - where(is_at(p, rises.size) & is_due, kept, 0), p, is_due

    def overshoot(self, region: Region, seen: Observation) -> tuple[Array, Array]:
        normals, level_weights, clearances, roundings, _ = region.cone.facets
        above = dot(normals, seen.move) + seen.drop - clearances - CANCELLED * roundings
        # Only a cut that was mixed with no other is in the function's own units.
        above = where((level_weights == 1) & ~region.is_least_volume, above, 0)
        return above.max(), where(above > 0, roundings, 0).max()

    def prove(self, region: Region, sides: BoxSides) -> Bound:
        return cones.prove(region.cone, sides, region.is_least_volume)

    def log_volume(self, region: Region, free: Array) -> Array:
        """It is inf or NaN if the simplex is unbounded."""
        cone = region.cone
        return simplex_log_volume(cone.rays * (cone.gap / cone.weights)[:, None], free)


def simplex_log_volume(vertices: Array, free: Array) -> Array:
    """The log-volume in the free coordinates. Vertex i + 1 counts only if coordinate i is free."""
    identity = jnp.eye(free.size, dtype=vertices.dtype)
    edges = jnp.where(free[:, None] & free[None], vertices[1:] - vertices[:1], identity)
    return jnp.linalg.slogdet(edges)[1] - lax.lgamma(free.astype(edges.dtype).sum() + 1)


def _to_centroid(cone: Cone) -> Array:
    """How far the centroid lies toward each facet, from the best point."""
    num_vertices = (cone.weights > 0).sum(dtype=cone.rays.dtype)
    return cone.facets.clearance - cone.ray_lengths / num_vertices


def _to_target(region: Region) -> Array:
    """The same for a bold step's target: all the way, unless the facet holds little of the gap.

    The apex swings widely along rays of little weight, for little gain. Holding back along them
    does the job of a level method's projection, with no QP.
    """
    (_, level_weights, clearances, roundings, box_widths), pull = (
        region.cone.facets,
        region.apex_pull,
    )
    shares = region.cone.weights * clearances
    shares = smaller(shares * ratio(shares.size / _FULL_SHARE, region.cone.gap), 1)
    # Nearing an artificial side for no gain would drag the answer far along a flat direction. So
    # the pull toward those fades four times as fast.
    least = where(box_widths > 0, pull**4, larger(pull, region.stride))
    # Within its rounding of a constraint, a point is as likely to be refused as not.
    return (clearances - where(level_weights == 0, 2 * roundings, 0)) * larger(shares, least)


def _adapted(stride: Array, is_right: Array, is_better: Array) -> Array:
    """The next stride: longer after a gain, and heading for 1 while the model is right."""
    # It more than doubles while it is short, and then closes seven eighths of what is left.
    bolder = smaller(smaller(2 * stride + 0.1, (7 + stride) / 8), _LONGEST_STRIDE)
    shorter = larger(_STRIDE_DECAY * stride, smaller(stride, _LEAST_STRIDE))
    usual = smaller(where(is_better, _STRIDE_GROWTH * stride, shorter), _MOST_STRIDE)
    return where(is_right, bolder, usual)


def _combined(cone: Cone, facet: Facet, others: Facet, heights_of: Any) -> Facet:
    """Sum violated constraints into one cut that removes more vertices: the paper's section 6.

    Each is added with the least weight that cancels a component, and kept if the volume falls.
    """
    is_vertex = cone.weights > 0

    def heights(facet: Facet) -> Array:
        return heights_of(facet, cones.rises_of(cone, facet)[0])[1]

    def log_ratio(facet: Facet) -> Array:
        return embed(heights(facet), is_vertex).log_ratio

    def add(best: tuple[Facet, Array], other: Facet) -> tuple[tuple[Facet, Array], None]:
        own, added = heights(best[0]), heights(other)
        # The paper takes the highest vertex as its origin, so that no component is positive.
        top = embed(-own, is_vertex).p
        own, added = own - entry(own, top), added - entry(added, top)
        cancels = is_vertex & (own < _LEAST_COMPONENT * epsilon(own) * own.min())
        weight = ratio(-own, where(cancels, added, 0), jnp.inf).min()
        weight = where(weight < jnp.inf, weight, 0)
        summed = jax.tree.map(lambda old, new: old + weight * new, best[0], other)
        score = log_ratio(summed)
        return select(score < best[1], (summed, score), best), None

    return lax.scan(add, (facet, log_ratio(facet)), others)[0][0]
