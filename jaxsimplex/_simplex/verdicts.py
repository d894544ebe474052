"""Every status is made here. Four of them make a claim about the problem:

    OPTIMAL      the point is feasible, its gap is within tol × scale, and no real slope is left
    INFEASIBLE   the worst violation has a lower bound that is well above zero
    UNBOUNDED    feasible points have fallen, without slowing down, as far as can be seen
    NOT_CONVEX   a tangent passes far above the function, or a chord far below it

MAX_STEPS, NON_FINITE and PRECISION_LIMIT only admit that none of those was shown. The claims rest
on what a round has proved (`bound.py`), so they hold wherever the policy chose to look. A gap may
hold only within a finite radius.

`first_evidence` gives the status of a flaw in the data, `judge` that after each round, and
`after_guess` that of a Newton guess. At the end, `checked` tests the answer against the user's own
functions, and may withdraw it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import larger, select, smaller, where
from jaxsimplex._problem import convexity
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import Flaws, SearchSpace
from jaxsimplex._problem.tolerances import APART, RowMeasures, least_fall, meets_equalities, size_of
from jaxsimplex._simplex import records
from jaxsimplex._simplex.bound import LEAST_REACH, OUTLYING, RoundBound
from jaxsimplex._simplex.oracle import Cut, Tier
from jaxsimplex._simplex.state import Descent, Evidence, Point, Round, State, Tally, is_lower
from jaxsimplex._solution import Status, has_status

# These three are in factors of e in distance, or in multiples of max(|x0|, 1).
# A descent is under way once it has kept its rate for this long. One growth of the box is 4.6, and
# any problem with a far minimum falls that long. With much more, a descent could be called OPTIMAL.
UNDER_WAY = 6.0
# If rounding hides a descent short of the horizon, it must have gone this far out, and have kept
# its rate over a millionfold distance. With less, far minima would be UNBOUNDED. With more, many
# unbounded problems would end as PRECISION_LIMIT.
_FAR, _LONG = 1e8, 14.0
# Rounding is about to hide a descent once its last fall is within this many of `least_fall`. The
# terms can grow a hundredfold in one round, so with much less that round might never be seen.
_NEARLY_HIDDEN = 1e3
# A fall has not slowed if it loses less than this share of its rate for each factor of e, which is
# 5% for a hundredfold distance. That of -log(x) loses none. With more, x ** -0.01 would be
# unbounded.
_SLOWING = 0.011


def _first_of(*candidates: tuple[Status, Array], otherwise: Status | Array) -> Array:
    """The first status whose condition holds."""
    status = jnp.asarray(np.int32(otherwise)) if isinstance(otherwise, Status) else otherwise
    for candidate, holds in reversed(candidates):
        status = where(holds, np.int32(candidate), status)
    return status


def first_evidence(problem: Problem, space: SearchSpace, x: Array, flaws: Flaws | None) -> Evidence:
    """The evidence before any step. Its status is that of a flaw, or else MAX_STEPS."""
    status = _first_of(otherwise=Status.MAX_STEPS)
    if flaws is not None:
        status = _first_of(
            (Status.NON_FINITE, flaws.is_unreadable),
            (Status.NOT_CONVEX, flaws.has_curved_equality),
            (Status.INFEASIBLE, flaws.has_conflict),
            otherwise=status,
        )
    zero = jnp.zeros((), x.dtype)
    inf = zero + jnp.inf
    # No distance is less than 1, so the first feasible point is twice as far out as this one.
    point, descent = Point(space.place(x), inf, zero), Descent(inf, zero + 0.5, zero, zero, zero)
    certificate = records.empty_certificate(x) if problem.structure.keeps_certificate else None
    return Evidence(status, point, point, point.x, -inf, inf, zero, descent, certificate)


def is_decided(evidence: Evidence) -> Array:
    """Before any round: whether a flaw or a proved guess has made the cuts needless."""
    return ~has_status(evidence, Status.MAX_STEPS)


def after_guess(
    problem: Problem, evidence: Evidence, point: Point, gap: Array, radius: Array, scale: Array
) -> Evidence:
    """The first evidence, with a guess whose `gap` holds out to `radius`, or is inf.

    If that gap is not within `tol`, the guess's point is still one for the cuts to beat.
    """
    is_feasible = point.value < jnp.inf
    is_optimal = is_feasible & _is_closed(problem, gap, scale)
    return evidence._replace(
        status=_first_of((Status.OPTIMAL, is_optimal), otherwise=evidence.status),
        best=select(is_feasible, point, evidence.best),
        bound=where(is_optimal, point.value - gap, evidence.bound),
        radius=where(is_optimal, radius, evidence.radius),
        scale=scale,
    )


def without_cuts(problem: Problem, evidence: Evidence, x: Array, tally: Tally) -> Evidence:
    """The evidence of a guess that ended at x, with no cuts to follow. A failure admits why."""
    is_open = ~is_decided(evidence)
    status = _first_of(
        (Status.NON_FINITE, is_open & (tally.num_evals == 0)),
        (Status.PRECISION_LIMIT, is_open & (tally.num_steps < problem.max_steps)),
        otherwise=evidence.status,
    )
    best = evidence.best._replace(x=where(is_open & (tally.num_steps > 0), x, evidence.best.x))
    return evidence._replace(status=status, best=best)


def judge(
    problem: Problem,
    space: SearchSpace,
    state: State,
    ended: Round,
    proved: RoundBound,
    rows: RowMeasures,
) -> Evidence:
    """The evidence after a round."""
    evidence, best, old = state.evidence, ended.best, state.evidence.best
    value = where(is_feasible(best, rows), best.value, jnp.inf)
    point = Point(space.place(best.x), value, ended.with_all_terms(best).terms)
    descent = _descent(problem, evidence.descent, point, proved, rows)

    # The round's bound is void if a point of an earlier round lies below it.
    bound, is_outdone = point.value - proved.gap, is_lower(problem, old, point)
    has_bound = (point.value < jnp.inf) & ~(is_outdone & (old.value < bound))
    is_optimal = has_bound & _is_optimal(problem, ended, proved, descent)
    # An earlier success stands, unless this round has proved a new one or gone below its bound.
    stands = has_status(evidence, Status.OPTIMAL) & ~is_optimal & ~(point.value < evidence.bound)

    is_concave = ended.is_concave
    if not problem.forms.has_affine_rows:  # Far out, their rounding can exceed what any terms show.
        is_concave &= descent.distance <= OUTLYING * space.start_size
    # If the region itself has overflowed, the functions are not to blame for its failed queries.
    is_blocked = (ended.step_fraction < 1) & (proved.box_gap < jnp.inf)
    is_blocked |= (best.tier != Tier.OBJECTIVE) & ~best.is_violation
    status = _first_of(
        (Status.NOT_CONVEX, is_concave),
        (Status.OPTIMAL, is_optimal | stands),
        (Status.INFEASIBLE, _is_infeasible(problem, state, best, proved, rows)),
        (Status.MAX_STEPS, ended.tally.num_steps >= problem.max_steps),
        (Status.UNBOUNDED, _is_unbounded(problem, space, best, descent)),
        (Status.NON_FINITE, is_blocked),
        otherwise=Status.PRECISION_LIMIT,
    )

    def renewed() -> Evidence:
        # Short of a success, a bound is reported only if it holds everywhere. Its gap may then be
        # mostly an estimate of rounding, so it gets a wide margin for that.
        is_global, margin = proved.radius == jnp.inf, APART * proved.rounding
        own = where(has_bound & is_global & (margin < ended.scale), bound - margin, -jnp.inf)
        old_holds = (evidence.radius == jnp.inf) & (evidence.bound <= point.value)
        highest = larger(own, where(old_holds, evidence.bound, -jnp.inf))

        # A bound with a finite radius is about this round's point, so that point goes with it.
        takes_point = (~is_outdone & (best.tier > Tier.NONE)) | (is_optimal & ~is_global)
        if problem.may_search_twice:
            # An older point far out along a flat direction would lose its lead once it is rounded.
            as_returned = problem.with_data_eps(problem.given_eps)
            takes_point |= is_optimal & ~is_lower(as_returned, old, point)
        is_strict = takes_point & ~jnp.any((rows.excess > 0) & (rows.range > 0))
        return Evidence(
            status=status,
            best=select(takes_point, point, old),
            strict=select(is_strict, point, evidence.strict),
            inner=where(old.value < jnp.inf, evidence.inner, point.x),
            bound=where(is_optimal, bound, highest),
            radius=where(is_optimal, proved.radius, jnp.inf),
            scale=ended.scale,
            descent=descent,
            certificate=records.weighted(problem, space, state.setup.box, ended, proved.weights),
        )

    return lax.cond(stands, lambda: evidence._replace(status=status), renewed)


def is_feasible(best: Cut, rows: RowMeasures) -> Array:
    """The oracle found every row within its slack, and any excess is within `feas_tol`."""
    return (best.tier == Tier.OBJECTIVE) & rows.are_met().all()


def _is_closed(problem: Problem, gap: Array, scale: Array) -> Array:
    return gap <= problem.tol * scale


def _is_optimal(problem: Problem, ended: Round, proved: RoundBound, descent: Descent) -> Array:
    """The gap is closed, no variable is open, and no descent is under way."""
    is_closed = _is_closed(problem, proved.gap, ended.scale)
    return is_closed & ~proved.is_open.any() & (descent.streak < UNDER_WAY)


def has_conflict(problem: Problem, best: Cut, proved: RoundBound) -> Array:
    """The worst violation stays well above its rounding, in the box and far beyond it."""
    eps = problem.function_eps
    # The second part of the margin is for solving the equalities, whose errors no cut shows.
    margin = APART * problem.data_eps / eps + eps ** (-1 / 3)
    # Two rows might meet far away in a thin wedge, and INFEASIBLE has no radius to report. So the
    # bound must stay positive for eps ** (-1 / 3) widths of the box, which is 1e5 in float64.
    fall = larger(proved.gap, proved.box_gap) + problem.data_eps ** (-1 / 3) * proved.fall_beyond
    is_positive = best.value - fall > margin * proved.rounding
    return best.is_violation & is_positive & ~proved.is_open.any()


def _is_infeasible(
    problem: Problem, state: State, best: Cut, proved: RoundBound, rows: RowMeasures
) -> Array:
    """No point was feasible, and there is a conflict that a given `feas_tol` does not resolve."""
    holds = has_conflict(problem, best, proved) & (state.evidence.best.value == jnp.inf)
    if not problem.structure.feas_tol_given:
        return holds
    # Each violated row must already have had most of what the user allows it, as slack.
    has_had_slack = (rows.excess <= 0) | (2 * state.setup.box.slack >= rows.allowance)
    return holds & rows.are_known & has_had_slack.all()


def _is_unbounded(problem: Problem, space: SearchSpace, best: Cut, descent: Descent) -> Array:
    """Feasible points fall without slowing down, to the horizon or until rounding hides it."""
    # One fall, however long, shows no trend. So the streak must hold more than the last one.
    is_steady = descent.streak >= UNDER_WAY
    is_steady &= descent.streak * descent.rate > 1.01 * descent.fall
    is_far = descent.distance >= larger(_FAR * space.start_size, space.extent)
    is_far &= descent.streak >= _LONG
    is_lost_in_rounding = is_far & (_NEARLY_HIDDEN * least_fall(problem, best.terms) > descent.fall)
    return is_steady & (is_at_horizon(space, descent) | is_lost_in_rounding)


def is_at_horizon(space: SearchSpace, descent: Descent) -> Array:
    return 2 * descent.distance >= space.horizon


def _descent(
    problem: Problem, old: Descent, point: Point, proved: RoundBound, rows: RowMeasures
) -> Descent:
    """The descent with a round's point added, if that is twice as far out and clearly lower."""
    distance, fall = size_of(point.x).max(), old.value - point.value
    log_ratio = jnp.log(distance / old.distance)
    rate = where(fall < jnp.inf, fall / log_ratio, 0)
    # This is how much less it fell than it would have if it had not slowed.
    shortfall = ((1 - _SLOWING * log_ratio) * old.rate - rate) * log_ratio
    is_steady = shortfall <= 0
    streak = where((rate > 0) & is_steady, old.streak + log_ratio, 0)
    # A shortfall that is within the gap may be the round's fault, and not the function's.
    is_next = (distance >= 2 * old.distance) & (is_steady | (shortfall > proved.gap))
    # Slack lets rows be exceeded by a share of their terms. Those grow with x, and so does the fall
    # that this buys, which must not count.
    exceeded = where(rows.range * rows.excess > 0, rows.excess / rows.terms, 0).max()
    is_next &= fall > least_fall(problem, point.terms) + exceeded * point.terms
    new = select(is_next, Descent(point.value, distance, fall, rate, streak), old)
    # The descent is over if, by going on, it would have passed well below the round's bound.
    further = jnp.log(1 + larger(proved.radius / distance, LEAST_REACH))
    has_ended = (2 * proved.gap < new.rate * further) & ~proved.is_open.any()
    return new._replace(streak=where(has_ended, 0, new.streak))


