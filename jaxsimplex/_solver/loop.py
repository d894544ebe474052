"""Rounds of steps, from a problem to its result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, select
from jaxsimplex._guess import attempt
from jaxsimplex._guess.slots import ActiveSet
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.measures import SMALLEST
from jaxsimplex._oracle.setting import Setting, is_curved, prepare
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History, Status, code
from jaxsimplex._solver import proof
from jaxsimplex._solver.convexity import has_concave_row
from jaxsimplex._solver.evidence import withdrawn
from jaxsimplex._solver.ledger import Ledger
from jaxsimplex._solver.review import first_plan, review
from jaxsimplex._solver.rounds import run_round
from jaxsimplex._solver.state import Plan


class Clues(NamedTuple):
    """What a certificate is read from."""

    setting: Setting
    ledger: Ledger
    active_set: ActiveSet | None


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
    history: History | None
    clues: Clues | None


@jax.jit
def start(problem: Problem) -> tuple[Setting, Plan]:
    setting, point, flaws = prepare(problem)
    return setting, first_plan(problem, setting, point, flaws)


@jax.jit
def guess_alone(problem: Problem) -> attempt.Guess:
    setting, plan = start(problem)
    return attempt.guess(problem, setting, ~plan.is_done)


def solve_in_stages(problem: Problem, wrap: Callable[[Any], Any]) -> Result:
    """Solve one problem, with each jitted stage called through `wrap(stage)`."""
    setting, plan = wrap(start)(problem)

    def next_plan(plan: Plan) -> Plan:
        return wrap(review)(problem, setting, plan, wrap(run_round)(problem, setting, plan))

    def cut(plan: Plan) -> Plan:
        return lax.while_loop(lambda plan: ~plan.is_done, next_plan, plan)

    if not attempt.is_guessed(problem):
        return wrap(finish)(problem, setting, cut(plan))
    guess = wrap(attempt.guess)(problem, setting, ~plan.is_done)
    plan = attempt.with_guess(problem, plan, guess)
    if not problem.structure.only_guess:
        # A branch, or the compiler would move the loop's fixed work to where a guess pays for it.
        plan = lax.cond(
            plan.is_done,
            lambda: plan,
            lambda: attempt.with_guessed_point(problem, cut(plan), guess),
        )
    return wrap(finish)(problem, setting, plan)


@jax.jit
def solve(problem: Problem) -> Result:
    """Solve one problem."""
    return solve_in_stages(problem, lambda stage: stage)


@jax.jit
def finish(problem: Problem, setting: Setting, plan: Plan) -> Result:
    """Check the answer against the user's own functions, and withdraw what fails."""
    evidence, tally = plan.evidence, plan.tally
    best = select(proof.is_unbounded(problem, evidence), evidence.anchor, evidence.best)
    x, value = jnp.where(best.value < jnp.inf, best.x, plan.lead.x), best.value
    was_searched = ~evidence.is_blocked & (tally.num_steps > 0)
    concave = lax.cond(
        was_searched,
        lambda: has_concave_row(problem, setting, x, evidence.roundings),
        lambda: False,
    )
    if problem.num_equalities:
        equalities = setting.equalities
        least = 1 if problem.structure.feas_tol_given else SMALLEST[x.dtype.itemsize]
        floor = jnp.clip(plan.box.radius, least, 1)
        terms = problem.feas_tol * (jnp.abs(x) + floor) + 8 * epsilon(x) * setting.subspace.sizes(x)
        allowance = dot(jnp.abs(equalities.matrix), terms)
        missed = jnp.isfinite(value) & ~jnp.all(jnp.abs(equalities.residual(x)) <= allowance)
        curved = jnp.isfinite(value) & is_curved(problem, equalities, x)
        evidence = select(missed, withdrawn(evidence), evidence)
        value, concave = jnp.where(curved, jnp.inf, value), concave | curved
    evidence = evidence._replace(overshoot=jnp.where(concave, jnp.inf, evidence.overshoot))
    status = proof.status(problem, evidence)
    is_solved = status == code(Status.OPTIMAL)
    bound = jnp.minimum(jnp.where(is_solved, evidence.bound.value, evidence.everywhere), value)
    bound = jnp.where(proof.is_not_convex(evidence) | (value == jnp.inf), -jnp.inf, bound)
    bound = jnp.where(status == code(Status.INFEASIBLE), jnp.inf, bound)
    radius = jnp.where(is_solved, evidence.bound.radius(x), jnp.inf)
    history = tally.history
    if history is not None:
        rows = jnp.arange(problem.structure.history, dtype=jnp.int32)
        rows = jnp.clip(rows, 0, jnp.maximum(tally.num_steps - 1, 0))
        history = jax.tree.map(lambda column: column[rows], history)
    worst = violation(problem, x)
    counts = (tally.num_steps, tally.num_evals)
    clues = None if plan.ledger is None else Clues(setting, plan.ledger, plan.active_set)
    return Result(x, value, bound, radius, worst, status, *counts, evidence.scale, history, clues)


def violation(problem: Problem, x: Array) -> Array:
    """The largest violation at `x`, in the user's units. NaN counts as inf."""
    outside = jnp.maximum(problem.parameters.lower - x, x - problem.parameters.upper).max()

    def of_functions() -> Array:
        residuals = jnp.abs(functions.values(problem, "equalities", x))
        rows = jnp.concatenate([functions.values(problem, "constraints", x), residuals])
        return jnp.max(rows, initial=0)

    worst = lax.cond(outside <= 0, of_functions, lambda: outside)
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)
