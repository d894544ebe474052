"""Rounds of steps, from a problem to its result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import select, smaller, where
from jaxsimplex._backend.xla import repeat
from jaxsimplex._newton.guess import Guess, guess, is_guessed
from jaxsimplex._newton.optimum import Optimum
from jaxsimplex._oracle import measures
from jaxsimplex._oracle.setting import Setting, beyond_data, is_curved, prepare
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History, Status, code
from jaxsimplex._solver import checks, convexity, policy, readings, slack, verdicts
from jaxsimplex._solver.history import empty_history, filled
from jaxsimplex._solver.ledger import Ledger, empty_ledger
from jaxsimplex._solver.state import Descent, Evidence, Point, Round, State, Tally
from jaxsimplex._solver.step import begin_round, step


class Clues(NamedTuple):
    """What a certificate is read from."""

    setting: Setting
    ledger: Ledger
    optimum: Optimum | None


class Result(NamedTuple):
    """A solution over the flat variable."""

    x: Array
    value: Array
    lower_bound: Array
    bound_radius: Array
    violation: Array
    status: Array
    num_steps: Array
    num_evals: Array
    # The size of objective that `tol` was relative to.
    scale: Array
    is_exact: Array
    history: History | None
    clues: Clues | None


@jax.jit
def start(problem: Problem) -> tuple[Setting, State]:
    setting, x, status = _prepared(problem)
    return setting, _first_state(problem, setting, x, status)


def _prepared(problem: Problem) -> tuple[Setting, Array, Array]:
    """The setting, the start, and the status of a flaw; or `MAX_STEPS` if there is none."""
    setting, x, flaws = prepare(problem)
    status = jnp.asarray(code(Status.MAX_STEPS))
    for candidate, holds in zip(
        (Status.INFEASIBLE, Status.NOT_CONVEX, Status.NON_FINITE), flaws, strict=True
    ):
        status = where(holds, code(candidate), status)
    return setting, x, status


def _first_evidence(problem: Problem, setting: Setting, x: Array, status: Array) -> Evidence:
    zero = jnp.zeros((), x.dtype)
    inf = zero + jnp.inf
    # No distance is less than 1, so any feasible point is twice as far out as this.
    point, descent = Point(setting.place(x), inf, zero), Descent(inf, zero + 0.5, zero, zero, zero)
    ledger = empty_ledger(x) if problem.structure.certify else None
    return Evidence(status, point, point, point.x, -inf, inf, zero, descent, ledger)


def _first_state(problem: Problem, setting: Setting, x: Array, status: Array) -> State:
    evidence, none = _first_evidence(problem, setting, x, status), jnp.int32(0)
    plan, tally = (
        policy.first_plan(problem, setting, x),
        Tally(none, none, empty_history(problem, x)),
    )
    has_ended = status != code(Status.MAX_STEPS)
    return State(has_ended, evidence, plan, tally, readings.begin(problem, evidence))


@jax.jit
def run_round(problem: Problem, setting: Setting, state: State) -> Round:
    first = begin_round(problem, setting, state)
    with jax.named_scope("steps"):
        return repeat(
            lambda now: now.goes_on, functools.partial(step, problem, setting, state), first
        )


@jax.jit
def review(problem: Problem, setting: Setting, state: State, ended: Round) -> State:
    """The state after a round, ended or interrupted."""
    after, found = _judged(readings.as_read(problem, state), setting, state, ended)
    if after.first is None:
        return after
    after, begins_again = readings.after_round(problem, setting, after, ended, found)

    def again() -> State:
        start, status = setting.within_bounds(problem.start), jnp.asarray(code(Status.MAX_STEPS))
        return readings.second_search(after, _first_state(problem, setting, start, status))

    return lax.cond(begins_again, again, lambda: after)


def _judged(
    problem: Problem, setting: Setting, state: State, ended: Round
) -> tuple[State, verdicts.Finding]:
    plan, best = state.plan, ended.best
    setting = beyond_data(problem, setting, jnp.max(jnp.abs(best.x) + plan.box.radius))

    def measure() -> measures.Sizes:
        inner = where(plan.outset.value < jnp.inf, plan.outset.x, best.x)
        return measures.sizes(problem, setting, best.x, inner, plan.box.radius)

    sizes = measures.unmeasured(plan.box.slack)
    if problem.num_constraints + problem.num_equalities:
        sizes = lax.cond(slack.needs_sizes(plan, best), measure, lambda: sizes)
    found = verdicts.examine(problem, setting, state, ended)
    state = state._replace(evidence=verdicts.judge(problem, setting, state, ended, found, sizes))
    plan, has_ended = lax.cond(
        policy.is_finished(problem, state, ended, found),
        lambda: (plan, jnp.ones((), bool)),
        lambda: policy.next_plan(problem, setting, state, ended, found, sizes),
    )
    return State(has_ended, state.evidence, plan, ended.tally, state.first), found


def solve_in_stages(problem: Problem, wrap: Callable[[Any], Any]) -> Result:
    """Solve one problem, with each jitted stage called through `wrap(stage)`."""
    setting, state = wrap(start)(problem)
    if not is_guessed(problem):
        return wrap(finish)(problem, setting, *_cut(problem, setting, state, wrap), None)
    guessed = wrap(guess)(problem, setting, ~state.is_done)
    state = with_guess(state, guessed)
    outcome = state.evidence, state.tally
    if not problem.structure.only_guess:
        # A branch, or the compiler would move the loop's fixed work to where a guess pays for it.
        outcome = lax.cond(
            state.is_done, lambda: outcome, lambda: _cut(problem, setting, state, wrap)
        )
    return wrap(finish)(problem, setting, *outcome, guessed)


@jax.jit
def solve_by_guess(problem: Problem) -> tuple[Result, Guess, Array]:
    """The first half of `solve`, and whether it is the whole."""
    setting, x, status = _prepared(problem)
    is_sound = status == code(Status.MAX_STEPS)
    guessed = guess(problem, setting, is_sound)
    outcome = _after_guess(_first_evidence(problem, setting, x, status), guessed)
    return finish(problem, setting, *outcome, guessed), guessed, ~is_sound | guessed.is_proved


@jax.jit
def solve_after_guess(problem: Problem, result: Result, guessed: Guess, is_done: Array) -> Result:
    """The second half."""

    def by_cuts() -> Result:
        setting, state = start(problem)
        outcome = _cut(problem, setting, with_guess(state, guessed), lambda stage: stage)
        return finish(problem, setting, *outcome, guessed)

    return lax.cond(is_done, lambda: result, by_cuts)


def _cut(
    problem: Problem, setting: Setting, state: State, wrap: Callable[[Any], Any]
) -> tuple[Evidence, Tally]:
    def next_round(state: State) -> State:
        return wrap(review)(problem, setting, state, wrap(run_round)(problem, setting, state))

    end = lax.while_loop(lambda state: ~state.is_done, next_round, state)
    return readings.outcome(problem, end), end.tally


def with_guess(state: State, guess: Guess) -> State:
    """The first state, done if the guess is proved. Otherwise its point is one for cuts to beat."""
    evidence, tally = _after_guess(state.evidence, guess)
    return state._replace(
        has_ended=state.has_ended | guess.is_proved, evidence=evidence, tally=tally
    )


def _after_guess(old: Evidence, guess: Guess) -> tuple[Evidence, Tally]:
    is_proved = guess.is_proved
    point = select(guess.value < jnp.inf, Point(guess.x, guess.value, guess.terms), old.best)
    evidence = old._replace(
        status=where(is_proved, code(Status.OPTIMAL), old.status),
        best=point,
        bound=where(is_proved, guess.bound, old.bound),
        scale=guess.scale,
        ledger=guess.cuts
        and Ledger(jnp.broadcast_to(guess.x, (guess.x.size + 1, guess.x.size)), *guess.cuts),
    )
    return evidence, Tally(guess.num_steps, guess.num_evals, None)


@jax.jit
def solve(problem: Problem) -> Result:
    """Solve one problem."""
    return solve_in_stages(problem, lambda stage: stage)


@jax.jit
def finish(
    problem: Problem,
    setting: Setting,
    evidence: Evidence,
    tally: Tally,
    guessed: Guess | None,
) -> Result:
    status = evidence.status
    is_unbounded = (status == code(Status.UNBOUNDED)) & (evidence.strict.value < jnp.inf)
    x, value = select(is_unbounded, evidence.strict[:2], evidence.best[:2])
    if problem.num_equalities:
        is_missed = (value < jnp.inf) & checks.misses_equalities(problem, setting, x)
        is_verdict = (status == code(Status.OPTIMAL)) | (status == code(Status.UNBOUNDED))
        status = where(is_missed & is_verdict, code(Status.PRECISION_LIMIT), status)
        curved = (value < jnp.inf) & is_curved(problem, setting.equalities, x)
        status = where(curved, code(Status.NOT_CONVEX), status)
        value = where(curved, jnp.inf, value)
    if doubtful := convexity.doubtful(problem):
        # A guess that was proved has tested the objective already.
        is_settled = (status == code(Status.OPTIMAL)) | (status == code(Status.PRECISION_LIMIT))
        is_settled &= (value < jnp.inf) & (guessed is None or ~guessed.is_proved)
        was_searched = (status != code(Status.NON_FINITE)) & (tally.num_evals > 0)
        # Where a search has run far out and failed, the values may be nothing but rounding.
        is_astray = jnp.abs(x).max() > verdicts.OUTLYING * setting.size
        origin = where(is_astray & (status != code(Status.OPTIMAL)), evidence.inner, x)
        is_concave, count = lax.cond(
            was_searched if "constraints" in doubtful else is_settled,
            lambda: convexity.is_refuted(problem, setting, origin, evidence.inner, is_settled),
            lambda: (jnp.zeros((), bool), jnp.int32(0)),
        )
        status = where(is_concave, code(Status.NOT_CONVEX), status)
        tally = tally._replace(num_evals=tally.num_evals + count)
    is_solved = status == code(Status.OPTIMAL)
    is_void = (
        (status == code(Status.NOT_CONVEX))
        | (value == jnp.inf)
        | (~is_solved & (evidence.radius < jnp.inf))
    )
    bound = where(is_void, -jnp.inf, smaller(evidence.bound, value))
    bound = where(status == code(Status.INFEASIBLE), jnp.inf, bound)
    history = tally.history and filled(tally.history, tally.num_steps)
    clues = (
        None
        if evidence.ledger is None
        else Clues(setting, evidence.ledger, guessed and guessed.optimum)
    )
    is_exact = jnp.zeros((), bool) if guessed is None else guessed.is_exact & is_solved
    radius, worst = where(is_solved, evidence.radius, jnp.inf), checks.violation(problem, x)
    return Result(
        x, value, bound, radius, worst, status, *tally[:2], evidence.scale, is_exact, history, clues
    )
