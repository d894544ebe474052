"""Evaluate at a point, and return the tangent plane of whatever is wrong with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, rough_argmax, select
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


class Box(NamedTuple):
    """What one round searches: limits on every variable, and the slack given to constraints."""

    lower: Array
    upper: Array
    radius: Array
    slack: Array
    # How far `lower` and `upper` reach beyond the bounds, for variables that are solved for.
    margin: Array


class Probe(NamedTuple):
    """The affine minorant `height + normal @ (point - x)` of one row."""

    x: Array
    row: Array
    # The objective's value, or by how much the row exceeds its slack.
    value: Array
    height: Array
    normal: Array
    # The absolute gradient in all variables, free or not.
    steepness: Array
    # The size of the terms that the row's value is rounded from.
    terms: Array
    # By how much the worst constraint is violated; inf if the constraints were not evaluated.
    violation: Array
    finite: Array

    @property
    def is_objective(self) -> Array:
        return self.row == OBJECTIVE

    @property
    def noise(self) -> Array:
        return rounding(self.value, self.terms, self.is_objective)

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
    return Probe(vector, row, zero, zero, vector, vector, zero, zero + jnp.inf, no)


def better_point(best: Point, probe: Probe) -> Point:
    """The lower of two feasible points, or else the less infeasible."""
    value = jnp.where(probe.is_objective, probe.value, jnp.inf)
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
    steepness = jnp.abs(gradient)
    terms = dot(steepness, subspace.sizes(point) + epsilon(x) * box.radius)
    # The margin keeps the products that the methods form from overflowing.
    finite = jnp.isfinite(1e4 * (value + terms / epsilon(x)))
    normal, violation = subspace.reduce(gradient), jnp.where(row == OBJECTIVE, 0, value)
    return Probe(x, row, value, height, normal, steepness, terms, violation, finite)


def is_outside(setting: Setting, box: Box, point: Array) -> Array:
    lifted = setting.subspace.lift(point)
    return jnp.any((lifted < box.lower) | (lifted > box.upper))


def probe_box(problem: Problem, setting: Setting, box: Box, point: Array) -> Probe:
    """The most violated side of the box, which costs no evaluation."""
    lifted = setting.subspace.lift(point)
    excess = jnp.maximum(box.lower - lifted, lifted - box.upper)
    index = rough_argmax(excess / box.radius)
    above = entry(lifted > box.upper, index)
    is_bound = entry(
        jnp.where(above, box.upper >= setting.upper, box.lower <= setting.lower), index
    )
    row = first_bound_row(problem) + index + jnp.where(above, jnp.int32(point.size), 0)
    sign = jnp.where(above, 1, -1).astype(point.dtype)
    gradient, value = jnp.where(is_at(index, point.size), sign, 0), entry(excess, index)
    probe = make_probe(setting, box, point, jnp.where(is_bound, row, UNPRICED), value, gradient)
    return probe._replace(x=lifted, height=value, violation=jnp.full_like(value, jnp.inf))


def probe_functions(problem: Problem, setting: Setting, box: Box, point: Array) -> Probe:
    """The most violated constraint at a point inside the box, or else the objective."""
    x = setting.place(point)

    def objective() -> tuple[Array, Array, Array]:
        value, pull_back = functions.linearize(problem, "objective", x)
        return jnp.int32(OBJECTIVE), value[0], pull_back(jnp.ones_like(value))

    if problem.num_constraints:
        rows, pull_back = functions.linearize(problem, "constraints", x)
        excess = rows - box.slack
        worst = rough_argmax(excess)

        def constraint() -> tuple[Array, Array, Array]:
            weights = is_at(worst, rows.size).astype(x.dtype)
            return 1 + worst, entry(excess, worst), pull_back(weights)

        # Two pull-backs, so that a NaN in the branch not taken stays there.
        found = lax.cond(entry(excess, worst) <= 0, objective, constraint)
    else:
        found = objective()
    probe = make_probe(setting, box, point, *found)
    crossed_pole = jnp.any(setting.pole_signs * functions.poles(problem, x) < 0)
    return probe._replace(finite=probe.finite & ~crossed_pole)


def probe_violated(problem: Problem, setting: Setting, box: Box, point: Array, most: int) -> Probe:
    """A stack of the `most` constraints that are violated most, by one pull-back each."""
    rows, pull_back = functions.linearize(problem, "constraints", setting.place(point))
    excess, indices = lax.top_k(rows - box.slack, min(most, rows.size))

    def probe(value: Array, index: Array) -> Probe:
        gradient = pull_back(is_at(index, rows.size).astype(rows.dtype))
        return make_probe(setting, box, point, 1 + index, value, gradient)

    return jax.vmap(probe)(excess, indices)
