"""From the solver's flat result to the user's `Solution`."""

import jax
import jax.numpy as jnp

from jaxsimplex._problem.problem import Structure
from jaxsimplex._solution import Multipliers, Solution
from jaxsimplex._solver.loop import Result


def report(structure: Structure, result: Result, prices: Multipliers | None = None) -> Solution:
    unflatten, history = structure.layout.unflatten, result.history
    if history is not None:
        history = history._replace(x=jax.vmap(unflatten)(history.x))
    if prices is not None:
        constraints, equalities = structure.constraints, structure.equalities
        prices = Multipliers(
            constraints.layout.unflatten(prices.constraints) if constraints else None,
            equalities.layout.unflatten(prices.equalities) if equalities else None,
            unflatten(prices.lower),
            unflatten(prices.upper),
        )
    found = jnp.isfinite(result.value)
    return Solution(
        x=unflatten(result.x),
        value=result.value,
        lower_bound=result.lower_bound,
        gap=jnp.where(found, result.value - jnp.where(found, result.lower_bound, 0), jnp.inf),
        violation=result.violation,
        status=result.status,
        num_steps=result.num_steps,
        num_evals=result.num_evals,
        multipliers=prices,
        history=history,
        bound_radius=result.bound_radius,
    )
