"""Model predictive control of many carts in a wind, with each plan started from the last one."""

import jax
import jax.numpy as jnp

import jaxsimplex

DT, HORIZON, TOP_SPEED, CARTS = 0.2, 12, 1.0, 64


def move(state, force):
    position, speed = state
    return jnp.stack([position + DT * speed + DT**2 / 2 * force, speed + DT * force])


def predict(state, forces):
    return jax.lax.scan(lambda state, force: (move(state, force),) * 2, state, forces)[1]


def plan(state, start):
    """Forces that bring the cart to rest at zero. A soft wall stands at -0.5."""

    def cost(forces):
        positions, speeds = predict(state, forces).T
        wall = jnp.exp(-4 * (positions + 0.5))
        return jnp.sum(positions**2 + 0.3 * speeds**2 + 0.1 * forces**2 + 0.1 * wall)

    return jaxsimplex.minimize(
        cost,
        start,
        constraints=lambda forces: jnp.abs(predict(state, forces)[:, 1]) - TOP_SPEED,
        bounds=(-1, 1),
    )


def drive(position, gusts, is_warm):
    def step(carry, gust):
        state, forces = carry
        solution = plan(state, jnp.where(is_warm, forces, 0))
        forces = jnp.where(solution.success, solution.x, forces)  # or keep to the last plan
        state = move(state, forces[0] + gust)
        return (state, jnp.append(forces[1:], forces[-1])), (state, solution)

    return jax.lax.scan(step, (jnp.stack([position, 0]), jnp.zeros(HORIZON)), gusts)[1]


positions = jnp.linspace(1, 5, CARTS)
gusts = 0.05 * jax.random.uniform(jax.random.key(0), (CARTS, 50), minval=-1)
drive_all, steps = jaxsimplex.batched(drive, (0, 0, None)), {}
for label, is_warm in (("cold", False), ("warm", True)):
    states, solutions = drive_all(positions, gusts, is_warm)
    steps[label], speed = solutions.num_steps.mean(), jnp.abs(states[..., 1]).max()
    distance = jnp.abs(states[:, -1, 0]).max()
    print(f"{label}: {solutions.success.mean():.1%} solved, in {steps[label]:.1f} steps each")
    print(f"  top speed {speed:.3f}; all end within {distance:.3f} of zero")
    # A gust can add 0.01 to the speed that was planned.
    assert solutions.success.mean() > 0.99 and speed < TOP_SPEED + 0.011 and distance < 0.1
assert steps["warm"] < steps["cold"]
