"""The bound that cuts at and around a guess prove.

The held cuts, times their multipliers, nearly cancel the objective's slope. What is left of it
can lower the objective only so far, for one of three reasons:

- the variables are bounded;
- the objective is quadratic, and curves up along the free directions;
- on both sides of x along each free direction, a cut slopes back toward x.

In the last two, a move along a held direction costs its multiplier, which must outweigh the rest.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    entry,
    epsilon,
    generic_direction,
    generic_weights,
    is_at,
    larger,
    natural_size,
    ratio,
    smaller,
    where,
)
from jaxsimplex._backend.bits import argmax
from jaxsimplex._newton.local import Local, evaluate, varies
from jaxsimplex._newton.model import Model, penalty
from jaxsimplex._newton.state import Iterate
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle.rounding import APART, CHARGE
from jaxsimplex._oracle.rows import NO_ROW
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.subspace import negligible

# The share of a curved row's multiplier that stays with its held cut. The probes cut the rest.
_KEPT = 1 / 16
# Convexity is tested at these multiples of `natural_size`, as cuts over a box would have tested it.
_WIDE = (0.3, -0.3, 1.5, -1.5, 6.0, -6.0)


def check(
    task: Task,
    end: Iterate,
    hidden: Array,
    scale: Array,
    most_probes: Array,
) -> tuple[Array, Array]:
    """The gap at `local.x`, or inf, and the probes made. No slope shows `hidden` rounding."""
    problem, setting, local, model = task.problem, task.setting, end.local, end.model
    subspace, cuts, slots, eps = setting.subspace, model.cuts, model.slots, epsilon(local.x)
    gradient, is_real = subspace.reduce(local.gradient), cuts.row != NO_ROW
    multipliers = slots.multipliers - dot(
        slots.directions, gradient + dot(slots.multipliers, cuts.normal)
    )
    multipliers = where(is_real, larger(multipliers, 0), 0)
    model = model._replace(slots=slots._replace(multipliers=multipliers))
    residual, sizes = gradient + dot(multipliers, cuts.normal), end.residuals.sizes

    terms = jnp.sum(jnp.abs(local.gradient) * subspace.sizes(local.x)) + 2 * jnp.abs(local.value)
    terms += jnp.sum(multipliers * (cuts.terms + 2 * jnp.abs(cuts.height)))
    noise = CHARGE * eps * terms + hidden
    if problem.num_equalities:  # x may have been clipped off them
        away = jnp.abs(subspace.lift(local.x) - local.x)
        noise += jnp.sum((jnp.abs(local.gradient) + dot(multipliers, cuts.steepness)) * away)
    base = noise + jnp.sum(where(is_real, multipliers * jnp.abs(cuts.height), 0))

    doubt = eps / 4 * sizes
    fall, count = _fall_within_bounds(setting, local.x, residual, doubt), jnp.int32(0)
    doubts = dot(jnp.abs(slots.directions), doubt)
    if problem.forms.has_one_hessian:
        # The directions only scale the slope, which must be mere rounding in itself.
        cancels = jnp.all(jnp.abs(residual) <= 4 * (residual.size + 3) * eps * sizes)
        slopes = jnp.abs(dot(slots.directions, residual)) + doubts
        is_pinned = cancels & jnp.all(~slots.is_held | (2 * slopes < multipliers))
        falls = where(slots.is_free, slopes**2, slopes * jnp.abs(cuts.height))
        fall = smaller(where(is_pinned, falls.sum(), jnp.inf), fall)
        if model.curvature is not None:
            # With curvature along every variable, multipliers do not matter.
            reach = jnp.sqrt(model.curvature.flexibility)
            is_round = cancels & jnp.all((reach > 0) | ~subspace.free)
            along_all = jnp.sum((jnp.abs(residual) + doubt) * reach) ** 2
            fall = smaller(where(is_round, along_all, jnp.inf), fall)
    else:
        aim = jnp.clip(8 * base, problem.aim * scale, problem.tol * scale)
        spare = where(fall < aim - base, 0, aim - 1.5 * base)
        around, count = _probe(task, local, model, doubts, noise, spare, most_probes)
        fall = where(around == 0, fall, around + base / 2)
    return where(fall >= 0, base + fall, jnp.inf), count


def _fall_within_bounds(setting: Setting, x: Array, slope: Array, doubt: Array) -> Array:
    down, up = slope + doubt, doubt - slope
    falls = where(down <= 0, 0, down * (x - setting.lower))
    falls += where(up <= 0, 0, up * (setting.upper - x))
    return where(setting.subspace.free, falls, 0).sum()


def _probe(
    task: Task,
    local: Local,
    model: Model,
    doubts: Array,
    noise: Array,
    spare: Array,
    most: Array,
) -> tuple[Array, Array]:
    """How far the Lagrangian's cuts around x lie below it at x, or inf; and how many were made.

    Of any move, take the free direction that has the largest part in it. The cut on that side rises
    along the move, if its slope along that direction exceeds all its other free slopes together.
    With nothing to `spare`, only convexity is tested, and the result is 0 or inf.
    """
    problem, setting = task.problem, task.setting
    subspace, slots, cuts, x = setting.subspace, model.slots, model.cuts, local.x
    kept = where(varies(problem, cuts.row), _KEPT * slots.multipliers, slots.multipliers)
    weights, force = slots.multipliers - kept, dot(kept, cuts.normal)
    level = local.value + penalty(problem, cuts, weights, local)
    stride = jnp.sqrt(larger(spare, 0) / 2)
    ranks = jnp.cumsum(slots.is_free, dtype=jnp.int32)
    count = len(_WIDE) + where(spare > 0, jnp.maximum(2 * ranks[-1], 1), 0)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, deepest = carry
        is_wide, turn = index < len(_WIDE), index - len(_WIDE)
        slot, sign = argmax(ranks > turn // 2), jnp.where(turn % 2 == 0, 1, -1).astype(x.dtype)
        here = is_at(slot, ranks.size) & slots.is_free
        near = subspace.lift_direction(sign * stride * dot(here.astype(x.dtype), slots.directions))
        room = where(near > 0, setting.upper - x, x - setting.lower)
        room = room / 2 + negligible(x) * jnp.abs(near).max()  # rounding may point out of a bound
        near *= smaller(ratio(room, jnp.abs(near), 1).min(), 1)
        wide = entry(jnp.asarray(_WIDE, x.dtype), jnp.minimum(index, len(_WIDE) - 1))
        wide = subspace.lift_direction(wide * generic_direction(x) * natural_size(x))
        point = jnp.clip(x + where(is_wide, wide, near), setting.lower, setting.upper)
        there = evaluate(task, point, cuts.piece, weights)[0]

        terms = there.force * (point - x)
        depth = level - there.value - penalty(problem, cuts, weights, there) + terms.sum()
        slopes = dot(slots.directions, subspace.reduce(there.force) + force)
        others = where(slots.is_free, where(here, 0, jnp.abs(slopes)) + doubts, 0)
        rises = jnp.sum(where(here, sign * slopes, 0) - others) >= 0
        rises &= jnp.all(~slots.is_held | (2 * (jnp.abs(slopes) + doubts) < kept))

        rise = there.value - local.value - jnp.sum(local.gradient * (point - x))
        sizes = jnp.abs(terms).sum() + jnp.abs(there.value)
        is_concave = smaller(depth, rise) < -APART * (noise + epsilon(x) * sizes)
        rises &= there.is_finite & jnp.isfinite(depth)
        depth = jnp.where(is_wide, 0, jnp.where(rises, jnp.abs(depth), jnp.inf))
        return index + 1, larger(jnp.where(is_concave & there.is_finite, jnp.inf, depth), deepest)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < count) & (carry[1] < jnp.inf) & (count <= most)

    made, deepest = lax.while_loop(goes_on, look, (jnp.int32(0), jnp.zeros_like(noise)))
    is_sound = (made == count) & ((spare <= 0) | _are_dual(model, kept, stride))
    return jnp.where(is_sound, jnp.where(spare > 0, deepest + noise, deepest), jnp.inf), made


def _are_dual(model: Model, multipliers: Array, stride: Array) -> Array:
    """Whether a generic move of the probes' size changes the held cuts as its directions say."""
    slots, parts = model.slots, generic_weights(multipliers)
    parts = parts * jnp.where(slots.is_free, stride, ratio(stride**2, multipliers))
    misses = dot(model.cuts.normal, dot(parts, slots.directions)) - parts
    return jnp.sum(multipliers * jnp.abs(misses)) <= stride**2 / 4
