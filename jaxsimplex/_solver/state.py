"""The solver's state. A solve is a series of rounds, each of which cuts one box down."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import larger, smaller
from jaxsimplex._oracle.probe import Box
from jaxsimplex._oracle.setting import Point
from jaxsimplex._solution import History
from jaxsimplex._solver.ledger import Ledger
from jaxsimplex._solver.memory import Memory


class Tally(NamedTuple):
    """What accumulates over all rounds."""

    num_steps: Array
    num_evals: Array
    # How much the objective changes over a unit distance, at its steepest.
    variation: Array
    history: History | None


class Round(NamedTuple):
    """What changes at every step."""

    region: Any
    best: Point
    tally: Tally
    # What share of the method's heading the next evaluation goes.
    lean: Array
    # How far below the best value the latest cut allows the box's optimum to be.
    gap: Array
    # The highest lower bound over the box so far.
    bound: Array
    # For each variable, its largest share in the slope of any cut.
    influence: Array
    # The most that an objective cut has overshot the best value, beyond expected rounding.
    overshoot: Array
    # The largest terms that the objective's value was rounded from.
    largest_terms: Array
    # `Flag` bits.
    flags: Array
    memory: Memory | None
    ledger: Ledger | None


class Flag:
    """What a round has found. Those in `ENDING` end it."""

    CLOSED = 1  # the gap over the box
    EMPTY = 2  # the box holds no feasible point
    SPENT = 4  # cuts no longer help
    CONCAVE = 8  # a constraint's cut excluded a feasible point
    PAUSED = 16  # out of steps
    ENDING = 31
    FLAT = 32  # the objective had a zero subgradient at a feasible point
    BLOCKED = 64  # NaN or inf stood in the way
    GUESSED = 128  # an unproved cut was made


class Plan(NamedTuple):
    """What the rounds so far have established, and where the next one is to look."""

    status: Array
    best: Point
    tally: Tally
    # The highest lower bound that holds everywhere; at the end, the one to report.
    bound: Array
    origin: Array
    box: Box
    # The relative tolerance that the box's slack was made from; 0 while none is needed.
    relaxation: Array
    # A bound that closed the gap over a large box, and awaits a look at a larger one.
    settled_bound: Array
    # The gap that such a look must reach to count.
    wide_gap: Array
    # The least violation seen when a box was last proved empty; inf if none was.
    empty_violation: Array
    # The gap at which the latest round stalled.
    stalled_gap: Array
    num_rounds: Array
    num_stalls: Array
    ledger: Ledger | None


def has(flags: Array, flag: int) -> Array:
    return flags & flag != 0


def value_scale(value: Array, variation: Array) -> Array:
    """What `tol` is relative to."""
    size = jnp.where(value < jnp.inf, jnp.abs(value), 0)
    return larger(size, smaller(variation, 1))
