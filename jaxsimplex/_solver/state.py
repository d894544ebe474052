"""The solver's state. A solve is a series of rounds, each of which cuts one box down."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import larger, smaller
from jaxsimplex._guess.slots import ActiveSet
from jaxsimplex._oracle.measures import SMALLEST
from jaxsimplex._oracle.probe import Box, Goal, Probe
from jaxsimplex._oracle.setting import Point
from jaxsimplex._problem.problem import DEFAULT_TOL, Problem
from jaxsimplex._solution import History
from jaxsimplex._solver.convexity import Watch
from jaxsimplex._solver.ledger import Ledger
from jaxsimplex._solver.memory import Memory
from jaxsimplex._solver.pivots import Pivots
from jaxsimplex._solver.proof import Evidence


class Tally(NamedTuple):
    """What accumulates over all rounds."""

    num_steps: Array
    num_evals: Array
    # How much the objective changes over the size of the best point, or a unit distance if less.
    variation: Array
    size: Array
    # The goal's steepest slope along each free variable.
    slopes: Array
    history: History | None


class Round(NamedTuple):
    """What changes at every step."""

    region: Any
    best: Point
    tally: Tally
    phase: Array
    # The highest lower bound over the box so far, and how much it was lowered for rounding.
    bound: Array
    rounding: Array
    # For each variable, its largest share in the slope of any cut.
    influence: Array
    watch: Watch
    # `Flag` bits.
    flags: Array
    memory: Memory | None
    ledger: Ledger | None
    # The rest are for bold steps: the probe that they begin at, their own state, and how their
    # bound may fail outside the box (see `ProvedGap`).
    latest: Probe | None
    pivots: Pivots | None
    is_open: Array | None
    drift: Array | None


class Phase:
    """Which kind of step is next."""

    # Least-volume steps, until the first objective cut or to the end.
    SEEKING, CUTTING = map(np.int32, range(2))
    # Bold steps are to begin, under way, or over; or their bound has ended the round.
    READY, PIVOTING, PIVOTED, PROVED = map(np.int32, range(2, 6))


class Flag:
    """What a round has found. Those in `ENDING` end it."""

    CLOSED = 1  # the gap over the box
    EMPTY = 2  # the box holds no feasible point
    SPENT = 4  # cuts no longer help
    PAUSED = 8  # out of steps
    ENDING = 15
    FLAT = 16  # the goal had a zero subgradient
    BLOCKED = 32  # NaN or inf stood in the way
    HINTED = 64  # an unproved cut was made, toward the domain


class Purpose:
    """Why a round is made: as usual, to extend a bound to everywhere, or to find less rounding."""

    USUAL, ENCLOSE, RETREAT = map(np.int32, range(3))


class Search(NamedTuple):
    """What the search remembers. No status rests on it."""

    # Rounds so far: all, and those that stalled no nearer, ran into a side, or retreated.
    rounds: Array
    stalls: Array
    pushes: Array
    retreats: Array
    # The least gap that a round has stalled at since the value last improved.
    stalled_gap: Array
    # The slack in roundings, and whether the user's `feas_tol` is given as slack too.
    relaxation: Array
    forgives: Array
    # The worst violation has been a goal.
    has_sought: Array
    purpose: Array
    # Each row's rounding at the lead, and whether slopes have failed to show a constraint's.
    rounding: Array
    is_underestimated: Array


class Plan(NamedTuple):
    """What the rounds so far have established, and what the next one is to do."""

    is_done: Array
    evidence: Evidence
    tally: Tally
    # The middle of the box, and the point to beat if its value is finite.
    lead: Point
    box: Box
    may_be_bold: Array
    search: Search
    # For derivatives: the cuts of the bound, or for an LP or QP what its guess held.
    ledger: Ledger | None
    active_set: ActiveSet | None


def has(flags: Array, flag: int) -> Array:
    return flags & flag != 0


def overall_size(x: Array) -> Array:
    return larger(jnp.abs(x).max(), SMALLEST[x.dtype.itemsize])


def goal_scale(plan: Plan, state: Round) -> Array:
    """What the gap is relative to."""
    size = jnp.where(state.best.value < jnp.inf, jnp.abs(state.best.value), 0)
    floor = jnp.where(plan.box.goal == Goal.OBJECTIVE, smaller(state.tally.variation, 1), 0)
    return larger(size, floor)


def target(problem: Problem, plan: Plan, state: Round) -> Array:
    """The gap that is small enough. A violation needs half of the digits, until it is gone."""
    scale, value = goal_scale(plan, state), state.best.value
    rough = jnp.where(value <= 0, jnp.inf, DEFAULT_TOL[value.dtype.itemsize] ** 0.5 * scale)
    return jnp.where(plan.box.goal == Goal.OBJECTIVE, problem.tol * scale, rough)
