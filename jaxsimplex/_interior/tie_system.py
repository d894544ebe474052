"""The linear system of one round of the finish: its scales, its factor and its solution.

The system asks for a step that cancels the Lagrangian's slope and closes every tie. Ties may depend
on each other, so it is not factored as it stands. Each tie gets a large penalty instead, and a few
corrections remove the error that the penalties leave.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsimplex._arrays import (
    dot,
    epsilon,
    generic_weights,
    larger,
    ratio,
    smaller,
    where,
)
from jaxsimplex._backend.platforms import CPU, traced_for
from jaxsimplex._interior.factor import cholesky, inverse_of_factor
from jaxsimplex._interior.ties import (
    Corrections,
    solve_ties,
)
from jaxsimplex._newton import resolution
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.tolerances import largest_size, size_of, value_scale

# The most corrections in a linear solve. If more are needed, the last would be too inexact for the
# drift to be told from the solution, and a sharper matrix is made.
_MOST_CORRECTIONS = 7
# The penalties begin at eps to this power times a typical curvature, which is 2e6 in float64. Much
# smaller ones would not hold ties that nearly depend on each other. Much larger ones would need a
# ridge that drowns a weak curvature.
_PENALTY_POWER = -0.4
# A matrix gets this many roundings of its diagonal added. With fewer, a singular one would fail to
# factor. With many more, weak curvature would need many corrections.
_RIDGE = 64.0
# A tie counts toward the terms of a slope as if its multiplier were at least this share of a
# typical one. With none, the rounding of a zero multiplier would seem a real slope.
_BORROWED = 1e-3


class Scales(NamedTuple):
    """Sizes at a point that do not depend on the units of the variables or of the rows."""

    scale: Array
    size: Array
    slope_terms: Array
    gap_terms: Array
    # For each variable, the move that would change the Lagrangian's terms by as much as they are.
    units: Array
    # How large those terms are; and in those units, a typical multiplier and penalty for each gap.
    span: Array
    multipliers: Array
    penalties: Array
    # How far a multiplier may pass its limit before its tie is released.
    allowances: Array


def scales_at(
    problem: Problem,
    x: Array,
    value: Array,
    gradient: Array,
    hessian: Array,
    normals: Array,
    multipliers: Array,
    is_tied: Array,
) -> Scales:
    magnitudes, diagonal = jnp.abs(normals), jnp.abs(jnp.diagonal(hessian))
    terms = jnp.abs(gradient) + dot(magnitudes, multipliers)
    varies = terms + diagonal * smaller(size_of(x), largest_size(problem, x))
    scale = value_scale(problem, x, value, dot(varies, size_of(x)))
    span = larger(jnp.max(terms * jnp.abs(x)), where(scale > 0, scale, 1))
    own_terms, terms = terms, terms + jnp.sqrt(diagonal * span)
    units = smaller(ratio(span, terms, jnp.inf), size_of(x) / resolution.probe(x))
    size = size_of(x, smaller(units, 1))
    gap_terms = dot(size, magnitudes)
    terms += dot(magnitudes, where(is_tied, ratio(_BORROWED * span, gap_terms), 0))
    units = smaller(ratio(span, terms, jnp.inf), size_of(x) / resolution.probe(x))
    squares = dot(units**2, normals**2)
    typical = ratio(span, jnp.sqrt(squares), jnp.inf)
    # A tie may be far weaker than the rest of the objective. Where a curvature says how far x would
    # move without it, that move must be within the width of a tie too.
    own = ratio(dot(size**2 * (own_terms + diagonal * size), magnitudes), dot(size**2, normals**2))
    own = where(dot(diagonal, magnitudes) > 0, resolution.tie(x) * own, jnp.inf)
    allowances = smaller(resolution.residual(x) * typical, own)
    penalties = ratio(span, squares)
    return Scales(scale, size, terms, gap_terms, units, span, typical, penalties, allowances)


def factored(
    hessian: Array, normals: Array, is_tied: Array, sharpenings: Array, scales: Scales
) -> tuple[Array, Array]:
    """The inverse of the factor of H + Jᵀ R J, and the penalties R."""
    eps, floor = epsilon(hessian), scales.span / scales.units**2
    stiffer, finer = eps ** (_PENALTY_POWER / 2 * sharpenings.astype(hessian.dtype))
    penalties = where(is_tied, eps**_PENALTY_POWER * stiffer * scales.penalties, 0)
    rows = normals * jnp.sqrt(penalties)[None]
    matrix = hessian + dot(rows, rows.T)
    rounding = _RIDGE * eps * jnp.abs(jnp.diagonal(matrix))
    ridge = _RIDGE * eps ** (1 + _PENALTY_POWER) / finer * floor
    first = inverse_of_factor(cholesky(matrix, rounding + ridge))

    def without_rounding() -> Array:
        """In the first factor's coordinates, the matrix needs no ridge for its rounding."""
        turned = dot(first, rows)
        matrix = dot(dot(first, hessian + jnp.diag(ridge)), first.T) + dot(turned, turned.T)
        return dot(inverse_of_factor(cholesky(matrix)), first)

    return lax.cond(sharpenings.sum() > 0, without_rounding, lambda: first), penalties


