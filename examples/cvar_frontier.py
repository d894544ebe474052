"""The efficient frontier of return against tail risk (CVaR), in one `vmap`."""

import jax
import jax.numpy as jnp

import jaxsimplex

ASSETS, SCENARIOS, WORST = 6, 400, 20
noise = jax.random.t(jax.random.key(0), 4, (SCENARIOS, ASSETS))
means = jnp.linspace(0.2, 1.2, ASSETS)  # percent a month
returns = means + jnp.linspace(0.5, 4, ASSETS) * (noise - noise.mean(0))


def cvar(weights):
    """The mean loss in the worst 5% of scenarios, written as it is defined."""
    return jax.lax.top_k(-returns @ weights, WORST)[0].mean()


def least_risk(target):
    return jaxsimplex.minimize(
        cvar,
        jnp.zeros(ASSETS),
        constraints=lambda weights: target - means @ weights,
        equalities=lambda weights: weights.sum() - 1,
        bounds=(0, 1),
    )


targets = jnp.linspace(0.3, 1.35, 8)
frontier = jax.jit(jax.vmap(least_risk))(targets)
for target, status, risk, weights in zip(
    targets, frontier.status, frontier.value, frontier.x, strict=True
):
    shares = " ".join(f"{weight:4.0%}" for weight in weights)
    outcome = f"CVaR {risk:.2f}%, weights {shares}" if jnp.isfinite(risk) else ""
    print(f"return {target:.2f}%: {jaxsimplex.Status(int(status)).name} {outcome}")
print("No mix can return more than the best asset's 1.20%.")
assert frontier.success[:6].all() and jnp.all(jnp.diff(frontier.value[:6]) > 0)
assert frontier.status[-1] == jaxsimplex.Status.INFEASIBLE
