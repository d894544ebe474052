"""The quadratic model at a point x, as a problem in the move m of the free variables:

    minimize  ∇f · m + m · H m / 2   subject to  heightⱼ + normalⱼ · m <= 0

H is the Hessian of the Lagrangian, and each constraint is the tangent of a row or of a piece. Only
the active tangents are stored. Along a direction with no curvature the model would have no minimum,
so there it is trusted only within a box, whose sides are constraints too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, take_rows, where, with_entry
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.linalg import column
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import (
    Evaluation,
    Piece,
    Task,
    followed,
    gradient_and_piece_values,
    has_hessian,
    has_level,
    has_walls,
    with_level,
)
from jaxsimplex._newton.pieces import follow
from jaxsimplex._newton.working_set import Hessian, WorkingSet, factor
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, first_bound_row, is_of, row_values, span_of
from jaxsimplex._problem.tolerances import least_size


class Tangent(NamedTuple):
    """`height + normal @ move <= 0`, or a stack of them. A side of the box has the row `NO_ROW`."""

    piece: Piece
    height: Array
    # The size of the terms that the height was rounded from.
    terms: Array
    normal: Array
    # This is in all variables, free or not. It is zero for a bound that x can lie on exactly.
    abs_gradient: Array

    @property
    def row(self) -> Array:
        return self.piece.row

    def with_row(self, row: Array) -> "Tangent":
        return self._replace(piece=self.piece._replace(row=row))


class Model(NamedTuple):
    hessian: Hessian | None
    working_set: WorkingSet
    # One for each direction. It counts only where that direction is active.
    tangents: Tangent


def tangent_of(
    task: Task, here: Evaluation, piece: Piece, point: Array, value: Array, gradient: Array
) -> Tangent:
    """A piece's tangent at `point`, where it has this value and gradient, as seen from `here`."""
    problem, subspace, x = task.problem, task.space.subspace, here.x
    is_exact = is_of(problem, piece.row, "bounds") & jnp.all(subspace.free | (gradient == 0))
    abs_gradient, is_objective = where(is_exact, 0, jnp.abs(gradient)), piece.row == OBJECTIVE
    spans = task.size_at(x) if task.is_polish else jnp.abs(x - point)
    terms = dot(abs_gradient, subspace.sizes(point) + spans)
    if has_level(problem):
        terms += where(is_objective, task.scale, 0)
        value -= where(is_objective, here.value, 0)
    height = value + dot(gradient, subspace.lift(x) - point)
    normal = with_level(problem, subspace.reduce(gradient), -is_objective.astype(x.dtype))
    return Tangent(piece, height, terms, normal, abs_gradient)


def value_and_gradient(problem: Problem, name: str, piece: Piece, x: Array) -> tuple[Array, Array]:
    """Those of one piece of a function, or of one bound or wall."""
    rows_at = functools.partial(row_values, problem, name)
    if name in piece.choices:
        rows_at = functools.partial(follow, problem, name, choices=piece.choices[name])
    rows, pull_back = functions.pull_back(rows_at, x, functions.needs_forward_mode(problem))
    index = piece.row - span_of(problem, name)[0]
    return entry(rows, index), pull_back(is_at(index, rows.size).astype(x.dtype))


def seeded(problem: Problem) -> list[str]:
    """The functions whose active pieces become *seeds*, the tangents that a new model tries first.

    A wall seldom binds, and is often curved, so it is tried only if it was in the certificate.
    """
    return followed(problem) + ["walls"] * has_walls(problem)


def seeds_at(task: Task, here: Evaluation, pieces: Piece) -> Tangent:
    """The tangents of those pieces. Any other piece gets the row `NO_ROW`."""
    problem, x = task.problem, here.x

    def one(piece: Piece) -> Tangent:
        plane = jnp.zeros_like(here.value), jnp.zeros_like(x)
        for name in seeded(problem):
            own = functools.partial(value_and_gradient, problem, name, piece, x)
            plane = lax.cond(is_of(problem, piece.row, name), own, lambda same=plane: same)
        is_seed = is_of(problem, piece.row, *seeded(problem))
        return tangent_of(task, here, piece, x, *plane).with_row(where(is_seed, piece.row, NO_ROW))

    return lax.map(one, pieces)


def length_of(task: Task, tangent: Tangent, x: Array) -> Array:
    """How much a tangent changes over the size of x, and of the level."""
    length = dot(jnp.abs(tangent.normal[: x.size]), task.size_at(x))
    if has_level(task.problem):
        length += where(tangent.row == OBJECTIVE, task.scale, 0)
    return length


