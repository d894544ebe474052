"""How far each pass of the polish goes, how near it then looks, and when it has arrived."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, is_at, larger, ratio, select, smaller
from jaxsimplex._derivatives.bundle import Minimum
from jaxsimplex._derivatives.flat_norms import Nearness
from jaxsimplex._derivatives.pieces import (
    Pieces,
    has_carried_pieces,
    has_quadratic_pieces,
    is_among,
    needs_carrying,
    tangent_plane,
)
from jaxsimplex._derivatives.seeds import is_alone, moved, nudged_off_norms, objective_first
from jaxsimplex._derivatives.view import View
from jaxsimplex._guess.form import forms_of
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import OBJECTIVE, UNPRICED, first_bound_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import DEFAULT_TOL, BySlot, Problem
from jaxsimplex._solver.loop import Result

# The radius is this many times the last step, or grows or shrinks by as much.
_ROOM = 4.0
# A step may raise the value by one tolerance; or by this many from an answer that used slack.
_RISE = 16.0
# Before this many passes, short steps that do not shrink may yet be closing in on a norm's kink.
_PATIENCE = 5
# The share by which a last step may turn the slopes, by item size. The weights are off by as much.
_MOST_TURN = {4: 1e-3, 8: 1.5e-6}
# Smooth pieces turn their slopes by a few times the step's length, and a norm's kink by far more.
_SHARP = 32.0
# How often `respond` corrects its answer.
CORRECTIONS = 4


class Polished(NamedTuple):
    """The solution, with the last model that was made on the way to it."""

    x: Array
    # Where the model was made.
    origin: Array
    setting: Setting
    minimum: Minimum
    hessian: Array | None
    is_converged: Array
    # Whether the slots' directions fit the Hessian well enough for corrections to converge.
    is_correctable: Array
    # Marks the norms that the model took to be flat.
    flat_norms: BySlot


class Haste(NamedTuple):
    """Carried pieces are sought at once as near as Newton's method should come: a step squared.

    That halves the passes. It ends for good at the first step that does not bear it out.
    """

    # How far a step may go beyond so small a radius, or zero once haste has ended.
    reach: Array
    # The last step, if it left the radius. The pieces' points follow it, to keep their sides.
    leap: Array


class Progress(NamedTuple):
    found: Polished
    view: View
    seeds: Pieces
    weights: Array
    nearness: Nearness
    haste: Haste
    last_length: Array
    # How many passes in a row have had next to no step to take.
    num_settled: Array
    num_passes: Array


def first_progress(
    problem: Problem, blank: Polished, view: View, seeds: Pieces, weights: Array, nearness: Nearness
) -> Progress:
    haste, none = Haste(jnp.zeros_like(view.radius), jnp.zeros_like(view.x)), jnp.int32(0)
    if has_carried_pieces(problem):
        haste = haste._replace(reach=view.radius)
        view = view._replace(radius=larger(view.radius**2, view.resolution))
        seeds = nudged_off_norms(problem, blank.setting, view, seeds)
    else:
        seeds = moved(problem, blank.setting, view, seeds)
    return Progress(blank, view, seeds, weights, nearness, haste, view.scale * jnp.inf, none, none)


def stepped(problem: Problem, result: Result, state: Progress, found: Polished) -> Progress:
    """The progress after the model's step, or with a smaller radius if that went astray."""
    view, minimum, setting = state.view, found.minimum, found.setting
    length = view.length(minimum.step)
    reach = larger(larger(view.radius, state.haste.reach), _ROOM**2 * view.resolution)
    is_sound = jnp.isfinite(length + minimum.weights.sum())
    is_cut_short = minimum.is_limited | (length > reach)
    x = view.x + jnp.where(is_sound, minimum.step * smaller(ratio(reach, length, 1), 1), 0)
    on_bounds = _on_held_bounds(problem, setting, minimum.pieces.rows, x)
    x = jnp.where(is_cut_short | view.is_careful, x, on_bounds)
    x = setting.place(jnp.clip(x, setting.lower, setting.upper))

    value = _value_inside_domain(problem, setting, x)
    rise = jnp.where(result.violation > 0, _RISE * view.scale, view.scale)
    rise *= larger(problem.aim, DEFAULT_TOL[x.dtype.itemsize])
    is_taken = is_sound & (value <= result.value + rise)
    is_whole = is_taken & ~is_cut_short
    was_hasty, is_sharp = is_whole & (state.haste.reach > 0), _turn(view, found) > _SHARP * length
    is_hasty = was_hasty & ~is_sharp
    haste = Haste(
        jnp.where(is_hasty, _ROOM * length, 0),
        jnp.where(is_hasty & (length > view.radius), x - view.x, 0),
    )
    radius = jnp.where(is_cut_short, _ROOM * reach, _radius_after(problem, view, found, is_hasty))
    # The first Hessian, from the solve's own points, can be far too steep at a norm's kink.
    radius = jnp.where(was_hasty & is_sharp, larger(radius, view.radius), radius)
    x = jnp.where(is_taken, x, view.x)
    nearness = state.nearness.after_step(problem, x, is_taken, is_whole)
    # The kinks of the flat norms must stay within the radius, or the next step would fail too.
    retreat = larger(smaller(length, reach) / _ROOM, _ROOM * nearness.way_to_kinks(x))
    view = view._replace(
        x=x,
        radius=larger(jnp.where(is_taken, radius, retreat), view.resolution),
        is_careful=view.is_careful | ~is_sound | (value == jnp.inf),
        is_rough=jnp.zeros((), bool),
    )
    is_settled = is_whole & ~state.view.is_rough & nearness.agrees_with(state.nearness)
    is_settled &= _is_settled(problem, state, found, length)
    found = found._replace(x=view.x, is_converged=is_settled & (not has_carried_pieces(problem)))

    # A piece's point may have been outside the domain. The objective at x is sure to be inside.
    is_first = is_at(jnp.int32(0), x.size + 1)
    alone = state.seeds._replace(rows=jnp.where(is_first, state.seeds.rows, UNPRICED))
    held = objective_first(minimum.pieces, minimum.weights)
    return Progress(
        select(is_taken | (state.num_passes == 0), found, state.found),
        view,
        *select(is_sound, held, (alone, is_first.astype(x.dtype))),
        nearness,
        haste,
        jnp.where(is_taken, length, jnp.inf),
        jnp.where(is_settled, state.num_settled + 1, 0),
        state.num_passes + 1,
    )


