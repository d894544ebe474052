"""Give the polished point as the answer, if it is as good."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    epsilon,
    larger,
    select,
    smaller,
)
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.checks import violation
from jaxsimplex._solver.loop import Result

# The point may exceed a constraint by this many roundings, by item size.
_ROUNDINGS = {4: 16, 8: 1000}


def refined(
    problem: Problem, result: Result, setting: Setting, x: Array, is_converged: Array
) -> Result:
    """The result at the polished point, if that is feasible up to rounding and proved as well."""
    eps = epsilon(x)
    value = functions.values(problem, "objective", x)[0]
    sizes = setting.subspace.sizes(x) + jnp.abs(x - result.x)
    share = smaller(problem.feas_tol, _ROUNDINGS[x.dtype.itemsize] * eps)
    rows = functions.values(problem, "constraints", x)

    def is_within_rounding() -> Array:
        allowed = share * functions.row_sizes(problem, x, sizes[None])[0]
        return jnp.all(rows <= larger(functions.values(problem, "constraints", result.x), allowed))

    is_feasible = lax.cond(jnp.all(rows <= 0), lambda: jnp.ones((), bool), is_within_rounding)
    is_feasible &= jnp.all(jnp.abs(setting.subspace.lift(x) - x) <= share * sizes)
    gap = larger(problem.tol * result.scale, result.value - result.lower_bound)
    is_proved = (value - result.lower_bound <= gap) & (is_converged | (value <= result.value))
    better = result._replace(
        x=x,
        value=value,
        lower_bound=smaller(result.lower_bound, value),
        bound_radius=larger(result.bound_radius - jnp.abs(x - result.x).max(), 0),
        violation=violation(problem, x),
    )
    return select(is_feasible & is_proved, better, result)
