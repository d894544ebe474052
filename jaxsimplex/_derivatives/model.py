"""The pieces near x as the cuts of a quadratic model.

The objective is its first piece plus an extra variable, which is at least every other piece's
excess over that one. So vectors here have one entry more than x.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    generic_direction,
    ratio,
    smaller,
    with_entry,
)
from jaxsimplex._derivatives.pieces import Plane
from jaxsimplex._derivatives.view import TO_WALL, View
from jaxsimplex._guess.model import margin
from jaxsimplex._guess.slots import Curvature, Slots, factor
from jaxsimplex._linear import invert_definite
from jaxsimplex._oracle.rows import OBJECTIVE, UNPRICED, first_bound_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class PieceCut(NamedTuple):
    """A piece as `height + normal @ move <= 0`; or a stack of them."""

    point: Array
    row: Array
    # Its gradient at x, in all of the variables.
    gradient: Array
    height: Array
    normal: Array
    # How far off the height and each entry of the normal may be.
    noise: Array
    blur: Array

    def excess(self, move: Array) -> Array:
        """By how much a move violates it, beyond rounding."""
        return self.height + dot(self.normal, move) - self.noise - dot(self.blur, jnp.abs(move))


class PieceModel(NamedTuple):
    problem: Problem
    setting: Setting
    view: View
    # The value and gradient of the objective's first piece, and the walls, at x.
    level: Array
    gradient: Array
    walls: Array
    # See `stiff_projector`. None where there can be no norm.
    stiff: Array | None

    @property
    def slope(self) -> Array:
        return jnp.pad(self.setting.subspace.reduce(self.gradient), (0, 1), constant_values=1)

    def lifted(self, move: Array) -> Array:
        return self.setting.subspace.lift_direction(move[:-1])

    def length_of(self, normal: Array) -> Array:
        return dot(jnp.abs(normal), jnp.append(self.view.size, self.view.scale))

    def across_kinks(self, way: Array) -> Array:
        """The way, with its part across a norm's kink made to outweigh its part along it."""
        if self.stiff is None:
            return way
        view = self.view
        part = dot(self.stiff, way / view.size) * view.size
        gain = 4 * ratio(view.length(way), view.length(part))
        return way + part * smaller(gain, view.resolution**-0.5)

    def cut(self, point: Array, row: Array, plane: Plane) -> PieceCut:
        value, gradient, blur = plane
        subspace, x, is_objective = self.setting.subspace, self.view.x, row == OBJECTIVE
        inside = value + margin(self.problem, self.setting, jnp.abs(gradient), x)
        stops_short = self.view.is_careful & (row >= first_bound_row(self.problem))
        height = jnp.where(stops_short, TO_WALL * value, inside)
        height = jnp.where(is_objective, value - self.level, height)
        normal = subspace.reduce(jnp.where(is_objective, gradient - self.gradient, gradient))
        normal = jnp.append(normal, -is_objective.astype(x.dtype))
        terms = dot(jnp.abs(gradient), subspace.sizes(x) + jnp.abs(x - point))
        noise = epsilon(x) * (terms + jnp.where(is_objective, 2 * jnp.abs(self.level), 0))
        noise += dot(blur, jnp.abs(x - point))
        blur = jnp.pad(subspace.reduce_sizes(blur), (0, 1)) + 4 * epsilon(x) * jnp.abs(normal)
        return PieceCut(point, row, gradient, height, normal, noise, blur)


def stiff_projector(view: View, hessian: Array, slope: Array) -> Array:
    """Roughly the projector on the directions across a norm's kink, in units of `view.size`.

    Their curvature is about slope / radius, and that of the others about the slope. So
    (H / (H + μ))⁴, with μ between the two, keeps the first and drops the rest.
    """
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    between = dot(jnp.abs(slope), view.size) * lax.rsqrt(view.radius) / 4
    shifted = hessian * jnp.outer(view.size, view.size) + between * identity
    power = identity - between * invert_definite(shifted)
    for _ in range(2):
        power = lax.map(functools.partial(dot, power), power)
    return jnp.where(jnp.isfinite(power), power, 0)


def first_slots(
    model: PieceModel, hessian: Array | None, first: PieceCut
) -> tuple[Curvature | None, Slots, PieceCut]:
    """Directions with no curvature are held at the radius, and the extra one by the first piece."""
    view, subspace = model.view, model.setting.subspace
    free, curvature = jnp.pad(subspace.free, (0, 1), constant_values=True), None
    identity = jnp.where(jnp.eye(free.size, dtype=bool), free[None], False).astype(view.x.dtype)
    directions, is_free = identity, jnp.zeros_like(free)
    if hessian is not None:
        reduced = lax.map(subspace.reduce, lax.map(subspace.reduce, hessian).T)
        reduced = jnp.pad(reduced, (0, 1))
        diagonal = (reduced * identity).sum(0)
        directions, is_free, _ = factor(reduced, diagonal, free, jnp.pad(view.size, (0, 1)))
        # Or a flat direction that rounding has turned toward a curved one would count as curved.
        diagonal += view.scale / jnp.append(view.size, view.scale) ** 2
        curvature = Curvature(reduced, diagonal, dot(is_free.astype(view.x.dtype), directions**2))

    is_held, rates = free & ~is_free, dot(directions, model.slope)
    signs = jnp.where(is_held & (rates >= 0), -1, 1).astype(rates.dtype)
    # Unequal, so that no corner lies on a kink.
    room = view.radius * view.size * (0.75 + generic_direction(view.x) / 4)
    sides = jax.tree.map(lambda leaf: jnp.zeros((free.size, *leaf.shape), leaf.dtype), first)
    sides = sides._replace(
        row=sides.row + UNPRICED, height=-jnp.pad(room, (0, 1)), normal=signs[:, None] * identity
    )
    prices, lengths = jnp.where(is_held, jnp.abs(rates), 0), model.length_of(identity)
    slots = Slots(signs[:, None] * directions, is_free, is_held, prices, lengths)
    return curvature, slots, with_entry(sides, jnp.int32(view.x.size), first)