def with_own_hessian(state: Progress, hessian: Array) -> Polished:
    """The last model of carried pieces with their own Hessian, and whether it is the final one.

    Its directions were made for an earlier Hessian, and each correction in `respond` leaves the
    share `misfit` of the error. A small one is worth one more pass, and no more.
    """
    found, slots = state.found, state.found.minimum.slots
    free = jnp.where(slots.is_free[:, None], slots.directions[:, :-1], 0)
    products = lax.map(lambda row: dot(free, dot(hessian, row)), free)
    misfit = jnp.abs(products - jnp.diag(slots.is_free).astype(free.dtype)).sum(1).max()
    is_negligible = misfit**CORRECTIONS <= epsilon(misfit) ** (2 / 3)
    return found._replace(
        hessian=hessian,
        is_correctable=misfit < 1,
        is_converged=state.num_settled >= jnp.where(is_negligible, 1, 2),
    )


def _value_inside_domain(problem: Problem, setting: Setting, x: Array) -> Array:
    """The objective, or inf where Newton's method could not go on."""
    value, gradient = tangent_plane(problem, jnp.int32(OBJECTIVE), x)
    worst = jnp.max(functions.values(problem, "constraints", x), initial=0)
    is_inside = setting.is_on_branch(problem, x)
    return jnp.where(is_inside & jnp.isfinite(value + gradient.sum() + worst), value, jnp.inf)


def _radius_after(problem: Problem, view: View, found: Polished, is_hasty: Array) -> Array:
    """Room for the step after a whole one: its square, for quadratics or in haste."""
    length = view.length(found.minimum.step)
    shrink = jnp.where(is_hasty | has_quadratic_pieces(problem), smaller(length, 1), 1)
    # The pieces of a norm must go on surrounding its kink, which may be as far off as the step.
    least = jnp.where(_spoils_weights(view, found), _ROOM * length, 0)
    return jnp.where(length <= _ROOM * view.resolution, least, _ROOM * length * shrink)


def _turn(view: View, found: Polished) -> Array:
    """The share by which the step turns the slopes. At a norm's kink even a short one does much."""
    if found.hessian is None:
        return jnp.zeros_like(view.radius)
    minimum = found.minimum
    change = dot(jnp.abs(dot(found.hessian, minimum.step)), view.size)
    slope = dot(dot(jnp.abs(minimum.weights), jnp.abs(minimum.gradients)), view.size)
    return ratio(change, slope)


def _spoils_weights(view: View, found: Polished) -> Array:
    return _turn(view, found) > _MOST_TURN[view.x.dtype.itemsize]


def _is_settled(problem: Problem, state: Progress, found: Polished, length: Array) -> Array:
    """Whether the model that gave a step of this length is as good at the step's end."""
    view, minimum, eps = state.view, found.minimum, epsilon(length)
    is_own_model = forms_of(problem.structure).has_one_hessian
    if found.hessian is None or (is_own_model and not has_carried_pieces(problem)):
        return jnp.ones((), bool)
    is_carried = is_among(problem, minimum.pieces.rows, needs_carrying)
    is_far = jax.vmap(view.length)(minimum.pieces.points - view.x[None]) > 3 * view.resolution

    has_stalled = (length > state.last_length / 2) & (length <= _ROOM**2 * view.resolution)
    # A variable near a wall may move by little, and yet by many times its distance from it.
    is_calm = dot(dot(found.hessian, minimum.step), minimum.step) <= eps / 256 * view.scale
    is_exact = is_calm & (has_stalled | (length <= max(4 * eps, 1e-11)))
    # Pieces that are carried limit the accuracy, so there is no need to go as far. But the Hessian
    # of the first pass rests on the ledger's weights.
    has_kink = jnp.any(is_carried & ~is_alone(minimum.pieces))
    is_short = (state.num_passes > 0) & (length <= _ROOM * view.resolution)
    is_at_rounding = has_stalled & (state.num_passes >= _PATIENCE)
    is_enough = jnp.where(_spoils_weights(view, found), is_at_rounding, has_stalled | is_short)
    return ~jnp.any(is_far & is_carried) & jnp.where(has_kink, is_enough, is_exact)


def _on_held_bounds(problem: Problem, setting: Setting, rows: Array, x: Array) -> Array:
    places = first_bound_row(problem) + jnp.arange(2 * x.size, dtype=jnp.int32)
    on_lower, on_upper = lax.map(lambda place: jnp.any(rows == place), places).reshape(2, -1)
    return jnp.where(on_lower, setting.lower, jnp.where(on_upper, setting.upper, x))
