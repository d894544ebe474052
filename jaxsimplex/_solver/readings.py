"""The two readings of float32 data: as they stand, and if that fails, as rounded.

The first search takes every number as exact, just as it takes float64 data. But rounding can make a
singular matrix indefinite, tilt a level direction, or leave a flat feasible set empty. So a first
search that fails is followed by a second, which overlooks whatever rounding can explain. Its result
stands only if no point of the first is lower by more than that.

A success can rest on rounding too. If one column of a fit is the rounded sum of two others, x runs
out to 1e7 to fit that rounding, and loses the gain again when it is returned in float32. So a
success is searched again too, if it lies far out along a way that only rounding keeps from level.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import larger, natural_size, select, smaller, where
from jaxsimplex._oracle import data, functions
from jaxsimplex._oracle.rounding import DATA_ROUNDINGS
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Status, code
from jaxsimplex._solver import verdicts
from jaxsimplex._solver.state import Evidence, FirstReading, Point, Round, State
from jaxsimplex._solver.verdicts import Finding

# A search that has gone this many times as far out, for no gain that is clear of rounding, may have
# followed that rounding. The box grows by as much in one round.
_FAR = 100.0
# Rounding tilts a slope by about a tenth of an eps of its terms, and by less than this many only
# once in a thousand problems. With a smaller figure, a gentle logarithm would pass for a tilt.
_LEAST_TILT = 1e-4
# Over this many times the way between two solutions, the kinks near them no longer count.
_STRETCH = 1e3


def begin(problem: Problem, evidence: Evidence) -> FirstReading | None:
    if not problem.has_second_reading:
        return None
    return FirstReading(jnp.zeros((), bool), evidence, evidence.best)


def as_read(problem: Problem, state: State) -> Problem:
    """The problem with the rounding that the present search allows its data."""
    return problem if state.first is None else _read(problem, state.first.is_over)


def _read(problem: Problem, is_rounded: Array) -> Problem:
    read_eps = where(
        is_rounded, jnp.full_like(problem.tol, problem.given_eps), problem.function_eps
    )
    return dataclasses.replace(problem, read_eps=read_eps)


def after_round(
    problem: Problem, setting: Setting, state: State, ended: Round, found: Finding
) -> tuple[State, Array]:
    """The state with what the choice between the searches needs, and whether the second is due."""
    first, evidence, best = state.first, state.evidence, state.evidence.best
    assert first is not None
    if problem.forms.has_curved_rows:
        # Their terms are known only from older cuts, and may have grown as the square of x.
        grown = first.near.terms * _outward(first.near, best) ** 2
        best = best._replace(terms=larger(grown, best.terms))
    is_nearest = ~first.is_over & (_ceiling(problem, best) <= _ceiling(problem, first.near))
    near, is_solved = select(is_nearest, best, first.near), _is(evidence, Status.OPTIMAL)
    ratio = _outward(near, best)

    def may_be_excused() -> Array:
        is_feasible, fall = best.value < jnp.inf, near.value - best.value
        # With a bound, the numbers held have a solution, so there is nothing to excuse.
        is_plain = evidence.bound > -jnp.inf
        is_plain |= _is(evidence, Status.NON_FINITE) & ~is_feasible
        is_plain |= verdicts.has_conflict(_read(problem, jnp.ones((), bool)), ended.best, found)
        # Rounding tilts a level direction into a slope that is straight, or steepens. A fall may be
        # too steep for that; or too slight, if it has flattened out as that of a logarithm does.
        is_plain |= _is(evidence, Status.UNBOUNDED) & is_nearest
        tilt = _LEAST_TILT * problem.given_eps * smaller(ratio * near.terms, evidence.best.terms)
        is_plain |= (ratio > _FAR) & (fall < tilt)
        is_doubtful = _is(evidence, Status.NOT_CONVEX) | ~(is_solved | is_plain)
        # A black box is dear to call, and an affine objective bends along no direction.
        if not (problem.has_black_box or problem.forms.objective.is_affine):
            is_doubtful |= is_solved & _is_level_but_for_rounding(problem, setting, best, near)
        return is_doubtful & data.may_be_rounded(problem, with_objective=is_feasible)

    is_due = state.is_done & ~first.is_over & (state.tally.num_steps < problem.max_steps)
    is_due &= ~is_solved | (ratio > _FAR)
    begins = lax.cond(is_due, may_be_excused, lambda: jnp.zeros((), bool))
    return state._replace(first=first._replace(near=near)), begins


def _outward(near: Point, far: Point) -> Array:
    return natural_size(far.x).max() / natural_size(near.x).max()


def _ceiling(problem: Problem, point: Point) -> Array:
    """The most that its value could have been before the data were rounded."""
    return point.value + DATA_ROUNDINGS * problem.given_eps * point.terms


def _is_level_but_for_rounding(
    problem: Problem, setting: Setting, far: Point, near: Point
) -> Array:
    """Whether the objective bends less along the way between two points than along its rounding.

    That is so if one column of a fit is the rounded sum of others. It is not so for columns that
    are merely close, however little the far point gains.
    """
    way = _STRETCH * (far.x - near.x)
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, (4, way.size)) * problem.given_eps
    shares[0] = 1
    moves = np.concatenate([shares, -shares]).astype(way.dtype) * way[None]
    values = lax.map(
        lambda move: functions.values(problem, "objective", setting.within_bounds(far.x + move))[0],
        moves,
    )
    bends = values.reshape(2, -1).sum(0) - 2 * far.value
    return bends[1:].max() > larger(near.value - far.value, bends[0])


def second_search(state: State, fresh: State) -> State:
    """A `fresh` state that keeps the steps and the evidence of the first search."""
    assert state.first is not None
    # A concavity that is more than rounding will show again.
    is_concave, evidence = _is(state.evidence, Status.NOT_CONVEX), state.evidence
    evidence = evidence._replace(
        status=where(is_concave, code(Status.PRECISION_LIMIT), evidence.status),
        bound=where(is_concave, -jnp.inf, evidence.bound),
    )
    first = state.first._replace(is_over=jnp.ones((), bool), evidence=evidence)
    return fresh._replace(tally=state.tally, first=first)


def outcome(problem: Problem, state: State) -> Evidence:
    """The evidence of the search that counts."""
    if state.first is None:
        return state.evidence
    (is_over, first, near), second = state.first, state.evidence
    is_explained = second.best.value <= _ceiling(problem, near) + problem.tol * second.scale
    # An admission replaces a point that only rounding has led far out, or brings a better one.
    is_better = (_outward(near, first.best) > _FAR) & (second.descent.streak < verdicts.UNDER_WAY)
    is_better |= second.best.value < first.best.value
    is_better |= _is(second, Status.OPTIMAL) | _is(second, Status.INFEASIBLE)
    stands = _is(second, Status.NOT_CONVEX) | (is_explained & is_better)
    stands &= _is(second, Status.OPTIMAL) | ~_is(first, Status.OPTIMAL)
    return lax.cond(stands | ~is_over, lambda: second, lambda: first)


def _is(evidence: Evidence, status: Status) -> Array:
    return evidence.status == code(status)
