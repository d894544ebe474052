"""Guess the solution of a problem with a smooth objective, by Newton's method from x0.

A guess claims nothing by having converged. It comes with a gap that `guess_bound.py` proves from
tangents, and `_simplex/verdicts.py` decides whether that is small enough.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import CANCELLED, dot, epsilon, larger, where
from jaxsimplex._backend.xla import once
from jaxsimplex._newton.evaluation import Evaluation, Piece, Task
from jaxsimplex._newton.guess_bound import prove_gap
from jaxsimplex._newton.iterate import CONVERGED, Iterate, iterate
from jaxsimplex._newton.model import excesses_at
from jaxsimplex._newton.optimality import kkt_point_of, on_bounds, optimality
from jaxsimplex._newton.pieces import choosers
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, Certificate
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import gap_padding, measure_rows, rounding_error, value_scale

# The guess may take this many steps, and this many more for each variable. An LP takes 2 to 5 for
# each. With fewer, hard ones would go to the cuts. With more, a failure would cost more than they
# do.
_STEPS, _STEPS_FOR_EACH_VARIABLE = 40, 20
# The data's terms are not read if this many times the other rounding is within the tolerance. With
# less, terms that cancel might matter unseen. With more, most small QPs would pay for reading them.
_ROUNDING_MARGIN = 1e4
# From this many equalities on, a second guess is compiled that has directions for the free
# variables alone. It is 40% faster at 100 variables. With fewer equalities, it does not repay its
# compiling.
_MANY_EQUALITIES = 48
# It has this many spare directions, since a redundant equality leaves one more variable free.
_SPARE_DIRECTIONS = 4


class Guess(NamedTuple):
    x: Array
    # The value is inf unless x is feasible.
    value: Array
    terms: Array
    # A gap, or inf; how far from x it holds; and what `tol` is relative to.
    gap: Array
    radius: Array
    scale: Array
    num_steps: Array
    num_evals: Array
    # Whether the gap is closed, and the optimality conditions hold to rounding as well.
    is_exact: Array
    # These are kept if `certify` is set. The second is None if the polish must find the pieces.
    certificate: Certificate | None
    kkt_point: Any


def is_guessed(problem: Problem) -> bool:
    """Whether a solve begins with a guess. A history is there to show cuts, so it rules one out."""
    structure = problem.structure
    may_guess = structure.method.guesses and not structure.history
    return structure.is_interior or (may_guess and problem.forms.allow_guess)


@jax.jit
def guess(problem: Problem, space: SearchSpace, is_wanted: Array) -> Guess:
    size, count = problem.start.size, problem.num_equalities
    if not (_MANY_EQUALITIES <= count < size):
        return _guess(problem, space, size, is_wanted)
    few = size - count + _SPARE_DIRECTIONS
    fits = space.subspace.free.sum() <= few
    return lax.cond(
        fits,
        lambda: _guess(problem, space, few, is_wanted & fits),
        lambda: _guess(problem, space, size, is_wanted & ~fits),
    )


def _guess(problem: Problem, space: SearchSpace, num_directions: int, is_wanted: Array) -> Guess:
    start = jnp.clip(problem.start, space.lower, space.upper)
    # One step is left for the cuts, so that they can report.
    most = jnp.minimum(problem.max_steps - 1, _STEPS + _STEPS_FOR_EACH_VARIABLE * start.size)
    task, no_pieces = Task(problem, space, most), jnp.full(num_directions, NO_ROW, jnp.int32)
    end = iterate(
        task, start, Piece(no_pieces, {}), jnp.zeros_like(no_pieces, start.dtype), is_wanted
    )
    here, x, has_converged, scale = (
        end.here,
        end.here.x,
        end.phase == CONVERGED,
        end.residuals.scale,
    )

    terms = dot(end.residuals.slope_terms, jnp.abs(x)) + jnp.abs(here.value)
    is_clean = _ROUNDING_MARGIN * problem.function_eps * terms < problem.target_tol * scale
    is_clean &= problem.forms.has_constant_hessian
    data_terms = lax.cond(
        here.is_finite & ~is_clean, lambda: _data_terms(problem, end), lambda: 0 * scale
    )
    scale = larger(scale, value_scale(problem, x, here.value, 0 * scale, data_terms))
    rounding = rounding_error(problem, data_terms) + end.unexplained_error
    most_probes = where(has_converged, most - end.num_steps, 0)
    gap, num_probes = prove_gap(task, end, rounding, scale, most_probes)
    gap = once(gap)
    gap = once(where(has_converged, gap + gap_padding(problem, gap, scale), jnp.inf))
    is_feasible = _is_feasible(task, here, has_converged)
    is_exact = is_feasible & (gap <= problem.tol * scale) & optimality(task, end)[1]

    certificate = kkt_point = None
    if problem.structure.certify:
        kkt_point = kkt_point_of(end, is_exact).with_directions(x.size)
        rows = jnp.pad(kkt_point.pieces.row, (1, 0), constant_values=OBJECTIVE)
        weights = jnp.pad(kkt_point.weights, (1, 0), constant_values=1)
        certificate = Certificate(jnp.broadcast_to(x, (x.size + 1, x.size)), rows, weights)
        if choosers(problem):
            kkt_point = None
        elif problem.structure.only_guess:
            # No polish is compiled, so a guess that is not exact must fail, for the caller to
            # retry.
            gap = where(is_exact, gap, jnp.inf)
    return Guess(
        x=where(is_exact, on_bounds(task, end), x),
        value=where(is_feasible, here.value, jnp.inf),
        terms=terms + data_terms,
        gap=gap,
        radius=jnp.full_like(gap, jnp.inf),
        scale=scale,
        num_steps=end.num_steps + num_probes,
        num_evals=end.num_evals + num_probes,
        is_exact=is_exact,
        certificate=certificate,
        kkt_point=kkt_point,
    )


def _data_terms(problem: Problem, end: Iterate) -> Array:
    """The terms of the Lagrangian that only its data show, since they cancel inside a function."""
    x, rows = end.here.x, end.model.tangents.row
    terms = functions.linearize_with_terms(problem, "objective", x)[2](jnp.ones(1, x.dtype))
    if problem.forms.has_curved_rows:
        weights = jnp.zeros(1 + problem.num_constraints, x.dtype)
        multipliers = end.model.working_set.multipliers
        weights = weights.at[jnp.maximum(rows, 0)].add(multipliers, mode="drop")
        terms += functions.linearize_with_terms(problem, "constraints", x)[2](weights[1:])
    return terms


def _is_feasible(task: Task, here: Evaluation, has_converged: Array) -> Array:
    """Every row is met. Affine ones may leave no interior, so they may be exceeded by rounding."""
    problem, space, x = task.problem, task.space, here.x
    is_met = here.is_finite & jnp.all(excesses_at(task, here) <= 0) & jnp.all(space.place(x) == x)
    if not problem.has_rows or problem.forms.has_curved_rows:
        return is_met

    def is_within_rounding() -> Array:
        rows = measure_rows(problem, space, x, x, jnp.ones_like(x))
        is_inside = jnp.all((space.lower <= x) & (x <= space.upper))
        return rows.are_met(CANCELLED * epsilon(x)).all() & is_inside

    return lax.cond(has_converged & ~is_met, is_within_rounding, lambda: is_met)
