"""`Solver`: the steps of `minimize`, for users who own the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxsimplex._arguments import DEFAULT_METHOD, parse_method, parse_problem
from jaxsimplex._arrays import select
from jaxsimplex._problem.precision import packed, unpacked, work_on
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._pytrees import reveal
from jaxsimplex._result import summarize, unflattened
from jaxsimplex._simplex import loop, second_search, state, verdicts
from jaxsimplex._simplex.step import begin_round, step
from jaxsimplex._solution import Solution


class State(NamedTuple):
    """A pytree with a boolean `done`. Its other fields are private."""

    space: SearchSpace
    search: state.State
    current: state.Round

    @property
    def done(self) -> Array:
        return self.search.is_done


class Solver:
    """One problem, solved a cut at a time by pure functions.

    It takes the arguments of `minimize`, except `multipliers` and `refine`, and makes the same
    cuts, but no guess. Its results are not differentiable. To batch it, build it inside the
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
        parse_method(options.get("method", DEFAULT_METHOD))
        problem = parse_problem(objective, x0, args, **options)
        self._problem = problem.with_structure(is_interior=False)

    def init(self) -> State:
        """The state before the first cut."""
        return _run(_init, self._problem)

    def step(self, state: State) -> State:
        """The state after one more cut, or the same state if it is `done`."""
        return _run(_step, self._problem, state)

    def solution(self, state: State) -> Solution:
        """The best point and bound so far. Until the state is `done`, the status is `MAX_STEPS`."""
        return reveal(unflattened(self._problem.structure, _run(_summary, self._problem, state)))


def _work_on(function: Callable[..., Any], *arguments: Any) -> Any:
    return work_on(function, *lax.stop_gradient(arguments))


_run = jax.jit(_work_on, static_argnums=0)


def _init(problem: Problem) -> State:
    problem = problem.hoisted()
    space, search = loop.start(problem)
    return packed(problem, State(space, search, begin_round(problem, space, search)))


def _step(problem: Problem, given: State) -> State:
    problem, before = problem.hoisted(), unpacked(problem, given)

    def is_due(now: State) -> Array:
        """Whether no cut has been made yet. Evaluating the start does not count as one."""
        return ~now.done & (now.current.tally.num_steps == before.current.tally.num_steps)

    def next_round(now: State) -> State:
        search = loop.review(problem, *now)
        return State(now.space, search, begin_round(problem, now.space, search))

    def advance(now: State) -> State:
        now = now._replace(current=step(problem, *now))
        return lax.cond(now.current.goes_on, lambda same: same, next_round, now)

    return packed(problem, lax.while_loop(is_due, advance, before))


def _summary(problem: Problem, given: State) -> Solution:
    problem, now = problem.hoisted(), unpacked(problem, given)
    evidence = second_search.outcome(
        problem, select(now.done, now.search, loop.review(problem, *now))
    )
    evidence = verdicts.unless_interrupted(evidence, now.done)
    return summarize(problem, loop.finish(problem, now.space, evidence, now.current.tally, None))
