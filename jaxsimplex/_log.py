"""What the log says of a solve: when it compiles, when it runs, and by which method."""

import logging
from typing import Any

import jax

from jaxsimplex._interior.lifted import sites_by_function
from jaxsimplex._interior.method import allows_interior
from jaxsimplex._newton.guess import is_guessed
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Solution, Status

_log = logging.getLogger("jaxsimplex")


def log_compiling(problem: Problem) -> None:
    """This is called while a solve is traced, so it is silent for one that was compiled before."""
    if not _log.isEnabledFor(logging.INFO):
        return
    _log.info("Compiling a solve of %d variables, by %s.", problem.start.size, _method_of(problem))
    if allows_interior(problem) and not is_guessed(problem):
        for name, sites in sites_by_function(problem).items():
            if sites.obstacle:
                _log.info("The interior-point guess cannot read %s, in %s.", sites.blame, name)


def log_differentiating(problem: Problem) -> None:
    """A solve that is differentiated may have another method than `log_compiling` has named."""
    _log.info("Differentiating a solve that is made by %s.", _method_of(problem))


def logged_call(jitted: Any, problem: Problem) -> Solution:
    """Make an eager call. If the log is on, compile before it, and wait for its result."""
    if not _log.isEnabledFor(logging.INFO):
        return jitted(problem)
    jitted.lower(problem).compile()
    _log.info("Solving by %s.", _method_of(problem))
    solution = jitted(problem)
    status, num_steps = jax.device_get((solution.status, solution.num_steps))
    if status == Status.OPTIMAL or not problem.structure.only_guess:
        _log.info("The solve ended as %s, after %d steps.", Status(int(status)).name, num_steps)
    else:
        _log.info("The guess proved nothing in %d steps.", num_steps)
    return solution


def _method_of(problem: Problem) -> str:
    structure = problem.structure
    if not is_guessed(problem):
        return "cuts"
    guess = "the interior-point guess" if structure.is_interior else "the Newton guess"
    return guess if structure.only_guess else f"{guess}, and cuts if that fails"
