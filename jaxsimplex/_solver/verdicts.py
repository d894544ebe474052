"""From a round's checked sum of cuts to a status. It holds wherever the search looked.

Each verdict is one predicate. Any other status admits that none of them was shown.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, larger, natural_size, ratio, select, smaller, where, zeros_like
from jaxsimplex._backend.xla import once
from jaxsimplex._oracle.cuts import Cut, Tier
from jaxsimplex._oracle.measures import Sizes, unit_of
from jaxsimplex._oracle.rounding import APART, DATA_ROUNDINGS, padding
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Status, code
from jaxsimplex._solver.ledger import weighed
from jaxsimplex._solver.state import (
    Descent,
    Evidence,
    Plan,
    Point,
    Remainder,
    Round,
    State,
    is_lower,
    room_in,
    with_row_terms,
)

# A bound with limits must reach this share of the size of x. Much more is beyond the float32 data
# of a singular quadratic, and much less would say little.
LEAST_REACH = 1 / 64
# A point this many times max(|x0|, 1) out has come by growing the box.
OUTLYING = 1e3
# A descent is under way once it has kept its rate for this many e-folds, which is over one growth
# of the box.
UNDER_WAY = 6.0
# Rounding may end it short of the horizon, but only this many times max(|x0|, 1) out, and after a
# millionfold distance at that rate.
_FAR, _LONG = 1e8, 14.0
# A fall has not slowed if it loses less than this share of its rate for each e-fold distance, which
# is 5% for a hundredfold one. That of -log(x) loses none.
_SLOWING = 0.011
# A fall across the box is dying away if the last round left one this many times as large. As
# the box grows once, that of 1 / x shrinks a hundredfold, and that of -log(x) stays as it is.
_DYING = 32.0


class Finding(NamedTuple):
    """What a round's proof shows about its tier."""

    # Whether the round ended in the tier that it began in. If not, it proves nothing.
    is_same: Array
    # Nothing within `radius` is more than `gap` below the best value.
    gap: Array
    radius: Array
    rounding: Array
    # The variables along which a clearly better point may lie outside the box, and whether the
    # round ran into a side for a real gain.
    is_open: Array
    has_pushed: Array
    # For the next plan: the gap over the whole box, and the fall over as much again, or over the
    # size of x if that is more.
    box_gap: Array
    beyond: Array
    slopes: Array
    left: Remainder
    weights: Any


def examine(problem: Problem, setting: Setting, state: State, ended: Round) -> Finding:
    def nothing() -> Finding:
        blank = zeros_like(_proved.eval_shape(problem, setting, state, ended))
        inf = jnp.full_like(ended.scale, jnp.inf)
        return blank._replace(gap=inf, radius=inf, box_gap=inf)

    is_same = (ended.best.tier == state.plan.opening.tier) & (ended.best.tier > Tier.NOWHERE)
    return lax.cond(is_same, lambda: _proved(problem, setting, state, ended), nothing)


@jax.jit
def _proved(problem: Problem, setting: Setting, state: State, ended: Round) -> Finding:
    best, opening, box, influence = ended.best, state.plan.opening, state.plan.box, ended.influence
    proof = problem.structure.method.prove(ended.region, room_in(setting, box, best.x))
    # A variable that no cut involves cannot lower the function.
    drift, magnitudes = once(where(influence > 0, proof.drift, 0)), jnp.abs(setting.place(best.x))
    is_falling, beyond = state.evidence.descent.streak > 0, dot(drift, box.radius)
    # Far out on a descent, slopes are no measure of the function.
    seen = larger(where(is_falling, 0, opening.steepness), state.plan.slopes)
    slopes = larger(proof.slopes, seen)

    at_side = (jnp.abs(best.x - opening.x) > box.radius / 2) & (drift > 0)
    clear = least_fall(problem, with_row_terms(best, ended))
    has_pushed = at_side.any() & (opening.value - best.value > larger(clear, proof.box_gap))
    has_pushed &= is_falling | (beyond > clear)
    # The gap pays for some of the drift. A variable near zero takes the others' size, up to 1.
    others = ratio(jnp.max(influence * magnitudes), influence, jnp.inf)
    size = larger(magnitudes, smaller(others, unit_of(problem, magnitudes)))
    gap, rate = proof.gap + ended.unseen, dot(drift, size)
    # Mixed facets gather the rounding of all their updates, which says nothing of the functions'.
    noise = where(state.plan.is_careful, least_fall(problem, best), clear)
    is_noise = (best.tier == Tier.OBJECTIVE) & (rate < noise)
    left = Remainder(drift, drift * larger(box.radius, size))
    is_level = _is_level(problem, state.plan, influence, left, proof.slopes, slopes, is_noise)
    is_open = (at_side & has_pushed) | ~is_level
    extra = larger(padding(problem, gap, ended.scale), LEAST_REACH * rate)
    if not problem.forms.has_affine_rows:
        # Far out along a curved row, a fall that dies away shows only over the size of x itself.
        extra = where(jnp.any(magnitudes > OUTLYING * setting.size), larger(rate, extra), extra)
    radius = where(drift > 0, proof.reach + ratio(extra, rate) * size, jnp.inf).min()
    found = (gap + extra, radius, proof.rounding + ended.unseen, is_open, has_pushed)
    weights = None if ended.ledger is None else proof.weights
    for_plan = proof.box_gap, larger(beyond, rate), seen, select(drift > 0, left, state.plan.left)
    return Finding(jnp.ones((), bool), *found, *for_plan, weights)


