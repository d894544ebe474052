"""A round's phases, in turn: least-volume steps, bold steps, and least-volume steps if need be."""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array, lax

from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver import bold, handover
from jaxsimplex._solver.state import Phase, Plan, Round
from jaxsimplex._solver.step import begin_round, is_running, step

Move = Callable[[Problem, Setting, Plan, Round], Round]


def is_cutting(state: Round) -> Array:
    return is_running(state) & ((state.phase == Phase.SEEKING) | (state.phase == Phase.CUTTING))


def is_ready(state: Round) -> Array:
    return is_running(state) & (state.phase == Phase.READY)


def is_pivoting(state: Round) -> Array:
    return state.phase == Phase.PIVOTING


def has_pivoted(state: Round) -> Array:
    return state.phase == Phase.PIVOTED


def moves(problem: Problem) -> list[tuple[Callable[[Round], Array], Move]]:
    """Each move with the test for when it is due. Taken in this order, they make one step."""
    if not problem.structure.method.is_bold:
        return [(is_cutting, step)]
    steps = [(is_pivoting, bold.step), (is_cutting, step)]
    return [*steps, (is_ready, bold.begin), (has_pivoted, handover.conclude)]


@jax.jit
def run_round(problem: Problem, setting: Setting, plan: Plan) -> Round:
    def cut(state: Round) -> Round:
        with jax.named_scope("least_volume_steps"):
            return lax.while_loop(is_cutting, partial(step, problem, setting, plan), state)

    def pivot(state: Round) -> Round:
        state = bold.begin(problem, setting, plan, state)
        with jax.named_scope("bold_steps"):
            state = lax.while_loop(is_pivoting, partial(bold.step, problem, setting, plan), state)
        return handover.conclude(problem, setting, plan, state)

    def cut_and_pivot(state: Round) -> Round:
        state = cut(state)
        return lax.cond(is_ready(state), pivot, lambda same: same, state)

    state = begin_round(problem, setting, plan)
    if not problem.structure.method.is_bold:
        return cut(state)
    return lax.while_loop(is_running, cut_and_pivot, state)
