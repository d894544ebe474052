"""Where each facet's cut was made, from which multipliers and derivatives begin."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import is_at, take_rows, where
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._methods.base import Room
from jaxsimplex._oracle.cuts import Box, Cut
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE, first_bound_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Ledger(NamedTuple):
    """Cut k was made from row `rows[k]` at `points[k]`. A mixed facet lists its latest cut."""

    points: Array
    rows: Array
    weights: Array


def empty_ledger(like: Array) -> Ledger:
    weights = jnp.zeros(like.size + 1, like.dtype)
    return Ledger(jnp.outer(weights, like), jnp.full(weights.size, NO_ROW, jnp.int32), weights)


def open_ledger(problem: Problem, setting: Setting, first: Cut, room: Room) -> Ledger:
    """That of a cut and the corner of the box where it is least."""
    size, up = first.x.size, first.slope < 0
    sides = (
        first_bound_row(problem) + jnp.arange(size, dtype=jnp.int32) + size * up.astype(jnp.int32)
    )
    is_bound = room.free & ~where(up, room.is_wall_above, room.is_wall_below)
    rows = jnp.concatenate([first.row[None], where(is_bound, sides, NO_ROW)])
    points = jnp.broadcast_to(setting.place(first.x), (size + 1, size))
    return Ledger(points, rows, jnp.zeros(size + 1, first.x.dtype))


def record(ledger: Ledger, marks: Array, x: Array, row: Array) -> Ledger:
    points, rows = where(marks[:, None], x, ledger.points), where(marks, row, ledger.rows)
    return Ledger(points, rows, ledger.weights)


def weighed(
    problem: Problem, setting: Setting, box: Box, best: Cut, ledger: Ledger, weights: Array
) -> Ledger:
    """The ledger with a proof's weights, for the rows as the user wrote them."""
    of_rows, of_variables = jnp.split(box.weights, [problem.num_constraints])
    # The bound of a free variable is a side of the box, and is cut with no weight.
    of_bounds = where(setting.subspace.free, 1, of_variables)
    one = np.ones(1, weights.dtype)
    factors = take_rows(lax.concatenate([one, of_rows, of_bounds, of_bounds, one], 0), ledger.rows)
    weights = where((ledger.rows != NO_ROW) & (weights < jnp.inf), weights * factors, 0)
    # Mixed facets may hide every cut of the objective.
    lacks = (best.row == OBJECTIVE) & ~jnp.any((ledger.rows == OBJECTIVE) & (weights > 0))
    marks = is_at(rough_argmax(-weights), weights.size) & lacks
    ledger = record(ledger, marks, setting.place(best.x), best.row)
    return ledger._replace(weights=where(marks, 1, weights))
