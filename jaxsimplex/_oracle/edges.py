"""The edge of its domain that a point is furthest beyond."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import entry, larger, where
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import NO_ROW, first_wall_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# A value this large may be finite, and yet beyond the wall that keeps `exp` from overflowing.
_OVERFLOWING = 1e18


def count(problem: Problem, name: str) -> int:
    """How many walls and poles a function has."""
    return sum(functions.num_edges(problem, name))


def is_on_branch(problem: Problem, setting: Setting, name: str, x: Array) -> Array | bool:
    """Whether each of a function's denominators is on its own side of zero."""
    if not functions.num_edges(problem, name)[1]:
        return True
    return ~jnp.any(setting.pole_signs[name] * functions.poles(problem, name, x) < 0)


def most_violated(
    problem: Problem, setting: Setting, name: str, x: Array, value: Array
) -> tuple[Array, Array, Array]:
    """The edge's row, and its term and gradient at `x`. The term is negative if there is none.

    A pole has no row. It may be removable, and so it can point to the domain but not limit it.
    """
    num_walls = functions.num_edges(problem, name)[0]

    def terms_at(x: Array) -> Array:
        poles = -setting.pole_signs.get(name, 1) * functions.poles(problem, name, x)
        return jnp.concatenate([functions.walls_of(problem, name, x), poles])

    terms, push_forward = jax.linearize(terms_at, x)
    # A finite value refutes a wall that it lies beyond, as in a branch that is not taken.
    is_wall = np.arange(terms.size) < num_walls
    terms = where((terms > 0) & (jnp.abs(value) < _OVERFLOWING) & is_wall, -1, larger(terms, -1))
    index = rough_argmax(terms)
    # Forward mode, so that the NaN of one term cannot reach the gradient of another.
    units = np.eye(x.size, dtype=x.dtype)
    mapped = lax.map if problem.is_on_cpu else lambda function, rows: jax.vmap(function)(rows)
    gradient = mapped(lambda unit: entry(push_forward(unit), index), units)
    before = functions.num_edges(problem, "constraints")[0] if name == "objective" else 0
    row = where(index < num_walls, first_wall_row(problem) + before + index, NO_ROW)
    return row, entry(terms, index), gradient
