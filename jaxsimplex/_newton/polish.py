"""From a solution within the tolerance to the solution itself, by Newton's method on its pieces.

The certificate of a solve names n + 1 cuts. Each was made at a point near the solution, so the
piece that it touches is likely to be active there, and its weight is near that piece's multiplier.
Newton's method begins with those. Its point replaces the solve's only if that is feasible and as
good.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import clipped, epsilon, larger, ratio, select, smaller, take_rows, where
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.schedule import Stage
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import Piece, Task, followed, has_level
from jaxsimplex._newton.iterate import Iterate, iterate
from jaxsimplex._newton.optimality import (
    KKTPoint,
    check_directions,
    kkt_point_of,
    on_bounds,
    optimality,
)
from jaxsimplex._newton.pieces import (
    choosers,
    has_opaque_kinks,
    have_all_curvature,
    onto_simple_kinks,
    recorded_at,
)
from jaxsimplex._newton.separation import nudged
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, Certificate, is_of
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import measure_rows, meets_equalities, size_of
from jaxsimplex._result import Result

# The polished point may exceed a constraint by this many roundings, by item size. With fewer, an
# ill-conditioned vertex would be refused. In float32, more would reach the default `feas_tol`.
_ROUNDINGS = {4: 16, 8: 1000}
# Its value may be this many of the solve's gaps above the bound. With fewer, rounding would refuse
# the solution of a rough function. With many more, a point that is off a weak kink could pass.
_MOST_GAPS = 4.0
# Derivatives may be taken where the last model was made, if that is within this share of the size
# of x. They are then about as far off. With much less, a flat minimum would have no derivatives.
_FURTHEST_ORIGIN = 1e-4


class Polished(NamedTuple):
    """The result at the polished point if that is as good, and what its derivatives rest on."""

    result: Result
    # The polish may solve the equalities for other variables than the solve did.
    space: SearchSpace
    kkt_point: KKTPoint
    is_solved: Array


def polish(problem: Problem, result: Result, is_solved: Array) -> Polished:
    """Polish a result that has a certificate. One that is not solved is left as it is."""
    assert result.space is not None
    plain = result._replace(history=None, space=None, certificate=None, kkt_point=None)
    changes, kkt_point = _stage(problem, result._replace(history=None), is_solved)
    polished, space = jax.tree.map(
        lambda old, new: old if new is None else new, (plain, result.space), changes
    )
    return Polished(polished._replace(history=result.history), space, kkt_point, is_solved)


def _changes(problem: Problem, result: Result, is_solved: Array) -> tuple[Any, KKTPoint]:
    """None stands for each array that stays, since passing it through a kernel compiles a copy."""
    space, certificate, guessed = result.space, result.certificate, result.kkt_point
    assert space is not None and certificate is not None
    result = result._replace(space=None, certificate=None, kkt_point=None)
    before = result, space

    def polished(is_wanted: Array) -> tuple[tuple[Result, SearchSpace], KKTPoint]:
        kkt_point, own_space, x, is_exact = _newton(problem, space, result, certificate, is_wanted)
        moved, is_sound, is_as_low = _moved_to(problem, own_space, result, x, is_exact)
        # Beyond the bound's radius, only its own conditions can vouch for a point. Without them, a
        # lower value there may be the mere fall of a quadratic that rounding has left indefinite.
        has_strayed = ~kkt_point.is_verified & (jnp.abs(x - result.x).max() > result.bound_radius)
        is_spurious = has_strayed & (moved.value < result.lower_bound)
        # Far from the solution the terms may be so large that any slope seems balanced beside them.
        is_spurious |= ~is_as_low
        kkt_point = kkt_point._replace(
            is_balanced=kkt_point.is_balanced & ~is_spurious,
            is_verified=kkt_point.is_verified & is_sound,
        )
        # In float32 a tie is 5e-5 wide, and on ordinary data some other kink is often that near.
        if x.dtype.itemsize == 4 and choosers(problem):
            no = jnp.zeros((), bool)
            moved, kkt_point = moved._replace(is_exact=no), kkt_point._replace(is_balanced=no)
        return (select(is_wanted & ~has_strayed, moved, result), own_space), kkt_point

    if guessed is None:
        after, kkt_point = polished(is_solved)
    elif problem.structure.only_guess:
        after, kkt_point = before, guessed
    else:
        # Under `vmap` both branches run, and then Newton's loop should end at once.
        is_wanted = is_solved & ~result.is_exact
        after, kkt_point = lax.cond(
            result.is_exact, lambda _: (before, guessed), polished, is_wanted
        )
    return jax.tree.map(lambda old, new: None if new is old else new, before, after), kkt_point


_stage = Stage("polish for derivatives and multipliers", _changes)


def _newton(
    problem: Problem, space: SearchSpace, result: Result, certificate: Certificate, is_wanted: Array
) -> tuple[KKTPoint, SearchSpace, Array, Array]:
    """The KKT point; its space; x, put on its bounds and simple kinks; and whether x is exact."""
    problem, x = problem.with_structure(is_polish=True), result.x
    points, rows, weights = _objective_first(certificate)
    scale = where(result.scale > 0, result.scale, 1)
    size = _size(problem, x, points[0], scale)
    task = Task(problem, _solved_for_inner_variables(problem, space, x, size), scale=scale)
    points = jax.vmap(lambda point: nudged(task, point, size))(points)
    # A function is recorded at its own cuts' points. For the other cuts, any of its pieces will do.
    own_points = {
        name: where(is_of(problem, rows, name)[:, None], points, points[0])
        for name in followed(problem)
    }
    choices, rates = recorded_at(problem, nudged(task, x, size), own_points, size)
    pieces = Piece(rows, choices)
    if not has_level(problem):  # Then the objective is no constraint, and has no direction.
        pieces, weights = jax.tree.map(lambda stack: stack[1:], (pieces, weights))
        pieces = pieces._replace(row=where(pieces.row == OBJECTIVE, NO_ROW, pieces.row))
    task = task._replace(rates=rates)
    end = iterate(task, x, pieces, weights, is_wanted)

    kkt_point, is_exact = _verified(task, end)
    x = onto_simple_kinks(problem, on_bounds(task, end), rates, resolution.tie(x))
    return kkt_point, task.space, where(is_exact, task.within_bounds(x), end.here.x), is_exact


def _objective_first(certificate: Certificate) -> Certificate:
    """The cuts that have weight, the objective's heaviest first, with its weights summing to 1."""
    points, rows, weights = certificate
    weights = where(rows == NO_ROW, 0, larger(weights, 0))
    own = where(rows == OBJECTIVE, weights, 0)
    scaled = Certificate(points, where(weights > 0, rows, NO_ROW), ratio(weights, own.sum()))
    places, best = jnp.arange(own.size, dtype=jnp.int32), rough_argmax(own)
    swapped = where(places == 0, best, where(places == best, 0, places))
    return jax.tree.map(lambda stack: take_rows(stack, swapped), scaled)


