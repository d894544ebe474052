"""The size of each constraint, and of each variable's bounds, near one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import generic_direction, larger, ratio, smaller, where
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rounding import DATA_ROUNDINGS
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Sizes(NamedTuple):
    """Each vector has an entry for every constraint, and then for every variable."""

    are_known: Array
    # The row's value at the point, and at another.
    excess: Array
    other: Array
    # The terms that it is rounded from, and its range over a given distance, or 0 if it is flat.
    terms: Array
    range: Array
    # The most that it may exceed zero at a feasible point.
    allowance: Array


def unmeasured(like: Array) -> Sizes:
    return Sizes(jnp.zeros((), bool), *[jnp.zeros_like(like)] * 5)


def smallest(problem: Problem) -> float:
    """A variable smaller than this counts as zero.

    A smaller figure would cost more steps on problems whose solution is zero, and a larger one
    would blur data in small units.
    """
    return 1e-6 if problem.function_eps > 1e-10 else 1e-8


def overall_size(problem: Problem, x: Array) -> Array:
    return larger(jnp.abs(x).max(), smallest(problem))


def unit_of(problem: Problem, magnitudes: Array) -> Array:
    """The size that a variable near zero takes from the others."""
    return smaller(larger(magnitudes.max(), smallest(problem)), 1)


def sizes(problem: Problem, setting: Setting, x: Array, other: Array, distance: Array) -> Sizes:
    """For two points of the search box."""
    unplaced, x, other = (x, other), setting.place(x), setting.place(other)
    subspace, is_given = setting.subspace, problem.structure.feas_tol_given
    size = jnp.abs(x) + (1 if is_given else smallest(problem))
    spans = [size / 2, subspace.sizes(size), subspace.sizes(distance)]
    if problem.num_equalities:  # a variable needs its terms' rounding, but not `feas_tol` of them
        spans[0] = smaller(larger(spans[1] / 16, size), jnp.abs(x) + 1) / 2
    # Where a curved set shrinks to a point its slope vanishes, but a secant's does not.
    nearby = larger(smaller(x + generic_direction(x) / 16 * size, setting.upper), setting.lower)
    points, stacked = jnp.stack([x, other, nearby]), jnp.stack(spans)
    rows = lax.map(lambda point: functions.values(problem, "constraints", point), points)
    secants = 16 * jnp.abs(rows[2] - rows[0])
    found = larger(
        where(secants < jnp.inf, secants, 0)[None], functions.row_sizes(problem, x, stacked)
    )

    # A row with no slope is taken to be rounded as the others are, in the geometric mean.
    is_sloped = found[2] > 0
    logs = jnp.log(where(is_sloped, larger(jnp.abs(rows[0]), found[2] / 16), 1))
    typical = jnp.exp(ratio(logs.sum(), is_sloped.sum(dtype=x.dtype), -jnp.inf))
    # In small units their range over the box is far more than any of their terms.
    largest = jnp.max(where(is_sloped, larger(jnp.abs(rows[0]), found[1]), 0), initial=1)
    flat = 4 * problem.given_eps * smaller(typical, largest)
    flat = larger(flat, problem.feas_tol) if is_given else flat
    allowed, terms, ranges = jnp.concatenate([found, stacked], 1)
    if problem.num_equalities:
        lifted = jnp.stack([subspace.lift(point) for point in unplaced])
        outside = larger(setting.lower[None] - lifted, lifted - setting.upper[None])
        outside = where(subspace.basic[None], outside, -jnp.inf)
    else:
        outside = jnp.full((2, x.size), -jnp.inf, x.dtype)
    excess, others = jnp.concatenate([rows[:2], outside], 1)
    allowance = problem.feas_tol * allowed
    if problem.read_eps is not None and not is_given:
        rounded = DATA_ROUNDINGS * (problem.read_eps - problem.function_eps) * terms
        allowance = larger(rounded, allowance)
    allowance = where(ranges > 0, allowance, flat)
    return Sizes(jnp.ones((), bool), excess, others, terms, ranges, allowance)
