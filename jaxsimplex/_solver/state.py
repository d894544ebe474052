"""The solver's state. A solve is a series of rounds, each of which cuts one box down.

A round minimizes the tier of the point that it begins at, subject to the tiers before it. It ends
when its gap is closed or stops closing, or at an answer of a later tier. So a round that begins
NOWHERE is one step, which asks at that point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, larger, natural_size, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._methods.base import Room
from jaxsimplex._oracle.cuts import Box, Cut, Tier
from jaxsimplex._oracle.measures import overall_size
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History
from jaxsimplex._solver.ledger import Ledger
from jaxsimplex._solver.memory import Memory

_MOST_ROUNDS = 100


class Point(NamedTuple):
    """A feasible point; or any other, with a value of inf."""

    x: Array
    value: Array
    terms: Array


class Descent(NamedTuple):
    """The last of a series of feasible points, each at least twice as far out as the one before."""

    value: Array
    distance: Array
    # Its fall from the one before, and that for each e-fold distance.
    fall: Array
    rate: Array
    # Over how many e-folds of distance the falls have kept up their rate.
    streak: Array


class Evidence(NamedTuple):
    """What the rounds so far have shown."""

    # The status of a solve that stops now.
    status: Array
    best: Point
    # The best point that needed no slack.
    strict: Point
    # The first feasible point, which as a rule is inside the constraints.
    inner: Array
    # A bound on the objective, how far from the best point it holds, and what `tol` is relative to.
    bound: Array
    radius: Array
    scale: Array
    descent: Descent
    ledger: Ledger | None


class Outset(NamedTuple):
    """The objective's first cut. Until there is one, its value is inf."""

    x: Array
    value: Array
    # How much its plane varies over the size of x, or a unit if that is more; and that size.
    variation: Array
    size: Array


class Remainder(NamedTuple):
    """For each variable: the slope that a proof leaves possible, and its fall across the box."""

    drift: Array
    fall: Array


class Plan(NamedTuple):
    """What a round is to do. No status rests on it."""

    # The cut to begin with, and what the gap there is relative to.
    opening: Cut
    scale: Array
    box: Box
    # Whether to take the paper's steps.
    is_careful: Array
    # Slack, in units of each row's terms; and whether the rows have been given weights.
    relaxation: Array
    is_weighted: Array
    outset: Outset
    # The steepest slopes that the present tier has shown, and what its last proofs left.
    slopes: Array
    left: Remainder
    num_rounds: Array
    num_stalls: Array


class Tally(NamedTuple):
    num_steps: Array
    num_evals: Array
    history: History | None


class FirstReading(NamedTuple):
    """What the search on float32 data, as they stand, leaves for the one that may follow it."""

    is_over: Array
    evidence: Evidence
    # Its lowest point, once each has been given back all that rounding could have taken off it.
    near: Point


class State(NamedTuple):
    """What passes from one round to the next."""

    has_ended: Array
    evidence: Evidence
    plan: Plan
    tally: Tally
    first: FirstReading | None

    @property
    def is_done(self) -> Array:
        """If a loop's test reads one field alone, XLA is slow to find that it has no trip count."""
        return self.has_ended | (self.plan.num_rounds > _MOST_ROUNDS)


class Round(NamedTuple):
    """What changes at every step."""

    best: Cut
    # What its gap is relative to.
    scale: Array
    # The size of the constraints' terms in the Lagrangian, as the region's weights have it.
    terms: Array
    region: Any
    tally: Tally
    has_work: Array
    # The share of its way that a query goes, which is less than 1 near the edge of a domain.
    retreat: Array
    # The gap to get below, and the steps that are left to do it in.
    milestone: Array
    patience: Array
    # For each variable, its largest share in the slope of any cut.
    influence: Array
    # The most that a cut has passed above the best point, beyond the rounding that its terms show;
    # and whether the last one did so by too much for any rounding.
    unseen: Array
    is_concave: Array
    memory: Memory | None
    ledger: Ledger | None

    @property
    def goes_on(self) -> Array:
        return self.has_work & (self.patience > 0)


def room_in(setting: Setting, box: Box, x: Array) -> Room:
    free = setting.subspace.free
    below, above = (once(where(free & (d > 0), d, 0)) for d in (x - box.lower, box.upper - x))
    return Room(
        below, above, free & (box.lower > setting.lower), free & (box.upper < setting.upper), free
    )


def outset_at(problem: Problem, setting: Setting, cut: Cut) -> Outset:
    x = setting.place(cut.x)
    return Outset(cut.x, cut.value, dot(cut.steepness, natural_size(x)), overall_size(problem, x))


def scale_at(problem: Problem, setting: Setting, outset: Outset, best: Cut) -> Array:
    """The size of the value; or if it is more, how much the objective varies over the size of x.

    That counts up to 1, and so do terms that cancel. A first slope that was seen further out
    shrinks as a quadratic's would.
    """
    x = setting.place(best.x)
    size = overall_size(problem, x)
    slope = larger(
        outset.variation * smaller(size / outset.size, 1), dot(best.steepness, natural_size(x))
    )
    floor = smaller(larger(slope * smaller(size, 1), best.terms / 8), 1)
    return larger(where(best.tier == Tier.OBJECTIVE, floor, 0), jnp.abs(best.value))


def target(problem: Problem, best: Cut, scale: Array) -> Array:
    """The gap to go for. A violation needs half of its digits."""
    return where(best.tier == Tier.OBJECTIVE, problem.aim, problem.function_eps**0.5) * scale


def with_row_terms(cut: Cut, current: Round) -> Cut:
    """The cut with the constraints' terms too, whose rounding may be what lets its point in."""
    return cut._replace(terms=larger(current.terms, cut.terms))


def is_lower(problem: Problem, new: Cut | Point, old: Cut | Point) -> Array:
    """A point further out must be lower by more than the data's rounding could make it.

    Otherwise x would follow that rounding along a level direction, without end.
    """
    inner, outer = dot(old.x, old.x), dot(new.x, new.x)
    outward = where(outer > inner, 1 - inner / outer, 0)
    return old.value - new.value > problem.data_eps * new.terms * outward
