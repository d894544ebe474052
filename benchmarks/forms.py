"""The time of a step for other ways to write least absolute deviations, beside the plain way."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks import families
from benchmarks.common import best_times, print_header, print_machine, print_row

ORDER = np.array([3, 1, 7, 0, 2, 6, 5, 4])


def plain(x, A, b):
    return jnp.abs(A @ x - b).sum()


def by_index(x, A, b):
    return plain(x[ORDER], A[:, ORDER], b)


def by_setting(x, A, b):
    return jnp.abs((A @ x - b).at[0].set(0.0)).sum() + jnp.abs(A[0] @ x - b[0])


def two_fits(x, A, b):
    return jnp.abs(jnp.kron(A[:32, :4], np.eye(2)) @ x - b).sum()


def by_matrix(x, A, b):
    return jnp.abs(A[:32, :4] @ x.reshape(4, 2) - b.reshape(32, 2)).sum()


def by_broadcast(x, A, b):
    return jnp.abs((A * x).sum(1) - b).sum()


def by_sort(x, A, b):
    return jnp.sort(jnp.abs(A @ x - b))[-8:].sum()


def by_top_k(x, A, b):
    return jax.lax.top_k(jnp.abs(A @ x - b), 8)[0].sum()


# Each form and its rows, the form that it is timed beside, and one that must give the same value.
CASES = {
    "`x[indices]`": ((by_index, 64), (plain, 64), plain),
    "`.at[0].set`": ((by_setting, 64), (plain, 64), plain),
    "A 4 × 2 variable": ((by_matrix, 64), (plain, 64), two_fits),
    "`(A * x).sum(1)`, 520 rows beside 500": ((by_broadcast, 520), (by_broadcast, 500), plain),
    "The largest 8 by `sort`": ((by_sort, 64), (plain, 64), by_top_k),
    "The largest 8 by `top_k`": ((by_top_k, 64), (plain, 64), by_sort),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=512)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()

    @functools.cache
    def run(objective, rows):
        data = families.lad(rows).draw(np.random.default_rng(options.seed), options.count)
        solve = jax.jit(jax.vmap(lambda *row: jaxsimplex.minimize(objective, np.zeros(8), row)))
        return functools.partial(solve, *jax.device_put(data))

    print_header("Form", "µs a step", "Beside", "Ratio")
    for label, (form, baseline, equal) in CASES.items():
        solutions, seconds = best_times([run(*form), run(*baseline)])
        right = run(equal, form[1])()
        assert all(solution.success.all() for solution in (*solutions, right))
        np.testing.assert_allclose(solutions[0].value, right.value, rtol=3e-8)
        each = 1e6 * seconds / [solution.num_steps.sum() for solution in solutions]
        print_row(label, *(f"{time:.2f}" for time in each), f"{each[0] / each[1]:.1f}×")


if __name__ == "__main__":
    main()
