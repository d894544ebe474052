"""Random problems whose active set is planted, each with a smooth Lagrangian for that set.

A kind draws its data but for a linear cost, which is then set to make the planted point optimal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsimplex import minimize

MOST_CONDITION, LEAST_MARGIN = 1e3, 1e-4


class Kind(NamedTuple):
    # From a generator and a size: the data, the solution, its prices, and what is planted.
    draw: Callable
    # These take the data `d`, with their cost.
    solve: Callable
    # Of x, the prices, the data and what is planted: the Lagrangian less the cost, and how far the
    # active set is from changing.
    lagrangian: Callable
    margin: Callable


def margins(rng, count=()):
    """One in five is tiny."""
    tiny = LEAST_MARGIN ** rng.uniform(1 / 4, 1, count)
    return np.where(rng.random(count) < 0.2, tiny, rng.uniform(0.05, 0.95, count))


def draw_bowl(rng, n, x):
    condition = MOST_CONDITION ** rng.random()
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    M = left * np.geomspace(1, condition**-0.5, n) @ right
    return {"M": M, "m": M @ x + rng.normal(size=n)}


def bowl(x, d):
    return jnp.sum((d["M"] @ x - d["m"]) ** 2) / 2


def draw_rows(rng, x, values, held, mix=None):
    while True:
        A = rng.normal(size=(len(values), x.size)) @ (np.eye(x.size) if mix is None else mix)
        if held < 2 or np.linalg.cond(A[:held]) < MOST_CONDITION:
            return {"A": A, "b": A @ x - values}


def rows(x, d):
    return d["A"] @ x - d["b"]


class Switches(NamedTuple):
    """Each is zero with a price between its limits, or is off zero with its price at a limit."""

    is_held: np.ndarray
    low: np.ndarray
    high: np.ndarray
    prices: np.ndarray


def draw_switches(rng, is_held, low, high):
    """Their values, their prices, and what is planted."""
    away, is_high = margins(rng, is_held.size), (rng.random(is_held.size) < 0.5) & (high < np.inf)
    prices = np.where(is_high, high - away * is_held, low + away * is_held)
    limits = (np.broadcast_to(limit, away.shape).astype(float) for limit in (low, high))
    return np.where(is_high, away, -away) * ~is_held, prices, Switches(is_held, *limits, prices)


def switched(draw, solve, smooth, switches):
    def lagrangian(x, prices, d, planted):
        idle = jnp.sum(jnp.where(planted.is_held, 0, prices - planted.prices) ** 2)
        prices = jnp.where(planted.is_held, prices, planted.prices)
        return smooth(x, prices, d) + prices @ switches(x, d) + idle

    def margin(x, prices, d, planted):
        values = switches(x, d) * jnp.where(planted.prices == planted.high, 1, -1)
        room = jnp.minimum(prices - planted.low, planted.high - prices)
        return jnp.where(planted.is_held, room, values).min()

    return Kind(draw, solve, lagrangian, margin)


def with_cost(function, d, start=0.0, **options):
    return minimize(lambda x: d["cost"] @ x + function(x, d), 0 * d["cost"] + start, **options)


def nothing(*_):
    return 0.0


def just_bowl(x, _, d):
    return bowl(x, d)


def draw_qp(rng, n):
    x, held = rng.normal(size=n), rng.integers(n)
    values, prices, planted = draw_switches(rng, np.arange(2 * n) < held, 0, np.inf)
    return draw_bowl(rng, n, x) | draw_rows(rng, x, values, held), x, prices, planted


def draw_cone(rng, n):
    d, x, prices, planted = draw_qp(rng, n)
    price, radius = rng.uniform(0.05, 1), np.linalg.norm(d["M"] @ x - d["m"])
    planted = Switches(*map(np.append, planted, (True, 0, np.inf, price)))
    return d | {"radius": radius}, x, np.append(prices, price), planted


def cone_rows(x, d):
    return jnp.append(rows(x, d), jnp.linalg.norm(d["M"] @ x - d["m"]) - d["radius"])


def draw_lasso(rng, n):
    x, prices, planted = draw_switches(rng, np.arange(n) < rng.integers(n), -1, 1)
    return draw_bowl(rng, n, x) | {"level": rng.uniform(0.1, 1)}, x, prices, planted


def draw_variation(rng, n):
    jumps, prices, planted = draw_switches(rng, rng.random(n - 1) < 0.6, -1, 1)
    x = 300 + np.append(0, np.cumsum(jumps))
    return {"m": x + rng.normal(size=n), "level": rng.uniform(0.1, 1)}, x, prices, planted


def draw_lad(rng, n):
    x = rng.normal(size=n)
    values, prices, planted = draw_switches(rng, np.arange(4 * n) < n, -1, 1)
    return draw_rows(rng, x, values, n, draw_bowl(rng, n, x)["M"]), x, prices, planted


def kinked(draw, smooth, switches):
    def solve(d, **options):
        return with_cost(lambda x, d: smooth(x, d) + jnp.abs(switches(x, d)).sum(), d, **options)

    return switched(draw, solve, lambda x, _, d: smooth(x, d), switches)


def draw_entropy(rng, n):
    x = (MOST_CONDITION ** rng.random()) ** -rng.random(n)
    A, prices = np.stack([np.ones(n), rng.normal(size=n)]), rng.normal(size=2)
    planted = Switches(np.ones(2, bool), np.full(2, -np.inf), np.full(2, np.inf), prices)
    return {"A": A, "b": A @ x}, x, prices, planted


def entropy(x, *_):
    return jax.scipy.special.xlogy(x, x).sum()


def draw_barrier(rng, n):
    x, values = rng.normal(size=n), -((MOST_CONDITION ** rng.random()) ** (-rng.random(2 * n) / 2))
    zeros = np.zeros(2 * n)
    planted = Switches(zeros > 0, zeros, zeros + np.inf, zeros)
    return draw_rows(rng, x, values, 0) | {"level": 1e-3 ** rng.random()}, x, zeros, planted


def barrier(x, d):
    return -d["level"] * jnp.log(-rows(x, d)).sum()


def stiffness(count):
    return np.logspace(0, 6, count).astype(np.float32).astype(float)


def draw_hinges(rng, n):
    """An active hinge is its price over twice its weight."""
    x, held, order = rng.normal(size=n), rng.integers(n), rng.permutation(2 * n)
    values, prices, planted = draw_switches(rng, np.arange(2 * n) < held, 0, np.inf)
    limits = draw_rows(rng, x, values + prices / stiffness(2 * n)[np.argsort(order)] / 2, held)
    limits, prices, planted = jax.tree.map(lambda leaf: leaf[order], (limits, prices, planted))
    return draw_bowl(rng, n, x) | limits, x, prices, planted


def hinges(x, d):
    return bowl(x, d) + stiffness(2 * x.size).astype(x.dtype) @ jnp.maximum(rows(x, d), 0) ** 2


# A portfolio's last variable is its value at risk. The worst tenth of 60 days counts.
DAYS, TAIL, DAILY, RIDGE = 60, 6, 0.01, 1 / 64


def draw_cvar(rng, n):
    unused = rng.integers(n - 2)
    tied = rng.integers(1, n - 1 - unused)
    losses, shares, days = draw_switches(rng, np.arange(DAYS) < tied, 0, 1)
    amounts, rents, assets = draw_switches(rng, np.arange(n - 1) < unused, 0, np.inf)
    x = np.append(amounts / amounts.sum(), DAILY * rng.uniform(1, 3))
    returns = DAILY * (rng.standard_t(4, (DAYS, n - 1)) + rng.standard_t(4, (DAYS, 1)))
    budget = Switches(True, -np.inf, np.inf, 0.0)
    planted = Switches(*map(np.hstack, zip(days, assets, budget, strict=True)))
    fees = returns @ x[:-1] + x[-1] + DAILY * losses
    return {"returns": returns, "fees": fees}, x, np.r_[shares, rents, 0], planted


def cvar_losses(x, d):
    return d["fees"] - d["returns"] @ x[:-1] - x[-1]


def cvar(x, d):
    return RIDGE * x[:-1] @ x[:-1] + jnp.maximum(cvar_losses(x, d), 0).sum() / TAIL


def solve_cvar(d, **options):
    lower = jnp.zeros_like(d["cost"]).at[-1].set(-jnp.inf)
    return with_cost(
        cvar, d, equalities=lambda x: x[:-1].sum() - 1, bounds=(lower, None), **options
    )


def cvar_kind():
    """Its switches are scaled so that margins are shares of a day's return."""

    def switches(x, d):
        return jnp.r_[cvar_losses(x, d) / TAIL, -DAILY * x[:-1], x[:-1].sum() - 1]

    kind = switched(draw_cvar, solve_cvar, lambda x, *_: RIDGE * x[:-1] @ x[:-1], switches)
    return kind._replace(margin=lambda *given: kind.margin(*given) * TAIL / DAILY)


