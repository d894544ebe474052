"""Mehrotra's predictor-corrector method on the lifted problem.

Each iteration factors one quadratic model (see `model.py`), and solves it twice. The predictor aims
at products s y of zero. How far that gets sets the products μ that the corrector aims at. The
iterate then moves along the corrector, nearly to the edge of the cones.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, select, smaller, where, zeros_like
from jaxsimplex._backend.hoisting import hoisting_while
from jaxsimplex._interior.cones import cone_of
from jaxsimplex._interior.lifted import (
    Block,
    Pieces,
    has_plain_kinks,
    run_lifted,
)
from jaxsimplex._interior.model import Model, Restraints, cones_at, each, total_of
from jaxsimplex._interior.start import Iterate, Start
from jaxsimplex._newton import resolution
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import APART, size_of

# A step goes this share of the way to the edge of the cones. Much nearer to 1, a single pair would
# come too close and block later steps. Further from it, the last iterations would gain less.
_TO_THE_EDGE = 0.99
# The most iterations. A solvable problem seldom takes half as many, and one that has no solution
# takes them all before the cuts begin.
_MOST_ITERATIONS = 80
# The method gives up after this many steps of less than this share. With fewer, a poor start would
# end it. With more, an infeasible problem would take longer to fail.
_MOST_SHORT_STEPS, _SHORT_STEP = 5, 0.02
# It stops after this many setbacks. One is common. Many more mean that rounding has taken over, and
# the iterates may then run away.
_MOST_SETBACKS = 3
# The Newton matrix gets this many roundings of its diagonal added, and this many times more after
# each factorization that fails. With more at first, weak curvature would be drowned.
_FIRST_RIDGE, _RIDGE_GROWTH = 4.0, 100.0
# While the gap exceeds this share of the objective, flat directions are pulled back toward x0. With
# a much smaller share, the pull would last long enough to spoil ill-conditioned fits.
_WIDE_GAP = 0.5
# Meanwhile the ridge is this many times as large. With much less, the rounding of the matrix would
# outweigh the pull. With much more, it would hide directions that are weak but not flat.
_WIDE_RIDGE = 16.0
# Backtracking allows the Lagrangian to rise above its tangent by this share of what the Newton
# matrix says, times two. At a half, it would refuse a whole step on a quadratic. At 1, steps that
# gain nothing would pass.
_MOST_RISE = 0.8
# It also allows this share of the gap. With none, steps would be short while the gap is still wide.
# With all of it, the gap could close while x is far from the path.
_SHARE_OF_GAP = 0.1
# The damping of plain kinks shrinks by this factor after a whole step, and grows by it otherwise.
# A factor near 1 would cost many iterations, and a far larger one would swing between extremes.
_DAMPING_FACTOR = 4.0


class Ending(NamedTuple):
    """What the finish needs of an iterate."""

    x: Array
    multipliers: list[Array]
    # The pieces whose slacks the predictor before it would have more than halved.
    are_active: list[Array]
    # The Lagrangian's gradient, one step earlier.
    gradient: Array
    # An estimate of how far it is from optimal, as a share of the objective.
    error: Array

    @property
    def is_near(self) -> Array:
        """Whether it is worth finishing. From here on, rounding may also stall the path."""
        return self.error <= resolution.balance(self.error)


class Path(NamedTuple):
    """The state of the method."""

    iterate: Iterate
    best: Ending
    ridge: Array
    damping: Array
    num_steps: Array
    num_short_steps: Array
    # The steps near the solution that have not lowered the least error.
    num_setbacks: Array


class _Direction(NamedTuple):
    move: Iterate
    # One over the longest share of the move that stays in the cones.
    reach: Array
    # dx · M dx, for the Newton matrix M.
    curvature: Array
    are_active: list[Array]


def begin_path(start: Start) -> Path:
    first, one, none = start.iterate, jnp.ones_like(start.gap), jnp.int32(0)
    best = Ending(
        first.x, first.multipliers, zeros_like(start.are_live), 0 * first.x, jnp.inf * one
    )
    return Path(first, best, _FIRST_RIDGE * epsilon(one) * one, one, none, none, none)


def follow_path(
    problem: Problem,
    space: SearchSpace,
    blocks: list[Block],
    start: Start,
    path: Path,
    tolerance: Array,
    most_steps: Array,
) -> Path:
    """Iterate until the error is within this share of the objective, or the steps stop gaining."""

    def goes_on(path: Path) -> Array:
        has_steps = (path.num_steps < most_steps) & (path.num_setbacks < _MOST_SETBACKS)
        return ~(path.best.error <= tolerance) & has_steps & can_go_on(path)

    path = path._replace(num_setbacks=jnp.int32(0))
    identity = jnp.eye(problem.start.size, dtype=problem.start.dtype)
    step = functools.partial(_step, problem, space, blocks, start, identity)
    return hoisting_while(goes_on, step, path, identity)


def can_go_on(path: Path) -> Array:
    """A ridge of more than the root of eps would no longer be mending rounding, but concavity."""
    has_steps = (path.num_steps < _MOST_ITERATIONS) & (path.num_short_steps < _MOST_SHORT_STEPS)
    return has_steps & (path.ridge < epsilon(path.ridge) ** 0.5)


def _lagrangian(
    problem: Problem, blocks: list[Block], multipliers: list[Array], x: Array, levels: list[Any]
) -> tuple[Array, tuple[Array, list[Array]]]:
    """The objective plus the weighted pieces; and those two. The term in -y · level is left out."""

    def at_site(block: Block, pieces: Pieces, level: Any) -> tuple[Any, Array]:
        return level, pieces.finite().stacked

    value, pieces, _ = run_lifted(problem, blocks, x, at_site, levels)
    return value + total_of(map(jnp.multiply, multipliers, pieces), x), (value, pieces)


def _step(
    problem: Problem,
    space: SearchSpace,
    blocks: list[Block],
    start: Start,
    identity: Array,
    path: Path,
) -> Path:
    now, are_live = path.iterate, start.are_live
    live_y = each(lambda live, y: where(live, y, 0), are_live, now.multipliers)
    of_pieces = each(lambda block, y: cone_of(block).of_pieces(y), blocks, live_y)
    lagrangian = functools.partial(_lagrangian, problem, blocks, of_pieces)
    (total, (value, pieces)), (gradient, weights) = jax.value_and_grad(lagrangian, (0, 1), True)(
        now.x, now.levels
    )
    # The slacks are variables of their own, so they may miss what they stand for.
    misses = [
        where(live, cone_of(block).slacks(level, z) + room - s, 0)
        for block, live, level, z, room, s in zip(
            blocks, are_live, now.levels, pieces, start.rooms, now.slacks, strict=True
        )
    ]
    cones, bends = cones_at(problem, blocks, now, are_live, lagrangian, of_pieces)
    gap = total_of(map(jnp.multiply, now.slacks, live_y), now.x)
    restraints = _restraints(problem, space, start, path, value, gap)
    model = Model(problem, space, blocks, now, live_y, cones, bends, restraints, identity)

    def gap_after(move: Iterate, share: Any) -> Array:
        parts = zip(now.slacks, move.slacks, live_y, move.multipliers, strict=True)
        return total_of(((s + share * ds) * (y + share * dy) for s, ds, y, dy in parts), now.x)

    count = larger(total_of((live.astype(gap.dtype) for live in are_live), gap), 1)

    def direction(turn: Array, last: _Direction) -> _Direction:
        """First the predictor, which aims at μ = 0. How far that gets sets the corrector's aim."""
        predicted, reach = last.move, last.reach
        share = 1 / larger(reach, 1)
        left = ratio(gap_after(predicted, share), gap)
        target = where(turn == 0, 0, left**3 * gap / count)
        # After a short predictor, its whole second-order term would throw the corrector far off.
        offsets = [
            cone.offset(target, ds, smaller(2 * share, 1) * dy) - cone.times(miss)
            for cone, ds, dy, miss in zip(
                cones, predicted.slacks, predicted.multipliers, misses, strict=True
            )
        ]
        dx, d_levels, moved, curvature = model.minimum(offsets, weights)
        dy = each(lambda cone, offset, ds: offset - cone.times(ds), cones, offsets, moved)
        ds = [
            where(live, cone.widened(own + miss, change), 0)
            for live, cone, own, miss, change in zip(
                are_live, cones, moved, misses, dy, strict=True
            )
        ]
        reaches = each(lambda cone, ds, dy: cone.reach(ds, dy), cones, ds, dy)
        are_active = each(lambda c, ds: 2 * c.heads(ds) < -c.heads(c.s), cones, predicted.slacks)
        # Near the solution, a short predictor is a sign of rounding, and says nothing of the ties.
        are_active = select(path.best.is_near & (2 * share < 1), path.best.are_active, are_active)
        reach = functools.reduce(jnp.maximum, reaches, 0 * gap)
        return _Direction(Iterate(dx, d_levels, ds, dy), reach, curvature, are_active)

    first = _Direction(zeros_like(now), 0 * gap, 0 * gap, path.best.are_active)
    move, reach, curvature, are_active = lax.fori_loop(0, 2 if blocks else 1, direction, first)
    longest = _TO_THE_EDGE / larger(reach, _TO_THE_EDGE)

    def moved_by(share: Array) -> Iterate:
        new = jax.tree.map(lambda old, change: old + share * change, now, move)
        return new._replace(x=space.within_bounds(new.x))

    share, unmodelled = longest, 0 * gap
    has_bends = has_plain_kinks(problem) or any(block.is_of_even_losses for block in blocks)
    if has_bends or not problem.forms.has_constant_hessian:
        slope = dot(gradient, move.x) + total_of(
            jax.tree.leaves(jax.tree.map(jnp.multiply, weights, move.levels)), gap
        )
        allowed = _MOST_RISE * curvature + _SHARE_OF_GAP * gap

        def rise_at(share: Array) -> Array:
            new = moved_by(share)
            rise = lagrangian(new.x, new.levels)[0] - total - share * slope
            return where(jnp.asarray(space.is_on_branch(problem, new.x)), rise, jnp.nan)

        noise = (
            APART * problem.function_eps * (jnp.abs(total) + dot(jnp.abs(gradient), jnp.abs(now.x)))
        )
        share, unmodelled = _backtracked(rise_at, longest, allowed, noise)

    # A step of this share removes as much of each linear residual.
    residuals = total_of((jnp.abs(miss * y) for miss, y in zip(misses, live_y, strict=True)), gap)
    error = gap_after(move, share) + (1 - share) * (residuals + jnp.abs(dot(gradient, move.x)))
    # Damping keeps a step from removing all of the slope, by an amount that is not known.
    error += unmodelled + (curvature if has_plain_kinks(problem) else 0)
    is_finite = jnp.isfinite(error + reach + curvature)
    damping = path.damping * where(
        share < longest, jnp.full_like(share, _DAMPING_FACTOR), 1 / _DAMPING_FACTOR
    )
    new, error = moved_by(share), error / larger(jnp.abs(value), start.least_scale)
    ending = Ending(new.x, new.multipliers, are_active, gradient, error)
    is_setback = path.best.is_near & ~(error < path.best.error) & (share == longest)
    after = Path(
        iterate=new,
        best=select(~path.best.is_near | (error < path.best.error), ending, path.best),
        ridge=path.ridge,
        damping=damping,
        num_steps=path.num_steps + 1,
        num_short_steps=path.num_short_steps
        + ((longest < _SHORT_STEP) | (share < _SHORT_STEP**2)).astype(jnp.int32),
        num_setbacks=path.num_setbacks + is_setback.astype(jnp.int32),
    )
    unmoved = path._replace(ridge=_RIDGE_GROWTH * path.ridge, num_steps=after.num_steps)
    return select(is_finite, after, unmoved)


