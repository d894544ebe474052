"""Count false successes, invalid bounds and wrong verdicts on problems with known optima.

Rounding is allowed 4 eps times the size of the Lagrangian's terms at the solution. A success is
false if the exact objective at its x exceeds the optimum by more than that plus the tolerance,
or if x lies outside a constraint by more than feas_tol, relative to max(|x|, 1) or x's unit.
A verdict is wrong if it is neither the truth nor an admission (PRECISION_LIMIT, MAX_STEPS).
Untidy data are exact in float32, so there the value and the bound get only the working dtype's eps.
"""

import argparse
import collections
import functools
import itertools
import sys

import jax
import numpy as np

import jaxsimplex
from benchmarks import planted, untidy, written
from benchmarks.common import print_header, print_row
from jaxsimplex import Status

FAULTS = ("false success", "invalid bound", "wrong verdict")
# These kinds have no variants, and each says how it is drawn and solved.
PLAIN_KINDS = written.KINDS | untidy.KINDS
KINDS = (*planted.KINDS, *PLAIN_KINDS)
ADMISSIONS = (Status.PRECISION_LIMIT, Status.MAX_STEPS)
METHODS = {
    "on": {},
    "off": {"method": jaxsimplex.Simplex(newton=False)},
    "interior": {"method": jaxsimplex.Interior()},
    "refine": {"refine": True},
}
TOLERANCES = {"float32": (1e-5, 3e-5), "float64": (1e-8, 1e-9)}
# The dtype of the data, and that to work in.
PRECISIONS = {
    "float64": ("float64", None),
    "float32": ("float32", None),
    "dtype=float32": ("float32", "float32"),
}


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


def judge_untidy(held, solution, dtype, working):
    status, bound = Status(int(solution.status)), float(solution.lower_bound)
    found = {
        "right": status == held.status,
        "wrong verdict": status not in (held.status, *ADMISSIONS),
        "false success": status == Status.OPTIMAL,
        "invalid bound": held.status == Status.UNBOUNDED and bound > -np.inf,
    }
    if held.status != Status.OPTIMAL:
        return found
    # The point is rounded to the data's dtype, which costs more than the arithmetic does.
    of_point, of_work = (4 * float(np.finfo(each).eps) for each in (dtype, working or "float64"))
    allowed = TOLERANCES[dtype][0] * max(abs(held.optimum), 1)
    share = max(of_point, TOLERANCES[working or "float64"][1])
    miss = float(solution.value) - held.optimum
    excess = held.exact(np.asarray(solution.x, float), share) - held.optimum
    found["invalid bound"] = not bound <= held.optimum + of_work * held.terms
    found["false success"] &= not (
        max(miss, -miss / 10) <= allowed + of_work * held.terms
        and excess <= allowed + of_point * held.terms
    )
    return found


@functools.cache
def solver(kind, guess, working):
    own = PLAIN_KINDS[kind][1] if kind in PLAIN_KINDS else functools.partial(planted.solve, kind)
    minimize = functools.partial(jaxsimplex.minimize, dtype=working, **METHODS[guess])
    return jaxsimplex.batched(functools.partial(own, minimize=minimize))


def solve_all(solve, problems, dtype):
    stacked = jax.tree.map(
        lambda *leaves: np.stack(leaves).astype(dtype), *(p[0] for p in problems)
    )
    solutions = jax.tree.map(np.asarray, solve(stacked))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], solutions) for k in range(len(problems))]


def draw(kind, size, count, seed):
    """`count` problems of every variant, and the variant of each."""
    rng = np.random.default_rng([seed, KINDS.index(kind), size])
    if kind in PLAIN_KINDS:
        return [PLAIN_KINDS[kind][0](rng, size) for _ in range(count)], [kind] * count
    variants = np.repeat(planted.VARIANTS, count)
    return [planted.draw(rng, kind, variant, size) for variant in variants], variants


def judged(kind, problems, dtype, guess="on", working=None):
    """The findings on each problem, and its solution."""
    solutions = solve_all(solver(kind, guess, working), problems, dtype)
    for (data, truth), solution in zip(problems, solutions, strict=True):
        if kind in written.KINDS:
            yield judge_written(truth, solution, dtype), solution
        elif kind in untidy.KINDS:
            yield judge_untidy(truth, solution, dtype, working), solution
        else:
            yield judge(kind, data, truth, solution, dtype), solution


def tallies(dtype, working, options):
    """For each setting of the guess and each kind and variant, how often each thing was found."""
    tally = collections.defaultdict(collections.Counter)
    for kind, size in itertools.product(options.kinds, options.sizes):
        problems, variants = draw(kind, size, options.count, options.seed)
        for guess in options.guess:
            results = zip(variants, judged(kind, problems, dtype, guess, working), strict=True)
            for variant, (found, solution) in results:
                found |= {"count": 1, "steps": solution.num_steps, "exact": solution.exact}
                found["solved"] = solution.success
                for group in {variant, kind, "all"}:
                    tally[guess, group].update({key: int(value) for key, value in found.items()})
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=256, help="for each kind, variant and size")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 5, 12])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--precisions", nargs="+", default=list(PRECISIONS), choices=PRECISIONS)
    parser.add_argument("--guess", nargs="+", default=["on", "off"], choices=METHODS)
    options = parser.parse_args()
    print_header(
        "Precision",
        "Guess",
        "Kind or variant",
        "Problems",
        "Right status",
        "Exact, of solved",
        "Steps",
        *FAULTS,
    )
    faults = 0
    for precision in options.precisions:
        dtype, working = PRECISIONS[precision]
        with jax.enable_x64(dtype == "float64"):
            tally = tallies(dtype, working, options)
        for key, counts in sorted(tally.items(), key=lambda item: item[0][1] == "all"):
            right, steps = (counts[name] / counts["count"] for name in ("right", "steps"))
            cells = (
                counts["count"],
                f"{right:.2%}",
                f"{counts['exact'] / max(counts['solved'], 1):.2%}",
                f"{steps:.0f}",
                *map(counts.__getitem__, FAULTS),
            )
            print_row(precision, *key, *cells)
            faults += sum(counts[fault] for fault in FAULTS)
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
