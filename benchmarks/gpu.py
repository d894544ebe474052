"""Time a GPU beside all of its machine's cores, and beside qpax on the same card.

It needs only jaxsimplex and SciPy; and qpax, if that is installed. With no GPU it uses the CPU. The
data are float32. A batch repeats 4,096 distinct problems, and every answer in it is checked against
the CPU's in float64. Programs compile side by side, so a first call is its own tracing, compiling
and first run, but shares the cores with others. Nothing else runs while a batch is timed.
"""

import argparse
import concurrent.futures
import functools
import importlib.util
import itertools
import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import families
from benchmarks.common import best_time, print_header, print_machine, print_row
from benchmarks.sweep import ADMISSIONS
from jaxsimplex import Status

DISTINCT, DISTINCT_FOR_QPAX = 4096, 128
DTYPES = ("float64", "float32")
# By working dtype: how near the CPU's a value must be, and a gradient.
TOLERANCES = {"float64": (3e-5, 1e-3), "float32": (1e-4, 3e-2)}
# Where the active set is all but changing, a derivative may be that of either side.
LEAST_SHARE_OF_GRADIENTS = 0.99
# The share of the time in which compilations may begin. The rest is for them to end, and to run.
COMPILING_SHARE = 0.5


class Case(NamedTuple):
    family: families.Family
    is_gradient: bool = False
    has_bad_members: bool = False

    def draw(self, count):
        data = [
            part.astype(np.float32) for part in self.family.draw(np.random.default_rng(0), count)
        ]
        if self.has_bad_members:
            data[-1][::512, 0] = np.nan
        return data

    def solve(self, dtype, *data):
        """The status, and the value or else the gradient of the sum of x by the last datum."""

        def total(last):
            solution = self.family.solve(*data[:-1], last, dtype=dtype)
            return solution.x.sum(), solution

        if self.is_gradient:
            gradient, solution = jax.grad(total, has_aux=True)(data[-1])
            return solution.status, gradient
        solution = total(data[-1])[1]
        return solution.status, solution.value[None]


CASES = {name: Case(make()) for name, make in families.FAMILIES.items()} | {
    "lad, 1 in 512 NaN": Case(families.lad(), has_bad_members=True),
    "lad, gradient": Case(families.lad(), is_gradient=True),
    "qp, gradient": Case(families.qp(), is_gradient=True),
    "lasso": Case(families.lasso()),
    "lasso, gradient": Case(families.lasso(), is_gradient=True),
}
# Float32 arithmetic has no derivatives at kinks.
LEFT_OUT = {("lad, gradient", "float32"), ("lasso, gradient", "float32")}


class Program(NamedTuple):
    """A compiled batch, the distinct problems that fill it, and the seconds taken to make it."""

    call: Callable
    data: list
    count: int
    seconds: float

    @property
    def memory(self):
        used = self.call.memory_analysis()
        return used.argument_size_in_bytes + used.temp_size_in_bytes + used.output_size_in_bytes

    def timed(self):
        """The results, the first call's seconds, and the best seconds for each problem."""
        places = jnp.arange(self.count) % len(self.data[0])
        batch = [jnp.asarray(part)[places] for part in self.data]
        results, first, _ = best_time(lambda: self.call(*batch), 0)
        best = best_time(lambda: self.call(*batch), 2 if first < 1 else 0)[2]
        return jax.tree.map(np.asarray, results), self.seconds + first, best / self.count


def compile_in(pool, function, data, count, latest):
    """A future program; or a future None, if it could not begin by the `latest` time."""
    if (start := time.monotonic()) > latest:
        return pool.submit(lambda: None)
    shapes = (jax.ShapeDtypeStruct((count, *part.shape[1:]), part.dtype) for part in data)
    lowered = jax.jit(jax.vmap(function)).lower(*shapes)
    tracing = time.monotonic() - start

    def compile_it():
        if (begun := time.monotonic()) > latest:
            return None
        return Program(lowered.compile(), data, count, tracing + time.monotonic() - begun)

    return pool.submit(compile_it)


def qpax_problem(case):
    """A function that gives qpax's x, and its data; or None if qpax cannot take the family."""
    problems = [case.family.conic(*row) for row in zip(*case.draw(DISTINCT_FOR_QPAX), strict=True)]
    is_plain = families.is_polyhedral(problems[0]) and case == Case(case.family)
    if not (is_plain and importlib.util.find_spec("qpax")):
        return None
    import qpax

    def solve(*data):
        with jax.default_matmul_precision("highest"):
            return qpax.solve_qp(*data, solver_tol=1e-5)[0][: case.family.size]

    return solve, [part.astype(np.float32) for part in families.dense_data(problems)]


