"""Learn the values behind observed choices, where each choice is the solution of an LP.

An LP's solution jumps from vertex to vertex as its costs change, so its derivative is zero. Its
mean under noisy costs is smooth, and `optax.perturbations` differentiates that.
"""

import jax
import jax.numpy as jnp
import optax

import jaxsimplex

SIZES, CAPACITY = jnp.array([1.0, 2.0, 1.5, 1.0, 2.5, 0.5]), 4.0


def pack(values):
    """The share of each item to take: a fractional knapsack."""
    return jaxsimplex.minimize(
        lambda x: -values @ x,
        jnp.zeros(6),
        constraints=lambda x: SIZES @ x - CAPACITY,
        bounds=(0, 1),
    ).x


def pack_by_sorting(values):
    """The same, by taking the best value for its size first."""
    order = jnp.argsort(-values / SIZES)
    room = CAPACITY - jnp.cumsum(SIZES[order]) + SIZES[order]
    return jnp.zeros(6).at[order].set(jnp.clip(room / SIZES[order], 0, 1)) * (values > 0)


smooth_pack = optax.perturbations.make_perturbed_fun(pack, num_samples=16, sigma=0.3)
truth_key, feature_key, noise_key = jax.random.split(jax.random.key(0), 3)
truth, features = jax.random.normal(truth_key, (4, 6)), jax.random.normal(feature_key, (256, 4))
observed = jax.vmap(pack_by_sorting)(features @ truth)
train, test = slice(0, 128), slice(128, None)
optimizer = optax.adam(0.05)


def loss(weights, key):
    choices = jax.vmap(smooth_pack)(jax.random.split(key, 128), features[train] @ weights)
    return jnp.mean((choices - observed[train]) ** 2)


def step(carry, key):
    weights, state = carry
    updates, state = optimizer.update(jax.grad(loss)(weights, key), state)
    return (optax.apply_updates(weights, updates), state), None


first = jnp.full((4, 6), 0.01)
(learned, _), _ = jax.lax.scan(
    step, (first, optimizer.init(first)), jax.random.split(noise_key, 150)
)
before, after, ideal = (
    jnp.abs(jax.vmap(pack)(features[test] @ weights) - observed[test]).mean()
    for weights in (first, learned, truth)
)
print(f"Mean error of unseen choices: {before:.3f} before training, and {after:.3f} after.")
print(f"With the true weights, the LP and sorting differ by {ideal:.0e}.")
assert after < before / 5 and ideal < 1e-4
