"""Train a forecast of returns through a portfolio that limits its tail risk (CVaR), with Optax.

The forecast is judged by the portfolios that it leads to, and not by its own errors.
"""

import jax
import jax.numpy as jnp
import optax

import jaxsimplex

ASSETS, FEATURES, SCENARIOS, DAYS = 5, 3, 60, 128
TAIL, AVERSION, SPREAD = 0.1, 0.2, 0.01


def portfolio(forecast, scenarios):
    """Rockafellar and Uryasev's form. Without the last term, x would jump between vertices."""

    def cost(v):
        risk = v["level"] + jnp.maximum(-scenarios @ v["weights"] - v["level"], 0).mean() / TAIL
        return AVERSION * risk - forecast @ v["weights"] + SPREAD * v["weights"] @ v["weights"]

    return jaxsimplex.minimize(
        cost,
        {"weights": jnp.full(ASSETS, 1 / ASSETS), "level": 0.0},
        equalities=lambda v: v["weights"].sum() - 1,
        bounds=({"weights": 0, "level": None}, None),
        refine=True,  # or only a solve that is differentiated would be exact
    )


def loss(model, features, scenarios, returns):
    solutions = jax.vmap(portfolio)(features @ model, scenarios)
    # Only an exact solve vouches for its derivative, and a failed one's is NaN.
    weights = jnp.where(solutions.exact[:, None], solutions.x["weights"], 0)
    return -jnp.mean(jnp.sum(weights * returns, axis=1)), solutions.exact.mean()


def market(key, truth):
    """Daily returns, of which a part can be foreseen."""
    keys = jax.random.split(key, 3)
    features = jax.random.normal(keys[0], (DAYS, FEATURES))
    scenarios = 0.01 * jax.random.t(keys[1], 4, (DAYS, SCENARIOS, ASSETS))
    return (
        features,
        scenarios,
        features @ truth + 0.005 * jax.random.normal(keys[2], (DAYS, ASSETS)),
    )


truth = 0.004 * jax.random.normal(jax.random.key(0), (FEATURES, ASSETS))
training, held_out = (market(jax.random.key(seed), truth) for seed in (1, 2))
optimizer, model = optax.adam(3e-4), jnp.zeros((FEATURES, ASSETS))
state, with_gradient = optimizer.init(model), jax.jit(jax.value_and_grad(loss, has_aux=True))

(before, _), _ = with_gradient(model, *held_out)
for _ in range(60):
    updates, state = optimizer.update(with_gradient(model, *training)[1], state)
    model = optax.apply_updates(model, updates)
(after, exact), _ = with_gradient(model, *held_out)
(ideal, _), _ = with_gradient(truth, *held_out)

print(f"Daily return on held-out days: {-before:.2%} untrained, and {-after:.2%} trained.")
print(f"The true model earns {-ideal:.2%}. {exact:.1%} of the solves were exact.")
assert exact > 0.95 and before - after > 0.8 * (before - ideal) > 0