def qpax_seconds(case, program, on_cpu):
    """For each problem, and the share of its answers that are within 1e-4 of the CPU's."""
    points, _, seconds = program.timed()
    data = case.draw(DISTINCT_FOR_QPAX)
    points, right = points[:DISTINCT_FOR_QPAX], on_cpu(*data)[1][:, 0]
    data, right = [part[: len(points)] for part in data], right[: len(points)]
    errors = np.abs(jax.vmap(case.family.objective)(points, *data) - right)
    errors = np.maximum(
        errors / np.maximum(abs(right), 1), jax.vmap(case.family.violation)(points, *data)
    )
    return seconds, np.mean(errors <= 1e-4)


def compared(case, dtype, found, expected):
    """The share of answers that agree with the CPU's, and whether the rest are all admissions."""
    places = np.arange(len(found[0])) % len(expected[0])
    (status, numbers), (right_status, right) = (
        found,
        (np.asarray(part)[places] for part in expected),
    )
    is_near = np.isclose(numbers, right, *[TOLERANCES[dtype][case.is_gradient]] * 2).all(1)
    agrees = (status == right_status) & (is_near | (status != Status.OPTIMAL))
    is_admitted = np.isin(status, ADMISSIONS) | np.isin(right_status, ADMISSIONS)
    is_admitted |= case.is_gradient & np.isnan(numbers).any(1)
    share = np.mean(agrees | is_admitted)
    return agrees.mean(), share >= (LEAST_SHARE_OF_GRADIENTS if case.is_gradient else 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--batches", type=int, nargs="+", default=[16_384, 262_144, 1024])
    parser.add_argument("--minutes", type=float, default=8, help="rows beyond this are left out")
    options = parser.parse_args()
    begun, device = time.monotonic(), jax.devices()[0]
    latest, end = (begun + 60 * options.minutes * share for share in (COMPILING_SHARE, 0.95))
    limit = (device.memory_stats() or {}).get("bytes_limit", 2**33)
    print_machine()
    print(f"Device: {device.device_kind}\n")

    distinct = min(DISTINCT, max(options.batches))
    data = {name: CASES[name].draw(distinct) for name in options.cases}
    rows = itertools.product(options.batches, DTYPES, options.cases)
    rows = [(name, dtype, count) for count, dtype, name in rows if (name, dtype) not in LEFT_OUT]
    cpu, on_cpu, peers, ours = jax.devices("cpu")[:1], {}, {}, {}
    with concurrent.futures.ThreadPoolExecutor(max(os.cpu_count() // 2, 1)) as pool:
        for name in options.cases:
            on_cpu[name] = jaxsimplex.batched(
                functools.partial(CASES[name].solve, None), devices=cpu
            )
            pool.submit(on_cpu[name], *data[name])
            if peer := qpax_problem(CASES[name]):
                # Its matrices are dense, so it gets the largest batch that surely fits.
                fitting = limit // (16 * sum(part[0].nbytes for part in peer[1]))
                peers[name] = compile_in(pool, *peer, min(max(options.batches), fitting), latest)
        for name, dtype, count in rows:
            solve = functools.partial(CASES[name].solve, dtype)
            ours[name, dtype, count] = compile_in(pool, solve, data[name], count, latest)

    @functools.cache
    def yardsticks(name):
        expected, _, seconds = best_time(lambda: on_cpu[name](*data[name]), 2)
        program = name in peers and peers[name].result()
        return (
            expected,
            seconds / distinct,
            program and qpax_seconds(CASES[name], program, on_cpu[name]),
        )

    names = "Problem", "Works in", "Batch", "µs each", "First call, s", "Peak, MB", "Agree"
    print_header(*names, "Times all cores", "Times qpax (accurate)")
    is_sound = True
    for name, dtype, count in rows:
        program = ours[name, dtype, count].result()
        if not program or time.monotonic() > end or program.memory > limit:
            cause = "no memory" if program and program.memory > limit else "no time"
            print_row(name, dtype, f"{count:,}", cause, *[""] * 5)
            continue
        expected, of_cpu, of_qpax = yardsticks(name)
        found, first, seconds = program.timed()
        share, holds = compared(CASES[name], dtype, found, expected)
        times = f"{1e6 * seconds:.3g}", f"{first:.1f}", f"{program.memory / 1e6:,.0f}"
        to_qpax = f"{of_qpax[0] / seconds:.2g}× ({of_qpax[1]:.0%})" if of_qpax else "–"
        agreement = f"{share:.2%}" + ("" if holds else ", WRONG")
        print_row(name, dtype, f"{count:,}", *times, agreement, f"{of_cpu / seconds:.2g}×", to_qpax)
        is_sound &= holds
    print(f"\nIn {time.monotonic() - begun:.0f} s.")
    sys.exit(not is_sound)


if __name__ == "__main__":
    main()