ORDER = 5


def draw_eigenvalue(rng, n):
    """The top eigenvalue is double. Its dual matrix is `factor @ factor.T`."""
    x, F = rng.normal(size=n), rng.normal(size=(n, ORDER, ORDER))
    vectors, (gap, share) = np.linalg.qr(rng.normal(size=(ORDER, ORDER)))[0], margins(rng, 2)
    matrix = vectors * np.r_[0, 0, -gap, -1 - rng.random(ORDER - 3)] @ vectors.T
    factor = (vectors[:, :2] * np.sqrt([share, 1 - share])).ravel()
    return {"F": F, "G": matrix - np.tensordot(x, F, 1)}, x, np.append(factor, 0), factor


def matrix_at(x, d):
    matrix = jnp.tensordot(x, d["F"], 1) + d["G"]
    return (matrix + matrix.T) / 2


def eigenvalue_lagrangian(x, prices, d, planted):
    factor, top, first = prices[:-1].reshape(ORDER, 2), prices[-1], planted.reshape(ORDER, 2)
    turn = factor[:, 0] @ first[:, 1] - factor[:, 1] @ first[:, 0]  # any rotation would do as well
    dual = factor @ factor.T
    return x @ x / 2 + top + jnp.sum(dual * (matrix_at(x, d) - top * jnp.eye(ORDER))) + turn**2


