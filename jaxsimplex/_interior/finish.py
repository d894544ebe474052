"""From near the solution to the solution itself, by Newton's method on the ties.

Each round checks the optimality conditions at its point, and solves for a step. The path has nearly
always found the right ties, and then the second round finds the conditions met. If not, the step
stops where a piece would rise above its leader or a multiplier would turn negative, and that piece
is tied or released, as in an active-set method.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    larger,
    ratio,
    where,
)
from jaxsimplex._backend.hoisting import hoisting_while
from jaxsimplex._interior.cones import column_sums, lengths
from jaxsimplex._interior.faint_kinks import unseen_kinks
from jaxsimplex._interior.lifted import (
    BOUNDS,
    CONSTRAINTS,
    EQUALITIES,
    MAXIMUM,
    NORM,
    Block,
    has_limits,
    is_present,
    run_lifted,
)
from jaxsimplex._interior.tie_system import factored, scales_at, solve_steps
from jaxsimplex._interior.ties import (
    Choice,
    TiePoint,
    by_block,
    choose,
    flat,
    is_folded,
    tied_gaps,
    tied_lagrangian,
)
from jaxsimplex._newton import resolution
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import rounding_error, size_of

# The most rounds. Each mends at least one tie. With many more, going further along the path would
# be the quicker way.
_MOST_ROUNDS = 12
# A point that meets the conditions but is not exact gets this many more rounds to become so.
_MOST_IDLE_ROUNDS = 3
# If a solve does not converge, the penalties rise or the ridge falls by the root of the first
# penalty, at most this many times. Beyond that, rounding would be all that the change brings out.
_MOST_SHARPENINGS = 2
# The constraints are aimed at from this many roundings inside, so that x meets them as a rule.
_MARGIN = 2.0
# An entry is zero if it is within this share of what the conditions resolve. With far less, it
# would keep the rounding of constants that cancel in a row. With more, zeros would fail the checks.
_SHARE_FOR_ZERO = 0.25
# Multipliers count as inflated beyond this many times the least ones. With less, many solutions
# that are merely degenerate would be solved twice. With more, an inflated one could pass.
_MOST_INFLATION = 4.0
# They also count so if the rounding of the weighted gaps is more than one of this many shares of
# the tolerance. The proof pays for that rounding twice, and needs room for the rest.
_SHARES_OF_TOL = 4.0


class Finish(NamedTuple):
    """A point, with the multipliers of each block's pieces, and which of those are active."""

    x: Array
    multipliers: list[Array]
    are_active: list[Array]
    # How many times the penalties have been raised, and the ridge has been lowered.
    sharpenings: Array
    # Whether the last round changed so little that its factor will do again.
    keeps_factor: Array


class Findings(NamedTuple):
    """What a round has shown of its point."""

    point: TiePoint
    # The objective as the user wrote it, and the Lagrangian.
    value: Array
    lagrangian: Array
    # The Lagrangian's slope; the part of it that no curvature accounts for; and its terms.
    slope: Array
    drift: Array
    slope_terms: Array
    # How far the Newton step would lower the Lagrangian, twice; and the terms of the weighted gaps.
    squared_decrement: Array
    gap_terms: Array
    # What `tol` is relative to, and the size of each variable.
    scale: Array
    size: Array
    # Whether another round could make the point no more accurate.
    is_settled: Array
    # Whether the multipliers are far larger than they need be, or than the proof can bear.
    is_inflated: Array


def finish(
    problem: Problem,
    space: SearchSpace,
    blocks: list[Block],
    equalities: Callable[[Array], Array],
    first: Finish,
    most_rounds: Array,
) -> tuple[Findings, Array]:
    """What the last round found, and the number of rounds."""

    identity = jnp.eye(first.x.size, dtype=first.x.dtype)

    def one_round(carry: tuple[Finish, Findings, Array, Array]) -> Any:
        now, last, count, num_idle = carry
        after, found = _round(
            problem, space, blocks, equalities, identity, now, last.point, count > 0
        )
        return after, found, count + 1, num_idle + found.point.is_balanced.astype(jnp.int32)

    def goes_on(carry: tuple[Finish, Findings, Array, Array]) -> Array:
        now, found, count, num_idle = carry
        has_rounds = (count < jnp.minimum(most_rounds, _MOST_ROUNDS)) & (
            num_idle <= _MOST_IDLE_ROUNDS
        )
        return has_rounds & ~found.is_settled & jnp.isfinite(now.x.sum())

    none = jnp.int32(0)
    _, found, count, _ = hoisting_while(
        goes_on, one_round, (first, no_findings(blocks, first.x), none, none), identity
    )
    return found, count


