"""Draw method.png."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsimplex
from jaxsimplex import Ellipsoid, Simplex, plot

FIRST, STEPS = 6, 11

jax.config.update("jax_enable_x64", True)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plot.simplices(
    lambda x: jnp.abs(x[0] - 1) + (x[1] - x[0] / 2 - 1.5) ** 2 / 2,
    jnp.zeros(2),
    constraints=lambda x: jnp.linalg.norm(x) - 1.8,
    bounds=(-2.5, 2.5),
    steps=STEPS,
    ax=left,
)
# The first few simplices reach far outside the view.
for early in [*left.patches[:FIRST], *left.lines[:FIRST]]:
    early.remove()
for triangle in left.patches:
    triangle.set(fill=True, facecolor=(triangle.get_edgecolor(), 0.12))
corners = np.concatenate([triangle.get_xy() for triangle in left.patches])
limits = np.stack([corners.min(0) - 0.05, corners.max(0) + 0.05], axis=1)
left.set(title="Each cut leaves a smaller simplex", xlim=limits[0], ylim=limits[1])

A, b = jax.random.normal(jax.random.key(0), (64, 8)), jax.random.normal(jax.random.key(1), (64,))
methods = {
    "the ellipsoid method": Ellipsoid(),
    "the paper's central cuts": Simplex(deep=False),
    "deep cuts": Simplex(bold=False),
    "bold steps (the default)": Simplex(),
}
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
