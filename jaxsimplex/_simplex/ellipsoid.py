"""The ellipsoid method, for comparison. Its region is {center + axes @ u : |u| <= 1}.

Let a cut have the unit normal d in terms of u, and lie a share α of the way across. Then the least
ellipsoid around what it keeps has its center moved by -(1 + n α) / (n + 1) times axes @ d. It is
scaled by n (1 - α) / (n + 1) along d, and by n √((1 - α²) / (n² - 1)) across it. Updating the axes,
and not their square, keeps the ellipsoid from becoming indefinite.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, generic_direction, larger, ratio, select
from jaxsimplex._simplex.method import (
    Bound,
    BoxSides,
    Facet,
    InnerPoint,
    Method,
    Observation,
    Progress,
    parse_flag,
)

# A contradiction between cuts must exceed their rounding by this factor, since the data were
# rounded too. With less, a flat feasible set would seem empty. With many more, a small conflict
# would not.
CLEAR_OF_ROUNDING = 8.0
# The first center is this share of the box off the start, since starts are often kinks or edges of
# a domain, where cuts are least trustworthy. A much larger share would enlarge the first region.
OFF_CENTER = 1 / 32
# A cut is taken to go at most this far across. At 1, the ellipsoid would collapse to a point.
_MOST_DEPTH = 0.99


class CenteredCut(NamedTuple):
    """The half-space `depth + normal @ (x - center) <= 0`, for a region that has a center."""

    normal: Array
    depth: Array
    # How far rounding may have moved `depth`.
    noise: Array
    # An objective cut is made at the best value so far, and deepens whenever that improves.
    is_objective: Array
    # How much the evaluation behind this cut improved the best value.
    drop: Array


class CutReport(NamedTuple):
    """What such a cut proves about the region that it was made in."""

    # No feasible point of the first region is more than this below the best value.
    gap: Array
    # The first region seems to hold no feasible point.
    is_empty: Array
    # Rounding has caught up with the region, so that more cuts would prove nothing.
    is_spent: Array


class Region(NamedTuple):
    """`as_optax` keeps one in its state, which users store. So these names must not change."""

    center: Array
    axes: Array
    free: Array
    # Whether an objective cut was made. Until then, an empty region proves infeasibility.
    has_level: Array


class _WithGap(NamedTuple):
    """An ellipsoid as seen from the best point, and the least gap that it has shown."""

    ellipsoid: Region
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

    def begin(self, first: Facet, sides: BoxSides, is_least_volume: Array) -> _WithGap:
        region = enclose((sides.above - sides.below) / 2, (sides.above + sides.below) / 2)
        gap = first.clearance + dot(jnp.abs(first.normal), larger(sides.below, sides.above))
        return _WithGap(region._replace(has_level=jnp.ones((), bool)), gap, first.rounding)

    def next_query(self, region: _WithGap, inner: InnerPoint) -> tuple[Array, Array, None]:
        return region.ellipsoid.center, jnp.zeros_like(region.gap), None

    def advance(
        self, region: _WithGap, query: None, seen: Observation
    ) -> tuple[_WithGap, Progress, None]:
        (normal, level_weight, clearance, noise, _), drop = seen.facet, seen.drop
        depth = dot(normal, region.ellipsoid.center) - (clearance - noise) + drop
        centered = CenteredCut(normal, depth, noise, level_weight > 0, drop)
        new, report = cut(region.ellipsoid, centered, self.deep)
        new = new._replace(center=new.center - seen.move)
        kept = (larger(region.gap - drop, region.rounding), region.rounding)
        gap, rounding = select(report.gap < kept[0], (larger(report.gap, noise), noise), kept)
        is_cut = jnp.any(normal != 0)
        is_spent = is_cut & report.is_spent & (drop == 0)
        progress = Progress(gap, rounding, jnp.zeros_like(gap), is_spent)
        return select(is_cut, _WithGap(new, gap, rounding), region), progress, None

    def prove(self, region: _WithGap, sides: BoxSides) -> Bound:
        extent = jnp.abs(region.ellipsoid.center) + reach(region.ellipsoid)
        limits = sides.reach_and_drift(region.gap, extent)
        return Bound(region.gap, region.rounding, *limits, region.gap, jnp.zeros_like(extent), None)

    def log_volume(self, region: _WithGap, free: Array) -> Array:
        axes = region.ellipsoid.axes
        half = free.astype(axes.dtype).sum() / 2
        unit_ball = half * math.log(math.pi) - lax.lgamma(half + 1)
        return unit_ball + jnp.linalg.slogdet(axes + jnp.diag((~free).astype(axes.dtype)))[1]


def enclose(center: Array, half_widths: Array) -> Region:
    """An ellipsoid around the box, with 1% to spare. A variable with no width is not free."""
    free = half_widths > 0
    moved = center + generic_direction(center) * OFF_CENTER * half_widths
    lengths = 1.01 * (half_widths + jnp.abs(moved - center))
    axes = jnp.diag(jnp.sqrt(free.astype(center.dtype).sum()) * lengths)
    return Region(moved, axes, free, jnp.zeros((), bool))


def cut(region: Region, cut: CenteredCut, deep: bool) -> tuple[Region, CutReport]:
    """A smaller ellipsoid that contains what the cut keeps."""
    center, axes, free, has_level = region
    size = free.astype(center.dtype).sum()
    # The direction is scaled before it is squared, which might otherwise underflow.
    direction = dot(cut.normal, axes)
    largest = jnp.abs(direction).max()
    direction = ratio(direction, largest)
    length = jnp.sqrt(dot(direction, direction))
    direction, width = ratio(direction, length), largest * length
    noise = cut.noise + epsilon(center) * dot(jnp.abs(cut.normal), jnp.abs(axes)).max()

    keeps_nothing = cut.depth - width > CLEAR_OF_ROUNDING * noise
    gap = jnp.where(cut.is_objective, width - cut.depth + noise, jnp.inf)
    gap = jnp.where(keeps_nothing & has_level, 0, gap)
    is_empty = keeps_nothing & ~has_level & ~cut.is_objective

    # Each cut is made shallower by its noise, so that rounding never cuts a solution off. At a
    # depth of -1 / n, it leaves the ellipsoid as it is.
    depth = ratio((cut.depth if deep else jnp.minimum(cut.depth, 0)) - noise, width)
    depth = jnp.clip(depth, ratio(-1, size), _MOST_DEPTH)
    along = size * (1 - depth) / (size + 1)
    across = jnp.sqrt(ratio(size**2 * (1 - depth**2), size**2 - 1, 1.0))
    axis = dot(axes, direction)
    moved = center - (1 + size * depth) / (size + 1) * axis
    axes = across * axes + jnp.outer((along - across) * axis, direction)
    # Once its noise is a quarter of that 1 / n, a cut gains too little to go on.
    is_spent = ~(width > 4 * size * noise) | (cut.depth > width) | jnp.all(moved == center)
    report = CutReport(gap, is_empty, is_spent)
    return Region(moved, axes, free, has_level | cut.is_objective), report


def reach(region: Region) -> Array:
    """How far the ellipsoid extends from its center along each coordinate."""
    largest = jnp.abs(region.axes).max(1)
    return largest * jnp.sqrt((ratio(region.axes, largest[:, None]) ** 2).sum(1))