def no_findings(blocks: list[Block], x: Array) -> Findings:
    zero, vector, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros((), bool)
    choices = [Choice(block.zeros(bool), block.zeros(bool)) for block in blocks]
    zeros = flat(blocks, [block.zeros(x.dtype) for block in blocks], x)
    point = TiePoint(
        x, choices, zeros, zeros, jnp.zeros(2 * x.shape, x.dtype), jnp.int32(0), no, no
    )
    return Findings(
        point, zero + jnp.inf, zero, vector, vector, vector, zero, zero, zero, vector, no, no
    )


def _round(
    problem: Problem,
    space: SearchSpace,
    blocks: list[Block],
    equalities: Callable[[Array], Array],
    identity: Array,
    now: Finish,
    last: TiePoint,
    may_end: Array,
) -> tuple[Finish, Findings]:
    x, eps = now.x, epsilon(now.x)
    value, pieces, _ = run_lifted(
        problem, blocks, x, lambda block, z, _: (z.value, z.stacked), equalities=equalities
    )
    choices = list(map(choose, blocks, pieces, now.multipliers, now.are_active))
    is_tied = tied_gaps(blocks, choices)
    tied_y = [
        where(choice.is_tied, y, 0) for choice, y in zip(choices, now.multipliers, strict=True)
    ]
    y = flat(blocks, tied_y, x)
    shifts = [block.zero_levels(x.dtype) for block in blocks]

    def slope_and_gaps(x: Array) -> tuple[tuple[Array, Array], Any]:
        lagrangian = functools.partial(tied_lagrangian, problem, blocks, choices, equalities)
        (total, gaps), (slope, weights) = jax.value_and_grad(lagrangian, (0, 2), True)(x, y, shifts)
        return (slope, gaps), (total, weights)

    (slope, gaps), linear, (total, weights) = jax.linearize(slope_and_gaps, x, has_aux=True)
    # Each has a row for every variable, so the second is Jᵀ.
    hessian, normals = jax.vmap(linear)(identity)
    all_y = flat(blocks, [jnp.abs(each) for each in now.multipliers], x)
    scales = scales_at(problem, x, value, slope - dot(normals, y), hessian, normals, all_y, is_tied)

    is_row = flat(
        blocks,
        [jnp.full(z.shape, b.kind == CONSTRAINTS) for b, z in zip(blocks, pieces, strict=True)],
        may_end,
    )
    misses = where(
        is_tied, gaps + where(is_row, _MARGIN * eps * dot(jnp.abs(x), jnp.abs(normals)), 0), 0
    )
    # Pieces with equal multipliers may swap the lead, and then the factor is of other ties.
    inverse_factor, penalties = lax.cond(
        now.keeps_factor & jnp.all(is_tied == tied_gaps(blocks, last.choices)),
        lambda: (last.inverse_factor, last.penalties),
        lambda: factored(hessian, normals, is_tied, now.sharpenings, scales),
    )
    sides = [(slope, misses)]
    # Multipliers that will be used are compared with the least ones, which takes one more system.
    wants_least = problem.structure.certify and has_limits(blocks)
    if wants_least:
        # The step that cancels this slope is minus the least multipliers that act as y does.
        sides.append((dot(normals, y), 0 * y))
    (step, *others), trial = solve_steps(hessian, normals, inverse_factor, penalties, scales, sides)
    gap_terms = dot(jnp.abs(y), dot(jnp.abs(x), jnp.abs(normals)))
    # Used or not, they are too large if their rounding alone would take much of the tolerance.
    is_costly = rounding_error(problem, _SHARES_OF_TOL * gap_terms) > problem.tol * scales.scale
    is_inflated = is_costly & has_limits(blocks)
    if wants_least:
        own, least = (jnp.sum((v / scales.multipliers) ** 2) for v in (y, others[0].total[1]))
        is_inflated |= own > _MOST_INFLATION**2 * least + resolution.balance(x) ** 2
    sharpens = ~trial.has_converged & (now.sharpenings < _MOST_SHARPENINGS)

    # Drift that is mere rounding is left out of the step. Real drift goes on until it is blocked.
    residual = resolution.attainable(problem, resolution.residual(x))
    is_flat = jnp.all(jnp.abs(step.slope) <= residual * scales.slope_terms)
    are_consistent = jnp.all(~is_tied | (jnp.abs(step.gap) <= residual * scales.gap_terms))
    dx = where(is_flat, step.without_drift[0], step.total[0])
    dy = where(are_consistent, step.without_drift[1], step.total[1])

    tolerances = where(is_tied, scales.allowances, resolution.residual(x) * scales.gap_terms)
    margins = functools.partial(_margins, space, blocks, choices, pieces, weights)
    before, after = margins(gaps, y), margins(gaps + dot(dx, normals), y + dy)
    is_crossed = after < -tolerances
    # The step stops at the first crossing. But a degenerate solution has many ties whose
    # multipliers are all but zero, and those are dropped together.
    is_slight = is_tied & are_consistent & (after > -resolution.balance(x) * scales.multipliers)
    limits = is_crossed & ~is_slight
    shares = where(limits, larger(before, 0) / (larger(before, 0) - after), 1)
    share = where(sharpens.any(), 0, jnp.min(shares, initial=1))
    is_switched = is_crossed & (shares <= share * (1 + resolution.balance(x))) & ~sharpens.any()

    # A slope is also rounded by as much as the curvature turns it over one rounding of x.
    of_curvature = dot(jnp.abs(hessian), jnp.abs(x))
    is_unseen = unseen_kinks(
        problem, blocks, weights, is_tied, normals, of_curvature, scales, trial.flat_move
    )
    # A faint tie often just repeats a strong one, as a duplicate sample does. So it is released
    # once. If x does rest on it, it will be crossed and tied again.
    is_switched |= is_unseen & is_tied & ~may_end

    parts = [
        by_block(blocks, choices, each) for each in (y + share * dy, is_switched, scales.allowances)
    ]
    updates = list(
        map(functools.partial(_updated, space), blocks, choices, pieces, weights, *parts)
    )
    are_weights_sound = functools.reduce(
        jnp.logical_and, (each[2] for each in updates), jnp.ones((), bool)
    )

    terms = scales.slope_terms + of_curvature + scales.scale / size_of(x)
    is_balanced = (
        jnp.all(jnp.abs(slope) <= residual * terms) & is_flat & are_weights_sound & may_end
    )
    is_balanced &= jnp.all(jnp.abs(misses) <= residual * scales.gap_terms)
    # If the step itself is only rounding, it does not matter which kinks it would cross.
    is_real_step = jnp.any(jnp.abs(slope) > resolution.noise(x) * terms)
    is_wrong = (is_crossed & (is_tied | is_real_step)) | (before < -tolerances)
    is_balanced &= ~is_wrong.any() & jnp.isfinite(value + total)
    is_determined = jnp.all(jnp.abs(dx) <= resolution.balance(x) * scales.size)
    is_verified = is_balanced & is_determined & trial.has_converged.all() & ~is_unseen.any()
    # In an ill-conditioned fit, ties that pass those tests may still cost more than `tol`. And the
    # slope of a stiff term may pass them, and yet be too rough for a derivative.
    is_settled = is_verified & (2 * jnp.abs(value - total) <= problem.target_tol * scales.scale)
    is_settled &= jnp.all(jnp.abs(slope) <= residual * (terms - of_curvature) + eps * of_curvature)

    point = TiePoint(
        x, choices, y, penalties, inverse_factor, trial.num_corrections, is_balanced, is_verified
    )
    found = Findings(
        point=point,
        value=value,
        lagrangian=total,
        slope=slope,
        drift=step.slope,
        slope_terms=scales.slope_terms,
        squared_decrement=jnp.abs(dot(slope, dx)) + jnp.abs(dot(misses, dy)),
        gap_terms=gap_terms,
        scale=scales.scale,
        size=scales.size,
        is_settled=is_settled,
        is_inflated=is_inflated,
    )
    sharpenings = now.sharpenings + sharpens.astype(jnp.int32)
    keeps_factor = (
        is_determined & trial.has_converged.all() & ~is_switched.any() & are_weights_sound
    )
    moved = _placed(space, blocks, choices, x + share * dx, scales.size, share == 1)
    return Finish(
        moved,
        [each[0] for each in updates],
        [each[1] for each in updates],
        sharpenings,
        keeps_factor,
    ), found


