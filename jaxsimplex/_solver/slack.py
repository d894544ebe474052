"""How a round reads each row: its slack, its weight, and the rounding that it is charged."""

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, larger, ratio
from jaxsimplex._oracle.measures import Sizes
from jaxsimplex._oracle.probe import OBJECTIVE, Box, Goal, first_bound_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.finding import WORST_TO_TYPICAL
from jaxsimplex._solver.state import Purpose, Search

# Slack is charged to the cuts as this share of rounding. So a round that closes its gap owes at
# most 8 times that gap to slack. With a larger share, a relaxed set is as thin as its rounding.
_CHARGE = 1 / 8


def strict_rows(problem: Problem) -> tuple[Array, Array, Array]:
    zeros = jnp.zeros(first_bound_row(problem) + problem.start.size, problem.start.dtype)
    return zeros, zeros + 1, zeros


def next_rows(
    problem: Problem, setting: Setting, old: Box, goal: Array, search: Search, sizes: Sizes
) -> tuple[Array, Array, Array]:
    """The slack, weights and noise of the next box."""
    rows, first = jnp.arange(old.slack.size), first_bound_row(problem)
    is_constraint = (rows != OBJECTIVE) & (rows < first)
    is_bound = jnp.pad(setting.subspace.basic, (first, 0))

    # A set with no interior needs a few roundings of slack to have a volume.
    relaxed = search.relaxation * larger(epsilon(old.slack) * sizes.around, search.rounding)
    relaxed = jnp.where(is_constraint | is_bound, relaxed, 0)
    forgives = sizes.is_constant | (search.forgives & (is_constraint | is_bound))
    slack = larger(jnp.where(forgives, 0.75 * sizes.allowance, 0), relaxed)

    # Violations are compared across rounds, so their weights and slack stay as they first were.
    is_goal = jnp.where(goal == Goal.BOUNDS, is_bound, is_constraint & (goal == Goal.CONSTRAINTS))
    weights = ratio(1, jnp.where(sizes.around > 0, sizes.around, jnp.abs(sizes.excess)), 1)
    weights = jnp.where(goal == old.goal, old.weights, jnp.where(weights < jnp.inf, weights, 1))
    weights = jnp.where(is_goal, weights, 1)
    slack = jnp.where(is_goal, jnp.where(goal == old.goal, old.slack, sizes.allowance / 2), slack)

    measured = jnp.where(search.is_underestimated, search.rounding / WORST_TO_TYPICAL, 0)
    measured = jnp.where(rows == OBJECTIVE, search.rounding, measured)
    measured = jnp.where(search.purpose == Purpose.RETREAT, 0, measured)
    return slack, weights, weights * larger(jnp.where(is_goal, 0, _CHARGE * relaxed), measured)