def eigenvalue_margin(x, prices, d, _):
    factor, values = prices[:-1].reshape(ORDER, 2), jnp.linalg.eigvalsh(matrix_at(x, d))
    return jnp.minimum(jnp.linalg.eigvalsh(factor.T @ factor)[0], prices[-1] - values[-3])


def top_eigenvalue(read):
    def objective(x, d):
        return x @ x / 2 + read(jnp.linalg.eigvalsh(matrix_at(x, d)))

    solve = functools.partial(with_cost, objective)
    return Kind(draw_eigenvalue, solve, eigenvalue_lagrangian, eigenvalue_margin)


def norm_kind(spelled, T, power=2.0, outer=lambda size: size, groups=1):
    """A bowl plus `outer` of each group's p-norm of `T @ z`, which is zero in half of them."""
    T, dual = np.asarray(T, float), power / (power - 1)

    def draw(rng, n):
        count = min(groups, n // T.shape[1])
        x, ways, away = (
            rng.normal(size=n),
            rng.normal(size=(count, len(T))),
            margins(rng, (count, 1)),
        )
        is_zero = rng.random((count, 1)) < 0.5
        z = ways / np.linalg.norm(ways, power, 1, keepdims=True) * away * ~is_zero
        prices = ways / np.linalg.norm(ways, dual, 1, keepdims=True) * (1 - away) * is_zero
        values = (z @ np.linalg.pinv(T).T).ravel()
        return (
            draw_bowl(rng, n, x) | draw_rows(rng, x, values, values.size) | {"root": 1 / power},
            x,
            prices.ravel(),
            is_zero,
        )

    def terms(x, d):
        return rows(x, d).reshape(-1, T.shape[1])

    def lagrangian(x, prices, d, is_zero):
        z, prices = terms(x, d) @ T.T, prices.reshape(-1, len(T))
        sizes = jnp.sum(jnp.abs(jnp.where(is_zero, 1, z)) ** power, 1, keepdims=True) ** d["root"]
        return bowl(x, d) + jnp.where(is_zero, prices * z, outer(sizes) / len(T) + prices**2).sum()

    def margin(x, prices, d, is_zero):
        room = 1 - jnp.linalg.norm(prices.reshape(-1, len(T)), dual, 1)
        return jnp.where(is_zero[:, 0], room, jnp.linalg.norm(terms(x, d) @ T.T, power, 1)).min()

    def objective(x, d):
        return bowl(x, d) + (spelled(terms(x, d)[0]) if groups == 1 else spelled(terms(x, d)).sum())

    return Kind(draw, functools.partial(with_cost, objective), lagrangian, margin)


@jax.custom_jvp
def ruled_norm(z):
    return jnp.sqrt(z @ z)


@ruled_norm.defjvp
def _(primals, tangents):
    size = ruled_norm(*primals)
    return size, primals[0] @ tangents[0] / jnp.where(size > 0, size, 1)


def norm_in_scan(z):
    return lax.scan(
        lambda sum_, half: (sum_ + jnp.linalg.norm(half), None), 0 * z[0], jnp.stack([z, z]) / 2
    )[0]


def like(z, array):
    return jnp.asarray(array, z.dtype)


ROOT, TALL = (
    np.array([[1, 0.5, 0], [0, 2, -1], [0, 0, 0.25]]),
    np.arange(48.0).reshape(16, 3) ** 2 % 7 / 8,
)
CONTRASTS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 4
EYE, norm = np.eye(3), jnp.linalg.norm

KINDS = {
    "qp": switched(
        draw_qp,
        lambda d, **options: with_cost(bowl, d, constraints=lambda x: rows(x, d), **options),
        just_bowl,
        rows,
    ),
    "cone": switched(
        draw_cone,
        lambda d, **options: with_cost(
            nothing, d, constraints=lambda x: cone_rows(x, d), **options
        ),
        nothing,
        cone_rows,
    ),
    "lasso": kinked(draw_lasso, bowl, lambda x, d: d["level"] * x),
    "lad": kinked(draw_lad, nothing, rows),
    "entropy": switched(
        draw_entropy,
        lambda d, **options: with_cost(
            entropy, d, 1.0, equalities=lambda x: rows(x, d), bounds=(0, None), **options
        ),
        entropy,
        rows,
    ),
    "barrier": switched(
        draw_barrier,
        lambda d, **options: with_cost(barrier, d, **options),
        lambda x, _, d: barrier(x, d),
        rows,
    ),
    "cvar": cvar_kind(),
    "variation": kinked(
        draw_variation,
        lambda x, d: jnp.sum((x - d["m"]) ** 2) / 2,
        lambda x, d: d["level"] * jnp.diff(x),
    ),
    "hinges": switched(
        draw_hinges,
        lambda d, **options: with_cost(hinges, d, **options),
        lambda x, prices, d: bowl(x, d) - jnp.sum(prices**2 / stiffness(prices.size)) / 4,
        rows,
    ),
    "eigenvalue": top_eigenvalue(lambda values: values[-1]),
    "spectrum": top_eigenvalue(lambda values: values[1:].max()),
    "groups": norm_kind(functools.partial(norm, axis=1), EYE, groups=2),
}
# Other ways to write a norm.
SPELLINGS = {
    "hypot": norm_kind(lambda z: jnp.hypot(*z), np.eye(2)),
    "complex": norm_kind(lambda z: abs(lax.complex(*z)), np.eye(2)),
    "std": norm_kind(jnp.std, CONTRASTS),
    "3-norm": norm_kind(lambda z: norm(z, 3), EYE, 3.0),
    "1.5-norm": norm_kind(lambda z: norm(z, 1.5), EYE, 1.5),
    "form": norm_kind(lambda z: jnp.sqrt(z @ like(z, ROOT.T @ ROOT) @ z), ROOT),
    "loop": norm_kind(norm_in_scan, EYE),
    "branch": norm_kind(lambda z: lax.cond(z[0] < 1e6, norm, lambda z: 2 * norm(z), z), EYE),
    "rule": norm_kind(ruled_norm, EYE),
    "max": norm_kind(lambda z: jnp.stack([norm(z), z[0] / 2]).max(), EYE),
    "curved": norm_kind(lambda z: jnp.sinh(norm(z)), EYE, outer=jnp.sinh),
    "tall": norm_kind(lambda z: norm(like(z, TALL) @ z), np.linalg.qr(TALL)[1]),
}