def _size(problem: Problem, x: Array, point: Array, scale: Array) -> Array:
    """`size_of(x)`. If all of x is near zero, its unit is the distance that doubles the value."""
    value, pull_back = functions.linearize(problem, "objective", point)
    slope = jnp.abs(pull_back(jnp.ones_like(value))).max()
    return size_of(x, smaller(larger(ratio(scale, slope, 1), jnp.abs(x).max()), 1))


def _solved_for_inner_variables(
    problem: Problem, space: SearchSpace, x: Array, size: Array
) -> SearchSpace:
    """The space with its equalities solved for variables that are far from their bounds.

    The others keep all of their digits, which an entropy needs of its entries near zero.
    """
    if not problem.num_equalities:
        return space
    room = smaller(smaller(x - space.lower, space.upper - x) / size, 1)
    preference, movable = jnp.sqrt(larger(room, resolution.probe(x))), space.lower < space.upper
    return space._replace(subspace=space.equalities.solved(problem, x, movable, preference))


def _verified(task: Task, end: Iterate) -> tuple[KKTPoint, Array]:
    """The KKT point, marked with the derivatives that it supports; and whether it is exact."""
    problem, pieces = task.problem, end.model.tangents.piece
    holds, is_exact = optimality(task, end)
    # Short of the solution, the directions fit only the point that their model was made at.
    is_near = task.distance(end.here.x, end.origin) <= _FURTHEST_ORIGIN
    point = kkt_point_of(end, holds, is_at_origin=holds & ~is_exact & is_near)
    fits_slopes, fits_curvature = check_directions(task, end.model, point.x, point.weights)
    enough = resolution.attainable(problem, resolution.balance(point.x))
    is_balanced = fits_slopes & (end.residuals.error <= enough)
    holds &= fits_slopes & fits_curvature
    for name in followed(problem):
        holds &= have_all_curvature(problem, name, pieces.choices[name])
        if has_opaque_kinks(problem, name):
            # Two active pieces of one row mean that x is on a kink, which may be an opaque one.
            is_repeated = jnp.sum(pieces.row[:, None] == pieces.row[None], 1, dtype=jnp.int32) > 1
            is_exact &= ~jnp.any(is_repeated & is_of(problem, pieces.row, name))
    return point._replace(is_balanced=is_balanced, is_verified=holds), is_exact & holds


def _is_as_low(problem: Problem, result: Result, value: Array) -> Array:
    """Whether a value is about as near to the bound as the solve's own, and still within `tol`."""
    gap, scale = result.value - result.lower_bound, result.scale
    allowed = clipped(_MOST_GAPS * gap, problem.target_tol * scale, problem.tol * scale)
    return value - result.lower_bound <= larger(allowed, gap)


def _moved_to(
    problem: Problem, space: SearchSpace, result: Result, x: Array, is_exact: Array
) -> tuple[Result, Array, Array]:
    """The result at x, if as good; whether x may have derivatives; and whether its value is low."""
    value, moved = functions.values(problem, "objective", x)[0], jnp.abs(x - result.x)
    share = smaller(problem.feas_tol, _ROUNDINGS[x.dtype.itemsize] * epsilon(x))

    def is_within_rounding() -> Array:
        rows = measure_rows(problem, space, x, x, jnp.ones_like(x), moved)
        return rows.are_met(share)[: problem.num_constraints].all()

    is_feasible = jnp.all(functions.values(problem, "constraints", x) <= 0)
    if problem.num_constraints:
        is_feasible = lax.cond(is_feasible, lambda: is_feasible, is_within_rounding)
    if problem.num_equalities:
        is_feasible &= meets_equalities(problem, space, x)
    is_as_low = _is_as_low(problem, result, value)
    is_sound = is_feasible & is_as_low
    better = result._replace(
        x=x,
        value=value,
        lower_bound=smaller(result.lower_bound, value),
        bound_radius=larger(result.bound_radius - moved.max(), 0),
        violation=functions.violation(problem, x),
        is_exact=is_exact,
    )
    # Putting x on a kink that it was all but on may have taken it slightly off the equalities. That
    # does not affect the derivatives, but such a point is not given as the answer.
    misses = jnp.abs(space.subspace.lift(x) - x)
    is_better = is_sound & jnp.all(misses <= share * (space.subspace.sizes(x) + moved))
    is_better &= is_exact | (value <= result.value)
    kept = result._replace(is_exact=jnp.zeros((), bool))
    return select(is_better, better, kept), is_sound, is_as_low
