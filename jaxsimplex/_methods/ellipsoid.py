"""The ellipsoid method, kept as a factor so that the ellipsoid cannot become indefinite."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, generic_direction, larger, ratio, select
from jaxsimplex._methods.base import (
    Facet,
    Inner,
    Method,
    News,
    Progress,
    Proof,
    Room,
    beyond_box,
    parse_flag,
)
from jaxsimplex._methods.vertices import CLEAR_OF_ROUNDING, CutReport, HalfSpace


class Region(NamedTuple):
    """The points `center + axes @ u` with `norm(u) <= 1`. `as_optax` keeps one in its state."""

    center: Array
    axes: Array
    free: Array
    # Whether an objective cut was made: until then, an empty region proves infeasibility.
    has_level: Array


class _Bounded(NamedTuple):
    """An ellipsoid as seen from the best point, and the least gap that it has shown."""

    region: Region
    gap: Array
    rounding: Array


@dataclasses.dataclass(frozen=True)
class Ellipsoid(Method):
    """The ellipsoid method, for comparison. It needs many times more evaluations than `Simplex`.

    Args:
      deep: Use each cut's full depth. With `False`, cuts pass through the center.
    """

    deep: bool = True

    def __post_init__(self) -> None:
        parse_flag(self.deep, "deep")

    def default_steps(self, size: int) -> int:
        return 10_000 + 3000 * size**2

    def begin(self, first: Facet, room: Room, is_careful: Array) -> _Bounded:
        region = enclose((room.above - room.below) / 2, (room.above + room.below) / 2)
        gap = first.clearance + dot(jnp.abs(first.normal), larger(room.below, room.above))
        return _Bounded(region._replace(has_level=jnp.ones((), bool)), gap, first.rounding)

    def heading(self, region: _Bounded, inner: Inner) -> tuple[Array, Array, None]:
        return region.region.center, jnp.zeros_like(region.gap), None

    def advance(
        self, region: _Bounded, choice: None, news: News
    ) -> tuple[_Bounded, Progress, None]:
        (normal, of_goal, clearance, noise, _), old, drop = news.facet, region.region, news.drop
        depth = dot(normal, old.center) - (clearance - noise) + drop
        new, report = cut(old, HalfSpace(normal, depth, noise, of_goal > 0, drop), self.deep)
        new = new._replace(center=new.center - news.move)
        kept = (larger(region.gap - drop, region.rounding), region.rounding)
        is_lower = report.gap < kept[0]
        gap, rounding = select(is_lower, (larger(report.gap, noise), noise), kept)
        is_cut = jnp.any(normal != 0)
        progress = Progress(gap, rounding, jnp.zeros_like(gap), is_cut & report.spent & (drop == 0))
        return select(is_cut, _Bounded(new, gap, rounding), region), progress, None

    def prove(self, region: _Bounded, room: Room) -> Proof:
        extent = jnp.abs(region.region.center) + reach(region.region)
        limits = beyond_box(region.gap, extent, room)
        return Proof(region.gap, region.rounding, *limits, region.gap, jnp.zeros_like(extent), None)

    def log_volume(self, region: _Bounded, free: Array) -> Array:
        axes = region.region.axes
        half = free.astype(axes.dtype).sum() / 2
        unit_ball = half * math.log(math.pi) - lax.lgamma(half + 1)
        return unit_ball + jnp.linalg.slogdet(axes + jnp.diag((~free).astype(axes.dtype)))[1]


def enclose(
    center: Array,
    half_widths: Array,
) -> Region:
    """An ellipsoid that contains the box. A variable with no width is not free."""
    free = half_widths > 0
    # Starts are often kinks or edges of a domain, where cuts are least trustworthy.
    moved = center + generic_direction(center) / 32 * half_widths
    lengths = 1.01 * (half_widths + jnp.abs(moved - center))
    axes = jnp.diag(jnp.sqrt(free.astype(center.dtype).sum()) * lengths)
    return Region(moved, axes, free, jnp.zeros((), bool))


def cut(region: Region, cut: HalfSpace, deep: bool) -> tuple[Region, CutReport]:
    """A smaller ellipsoid that contains what the cut keeps."""
    center, axes, free, has_level = region
    size = free.astype(center.dtype).sum()
    direction = dot(cut.normal, axes)
    largest = jnp.abs(direction).max()
    direction = ratio(direction, largest)
    length = jnp.sqrt(dot(direction, direction))
    direction, width = ratio(direction, length), largest * length
    noise = cut.noise + epsilon(center) * dot(jnp.abs(cut.normal), jnp.abs(axes)).max()

    missed = cut.depth - width > CLEAR_OF_ROUNDING * noise
    gap = jnp.where(cut.is_objective, width - cut.depth + noise, jnp.inf)
    gap = jnp.where(missed & has_level, 0, gap)
    empty = missed & ~has_level & ~cut.is_objective

    # Each cut is made shallower by its noise, so that rounding never cuts a solution off. At a
    # depth of -1 / n, it leaves the ellipsoid as it is.
    depth = ratio((cut.depth if deep else jnp.minimum(cut.depth, 0)) - noise, width)
    depth = jnp.clip(depth, ratio(-1, size), 0.99)
    along = size * (1 - depth) / (size + 1)
    across = jnp.sqrt(ratio(size**2 * (1 - depth**2), size**2 - 1, 1.0))
    axis = dot(axes, direction)
    moved = center - (1 + size * depth) / (size + 1) * axis
    axes = across * axes + jnp.outer((along - across) * axis, direction)
    spent = ~(width > 4 * size * noise) | (cut.depth > width) | jnp.all(moved == center)
    return Region(moved, axes, free, has_level | cut.is_objective), CutReport(gap, empty, spent)


def reach(region: Region) -> Array:
    """How far it extends from its center along each axis."""
    largest = jnp.abs(region.axes).max(1)
    return largest * jnp.sqrt((ratio(region.axes, largest[:, None]) ** 2).sum(1))
