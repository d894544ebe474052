"""After bold steps: end the round on their bound, or hand it back to least-volume steps."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, natural_size, select
from jaxsimplex._oracle.probe import Goal
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.bound import Certificate, Cuts, prove
from jaxsimplex._solver.ledger import ledger_of
from jaxsimplex._solver.state import Flag, Phase, Plan, Round, has, target

# How often bold steps may begin in one round.
ATTEMPTS = 2


def conclude(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Round:
    """End the round with the pivots' bound if it is enough or the steps have run out."""
    assert state.pivots is not None
    pivots, free = state.pivots, setting.subspace.free
    gap, rounding, is_open, drift, weights = proved_bound(problem, setting, plan, state)
    closed = ends = gap <= target(problem, plan, state)
    ledger = state.ledger
    if ledger is not None:
        is_last = ~is_open.any() & (plan.box.goal == Goal.OBJECTIVE)
        ends &= ~is_last | _pins_solution(pivots.cuts, weights, state.best.x, free)
        ledger = ledger_of(pivots.cuts.points, pivots.cuts.rows, weights)
    proved = state._replace(
        phase=jnp.asarray(Phase.PROVED),
        flags=state.flags | jnp.where(closed, jnp.int32(Flag.CLOSED), 0),
        bound=state.best.value - gap,
        rounding=rounding,
        is_open=is_open,
        drift=drift,
        ledger=ledger,
    )
    # A gap that closed without a proof comes of errors in the rays, which a new cone has not.
    again = ~closed & (pivots.patience > 0) & (pivots.attempts < ATTEMPTS)
    # Least-volume steps go back to their own best point. From the very optimum they would close
    # the gap with two cuts, or stall on a value that rounding has made too low.
    best, aside = select(again, (state.best, pivots.aside), (pivots.aside, state.best))
    phase = lax.select(again, Phase.SEEKING, Phase.CUTTING)
    resumed = state._replace(phase=phase, best=best, pivots=pivots._replace(aside=aside))
    return select(ends | has(state.flags, Flag.PAUSED), proved, resumed)


def with_best_point(state: Round) -> Round:
    """The round with any better point that `conclude` has set aside."""
    if state.pivots is None:
        return state
    aside = state.pivots.aside
    return state._replace(best=select(aside.value < state.best.value, aside, state.best))


def proved_bound(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Certificate:
    """What the pivots' cuts prove."""
    assert state.pivots is not None
    cuts, cone = state.pivots.cuts, state.pivots.cone
    return prove(setting, plan.box, state.best, cuts, cone, target(problem, plan, state))


def _pins_solution(cuts: Cuts, weights: Array, x: Array, free: Array) -> Array:
    """Whether every facet carries weight, as derivatives need.

    Two opposite cuts can prove a bound, and yet say how x moves along one direction only.
    Least-volume steps spread the weight over all the pieces that meet at the solution.
    """
    pulls = weights * dot(jnp.abs(cuts.normals), natural_size(x))
    # Derivatives square the weights, and lose those whose squares are near rounding.
    return jnp.count_nonzero(pulls > 2 * epsilon(x) ** (1 / 3) * pulls.max()) > free.sum(dtype=int)
