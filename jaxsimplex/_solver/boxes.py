"""Where each round searches: the first box, and how boxes grow and shrink."""

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, ratio
from jaxsimplex._methods.base import Method
from jaxsimplex._oracle.probe import Box
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.state import Flag, Round, has

# Radii, in units of `natural_size`: the first, and the widest bounds that it stretches to.
_FIRST_RADIUS, _WHOLE_BOX = 20.0, 1000.0
# How far the search goes where no bound stops it. Its square is finite in float32.
_HORIZON = 1e15
# How much further than the others a variable of little influence may grow in one round.
_MOST_BOOST = 1e6
# A box that closes in on a region leaves this much room around it.
_MARGIN = 16.0


def natural_size(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def first_radius(problem: Problem, setting: Setting, start: Array) -> Array:
    size = natural_size(start)
    if problem.radius is not None:
        usable = (problem.radius > 0) & jnp.isfinite(problem.radius)
        return jnp.where(usable, problem.radius, size)
    width = setting.upper - setting.lower
    return jnp.where((width > 0) & (width <= _WHOLE_BOX * size), width, _FIRST_RADIUS * size)


def make_box(setting: Setting, origin: Array, radius: Array, slack: Array, margin: Array) -> Box:
    """The bounds within `radius` of `origin`. Solved variables get bounds wider by `margin`."""
    free = setting.subspace.free
    radius = jnp.maximum(radius, 8 * epsilon(origin) * jnp.abs(origin) + epsilon(origin) ** 4)
    lower = jnp.where(free, jnp.maximum(setting.lower, origin - radius), setting.lower - margin)
    upper = jnp.where(free, jnp.minimum(setting.upper, origin + radius), setting.upper + margin)
    return Box(lower, upper, radius, slack)


def open_variables(method: Method, setting: Setting, box: Box, state: Round) -> Array:
    """The variables along which a better point may lie outside the box.

    The points that are feasible and no worse than the best form a convex set. If the region
    that holds its part inside the box stays clear of the box's artificial sides, it has no part
    outside. A variable that no cut involves, or a zero subgradient, needs no such argument.
    """
    center, reach = state.region.center, method.reach(state.region)
    reach = jnp.where(jnp.isfinite(state.best.value) & jnp.isfinite(reach), reach, jnp.inf)
    below = (box.lower > setting.lower) & ~(center - reach > box.lower)
    above = (box.upper < setting.upper) & ~(center + reach < box.upper)
    matters = (state.influence > 0) | (state.tally.num_steps == 0) | jnp.isinf(state.bound)
    matters = jnp.where(has(state.flags, Flag.EMPTY), state.influence > 0, matters)
    return (below | above) & setting.subspace.free & matters & ~has(state.flags, Flag.FLAT)


def horizon(problem: Problem, setting: Setting) -> Array:
    """The largest radius. It reaches every finite bound."""
    sides = jnp.abs(jnp.stack([setting.lower, setting.upper]))
    farthest = 4 * jnp.where(jnp.isfinite(sides), sides, 0).max(0)
    return jnp.maximum(jnp.maximum(farthest, 1e3 * jnp.abs(problem.start)), _HORIZON)


def grown_radius(box: Box, state: Round, is_open: Array, factor: Array, origin: Array) -> Array:
    """Widen the open variables, most of all those in large units, which cuts barely feel."""
    shares = state.influence * box.radius
    leading = jnp.max(jnp.where(is_open, shares, 0))
    boost = jnp.clip(ratio(leading / 10, shares, 1.0), 1, _MOST_BOOST)
    grown = jnp.maximum(box.radius * factor * boost, natural_size(origin))
    return jnp.where(is_open, grown, box.radius)


def shrunk_radius(method: Method, box: Box, state: Round, origin: Array) -> Array:
    """Close in on a spent region, whose rounding came from the size of its box."""
    needed = _MARGIN * (method.reach(state.region) + jnp.abs(state.region.center - origin))
    size = natural_size(origin)
    smaller = jnp.where(box.radius > 2 * size, jnp.maximum(size, box.radius / 1e4), box.radius / 8)
    return jnp.where(needed < smaller, needed, smaller)
