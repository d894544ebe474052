"""Tune the penalty of a lasso of 100 variables by the gradient of its cross-validation error.

The plot, `tune_lasso.png`, shows the steps of the descent on the error of a grid of penalties.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsimplex

FEATURES, SAMPLES, FOLDS, IN_USE = 100, 200, 5, 10

# The columns are correlated, and only a few of them matter.
keys = jax.random.split(jax.random.key(0), 4)
shared = jax.random.normal(keys[0], (SAMPLES, 1))
A = jax.random.normal(keys[1], (SAMPLES, FEATURES)) + shared / 2
truth = jnp.zeros(FEATURES).at[:IN_USE].set(jax.random.normal(keys[2], (IN_USE,)))
b = A @ truth + jax.random.normal(keys[3], (SAMPLES,))


def lasso(penalty, weights):
    """The fit to the samples whose weight is 1. Weights give every fold the same shapes."""

    def cost(x):
        return weights @ (A @ x - b) ** 2 / (2 * weights.sum()) + penalty * jnp.abs(x).sum()

    return jaxsimplex.minimize(cost, jnp.zeros(FEATURES), method=jaxsimplex.Interior())


@jax.jit
@jax.value_and_grad
def validation_error(log_penalty):
    held_out = jax.nn.one_hot(jnp.arange(SAMPLES) % FOLDS, FOLDS, axis=0)
    fits = jax.vmap(lasso, (None, 0))(jnp.exp(log_penalty), 1 - held_out)
    return jnp.sum(held_out * (fits.x @ A.T - b) ** 2) / SAMPLES


# The error is smooth only piece by piece, so a step is halved whenever the slope changes sign.
log_penalty, step, last_slope, visited = jnp.float32(0), 0.8, 0.0, []
for _ in range(12):
    error, slope = validation_error(log_penalty)
    visited.append((float(jnp.exp(log_penalty)), float(error)))
    step /= 2 if slope * last_slope < 0 else 1
    log_penalty, last_slope = log_penalty - step * jnp.sign(slope), slope
penalty, error = min(visited, key=lambda pair: pair[1])

grid = jnp.linspace(-6, 0.2, 60)
errors = jnp.array([validation_error(each)[0] for each in grid])
final = lasso(penalty, jnp.ones(SAMPLES))
print(f"12 steps found the penalty {penalty:.3f}, with the error {error:.4f}.")
print(f"The best of a grid of 60 is {jnp.exp(grid[errors.argmin()]):.3f}, with {errors.min():.4f}.")
print(f"The fit uses {jnp.count_nonzero(final.x)} of the {FEATURES} columns.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.loglog(jnp.exp(grid), errors, label="a grid of penalties")
left.plot(*zip(*visited, strict=True), "o", label="steps of the descent")
left.set(xlabel="penalty", ylabel="cross-validation error")
left.legend()
right.plot(truth, "_", label="true")
right.plot(final.x, ".", label="fitted")
right.set(xlabel="column", ylabel="coefficient")
right.legend()
figure.savefig("tune_lasso.png")
assert final.exact and error < 1.002 * errors.min()
