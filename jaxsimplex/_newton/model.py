"""The quadratic model at a point: its Hessian, and the cuts that its slots hold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, is_at, take_rows, where, with_entry
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.linalg import column
from jaxsimplex._newton.cuts import Cut, length_of
from jaxsimplex._newton.local import (
    Local,
    Piece,
    force_at,
    has_hessian,
    has_level,
    with_level,
)
from jaxsimplex._newton.slots import Curvature, WorkingSet, factor
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE, first_bound_row, is_of
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Model(NamedTuple):
    curvature: Curvature | None
    slots: WorkingSet
    cuts: Cut


def unbuilt(problem: Problem, pieces: Piece, weights: Array) -> Model:
    """A model that has no more than the weighted pieces whose Hessian the first one is to have."""
    zeros, no = jnp.zeros_like(weights), jnp.zeros(weights.shape, bool)
    steepness = jnp.zeros((zeros.size, problem.start.size), zeros.dtype)
    vector = with_level(problem, jnp.zeros_like(problem.start), 0)
    rows, square = (jnp.zeros((k, vector.size), zeros.dtype) for k in (zeros.size, vector.size))
    curvature = Curvature(square, vector, vector) if has_hessian(problem) else None
    cuts = Cut(pieces, zeros, zeros, rows, steepness)
    return Model(curvature, WorkingSet(rows, no, no, weights, zeros), cuts)


def build(
    task: Task, local: Local, old: Model, seeds: Cut | None, radius: Array, ridge: Array | None
) -> tuple[Model, Array, Array]:
    """The model with no constraint held, its slope, and whether it is convex.

    A variable with no curvature is held at the side of a box that the slope leads to, and the level
    by the objective's heaviest seed.
    """
    problem, setting, x, size = task.problem, task.setting, local.x, task.size_at(local.x)
    subspace, pieces, weights = setting.subspace, old.cuts.piece, old.slots.multipliers
    free, is_convex, curvature = subspace.free, jnp.ones((), bool), None
    places = jnp.arange(x.size, dtype=jnp.int32)
    if is_reduced := weights.size < x.size:
        places = jnp.argsort(~free)[: weights.size].astype(np.int32)

    def own(array: Array) -> Array:
        """The rows of the variables that have slots."""
        return take_rows(array, places) if is_reduced else array

    identity = own(where(jnp.eye(x.size, dtype=bool), free, False)).astype(x.dtype)
    gradient, base = subspace.reduce(local.gradient), None
    if has_level(problem):
        heaviest = rough_argmax(where(pieces.row == OBJECTIVE, weights, -1))
        base = jax.tree.map(lambda stack: entry(stack, heaviest), seeds)
        gradient = base.normal[:-1]
    slope = gradient
    directions, is_free = identity, jnp.zeros(places.shape, bool)
    if has_hessian(problem):
        hessian, diagonal, turn = _hessian(problem, setting, x, pieces, weights, ridge, places)
        square, sizes = (
            own(hessian.T).T if is_reduced else hessian,
            size if task.is_polish else None,
        )
        directions, is_free, is_convex = factor(square, diagonal, own(free), sizes)
        if is_reduced:
            directions, diagonal = dot(directions, identity), dot(diagonal, identity)
            hessian = dot(identity.T, hessian)
        if task.scale is not None:
            # Or a flat direction that rounding has turned toward a curved one would seem curved.
            diagonal += task.scale / size**2
        curvature = Curvature(hessian, diagonal, dot(is_free.astype(x.dtype), directions**2))
        slope += turn

    is_held, is_upper = own(free) & ~is_free, dot(directions, slope) < 0
    room, size = where(is_upper, own(setting.upper - x), own(x - setting.lower)), own(size)
    signs, reach = where(is_held & ~is_upper, -jnp.ones_like(room), 1), radius * size
    rows = places + x.size * is_upper.astype(jnp.int32)
    rows = where(is_held & (room <= reach), first_bound_row(problem) + rows, NO_ROW)
    zeros, heights = jnp.zeros_like(room), -where(room <= reach, room, reach)
    cuts = Cut(Piece(rows, {}), heights, zeros, signs[:, None] * identity, 0 * identity)
    model = Model(
        curvature, WorkingSet(signs[:, None] * directions, is_free, is_held, zeros, size), cuts
    )
    if base is not None:
        model, slope = (
            _levelled(model, base, length_of(task, base, x)),
            jnp.append(slope - gradient, 1),
        )
    cuts = model.cuts._replace(piece=Piece(model.cuts.row, pieces.choices))
    if base is not None:
        cuts = with_entry(cuts._replace(steepness=cuts.steepness[:, :-1]), jnp.int32(x.size), base)
    return model._replace(cuts=cuts), slope, is_convex


def _levelled(model: Model, base: Cut, length: Array) -> Model:
    """With the level as a last variable, which follows the base, and with a slot for that."""
    curvature, slots, cuts = jax.tree.map(lambda part: jnp.pad(part, (0, 1)), model)
    is_last = is_at(base.normal.size - 1, base.normal.size)
    rises = where(is_last, -1, dot(slots.directions, base.normal))
    directions = where(is_last, rises[:, None], slots.directions)
    if curvature is not None:
        flexibility = dot(slots.is_free.astype(rises.dtype), directions**2)
        curvature = curvature._replace(flexibility=flexibility)
    is_held, lengths = slots.is_held | is_last, where(is_last, length, slots.lengths)
    return Model(
        curvature, slots._replace(directions=directions, is_held=is_held, lengths=lengths), cuts
    )


def rounded_from(model: Model) -> Array:
    """How large the terms are from which the held cuts fix each free variable."""
    _, slots, cuts = model
    return dot(where(slots.is_held, cuts.terms, 0), jnp.abs(slots.directions))


def excesses(task: Task, rows: Array, x: Array) -> Array:
    """By how much each constraint, lower bound and upper bound is exceeded: row i + 1 at i."""
    if task.problem.structure.has_bounds:
        return jnp.concatenate([rows, task.setting.lower - x, x - task.setting.upper])
    return rows if rows.size else jnp.full(1, -jnp.inf, x.dtype)  # a search needs one entry


def excesses_at(task: Task, local: Local) -> Array:
    return excesses(task, local.rows, task.setting.subspace.lift(local.x))


def penalty(problem: Problem, cuts: Cut, weights: Array, local: Local) -> Array:
    """What curved constraints add to the Lagrangian. A row with no weight may be -inf."""
    if not problem.forms.has_curved_rows:
        return jnp.zeros_like(local.value)
    counts = is_of(problem, cuts.row, "constraints") & (weights > 0)
    return where(counts, weights * take_rows(local.rows, cuts.row - 1), 0).sum()


def rebased(task: Task, cuts: Cut, old: Local, new: Local) -> Cut:
    """The cuts with their heights at a new point. Affine rows and bounds are read there afresh."""
    problem, setting = task.problem, task.setting
    move, are_affine = new.x - old.x, problem.forms.has_affine_rows
    is_affine = is_of(problem, cuts.row, "bounds", *["constraints"] * are_affine)
    carried = cuts.height + dot(cuts.normal, with_level(problem, move, 0))
    terms = dot(cuts.steepness, setting.subspace.sizes(new.x))
    if not are_affine:
        terms = where(is_affine, terms, cuts.terms + dot(cuts.steepness, jnp.abs(move)))
    afresh = take_rows(excesses_at(task, new), cuts.row - 1)
    return cuts._replace(height=where(is_affine, afresh, carried), terms=terms)


def _hessian(
    problem: Problem,
    setting: Setting,
    x: Array,
    pieces: Piece,
    weights: Array,
    ridge: Array | None,
    places: Array,
) -> tuple[Array, Array, Array]:
    """Rows of the Lagrangian's Hessian, their diagonal, and it times the way to the equalities."""
    subspace = setting.subspace
    product = jax.linearize(lambda x: force_at(problem, pieces, weights, x)[0], x)[1]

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
