"""The functions, and the pieces that are held, at one point.

The guess takes each function as it comes. The polish names the pieces of those that choose. If the
objective is one of them, it is a *level* that lies above its pieces, and vectors of the free
variables have one more entry for that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import smaller, where
from jaxsimplex._newton.pieces import Choices, adapted, choosers, follow, ties_at
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.measures import smallest
from jaxsimplex._oracle.rows import is_of, span_of
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.forms import AFFINE

# Up to this many, a mask picks a row. An index would be transposed into a scatter, which is slow.
_FEW_ROWS = 64


class Piece(NamedTuple):
    """A row, with choices for each function that is named; or a stack of them."""

    row: Array
    choices: Choices


class Local(NamedTuple):
    x: Array
    value: Array
    rows: Array
    # The gradient of the objective, or `force` if it is a level.
    gradient: Array
    # The value of each held piece that `varies`, and the Lagrangian's gradient with those alone.
    heights: Array
    force: Array
    ties: Choices
    is_finite: Array


def named(problem: Problem) -> list[str]:
    return list(choosers(problem)) if problem.structure.is_polish else []


def has_level(problem: Problem) -> bool:
    return "objective" in named(problem)


def has_walls(problem: Problem) -> bool:
    return problem.structure.is_polish and span_of(problem, "walls")[1] > 0


def has_hessian(problem: Problem) -> bool:
    return problem.forms.has_hessian or has_walls(problem)


def is_own_model(problem: Problem) -> bool:
    """Whether the Hessian and the normals are the same at every point."""
    forms = problem.forms
    is_bent = has_level(problem) and forms.objective.degree > AFFINE
    return forms.has_one_hessian and not (is_bent or has_walls(problem))


def varying(problem: Problem) -> list[str]:
    """The functions whose held pieces are evaluated again at each point."""
    is_curved = problem.forms.has_curved_rows
    others = ["constraints"] * is_curved + ["walls"] * has_walls(problem)
    return list(dict.fromkeys([*named(problem), *others]))


def varies(problem: Problem, rows: Array) -> Array:
    return is_of(problem, rows, *varying(problem))


def with_level(problem: Problem, vector: Array, level: Any) -> Array:
    return jnp.append(vector, jnp.asarray(level, vector.dtype)) if has_level(problem) else vector


def piece_values(problem: Problem, names: list[str], pieces: Piece, x: Array) -> Array:
    """The value of each piece of these functions, and zero for the others."""
    values = jnp.zeros(pieces.row.shape, x.dtype)
    for name in names:
        first, count = span_of(problem, name)
        places = pieces.row - first
        if name in pieces.choices:  # under `vmap`, what no choice affects is computed once
            rows_of = functools.partial(follow, problem, name, x)
            rows = jax.vmap(rows_of)(pieces.choices[name])
        else:
            rows = functions.rows_of(problem, name, x)[None]
        if name in pieces.choices or count <= _FEW_ROWS:
            values += where(
                jnp.arange(count, dtype=jnp.int32)[None] == places[:, None], rows, 0
            ).sum(1)
        else:
            own = rows[0].at[jnp.clip(places, 0, count - 1)].get(mode="promise_in_bounds")
            values += where(is_of(problem, pieces.row, name), own, 0)
    return values


# Jitted, so that the trace which finds its shapes is cached.
@jax.jit
def evaluate(
    task: Task,
    x: Array,
    pieces: Piece,
    weights: Array,
    radii: Any = None,
) -> tuple[Local, Piece]:
    """Also the pieces, adapted to `x`. They keep the choices that are tied within `radii`."""
    problem, setting, own, ties, choices = task.problem, task.setting, {}, {}, {}
    for name in named(problem):
        assert task.gauge is not None
        own[name], ties[name] = ties_at(problem, name, x, task.gauge, radii)
        adapt = functools.partial(adapted, problem, name, ties=ties[name])
        choices[name] = jax.vmap(adapt)(pieces.choices[name])
    pieces = pieces._replace(choices=choices)

    heights, pull_back = _linearize(problem, pieces, x)
    if has_level(problem):
        (value,), force = own["objective"], pull_back(weights)
        gradient = force
    else:
        value, gradient = _objective(problem, x)
        force = gradient + pull_back(weights) if varying(problem) else gradient
    rows = (
        own["constraints"] if "constraints" in own else functions.values(problem, "constraints", x)
    )
    total = value + jnp.sum(force) + jnp.max(rows, initial=0)
    is_finite = jnp.isfinite(total) & setting.is_on_branch(problem, x)
    return Local(x, value, rows, gradient, heights, force, ties, is_finite), pieces


def force_at(problem: Problem, pieces: Piece, weights: Array, x: Array) -> tuple[Array, Array]:
    """`Local.force` and `Local.heights` alone, in a form to differentiate."""
    if not varying(problem):
        return _objective(problem, x)[1], jnp.zeros_like(weights)
    heights, pull_back = _linearize(problem, pieces, x)
    force = pull_back(weights)
    return force if has_level(problem) else force + _objective(problem, x)[1], heights


def _objective(problem: Problem, x: Array) -> tuple[Array, Array]:
    value, pull_back = functions.linearize(problem, "objective", x)
    return value[0], pull_back(jnp.ones_like(value))


def _linearize(problem: Problem, pieces: Piece, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    values = functools.partial(piece_values, problem, varying(problem), pieces)
    near = x if problem.structure.is_polish or not varying(problem) else for_slopes(problem, x)
    heights, pull_back = functions.pull_back(values, near, functions.needs_forward_mode(problem))
    return heights if near is x else values(x), pull_back


def for_slopes(problem: Problem, x: Array) -> Array:
    """Where the guess takes the rows' slopes at `x`, so that each is that of one piece."""
    if not functions.has_mixed_kinks(problem, "constraints"):
        return x
    largest = jnp.abs(x).max()
    return functions.off_kinks(
        problem, x, where(largest > smallest(problem), smaller(largest, 1), 1)
    )