def without_concavity(evidence: Evidence) -> Evidence:
    """The evidence with NOT_CONVEX withdrawn, because the data's rounding may have caused it."""
    is_concave = has_status(evidence, Status.NOT_CONVEX)
    return evidence._replace(
        status=_first_of((Status.PRECISION_LIMIT, is_concave), otherwise=evidence.status),
        bound=where(is_concave, -jnp.inf, evidence.bound),
    )


def unless_interrupted(evidence: Evidence, is_done: Array) -> Evidence:
    """The evidence of a search that the user may have stopped early. If so, it claims nothing."""
    status = _first_of((Status.MAX_STEPS, ~is_done), otherwise=evidence.status)
    return evidence._replace(status=status)


def checked(
    problem: Problem, space: SearchSpace, evidence: Evidence, tally: Tally, is_guess: Array | None
) -> tuple[Evidence, Array | int]:
    """The evidence as it is reported, and the evaluations that checking it took.

    The cuts have seen the equalities only in their affine form, and the functions only near their
    own path. So both are tested once more at the answer.
    """
    # On an unbounded problem, a point that needed slack may lie far outside the constraints.
    is_strict = has_status(evidence, Status.UNBOUNDED) & (evidence.strict.value < jnp.inf)
    point, num_evals = select(is_strict, evidence.strict, evidence.best), 0
    if problem.num_equalities:
        is_missed = (point.value < jnp.inf) & ~meets_equalities(problem, space, point.x)
        is_curved = (point.value < jnp.inf) & space.equalities.are_refuted(problem, point.x)
        is_missed &= has_status(evidence, Status.OPTIMAL, Status.UNBOUNDED)
        withdrawn = (Status.NOT_CONVEX, is_curved), (Status.PRECISION_LIMIT, is_missed)
        evidence = evidence._replace(status=_first_of(*withdrawn, otherwise=evidence.status))
        point = point._replace(value=where(is_curved | is_missed, jnp.inf, point.value))
    evidence = evidence._replace(best=point)
    if convexity.doubtful(problem):
        is_concave, num_evals = _is_above_a_chord(problem, space, evidence, tally, is_guess)
        status = _first_of((Status.NOT_CONVEX, is_concave), otherwise=evidence.status)
        evidence = evidence._replace(status=status)

    # A failure reports a bound only if that holds everywhere.
    is_optimal = has_status(evidence, Status.OPTIMAL)
    is_void = has_status(evidence, Status.NOT_CONVEX) | (point.value == jnp.inf)
    is_void |= ~is_optimal & (evidence.radius < jnp.inf)
    bound = where(is_void, -jnp.inf, smaller(evidence.bound, point.value))
    bound = where(has_status(evidence, Status.INFEASIBLE), jnp.inf, bound)
    radius = where(is_optimal, evidence.radius, jnp.inf)
    return evidence._replace(bound=bound, radius=radius), num_evals


def _is_above_a_chord(
    problem: Problem, space: SearchSpace, evidence: Evidence, tally: Tally, is_guess: Array | None
) -> tuple[Array, Any]:
    """`convexity.is_refuted`, for the functions whose convexity this outcome rests on."""
    x, value, _ = evidence.best
    # The objective matters only if x is offered as its minimum. A guess has tested it already.
    with_objective = has_status(evidence, Status.OPTIMAL, Status.PRECISION_LIMIT) & (
        value < jnp.inf
    )
    with_objective = with_objective if is_guess is None else with_objective & ~is_guess
    was_searched = ~has_status(evidence, Status.NON_FINITE) & (tally.num_evals > 0)
    # Where a search has run far out and failed, the values may be nothing but rounding.
    is_astray = jnp.abs(x).max() > OUTLYING * space.start_size
    origin = where(is_astray & ~has_status(evidence, Status.OPTIMAL), evidence.inner, x)
    return lax.cond(
        was_searched if "constraints" in convexity.doubtful(problem) else with_objective,
        lambda: convexity.is_refuted(
            problem, space, origin, evidence.inner, with_objective, evidence.scale
        ),
        lambda: (jnp.zeros((), bool), jnp.int32(0)),
    )
