"""The problem near one point: its values, its Hessian, and the cuts that its slots hold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, natural_size, with_entry
from jaxsimplex._guess.columns import column
from jaxsimplex._guess.form import forms_of
from jaxsimplex._guess.slots import Curvature, Slots, factor
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.measures import smallest
from jaxsimplex._oracle.rows import UNPRICED, first_bound_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Local(NamedTuple):
    """The functions at a point within the bounds."""

    x: Array
    value: Array
    gradient: Array
    rows: Array
    # If the constraints are curved: a weight for each, and the gradient of their weighted sum.
    weights: Array
    force: Array
    is_finite: Array

    @property
    def lagrangian(self) -> Array:
        return self.value + weighted(self.weights, self.rows)


class SlotCut(NamedTuple):
    """`height + normal @ move <= 0`, for a move of the free variables; or a stack of them."""

    row: Array
    height: Array
    # The size of the terms that the height was rounded from.
    terms: Array
    normal: Array
    # The absolute gradient in all variables; zero for a bound that x can lie on exactly.
    steepness: Array
    # Where it was made, if derivatives will need to know.
    point: Array | None


class Model(NamedTuple):
    curvature: Curvature | None
    slots: Slots
    cuts: SlotCut


def weighted(weights: Array, rows: Array) -> Array:
    """A row with no weight may be -inf."""
    return jnp.where(weights > 0, weights * rows, 0).sum()


def evaluate(problem: Problem, setting: Setting, x: Array, weights: Array) -> Local:
    value, pull_back = functions.linearize(problem, "objective", x)
    gradient, force = pull_back(jnp.ones_like(value)), jnp.zeros_like(x)
    if forms_of(problem.structure).has_curved_rows:
        rows, pull_back = functions.linearize(problem, "constraints", x)
        force = pull_back(weights)
    else:
        rows = functions.values(problem, "constraints", x)
    total = value[0] + jnp.sum(gradient + force) + jnp.max(rows, initial=0)
    is_finite = jnp.isfinite(total) & setting.is_on_branch(problem, x)
    return Local(x, value[0], gradient, rows, weights, force, is_finite)


def excesses(setting: Setting, rows: Array, x: Array) -> Array:
    """By how much each constraint, lower bound and upper bound is exceeded: row i + 1 at i."""
    return jnp.concatenate([rows, setting.lower - x, x - setting.upper])


def excesses_at(setting: Setting, local: Local) -> Array:
    return excesses(setting, local.rows, setting.subspace.lift(local.x))


def is_constraint(problem: Problem, row: Array) -> Array:
    return (row != UNPRICED) & (row < first_bound_row(problem))


def row_weights(problem: Problem, model: Model) -> Array:
    """The prices summed by constraint, if those are curved; otherwise zeros."""
    zeros, rows = jnp.zeros(problem.num_constraints, model.slots.prices.dtype), model.cuts.row
    if not forms_of(problem.structure).has_curved_rows:
        return zeros
    prices = jnp.where(is_constraint(problem, rows), model.slots.prices, 0)
    places = jnp.clip(rows - 1, 0, zeros.size - 1)

    def add(slot: Array, weights: Array) -> Array:
        place = entry(places, slot)
        return with_entry(weights, place, entry(weights, place) + entry(prices, slot))

    return lax.fori_loop(jnp.int32(0), jnp.int32(rows.size), add, zeros)


def build(
    problem: Problem, setting: Setting, local: Local, radius: Array, ridge: Array
) -> tuple[Model, Array, Array]:
    """The model with no constraint held, its slope, and whether it is convex.

    A variable with no curvature is held at the side of a box that the slope leads to.
    """
    forms, subspace, x = forms_of(problem.structure), setting.subspace, local.x
    free, is_convex, curvature = subspace.free, jnp.ones((), bool), None
    identity = jnp.where(jnp.eye(x.size, dtype=bool), free[None], False).astype(x.dtype)
    directions, is_free, slope = identity, jnp.zeros_like(free), subspace.reduce(local.gradient)
    if forms.has_hessian:
        hessian, diagonal, turn = _hessian(problem, setting, local, ridge)
        directions, is_free, is_convex = factor(hessian, diagonal, free)
        curvature = Curvature(hessian, diagonal, dot(is_free.astype(x.dtype), directions**2))
        slope += turn

    is_held, is_upper = free & ~is_free, dot(directions, slope) < 0
    signs = jnp.where(is_held & ~is_upper, -1, 1).astype(x.dtype)
    room = jnp.where(is_upper, setting.upper - x, x - setting.lower)
    rows = jnp.arange(x.size, dtype=jnp.int32) + jnp.where(is_upper, jnp.int32(x.size), 0)
    zeros, keeps_points = jnp.zeros_like(x), problem.structure.certify and not forms.has_affine_rows
    cuts = SlotCut(
        row=jnp.where(is_held & (room <= radius), first_bound_row(problem) + rows, UNPRICED),
        height=-jnp.where(room <= radius, room, radius),
        terms=zeros,
        normal=signs[:, None] * identity,
        steepness=jnp.zeros_like(identity),
        point=jnp.broadcast_to(x, identity.shape) if keeps_points else None,
    )
    slots = Slots(signs[:, None] * directions, is_free, is_held, zeros, natural_size(x))
    return Model(curvature, slots, cuts), slope, is_convex


def rebased(problem: Problem, setting: Setting, cuts: SlotCut, old: Local, new: Local) -> SlotCut:
    """The cuts with their heights at a new point. Affine rows and bounds are read there afresh."""
    subspace, move = setting.subspace, new.x - old.x
    is_affine = cuts.row != UNPRICED
    if not forms_of(problem.structure).has_affine_rows:
        is_affine &= ~is_constraint(problem, cuts.row)
    fresh = own_values(setting, cuts, new)
    terms = dot(cuts.steepness, subspace.sizes(new.x))
    height = jnp.where(is_affine, fresh, cuts.height + dot(cuts.normal, move))
    if not forms_of(problem.structure).has_affine_rows:
        terms = jnp.where(is_affine, terms, cuts.terms + dot(cuts.steepness, jnp.abs(move)))
    return cuts._replace(height=height, terms=terms)


def own_values(setting: Setting, cuts: SlotCut, local: Local) -> Array:
    """The value of each cut's row."""
    return by_slot(cuts, excesses_at(setting, local))