def _restraints(
    problem: Problem, space: SearchSpace, start: Start, path: Path, value: Array, gap: Array
) -> Restraints:
    x, size = path.iterate.x, size_of(path.iterate.x)
    # A wide start sends x far out and back, and along a flat direction it would stay out. So until
    # the gap has narrowed, the ridge pulls toward x0 and not toward this iterate.
    is_wide = gap > _WIDE_GAP * jnp.abs(value) + smaller(start.least_scale, 1)
    return Restraints(
        ridge=where(is_wide, _WIDE_RIDGE * path.ridge, path.ridge),
        # Where nothing curves, the floor keeps the rounding of a slope from moving x by much.
        floor=(APART * start.slope_terms + epsilon(size) * start.gap / size) / size,
        away=where(is_wide, x - space.within_bounds(problem.start), 0),
        damping=path.damping * jnp.abs(value),
    )


def _backtracked(
    rise_at: Callable[[Array], Array], longest: Array, allowed: Array, noise: Array
) -> tuple[Array, Array]:
    """A share of the step at which the Lagrangian is near enough to its tangent, and how near."""

    def is_too_far(carry: tuple[Array, Array]) -> Array:
        share, rise = carry
        return ~(jnp.abs(rise) <= share * allowed + noise) & (share > epsilon(share))

    def halved(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] / 2, rise_at(carry[0] / 2)

    share, rise = lax.while_loop(is_too_far, halved, (2 * longest, jnp.nan * longest))
    return share, jnp.maximum(jnp.abs(rise) - noise, 0)
