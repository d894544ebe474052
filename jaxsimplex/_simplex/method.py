"""What the loop asks of a cutting-plane method, and the terms in which they talk.

A method keeps a *region* that holds every point which may be better than the best one so far. It
sees everything from that best point, in the space of (x, level). There x is a move from the best
point, and the *level* is a value of the function less the best value. Because f is convex, its
tangent at any point is a half-space that holds its whole epigraph:

    ∇f · x - level <= clearance

The *clearance* is how far the tangent passes below the best value. A constraint's tangent is the
same with no level.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import ratio, smaller, where


class Facet(NamedTuple):
    """The half-space `normal @ x - level_weight * level <= clearance`, or a stack of them.

    Any nonnegative mix of facets is a facet too.
    """

    normal: Array
    # This is 1 for a cut of the function that is being minimized, and 0 for a limit on x.
    level_weight: Array
    # How far inside the half-space the best point is.
    clearance: Array
    # The part of the clearance that is an allowance for rounding.
    rounding: Array
    # For an artificial side of the search box, the box's width there; for any other facet, 0.
    box_width: Array


class BoxSides(NamedTuple):
    """The search box, as distances from the best point to its sides.

    A side is *artificial* if it is not one of the user's bounds, so that a solution may lie past
    it.
    """

    below: Array
    above: Array
    is_artificial_below: Array
    is_artificial_above: Array
    # The variables that the search moves.
    free: Array

    def reached_by(self, extent: Array) -> tuple[Array, Array]:
        """The artificial sides, below and above, that a region of this extent reaches."""
        below = self.is_artificial_below & (extent >= self.below)
        above = self.is_artificial_above & (extent >= self.above)
        return below, above

    def reach_and_drift(self, gap: Array, extent: Array) -> tuple[Array, Array]:
        """Those of a `Bound` whose gap holds in the box, if all better points are within `extent`.

        The better points form a convex set. If it stays clear of the artificial sides, it has no
        part beyond them. Otherwise the function falls no faster outside the box than it can inside.
        """
        below, above = self.reached_by(extent)
        reach = smaller(where(below, self.below, jnp.inf), where(above, self.above, jnp.inf))
        return reach, ratio(gap, reach, jnp.inf)


class Observation(NamedTuple):
    """What one query has found."""

    # The cut, seen from the best point as it was before the query. It is all zeros if there is
    # none.
    facet: Facet
    # How far the best point has moved, and how far its value has fallen. Both may be zero.
    move: Array
    drop: Array
    # Whether the stride should adapt. It does if the query itself gave a usable cut, and not if the
    # search box or a remembered cut excluded it.
    is_fresh: Array
    # Cuts of other violated constraints, if the method wants to combine them with this one.
    others: Facet | None


class Bound(NamedTuple):
    """No feasible point within `reach` of the best one is more than `gap` below it.

    Beyond that, the function may fall by `drift` for each further unit that a variable moves. Both
    have an entry for each variable. If every drift is zero, the bound holds everywhere.
    """

    gap: Array
    # The part of the gap that is an allowance for rounding.
    rounding: Array
    reach: Array
    drift: Array
    # A gap that holds over the whole box.
    box_gap: Array
    # For each variable, the size of the slopes that cancel in the sum of the cuts.
    slopes: Array
    # Each facet's weight in that sum, or None if the method has no facets.
    weights: Any


class Progress(NamedTuple):
    """A region's own running estimates. They say when to end a round, and prove nothing."""

    gap: Array
    # The part of the gap that is an allowance for the rounding of the constraints.
    rounding: Array
    # How much further the function seems to fall over another box's width.
    fall_beyond: Array
    # Whether rounding has caught up with the region, so that more cuts would not help.
    is_spent: Array


# The (x, level) of a point that is likely to be inside the constraints; None if there are none.
InnerPoint = tuple[Array, Array] | None


class Method(abc.ABC):
    """A family of regions that can be cut and enclosed again. They span the free variables."""

    deep: bool
    # How many violated constraints to combine into one cut, and how many cuts to remember.
    combine: int = 1
    memory: int = 0

    @property
    def is_bold(self) -> bool:
        """Whether it takes bold steps, whose facets are single cuts.

        Derivatives need to know those cuts. For any other method they take a second solve.
        """
        return False

    @property
    def guesses(self) -> bool:
        """Whether a Newton guess is tried before any cut is made."""
        return False

    @abc.abstractmethod
    def default_steps(self, size: int) -> int:
        """A number of cuts that is ample for `size` variables."""

    @abc.abstractmethod
    def begin(self, first: Facet, sides: BoxSides, is_least_volume: Array) -> Any:
        """A region that holds what a cut through the best point keeps of the box."""

    @abc.abstractmethod
    def next_query(self, region: Any, inner: InnerPoint) -> tuple[Array, Array, Any]:
        """The x to evaluate at, the level expected there, and a `query` to pass to `advance`."""

    @abc.abstractmethod
    def advance(self, region: Any, query: Any, seen: Observation) -> tuple[Any, Progress, Any]:
        """The region after a cut, its progress, and a mark on the facet replaced (or None)."""

    def overshoot(self, region: Any, seen: Observation) -> tuple[Array, Array]:
        """The most that a stored cut passes above the new best point, and that cut's rounding.

        For a convex function this is no more than rounding.
        """
        return jnp.zeros_like(seen.drop), jnp.zeros_like(seen.drop)

    @abc.abstractmethod
    def prove(self, region: Any, sides: BoxSides) -> Bound:
        """What the region's cuts show."""

    @abc.abstractmethod
    def log_volume(self, region: Any, free: Array) -> Array:
        """The logarithm of the region's volume in the free variables."""


def check_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")


def parse_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, and not traced, not {value!r}.")
    return bool(value)
