"""The error of `jax.jacrev` of x and the value, on problems whose active set is planted.

Three parameters move all of a problem's data. The reference differentiates the optimality system of
the planted active set, in float64. Errors are relative to the largest entry of that derivative.
Condition numbers go up to 1,000. Weights and slacks are at least 5% from a change of active set.
"""

import argparse
import functools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks.common import print_header, print_row

KINDS = ("qp", "cone", "lasso", "lad", "entropy", "barrier", "group")
TOLERANCES = {"float32": 5e-3, "float64": 1e-5}
MOST_CONDITION, MARGIN, PARAMETERS, GROUP_SIZE = 1e3, 0.05, 3, 3


class Data(NamedTuple):
    """Each kind reads what it needs of a cost, a square matrix, rows, and a level."""

    cost: np.ndarray
    M: np.ndarray
    m: np.ndarray
    A: np.ndarray
    b: np.ndarray
    level: np.ndarray


class Truth(NamedTuple):
    x: np.ndarray
    # For each of `switches`: whether it is zero at x, and its multiplier or else its slope.
    is_active: np.ndarray
    prices: np.ndarray


def smooth_part(kind, x, d):
    term = {
        **dict.fromkeys(("qp", "lasso", "group"), lambda: jnp.sum((d.M @ x - d.m) ** 2) / 2),
        "entropy": lambda: jax.scipy.special.xlogy(x, x).sum(),
        "barrier": lambda: -d.level * jnp.log(d.b - d.A @ x).sum(),
    }.get(kind, int)()
    return d.cost @ x + term


def group_norms(x):
    return jnp.linalg.norm(jnp.pad(x, (0, -x.size % GROUP_SIZE)).reshape(-1, GROUP_SIZE), axis=1)


def switches(kind, x, d):
    """The constraints, the equalities, or the arguments of `abs`; or x and its groups' norms."""
    if kind == "group":
        return d.level * jnp.append(x, group_norms(jnp.where(x == 0, 1, x)))
    if kind == "cone":
        return jnp.append(d.A @ x - d.b, jnp.linalg.norm(d.M @ x - d.m) - d.level)
    return d.level * x if kind == "lasso" else d.A @ x - d.b


def solve(kind, d):
    start, rows = jnp.zeros_like(d.cost), functools.partial(switches, kind, d=d)
    if kind in ("lasso", "lad"):
        return jaxsimplex.minimize(
            lambda x: smooth_part(kind, x, d) + jnp.abs(rows(x)).sum(), start
        )
    if kind == "group":
        return jaxsimplex.minimize(
            lambda x: smooth_part(kind, x, d) + d.level * group_norms(x).sum(), start
        )
    options = {
        "qp": {"constraints": rows},
        "cone": {"constraints": rows},
        "entropy": {"equalities": rows, "bounds": (0, None)},
    }.get(kind, {})
    return jaxsimplex.minimize(
        lambda x: smooth_part(kind, x, d), start + float(kind == "entropy"), **options
    )


def draw(rng, kind, n):
    """The data without their cost, and the solution that the cost is to make optimal."""
    condition = MOST_CONDITION ** rng.random()
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    M = left * np.geomspace(1, condition**-0.5, n) @ right
    count = {"lasso": n, "lad": 4 * n, "entropy": 2}.get(kind, 2 * n)
    A, x, level = rng.normal(size=(count, n)), rng.normal(size=n), rng.uniform(0.1, 1)
    m, away = M @ x + rng.normal(size=n), rng.uniform(MARGIN, 1, count)
    held = {"lad": n, "entropy": 2, "barrier": 0}.get(kind, rng.integers(n))
    is_active, signs = np.arange(count) < held, rng.choice([-1.0, 1.0], count)
    prices, values = is_active * away, -away * ~is_active
    if kind in ("lasso", "lad"):
        prices, values = signs * np.where(is_active, 1 - away, 1), signs * away * ~is_active
        x, A = (values, A) if kind == "lasso" else (x, A @ M)
    elif kind == "group":
        held, (x, is_active, prices) = 0, draw_groups(rng, n)
    elif kind == "entropy":
        x, A[0] = condition ** -rng.random(n), 1
    elif kind == "barrier":
        values, level = -(condition ** (-rng.random(count) / 2)), 1e-3 ** rng.random()
    elif kind == "cone":
        level = np.linalg.norm(M @ x - m)
        is_active, prices = np.append(is_active, True), np.append(prices, rng.uniform(MARGIN, 1))
    if held > 1 and np.linalg.cond(A[:held]) > MOST_CONDITION:
        return draw(rng, kind, n)
    return Data(0 * x, M, m, A, A @ x - values, level), Truth(x, is_active, prices)


