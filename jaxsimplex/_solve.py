"""The whole solve: guess, then cuts, then polish.

1. A faster method guesses the solution and tries to prove it, which is often the end. With many
   variables it is an interior-point method (`_interior/guess.py`). With few, and a smooth
   objective, it is Newton's method on an active set (`_newton/guess.py`).
2. Otherwise the paper's method makes cuts until it has a verdict (`_simplex/loop.py`).
3. For multipliers, derivatives or `refine=True`, Newton's method then polishes the answer into the
   exact solution (`_newton/polish.py`). An interior-point guess ends on that by itself, and no
   polish is compiled after it.

Each is a `Stage`, which knows how to run a batch of problems on each platform.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxsimplex._arrays import where
from jaxsimplex._backend.schedule import Stage
from jaxsimplex._backend.xla import for_any_problem
from jaxsimplex._interior.guess import interior_guess
from jaxsimplex._newton.guess import Guess, guess, is_guessed
from jaxsimplex._newton.polish import Polished, polish
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import prepare
from jaxsimplex._result import Result
from jaxsimplex._simplex import loop, verdicts
from jaxsimplex._simplex.simplex import Simplex
from jaxsimplex._simplex.state import Evidence, Point, Tally
from jaxsimplex._solution import Status, has_status


def solve(problem: Problem) -> Result:
    """Solve to within `tol`."""
    if not is_guessed(problem):
        return by_cuts(problem)
    result, guessed, needs_cuts = (by_interior if problem.structure.is_interior else by_guess)(
        problem
    )
    if problem.structure.only_guess:
        return result
    # A batch skips this stage if none of its problems needs it.
    return lax.cond(
        for_any_problem(needs_cuts),
        lambda: by_cuts_after_guess(problem, result, guessed, needs_cuts),
        lambda: result,
    )


def solve_and_polish(problem: Problem) -> tuple[Result, Polished]:
    """The result within `tol`, with its certificate; and what the polish makes of that."""
    certifying = problem.with_structure(certify=True)
    if problem.structure.method.is_bold:
        result = certified = solve(certifying)
    else:
        # Other methods mix their cuts, and so keep no certificate. Bold steps from x find one.
        result = solve(problem)
        again = certifying.with_structure(method=Simplex(), history=0)
        certified = solve(dataclasses.replace(again, start=result.x))
        certificate = certified.certificate
        assert certificate is not None
        # It counts only if both solves agree.
        weights = where(result.status == certified.status, certificate.weights, 0)
        certificate = certificate._replace(weights=weights)
        result = result._replace(space=certified.space, certificate=certificate)
    is_solved = has_status(result, Status.OPTIMAL) & has_status(certified, Status.OPTIMAL)
    return result, polish(certifying, result, is_solved)


def _by_guess(problem: Problem) -> tuple[Result, Guess, Array]:
    """The guess as a result, the guess itself, and whether cuts must follow."""
    space, x, flaws = prepare(problem)
    evidence = verdicts.first_evidence(problem, space, x, flaws)
    is_interior = problem.structure.is_interior
    guessed = (interior_guess if is_interior else guess)(
        problem, space, ~verdicts.is_decided(evidence)
    )
    evidence, tally = _with_guess(problem, evidence, guessed)
    if is_interior and problem.structure.only_guess:
        evidence = verdicts.without_cuts(problem, evidence, guessed.x, tally)
    has_tested_convexity = None if is_interior else has_status(evidence, Status.OPTIMAL)
    result = loop.finish(problem, space, evidence, tally, has_tested_convexity)
    is_exact = guessed.is_exact & has_status(result, Status.OPTIMAL)
    result = result._replace(is_exact=is_exact, kkt_point=guessed.kkt_point)
    return result, guessed, ~verdicts.is_decided(evidence)


def _by_cuts(problem: Problem, wrap: Callable[[Any], Any] = lambda part: part) -> Result:
    space, state = wrap(loop.start)(problem)
    return wrap(loop.finish)(problem, space, *loop.search(problem, space, state, wrap), None)


def _by_cuts_after_guess(
    problem: Problem,
    result: Result,
    guessed: Guess,
    needs_cuts: Array,
    wrap: Callable[[Any], Any] = lambda part: part,
) -> Result:
    """The cuts begin from x0, with the steps that the guess has left and with its point to beat."""

    def cut() -> Result:
        # The result holds the search space only if a polish follows. It has no flaw, or no cuts
        # would be needed.
        if result.space is None:
            space, state = wrap(loop.start)(problem)
        else:
            space, state = result.space, wrap(loop.start_in)(problem, result.space)
        evidence, tally = _with_guess(problem, state.evidence, guessed)
        state = state._replace(has_ended=~needs_cuts, evidence=evidence, tally=tally)
        outcome = loop.search(problem, space, state, wrap)
        found = wrap(loop.finish)(problem, space, *outcome, ~needs_cuts)
        return found._replace(kkt_point=result.kkt_point)

    return lax.cond(needs_cuts, cut, lambda: result)


def _with_guess(problem: Problem, evidence: Evidence, guessed: Guess) -> tuple[Evidence, Tally]:
    point = Point(guessed.x, guessed.value, guessed.terms)
    evidence = verdicts.after_guess(
        problem, evidence, point, guessed.gap, guessed.radius, guessed.scale
    )
    tally = Tally(guessed.num_steps, guessed.num_evals, None)
    return evidence._replace(certificate=guessed.certificate), tally


by_guess = Stage("guess", _by_guess)
by_interior = Stage("guess", _by_guess, calls_lapack=True)
by_cuts = Stage("solve", _by_cuts, has_parts=True)
by_cuts_after_guess = Stage("solve", _by_cuts_after_guess, has_parts=True, is_fallback=True)
