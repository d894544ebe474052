"""The answer, checked against the user's own functions. A check can only withdraw a status."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    larger,
    smaller,
)
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.measures import smallest
from jaxsimplex._oracle.rounding import DATA_ROUNDINGS
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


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
    # In a second reading, a variable that was solved for may have been clipped by its slack.
    share = DATA_ROUNDINGS * problem.given_eps if problem.has_second_reading else 8 * epsilon(x)
    terms = problem.feas_tol * size + share * setting.subspace.sizes(x)
    residuals = jnp.abs(setting.equalities.residual(x))
    allowance = dot(jnp.abs(setting.equalities.matrix), terms)
    return ~jnp.all(residuals <= allowance + setting.rounding_left(setting.subspace.sizes(x)))
