"""Find a cut that the model's minimum violates: among those at x, or else by asking there."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, generic_direction, is_at, ratio, smaller, where
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.linalg import column
from jaxsimplex._newton import resolution
from jaxsimplex._newton.cuts import Cut, cut_of, plane_of
from jaxsimplex._newton.local import Local, Piece, for_slopes, named
from jaxsimplex._newton.model import excesses
from jaxsimplex._newton.pieces import adapted, record
from jaxsimplex._newton.slots import WorkingSet
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE, span_of


class Separator:
    """It tries the seeds, then the rows as linearized at x, and last the functions themselves.

    Pieces are sought within `reach` of x, as a share of its size. With a reach of zero, none are.
    """

    def __init__(
        self, task: Task, local: Local, seeds: Cut | None, slope_sizes: Array, reach: Array
    ) -> None:
        self.task, self.local, self.seeds = task, local, seeds
        self.slope_sizes, self.reach = slope_sizes, reach
        self.pull_back = None
        if task.problem.num_constraints and "constraints" not in named(task.problem):
            near = for_slopes(task.problem, local.x)
            self.pull_back = functions.linearize(task.problem, "constraints", near)[1]

    def violated(
        self, move: Array, tolerated: Array, slots: WorkingSet, is_probing: Array | None
    ) -> Cut:
        """Its row is `NO_ROW` if there is none. Rows and bounds are passed as `tolerated`."""
        task, x = self.task, self.local.x
        target = task.setting.subspace.lift(x + move[: x.size])
        ways = [functools.partial(self._row, target, tolerated)]
        if self.seeds is not None:
            ways.insert(0, functools.partial(_worst, self.seeds, move))
        if not task.is_polish and not task.problem.forms.has_affine_rows:
            ways.append(functools.partial(self._tangent, target, tolerated))
        cut = ways[0]()
        for way in ways[1:]:
            cut = lax.cond(cut.row == NO_ROW, way, lambda same=cut: same)
        for name in named(task.problem):
            ask = functools.partial(self._piece, name, move, slots, is_probing)
            cut = lax.cond((cut.row == NO_ROW) & (self.reach > 0), ask, lambda same=cut: same)
        return cut

    def _as_piece(self, row: Array) -> Piece:
        """Any sound choices will do for the functions that a row is not of."""
        choices = {} if self.seeds is None else self.seeds.piece.choices
        return Piece(row, jax.tree.map(lambda stack: stack[-1], choices))

    def _row(self, target: Array, tolerated: Array) -> Cut:
        pull_back, (x, _, rows, *_) = self.pull_back, self.local
        ahead = jnp.full_like(rows, -jnp.inf)
        if pull_back is not None:
            ahead = rows + jax.vjp(pull_back, jnp.zeros_like(rows))[1](target - x)[0]
        excess = excesses(self.task, ahead, target) - tolerated
        index = rough_argmax(excess)
        is_violated, place = entry(excess, index) > 0, index - rows.size
        gradient = is_at(place - x.size, x.size).astype(x.dtype)
        gradient -= is_at(place, x.size).astype(x.dtype)
        if pull_back is not None:
            is_due = is_violated & (place < 0)
            gradient = lax.cond(is_due, lambda: column(pull_back, index, rows), lambda: gradient)
        value = entry(excesses(self.task, rows, x), index)
        cut = cut_of(self.task, self.local, self._as_piece(index + 1), x, value, gradient)
        return cut.with_row(where(is_violated, cut.row, NO_ROW))

    def _tangent(self, target: Array, tolerated: Array) -> Cut:
        """That of a row at the target. A curved row that is held has its curvature in the model."""
        problem, setting = self.task.problem, self.task.setting
        point = setting.place(jnp.clip(target, setting.lower, setting.upper))
        rows, pull_back = functions.linearize(problem, "constraints", for_slopes(problem, point))
        if functions.has_mixed_kinks(problem, "constraints"):
            rows = functions.values(problem, "constraints", point)
        passed = tolerated[: rows.size]
        if problem.forms.has_curved_rows:
            passed = where(passed > 0, jnp.inf, passed)
        index = rough_argmax(where(rows < jnp.inf, rows - passed, 0))
        plane = entry(rows, index), pull_back(is_at(index, rows.size).astype(point.dtype))
        cut = cut_of(self.task, self.local, Piece(index + 1, {}), point, *plane)
        is_violated = (entry(rows - passed, index) > 0) & jnp.isfinite(cut.height)
        is_violated &= setting.is_on_branch(problem, point)
        return cut.with_row(where(is_violated, cut.row, NO_ROW))

    def _piece(self, name: str, move: Array, slots: WorkingSet, is_probing: Array | None) -> Cut:
        """The piece that a function has toward the target, as it is at x."""
        task, problem, x = self.task, self.task.problem, self.local.x
        lift, size = task.setting.subspace.lift_direction, task.size_at(x)
        way = lift(move[: x.size])
        point = x + way * smaller(ratio(self.reach, jnp.max(jnp.abs(way) / size), 1), 1)
        if is_probing is not None:
            probe = dot(where(slots.is_free, generic_direction(move), 0), slots.directions)
            probe *= ratio(resolution.probe(x), jnp.max(jnp.abs(probe[: x.size]) / size))
            point += where(is_probing, lift(probe[: x.size]), 0)
        rows, choices, _ = record(problem, name, nudged(task, point, size))
        choices = adapted(problem, name, choices, self.local.ties[name], keeps_discrete=True)
        row, others = self._as_piece(span_of(problem, name)[0] + rough_argmax(rows))
        piece = Piece(row, others | {name: choices})
        cut = cut_of(task, self.local, piece, x, *plane_of(problem, name, piece, x))

        excess, noise = _excess_and_noise(cut, move)
        is_new = excess > noise
        if is_probing is not None:
            # At a smooth minimum the gradient is rounding, and so is its rise over itself.
            sizes = jnp.abs(cut.normal) + where(row == OBJECTIVE, self.slope_sizes, 0)
            rises = dot(cut.normal, probe) > resolution.tie(x) * dot(sizes, jnp.abs(probe))
            is_new = where(is_probing, rises & (excess > -4 * noise), is_new)
        return cut.with_row(where(is_new & (excess < jnp.inf), row, NO_ROW))


def nudged(task: Task, point: Array, size: Array) -> Array:
    """Within the bounds, and just off any kink that it is on."""
    point, move = task.clipped(point), resolution.nudge(point) * size * generic_direction(point)
    if task.problem.structure.has_bounds:
        is_outside = (point + move < task.setting.lower) | (point + move > task.setting.upper)
        move = where(is_outside, -move, move)
    return task.clipped(point + move)


def _worst(cuts: Cut, move: Array) -> Cut:
    excess, noise = _excess_and_noise(cuts, move)
    excess = where((cuts.row != NO_ROW) & (excess > noise) & (excess < jnp.inf), excess, 0)
    index = rough_argmax(excess)
    cut = jax.tree.map(lambda stack: entry(stack, index), cuts)
    return cut.with_row(where(entry(excess, index) > 0, cut.row, NO_ROW))


def _excess_and_noise(cut: Cut, move: Array) -> tuple[Array, Array]:
    terms = cut.terms + dot(jnp.abs(cut.normal), jnp.abs(move))
    return cut.height + dot(cut.normal, move), resolution.noise(move) * terms
