"""Derivatives with untidy data, or where `exact` is withheld, beside closed forms.

Each kind draws its data and the Jacobian of x by the first of them. All data are exact in float32.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.optimize import linprog

from benchmarks import untidy
from benchmarks.untidy import rounded


def weak_ridge(rng, n):
    """The whole problem moves with z and has one solution, so the Jacobian is the identity."""
    A, b = 1.0 * rng.integers(0, 2, (3 * n, n)), rounded(rng.normal(size=3 * n))
    return (np.zeros(n), A, b, rounded(10 ** rng.uniform(-8, -2))), np.eye(n)


def solve_weak_ridge(z, A, b, ridge, minimize):
    return minimize(lambda x: jnp.abs(A @ (x - z) - b).sum() + ridge * jnp.sum((x - z) ** 2), 0 * z)


def solve_partial_ridge(z, A, b, ridge, minimize):
    """A value at risk has no curvature of its own, and hinges alone hold it."""

    def risk(x):
        t, w = x[0] - z[0], x[1:] - z[1:]
        tail = jnp.maximum(b + (A[:, 1:] - 0.5) @ w - t, 0).sum() / (len(b) // 3 + 0.5)
        return t + tail + ridge * w @ w + jnp.abs(w).sum() / 2

    return minimize(risk, 0 * z)


def least_squares(design, rng, n):
    A, T = design(rng, n)
    B = np.linalg.solve(T.T, A.T).T
    b = rounded(B @ rng.normal(size=n) + rng.normal(size=len(A)))
    return (b, A), np.linalg.solve(T, np.linalg.pinv(B))


def solve_least_squares(b, A, minimize):
    return minimize(lambda x: jnp.sum((A @ x - b) ** 2), 0 * A[0])


def planted_fit(rng, n):
    """Absolute deviations with far columns, in a unit of 2^±30. They pass through n points."""
    (A, T), unit = untidy.far_columns(rng, n), 2.0 ** rng.integers(-30, 31)
    B = np.linalg.solve(T.T, A.T).T
    b = rounded(B @ rng.normal(size=n) + rng.normal(size=len(A)))
    weights = linprog(-b, A_eq=B.T, b_eq=np.zeros(n), bounds=(-1, 1)).x
    through = np.abs(weights) < 1 - 1e-6
    if through.sum() != n:  # The solution is not unique.
        return planted_fit(rng, n)
    slopes = np.linalg.solve(T, np.linalg.inv(B[through])) @ np.eye(len(b))[through]
    return (b, A / unit), unit * slopes


def solve_fit(b, A, minimize):
    return minimize(lambda x: jnp.abs(A @ x - b).sum(), 0 * A[0])


def shrinkage(rng, n):
    """Soft thresholding, for which a fifth of the entries are within 1e-2 to 1e-4 of the change."""
    near = rng.choice([-1, 1], n) * (1 + rng.choice([-1, 1], n) * 10 ** rng.uniform(-4, -2, n))
    c = rounded(np.where(rng.random(n) < 0.2, near, 1.5 * rng.normal(size=n)))
    c[0] = 2
    return (c,), np.diag(np.abs(c) > 1).astype(float)


def in_while_loop(x):
    def add(carry):
        return carry[0] + 1, carry[1] + jnp.abs(x[carry[0]])

    return lax.while_loop(lambda carry: carry[0] < x.size, add, (0, 0 * x[0]))[1]


def by_segments(x):
    return jax.ops.segment_max(jnp.r_[x, -x], np.tile(np.arange(x.size), 2), x.size).sum()


def by_pooling(x):
    return lax.reduce_window(
        jnp.stack([x, -x], 1).ravel(), -np.inf, lax.max, (2,), (2,), "VALID"
    ).sum()


def solve_shrinkage(size_of, c, minimize):
    return minimize(lambda x: jnp.sum((x - c) ** 2) / 2 + size_of(x), 0 * c)


def solve_nested(c, minimize):
    """The inner solve's value is the sum of the absolute values, as the dual of that norm."""

    def size_of(x):
        return -minimize(lambda y: x @ y, 0 * x, bounds=(-1, 1)).value

    return solve_shrinkage(size_of, c, minimize)


def linear_system(rng, n):
    M = rng.normal(size=(n, n))
    P = rounded(np.eye(n) + M @ M.T / n)
    return (rounded(rng.normal(size=n)), P), P


def solve_through_iterations(c, P, minimize):
    """An iterative solver keeps the dtype of the data, and so rounds more than the search does."""
    return minimize(lambda x: x @ jax.scipy.sparse.linalg.cg(P, x, tol=1e-12)[0] / 2 - c @ x, 0 * c)


def flat(rng, n):
    """The same for a quartic, whose minimum is too flat for rounding to fix x."""
    return (np.zeros(n), rounded(rng.normal(size=(2 * n, n))), rounded(rng.normal(size=n))), np.eye(
        n
    )


def solve_flat(z, A, c, minimize):
    return minimize(lambda x: jnp.sum((A @ (x - z - c)) ** 4), 0 * z)


# For each kind: how to draw one, and how to solve it.
KINDS = {
    "weak ridge": (weak_ridge, solve_weak_ridge),
    "weak ridge on some variables": (weak_ridge, solve_partial_ridge),
    "far columns, squares": (
        functools.partial(least_squares, untidy.far_columns),
        solve_least_squares,
    ),
    "close columns, squares": (
        functools.partial(least_squares, untidy.close_columns),
        solve_least_squares,
    ),
    "far columns in any unit": (planted_fit, solve_fit),
    "flat minimum": (flat, solve_flat),
    "iterative solver": (linear_system, solve_through_iterations),
    "kinks": (shrinkage, functools.partial(solve_shrinkage, lambda x: jnp.abs(x).sum())),
    "kinks in a while_loop": (shrinkage, functools.partial(solve_shrinkage, in_while_loop)),
    "kinks in segment_max": (shrinkage, functools.partial(solve_shrinkage, by_segments)),
    "kinks in a pooling window": (shrinkage, functools.partial(solve_shrinkage, by_pooling)),
    "kinks in a nested solve": (shrinkage, solve_nested),
}
