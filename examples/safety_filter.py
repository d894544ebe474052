"""A soft safety filter: the velocity nearest to the wanted one that keeps an agent clear.

Agents that start inside obstacles cannot satisfy every barrier, so a hard filter would be
infeasible. Make the barriers soft by a hinge, which adds no variable. Slack variables give the same
answer, and suit few rows, since the Newton guess then solves a QP.
"""

import jax
import jax.numpy as jnp

import jaxsimplex

OBSTACLES = jnp.array([[0.0, 0.0], [2.0, 2.2], [-2.0, 1.8], [0.5, -2.6]])
RADIUS, TOP_SPEED, DT = 1.0, 1.0, 0.1
# Larger than any multiplier of the hard filter, so that the barriers hold whenever they can.
WEIGHT = 1e4


def clearance(position):
    return jnp.linalg.norm(position - OBSTACLES, axis=1) - RADIUS


def barriers(position, velocity):
    """At most zero if a step loses no more than a fifth of any clearance."""
    room, rate = jax.jvp(clearance, (position,), (velocity,))
    return -DT * rate - 0.2 * room


def by_hinge(position, wanted):
    def cost(velocity):
        excess = jnp.maximum(barriers(position, velocity), 0)
        return jnp.sum((velocity - wanted) ** 2) + WEIGHT * excess.sum()

    # The gap bounds only the value, and it is the velocity that gets used.
    return jaxsimplex.minimize(cost, jnp.zeros(2), bounds=(-TOP_SPEED, TOP_SPEED), refine=True)


def by_slack(position, wanted):
    return jaxsimplex.minimize(
        lambda v: jnp.sum((v["velocity"] - wanted) ** 2) + WEIGHT * v["slack"].sum(),
        {"velocity": jnp.zeros(2), "slack": jnp.zeros(len(OBSTACLES))},
        constraints=lambda v: barriers(position, v["velocity"]) - v["slack"],
        bounds=({"velocity": -TOP_SPEED, "slack": 0}, {"velocity": TOP_SPEED, "slack": None}),
    )


def roll_out(start):
    def step(position, _):
        solution = by_hinge(position, -start - position)
        velocity = jnp.where(solution.success, solution.x, 0)
        return position + DT * velocity, clearance(position).min()

    end, clearances = jax.lax.scan(step, start, length=200)
    return jnp.linalg.norm(end + start) < 0.1, clearances.min()


positions, wishes = 2 * jax.random.normal(jax.random.key(0), (2, 500, 2))
hinge, slack = (jax.jit(jax.vmap(form))(positions, wishes) for form in (by_hinge, by_slack))
stuck = (slack.x["slack"] > 1e-6).any(axis=1)
difference = jnp.abs(hinge.x - slack.x["velocity"]).max()
print(
    f"{stuck.sum()} of 500 states have no safe velocity. The two forms differ by {difference:.0e}."
)
assert hinge.success.all() and slack.success.all() and stuck.any() and difference < 1e-4

angles = jnp.linspace(0, 2 * jnp.pi, 200, endpoint=False) + 0.01
arrived, least = jax.jit(jax.vmap(roll_out))(6 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1))
print(
    f"Of 200 agents that cross the field, {(least < 0).sum()} collide and {arrived.sum()} arrive."
)
assert least.min() >= 0 and arrived.mean() > 0.8
