"""Minimize a quadratic model of the pieces near x, by the pivots of the Newton guess.

Fewer pieces may prove a minimum than meet there: two do for `sum(abs(x))`. So at the end the model
is tilted a little, which makes every kink hold a piece.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    entry,
    epsilon,
    generic_direction,
    is_at,
    larger,
    ratio,
    rough_argmax,
    select,
    smaller,
    with_entry,
)
from jaxsimplex._derivatives.model import PieceCut, PieceModel, first_slots, stiff_projector
from jaxsimplex._derivatives.pieces import (
    Pieces,
    groups,
    has_carried_pieces,
    is_among,
    may_have_kinks,
    may_have_round_kink,
    plane_at,
)
from jaxsimplex._derivatives.view import LONG_NUDGE, SHORT_NUDGE, TO_WALL, View
from jaxsimplex._guess.model import excesses
from jaxsimplex._guess.slots import Curvature, Slots, pivot
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import UNPRICED, first_wall_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# The most turns of the loop, for each slot. The held pieces are of use even if it is cut short.
_TURNS = 24
# A row with kinks must hold at a long nudge from the target, and at a short one to either side.
_CHECKS = 3
# A tilt is at most this share of the held slopes, or it would change which pieces meet.
_MOST_TILT = 1 / 128


class Minimum(NamedTuple):
    # The move of x, and whether the radius cut it short.
    step: Array
    is_limited: Array
    # The piece that each slot holds, or `UNPRICED`, with its gradient and its weight.
    pieces: Pieces
    gradients: Array
    weights: Array
    slots: Slots


class _State(NamedTuple):
    slots: Slots
    cuts: PieceCut
    # The seeds that may still be tried, and how often each row has held at this target.
    is_unused: Array
    checks: Array
    # What is added to the slope, and the minimum without it.
    tilt: Array
    untilted: Array
    # Whether a cut has been held since the last tilt.
    is_changed: Array
    num_tilts: Array
    is_done: Array
    num_turns: Array


def minimize_pieces(
    problem: Problem, setting: Setting, view: View, seeds: Pieces, hessian: Array | None
) -> Minimum:
    """The model's minimum. `seeds` are tried first, and begin with a piece of the objective."""
    planes = lax.map(lambda seed: plane_at(problem, view.x, *seed), seeds)
    walls = functions.walls(problem, view.x)
    stiff = None
    if hessian is not None and may_have_round_kink(problem) and has_carried_pieces(problem):
        stiff = stiff_projector(view, hessian, planes.gradient[0])
    model = PieceModel(problem, setting, view, planes.value[0], planes.gradient[0], walls, stiff)
    known = lax.map(lambda seed: model.cut(*seed), (*seeds, planes))
    first = jax.tree.map(lambda stack: stack[0], known)
    curvature, slots, cuts = first_slots(model, hessian, first)

    zeros, none, no = jnp.zeros_like(slots.prices), jnp.int32(0), jnp.zeros((), bool)
    is_unused = (seeds.rows != UNPRICED) & ~is_at(none, zeros.size)
    checks = jnp.zeros(first_wall_row(problem) + walls.size, jnp.int32)
    end = lax.while_loop(
        lambda state: ~state.is_done & (state.num_turns < _TURNS * zeros.size),
        lambda state: _turn(model, curvature, known, state),
        _State(slots, cuts, is_unused, checks, zeros, zeros, ~no, none, no, none),
    )
    return _minimum(model, curvature, end.slots, end.cuts)


