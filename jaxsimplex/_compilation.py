"""The compiled solve, with as little compiling as the way that it is called allows."""

import functools
from typing import Any

import jax

from jaxsimplex._backend.platforms import CPU, default_platform, expecting
from jaxsimplex._backend.xla import quick_options
from jaxsimplex._batched.guesses import log_failure, watched_successes
from jaxsimplex._derivatives.rule import solve_differentiably
from jaxsimplex._newton.guess import is_guessed
from jaxsimplex._problem.problem import Problem
from jaxsimplex._pytrees import has_tracers, home_of, is_staging
from jaxsimplex._report import report
from jaxsimplex._solution import Solution, Status


def _solve(problem: Problem) -> Solution:
    return report(problem.structure, solve_differentiably(problem))


@jax.jit
def _guess_alone(problem: Problem) -> Solution:
    """`can_run_on_failures` knows this call by its name."""
    return _solve(problem)


_jitted = jax.jit(_solve)


@functools.cache  # XLA reads its flags when it first starts, which may be after this import.
def _quickly_jitted() -> Any:
    return jax.jit(_solve, compiler_options=quick_options())


def solve_compiled(problem: Problem) -> Solution:
    home = home_of(problem)
    with expecting(home and next(iter(home.addressable_devices))):
        return _solve_where_placed(problem)


def _solve_where_placed(problem: Problem) -> Solution:
    """Cuts are most of the time to compile, so where possible they wait until a guess fails."""
    guess = problem.with_structure(only_guess=True) if is_guessed(problem) else None
    # Only the outermost `jit` may have compiler options.
    if default_platform() == CPU and not (has_tracers(problem) or is_staging()):
        if guess:
            solution = _quickly_jitted()(guess)
            if jax.device_get(solution.status) == Status.OPTIMAL:
                return solution
            log_failure()
        solution = _quickly_jitted()(problem)
        # Or an error on the host would surface only when the result is read.
        return jax.block_until_ready(solution) if problem.has_black_box else solution
    if guess and (successes := watched_successes()) is not None:
        solution = _guess_alone(guess)
        successes.append(solution.success)
        return solution
    # `_jitted` is quicker to dispatch, but under `grad` it would be traced twice.
    return _solve(problem) if is_staging() else _jitted(problem)
