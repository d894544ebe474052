"""The one place where the cuts call the user's functions: a point goes in, and a cut comes out.

The cut is the tangent of the first thing that the point violates, or of the objective if it is
feasible. For a convex row g, every point z has

    g(z) >= value + slope · (z - x),

up to rounding, of which the cut carries an estimate.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    CANCELLED,
    clipped,
    dot,
    entry,
    epsilon,
    is_at,
    larger,
    ratio,
    select,
    smaller,
    where,
)
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._problem import functions
from jaxsimplex._problem.functions import OfWeights
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, first_bound_row, first_wall_row
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import is_float32, least_size, size_of

# Slack lets a point cheat, so this share of it is charged to a constraint's cut as rounding. A
# round that closes its gap then owes at most 8 times that gap to slack. With a larger share, a
# relaxed set would be as thin as its own rounding.
_SLACK_CHARGE = 1 / 8
# The data's terms cost a pass over the data, so they are reused until they may be wrong by this
# factor. With older ones, x would follow the rounding of float32 data along a valley.
_MOST_STALE, _MOST_STALE_IN_FLOAT32 = 8.0, 2.0
# Data terms that are less than this many times the value matter little, however they change with
# it. With a smaller figure they would be measured again at most gains.
_LARGE_TERMS = 8
# A value this large may be finite, and yet beyond the wall that keeps `exp` from overflowing.
_OVERFLOWING = 1e18


class Tier:
    """What a cut is of. The oracle tests a point against these in order, from `BOX` on.

    So a point of a later tier is better than any point of an earlier one.
    """

    # No cut: the point has not been evaluated, or gave NaN or inf with no edge to show for it.
    NONE = np.int32(0)
    # A side of the search box.
    BOX = np.int32(1)
    # A bound of a variable that the equalities determine.
    BOUNDS = np.int32(2)
    # An edge of the constraints' domain, and then a constraint.
    CONSTRAINT_EDGE = np.int32(3)
    CONSTRAINT = np.int32(4)
    # An edge of the objective's domain, and then the objective. The point is feasible.
    OBJECTIVE_EDGE = np.int32(5)
    OBJECTIVE = np.int32(6)


class Box(NamedTuple):
    """The search box of one round, and how that round reads the constraints."""

    lower: Array
    upper: Array
    radius: Array
    # These have an entry for each constraint, and then for each variable's bounds. A row counts as
    # (value - slack) × scale. The scales make the violations of different rows comparable.
    slack: Array
    row_scales: Array


class Cut(NamedTuple):
    """The tangent plane of one row at `x`, as a function of the free variables."""

    x: Array
    tier: Array
    row: Array
    value: Array
    slope: Array
    # The size of the terms that each entry of the slope was summed from, and those of the value.
    slope_terms: Array
    terms: Array
    # Any error that the terms do not show, such as what slack may have taken off the value.
    extra_error: Array
    # The part of the terms that is in the data, and the factor by which it may be out of date.
    data_terms: Array
    staleness: Array

    @property
    def is_violation(self) -> Array:
        """Whether it is of a violated constraint or bound. Unlike an edge, that is convex."""
        return (self.tier == Tier.CONSTRAINT) | (self.tier == Tier.BOUNDS)


class _Plane(NamedTuple):
    """A tangent in all the variables, before the equalities are taken out. See `Cut`."""

    tier: Any
    row: Any
    value: Array
    gradient: Array
    extra_error: Array
    data_terms: Array
    staleness: Array


def _plane(tier: Any, row: Any, value: Array, gradient: Array, **rest: Array) -> _Plane:
    """A plane whose other fields are zero unless they are given."""
    zero: Any = np.zeros((), value.dtype)
    return _Plane(tier, row, value, gradient, **dict.fromkeys(_Plane._fields[4:], zero) | rest)


def no_cut(x: Array) -> Cut:
    """A point that has not been evaluated."""
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    return Cut(x, jnp.asarray(Tier.NONE), jnp.int32(NO_ROW), zero, zeros, zeros, *[zero] * 4)


def ask(
    problem: Problem, space: SearchSpace, box: Box, best: Cut, point: Array, recalled: Cut | None
) -> tuple[Cut, Array]:
    """The cut at a point, and whether it took an evaluation of the functions.

    None is needed outside the box, or if a `recalled` cut is known to exclude the point. The `best`
    cut so far serves only to estimate rounding cheaply.
    """
    lifted = space.subspace.lift(point)
    is_outside = jnp.any((lifted < box.lower) | (lifted > box.upper))
    is_recalled = recalled is not None and recalled.tier > Tier.NONE
    is_spared = is_outside if recalled is None else is_outside | is_recalled

    def of_functions() -> Cut:
        if not (problem.num_equalities or _may_notice_its_input(problem)):
            plane = _evaluate(problem, space, box, best, point, point)
            return _as_cut(problem, space, point, plane)
        # The point is clipped, because bounds may have slack, and because under `vmap` this branch
        # is run even for a point outside the box.
        x = space.within_bounds(lifted)
        plane = _evaluate(problem, space, box, best, point, x)
        of_clipping = dot(jnp.abs(plane.gradient), jnp.abs(lifted - x))
        plane = plane._replace(extra_error=plane.extra_error + of_clipping)
        return _as_cut(problem, space, point, plane)

    def of_box() -> Cut:
        plane = _violated_side(problem, space, box, lifted)
        # A side of the box is cut where it lies. From afar, its distance would be rounded.
        is_side = plane.tier == Tier.BOX
        at = where(is_side, clipped(point, box.lower, box.upper), point)
        return _as_cut(problem, space, at, plane._replace(value=where(is_side, 0, plane.value)))

    cut = lax.cond(is_spared, of_box, of_functions)
    return cut if recalled is None else select(is_recalled & ~is_outside, recalled, cut), ~is_spared


def _may_notice_its_input(problem: Problem) -> bool:
    """Whether an evaluation may do harm even if its result is discarded, as a callback's may."""
    programs = functions.convex_programs(problem).values()
    has_effects = not all(program.is_plain for program in programs)
    return problem.has_black_box or (problem.structure.has_bounds and has_effects)


