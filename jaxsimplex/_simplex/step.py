"""One step of the method, which is `step` below:

1. the method chooses a point;
2. the oracle evaluates the functions there, and returns a cut;
3. the point becomes the best one if it is lower, or passes more of the oracle's ordered tests
   of feasibility (see `oracle.Tier`);
4. the method cuts its region, and estimates the gap that is left.

Each cut is also tested against convexity, by which it must pass below the best point.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, smaller, where
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import (
    ROUNDING_SHARE,
    concavity_margin,
    is_float32,
    rounding_error,
    size_of,
)
from jaxsimplex._program.forms import UNKNOWN
from jaxsimplex._simplex import records, second_search
from jaxsimplex._simplex.method import Facet, Observation, Progress
from jaxsimplex._simplex.oracle import Box, Cut, Tier, ask, ask_most_violated
from jaxsimplex._simplex.state import (
    FirstCut,
    Round,
    Setup,
    State,
    Tally,
    is_lower,
    scale_at,
    sides_from,
    target_gap,
)

# A round ends if its gap has not halved in PATIENCE × (n + 1) bold steps, or in PATIENCE × (n + 1)²
# least-volume steps. Hard problems take up to about 5. With many more, a bold round that is stuck
# would waste them before the paper's steps take over.
PATIENCE = 16
# A round goes for this share of its target gap. The rest is left for rounding that only the final
# sum of the cuts sees. At 1, many rounds would be repeated for want of that margin.
_SHARE_OF_TARGET = 0.9
# If the box is to grow anyway, its gap need only be closed to this share of the fall beyond it.
# With less, steps are wasted on a box that is soon left. With more, boxes would grow on poor
# evidence.
SHARE_OF_FALL_BEYOND = 1e-3
# A remembered cut is used if it excludes a point this many times as far as a bold query. That takes
# a few percent fewer evaluations than 1, and 2 wastes steps.
_LOOK_AHEAD = 1.5
# Rounding can lift a cut above the best point. An excess is ignored up to the first figure times
# eps × terms, plus the second times the extra error. With less, ordinary rounding would be added to
# the gap a second time. With many more, rounding that the terms fail to show would go uncounted.
_EXPLAINED_TERMS, _EXPLAINED_ERRORS = 4, 8
# After a query that gave no cut, the next goes this share as far. After one that did, twice as far.
# Shrinking by less than that doubling would let the queries cycle in and out of the domain.
_BACKTRACKING = 1 / 4
# A Newton step toward a wall goes this share of the way, so that it ends just outside the wall.
_NEARLY_TO_WALL = 0.999


def begin_round(problem: Problem, space: SearchSpace, state: State) -> Round:
    """A round before its first step. Its region is what its starting cut keeps of its box."""
    method, (start, box, is_least_volume) = problem.structure.method, state.setup
    sides, zero = sides_from(space, box, start.x), jnp.zeros_like(start.value)
    rounding, one = rounding_error(problem, start.terms) + start.extra_error, zero + 1
    facet = Facet(start.slope, one, clearance=rounding, rounding=rounding, box_width=zero)
    certify = problem.structure.keeps_certificate
    return Round(
        best=start,
        scale=state.yardsticks.scale,
        constraint_terms=zero,
        region=method.begin(facet, sides, is_least_volume),
        tally=state.tally,
        # In a batch that runs in step, a finished problem goes through every later round too.
        has_work=~state.is_done,
        step_fraction=one,
        milestone=zero + jnp.inf,
        patience=jnp.int32(1),
        slope_shares=_slope_shares(state.setup, start),
        unexplained_error=zero,
        is_concave=jnp.zeros((), bool),
        memory=records.empty_memory(method.memory, start) if method.memory else None,
        certificate=records.first_certificate(problem, space, start, sides) if certify else None,
    )


def step(problem: Problem, space: SearchSpace, state: State, now: Round) -> Round:
    """The round after one more cut."""
    problem = second_search.as_searched(problem, state)
    method, setup, first_cut = problem.structure.method, state.setup, state.yardsticks.first_cut
    old, has_cut = now.best, now.best.tier > Tier.NONE

    # 1. Choose a point. The first cut was made at a generic one, and so inside the constraints.
    inner = None
    if problem.has_rows:
        inner = first_cut.x - old.x, larger(first_cut.value - old.value, 0)
    way, level, query = method.next_query(now.region, inner)
    # In a bold step, a variable that no cut has involved stays where it is.
    may_move = has_cut & (setup.is_least_volume | (now.slope_shares > 0))
    way = where(may_move, now.step_fraction * way, 0)

    # 2. Evaluate there, unless a remembered cut already excludes the point.
    place = recalled = None
    if now.memory:
        ahead = where(setup.is_least_volume, 1, jnp.full_like(level, _LOOK_AHEAD))
        further = ahead * way, ahead * now.step_fraction * level
        place, recalled = records.recall(problem, now.memory, old, *further)
    cut, is_evaluated = ask(problem, space, setup.box, old, old.x + way, recalled)
    cut, step_fraction = _backtracked(problem, old, cut, now.step_fraction)

    # 3. Keep the better point.
    def improved() -> tuple[Cut, Array, Array]:
        drop = where(is_same_tier, old.value - cut.value, 0)
        return cut, scale_at(problem, space, first_cut, cut), drop

    is_same_tier, is_promoted = has_cut & (cut.tier == old.tier), cut.tier > old.tier
    is_better = is_promoted | (is_same_tier & is_lower(problem, now.with_all_terms(cut), old))
    unchanged = old, now.scale, jnp.zeros_like(level)
    best, scale, drop = lax.cond(is_better, improved, lambda: unchanged)

    # 4. Cut the region.
    facet, unexplained, is_concave = _as_facet(problem, state, old, cut)
    is_new = is_evaluated & (cut.tier > Tier.NONE)
    is_fresh, others = is_new | (old.tier == Tier.BOUNDS), _others(problem, space, state, old, cut)
    seen = Observation(facet, best.x - old.x, drop, is_fresh, others)
    region, progress, replaced = method.advance(now.region, query, seen)
    if _may_contradict_itself(problem):
        of_stored, is_refuted = _test_stored_cuts(problem, first_cut, now.region, seen, best)
        unexplained, is_concave = larger(of_stored, unexplained), is_concave | is_refuted

    # Decide whether to go on. The first round only evaluates x0, which does not count as a step.
    num_steps = now.tally.num_steps + (state.num_rounds > 0).astype(jnp.int32)
    num_facets, has_halved = np.int32(way.size + 1), progress.gap < now.milestone
    patience = lax.select(setup.is_least_volume, PATIENCE * num_facets**2, PATIENCE * num_facets)
    target = _SHARE_OF_TARGET * target_gap(problem, best, scale)
    has_work = progress.gap > larger(target, SHARE_OF_FALL_BEYOND * progress.fall_beyond)
    has_work &= has_cut & ~(is_promoted | progress.is_spent | is_concave)
    has_work &= (num_steps < problem.max_steps) & (step_fraction > epsilon(step_fraction) ** 2)

    after = Round(
        best=best,
        scale=scale,
        constraint_terms=_constraint_terms(problem, setup.box, now, progress),
        region=region,
        tally=Tally(num_steps, now.tally.num_evals + is_evaluated.astype(jnp.int32), None),
        has_work=has_work,
        step_fraction=step_fraction,
        milestone=where(has_halved, progress.gap / 2, now.milestone),
        patience=where(has_halved, patience, now.patience - 1),
        slope_shares=larger(_slope_shares(setup, cut), now.slope_shares),
        unexplained_error=larger(unexplained, now.unexplained_error),
        is_concave=is_concave,
        memory=now.memory and records.remember(now.memory, cut, is_new, place, replaced, num_steps),
        certificate=now.certificate
        and records.with_cut(now.certificate, replaced, space.place(cut.x), cut.row),
    )
    if now.tally.history is None:
        return after
    history = records.with_step(problem, space, state, after, cut, now.tally.history)
    return after._replace(tally=after.tally._replace(history=history))


def _as_facet(problem: Problem, state: State, best: Cut, cut: Cut) -> tuple[Facet, Array, Array]:
    """A cut as seen from the best point, and the two results of `_contradiction` for it.

    A cut of a later tier is no limit on this round, so it gives a facet of zeros.
    """
    is_same_tier = cut.tier == best.tier
    is_usable = (cut.tier > Tier.NONE) & (cut.tier <= best.tier)
    # A cut of the minimized row keeps what is below the best value. Any other, what is below zero.
    way, limit = cut.x - best.x, where(is_same_tier, best.value, 0)
    clearance, span = limit - cut.value + dot(cut.slope, way), dot(cut.slope_terms, jnp.abs(way))
    rounding = rounding_error(problem, cut.terms) + problem.function_eps * span + cut.extra_error
    # A side of the box is exact, and x can lie on it.
    is_side = cut.tier == Tier.BOX
    rounding, box_width = (
        where(is_side, 0, rounding),
        2 * dot(cut.slope_terms, state.setup.box.radius),
    )
    facet = Facet(
        cut.slope,
        level_weight=is_same_tier.astype(span.dtype),
        # A negative clearance shows an error of that size, so the cut is loosened by as much again.
        clearance=jnp.abs(clearance) + rounding,
        rounding=rounding,
        box_width=where(is_side & (cut.row == NO_ROW), box_width, 0),
    )

    terms = cut.terms + span + where(is_same_tier, best.terms, 0)
    excess = -clearance - _EXPLAINED_ERRORS * (cut.extra_error + best.extra_error)
    unexplained, is_concave = _contradiction(problem, state.yardsticks.first_cut, excess, terms)
    # The edges of a domain need not be convex.
    must_be_convex = is_usable & ((cut.tier == Tier.CONSTRAINT) | (cut.tier == Tier.OBJECTIVE))
    facet = jax.tree.map(lambda part: where(is_usable, part, 0), facet)
    return facet, where(is_same_tier, unexplained, 0), must_be_convex & is_concave


def _contradiction(
    problem: Problem, first_cut: FirstCut, excess: Array, terms: Array
) -> tuple[Array, Array]:
    """Judge a cut that passes above a point by `excess`, as no convex function's tangent can.

    Return the part that these terms' rounding does not explain, and whether it refutes convexity.
    """
    unexplained = excess - _EXPLAINED_TERMS * problem.data_eps * terms
    # In float32 the margin is thin, and a callback or the valley of a quadratic may hide its terms.
    # So those at the first cut count too.
    if is_float32(problem.given_eps):
        value = jnp.abs(first_cut.value)
        at_first = where(value < jnp.inf, value, 0) + first_cut.variation
        terms += where(is_float32(problem.data_eps), at_first, 0)
    return unexplained, excess > concavity_margin(problem, problem.data_eps, terms)


def _may_contradict_itself(problem: Problem) -> bool:
    """Whether the objective may be nonconvex, or have rounding that its terms do not show."""
    is_rough = problem.function_eps > epsilon(problem.start)
    is_opaque = problem.forms.objective.degree == UNKNOWN
    return is_rough or is_opaque or not problem.structure.objective.is_plainly_convex


def _test_stored_cuts(
    problem: Problem, first_cut: FirstCut, region: Any, seen: Observation, best: Cut
) -> tuple[Array, Array]:
    """`_contradiction` for the cuts that the region holds, at a new best point."""

    def test() -> tuple[Array, Array]:
        excess, rounding = problem.structure.method.overshoot(region, seen)
        excess -= _EXPLAINED_ERRORS * best.extra_error
        terms = best.terms + rounding / rounding_error(problem, 1)
        return _contradiction(problem, first_cut, excess, terms)

    is_due = (seen.drop > 0) & (best.tier == Tier.OBJECTIVE)
    return lax.cond(is_due, test, lambda: (jnp.zeros_like(seen.drop), jnp.zeros((), bool)))


def _slope_shares(setup: Setup, cut: Cut) -> Array:
    """Each variable's slope, over the cut's change across the box. A side of the box has none."""
    span = size_of(setup.start.x, setup.box.radius)
    inverse = ratio(1, where(cut.tier > Tier.BOX, dot(cut.slope_terms, span), 0))
    return where((cut.slope != 0) & (inverse > 0), inverse * cut.slope_terms, 0)


def _constraint_terms(problem: Problem, box: Box, now: Round, progress: Progress) -> Array:
    """The size of the constraints' terms in the Lagrangian, estimated from their rounding."""
    has_edges = functions.has_edges(problem, "objective", "constraints")
    if not (problem.has_rows or has_edges):
        return now.constraint_terms
    # The clearance from an edge is in roundings of the data, and not of the arithmetic.
    eps = problem.given_eps if has_edges else problem.function_eps
    # Slack is charged as rounding too, so with any slack the terms cannot be told from it.
    return where(jnp.any(box.slack > 0), 0, progress.rounding / (ROUNDING_SHARE * eps))