def _minimum(
    model: PieceModel, curvature: Curvature | None, slots: Slots, cuts: PieceCut
) -> Minimum:
    """That of the model with no tilt, where the held cuts meet."""
    # A side of the radius with no price holds a level direction, along which x stays put.
    sizes = jnp.abs(model.slope) + dot(slots.prices, jnp.abs(cuts.normal))
    rounding = 16 * epsilon(sizes) * dot(jnp.abs(slots.directions), sizes)
    is_side = slots.is_held & (cuts.row == UNPRICED)
    is_level = is_side & (slots.prices <= rounding)
    step = _target(slots, model.slope, jnp.where(is_level, 0, cuts.height))

    slope = model.slope if curvature is None else model.slope + dot(curvature.hessian, step)
    weights = jnp.zeros_like(step)
    for _ in range(2):  # the second time for the errors of the directions
        missing = dot(slots.directions, slope + dot(weights, cuts.normal))
        weights = jnp.where(slots.is_held, weights - missing, 0)
    is_piece = slots.is_held & ~is_side
    return Minimum(
        model.lifted(step),
        jnp.any(is_side & ~is_level),
        Pieces(cuts.point, jnp.where(is_piece, cuts.row, UNPRICED)),
        jnp.where(is_piece[:, None], cuts.gradient, 0),
        jnp.where(is_piece, weights, 0),
        slots,
    )


def _target(slots: Slots, slope: Array, heights: Array) -> Array:
    """The model's minimum on the held cuts."""
    parts = jnp.where(slots.is_free, dot(slots.directions, slope), heights)
    return -dot(parts, slots.directions)


def _turn(model: PieceModel, curvature: Curvature | None, seeds: PieceCut, state: _State) -> _State:
    """Hold one more cut, or pass one row, or else tilt."""
    move = _target(state.slots, model.slope + state.tilt, state.cuts.height)
    depths = ratio(seeds.excess(move), model.length_of(seeds.normal))
    depths = jnp.where(state.is_unused & (depths > 0), depths, 0)
    index = rough_argmax(depths)
    is_seed = entry(depths, index) > 0
    cut = lax.cond(
        is_seed,
        lambda: jax.tree.map(lambda stack: entry(stack, index), seeds),
        lambda: _ask(model, state, move),
    )
    # A tilt is to find the kinks at the minimum, and not those beside it.
    excess = cut.excess(move)
    is_wanted = (state.num_tilts == 0) | (
        4 * (cut.height + dot(cut.normal, state.untilted)) > -excess
    )
    may_hide = is_among(model.problem, cut.row, may_have_kinks)
    checks = jnp.where(may_hide & ~model.view.is_rough, state.checks + 1, _CHECKS)
    state = state._replace(
        is_unused=state.is_unused & ~(is_at(index, move.size) & is_seed),
        checks=jnp.where(is_at(cut.row, state.checks.size) & ~is_seed, checks, state.checks),
        num_turns=state.num_turns + 1,
    )
    choice = jnp.where((excess > 0) & (excess < jnp.inf) & is_wanted, jnp.int32(1), 0)
    return lax.switch(
        jnp.where(cut.row == UNPRICED, 2, choice),
        [
            lambda: state,
            lambda: _held(model, curvature, seeds.row, state, cut, move),
            lambda: _tilted(model, curvature, state),
        ],
    )


def _ask(model: PieceModel, state: _State, move: Array) -> PieceCut:
    """A piece of the worst row that has not passed, toward the target. The objective is last."""
    problem, setting, view = model.problem, model.setting, model.view
    x, way = view.x, model.lifted(move)
    within = way * smaller(ratio(view.radius, view.length(way), 1), 1)
    point = view.near(setting, within, SHORT_NUDGE * view.resolution)

    def beyond_walls() -> Array:
        there = functions.walls(problem, jnp.clip(x + within, setting.lower, setting.upper))
        return there - (1 - TO_WALL) * model.walls

    walls = lax.cond(view.is_careful, beyond_walls, lambda: jnp.zeros_like(model.walls))
    share = jnp.where(view.is_careful, TO_WALL, 1).astype(x.dtype)
    rows = excesses(setting, functions.values(problem, "constraints", point), x + way / share)
    rows = jnp.concatenate([jnp.full(1, jnp.finfo(x.dtype).tiny ** 0.5, x.dtype), rows, walls])
    rows = jnp.where((_with_held(problem, state) < _CHECKS) & (rows > 0), rows, 0)
    row = rough_argmax(rows)
    row = jnp.where(entry(rows, row) > 0, row, UNPRICED)

    count = entry(state.checks, jnp.maximum(row, 0))
    clear = view.near(
        setting,
        view.clear_of_x(problem, model.across_kinks(way)),
        LONG_NUDGE * view.spread(problem),
    )
    opposite = view.near(setting, within, -SHORT_NUDGE * view.resolution)
    point = jnp.where(count == 0, clear, jnp.where(count == 1, point, opposite))
    point = jnp.where(is_among(problem, row, may_have_kinks), point, x)
    return model.cut(point, row, plane_at(problem, x, point, row))


