"""Feasible sets with no interior, and those that are empty.

Rounds are strict until one stalls. A set with no interior then gets a few roundings of slack,
so that it has a volume. Slack grows with the box, and so would make any set feasible in the end.
So a point counts only if it is feasible to the rounding at its own size, and that rounding is far
below the violation that was left when a smaller box was proved empty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, generic_direction, larger, smaller
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.boxes import Proposal
from jaxsimplex._solver.outcome import Outcome
from jaxsimplex._solver.state import Plan

# The first relaxation in units of eps, and its growth each time that it is not enough.
_FIRST, _GROWTH = 4.0, 8.0
# A violation is told from rounding if it is this many times larger.
_CLEARLY = 25.0
# A relaxation beyond this many eps is no longer about rounding, and does not grow with the box.
_MOST_ROUNDINGS = 256.0


class Feasibility(NamedTuple):
    """What a round means for the feasible set."""

    # Its best point owes too much to slack.
    rejected: Array
    # Boxes were empty for as long as rounding let them be told from feasible ones.
    hidden: Array
    relaxation: Array
    slack: Array
    evidence: Array


class _Standing(NamedTuple):
    """At one point: each constraint's value, then how far each variable is out of bounds."""

    excess: Array
    # What each of those is rounded from, at the point's own size and across the next box.
    own_terms: Array
    box_terms: Array
    # What `feas_tol` is relative to.
    slopes: Array


def judge(
    problem: Problem, setting: Setting, plan: Plan, seen: Outcome, origin: Array, box: Proposal
) -> Feasibility:
    """Check the point `origin`, and choose the slack of the box around it."""
    no, relaxation, counts, eps = jnp.zeros((), bool), plan.relaxation, plan.counts, epsilon(origin)
    if not problem.num_constraints + problem.num_equalities:
        return Feasibility(no, no, relaxation, plan.evidence, plan.evidence)
    # A variable at zero has no size of its own. Its box stands in, after closing in twice.
    floor = larger(
        smaller(jnp.where(counts.rejections < 2, box.shrunk, plan.box.radius), 1), eps**2
    )
    floor = jnp.ones_like(floor) if problem.structure.feas_tol_given else floor
    span = larger(jnp.where(seen.found, smaller(box.shrunk, 1), box.radius / 4), floor)
    excess, own_terms, box_terms, slopes = _standing(problem, setting, origin, floor, span)
    allowed = smaller(4 * relaxation * own_terms, problem.feas_tol * slopes)
    rejected = seen.found & (relaxation > 0) & ~jnp.all(excess <= allowed)
    rounding = (
        _CLEARLY * larger(smaller(relaxation, _MOST_ROUNDINGS * eps), _FIRST * eps) * own_terms
    )

    # Slack lowers the value, so with a point in hand it is given once, and as a last resort.
    last_resort = counts.stalls > jnp.where(plan.stalled_gap < 8 * seen.target, 1, 0)
    collapsed = seen.stuck & (((relaxation == 0) & last_resort) | ~(seen.gap < jnp.inf))
    # Where curved sets touch, an empty box may come of rounding that slopes do not show.
    touching = seen.empty & jnp.all(excess <= eps**0.5 * own_terms)
    more = smaller(larger(_GROWTH * relaxation, _FIRST * eps), problem.feas_tol / 8)
    relaxation = jnp.where(collapsed | touching, larger(more, relaxation), relaxation)
    if problem.structure.feas_tol_given:
        relaxation = jnp.where(seen.empty, problem.feas_tol / 2, relaxation)
    slack = larger(relaxation * own_terms, smaller(relaxation, _MOST_ROUNDINGS * eps) * box_terms)

    # A box chosen around a false lead may be empty just beside the set, so only early ones tell.
    telling = seen.empty & (counts.rejections + counts.dead_ends == 0) & ~touching
    if problem.structure.feas_tol_given:
        telling &= relaxation == plan.relaxation
    gave_up = seen.stalled & ~seen.found & (counts.empties > 0)
    cover = jnp.where(
        seen.found, rounding, _CLEARLY * smaller(relaxation, _MOST_ROUNDINGS * eps) * box_terms
    )
    # The violation that was left may be far above the least, unless the proof says otherwise.
    cover *= jnp.where(plan.narrowly_empty & (relaxation > 0), 40, 1).astype(cover.dtype)
    hidden = (seen.found | gave_up) & jnp.any(plan.evidence > 0) & jnp.all(plan.evidence <= cover)
    evidence = jnp.where(telling, excess, jnp.where(seen.found & ~rejected, 0, plan.evidence))
    return Feasibility(rejected, hidden, relaxation, slack, evidence)


def _standing(problem: Problem, setting: Setting, x: Array, floor: Array, span: Array) -> _Standing:
    subspace, size = setting.subspace, jnp.abs(x) + floor
    own, wide = subspace.sizes(size), subspace.sizes(jnp.abs(x) + span)
    rows = functions.values(problem, "constraints", x)
    # Where a curved set shrinks to a point its slope vanishes, but a secant's does not.
    nearby = larger(smaller(x + generic_direction(x) * size / 16, setting.upper), setting.lower)
    secants = 16 * jnp.abs(functions.values(problem, "constraints", nearby) - rows)
    tangents = functions.row_sizes(problem, x, jnp.stack([own, wide, size]))
    terms = larger(tangents, jnp.where(secants < jnp.inf, secants, 0)[None])
    terms = jnp.concatenate([terms, jnp.stack([own, wide, own])], axis=1)
    return _Standing(jnp.concatenate([rows, jnp.abs(subspace.lift(x) - x)]), *terms)
