"""The quadratic whose minimum is one Newton step of the interior-point path.

Each iteration linearizes the optimality conditions, with s y = μ in place of s y = 0. The slacks
and multipliers are eliminated by dy = offset - D ds (see `cones.py`). Each level is then eliminated
too: it follows its own pieces, apart from a *shift* that does not depend on the move of x. What is
left is the minimum of a quadratic `Model` in x alone, which takes one Cholesky factorization.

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

from jaxsimplex._arrays import dot, larger, ratio, where, zeros_like
from jaxsimplex._interior.cones import cone_of
from jaxsimplex._interior.factor import cholesky, solve_factored
from jaxsimplex._interior.lifted import (
    CONSTRAINTS,
    MAXIMUM,
    Block,
    Pieces,
    run_lifted,
    sites_by_function,
)
from jaxsimplex._interior.start import Iterate
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace

# A plain kink's damping is largest on it, at about ten times its mean. More would hold x there.
_DAMPING_FLOOR = 0.1
# Passes through nested sites stop once none adds this share to a slack. With more, the step would
# be further from Newton's. With less, a long scan would take needless passes.
_SETTLED = 0.01


class Restraints(NamedTuple):
    """What is added to the model, so that its minimum is not far off where little curves."""

    # The Newton matrix gets `ridge` × (its diagonal + `floor`) added to its diagonal.
    ridge: Array
    floor: Array
    # How far x is from the point that the ridge pulls it toward.
    away: Array
    # The strength of the curvature that plain kinks are given.
    damping: Array


def each(function: Callable[..., Any], *lists: Sequence[Any]) -> list[Any]:
    """The function's result for each block, from lists that have an entry for each."""
    return list(map(function, *lists))


def total_of(arrays: Iterable[Array], like: Array) -> Array:
    """The sum of all their entries. If there are none, it is a zero of the dtype of `like`."""
    return functools.reduce(jnp.add, map(jnp.sum, arrays), jnp.zeros((), like.dtype))


def cones_at(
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
        return each(operator.call, kinds, now.slacks, now.multipliers, are_live, gives)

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
        return each(lambda has, give: larger(give, 0) if has else None, has_give, linear(sinks))

    gives = each(lambda has, z: jnp.zeros_like(z) if has else None, has_give, pieces_at)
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


class Model:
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
        restraints: Restraints,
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
        damped = functools.partial(_damping_term, restraints.damping)

        def model(x: Array, shifts: list[Any], y: list[Array]) -> tuple[Array, list[Any]]:
            given = list(zip(fixed, shifts, y, strict=True))
            value, notes, damping = run_lifted(problem, blocks, x, _quadratic, given, damped)
            return value + damping + total_of((n[0] for n in notes), x), [n[1:] for n in notes]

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
        ridge = restraints.ridge * (jnp.diagonal(matrix) + restraints.floor)
        extra = where(subspace.free, ridge, 1)
        self.pull = where(subspace.free, ridge * restraints.away, 0)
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
        d_slacks = each(lambda c, dt, move: c.slacks(dt, move[1]), cones, d_levels, moves)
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
