"""The solver's result over the flat variable, and how it becomes the user's `Solution`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import where
from jaxsimplex._problem.precision import as_given, lowered
from jaxsimplex._problem.problem import Problem, Structure
from jaxsimplex._problem.rows import Certificate
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._solution import History, Multipliers, Solution


class Result(NamedTuple):
    """A solution in the working dtype. The fields that `Solution` also has mean the same."""

    x: Array
    value: Array
    lower_bound: Array
    bound_radius: Array
    violation: Array
    status: Array
    num_steps: Array
    num_evals: Array
    # What `tol` was relative to.
    scale: Array
    is_exact: Array
    history: History | None
    # The polish begins from these. They are None unless the problem's `certify` is set, and the
    # last is there only if the guess may have done the polish's work.
    space: SearchSpace | None = None
    certificate: Certificate | None = None
    kkt_point: Any = None


def summarize(problem: Problem, result: Result, multipliers: Multipliers | None = None) -> Solution:
    """A solution over the flat variable, in the dtype of `x0`. Its gap is from before rounding."""
    is_feasible, history = result.value < jnp.inf, result.history
    solution = Solution(
        x=result.x,
        value=result.value,
        lower_bound=lowered(problem, result.lower_bound),
        gap=where(is_feasible, result.value - where(is_feasible, result.lower_bound, 0), jnp.inf),
        violation=result.violation,
        status=result.status,
        num_steps=result.num_steps,
        num_evals=result.num_evals,
        multipliers=multipliers,
        history=history and history._replace(lower_bound=lowered(problem, history.lower_bound)),
        bound_radius=result.bound_radius,
        exact=result.is_exact,
    )
    return as_given(problem, solution)


def unflattened(structure: Structure, flat: Solution) -> Solution:
    """A flat solution with the structure of `x0` and of the constraints put back."""
    unflatten, history, multipliers = structure.layout.unflatten, flat.history, flat.multipliers
    if history is not None:
        history = history._replace(x=jax.vmap(unflatten)(history.x))
    if multipliers is not None:
        constraints, equalities = structure.constraints, structure.equalities
        multipliers = Multipliers(
            constraints.layout.unflatten(multipliers.constraints) if constraints else None,
            equalities.layout.unflatten(multipliers.equalities) if equalities else None,
            unflatten(multipliers.lower),
            unflatten(multipliers.upper),
        )
    return dataclasses.replace(flat, x=unflatten(flat.x), multipliers=multipliers, history=history)
