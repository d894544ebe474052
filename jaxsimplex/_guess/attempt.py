"""Make the guess, and check it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, larger, smaller
from jaxsimplex._guess import newton
from jaxsimplex._guess.check import check
from jaxsimplex._guess.form import forms_of
from jaxsimplex._guess.model import Local, excesses_at
from jaxsimplex._guess.slots import ActiveSet
from jaxsimplex._oracle import measures, rounding
from jaxsimplex._oracle.rows import OBJECTIVE
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# The guess may take this many steps, and this many more for each variable.
_STEPS, _STEPS_A_VARIABLE = 40, 20
# The roundings by which a row may be exceeded where the feasible set has no interior.
_SLACK = 8.0
# Rounding cannot matter if this many times its estimate is within the tolerance.
_MARGIN = 1e4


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
    # For derivatives: the points, rows and weights of its cuts; and for an LP or QP, its slots.
    cuts: tuple[Array, Array, Array] | None
    active_set: ActiveSet | None


def is_guessed(problem: Problem) -> bool:
    """Whether a solve begins with a guess. A history is there to show cuts, so it rules one out."""
    structure = problem.structure
    return structure.method.guesses and not structure.history and forms_of(structure).allow_guess


@jax.jit
def guess(problem: Problem, setting: Setting, is_wanted: Array) -> Guess:
    # One step is left for the cuts, so that they can report.
    most = jnp.minimum(problem.max_steps - 1, _STEPS + _STEPS_A_VARIABLE * problem.start.size)
    end, forms = newton.iterate(problem, setting, is_wanted, most), forms_of(problem.structure)
    local, x, cuts = end.local, end.local.x, end.model.cuts
    is_converged, eps = end.stage == newton.CONVERGED, epsilon(x)
    scale = newton.scale_of(problem, local, end.model)
    terms = jnp.sum(newton.slope_sizes(setting, local, end.model) * jnp.abs(x)) + jnp.abs(
        local.value
    )
    # Where a quadratic's terms are too small for their rounding to matter, its data are not read.
    is_clean = (_MARGIN * eps * terms < problem.aim * scale) & forms.has_one_hessian
    hidden = lax.cond(
        local.is_finite & ~is_clean, lambda: _data_terms(problem, local), lambda: 0 * scale
    )

    excess = excesses_at(setting, local)
    is_feasible = local.is_finite & jnp.all(excess <= 0) & jnp.all(setting.place(x) == x)
    if problem.num_constraints + problem.num_equalities and not forms.has_curved_rows:
        is_feasible = lax.cond(
            is_converged & ~is_feasible,
            lambda: _is_within_allowance(problem, setting, x),
            lambda: is_feasible,
        )
    # Terms that cancel inside the objective are part of its scale.
    scale = larger(scale, smaller(hidden, 1))
    probes, noise = jnp.where(is_converged, most - end.num_steps, 0), rounding.CHARGE * eps * hidden
    found = check(problem, setting, local, end.model, noise + end.surprise, scale, probes)
    gap = jnp.where(is_converged, found.gap + rounding.padding(problem, found.gap, scale), jnp.inf)
    is_proved = is_feasible & (gap <= problem.tol * scale)

    held = active_set = None
    if problem.structure.certify:
        points = jnp.broadcast_to(x, (x.size, x.size)) if cuts.point is None else cuts.point
        rows = jnp.pad(cuts.row, (1, 0), constant_values=OBJECTIVE)
        held = (
            jnp.concatenate([x[None], points]),
            rows,
            jnp.pad(found.prices, (1, 0), constant_values=1),
        )
        if forms.is_plain_qp:
            active_set = ActiveSet(
                end.model.slots._replace(prices=found.prices), cuts.row, is_proved
            )
    return Guess(
        x,
        jnp.where(is_feasible, local.value, jnp.inf),
        terms + hidden,
        jnp.where(gap < jnp.inf, local.value - gap, -jnp.inf),
        is_proved,
        scale,
        end.num_steps + found.num_probes,
        end.num_evals + found.num_probes,
        held,
        active_set,
    )


def _data_terms(problem: Problem, local: Local) -> Array:
    terms = rounding.linearize(problem, "objective", local.x)[2](jnp.ones(1, local.x.dtype))
    if forms_of(problem.structure).has_curved_rows:
        terms += rounding.linearize(problem, "constraints", local.x)[2](local.weights)
    return terms


def _is_within_allowance(problem: Problem, setting: Setting, x: Array) -> Array:
    sizes = measures.sizes(problem, setting, x, x, jnp.ones_like(x))
    rounded = smaller(_SLACK * epsilon(x) * sizes.terms, sizes.allowance)
    is_within = sizes.excess <= jnp.where(sizes.range > 0, rounded, sizes.allowance)
    return jnp.all(is_within) & jnp.all((setting.lower <= x) & (x <= setting.upper))
