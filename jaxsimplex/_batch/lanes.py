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
from jaxsimplex._guess.attempt import Guess, with_guess, with_guessed_point
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver import handover
from jaxsimplex._solver.loop import Result, finish, start
from jaxsimplex._solver.review import review
from jaxsimplex._solver.rounds import Move, has_pivoted, moves
from jaxsimplex._solver.state import Plan, Round
from jaxsimplex._solver.step import begin_round, is_running


class _Lane(NamedTuple):
    number: Array
    is_new: Array
    needs_round: Array
    setting: Setting
    plan: Plan
    state: Round


def solve_in_lanes(
    fetch: Callable[[Array], Problem], guesses: Guess | None, axes: Any, count: int, width: int
) -> Result:
    """Solve `fetch(0)` to `fetch(count - 1)`. `axes` says which leaves differ between them.

    Any guesses are made beforehand, since a lane would make everyone else wait for its own.
    """

    def guess_for(lane: _Lane) -> Guess:
        return jax.tree.map(
            lambda stack: entry(stack, jnp.minimum(lane.number, count - 1)), guesses
        )

    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function, in_axes=(axes, 0))

    def fetch_lanes(indices: Array) -> Problem:
        return jax.vmap(fetch, out_axes=axes)(jnp.minimum(indices, count - 1))

    def is_active(lane: _Lane) -> Array:
        return (lane.number < count) & ~lane.plan.is_done

    def is_busy(lane: _Lane) -> Array:
        return is_active(lane) & is_running(lane.state)

    def fresh(problem: Problem, number: Array) -> _Lane:
        setting, plan = start(problem)
        yes = jnp.ones((), bool)
        return _Lane(number, yes, yes, setting, plan, begin_round(problem, setting, plan))

    def resume(problem: Problem, lane: _Lane) -> _Lane:
        setting, plan = start(problem)
        if guesses is not None:
            plan = with_guess(problem, plan, guess_for(lane))
        setting, plan = select(lane.is_new, (setting, plan), (lane.setting, lane.plan))
        state = select(lane.needs_round, begin_round(problem, setting, plan), lane.state)
        return lane._replace(setting=setting, plan=plan, state=state)

    def advance(problems: Problem, lanes: _Lane, is_due: Callable[..., Array], move: Move) -> _Lane:
        """Make a move in the lanes that are due for it. With none, it costs nothing."""

        def is_wanted(lane: _Lane) -> Array:
            return is_active(lane) & is_due(lane.state)

        def make(problem: Problem, lane: _Lane) -> Round:
            moved = move(problem, lane.setting, lane.plan, lane.state)
            return select(is_wanted(lane), moved, lane.state)

        wanted = is_wanted(lanes).any()
        state = lax.cond(wanted, lambda: each(make)(problems, lanes), lambda: lanes.state)
        return lanes._replace(state=state)

    def reviewed(problem: Problem, lane: _Lane) -> Plan:
        plan = review(problem, lane.setting, lane.plan, lane.state)
        return select(is_busy(lane) | lane.plan.is_done, lane.plan, plan)

    def conclude(problem: Problem, lane: _Lane) -> tuple[_Lane, Result]:
        plan = lane.plan
        lane = lane._replace(is_new=plan.is_done, needs_round=~is_busy(lane))
        if guesses is not None:
            plan = with_guessed_point(problem, plan, guess_for(lane))
        return lane, finish(problem, lane.setting, plan)

    def run_pass(carry: tuple[_Lane, Array, Result]) -> tuple[_Lane, Array, Result]:
        lanes, num_taken, results = carry
        problems = fetch_lanes(lanes.number)
        lanes = each(resume)(problems, lanes)
        # A pass costs several steps, so it waits until a quarter of the lanes need one.
        enough = 3 * jnp.count_nonzero(lanes.number < count) // 4

        def turn(state: Round) -> Round:
            moving = lanes._replace(state=state)
            for is_due, move in moves(problems):
                if is_due is not has_pivoted:  # that can wait for the end of the pass
                    moving = advance(problems, moving, is_due, move)
            return moving.state

        def goes_on(state: Round) -> Array:
            stepping = is_busy(lanes._replace(state=state)) & ~has_pivoted(state)
            return jnp.count_nonzero(stepping) > enough

        lanes = lanes._replace(state=lax.while_loop(goes_on, turn, lanes.state))
        if problems.structure.method.is_bold:
            lanes = advance(problems, lanes, has_pivoted, handover.conclude)
        has_ended = jnp.any(is_active(lanes) & ~is_running(lanes.state))
        plans = lax.cond(has_ended, lambda: each(reviewed)(problems, lanes), lambda: lanes.plan)
        lanes, found = each(conclude)(problems, lanes._replace(plan=plans))
        done = lanes.is_new & (lanes.number < count)
        places = jnp.where(done, lanes.number, count)
        results = jax.tree.map(
            lambda all_, new: all_.at[places].set(new, mode="drop"), results, found
        )
        taken = num_taken + jnp.cumsum(done, dtype=jnp.int32)
        return lanes._replace(number=jnp.where(done, taken - 1, lanes.number)), taken[-1], results

    def blank(problem: Problem, number: Array) -> tuple[_Lane, Result]:
        lane = fresh(problem, number)
        return lane, finish(problem, lane.setting, lane.plan)

    lane, result = jax.eval_shape(lambda: blank(fetch(jnp.int32(0)), jnp.int32(0)))
    indices, everywhere = jnp.arange(width, dtype=jnp.int32), jnp.ones(width, bool)
    lanes = zeros_like(lane, width)._replace(
        number=indices, is_new=everywhere, needs_round=everywhere
    )
    carry = (lanes, jnp.int32(width), zeros_like(result, count))
    return lax.while_loop(lambda carry: jnp.any(carry[0].number < count), run_pass, carry)[2]
