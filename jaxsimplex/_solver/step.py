"""One step: ask where the method says, cut its region, and keep the better point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    larger,
    natural_size,
    ratio,
    smaller,
    where,
)
from jaxsimplex._methods.base import Facet, News
from jaxsimplex._oracle import edges
from jaxsimplex._oracle.cuts import Cut, Tier, ask, ask_violated
from jaxsimplex._oracle.rounding import CHARGE
from jaxsimplex._oracle.rows import NO_ROW
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.forms import UNKNOWN
from jaxsimplex._solver import readings
from jaxsimplex._solver.history import recorded
from jaxsimplex._solver.ledger import open_ledger, record
from jaxsimplex._solver.memory import empty_memory, recall, remember
from jaxsimplex._solver.state import (
    Plan,
    Round,
    State,
    Tally,
    is_lower,
    room_in,
    scale_at,
    target,
    with_row_terms,
)
from jaxsimplex._solver.verdicts import concavity_margin

# The steps allowed for each halving of the gap, for each facet; for careful steps, for each pair
# of facets. Hard problems take up to about 5.
PATIENCE = 16
# The share of the target to aim for. The rest is for the rounding that only the proof sees.
_AIM = 0.9
# A box that is to grow anyway needs its gap closed only to this share of the fall beyond it.
BEYOND = 1e-3
# A remembered cut is used if it excludes a point this many times as far as a bold query. That takes
# a few percent fewer evaluations than 1, and 2 wastes steps.
_AHEAD = 1.5


def begin_round(problem: Problem, setting: Setting, state: State) -> Round:
    method, plan, opening = problem.structure.method, state.plan, state.plan.opening
    room, zero = room_in(setting, plan.box, opening.x), jnp.zeros_like(opening.value)
    rounding, one = CHARGE * problem.function_eps * opening.terms + opening.extra_error, zero + 1
    return Round(
        best=opening,
        scale=plan.scale,
        terms=zero,
        region=method.begin(
            Facet(opening.slope, one, rounding, rounding, zero), room, plan.is_careful
        ),
        tally=state.tally,
        # In a batch that runs in step, a finished problem goes through every later round too.
        has_work=~state.is_done,
        retreat=one,
        milestone=zero + jnp.inf,
        patience=jnp.int32(1),
        influence=_influence(plan, opening),
        unseen=zero,
        is_concave=jnp.zeros((), bool),
        memory=empty_memory(method.memory, opening) if method.memory else None,
        ledger=open_ledger(problem, setting, opening, room) if problem.structure.certify else None,
    )


def step(problem: Problem, setting: Setting, state: State, current: Round) -> Round:
    problem = readings.as_read(problem, state)
    method, plan, old, memory = problem.structure.method, state.plan, current.best, current.memory
    # The first cut is generic, and so inside the constraints unless they have no interior.
    inner = None
    if problem.num_constraints + problem.num_equalities:
        inner = plan.outset.x - old.x, larger(plan.outset.value - old.value, 0)
    way, level, choice = method.heading(current.region, inner)
    # A variable that no cut has involved stays where it is.
    is_known = old.tier > Tier.NOWHERE
    way = where(is_known & (plan.is_careful | (current.influence > 0)), current.retreat * way, 0)
    slot = recalled = None
    if memory:
        ahead = where(plan.is_careful, 1, jnp.full_like(level, _AHEAD))
        slot, recalled = recall(problem, memory, old, ahead * way, ahead * current.retreat * level)
    cut, is_evaluated = ask(problem, setting, plan.box, old, old.x + way, recalled)
    cut, retreat = _near_edges(problem, old, cut, current.retreat)

    def improved() -> tuple[Cut, Array, Array]:
        drop = where(is_goal, old.value - cut.value, 0)
        return cut, scale_at(problem, setting, plan.outset, cut), drop

    is_goal, is_promoted = is_known & (cut.tier == old.tier), cut.tier > old.tier
    is_better = is_promoted | (is_goal & is_lower(problem, with_row_terms(cut, current), old))
    best, scale, drop = lax.cond(
        is_better, improved, lambda: (old, current.scale, jnp.zeros_like(level))
    )
    facet, unseen, is_concave = _facet(problem, plan, old, cut)
    is_new = is_evaluated & (cut.tier > Tier.NOWHERE)
    is_fresh, others = is_new | (old.tier == Tier.BOUNDS), _others(problem, setting, plan, old, cut)
    news = News(facet, best.x - old.x, drop, is_fresh, others)
    region, progress, marks = method.advance(current.region, choice, news)
    if _may_contradict_itself(problem):
        stored = _stored_cuts_tested(problem, plan, current.region, news, best)
        unseen, is_concave = larger(stored[0], unseen), is_concave | stored[1]

    # The start itself is only a point to beat, and is no step.
    num_steps = current.tally.num_steps + (plan.num_rounds > 0).astype(jnp.int32)
    tally = Tally(num_steps, current.tally.num_evals + is_evaluated.astype(jnp.int32), None)
    count, is_halved = np.int32(way.size + 1), progress.gap < current.milestone
    allowed = lax.select(plan.is_careful, PATIENCE * count * count, PATIENCE * count)
    patience = where(is_halved, allowed, current.patience - 1)
    has_work = progress.gap > larger(_AIM * target(problem, best, scale), BEYOND * progress.beyond)
    has_work &= is_known & ~(is_promoted | progress.is_spent | is_concave)
    has_work &= (num_steps < problem.max_steps) & (retreat > epsilon(retreat) ** 2)
    if memory:
        assert slot is not None
        memory = remember(memory, cut, is_new, slot, marks, num_steps)
    # Slack is charged as rounding, but is no term. An edge's clearance is the data's rounding.
    unit = problem.given_eps if _has_edges(problem) else problem.function_eps
    terms = progress.rounding / (CHARGE * unit)
    has_rows = problem.num_constraints + problem.num_equalities or _has_edges(problem)
    terms = where(jnp.any(plan.box.slack > 0), 0, terms) if has_rows else current.terms
    after = Round(
        best=best,
        scale=scale,
        terms=terms,
        region=region,
        tally=tally,
        has_work=has_work,
        retreat=retreat,
        milestone=where(is_halved, progress.gap / 2, current.milestone),
        patience=patience,
        influence=larger(_influence(plan, cut), current.influence),
        unseen=larger(unseen, current.unseen),
        is_concave=is_concave,
        memory=memory,
        ledger=current.ledger and record(current.ledger, marks, setting.place(cut.x), cut.row),
    )
    if current.tally.history is None:
        return after
    history = recorded(problem, setting, state, after, cut, current.tally.history)
    return after._replace(tally=tally._replace(history=history))


def _facet(problem: Problem, plan: Plan, best: Cut, cut: Cut) -> tuple[Facet, Array, Array]:
    """A cut as seen from the best point.

    Also how far it passes above that point beyond the rounding that its terms show, and whether
    that is too far for any rounding.
    """
    is_goal, is_cut = cut.tier == best.tier, (cut.tier > Tier.NOWHERE) & (cut.tier <= best.tier)
    way, level = cut.x - best.x, where(is_goal, best.value, 0)
    clearance, span = level - cut.value + dot(cut.slope, way), dot(cut.steepness, jnp.abs(way))
    # A side of the box is exact, and x can lie on it.
    is_side = cut.tier == Tier.BOX
    rounding = where(
        is_side, 0, problem.function_eps * (CHARGE * cut.terms + span) + cut.extra_error
    )
    wall = where(is_side & (cut.row == NO_ROW), 2 * dot(cut.steepness, plan.box.radius), 0)
    facet = Facet(
        cut.slope, is_goal.astype(span.dtype), jnp.abs(clearance) + rounding, rounding, wall
    )

    terms = cut.terms + span + where(is_goal, best.terms, 0)
    excess = -clearance - 8 * (cut.extra_error + best.extra_error)
    unseen, is_concave = _contradiction(problem, plan, excess, terms)
    is_claimed = is_cut & ((cut.tier == Tier.ROWS) | (cut.tier == Tier.OBJECTIVE))
    facet = jax.tree.map(lambda part: where(is_cut, part, 0), facet)
    return facet, where(is_goal, unseen, 0), is_claimed & is_concave


def _may_contradict_itself(problem: Problem) -> bool:
    """Not if the objective is plainly convex, and the terms show all of its rounding."""
    is_rough = (
        problem.function_eps > epsilon(problem.start) or problem.forms.objective.degree == UNKNOWN
    )
    return is_rough or not problem.structure.objective.is_plainly_convex


def _stored_cuts_tested(
    problem: Problem, plan: Plan, region: Any, news: News, best: Cut
) -> tuple[Array, Array]:
    """The same two results, for the cuts that the region holds and a new best point."""

    def test() -> tuple[Array, Array]:
        excess, rounding = problem.structure.method.overshoot(region, news)
        terms = best.terms + rounding / (CHARGE * problem.function_eps)
        return _contradiction(problem, plan, excess - 8 * best.extra_error, terms)

    is_due = (news.drop > 0) & (best.tier == Tier.OBJECTIVE)
    return lax.cond(is_due, test, lambda: (jnp.zeros_like(news.drop), jnp.zeros((), bool)))


def _contradiction(
    problem: Problem, plan: Plan, excess: Array, terms: Array
) -> tuple[Array, Array]:
    """Of a cut that passes above a point: the excess that rounding leaves, and if it is gross."""
    unseen = excess - 4 * problem.data_eps * terms
    # In float32 the margin is thin, and a callback or a quadratic's valley hides its terms.
    if problem.given_eps > 1e-10:
        value = jnp.abs(plan.outset.value)
        hidden = where(value < jnp.inf, value, 0) + plan.outset.variation
        terms += where(problem.data_eps > 1e-10, hidden, 0)
    # A row that holds a variable at zero is approached until its products underflow.
    underflow = float(np.finfo(excess.dtype).tiny) ** 0.75
    return unseen, excess > concavity_margin(problem, problem.data_eps) * terms + underflow


def _influence(plan: Plan, cut: Cut) -> Array:
    """Each variable's share in a slope. A side of the box says nothing of the function."""
    span = larger(plan.box.radius, jnp.abs(plan.opening.x))
    unit = ratio(1, where(cut.tier > Tier.BOX, dot(cut.steepness, span), 0))
    return where((cut.slope != 0) & (unit > 0), unit * cut.steepness, 0)


