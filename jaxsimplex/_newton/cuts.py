"""A row or a piece as a linear limit on the move from x."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, where
from jaxsimplex._newton import resolution
from jaxsimplex._newton.local import Local, Piece, has_level, has_walls, named, with_level
from jaxsimplex._newton.pieces import follow
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.measures import smallest
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE, is_of, span_of
from jaxsimplex._problem.problem import Problem


class Cut(NamedTuple):
    """`height + normal @ move <= 0`, for a move of the free variables; or a stack of them.

    A side of the box that the model is trusted in has the row `NO_ROW`.
    """

    piece: Piece
    height: Array
    # The size of the terms that the height was rounded from.
    terms: Array
    normal: Array
    # The absolute gradient in all variables; zero for a bound that x can lie on exactly.
    steepness: Array

    @property
    def row(self) -> Array:
        return self.piece.row

    def with_row(self, row: Array) -> "Cut":
        return self._replace(piece=self.piece._replace(row=row))


def cut_of(
    task: Task, local: Local, piece: Piece, point: Array, value: Array, gradient: Array
) -> Cut:
    """From the piece's value and gradient at a point."""
    problem, subspace, x = task.problem, task.setting.subspace, local.x
    is_exact = is_of(problem, piece.row, "bounds") & jnp.all(subspace.free | (gradient == 0))
    steepness, is_objective = where(is_exact, 0, jnp.abs(gradient)), piece.row == OBJECTIVE
    spans = task.size_at(x) if task.is_polish else jnp.abs(x - point)
    terms = dot(steepness, subspace.sizes(point) + spans)
    if has_level(problem):
        terms += where(is_objective, task.scale, 0)
        value -= where(is_objective, local.value, 0)
    height = value + dot(gradient, subspace.lift(x) - point)
    normal = with_level(problem, subspace.reduce(gradient), -is_objective.astype(x.dtype))
    return Cut(piece, height, terms, normal, steepness)


def plane_of(problem: Problem, name: str, piece: Piece, x: Array) -> tuple[Array, Array]:
    """The value and gradient of one piece of a function, or of a wall."""
    rows_at = functools.partial(functions.rows_of, problem, name)
    if name in piece.choices:
        rows_at = functools.partial(follow, problem, name, choices=piece.choices[name])
    rows, pull_back = functions.pull_back(rows_at, x, functions.needs_forward_mode(problem))
    index = piece.row - span_of(problem, name)[0]
    return entry(rows, index), pull_back(is_at(index, rows.size).astype(x.dtype))


def seeded(problem: Problem) -> list[str]:
    """The functions whose held pieces a new model tries first.

    A wall seldom binds, and is often curved, so it is tried only if the proof held it.
    """
    return named(problem) + ["walls"] * has_walls(problem)


def seeds_at(task: Task, local: Local, pieces: Piece) -> Cut:
    """The cuts of those pieces. Any other gets the row `NO_ROW`."""
    problem, x = task.problem, local.x

    def one(piece: Piece) -> Cut:
        plane = jnp.zeros_like(local.value), jnp.zeros_like(x)
        for name in seeded(problem):
            own = functools.partial(plane_of, problem, name, piece, x)
            plane = lax.cond(is_of(problem, piece.row, name), own, lambda same=plane: same)
        cut = cut_of(task, local, piece, x, *plane)
        return cut.with_row(where(is_of(problem, piece.row, *seeded(problem)), piece.row, NO_ROW))

    return lax.map(one, pieces)


def length_of(task: Task, cut: Cut, x: Array) -> Array:
    """How much it changes over the size of x."""
    length = dot(jnp.abs(cut.normal[: x.size]), task.size_at(x))
    return (
        length + where(cut.row == OBJECTIVE, task.scale, 0) if has_level(task.problem) else length
    )


def margin(task: Task, cut: Cut, x: Array) -> Array:
    """How far inside each cut to aim, so that the point is feasible in spite of rounding."""
    problem = task.problem
    inside = epsilon(x) / 2 * dot(cut.steepness, task.setting.subspace.sizes(x) + smallest(problem))
    if has_walls(problem):  # x must be in the domain even once it is rounded, or nudged
        clear = larger(
            2 * problem.given_eps * jnp.abs(x), 4 * resolution.nudge(x) * task.size_at(x)
        )
        inside = where(is_of(problem, cut.row, "walls"), dot(cut.steepness, clear), inside)
    return where(cut.row == OBJECTIVE, 0, inside) if has_level(problem) else inside
