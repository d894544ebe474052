"""Cholesky's factorization, by the platform's own library. A matrix that is not definite gives NaN.

These calls keep the method out of one CPU kernel, so it is compiled in stretches between them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import where


def cholesky(matrix: Array, ridge: Array | float = 0) -> Array:
    """The lower factor of a symmetric matrix with `ridge` added to its diagonal.

    The factor's entries above the diagonal mean nothing. No solve reads them, so they stay.
    """
    matrix += where(jnp.eye(len(matrix), dtype=bool), ridge, jnp.zeros_like(matrix))
    # LAPACK reads by columns. The transpose is the same matrix, and is already stored that way.
    return lax.linalg.cholesky_p.bind(matrix.T)


def solve_factored(factor: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), vector)


def inverse_of_factor(factor: Array) -> Array:
    """It is solved for as its transpose, so that LAPACK's columns need no rearranging."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return lax.linalg.triangular_solve(factor, identity.T, lower=True, transpose_a=True).T
