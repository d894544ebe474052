"""The solver's state. A solve is a series of rounds, each of which cuts one box down."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import larger, smaller
from jaxsimplex._oracle.probe import Box, Probe
from jaxsimplex._oracle.setting import Point
from jaxsimplex._solution import History
from jaxsimplex._solver.convexity import Watch
from jaxsimplex._solver.ledger import Ledger
from jaxsimplex._solver.memory import Memory
from jaxsimplex._solver.pivots import Pivots

# How far the search goes where no bound stops it. Its square is finite in float32.
HORIZON = 1e15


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
    phase: Array
    # How far below the best value the latest cut allows the box's optimum to be.
    gap: Array
    # The highest lower bound over the box so far.
    bound: Array
    # For each variable, its largest share in the slope of any cut.
    influence: Array
    watch: Watch
    # `Flag` bits.
    flags: Array
    memory: Memory | None
    ledger: Ledger | None
    # The rest are for bold steps: the probe that they begin at, their own state, and the
    # variables along which their bound may fail outside the box.
    latest: Probe | None
    pivots: Pivots | None
    is_open: Array | None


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
    CONCAVE = 8  # a constraint contradicted convexity
    PAUSED = 16  # out of steps
    ENDING = 31
    FLAT = 32  # the objective had a zero subgradient at a feasible point
    BLOCKED = 64  # NaN or inf stood in the way
    GUESSED = 128  # an unproved cut was made
    NARROWLY = 256  # the box is empty by a margin that a larger one would lose in rounding


class Counts(NamedTuple):
    """Rounds so far: all, and those that ended in each way that must not go on for ever."""

    rounds: Array
    # Stalled, no better than before.
    stalls: Array
    # Improved by heading for a side of the box.
    pushes: Array
    # In a row, proved their box empty.
    empties: Array
    # In a row, found a point that owed too much to slack.
    rejections: Array
    # Ended such a run of empty boxes without a point to show for it.
    dead_ends: Array


class Plan(NamedTuple):
    """What the rounds so far have established, and where the next one is to look."""

    status: Array
    best: Point
    # The best point before the present one was rejected for owing too much to slack.
    reserve: Point
    tally: Tally
    # The highest lower bound that holds everywhere; at the end, the one to report.
    bound: Array
    origin: Array
    box: Box
    # An earlier round has shown that the box holds every solution.
    covers: Array
    # The relative tolerance that the box's slack was made from; 0 while none is needed.
    relaxation: Array
    # The violations that were left when a box was last proved empty.
    evidence: Array
    narrowly_empty: Array
    # The lowest of the bounds that have closed the gap over a box since the value last improved.
    settled_bound: Array
    # The gap that this box must reach to confirm the one before it; 0 if that one did not settle.
    wide_gap: Array
    # The gap at which the latest round stalled.
    stalled_gap: Array
    counts: Counts
    ledger: Ledger | None


def has(flags: Array, flag: int) -> Array:
    return flags & flag != 0


def value_scale(value: Array, variation: Array) -> Array:
    """What `tol` is relative to."""
    size = jnp.where(value < jnp.inf, jnp.abs(value), 0)
    return larger(size, smaller(variation, 1))


def round_scale(state: Round) -> Array:
    return value_scale(state.best.value, state.tally.variation)
