"""Mehrotra's predictor-corrector method on the lifted problem.

Each iteration linearizes the optimality conditions, with s y = μ in place of s y = 0. The slacks
and multipliers are eliminated by dy = offset - D ds (see `cones.py`). Each level is then eliminated
too: it follows its own pieces, apart from a *shift* that does not depend on the move of x. What is
left is the minimum of a quadratic `_Model` in x alone, which takes one Cholesky factorization.

That is exact if each site feeds one outer piece at most, and any smooth function takes the levels
one by one. Otherwise the step is only near Newton's, and later iterations mend what it missed.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, select, smaller, where, zeros_like
from jaxsimplex._backend.hoisting import hoisting_while
from jaxsimplex._interior.cones import cone_of
from jaxsimplex._interior.factor import cholesky, solve_factored
from jaxsimplex._interior.lifted import (
    CONSTRAINTS,
    MAXIMUM,
    Block,
    Pieces,
    has_plain_kinks,
    run_lifted,
    sites_by_function,
)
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
# That damping is largest on a kink, where it is about ten times its mean. More would hold x there.
_DAMPING_FLOOR = 0.1
# Passes through nested sites stop once none adds this share to a slack. With more, the step would
# be further from Newton's. With less, a long scan would take needless passes.
_SETTLED = 0.01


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


def _each(function: Callable[..., Any], *lists: Sequence[Any]) -> list[Any]:
    return list(map(function, *lists))


def _sum(arrays: Iterable[Array], like: Array) -> Array:
    return functools.reduce(jnp.add, map(jnp.sum, arrays), jnp.zeros((), like.dtype))


def _lagrangian(
    problem: Problem, blocks: list[Block], multipliers: list[Array], x: Array, levels: list[Any]
) -> tuple[Array, tuple[Array, list[Array]]]:
    """The objective plus the weighted pieces; and those two. The term in -y · level is left out."""

    def at_site(block: Block, pieces: Pieces, level: Any) -> tuple[Any, Array]:
        return level, pieces.finite().stacked

    value, pieces, _ = run_lifted(problem, blocks, x, at_site, levels)
    return value + _sum(map(jnp.multiply, multipliers, pieces), x), (value, pieces)


def _step(
    problem: Problem,
    space: SearchSpace,
    blocks: list[Block],
    start: Start,
    identity: Array,
    path: Path,
) -> Path:
    now, are_live = path.iterate, start.are_live
    live_y = _each(lambda live, y: where(live, y, 0), are_live, now.multipliers)
    of_pieces = _each(lambda block, y: cone_of(block).of_pieces(y), blocks, live_y)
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
    cones, bends = _cones(problem, blocks, now, are_live, lagrangian, of_pieces)
    gap = _sum(map(jnp.multiply, now.slacks, live_y), now.x)
    model = _Model(
        problem, space, blocks, now, live_y, cones, bends, start, path, value, gap, identity
    )

    def gap_after(move: Iterate, share: Any) -> Array:
        parts = zip(now.slacks, move.slacks, live_y, move.multipliers, strict=True)
        return _sum(((s + share * ds) * (y + share * dy) for s, ds, y, dy in parts), now.x)

    count = larger(_sum((live.astype(gap.dtype) for live in are_live), gap), 1)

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
        dy = _each(lambda cone, offset, ds: offset - cone.times(ds), cones, offsets, moved)
        ds = [
            where(live, cone.widened(own + miss, change), 0)
            for live, cone, own, miss, change in zip(
                are_live, cones, moved, misses, dy, strict=True
            )
        ]
        reaches = _each(lambda cone, ds, dy: cone.reach(ds, dy), cones, ds, dy)
        are_active = _each(lambda c, ds: 2 * c.heads(ds) < -c.heads(c.s), cones, predicted.slacks)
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
        slope = dot(gradient, move.x) + _sum(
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
    residuals = _sum((jnp.abs(miss * y) for miss, y in zip(misses, live_y, strict=True)), gap)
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


def _cones(
    problem: Problem,
    blocks: list[Block],
    now: Iterate,
    are_live: list[Array],
    lagrangian: Callable[..., Any],
    of_pieces: list[Array],
) -> tuple[list[Any], list[Any]]:
    """Each block's cone; and how fast the weight of each level rises with it, or None if never."""
    sites = sites_by_function(problem)
    bends: list[Any] = [None] * len(blocks)
    if any(kink.is_under_curve for own in sites.values() for kink in own.lifted.values()):
        weights_at = jax.grad(lambda levels: lagrangian(now.x, levels)[0])
        # Raising all levels shows the curvature of their sum. Moving them up and down by turns
        # shows each one's own, which is all that `logsumexp` has.
        ways = jax.tree.map(_together_and_by_turns, now.levels)
        changes = jax.vmap(lambda way: jax.jvp(weights_at, (now.levels,), (way,))[1])(ways)
        bends = jax.tree.map(lambda way, change: larger((way * change).max(0), 0), ways, changes)

    def with_gives(gives: Sequence[Any]) -> list[Any]:
        kinds = list(map(cone_of, blocks))
        return _each(operator.call, kinds, now.slacks, now.multipliers, are_live, gives)

    is_nested = any(own.are_nested for own in sites.values())
    if not (is_nested or (CONSTRAINTS in sites and sites[CONSTRAINTS].lifted)):
        return with_gives([None] * len(blocks)), bends

    # If the multiplier of a piece grows by some share, so do the weights that it puts on the levels
    # inside it. Those levels then sink, each by its change of weight over its stiffness.
    pieces_at, linear = jax.linearize(lambda levels: lagrangian(now.x, levels)[1][1], now.levels)
    (outer_weights,) = jax.linear_transpose(linear, now.levels)(of_pieces)
    has_give = [block.kind in (MAXIMUM, CONSTRAINTS) for block in blocks]

    def deeper(gives: list[Any]) -> list[Any]:
        sinks = [
            None if weight is None else weight * _compliance(cone, bend)
            for cone, bend, weight in zip(with_gives(gives), bends, outer_weights, strict=True)
        ]
        return _each(lambda has, give: larger(give, 0) if has else None, has_give, linear(sinks))

    gives = _each(lambda has, z: jnp.zeros_like(z) if has else None, has_give, pieces_at)
    if not is_nested:
        return with_gives(deeper(gives)), bends

    # Each pass reaches one site further out. A scan can nest its sites as deeply as it is long.
    def once_more(carry: tuple[list[Any], Array]) -> tuple[list[Any], Array]:
        new = deeper(carry[0])
        have_grown = (
            jnp.any(more - less > _SETTLED * (s + less))
            for more, less, s in zip(new, carry[0], now.slacks, strict=True)
            if more is not None
        )
        return new, functools.reduce(jnp.logical_or, have_grown)

    return with_gives(
        lax.while_loop(lambda c: c[1], once_more, (gives, jnp.ones((), bool)))[0]
    ), bends


