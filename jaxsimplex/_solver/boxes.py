"""Where each round searches: the first box, how boxes grow and shrink, and where to ask first."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import epsilon, generic_direction, larger, natural_size, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._oracle.cuts import Box
from jaxsimplex._oracle.measures import unit_of
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.state import Plan
from jaxsimplex._solver.verdicts import LEAST_REACH

# In units of `natural_size`: the first radius, and the widest bounds that it extends to.
_FIRST_RADIUS, _WHOLE_BOX = 20.0, 1000.0
_GROWTH, _NARROWING = 100.0, 16.0
# Kinks often coincide at the start. So the first cut is made this share of the box away from it,
# and this share of the way to the box's middle.
_NUDGE, _INWARD = 2.0**-12, 0.01


def first_radius(problem: Problem, setting: Setting, start: Array) -> Array:
    size, width = natural_size(start), setting.upper - setting.lower
    if problem.radius is not None:
        return where((problem.radius > 0) & (problem.radius < jnp.inf), problem.radius, size)
    return where((width > 0) & (width <= _WHOLE_BOX * size), width, _FIRST_RADIUS * size)


def make_box(problem: Problem, setting: Setting, origin: Array, radius: Array, *rows: Array) -> Box:
    """The bounds within `radius` of `origin`. `rows` are the slack and the weights."""
    radius = once(larger(radius, 8 * epsilon(origin) * jnp.abs(origin)))
    lower, upper = larger(origin - radius, setting.lower), smaller(origin + radius, setting.upper)
    if problem.num_equalities:
        is_basic, slack = setting.subspace.basic, rows[0][problem.num_constraints :]
        lower = where(is_basic, setting.lower - slack, lower)
        upper = where(is_basic, setting.upper + slack, upper)
    return Box(lower, upper, radius, *rows)


def wider(setting: Setting, radius: Array, is_open: Array, x: Array) -> Array:
    """Variables that have followed the open ones this far are likely to follow them further."""
    grown = larger(where(is_open, _GROWTH * radius, radius), 4 * jnp.abs(x))
    return smaller(grown, 4 * setting.horizon)


def narrower(problem: Problem, radius: Array, x: Array) -> Array:
    """Rounding comes from the box's size. A bound over much less than this would not count."""
    least = LEAST_REACH * larger(jnp.abs(x), unit_of(problem, jnp.abs(x)))
    return larger(radius / _NARROWING, smaller(least, radius))


def beside_start(problem: Problem, setting: Setting, plan: Plan) -> Array:
    """The first point to cut at; or while none is finite, one askew, up or down, by ever less."""
    start, turn = setting.within_bounds(problem.start), plan.num_rounds
    phase, depth = lax.rem(turn, np.int32(3)), lax.div(turn, np.int32(3)).astype(start.dtype)
    up = np.ones(start.size, start.dtype)
    move = lax.select_n(phase, generic_direction(start), up, -up)
    move *= smaller(plan.box.radius, (setting.upper - setting.lower) / 2)
    move *= where(turn == 0, _NUDGE, 0.125**depth)
    start += where(turn == 0, _INWARD * (plan.box.lower / 2 + plan.box.upper / 2 - start), 0)
    is_outside = (start + move < setting.lower) | (start + move > setting.upper)
    return where(setting.subspace.free, start + where(is_outside, -move, move), plan.opening.x)
