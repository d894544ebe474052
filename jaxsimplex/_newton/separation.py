"""Find a tangent that the model's minimum violates, or show that there is none.

The cheapest sources are tried first: the seeds; then the constraints and bounds, as linearized at
x; and last the functions themselves, evaluated toward the minimum.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, generic_direction, is_at, ratio, smaller, where
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.linalg import column
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import Evaluation, Piece, Task, followed, point_for_slopes
from jaxsimplex._newton.model import Tangent, excesses, tangent_of, value_and_gradient
from jaxsimplex._newton.pieces import adapted, record
from jaxsimplex._newton.working_set import WorkingSet
from jaxsimplex._problem import functions
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, span_of

# A piece that a probe finds must pass within this many of its roundings of the model's minimum.
# With fewer, a piece that meets the others there would be missed. With many more, one that does not
# would be made active.
_MEETING_ROUNDINGS = 4


class Separator:
    """The search for one model. It seeks new pieces within `reach` of x, as a share of its size."""

    def __init__(
        self, task: Task, here: Evaluation, seeds: Tangent | None, slope_terms: Array, reach: Array
    ) -> None:
        self.task, self.here, self.seeds = task, here, seeds
        self.slope_terms, self.reach = slope_terms, reach
        self.pull_back = None
        if task.problem.num_constraints and "constraints" not in followed(task.problem):
            near = point_for_slopes(task.problem, here.x)
            self.pull_back = functions.linearize(task.problem, "constraints", near)[1]

    def violated(
        self, move: Array, tolerated: Array, active: WorkingSet, is_probing: Array | None
    ) -> Tangent:
        """Its row is `NO_ROW` if there is none. An excess counts beyond what is `tolerated`."""
        task, x = self.task, self.here.x
        target = task.space.subspace.lift(x + move[: x.size])
        sources = [functools.partial(self._linearized_row, target, tolerated)]
        if self.seeds is not None:
            sources.insert(0, functools.partial(_most_violated, self.seeds, move))
        if not task.is_polish and not task.problem.forms.has_affine_rows:
            sources.append(functools.partial(self._row_at_target, target, tolerated))
        found = sources[0]()
        for source in sources[1:]:
            found = lax.cond(found.row == NO_ROW, source, lambda same=found: same)
        for name in followed(task.problem):
            ask = functools.partial(self._piece, name, move, active, is_probing)
            found = lax.cond((found.row == NO_ROW) & (self.reach > 0), ask, lambda same=found: same)
        return found

    def _as_piece(self, row: Array) -> Piece:
        """For the functions that a row does not belong to, any valid choices will do."""
        choices = {} if self.seeds is None else self.seeds.piece.choices
        return Piece(row, jax.tree.map(lambda stack: stack[-1], choices))

    def _linearized_row(self, target: Array, tolerated: Array) -> Tangent:
        pull_back, x, rows = self.pull_back, self.here.x, self.here.rows
        predicted = jnp.full_like(rows, -jnp.inf)
        if pull_back is not None:
            predicted = rows + jax.vjp(pull_back, jnp.zeros_like(rows))[1](target - x)[0]
        excess = excesses(self.task, predicted, target) - tolerated
        index = rough_argmax(excess)
        is_violated, among_bounds = entry(excess, index) > 0, index - rows.size
        gradient = is_at(among_bounds - x.size, x.size).astype(x.dtype)
        gradient -= is_at(among_bounds, x.size).astype(x.dtype)
        if pull_back is not None:
            is_due = is_violated & (among_bounds < 0)
            gradient = lax.cond(is_due, lambda: column(pull_back, index, rows), lambda: gradient)
        value = entry(excesses(self.task, rows, x), index)
        found = tangent_of(self.task, self.here, self._as_piece(index + 1), x, value, gradient)
        return found.with_row(where(is_violated, found.row, NO_ROW))

    def _row_at_target(self, target: Array, tolerated: Array) -> Tangent:
        problem, space = self.task.problem, self.task.space
        point = space.place(jnp.clip(target, space.lower, space.upper))
        near = point_for_slopes(problem, point)
        rows, pull_back = functions.linearize(problem, "constraints", near)
        if near is not point:
            rows = functions.values(problem, "constraints", point)
        tolerated = tolerated[: rows.size]
        if problem.forms.has_curved_rows:
            # An active row has its curvature in the Hessian, and so needs no second tangent.
            tolerated = where(tolerated > 0, jnp.inf, tolerated)
        index = rough_argmax(where(rows < jnp.inf, rows - tolerated, 0))
        plane = entry(rows, index), pull_back(is_at(index, rows.size).astype(point.dtype))
        found = tangent_of(self.task, self.here, Piece(index + 1, {}), point, *plane)
        is_violated = (entry(rows - tolerated, index) > 0) & jnp.isfinite(found.height)
        is_violated &= space.is_on_branch(problem, point)
        return found.with_row(where(is_violated, found.row, NO_ROW))

    def _piece(
        self, name: str, move: Array, active: WorkingSet, is_probing: Array | None
    ) -> Tangent:
        """The tangent at x of the piece that a function is on, a little way toward the minimum.

        While `is_probing`, the point is also moved along a generic mix of the free directions. Then
        a piece counts if it passes through the minimum, and rises along that probe.
        """
        task, problem, x = self.task, self.task.problem, self.here.x
        lift, size = task.space.subspace.lift_direction, task.size_at(x)
        way = lift(move[: x.size])
        point = x + way * smaller(ratio(self.reach, jnp.max(jnp.abs(way) / size), 1), 1)
        if is_probing is not None:
            probe = dot(where(active.is_free, generic_direction(move), 0), active.directions)
            probe *= ratio(resolution.probe(x), jnp.max(jnp.abs(probe[: x.size]) / size))
            point += where(is_probing, lift(probe[: x.size]), 0)
        rows, choices, _ = record(problem, name, nudged(task, point, size))
        choices = adapted(problem, name, choices, self.here.ties[name], keeps_discrete=True)
        row, others = self._as_piece(span_of(problem, name)[0] + rough_argmax(rows))
        piece = Piece(row, others | {name: choices})
        found = tangent_of(task, self.here, piece, x, *value_and_gradient(problem, name, piece, x))

        excess, noise = _excess_and_noise(found, move)
        is_new = excess > noise
        if is_probing is not None:
            # At a smooth minimum the gradient is mere rounding, so it is judged against its terms.
            terms = jnp.abs(found.normal) + where(row == OBJECTIVE, self.slope_terms, 0)
            rises = dot(found.normal, probe) > resolution.tie(x) * dot(terms, jnp.abs(probe))
            is_new = where(is_probing, rises & (excess > -_MEETING_ROUNDINGS * noise), is_new)
        return found.with_row(where(is_new & (excess < jnp.inf), row, NO_ROW))


def nudged(task: Task, point: Array, size: Array) -> Array:
    """The point, within the bounds and just off any kink that it is on."""
    point = task.within_bounds(point)
    move = resolution.nudge(point) * size * generic_direction(point)
    if task.problem.structure.has_bounds:
        is_outside = (point + move < task.space.lower) | (point + move > task.space.upper)
        move = where(is_outside, -move, move)
    return task.within_bounds(point + move)


def _most_violated(tangents: Tangent, move: Array) -> Tangent:
    excess, noise = _excess_and_noise(tangents, move)
    excess = where((tangents.row != NO_ROW) & (excess > noise) & (excess < jnp.inf), excess, 0)
    index = rough_argmax(excess)
    found = entry(tangents, index)
    return found.with_row(where(entry(excess, index) > 0, found.row, NO_ROW))


def _excess_and_noise(tangent: Tangent, move: Array) -> tuple[Array, Array]:
    terms = tangent.terms + dot(jnp.abs(tangent.normal), jnp.abs(move))
    return tangent.height + dot(tangent.normal, move), resolution.noise(move) * terms
