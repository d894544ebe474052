"""What one round has shown."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, epsilon, larger, natural_size, ratio, smaller
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.state import HORIZON, Flag, Phase, Plan, Round, has, round_scale


class Outcome(NamedTuple):
    """A round is `closed`, `empty` or `stalled`."""

    found: Array
    closed: Array
    empty: Array
    stalled: Array
    # It stalled with a gap that is a good part of the value.
    swamped: Array
    # The bound over the box that can be relied on, the gap reached, and the gap aimed for.
    bound: Array
    gap: Array
    target: Array
    # The value fell by more than the target and rounding together.
    improved: Array
    # It improved, and by heading for an artificial side of the box.
    pushed: Array
    # It stalled no nearer than the round before.
    stuck: Array
    # It looked beyond a box that had closed the gap, and found nothing better.
    confirms: Array
    # Its best point is no real advance, and the earlier one is the more accurate.
    keeps_old: Array
    not_convex: Array


def open_variables(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Array:
    """The variables along which a better point may lie outside the box.

    The points that are feasible and no worse than the best form a convex set. If the region
    that holds its part inside the box stays clear of the box's artificial sides, it has no part
    outside. A variable that no cut involves, or a zero subgradient, needs no such argument.
    Nor does the bound of bold steps, which says itself where it holds.
    """
    box, center = plan.box, state.region.center
    reach = problem.structure.method.reach(state.region)
    reach = jnp.where(state.best.value < jnp.inf, reach, jnp.inf)
    below = (box.lower > setting.lower) & ~(center - reach > box.lower)
    above = (box.upper < setting.upper) & ~(center + reach < box.upper)
    has_proof = (state.bound > -jnp.inf) | has(state.flags, Flag.EMPTY)
    matters = ((state.influence > 0) | ~has_proof) & setting.subspace.free
    is_open = (below | above) & matters
    if state.is_open is not None:
        is_open = jnp.where(state.phase == Phase.PROVED, state.is_open, is_open)
    return is_open & ~(has(state.flags, Flag.FLAT) | plan.covers)


def lagging_variables(plan: Plan, state: Round, is_open: Array) -> Array:
    """The open variables that cuts barely feel across the box, as their units are so large.

    Rounding comes from the others, so a stall says nothing of how far these could go.
    """
    shares = state.influence * plan.box.radius
    return is_open & (shares > 0) & (shares < 1e-4 * shares.max()) & (plan.box.radius < HORIZON)


def read_outcome(problem: Problem, plan: Plan, state: Round, is_open: Array) -> Outcome:
    old, new, flags = plan.best, state.best, state.flags
    found, guessed, eps = new.value < jnp.inf, has(flags, Flag.GUESSED), epsilon(new.value)
    scale = round_scale(state)
    target = problem.tol * scale

    # Evaluations that contradict each other measure the objective's real rounding, or worse.
    # A best point from a round with more slack may rightly lie a little below the bound.
    excused = jnp.where(plan.relaxation > 0, 4 * target, 0)
    doubt = larger(state.bound - new.value - excused, state.watch.overshoot)
    explained = eps**0.5 * scale + 64 * (eps * state.watch.largest_terms + new.noise + old.noise)
    not_convex = ~guessed & (has(flags, Flag.CONCAVE) | (state.watch.overshoot > explained))

    bound = jnp.where(found & ~guessed, smaller(state.bound, new.value) - doubt, -jnp.inf)
    gap = new.value - bound
    closed = found & (gap <= target + eps * jnp.abs(new.value))
    empty = has(flags, Flag.EMPTY) & ~found
    stalled = ~closed & ~empty
    rounded_out = stalled & found & has(flags, Flag.SPENT | Flag.CLOSED)
    # The gap of such a round is mostly an estimate of rounding, which deserves a margin.
    bound = jnp.where(rounded_out, new.value - 16 * gap, bound)

    # Far along a level direction, large terms cancel inside the objective, which its gradient
    # does not show. Judge them by its slope elsewhere and the distance gone.
    gone, unit = jnp.abs(new.x - old.x), natural_size(old.x)
    distance = ratio(dot(state.influence, gone), dot(state.influence, unit))
    cancelled = 8 * eps * smaller(state.tally.variation, 100 * scale) * distance
    fall = jnp.where(found, old.value - new.value, 0)
    gain = fall - (32 * new.noise + 4 * doubt + cancelled)
    improved = gain > target
    near_side = is_open & (jnp.abs(new.x - plan.origin) > plan.box.radius / 2)
    pushed = improved & ~(gain < gap) & ~guessed & near_side.any()

    was_settled = (plan.wide_gap > 0) & ~improved
    thorough = (gap <= plan.wide_gap) & (fall < scale / 16) & ~has(flags, Flag.PAUSED)
    thorough &= ~lagging_variables(plan, state, is_open).any()
    had_closed = (plan.settled_bound < jnp.inf) & ~improved
    no_advance = had_closed & (~(gain > 0) | (old.value - bound <= target))
    return Outcome(
        found=found,
        closed=closed,
        empty=empty,
        stalled=stalled,
        swamped=rounded_out & ~(gap < scale / 100),
        bound=bound,
        gap=gap,
        target=target,
        improved=improved,
        pushed=pushed,
        stuck=stalled & ~improved & ~(gap < plan.stalled_gap / 2),
        confirms=was_settled & stalled & thorough,
        keeps_old=no_advance | (stalled & found & (fall < 32 * (new.noise - old.noise))),
        not_convex=not_convex,
    )
