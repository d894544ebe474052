"""Between rounds: add what was found to the evidence, and end with a status or plan another."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxsimplex._arrays import select
from jaxsimplex._guess.form import forms_of
from jaxsimplex._guess.slots import no_active_set
from jaxsimplex._oracle.probe import Goal, first_bound_row
from jaxsimplex._oracle.setting import Flaws, Point, Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import History
from jaxsimplex._solver import boxes, search, slack
from jaxsimplex._solver.evidence import first_evidence, updated
from jaxsimplex._solver.finding import examine
from jaxsimplex._solver.handover import with_best_point
from jaxsimplex._solver.ledger import Ledger, empty_ledger
from jaxsimplex._solver.state import Flag, Plan, Round, Tally, has, overall_size


def first_plan(problem: Problem, setting: Setting, start: Point, flaws: Flaws) -> Plan:
    """The plan of the first round."""
    zero, rows = jnp.zeros_like(start.value), problem.structure.history
    history = None
    if rows:
        column = jnp.zeros(rows + 1, zero.dtype)
        points = jnp.broadcast_to(start.x, (rows + 1, start.x.size))
        history = History(points, column + start.value, column - jnp.inf, column)
    radius, goal = boxes.first_radius(problem, setting, start.x), jnp.asarray(Goal.OBJECTIVE)
    box = boxes.make_box(setting, start.x, radius, goal, *slack.strict_rows(problem))
    counts = (jnp.int32(0), jnp.int32(1))
    keeps_active_set = problem.structure.certify and forms_of(problem.structure).is_plain_qp
    return Plan(
        is_done=flaws.conflict | flaws.curved | flaws.not_finite,
        evidence=first_evidence(start, flaws, jnp.zeros_like(box.noise)),
        tally=Tally(*counts, zero, overall_size(start.x), jnp.zeros_like(start.x), history),
        lead=start,
        box=box,
        may_be_bold=jnp.ones((), bool),
        search=search.first_search(problem),
        ledger=empty_ledger(start.x) if problem.structure.certify else None,
        active_set=no_active_set(start.x) if keeps_active_set else None,
    )


@jax.jit
def review(problem: Problem, setting: Setting, plan: Plan, state: Round) -> Plan:
    """The plan after a round, ended or interrupted."""
    state = with_best_point(state)
    found = examine(problem, setting, plan, state)
    evidence, is_kept = updated(problem, plan.evidence, found)
    is_finished = search.is_finished(problem, plan, found, evidence)
    is_out_of_steps = has(state.flags, Flag.PAUSED) & ~is_finished
    ended = plan._replace(is_done=jnp.ones((), bool), tally=state.tally, lead=found.point)
    new = lax.cond(
        is_finished | is_out_of_steps,
        lambda: ended,
        lambda: search.next_plan(problem, setting, plan, state, found, evidence),
    )
    ledger = plan.ledger
    if state.ledger is not None:  # it goes with the bound that is kept
        ledger = select(is_kept, _unweighted(problem, plan, state.ledger), ledger)
    return new._replace(evidence=evidence._replace(is_out_of_steps=is_out_of_steps), ledger=ledger)


def _unweighted(problem: Problem, plan: Plan, ledger: Ledger) -> Ledger:
    """The ledger for the rows as the user wrote them."""
    weights = plan.box.weights
    by_row = jnp.concatenate(
        [weights, weights[first_bound_row(problem) :], jnp.ones(1, weights.dtype)]
    )
    factors = by_row[jnp.clip(ledger.rows, 0, by_row.size - 1)]
    return ledger._replace(weights=ledger.weights * factors.reshape(ledger.weights.shape))
