"""Time `batched` on a GPU, beside all of its machine's cores, and beside qpax on the same card.

It needs only jaxsimplex and SciPy; and qpax, if that is installed. With no GPU it uses the CPU. The
data are float32, and are already on the device. A batch repeats up to 4,096 distinct problems, and
every answer in it is checked against the CPU's in float64. Each case has a process of its own. They
compile side by side, and then nothing else runs while one of them is timed.
"""

import argparse
import concurrent.futures
import functools
import importlib.util
import multiprocessing
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import families
from benchmarks.common import best_time, print_header, print_machine, print_row
from benchmarks.sweep import ADMISSIONS
from jaxsimplex import Status

DISTINCT, DISTINCT_FOR_QPAX = 4096, 64
# By working dtype: how near the CPU's a value must be, and a gradient.
TOLERANCES = {None: (3e-5, 1e-3), "float32": (1e-4, 3e-2)}
# Where the active set is all but changing, a derivative may be that of either side.
LEAST_SHARE_OF_GRADIENTS = 0.99
# Problems of this many variables come in batches that are so many times smaller.
LARGE, SHRINKING = 32, 32
# The matrices of qpax are dense, so its batch is cut down to this many bytes of them. To compile it
# takes several times as much of the card's memory, in each of the processes that share the card.
QPAX_BYTES = 2**28
BAD_ONE_IN = 512


def with_nan(*data):
    data[-1][::BAD_ONE_IN, 0] = np.nan


def with_conflict(_, A, b):
    A[::BAD_ONE_IN, 1], b[::BAD_ONE_IN, :2] = -A[::BAD_ONE_IN, 0], -1