def draw_groups(rng, n):
    """A group lasso's solution, in which each group is zero by an even chance."""
    group = np.arange(n) // GROUP_SIZE
    is_zero, away = rng.random(group[-1] + 1) < 0.5, rng.uniform(MARGIN, 1, group[-1] + 1)
    is_zero[rng.integers(is_zero.size)] = False  # or x would have no derivative to compare with
    ways = rng.normal(size=n)
    ways /= np.sqrt(np.bincount(group, ways**2))[group]
    x, prices = ways * (away * ~is_zero)[group], ways * ((1 - away) * is_zero)[group]
    return x, np.append(is_zero[group], 0 * is_zero).astype(bool), np.append(prices, ~is_zero)


def moved(data, directions, theta):
    return jax.tree.map(lambda leaf, ways: leaf + ways @ theta, data, directions)


def lagrangian(kind, x, prices, d):
    return smooth_part(kind, x, d) + prices @ switches(kind, x, d)


def reference(kind, data, directions, truth):
    """The data with their cost, and the derivatives of x and of the value."""
    data = data._replace(cost=-jax.grad(lagrangian, 1)(kind, truth.x, truth.prices, data))

    def conditions(unknowns, theta):
        (x, prices), d = jnp.split(unknowns, [truth.x.size]), moved(data, directions, theta)
        rows = jnp.where(truth.is_active, switches(kind, x, d), prices)
        return jnp.append(jax.grad(lagrangian, 1)(kind, x, prices, d), rows)

    zero = jnp.zeros(PARAMETERS)
    matrix, right = jax.jacfwd(conditions, (0, 1))(jnp.append(truth.x, truth.prices), zero)
    value = jax.grad(lambda t: lagrangian(kind, truth.x, truth.prices, moved(data, directions, t)))
    return data, -jnp.linalg.solve(matrix, right)[: truth.x.size], value(zero)


def planted(kind, size, count, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind), size])
    drawn = [draw(rng, kind, size) for _ in range(count)]
    data, truth = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    directions = jax.tree.map(lambda leaf: rng.normal(size=(*leaf.shape, PARAMETERS)), data)
    with jax.enable_x64(True):
        known = jax.jit(jax.vmap(functools.partial(reference, kind)))(data, directions, truth)
    data, *right = jax.tree.map(np.asarray, known)
    return data, directions, right


def errors(kind, size, count, seed, dtype):
    """The worse of the two relative errors for each problem, and whether it was solved."""
    data, directions, right = planted(kind, size, count, seed)

    def derivatives(data, directions):
        def solved(theta):
            solution = solve(kind, moved(data, directions, theta))
            return (solution.x, solution.value), solution.success

        return jax.jacrev(solved, has_aux=True)(jnp.zeros(PARAMETERS, dtype))

    with jax.enable_x64(dtype == "float64"):
        given = jax.tree.map(lambda leaf: leaf.astype(dtype), (data, directions))
        found, success = jax.tree.map(np.asarray, jaxsimplex.batched(derivatives)(*given))
    shares = (
        np.abs(ours - theirs).reshape(count, -1).max(1) / np.abs(theirs).reshape(count, -1).max(1)
        for ours, theirs in zip(found, right, strict=True)
    )
    return np.maximum(*shares), success


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1024, help="for each kind and size")
    parser.add_argument("--sizes", type=int, nargs="+", default=[8])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--dtypes", nargs="+", default=list(TOLERANCES))
    options = parser.parse_args()
    print_header("Precision", "Kind", "Problems", "Unsolved", "NaN", "Within", "Median", "Worst")
    is_short = False
    for dtype in options.dtypes:
        for kind in options.kinds:
            runs = [errors(kind, n, options.count, options.seed, dtype) for n in options.sizes]
            error, success = map(np.concatenate, zip(*runs, strict=True))
            within, finite = np.mean(error <= TOLERANCES[dtype]), error[np.isfinite(error)]
            counts = (error.size, np.sum(~success), np.sum(np.isnan(error) & success))
            figures = (f"{within:.2%}", f"{np.median(finite):.0e}", f"{finite.max():.0e}")
            print_row(dtype, kind, *counts, *figures)
            is_short |= within < 0.99
    sys.exit(bool(is_short))


if __name__ == "__main__":
    main()
