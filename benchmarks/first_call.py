"""The first call in a new process, beside that of qpax: 8 variables, 64 rows, 4,096 problems.

The problems of 40 variables or more come in batches of 8, so that solving them takes no time.
Each time includes tracing, compiling and solving, but no import. The machine's speed drifts, so
each case is divided by a run of qpax just before it, and the median ratio is shown. The last
column is for a process that finds its compilations in JAX's persistent cache.
"""

import argparse
import dataclasses
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import families
from benchmarks.common import best_time, print_header, print_machine, print_row
from benchmarks.peers import clarabel_solutions

COUNT, CHECKED, SIZE = 4096, 8, 8
LAD, QP = families.lad(64, SIZE), families.qp(64, SIZE)
LARGER_LAD, LARGER_QP = families.lad(64, 33), families.qp(64, 33)
LASSO, WIDE_QP = families.lasso(100), families.qp(64, 40)
INTERIOR = {"method": jaxsimplex.Interior()}
# Wide enough to hold every solution, so that the reference needs no cone.
RADIUS = 30.0


def lad(A, b):
    return jaxsimplex.minimize(
        lambda x: jnp.abs(A @ x - b).sum(),
        np.zeros(A.shape[1]),
        constraints=lambda x: jnp.linalg.norm(x) - RADIUS,
    ).x


def qp(target, G, h):
    return jaxsimplex.minimize(
        lambda x: jnp.sum((x - target) ** 2) / 2,
        np.zeros(target.size),
        constraints=lambda x: G @ x - h,
    ).x


def lad_by_gradient(A, b):
    """The fit's first entry is of degree one in `b`, so its gradient gives it back."""
    gradient, x = jax.grad(lambda b: ((x := lad(A, b))[0], x), has_aux=True)(b)
    return x.at[0].set(gradient @ b)


def lasso(A, b, **options):
    def cost(x):
        return jnp.sum((A @ x - b) ** 2) / 2 + 0.1 * jnp.abs(x).sum()

    return jaxsimplex.minimize(cost, np.zeros(A.shape[1]), **options).x


def qp_on_equalities(target, G, h, **options):
    """A projection, with 25 equalities that hold at zero."""
    rows = {"constraints": lambda x: G[25:] @ x - h[25:], "equalities": lambda x: G[:25] @ x}
    return jaxsimplex.minimize(
        lambda x: jnp.sum((x - target) ** 2) / 2, 0 * target, **rows, **options
    ).x


def with_gradient(solve, **options):
    """The solution is the same, but it cannot be returned without its gradient."""

    def solution(*data):
        def first_entry(data):
            x = solve(*data, **options)
            return x[0], x

        gradients, x = jax.grad(first_entry, has_aux=True)(data)
        return x + 0 * sum(map(jnp.sum, gradients))

    return jax.jit(jax.vmap(solution))


def on_equalities(family):
    def conic(target, G, h):
        problem = family.conic(target, G, np.r_[np.zeros(25), h[25:]])
        return problem._replace(zero=25, nonnegative=len(h) - 25)

    return dataclasses.replace(family, conic=conic)


def with_qpax():
    import qpax

    def solve(target, G, h):
        return qpax.solve_qp(jnp.eye(SIZE), -target, G[:0], h[:0], G, h)[0]

    return jax.jit(jax.vmap(solve))


CASES = {
    "`jit(vmap(qpax.solve_qp))`": (QP, with_qpax),
    "One solve, eager: LAD in a ball": (LAD, lambda: lambda A, b: lad(A[0], b[0])[None]),
    "`batched`, the same": (LAD, lambda: jaxsimplex.batched(lad)),
    "`jit(vmap)`, the same": (LAD, lambda: jax.jit(jax.vmap(lad))),
    "`jit(vmap)`, the same with 33 variables": (LARGER_LAD, lambda: jax.jit(jax.vmap(lad))),
    "`batched`, a QP": (QP, lambda: jaxsimplex.batched(qp)),
    "`jit(vmap)`, the QP": (QP, lambda: jax.jit(jax.vmap(qp))),
    "`jit(vmap)`, the QP with 33 variables": (LARGER_QP, lambda: jax.jit(jax.vmap(qp))),
    "`jit(vmap(grad))` of the LAD fit": (LAD, lambda: jax.jit(jax.vmap(lad_by_gradient))),
    "One solve, eager: a lasso of 100": (LASSO, lambda: lambda A, b: lasso(A[0], b[0])[None]),
    "`jit(vmap)`, the lasso": (LASSO, lambda: jax.jit(jax.vmap(lasso))),
    "Its gradient": (LASSO, lambda: with_gradient(lasso)),
    "Its gradient, `Interior()`": (LASSO, lambda: with_gradient(lasso, **INTERIOR)),
    "The gradient of a QP of 40, with 25 equalities": (
        on_equalities(WIDE_QP),
        lambda: with_gradient(qp_on_equalities),
    ),
    "The same, `Interior()`": (
        on_equalities(WIDE_QP),
        lambda: with_gradient(qp_on_equalities, **INTERIOR),
    ),
}


def first_call(case, cache):
    jax.config.update("jax_enable_x64", True)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    family, make = CASES[case]
    data, solve = (
        family.draw(np.random.default_rng(0), COUNT if family.size < 40 else CHECKED),
        make(),
    )
    jax.block_until_ready(jnp.ones(1) + 1)  # starts the backend
    x, seconds, _ = best_time(lambda: solve(*data), 0)
    x = np.asarray(x)[:CHECKED]
    right = clarabel_solutions(family, [column[: len(x)] for column in data])[0]
    np.testing.assert_allclose(x, right, atol=1e-2)
    return seconds


def in_new_process(case, cache=""):
    command = [sys.executable, "-m", __spec__.name, "--case", case, "--cache", cache]
    return float(subprocess.check_output(command))


def from_cache(case):
    with tempfile.TemporaryDirectory() as cache:
        return [in_new_process(case, cache) for _ in range(2)][1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cached", action="store_true", help="fill the last column")
    parser.add_argument("--skip", type=int, default=0, help="leave out the first so many cases")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    parser.add_argument("--cache", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        print(first_call(options.case, options.cache))
        return
    print_machine("qpax")
    print_header("First call", "Seconds", "qpax's", "Ratio", "Range", "From the cache, s")
    peer, *cases = CASES
    for case in cases[options.skip :]:
        times = np.array(
            [[in_new_process(peer), in_new_process(case)] for _ in range(options.repeats)]
        )
        (theirs, ours), ratios = np.median(times, 0), times[:, 1] / times[:, 0]
        spread = f"{np.median(ratios):.1f}×", f"{ratios.min():.1f} to {ratios.max():.1f}"
        cached = f"{from_cache(case):.1f}" if options.cached else ""
        print_row(case, f"{ours:.1f}", f"{theirs:.1f}", *spread, cached)


if __name__ == "__main__":
    main()
