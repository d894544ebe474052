"""`Solver`: the steps of `minimize`, for users who own the loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import select
from jaxsimplex._leaves import reveal
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem, read_problem
from jaxsimplex._report import report
from jaxsimplex._solution import Solution
from jaxsimplex._solver import handover
from jaxsimplex._solver.loop import finish, start
from jaxsimplex._solver.review import review
from jaxsimplex._solver.rounds import is_pivoting, moves
from jaxsimplex._solver.state import Flag, Plan, Round
from jaxsimplex._solver.step import begin_round, is_running


class State(NamedTuple):
    """A pytree with a boolean `done`. Its other fields are private."""

    setting: Setting
    plan: Plan
    round: Round

    @property
    def done(self) -> Array:
        return self.plan.is_done


class Solver:
    """One problem, solved a cut at a time by pure functions.

    It takes the arguments of `minimize`, except `multipliers` and `refine`, and makes the same
    cuts, but no Newton guess. Its results are not differentiable. To batch it, build it inside the
    mapped function.

    >>> import jax.numpy as jnp, jaxsimplex
    >>> solver = jaxsimplex.Solver(lambda x: jnp.abs(x - 3), 0.0)
    >>> state = solver.init()
    >>> while not state.done:
    ...     state = solver.step(state)
    >>> round(float(solver.solution(state).x), 3)
    3.0
    """

    def __init__(self, objective: Callable[..., Any], x0: Any, args: Any = (), **options: Any):
        for name in ("multipliers", "refine"):
            if options.get(name):
                raise TypeError(f"Solver does not take {name}. Use minimize(..., {name}=True).")
        self._problem = read_problem(objective, x0, args, **options)

    def init(self) -> State:
        """The state before the first cut."""
        return _init(self._problem)

    def step(self, state: State) -> State:
        """The state after one more cut, or the same state if it is `done`."""
        return _step(self._problem, state)

    def solution(self, state: State) -> Solution:
        """The best point and bound so far. Until the state is `done`, the status is `MAX_STEPS`."""
        return reveal(_solution(self._problem, state))


@jax.jit
def _init(problem: Problem) -> State:
    setting, plan = start(problem)
    return State(setting, plan, begin_round(problem, setting, plan))


@jax.jit
def _step(problem: Problem, state: State) -> State:
    setting, plan, _ = state

    def next_round(ended: Round) -> State:
        reviewed = review(problem, setting, plan, ended)
        return State(setting, reviewed, begin_round(problem, setting, reviewed))

    def advance() -> State:
        after = state.round
        for is_due, move in moves(problem):
            make = functools.partial(move, problem, setting, plan)
            after = lax.cond(is_due(after), make, lambda same: same, after)
        return lax.cond(is_running(after), lambda _: state._replace(round=after), next_round, after)

    return lax.cond(state.done, lambda: state, advance)


@jax.jit
def _solution(problem: Problem, state: State) -> Solution:
    setting, plan, unfinished = state
    paused = unfinished._replace(flags=unfinished.flags | jnp.int32(Flag.PAUSED))
    if problem.structure.method.is_bold:
        paused = select(
            is_pivoting(paused), handover.conclude(problem, setting, plan, paused), paused
        )
    plan = select(state.done, plan, review(problem, setting, plan, paused))
    return report(problem.structure, finish(problem, setting, plan))
