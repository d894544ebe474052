"""The paper's step: the least simplex around what a cut keeps of another.

Let the cut keep the points where an affine function is not positive, and let aᵢ be that function at
vertex vᵢ. The vertex vₚ with the least aᵢ stays. With βᵢ = -aᵢ / aₚ, every other one moves to

    vₚ + (vᵢ - vₚ) / (1 + t βᵢ).

For any t in [0, 1] the new simplex holds all that the cut keeps, and its volume is that of the old
one times q(t) = ∏ 1 / (1 + t βᵢ). These are equations (9) to (14) of Bulatov and Fedurin.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import clipped, dot, entry, is_at, larger, ratio, smaller, where
from jaxsimplex._backend.bits import rough_argmax


class Embedding(NamedTuple):
    p: Array
    # This is -aₚ, which is positive unless the cut keeps nothing.
    depth: Array
    betas: Array
    t: Array

    @property
    def log_ratio(self) -> Array:
        """log q(t)."""
        return -jnp.log1p(self.t * self.betas).sum()


def embed(heights: Array, is_vertex: Array) -> Embedding:
    """The embedding of least volume, for a cut whose aᵢ are `heights`."""
    p = rough_argmax(where(is_vertex, -heights, -jnp.inf))  # This is (13), by Lemma 1.
    depth = -entry(heights, p)
    is_other = is_vertex & ~is_at(p, heights.size)
    betas = where(is_other, larger(heights, -depth), 0) / where(depth > 0, depth, jnp.inf)
    return Embedding(p, depth, betas, _best_t(betas, is_other.sum(dtype=heights.dtype)))


def _best_t(betas: Array, size: Array) -> Array:
    """The t in [0, 1] that nearly minimizes log q(t), which is convex by Lemma 2.

    It is one Newton step from the better of two estimates.
    """
    total = betas.sum()
    # `min` and `max` take care over NaN, which would cost more than the rest of this function.
    lowest = -lax.reduce(betas, np.zeros((), betas.dtype), smaller, (0,))
    highest = lax.reduce(betas, np.zeros((), betas.dtype), larger, (0,))
    # Neither estimate exceeds the best t. The second is the one that proves Theorem 1.
    estimate = ratio(total, dot(betas, betas) + total * lowest)
    estimate = clipped(estimate, ratio(smaller(total, 1), size * highest), 1)
    terms = betas / (1 + estimate * betas)
    newton = estimate + ratio(terms.sum(), dot(terms, terms))
    # The Newton step goes at most half way to the pole of q, which is at t = -1 / min β.
    t = smaller(smaller(newton, (estimate + ratio(1, lowest)) / 2), 1)
    return where(total > 0, where(lowest > 0, t, 1), 0)
