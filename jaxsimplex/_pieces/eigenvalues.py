"""Eigenvalues and singular values, whose kinks are where they repeat.

A piece is named by eigenvectors. Adapted to x, they lie in the eigenspaces of its clusters of tied
eigenvalues. They turn with the matrix, but only out of their cluster, so a piece is a Rayleigh
quotient that is right to third order, and has no term in 1 / (λi - λj) for a tied pair.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, where
from jaxsimplex._linear import invert_definite
from jaxsimplex._oracle import spectra
from jaxsimplex._pieces.choices import Choice, Slots, clusters

# Enough to tell a gap of four times the limit of a tie from one of a quarter, to 1e-9.
_SHARPENINGS = 5


class Basis(NamedTuple):
    vectors: Array
    # The inverse of the gaps between clusters, and zero within one.
    resolvent: Array


class Spectrum(Choice):
    """All of the values."""

    is_discrete = False

    def _matrix(self, slots: Slots) -> Array:
        return spectra.symmetric(self.instruction, self.operands(slots)[0])

    def read(self, slots: Slots, results: list[Array]) -> tuple[Basis, Array]:
        matrix = self._matrix(slots)
        vectors = lax.linalg.eigh(lax.stop_gradient(matrix), symmetrize_input=False)[0]
        return Basis(vectors, jnp.zeros_like(vectors)), matrix

    def follow(self, slots: Slots, choice: Basis) -> list[Array]:
        rotated = dot(choice.vectors.mT, dot(self._matrix(slots), choice.vectors))
        own = (rotated * _identity(rotated)).sum(-2)
        # Only differences are divided by a narrow gap, or rounding would swamp the curvature.
        coupling = (1 - _identity(rotated)) * (rotated - lax.stop_gradient(rotated))
        turns, gaps = choice.resolvent * coupling, own[..., :, None] - own[..., None, :]
        gains = turns * (2 * coupling + dot(coupling, turns) + gaps * turns)
        values = own + gains.sum(-2) / (1 + (turns**2).sum(-2))
        return spectra.as_results(self.instruction, self.operands(slots)[0], values)

    def ties(self, own: Basis, switch: Array, rates: Array, radius: Array) -> tuple[Basis, Array]:
        values = (own.vectors * dot(switch, own.vectors)).sum(-2)
        numbers = clusters(jnp.diff(values) > radius * _size(rates)[..., None])
        is_tied = numbers[..., None, :] == numbers[..., :, None]
        gaps = values[..., None, :] - values[..., :, None]
        return Basis(own.vectors, where(is_tied, 0, 1 / where(is_tied, 1, gaps))), is_tied

    def has_tie(self, choice: Basis) -> Array:
        """Whether a value that is read repeats."""
        count = self.program.avals[self.instruction.outputs[-1]].shape[-1]
        return jnp.any(jnp.diagonal(choice.resolvent, 1, -2, -1)[..., -count:] == 0)

    def adapt(self, choice: Basis, ties: tuple[Basis, Array]) -> Basis:
        own, is_tied = ties
        overlaps = where(is_tied, dot(own.vectors.mT, choice.vectors), 0)
        turn = jnp.linalg.qr(overlaps + epsilon(overlaps) * _identity(overlaps))[0]
        return own._replace(vectors=dot(own.vectors, turn))


class End(Choice):
    """The largest or the least value of a small matrix, in a form that fits one kernel."""

    is_discrete = False

    @property
    def _side(self) -> int:
        return spectra.only_end_read(self.program, self.instruction)

    def _matrix(self, slots: Slots) -> Array:
        return self._side * spectra.symmetric(self.instruction, self.operands(slots)[0])

    def read(self, slots: Slots, results: list[Array]) -> tuple[Basis, Array]:
        matrix = self._matrix(slots)
        return Basis(spectra.top_vector(lax.stop_gradient(matrix)), 0 * matrix), matrix

    def follow(self, slots: Slots, choice: Basis) -> list[Array]:
        matrix, vector = self._matrix(slots), choice.vectors
        image = dot(matrix, vector)
        vector += dot(choice.resolvent, image - dot(vector, image) * vector)
        value = self._side * dot(vector, dot(matrix, vector)) / dot(vector, vector)
        values = jnp.broadcast_to(value, vector.shape)
        return spectra.as_results(self.instruction, matrix, values)

    def ties(self, own: Basis, switch: Array, rates: Array, radius: Array) -> tuple[Basis, Array]:
        identity, top = _identity(switch), own.vectors
        gaps = dot(top, dot(switch, top)) * identity - switch
        # A narrower limit would cost the inverse more digits than a piece's turn restores.
        limit = larger(radius * _size(rates), epsilon(top) ** 0.5 * _size(gaps))
        unit = ratio(1, larger(_size(gaps), limit))
        gaps, limit = unit * gaps, larger(unit * limit, epsilon(top))

        def sharpen(near: Array, _: None) -> tuple[Array, None]:
            """Draws eigenvalues above one half to 1, and the others to 0 (McWeeny, 1960)."""
            return spectra.product(spectra.product(near, near), 3 * identity - 2 * near), None

        near = limit * invert_definite(gaps + limit * identity)
        cluster = lax.scan(sharpen, near, length=_SHARPENINGS)[0]
        resolvent = unit * spectra.product(identity - cluster, invert_definite(gaps + cluster))
        return Basis(top, resolvent), cluster

    def adapt(self, choice: Basis, ties: tuple[Basis, Array]) -> Basis:
        own, cluster = ties
        vector = dot(cluster, choice.vectors)
        squared = dot(vector, vector)
        return own._replace(vectors=where(squared > 0.25, vector * lax.rsqrt(squared), own.vectors))


def _size(matrix: Array) -> Array:
    return jnp.sqrt((matrix**2).sum((-2, -1)))


def _identity(like: Array) -> np.ndarray:
    return np.broadcast_to(np.eye(like.shape[-1], dtype=like.dtype), like.shape)
