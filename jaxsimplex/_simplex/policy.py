"""Between rounds: where to look next, and when to stop looking.

These are heuristics. A mistake here can cost time or a verdict, but cannot make a status untrue.

- A round that has reached a later tier is followed by one for that tier.
- If a better point may lie outside the box, the box grows.
- Any other round that ends with no verdict has *stalled*. Then slow bold steps give way to the
  paper's steps, or else the box narrows. Apart from that, the constraints get slack if the point is
  infeasible or the search keeps stalling.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import CANCELLED, epsilon, generic_direction, larger, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import DATA_ROUNDINGS, RowMeasures, least_fall, size_of, unit_of
from jaxsimplex._simplex import verdicts
from jaxsimplex._simplex.bound import LEAST_REACH, RoundBound
from jaxsimplex._simplex.oracle import Box, Cut, Tier, no_cut
from jaxsimplex._simplex.state import Plan, Round, Setup, State, target_gap
from jaxsimplex._simplex.step import SHARE_OF_FALL_BEYOND
from jaxsimplex._simplex.verdicts import UNDER_WAY, has_conflict, is_at_horizon
from jaxsimplex._solution import Status, has_status

# Give up after this many stalls. By then slack has grown to its limit, so more would only repeat
# rounds. With fewer, a flat feasible set might not yet have been given enough.
_MOST_STALLS = 8
# While no point has had a finite value, try this many starts before giving NON_FINITE. Every third
# is 8 times nearer to x0, so by the last they are within its rounding.
_MOST_STARTS, _NEARER = 48, 1 / 8
# Up to this many variables, a least-volume round costs little more than a bold one. So it is worth
# one to turn a bound with a finite radius into a bound that holds everywhere.
_FEW_VARIABLES = 6
# A success is tried again for a smaller gap only if its gap is this many times its rounding. With
# less, the further round would seldom gain anything.
_WORTH_CLOSING = 8

# These two are in units of `size_of(x0)`: the first radius, and the widest bounds that the first
# box stretches to. A small box costs a round for each growth, and a large one a few steps for each
# doubling, and some digits.
_FIRST_RADIUS, _WHOLE_BOX = 20.0, 1000.0
# The factors by which a box grows and narrows. Smaller ones would need more rounds. Larger ones
# would leave too few points to show a descent, or would cut the solution out of the box.
_GROWTH, _NARROWING = 100.0, 16.0
# A grown box is at least this many times |x| wide, and at most this many times the horizon. It must
# exceed 2, since a descent counts only points that are twice as far out.
_SPARE_WIDTH = 4
# Kinks often coincide at x0. So the first cut is made this share of the box away from it, and this
# share of the way to the box's middle. With much more, a good x0 would be wasted.
_NUDGE, _INWARD = 2.0**-12, 0.01

# The first slack in roundings, by item size, and its growth each time that it is not enough. Less
# would take more stalls to give a flat set a volume. More would make x needlessly infeasible.
_FIRST_SLACK, _SLACK_GROWTH = {4: 2.0, 8: 64.0}, 8.0
# Slack is at most this share of a row's allowance, since that changes as x moves. It must exceed
# the half that `verdicts._is_infeasible` asks for.
_MOST_SLACK = 0.75
# Slack buys value, so a row gets none if a known point is inside it by this many times the slack.
# With less, a row of a nearly flat set would get none. With far more, every row would get some.
_AMPLE_ROOM = 64.0


def first_round(problem: Problem, space: SearchSpace, x0: Array) -> tuple[Setup, Plan]:
    """A round that only evaluates x0, which then is the point to beat."""
    start, no_slack = no_cut(x0), jnp.zeros(problem.num_constraints + x0.size, x0.dtype)
    box = make_box(problem, space, x0, _first_radius(problem, space, x0), no_slack, no_slack + 1)
    setup = Setup(start, box, jnp.asarray(not problem.structure.method.is_bold))
    return setup, Plan(jnp.int32(0), jnp.zeros((), x0.dtype), jnp.zeros((), bool))


def is_finished(
    problem: Problem, space: SearchSpace, state: State, ended: Round, proved: RoundBound
) -> Array:
    """Whether to stop with the present status. A verdict ends the search, with two exceptions."""
    evidence, has_tries_left = state.evidence, state.plan.num_stalls < 2
    # A success may be improved: by a smaller gap, or by the paper's steps enclosing the solution.
    is_wide = proved.gap > larger(
        problem.target_tol * ended.scale, _WORTH_CLOSING * proved.rounding
    )
    may_enclose = ~state.setup.is_least_volume & (ended.best.x.size <= _FEW_VARIABLES)
    may_improve = has_status(evidence, Status.OPTIMAL) & (ended.tally.num_steps < problem.max_steps)
    may_improve &= where(evidence.radius == jnp.inf, is_wide, may_enclose)
    # A descent that is short of the horizon may yet be followed further.
    may_descend = has_status(evidence, Status.UNBOUNDED) & ~is_at_horizon(space, evidence.descent)
    is_admission = has_status(evidence, Status.PRECISION_LIMIT, Status.NON_FINITE)
    return ~(is_admission | (has_tries_left & (may_improve | may_descend)))


def needs_measures(state: State, best: Cut) -> Array:
    """Whether the next round may need new slack or scales, for which the rows must be measured."""
    is_infeasible = (best.tier < Tier.OBJECTIVE) & (best.tier > Tier.NONE)
    return (is_infeasible & (state.num_rounds > 0)) | (state.plan.num_stalls > 1)


def next_round(
    problem: Problem,
    space: SearchSpace,
    state: State,
    ended: Round,
    proved: RoundBound,
    rows: RowMeasures,
) -> tuple[Setup, Plan, Array]:
    """The next round's setup, the plan after choosing it, and whether to give up instead."""
    (start, box, was_least_volume), plan, best = state.setup, state.plan, ended.best
    is_feasible, had_no_cut = best.tier == Tier.OBJECTIVE, start.tier == Tier.NONE
    clear_fall = least_fall(problem, ended.with_all_terms(best).terms)
    enough = larger(target_gap(problem, best, ended.scale), clear_fall)

    # The box grows if it is used up. A bold round may have stopped early, to save steps for that.
    if_growing = where(was_least_volume, 0, 4 * SHARE_OF_FALL_BEYOND * proved.fall_beyond)
    is_box_closed = proved.box_gap <= larger(if_growing, enough)
    grows = proved.has_pushed | (proved.is_open.any() & is_box_closed)
    is_stalled = proved.is_same_tier & ~grows
    has_gained = is_feasible & (start.value - best.value > enough)
    num_stalls = plan.num_stalls + (is_stalled & ~has_gained).astype(jnp.int32)
    num_stalls = where(proved.is_same_tier | had_no_cut, num_stalls, 0)

    # The paper's steps follow bold ones that were slow, or that left a bound with a finite radius.
    # But along a flat direction, no steps can close a gap that the data's rounding keeps open.
    was_slow = (ended.patience <= 0) | ((plan.num_stalls > 0) & ~is_box_closed)
    was_slow &= (proved.box_gap > clear_fall) | (proved.radius == jnp.inf)
    may_enclose = has_status(state.evidence, Status.OPTIMAL) & (state.evidence.radius < jnp.inf)
    turns_least_volume = is_stalled & (was_slow | may_enclose) & ~was_least_volume
    is_least_volume = turns_least_volume | (was_least_volume & had_no_cut)

    narrows = is_stalled & is_feasible & ~turns_least_volume
    radius = where(narrows, _narrower(problem, box.radius, best.x), box.radius)
    radius = where(grows, _wider(space, radius, proved.is_open, best.x), radius)

    tier, slack, scales = best.tier, box.slack, box.row_scales
    if problem.has_rows:
        relaxes = is_stalled & (~is_feasible | (plan.num_stalls > 1))
        tier, slack, scales, plan = _with_slack(problem, state, best, proved, rows, relaxes)

    # The next round starts at the best point, unless that is x0 itself or has no cut.
    starts_afresh = (best.tier == Tier.NONE) | (state.num_rounds == 0)
    x = lax.cond(starts_afresh, lambda: _beside_x0(problem, space, state), lambda: best.x)
    setup = Setup(
        start=best._replace(x=x, tier=where(starts_afresh, Tier.NONE, tier)),
        box=make_box(problem, space, x, radius, slack, scales),
        is_least_volume=is_least_volume | (not problem.structure.method.is_bold),
    )
    gives_up = (num_stalls >= _MOST_STALLS) | (starts_afresh & (state.num_rounds >= _MOST_STARTS))
    return setup, plan._replace(num_stalls=num_stalls), gives_up