def _together_and_by_turns(levels: Array) -> Array:
    signs = np.resize(np.array([1, -1], levels.dtype), levels.shape)
    return jnp.asarray(np.stack([np.abs(signs), signs]))


def _compliance(cone: Any, bend: Array | None) -> Array:
    """How far a level sinks for each unit of weight that is added to it."""
    return ratio(1, cone.stiffness if bend is None else cone.stiffness + bend)


class _Model:
    """The quadratic whose minimum is a Newton step, with its Hessian factored.

    It is the program in which each site's level follows its pieces, plus for each site

        (y + offset) · (-ds) + ds · D ds / 2.
    """

    def __init__(
        self,
        problem: Problem,
        space: SearchSpace,
        blocks: list[Block],
        now: Iterate,
        multipliers: list[Array],
        cones: list[Any],
        bends: list[Any],
        start: Start,
        path: Path,
        value: Array,
        gap: Array,
        basis: Array,
    ) -> None:
        self.space, self.blocks, self.cones, self.multipliers = space, blocks, cones, multipliers
        self.compliances = [
            _compliance(cone, bend) if block.has_level else None
            for block, cone, bend in zip(blocks, cones, bends, strict=True)
        ]
        self.has_equalities, self.x = bool(problem.num_equalities), now.x
        fixed = [
            (
                level,
                c.diagonal,
                c.slopes,
                c.along,
                c.stiffness,
                None if bend is None else bend * soft,
            )
            for level, c, bend, soft in zip(now.levels, cones, bends, self.compliances, strict=True)
        ]
        strength = path.damping * jnp.abs(value)
        damped = functools.partial(_damping_term, strength)

        def model(x: Array, shifts: list[Any], y: list[Array]) -> tuple[Array, list[Any]]:
            given = list(zip(fixed, shifts, y, strict=True))
            value, notes, damping = run_lifted(problem, blocks, x, _quadratic, given, damped)
            return value + damping + _sum((n[0] for n in notes), x), [n[1:] for n in notes]

        no_shifts = zeros_like(now.levels)
        self.at_start, self.linear = jax.linearize(
            jax.grad(model, (0, 1), has_aux=True), now.x, no_shifts, multipliers
        )
        subspace, no_offsets = space.subspace, zeros_like(multipliers)

        def row(way: Array) -> Array:
            return self.linear(way, no_shifts, no_offsets)[0][0]

        if self.has_equalities:
            basis = jax.vmap(subspace.lift_direction)(basis)
        matrix = jax.vmap(row)(basis)
        if self.has_equalities:
            matrix = jax.vmap(subspace.reduce)(matrix)
        # Where nothing curves, the floor keeps the rounding of a slope from moving x by much.
        size = size_of(now.x)
        floor = (APART * start.slope_terms + epsilon(size) * start.gap / size) / size
        # A wide start sends x far out and back, and along a flat direction it would stay out. So
        # until the gap has narrowed, the ridge pulls toward x0 and not toward this iterate.
        is_wide = gap > _WIDE_GAP * jnp.abs(value) + smaller(start.least_scale, 1)
        ridge = where(is_wide, _WIDE_RIDGE * path.ridge, path.ridge)
        extra = where(subspace.free, ridge * (jnp.diagonal(matrix) + floor), 1)
        away = now.x - space.within_bounds(problem.start)
        self.pull = where(is_wide & subspace.free, extra * away, 0)
        if problem.structure.has_bounds or self.has_equalities:
            matrix = where(subspace.free[:, None] & subspace.free[None], matrix, 0)
        self.factor = cholesky(matrix, extra)

    def minimum(
        self, offsets: list[Array], weights: list[Any]
    ) -> tuple[Array, list[Any], list[Array], Array]:
        """The moves of x, of the levels and of the slacks; and the curvature along the first."""
        subspace, (gradient, unbalanced), cones = self.space.subspace, self.at_start[0], self.cones
        # Each shift is what would make the site's multipliers sum to its weight, if x stayed.
        shifts = [
            None if soft is None else soft * (cone.of_level(y + offset) - weight)
            for soft, cone, y, offset, weight in zip(
                self.compliances, cones, self.multipliers, offsets, weights, strict=True
            )
        ]
        dx = subspace.lift(self.x) - self.x if self.has_equalities else jnp.zeros_like(self.x)
        gradient = subspace.reduce(gradient + self.linear(dx, shifts, offsets)[0][0])
        descent = solve_factored(self.factor, gradient + self.pull)
        dx -= subspace.lift_direction(descent)
        (_, changes), moves = self.linear(dx, shifts, offsets)
        # The move has changed the weights of inner levels, which then sink or rise accordingly.
        d_levels = [
            None if soft is None else d_level - soft * (before + change)
            for soft, (d_level, _), before, change in zip(
                self.compliances, moves, unbalanced, changes, strict=True
            )
        ]
        d_slacks = _each(lambda c, dt, move: c.slacks(dt, move[1]), cones, d_levels, moves)
        return dx, d_levels, d_slacks, dot(gradient, descent)


