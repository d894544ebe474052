"""The smooth problem that is left once the active pieces are known, and its linear system.

Each maximum is replaced by its *leading* piece. Any other active piece must equal that one, which
is a constraint gap(x) = 0, called a *tie*. A norm that is zero ties each entry to zero, and an
active constraint, an active bound or an equality is a tie as it stands. With J for the gaps'
Jacobian,

    H dx + Jᵀ dy = -slope,    J dx = -gap

is Newton's system. Ties often depend on each other, and then it is singular. So it is solved by
corrections with the definite matrix H + Jᵀ R J, where R holds a large penalty for each tie. That is
the method of multipliers, and it finds the solution that is nearest to its start.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, take_rows, where
from jaxsimplex._interior.cones import lengths
from jaxsimplex._interior.lifted import BOUNDS, EQUALITIES, MAXIMUM, NORM, Block, Pieces, run_lifted
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace


class Choice(NamedTuple):
    """Which pieces of a block lead, and which are tied. Of two bounds, the far one leads."""

    is_leading: Array
    is_tied: Array


def choose(block: Block, pieces: Array, multipliers: Array, is_active: Array) -> Choice:
    """The active piece with the largest multiplier leads; or if none has any, the highest."""
    if block.kind == NORM:
        is_tied = is_active | (lengths(pieces) == 0)
        return Choice(jnp.zeros(pieces.shape, bool), jnp.broadcast_to(is_tied, pieces.shape))
    if block.kind not in (MAXIMUM, BOUNDS):
        return Choice(jnp.zeros(pieces.shape, bool), is_active)
    counts = is_active if block.kind == BOUNDS else is_active & (multipliers > 0)
    has_any = counts.any(0, keepdims=True)
    keys = where(has_any, where(is_active, multipliers, -1), pieces)
    is_first = lax.broadcasted_iota(np.int32, keys.shape, 0) == lax.argmax(keys, 0, np.int32)[None]
    is_leading = ~is_first if block.kind == BOUNDS else is_first
    return Choice(is_leading, is_active & has_any & ~is_leading)


def is_folded(block: Block) -> bool:
    """Whether it has two pieces of which one leads, so that one gap in each column is enough."""
    return block.num_pieces == 2 and block.kind != NORM


def flat(blocks: Sequence[Block], arrays: Sequence[Array], like: Any) -> Array:
    """One vector with an entry for each gap. Two pieces that share one are summed."""
    pairs = zip(blocks, arrays, strict=True)
    folded = (
        (array[0] + array[1] if is_folded(block) and len(array) > 1 else array)
        for block, array in pairs
    )
    return jnp.concatenate([jnp.zeros(0, like.dtype), *map(jnp.ravel, folded)])


def tied_gaps(blocks: Sequence[Block], choices: Sequence[Choice]) -> Array:
    """Which entries of such a vector are ties."""
    return flat(blocks, [choice.is_tied for choice in choices], np.False_)


def by_block(blocks: Sequence[Block], choices: Sequence[Choice], vector: Array) -> list[Array]:
    """Each block's part of such a vector. A folded one has a single row."""
    parts, start = [], 0
    for block, choice in zip(blocks, choices, strict=True):
        rows, columns = 1 if is_folded(block) else block.num_pieces, choice.is_tied.shape[1]
        parts.append(vector[start : start + rows * columns].reshape(rows, columns))
        start += rows * columns
    return parts


def tied_lagrangian(
    problem: Problem,
    blocks: Sequence[Block],
    choices: Sequence[Choice],
    equalities: Callable[[Array], Array],
    x: Array,
    weights: Array,
    shifts: Sequence[Any] | None = None,
) -> tuple[Array, Array]:
    """The Lagrangian, and every gap. Its slope by a site's `shift` is that site's weight."""

    def at_site(block: Block, pieces: Pieces, given: Any) -> tuple[Array | None, Array]:
        (is_leading, is_tied), shift = given
        pieces = pieces if block.kind == EQUALITIES else pieces.finite()
        if block.kind == NORM:
            assert pieces.square is not None
            is_zero = is_tied[:1]
            value, gaps = (
                where(is_zero, 0, jnp.sqrt(where(is_zero, 1, pieces.square))),
                pieces.stacked,
            )
        else:
            lead = pieces.total(lambda z, leads: where(leads, z, 0), is_leading)
            value = lead if block.has_level else jnp.zeros_like(lead)
            if is_folded(block):
                gaps = pieces.total(lambda z, leads: where(leads, 0, z), is_leading) - value
            else:
                gaps = pieces.stacked - value
        return value if shift is None else value + shift, gaps

    given = list(zip(choices, shifts or [None] * len(blocks), strict=True))
    value, gaps, _ = run_lifted(problem, blocks, x, at_site, given, equalities=equalities)
    all_gaps = flat(blocks, gaps, x)
    return value + dot(weights, all_gaps), all_gaps