def _margins(
    space: SearchSpace,
    blocks: list[Block],
    choices: list[Choice],
    pieces: list[Array],
    weights: list[Any],
    gaps: Array,
    multipliers: Array,
) -> Array:
    """For each gap, what must not be negative: its multiplier if it is tied, or else its slack."""

    def of_block(
        block: Block, choice: Choice, z: Array, weight: Any, gaps: Array, y: Array
    ) -> Array:
        if block.kind == NORM:
            # A norm that is not zero must not pass through zero.
            length = ratio(column_sums(z * gaps), lengths(z))
            return where(choice.is_tied, weight - lengths(y), where(weight > 0, length, jnp.inf))
        counts = is_present(z) & ~choice.is_leading & (block.kind != EQUALITIES)
        if block.kind == BOUNDS:
            counts &= (space.lower < space.upper)[None]
        elif block.kind == MAXIMUM:  # Where a site has no weight, its leader may change freely.
            counts &= choice.is_tied | (weight > 0)
        margins = where(counts, where(choice.is_tied, y, -gaps), jnp.inf)
        return margins.min(0) if is_folded(block) else margins

    parts = (by_block(blocks, choices, each) for each in (gaps, multipliers))
    margins = map(of_block, blocks, choices, pieces, weights, *parts)
    return jnp.concatenate([gaps[:0], *map(jnp.ravel, margins)])


