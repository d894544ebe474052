"""Many agents cross a field of obstacles. At every step a small problem keeps each one safe."""

import jax
import jax.numpy as jnp

import jaxsimplex

OBSTACLES = jnp.array([[0.0, 0.0], [2.0, 2.2], [-2.0, 1.8], [0.5, -2.6]])
RADIUS, TOP_SPEED, DT = 1.0, 2.0, 0.1


def clearance(position):
    return jnp.linalg.norm(position - OBSTACLES, axis=1) - RADIUS


def safe_velocity(position, wanted):
    """The nearest velocity that loses at most a fifth of any clearance in one step."""

    def barriers(velocity):
        room, rate = jax.jvp(clearance, (position,), (velocity,))
        return -DT * rate - 0.2 * room

    solution = jaxsimplex.minimize(
        lambda velocity: jnp.sum((velocity - wanted) ** 2),
        jnp.zeros(2),
        constraints=[barriers, lambda velocity: jnp.linalg.norm(velocity) - TOP_SPEED],
    )
    return jnp.where(solution.success, solution.x, 0)  # standing still is always safe


def roll_out(start, filtered):
    def step(position, _):
        wanted = -start - position
        velocity = safe_velocity(position, wanted) if filtered else wanted
        return position + DT * velocity, clearance(position).min()

    end, clearances = jax.lax.scan(step, start, length=150)
    return jnp.linalg.norm(end + start) < 0.1, clearances.min()


angles = jnp.linspace(0, 2 * jnp.pi, 200, endpoint=False) + 0.01
starts = 6 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
for filtered in (False, True):
    arrived, least = jax.jit(jax.vmap(roll_out, (0, None)), static_argnums=1)(starts, filtered)
    label = "with the filter" if filtered else "without it"
    print(f"{label}: {(least < 0).sum()} of 200 collide, and {arrived.sum()} arrive")
assert least.min() >= 0 and arrived.mean() > 0.8