def margin(task: Task, tangent: Tangent, x: Array) -> Array:
    """How far inside each tangent to aim, so that the point is feasible in spite of rounding."""
    problem, sizes = task.problem, task.space.subspace.sizes(x)
    inside = epsilon(x) / 2 * dot(tangent.abs_gradient, sizes + least_size(problem))
    if has_walls(problem):
        # x must stay in the domain even once it is rounded to the user's dtype, or is nudged.
        nudges = 4 * resolution.nudge(x) * task.size_at(x)
        clear = dot(tangent.abs_gradient, larger(2 * problem.given_eps * jnp.abs(x), nudges))
        inside = where(is_of(problem, tangent.row, "walls"), clear, inside)
    return where(tangent.row == OBJECTIVE, 0, inside) if has_level(problem) else inside


def unbuilt(problem: Problem, pieces: Piece, weights: Array) -> Model:
    """A model that has nothing but the weighted pieces whose Hessian the first one is to have."""
    zeros, no = jnp.zeros_like(weights), jnp.zeros(weights.shape, bool)
    abs_gradient = jnp.zeros((zeros.size, problem.start.size), zeros.dtype)
    vector = with_level(problem, jnp.zeros_like(problem.start), 0)
    rows, square = (jnp.zeros((k, vector.size), zeros.dtype) for k in (zeros.size, vector.size))
    hessian = Hessian(square, vector, vector, vector) if has_hessian(problem) else None
    tangents = Tangent(pieces, zeros, zeros, rows, abs_gradient)
    return Model(hessian, WorkingSet(rows, no, no, weights, zeros), tangents)


def build(
    task: Task,
    here: Evaluation,
    old: Model,
    seeds: Tangent | None,
    radius: Array,
    ridge: Array | None,
) -> tuple[Model, Array, Array]:
    """A new model before any pivot, its gradient, and whether it is convex.

    The dual method must begin at a minimum. So a variable with no curvature is put at the side of
    the box that its slope leads to, and the level is put on the objective's heaviest seed.
    """
    problem, space, x, size = task.problem, task.space, here.x, task.size_at(here.x)
    pieces, weights = old.tangents.piece, old.working_set.multipliers
    free, is_convex, hessian = space.subspace.free, jnp.ones((), bool), None
    # With many equalities, only the free variables and a few spare ones get a direction.
    places = jnp.arange(x.size, dtype=jnp.int32)
    if is_reduced := weights.size < x.size:
        places = jnp.argsort(~free)[: weights.size].astype(np.int32)

    def own(array: Array) -> Array:
        return take_rows(array, places) if is_reduced else array

    identity = own(where(jnp.eye(x.size, dtype=bool), free, False)).astype(x.dtype)
    gradient, base = space.subspace.reduce(here.gradient), None
    if has_level(problem):
        assert seeds is not None
        base = entry(seeds, rough_argmax(where(pieces.row == OBJECTIVE, weights, -1)))
        gradient = base.normal[:-1]
    slope, directions, is_free = gradient, identity, jnp.zeros(places.shape, bool)
    if has_hessian(problem):
        matrix, diagonal, change = _hessian_rows(task, x, pieces, weights, ridge, places)
        square = own(matrix.T).T if is_reduced else matrix
        sizes = size if task.is_polish else None
        directions, is_free, is_convex = factor(square, diagonal, own(free), sizes)
        if is_reduced:
            directions, diagonal = dot(directions, identity), dot(diagonal, identity)
            matrix = dot(identity.T, matrix)
        # Without this floor, a flat direction that rounding has turned slightly toward a curved one
        # would seem curved itself.
        floored = diagonal if task.scale is None else diagonal + task.scale / size**2
        hessian = Hessian(matrix, floored, dot(is_free.astype(x.dtype), directions**2), diagonal)
        slope += change

    is_active, is_upper = own(free) & ~is_free, dot(directions, slope) < 0
    room, size = where(is_upper, own(space.upper - x), own(x - space.lower)), own(size)
    signs, reach = where(is_active & ~is_upper, -jnp.ones_like(room), 1), radius * size
    rows = places + x.size * is_upper.astype(jnp.int32)
    rows = where(is_active & (room <= reach), first_bound_row(problem) + rows, NO_ROW)
    zeros, heights = jnp.zeros_like(room), -where(room <= reach, room, reach)
    tangents = Tangent(Piece(rows, {}), heights, zeros, signs[:, None] * identity, 0 * identity)
    working_set = WorkingSet(signs[:, None] * directions, is_free, is_active, zeros, size)
    model = Model(hessian, working_set, tangents)
    if base is not None:
        model = _with_level(model, base, length_of(task, base, x))
        slope = jnp.append(slope - gradient, 1)
    tangents = model.tangents._replace(piece=Piece(model.tangents.row, pieces.choices))
    if base is not None:
        tangents = tangents._replace(abs_gradient=tangents.abs_gradient[:, :-1])
        tangents = with_entry(tangents, jnp.int32(x.size), base)
    return model._replace(tangents=tangents), slope, is_convex