def ask_most_violated(
    problem: Problem, space: SearchSpace, box: Box, best: Cut, point: Array, count: int
) -> Cut:
    """A stack of cuts of the `count` constraints that are violated most, by one pull-back each."""
    x = space.place(point)
    rows, gradient_of, _ = _linearize(problem, space, "constraints", best, point, x)
    weights = box.row_scales[: rows.size]
    excesses, indices = lax.top_k((rows - box.slack[: rows.size]) * weights, min(count, rows.size))

    def cut(excess: Array, index: Array) -> Cut:
        gradient, extra_error = gradient_of(where(is_at(index, rows.size), weights, 0))
        tier = lax.select(excess > 0, Tier.CONSTRAINT, Tier.NONE)
        plane = _plane(tier, 1 + index, excess, gradient, extra_error=extra_error)
        return _as_cut(problem, space, point, plane)

    return jax.vmap(cut)(excesses, indices)


def _violated_side(problem: Problem, space: SearchSpace, box: Box, x: Array) -> _Plane:
    """The side of the box that x is furthest past; or else a basic variable's worst bound."""
    excess, free = larger(box.lower - x, x - box.upper), space.subspace.free
    tier, scores, weights = jnp.asarray(Tier.BOX), excess / box.radius, jnp.ones_like(x)
    if problem.num_equalities:
        is_in_box = ~jnp.any(free & (excess > 0))
        tier = lax.select(is_in_box, Tier.BOUNDS, tier)
        weights = box.row_scales[problem.num_constraints :]
        # Only the basic variables compete if x is in the box, and only the free ones if it is not.
        scores = where(free == is_in_box, -1, where(is_in_box, excess * weights, scores))
    index = rough_argmax(scores)
    is_upper = entry(x > box.upper, index)
    here = where(is_at(index, x.size), weights, 0)
    is_artificial = entry(where(is_upper, box.upper < space.upper, box.lower > space.lower), index)
    row = first_bound_row(problem) + where(is_upper, index + x.size, index)
    value = entry(excess * weights, index)
    return _plane(tier, where(is_artificial, NO_ROW, row), value, where(is_upper, here, -here))


