"""Solve a kinked problem and a QP: one of each, then a few thousand."""

import time

import jax
import jax.numpy as jnp

import jaxsimplex


def fit(A, b):
    """Least absolute deviations, with the coefficients kept in a ball."""
    return jaxsimplex.minimize(
        lambda x: jnp.abs(A @ x - b).sum(),
        jnp.zeros(3),
        constraints=lambda x: jnp.linalg.norm(x) - 5.0,
    )


def project(point):
    """A QP: the nearest weights that are nonnegative and sum to one."""
    return jaxsimplex.minimize(
        lambda x: jnp.sum((x - point) ** 2),
        jnp.zeros(3),
        equalities=lambda x: x.sum() - 1,
        bounds=(0, None),
    )


# Exact data, but for four wild outliers in each set of 40. The fit should ignore them.
truth = jnp.array([1.0, -2.0, 0.5])
As = jax.random.normal(jax.random.key(0), (4096, 40, 3))
bs = (As @ truth).at[:, :4].add(25.0)

solution = fit(As[0], bs[0])
print(solution)
print(f"The true coefficients are {truth}, and the outliers cost 4 * 25 = 100.")

fit_all = jaxsimplex.batched(fit)
fit_all(As, bs)  # compiles
start = time.perf_counter()
solutions = fit_all(As, bs)
seconds = time.perf_counter() - start
recovered = jnp.abs(solutions.x - truth).max(axis=1) < 0.01
print(solutions)
print(f"{recovered.sum()} of 4096 fits found the true coefficients, in {seconds:.2f} s.")
assert solution.success and recovered.mean() > 0.99

projection = project(jnp.array([0.9, 0.5, -1.0]))
print(projection)
print("The right weights are 0.7, 0.3 and 0.")
projections = jaxsimplex.batched(project)(As[:, 0])
print(projections)
assert jnp.allclose(projection.x, jnp.array([0.7, 0.3, 0]), atol=1e-5) and projections.success.all()
