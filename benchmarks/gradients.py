"""The time for a value and its gradient: beside a plain solve, and for QPs beside qpax.

Gradients are of the sum of x and the value, by all of the data. They are checked against central
differences of solves.
"""

import argparse
import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import families
from benchmarks.common import best_times, print_header, print_machine, print_row

STEP = 1e-5
# By default qpax smooths its gradients. In 0.1.4, only backend "i" has the right one by G.
QPAX_OPTIONS = {"default": {}, "exact": {"backend": "i", "target_kappa": 1e-8, "solver_tol": 1e-8}}


def share_right(loss, data, gradients, rng):
    """How many of the gradients agree with a difference along a random direction."""
    ways = [rng.normal(size=column.shape) for column in data]
    found = sum(
        (g * way).reshape(len(way), -1).sum(1) for g, way in zip(gradients, ways, strict=True)
    )
    ahead, behind = (
        loss(*(column + step * way for column, way in zip(data, ways, strict=True)))
        for step in (STEP, -STEP)
    )
    return np.mean(np.isclose(found, (ahead - behind) / (2 * STEP), rtol=1e-2, atol=1e-3))


def with_gradient(loss, data):
    return jax.value_and_grad(loss, tuple(range(len(data))))


def kinked(names, count, rng):
    print_header("Family", "Plain, µs", "With gradient, µs", "Ratio", "Right", "Peak, MB")
    for name in names:
        family = families.FAMILIES[name]()
        data = [jax.device_put(column) for column in family.draw(rng, count)]

        def loss(*row, family=family):
            solution = family.solve(*row)
            return solution.x.sum() + solution.value

        plain, both = map(jaxsimplex.batched, (loss, with_gradient(loss, data)))
        results, seconds = best_times([functools.partial(f, *data) for f in (plain, both)])
        right = share_right(lambda *moved, f=both: f(*moved)[0], data, results[1][1], rng)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        times = (f"{time / count * 1e6:.1f}" for time in seconds)
        print_row(name, *times, f"{seconds[1] / seconds[0]:.2f}×", f"{right:.1%}", f"{peak:.0f}")


def quadratic(sizes, count, rng):
    import qpax

    def ours(P, q, G, h):
        x0, rows = jnp.zeros_like(q), lambda x: G @ x - h
        return jaxsimplex.minimize(lambda x: x @ P @ x / 2 + q @ x, x0, constraints=rows).x.sum()

    def theirs(P, q, G, h, **options):
        return qpax.solve_qp_primal((P + P.T) / 2, q, G[:0], h[:0], G, h, **options).sum()

    print_header("Variables", "Rows", "µs", "Right", "qpax", "µs", "Right", "Ratio")
    for n in sizes:
        M, G = rng.normal(size=(count, n, n)), rng.normal(size=(count, 2 * n, n))
        q, h = 2 * rng.normal(size=(count, n)), rng.uniform(0.5, 1.5, (count, 2 * n))
        data = jax.device_put([M @ M.swapaxes(1, 2) / n + np.eye(n) / 10, q, G, h])
        mine = jaxsimplex.batched(with_gradient(ours, data))
        for name, options in QPAX_OPTIONS.items():
            peer = with_gradient(functools.partial(theirs, **options), data)
            runs = (mine, jaxsimplex.batched(peer), jax.jit(jax.vmap(peer)))
            results, seconds = best_times([functools.partial(run, *data) for run in runs])
            loss, best = (lambda *moved, f=mine: f(*moved)[0]), seconds[1:].min()
            own, other = (
                (f"{time / count * 1e6:.1f}", f"{share_right(loss, data, found[1], rng):.1%}")
                for time, found in zip((seconds[0], best), results[:2], strict=True)
            )
            print_row(n, 2 * n, *own, name, *other, f"{best / seconds[0]:.1f}×")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4096)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="*", default=["lad", "ball", "cvar", "eigenvalue"])
    parser.add_argument("--sizes", type=int, nargs="*", default=[4, 8, 16], help="of the QPs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine("qpax")
    rng = np.random.default_rng(options.seed)
    kinked(options.families, options.count, rng)
    print()
    quadratic(options.sizes, options.count, rng)


if __name__ == "__main__":
    main()
