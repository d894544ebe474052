"""Between rounds: where to look next, and when to stop looking.

These are heuristics. A mistake here can cost time, a verdict, or the reach of a bound. Whatever
status is given still rests on its predicate in `proof`.

- With no feasible point, minimize the worst violation: first of the bounds, then of the rest.
- If a round closed its gap or ran into the side of its box, grow the box.
- If it stalled, shrink the box, or retreat toward zero. If that is no better, relax the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, larger, select, smaller
from jaxsimplex._oracle import measures
from jaxsimplex._oracle.probe import OBJECTIVE, Goal
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver import boxes, proof, slack
from jaxsimplex._solver.evidence import is_better
from jaxsimplex._solver.finding import Finding
from jaxsimplex._solver.proof import APART, Evidence
from jaxsimplex._solver.state import Flag, Plan, Purpose, Round, Search, has

_MOST_ROUNDS, _MOST_STALLS, _MOST_RETREATS = 80, 5, 3
# The first relaxation in roundings, and its growth each time that it is not enough.
_FIRST_RELAXATION, _MORE_RELAXATION = 2.0, 4.0
# Rounds that run into a side of their box before steps stop being bold, by item size. Each goes a
# hundred times further, so by then most of the digits are spent.
_BOLD_PUSHES = {4: 3, 8: 5}
# Up to this many variables, a least-volume round costs little more than a bold one.
_FEW_VARIABLES = 6


class _Outcome(NamedTuple):
    """A round `grows` its box, has `stalled`, or does neither."""

    grows: Array
    stalled: Array
    # It stalled with neither a better point nor half of the gap.
    stuck: Array
    # The goal fell by more than the target and rounding together, at a point that counts.
    improved: Array
    # It fell so by heading for an artificial side of the box.
    pushed: Array
    # It was a retreat, and found nothing to keep.
    was_vain: Array
    has_verdict: Array
    # The point to go on from.
    lead: Point


def first_search(problem: Problem) -> Search:
    zero, no, none = jnp.zeros((), problem.start.dtype), jnp.zeros((), bool), jnp.int32(0)
    usual, rounding = jnp.asarray(Purpose.USUAL), slack.strict_rows(problem)[0]
    return Search(none, none, none, none, zero + jnp.inf, zero, no, no, usual, rounding, no)


def is_finished(problem: Problem, plan: Plan, found: Finding, evidence: Evidence) -> Array:
    """Whether there is a verdict, and no wider look could change or strengthen it."""
    is_shut = ~found.is_open.any()
    # Where slopes merely cancel, least-volume steps may yet enclose the solution.
    is_final = (is_shut & (problem.start.size > _FEW_VARIABLES)) | (
        plan.search.purpose == Purpose.ENCLOSE
    )
    is_final |= evidence.bound.radius(evidence.best.x) == jnp.inf
    is_out = evidence.descent.distance >= proof.horizon(problem)
    return (
        (proof.is_optimal(problem, evidence) & is_final)
        | (proof.is_infeasible(evidence) & is_shut)
        | (proof.is_unbounded(problem, evidence) & is_out)
        | proof.is_not_convex(evidence)
    )


def next_plan(
    problem: Problem, setting: Setting, plan: Plan, state: Round, found: Finding, evidence: Evidence
) -> Plan:
    """The plan of the next round. It is done if another round is no use."""
    seen = _outcome(problem, plan, state, found, evidence)
    goal, lead = _next_goal(problem, setting, plan, found, evidence, seen), seen.lead
    is_new = goal != plan.box.goal
    search = _next_search(problem, plan, state, found, evidence, seen, is_new)

    origin, radius = _next_box(problem, setting, plan, state, found, seen, search, is_new)
    sizes = measures.sizes(problem, setting, origin, radius / 4)
    rows = slack.next_rows(problem, setting, plan.box, goal, search, sizes)
    # The lead is a point to beat only if the next round could have found it too.
    is_same = ((search.relaxation == 0) & ~search.forgives) | (goal != Goal.OBJECTIVE)
    counts = (search.purpose == Purpose.USUAL) & (is_same | jnp.all(sizes.excess <= rows[0]))
    counts &= ~is_new | (goal == Goal.OBJECTIVE)
    value = jnp.where(counts, jnp.where(is_new, found.objective, lead.value), jnp.inf)

    tally = state.tally._replace(slopes=jnp.where(is_new, 0, state.tally.slopes))
    unmoved = tally._replace(variation=plan.tally.variation, size=plan.tally.size)
    is_fresh = search.pushes < _BOLD_PUSHES[value.dtype.itemsize]
    return plan._replace(
        is_done=_gives_up(problem, plan, state, found, seen, search),
        tally=select(jnp.all(lead.x == found.point.x), tally, unmoved),
        lead=lead._replace(value=value),
        box=boxes.make_box(setting, origin, radius, goal, *rows),
        # Where rounding decides the outcome, with slack or far out, surer steps decide it better.
        may_be_bold=(search.relaxation == 0) & is_fresh & (search.purpose != Purpose.ENCLOSE),
        search=search,
    )


def _outcome(
    problem: Problem, plan: Plan, state: Round, found: Finding, evidence: Evidence
) -> _Outcome:
    point, is_open, hinted = found.point, found.is_open, has(state.flags, Flag.HINTED)
    has_point, closed = point.value < jnp.inf, found.gap <= found.target
    known = select(found.of_objective, plan.evidence.best, plan.lead)
    gain = known.value - point.value - jnp.where(point.noise < jnp.inf, point.noise, 0)
    fell = gain > found.target
    at_side = jnp.any(is_open & (jnp.abs(point.x - plan.lead.x) > plan.box.radius / 2))
    pushed = fell & ~(gain < found.gap) & at_side & ~hinted
    # A point that needs too much slack is still the best sign of where a solution is.
    is_lower = fell | (known.value - point.value > larger(found.target, APART * found.gap))
    is_hint = found.of_objective & is_lower & (found.objective == jnp.inf)
    follows = jnp.where(found.of_objective, is_hint, is_better(point, known))
    follows |= (known.value == jnp.inf) | (~found.of_objective & (point.value <= 0))
    lead = select(follows, point, select(found.of_objective, evidence.best, known))

    is_kept = has_point & jnp.all(lead.x == point.x)
    was_vain = (plan.search.purpose == Purpose.RETREAT) & ~is_kept
    misses_domain = ~has_point & found.is_blocked & has(state.flags, Flag.EMPTY)
    grows = ~was_vain & (misses_domain | ((closed | pushed) & is_open.any() & ~is_hint))
    is_solved = proof.is_optimal(problem, evidence)
    stalled = ~grows & ~(is_solved & closed & ~is_open.any()) & ~(hinted & has_point)
    improved = fell & ~is_hint
    stuck = stalled & ~improved & ~(found.gap < plan.search.stalled_gap / 2)
    has_verdict = is_solved | proof.is_infeasible(evidence)
    return _Outcome(grows, stalled, stuck, improved, pushed, was_vain, has_verdict, lead)


def _next_goal(
    problem: Problem,
    setting: Setting,
    plan: Plan,
    found: Finding,
    evidence: Evidence,
    seen: _Outcome,
) -> Array:
    """The violation once, if no point was found; and the next goal when it is gone or in doubt."""
    has_point, goal = found.point.value < jnp.inf, plan.box.goal
    seeks = ~has_point & ~found.is_blocked & ~plan.search.has_sought
    is_outside = jnp.any(setting.subspace.lift(seen.lead.x) != seen.lead.x)
    first = jnp.where(is_outside, Goal.BOUNDS, Goal.CONSTRAINTS)
    is_over = (found.point.value <= 0) | (has_point & seen.stuck & ~(evidence.conflict.value > 0))
    goal = jnp.where(~found.of_objective & is_over, goal + 1, goal)
    goal = jnp.where(seeks & (evidence.best.value == jnp.inf), first, goal)
    is_idle = (goal == Goal.CONSTRAINTS) & (problem.num_constraints == 0)
    return jnp.where(is_idle, Goal.OBJECTIVE, goal)


def _next_search(
    problem: Problem,
    plan: Plan,
    state: Round,
    found: Finding,
    evidence: Evidence,
    seen: _Outcome,
    is_new: Array,
) -> Search:
    old, has_gap = plan.search, found.gap < jnp.inf
    # Slack lowers the value, so with a gap in hand it is given once, and as a last resort.
    patience = jnp.where(found.gap < 16 * found.target, 1, 0)
    is_thin = seen.stuck & (old.relaxation == 0) & (old.stalls > patience)
    is_thin |= ~has_gap & ~found.is_blocked & ~seen.has_verdict
    is_thin = jnp.where(is_new, ~found.of_objective & (found.point.value > 0), is_thin)
    more = larger(_MORE_RELAXATION * old.relaxation, _FIRST_RELAXATION)
    more = smaller(more, problem.feas_tol / 8 / epsilon(more))
    has_rows = problem.num_constraints + problem.num_equalities > 0
    relaxes = is_thin & ~seen.was_vain & (more > old.relaxation) & has_rows
    is_empty = has(state.flags, Flag.EMPTY) & ~is_new & ~found.is_blocked & ~seen.was_vain
    forgives = is_empty & ~old.forgives & problem.structure.feas_tol_given

    # Along a level direction, an equally good point nearer zero has less rounding.
    rounding = jnp.where(jnp.all(seen.lead.x == found.point.x), found.roundings, old.rounding)
    is_noisy = seen.stuck | (4 * rounding[OBJECTIVE] > found.target)
    may_be_level = (found.bound.radius(found.point.x) < jnp.inf) & (evidence.everywhere == -jnp.inf)
    retreats = seen.stalled & ~seen.has_verdict & ~relaxes & (old.retreats < _MOST_RETREATS)
    retreats &= seen.was_vain | (
        is_noisy & may_be_level & has_gap & (evidence.best.value < jnp.inf)
    )
    encloses = seen.has_verdict & ~seen.grows & ~seen.stalled
    purpose = jnp.where(
        retreats, Purpose.RETREAT, jnp.where(encloses, Purpose.ENCLOSE, Purpose.USUAL)
    )

    is_stall = seen.stuck & ~(relaxes | forgives | retreats | seen.was_vain)
    gap = jnp.where(seen.improved | is_new, jnp.inf, old.stalled_gap)
    return Search(
        rounds=old.rounds + 1,
        stalls=jnp.where(is_new, 0, jnp.where(is_stall, old.stalls + 1, old.stalls)),
        pushes=jnp.where(is_new, 0, jnp.where(seen.pushed, old.pushes + 1, old.pushes)),
        retreats=jnp.where(retreats, old.retreats + 1, old.retreats),
        stalled_gap=jnp.where(
            seen.stalled & ~(seen.was_vain | is_new), smaller(found.gap, gap), gap
        ),
        relaxation=jnp.where(relaxes, more, old.relaxation),
        forgives=old.forgives | forgives,
        has_sought=old.has_sought | is_new,
        purpose=purpose,
        rounding=rounding,
        is_underestimated=old.is_underestimated | found.is_underestimated,
    )


def _next_box(
    problem: Problem,
    setting: Setting,
    plan: Plan,
    state: Round,
    found: Finding,
    seen: _Outcome,
    search: Search,
    is_new: Array,
) -> tuple[Array, Array]:
    """Its middle and its radius."""
    x, is_open = seen.lead.x, found.is_open
    # A stall for want of slack is no reason to look in less of the box.
    is_first_slack = (
        (search.relaxation > 0) & (plan.search.relaxation == 0) & ~(found.gap < jnp.inf)
    )
    shrinks = seen.stalled & ~(is_new | is_first_slack | has(state.flags, Flag.EMPTY))
    radius = jnp.where(shrinks, boxes.shrunk(problem, plan, state, found, x), plan.box.radius)
    wider = boxes.grown(plan, state, is_open, x, is_careful=search.stalls > 0)
    radius = smaller(jnp.where(seen.grows & ~is_new, wider, radius), proof.horizon(problem))

    home, to_lead = boxes.around_zero(problem, setting, plan.box, x)
    radius = jnp.where(seen.was_vain, to_lead / 4, radius)
    share = search.retreats.astype(x.dtype) / (_MOST_RETREATS + 1)
    return select(search.purpose == Purpose.RETREAT, (home, share * to_lead), (x, radius))


def _gives_up(
    problem: Problem, plan: Plan, state: Round, found: Finding, seen: _Outcome, search: Search
) -> Array:
    horizon = proof.horizon(problem)
    cannot_grow = seen.grows & jnp.all(~found.is_open | (plan.box.radius >= horizon))
    is_blocked = (found.point.value == jnp.inf) & found.is_blocked & ~has(state.flags, Flag.EMPTY)
    return (
        (search.stalls >= _MOST_STALLS)
        | (search.rounds >= _MOST_ROUNDS)
        | (cannot_grow & (~seen.pushed | (jnp.abs(seen.lead.x).max() >= horizon)))
        | (seen.has_verdict & seen.stalled & ~seen.improved)
        | (is_blocked & ~seen.was_vain)
    )