def solved_equalities(
    problem: Problem, space: SearchSpace
) -> tuple[Array | None, Callable[[Array], Array]]:
    """A matrix that solves the user's equalities for their basic variables, and those new rows.

    They are what is tied, since they are independent and far better conditioned.
    """
    subspace, matrix = space.subspace, space.equalities.matrix
    if not len(matrix):
        return None, lambda x: x[:0]
    sources = jax.nn.one_hot(subspace.sources, len(matrix), dtype=matrix.dtype)
    square = take_rows(take_rows(matrix, subspace.sources).T, subspace.columns).T
    is_used, identity = subspace.sources >= 0, jnp.eye(len(square), dtype=matrix.dtype)
    to_solved = jnp.linalg.solve(where(is_used[:, None] & is_used[None], square, identity), sources)
    slopes, pinned = subspace.basic_selector + subspace.slopes, jnp.zeros_like(space.lower)
    if problem.structure.has_bounds:
        # The subspace takes variables with equal bounds for constants, and has no slopes by them.
        is_pinned = space.lower == space.upper
        slopes = where(is_pinned[None], dot(to_solved, matrix), slopes)
        pinned = where(is_pinned, space.lower, pinned)
    return to_solved, lambda x: dot(slopes, x - pinned) - subspace.offsets


class Corrections(NamedTuple):
    """The state of a solve of Newton's system."""

    # What is left of the two right sides, and Jᵀ R times the second.
    slope: Array
    gap: Array
    pull: Array
    # The sum of the corrections to x and to the multipliers, and the last of them.
    total: tuple[Array, Array]
    last: tuple[Array, Array]
    # How far the last correction has moved the x of `without_drift`.
    revision: Array
    num_made: Array

    @property
    def without_drift(self) -> tuple[Array, Array]:
        """The solution of the part of the system that has one.

        A slope along a flat direction moves x by the same amount at each correction, and ties that
        conflict do so to the multipliers. Once the rest has converged, that is all the last one
        holds.
        """
        count = self.num_made.astype(self.slope.dtype)
        return self.total[0] - count * self.last[0], self.total[1] - count * self.last[1]


def solve_ties(
    inverse_factor: Array,
    penalties: Array,
    push: Callable[[Array], tuple[Array, Array]],
    pull: Callable[[Array], Array],
    slope: Array,
    gap: Array,
    goes_on: Callable[[Corrections], Array],
) -> Corrections:
    """`push(dx)` gives H dx and J dx, and `pull(dy)` gives Jᵀ dy. Only ties have penalties.

    Several systems may be given as rows. As columns, their products take over twice as long.
    """

    def corrected(now: Corrections) -> Corrections:
        dx = -dot(dot(now.slope + now.pull, inverse_factor.T), inverse_factor)
        curved, moved = push(dx)
        dy = penalties * (now.gap + moved)
        pulled, total = pull(dy), (now.total[0] + dx, now.total[1] + dy)
        slope = now.slope + curved + pulled
        revision, count = now.num_made.astype(dx.dtype) * (now.last[0] - dx), now.num_made + 1
        return Corrections(slope, now.gap + moved, pulled, total, (dx, dy), revision, count)

    zeros = jnp.zeros_like(slope), jnp.zeros_like(gap)
    first = Corrections(slope, gap, pull(penalties * gap), zeros, zeros, zeros[0], jnp.int32(0))
    return lax.while_loop(goes_on, corrected, first)


class TiePoint(NamedTuple):
    """A solution with its ties, and the factor that its derivatives are solved with."""

    x: Array
    choices: list[Choice]
    weights: Array
    penalties: Array
    # The inverse of the Cholesky factor of H + Jᵀ R J, and the corrections that it needs.
    inverse_factor: Array
    num_corrections: Array
    # Whether the weights balance the slopes, so that they give the value's derivative.
    is_balanced: Array
    # Whether the linear system was verified too, for all the other derivatives.
    is_verified: Array
    # The first result of `solved_equalities`.
    to_solved: Array | None = None
