"""`Solver`: the steps of `minimize`, for users who own the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxsimplex._arrays import select, where
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.precision import packed, unpacked, work_on
from jaxsimplex._problem.problem import Problem, hoisted, parse_problem
from jaxsimplex._pytrees import reveal
from jaxsimplex._report import report, summarize
from jaxsimplex._solution import Solution, Status, code
from jaxsimplex._solver import loop, readings, state
from jaxsimplex._solver.step import begin_round, step


class State(NamedTuple):
    """A pytree with a boolean `done`. Its other fields are private."""

    setting: Setting
    search: state.State
    current: state.Round

    @property
    def done(self) -> Array:
        return self.search.is_done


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
        self._problem = parse_problem(objective, x0, args, **options)

    def init(self) -> State:
        """The state before the first cut."""
        return _run(_init, self._problem)

    def step(self, state: State) -> State:
        """The state after one more cut, or the same state if it is `done`."""
        return _run(_step, self._problem, state)

    def solution(self, state: State) -> Solution:
        """The best point and bound so far. Until the state is `done`, the status is `MAX_STEPS`."""
        return reveal(report(self._problem.structure, _run(_summary, self._problem, state)))


def _work_on(function: Callable[..., Any], *arguments: Any) -> Any:
    return work_on(function, *lax.stop_gradient(arguments))


_run = jax.jit(_work_on, static_argnums=0)


def _init(problem: Problem) -> State:
    problem = hoisted(problem)
    setting, search = loop.start(problem)
    return packed(problem, State(setting, search, begin_round(problem, setting, search)))


def _step(problem: Problem, given: State) -> State:
    problem, before = hoisted(problem), unpacked(problem, given)

    def is_due(now: State) -> Array:
        """The start's own evaluation is no step."""
        return ~now.done & (now.current.tally.num_steps == before.current.tally.num_steps)

    def next_round(now: State) -> State:
        search = loop.review(problem, *now)
        return State(now.setting, search, begin_round(problem, now.setting, search))

    def advance(now: State) -> State:
        now = now._replace(current=step(problem, *now))
        return lax.cond(now.current.goes_on, lambda same: same, next_round, now)

    return packed(problem, lax.while_loop(is_due, advance, before))


def _summary(problem: Problem, given: State) -> Solution:
    problem, now = hoisted(problem), unpacked(problem, given)
    evidence = readings.outcome(problem, select(now.done, now.search, loop.review(problem, *now)))
    evidence = evidence._replace(status=where(now.done, evidence.status, code(Status.MAX_STEPS)))
    return summarize(problem, loop.finish(problem, now.setting, evidence, now.current.tally, None))
