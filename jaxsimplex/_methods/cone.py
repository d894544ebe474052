"""A simplex whose facets are exact cuts, kept as a cone in the space of (x, level).

Its slice at the best value is the simplex, and its apex is the least point of the cuts' model.
Unlike vertices, rays stay finite when a facet has no weight and the simplex is unbounded.
Nothing here is a proof: it only chooses the cuts and weights that `_solver/bound.py` checks.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import dot, epsilon, is_at, larger, ratio, rough_argmax, smaller
from jaxsimplex._methods.base import simplex_log_volume

# A sum that is within this many roundings of zero has cancelled. With fewer, pivots divide by
# noise; with many more, weights go negative.
_ROUNDINGS = 8.0
# A facet that holds this many times its even share of the gap is approached at full speed. From 1
# to 4 the steps differ little. At 0 every query heads for the apex, and n = 50 takes twice as
# many.
_FULL_SHARE = 2.0
# An objective cut must raise the model at the apex by this share of the gap to be worth a pivot.
_LEAST_GAIN = 1e-4


class Cone(NamedTuple):
    """Ray i leaves facet i at unit speed and stays on the others. Facet j + 1 begins as a side of
    the box along coordinate j, and is all zeros if that is not free."""

    rays: Array
    # How fast the level rises along each ray, which is also the facet's weight in the bound.
    weights: Array
    # How far inside each facet the best point is, at the best value.
    slacks: Array

    @property
    def gap(self) -> Array:
        """How far the apex is below the best value."""
        return dot(self.weights, self.slacks)


def corner(slope: Array, sides: Array, slacks: Array) -> Cone:
    """The cone of one objective cut and the sides of a box, with outward normals `sides`."""
    inward = jnp.where(jnp.eye(slope.size + 1, slope.size, -1, bool), -sides[None], 0)
    return Cone(inward, jnp.concatenate([jnp.ones(1, slope.dtype), jnp.abs(slope)]), slacks)


def approach(cone: Cone, least: Array) -> Array:
    """How far to move toward each facet: all the way, unless it holds little of the gap.

    The apex swings widely along rays of little weight, for little gain. Holding back along them
    does the job of a level method's projection, with no QP.
    """
    shares = cone.weights * cone.slacks
    full = shares.sum() * (_FULL_SHARE / shares.size)
    return cone.slacks * larger(smaller(shares * ratio(1, full), 1), least)


class Crossing(NamedTuple):
    """How a cut meets the cone."""

    # Its rise along each ray, and the size of the terms that this was summed from.
    rises: Array
    sizes: Array
    # How far inside it the best point is.
    slack: Array
    removes_apex: Array

    def removes(self, moves: Array) -> Array:
        """Whether it removes the point that is nearer each facet than the best by `moves`."""
        return -self.slack > dot(moves, self.rises)


def cross(cone: Cone, normal: Array, is_objective: Array, slack: Array) -> Crossing:
    level = jnp.where(is_objective, cone.weights, 0)
    rises = dot(cone.rays, normal) - level
    sizes = dot(jnp.abs(cone.rays), jnp.abs(normal)) + level
    rises = jnp.where(jnp.abs(rises) > _ROUNDINGS * epsilon(rises) * sizes, rises, 0)
    removes_apex = -slack > dot(cone.slacks, rises + _LEAST_GAIN * level)
    return Crossing(rises, sizes, slack, removes_apex)


def exchange(cone: Cone, crossing: Crossing) -> tuple[Cone, Array]:
    """A pivot of the dual simplex method, unless the cut keeps the apex, and the facet replaced."""
    rises, sizes, eps = crossing.rises, crossing.sizes, _ROUNDINGS * epsilon(crossing.rises)
    # Among ties, which are common where weights are zero, this prefers the sturdiest pivot.
    allowance = sizes * (eps * ratio(cone.gap, dot(cone.slacks, sizes)))
    facet = rough_argmax(-rises / (cone.weights + allowance + np.finfo(rises.dtype).tiny))
    chosen = is_at(facet, rises.size) & crossing.removes_apex & (rises < 0)
    # Ending on a division keeps XLA from copying the choice into each of its uses.
    scales = chosen.astype(rises.dtype) / jnp.where(chosen, -rises, 1)
    here, ray, weight = scales > 0, dot(scales, cone.rays), dot(scales, cone.weights)
    rays, weights = cone.rays + jnp.outer(rises, ray), cone.weights + rises * weight
    # What is left of a cancellation would later pass for a pivot.
    rays = jnp.where(jnp.abs(rays) > eps * jnp.abs(cone.rays), rays, 0)
    weights = jnp.where(weights > eps * cone.weights, weights, 0)
    after = Cone(
        jnp.where(here[:, None], ray[None], rays),
        jnp.where(here, weight, weights),
        jnp.where(here, crossing.slack, cone.slacks),
    )
    return after, here


def log_volume(cone: Cone, free: Array) -> Array:
    """That of the simplex in the free coordinates; inf or NaN if it is unbounded."""
    return simplex_log_volume(cone.rays * (cone.gap / cone.weights)[:, None], free)
