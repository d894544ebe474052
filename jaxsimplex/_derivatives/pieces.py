"""Cuts as smooth pieces of the problem.

A cut made at pₖ from row φₖ stands for the piece of that row that is smooth around pₖ. The pieces
that meet at the solution are all that its derivatives depend on.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import argmax, dot, entry, is_at
from jaxsimplex._guess.columns import column
from jaxsimplex._guess.form import AFFINE, CURVED, QUADRATIC, UNKNOWN, form_of
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.norms import balls, flattenable
from jaxsimplex._oracle.rows import OBJECTIVE, first_bound_row, first_wall_row
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.program import Instruction, Program
from jaxsimplex._problem.rules import CUSTOM_CALLS


class Pieces(NamedTuple):
    """Piece k is row `rows[k]` around `points[k]`."""

    points: Array
    rows: Array


class Plane(NamedTuple):
    value: Array
    gradient: Array
    # How far off the gradient may be. Within that, the same piece would pass for another.
    blur: Array


class Group(NamedTuple):
    """The rows that one function gives: the objective, the constraints, or the domain's walls."""

    name: str
    first: int
    size: int
    degree: int
    # Whether each row plainly has one piece, which can then be read at x itself.
    is_smooth: bool

    def has(self, rows: Array) -> Array:
        return (self.first <= rows) & (rows < self.first + self.size)

    def linearize(self, problem: Problem, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        if self.name != "walls":
            return functions.linearize(problem, self.name, x)
        walls, pull_back = jax.vjp(functools.partial(functions.walls, problem), x)
        return walls, lambda weights: pull_back(weights)[0]


def groups(problem: Problem) -> Iterator[Group]:
    for name, first, size in (
        ("objective", OBJECTIVE, 1),
        ("constraints", OBJECTIVE + 1, problem.num_constraints),
    ):
        if size:
            program = getattr(problem.structure, name).program
            form = form_of(program)
            # A ball binds only off its kink.
            hiders = {each.outputs[0] for each in _kink_hiders(program)} - {*balls(name, program)}
            is_smooth = not (form.has_kink or form.degree == UNKNOWN or hiders)
            yield Group(name, first, size, form.degree, is_smooth)
    if size := sum(functions.num_edges(problem, name)[0] for name in ("constraints", "objective")):
        yield Group("walls", first_wall_row(problem), size, CURVED, True)


def has_quadratic_pieces(problem: Problem) -> bool:
    """Whether a piece's second-order expansion is the piece itself."""
    return all(group.degree <= QUADRATIC for group in groups(problem))


def is_among(problem: Problem, rows: Array, test: Callable[[Group], bool]) -> Array:
    """Which of the rows are in a group that passes the test."""
    marks = (group.has(rows) for group in groups(problem) if test(group))
    return functools.reduce(jnp.logical_or, marks, jnp.zeros(rows.shape, bool))


def may_have_kinks(group: Group) -> bool:
    return not group.is_smooth


def needs_carrying(group: Group) -> bool:
    """Whether a piece's slope at x differs from that where it was cut."""
    return not group.is_smooth and group.degree > AFFINE


def has_carried_pieces(problem: Problem) -> bool:
    return any(map(needs_carrying, groups(problem)))


def may_have_round_kink(problem: Problem) -> bool:
    """Whether the solution may be on the kink of a norm that cannot be made flat."""

    def is_harmless(name: str, program: Program, slot: int) -> bool:
        # The largest of several norms is seldom zero.
        only_feeds_max = {each.name for each in program.readers(slot)} == {"reduce_max"}
        return only_feeds_max or slot in flattenable(name, program)

    return not all(
        is_harmless(name, program, each.outputs[0])
        for name, program in functions.convex_programs(problem).items()
        for each in _kink_hiders(program)
    )


def plane_at(problem: Problem, x: Array, point: Array, row: Array) -> Plane:
    """One piece at `x`, by its second-order expansion."""
    plane, move = functools.partial(tangent_plane, problem, row), x - point
    if has_carried_pieces(problem):
        (value, gradient), (_, turn) = jax.jvp(plane, (point,), (move,))
    else:
        (value, gradient), turn = plane(point), jnp.zeros_like(x)
    is_inexact = is_among(problem, row, lambda group: group.degree > QUADRATIC)
    blur = jnp.where(is_inexact, jnp.abs(turn) / 2, 0)
    return Plane(value + jnp.sum((gradient + turn / 2) * move), gradient + turn, blur)


@jax.jit
def hessian(problem: Problem, pieces: Pieces, weights: Array) -> Array | None:
    """The Hessian of the weighted sum of the pieces, or None if all are affine."""
    size, curved = problem.start.size, [g for g in groups(problem) if g.degree > AFFINE]
    if not curved:
        return None

    def with_piece(group: Group, index: Array, total: Array) -> Array:
        mark = is_at(entry(pieces.rows, index) - group.first, group.size)
        weight = jnp.where(mark, entry(weights, index), 0)

        def added() -> Array:
            point = entry(pieces.points, index)
            product = jax.linearize(lambda x: group.linearize(problem, x)[1](weight), point)[1]
            indices = jnp.arange(size, dtype=jnp.int32)
            return total + lax.map(lambda index: column(product, index, point), indices)

        return lax.cond(jnp.any(weight != 0), added, lambda: total)

    total = jnp.zeros((size, size), weights.dtype)
    for group in curved:
        add = functools.partial(with_piece, group)
        total = lax.fori_loop(jnp.int32(0), jnp.int32(weights.size), add, total)
    return (total + total.T) / 2


def heights_and_force(
    problem: Problem, x: Array, pieces: Pieces, weights: Array
) -> tuple[Array, Array]:
    """Each piece's tangent plane at `x`, and their weighted slope, in a form to differentiate."""
    heights, slopes = jax.vmap(functools.partial(_of_bound, problem, x))(pieces.rows)
    force = dot(weights, slopes)
    for group in groups(problem):
        marks = jax.vmap(lambda row, g=group: is_at(row - g.first, g.size))(pieces.rows)
        if group.is_smooth:
            rows, pull_back = group.linearize(problem, x)
            heights += jnp.where(marks, rows[None], 0).sum(1)
            force += pull_back(dot(weights, marks.astype(x.dtype)))
            continue

        def plane(piece: tuple[Array, Array], group: Group = group) -> tuple[Array, Array]:
            point, mark = piece
            rows, pull_back = group.linearize(problem, point)
            slope = jnp.where(mark.any(), pull_back(mark.astype(x.dtype)), 0)
            return jnp.where(mark, rows, 0).sum() + dot(slope, x - point), slope

        # Other groups' points may be outside this one's domain, and x may be on a kink.
        is_own = marks.any(1)
        stand_in = jnp.where(is_own.any(), entry(pieces.points, argmax(is_own)), x)
        points = jnp.where(is_own[:, None], pieces.points, stand_in[None])
        # Flat pieces make one product of matrices. The others stay in cache if taken one by one.
        if needs_carrying(group):
            own_heights, slopes = lax.map(jax.checkpoint(plane, prevent_cse=False), (points, marks))
        else:
            own_heights, slopes = jax.vmap(plane)((points, marks))
        heights, force = heights + own_heights, force + dot(weights, slopes)
    return heights, force


def tangent_plane(problem: Problem, row: Array, point: Array) -> tuple[Array, Array]:
    """A piece's value and gradient at its own point."""

    def of_group(group: Group) -> tuple[Array, Array]:
        rows, pull_back = group.linearize(problem, point)
        return entry(rows, row - group.first), column(pull_back, row - group.first, rows)

    branches, choice = [lambda: _of_bound(problem, point, row)], jnp.int32(0)
    for group in groups(problem):
        choice = jnp.where(group.has(row), jnp.int32(len(branches)), choice)
        branches.append(functools.partial(of_group, group))
    return lax.switch(choice, branches)


def _of_bound(problem: Problem, x: Array, row: Array) -> tuple[Array, Array]:
    """The value and gradient of a bound, and zeros for any other row."""
    place = row - first_bound_row(problem)
    on_lower, on_upper = is_at(place, x.size), is_at(place - x.size, x.size)
    below = jnp.where(on_lower, problem.parameters.lower - x, 0)
    value = (below + jnp.where(on_upper, x - problem.parameters.upper, 0)).sum()
    return value, on_upper.astype(x.dtype) - on_lower.astype(x.dtype)


@functools.lru_cache(maxsize=256)
def _kink_hiders(program: Program) -> list[Instruction]:
    """The instructions with a root or a custom rule, whose kinks a `Form` may overlook."""
    return [
        each
        for each in program.instructions
        if each.name in ("sqrt", "cbrt", "pow", *CUSTOM_CALLS)
        or any(_kink_hiders(body.program) for body in each.bodies)
    ]
