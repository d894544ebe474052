"""Keep the strongest evidence that the rounds have found."""

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import larger, natural_size, select, smaller
from jaxsimplex._oracle.setting import Flaws, Point
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver import proof
from jaxsimplex._solver.finding import Finding
from jaxsimplex._solver.proof import Bound, Descent, Evidence, Prices

# A fall has not slowed if it keeps this share of its rate. That of -log(x) keeps all of it.
_STEADY = 0.95


def first_evidence(start: Point, flaws: Flaws, roundings: Array) -> Evidence:
    """What is known before the first cut."""
    zero, no = jnp.zeros_like(start.value), jnp.zeros((), bool)
    no_limit = jnp.full_like(start.x, jnp.inf)
    nothing = Bound(zero - jnp.inf, zero, -no_limit, no_limit, zero, jnp.zeros_like(start.x))
    return Evidence(
        best=start._replace(noise=zero + jnp.inf),
        scale=zero,
        bound=nothing,
        everywhere=nothing.value,
        conflict=nothing._replace(value=jnp.where(flaws.conflict, jnp.inf, nothing.value)),
        descent=Descent(start.value, natural_size(start.x).max(), zero, zero, jnp.int32(0), no),
        overshoot=jnp.where(flaws.curved, jnp.inf, zero),
        is_blocked=flaws.not_finite,
        is_out_of_steps=no,
        roundings=roundings,
        anchor=start,
        prices=Prices(zero, zero),
    )


def updated(problem: Problem, evidence: Evidence, found: Finding) -> tuple[Evidence, Array]:
    """The evidence with a round's finding, and whether its bound is now the one that counts."""
    evidence = evidence._replace(descent=_descent(evidence.descent, found))
    evidence = _with_point(problem, evidence, found)
    is_kept = jnp.where(
        found.of_objective, _gains(problem, evidence, found), _conflicts(evidence, found)
    )
    conflict = select(is_kept, found.bound, evidence.conflict)
    return evidence._replace(
        bound=select(is_kept & found.of_objective, found.bound, evidence.bound),
        everywhere=_everywhere(problem, evidence, found),
        conflict=conflict._replace(value=jnp.where(found.of_objective, -jnp.inf, conflict.value)),
        prices=_prices(evidence, found),
        overshoot=larger(found.overshoot, evidence.overshoot),
        is_blocked=found.is_blocked,
    ), is_kept


def withdrawn(evidence: Evidence) -> Evidence:
    """The evidence without what rests on its points being feasible."""
    best, descent = evidence.best, evidence.descent
    return evidence._replace(
        best=best._replace(noise=best.noise + jnp.inf),
        descent=descent._replace(streak=0 * descent.streak),
    )


def is_better(point: Point, other: Point) -> Array:
    """Whether a point is as low as another when each is doubted by its own noise."""
    return (point.value + point.noise <= other.value + other.noise) & (point.value < jnp.inf)


def _with_point(problem: Problem, evidence: Evidence, found: Finding) -> Evidence:
    """Take the point if it is better. Within the tolerance, prefer one that is proved optimal."""
    noise = jnp.where(found.of_objective, found.point.noise, jnp.inf)
    old, point = evidence.best, found.point._replace(value=found.objective, noise=noise)
    anchor = select(found.needs_slack & (evidence.anchor.value < jnp.inf), evidence.anchor, point)
    taken = evidence._replace(
        best=point, roundings=found.roundings, anchor=anchor, scale=found.scale
    )
    proved = taken._replace(best=point._replace(noise=jnp.zeros_like(noise)), bound=found.bound)
    was_proved = proof.is_optimal(problem, evidence)
    is_proved = found.of_objective & proof.is_optimal(problem, proved) & (found.gap <= found.target)
    wins = is_proved & ~was_proved & (point.value <= old.value + old.noise + found.target)
    is_tie = was_proved & ~is_proved & (point.value >= old.value - found.target)
    # Along a level direction, rounding makes points far out look lower.
    has_drifted = natural_size(point.x).max() > 2 * natural_size(old.x).max()
    is_tie |= was_proved & has_drifted & (point.value >= old.value - found.least_fall)
    if_none = jnp.where(old.value < jnp.inf, evidence.roundings, found.roundings)
    evidence = evidence._replace(roundings=if_none)
    return select(wins, proved, select(is_better(point, old) & ~is_tie, taken, evidence))


def _gains(problem: Problem, evidence: Evidence, found: Finding) -> Array:
    """Whether a bound on the objective proves the best point optimal, as far out as any has."""
    x, new = evidence.best.x, found.bound
    is_wider = (new.radius(x) >= evidence.bound.radius(x)) | ~proof.is_optimal(problem, evidence)
    return is_wider & proof.is_optimal(problem, evidence._replace(bound=new))


def _conflicts(evidence: Evidence, found: Finding) -> Array:
    """Whether a bound on the violation replaces the old one, which it may have refuted."""
    old, new = evidence.conflict, found.bound
    stands = (old.value > 0) & ~(found.point.value + found.point.noise < old.value)
    is_no_worse = (new.value > 0) & ~proof.is_infeasible(evidence)
    return ~stands | is_no_worse | proof.is_infeasible(evidence._replace(conflict=new))


def _everywhere(problem: Problem, evidence: Evidence, found: Finding) -> Array:
    # Rounding of the order of the value leaves nothing to rely on, and so does a lower point.
    best, new = evidence.best, found.bound
    counts = found.of_objective & (new.radius(best.x) == jnp.inf)
    counts &= proof.APART * new.rounding < found.scale
    highest = larger(jnp.where(counts, new.value, -jnp.inf), evidence.everywhere)
    # A point that holds every row counts here however noisy it is, since this can only withdraw.
    lowest = smaller(
        jnp.where(found.needs_slack, jnp.inf, found.objective), best.value + best.noise
    )
    return jnp.where(highest > lowest + problem.tol * evidence.scale, -jnp.inf, highest)


def _descent(old: Descent, found: Finding) -> Descent:
    point = found.point
    distance, fall = natural_size(point.x).max(), old.value - found.objective
    rate = jnp.where(fall < jnp.inf, fall / jnp.log(distance / old.distance), 0)
    streak = jnp.where((rate > 0) & (rate >= _STEADY * old.rate), old.streak + 1, 0)
    onward = Descent(found.objective, distance, fall, rate, streak, jnp.zeros((), bool))
    is_drowned = old.is_drowned | (proof.APART * point.noise > old.fall)
    is_next = (distance >= 2 * old.distance) & (fall > found.least_fall)
    new = select(is_next, onward, old._replace(is_drowned=is_drowned))
    # Had the fall gone on, it would have passed below the round's bound.
    reach = larger(found.bound.radius(point.x) / distance, proof.LEAST_REACH)
    has_ended = proof.surrounds(found.bound, point.x) & (
        2 * found.gap < new.rate * jnp.log1p(reach)
    )
    return new._replace(streak=jnp.where(has_ended, 0, new.streak))


def _prices(evidence: Evidence, found: Finding) -> Prices:
    rounding, descent = found.bound.rounding, evidence.descent
    seen = Prices(jnp.where(found.is_strict, rounding, 0), descent.fall / descent.distance)
    return Prices(
        *(
            jnp.where(new < jnp.inf, larger(new, old), old)
            for new, old in zip(seen, evidence.prices, strict=True)
        )
    )
