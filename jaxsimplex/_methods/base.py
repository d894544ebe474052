"""What the solver asks of a cutting-plane method.

A method sees everything from the best point so far, in the space of (x, level). A level is a value
of the function less the best value.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import ratio, smaller, where


class Facet(NamedTuple):
    """The half-space `normal @ x - of_goal * level <= clearance`, or a stack of them.

    Any nonnegative mix of facets is a facet.
    """

    normal: Array
    # 1 for a cut of the function, and 0 for a limit on x.
    of_goal: Array
    # How far inside it the best point is.
    clearance: Array
    # The part of the clearance that is an allowance for rounding.
    rounding: Array
    # For an artificial side of the box, which holds only inside the box, its width; otherwise 0.
    wall: Array


class Room(NamedTuple):
    """The distances to the sides of the box, and which sides are artificial."""

    below: Array
    above: Array
    is_wall_below: Array
    is_wall_above: Array
    free: Array

    def left_by(self, extent: Array) -> tuple[Array, Array]:
        """The artificial sides, below and above, that a region of this extent reaches."""
        below = self.is_wall_below & (extent >= self.below)
        above = self.is_wall_above & (extent >= self.above)
        return below, above


class News(NamedTuple):
    """What one step has found."""

    # All zeros if it found no cut.
    facet: Facet
    # How far the best point has moved, and its value fallen.
    move: Array
    drop: Array
    # Whether the functions were asked at the query. The box or the memory may have answered.
    is_fresh: Array
    # More cuts to combine with this one, if the method wants them.
    others: Facet | None


class Proof(NamedTuple):
    """Nothing within `reach` is more than `gap` below the best value.

    Beyond that, the bound may fall by `drift` for each unit that a variable moves.
    """

    gap: Array
    rounding: Array
    reach: Array
    drift: Array
    # The gap over the whole box.
    box_gap: Array
    # The size of the slopes that cancel in the proof, and each facet's weight, or None.
    slopes: Array
    weights: Any


class Progress(NamedTuple):
    """A region's own estimates, which say when to stop and prove nothing."""

    gap: Array
    # The part of it that is for the rounding of the constraints.
    rounding: Array
    # How much further the function seems to fall over another box's width.
    beyond: Array
    # Rounding has caught up with the region, so that more cuts would not help.
    is_spent: Array


# An (x, level) that is likely to be inside the constraints, if there are any.
Inner = tuple[Array, Array] | None


class Method(abc.ABC):
    """A family of regions that can be cut and enclosed again. They span the free variables."""

    deep: bool
    # How many violated constraints to combine into one cut, and how many cuts to remember.
    combine: int = 1
    memory: int = 0

    @property
    def is_bold(self) -> bool:
        """Whether its facets are single cuts as a rule. If not, derivatives take a second solve."""
        return False

    @property
    def guesses(self) -> bool:
        """Whether the solver tries a Newton guess before it makes any cut."""
        return False

    @abc.abstractmethod
    def default_steps(self, size: int) -> int:
        """A number of cuts that is ample for `size` variables."""

    @abc.abstractmethod
    def begin(self, first: Facet, room: Room, is_careful: Array) -> Any:
        """A region that holds what a cut through the best point keeps of the box."""

    @abc.abstractmethod
    def heading(self, region: Any, inner: Inner) -> tuple[Array, Array, Any]:
        """The x to ask at, the level expected there, and what `advance` needs to know of that."""

    @abc.abstractmethod
    def advance(self, region: Any, choice: Any, news: News) -> tuple[Any, Progress, Any]:
        """The region after a step, its progress, and marks on the facets replaced, or None."""

    def overshoot(self, region: Any, news: News) -> tuple[Array, Array]:
        """The most that a stored cut passes above the new best point, and that cut's rounding."""
        return jnp.zeros_like(news.drop), jnp.zeros_like(news.drop)

    @abc.abstractmethod
    def prove(self, region: Any, room: Room) -> Proof:
        """What the region's cuts show."""

    @abc.abstractmethod
    def log_volume(self, region: Any, free: Array) -> Array:
        """The logarithm of the region's volume in the free variables."""


def beyond_box(gap: Array, extent: Array, room: Room) -> tuple[Array, Array]:
    """The reach and drift of a gap over the box, where all better points are within `extent`.

    Those points form a convex set. If it stays clear of the artificial sides, it has no part beyond
    them. Otherwise the function falls no faster outside the box than it can inside.
    """
    below, above = room.left_by(extent)
    reach = smaller(where(below, room.below, jnp.inf), where(above, room.above, jnp.inf))
    return reach, ratio(gap, reach, jnp.inf)


def simplex_log_volume(vertices: Array, free: Array) -> Array:
    """That in the free coordinates. Vertex i + 1 counts only where coordinate i is free."""
    identity = jnp.eye(free.size, dtype=vertices.dtype)
    edges = jnp.where(free[:, None] & free[None], vertices[1:] - vertices[:1], identity)
    return jnp.linalg.slogdet(edges)[1] - lax.lgamma(free.astype(edges.dtype).sum() + 1)


def check_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")


def parse_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, and not traced, not {value!r}.")
    return bool(value)