class Case(NamedTuple):
    family: families.Family
    is_gradient: bool = False
    # It changes a few problems of the batch in place.
    spoil: Callable | None = None
    dtype: str | None = None
    method: Any = jaxsimplex.Simplex()

    def scaled(self, count):
        return max(count // SHRINKING, 1) if self.family.size >= LARGE else count

    def draw(self, count):
        distinct = self.family.draw(np.random.default_rng(0), self.scaled(DISTINCT))
        data = [part.astype(np.float32)[np.arange(count) % len(part)] for part in distinct]
        if self.spoil:
            self.spoil(*data)
        return data

    def solve(self, *data):
        """The status, and the value or else the gradient of the sum of x by the last datum."""

        def total(last):
            solution = self.family.solve(*data[:-1], last, dtype=self.dtype, method=self.method)
            return solution.x.sum(), solution

        if self.is_gradient:
            gradient, solution = jax.grad(total, has_aux=True)(data[-1])
            return solution.status, gradient
        solution = total(data[-1])[1]
        return solution.status, solution.value[None]


CASES = {name: Case(make()) for name, make in families.FAMILIES.items()} | {
    "lad, gradient": Case(families.lad(), is_gradient=True),
    "qp, gradient": Case(families.qp(), is_gradient=True),
    "lad, dtype=float32": Case(families.lad(), dtype="float32"),
    "lad, 1 in 512 NaN": Case(families.lad(), spoil=with_nan),
    "qp, 1 in 512 infeasible": Case(families.qp(), spoil=with_conflict),
    "lasso of 16": Case(families.lasso(16)),
    "lasso of 16, Interior": Case(families.lasso(16), method=jaxsimplex.Interior()),
    "lasso of 100": Case(families.lasso(100)),
    "lasso of 100, gradient": Case(families.lasso(100), is_gradient=True),
    "lad of 100": Case(families.lad(800, 100)),
    "qp of 50": Case(families.qp(100, 50)),
    "lp of 80": Case(families.lp(320, 80)),
    "lp of 80, 1 in 512 infeasible": Case(families.lp(320, 80), spoil=with_conflict),
}


def qpax_call(case, count):
    """A compiled function that gives qpax's x, and its data; or None if qpax has no part here."""
    rows = zip(*case.draw(min(DISTINCT_FOR_QPAX, count)), strict=True)
    problems = [case.family.conic(*row) for row in rows]
    is_plain = families.is_polyhedral(problems[0]) and case == Case(case.family)
    if not (is_plain and importlib.util.find_spec("qpax")):
        return None
    import qpax

    def solve(*data):
        with jax.default_matmul_precision("highest"):
            return qpax.solve_qp(*data, solver_tol=1e-5)[0][: case.family.size]

    data = [part.astype(np.float32) for part in families.dense_data(problems)]
    count = min(count, QPAX_BYTES // sum(part[0].nbytes for part in data))
    shapes = (jax.ShapeDtypeStruct((count, *part.shape[1:]), part.dtype) for part in data)
    return jax.jit(jax.vmap(solve)).lower(*shapes).compile(), data, count


def against_qpax(case, call, distinct, count, values):
    """Its seconds for each problem, and the share of its answers within 1e-4 of these values."""
    batch = [jnp.asarray(part)[jnp.arange(count) % len(part)] for part in distinct]
    points, _, seconds = best_time(lambda: call(*batch), 1)
    points = points[: len(distinct[0])]
    data, right = case.draw(len(points)), values[: len(points)]
    with jax.default_matmul_precision("highest"):
        errors = np.abs(jax.vmap(case.family.objective)(points, *data) - right)
        violations = jax.vmap(case.family.violation)(points, *data)
    is_accurate = np.maximum(errors / np.maximum(abs(right), 1), violations) <= 1e-4
    return seconds / count, is_accurate.mean()


def compared(case, found, expected):
    """The share of answers that agree with the CPU's, and whether the rest are all admissions."""
    status, numbers = map(np.asarray, found)
    right_status, right = (np.asarray(part)[: len(status)] for part in expected)
    is_near = np.isclose(numbers, right, *[TOLERANCES[case.dtype][case.is_gradient]] * 2).all(1)
    agrees = (status == right_status) & (is_near | (status != Status.OPTIMAL))
    is_admitted = np.isin(status, ADMISSIONS) | np.isin(right_status, ADMISSIONS)
    is_admitted |= case.is_gradient & np.isnan(numbers).any(1)
    share = np.mean(agrees | is_admitted)
    return agrees.mean(), share >= (LEAST_SHARE_OF_GRADIENTS if case.is_gradient else 1)


@functools.cache
def prepared(name, batches):
    """Calls that have compiled: ours at each batch size, the CPU's at the largest, and qpax's."""
    case = CASES[name]
    data = case.draw(case.scaled(max(batches)))
    solve, ours = jaxsimplex.batched(case.solve), []
    for count in map(case.scaled, batches):
        ours.append(functools.partial(solve, *(jnp.asarray(part[:count]) for part in data)))
        jax.block_until_ready(ours[-1]())
    by_default = Case(case.family, case.is_gradient).solve
    on_cpu = functools.partial(
        jaxsimplex.batched(by_default, devices=jax.devices("cpu")[:1]), *data
    )
    on_cpu()
    return ours, on_cpu, qpax_call(case, len(data[0]))


def prepare(name, batches):
    """It returns nothing, since compiled calls cannot be sent back to the main process."""
    prepared(name, batches)


def measure(name, batches):
    """The cells of the case's row, and whether its answers are sound."""
    case, (ours, on_cpu, of_qpax) = CASES[name], prepared(name, batches)
    expected, _, cpu_seconds = best_time(on_cpu, 2)
    found, _, seconds = zip(*(best_time(call, 3) for call in ours), strict=True)
    counts = [case.scaled(count) for count in batches]
    each = np.divide(seconds, counts)
    shares, are_sound = zip(*(compared(case, one, expected) for one in found), strict=True)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", np.nan)
    to_qpax = "–"
    if of_qpax:
        theirs, accurate = against_qpax(case, *of_qpax, np.asarray(expected[1])[:, 0])
        to_qpax = f"{theirs / each[-1]:.3g}× ({accurate:.0%} of {of_qpax[-1]:,})"
    cells = (
        ", ".join(f"{count:,}" for count in counts),
        *(f"{1e6 * time:.3g}" for time in each),
        f"{cpu_seconds / counts[-1] / each[-1]:.2g}×",
        to_qpax,
        f"{peak / 1e9:.1f}",
        f"{min(shares):.2%}" + ("" if all(are_sound) else ", WRONG"),
    )
    return cells, all(are_sound)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--batches", type=int, nargs="+", default=[1024, 16_384])
    parser.add_argument("--processes", type=int, default=4, help="each takes some GB of the card")
    options = parser.parse_args()
    batches, is_sound = tuple(sorted(options.batches)), True
    # By default, the first process would take most of the card's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    print_machine()
    print(f"Device: {jax.devices()[0].device_kind}\n")
    ratios = "Times all cores", "Times qpax (accurate)"
    print_header("Problem", "Batches", *["µs each"] * len(batches), *ratios, "Peak, GB", "Agree")
    spawn = multiprocessing.get_context("spawn")
    for first in range(0, len(options.cases), options.processes):
        names = options.cases[first : first + options.processes]
        pools = {name: concurrent.futures.ProcessPoolExecutor(1, spawn) for name in names}
        # A case that fails here, as for want of memory, is tried again when it has its turn.
        concurrent.futures.wait(
            [pool.submit(prepare, name, batches) for name, pool in pools.items()]
        )
        for name, pool in pools.items():
            with pool:
                turn = pool.submit(measure, name, batches)
            error = turn.exception()
            cells, holds = ([repr(error)[:200]], False) if error else turn.result()
            print_row(name, *cells)
            is_sound &= holds
    sys.exit(not is_sound)


if __name__ == "__main__":
    main()
