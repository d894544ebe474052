"""The ellipsoid method, kept as a factor so that the ellipsoid cannot become indefinite."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, generic_direction, ratio, smaller
from jaxsimplex._methods.base import CLEAR_OF_ROUNDING, Cut, CutReport, Method, read_flag


class Region(NamedTuple):
    """The points `center + axes @ u` with `norm(u) <= 1`."""

    center: Array
    axes: Array
    free: Array
    # Whether an objective cut was made: until then, an empty region proves infeasibility.
    has_level: Array


@dataclasses.dataclass(frozen=True)
class Ellipsoid(Method):
    """The ellipsoid method, for comparison. It needs many times more evaluations than `Simplex`.

    Args:
      deep: Use each cut's full depth. With `False`, cuts pass through the center.
    """

    deep: bool = True

    def __post_init__(self) -> None:
        read_flag(self.deep, "deep")

    def default_steps(self, size: int) -> int:
        return 10_000 + 3000 * size**2

    def enclose(self, center: Array, half_widths: Array, free: Array) -> Region:
        half_widths = jnp.where(free, half_widths, 0)
        # Starts are often kinks or edges of a domain, where cuts are least trustworthy.
        moved = center + generic_direction(center) / 32 * half_widths
        lengths = 1.01 * (half_widths + jnp.abs(moved - center))
        axes = jnp.diag(jnp.sqrt(free.astype(center.dtype).sum()) * lengths)
        return Region(moved, axes, free, jnp.zeros((), bool))

    def cut(self, region: Region, cut: Cut) -> tuple[Region, CutReport]:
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

        # Each cut is made shallower by its noise, so that rounding never cuts a solution off.
        depth = ratio((cut.depth if self.deep else 0) - noise, width)
        depth = jnp.clip(depth, -1 / (size + 1), 0.99)
        along = size * (1 - depth) / (size + 1)
        across = jnp.sqrt(ratio(size**2 * (1 - depth**2), size**2 - 1, 1.0))
        axis = dot(axes, direction)
        moved = center - (1 + size * depth) / (size + 1) * axis
        axes = across * axes + jnp.outer((along - across) * axis, direction)
        spent = ~(width > 4 * size * noise) | (cut.depth > width) | jnp.all(moved == center)
        region = Region(moved, axes, free, has_level | cut.is_objective)
        return region, CutReport(gap, smaller(noise, gap), empty, spent)

    def reach(self, region: Region) -> Array:
        largest = jnp.abs(region.axes).max(1)
        return largest * jnp.sqrt((ratio(region.axes, largest[:, None]) ** 2).sum(1))

    def log_volume(self, region: Region) -> Array:
        dtype = region.center.dtype
        half = region.free.astype(dtype).sum() / 2
        unit_ball = half * math.log(math.pi) - lax.lgamma(half + 1)
        return (
            unit_ball + jnp.linalg.slogdet(region.axes + jnp.diag((~region.free).astype(dtype)))[1]
        )
