"""From the solver's flat result to the user's `Solution`."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxsimplex._arrays import where
from jaxsimplex._problem.precision import as_given, lowered
from jaxsimplex._problem.problem import Problem, Structure
from jaxsimplex._solution import Multipliers, Solution
from jaxsimplex._solver.loop import Result


def summarize(problem: Problem, result: Result, multipliers: Multipliers | None = None) -> Solution:
    """A solution over the flat variable, in the dtype of `x0`. Its gap is from before rounding."""
    found, history = result.value < jnp.inf, result.history
    solution = Solution(
        x=result.x,
        value=result.value,
        lower_bound=lowered(problem, result.lower_bound),
        gap=where(found, result.value - where(found, result.lower_bound, 0), jnp.inf),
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


def report(structure: Structure, flat: Solution) -> Solution:
    """The same with the structure of `x0` and of the constraints."""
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
