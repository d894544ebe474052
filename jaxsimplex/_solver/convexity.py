"""Cheap checks of convexity. They can refute it, but not prove it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    generic_direction,
    grain,
    larger,
    natural_size,
    select,
    smaller,
)
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.probe import OBJECTIVE, Box
from jaxsimplex._oracle.search import Answer
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.proof import APART


class Watch(NamedTuple):
    """The cut of a round that most contradicts its best point, and its latest constraint cut."""

    # How far it passes above that point, beyond the rounding that slopes show.
    overshoot: Array
    x: Array
    row: Array
    # Whether it is a limit that excludes the point. That goes before any cut of the goal.
    excludes: Array
    latest_row: Array
    latest_noise: Array


def new_watch(like: Array) -> Watch:
    zero, row = jnp.zeros((), like.dtype), jnp.int32(OBJECTIVE)
    return Watch(zero, like, row, jnp.zeros((), bool), row, zero + jnp.inf)


def observe(problem: Problem, box: Box, watch: Watch, answer: Answer) -> Watch:
    """Compare the new cut with the best point, which it must pass below."""
    probe, best, eps = answer.probe, answer.best, epsilon(watch.overshoot)
    is_evaluated = (
        (answer.num_evals > 0) & (probe.row >= 0) & (probe.row <= problem.num_constraints)
    )
    known = (best.value < jnp.inf) & is_evaluated
    level, away = jnp.where(known & probe.is_goal, best.value, 0), best.x - probe.x
    excess = jnp.where(known, (probe.height - level) + dot(probe.normal, away), 0)
    if problem.num_equalities:  # the best point was clipped off the equalities by up to this
        excess -= 8 * dot(probe.steepness, box.slack[-away.size :])
    sizes = probe.terms + dot(probe.steepness, jnp.abs(away)) + jnp.abs(probe.value)
    # A constraint may be a small difference of large constants, so its margin is generous.
    generous = 4 * (eps**0.5 + 4 * problem.feas_tol) * (sizes + probe.steepness.sum())
    generous += APART * staircase(probe.steepness, probe.x)
    excess -= jnp.where(probe.is_goal, 4 * eps * (sizes + jnp.abs(level)), generous)
    is_worse = jnp.where(watch.excludes == ~probe.is_goal, excess > watch.overshoot, excess > 0)
    suspect = watch._replace(overshoot=excess, x=probe.x, row=probe.row, excludes=~probe.is_goal)
    watch = select(is_worse & ~(watch.excludes & probe.is_goal), suspect, watch)
    # The pieces of one row can differ in their rounding, and a measurement finds the worst.
    recent = jnp.where(probe.row == watch.latest_row, 0.9 * watch.latest_noise, 0)
    latest = watch._replace(latest_row=probe.row, latest_noise=larger(recent, probe.noise))
    return select(is_evaluated & (probe.row != OBJECTIVE), latest, watch)


def staircase(slopes: Array, x: Array) -> Array:
    """The rounding if a variable is added to the largest one, which no measurement would show."""
    return epsilon(x) * slopes.sum() * jnp.abs(x).max()


def has_concave_row(problem: Problem, setting: Setting, x: Array, rounding: Array) -> Array:
    """Whether a constraint lies above its chord on either of two short segments near `x`.

    Cuts alone would not show it: those of a concave constraint keep only feasible points.
    """
    if not problem.has_curved_constraints:
        return jnp.zeros((), bool)
    half = smaller(natural_size(x) / 4, (setting.upper - setting.lower) / 4)
    middle = larger(smaller(x, setting.upper - 1.5 * half), setting.lower + 1.5 * half)
    first, second = generic_direction(jnp.zeros(2 * x.size, x.dtype)).reshape(2, -1)
    points = middle[None] + half[None] * jnp.stack([0 * first, first, -first, second, -second])

    def rows_at(point: Array) -> Array:
        on_branch = setting.is_on_branch(problem, point)
        return jnp.where(on_branch, functions.values(problem, "constraints", point), jnp.inf)

    rows = lax.map(rows_at, points)
    sizes = jnp.abs(rows).sum(0) + 4 * jnp.abs(rows[1:] - rows[:1]).sum(0)
    chords = smaller(rows[1] + rows[2], rows[3] + rows[4]) / 2
    margin = epsilon(x) ** 0.5 * sizes + 2 * APART * larger(
        grain(rows), rounding[1 : 1 + sizes.size]
    )
    return jnp.any(rows[0] - chords > margin)
