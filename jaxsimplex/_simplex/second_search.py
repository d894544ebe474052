"""Float32 data are solved as they stand; and if that fails, again with their rounding excused.

The first search takes every number as exact, just as it takes float64 data. But rounding can make a
singular matrix indefinite, tilt a flat direction, or leave a flat feasible set empty. So a first
search that fails is followed by a second, in which `Problem.data_eps` is that of float32. Its
result stands only if no point of the first search is lower by more than that rounding explains.

A success can rest on rounding too. If one column of a fit is the rounded sum of two others, x runs
out to 1e7 to fit that rounding, and loses the gain again when it is returned in float32. So a
success is searched again too, if it lies far out along a way that only rounding keeps from flat.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import larger, select, smaller, where
from jaxsimplex._problem import data, functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import DATA_ROUNDINGS, size_of
from jaxsimplex._simplex import verdicts
from jaxsimplex._simplex.bound import RoundBound
from jaxsimplex._simplex.state import Evidence, FirstSearch, Point, Round, State
from jaxsimplex._simplex.verdicts import UNDER_WAY, has_conflict
from jaxsimplex._solution import Status, has_status

# A search that has gone this many times as far out, for no gain that is clear of rounding, may have
# followed that rounding. The box grows by as much in one round. With less, ordinary successes would
# pay for the test below. With much more, a point that is returned could be spoilt by its rounding.
_FAR = 100.0
# Rounding tilts a slope by about a tenth of an eps of its terms, and by less than this many only
# once in a thousand problems. With a smaller figure, a gentle logarithm would pass for a tilt.
_LEAST_TILT = 1e-4
# Over this many times the way between two solutions, the kinks near them no longer count. Over far
# more, the bounds or the domain would often cut the way short.
_STRETCH = 1e3


def begin(problem: Problem, evidence: Evidence) -> FirstSearch | None:
    if not problem.may_search_twice:
        return None
    return FirstSearch(jnp.zeros((), bool), evidence, evidence.best)


def as_searched(problem: Problem, state: State) -> Problem:
    """The problem with the `data_eps` of the search that is under way."""
    first = state.first_search
    return problem if first is None else _with_rounding(problem, first.is_over)


def _with_rounding(problem: Problem, is_excused: Array) -> Problem:
    rough = jnp.full_like(problem.tol, problem.given_eps)
    return problem.with_data_eps(where(is_excused, rough, problem.function_eps))


def after_round(
    problem: Problem, space: SearchSpace, state: State, ended: Round, proved: RoundBound
) -> tuple[State, Array]:
    """The state with the `safest` point brought up to date, and whether a second search is due."""
    first, evidence, best = state.first_search, state.evidence, state.evidence.best
    assert first is not None
    if problem.forms.has_curved_rows:
        # Their terms are known only from older cuts, and may have grown as the square of x.
        grown = first.safest.terms * _times_as_far(best, first.safest) ** 2
        best = best._replace(terms=larger(grown, best.terms))
    is_safest = ~first.is_over & (_ceiling(problem, best) <= _ceiling(problem, first.safest))
    safest, is_solved = select(is_safest, best, first.safest), has_status(evidence, Status.OPTIMAL)
    outward = _times_as_far(best, safest)

    def may_be_rounding() -> Array:
        is_feasible, fall = best.value < jnp.inf, safest.value - best.value
        # A failure is real, and needs no second search, in each of the cases that follow. If there
        # is a bound, the numbers as they stand have a solution, so there is nothing to excuse.
        is_real = evidence.bound > -jnp.inf
        is_real |= has_status(evidence, Status.NON_FINITE) & ~is_feasible
        is_real |= has_conflict(_with_rounding(problem, jnp.ones((), bool)), ended.best, proved)
        # Rounding tilts a flat direction into a slope that is straight, or steepens. A fall may be
        # too steep for that. Or it may be too slight, if it has flattened out as a logarithm's
        # does.
        is_real |= has_status(evidence, Status.UNBOUNDED) & is_safest
        terms = smaller(outward * safest.terms, evidence.best.terms)
        is_real |= (outward > _FAR) & (fall < _LEAST_TILT * problem.given_eps * terms)
        is_doubtful = has_status(evidence, Status.NOT_CONVEX) | ~(is_solved | is_real)
        # A black box is too costly to call for this, and an affine objective bends nowhere.
        if not (problem.has_black_box or problem.forms.objective.is_affine):
            is_doubtful |= is_solved & _is_flat_but_for_rounding(problem, space, best, safest)
        return is_doubtful & data.may_be_rounded(problem, with_objective=is_feasible)

    may_be_due = state.is_done & ~first.is_over & (state.tally.num_steps < problem.max_steps)
    may_be_due &= ~is_solved | (outward > _FAR)
    is_due = lax.cond(may_be_due, may_be_rounding, lambda: jnp.zeros((), bool))
    return state._replace(first_search=first._replace(safest=safest)), is_due


def _times_as_far(point: Point, other: Point) -> Array:
    return size_of(point.x).max() / size_of(other.x).max()


def _ceiling(problem: Problem, point: Point) -> Array:
    """The most that a point's value could have been before the data were rounded."""
    return point.value + DATA_ROUNDINGS * problem.given_eps * point.terms


def _is_flat_but_for_rounding(
    problem: Problem, space: SearchSpace, far: Point, near: Point
) -> Array:
    """Whether the objective bends less along the way between two points than along its rounding.

    That is so if one column of a fit is the rounded sum of others. It is not so for columns that
    are merely close, however little the far point gains.
    """
    way = _STRETCH * (far.x - near.x)
    # The first move is the way itself. The other three are errors that rounding might make in it.
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, (4, way.size)) * problem.given_eps
    shares[0] = 1
    moves = np.concatenate([shares, -shares]).astype(way.dtype) * way[None]
    values = lax.map(
        lambda move: functions.values(problem, "objective", space.within_bounds(far.x + move))[0],
        moves,
    )
    bends = values.reshape(2, -1).sum(0) - 2 * far.value
    return bends[1:].max() > larger(near.value - far.value, bends[0])


def restarted(state: State, fresh: State) -> State:
    """The second search's first state: a `fresh` one, with the first's steps and evidence."""
    assert state.first_search is not None
    # A concavity that is more than rounding will show again in the second search.
    evidence = verdicts.without_concavity(state.evidence)
    first = state.first_search._replace(is_over=jnp.ones((), bool), evidence=evidence)
    return fresh._replace(tally=state.tally, first_search=first)


def outcome(problem: Problem, state: State) -> Evidence:
    """The evidence of the search that counts."""
    if state.first_search is None:
        return state.evidence
    (is_over, first, safest), second = state.first_search, state.evidence
    is_explained = second.best.value <= _ceiling(problem, safest) + problem.tol * second.scale
    # The second search is of use if it has a verdict or a lower point. It also is if it has stayed
    # near, where only rounding had led the first far out.
    is_better = has_status(second, Status.OPTIMAL, Status.INFEASIBLE)
    is_better |= second.best.value < first.best.value
    is_better |= (_times_as_far(first.best, safest) > _FAR) & (second.descent.streak < UNDER_WAY)
    stands = has_status(second, Status.NOT_CONVEX) | (is_explained & is_better)
    # A success gives way only to another success.
    stands &= has_status(second, Status.OPTIMAL) | ~has_status(first, Status.OPTIMAL)
    return lax.cond(stands | ~is_over, lambda: second, lambda: first)
