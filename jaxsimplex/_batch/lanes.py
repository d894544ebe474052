"""Solve a batch a few problems at a time, refilling each lane as its problem finishes.

For problems that do not fit one kernel: the lanes share the cost of launching operations and
stay in cache, and a slow problem holds up its own lane only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import entry, select, zeros_like
from jaxsimplex._newton.guess import Guess
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver import readings
from jaxsimplex._solver.loop import Result, finish, review, start, with_guess
from jaxsimplex._solver.state import Round, State
from jaxsimplex._solver.step import begin_round, step


class _Lane(NamedTuple):
    number: Array
    setting: Setting
    state: State
    current: Round


def solve_in_lanes(
    fetch: Callable[[Array], Problem], guesses: Guess | None, axes: Any, count: int, width: int
) -> Result:
    """Solve `fetch(0)` to `fetch(count - 1)`. `axes` says which leaves differ between them.

    Any guesses are made beforehand, since a lane would make everyone else wait for its own.
    """

    def guess_for(number: Array) -> Any:
        return jax.tree.map(lambda stack: entry(stack, jnp.minimum(number, count - 1)), guesses)

    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function, in_axes=(axes, 0))

    def is_active(lane: _Lane) -> Array:
        return (lane.number < count) & ~lane.state.is_done

    def is_stepping(lane: _Lane) -> Array:
        return is_active(lane) & lane.current.goes_on

    def started(problem: Problem, number: Array) -> tuple[Setting, State]:
        setting, state = start(problem)
        return setting, with_guess(state, guess_for(number)) if guesses else state

    def resumed(problem: Problem, lane: _Lane) -> _Lane:
        """With a new problem if its own is done, and a new round if its own has ended."""
        setting, state = select(
            lane.state.is_done, started(problem, lane.number), (lane.setting, lane.state)
        )
        goes_on = lane.current.goes_on & ~lane.state.is_done
        return _Lane(
            lane.number,
            setting,
            state,
            select(goes_on, lane.current, begin_round(problem, setting, state)),
        )

    def stepped(problem: Problem, lane: _Lane) -> Round:
        return select(is_stepping(lane), step(problem, *lane[1:]), lane.current)

    def reviewed(problem: Problem, lane: _Lane) -> _Lane:
        has_ended = is_active(lane) & ~is_stepping(lane)
        return lane._replace(state=select(has_ended, review(problem, *lane[1:]), lane.state))

    def result_of(problem: Problem, lane: _Lane) -> Result:
        evidence = readings.outcome(problem, lane.state)
        return finish(problem, lane.setting, evidence, lane.state.tally, guess_for(lane.number))

    def run_pass(carry: tuple[_Lane, Array, Result]) -> tuple[_Lane, Array, Result]:
        lanes, num_taken, results = carry
        problems = jax.vmap(fetch, out_axes=axes)(jnp.minimum(lanes.number, count - 1))
        lanes = each(resumed)(problems, lanes)
        # A pass costs several steps, so it waits until a quarter of the lanes need one.
        enough = 3 * jnp.count_nonzero(lanes.number < count) // 4

        def take_steps(lanes: _Lane) -> _Lane:
            ended = lax.while_loop(
                lambda current: (
                    jnp.count_nonzero(is_stepping(lanes._replace(current=current))) > enough
                ),
                lambda current: each(stepped)(problems, lanes._replace(current=current)),
                lanes.current,
            )
            return each(reviewed)(problems, lanes._replace(current=ended))

        lanes = lax.cond(is_active(lanes).any(), take_steps, lambda same: same, lanes)
        done = lanes.state.is_done & (lanes.number < count)
        places = jnp.where(done, lanes.number, count)
        found = each(result_of)(problems, lanes)
        results = jax.tree.map(
            lambda all_, new: all_.at[places].set(new, mode="drop"), results, found
        )
        taken = num_taken + jnp.cumsum(done, dtype=jnp.int32)
        return lanes._replace(number=jnp.where(done, taken - 1, lanes.number)), taken[-1], results

    def blank(problem: Problem) -> tuple[_Lane, Result]:
        setting, state = started(problem, jnp.int32(0))
        lane = _Lane(jnp.int32(0), setting, state, begin_round(problem, setting, state))
        return lane, result_of(problem, lane)

    lane, result = jax.eval_shape(lambda: blank(fetch(jnp.int32(0))))
    lanes = zeros_like(lane, width)._replace(number=jnp.arange(width, dtype=jnp.int32))
    lanes = lanes._replace(state=lanes.state._replace(has_ended=jnp.ones(width, bool)))
    carry = (lanes, jnp.int32(width), zeros_like(result, count))
    return lax.while_loop(lambda carry: jnp.any(carry[0].number < count), run_pass, carry)[2]