def _evaluate(
    problem: Problem, space: SearchSpace, box: Box, best: Cut, point: Array, x: Array
) -> _Plane:
    """The most violated constraint's plane, or else the objective's. `x` is the `point`, placed."""
    objective = functools.partial(_of_objective, problem, space, best, point, x)
    count = problem.num_constraints
    if not count:
        return objective()
    rows, gradient_of, terms_of = _linearize(problem, space, "constraints", best, point, x)
    excess = (rows - box.slack[:count]) * box.row_scales[:count]
    index = rough_argmax(excess)

    def constraint() -> _Plane:
        chosen = where(is_at(index, count), box.row_scales[:count], 0)
        gradient, error = gradient_of(chosen)
        if not problem.structure.feas_tol_given:
            charge = _SLACK_CHARGE * entry(box.slack[:count] * box.row_scales[:count], index)
            error = where(best.tier == Tier.OBJECTIVE, error + charge, error)
        value = entry(excess, index)
        plane = _plane(Tier.CONSTRAINT, 1 + index, value, gradient, extra_error=error)
        if not problem.forms.has_affine_rows:  # The terms of an affine row show in its slope.
            plane = plane._replace(data_terms=terms_of(chosen))
        return _or_edge(problem, space, "constraints", x, plane)

    # Each branch makes its own pull-back, so that a NaN in the one not taken stays there.
    is_met = (entry(excess, index) <= 0) & space.is_on_branch(problem, x, "constraints")
    return lax.cond(is_met, objective, constraint)


def _of_objective(
    problem: Problem, space: SearchSpace, best: Cut, point: Array, x: Array
) -> _Plane:
    (value,), gradient_of, terms_of = _linearize(problem, space, "objective", best, point, x)
    one = jnp.ones(1, x.dtype)
    (gradient, error), drop = gradient_of(one), best.value - value
    # The data's terms are taken to change no faster than the value does, or the square of x.
    staleness = where(
        best.data_terms > _LARGE_TERMS * jnp.abs(value), _factor(value, best.value), 1
    )
    staleness *= best.staleness * _factor(dot(point, point), dot(best.x, best.x))
    is_stale = staleness > (
        _MOST_STALE_IN_FLOAT32 if is_float32(problem.given_eps) else _MOST_STALE
    )
    # Stale terms matter only if they may be all that makes this point lower than the best one, or
    # makes its plane pass above the best one.
    passes_above = dot(space.subspace.reduce(gradient), best.x - point) > drop
    is_due = (best.tier < Tier.OBJECTIVE) | (((drop > 0) | passes_above) & is_stale)
    reused = best.data_terms, staleness
    terms, staleness = lax.cond(is_due, lambda: (terms_of(one), one[0]), lambda: reused)
    plane = _Plane(Tier.OBJECTIVE, np.int32(OBJECTIVE), value, gradient, error, terms, staleness)
    return _or_edge(problem, space, "objective", x, plane)


def _factor(new: Array, old: Array) -> Array:
    """The larger magnitude over the smaller, or more than that if their signs differ."""
    least = smaller(jnp.abs(new), jnp.abs(old)) + np.finfo(new.dtype).tiny
    return 1 + jnp.abs(new - old) / least


def _linearize(
    problem: Problem, space: SearchSpace, name: str, best: Cut, point: Array, x: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Any]], OfWeights]:
    """The rows, and two maps from weights: to a slope and its extra error, and to the data's terms.

    The slope at x itself will not always do. Where mixed kinks coincide it may be that of no piece,
    and where equalities hold x on a wall it is infinite. Then it is taken just beside x, and the
    error is how far that tangent passes below the value at x.
    """
    has_walls = functions.num_walls(problem, name) > 0
    if functions.has_mixed_kinks(problem, name):
        # A move of this unit changes the value by as much as its terms, so even a small share of
        # it is not rounded away.
        unit = smaller(ratio(best.terms, best.slope_terms.max(), 1), 1)
        near = functions.off_kinks(problem, x, size_of(x, larger(unit, least_size(problem))))
    elif has_walls and problem.num_equalities and not problem.has_black_box:
        # The move is a few roundings of x, or as far as x was clipped, and never zero.
        least = larger(jnp.abs(space.subspace.lift(point) - x), epsilon(x) ** 2)
        near = functions.beside(problem, x, larger(4 * epsilon(x) * jnp.abs(x), least))
    else:
        near = x
    rows_near, gradient_of, terms_of = functions.linearize_with_terms(problem, name, near)
    rows = rows_near if near is x else functions.values(problem, name, x)

    def gradient_and_error(weights: Array) -> tuple[Array, Any]:
        gradient = gradient_of(weights)
        if has_walls:  # A variable that is pinned on a wall may have an infinite slope.
            gradient = where(space.lower < space.upper, gradient, 0)
        if near is x:
            return gradient, np.zeros((), x.dtype)
        rise = where(weights > 0, weights * (rows - rows_near), 0).sum()
        # If one of the two points is outside the domain, this marks the plane as unusable.
        gradient = where(jnp.abs(rise) < jnp.inf, gradient, jnp.inf)
        return gradient, larger(rise + dot(gradient, near - x), 0)

    return rows, gradient_and_error, terms_of