def _updated(
    space: SearchSpace,
    block: Block,
    choice: Choice,
    pieces: Array,
    weight: Any,
    y: Array,
    is_switched: Array,
    tolerances: Array,
) -> tuple[Array, Array, Array]:
    """A block's next multipliers and active pieces; and whether its weights can bear those."""
    is_leading, is_tied = choice
    is_sound = jnp.ones((), bool)
    if block.kind == EQUALITIES:
        return y, is_tied, is_sound
    if block.kind == NORM:
        is_active = is_tied[:1] ^ is_switched.any(0, keepdims=True)
        y = where(is_tied, y, weight * ratio(pieces, lengths(pieces)))
        return y, is_active, jnp.all(weight >= -tolerances.min(0, keepdims=True))
    is_active = (is_tied ^ is_switched) & ~is_leading
    own = where(is_active, larger(y, 0), 0)
    if block.kind == BOUNDS:
        # Two equal bounds are both active, and the one that presses on x gets the multiplier.
        is_pinned = (space.lower == space.upper)[None]
        return where(is_pinned & is_leading, larger(-y, 0), own), is_active | is_pinned, is_sound
    if block.kind == CONSTRAINTS:
        return own, is_active, is_sound
    left = weight - column_sums(own)
    bears = left >= -tolerances.min(0, keepdims=True)
    return where(is_leading, larger(left, 0), own), is_active | (is_leading & bears), jnp.all(bears)


def _placed(
    space: SearchSpace,
    blocks: list[Block],
    choices: list[Choice],
    x: Array,
    size: Array,
    is_whole: Array,
) -> Array:
    """x within its bounds. After a whole step, it is exactly on any zero or active bound."""
    exact = where(jnp.abs(x) <= _SHARE_FOR_ZERO * resolution.residual(x) * size, 0, x)
    for block, (_, is_tied) in zip(blocks, choices, strict=True):
        if block.kind == BOUNDS:
            exact = where(is_tied[0], space.lower, where(is_tied[1], space.upper, exact))
    return jnp.clip(where(is_whole, exact, x), space.lower, space.upper)
