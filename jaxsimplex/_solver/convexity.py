"""Cheap checks of convexity. They can refute it, but not prove it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, generic_direction, larger, natural_size, smaller
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.probe import Box
from jaxsimplex._oracle.search import Answer
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Watch(NamedTuple):
    """What the evaluations of one round say about convexity."""

    # The most that an objective cut has overshot the best value, beyond expected rounding.
    overshoot: Array
    # The largest terms that the objective's value was rounded from.
    largest_terms: Array
    # A constraint's cut has excluded the best point, which is feasible.
    concave: Array


def new_watch(like: Array) -> Watch:
    zero = jnp.zeros((), like.dtype)
    return Watch(zero, zero, jnp.zeros((), bool))


def observe(problem: Problem, box: Box, watch: Watch, answer: Answer) -> Watch:
    """Compare the new cut with the best point, which it must pass below."""
    probe, best, eps = answer.probe, answer.best, epsilon(watch.overshoot)
    known = (best.value < jnp.inf) & (answer.num_evals > 0)
    level = jnp.where(known & probe.is_objective, best.value, 0)
    away = best.x - probe.x
    excess = jnp.where(known, (probe.height - level) + dot(probe.normal, away), 0)
    if problem.num_equalities:  # the best point was clipped off the equalities by up to this
        excess -= 8 * dot(probe.steepness, box.margin)
    sizes = probe.terms + dot(probe.steepness, jnp.abs(away)) + jnp.abs(probe.value)
    overshoot = jnp.where(probe.is_objective, excess - 4 * eps * (sizes + jnp.abs(level)), 0)
    concave = watch.concave
    if problem.num_constraints:
        # A row may be a small difference of large constants, so the margin is generous.
        margin = 4 * (eps**0.5 + 4 * problem.feas_tol) * (sizes + probe.steepness.sum())
        concave |= ~probe.is_objective & (excess > margin)
    largest_terms = larger(jnp.where(probe.is_objective, probe.terms, 0), watch.largest_terms)
    return Watch(larger(overshoot, watch.overshoot), largest_terms, concave)


def has_concave_row(problem: Problem, setting: Setting, x: Array) -> Array:
    """Whether a constraint lies above its chord on either of two short segments near `x`.

    Cuts alone would not show it: those of a concave constraint keep only feasible points.
    """
    constraints = problem.structure.constraints
    if constraints is None or not constraints.layout.size or constraints.program.is_affine():
        return jnp.zeros((), bool)
    half = smaller(natural_size(x) / 4, (setting.upper - setting.lower) / 4)
    middle = larger(smaller(x, setting.upper - 1.5 * half), setting.lower + 1.5 * half)
    first, second = generic_direction(jnp.zeros(2 * x.size, x.dtype)).reshape(2, -1)
    points = middle[None] + half[None] * jnp.stack([0 * first, first, -first, second, -second])

    def rows_at(point: Array) -> Array:
        on_branch = jnp.all(setting.pole_signs * functions.poles(problem, point) >= 0)
        return jnp.where(on_branch, functions.values(problem, "constraints", point), jnp.inf)

    rows = lax.map(rows_at, points)
    sizes = jnp.abs(rows).sum(0) + 4 * jnp.abs(rows[1:] - rows[:1]).sum(0)
    chords = smaller(rows[1] + rows[2], rows[3] + rows[4]) / 2
    return jnp.any(rows[0] - chords > epsilon(x) ** 0.5 * sizes)
