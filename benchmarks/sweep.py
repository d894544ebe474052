"""Count false successes, invalid bounds and wrong verdicts on problems with known optima.

Rounding is allowed 4 eps times the size of the Lagrangian's terms at the solution. A success is
false if the exact objective at its x exceeds the optimum by more than that plus the tolerance,
or if x lies outside a constraint by more than feas_tol, relative to max(|x|, 1) or x's unit.
A verdict is wrong if it is neither the truth nor an admission (PRECISION_LIMIT, MAX_STEPS).
"""

import argparse
import collections
import functools
import itertools
import sys

import jax
import numpy as np

import jaxsimplex
from benchmarks import planted, written
from benchmarks.common import print_header, print_row
from jaxsimplex import Status

FAULTS = ("false success", "invalid bound", "wrong verdict")
KINDS = (*planted.KINDS, *written.KINDS)
ADMISSIONS = (Status.PRECISION_LIMIT, Status.MAX_STEPS)
TOLERANCES = {"float32": (1e-5, 3e-5), "float64": (1e-8, 1e-9)}


def judge(kind, data, truth, solution, dtype):
    """The faults of one solution, and whether it found the truth."""
    tol, feas_tol = TOLERANCES[dtype]
    x, status = np.asarray(solution.x, float), Status(int(solution.status))
    found = {
        "right": status == truth.status,
        "wrong verdict": status not in (truth.status, *ADMISSIONS),
    }
    if truth.status != Status.OPTIMAL:
        unbounded = truth.status == Status.UNBOUNDED
        found["false success"] = status == Status.OPTIMAL
        found["invalid bound"] = unbounded and solution.lower_bound > -np.inf
        return found
    optimum = planted.objective(kind, truth.x, data, np)
    rounding = 4 * np.finfo(dtype).eps * truth.terms
    found["invalid bound"] = not solution.lower_bound <= optimum + rounding
    if status == Status.OPTIMAL:
        size = np.maximum(np.abs(x / data.units), 1)
        slopes = np.append(data.weights * (np.abs(data.A) @ size), np.abs(data.M).sum(0) @ size)
        rows = planted.constraints(kind, x, data, np)
        residuals = np.abs(data.E @ (x / data.units) - data.e)
        excess = planted.objective(kind, x, data, np) - optimum
        found["false success"] = not (
            excess <= tol * max(abs(optimum), 1) + rounding
            and np.all(rows <= feas_tol * slopes[: len(rows)])
            and np.all(residuals <= feas_tol * np.abs(data.E) @ size)
            and np.all((data.lower <= x) & (x <= data.upper))
        )
    return found


def judge_written(known, solution, dtype):
    tol, feas_tol = TOLERANCES[dtype]
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(solution.x)], dtype=float)
    rounding, solved = 4 * np.finfo(dtype).eps * known.terms, solution.status == Status.OPTIMAL
    errors = (known.exact(x, feas_tol) - known.optimum, (known.optimum - solution.value) / 10)
    return {
        "right": solved,
        "wrong verdict": not solved and solution.status not in ADMISSIONS,
        "invalid bound": not solution.lower_bound <= known.optimum + rounding,
        "false success": solved and not max(errors) <= tol * known.scale + rounding,
    }


@functools.cache
def solver(solve, *args):
    return jaxsimplex.batched(functools.partial(solve, *args))


def solve_all(solve, problems, dtype):
    stacked = jax.tree.map(
        lambda *leaves: np.stack(leaves).astype(dtype), *(p[0] for p in problems)
    )
    solutions = jax.tree.map(np.asarray, solve(stacked))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], solutions) for k in range(len(problems))]


def run(kind, size, count, dtype, seed=0):
    """Each of `count` problems of every variant: its variant, findings, data and solution."""
    rng = np.random.default_rng([seed, KINDS.index(kind), size])
    if kind in written.KINDS:
        draw, solve = written.KINDS[kind]
        problems = [draw(rng, size) for _ in range(count)]
        for problem, solution in zip(
            problems, solve_all(solver(solve), problems, dtype), strict=True
        ):
            yield kind, judge_written(problem[1], solution, dtype), problem, solution
        return
    variants = np.repeat(planted.VARIANTS, count)
    problems = [planted.draw(rng, kind, variant, size) for variant in variants]
    solutions = solve_all(solver(planted.solve, kind), problems, dtype)
    for variant, problem, solution in zip(variants, problems, solutions, strict=True):
        yield variant, judge(kind, *problem, solution, dtype), problem, solution


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=256, help="for each kind, variant and size")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 5, 12])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", default=list(TOLERANCES))
    options = parser.parse_args()
    print_header("Precision", "Variant", "Problems", "Right status", *FAULTS)
    faults = 0
    for dtype in options.dtypes:
        tally = collections.defaultdict(collections.Counter)
        with jax.enable_x64(dtype == "float64"):
            for kind, size in itertools.product(KINDS, options.sizes):
                for variant, found, _, _ in run(kind, size, options.count, dtype, options.seed):
                    for group in (variant, "all"):
                        tally[group].update({"count": 1} | {k: int(v) for k, v in found.items()})
        for group in (*planted.VARIANTS, *written.KINDS, "all"):
            counts = tally[group]
            share = f"{counts['right'] / counts['count']:.2%}"
            print_row(dtype, group, counts["count"], share, *(counts[fault] for fault in FAULTS))
        faults += sum(tally["all"][fault] for fault in FAULTS)
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
