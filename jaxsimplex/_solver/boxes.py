"""Where each round searches: the first box, and how boxes grow and shrink."""

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, larger, natural_size, ratio, smaller
from jaxsimplex._oracle.probe import Box
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.finding import Finding
from jaxsimplex._solver.proof import LEAST_REACH, is_level, least_reach, level_slope
from jaxsimplex._solver.state import Plan, Round

# In units of `natural_size`, by item size: the first radius, and the widest bounds it extends to.
_FIRST_RADIUS, _WHOLE_BOX = {4: 8.0, 8: 20.0}, {4: 100.0, 8: 1000.0}
# How much a box grows: at first, and once a larger one has stalled. It shrinks by the second.
_GROWTH, _CAREFUL_GROWTH = 100.0, 8.0
# A variable lags if its share of every cut is less than this of the largest share.
_LAGGING = 1e-4
# A box that closes in on a region leaves this much room around it.
_MARGIN = 16.0


def first_radius(problem: Problem, setting: Setting, start: Array) -> Array:
    size, bytes_ = natural_size(start), start.dtype.itemsize
    if problem.radius is not None:
        usable = (problem.radius > 0) & jnp.isfinite(problem.radius)
        return jnp.where(usable, problem.radius, size)
    width = setting.upper - setting.lower
    whole = (width > 0) & (width <= _WHOLE_BOX[bytes_] * size)
    return jnp.where(whole, width, _FIRST_RADIUS[bytes_] * size)


def make_box(setting: Setting, origin: Array, radius: Array, goal: Array, *rows: Array) -> Box:
    """The bounds within `radius` of `origin`. `rows` are the slack, the weights and the noise."""
    free, eps = setting.subspace.free, epsilon(origin)
    radius = larger(radius, 8 * eps * jnp.abs(origin) + eps**2)
    lower, upper = larger(origin - radius, setting.lower), smaller(origin + radius, setting.upper)
    if len(setting.subspace.offsets):
        margin = rows[0][-origin.size :]
        lower = jnp.where(free, lower, setting.lower - margin)
        upper = jnp.where(free, upper, setting.upper + margin)
    return Box(lower, upper, radius, goal, *rows)


def grown(plan: Plan, state: Round, is_open: Array, origin: Array, is_careful: Array) -> Array:
    """Wider along the open variables, above all those in large units, which cuts barely feel."""
    radius = plan.box.radius
    factor = jnp.where(is_careful, _CAREFUL_GROWTH, _GROWTH).astype(radius.dtype)
    shares = state.influence * radius
    boost = larger(smaller(ratio(shares.max() / factor, shares), _GROWTH / _LAGGING), 1)
    wider = larger(radius * factor * boost, smaller(jnp.abs(origin), radius / _LAGGING))
    # Variables that followed the others this far are likely to follow them further.
    return jnp.where(is_open, wider, larger(jnp.abs(origin - plan.lead.x) * factor / 4, radius))


def shrunk(problem: Problem, plan: Plan, state: Round, found: Finding, origin: Array) -> Array:
    """Closer around the region, since rounding comes from the box's size.

    It does not come from a variable that lags, so a stall says nothing of how far that could go.
    """
    radius, is_open, least = plan.box.radius, found.is_open, least_reach(origin, state.influence)
    size = least / LEAST_REACH
    reach = problem.structure.method.reach(state.region)
    needed = _MARGIN * (reach + jnp.abs(state.region.center - origin))
    less = jnp.where(radius > 2 * size, larger(size, radius * _LAGGING), radius / _CAREFUL_GROWTH)
    # Along an open variable, a bound over much less would not count.
    less = jnp.where(is_open, larger(less, smaller(2 * least, radius)), less)
    shares = state.influence * radius
    lags = is_open & ~is_level(found.bound) & (shares > 0) & (shares < _LAGGING * shares.max())
    # Nor would a conflict, unless slopes that are not level had the room to resolve it.
    room = ratio(2 * state.best.value, level_slope(origin) * state.tally.slopes)
    room = jnp.where(~found.of_objective & (room < jnp.inf), room, 0)
    return larger(room, jnp.where(lags, radius * _GROWTH, smaller(needed, less)))


def around_zero(problem: Problem, setting: Setting, box: Box, x: Array) -> tuple[Array, Array]:
    """The point nearest zero, and the radius of a box around it that just reaches `x`."""
    home = setting.place(jnp.clip(0, setting.lower, setting.upper))
    shape = first_radius(problem, setting, home)
    radius = shape * jnp.where(setting.subspace.free, jnp.abs(x - home) / shape, 0).max()
    # A variable whose box has had to be far smaller is in other units.
    return home, smaller(radius, _MARGIN * larger(box.radius, jnp.abs(x - home)))
