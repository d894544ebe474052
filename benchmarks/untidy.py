"""Random problems with untidy data: far from zero, nearly dependent, whole, or in odd units.

Every number is exact in float32, so both precisions hold the same problem, and the truth is that of
the numbers held. It comes from a closed form, or from SciPy on a well-scaled copy of the problem.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

from jaxsimplex import Status

# The middle and the spread of years, day numbers, Unix times, latitudes and pressures in pascals.
FAR_COLUMNS = ((2005, 12), (2_458_000, 30), (1.7e9, 3e4), (48.85, 0.01), (101_325, 300))
_STATUSES = {0: Status.OPTIMAL, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}


class Held(NamedTuple):
    status: Status
    optimum: float = np.nan
    # The size of the objective's terms at the solution, which sets its rounding.
    terms: float = 0.0
    # The objective at a point, free of cancellation; inf if it misses a row by such a share.
    exact: Callable | None = None


def rounded(array):
    return np.asarray(array, np.float32).astype(float)


def far_columns(rng, n):
    """A design with an intercept, and the matrix T for which `A @ inv(T)` is well conditioned."""
    middles, spreads = np.array(FAR_COLUMNS)[rng.integers(len(FAR_COLUMNS), size=n)].T
    is_far = (np.arange(n) == 1) | (rng.random(n) < 0.2)
    middles, spreads = rounded(is_far * middles), np.where(is_far, spreads, 1)
    A = rounded(middles + spreads * rng.normal(size=(4 * n + 16, n)))
    T = np.diag(spreads)
    A[:, 0], T[0] = 1, np.r_[1, middles[1:]]
    if n > 2 and rng.random() < 0.3:  # a year and its square
        A[:, 1] = rng.integers(1985, 2025, len(A))
        A[:, 2] = A[:, 1] ** 2
        T[:3, 1:3] = [[2005, 2005**2], [12, 24 * 2005], [0, 144]]
    return A, T


def close_columns(rng, n):
    """The same for a design in which two columns differ by 1e-2 to 1e-6 of their size."""
    A, T, share = rng.normal(size=(4 * n + 16, n)), np.eye(n), 10 ** rng.uniform(-6, -2)
    A[:, 1] = A[:, 0] + share * A[:, 1]
    T[:2, 1] = 1, share
    return rounded(A), T


def fit(design, is_squared, rng, n):
    A, T = design(rng, n)
    B = np.linalg.solve(T.T, A.T).T
    b = rounded(B @ (5 * rng.normal(size=n)) + rng.normal(size=len(A)))
    if is_squared:
        best = np.linalg.lstsq(B, b)[0]
    else:  # the multipliers of the dual problem
        best = -linprog(-b, A_eq=B.T, b_eq=np.zeros(n), bounds=(-1, 1)).eqlin.marginals

    def exact(x, _):
        return np.sum(np.abs(B @ (T @ x) - b) ** (1 + is_squared))

    x = np.linalg.solve(T, best)
    slopes = 2 * np.abs(B @ best - b) if is_squared else np.ones(len(b))
    return (A, b), Held(Status.OPTIMAL, exact(x, 0), slopes @ (abs(A) @ abs(x) + abs(b)), exact)


def solve_fit(is_squared, data, minimize):
    A, b = data
    loss = jnp.square if is_squared else jnp.abs
    return minimize(lambda x: loss(A @ x - b).sum(), 0 * A[0])


def whole_numbers(rng, n):
    """A fit under rows, equalities and bounds, all in small whole numbers, in a unit of 2^±30."""

    def zeros_and_ones(count):
        return 1.0 * (rng.random((count, n)) < 0.4)

    A, E, cost = zeros_and_ones(n + 3), zeros_and_ones(n // 3 + 1), zeros_and_ones(1)[0]
    G, point = zeros_and_ones(n + 1) * rng.choice([-1, 1], (n + 1, 1)), rng.integers(-3, 4, n)
    b, e = A @ point + rng.integers(-3, 4, n + 3), E @ point
    h = G @ point + rng.integers(0, 3, n + 1) - (rng.random(n + 1) < 0.1)
    lower = np.where(rng.random(n) < 0.3, point - rng.integers(0, 2, n), -np.inf)
    upper = np.where(rng.random(n) < 0.3, point + rng.integers(0, 2, n), np.inf)
    eye, unit = np.eye(len(A)), 2.0 ** rng.integers(-30, 31)
    found = linprog(
        np.r_[cost, np.ones(len(A))],
        np.block([[A, -eye], [-A, -eye], [G, np.zeros((len(G), len(A)))]]),
        np.r_[b, -b, h],
        np.pad(E, ((0, 0), (0, len(A)))),
        e,
        [*zip(lower, upper, strict=True), *[(0, None)] * len(A)],
        options={"presolve": False},  # It does not tell unbounded from infeasible.
    )

    def exact(x, share):
        u = x / unit
        misses = np.r_[G @ u - h, abs(E @ u - e)] - share * n * (abs(u).max() + 1)
        return abs(A @ u - b).sum() + cost @ u if misses.max() <= 0 else np.inf

    data = A / unit, b, cost / unit, G / unit, h, E / unit, e, lower * unit, upper * unit
    if found.status:
        return data, Held(_STATUSES[found.status])
    terms = (A.sum(0) + cost) @ (abs(found.x[:n]) + 1) + abs(b).sum()
    return data, Held(Status.OPTIMAL, found.fun, terms, exact)


def solve_whole_numbers(data, minimize):
    A, b, cost, G, h, E, e, lower, upper = data
    return minimize(
        lambda x: jnp.abs(A @ x - b).sum() + cost @ x,
        0 * cost,
        constraints=lambda x: G @ x - h,
        equalities=lambda x: E @ x - e,
        bounds=(lower, upper),
    )


def schedule(rng, n):
    """Jobs in a row, on a clock that is far from zero. The deadline is met or missed by 0 or 1."""
    begin, lengths = float(rng.integers(1e3, 4e6)), 1.0 * rng.integers(1, 90, n - 1)
    room = rng.integers(-1, 2)
    G = np.r_[-np.eye(1, n), -np.diff(np.eye(n), axis=0), np.eye(1, n, n - 1)]
    h = np.r_[-begin, -lengths, begin + lengths.sum() + room]

    def exact(x, share):
        return x[-1] - begin if np.all(G @ x - h <= 2 * share * begin) else np.inf

    held = Held(Status.OPTIMAL, lengths.sum(), 2 * n * begin, exact)
    return (G, h), held if room >= 0 else Held(Status.INFEASIBLE)


def solve_schedule(data, minimize):
    G, h = data
    return minimize(lambda x: x[-1] + h[0], 0 * G[0], constraints=lambda x: G @ x - h)


def mean_day(rng, n):
    """The cheapest mix of days that has a given mean, with the days numbered from long ago."""
    days, cost = np.cumsum(rng.integers(1, 4, n)), rounded(rng.normal(size=n))
    mean, first = rng.integers(days[0], days[-1] + 1), rng.integers(7e5, 3e6)
    rows = np.stack([np.ones(n), days])
    optimum = linprog(cost, A_eq=rows, b_eq=[1, mean]).fun

    def exact(x, share):
        # The second row is the difference of two that are held only to their own rounding.
        allowed = share * np.array([n, days[-1] * n]) + 1e-15 * first
        return cost @ x if np.all(abs(rows @ x - [1, mean]) <= allowed) else np.inf

    held = Held(Status.OPTIMAL, optimum, abs(cost).sum(), exact)
    return (cost, np.stack([np.ones(n), first + days]), np.array([1, first + mean])), held


def solve_mean_day(data, minimize):
    cost, E, e = data
    return minimize(lambda x: cost @ x, 0 * cost, equalities=lambda x: E @ x - e, bounds=(0, None))


def weak_ridge(rng, n):
    """Kinks that leave a whole face optimal, and a ridge of 1e-2 to 1e-7 that picks its point."""
    A, point = 1.0 * rng.integers(0, 2, (3 * n, n)), np.round(16 * rng.normal(size=n)) / 8
    misses = rng.integers(-8, 9, 3 * n) / 8 * (rng.random(3 * n) < 0.8)
    cost = -np.where(misses == 0, rng.integers(-4, 5, 3 * n) / 4, np.sign(misses)) @ A
    b, ridge = A @ point - misses, rounded(10 ** rng.uniform(-7, -2))

    def exact(x, _):
        return abs(A @ x - b).sum() + cost @ x + ridge * np.sum((x - point) ** 2)

    terms = (A.sum(0) + abs(cost)) @ (abs(point) + 1) + abs(b).sum()
    return (A, b, cost, ridge, point), Held(Status.OPTIMAL, exact(point, 0), terms, exact)


def solve_weak_ridge(data, minimize):
    A, b, cost, ridge, point = data
    return minimize(
        lambda x: jnp.abs(A @ x - b).sum() + cost @ x + ridge * jnp.sum((x - point) ** 2), 0 * cost
    )


def _fits(name, design):
    return {
        f"{name}, {loss}": (
            functools.partial(fit, design, is_squared),
            functools.partial(solve_fit, is_squared),
        )
        for loss, is_squared in (("squares", True), ("absolute", False))
    }


# For each kind: how to draw one, and how to solve it.
KINDS = {
    **_fits("far columns", far_columns),
    **_fits("close columns", close_columns),
    "whole numbers in any unit": (whole_numbers, solve_whole_numbers),
    "schedule": (schedule, solve_schedule),
    "mean day": (mean_day, solve_mean_day),
    "weak ridge": (weak_ridge, solve_weak_ridge),
}