class Step(NamedTuple):
    """What is kept of a finished solve. `Corrections` explains each of these."""

    slope: Array
    gap: Array
    total: tuple[Array, Array]
    without_drift: tuple[Array, Array]


class Trial(NamedTuple):
    """What the solve of one more system has shown, whose solution is a known, generic move.

    The step's own right side is mere rounding at the end, and would show nothing.
    """

    num_corrections: Array
    # Whether the corrections converge in the gaps, and in the slopes.
    has_converged: Array
    # The part of the move that was not found again, since neither a curvature nor a tie resists it.
    flat_move: Array


def solve_steps(
    hessian: Array,
    normals: Array,
    inverse_factor: Array,
    penalties: Array,
    scales: Scales,
    sides: list[tuple[Array, Array]],
) -> tuple[list[Step], Trial]:
    """The step for each slope and gaps. Each gets as many corrections as the trial needed."""

    def push(dx: Array) -> tuple[Array, Array]:
        return dot(dx, hessian), dot(dx, normals)

    def pull(dy: Array) -> Array:
        return dot(dy, normals.T)

    noise = resolution.noise(hessian)
    slope_noise = noise * (dot(jnp.abs(hessian), scales.units) + scales.span / scales.units)
    gap_noise = where(penalties > 0, noise * dot(scales.units, jnp.abs(normals)), jnp.inf)

    def converged(now: Corrections) -> Array:
        # If the Hessian is ill-conditioned, a slope that is only rounding may leave x far off.
        # Where the systems are solved together, the trial is the first row.
        limits = gap_noise, slope_noise, resolution.balance(hessian) * scales.units
        gaps, slopes, moves = (
            jnp.all(jnp.abs(jnp.atleast_2d(left)[0]) <= most)
            for left, most in zip((now.gap, now.slope, now.revision), limits, strict=True)
        )
        return jnp.stack([gaps, slopes & moves])

    def solve(of_trial: tuple[Array, Array], side: tuple[Array, Array]) -> tuple[Any, Array]:
        count, has_converged = of_trial
        is_trial = count == 0

        def goes_on(now: Corrections) -> Array:
            # The drift is read from the last correction, which must follow those that converged.
            is_due = ~converged(now).all() & (now.num_made < _MOST_CORRECTIONS)
            return (now.num_made < jnp.maximum(count, 3)) | (is_due & is_trial)

        own_penalties = jnp.broadcast_to(penalties, side[1].shape)
        end = solve_ties(inverse_factor, own_penalties, push, pull, *side, goes_on)
        step = Step(end.slope, end.gap, end.total, end.without_drift)
        of_trial = end.num_made, where(is_trial, converged(end), has_converged)
        return of_trial, jnp.concatenate(jax.tree.leaves(step), -1)

    move = generic_weights(scales.units) * scales.units
    generic = push(move)
    slopes, gaps = map(jnp.stack, zip(generic, *sides, strict=True))
    rows, none = (slopes, gaps), (jnp.int32(0), jnp.zeros(2, bool))
    # A CPU is quicker at a few products with one row than at one with a few, and compiles sooner.
    in_turn = traced_for() == CPU
    (count, has_converged), joined = lax.scan(solve, none, rows) if in_turn else solve(none, rows)
    trial, *steps = map(ravel_pytree(Step(*generic, generic, generic))[1], joined)
    return steps, Trial(count, has_converged, move + trial.without_drift[0])
