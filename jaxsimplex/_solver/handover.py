"""After bold steps: end the round on their bound, or hand it back to least-volume steps."""

import jax.numpy as jnp
from jax import lax

from jaxsimplex._arrays import select
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.bound import ProvedGap, prove
from jaxsimplex._solver.ledger import ledger_of
from jaxsimplex._solver.state import Flag, Phase, Plan, Round, has, target

# How often bold steps may begin in one round.
ATTEMPTS = 2


def conclude(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Round:
    """End the round with the pivots' bound if it is enough or the steps have run out."""
    assert state.pivots is not None
    pivots = state.pivots
    gap, rounding, is_open, drift, weights = proved_bound(problem, setting, plan, state)
    closed = gap <= target(problem, plan, state)
    ledger = state.ledger
    if ledger is not None:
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
    return select(closed | has(state.flags, Flag.PAUSED), proved, resumed)


def with_best_point(state: Round) -> Round:
    """The round with any better point that `conclude` has set aside."""
    if state.pivots is None:
        return state
    aside = state.pivots.aside
    return state._replace(best=select(aside.value < state.best.value, aside, state.best))


def proved_bound(problem: Problem, setting: Setting, plan: Plan, state: Round) -> ProvedGap:
    """What the pivots' cuts prove."""
    assert state.pivots is not None
    cuts, cone = state.pivots.cuts, state.pivots.cone
    return prove(setting, plan.box, state.best, cuts, cone, target(problem, plan, state))
