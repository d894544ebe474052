"""Between rounds: decide what has been proved, and where to look next.

- Closed, with the region clear of the box's artificial sides: the bound holds everywhere.
- Closed or empty otherwise: grow the box, up to the horizon or until rounding hides the answer.
- Stalled: start again in a smaller box, and if that is no better, with slack (see `slack`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, larger, select, smaller
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import RUNNING, History, Status, code
from jaxsimplex._solver import boxes, slack
from jaxsimplex._solver.ledger import empty_ledger
from jaxsimplex._solver.outcome import Outcome, read_outcome
from jaxsimplex._solver.state import Counts, Flag, Plan, Round, Tally, has

_MOST_ROUNDS, _MOST_STALLS, _MOST_DEAD_ENDS = 80, 5, 4
# Once a point is known, slack is made for its size, so boxes that have slack grow slowly.
_GROWTH, _GROWTH_WITH_SLACK = 100.0, 8.0
# A descent that rounding ends before the horizon is unbounded after this many rounds and units.
_LONG_FALL_ROUNDS, _LONG_FALL_DISTANCE = 5, 1e10


def first_plan(problem: Problem, setting: Setting, start: Point, status: Array) -> Plan:
    """The plan of the first round."""
    zero, rows = jnp.zeros_like(start.value), problem.structure.history
    history = None
    if rows:
        column = jnp.zeros(rows + 1, zero.dtype)
        points = jnp.broadcast_to(start.x, (rows + 1, start.x.size))
        history = History(points, column + start.value, column - jnp.inf, column)
    radius = boxes.first_radius(problem, setting, start.x)
    no_slack = jnp.zeros(problem.num_constraints + start.x.size, zero.dtype)
    return Plan(
        status=status,
        best=start,
        reserve=start,
        tally=Tally(jnp.int32(0), jnp.int32(1), zero, history),
        bound=zero - jnp.inf,
        origin=start.x,
        box=boxes.make_box(setting, start.x, radius, no_slack),
        covers=jnp.zeros((), bool),
        relaxation=zero,
        evidence=no_slack,
        settled_bound=zero + jnp.inf,
        wide_gap=zero,
        stalled_gap=zero + jnp.inf,
        counts=Counts(*[jnp.int32(0)] * len(Counts._fields)),
        ledger=empty_ledger(start.x) if problem.structure.certify else None,
    )


def review(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Plan:
    """The plan after a round, ended or interrupted."""
    is_open = boxes.open_variables(problem.structure.method, setting, plan, state)
    usual = (state.flags & ~Flag.FLAT == Flag.CLOSED) & ~is_open.any() & (plan.relaxation == 0)
    usual &= (state.overshoot <= 0) & (state.gap >= 0) & jnp.all(plan.evidence <= 0)

    def solved() -> Plan:
        bound = state.best.value - state.gap
        return plan._replace(
            status=code(Status.OPTIMAL),
            best=state.best,
            tally=state.tally,
            bound=bound,
            ledger=state.ledger,
        )

    return lax.cond(usual, solved, lambda: _deliberate(problem, setting, plan, state, is_open))


class _Feasibility(NamedTuple):
    """What a round means for the feasible set."""

    # Its best point owes too much to slack.
    rejected: Array
    infeasible: Array
    relaxation: Array
    slack: Array
    evidence: Array


def _deliberate(
    problem: Problem, setting: Setting, plan: Plan, state: Round, is_open: Array
) -> Plan:
    seen, box, counts = read_outcome(problem, plan, state, is_open), plan.box, plan.counts
    # Along a level direction, the point found in the smaller box is the more accurate.
    was_settled = (plan.wide_gap > 0) & ~seen.improved
    keep_old = was_settled & (~seen.gained | (plan.best.value - seen.bound <= seen.target))
    keep_old |= (
        seen.stalled
        & seen.found
        & (state.best.value + 32 * state.best.noise > plan.best.value + 32 * plan.best.noise)
    )
    best = select(keep_old, plan.best, state.best)

    # With no feasible point, a stalled region has closed in on where one would be.
    adrift = seen.stalled & ~seen.found & ~has(state.flags, Flag.BLOCKED)
    center = setting.place(larger(smaller(state.region.center, box.upper), box.lower))
    origin = jnp.where(adrift, center, best.x)
    factor = jnp.where(seen.found & (plan.relaxation > 0), _GROWTH_WITH_SLACK, _GROWTH)
    horizon = boxes.horizon(problem, setting)
    can_grow = is_open & (box.radius < horizon)
    grown = smaller(
        boxes.grown_radius(plan, state, can_grow, factor.astype(origin.dtype), origin), horizon
    )
    shrunk, holds_region = boxes.shrunk_radius(
        problem.structure.method, box, state, origin, adrift & (plan.relaxation == 0)
    )
    # A rejected point is only near the feasible set, so its box must leave room.
    roomy = larger(shrunk, smaller(jnp.abs(origin) / 2, box.radius))
    radius = jnp.where(seen.stalled & ~seen.pushed, shrunk, grown)

    stuck = seen.stalled & ~seen.pushed & ~seen.improved & ~(seen.gap < plan.stalled_gap / 2)
    feasible = _judge_feasibility(problem, setting, plan, seen, stuck, origin, radius, shrunk)
    loosened = feasible.relaxation > plan.relaxation
    radius = jnp.where(feasible.rejected, roomy, radius)
    radius = jnp.where(
        (has(state.flags, Flag.GUESSED) & seen.found) | (seen.empty & loosened), box.radius, radius
    )
    best = best._replace(
        value=jnp.where(feasible.rejected, jnp.inf, best.value),
        violation=jnp.where(feasible.rejected, feasible.slack.max(), best.violation),
    )
    dead_end = (counts.empties > 0) & ~seen.empty & (best.value == jnp.inf)
    counts = Counts(
        rounds=counts.rounds + 1,
        stalls=jnp.where(stuck & ~loosened, counts.stalls + 1, counts.stalls),
        pushes=jnp.where(seen.pushed, counts.pushes + 1, counts.pushes),
        empties=jnp.where(seen.empty, counts.empties + 1, 0),
        rejections=jnp.where(feasible.rejected, counts.rejections + 1, 0),
        dead_ends=jnp.where(dead_end, counts.dead_ends + 1, counts.dead_ends),
    )

    at_horizon = ~can_grow.any()
    proved = larger(jnp.where(is_open.any() | seen.swamped, -jnp.inf, seen.bound), plan.bound)
    proved = jnp.where(best.value < proved - 16 * seen.target, -jnp.inf, proved)
    fits = best.value - seen.bound <= seen.target
    settled_bound = jnp.where(seen.improved | feasible.rejected, jnp.inf, plan.settled_bound)
    settled_bound = jnp.where(
        seen.closed & (fits | ~keep_old), smaller(seen.bound, settled_bound), settled_bound
    )
    is_settled = seen.closed & ~seen.pushed & ~feasible.rejected
    confirmed = (is_settled & at_horizon) | (
        was_settled & seen.stalled & (seen.gap <= plan.wide_gap)
    )
    confirmed &= seen.closed | ~(has(state.flags, Flag.PAUSED) | seen.plunged)
    optimal = ~feasible.rejected & (confirmed | (best.value - proved <= seen.target))
    infeasible = feasible.infeasible | (seen.empty & ~loosened & at_horizon)
    infeasible |= dead_end & (counts.dead_ends >= _MOST_DEAD_ENDS) & jnp.any(plan.evidence > 0)
    infeasible &= (plan.reserve.value == jnp.inf) & (plan.best.value == jnp.inf)
    unbounded = seen.pushed & at_horizon & ~feasible.rejected
    status = _status(problem, state, seen, counts, best, proved, optimal, infeasible, unbounded)

    size = boxes.natural_size(origin)
    is_wide = jnp.all(~is_open | (box.radius >= size / 2))
    is_settled &= jnp.all(~is_open | (box.radius >= size / 100))
    wide_gap = 4 * seen.target * jnp.max(radius / box.radius)
    # With slack, a larger box stalls for want of more of it, whatever its gap.
    wide_gap = jnp.where(is_wide & (plan.relaxation > 0), jnp.inf, wide_gap)
    stalled_gap = jnp.where(seen.improved, jnp.inf, plan.stalled_gap)
    return Plan(
        status=status,
        best=best._replace(value=jnp.where(infeasible, jnp.inf, best.value)),
        reserve=select(plan.best.value < jnp.inf, plan.best, plan.reserve),
        tally=state.tally,
        bound=jnp.where(confirmed & optimal, settled_bound, proved),
        origin=origin,
        box=boxes.make_box(setting, origin, radius, feasible.slack),
        covers=seen.stalled
        & seen.found
        & ~feasible.rejected
        & ~is_open.any()
        & holds_region
        & ~has(state.flags, Flag.GUESSED),
        relaxation=feasible.relaxation,
        evidence=feasible.evidence,
        settled_bound=settled_bound,
        wide_gap=jnp.where(is_settled, wide_gap, 0),
        stalled_gap=jnp.where(seen.stalled, smaller(seen.gap, stalled_gap), stalled_gap),
        counts=counts,
        ledger=select(
            seen.empty | (seen.found & ~keep_old & ~infeasible), state.ledger, plan.ledger
        ),
    )


def _judge_feasibility(
    problem: Problem,
    setting: Setting,
    plan: Plan,
    seen: Outcome,
    stuck: Array,
    origin: Array,
    radius: Array,
    shrunk: Array,
) -> _Feasibility:
    no, relaxation = jnp.zeros((), bool), plan.relaxation
    if not problem.num_constraints + problem.num_equalities:
        return _Feasibility(no, no, relaxation, plan.evidence, plan.evidence)
    asked = problem.structure.feas_tol_given
    # A variable at zero has no size of its own. Its box stands in, after closing in twice.
    floor = smaller(jnp.where(plan.counts.rejections < 2, shrunk, plan.box.radius), 1)
    floor = jnp.ones_like(floor) if asked else larger(floor, epsilon(floor) ** 2)
    span = larger(jnp.where(seen.found, smaller(shrunk, 1), radius / 4), floor)
    standing = slack.standing_at(problem, setting, origin, floor, span)
    rejected = seen.found & (relaxation > 0) & ~slack.is_tolerable(problem, standing, relaxation)

    # Slack lowers the value, so with a point in hand it is given once, and only as a last resort.
    collapsed = (
        (relaxation == 0)
        & (plan.counts.stalls > 0)
        & ((plan.counts.stalls > 1) | ~(plan.stalled_gap < 8 * seen.target))
    )
    rounding = slack.rounding_of(standing.own_terms, relaxation)
    # Where curved sets touch, an empty box may come of rounding that slopes do not show.
    touching = seen.empty & jnp.all(standing.excess <= epsilon(floor) ** 0.5 * standing.own_terms)
    loosen = touching | (stuck & (collapsed | ~(seen.gap < jnp.inf)))
    relaxation = jnp.where(loosen, slack.loosened(problem, relaxation), relaxation)
    if asked:
        relaxation = jnp.where(seen.empty, problem.feas_tol / 2, relaxation)

    own = 25 * rounding
    telling = seen.empty & (plan.counts.rejections + plan.counts.dead_ends == 0)
    evidence = jnp.where(telling & jnp.any(standing.excess > own), standing.excess, plan.evidence)
    spurious = seen.found & slack.hides(own, plan.evidence)
    hopeless = seen.stalled & ~seen.found & (plan.counts.empties > 0)
    hopeless &= slack.hides(30 * relaxation * standing.box_terms, evidence)
    evidence = jnp.where(seen.found & ~rejected, 0, evidence)
    return _Feasibility(
        rejected, spurious | hopeless, relaxation, relaxation * standing.box_terms, evidence
    )


def _status(
    problem: Problem,
    state: Round,
    seen: Outcome,
    counts: Counts,
    best: Point,
    proved: Array,
    optimal: Array,
    infeasible: Array,
    unbounded: Array,
) -> Array:
    blocked, paused = has(state.flags, Flag.BLOCKED), has(state.flags, Flag.PAUSED)
    exhausted = (counts.stalls >= _MOST_STALLS) | (counts.rounds >= _MOST_ROUNDS)
    exhausted |= blocked & seen.stalled & ~seen.found
    far = jnp.any(jnp.abs(best.x) > _LONG_FALL_DISTANCE * boxes.natural_size(problem.start))
    long_fall = (exhausted | seen.swamped) & far & (counts.pushes >= _LONG_FALL_ROUNDS)
    long_fall &= (proved == -jnp.inf) & (best.value < jnp.inf)
    status: Array = jnp.asarray(RUNNING)
    for verdict, holds in (  # the last that holds wins
        (Status.PRECISION_LIMIT, exhausted),
        (Status.NON_FINITE, exhausted & blocked),
        (Status.MAX_STEPS, paused),
        (Status.UNBOUNDED, unbounded | long_fall),
        (Status.OPTIMAL, optimal),
        (Status.INFEASIBLE, infeasible & (seen.empty | ~paused)),
        (Status.NON_FINITE, infeasible & blocked),
        (Status.NOT_CONVEX, seen.not_convex & ~infeasible),
    ):
        status = jnp.where(holds, code(verdict), status)
    return status
