"""Microseconds a problem, beside the fastest peers, with every answer checked."""

import argparse
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxsimplex
from benchmarks.common import best_time, print_header, print_machine, print_row
from benchmarks.families import FAMILIES
from benchmarks.peers import PEERS, clarabel_solutions

TOL = 1e-6
# A solver counts as accurate if this share of its answers is within ten times its tolerance.
ACCURATE = 0.99
# A slow peer is timed on as many of the problems as it solves in about this many seconds.
BUDGET, PILOT = 2.0, 16


def errors(family, data, reference, points):
    """For each answer, the larger of its relative error in value and its violation."""
    x = np.asarray(points, float)[:, : family.size]
    data, reference = [column[: len(x)] for column in data], reference[: len(x)]
    value = jax.vmap(family.objective)(x, *data)
    error = np.abs(value - reference) / np.maximum(np.abs(reference), 1)
    return np.nan_to_num(np.maximum(error, jax.vmap(family.violation)(x, *data)), nan=np.inf)


def contenders(family, data, problems, peers):
    """Each solver's name, setting, tolerance and call."""
    solve = functools.partial(family.solve, tol=TOL)
    single = [jax.device_put(column.astype(np.float32)) for column in data]
    double = [jax.device_put(column) for column in data]
    yield "jaxsimplex", "batched", TOL, functools.partial(jaxsimplex.batched(solve), *double)

    by_default = jax.enable_x64(False)(jaxsimplex.batched(family.solve))
    yield "jaxsimplex", "batched, float32", 1e-5, functools.partial(by_default, *single)
    for name in peers:
        pilot = PEERS[name](problems[:PILOT], TOL)
        if pilot:
            seconds = min(best_time(call, 1)[2] for call in pilot.values()) / PILOT
            count = max(PILOT, min(len(problems), int(BUDGET / seconds)))
            for setting, call in PEERS[name](problems[:count], TOL).items():
                yield name, setting, TOL, call


def compare(name, count, peers, seed):
    """Each accurate solver's microseconds a problem, and our first call's extra seconds."""
    jax.config.update("jax_enable_x64", True)
    family = FAMILIES[name]()
    data = family.draw(np.random.default_rng(seed), count)
    problems = [family.conic(*row) for row in zip(*data, strict=True)]
    reference = clarabel_solutions(family, data)[1]
    times, waits = {}, []
    for name, setting, tol, call in contenders(family, data, problems, peers):
        answer, first, best = best_time(call, 5 if name == "jaxsimplex" else 3)
        if name == "jaxsimplex":
            assert answer.success.mean() >= ACCURATE, answer
            setting += f" ({answer.num_steps.mean():.0f} steps, {answer.success.mean():.1%} solved)"
            answer = answer.x
            waits.append(first - best)
        error = errors(family, data, reference, answer)
        micros, share = 1e6 * best / len(error), np.mean(error <= 10 * tol)
        compiled = f"{first - best:.1f}" if name in ("jaxsimplex", "qpax") else ""
        cells = (len(error), f"{micros:.1f}", compiled, f"{share:.1%}", f"{error.max():.0e}")
        print_row(family.name, name, setting, *cells)
        name = "float32" if "float32" in setting and name == "jaxsimplex" else name
        if share >= ACCURATE:
            times[name] = min(micros, times.get(name, np.inf))
    return times, waits[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=list(FAMILIES))
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--count", type=int, default=4096)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print_machine(*(name.lower() for name in options.peers))
    print_header(
        "Family", "Solver", "Setting", "Problems", "µs each", "Compile s", "Accurate", "Worst error"
    )
    results = {}
    for name in options.families:  # each in a new process, so that its first call is a cold one
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(compare, name, options.count, options.peers, options.seed)
            results[name] = job.result()
    print("\nEach peer's best accurate time over that of batched in float64:\n")
    print_header(
        "Family", "jaxsimplex µs", "float32 µs", *options.peers, "First call, s", "Even at"
    )
    for name, (times, wait) in results.items():
        ours, single = times.pop("jaxsimplex"), times.pop("float32", np.nan)
        gain = 1e-6 * (min(times.values(), default=0) - ours)
        ratios = (f"{times[peer] / ours:.2f}×" if peer in times else "–" for peer in options.peers)
        print_row(
            name,
            f"{ours:.1f}",
            f"{single:.1f}",
            *ratios,
            f"{wait:.1f}",
            f"{wait / gain:,.0f}" if gain > 0 else "–",
        )


if __name__ == "__main__":
    main()