def make_box(
    problem: Problem, space: SearchSpace, origin: Array, radius: Array, slack: Array, scales: Array
) -> Box:
    """The part of the bounds within `radius` of `origin`. Basic variables keep all of theirs."""
    radius = once(larger(radius, CANCELLED * epsilon(origin) * jnp.abs(origin)))
    lower, upper = larger(origin - radius, space.lower), smaller(origin + radius, space.upper)
    if problem.num_equalities:
        is_basic, of_bounds = space.subspace.basic, slack[problem.num_constraints :]
        lower = where(is_basic, space.lower - of_bounds, lower)
        upper = where(is_basic, space.upper + of_bounds, upper)
    return Box(lower, upper, radius, slack, scales)


def _first_radius(problem: Problem, space: SearchSpace, x0: Array) -> Array:
    size, width = size_of(x0), space.upper - space.lower
    if problem.radius is not None:
        return where((problem.radius > 0) & (problem.radius < jnp.inf), problem.radius, size)
    return where((width > 0) & (width <= _WHOLE_BOX * size), width, _FIRST_RADIUS * size)


def _wider(space: SearchSpace, radius: Array, is_open: Array, x: Array) -> Array:
    """The open variables' radii grow. The others keep up with x, as they are likely to follow."""
    grown = larger(where(is_open, _GROWTH * radius, radius), _SPARE_WIDTH * jnp.abs(x))
    return smaller(grown, _SPARE_WIDTH * space.horizon)