def _is_level(
    problem: Problem,
    plan: Plan,
    influence: Array,
    left: Remainder,
    cancelled: Array,
    steepest: Array,
    is_noise: Array,
) -> Array:
    """For each variable, whether the slope that the cuts leave may be taken as none.

    It is compared with the slopes that cancel in the proof, and with the steepest that the search
    has seen. `is_noise` says that the value's rounding hides its fall over the size of x.
    """

    def is_within(share: Any, slopes: Array) -> Array:
        # A variable may borrow the others' slopes, but a lopsided box must not make them steeper.
        borrowed = smaller(1e-3 * dot(slopes, plan.box.radius) * influence, slopes.max())
        return ~(drift > (share + DATA_ROUNDINGS * problem.data_eps) * larger(slopes, borrowed))

    eps, drift = problem.function_eps, left.drift
    # Being small is not enough: in a fit to raw timestamps, a slope of 1e-18 of the first one goes
    # on for a billion units. So it must be rounding, or have died away as the box grew.
    of_bold = is_within(eps ** (3 / 4), cancelled) | (_DYING * left.fall < plan.left.fall)
    # Mixed facets show no slope, only the gap over the box's width, and their weights may be huge.
    is_spurious = where(plan.is_careful, _DYING * drift < plan.left.drift, of_bold)
    is_level = is_within(4 * eps**0.5, steepest) & (is_noise | is_spurious)
    # Noise gets no share of the others' slopes, since they may be in other units.
    return is_level | (is_noise & (drift <= 4 * problem.data_eps**0.5 * steepest))


def judge(
    problem: Problem, setting: Setting, state: State, ended: Round, found: Finding, sizes: Sizes
) -> Evidence:
    """The evidence with what a round has found."""
    evidence, best, old = state.evidence, ended.best, state.evidence.best
    point = Point(
        setting.place(best.x),
        where(is_feasible(best, sizes), best.value, jnp.inf),
        with_row_terms(best, ended).terms,
    )
    descent = _descent(problem, evidence.descent, point, found, sizes)
    bound, is_outdone = point.value - found.gap, is_lower(problem, old, point)
    holds = (point.value < jnp.inf) & ~(is_outdone & (old.value < bound))
    is_proved = holds & _is_optimal(problem, ended, found, descent)
    # A success stands until it is bettered or refuted.
    stands = (evidence.status == code(Status.OPTIMAL)) & ~is_proved
    stands &= ~(point.value < evidence.bound)
    # If the region itself has overflowed, the functions are not to blame for its queries.
    is_blocked = (ended.retreat < 1) & (found.box_gap < jnp.inf)
    is_blocked |= (best.tier != Tier.OBJECTIVE) & ~_is_violation(best)
    is_concave = ended.is_concave
    if not problem.forms.has_affine_rows:  # far out, their rounding can exceed what any terms show
        is_concave &= descent.distance <= OUTLYING * setting.size
    status = _first_of(
        (Status.NOT_CONVEX, is_concave),
        (Status.OPTIMAL, is_proved | stands),
        (Status.INFEASIBLE, _is_infeasible(problem, state, best, found)),
        (Status.MAX_STEPS, ended.tally.num_steps >= problem.max_steps),
        (Status.UNBOUNDED, _is_unbounded(problem, setting, state.plan, best, descent)),
        (Status.NON_FINITE, is_blocked),
    )

    def renewed() -> Evidence:
        # Short of a success, a bound is kept if it holds everywhere and no point is below it.
        is_global = found.radius == jnp.inf
        # Its gap may be mostly an estimate of rounding, which deserves a margin.
        margin = APART * found.rounding
        own = where(holds & is_global & (margin < ended.scale), bound - margin, -jnp.inf)
        lasts = (evidence.radius == jnp.inf) & (evidence.bound <= point.value)
        highest = larger(own, where(lasts, evidence.bound, -jnp.inf))
        takes = (~is_outdone & (best.tier > Tier.NOWHERE)) | (is_proved & ~is_global)
        if problem.has_second_reading:
            # An older point far out along a level direction would lose its lead once it is rounded.
            as_returned = dataclasses.replace(problem, read_eps=problem.given_eps)
            takes |= is_proved & ~is_lower(as_returned, old, point)
        is_strict = takes & ~jnp.any((sizes.excess > 0) & (sizes.range > 0))
        return Evidence(
            status,
            select(takes, point, old),
            select(is_strict, point, evidence.strict),
            where(old.value < jnp.inf, evidence.inner, point.x),
            where(is_proved, bound, highest),
            where(is_proved, found.radius, jnp.inf),
            ended.scale,
            descent,
            ended.ledger
            and weighed(problem, setting, state.plan.box, best, ended.ledger, found.weights),
        )

    return lax.cond(stands, lambda: evidence._replace(status=status), renewed)