def _or_edge(problem: Problem, space: SearchSpace, name: str, x: Array, plane: _Plane) -> _Plane:
    """The plane; or if x is outside the function's domain, that of the edge it is furthest past."""
    if not functions.has_edges(problem, name):
        return plane
    num_walls = functions.num_walls(problem, name)

    def excesses_at(x: Array) -> Array:
        past_poles = -space.pole_signs.get(name, 1) * functions.denominators(problem, name, x)
        return jnp.concatenate([functions.walls(problem, name, x), past_poles])

    def of_edge() -> _Plane:
        excesses, push_forward = jax.linearize(excesses_at, x)
        # A finite value refutes a wall that it lies beyond, as in a branch that is not taken.
        is_wall = np.arange(excesses.size) < num_walls
        is_refuted = (excesses > 0) & (jnp.abs(plane.value) < _OVERFLOWING) & is_wall
        excesses = where(is_refuted, -1, larger(excesses, -1))
        index = rough_argmax(excesses)
        # In forward mode, the NaN of one edge cannot reach the gradient of another.
        mapped = lax.map if problem.is_on_cpu else lambda function, rows: jax.vmap(function)(rows)
        units = np.eye(x.size, dtype=x.dtype)
        gradient = mapped(lambda unit: entry(push_forward(unit), index), units)
        # A pole has no row. It may be removable, so it can point to the domain but not limit it.
        before = functions.num_walls(problem, "constraints") if name == "objective" else 0
        row = where(index < num_walls, first_wall_row(problem) + before + index, NO_ROW)
        # Queries keep this clear of a wall, so that x is inside it even once it has been rounded.
        clearance = 2 * problem.given_eps * dot(jnp.abs(gradient), jnp.abs(x))
        excess = entry(excesses, index)
        tier = lax.select(excess >= 0, plane.tier - 1, Tier.NONE)
        return _plane(tier, row, excess, gradient, extra_error=clearance)

    is_inside = _is_usable(jnp.abs(plane.value) + jnp.abs(plane.gradient).sum())
    return lax.cond(is_inside & space.is_on_branch(problem, x, name), lambda: plane, of_edge)


def _as_cut(problem: Problem, space: SearchSpace, point: Array, plane: _Plane) -> Cut:
    """The plane in terms of the free variables, with the terms of its value."""
    subspace, sizes = space.subspace, jnp.abs(plane.gradient)
    terms = plane.data_terms + jnp.abs(plane.value) + dot(sizes, subspace.sizes(point))
    slope, slope_terms = subspace.reduce(plane.gradient), subspace.reduce_sizes(sizes)
    if problem.num_equalities:
        slope = where(jnp.abs(slope) > CANCELLED * epsilon(slope) * slope_terms, slope, 0)
    tier = lax.select(_is_usable(terms), plane.tier, Tier.NONE)
    row, *rest = map(jnp.asarray, (plane.row, plane.extra_error, plane.data_terms, plane.staleness))
    return Cut(point, tier, row, plane.value, slope, slope_terms, terms, *rest)


def _is_usable(size: Array) -> Array:
    """Whether a size is finite, with room to spare for the products that the methods form."""
    return size < float(np.finfo(size.dtype).max) ** 0.9
