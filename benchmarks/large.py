"""Problems of 10 to 1,000 variables, as written, beside the best form of the fastest peer.

Each peer gets the forms that an expert would give it, such as a Gram matrix or a dual, and its time
includes making them. PIQP runs dense and sparse, and HiGHS takes the LPs. Beyond 200 variables only
the fastest at 200 is run. Pin the process to one core, as in `taskset -c 0`.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import piqp
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import linprog

import jaxsimplex
from benchmarks.common import best_time, print_header, print_machine, print_row

TOL, GROUP, LARGEST_CONTEST = 1e-8, 5, 200
LASSO, GROUP_LASSO, LOGISTIC, TREND = 0.1, 0.5, 0.02, 5.0


class BoxQP(NamedTuple):
    """The optimum is `constant` less the least u P u / 2 + q u, with E u = 0 and u in its box."""

    P: Any
    q: np.ndarray
    lower: float
    upper: float
    constant: float = 0.0
    E: Any = None


def with_clarabel(P, q, rows, limits, cones):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    P, rows = sp.csc_matrix(sp.triu(P)), sp.csc_matrix(rows)
    return clarabel.DefaultSolver(P, q, rows, limits, cones, settings).solve().obj_val


def box_by_clarabel(qp):
    size, eye = len(qp.q), sp.eye_array(len(qp.q))
    E = sp.csr_array((0, size) if qp.E is None else qp.E)
    limits = np.r_[np.zeros(E.shape[0]), np.full(size, qp.upper), np.full(size, -qp.lower)]
    cones = [clarabel.ZeroConeT(E.shape[0]), clarabel.NonnegativeConeT(2 * size)]
    return qp.constant - with_clarabel(qp.P, qp.q, sp.vstack([E, eye, -eye]), limits, cones)


def box_by_piqp(is_dense, qp):
    def matrix(given):
        if is_dense:
            return np.asfortranarray(given.toarray() if sp.issparse(given) else given)
        return sp.csc_matrix(given)

    solver, ones = piqp.DenseSolver() if is_dense else piqp.SparseSolver(), np.ones(len(qp.q))
    rows = {} if qp.E is None else {"A": matrix(qp.E), "b": np.zeros(len(qp.E))}
    solver.setup(matrix(qp.P), qp.q, **rows, x_l=qp.lower * ones, x_u=qp.upper * ones)
    solver.solve()
    return qp.constant - solver.result.info.primal_obj


def box_by_highs(method, qp):
    box = {"A_eq": qp.E, "b_eq": np.zeros(len(qp.E)), "bounds": (qp.lower, qp.upper)}
    return qp.constant - linprog(qp.q, **box, method=method).fun


def dual_peers(dual, is_linear=False):
    solvers = {
        "Clarabel": box_by_clarabel,
        "PIQP, dense": functools.partial(box_by_piqp, True),
        "PIQP, sparse": functools.partial(box_by_piqp, False),
    }
    if is_linear:
        solvers["HiGHS, simplex"] = functools.partial(box_by_highs, "highs-ds")
        solvers["HiGHS, interior"] = functools.partial(box_by_highs, "highs-ipm")
    return {name: lambda *data, solve=solve: solve(dual(*data)) for name, solve in solvers.items()}


def lasso_dual(A, b):
    inverse, c = scipy.linalg.inv(A.T @ A / len(b)), b @ A / len(b)
    return BoxQP(inverse, -inverse @ c, -LASSO, LASSO, (b @ b / len(b) - c @ inverse @ c) / 2)


def lad_dual(A, b):
    return BoxQP(sp.csc_array((len(b), len(b))), -b, -1, 1, E=A.T)


def svm_dual(A):
    return BoxQP(A @ A.T, -np.ones(len(A)), 0, 1)


def trend_dual(b):
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(len(b) - 2, len(b)))
    return BoxQP(D @ D.T, -D @ b, -TREND, TREND)


def group_lasso_by_clarabel(A, b):
    size, count = A.shape[1], A.shape[1] // GROUP
    P = sp.block_diag([A.T @ A / len(b), sp.csc_array((count, count))])
    q = np.r_[-b @ A / len(b), np.full(count, GROUP_LASSO)]
    order = np.c_[size + np.arange(count), np.arange(size).reshape(count, GROUP)].ravel()
    rows, cones = -sp.eye_array(len(q), format="csr")[order], [clarabel.SecondOrderConeT(GROUP + 1)]
    return with_clarabel(P, q, rows, np.zeros(len(q)), cones * count) + b @ b / (2 * len(b))


def logistic_by_clarabel(A):
    """The dual: the least mean of u log u + (1 - u) log(1 - u), where |Aᵀu| / m <= the penalty."""
    count, size = A.shape
    eye, none = sp.eye_array(count), sp.csr_array((count, count))
    # The variables are u and a level for each of the two terms. A cone holds (-level, u, 1).
    cones = sp.block_array(
        [
            [none, eye, none],
            [-eye, none, none],
            [none] * 3,
            [none, none, eye],
            [eye, none, none],
            [none] * 3,
        ],
        format="csr",
    )[np.arange(6 * count).reshape(6, count).T.ravel()]
    slopes = sp.hstack([sp.csr_array(A.T / count), sp.csr_array((size, 2 * count))])
    limits = np.r_[np.zeros(size), np.full(2 * size, LOGISTIC), np.tile([0, 0, 1, 0, 1, 1], count)]
    own = sp.eye_array(size)
    rows = sp.block_array([[slopes, -own], [None, own], [None, -own], [cones, None]])
    kinds = [clarabel.ZeroConeT(size), clarabel.NonnegativeConeT(2 * size)]
    kinds += [clarabel.ExponentialConeT()] * (2 * count)
    q = np.r_[np.zeros(count), np.full(2 * count, 1 / count), np.zeros(size)]
    return -with_clarabel(sp.csc_array((len(q), len(q))), q, rows, limits, kinds)


def fit(rows_for_each, rng, size):
    """Correlated columns, a truth with a fifth of its entries in use, and fat-tailed noise."""
    rows = rows_for_each * size
    A = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 3)) @ rng.normal(size=(3, size)) / 2
    return A, A @ (rng.normal(size=size) * (rng.random(size) < 0.2)) + rng.standard_t(3, rows)


def classes(rng, size):
    A, b = fit(4, rng, size)
    return (np.sign(b)[:, None] * A,)


def misfit(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / (2 * len(b))


class Family(NamedTuple):
    draw: Callable
    objective: Callable
    # By name, a function from the data to the optimal value.
    peers: dict[str, Callable]


FAMILIES = {
    "lasso": Family(
        functools.partial(fit, 2),
        lambda x, A, b: misfit(x, A, b) + LASSO * jnp.abs(x).sum(),
        dual_peers(lasso_dual),
    ),
    "group lasso": Family(
        functools.partial(fit, 2),
        lambda x, A, b: (
            misfit(x, A, b) + GROUP_LASSO * jnp.linalg.norm(x.reshape(-1, GROUP), axis=1).sum()
        ),
        {"Clarabel": group_lasso_by_clarabel},
    ),
    "LAD": Family(
        functools.partial(fit, 8),
        lambda x, A, b: jnp.abs(A @ x - b).sum(),
        dual_peers(lad_dual, is_linear=True),
    ),
    "SVM": Family(
        classes, lambda x, A: jax.nn.relu(1 - A @ x).sum() + x @ x / 2, dual_peers(svm_dual)
    ),
    "L1 logistic": Family(
        classes,
        lambda x, A: jax.nn.softplus(-A @ x).mean() + LOGISTIC * jnp.abs(x).sum(),
        {"Clarabel": logistic_by_clarabel},
    ),
    "trend filter": Family(
        lambda rng, size: (300 + np.cumsum(rng.normal(size=size)),),
        lambda x, b: jnp.sum((x - b) ** 2) / 2 + TREND * jnp.abs(jnp.diff(x, 2)).sum(),
        dual_peers(trend_dual),
    ),
}


def peer_seconds(peer, problems, values):
    """The mean of each problem's best time. A slow peer is timed on the first few problems."""
    times = []
    for data, value in zip(problems, values, strict=True):
        found, seconds, _ = best_time(functools.partial(peer, *data), 0)
        np.testing.assert_allclose(found, value, rtol=1e-6)
        if seconds > 1:
            return seconds
        times.append(best_time(functools.partial(peer, *data), 2)[2])
        if sum(times) > 0.5:
            break
    return np.mean(times)


