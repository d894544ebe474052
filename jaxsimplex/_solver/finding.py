"""What one round has shown, once its rounding is measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    entry,
    epsilon,
    grain,
    larger,
    natural_size,
    ratio,
    select,
    smaller,
)
from jaxsimplex._oracle import measures
from jaxsimplex._oracle.measures import Reading
from jaxsimplex._oracle.probe import OBJECTIVE, Goal
from jaxsimplex._oracle.setting import Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.convexity import staircase
from jaxsimplex._solver.proof import APART, HORIZON, Bound, is_falling
from jaxsimplex._solver.state import Flag, Phase, Plan, Round, goal_scale, has, target

# The points that rounding is measured at: few where the round has ended well, and more where a
# reading that is far too low would send the search after noise.
_FEW_POINTS, _MANY_POINTS = 6, 16
# An estimate of a constraint's rounding stands unless this many times as much is measured. It is
# typical of the errors, where a measurement finds the worst.
WORST_TO_TYPICAL = 4.0


class Finding(NamedTuple):
    """What a round showed about its goal, which is the objective or else the worst violation."""

    of_objective: Array
    # Its best point, whose noise is how much too low the value may be.
    point: Point
    # The objective there if the point is feasible, or else inf; and whether that needed slack.
    objective: Array
    needs_slack: Array
    is_strict: Array
    # The gap, the gap that is small enough, and what that is relative to.
    gap: Array
    target: Array
    scale: Array
    bound: Bound
    # A fall to the point that is less than this may be rounding.
    least_fall: Array
    # As in `Evidence`.
    overshoot: Array
    is_blocked: Array
    # For the search: the variables that limit the bound, and each row's rounding at the point.
    is_open: Array
    roundings: Array
    is_underestimated: Array


def open_variables(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Array:
    """The variables along which a better point may lie outside the box.

    The points that are feasible and no worse than the best form a convex set. If the region
    that holds its part inside the box stays clear of the box's artificial sides, it has no part
    outside. A variable that no cut involves, or a zero subgradient, needs no such argument.
    Nor does the bound of bold steps, which says itself where it holds.
    """
    box, center = plan.box, state.region.center
    reach = problem.structure.method.reach(state.region)
    reach = jnp.where(state.best.value < jnp.inf, reach, jnp.inf)
    below = (box.lower > setting.lower) & ~(center - reach > box.lower)
    above = (box.upper < setting.upper) & ~(center + reach < box.upper)
    matters = ((state.influence > 0) | (state.bound == -jnp.inf)) & setting.subspace.free
    is_open = (below | above) & matters
    if state.is_open is not None:
        is_open = jnp.where(state.phase == Phase.PROVED, state.is_open, is_open)
    return is_open & ~has(state.flags, Flag.FLAT)


def padded(gap: Array, target: Array, scale: Array) -> Array:
    """The gap with half of the tolerance that it has to spare, for rounding that nothing shows."""
    return gap + larger(smaller((target - gap) / 2, epsilon(gap) ** 0.5 * scale), 0)


def examine(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Finding:
    box, best, watch, eps = plan.box, state.best, state.watch, epsilon(state.bound)
    x, of_objective = setting.place(best.x), box.goal == Goal.OBJECTIVE
    is_open = open_variables(problem, setting, plan, state)
    reading, suspect = _readings(problem, setting, plan, state, is_open)
    measured = reading.rounding * box.weights

    # The cuts were charged an estimate of their rounding. What that missed is charged now.
    charged = jnp.where(has(state.flags, Flag.FLAT), 0, larger(best.noise, box.noise[OBJECTIVE]))
    noise = entry(measured, jnp.where(of_objective, OBJECTIVE, watch.latest_row))
    noise = jnp.where(box.goal == Goal.BOUNDS, best.noise, larger(noise, best.noise))
    # A least-volume bound blends many cuts, whose errors partly cancel.
    blend = jnp.where(state.phase == Phase.PROVED, 1, x.size**0.5).astype(x.dtype)
    shortfall = (
        ratio(entry(measured, watch.latest_row), watch.latest_noise) - WORST_TO_TYPICAL * blend
    )
    doubt = larger(state.bound - best.value, jnp.where(watch.excludes, 0, watch.overshoot))
    unseen = larger(noise - charged, 0) + doubt
    unseen += jnp.where(shortfall > 0, shortfall * state.rounding, 0)
    is_proof = (best.value < jnp.inf) & ~has(state.flags, Flag.HINTED)
    # A gap far below the allowance that it includes shows that rounding has used the allowance up.
    bare_gap = jnp.where(is_proof, larger(best.value - state.bound, state.rounding / 2), jnp.inf)
    rounding = jnp.where(is_proof, state.rounding + unseen, jnp.inf)

    # Terms that cancel inside the objective are part of its scale.
    variation = larger((noise + doubt) / eps, state.tally.variation)
    state = state._replace(tally=state.tally._replace(variation=variation))
    scale, aim = goal_scale(plan, state), target(problem, plan, state)
    gap = larger(bare_gap + unseen, jnp.where(of_objective, padded(bare_gap, aim, scale), 0))
    # A gap that stayed open is mostly an estimate of rounding, which deserves a margin.
    margin = jnp.where(gap <= aim, 0, APART * rounding)
    lower, upper, residual = _limits(setting, plan, state, is_open, gap, gap - bare_gap - unseen)
    value = jnp.where(gap < jnp.inf, best.value - gap - margin, -jnp.inf)

    is_feasible, needs_slack = _feasibility(problem, setting, plan, x, reading)
    objective = jnp.where(of_objective, best.value, reading.values[OBJECTIVE])
    is_feasible &= (best.value < jnp.inf) & jnp.isfinite(objective)
    # Slack is charged to the cuts as rounding, so that limits what the point may owe to it.
    debt = jnp.where(gap <= aim, 0, jnp.where(needs_slack, larger(rounding, noise), noise + doubt))
    debt = larger(jnp.where(needs_slack, _least_debt(plan, x, is_open), 0), APART * debt)
    if problem.has_curved_constraints:
        # A row that is far noisier than its slope shows can pass a point that it should not.
        is_noisy = (plan.search.is_underestimated | (shortfall > 0)) & of_objective & (gap > aim)
        debt = larger(jnp.where(is_noisy & is_proof, WORST_TO_TYPICAL * rounding, 0), debt)

    # A staircase shows no rounding from one point to the next, so large terms are assumed.
    stairs = grain(jnp.stack([reading.values, suspect.values]))
    explained = entry(larger(stairs, suspect.rounding) * box.weights + measured, watch.row)
    explained += jnp.where(
        watch.excludes, 0, eps**0.5 * scale / APART + staircase(state.tally.slopes, watch.x)
    )
    overshoot = jnp.where(has(state.flags, Flag.HINTED), 0, watch.overshoot)
    return Finding(
        of_objective=of_objective,
        point=best._replace(x=x, noise=debt),
        objective=jnp.where(is_feasible, objective, jnp.inf),
        needs_slack=needs_slack,
        is_strict=of_objective & jnp.all(box.slack == 0),
        gap=gap,
        target=aim,
        scale=scale,
        bound=Bound(value, rounding, lower, upper, residual, state.influence),
        least_fall=larger(_least_fall(problem, plan, state, x, rounding, gap <= aim), debt),
        overshoot=jnp.where(overshoot > 0, ratio(overshoot, explained, jnp.inf), 0),
        is_blocked=has(state.flags, Flag.BLOCKED),
        is_open=is_open,
        roundings=reading.rounding,
        is_underestimated=shortfall > 0,
    )


def _least_fall(
    problem: Problem, plan: Plan, state: Round, x: Array, rounding: Array, is_closed: Array
) -> Array:
    """How much rounding may have lowered the value far out, where the point has no debt for it."""
    within_gap = jnp.where(is_closed, APART * rounding, 0)
    if not problem.has_curved_constraints:
        return within_gap
    # Stairs show in no measurement, so a descent must begin clear of them.
    stairs = jnp.where(is_falling(plan.evidence.descent), 0, staircase(state.tally.slopes, x))
    doubt = larger(jnp.where(rounding < jnp.inf, rounding, 0), stairs)
    return jnp.where(state.watch.latest_row == OBJECTIVE, within_gap, APART * doubt)


def _least_debt(plan: Plan, x: Array, is_open: Array) -> Array:
    """What a point is taken to owe to slack, since a side of the box can hide that from the cuts.

    Slack is several roundings, and it grows with x, so that far out it can buy a gentle slope.
    """
    prices = plan.evidence.prices
    hidden = jnp.where(is_open.any(), APART * prices.strict_rounding, 0)
    return larger(hidden, epsilon(x) ** 0.5 * prices.steepest * natural_size(x).max())


def _readings(
    problem: Problem, setting: Setting, plan: Plan, state: Round, is_open: Array
) -> tuple[Reading, Reading]:
    """The rows at the best point, and where a cut contradicts it, if one does."""
    best, is_suspect = state.best, state.watch.overshoot > 0
    ended_well = has(state.flags, Flag.CLOSED) & ~is_open.any() & ~is_suspect
    counts = [
        jnp.where(ended_well, _FEW_POINTS, _MANY_POINTS),
        jnp.where(is_suspect, _MANY_POINTS, 0),
    ]
    places = (jnp.stack([setting.place(best.x), state.watch.x]), jnp.stack(counts, dtype=jnp.int32))
    both = lax.map(lambda place: measures.read(problem, setting, *place), places)
    reading, suspect = (jax.tree.map(lambda pair, k=k: pair[k], both) for k in range(2))

    # The round's own evaluation at the best point is one more that must agree.
    excess = reading.values - plan.box.slack
    surprise = jnp.where(jnp.arange(excess.size) == OBJECTIVE, jnp.abs(excess - best.value), excess)
    counts_too = (best.value < jnp.inf) & (plan.box.goal == Goal.OBJECTIVE) & (surprise < jnp.inf)
    rounding = larger(jnp.where(counts_too, surprise, 0), reading.rounding)
    return reading._replace(rounding=rounding), suspect


def _limits(
    setting: Setting, plan: Plan, state: Round, is_open: Array, gap: Array, spare: Array
) -> tuple[Array, Array, Array]:
    """How far the round's bound holds, and its residual slope beyond that."""
    box, x = plan.box, state.best.x
    beyond = jnp.where(is_open, 0, jnp.inf).astype(x.dtype)
    if state.drift is not None:  # what the gap has to spare pays for some of the drift
        drifts = (state.phase == Phase.PROVED) & (state.drift > 0)
        beyond = jnp.where(drifts, ratio(spare, state.drift.sum()), beyond)
    lower = jnp.where(box.lower > setting.lower, box.lower - beyond, -jnp.inf)
    upper = jnp.where(box.upper < setting.upper, box.upper + beyond, jnp.inf)

    # Beyond a limit, convexity lets the goal fall no faster than it could up to there. A verdict
    # of infeasibility has no radius to report, so it must allow for the whole violation.
    is_central = (box.goal != Goal.OBJECTIVE) & (plan.lead.value < 2 * state.best.value)
    x, violation = select(is_central, (plan.lead.x, plan.lead.value), (x, state.best.value))
    fall = jnp.where(box.goal == Goal.OBJECTIVE, gap, violation)
    distance = smaller(x - lower, upper - x)
    # How fast each variable can change the goal, by itself or through a constraint.
    own = state.tally.slopes
    is_direct = (box.goal != Goal.OBJECTIVE) & (own > 0)
    slopes = jnp.where(is_direct, own, state.influence * dot(own, box.radius))
    residuals = ratio(fall, slopes * distance, jnp.inf)
    return lower, upper, jnp.where(is_open & (distance < HORIZON / 2), residuals, 0).max()


def _feasibility(
    problem: Problem, setting: Setting, plan: Plan, x: Array, reading: Reading
) -> tuple[Array, Array]:
    """Whether the round's best point is feasible, and whether only by the slack of a sloped row."""
    box, no = plan.box, jnp.zeros((), bool)
    if not problem.num_constraints + problem.num_equalities:
        return ~no, no
    is_violated = ~(reading.values <= 0) & (jnp.arange(box.slack.size) != OBJECTIVE)
    # A row with no slack was seen to hold by the round itself, if the objective was its goal.
    is_violated &= (box.slack > 0) | (box.goal != Goal.OBJECTIVE)

    def allowed() -> tuple[Array, Array]:
        sizes = measures.sizes(problem, setting, x, jnp.zeros_like(x))
        is_within = jnp.all(~is_violated | (reading.values <= sizes.allowance))
        return is_within, jnp.any(is_violated & ~sizes.is_constant)

    may_be_allowed = is_violated.any() & (box.goal == Goal.OBJECTIVE)
    return lax.cond(may_be_allowed, allowed, lambda: (~is_violated.any(), no))