def _backtracked(problem: Problem, best: Cut, cut: Cut, fraction: Array) -> tuple[Cut, Array]:
    """The cut if it can be trusted, and the share of its way that the next query should go.

    The z of a wall such as `log(z)` need not be concave in x, so its tangent limits the domain only
    where z is zero. A cut from further out is dropped, and Newton's method takes the queries there.
    """
    shorter = fraction * _BACKTRACKING
    if functions.has_edges(problem, "objective", "constraints"):
        is_edge = (cut.tier == Tier.OBJECTIVE_EDGE) | (cut.tier == Tier.CONSTRAINT_EDGE)
        is_edge &= cut.tier < best.tier
        is_wall, rise = is_edge & (cut.row != NO_ROW), dot(cut.slope, cut.x - best.x)
        is_near = cut.value <= problem.function_eps**0.5 * dot(cut.slope_terms, size_of(cut.x))
        # If the wall's tangent does not rise along the way, this share is negative and is not used.
        share = 1 - _NEARLY_TO_WALL * ratio(cut.value, rise, 2.0)
        shorter = where(is_wall & (share > 0), fraction * share, shorter)
        fraction = where(is_wall & is_near, 1, fraction)
        cut = cut._replace(tier=where(is_edge & ~(is_wall & is_near), Tier.NONE, cut.tier))
    return cut, where(cut.tier == Tier.NONE, shorter, smaller(2 * fraction, 1))


def _others(
    problem: Problem, space: SearchSpace, state: State, best: Cut, cut: Cut
) -> Facet | None:
    """The facets of the other violated constraints, if the method combines them."""
    count, setup = min(problem.structure.method.combine, problem.num_constraints), state.setup
    if count < 2:
        return None

    def facets() -> Facet:
        cuts = ask_most_violated(problem, space, setup.box, best, cut.x, count)
        cuts = cuts._replace(tier=where(cuts.row == cut.row, Tier.NONE, cuts.tier))
        return jax.vmap(functools.partial(_as_facet, problem, state, best))(cuts)[0]

    none = Facet(jnp.zeros((count, cut.x.size), cut.x.dtype), *jnp.zeros((4, count), cut.x.dtype))
    return lax.cond(setup.is_least_volume & (cut.tier == Tier.CONSTRAINT), facets, lambda: none)
