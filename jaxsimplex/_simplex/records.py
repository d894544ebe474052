"""What a search keeps of its cuts, beyond the region itself. Each is kept only if it is asked for.

- The certificate says where each facet's cut was made. Multipliers and derivatives begin from it.
- The memory holds past cuts, which can be made again without an evaluation.
- The history has one row for each step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    entry,
    is_at,
    larger,
    ratio,
    select,
    smaller,
    take_rows,
    where,
    with_entry,
    zeros_like,
)
from jaxsimplex._backend.bits import argmax, rough_argmax
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, Certificate, first_bound_row
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._simplex import bound
from jaxsimplex._simplex.method import BoxSides
from jaxsimplex._simplex.oracle import Box, Cut, Tier
from jaxsimplex._simplex.state import Memory, Round, State, sides_from
from jaxsimplex._solution import History

# A remembered cut must exclude a query by this many times its rounding. With less, one that is
# already a facet could be chosen again. With many more, the last steps would need evaluations.
_CLEARLY_EXCLUDED = 4


def empty_certificate(like: Array) -> Certificate:
    weights = jnp.zeros(like.size + 1, like.dtype)
    return Certificate(jnp.outer(weights, like), jnp.full(weights.size, NO_ROW, jnp.int32), weights)


def first_certificate(
    problem: Problem, space: SearchSpace, start: Cut, sides: BoxSides
) -> Certificate:
    """That of a round's first cone: one cut, and the corner of the box where it is least."""
    size, is_upper = start.x.size, start.slope < 0
    bounds = jnp.arange(size, dtype=jnp.int32) + size * is_upper.astype(jnp.int32)
    is_bound = sides.free & ~where(is_upper, sides.is_artificial_above, sides.is_artificial_below)
    rows = [start.row[None], where(is_bound, first_bound_row(problem) + bounds, NO_ROW)]
    points = jnp.broadcast_to(space.place(start.x), (size + 1, size))
    return Certificate(points, jnp.concatenate(rows), jnp.zeros(size + 1, start.x.dtype))


def with_cut(certificate: Certificate, replaced: Array, x: Array, row: Array) -> Certificate:
    """The certificate after a pivot. A facet that is a mix of cuts lists only its latest one."""
    points = where(replaced[:, None], x, certificate.points)
    return Certificate(points, where(replaced, row, certificate.rows), certificate.weights)


def weighted(
    problem: Problem, space: SearchSpace, box: Box, ended: Round, weights: Array
) -> Certificate | None:
    """A round's certificate with the facets' `weights`, for the rows as the user wrote them."""
    certificate, best = ended.certificate, ended.best
    if certificate is None:
        return None
    of_constraints, of_variables = jnp.split(box.row_scales, [problem.num_constraints])
    # The bound of a free variable is a side of the box, which the oracle does not scale.
    of_bounds, one = where(space.subspace.free, 1, of_variables), np.ones(1, weights.dtype)
    by_row = lax.concatenate([one, of_constraints, of_bounds, of_bounds, one], 0)
    is_real = (certificate.rows != NO_ROW) & (weights < jnp.inf)
    weights = where(is_real, weights * take_rows(by_row, certificate.rows), 0)
    # Mixed facets may hide every cut of the objective. Then the best one takes the lightest's
    # place.
    has_objective = jnp.any((certificate.rows == OBJECTIVE) & (weights > 0))
    replaced = (
        is_at(rough_argmax(-weights), weights.size) & (best.row == OBJECTIVE) & ~has_objective
    )
    certificate = with_cut(certificate, replaced, space.place(best.x), best.row)
    return certificate._replace(weights=where(replaced, 1, weights))


def empty_memory(size: int, like: Cut) -> Memory:
    return Memory(zeros_like(like, size), jnp.full(size, -1, jnp.int32), jnp.ones((), bool))


def recall(
    problem: Problem, memory: Memory, best: Cut, way: Array, level: Array
) -> tuple[Array, Cut]:
    """The remembered cut that a query crosses first on its way, and its place in the memory.

    If the query crosses none, the cut's tier is `NONE`.
    """
    cuts, is_same_tier = memory.cuts, memory.cuts.tier == best.tier
    to_best, to_query = cuts.slope * (best.x[None] - cuts.x), cuts.slope * way[None]
    clearances = where(is_same_tier, best.value, 0) - cuts.value - to_best.sum(1)
    rises = to_query.sum(1) - where(is_same_tier, level, 0)
    noise = problem.function_eps * (cuts.terms + jnp.abs(to_best).sum(1)) + cuts.extra_error
    excludes = rises - jnp.abs(clearances) > _CLEARLY_EXCLUDED * noise
    excludes &= (cuts.tier > Tier.NONE) & memory.is_trusted
    place = argmax(where(excludes, 1 - ratio(clearances, rises), 0))
    cut = entry(cuts, place)
    return place, cut._replace(tier=where(entry(excludes, place), cut.tier, Tier.NONE))


def remember(
    memory: Memory, cut: Cut, is_new: Array, place: Any, replaced: Array | None, step: Array
) -> Memory:
    """Put a new cut in place of the one unused for longest; or mark the one at `place` as used."""
    place = where(is_new, argmax(-memory.last_used), place)
    cuts = with_entry(memory.cuts, place, select(is_new, cut, entry(memory.cuts, place)))
    last_used = where(is_at(place, memory.last_used.size), step, memory.last_used)
    return Memory(cuts, last_used, is_new | (replaced is None or replaced.any()))


def empty_history(problem: Problem, x: Array) -> History | None:
    """It has a spare last row, to which the steps past its end are written."""
    if not problem.structure.history:
        return None
    column = jnp.zeros(problem.structure.history + 1, x.dtype)
    points = jnp.broadcast_to(x, (column.size, x.size))
    return History(points, column + jnp.inf, column - jnp.inf, column)


def with_step(
    problem: Problem, space: SearchSpace, state: State, after: Round, cut: Cut, history: History
) -> History:
    """The history with the step that has made `cut`. It shows only bounds that hold everywhere."""
    evidence, proved = state.evidence, bound.of_round(problem, space, state, after)
    own = where(after.best.tier == Tier.OBJECTIVE, after.best.value, jnp.inf)
    value = smaller(own, evidence.best.value)
    lower = where((own < jnp.inf) & (proved.radius == jnp.inf), own - proved.gap, -jnp.inf)
    lower = larger(lower, where(evidence.radius == jnp.inf, evidence.bound, -jnp.inf))
    # A bold simplex may be unbounded. So its volume is capped at that of a simplex whose edges are
    # n + 1 widths of the box, which no least-volume round's first simplex exceeds.
    sides = sides_from(space, state.setup.box, after.best.x)
    count = sides.free.sum(dtype=value.dtype)
    edges = where(sides.free, (count + 1) * (sides.below + sides.above), 1)
    most = jnp.log(edges).sum() - lax.lgamma(count + 1)
    volume = problem.structure.method.log_volume(after.region, sides.free)
    volume = where(proved.is_same_tier, smaller(volume, most), most)
    row = History(space.place(cut.x), value, smaller(lower, value), volume)
    place = jnp.clip(after.tally.num_steps - 1, 0, problem.structure.history)
    return with_entry(history, place, row)


def filled(history: History, num_steps: Array) -> History:
    """The history without its spare row, and with the last step's row repeated to its end."""
    rows = jnp.arange(len(history.value) - 1, dtype=jnp.int32)
    rows = jnp.clip(rows, 0, jnp.maximum(num_steps - 1, 0))
    return jax.tree.map(lambda column: column[rows], history)
