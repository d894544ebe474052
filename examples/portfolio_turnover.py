"""Rebalance a portfolio of 100 assets each month, under a cost and a limit on turnover.

Eight limits are tested side by side, over five years. The plot, `portfolio_turnover.png`, shows
what each limit earns, and the price that the solver puts on it.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsimplex

ASSETS, FACTORS, MONTHS = 100, 5, 60
AVERSION, FEE, LARGEST_HOLDING = 5.0, 0.002, 0.05

# Risk comes from a few factors and from each asset itself. Expected returns drift slowly.
keys = jax.random.split(jax.random.key(0), 3)
loadings = 0.02 * jax.random.normal(keys[0], (FACTORS, ASSETS))
own_risks = jax.random.uniform(keys[1], (ASSETS,), minval=0.03, maxval=0.12)
news = 0.003 * jax.random.normal(keys[2], (MONTHS, ASSETS))
forecasts = jax.lax.scan(lambda last, new: (0.8 * last + new,) * 2, news[-1], news)[1]


def rebalance(held, forecast, limit):
    def turnover(weights):
        return jnp.abs(weights - held).sum()

    def cost(weights):
        variance = jnp.sum((loadings @ weights) ** 2) + jnp.sum((own_risks * weights) ** 2)
        return AVERSION * variance - forecast @ weights + FEE * turnover(weights)

    return jaxsimplex.minimize(
        cost,
        held,
        constraints={"turnover": lambda weights: turnover(weights) - limit},
        equalities={"budget": lambda weights: weights.sum() - 1},
        bounds=(0, LARGEST_HOLDING),
        multipliers=True,
    )


def backtest(limit):
    def month(held, forecast):
        solution = rebalance(held, forecast, limit)
        return solution.x, solution

    return jax.lax.scan(month, jnp.full(ASSETS, 1 / ASSETS), forecasts)[1]


limits = jnp.geomspace(0.02, 1.0, 8)
solutions = jaxsimplex.batched(backtest)(limits)
solutions.raise_for_status()
trades = jnp.abs(jnp.diff(solutions.x, axis=1))
gains, prices = -12 * solutions.value.mean(1), solutions.multipliers.constraints["turnover"].mean(1)
for limit, gain, count in zip(limits, gains, (trades > 1e-7).sum(2).mean(1), strict=True):
    print(f"Limit {limit:4.0%}: {gain:.2%} a year after risk and fees, {count:2.0f} trades a month")
print(f"{solutions.exact.sum()} of the {solutions.exact.size} solves were exact.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.semilogx(100 * limits, 100 * gains, "o-")
left.set(xlabel="limit on turnover, % a month", ylabel="return after risk and fees, % a year")
right.semilogx(100 * limits, 1e4 * prices, "o-")
right.set(xlabel="limit on turnover, % a month", ylabel="multiplier of the limit, basis points")
figure.savefig("portfolio_turnover.png")
assert jnp.all(trades.sum(2) <= limits[:, None] + 1e-5) and solutions.exact.mean() > 0.99
assert gains[-1] > gains[0] and prices[0] > prices[-1]
