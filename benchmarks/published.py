"""Evaluations to a proved gap on published problems, beside a level bundle method.

The problems are from Lukšan and Vlček, "Test problems for nonsmooth unconstrained and linearly
constrained optimization" (2000), and from Haarala, Miettinen and Mäkelä (2004), in 20 variables
where the size is free.
"""

import argparse
import runpy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import geometric_mean, print_header, print_machine, print_row
from benchmarks.yardsticks import level_bundle
from jaxsimplex import Simplex, minimize

GAP, SIZE = 1e-7, 20


class Problem(NamedTuple):
    name: str
    objective: Callable
    x0: np.ndarray
    optimum: float
    constraints: Callable | None = None
    equalities: Callable | None = None
    bounds: tuple | None = None


def maxquad(x):
    row, column, piece = np.arange(1, 11)[:, None], np.arange(1, 11), np.arange(1, 6)[:, None, None]
    ratios = np.minimum(row, column) / np.maximum(row, column)
    mixed = (row != column) * np.exp(ratios) * np.cos(row * column) * np.sin(piece)
    diagonal = row * np.abs(np.sin(piece)) / 10 + np.abs(mixed).sum(2, keepdims=True)
    tilts = np.exp(column / piece[:, 0]) * np.sin(column * piece[:, 0])
    return ((mixed + diagonal * np.eye(10)) @ x @ x - tilts @ x).max()


def chained_lq(x):
    line = -x[:-1] - x[1:]
    return jnp.maximum(line, line + x[:-1] ** 2 + x[1:] ** 2 - 1).sum()


def cb3(x):
    left, right = x[:-1], x[1:]
    bowl = (left - 2) ** 2 + (right - 2) ** 2
    return jnp.stack([left**4 + right**2, bowl, 2 * jnp.exp(right - left)], axis=1)


def polak2(x):
    shared = 1e-8 * x[0] ** 2 + 3 * x[3] ** 2 + x[2:] @ x[2:]
    return jnp.exp(shared + (x[1] + np.array([2.0, -2])) ** 2).max()


COUNT = np.arange(1.0, SIZE + 1)
HILBERT, SPLIT = 1 / (COUNT[:, None] + COUNT - 1), np.where(COUNT <= SIZE / 2, COUNT, -COUNT)
PROBLEMS = [
    Problem("MAXQUAD", maxquad, np.ones(10), -0.8414083),
    Problem("Polak2", polak2, np.r_[100, np.full(9, 0.1)], np.exp(4)),
    Problem("Maxq", lambda x: (x * x).max(), SPLIT, 0),
    Problem("Maxl", lambda x: jnp.abs(x).max(), SPLIT, 0),
    Problem("Goffin", lambda x: SIZE * x.max() - x.sum(), COUNT - COUNT.mean(), 0),
    Problem("MXHILB", lambda x: jnp.abs(HILBERT @ x).max(), np.ones(SIZE), 0),
    Problem("L1HILB", lambda x: jnp.abs(HILBERT @ x).sum(), np.ones(SIZE), 0),
    Problem("ChainedLQ", chained_lq, np.full(SIZE, -0.5), -(SIZE - 1) * np.sqrt(2)),
    Problem("ChainedCB3I", lambda x: cb3(x).max(1).sum(), np.full(SIZE, 2.0), 2 * (SIZE - 1)),
    Problem("ChainedCB3II", lambda x: cb3(x).sum(0).max(), np.full(SIZE, 2.0), 2 * (SIZE - 1)),
]


def evaluations(problem):
    """Those of least-volume steps, the default, memory, and the level bundle method."""
    limits = {name: getattr(problem, name) for name in ("constraints", "equalities", "bounds")}
    counts, error = [], 3 * GAP * max(1, abs(problem.optimum))
    for method in (Simplex(bold=False), Simplex(), Simplex(memory=4 * problem.x0.size + 8)):
        solution = minimize(problem.objective, problem.x0, tol=GAP, method=method, **limits)
        assert solution.success and abs(solution.value - problem.optimum) <= error, solution
        counts.append(int(solution.num_evals))
    # The bundle method's box cannot grow, so it gets the first one, widened to hold the solution.
    radius = np.maximum(20 * np.maximum(np.abs(problem.x0), 1), 2 * np.abs(solution.x - problem.x0))
    calls, value = level_bundle(problem, radius, GAP)
    return *counts, calls if abs(value - problem.optimum) <= 10 * error else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--module", help="a Python file with other PROBLEMS of the same fields")
    path = parser.parse_args().module
    jax.config.update("jax_enable_x64", True)
    print_machine("daqp", "scipy")
    print_header("Problem", "n", "Least volume", "Default", "Memory", "Level bundle")
    rows = []
    for problem in runpy.run_path(path)["PROBLEMS"] if path else PROBLEMS:
        if 5 <= problem.x0.size <= 30:
            rows.append(evaluations(problem))
            print_row(problem.name, problem.x0.size, *(count or "–" for count in rows[-1]))
    saving = geometric_mean([plain / default for plain, default, _, _ in rows])
    excess = geometric_mean([memory / bundle for _, _, memory, bundle in rows if bundle])
    print(f"\nBold steps save {saving:.2f}×. Memory needs {excess:.2f}× the level bundle's.")


if __name__ == "__main__":
    main()
