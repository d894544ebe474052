"""The method's loop: rounds of steps, until a verdict ends them or the policy gives up.

    space, state = start(problem)
    while not state.is_done:
        ended = run_round(problem, space, state)         # steps, within one box
        state = review(problem, space, state, ended)     # a bound, a status, and the next box
    result = finish(problem, space, ...)                 # the answer, checked

Each of the four is jitted, so that it is traced only once, however the solve is batched.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import where
from jaxsimplex._backend.xla import repeat
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace, beyond_data, prepare
from jaxsimplex._problem.tolerances import RowMeasures, measure_rows, unmeasured
from jaxsimplex._result import Result
from jaxsimplex._simplex import bound, policy, records, second_search, verdicts
from jaxsimplex._simplex.bound import RoundBound
from jaxsimplex._simplex.state import Evidence, Plan, Round, Setup, State, Tally, Yardsticks
from jaxsimplex._simplex.step import begin_round, step


def search(
    problem: Problem, space: SearchSpace, state: State, wrap: Callable[[Any], Any]
) -> tuple[Evidence, Tally]:
    """Run rounds until the state is done. `wrap` says how each part is compiled."""

    def next_round(state: State) -> State:
        return wrap(review)(problem, space, state, wrap(run_round)(problem, space, state))

    end = lax.while_loop(lambda state: ~state.is_done, next_round, state)
    return second_search.outcome(problem, end), end.tally


@jax.jit
def start(problem: Problem) -> tuple[SearchSpace, State]:
    """The search space, and a state whose first round evaluates x0. A flaw ends it at once."""
    space, x, flaws = prepare(problem)
    return space, _first_state(problem, space, x, verdicts.first_evidence(problem, space, x, flaws))


@jax.jit
def start_in(problem: Problem, space: SearchSpace) -> State:
    """The state that `start` gives, for a space that is already known and has no flaw."""
    x = space.within_bounds(problem.start)
    return _first_state(problem, space, x, verdicts.first_evidence(problem, space, x, None))


def _first_state(problem: Problem, space: SearchSpace, x: Array, evidence: Evidence) -> State:
    (setup, plan), none = policy.first_round(problem, space, x), jnp.int32(0)
    return State(
        has_ended=verdicts.is_decided(evidence),
        num_rounds=none,
        setup=setup,
        plan=plan,
        yardsticks=bound.first_yardsticks(x),
        evidence=evidence,
        tally=Tally(none, none, records.empty_history(problem, x)),
        first_search=second_search.begin(problem, evidence),
    )


@jax.jit
def run_round(problem: Problem, space: SearchSpace, state: State) -> Round:
    """Take steps until the round's gap is closed, or stops closing."""
    first = begin_round(problem, space, state)
    with jax.named_scope("steps"):
        return repeat(
            lambda now: now.goes_on, functools.partial(step, problem, space, state), first
        )


@jax.jit
def review(problem: Problem, space: SearchSpace, state: State, ended: Round) -> State:
    """The state after a round, whether that has ended or was interrupted."""
    after, proved = _reviewed(second_search.as_searched(problem, state), space, state, ended)
    if after.first_search is None:
        return after
    after, is_due = second_search.after_round(problem, space, after, ended, proved)

    def from_the_start() -> State:
        return second_search.restarted(after, start_in(problem, space))

    return lax.cond(is_due, from_the_start, lambda: after)


def _reviewed(
    problem: Problem, space: SearchSpace, state: State, ended: Round
) -> tuple[State, RoundBound]:
    best, box, first_cut = ended.best, state.setup.box, state.yardsticks.first_cut
    space = beyond_data(problem, space, jnp.max(jnp.abs(best.x) + box.radius))

    def measure() -> RowMeasures:
        inner = where(first_cut.value < jnp.inf, first_cut.x, best.x)
        return measure_rows(problem, space, space.place(best.x), space.place(inner), box.radius)

    rows = unmeasured(box.slack)
    if problem.has_rows:
        # Without slack, the oracle has found a feasible point to meet every row exactly. So the
        # rows need measuring only if there is slack, or if the policy may be about to give some.
        is_due = jnp.any(box.slack > 0) | policy.needs_measures(state, best)
        rows = lax.cond(is_due, measure, lambda: rows)

    proved = bound.of_round(problem, space, state, ended)
    state = state._replace(evidence=verdicts.judge(problem, space, state, ended, proved, rows))

    def with_next_round() -> tuple[Any, ...]:
        yardsticks = bound.updated_yardsticks(problem, space, state, ended, proved)
        updated = state._replace(yardsticks=yardsticks)
        setup, plan, gives_up = policy.next_round(problem, space, updated, ended, proved, rows)
        return gives_up, state.num_rounds + 1, setup, plan, yardsticks

    as_ended = jnp.ones((), bool), state.num_rounds, state.setup, state.plan, state.yardsticks
    is_finished = policy.is_finished(problem, space, state, ended, proved)
    changed: tuple[Array, Array, Setup, Plan, Yardsticks] = lax.cond(
        is_finished, lambda: as_ended, with_next_round
    )
    return State(*changed, state.evidence, ended.tally, state.first_search), proved


@jax.jit
def finish(
    problem: Problem, space: SearchSpace, evidence: Evidence, tally: Tally, is_guess: Array | None
) -> Result:
    """The result of a search. `is_guess` says whether a proved guess has tested convexity."""
    evidence, num_checks = verdicts.checked(problem, space, evidence, tally, is_guess)
    x, value, _ = evidence.best
    return Result(
        x=x,
        value=value,
        lower_bound=evidence.bound,
        bound_radius=evidence.radius,
        violation=functions.violation(problem, x),
        status=evidence.status,
        num_steps=tally.num_steps,
        num_evals=tally.num_evals + num_checks,
        scale=evidence.scale,
        is_exact=jnp.zeros((), bool),
        history=tally.history and records.filled(tally.history, tally.num_steps),
        space=space if problem.structure.keeps_certificate else None,
        certificate=evidence.certificate,
    )
