"""The answer, checked against the user's own functions. A check can only withdraw a status."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    generic_direction,
    grain,
    larger,
    natural_size,
    smaller,
    where,
)
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.measures import smallest
from jaxsimplex._oracle.rounding import APART
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.verdicts import concavity_margin


def violation(problem: Problem, x: Array) -> Array:
    """The largest violation at `x`, in the user's units. NaN counts as inf."""
    outside = larger(problem.parameters.lower - x, x - problem.parameters.upper).max()

    def of_functions() -> Array:
        residuals = jnp.abs(functions.values(problem, "equalities", x))
        rows = jnp.concatenate([functions.values(problem, "constraints", x), residuals])
        return jnp.max(rows, initial=0)

    return smaller(lax.cond(outside <= 0, of_functions, lambda: outside), jnp.inf)


def misses_equalities(problem: Problem, setting: Setting, x: Array) -> Array:
    """Whether `x` is off them by more than `feas_tol`, as when one was taken for redundant."""
    least = 1 if problem.structure.feas_tol_given else smallest(problem)
    size = jnp.abs(x) + larger(smaller(jnp.abs(x).max(), 1), least)
    terms = problem.feas_tol * size + 8 * epsilon(x) * setting.subspace.sizes(x)
    residuals = jnp.abs(setting.equalities.residual(x))
    return ~jnp.all(residuals <= dot(jnp.abs(setting.equalities.matrix), terms))


def has_concave_row(problem: Problem, setting: Setting, x: Array) -> Array:
    """Whether a constraint lies above its chord on either of two short segments near `x`.

    Cuts alone would not show it: those of a concave constraint keep only feasible points.
    """
    half = smaller(natural_size(x), setting.upper - setting.lower) / 4
    middle = larger(smaller(x, setting.upper - 1.5 * half), setting.lower + 1.5 * half)
    first, second = generic_direction(np.zeros(2 * x.size, x.dtype)).reshape(2, -1)
    points = middle[None] + half[None] * np.stack([0 * first, first, -first, second, -second])

    def rows_at(point: Array) -> Array:
        on_branch = setting.is_on_branch(problem, point)
        return where(on_branch, functions.values(problem, "constraints", point), jnp.inf)

    rows = lax.map(rows_at, points)
    sizes = jnp.abs(rows).sum(0) + 4 * jnp.abs(rows - rows[:1]).sum(0)
    chords = rows[1:].reshape(2, 2, -1).sum(1).min(0) / 2
    return jnp.any(rows[0] - chords > concavity_margin(problem) * sizes + 2 * APART * grain(rows))
