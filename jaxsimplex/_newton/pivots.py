"""Minimize the quadratic model: hold the most violated cut, until there is none.

Fewer pieces may prove a minimum than meet there: two do for `sum(abs(x))`. So at the end the
functions are probed along a free direction, and any new piece is held with no weight.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, select, where, with_entry
from jaxsimplex._backend.xla import once, repeat
from jaxsimplex._newton.cuts import Cut, length_of, margin, seeded
from jaxsimplex._newton.local import named, varies
from jaxsimplex._newton.model import Model, excesses_at
from jaxsimplex._newton.separation import Separator
from jaxsimplex._newton.slots import pivot
from jaxsimplex._oracle.rows import NO_ROW, is_of
from jaxsimplex._problem.problem import Problem

# A held row is passed over until the pivots' errors exceed this many of its roundings.
_DRIFT = 4.0


class Pivoting(NamedTuple):
    model: Model
    move: Array
    # The excess up to which each constraint and bound is passed over.
    tolerated: Array
    is_probing: Array
    is_done: Array
    num_steps: Array
    # The held cuts contradicted a row: by mere rounding, or by more.
    has_forgiven: Array
    has_failed: Array


class _Approach(NamedTuple):
    """On the way to a cut: its multiplier so far, and whether it is still to be held."""

    state: Pivoting
    multiplier: Array
    is_due: Array


def minimize_model(separator: Separator, model: Model, move: Array, most_steps: Array) -> Pivoting:
    """Go on from `move`, which minimizes the model on the cuts that are held."""
    problem, no = separator.task.problem, jnp.zeros((), bool)
    probes = bool(named(problem)) and model.curvature is not None

    def separated(state: Pivoting) -> tuple[Cut, _Approach]:
        slots, is_probing = state.model.slots, state.is_probing if probes else None
        cut = separator.violated(state.move, state.tolerated, slots, is_probing)
        is_found = cut.row != NO_ROW
        begins = ~is_found & ~state.is_probing & slots.is_free.any() if probes else no
        state = state._replace(is_done=~is_found & ~begins, is_probing=state.is_probing | begins)
        return cut, _Approach(state, jnp.zeros((), move.dtype), is_found)

    def has_work(state: Pivoting) -> Array:
        return ~state.is_done & (state.num_steps < most_steps)

    def hold_one(state: Pivoting) -> Pivoting:
        cut, first = separated(state)
        return lax.while_loop(
            lambda now: now.is_due & (now.state.num_steps < most_steps),
            functools.partial(_toward, separator, cut, probes),
            first,
        ).state

    def pivot_once(carry: tuple[Cut, _Approach]) -> tuple[Cut, _Approach]:
        cut, now = select(carry[1].is_due, carry, separated(carry[1].state))
        return cut, select(now.is_due, _toward(separator, cut, probes, now), now)

    first = Pivoting(model, move, _held_rows(separator, model), no, no, jnp.int32(0), no, no)
    if problem.is_on_cpu:
        return lax.while_loop(has_work, hold_one, first)
    # The same pivots in one loop, since an accelerator would wait at each test of the inner one.
    any_cut = jax.tree.map(lambda stack: stack[0], model.cuts)
    carry = any_cut, _Approach(first, jnp.zeros((), move.dtype), no)
    with jax.named_scope("pivots"):
        return repeat(lambda carry: has_work(carry[1].state), pivot_once, carry)[1].state


def _toward(separator: Separator, cut: Cut, probes: bool, carry: _Approach) -> _Approach:
    """One pivot."""
    (state, multiplier, _), problem, local = carry, separator.task.problem, separator.local
    model, x = state.model, local.x + state.move[: local.x.size]
    aim = margin(separator.task, cut, x)
    violation = larger(cut.height + dot(cut.normal, state.move) + aim, 0)
    length, may_drop = length_of(separator.task, cut, local.x), model.slots.is_held
    if probes:
        violation, may_drop = where(state.is_probing, 0, violation), may_drop & ~state.is_probing
    slots, move, rise, slot, holds = pivot(
        model.slots, model.curvature, cut.normal, length, once(violation), may_drop
    )
    is_possible, here = rise < jnp.inf, is_at(slot, slots.multipliers.size)
    slots = slots._replace(multipliers=where(here & holds, multiplier + rise, slots.multipliers))
    old = jax.tree.map(lambda stack: entry(stack, slot), model.cuts)
    new = select(is_possible, cut.with_row(where(holds, cut.row, NO_ROW)), old)

    places, index = jnp.arange(state.tolerated.size, dtype=jnp.int32), _place_of(problem, cut.row)
    tolerated = where((places == _place_of(problem, old.row)) & is_possible, 0, state.tolerated)
    drift = _DRIFT * (aim + epsilon(x) * cut.terms)
    drift = where(is_possible & ~is_of(problem, cut.row, "bounds"), drift, jnp.inf)
    tolerated = where(places == index, drift, tolerated)
    # The rounding of its data can leave a flat set slightly empty.
    share = max(epsilon(x) ** 0.5, 8 * problem.given_eps)
    has_failed = ~is_possible & (violation > share * length) & (length > 0)
    model, move = (
        Model(model.curvature, slots, with_entry(model.cuts, slot, new)),
        state.move + move,
    )
    state = Pivoting(
        model,
        _on_held_cuts(separator, model, move) if probes else move,
        tolerated,
        state.is_probing,
        has_failed | (~is_possible & is_of(problem, cut.row, *seeded(problem))),
        state.num_steps + 1,
        state.has_forgiven | ~is_possible,
        has_failed,
    )
    return _Approach(state, multiplier + rise, is_possible & ~holds)


def _on_held_cuts(separator: Separator, model: Model, move: Array) -> Array:
    """The move, with what rounding has taken it off the held cuts put right.

    Under a weak curvature the first move is huge, and its rounding outlasts it. The step would end
    so far from the kinks that their pieces would be dropped.
    """
    _, slots, cuts = model
    x = separator.local.x + move[: separator.local.x.size]
    misses = cuts.height + dot(cuts.normal, move) + margin(separator.task, cuts, x)
    return move - dot(where(slots.is_held, misses, 0), slots.directions)


def _held_rows(separator: Separator, model: Model) -> Array:
    """What is tolerated at first: rounding in affine rows that are held, and any in the others."""
    problem, cuts = separator.task.problem, model.cuts
    is_exempt = is_of(problem, cuts.row, "bounds") | varies(problem, cuts.row)
    drifts = where(is_exempt, jnp.inf, _DRIFT * epsilon(cuts.terms) * cuts.terms)
    zeros = jnp.zeros(1 + excesses_at(separator.task, separator.local).size, drifts.dtype)

    def mark(slot: Array, tolerated: Array) -> Array:
        return with_entry(
            tolerated, 1 + _place_of(problem, entry(cuts.row, slot)), entry(drifts, slot)
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(drifts.size), mark, zeros)[1:]


def _place_of(problem: Problem, row: Array) -> Array:
    """That of a constraint or a bound in `tolerated`, or else -1."""
    return where(is_of(problem, row, "constraints", "bounds"), row - 1, -1)
