"""Confidence intervals for a quantile regression, from 4,000 bootstrap resamples."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxsimplex

QUANTILE, SIZE = 0.9, 300
income_key, noise_key, resample_key = jax.random.split(jax.random.key(1), 3)
income = jax.random.uniform(income_key, (SIZE,), minval=1, maxval=5)
# The noise grows with income, so upper quantiles rise faster than the median does.
spending = 1 + 0.5 * income + 0.2 * income * jax.random.normal(noise_key, (SIZE,))
truth = jnp.array([1, 0.5 + 0.2 * norm.ppf(QUANTILE)])


def refit(key):
    rows = jax.random.randint(key, (SIZE,), 0, SIZE)
    x, y = income[rows], spending[rows]

    def pinball(line):
        residual = y - line[0] - line[1] * x
        return jnp.maximum(QUANTILE * residual, (QUANTILE - 1) * residual).sum()

    return jaxsimplex.minimize(pinball, jnp.zeros(2))


fits = jaxsimplex.batched(refit)(jax.random.split(resample_key, 4000))
fits.raise_for_status()
low, high = jnp.percentile(fits.x, jnp.array([0.5, 99.5]), axis=0)
for name, *numbers in zip(("intercept", "slope"), low, high, truth, strict=True):
    print("{}: 99% interval {:.3f} to {:.3f}, true value {:.3f}".format(name, *numbers))
assert jnp.all((low < truth) & (truth < high))
