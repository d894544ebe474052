"""Make the guess, and check it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, smaller, where
from jaxsimplex._backend.xla import once
from jaxsimplex._newton.check import check
from jaxsimplex._newton.iterate import iterate
from jaxsimplex._newton.local import Piece
from jaxsimplex._newton.model import excesses_at
from jaxsimplex._newton.optimum import Optimum, on_bounds, optimality, optimum_of
from jaxsimplex._newton.pieces import choosers
from jaxsimplex._newton.state import CONVERGED, Iterate
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle import measures, rounding
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# The guess may take this many steps, and this many more for each variable.
_STEPS, _STEPS_A_VARIABLE = 40, 20
# The roundings by which a row may be exceeded where the feasible set has no interior.
_SLACK = 8.0
# Rounding cannot matter if this many times its estimate is within the tolerance.
_MARGIN = 1e4
# From this many equalities on, a guess with slots for the free variables alone repays compiling.
_MANY_EQUALITIES, _SPARE_SLOTS = 48, 4


class Guess(NamedTuple):
    x: Array
    # It is inf unless x is feasible.
    value: Array
    terms: Array
    # A bound that holds everywhere, or -inf, and whether it is within `tol` of the value.
    bound: Array
    is_proved: Array
    scale: Array
    num_steps: Array
    num_evals: Array
    # Whether the optimality conditions hold to rounding as well.
    is_exact: Array
    # For derivatives: the rows and weights of its cuts; and if no function has pieces, the optimum.
    cuts: tuple[Array, Array] | None
    optimum: Optimum | None


def is_guessed(problem: Problem) -> bool:
    """Whether a solve begins with a guess. A history is there to show cuts, so it rules one out."""
    structure = problem.structure
    return structure.method.guesses and not structure.history and problem.forms.allow_guess


@jax.jit
def guess(problem: Problem, setting: Setting, is_wanted: Array) -> Guess:
    size, count = problem.start.size, problem.num_equalities
    if not (_MANY_EQUALITIES <= count < size):
        return _guess(problem, setting, size, is_wanted)
    # Redundant equalities leave more variables free than their number shows.
    few = size - count + _SPARE_SLOTS
    fits = setting.subspace.free.sum() <= few
    return lax.cond(
        fits,
        lambda: _guess(problem, setting, few, is_wanted & fits),
        lambda: _guess(problem, setting, size, is_wanted & ~fits),
    )


def _guess(problem: Problem, setting: Setting, num_slots: int, is_wanted: Array) -> Guess:
    # One step is left for the cuts, so that they can report.
    most = jnp.minimum(problem.max_steps - 1, _STEPS + _STEPS_A_VARIABLE * problem.start.size)
    start, forms = (
        jnp.clip(problem.start, setting.lower, setting.upper),
        problem.forms,
    )
    none = Piece(jnp.full(num_slots, NO_ROW, jnp.int32), {}), jnp.zeros(num_slots, start.dtype)
    task = Task(problem, setting, most)
    end = iterate(task, start, *none, is_wanted)
    local, x, is_converged, eps = end.local, end.local.x, end.stage == CONVERGED, epsilon(start)
    scale = end.residuals.scale
    terms = dot(end.residuals.sizes, jnp.abs(x)) + jnp.abs(local.value)
    # Where a quadratic's terms are too small for their rounding to matter, its data are not read.
    is_clean = (_MARGIN * eps * terms < problem.aim * scale) & forms.has_one_hessian
    hidden = lax.cond(
        local.is_finite & ~is_clean, lambda: _data_terms(problem, end), lambda: 0 * scale
    )

    excess = excesses_at(task, local)
    is_feasible = local.is_finite & jnp.all(excess <= 0) & jnp.all(setting.place(x) == x)
    if problem.num_constraints + problem.num_equalities and not forms.has_curved_rows:
        is_feasible = lax.cond(
            is_converged & ~is_feasible,
            lambda: _is_within_allowance(problem, setting, x),
            lambda: is_feasible,
        )
    # Terms that cancel inside the objective are part of its scale.
    scale = larger(scale, smaller(hidden, 1))
    probes, noise = where(is_converged, most - end.num_steps, 0), rounding.CHARGE * eps * hidden
    gap, num_probes = check(task, end, noise + end.stray, scale, probes)
    gap = once(gap)
    gap = once(where(is_converged, gap + rounding.padding(problem, gap, scale), jnp.inf))
    is_proved = is_feasible & (gap <= problem.tol * scale)
    is_exact = is_proved & optimality(task, end)[1]

    cuts = optimum = None
    if problem.structure.certify:
        optimum = optimum_of(end, is_exact).with_slots(x.size)
        rows = jnp.pad(optimum.pieces.row, (1, 0), constant_values=OBJECTIVE)
        cuts = rows, jnp.pad(optimum.weights, (1, 0), constant_values=1)
        if choosers(problem):
            optimum = None
        elif problem.structure.only_guess:  # no polish is compiled, so the caller must try again
            is_proved = is_exact
    return Guess(
        where(is_exact, on_bounds(problem, setting, end), x),
        where(is_feasible, local.value, jnp.inf),
        terms + hidden,
        where(gap < jnp.inf, local.value - gap, -jnp.inf),
        is_proved,
        scale,
        end.num_steps + num_probes,
        end.num_evals + num_probes,
        is_exact,
        cuts,
        optimum,
    )


def _data_terms(problem: Problem, end: Iterate) -> Array:
    x, rows = end.local.x, end.model.cuts.row
    terms = rounding.linearize(problem, "objective", x)[2](jnp.ones(1, x.dtype))
    if problem.forms.has_curved_rows:
        weights = jnp.zeros(1 + problem.num_constraints, x.dtype)
        weights = weights.at[jnp.maximum(rows, 0)].add(end.model.slots.multipliers, mode="drop")
        terms += rounding.linearize(problem, "constraints", x)[2](weights[1:])
    return terms


def _is_within_allowance(problem: Problem, setting: Setting, x: Array) -> Array:
    sizes = measures.sizes(problem, setting, x, x, jnp.ones_like(x))
    rounded = smaller(_SLACK * epsilon(x) * sizes.terms, sizes.allowance)
    is_within = sizes.excess <= where(sizes.range > 0, rounded, sizes.allowance)
    return jnp.all(is_within) & jnp.all((setting.lower <= x) & (x <= setting.upper))
