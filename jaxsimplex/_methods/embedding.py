"""The paper's embedding: the least simplex around what a cut keeps of another.

The equations are those of Bulatov and Fedurin, and the symbols those of docs/method.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, is_at, larger, ratio, smaller, where
from jaxsimplex._backend.bits import rough_argmax


class Embedding(NamedTuple):
    """Vertex p stays, and every other moves to vₚ + (vᵢ − vₚ) / (1 + t βᵢ): (9) to (11)."""

    p: Array
    # -aₚ, which is positive unless the cut keeps nothing.
    depth: Array
    betas: Array
    t: Array

    @property
    def log_ratio(self) -> Array:
        """log q(t), where q(t) = ∏ 1 / (1 + t βᵢ) is the ratio of volumes: (12) and (14)."""
        return -jnp.log1p(self.t * self.betas).sum()


def embed(heights: Array, is_vertex: Array) -> Embedding:
    """For a cut that keeps what is not positive, and whose values at the vertices are `heights`."""
    p = rough_argmax(where(is_vertex, -heights, -jnp.inf))  # (13), by Lemma 1
    depth = -entry(heights, p)
    is_other = is_vertex & ~is_at(p, heights.size)
    betas = where(is_other, larger(heights, -depth), 0) / where(depth > 0, depth, jnp.inf)
    return Embedding(p, depth, betas, _least_t(betas, is_other.sum(dtype=heights.dtype)))


def _least_t(betas: Array, size: Array) -> Array:
    """The t in [0, 1] that nearly minimizes (14), which is convex by Lemma 2."""
    total = betas.sum()
    # Not `min` and `max`, whose care for NaN costs more than the rest of this function.
    lowest = -lax.reduce(betas, np.zeros((), betas.dtype), smaller, (0,))
    highest = lax.reduce(betas, np.zeros((), betas.dtype), larger, (0,))
    # Neither guess exceeds the best t. The second is the one that proves Theorem 1.
    guess = ratio(total, dot(betas, betas) + total * lowest)
    guess = smaller(larger(guess, ratio(smaller(total, 1), size * highest)), 1)
    terms = betas / (1 + guess * betas)
    newton = guess + ratio(terms.sum(), dot(terms, terms))
    # The Newton step stays clear of the pole at t = -1 / min β.
    t = smaller(smaller(newton, (guess + ratio(1, lowest)) / 2), 1)
    return where(total > 0, where(lowest > 0, t, 1), 0)