def _narrower(problem: Problem, radius: Array, x: Array) -> Array:
    """A narrower box has less rounding. But it must still cover what a bound has to reach."""
    least = LEAST_REACH * size_of(x, unit_of(problem, x))
    return larger(radius / _NARROWING, smaller(least, radius))


def _beside_x0(problem: Problem, space: SearchSpace, state: State) -> Array:
    """Where to make the first cut: just off x0.

    If no value is finite there, later tries go up, down and askew from x0 in turn, by ever less.
    """
    x0, turn, box = space.within_bounds(problem.start), state.num_rounds, state.setup.box
    phase, depth = lax.rem(turn, np.int32(3)), lax.div(turn, np.int32(3)).astype(x0.dtype)
    up = np.ones(x0.size, x0.dtype)
    move = lax.select_n(phase, generic_direction(x0), up, -up)
    move *= smaller(box.radius, (space.upper - space.lower) / 2)
    move *= where(turn == 0, _NUDGE, _NEARER**depth)
    x0 += where(turn == 0, _INWARD * (box.lower / 2 + box.upper / 2 - x0), 0)
    is_outside = (x0 + move < space.lower) | (x0 + move > space.upper)
    return where(space.subspace.free, x0 + where(is_outside, -move, move), state.setup.start.x)


def _with_slack(
    problem: Problem, state: State, best: Cut, proved: RoundBound, rows: RowMeasures, relaxes: Array
) -> tuple[Array, Array, Array, Plan]:
    """The next round's starting tier, its slack and scales, and the plan that remembers them.

    Cuts cannot land in a feasible set that has no volume, such as a <= x <= a. Slack gives it one:
    each row may exceed zero by the plan's `relaxation` times its terms.
    """
    plan, box, descent = state.plan, state.setup.box, state.evidence.descent
    has_objective, is_feasible = best.tier == Tier.OBJECTIVE, verdicts.is_feasible(best, rows)
    first = _FIRST_SLACK[best.x.dtype.itemsize] * problem.function_eps
    more = larger(_SLACK_GROWTH * plan.relaxation, first)
    # If a first try has found no feasible point, the data's rounding may have left the set empty.
    has_tried = ~has_objective & (plan.relaxation > 0)
    more = where(has_tried, larger(more, DATA_ROUNDINGS * problem.data_eps), more)
    if problem.structure.feas_tol_given:  # A conflict gets all that the user allows, at once.
        more = where(has_conflict(problem, best, proved), 1, more)
    relaxation = where(relaxes, more, plan.relaxation)
    slack = smaller(relaxation * rows.terms, _MOST_SLACK * rows.allowance)

    # A row needs no slack if the first cut's point was well inside it. If that point met every row,
    # its room is compared with the first slack as it would have been there. Only a descent must
    # compare it with the terms here, which grow with x.
    at_first = larger(state.yardsticks.first_cut.size, 1) / descent.distance
    first_slack = where(descent.streak < UNDER_WAY, at_first, 1) * first * rows.terms
    needed = where(jnp.all(rows.excess_elsewhere <= 0), first_slack, slack)
    slack = where(rows.excess_elsewhere < -_AMPLE_ROOM * needed, 0, slack)
    # No move can mend a violated row that has no slope, so it gets its whole allowance.
    slack = where((rows.range == 0) & (rows.excess > 0), rows.allowance, slack)
    # A feasible point must stay so.
    slack = where(is_feasible, larger(rows.excess, slack), slack)

    # Violations are compared across rounds, so the rows are given scales only once.
    sets_scales = rows.are_known & ~has_objective & ~plan.is_scaled
    scales = 1 / where(rows.range > 0, rows.range, jnp.abs(rows.excess))
    scales = where(sets_scales & (scales > 0) & (scales < jnp.inf), scales, box.row_scales)

    # The cut at an infeasible point depends on the slack and scales, so it must be made again.
    changes = sets_scales | (rows.are_known & (relaxes | has_objective))
    tier = where(changes & ~is_feasible, Tier.NONE, best.tier)
    plan = plan._replace(relaxation=relaxation, is_scaled=plan.is_scaled | sets_scales)
    return tier, where(changes, slack, box.slack), scales, plan
