"""Latency, slow problems, and how time and memory grow.

Each part runs in a process of its own, so that it starts cold and has its own peak memory.
"""

import argparse
import contextlib
import functools
import os
import resource
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import families
from benchmarks.common import best_time, print_header, print_machine, print_row
from benchmarks.peers import with_clarabel

TOL = 1e-6


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def draw(family, count):
    return family.draw(np.random.default_rng(0), count)


def latency():
    """One LAD problem, 64 × 8, called eagerly."""
    family, times = families.lad(), []
    for row in zip(*draw(family, 200), strict=True):
        start = time.perf_counter()
        assert family.solve(*row, tol=TOL).success
        times.append(time.perf_counter() - start)
    print(f"First call {times[0]:.2f} s; with new numbers, {1e3 * np.median(times[1:]):.2f} ms")


def closures():
    """A thousand eager solves, each with a new closure that uses `relu`."""
    rng, times, peaks = np.random.default_rng(0), [], []
    for _ in range(1001):
        c, start = rng.uniform(1, 2), time.perf_counter()
        solution = jaxsimplex.minimize(
            lambda x, c=c: (jax.nn.relu(x) + (x - c) ** 2).sum(), np.zeros(2)
        )
        assert solution.success and abs(solution.value - (2 * c - 0.5)) < 1e-6
        times.append(time.perf_counter() - start)
        peaks.append(peak_megabytes())
    print(f"{1e3 * np.median(times):.2f} ms each; peak {peaks[0]:.0f} MB, then {peaks[-1]:.0f} MB")


def beside_clarabel(label, family, count):
    data = draw(family, count)
    solve = jax.jit(jax.vmap(functools.partial(family.solve, tol=TOL)))
    solution, _, ours = best_time(lambda: solve(*data), 2)
    problems = [family.conic(*row) for row in zip(*data, strict=True)]
    points, _, theirs = best_time(with_clarabel(problems, TOL)["loop"], 1)
    values = jax.vmap(family.objective)(np.array(points)[:, : family.size], *data)
    assert solution.success.all() and np.allclose(solution.value, values, rtol=3e-5, atol=3e-5)
    steps = solution.num_steps.mean()
    each = (
        f"{1e3 * ours / count:.3f}",
        f"{1e6 * ours / count / steps:.2f}",
        f"{1e3 * theirs / count:.2f}",
    )
    print_row(label, f"{steps:.0f}", *each, f"{theirs / ours:.2f}×")


def variables():
    """One core each: LAD with 8n rows, and an LP with 8n rows."""
    print_header("Problem", "Steps", "ms", "µs a step", "Clarabel ms", "Ratio")
    for make in (families.lad, families.lp):
        for n in (2, 5, 10, 20, 30, 50, 100):
            beside_clarabel(f"{make.__name__}, n = {n}", make(8 * n, n), 64 if n <= 20 else 2)


def constraints():
    """One core each: an LP in 8 variables."""
    print_header("Rows", "Steps", "ms", "µs a step", "Clarabel ms", "Ratio")
    for rows in (100, 1000, 10_000, 100_000):
        beside_clarabel(f"{rows:,}", families.lp(rows, 8), 32 if rows <= 1000 else 2)


def batch():
    """`batched` on the median of 9 numbers, whose data and results are small."""

    def median(data):
        return jaxsimplex.minimize(lambda x: jnp.abs(x - data).sum(), 0.0, tol=TOL)

    print_header("Problems", "µs each", "Data and results, MB", "Peak of the process, MB")
    for count in (10**3, 10**4, 10**5, 10**6):
        data = np.random.default_rng(0).normal(size=(count, 9))
        solution, _, seconds = best_time(functools.partial(jaxsimplex.batched(median), data), 1)
        assert solution.success.all() and np.allclose(solution.x, np.median(data, 1), atol=1e-4)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves((data, solution))) / 2**20
        print_row(
            f"{count:,}", f"{1e6 * seconds / count:.1f}", f"{size:.0f}", f"{peak_megabytes():.0f}"
        )


def interrupt():
    """Ctrl-C in `batched`, with a shared table of 100,000 rows."""
    rng, pressed = np.random.default_rng(0), []
    table, shifts = rng.normal(size=(100_000, 8)), rng.normal(size=4096)

    def fit(table, shift):
        return jaxsimplex.minimize(lambda x: jnp.abs(table @ x - shift).sum(), np.zeros(8), tol=TOL)

    def press():
        pressed.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    solve = jaxsimplex.batched(fit, (None, 0))
    assert solve(table, shifts[:32]).success.all()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, press).start()
    with contextlib.suppress(KeyboardInterrupt):
        solve(table, shifts)
    for thread in threading.enumerate():
        if thread.name.startswith("ThreadPoolExecutor"):
            thread.join()
    print(f"Work went on for {time.perf_counter() - pressed[0]:.2f} s")


def stragglers():
    """`jit(vmap)` with one problem in a hundred made slow by a distant solution."""
    family = families.lad()
    A, b = draw(family, 2000)
    far = b + (np.arange(2000) % 100 == 0)[:, None] * 1e12 * A[..., 0]
    print_header("Path", "Slow problems' steps over the others'", "Total steps", "Time")
    for path, switch in (("one kernel", "1"), ("groups", "0")):
        os.environ["JAXSIMPLEX_ONE_KERNEL"] = switch

        def solve(A, b):
            return jaxsimplex.minimize(lambda x: jnp.abs(A @ x - b).sum(), np.zeros(8), tol=TOL)

        run = jax.jit(jax.vmap(solve))
        (even, _, plain), (mixed, _, slow) = (
            best_time(functools.partial(run, A, c), 3) for c in (b, far)
        )
        assert even.success.all() and mixed.success.sum() >= 1980
        ratios = (
            mixed.num_steps[::100].mean() / even.num_steps.mean(),
            mixed.num_steps.sum() / even.num_steps.sum(),
            slow / plain,
        )
        print_row(path, *(f"{ratio:.2f}×" for ratio in ratios))


PARTS = {
    part.__name__: part
    for part in (latency, closures, interrupt, stragglers, variables, constraints, batch)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS))
    part = parser.parse_args().part
    if part:
        jax.config.update("jax_enable_x64", True)
        print(f"\n{PARTS[part].__doc__}\n")
        PARTS[part]()
        return
    print_machine("clarabel")
    for name in PARTS:
        subprocess.run([sys.executable, "-m", "benchmarks.scaling", name], check=True)


if __name__ == "__main__":
    main()
