"""Find the solutions that are left to a kink which the optimality conditions cannot see.

The penalty in `abs(A @ x - b).sum() + 1e-13 * abs(x).sum()` is such a kink. If A is wide, it alone
chooses among the exact fits. Yet its slope is within the errors that the conditions allow, so each
of those fits would meet them. A faint kink does no harm if it is not tied and no flat direction
moves it, since x is then held by the rest of the problem.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, larger, ratio, where
from jaxsimplex._interior.lifted import Block
from jaxsimplex._interior.tie_system import Scales
from jaxsimplex._interior.ties import flat
from jaxsimplex._newton import resolution
from jaxsimplex._problem.problem import Problem

# A kink is faint if its slope is under this many times the errors of the conditions. Near 1, kinks
# that partly cancel each other would go unseen. With far more, true solutions would be refused.
_FAINT = 16.0


def rests_on_faint_kinks(
    problem: Problem,
    blocks: Sequence[Block],
    weights: Sequence[Array | None],
    is_tied: Array,
    normals: Array,
    terms: Array,
    scales: Scales,
    flat_move: Array,
) -> Array:
    """Each block of sites has `weights`, and each entry of the Lagrangian's slope has `terms`."""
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
    return jnp.any((of_gaps > 0) & (of_gaps < _FAINT * unseen))
