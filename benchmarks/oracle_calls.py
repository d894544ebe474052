"""Oracle calls to a gap of 1e-7 for every method, and the volume ratios that they achieve."""

import argparse
import functools

import jax
import numpy as np

from benchmarks import families, yardsticks
from benchmarks.common import geometric_mean, print_header, print_machine, print_row
from benchmarks.peers import clarabel_solutions
from jaxsimplex import Ellipsoid, Simplex, rates

GAP, DRAWS, RECORDED = 1e-7, 3, 2000
MAKERS = (
    lambda n: families.lad(8 * n, n),
    lambda n: families.ball(8 * n, n),
    lambda n: families.lp(8 * n, n),
    lambda n: families.qp(4 * n, n),
)


def methods(n):
    return {
        "Ellipsoid, central": Ellipsoid(deep=False),
        "Ellipsoid": Ellipsoid(),
        "Central": Simplex(deep=False),
        "Paper": Simplex(deep=False, combine=n),
        "Deep": Simplex(bold=False),
        "Combined": Simplex(combine=n, bold=False),
        "Default": Simplex(),
        "Memory": Simplex(memory=4 * n + 8),
    }


def measure(family, data, optima, method, history):
    """Mean calls, mean cuts, and the mean volume ratio over the recorded steps."""
    solve = functools.partial(family.solve, tol=GAP, method=method, history=history)
    found = []
    for row, optimum in zip(zip(*data, strict=True), optima, strict=True):
        solution = solve(*row)
        assert solution.success and abs(solution.value - optimum) <= 2 * GAP * max(1, abs(optimum))
        volumes = solution.history.log_volume[: solution.num_steps - 1] if history else [0, 0]
        found.append((solution.num_evals, solution.num_steps, np.exp(np.diff(volumes)).mean()))
    return np.mean(found, axis=0)


def drawn(family, count):
    """Problems of the family, and their optima by Clarabel."""
    data = family.draw(np.random.default_rng(family.size), count)
    return data, clarabel_solutions(family, data)[1]


def compare_yardsticks():
    print("\nCalls until the value is within the gap, which these cannot prove (– if never):\n")
    others = (yardsticks.centre_of_gravity, yardsticks.slsqp, yardsticks.lbfgs, yardsticks.adam)
    print_header("Problem", "n", "Default, with proof", *(other.__name__ for other in others))
    for family in (make(n) for n in (4, 20) for make in MAKERS):
        data, (optimum,) = drawn(family, 1)
        row = [column[0] for column in data]
        target, ours = optimum + GAP * max(1, abs(optimum)), family.solve(*row, tol=GAP).num_evals
        calls = [
            "" if other is others[0] and family.size > 5 else other(family, row, target) or "–"
            for other in others
        ]
        print_row(family.name, family.size, ours, *calls)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 5, 10, 20, 50, 100])
    sizes = parser.parse_args().sizes
    jax.config.update("jax_enable_x64", True)
    print_machine("optax", "scipy")
    print_header("Problem", "n", *methods(2))
    results = []
    for n in sizes:
        for make in MAKERS:
            family = make(n)
            data, optima = drawn(family, DRAWS if n <= 20 else 1)
            found = {}
            for name, method in methods(n).items():
                if method.combine == 1 or family.constraints:
                    records = n <= 20 and name in ("Central", "Paper", "Deep")
                    found[name] = measure(family, data, optima, method, RECORDED * records)
            print_row(
                family.name, n, *(f"{found[k][0]:,.0f}" if k in found else "" for k in methods(n))
            )
            results.append((n, found))
        jax.clear_caches()

    print("\nGeometric means over n >= 5:\n")
    large = [found for n, found in results if n >= 5]
    for name in ("Central", "Deep", "Default", "Memory"):
        saving = geometric_mean([found["Ellipsoid"][0] / found[name][0] for found in large])
        print(f"- {name}: {saving:.1f}× fewer calls than the deep-cut ellipsoid")
    for plain, combined in (("Central", "Paper"), ("Deep", "Combined")):
        shares = np.array([f[combined][0] / f[plain][0] for f in large if combined in f])
        print(
            f"- {combined} saves {1 - geometric_mean(shares):.1%} of {plain}'s calls "
            f"(from {1 - shares.max():.1%} to {1 - shares.min():.1%})"
        )
    print("\nMean volume ratio a step, on the constrained problems:\n")
    print_header("n", "q̄", "Central", "q̃", "Paper", "Deep")
    for n in (n for n in sizes if n <= 20):
        constrained = [found for size, found in results if size == n and "Paper" in found]
        central, paper, deep = (
            np.mean([f[k][2] for f in constrained]) for k in ("Central", "Paper", "Deep")
        )
        cells = (rates.simplex_mean(n), central, rates.combined_mean(n), paper, deep)
        print_row(n, *(f"{cell:.3f}" for cell in cells))
    compare_yardsticks()


if __name__ == "__main__":
    main()
