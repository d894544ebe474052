"""Problems of 10 to 300 variables beside Clarabel, one at a time, with the answers checked.

The lasso is solved by cuts, and its step is also shown over n², relative to that at n = 50. The
MPC problem has its dynamics as equalities, and is solved by the guess.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from benchmarks.common import best_times, print_header, print_machine, print_row
from benchmarks.families import Conic, Family
from benchmarks.peers import with_clarabel

TOL, STATES = 1e-6, 4


def lasso(size):
    """Twice as many rows as variables, and a solution with a fifth of its entries in use."""
    weight = 0.1

    def draw(rng, count):
        A = rng.normal(size=(count, 2 * size, size)) / np.sqrt(2 * size)
        truth = rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.2)
        return A, np.einsum("bij,bj->bi", A, truth) + 0.05 * rng.normal(size=(count, 2 * size))

    def conic(A, b):
        eye, free = sp.eye_array(size), np.full(2 * size, np.inf)
        rows = sp.block_array([[eye, -eye], [-eye, -eye]], format="csr")
        P = sp.block_diag([A.T @ A, 0 * eye], format="csr")
        q = np.r_[-b @ A, np.full(size, weight)]
        return Conic(q, rows, np.zeros(2 * size), -free, free, P, nonnegative=2 * size)

    def objective(x, A, b):
        return jnp.sum((A @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()

    return Family("lasso", size, draw, objective, conic, bounds=(-np.inf, np.inf))


def mpc(size):
    """A stable plant of four states and one limited input. Each stage has five variables."""
    horizon = size // (STATES + 1)
    limit = np.tile(np.r_[np.full(STATES, np.inf), 0.3], horizon)

    def draw(rng, count):
        turns = np.linalg.qr(rng.normal(size=(count, STATES, STATES)))[0]
        return 0.98 * turns, *rng.normal(size=(2, count, STATES)) * [[[0.5]], [[2]]]

    def dynamics(x, A, B, start):
        stages = x.reshape(horizon, STATES + 1)
        states, inputs = stages[:, :STATES], stages[:, STATES:]
        return states - jnp.concatenate([start[None], states[:-1]]) @ A.T - inputs * B[None]

    def conic(A, B, start):
        now, before = np.c_[np.eye(STATES), -B], np.c_[-A, np.zeros(STATES)]
        rows = sp.kron(sp.eye_array(horizon), now) + sp.kron(sp.eye_array(horizon, k=-1), before)
        b = np.pad(A @ start, (0, STATES * (horizon - 1)))
        P = sp.eye_array(size, format="csr")
        return Conic(np.zeros(size), sp.csr_array(rows), b, -limit, limit, P, zero=b.size)

    limits = {"equalities": dynamics, "bounds": (-limit, limit)}
    return Family("mpc", size, draw, lambda x, *_: x @ x / 2, conic, **limits)


def compare(families, seed):
    """For each, the mean steps and the seconds a problem of each solver. They all take turns."""
    stacks, calls = [], []
    for family in families:
        count = 8 if family.size <= 100 or family.name == "mpc" else 1
        data = family.draw(np.random.default_rng(seed), count)
        solve = jax.jit(jax.vmap(functools.partial(family.solve, tol=TOL)))
        problems = [family.conic(*row) for row in zip(*data, strict=True)]
        stacks.append(data)
        calls += [functools.partial(solve, *data), with_clarabel(problems, TOL)["loop"]]
    results, seconds = best_times(calls)
    for k, (family, data) in enumerate(zip(families, stacks, strict=True)):
        solution, points = results[2 * k : 2 * k + 2]
        values = jax.vmap(family.objective)(np.array(points)[:, : family.size], *data)
        assert solution.success.all(), solution
        np.testing.assert_allclose(solution.value, values, rtol=1e-4)
        yield float(solution.num_steps.mean()), *seconds[2 * k : 2 * k + 2] / len(points)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[50, 10, 15, 25, 100, 200, 250, 300]
    )
    parser.add_argument("--families", nargs="+", default=["lasso", "mpc"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine("clarabel")
    print_header("Problem", "n", "Steps", "ms", "Clarabel ms", "Ratio", "A step over n²")
    for make in (each for each in (lasso, mpc) if each.__name__ in options.families):
        first = None
        found = compare(list(map(make, options.sizes)), options.seed)
        for size, (steps, ours, theirs) in zip(options.sizes, found, strict=True):
            first = first or ours / steps / size**2
            each = f"{ours / steps / size**2 / first:.2f}" if make is lasso else ""
            times = (f"{1e3 * seconds:.3g}" for seconds in (ours, theirs))
            print_row(make.__name__, size, f"{steps:.0f}", *times, f"{theirs / ours:.2g}×", each)


if __name__ == "__main__":
    main()
