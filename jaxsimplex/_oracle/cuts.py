"""The one place where the search calls the user's functions: a point in, a cut out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, ratio, select, smaller, where
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._oracle import edges, functions, rounding
from jaxsimplex._oracle.measures import smallest
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE, first_bound_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# Slack is charged to a cut as this share of rounding. So a round that closes its gap owes at most
# 8 times that gap to slack. With a larger share, a relaxed set is as thin as its rounding.
_SLACK_CHARGE = 1 / 8
# The data's terms are taken to change no faster than the value or the square of x, and so to be
# right within a factor of their age. With older ones, x would follow float32 data along a valley.
_MOST_AGE, _MOST_AGE_IN_FLOAT32 = 8.0, 2.0


class Tier:
    """The oracle answers for the first of these that is violated, or else for the objective.

    BOUNDS are those of variables that equalities are solved for. Each function comes after the
    edges of its own domain. NOWHERE is no answer: NaN or inf, with no edge to show for it.
    """

    NOWHERE, BOX, BOUNDS, ROW_EDGES, ROWS, EDGES, OBJECTIVE = map(np.int32, range(7))


class Box(NamedTuple):
    """The problem that one round solves."""

    lower: Array
    upper: Array
    radius: Array
    # For each constraint and variable: how far it may exceed zero or its bounds, and what that
    # excess is multiplied by, so that violations can be compared.
    slack: Array
    weights: Array


class Cut(NamedTuple):
    """The tangent plane of one row at `x`, as a function of the free variables."""

    x: Array
    tier: Array
    row: Array
    value: Array
    slope: Array
    # The size of the terms that each entry of the slope, and the value, were rounded from.
    steepness: Array
    terms: Array
    # Rounding that the terms do not show, such as what slack may have taken off the value.
    extra_error: Array
    # The part of the terms that is in the data; and by what factor the value and the size of x have
    # changed, in all, since that was measured.
    hidden: Array
    age: Array


class _Plane(NamedTuple):
    """The same in all variables, where the functions were evaluated. It ends as `Cut` does."""

    tier: Any
    row: Any
    value: Array
    gradient: Array
    extra_error: Array
    hidden: Array
    age: Array


def _plane(tier: Any, row: Any, value: Array, gradient: Array, **rest: Array) -> _Plane:
    zero: Any = np.zeros((), value.dtype)
    return _Plane(tier, row, value, gradient, **dict.fromkeys(_Plane._fields[4:], zero) | rest)


def unasked(x: Array) -> Cut:
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    return Cut(x, jnp.asarray(Tier.NOWHERE), jnp.int32(NO_ROW), zero, zeros, zeros, *[zero] * 4)


def ask(
    problem: Problem, setting: Setting, box: Box, best: Cut, point: Array, known: Cut | None
) -> tuple[Cut, Array]:
    """The cut at a point, and whether it took an evaluation. One that is `known` may spare that."""
    lifted = setting.subspace.lift(point)
    is_outside = jnp.any((lifted < box.lower) | (lifted > box.upper))
    is_known = known is not None and known.tier > Tier.NOWHERE
    is_spared = is_outside if known is None else is_outside | is_known

    def evaluate() -> Cut:
        if not (problem.num_equalities or problem.has_black_box):
            return _as_cut(
                problem, setting, point, _evaluate(problem, setting, box, best, point, point)
            )
        # The bounds may have slack, and under `vmap` this branch is run for any point.
        x = setting.within_bounds(lifted)
        plane = _evaluate(problem, setting, box, best, point, x)
        clipped = dot(jnp.abs(plane.gradient), jnp.abs(lifted - x))
        plane = plane._replace(extra_error=plane.extra_error + clipped)
        return _as_cut(problem, setting, point, plane)

    def side() -> Cut:
        plane = _side(problem, setting, box, lifted)
        # A side of the box is cut where it lies. From afar, its distance would be rounded.
        is_box = plane.tier == Tier.BOX
        at = where(is_box, smaller(larger(point, box.lower), box.upper), point)
        return _as_cut(problem, setting, at, plane._replace(value=where(is_box, 0, plane.value)))

    cut = lax.cond(is_spared, side, evaluate)
    return cut if known is None else select(is_known & ~is_outside, known, cut), ~is_spared


def ask_violated(
    problem: Problem, setting: Setting, box: Box, best: Cut, point: Array, most: int
) -> Cut:
    """A stack of the `most` constraints that are violated most, by one pull-back each."""
    x = setting.place(point)
    rows, pull_back, _ = _linearize(problem, setting, "constraints", best, point, x)
    weights = box.weights[: rows.size]
    excesses, indices = lax.top_k((rows - box.slack[: rows.size]) * weights, min(most, rows.size))

    def cut(excess: Array, index: Array) -> Cut:
        gradient, extra_error = pull_back(where(is_at(index, rows.size), weights, 0))
        tier = lax.select(excess > 0, Tier.ROWS, Tier.NOWHERE)
        return _as_cut(
            problem,
            setting,
            point,
            _plane(tier, 1 + index, excess, gradient, extra_error=extra_error),
        )

    return jax.vmap(cut)(excesses, indices)


def _side(problem: Problem, setting: Setting, box: Box, x: Array) -> _Plane:
    """The most violated side of the box; or if it holds, bound of a variable that is solved for."""
    excess, free = larger(box.lower - x, x - box.upper), setting.subspace.free
    tier, scores, weights = jnp.asarray(Tier.BOX), excess / box.radius, jnp.ones_like(x)
    if problem.num_equalities:
        in_box = ~jnp.any(free & (excess > 0))
        tier = lax.select(in_box, Tier.BOUNDS, tier)
        weights = box.weights[problem.num_constraints :]
        scores = where(free == in_box, -1, where(in_box, excess * weights, scores))
    index = rough_argmax(scores)
    is_upper = entry(x > box.upper, index)
    here = where(is_at(index, x.size), weights, 0)
    is_wall = entry(where(is_upper, box.upper < setting.upper, box.lower > setting.lower), index)
    row = first_bound_row(problem) + where(is_upper, index + x.size, index)
    value = entry(excess * weights, index)
    return _plane(tier, where(is_wall, NO_ROW, row), value, where(is_upper, here, -here))


def _evaluate(
    problem: Problem, setting: Setting, box: Box, best: Cut, point: Array, x: Array
) -> _Plane:
    def objective() -> _Plane:
        (value,), gradient_of, terms_of = _linearize(problem, setting, "objective", best, point, x)
        one = jnp.ones(1, x.dtype)
        (gradient, extra_error), drop = gradient_of(one), best.value - value
        # Terms that are not many times the value matter little, however they follow it.
        age = where(best.hidden > 8 * jnp.abs(value), _factor(value, best.value), 1)
        age *= best.age * _factor(dot(point, point), dot(best.x, best.x))
        # The terms cost a pass over the data. So they are measured only when they are out of date,
        # and may be all that makes a point lower, or its plane pass above the best one.
        is_above = dot(setting.subspace.reduce(gradient), best.x - point) > drop
        is_old = age > (_MOST_AGE_IN_FLOAT32 if problem.given_eps > 1e-10 else _MOST_AGE)
        is_due = (best.tier < Tier.OBJECTIVE) | (((drop > 0) | is_above) & is_old)
        hidden, age = lax.cond(is_due, lambda: (terms_of(one), one[0]), lambda: (best.hidden, age))
        plane = _plane(
            Tier.OBJECTIVE,
            np.int32(OBJECTIVE),
            value,
            gradient,
            extra_error=extra_error,
            hidden=hidden,
            age=age,
        )
        return _or_edge(problem, setting, "objective", x, plane)

    count = problem.num_constraints
    if not count:
        return objective()
    rows, gradient_of, terms_of = _linearize(problem, setting, "constraints", best, point, x)
    excess = (rows - box.slack[:count]) * box.weights[:count]
    index = rough_argmax(excess)

    def constraint() -> _Plane:
        chosen = where(is_at(index, count), box.weights[:count], 0)
        gradient, extra_error = gradient_of(chosen)
        plane = _plane(
            Tier.ROWS, 1 + index, entry(excess, index), gradient, extra_error=extra_error
        )
        if not problem.forms.has_affine_rows:  # the terms of an affine row show in its slope
            plane = plane._replace(hidden=terms_of(chosen))
        if not problem.structure.feas_tol_given:
            charge = _SLACK_CHARGE * entry(box.slack[:count] * box.weights[:count], index)
            plane = plane._replace(
                extra_error=where(best.tier == Tier.OBJECTIVE, extra_error + charge, extra_error)
            )
        return _or_edge(problem, setting, "constraints", x, plane)

    # Two pull-backs, so that a NaN in the branch not taken stays there.
    is_met = (entry(excess, index) <= 0) & edges.is_on_branch(problem, setting, "constraints", x)
    return lax.cond(is_met, objective, constraint)


def _linearize(
    problem: Problem, setting: Setting, name: str, best: Cut, point: Array, x: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Any]], rounding.Weighted]:
    """The rows; and for weights on them, a slope and its extra error, and the terms of the data.

    The slope at x itself may be that of no piece, where kinks coincide. It is infinite where
    equalities hold x on an edge. Then it is taken beside x, and the error is how far that tangent
    passes below the value.
    """
    has_walls = functions.num_edges(problem, name)[0] > 0
    if functions.has_mixed_kinks(problem, name):
        # A move of this length is as large as the terms, and so a small share of it survives them.
        unit = smaller(ratio(best.terms, best.steepness.max(), 1), 1)
        near = functions.off_kinks(problem, x, larger(unit, smallest(problem)))
    elif has_walls and problem.num_equalities and not problem.has_black_box:
        least = larger(jnp.abs(setting.subspace.lift(point) - x), epsilon(x) ** 2)
        near = functions.beside(problem, x, larger(4 * epsilon(x) * jnp.abs(x), least))
    else:
        near = x
    rows, gradient_of, terms_of = rounding.linearize(problem, name, near)
    own = rows if near is x else functions.values(problem, name, x)

    def slope_of(weights: Array) -> tuple[Array, Any]:
        gradient = gradient_of(weights)
        if has_walls:  # two equal bounds may hold a variable on an edge
            gradient = where(setting.lower < setting.upper, gradient, 0)
        if near is x:
            return gradient, np.zeros((), x.dtype)
        rise = where(weights > 0, weights * (own - rows), 0).sum()
        gradient = where(jnp.abs(rise) < jnp.inf, gradient, jnp.inf)  # it may be beyond an edge
        return gradient, larger(rise + dot(gradient, near - x), 0)

    return own, slope_of, terms_of


def _factor(new: Array, old: Array) -> Array:
    """The larger over the smaller, or more if their signs differ."""
    least = smaller(jnp.abs(new), jnp.abs(old)) + np.finfo(new.dtype).tiny
    return 1 + jnp.abs(new - old) / least


def _or_edge(problem: Problem, setting: Setting, name: str, x: Array, plane: _Plane) -> _Plane:
    """The plane, unless `x` is outside the function's domain and an edge shows where that is."""
    if not edges.count(problem, name):
        return plane

    def edge() -> _Plane:
        row, value, gradient = edges.most_violated(problem, setting, name, x, plane.value)
        # Queries keep this clear of a wall, so that x is inside it even once it has been rounded.
        extra_error = 2 * problem.given_eps * dot(jnp.abs(gradient), jnp.abs(x))
        tier = lax.select(value >= 0, plane.tier - 1, Tier.NOWHERE)
        return _plane(tier, row, value, gradient, extra_error=extra_error)

    is_inside = _is_usable(jnp.abs(plane.value) + jnp.abs(plane.gradient).sum())
    return lax.cond(is_inside & edges.is_on_branch(problem, setting, name, x), lambda: plane, edge)


def _as_cut(problem: Problem, setting: Setting, point: Array, plane: _Plane) -> Cut:
    subspace, sizes = setting.subspace, jnp.abs(plane.gradient)
    terms = plane.hidden + jnp.abs(plane.value) + dot(sizes, subspace.sizes(point))
    slope, steepness = subspace.reduce(plane.gradient), subspace.reduce_sizes(sizes)
    if problem.num_equalities:
        slope = where(jnp.abs(slope) > 8 * epsilon(slope) * steepness, slope, 0)
    tier = lax.select(_is_usable(terms), plane.tier, Tier.NOWHERE)
    return Cut(
        point,
        tier,
        jnp.asarray(plane.row),
        plane.value,
        slope,
        steepness,
        terms,
        *map(jnp.asarray, plane[4:]),
    )


def _is_usable(size: Array) -> Array:
    """The margin keeps the products that the methods form from overflowing."""
    return size < float(np.finfo(size.dtype).max) ** 0.9