def _has_edges(problem: Problem) -> bool:
    return edges.count(problem, "objective") + edges.count(problem, "constraints") > 0


def _near_edges(problem: Problem, best: Cut, cut: Cut, retreat: Array) -> tuple[Cut, Array]:
    """The cut if it can be trusted, and the share of its way that the next query should go.

    A wall's term need not be convex, so its plane limits the domain only where the term is zero.
    Newton's method takes the queries there, and they stay just outside.
    """
    shorter = retreat / 4
    if _has_edges(problem):
        is_edge = ((cut.tier == Tier.EDGES) | (cut.tier == Tier.ROW_EDGES)) & (cut.tier < best.tier)
        is_wall, rise = is_edge & (cut.row != NO_ROW), dot(cut.slope, cut.x - best.x)
        is_near = cut.value <= problem.function_eps**0.5 * dot(cut.steepness, natural_size(cut.x))
        share = 1 - 0.999 * ratio(cut.value, rise, 2.0)
        shorter = where(is_wall & (share > 0), retreat * share, shorter)
        retreat = where(is_wall & is_near, 1, retreat)
        cut = cut._replace(tier=where(is_edge & ~(is_wall & is_near), Tier.NOWHERE, cut.tier))
    return cut, where(cut.tier == Tier.NOWHERE, shorter, smaller(2 * retreat, 1))


def _others(problem: Problem, setting: Setting, plan: Plan, best: Cut, cut: Cut) -> Facet | None:
    """The other violated constraints, if the method combines them."""
    most = min(problem.structure.method.combine, problem.num_constraints)
    if most < 2:
        return None

    def facets() -> Facet:
        cuts = ask_violated(problem, setting, plan.box, best, cut.x, most)
        cuts = cuts._replace(tier=where(cuts.row == cut.row, Tier.NOWHERE, cuts.tier))
        return jax.vmap(functools.partial(_facet, problem, plan, best))(cuts)[0]

    blank = Facet(jnp.zeros((most, cut.x.size), cut.x.dtype), *jnp.zeros((4, most), cut.x.dtype))
    return lax.cond(plan.is_careful & (cut.tier == Tier.ROWS), facets, lambda: blank)
