"""The functions at one point, with the values and the weighted gradient of the active pieces.

The guess takes each function as it comes. The polish *follows* the pieces of those that have kinks
(see `pieces.py`). If the objective is one of them, the problem is put in epigraph form,

    minimize level  subject to  piece(x) <= level  for each piece of the objective,

and a vector of the free variables has one more entry, for the level.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import where
from jaxsimplex._newton.pieces import Choices, SwitchRates, adapted, choosers, follow, ties_at
from jaxsimplex._problem import functions
from jaxsimplex._problem.functions import OfWeights
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import is_of, row_values, span_of
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import least_size, size_of, unit_of
from jaxsimplex._program.forms import AFFINE

# Up to this many rows, a mask picks the active ones. An index would be transposed into a scatter,
# which is slow. For many more, the mask's size would be the larger cost.
_FEW_ROWS = 64


class Task(NamedTuple):
    """What stays fixed while Newton's method runs."""

    problem: Problem
    space: SearchSpace
    # The guess has a limit on its steps.
    most_steps: Array | None = None
    # The polish stays near one point, so it knows the sizes of x and of the objective beforehand.
    rates: SwitchRates | None = None
    scale: Array | None = None

    @property
    def is_polish(self) -> bool:
        return self.problem.structure.is_polish

    def size_at(self, x: Array) -> Array:
        return size_of(x) if self.rates is None else self.rates.size

    def within_bounds(self, x: Array) -> Array:
        return self.space.within_bounds(x) if self.problem.structure.has_bounds else x

    def distance(self, x: Array, other: Array) -> Array:
        """How far apart two points are, as a share of the size of the first."""
        return jnp.max(jnp.abs(other - x) / self.size_at(x))


class Piece(NamedTuple):
    """A row (see `_problem/rows.py`) with choices for each followed function; or a stack."""

    row: Array
    choices: Choices


class Evaluation(NamedTuple):
    x: Array
    value: Array
    rows: Array
    # The objective's gradient. If the objective has pieces, this is `lagrangian_gradient`.
    gradient: Array
    # The value of each active piece that `varies`, and the Lagrangian's gradient with those alone.
    piece_values: Array
    lagrangian_gradient: Array
    # Which choices are tied at x.
    ties: Choices
    is_finite: Array


def followed(problem: Problem) -> list[str]:
    """The functions whose pieces are followed."""
    return list(choosers(problem)) if problem.structure.is_polish else []


def has_level(problem: Problem) -> bool:
    return "objective" in followed(problem)


def has_walls(problem: Problem) -> bool:
    return problem.structure.is_polish and span_of(problem, "walls")[1] > 0


def has_hessian(problem: Problem) -> bool:
    return problem.forms.has_hessian or has_walls(problem)


def is_own_model(problem: Problem) -> bool:
    """Whether the Hessian and the normals are the same at every point, as in an LP or a QP."""
    forms = problem.forms
    has_curved_pieces = has_level(problem) and forms.objective.degree > AFFINE
    return forms.has_constant_hessian and not (has_curved_pieces or has_walls(problem))


def _varying(problem: Problem) -> list[str]:
    others = ["constraints"] * problem.forms.has_curved_rows + ["walls"] * has_walls(problem)
    return list(dict.fromkeys([*followed(problem), *others]))


def varies(problem: Problem, rows: Array) -> Array:
    """Marks the rows that are evaluated again at each point. For the rest, one tangent will do."""
    return is_of(problem, rows, *_varying(problem))


def with_level(problem: Problem, vector: Array, level: Any) -> Array:
    """The vector with a last entry for the level, if there is one."""
    return jnp.append(vector, jnp.asarray(level, vector.dtype)) if has_level(problem) else vector


def piece_values(problem: Problem, names: list[str], pieces: Piece, x: Array) -> Array:
    """The value of each piece that belongs to one of these functions, and zero for the others."""
    values = jnp.zeros(pieces.row.shape, x.dtype)
    for name in names:
        first, count = span_of(problem, name)
        places = pieces.row - first
        if name in pieces.choices:
            # Under `vmap`, all that no choice affects is computed only once.
            rows = jax.vmap(functools.partial(follow, problem, name, x))(pieces.choices[name])
        else:
            rows = row_values(problem, name, x)[None]
        if name in pieces.choices or count <= _FEW_ROWS:
            is_own = jnp.arange(count, dtype=jnp.int32)[None] == places[:, None]
            values += where(is_own, rows, 0).sum(1)
        else:
            own = rows[0].at[jnp.clip(places, 0, count - 1)].get(mode="promise_in_bounds")
            values += where(is_of(problem, pieces.row, name), own, 0)
    return values


# It is jitted so that the trace which finds its shapes is cached.
@jax.jit
def evaluate_at(
    task: Task, x: Array, pieces: Piece, weights: Array, radii: Any = None
) -> tuple[Evaluation, Piece]:
    """The evaluation, and the pieces adapted to x. They keep the choices tied within `radii`."""
    problem, own_rows, ties, choices = task.problem, {}, {}, {}
    for name in followed(problem):
        assert task.rates is not None
        own_rows[name], ties[name] = ties_at(problem, name, x, task.rates, radii)
        adapt = functools.partial(adapted, problem, name, ties=ties[name])
        choices[name] = jax.vmap(adapt)(pieces.choices[name])
    pieces = pieces._replace(choices=choices)

    values, pull_back = _linearize_pieces(problem, pieces, x)
    if has_level(problem):
        (value,) = own_rows["objective"]
        gradient = of_lagrangian = pull_back(weights)
    else:
        value, gradient = _objective(problem, x)
        of_lagrangian = gradient + pull_back(weights) if _varying(problem) else gradient
    rows = own_rows.get("constraints")
    rows = functions.values(problem, "constraints", x) if rows is None else rows
    total = value + jnp.sum(of_lagrangian) + jnp.max(rows, initial=0)
    is_finite = jnp.isfinite(total) & task.space.is_on_branch(problem, x)
    return Evaluation(x, value, rows, gradient, values, of_lagrangian, ties, is_finite), pieces


def gradient_and_piece_values(
    problem: Problem, pieces: Piece, weights: Array, x: Array
) -> tuple[Array, Array]:
    """An evaluation's `lagrangian_gradient` and `piece_values` alone, to be differentiated."""
    if not _varying(problem):
        return _objective(problem, x)[1], jnp.zeros_like(weights)
    values, pull_back = _linearize_pieces(problem, pieces, x)
    gradient = pull_back(weights)
    return gradient if has_level(problem) else gradient + _objective(problem, x)[1], values


def point_for_slopes(problem: Problem, x: Array) -> Array:
    """Where the guess takes the constraints' slopes at x, so that each is that of one piece."""
    if not functions.has_mixed_kinks(problem, "constraints"):
        return x
    is_zero = jnp.abs(x).max() <= least_size(problem)
    return functions.off_kinks(problem, x, where(is_zero, 1, unit_of(problem, x)))


def _objective(problem: Problem, x: Array) -> tuple[Array, Array]:
    value, pull_back = functions.linearize(problem, "objective", x)
    return value[0], pull_back(jnp.ones_like(value))


def _linearize_pieces(problem: Problem, pieces: Piece, x: Array) -> tuple[Array, OfWeights]:
    values_at = functools.partial(piece_values, problem, _varying(problem), pieces)
    is_moved = _varying(problem) and not problem.structure.is_polish
    near = point_for_slopes(problem, x) if is_moved else x
    values, pull_back = functions.pull_back(values_at, near, functions.needs_forward_mode(problem))
    return values if near is x else values_at(x), pull_back
