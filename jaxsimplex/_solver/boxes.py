"""Where each round searches: the first box, and how boxes grow and shrink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, larger, natural_size, ratio, smaller
from jaxsimplex._oracle.probe import Box
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.outcome import Outcome, lagging_variables
from jaxsimplex._solver.state import HORIZON, Flag, Plan, Round, has

# In units of `natural_size`, by item size: the first radius, and the widest bounds it extends to.
_FIRST_RADIUS, _WHOLE_BOX = {4: 8.0, 8: 20.0}, {4: 100.0, 8: 1000.0}
# Once a point is known, slack is made for its size, so boxes that have slack grow slowly.
_GROWTH, _GROWTH_WITH_SLACK = 100.0, 8.0
# How much further than the others a variable of little influence may grow in one round.
_MOST_BOOST = 1e6
# A box that closes in on a region leaves this much room around it.
_MARGIN = 16.0


class Proposal(NamedTuple):
    """The next box, before feasibility has had its say."""

    radius: Array
    # The radius that closes in on the region, and whether it holds all of it.
    shrunk: Array
    holds_region: Array
    # No open variable can grow any further.
    at_horizon: Array


def first_radius(problem: Problem, setting: Setting, start: Array) -> Array:
    size, bytes_ = natural_size(start), start.dtype.itemsize
    if problem.radius is not None:
        usable = (problem.radius > 0) & jnp.isfinite(problem.radius)
        return jnp.where(usable, problem.radius, size)
    width = setting.upper - setting.lower
    whole = (width > 0) & (width <= _WHOLE_BOX[bytes_] * size)
    return jnp.where(whole, width, _FIRST_RADIUS[bytes_] * size)


def make_box(setting: Setting, origin: Array, radius: Array, slack: Array) -> Box:
    """The bounds within `radius` of `origin`. `slack` is for constraints, then for bounds."""
    free, eps = setting.subspace.free, epsilon(origin)
    radius = larger(radius, 8 * eps * jnp.abs(origin) + eps**2)
    lower, upper = larger(origin - radius, setting.lower), smaller(origin + radius, setting.upper)
    margin = jnp.zeros_like(origin)
    if len(setting.subspace.offsets):
        margin = jnp.where(setting.subspace.basic, slack[-origin.size :], 0)
        lower = jnp.where(free, lower, setting.lower - margin)
        upper = jnp.where(free, upper, setting.upper + margin)
    return Box(lower, upper, radius, slack[: -origin.size], margin)


def is_adrift(state: Round, seen: Outcome) -> Array:
    """Whether the region stalled with no feasible point. Its center is then where one would be."""
    return seen.stalled & ~seen.found & ~has(state.flags, Flag.BLOCKED)


def propose(
    problem: Problem,
    setting: Setting,
    plan: Plan,
    state: Round,
    seen: Outcome,
    is_open: Array,
    origin: Array,
) -> Proposal:
    """A smaller box after a stall, whose rounding came from the box's size; else a larger one."""
    radius, size = plan.box.radius, natural_size(origin)
    sides = (jnp.abs(setting.lower), jnp.abs(setting.upper))
    farthest = larger(*(jnp.where(side < jnp.inf, side, 0) for side in sides))
    horizon = larger(larger(4 * farthest, 1e3 * jnp.abs(problem.start)), HORIZON)
    can_grow = is_open & (radius < horizon)
    grown = smaller(_grown(plan, state, seen, can_grow, origin), horizon)

    reach = problem.structure.method.reach(state.region)
    needed = _MARGIN * (reach + jnp.abs(state.region.center - origin))
    less = jnp.where(radius > 2 * size, larger(size, radius / 1e4), radius / 8)
    # A first stall with no point is for want of slack, and no reason to look in less of the box.
    shrunk = smaller(
        needed, jnp.where(is_adrift(state, seen) & (plan.relaxation == 0), radius, less)
    )
    holds_region = jnp.all(needed <= _MARGIN / 4 * shrunk)
    catches_up = seen.found & lagging_variables(plan, state, is_open)
    stalled = jnp.where(catches_up, smaller(radius * _GROWTH, horizon), shrunk)
    radius = jnp.where(seen.stalled & ~seen.pushed, stalled, grown)
    return Proposal(radius, shrunk, holds_region, ~can_grow.any())


def _grown(plan: Plan, state: Round, seen: Outcome, is_open: Array, origin: Array) -> Array:
    """Widen the open variables, above all those in large units, which cuts barely feel."""
    radius = plan.box.radius
    factor = jnp.where(seen.found & (plan.relaxation > 0), _GROWTH_WITH_SLACK, _GROWTH)
    factor, shares = factor.astype(radius.dtype), jnp.where(is_open, state.influence * radius, 0)
    inverse_shares = ratio(1, shares)
    boost = larger(
        smaller(jnp.max(state.influence * radius) / _GROWTH * inverse_shares, _MOST_BOOST), 1
    )
    # Variables that followed the others this far are likely to follow them further.
    followers = larger(jnp.abs(origin - plan.origin) * jnp.sqrt(factor), radius)
    downhill = jnp.where(is_open, larger(radius * factor * boost, natural_size(origin)), followers)
    # With no feasible point, the others wait for them: rounding would soon hide a small set.
    searching = radius * larger(factor * inverse_shares / inverse_shares.max(), 1)
    return jnp.where(seen.found, downhill, searching)
