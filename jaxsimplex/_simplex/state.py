"""What the loop carries: a `State` from round to round, and a `Round` from step to step.

A round minimizes the row of the tier that it starts in (see `oracle.Tier`), subject to the tiers
before it. So it minimizes the worst violation until a point is feasible, and then the objective. It
ends when its gap is closed or stops closing, or at a point of a later tier. A round that starts
with no cut is a single step, which evaluates its starting point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, larger, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import Certificate
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import largest_size, size_of, value_scale
from jaxsimplex._simplex.method import BoxSides
from jaxsimplex._simplex.oracle import Box, Cut, Tier
from jaxsimplex._solution import History

# No search takes more rounds than this. The policy gives up sooner as a rule: it allows 48 starts,
# and a box reaches 1e140 after 70 growths. Without a limit, a search that cycles would never end.
_MOST_ROUNDS = 100


class Point(NamedTuple):
    """A feasible point; or any other point, with a value of inf."""

    x: Array
    value: Array
    terms: Array


class Descent(NamedTuple):
    """The last of a series of feasible points, each at least twice as far out as the one before.

    An unbounded objective shows itself by falls that do not slow down along that series.
    """

    value: Array
    distance: Array
    # The fall from the point before, and that fall for each factor of e in distance.
    fall: Array
    rate: Array
    # Over how many factors of e in distance the falls have kept up their rate.
    streak: Array


class Evidence(NamedTuple):
    """What the rounds so far have shown. `verdicts.py` writes it, and the result is made of it."""

    # The status of a solve that stops now.
    status: Array
    best: Point
    # The best point that needed no slack.
    strict: Point
    # The first feasible point, which as a rule is well inside the constraints.
    inner: Array
    # A bound on the objective, how far from the best point it holds, and what `tol` is relative to.
    bound: Array
    radius: Array
    scale: Array
    descent: Descent
    certificate: Certificate | None


class FirstCut(NamedTuple):
    """The objective's first cut. Until there is one, its value is inf."""

    x: Array
    value: Array
    # How much its plane varies over `size_of(x)`, and the size of the largest variable there.
    variation: Array
    size: Array


class Remainder(NamedTuple):
    """For each variable: the slope that a bound leaves possible, and its fall across the box."""

    drift: Array
    fall: Array


class Yardsticks(NamedTuple):
    """Sizes that past rounds have measured, against which a round's findings are judged."""

    first_cut: FirstCut
    # What the gap was relative to when the last round ended.
    scale: Array
    # The steepest slopes that the present tier has shown, and what its last bounds left over.
    steepest: Array
    remainder: Remainder


class Setup(NamedTuple):
    """What one round is asked to do. Its bound is judged for this box, however that was chosen."""

    start: Cut
    box: Box
    is_least_volume: Array


class Plan(NamedTuple):
    """The policy's own notes. Only `policy.py` reads them, so no status rests on them."""

    # How many rounds in this tier have ended with neither a gain nor a reason to grow the box.
    num_stalls: Array
    # The slack that rows get, in units of their terms; and whether they have been given scales.
    relaxation: Array
    is_scaled: Array


class Tally(NamedTuple):
    num_steps: Array
    num_evals: Array
    history: History | None


class FirstSearch(NamedTuple):
    """What the first search on float32 data leaves for a second. See `second_search.py`."""

    is_over: Array
    evidence: Evidence
    # Its lowest point, once each has been given back all that rounding could have taken off it.
    safest: Point


class State(NamedTuple):
    """What passes from one round to the next."""

    has_ended: Array
    num_rounds: Array
    setup: Setup
    plan: Plan
    yardsticks: Yardsticks
    evidence: Evidence
    tally: Tally
    first_search: FirstSearch | None

    @property
    def is_done(self) -> Array:
        return self.has_ended | (self.num_rounds > _MOST_ROUNDS)


class Memory(NamedTuple):
    """A stack of remembered cuts, and the step at which each was last of use."""

    cuts: Cut
    last_used: Array
    # This is false after a remembered cut that replaced no facet, or it would be chosen for ever.
    is_trusted: Array


class Round(NamedTuple):
    """What changes at every step."""

    best: Cut
    # What its gap is relative to.
    scale: Array
    # The size of the constraints' terms in the Lagrangian, by the region's weights.
    constraint_terms: Array
    # The method's own state.
    region: Any
    tally: Tally
    has_work: Array
    # The share of its way that a query goes. It is less than 1 only near the edge of a domain.
    step_fraction: Array
    # Half of the gap when it last halved, and the steps that are left to get below that.
    milestone: Array
    patience: Array
    # For each variable, its largest share in the slope of any cut. Zero means that none involves
    # it.
    slope_shares: Array
    # The most that a cut has passed above the best point, beyond what its terms explain. It is
    # taken for rounding, and added to the gap, unless it is so large that the function
    # `is_concave`.
    unexplained_error: Array
    is_concave: Array
    memory: Memory | None
    certificate: Certificate | None

    @property
    def goes_on(self) -> Array:
        return self.has_work & (self.patience > 0)

    def with_all_terms(self, cut: Cut) -> Cut:
        """The cut with the constraints' terms too, whose rounding may be what lets its point in."""
        return cut._replace(terms=larger(self.constraint_terms, cut.terms))


def sides_from(space: SearchSpace, box: Box, x: Array) -> BoxSides:
    """The box as a method sees it from x."""
    free = space.subspace.free
    below, above = (once(where(free & (d > 0), d, 0)) for d in (x - box.lower, box.upper - x))
    are_artificial = free & (box.lower > space.lower), free & (box.upper < space.upper)
    return BoxSides(below, above, *are_artificial, free)


def scale_at(problem: Problem, space: SearchSpace, first: FirstCut, best: Cut) -> Array:
    """What the gap at a point is relative to: `value_scale`, or for a violation just its size."""
    x = space.place(best.x)
    # Near a smooth minimum the slope vanishes, so the first cut's counts too. If that was seen
    # further out, it shrinks as a quadratic's would.
    at_first = first.variation * smaller(largest_size(problem, x) / first.size, 1)
    variation = larger(at_first, dot(best.slope_terms, size_of(x)))
    scale = value_scale(problem, x, best.value, variation, best.terms)
    return where(best.tier == Tier.OBJECTIVE, scale, jnp.abs(best.value))


def target_gap(problem: Problem, best: Cut, scale: Array) -> Array:
    """The gap that a round goes for. A violation is needed only to half of its digits."""
    return where(best.tier == Tier.OBJECTIVE, problem.target_tol, problem.function_eps**0.5) * scale


def is_lower(problem: Problem, new: Cut | Point, old: Cut | Point) -> Array:
    """Whether a value is lower. One further out must be so by more than the data's rounding.

    Otherwise x would follow that rounding along a flat direction, without end.
    """
    old_square, new_square = dot(old.x, old.x), dot(new.x, new.x)
    outward = where(new_square > old_square, 1 - old_square / new_square, 0)
    return old.value - new.value > problem.data_eps * new.terms * outward
