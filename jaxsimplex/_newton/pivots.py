"""Minimize the quadratic model: make the most violated tangent active, until there is none.

Fewer pieces may prove a minimum than meet there. Two do for `sum(abs(x))`, but a derivative needs
them all. So at the end the functions are *probed* along a free direction, and any new piece is made
active with no weight.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    CANCELLED,
    dot,
    entry,
    epsilon,
    is_at,
    larger,
    select,
    where,
    with_entry,
)
from jaxsimplex._backend.xla import once, repeat
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import followed, varies
from jaxsimplex._newton.model import Model, Tangent, excesses_at, length_of, margin, seeded
from jaxsimplex._newton.separation import Separator
from jaxsimplex._newton.working_set import pivot
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW, is_of

# An active row is not taken for violated until the pivots' errors exceed this many of its
# roundings. With fewer, it would be added again and again. With many more, x would drift off it.
_DRIFT_ROUNDINGS = 4.0


class Pivoting(NamedTuple):
    model: Model
    move: Array
    # The excess up to which each constraint and bound is not taken for violated.
    tolerated: Array
    is_probing: Array
    is_done: Array
    num_steps: Array
    # Whether the active tangents have contradicted a row. If they did so by mere rounding, the row
    # is skipped. If by more, the model has no feasible point.
    has_skipped_row: Array
    has_failed: Array


class _Approach(NamedTuple):
    """On the way to a violated tangent: its multiplier so far, and whether it needs more pivots."""

    state: Pivoting
    multiplier: Array
    is_due: Array


def minimize_model(separator: Separator, model: Model, move: Array, most_steps: Array) -> Pivoting:
    """Go on from `move`, which minimizes the model on the tangents that are active."""
    problem, no = separator.task.problem, jnp.zeros((), bool)
    probes = bool(followed(problem)) and model.hessian is not None

    def separated(state: Pivoting) -> tuple[Tangent, _Approach]:
        active, is_probing = state.model.working_set, state.is_probing if probes else None
        tangent = separator.violated(state.move, state.tolerated, active, is_probing)
        is_found = tangent.row != NO_ROW
        begins = ~is_found & ~state.is_probing & active.is_free.any() if probes else no
        state = state._replace(is_done=~is_found & ~begins, is_probing=state.is_probing | begins)
        return tangent, _Approach(state, jnp.zeros((), move.dtype), is_found)

    def has_work(state: Pivoting) -> Array:
        return ~state.is_done & (state.num_steps < most_steps)

    def add_one(state: Pivoting) -> Pivoting:
        tangent, first = separated(state)
        return lax.while_loop(
            lambda now: now.is_due & (now.state.num_steps < most_steps),
            functools.partial(_pivot_toward, separator, tangent, probes),
            first,
        ).state

    def pivot_once(carry: tuple[Tangent, _Approach]) -> tuple[Tangent, _Approach]:
        tangent, now = select(carry[1].is_due, carry, separated(carry[1].state))
        return tangent, select(now.is_due, _pivot_toward(separator, tangent, probes, now), now)

    first = Pivoting(model, move, _first_tolerated(separator, model), no, no, jnp.int32(0), no, no)
    if problem.is_on_cpu:
        return lax.while_loop(has_work, add_one, first)
    # These are the same pivots in one loop. An accelerator would wait at each test of an inner one.
    any_tangent = jax.tree.map(lambda stack: stack[0], model.tangents)
    carry = any_tangent, _Approach(first, jnp.zeros((), move.dtype), no)
    with jax.named_scope("pivots"):
        return repeat(lambda carry: has_work(carry[1].state), pivot_once, carry)[1].state


def _pivot_toward(
    separator: Separator, tangent: Tangent, probes: bool, approach: _Approach
) -> _Approach:
    (state, multiplier, _), task, here = approach, separator.task, separator.here
    problem, model, x = task.problem, state.model, here.x + state.move[: here.x.size]
    inside = margin(task, tangent, x)
    violation = larger(tangent.height + dot(tangent.normal, state.move) + inside, 0)
    length, may_drop = length_of(task, tangent, here.x), model.working_set.is_active
    if probes:
        violation, may_drop = where(state.is_probing, 0, violation), may_drop & ~state.is_probing
    active, move, rise, index, is_added = pivot(
        model.working_set, model.hessian, tangent.normal, length, once(violation), may_drop
    )
    is_possible, is_new = rise < jnp.inf, is_at(index, active.multipliers.size) & is_added
    active = active._replace(multipliers=where(is_new, multiplier + rise, active.multipliers))
    old = entry(model.tangents, index)
    new = select(is_possible, tangent.with_row(where(is_added, tangent.row, NO_ROW)), old)
    model = Model(model.hessian, active, with_entry(model.tangents, index, new))
    move = state.move + move

    # The row that was dropped counts as violated again at once, and the new one only if it drifts.
    places = jnp.arange(state.tolerated.size, dtype=jnp.int32)
    tolerated = where((places == _place_of(problem, old.row)) & is_possible, 0, state.tolerated)
    drift = _DRIFT_ROUNDINGS * (inside + epsilon(x) * tangent.terms)
    drift = where(is_possible & ~is_of(problem, tangent.row, "bounds"), drift, jnp.inf)
    tolerated = where(places == _place_of(problem, tangent.row), drift, tolerated)
    # The rounding of its data can leave a flat feasible set slightly empty.
    excused = max(resolution.probe(x), CANCELLED * problem.given_eps) * length
    has_failed = ~is_possible & (violation > excused) & (length > 0)
    state = Pivoting(
        model=model,
        move=_on_active_tangents(separator, model, move) if probes else move,
        tolerated=tolerated,
        is_probing=state.is_probing,
        is_done=has_failed | (~is_possible & is_of(problem, tangent.row, *seeded(problem))),
        num_steps=state.num_steps + 1,
        has_skipped_row=state.has_skipped_row | ~is_possible,
        has_failed=has_failed,
    )
    return _Approach(state, multiplier + rise, is_possible & ~is_added)


def _on_active_tangents(separator: Separator, model: Model, move: Array) -> Array:
    """The move, put back on the active tangents that rounding has taken it off.

    Under a weak curvature the first move is huge, and its rounding outlasts it. The step would end
    so far from the kinks that their pieces would be dropped.
    """
    (_, active, tangents), origin = model, separator.here.x
    inside = margin(separator.task, tangents, origin + move[: origin.size])
    misses = tangents.height + dot(tangents.normal, move) + inside
    return move - dot(where(active.is_active, misses, 0), active.directions)


def _first_tolerated(separator: Separator, model: Model) -> Array:
    """An active row may drift by its rounding if it is affine, and otherwise by any amount."""
    problem, tangents = separator.task.problem, model.tangents
    is_exempt = is_of(problem, tangents.row, "bounds") | varies(problem, tangents.row)
    drifts = where(is_exempt, jnp.inf, _DRIFT_ROUNDINGS * epsilon(tangents.terms) * tangents.terms)
    # A spare first entry takes the tangents that are of no constraint or bound.
    zeros = jnp.zeros(1 + excesses_at(separator.task, separator.here).size, drifts.dtype)

    def mark(index: Array, tolerated: Array) -> Array:
        place = 1 + _place_of(problem, entry(tangents.row, index))
        return with_entry(tolerated, place, entry(drifts, index))

    return lax.fori_loop(jnp.int32(0), jnp.int32(drifts.size), mark, zeros)[1:]


def _place_of(problem: Problem, row: Array) -> Array:
    """Where a constraint or a bound is in `tolerated`; -1 for any other row."""
    return where(is_of(problem, row, "constraints", "bounds"), row - 1, -1)