def compare(family, size, peers, seed):
    """The mean steps, our seconds and bytes a problem, and each peer's seconds."""
    rng, count = np.random.default_rng([seed, size]), 32 if size <= 200 else 2
    problems = [family.draw(rng, size) for _ in range(count)]
    data = [jnp.asarray(np.stack(part)) for part in zip(*problems, strict=True)]

    def solve(*data):
        return jaxsimplex.minimize(family.objective, jnp.zeros(size), data, tol=TOL)

    compiled = jax.jit(jax.vmap(solve)).lower(*data).compile()
    start, solution = time.perf_counter(), jax.block_until_ready(compiled(*data))
    seconds = time.perf_counter() - start
    assert solution.success.all(), solution
    values = np.asarray(solution.value)
    theirs = {name: peer_seconds(family.peers[name], problems, values) for name in peers}
    if seconds < 2:
        seconds = best_time(lambda: compiled(*data), 3)[2]
    memory = compiled.memory_analysis().temp_size_in_bytes
    return float(solution.num_steps.mean()), seconds / count, memory, theirs


def rounded(number, digits):
    return format(float(f"{number:.{digits}g}"), ",g")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 20, 50, 100, 200, 1000])
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine("clarabel", "piqp", "scipy")
    print_header("Problem", "n", "Steps", "ms", "Working memory, MB", "Peer", "Its ms", "Ratio")
    for name in options.families:
        peers = list(FAMILIES[name].peers)
        for size in sorted(options.sizes):
            steps, ours, memory, theirs = compare(FAMILIES[name], size, peers, options.seed)
            best = min(theirs, key=theirs.get)
            peers = [best] if size >= LARGEST_CONTEST else peers
            cells = f"{steps:.0f}", rounded(1e3 * ours, 3), rounded(memory / 1e6, 2), best
            print_row(
                name,
                size,
                *cells,
                rounded(1e3 * theirs[best], 3),
                rounded(theirs[best] / ours, 2) + "×",
            )


if __name__ == "__main__":
    main()
