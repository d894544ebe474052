"""Many arms reach for their own goals. Each step of each arm is a QP in its joint velocities."""

import jax
import jax.numpy as jnp

import jaxsimplex

LENGTHS = jnp.array([0.4, 0.3, 0.25, 0.2, 0.15])
MOST_ANGLE, TOP_SPEED, DT, ARMS = 1.25, 1.5, 0.05, 256


def hand(angles):
    """Where a planar arm ends."""
    headings = jnp.cumsum(angles)
    return jnp.stack([LENGTHS @ jnp.cos(headings), LENGTHS @ jnp.sin(headings)])


def joint_velocities(angles, goal):
    """Close a fifth of the distance in one step, as far as speeds and joint limits allow."""
    jacobian, wanted = jax.jacfwd(hand)(angles), 0.2 * (goal - hand(angles)) / DT
    return jaxsimplex.minimize(
        lambda v: jnp.sum((jacobian @ v - wanted) ** 2) + 1e-2 * v @ v,
        jnp.zeros_like(angles),
        constraints=lambda v: jnp.abs(angles + DT * v) - MOST_ANGLE,
        bounds=(-TOP_SPEED, TOP_SPEED),
    )


def reach(goal):
    def step(angles, _):
        solution = joint_velocities(angles, goal)
        angles += DT * jnp.where(solution.success, solution.x, 0)  # standing still is allowed
        return angles, (solution.success, jnp.abs(angles).max())

    end, (successes, bends) = jax.lax.scan(step, jnp.full(5, 0.3), length=100)
    return jnp.linalg.norm(hand(end) - goal), successes.mean(), bends.max()


# Each goal is where some pose puts the hand, so it can be reached.
poses = jax.random.uniform(jax.random.key(0), (ARMS, 5), minval=-0.6, maxval=1.2)
misses, solved, bends = jaxsimplex.batched(reach)(jax.vmap(hand)(poses))
print(f"{solved.mean():.2%} of {100 * ARMS} QPs were solved.")
print(f"{(misses < 1e-3).sum()} of {ARMS} hands ended within a millimetre of their goals.")
print(f"The largest angle was {bends.max():.4f}, against a limit of {MOST_ANGLE}.")
assert solved.mean() > 0.999 and (misses < 1e-3).mean() > 0.95 and bends.max() <= MOST_ANGLE + 1e-5
