"""Cholesky's factorization, by the platform's own library. A matrix that is not definite gives NaN.

These calls keep the method out of one CPU kernel, so it is compiled in stretches between them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import where


def cholesky(matrix: Array, share: Array | float = 0, ridge: Array | float = 0) -> Array:
    """The lower factor of a symmetric matrix, whose diagonal is raised by a share and a ridge.

    The entries above its diagonal mean nothing. Clearing them would copy the matrix twice.
    """
    raised = matrix + share * jnp.abs(matrix) + ridge
    matrix = where(jnp.eye(len(matrix), dtype=bool), raised, matrix)
    # LAPACK reads by columns. The transpose is the same matrix, and is already stored that way.
    return lax.linalg.cholesky_p.bind(matrix.T)


def solve_factored(factor: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), vector)


def inverse_of_factor(factor: Array) -> Array:
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
