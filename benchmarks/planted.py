"""Random problems whose optimum, or lack of one, is known by construction.

A solution and its multipliers are drawn first, and the linear cost is set to make them optimal.
All data are short binary fractions and all scalings powers of two, so this is exact in float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsimplex
from jaxsimplex import Status

KINDS = ("lp", "qp", "cone", "piecewise")
VARIANTS = ("plain", "degenerate", "level", "thin", "scaled", "far", "infeasible", "unbounded")


class Data(NamedTuple):
    """With u = x / units: minimize gain * (cost @ u + offset + term(M @ u - m)).

    Subject to weights * (A @ u - b) <= 0, E @ u == e, and bounds on x. The term is zero, half the
    squared norm, or the largest entry. The cone kind has the constraint norm(M @ u - m) <= limit.
    """

    x0: np.ndarray
    units: np.ndarray
    gain: np.ndarray
    cost: np.ndarray
    offset: np.ndarray
    M: np.ndarray
    m: np.ndarray
    limit: np.ndarray
    weights: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Truth(NamedTuple):
    status: int
    x: np.ndarray
    # The size of the terms of the Lagrangian at the solution, which sets the rounding.
    terms: float


def objective(kind, x, d, xp=jnp):
    u = x / d.units
    inner = d.M @ u - d.m
    term = {"qp": lambda: inner @ inner / 2, "piecewise": lambda: xp.max(inner)}.get(kind, int)()
    return d.gain * (d.cost @ u + d.offset + term)


def constraints(kind, x, d, xp=jnp):
    u = x / d.units
    rows = d.weights * (d.A @ u - d.b)
    return xp.append(rows, xp.linalg.norm(d.M @ u - d.m) - d.limit) if kind == "cone" else rows


def solve(kind, d, minimize=jaxsimplex.minimize):
    return minimize(
        lambda x: objective(kind, x, d),
        d.x0,
        constraints=lambda x: constraints(kind, x, d),
        equalities=lambda x: d.E @ (x / d.units) - d.e,
        bounds=(d.lower, d.upper),
    )


def draw(rng, kind, variant, n):
    """One problem in `n` variables, and the truth about it."""

    def grid(*shape):
        return np.round(8 * rng.normal(size=shape)) / 8

    def positive(*shape):
        return rng.integers(1, 17, shape) / 8

    rows = 2 * n + 2
    u = grid(n) * 2 + (variant == "far") * np.round(2.0 ** rng.integers(5, 12) * grid(n))
    A, E, M = grid(rows, n), grid(3, n), grid(n + 2, n)
    rank = rng.integers(min(3, n))
    E[rank:] = 0
    if variant == "degenerate":
        A[-2], A[-1], E[2] = A[0], 0, E[0] - 2 * E[1]
    ray = np.r_[1, rng.integers(-1, 2, n - 1)] * (variant in ("level", "unbounded"))
    for matrix in (A[: n if variant == "unbounded" or rng.random() < 0.5 else rows], E, M):
        matrix[:, 0] -= matrix @ ray
    if rng.random() < 0.5 or variant == "unbounded":
        A[A @ ray > 0] *= -1

    # Enough active rows make a vertex; fewer leave a face for the other terms to decide.
    vertex = kind == "lp" and variant != "level"
    active = np.arange(rows) < (n if vertex else rng.integers(n + 1))
    prices, slack = active * positive(rows), ~active * positive(rows)
    if variant == "degenerate":
        slack[rng.random(rows) < 0.4] = 0
        prices[rng.random(rows) < 0.3] = 0
    if variant == "thin":
        count = rng.integers(1, n + 1)
        A[-1], slack[:count], slack[-1] = -A[:count].sum(0), 0, 0
    b = A @ u + slack
    if variant == "infeasible":
        mix = rng.integers(0, 3, rows - 1) * (rng.random(rows - 1) < 0.5)
        A[-1], b[-1] = -mix @ A[:-1], -mix @ b[:-1] - positive()

    widths = np.where(rng.random((2, n)) < 0.5, np.inf, 2.0 ** rng.integers(0, 8, (2, n)))
    widths[:, rng.random(n) < 0.1 * (variant == "degenerate")] = 0
    widths[0, rng.random(n) < 0.2] = 0
    widths[:, ray != 0] = np.inf
    held, nu = (widths[0] == 0) * positive(n), grid(3)
    force, terms = prices @ A + nu @ E - held, prices @ abs(A) + abs(nu) @ abs(E) + held

    inner, slope, limit = np.zeros(n + 2), np.zeros(n + 2), 0.0
    if kind == "qp":
        inner = slope = grid(n + 2)
    elif kind == "cone":
        inner[:2], limit = (3 / 4, 1), 5 / 4
        slope = inner * rng.integers(1, 4)
    elif kind == "piecewise":
        slope = rng.multinomial(8, np.full(n + 2, 1 / (n + 2))) / 8
        inner = -positive(n + 2) * (slope == 0) * (variant != "degenerate")
    cost = -force - slope @ M
    cost[0] -= positive() * (variant == "unbounded")
    terms = (terms + abs(slope) @ abs(M) + abs(cost)) @ np.maximum(abs(u), 1)
    # Far from zero, a value near zero is beyond float32.
    offset = (variant == "far") * 2.0 ** np.ceil(np.log2(terms + 1))

    def scales(most, *shape):
        return 2.0 ** (rng.integers(-most, most + 1, shape) * (variant == "scaled"))

    units, gain, weights = scales(20, n), scales(30), scales(30, rows)
    lower, upper = (u - widths[0]) * units, (u + widths[1]) * units
    x0 = grid(n) * rng.integers(2) * units
    data = Data(
        x0,
        units,
        gain,
        cost,
        offset,
        M,
        M @ u - inner,
        limit,
        weights,
        A,
        b,
        E,
        E @ u,
        lower,
        upper,
    )
    status = {"infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}
    return data, Truth(status.get(variant, Status.OPTIMAL), u * units, gain * (terms + offset))
