"""Call the compiled solve, with as little compiling as the way that it is called allows.

The cuts are most of the time to compile, and a problem that is guessed seldom needs them. So where
the host can see whether a guess has failed, as in an eager or a `batched` call, they are compiled
only then.
"""

import functools
from typing import Any

import jax

from jaxsimplex._backend.platforms import default_platform, expecting
from jaxsimplex._backend.xla import quick_options
from jaxsimplex._batched.guesses import log_failure, watched_successes
from jaxsimplex._derivatives.rule import solve_differentiably
from jaxsimplex._log import log_compiling, logged_call
from jaxsimplex._newton.guess import is_guessed
from jaxsimplex._problem.problem import Problem
from jaxsimplex._pytrees import device_of, has_tracers, is_staging
from jaxsimplex._result import unflattened
from jaxsimplex._solution import Solution, Status


def solve_compiled(problem: Problem) -> Solution:
    with expecting(device_of(problem)):
        if not (has_tracers(problem) or is_staging()):
            return _solve_eagerly(problem)
        if _has_cuts_to_spare(problem) and (successes := watched_successes()) is not None:
            solution = _guess_alone(problem.with_structure(only_guess=True))
            successes.append(solution.success)
            return solution
        # `_jitted` is quicker to dispatch, but under `grad` it would be traced twice.
        return _solve(problem) if is_staging() else _jitted(problem)


def _has_cuts_to_spare(problem: Problem) -> bool:
    return is_guessed(problem) and not problem.structure.only_guess


def _solve_eagerly(problem: Problem) -> Solution:
    jitted = _quickly_jitted(default_platform())
    if _has_cuts_to_spare(problem):
        solution = logged_call(jitted, problem.with_structure(only_guess=True))
        if jax.device_get(solution.status) == Status.OPTIMAL:
            return solution
        log_failure()
    solution = logged_call(jitted, problem)
    # Without waiting, an error in a black box would surface only when the result is read.
    return jax.block_until_ready(solution) if problem.has_black_box else solution


def _solve(problem: Problem) -> Solution:
    log_compiling(problem)
    return unflattened(problem.structure, solve_differentiably(problem))


_jitted = jax.jit(_solve)


@jax.jit
def _guess_alone(problem: Problem) -> Solution:
    """`_batched/guesses.py` knows this call by its name."""
    return _solve(problem)


# XLA reads its flags when it first starts, which may be after this import.
@functools.cache
def _quickly_jitted(platform: str) -> Any:
    """Only the outermost `jit` may have compiler options."""
    return jax.jit(_solve, compiler_options=quick_options(platform))
