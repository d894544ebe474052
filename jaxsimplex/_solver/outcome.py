"""What one round has shown."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, epsilon, larger, ratio, smaller
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.boxes import natural_size
from jaxsimplex._solver.state import Flag, Plan, Round, has, value_scale


class Outcome(NamedTuple):
    """A round is `closed`, `empty` or `stalled`."""

    found: Array
    closed: Array
    empty: Array
    stalled: Array
    # It stalled with a gap that is a good part of the value.
    swamped: Array
    # The bound over the box that can be relied on, the gap reached, and the gap that was aimed for.
    bound: Array
    gap: Array
    target: Array
    # The best value fell by more than rounding explains; and by more than the target too.
    gained: Array
    improved: Array
    # It fell by a good part of itself, whether rounding explains that or not.
    plunged: Array
    # It improved, and by heading for an artificial side of the box.
    pushed: Array
    not_convex: Array


def read_outcome(problem: Problem, plan: Plan, state: Round, is_open: Array) -> Outcome:
    old, new, flags = plan.best, state.best, state.flags
    found, guessed, eps = new.value < jnp.inf, has(flags, Flag.GUESSED), epsilon(new.value)
    scale = value_scale(new.value, state.tally.variation)
    target = problem.tol * scale

    # Evaluations that contradict each other measure the objective's real rounding, or worse.
    # A best point from a round with more slack may rightly lie a little below the bound.
    excused = jnp.where(plan.relaxation > 0, 4 * target, 0)
    doubt = larger(state.bound - new.value - excused, state.overshoot)
    explained = eps**0.5 * scale + 64 * (eps * state.largest_terms + new.noise + old.noise)
    not_convex = ~guessed & (has(flags, Flag.CONCAVE) | (state.overshoot > explained))
    bound = jnp.where(found & ~guessed, smaller(state.bound, new.value) - doubt, -jnp.inf)
    gap = new.value - bound
    closed = found & (gap <= target + eps * jnp.abs(new.value))
    # A stalled round's gap is mostly an estimate of rounding, which deserves a margin.
    trusted = jnp.where(closed | ~has(flags, Flag.SPENT) | ~found, bound, new.value - 16 * gap)
    empty = has(flags, Flag.EMPTY) & ~found

    # Far along a level direction, large terms cancel inside the objective, which its gradient
    # does not show. Judge them by its slope elsewhere and the distance gone.
    distance = ratio(
        dot(state.influence, jnp.abs(new.x - old.x)), dot(state.influence, natural_size(old.x))
    )
    cancelled = 8 * eps * smaller(state.tally.variation, 100 * scale) * distance
    gain = jnp.where(found, old.value - new.value, 0) - (32 * new.noise + 4 * doubt + cancelled)
    near_side = is_open & (jnp.abs(new.x - plan.origin) > plan.box.radius / 2)
    pushed = (gain > target) & ~(gain < gap) & ~guessed & near_side.any()
    stalled = ~closed & ~empty
    swamped = stalled & found & has(flags, Flag.SPENT | Flag.CLOSED) & ~(gap < scale / 100)
    plunged = old.value - new.value > scale / 16
    return Outcome(
        found,
        closed,
        empty,
        stalled,
        swamped,
        trusted,
        gap,
        target,
        gain > 0,
        gain > target,
        plunged,
        pushed,
        not_convex,
    )