def _quadratic(block: Block, pieces: Pieces, given: Any) -> tuple[Array | None, Any]:
    """A site's level in the model; and its term, and the moves of its level and pieces."""
    (level, diagonal, slopes, along, stiffness, held_back), shift, y = given
    cone, dz = cone_of(block), pieces.changes()
    term = dz.total(jnp.multiply, cone.of_pieces(y))
    if not block.has_level:
        return None, (term + dz.total(lambda dz, d: d * dz**2, diagonal) / 2, None, dz.stacked)
    mean = dz.total(jnp.multiply, slopes)
    # A level that is under a curve follows its pieces only in part.
    lift = shift if held_back is None else shift - held_back * mean
    if len(dz.parts) == 2:
        # For two pieces, Σ d (dz - mean)² is this one square, whose Hessian takes half the work.
        squares = diagonal[:1] * slopes[1:] * (dz.parts[0] - dz.parts[1]) ** 2
    elif along is None:
        squares = dz.total(lambda dz, d: d * (dz - mean) ** 2, diagonal)
    else:
        squares = diagonal * dz.total(lambda dz, a: (dz - a * mean) ** 2, along)
    term += (squares + stiffness * lift**2) / 2 - cone.of_level(y) * (mean + lift)
    return level + mean + lift, (term, mean + lift, dz.stacked)


def _damping_term(strength: Array, switch: Array) -> Array:
    """A curvature for a plain kink, which falls with its distance as in reweighted least squares.

    Without it, Huber's loss would show none while its residuals are large.
    """
    switch = where(jnp.isfinite(switch), switch, 0)
    fixed = lax.stop_gradient(switch)
    distance = jnp.abs(fixed)
    terms = ratio((switch - fixed) ** 2, distance + _DAMPING_FLOOR * distance.mean())
    return ratio(strength, distance.sum()) * terms.sum() / 2
