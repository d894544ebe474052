"""The error of `jax.jacrev` of x and the value, on problems whose active set is planted.

Three parameters move all of a problem's data. The reference solves and differentiates the
optimality system of the planted active set, in float64, for the data as they were rounded. Errors
are relative to the largest entry of that derivative. Condition numbers go up to 1,000, and a weight
or a slack may be as near as 1e-4 to a change of active set. The kinds in `untidy_derivatives` have
closed forms instead. No derivative may be both finite and off.
"""

import argparse
import functools
import itertools
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import active_sets, untidy_derivatives
from benchmarks.common import print_header, print_row
from benchmarks.sweep import PRECISIONS

KINDS = active_sets.KINDS | active_sets.SPELLINGS
TOLERANCES = {"float32": 1e-4, "float64": 1e-6}
# A derivative that is finite and not `exact` is off if its error is more than this.
WITHHELD_TOLERANCE = 1e-3
PARAMETERS, NEWTON_STEPS = 3, 6


def moved(data, directions, theta):
    # This is outside the solve, where a GPU would round a float32 product to about three digits.
    with jax.default_matmul_precision("highest"):
        return jax.tree.map(lambda leaf, ways: leaf + ways @ theta, data, directions)


def reference(kind, dtype, data, x, prices, planted, directions):
    """The rounded data; the derivatives of x and the value; and whether the active set held."""
    data = data | {"cost": -jax.grad(kind.lagrangian)(x, prices, data, planted)}
    given = jax.tree.map(lambda leaf: leaf.astype(dtype), (data, directions))
    # Without the barrier, a GPU would skip the rounding between the two casts.
    data, directions = jax.tree.map(
        lambda leaf: leaf.astype(float), jax.lax.optimization_barrier(given)
    )

    def lagrangian(unknowns, theta):
        (at, prices), d = jnp.split(unknowns, [x.size]), moved(data, directions, theta)
        return d["cost"] @ at + kind.lagrangian(at, prices, d, planted)

    def newton(unknowns, _):
        step = jnp.linalg.solve(jax.hessian(lagrangian)(unknowns, zero), conditions(unknowns, zero))
        return unknowns - step, jnp.abs(step).max()

    conditions, zero = jax.grad(lagrangian), jnp.zeros(PARAMETERS)
    unknowns, steps = jax.lax.scan(newton, jnp.append(x, prices), length=NEWTON_STEPS)
    matrix, right = jax.jacfwd(conditions, (0, 1))(unknowns, zero)
    slopes = -jnp.linalg.solve(matrix, right)[: x.size], jax.grad(lagrangian, 1)(unknowns, zero)
    margin = kind.margin(*jnp.split(unknowns, [x.size]), data, planted)
    return given, slopes, (margin > active_sets.LEAST_MARGIN / 2) & (steps[-1] < 1e-9)


def planted(name, size, count, seed, dtype):
    """`count` problems that keep their active set when they are rounded, and their derivatives."""
    rng, kind = np.random.default_rng([seed, zlib.crc32(name.encode()), size]), KINDS[name]
    drawn = [kind.draw(rng, size) for _ in range(count + count // 4 + 4)]
    data, x, *rest = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    directions = jax.tree.map(
        lambda leaf: rng.normal(size=(*leaf.shape, PARAMETERS)), data | {"cost": x}
    )
    if "root" in directions:  # it is a constant, which is among the data to be rounded with them
        directions["root"] *= 0
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        # One at a time, since two batched factorizations side by side can deadlock in jaxlib.
        solved = jax.lax.map(lambda one: reference(kind, dtype, *one), (data, x, *rest, directions))
        *known, holds = jax.tree.map(np.asarray, solved)
    assert holds.sum() >= count, (
        f"Only {holds.sum()} of {holds.size} {name} problems kept their set."
    )
    return jax.tree.map(lambda leaf: leaf[holds][:count], known)


def relative_errors(found, right):
    """For each problem, as a share of the largest entry. It is NaN where the derivative is."""
    count = len(right)
    return np.abs(found - right).reshape(count, -1).max(1) / np.abs(right).reshape(count, -1).max(1)


def errors(name, size, count, seed, dtype, working=None, **options):
    """The worse of the relative errors for each problem, and the solutions."""
    if name in untidy_derivatives.KINDS:
        return untidy_errors(name, size, count, seed, dtype, working, **options)
    given, right = planted(name, size, count, seed, dtype)

    def derivatives(data, directions):
        def solved(theta):
            solution = KINDS[name].solve(moved(data, directions, theta), dtype=working, **options)
            return (solution.x, solution.value), solution

        return jax.jacrev(solved, has_aux=True)(jnp.zeros(PARAMETERS, dtype))

    with jax.enable_x64(dtype == "float64"):
        found, solutions = jax.tree.map(np.asarray, jaxsimplex.batched(derivatives)(*given))
    # The value may have a derivative where x has none, and then that must be right.
    of_x, of_value = map(relative_errors, found, right)
    is_lone = np.isnan(of_x) & (of_value > WITHHELD_TOLERANCE)
    return np.where(is_lone, of_value, np.maximum(of_x, of_value)), solutions


def untidy_errors(name, size, count, seed, dtype, working, **options):
    draw, solve = untidy_derivatives.KINDS[name]
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), size])
    data, right = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(draw(rng, size) for _ in range(count))
    )

    def solved(*data):
        solution = solve(*data, functools.partial(jaxsimplex.minimize, dtype=working, **options))
        return solution.x, solution

    # A `while_loop` has no reverse mode.
    slopes = jaxsimplex.batched(jax.jacfwd(solved, has_aux=True))
    with jax.enable_x64(dtype == "float64"):
        found, solutions = jax.tree.map(np.asarray, slopes(*(part.astype(dtype) for part in data)))
    return relative_errors(found, right), solutions


def main():
    every = [*KINDS, *untidy_derivatives.KINDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1024, help="for each kind and size")
    parser.add_argument("--sizes", type=int, nargs="+", default=[8])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", default=every, choices=every)
    parser.add_argument("--precisions", nargs="+", default=list(PRECISIONS), choices=PRECISIONS)
    parser.add_argument("--interior", action="store_true", help="use method=Interior()")
    options = parser.parse_args()
    method = jaxsimplex.Interior() if options.interior else jaxsimplex.Simplex()
    names = (
        "Problems",
        "Unsolved",
        "Exact",
        "Finite",
        "Finite but off",
        "Worst exact",
        "Worst finite",
    )
    print_header("Precision", "Kind", *names)
    is_short = False
    for precision, kind in itertools.product(options.precisions, options.kinds):
        dtype, working = PRECISIONS[precision]
        runs = [
            errors(kind, n, options.count, options.seed, dtype, working, method=method)
            for n in options.sizes
        ]
        parts = ((error, solutions.success, solutions.exact) for error, solutions in runs)
        error, success, exact = map(np.concatenate, zip(*parts, strict=True))
        is_finite = ~np.isnan(error)
        is_off = np.where(exact, ~(error <= TOLERANCES[dtype]), error > WITHHELD_TOLERANCE)
        shares = (f"{marks.mean():.2%}" for marks in (exact, is_finite))
        worst = (f"{error[marks].max(initial=0):.0e}" for marks in (exact, is_finite))
        print_row(precision, kind, error.size, np.sum(~success), *shares, is_off.sum(), *worst)
        least = 0.9 if kind in active_sets.SPELLINGS else 0.99
        is_short |= is_off.any() or (kind in KINDS and not working and exact.mean() < least)
    sys.exit(bool(is_short))


if __name__ == "__main__":
    main()
