"""Small linear systems whose pivots are known to be in order, solved without LAPACK.

A batched LAPACK call waits on XLA's thread pool from inside it, and so can deadlock when
`batched` runs one call on every core.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, is_at


class Inverse(NamedTuple):
    """The inverse of a matrix as `upper @ lower`. Unlike their product, the pair is stable."""

    upper: Array
    lower: Array

    def solve(self, vector: Array) -> Array:
        return dot(self.upper, dot(self.lower, vector))

    def solve_transposed(self, vector: Array) -> Array:
        return dot(dot(vector, self.upper), self.lower)


def invert(matrix: Array) -> Inverse:
    """Gaussian elimination. A direction whose pivot is zero is dropped."""
    places, identity = jnp.arange(len(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)

    def eliminate(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, upper, lower = carry
        row, column = entry(rest, index), entry(rest.T, index)
        pivot = entry(row, index)
        scale = jnp.where(jnp.abs(pivot) > 0, 1 / jnp.where(pivot == 0, 1, pivot), 0)
        below = jnp.where(places > index, column * scale, 0)
        right = jnp.where(places > index, row * scale, 0)
        vector = entry(upper.T, index)
        upper = jnp.where(
            (places == index)[None], vector[:, None] * scale, upper - jnp.outer(vector, right)
        )
        return rest - jnp.outer(below, row), upper, lower - jnp.outer(below, entry(lower, index))

    return Inverse(*lax.fori_loop(0, len(matrix), eliminate, (matrix, identity, identity))[1:])


def invert_definite(matrix: Array) -> Array:
    """The inverse of a well-conditioned positive definite matrix, in a third of the operations."""

    def eliminate(index: Array, rest: Array) -> Array:
        here, row = is_at(index, len(rest)), entry(rest, index)
        row = jnp.where(here, 1, row) / entry(row, index)
        rest = jnp.where(here[None], 0, rest) - jnp.outer(entry(rest.T, index), row)
        return jnp.where(here[:, None], row[None], rest)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix)
