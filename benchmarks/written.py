"""Random problems as people write them: with real data, and with terms that cancel.

The truth is that of the data in float64, before they are rounded to the solver's precision.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import logsumexp, softmax


class Known(NamedTuple):
    optimum: float
    # The size of the terms at the solution, and what the tolerance may be relative to.
    terms: float
    scale: float
    # The objective at a point, free of cancellation; inf unless it is feasible to `feas_tol`.
    exact: Callable


def singular(rng, n, kink=0.0):
    """A quadratic of deficient rank, in expanded form. The kink runs through its solutions."""
    A = rng.normal(size=(rng.integers(1, n), n))
    solution = np.linalg.pinv(A) @ rng.normal(size=len(A))
    solution /= max(1, np.abs(solution).max() / 3)
    P, c, side = A.T @ A, kink * rng.normal(size=len(A)) @ A, rng.uniform(-1, 1)
    q, d = P @ solution + side * c, c @ solution
    optimum = solution @ P @ solution / 2 - q @ solution

    def exact(x, _):
        away = x - solution
        return optimum + np.sum((A @ away) ** 2) / 2 + abs(c @ away) - side * c @ away

    size = np.maximum(abs(solution), 1)
    terms = size @ abs(P) @ size + (abs(q) + abs(c)) @ size
    return (P, q, c, d), Known(optimum, terms, max(abs(optimum), 1), exact)


def solve_singular(data, minimize, kink=False):
    P, q, c, d = data
    return minimize(lambda x: x @ P @ x / 2 - q @ x + (jnp.abs(c @ x - d) if kink else 0), 0 * q)


def dynamics(rng, n):
    """Steer a plant of three states, stable or not, with `n` bounded inputs."""
    A, B = rng.normal(size=(3, 3)), rng.normal(size=3)
    A *= rng.uniform(0.7, 1.5) / np.abs(np.linalg.eigvals(A)).max()
    start = rng.normal(size=3) * 10 ** rng.uniform(-1, 1)

    def residuals(inputs):
        states = [start]
        for push in inputs:
            states.append(A @ states[-1] + B * push)
        return np.concatenate([*states, inputs])

    free = residuals(np.zeros(n))
    response = np.stack([residuals(unit) - free for unit in np.eye(n)], axis=1)
    inputs = lsq_linear(response, -free, (-1, 1), "bvls", tol=1e-15, max_iter=1000).x
    best = residuals(inputs)

    def exact(v, feas_tol):
        states, inputs = v[: 3 * n + 3].reshape(-1, 3), v[3 * n + 3 :]
        misses = np.r_[[states[0] - start], states[1:] - states[:-1] @ A.T - np.outer(inputs, B)]
        allowed = feas_tol * (1 + abs(A).sum()) * max(abs(v).max(), 1)
        return v @ v if abs(misses).max() <= allowed and abs(inputs).max() <= 1 else np.inf

    terms = 2 * abs(best) @ (abs(free) + abs(response) @ abs(inputs)) * n
    return (A, B, start, np.zeros(n)), Known(best @ best, terms, max(best @ best, 1), exact)


def solve_dynamics(data, minimize):
    A, B, start, rest = data
    return minimize(
        lambda v: jnp.sum(v[0] ** 2) + jnp.sum(v[1] ** 2),
        [jnp.zeros((len(rest) + 1, 3), rest.dtype), rest],
        equalities=[
            lambda v: v[0][0] - start,
            lambda v: v[0][1:] - v[0][:-1] @ A.T - jnp.outer(v[1], B),
        ],
        bounds=([None, -1], [None, 1]),
    )


def semidefinite(rng, n):
    """Minimize c @ x with sum(x[i] * F[i]) - G positive semidefinite, from a complementary pair."""
    order = 6
    F = rng.normal(size=(n, order, order))
    F = (F + F.mT) / 2
    F[0] = np.eye(order)
    vectors, rank = np.linalg.qr(rng.normal(size=(order, order)))[0], rng.integers(1, 4)
    values = 10 ** rng.uniform(-1, 1, order)
    dual = (vectors * values * (np.arange(order) < rank)) @ vectors.T
    primal = (vectors * values * (np.arange(order) >= rank)) @ vectors.T
    solution, c = rng.normal(size=n), np.tensordot(F, dual)
    G = np.tensordot(solution, F, 1) - primal

    def exact(x, feas_tol):
        least = np.linalg.eigvalsh(np.tensordot(x, F, 1) - G)[0]
        return c @ x if least >= -feas_tol * order * (abs(x) + 1).sum() else np.inf

    terms = np.tensordot(abs(dual), np.tensordot(abs(solution), abs(F), 1) + abs(G))
    return (c, F, G), Known(c @ solution, terms, max(abs(c @ solution), 1), exact)


def solve_semidefinite(data, minimize):
    c, F, G = data
    return minimize(
        lambda x: c @ x,
        0 * c,
        constraints=lambda x: -jnp.linalg.eigvalsh(jnp.tensordot(x, F, 1) - G)[0],
    )


def small(rng, n):
    """A lasso whose data and solution are 100 to 100,000 times smaller than 1."""
    unit, A = 10 ** rng.uniform(-5, -2), rng.normal(size=(2 * n, n)) / np.sqrt(2 * n)
    solution = unit * (rng.normal(size=n) * (rng.random(n) < 0.6) + np.eye(n)[0])
    signs = np.where(solution == 0, rng.uniform(-1, 1, n), np.sign(solution))
    b = A @ solution + unit * np.linalg.pinv(A.T) @ signs

    def exact(x, _):
        return np.sum((A @ x - b) ** 2) / 2 + unit * abs(x).sum()

    optimum = exact(solution, 0)
    variation = 4 * n * abs(solution).max() * (unit + abs(solution).max())
    return (A, b, unit), Known(optimum, optimum + variation, max(optimum, variation), exact)


def solve_small(data, minimize):
    A, b, unit = data
    return minimize(lambda x: jnp.sum((A @ x - b) ** 2) / 2 + unit * jnp.abs(x).sum(), 0 * A[0])


def smooth(rng, n):
    """A softened maximum in a ball that may bind, with a linear cost that plants the solution."""
    A, b = rng.normal(size=(2 * n, n)) * 10 ** rng.uniform(-1, 0.5, n), rng.normal(size=2 * n)
    solution, center = rng.normal(size=(2, n))
    price = rng.integers(2) * 10 ** rng.uniform(-2, 1)
    distance = np.linalg.norm(solution - center)
    limit = distance * (1 if price else rng.uniform(1.1, 3))
    c = -softmax(A @ solution - b) @ A - price * (solution - center) / distance

    def exact(x, feas_tol):
        is_inside = np.linalg.norm(x - center) <= limit + feas_tol * (abs(x) + 1).sum()
        return logsumexp(A @ x - b) + c @ x if is_inside else np.inf

    optimum = exact(solution, 1)
    terms = (abs(A).max(0) + abs(c) + price) @ (abs(solution) + abs(center)) + abs(b).max() + n
    return (A, b, c, center, limit), Known(optimum, terms, max(abs(optimum), 1), exact)


def solve_smooth(data, minimize):
    A, b, c, center, limit = data
    return minimize(
        lambda x: jax.nn.logsumexp(A @ x - b) + c @ x,
        0 * c,
        constraints=lambda x: jnp.linalg.norm(x - center) - limit,
    )


# For each kind: how to draw one, and how to solve it.
KINDS = {
    "singular": (singular, solve_singular),
    "singular with a kink": (
        lambda rng, n: singular(rng, n, 1.0),
        functools.partial(solve_singular, kink=True),
    ),
    "dynamics": (dynamics, solve_dynamics),
    "semidefinite": (semidefinite, solve_semidefinite),
    "small units": (small, solve_small),
    "smooth": (smooth, solve_smooth),
}
