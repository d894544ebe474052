"""Learn the hidden costs behind observed decisions, by gradient descent through the solver.

Each decision tracks a target, pays an absolute cost to move each coordinate, and stays in a ball.
"""

import jax
import jax.numpy as jnp
import optax

import jaxsimplex


def decide(params, target):
    return jaxsimplex.minimize(
        lambda x: jnp.sum((x - target) ** 2) / 2 + jnp.exp(params["log_costs"]) @ jnp.abs(x),
        jnp.zeros(3),
        constraints=lambda x: jnp.linalg.norm(x) - params["reach"],
        refine=True,
    )


def loss(params, targets, observed):
    solutions = jax.vmap(decide, (None, 0))(params, targets)
    # Only an exact solve vouches for its derivative, and a failed one's is NaN.
    errors = jnp.where(solutions.exact[:, None], solutions.x - observed, 0)
    return jnp.mean(errors**2)


def train():
    """The true parameters, and those learned from 128 decisions."""
    truth = {"log_costs": jnp.log(jnp.array([0.3, 0.8, 1.4])), "reach": jnp.array(2.5)}
    targets = 2 * jax.random.normal(jax.random.key(0), (128, 3))
    observed = jax.vmap(decide, (None, 0))(truth, targets).x
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params, targets, observed), state)
        return optax.apply_updates(params, updates), state

    params = {"log_costs": jnp.zeros(3), "reach": jnp.ones(())}
    state = optimizer.init(params)
    for _ in range(200):
        params, state = step(params, state)
    return truth, params


if __name__ == "__main__":
    for name, params in zip(("true", "learned"), train(), strict=True):
        print(
            f"{name:8} costs {jnp.exp(params['log_costs']).round(3)}, reach {params['reach']:.3f}"
        )
