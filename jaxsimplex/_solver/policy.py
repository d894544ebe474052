"""Between rounds: where to look next, and when to stop looking.

These are heuristics. A mistake here can cost time or a verdict, but cannot make a status untrue.

- A round that has found a later tier is followed by one for that tier.
- If a better point may lie outside the box, the box grows.
- A stalled round is followed by the paper's steps, or a narrower box, or slack, in that order.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import larger, select, where
from jaxsimplex._oracle.cuts import Tier, unasked
from jaxsimplex._oracle.measures import Sizes
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Status, code
from jaxsimplex._solver import boxes, slack
from jaxsimplex._solver.state import (
    Outset,
    Plan,
    Remainder,
    Round,
    State,
    outset_at,
    target,
    with_row_terms,
)
from jaxsimplex._solver.step import BEYOND
from jaxsimplex._solver.verdicts import Finding, least_fall

# The last is for rounds of one step that find nothing finite.
_MOST_STALLS, _MOST_SCOUTS = 8, 48
# Up to this many variables, a careful round costs little more than a bold one.
_FEW_VARIABLES = 6


def first_plan(problem: Problem, setting: Setting, start: Array) -> Plan:
    """A round that evaluates the start."""
    opening, zeros = unasked(start), jnp.zeros(problem.num_constraints + start.size, start.dtype)
    radius, zero, none = boxes.first_radius(problem, setting, start), opening.value, jnp.int32(0)
    box = boxes.make_box(problem, setting, start, radius, zeros, zeros + 1)
    is_careful, no = jnp.asarray(not problem.structure.method.is_bold), jnp.zeros((), bool)
    outset = Outset(start, zero + jnp.inf, zero, zero + 1)
    flat = opening.slope
    return Plan(
        opening, zero, box, is_careful, zero, no, outset, flat, Remainder(flat, flat), none, none
    )


def is_finished(problem: Problem, state: State, ended: Round, found: Finding) -> Array:
    """A verdict ends the search, unless it is a success that another round may well improve."""
    plan, status = state.plan, state.evidence.status
    is_short = found.gap > larger(problem.aim * ended.scale, 8 * found.rounding)
    # Where slopes merely cancel, careful steps may yet enclose the solution.
    may_enclose = ~plan.is_careful & (ended.best.x.size <= _FEW_VARIABLES)
    may_improve = where(state.evidence.radius == jnp.inf, is_short, may_enclose)
    may_improve &= (plan.num_stalls < 2) & (ended.tally.num_steps < problem.max_steps)
    is_admitted = (status == code(Status.PRECISION_LIMIT)) | (status == code(Status.NON_FINITE))
    return ~(is_admitted | (may_improve & (status == code(Status.OPTIMAL))))


def next_plan(
    problem: Problem, setting: Setting, state: State, ended: Round, found: Finding, sizes: Sizes
) -> tuple[Plan, Array]:
    """The plan of the next round, and whether to give up instead."""
    plan, best = state.plan, ended.best
    clear = least_fall(problem, with_row_terms(best, ended))
    of_objective, was_lost = best.tier == Tier.OBJECTIVE, plan.opening.tier == Tier.NOWHERE
    enough = larger(target(problem, best, ended.scale), clear)
    is_closed = found.box_gap <= larger(
        where(plan.is_careful, 0, 4 * BEYOND * found.beyond), enough
    )
    grows = found.has_pushed | (found.is_open.any() & is_closed)
    is_stalled = found.is_same & ~grows
    has_gained = of_objective & (plan.opening.value - best.value > enough)
    num_stalls = plan.num_stalls + (is_stalled & ~has_gained).astype(jnp.int32)

    # Along a level direction, no steps can close a gap that the data's rounding keeps open.
    is_slow = (ended.patience <= 0) | ((plan.num_stalls > 0) & ~is_closed)
    is_slow &= (found.box_gap > clear) | (found.radius == jnp.inf)
    encloses = (state.evidence.status == code(Status.OPTIMAL)) & (state.evidence.radius < jnp.inf)
    turns_careful = is_stalled & (is_slow | encloses) & ~plan.is_careful
    is_careful = turns_careful | (plan.is_careful & was_lost)
    radius, narrows = plan.box.radius, is_stalled & of_objective & ~turns_careful
    radius = where(narrows, boxes.narrower(problem, radius, best.x), radius)
    radius = where(grows, boxes.wider(setting, radius, found.is_open, best.x), radius)
    relaxes = is_stalled & (~of_objective | (plan.num_stalls > 1))
    is_lost = (best.tier == Tier.NOWHERE) | (plan.num_rounds == 0)
    is_outset = of_objective & ~is_lost & (plan.outset.value == jnp.inf)
    outset = select(is_outset, outset_at(problem, setting, best), plan.outset)
    new = plan._replace(opening=best, outset=outset)
    new = slack.with_rows(problem, new, state.evidence.descent, found, sizes, relaxes)

    x = lax.cond(is_lost, lambda: boxes.beside_start(problem, setting, plan), lambda: best.x)
    new = new._replace(
        opening=best._replace(x=x, tier=where(is_lost, Tier.NOWHERE, new.opening.tier)),
        scale=ended.scale,
        box=boxes.make_box(problem, setting, x, radius, new.box.slack, new.box.weights),
        is_careful=is_careful | (not problem.structure.method.is_bold),
        slopes=found.slopes,
        left=found.left,
        num_rounds=plan.num_rounds + 1,
        num_stalls=where(found.is_same | was_lost, num_stalls, 0),
    )
    return new, (new.num_stalls >= _MOST_STALLS) | (is_lost & (plan.num_rounds >= _MOST_SCOUTS))
