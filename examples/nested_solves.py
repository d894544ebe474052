"""Price two shared resources by minimizing a dual function that is itself an optimization.

Each of 30 plants picks its output to maximize profit at the given prices. The dual function is
convex in the prices, and its gradient comes from differentiating through the inner solves.
"""

import jax
import jax.numpy as jnp

import jaxsimplex

value_key, use_key = jax.random.split(jax.random.key(0))
values = jax.random.uniform(value_key, (30,), minval=1, maxval=3)
uses = jax.random.uniform(use_key, (30, 2), minval=0.2, maxval=1)
supply = jnp.array([20.0, 21.0])


def plan(value, cost):
    return jaxsimplex.minimize(
        lambda q: cost * q - value * jnp.log1p(q), 0.0, bounds=(0, 4), refine=True
    )


def dual(prices):
    return prices @ supply - jax.vmap(plan)(values, uses @ prices).value.sum()


market = jaxsimplex.minimize(dual, jnp.ones(2), bounds=(0, 10))
direct = jaxsimplex.minimize(
    lambda q: -values @ jnp.log1p(q),
    jnp.zeros(30),
    constraints=lambda q: q @ uses - supply,
    bounds=(0, 4),
    multipliers=True,
)
print(f"by prices, in 2 variables: welfare {market.value:.3f}, prices {market.x}")
prices = direct.multipliers.constraints
print(f"directly, in 30 variables: welfare {-direct.value:.3f}, prices {prices}")
assert market.success and direct.success and abs(market.value + direct.value) < 5e-3
