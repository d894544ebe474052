"""Where each round searches: the first box, and how boxes grow and shrink."""

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, larger, ratio, smaller
from jaxsimplex._methods.base import Method
from jaxsimplex._oracle.probe import Box
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.state import Flag, Plan, Round, has

# In units of `natural_size`, by item size: the first radius, and the widest bounds it stretches to.
_FIRST_RADIUS, _WHOLE_BOX = {4: 8.0, 8: 20.0}, {4: 100.0, 8: 1000.0}
# How far the search goes where no bound stops it. Its square is finite in float32.
_HORIZON = 1e15
# How much further than the others a variable of little influence may grow in one round.
_MOST_BOOST = 1e6
# A box that closes in on a region leaves this much room around it.
_MARGIN = 16.0


def natural_size(x: Array) -> Array:
    return larger(jnp.abs(x), 1)


def first_radius(problem: Problem, setting: Setting, start: Array) -> Array:
    size = natural_size(start)
    if problem.radius is not None:
        usable = (problem.radius > 0) & jnp.isfinite(problem.radius)
        return jnp.where(usable, problem.radius, size)
    width, bytes_ = setting.upper - setting.lower, start.dtype.itemsize
    return jnp.where(
        (width > 0) & (width <= _WHOLE_BOX[bytes_] * size), width, _FIRST_RADIUS[bytes_] * size
    )


def make_box(setting: Setting, origin: Array, radius: Array, slack: Array) -> Box:
    """The bounds within `radius` of `origin`. `slack` is for constraints, then for bounds."""
    free = setting.subspace.free
    margin = jnp.where(setting.subspace.basic, slack[-origin.size :], 0)
    radius = larger(radius, 8 * epsilon(origin) * jnp.abs(origin) + epsilon(origin) ** 2)
    lower = jnp.where(free, larger(setting.lower, origin - radius), setting.lower - margin)
    upper = jnp.where(free, jnp.minimum(setting.upper, origin + radius), setting.upper + margin)
    return Box(lower, upper, radius, slack[: -origin.size], margin)


def open_variables(method: Method, setting: Setting, plan: Plan, state: Round) -> Array:
    """The variables along which a better point may lie outside the box.

    The points that are feasible and no worse than the best form a convex set. If the region
    that holds its part inside the box stays clear of the box's artificial sides, it has no part
    outside. A variable that no cut involves, or a zero subgradient, needs no such argument.
    """
    box, center, reach = plan.box, state.region.center, method.reach(state.region)
    reach = jnp.where(jnp.isfinite(state.best.value) & jnp.isfinite(reach), reach, jnp.inf)
    below = (box.lower > setting.lower) & ~(center - reach > box.lower)
    above = (box.upper < setting.upper) & ~(center + reach < box.upper)
    matters = (state.influence > 0) | (state.tally.num_steps == 0) | jnp.isinf(state.bound)
    matters = jnp.where(has(state.flags, Flag.EMPTY), state.influence > 0, matters)
    settled = has(state.flags, Flag.FLAT) | plan.covers
    return (below | above) & setting.subspace.free & matters & ~settled


def horizon(problem: Problem, setting: Setting) -> Array:
    """The largest radius. It reaches every finite bound."""
    sides = jnp.abs(jnp.stack([setting.lower, setting.upper]))
    farthest = 4 * jnp.where(jnp.isfinite(sides), sides, 0).max(0)
    return larger(larger(farthest, 1e3 * jnp.abs(problem.start)), _HORIZON)


def grown_radius(plan: Plan, state: Round, is_open: Array, factor: Array, origin: Array) -> Array:
    """Widen the open variables, above all those in large units, which cuts barely feel."""
    radius = plan.box.radius
    shares = state.influence * radius
    leading = jnp.max(jnp.where(is_open, shares, 0))
    boost = larger(smaller(ratio(leading / 10, shares, 1.0), _MOST_BOOST), 1)
    # Variables that followed the others this far are likely to follow them further.
    followers = larger(jnp.abs(origin - plan.origin) * jnp.sqrt(factor), radius)
    downhill = jnp.where(is_open, larger(radius * factor * boost, natural_size(origin)), followers)
    # With no feasible point, the others wait for them: rounding would soon hide a small set.
    lagging = jnp.min(jnp.where(is_open & (shares > 0), shares, jnp.inf))
    searching = radius * larger(ratio(factor * lagging, jnp.where(is_open, shares, 0), 1.0), 1)
    return jnp.where(state.best.value < jnp.inf, downhill, searching)


def shrunk_radius(
    method: Method, box: Box, state: Round, origin: Array, gently: Array
) -> tuple[Array, Array]:
    """Close in on a spent region, whose rounding came from the size of its box.

    Variables that it has not pinned down get a smaller radius too, unless `gently`.
    Also says whether the new box holds the whole region.
    """
    needed = _MARGIN * (method.reach(state.region) + jnp.abs(state.region.center - origin))
    size = natural_size(origin)
    less = jnp.where(box.radius > 2 * size, larger(size, box.radius / 1e4), box.radius / 8)
    radius = smaller(needed, jnp.where(gently, box.radius, less))
    return radius, jnp.all(needed <= _MARGIN / 4 * radius)
