"""Draw method.png."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsimplex
from jaxsimplex import Ellipsoid, Simplex, plot

jax.config.update("jax_enable_x64", True)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plot.simplices(
    lambda x: jnp.abs(x[0] - 1) + (x[1] - x[0] / 2 - 1.5) ** 2 / 2,
    jnp.zeros(2),
    constraints=lambda x: jnp.linalg.norm(x) - 1.8,
    bounds=(-2.5, 2.5),
    steps=9,
    ax=left,
)
left.set(title="Each cut leaves a smaller simplex", aspect="equal")

A, b = jax.random.normal(jax.random.key(0), (64, 8)), jax.random.normal(jax.random.key(1), (64,))
methods = {"ellipsoid": Ellipsoid(), "central cuts": Simplex(deep=False), "default": Simplex()}
for method in methods.values():
    solution = jaxsimplex.minimize(
        lambda x: jnp.abs(A @ x - b).sum(),
        jnp.zeros(8),
        bounds=(-10, 10),
        method=method,
        history=3000,
    )
    plot.convergence(solution, gap=True, ax=right)
right.legend(list(methods))
right.set(title="Least absolute deviations, 8 variables")
figure.savefig(Path(__file__).with_name("method.png"), dpi=100)
