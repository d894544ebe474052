"""Evaluate at a point, and return the tangent plane of whatever is wrong with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, rough_argmax, select
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem

# Rows are numbered: the objective, the constraints, lower bounds, upper bounds, walls.
OBJECTIVE = 0
# A cut that prices nothing, such as a side of the search region.
UNPRICED = -1
# The share of eps * |gradient| @ |x| that is charged as rounding. A constraint's rounding is
# multiplied by its multiplier, which is unlimited where the feasible set has no interior; the
# objective's reaches the bound only once.
_CONSTRAINT_NOISE, _OBJECTIVE_NOISE = 1 / 4, 1 / 32


class Goal:
    """What a round minimizes. Each is minimized subject to those before it."""

    # The worst violation of the bounds on variables that are solved for, or of the constraints.
    BOUNDS, CONSTRAINTS, OBJECTIVE = map(np.int32, range(3))


class Box(NamedTuple):
    """The problem that one round solves."""

    lower: Array
    upper: Array
    radius: Array
    goal: Array
    # The rest have an entry for the objective, each constraint, and each variable's bounds.
    # How far it may exceed zero. `lower` and `upper` include that.
    slack: Array
    # What it is multiplied by, so that violations can be compared.
    weights: Array
    # Rounding that its slope does not show.
    noise: Array


class Probe(NamedTuple):
    """The affine minorant `height + normal @ (point - x)` of one row."""

    x: Array
    row: Array
    # Whether the row is part of the round's goal. If not, it is violated.
    is_goal: Array
    # By how much the row exceeds its slack, times its weight.
    value: Array
    height: Array
    normal: Array
    # The absolute gradient in all variables, free or not.
    steepness: Array
    # The size of the terms that the value is rounded from, and how far that may have moved it.
    terms: Array
    noise: Array
    # By how much the worst constraint is violated; inf if the constraints were not evaluated.
    violation: Array
    finite: Array

    def height_at(self, point: Array) -> Array:
        return self.height + dot(self.normal, point - self.x)


def rounding(value: Array, terms: Array, is_objective: Array | bool) -> Array:
    """How far rounding may have moved a value that was summed from terms of this size."""
    share = jnp.where(is_objective, _OBJECTIVE_NOISE, _CONSTRAINT_NOISE).astype(value.dtype)
    return epsilon(value) * (share * terms + jnp.abs(value) / 2)


def blank_probe(like: Array) -> Probe:
    """The cut 0 <= 0, which changes nothing."""
    vector, zero = jnp.zeros_like(like), jnp.zeros((), like.dtype)
    row, no = jnp.int32(UNPRICED), jnp.zeros((), bool)
    return Probe(vector, row, no, zero, zero, vector, vector, zero, zero, zero + jnp.inf, no)


def better_point(best: Point, probe: Probe) -> Point:
    """The lower of two feasible points, or else the less infeasible."""
    value = jnp.where(probe.is_goal, probe.value, jnp.inf)
    wins = (value < best.value) | ((best.value == jnp.inf) & (probe.violation < best.violation))
    return select(wins, Point(probe.x, value, probe.violation, probe.noise), best)


def first_bound_row(problem: Problem) -> int:
    return 1 + problem.num_constraints


def first_wall_row(problem: Problem) -> int:
    return first_bound_row(problem) + 2 * problem.start.size


def make_probe(
    setting: Setting, box: Box, point: Array, row: Array, value: Array, gradient: Array
) -> Probe:
    """The probe of a row that has this value and gradient at `setting.place(point)`."""
    subspace, x, height = setting.subspace, setting.place(point), value
    if len(subspace.offsets):
        height = value + dot(gradient, subspace.lift(point) - x)
    steepness, is_objective = jnp.abs(gradient), row == OBJECTIVE
    terms = dot(steepness, subspace.sizes(point) + epsilon(x) * box.radius)
    # The margin keeps the products that the methods form from overflowing.
    finite = jnp.isfinite(1e4 * (value + terms / epsilon(x)))
    normal, violation = subspace.reduce(gradient), jnp.where(is_objective, 0, value)
    noise = rounding(value, terms, is_objective)
    return Probe(
        x, row, is_objective, value, height, normal, steepness, terms, noise, violation, finite
    )


def _charged(probe: Probe, box: Box, index: Array) -> Probe:
    return probe._replace(noise=larger(entry(box.noise, index), probe.noise))


def needs_no_evaluation(setting: Setting, box: Box, point: Array) -> Array:
    """Whether the box alone gives the cut at this point."""
    lifted = setting.subspace.lift(point)
    return jnp.any((lifted < box.lower) | (lifted > box.upper)) | (box.goal == Goal.BOUNDS)


def probe_box(problem: Problem, setting: Setting, box: Box, point: Array) -> Probe:
    """The most violated side of the box, which costs no evaluation."""
    lifted, first = setting.subspace.lift(point), first_bound_row(problem)
    excess = jnp.maximum(box.lower - lifted, lifted - box.upper) * box.weights[first:]
    scores, is_goal = excess / box.radius, jnp.zeros((), bool)
    if problem.num_equalities:
        free, seeks = setting.subspace.free, box.goal == Goal.BOUNDS
        is_goal = seeks & ~jnp.any(free & (excess > 0))
        others = jnp.where(seeks & ~free, -jnp.inf, scores)
        scores = jnp.where(is_goal, jnp.where(setting.subspace.basic, excess, -jnp.inf), others)
    index = rough_argmax(scores)
    above = entry(lifted - box.upper > box.lower - lifted, index)
    is_bound = entry(
        jnp.where(above, box.upper >= setting.upper, box.lower <= setting.lower), index
    )
    row = first + index + jnp.where(above, jnp.int32(point.size), 0)
    sign = jnp.where(above, 1, -1).astype(point.dtype)
    gradient = jnp.where(is_at(index, point.size), sign * box.weights[first:], 0)
    value = entry(excess, index)
    probe = make_probe(setting, box, point, jnp.where(is_bound, row, UNPRICED), value, gradient)
    return _charged(probe, box, first + index)._replace(
        x=lifted, is_goal=is_goal, height=value, violation=jnp.full_like(value, jnp.inf)
    )


def probe_functions(problem: Problem, setting: Setting, box: Box, point: Array) -> Probe:
    """The most violated constraint at a point inside the box, or else the objective."""
    x = setting.place(point)

    def objective() -> tuple[Array, Array, Array]:
        value, pull_back = functions.linearize(problem, "objective", x)
        return jnp.int32(OBJECTIVE), value[0], pull_back(jnp.ones_like(value))

    if problem.num_constraints:
        rows, pull_back = functions.linearize(problem, "constraints", x)
        weights = box.weights[1 : 1 + rows.size]
        excess = (rows - box.slack[1 : 1 + rows.size]) * weights
        worst = rough_argmax(excess)

        def constraint() -> tuple[Array, Array, Array]:
            chosen = jnp.where(is_at(worst, rows.size), weights, 0)
            return 1 + worst, entry(excess, worst), pull_back(chosen)

        # Two pull-backs, so that a NaN in the branch not taken stays there.
        is_feasible = (entry(excess, worst) <= 0) & (box.goal == Goal.OBJECTIVE)
        found = lax.cond(is_feasible, objective, constraint)
    else:
        found = objective()
    probe = _charged(make_probe(setting, box, point, *found), box, found[0])
    crossed_pole = jnp.any(setting.pole_signs * functions.poles(problem, x) < 0)
    is_goal = probe.is_goal | (box.goal == Goal.CONSTRAINTS)
    return probe._replace(is_goal=is_goal, finite=probe.finite & ~crossed_pole)


def probe_violated(problem: Problem, setting: Setting, box: Box, point: Array, most: int) -> Probe:
    """A stack of the `most` constraints that are violated most, by one pull-back each."""
    rows, pull_back = functions.linearize(problem, "constraints", setting.place(point))
    excess, indices = lax.top_k(rows - box.slack[1 : 1 + rows.size], min(most, rows.size))

    def probe(value: Array, index: Array) -> Probe:
        gradient = pull_back(is_at(index, rows.size).astype(rows.dtype))
        return _charged(make_probe(setting, box, point, 1 + index, value, gradient), box, 1 + index)

    return jax.vmap(probe)(excess, indices)