def _with_level(model: Model, base: Tangent, length: Array) -> Model:
    """The model with the level as a last variable, which rises and falls with `base`."""
    hessian, active, tangents = jax.tree.map(lambda part: jnp.pad(part, (0, 1)), model)
    is_last = is_at(base.normal.size - 1, base.normal.size)
    rises = where(is_last, -1, dot(active.directions, base.normal))
    directions = where(is_last, rises[:, None], active.directions)
    if hessian is not None:
        inverse_diagonal = dot(active.is_free.astype(rises.dtype), directions**2)
        hessian = hessian._replace(inverse_diagonal=inverse_diagonal)
    is_active, lengths = active.is_active | is_last, where(is_last, length, active.lengths)
    active = active._replace(directions=directions, is_active=is_active, lengths=lengths)
    return Model(hessian, active, tangents)


def _hessian_rows(
    task: Task, x: Array, pieces: Piece, weights: Array, ridge: Array | None, places: Array
) -> tuple[Array, Array, Array]:
    """Rows of the Hessian, their diagonal, and the gradient's change on meeting the equalities."""
    problem, subspace = task.problem, task.space.subspace
    gradient_at = functools.partial(gradient_and_piece_values, problem, pieces, weights)
    product = jax.linearize(lambda x: gradient_at(x)[0], x)[1]

    def row(index: Array) -> tuple[Array, Array]:
        here = is_at(index, x.size) & subspace.free
        if problem.num_equalities:
            is_last, lifted = index == x.size, subspace.lift_direction(here.astype(x.dtype))
            way = where(is_last, subspace.lift(x) - x, lifted)
            result = lax.cond(here.any() | is_last, product, jnp.zeros_like, way)
        else:
            result = where(entry(subspace.free, index), column(product, index, x), 0)
        result = subspace.reduce(result) + (0 if ridge is None else where(here, ridge, 0))
        return result, entry(result, jnp.minimum(index, x.size - 1))

    if not problem.num_equalities:
        rows, diagonal = lax.map(row, places)
        return rows, diagonal, jnp.zeros_like(x)
    rows, diagonal = lax.map(row, jnp.append(places, np.int32(x.size)))
    return rows[:-1], diagonal[:-1], rows[-1]


def rebased(task: Task, tangents: Tangent, old: Evaluation, new: Evaluation) -> Tangent:
    """The tangents as seen from a new point. Affine rows and bounds are read there afresh."""
    problem, move, are_affine = task.problem, new.x - old.x, task.problem.forms.has_affine_rows
    is_affine = is_of(problem, tangents.row, "bounds", *["constraints"] * are_affine)
    carried = tangents.height + dot(tangents.normal, with_level(problem, move, 0))
    terms = dot(tangents.abs_gradient, task.space.subspace.sizes(new.x))
    if not are_affine:
        terms = where(is_affine, terms, tangents.terms + dot(tangents.abs_gradient, jnp.abs(move)))
    afresh = take_rows(excesses_at(task, new), tangents.row - 1)
    return tangents._replace(height=where(is_affine, afresh, carried), terms=terms)


def terms_of_minimum(model: Model) -> Array:
    """How large the terms are from which the active tangents determine each free variable."""
    _, active, tangents = model
    return dot(where(active.is_active, tangents.terms, 0), jnp.abs(active.directions))


def excesses(task: Task, rows: Array, x: Array) -> Array:
    """The excess of each constraint, lower bound and upper bound. Entry i is row i + 1."""
    if task.problem.structure.has_bounds:
        return jnp.concatenate([rows, task.space.lower - x, x - task.space.upper])
    # A search for the largest needs at least one entry.
    return rows if rows.size else jnp.full(1, -jnp.inf, x.dtype)


def excesses_at(task: Task, here: Evaluation) -> Array:
    return excesses(task, here.rows, task.space.subspace.lift(here.x))


def weighted_rows(problem: Problem, tangents: Tangent, weights: Array, here: Evaluation) -> Array:
    """What curved constraints add to the Lagrangian. A row that has no weight may be -inf."""
    if not problem.forms.has_curved_rows:
        return jnp.zeros_like(here.value)
    counts = is_of(problem, tangents.row, "constraints") & (weights > 0)
    return where(counts, weights * take_rows(here.rows, tangents.row - 1), 0).sum()
