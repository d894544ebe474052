"""Minimize the quadratic model: hold the most violated cut, until there is none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import entry, epsilon, is_at, natural_size, rough_argmax, select, with_entry
from jaxsimplex._guess.columns import column
from jaxsimplex._guess.form import forms_of
from jaxsimplex._guess.model import Local, Model, SlotCut, excesses, margin
from jaxsimplex._guess.slots import pivot
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import UNPRICED
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# A held row is passed over until the pivots' errors exceed this many of its roundings.
_DRIFT = 4.0


class Pivoting(NamedTuple):
    model: Model
    move: Array
    # The excess up to which each row is passed over.
    tolerated: Array
    # The cut that is to be held next. Its row is `UNPRICED` if there is none.
    cut: SlotCut
    num_steps: Array
    # The held cuts contradicted a row: by mere rounding, or by more.
    has_forgiven: Array
    has_failed: Array


def minimize_model(
    problem: Problem, setting: Setting, local: Local, model: Model, move: Array, most_steps: Array
) -> Pivoting:
    """Go on from `move`, which minimizes the model on the cuts that are held."""
    x, subspace, count = local.x, setting.subspace, problem.num_constraints
    forms, size = forms_of(problem.structure), natural_size(x)
    if count:
        pull_back = functions.linearize(problem, "constraints", x)[1]
        push_forward = jax.vjp(pull_back, jnp.zeros_like(local.rows))[1]

    def cut_of(index: Array, point: Array, value: Array, gradient: Array) -> SlotCut:
        height = value + jnp.sum(gradient * (subspace.lift(x) - point))
        is_exact = (index >= count) & jnp.all(subspace.free | (gradient == 0))
        steepness = jnp.where(is_exact, 0, jnp.abs(gradient))
        terms = jnp.sum(steepness * (subspace.sizes(point) + jnp.abs(x - point)))
        kept = None if model.cuts.point is None else point
        return SlotCut(index + 1, height, terms, subspace.reduce(gradient), steepness, kept)

    def from_model(target: Array, tolerated: Array) -> SlotCut:
        rows = local.rows + push_forward(target - x)[0] if count else local.rows
        excess = excesses(setting, rows, target) - tolerated
        index = rough_argmax(excess)
        gradient = is_at(index - count - x.size, x.size).astype(x.dtype)
        gradient -= is_at(index - count, x.size).astype(x.dtype)
        is_violated = entry(excess, index) > 0
        if count:
            gradient = lax.cond(
                is_violated & (index < count),
                lambda: column(pull_back, index, rows),
                lambda: gradient,
            )
        cut = cut_of(index, x, entry(excesses(setting, local.rows, x), index), gradient)
        return cut._replace(row=jnp.where(is_violated, cut.row, UNPRICED))

    def from_functions(target: Array, tolerated: Array) -> SlotCut:
        """Another piece of a row. A curved row that is held has its curvature in the model."""
        point = setting.place(jnp.clip(target, setting.lower, setting.upper))
        passed = tolerated[:count]
        rows, pull_back = functions.linearize(problem, "constraints", point)
        excess = rows - (jnp.where(passed > 0, jnp.inf, 0) if forms.has_curved_rows else passed)
        index = rough_argmax(jnp.where(rows < jnp.inf, excess, 0))
        cut = cut_of(
            index, point, entry(rows, index), pull_back(is_at(index, count).astype(x.dtype))
        )
        is_violated = (entry(excess, index) > 0) & jnp.isfinite(cut.height)
        is_violated &= setting.is_on_branch(problem, point)
        return cut._replace(row=jnp.where(is_violated, cut.row, UNPRICED))

    def with_next_cut(state: Pivoting) -> Pivoting:
        asked = subspace.lift(x + state.move), state.tolerated
        cut = from_model(*asked)
        if not forms.has_affine_rows:
            cut = lax.cond(cut.row == UNPRICED, lambda: from_functions(*asked), lambda: cut)
        return state._replace(cut=cut)

    def advance(state: Pivoting) -> Pivoting:
        state = with_next_cut(state)
        start = (state, jnp.zeros((), x.dtype), state.cut.row != UNPRICED)
        return lax.while_loop(lambda c: c[2] & (c[0].num_steps < most_steps), toward_cut, start)[0]

    def toward_cut(carry: tuple[Pivoting, Array, Array]) -> tuple[Pivoting, Array, Array]:
        state, price, _ = carry
        model, cut = state.model, state.cut
        aim = margin(problem, setting, cut.steepness, x + state.move)
        violation = cut.height + jnp.sum(cut.normal * state.move) + aim
        length = jnp.sum(jnp.abs(cut.normal) * size)
        slots, move, rise, slot, holds = pivot(
            model.slots, model.curvature, cut.normal, length, jnp.maximum(violation, 0)
        )
        is_possible, here = rise < jnp.inf, is_at(slot, x.size)
        slots = slots._replace(prices=jnp.where(here & holds, price + rise, slots.prices))
        old = jax.tree.map(lambda stack: entry(stack, slot), model.cuts)
        new = cut._replace(row=jnp.where(holds, cut.row, UNPRICED))
        new = select(is_possible, new, old)

        rows = jnp.arange(1, state.tolerated.size + 1, dtype=jnp.int32)
        tolerated = jnp.where((rows == old.row) & is_possible, 0, state.tolerated)
        drift = jnp.where(cut.row > count, jnp.inf, _DRIFT * (aim + epsilon(x) * cut.terms))
        tolerated = jnp.where(rows == cut.row, jnp.where(is_possible, drift, jnp.inf), tolerated)
        is_rounding = (violation <= epsilon(x) ** 0.5 * length) | (length == 0)
        state = Pivoting(
            Model(model.curvature, slots, with_entry(model.cuts, slot, new)),
            state.move + move,
            tolerated,
            cut,
            state.num_steps + 1,
            state.has_forgiven | ~is_possible,
            ~is_possible & ~is_rounding,
        )
        return state, price + rise, is_possible & ~holds

    def goes_on(state: Pivoting) -> Array:
        return (state.cut.row != UNPRICED) & ~state.has_failed & (state.num_steps < most_steps)

    no = jnp.zeros((), bool)
    blank = jax.tree.map(lambda stack: jnp.zeros_like(stack[0]), model.cuts)
    tolerated = _held_rows(problem, model)
    end = lax.while_loop(
        goes_on, advance, Pivoting(model, move, tolerated, blank, jnp.int32(0), no, no)
    )
    return end._replace(has_failed=end.has_failed | (end.cut.row != UNPRICED))


def _held_rows(problem: Problem, model: Model) -> Array:
    """What is tolerated at first: rounding in the constraints that are held, and any in bounds."""
    cuts, count = model.cuts, problem.num_constraints
    drifts = jnp.where(cuts.row > count, jnp.inf, _DRIFT * epsilon(cuts.terms) * cuts.terms)
    zeros = jnp.zeros(1 + count + 2 * cuts.row.size, drifts.dtype)

    def mark(slot: Array, tolerated: Array) -> Array:
        return with_entry(tolerated, jnp.maximum(entry(cuts.row, slot), 0), entry(drifts, slot))

    return lax.fori_loop(jnp.int32(0), jnp.int32(cuts.row.size), mark, zeros)[1:]
