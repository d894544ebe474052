"""Feasible sets with no interior, and those that are empty.

Rounds are strict until one stalls. A set with no interior then gets a few roundings of slack,
so that it has a volume. Slack grows with the box, and so would make any set feasible in the end:
a point counts only if it is feasible to the rounding at its own size, and that rounding is far
below the violation that was left when a smaller box was proved empty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, generic_direction, larger, smaller
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# The first relaxation in units of eps, and its growth each time that it is not enough.
_FIRST, _GROWTH = 4.0, 8.0


class Standing(NamedTuple):
    """At one point: each constraint's value, then how far each variable is out of bounds."""

    excess: Array
    # What each of those is rounded from at the point's own size, and across the next box.
    own_terms: Array
    box_terms: Array
    # What `feas_tol` is relative to.
    slopes: Array


def standing_at(
    problem: Problem, setting: Setting, x: Array, floor: Array, span: Array
) -> Standing:
    """`floor` and `span` are added to the sizes of the variables, which may be zero."""
    subspace, size = setting.subspace, jnp.abs(x) + floor
    sizes = jnp.stack([subspace.sizes(size), subspace.sizes(jnp.abs(x) + span), size])
    rows = functions.values(problem, "constraints", x)
    # Where a curved set shrinks to a point its slope vanishes, but a secant's does not.
    nearby = larger(smaller(x + generic_direction(x) * size / 16, setting.upper), setting.lower)
    secants = 16 * jnp.abs(functions.values(problem, "constraints", nearby) - rows)
    secants = jnp.where(secants < jnp.inf, secants, 0)
    terms = larger(functions.row_sizes(problem, x, sizes), secants[None])
    terms = jnp.concatenate([terms, jnp.stack([sizes[0], sizes[1], sizes[0]])], axis=1)
    return Standing(jnp.concatenate([rows, jnp.abs(subspace.lift(x) - x)]), *terms)


def loosened(problem: Problem, relaxation: Array) -> Array:
    """The next relaxation to try. Slack is the relaxation times the terms."""
    return larger(
        smaller(larger(_GROWTH * relaxation, _FIRST * epsilon(relaxation)), problem.feas_tol / 8),
        relaxation,
    )


def rounding_of(terms: Array, relaxation: Array) -> Array:
    """The slack for these terms, or in a strict round what the first slack would be."""
    return jnp.maximum(relaxation, _FIRST * epsilon(terms)) * terms


def is_tolerable(problem: Problem, standing: Standing, relaxation: Array) -> Array:
    allowed = smaller(4 * relaxation * standing.own_terms, problem.feas_tol * standing.slopes)
    return jnp.all(standing.excess <= allowed)


def hides(rounding: Array, evidence: Array) -> Array:
    """Whether rounding this large could pass off a known violation as feasible."""
    return jnp.any(evidence > 0) & jnp.all(evidence <= rounding)