def by_slot(cuts: SlotCut, values: Array) -> Array:
    """Each cut's entry of a vector that is laid out as `excesses` is."""
    return values.at[jnp.maximum(cuts.row - 1, 0)].get(mode="promise_in_bounds")


def _hessian(
    problem: Problem, setting: Setting, local: Local, ridge: Array
) -> tuple[Array, Array, Array]:
    """The Lagrangian's Hessian, its diagonal, and its product with the way to the equalities."""
    subspace, x = setting.subspace, local.x

    def gradient(point: Array) -> Array:
        there = evaluate(problem, setting, point, local.weights)
        return there.gradient + there.force

    product = jax.linearize(gradient, x)[1]

    def row(index: Array) -> tuple[Array, Array]:
        here = is_at(index, x.size) & subspace.free
        if problem.num_equalities:
            is_last, lifted = index == x.size, subspace.lift_direction(here.astype(x.dtype))
            way = jnp.where(is_last, subspace.lift(x) - x, lifted)
            result = lax.cond(here.any() | is_last, product, jnp.zeros_like, way)
        else:
            result = jnp.where(entry(subspace.free, index), column(product, index, x), 0)
        result = subspace.reduce(result) + jnp.where(here, ridge, 0)
        return result, entry(result, jnp.minimum(index, x.size - 1))

    count = x.size + bool(problem.num_equalities)
    rows, diagonal = lax.map(row, jnp.arange(count, dtype=jnp.int32))
    turn = rows[-1] if problem.num_equalities else jnp.zeros_like(x)
    return rows[: x.size], diagonal[: x.size], turn


def margin(problem: Problem, setting: Setting, steepness: Array, x: Array) -> Array:
    """How far inside each cut to aim, so that the point is feasible in spite of rounding."""
    sizes = setting.subspace.sizes(x) + smallest(problem)
    return epsilon(x) / 2 * dot(steepness, sizes)
