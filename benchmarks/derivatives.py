"""The error of `jax.jacrev` of x and the value, on problems whose active set is planted.

Three parameters move all of a problem's data. The reference solves and differentiates the
optimality system of the planted active set, in float64, for the data as they were rounded. Errors
are relative to the largest entry of that derivative. Condition numbers go up to 1,000, and a weight
or a slack may be as near as 1e-4 to a change of active set.
"""

import argparse
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import active_sets
from benchmarks.common import print_header, print_row

KINDS = active_sets.KINDS | active_sets.SPELLINGS
TOLERANCES = {"float32": 1e-4, "float64": 1e-6}
PARAMETERS, NEWTON_STEPS = 3, 6


def moved(data, directions, theta):
    return jax.tree.map(lambda leaf, ways: leaf + ways @ theta, data, directions)


def reference(kind, dtype, data, x, prices, planted, directions):
    """The rounded data; the derivatives of x and the value; and whether the active set held."""
    data = data | {"cost": -jax.grad(kind.lagrangian)(x, prices, data, planted)}
    given = jax.tree.map(lambda leaf: leaf.astype(dtype), (data, directions))
    data, directions = jax.tree.map(lambda leaf: leaf.astype(float), given)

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


def errors(name, size, count, seed, dtype):
    """The worse of the two relative errors for each problem, and the solutions."""
    given, right = planted(name, size, count, seed, dtype)

    def derivatives(data, directions):
        def solved(theta):
            solution = KINDS[name].solve(moved(data, directions, theta))
            return (solution.x, solution.value), solution

        return jax.jacrev(solved, has_aux=True)(jnp.zeros(PARAMETERS, dtype))

    with jax.enable_x64(dtype == "float64"):
        found, solutions = jax.tree.map(np.asarray, jaxsimplex.batched(derivatives)(*given))
    shares = (
        np.abs(ours - theirs).reshape(count, -1).max(1) / np.abs(theirs).reshape(count, -1).max(1)
        for ours, theirs in zip(found, right, strict=True)
    )
    return np.maximum(*shares), solutions


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1024, help="for each kind and size")
    parser.add_argument("--sizes", type=int, nargs="+", default=[8])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    parser.add_argument("--dtypes", nargs="+", default=list(TOLERANCES))
    options = parser.parse_args()
    names = "Problems", "Unsolved", "Exact", "Exact but off", "Worst exact", "Others off"
    print_header("Precision", "Kind", *names)
    is_short = False
    for dtype in options.dtypes:
        for kind in options.kinds:
            runs = [errors(kind, n, options.count, options.seed, dtype) for n in options.sizes]
            parts = ((error, solutions.success, solutions.exact) for error, solutions in runs)
            error, success, exact = map(np.concatenate, zip(*parts, strict=True))
            is_off = ~(error <= TOLERANCES[dtype])
            counts = error.size, np.sum(~success), f"{exact.mean():.2%}", np.sum(is_off & exact)
            worst = f"{error[exact].max(initial=0):.0e}"
            print_row(dtype, kind, *counts, worst, np.sum(is_off & success & ~exact))
            least = 0.9 if kind in active_sets.SPELLINGS else 0.99
            is_short |= np.any(is_off & exact) or exact.mean() < least
    sys.exit(bool(is_short))


if __name__ == "__main__":
    main()