def _with_held(problem: Problem, state: _State) -> Array:
    """The checks, in which a smooth row that is held has passed: it has no other piece."""
    rows = state.cuts.row
    has_passed = state.slots.is_held & (rows != UNPRICED) & ~is_among(problem, rows, may_have_kinks)

    def mark(slot: Array, checks: Array) -> Array:
        row = jnp.maximum(entry(rows, slot), 0)
        return with_entry(
            checks, row, jnp.where(entry(has_passed, slot), _CHECKS, entry(checks, row))
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(rows.size), mark, state.checks)


def _held(
    model: PieceModel,
    curvature: Curvature | None,
    seed_rows: Array,
    state: _State,
    cut: PieceCut,
    move: Array,
) -> _State:
    """Raise the cut's price until it is held, or is seen to contradict those that are."""
    length = model.length_of(cut.normal)

    def toward_cut(carry: tuple) -> tuple:
        slots, violation, price, *_ = carry
        slots, shift, rise, slot, holds = pivot(slots, curvature, cut.normal, length, violation)
        violation = larger(violation + dot(cut.normal, shift), 0)
        return slots, violation, price + rise, slot, holds

    violation, no = cut.height + dot(cut.normal, move), jnp.zeros((), bool)
    start = (state.slots, violation, jnp.zeros_like(violation), jnp.int32(0), no)
    slots, _, price, slot, holds = lax.while_loop(
        lambda carry: ~carry[4] & (carry[2] < jnp.inf), toward_cut, start
    )
    slots = slots._replace(prices=with_entry(slots.prices, slot, price))
    old = jax.tree.map(lambda stack: entry(stack, slot), state.cuts)
    cuts = with_entry(state.cuts, slot, select(holds, cut, old))
    # A row that was let go may be needed again, and within a small radius no check would show it.
    is_absent = ~jnp.any(
        seed_rows[:, None] == jnp.where(slots.is_held, cuts.row, UNPRICED)[None], 1
    )
    return state._replace(
        slots=select(holds, slots, state.slots),
        cuts=cuts,
        is_unused=state.is_unused | (holds & is_absent & (seed_rows != UNPRICED)),
        checks=jnp.where(holds, 0, state.checks),
        is_changed=state.is_changed | holds,
    )


def _tilted(model: PieceModel, curvature: Curvature | None, state: _State) -> _State:
    """At a minimum: tilt the model along its free directions, until that finds no more kinks."""
    slots, view = state.slots, model.view
    if curvature is None or not any(map(may_have_kinks, groups(model.problem))):
        return state._replace(is_done=jnp.ones((), bool))
    way = dot(jnp.where(slots.is_free, generic_direction(state.tilt), 0), slots.directions)
    way *= ratio(view.spread(model.problem), view.length(model.lifted(way)))
    tilt = -dot(curvature.hessian, way)
    most = _MOST_TILT * dot(slots.prices, slots.lengths)
    tilt *= smaller(ratio(most, model.length_of(tilt), 1), 1)
    untilted = _target(slots, model.slope, state.cuts.height)
    return state._replace(
        checks=jnp.zeros_like(state.checks),
        tilt=state.tilt + tilt,
        untilted=untilted,
        is_changed=jnp.zeros((), bool),
        num_tilts=state.num_tilts + 1,
        is_done=view.is_rough | ~state.is_changed | ~slots.is_free.any(),
    )
