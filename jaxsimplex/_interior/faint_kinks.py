"""Kinks whose slopes are too faint, beside the others, for the path or the finish to resolve.

Such a kink does no harm where the rest of the problem holds x, provided that it is not tied by
mistake. Where it alone decides x, no solution may be called exact.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, generic_weights, larger, ratio, where
from jaxsimplex._interior.cones import cone_of, lengths
from jaxsimplex._interior.lifted import NORM, Block, blocks_of, run_lifted
from jaxsimplex._interior.tie_system import Scales
from jaxsimplex._interior.ties import flat
from jaxsimplex._newton import resolution
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.tolerances import size_of

# A kink is faint if its slope is under this many times the errors of the conditions. Near 1, kinks
# that partly cancel each other would go unseen. With far more, true solutions would be refused.
_FAINT = 16.0
# A site is light if a move of x changes the objective through it by under this share of the most
# that it does through any. With much less, sites that the path could not resolve would count.
_LIGHT = 1e-6
# Its pieces are apart if they differ by this share of what a move of the size of x changes. With
# much more, false ties would be left. With much less, true ones that are closing slowly would go.
_APART = 1e-4


def unseen_kinks(
    problem: Problem,
    blocks: Sequence[Block],
    weights: Sequence[Array | None],
    is_tied: Array,
    normals: Array,
    of_curvature: Array,
    scales: Scales,
    flat_move: Array,
) -> Array:
    """Which gaps are of faint kinks that x may rest on: tied ones, and those on a flat direction.

    The penalty in `abs(A @ x - b).sum() + 1e-13 * abs(x).sum()` is such a kink. If A is wide, it
    alone chooses among the exact fits, and yet each of those would meet the conditions. Each block
    of sites has `weights`. `of_curvature` is what the Hessian adds to the terms of each slope.
    """
    if not any(block.has_level for block in blocks):
        return jnp.zeros_like(is_tied)
    terms = scales.slope_terms + of_curvature
    of_pieces = [
        block.zeros(terms.dtype) + (0 if weight is None else weight)
        for block, weight in zip(blocks, weights, strict=True)
    ]
    of_gaps, magnitudes, squares = flat(blocks, of_pieces, terms), jnp.abs(normals), scales.size**2
    # With this weight, a kink's slope would be as large as the terms that it is added to.
    full_weights = ratio(dot(squares * terms, magnitudes), dot(squares, normals**2))
    # A tie's multiplier is solved for, to within rounding. A slope along a flat direction is
    # overlooked up to the much larger residual that the conditions allow.
    of_ties = larger(resolution.noise(terms) * full_weights, scales.allowances)
    of_slopes = resolution.attainable(problem, resolution.residual(terms)) * full_weights
    least_change = resolution.balance(terms) * dot(scales.units, magnitudes)
    is_moved = jnp.abs(dot(flat_move, normals)) > least_change
    unseen = where(is_tied, of_ties, where(is_moved, of_slopes, 0))
    # A kink with no weight or no slope, as in a row of padding, is not faint but absent.
    return (of_gaps > 0) & (full_weights > 0) & (of_gaps < _FAINT * unseen)


def without_false_ties(
    problem: Problem, x: Array, multipliers: list[Array], are_active: list[Array]
) -> list[Array]:
    """The path's active pieces, less those of light sites that are plainly not tied at x.

    The path takes a piece to be active if its slack shrinks with μ. But a site's slacks are at
    least μ over its weight. So if that weight is tiny, as in the tails of a Gaussian kernel, they
    all shrink to the end, however far apart the pieces are.
    """
    blocks = blocks_of(problem)

    def pieces_at(x: Array) -> list[Array]:
        return run_lifted(problem, blocks, x, lambda _, z, __: (z.value, z.stacked))[1]

    def of_block(block: Block, z: Array, changes: Array, y: Array, is_active: Array) -> Array:
        if not block.has_level:
            return is_active
        if block.kind == NORM:
            gaps, ranges = lengths(z), lengths(changes)
        else:
            gaps, ranges = z.max(0, keepdims=True) - z, jnp.ptp(changes, 0, keepdims=True)
        effects = cone_of(block).of_level(y) * ranges
        return is_active & ~((effects < _LIGHT * effects.max()) & (gaps > _APART * ranges))

    pieces, changes = jax.jvp(pieces_at, (x,), (generic_weights(x) * size_of(x).max(),))
    return list(map(of_block, blocks, pieces, changes, multipliers, are_active))