def is_feasible(best: Cut, sizes: Sizes) -> Array:
    """The round found every row within its slack, and that is within `feas_tol`."""
    return (best.tier == Tier.OBJECTIVE) & jnp.all(sizes.excess <= sizes.allowance)


def _is_optimal(problem: Problem, ended: Round, found: Finding, descent: Descent) -> Array:
    """With no descent under way, the point is within `tol` of a level bound around it."""
    is_closed = found.gap <= problem.tol * ended.scale
    return is_closed & ~found.is_open.any() & (descent.streak < UNDER_WAY)


def has_conflict(problem: Problem, best: Cut, found: Finding) -> Array:
    """The worst violation has a level bound, well above the rounding of the data."""
    # The second margin is for solving the equalities, whose errors no cut shows.
    eps = problem.function_eps
    margin = APART * problem.data_eps / eps + eps ** (-1 / 3)
    # There is no radius to report, so the bound must stay positive far beyond the box.
    fall = larger(found.gap, found.box_gap) + problem.data_eps ** (-1 / 3) * found.beyond
    is_positive = best.value - fall > margin * found.rounding
    return _is_violation(best) & is_positive & ~found.is_open.any()


def _is_infeasible(problem: Problem, state: State, best: Cut, found: Finding) -> Array:
    """No point was feasible, and there is a conflict that a given `feas_tol` cannot resolve."""
    holds = has_conflict(problem, best, found) & (state.evidence.best.value == jnp.inf)
    return holds & (state.plan.relaxation >= 1) if problem.structure.feas_tol_given else holds


def _is_unbounded(
    problem: Problem, setting: Setting, plan: Plan, best: Cut, descent: Descent
) -> Array:
    """Feasible points fall without slowing down, to the horizon or until rounding hides it."""
    is_far = descent.distance >= larger(_FAR * setting.size, setting.extent)
    is_far &= descent.streak >= _LONG
    is_drowned = is_far & (plan.num_stalls > 1) & (1e3 * least_fall(problem, best) > descent.fall)
    # One fall, however long, shows no trend.
    is_steady = descent.streak >= UNDER_WAY
    is_steady &= descent.streak * descent.rate > 1.01 * descent.fall
    return is_steady & ((2 * descent.distance >= setting.horizon) | is_drowned)


def _is_violation(best: Cut) -> Array:
    return (best.tier == Tier.ROWS) | (best.tier == Tier.BOUNDS)


def _first_of(*candidates: tuple[Status, Array]) -> Array:
    status = jnp.asarray(code(Status.PRECISION_LIMIT))
    for candidate, holds in reversed(candidates):
        status = where(holds, code(candidate), status)
    return status


def least_fall(problem: Problem, point: Cut | Point) -> Array:
    """A fall to the point that is less than this may be the rounding of the data."""
    return APART * problem.data_eps * point.terms


def concavity_margin(problem: Problem, data_eps: Any) -> Any:
    """The share of their terms by which two evaluations must contradict convexity.

    It is wide, since the terms do not show the error of an eigenvalue.
    """
    return problem.function_eps**0.5 + 256 * data_eps


def _descent(problem: Problem, old: Descent, point: Point, found: Finding, sizes: Sizes) -> Descent:
    distance, fall = natural_size(point.x).max(), old.value - point.value
    folds = jnp.log(distance / old.distance)
    rate = where(fall < jnp.inf, fall / folds, 0)
    shortfall = ((1 - _SLOWING * folds) * old.rate - rate) * folds
    is_steady = shortfall <= 0
    streak = where((rate > 0) & is_steady, old.streak + folds, 0)
    # A shortfall that is within the gap may be the round's, and not the function's.
    is_next = (distance >= 2 * old.distance) & (is_steady | (shortfall > found.gap))
    # Rows may be exceeded by a share of their terms. Those grow with x, and so does what that buys.
    exceeded = where(sizes.range * sizes.excess > 0, sizes.excess / sizes.terms, 0).max()
    is_next &= fall > least_fall(problem, point) + exceeded * point.terms
    new = select(is_next, Descent(point.value, distance, fall, rate, streak), old)
    # Had the fall gone on, it would have passed below the round's bound.
    has_ended = 2 * found.gap < new.rate * jnp.log(1 + larger(found.radius / distance, LEAST_REACH))
    return new._replace(streak=where(has_ended & ~found.is_open.any(), 0, new.streak))
