"""What a round's cuts prove: a gap, and how far from the best point it holds.

The method sums its cuts into a `Bound`. If they enclose the solution, that holds everywhere. If
not, it leaves a slope, the drift, along which the function may go on falling:

    f(z) >= best - gap - Σ driftⱼ × (how far zⱼ is beyond the bound's reach).

Here we decide, for each variable, whether that drift is a real slope or only rounding. A real one
leaves the variable *open*: a better point may lie outside the box. Otherwise the direction is flat,
and a little more gap pays for the drift out to a finite radius.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, larger, ratio, select, smaller, where, zeros_like
from jaxsimplex._backend.xla import once
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import (
    DATA_ROUNDINGS,
    gap_padding,
    largest_size,
    least_fall,
    size_of,
    unit_of,
)
from jaxsimplex._simplex.oracle import Tier
from jaxsimplex._simplex.state import FirstCut, Remainder, Round, State, Yardsticks, sides_from

# A bound with a finite radius must reach this share of the size of x. Much more is beyond the
# float32 data of a singular quadratic, and much less would say little.
LEAST_REACH = 1 / 64
# A point this many times max(|x0|, 1) out has come by growing the box. The first box reaches 20
# times that size, and the second 2,000 times, so any figure between those would do.
OUTLYING = 1e3
# A fall across the box is dying away if the last round left one this many times as large. As the
# box grows once, the fall of 1 / x shrinks a hundredfold, and that of -log(x) stays as it is.
_DYING = 32.0
# A variable's drift may be compared with this share of the other variables' slopes. With none, the
# rounding that those leave in it would seem real. With all, a variable in small units could not
# move.
_BORROWED = 1e-3
# A drift must be below this many times √eps of the steepest slope seen, or it is real, whatever
# else holds. With less, a smooth flat valley could not be closed. With more, gentle descents would
# pass.
_TINY_SLOPE = 4


class RoundBound(NamedTuple):
    """What a round has proved about the row that it minimized."""

    # Whether the round ended in the tier that it began in. If not, it proves nothing.
    is_same_tier: Array
    # No point within `radius` is more than `gap` below the best value.
    gap: Array
    radius: Array
    # The part of the gap that is an allowance for rounding.
    rounding: Array
    # The variables along which a clearly better point may lie outside the box.
    is_open: Array
    # Whether the round ran toward an artificial side of its box, for a real gain.
    has_pushed: Array
    # `box_gap` holds over the whole box. `fall_beyond` is the most that the drift can lower the
    # value over one more radius of the box, or over the size of x if that gives more.
    box_gap: Array
    fall_beyond: Array
    # The next values of these two `Yardsticks`.
    steepest: Array
    remainder: Remainder
    # The facets' weights, if a certificate is being kept.
    weights: Any


def of_round(problem: Problem, space: SearchSpace, state: State, ended: Round) -> RoundBound:
    def nothing() -> RoundBound:
        blank = zeros_like(_proved.eval_shape(problem, space, state, ended))
        inf = jnp.full_like(ended.scale, jnp.inf)
        return blank._replace(gap=inf, radius=inf, box_gap=inf)

    is_same_tier = (ended.best.tier == state.setup.start.tier) & (ended.best.tier > Tier.NONE)
    return lax.cond(is_same_tier, lambda: _proved(problem, space, state, ended), nothing)


@jax.jit
def _proved(problem: Problem, space: SearchSpace, state: State, ended: Round) -> RoundBound:
    best, (start, box, is_least_volume), shares = ended.best, state.setup, ended.slope_shares
    bound = problem.structure.method.prove(ended.region, sides_from(space, box, best.x))
    gap = bound.gap + ended.unexplained_error
    # A variable that no cut involves cannot lower the function.
    drift, x = once(where(shares > 0, bound.drift, 0)), space.place(best.x)
    # A variable near zero takes the size at which it would matter as much as the others do.
    size = size_of(
        x, smaller(ratio(jnp.max(shares * jnp.abs(x)), shares, jnp.inf), unit_of(problem, x))
    )
    fall_over_size, fall_over_box = dot(drift, size), dot(drift, box.radius)

    # A variable is open if the round has moved it toward a side of the box, for a real gain.
    is_at_side = (jnp.abs(best.x - start.x) > box.radius / 2) & (drift > 0)
    is_descending = state.evidence.descent.streak > 0
    clear_fall = least_fall(problem, ended.with_all_terms(best).terms)
    has_pushed = is_at_side.any() & (start.value - best.value > larger(clear_fall, bound.box_gap))
    has_pushed &= is_descending | (fall_over_box > clear_fall)

    # It is also open if its drift is a real slope. Far out on a descent, slopes are no measure of
    # the function. And mixed facets gather the rounding of all their updates, which is none either.
    steepest = larger(where(is_descending, 0, start.slope_terms), state.yardsticks.steepest)
    noise = where(is_least_volume, least_fall(problem, best.terms), clear_fall)
    is_hidden = (best.tier == Tier.OBJECTIVE) & (fall_over_size < noise)
    remainder = Remainder(drift, drift * larger(box.radius, size))
    is_flat = _is_flat(problem, state, shares, remainder, bound.slopes, steepest, is_hidden)

    # Widening the gap by `extra` covers the drift for extra / fall_over_size times the size of x.
    extra = larger(gap_padding(problem, gap, ended.scale), LEAST_REACH * fall_over_size)
    if not problem.forms.has_affine_rows:
        # Far out along a curved row, a fall that dies away shows only over the whole size of x.
        is_outlying = jnp.any(jnp.abs(x) > OUTLYING * space.start_size)
        extra = where(is_outlying, larger(fall_over_size, extra), extra)
    return RoundBound(
        is_same_tier=jnp.ones((), bool),
        gap=gap + extra,
        radius=where(drift > 0, bound.reach + ratio(extra, fall_over_size) * size, jnp.inf).min(),
        rounding=bound.rounding + ended.unexplained_error,
        is_open=(is_at_side & has_pushed) | (~is_flat & (drift > 0)),
        has_pushed=has_pushed,
        box_gap=bound.box_gap,
        fall_beyond=larger(fall_over_box, fall_over_size),
        steepest=steepest,
        remainder=select(drift > 0, remainder, state.yardsticks.remainder),
        weights=None if ended.certificate is None else bound.weights,
    )


def _is_flat(
    problem: Problem,
    state: State,
    slope_shares: Array,
    remainder: Remainder,
    cancelled: Array,
    steepest: Array,
    is_hidden: Array,
) -> Array:
    """For each variable, whether the drift may be taken for no slope at all.

    It must be tiny beside the `steepest` slopes of the search. But that is not enough: in a fit to
    raw timestamps, a slope of 1e-18 of the first one goes on for a billion units. So one of these
    must hold too:

    - it is only the rounding of the slopes that `cancelled` in the sum of the cuts;
    - it has died away as the box grew;
    - its fall over the size of x `is_hidden` by the rounding of the value.
    """
    eps, drift, last = problem.function_eps, remainder.drift, state.yardsticks.remainder
    steepest = larger(cancelled, steepest)

    def is_within(share: Any, slopes: Array) -> Array:
        # What is borrowed has a limit, or a lopsided box would make the others' slopes steeper.
        others = _BORROWED * dot(slopes, state.setup.box.radius) * slope_shares
        slopes = larger(slopes, smaller(others, slopes.max()))
        return ~(drift > (share + DATA_ROUNDINGS * problem.data_eps) * slopes)

    after_bold_steps = is_within(eps ** (3 / 4), cancelled) | (_DYING * remainder.fall < last.fall)
    # Mixed facets show no slope. Their drift is just the gap over the box's width.
    is_spurious = where(state.setup.is_least_volume, _DYING * drift < last.drift, after_bold_steps)
    is_flat = is_within(_TINY_SLOPE * eps**0.5, steepest) & (is_hidden | is_spurious)
    # Rounded data tilt a flat direction by more than that. Such a tilt borrows nothing from the
    # other variables, since they may be in other units.
    return is_flat | (is_hidden & (drift <= _TINY_SLOPE * problem.data_eps**0.5 * steepest))


def first_yardsticks(x: Array) -> Yardsticks:
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    return Yardsticks(
        FirstCut(x, zero + jnp.inf, zero, zero + 1), zero, zeros, Remainder(zeros, zeros)
    )


def updated_yardsticks(
    problem: Problem, space: SearchSpace, state: State, ended: Round, proved: RoundBound
) -> Yardsticks:
    best, old, x = ended.best, state.yardsticks.first_cut, space.place(ended.best.x)
    new = FirstCut(best.x, best.value, dot(best.slope_terms, size_of(x)), largest_size(problem, x))
    # The cut at x0 itself does not count, since x0 is often on a kink or a constraint.
    is_first = (best.tier == Tier.OBJECTIVE) & (state.num_rounds > 0) & (old.value == jnp.inf)
    return Yardsticks(select(is_first, new, old), ended.scale, proved.steepest, proved.remainder)
