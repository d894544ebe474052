"""From a solution within the tolerance to the solution itself, by Newton's method on its pieces.

Each pass minimizes a quadratic model, steps there, and draws the pieces' points nearer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    is_at,
    larger,
    ratio,
    select,
    smaller,
    zeros_like,
)
from jaxsimplex._derivatives import pieces as piecewise
from jaxsimplex._derivatives.bundle import Minimum, minimize_pieces
from jaxsimplex._derivatives.guessed import from_slots
from jaxsimplex._derivatives.pieces import (
    Pieces,
    groups,
    has_quadratic_pieces,
    is_among,
    needs_carrying,
)
from jaxsimplex._derivatives.refine import refined
from jaxsimplex._derivatives.seeds import (
    at_x_if_smooth,
    clear_of_kinks,
    heaviest,
    is_alone,
    moved,
    objective_first,
)
from jaxsimplex._derivatives.view import View
from jaxsimplex._guess.form import forms_of
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.probe import OBJECTIVE, UNPRICED, first_bound_row, first_wall_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import DEFAULT_TOL, Problem
from jaxsimplex._solver.loop import Clues, Result

_MOST_PASSES = 24
# The radius is this many times the last step, or grows or shrinks by as much.
_ROOM = 4.0
# A step may raise the value by one tolerance; or by this many from an answer that used slack.
_RISE = 16.0


class Polished(NamedTuple):
    """The solution, with the last model that was made on the way to it."""

    x: Array
    # Where the model was made.
    origin: Array
    setting: Setting
    minimum: Minimum
    hessian: Array | None
    is_converged: Array


class _State(NamedTuple):
    found: Polished
    view: View
    seeds: Pieces
    weights: Array
    last_length: Array
    num_passes: Array


@jax.jit
def polish(
    problem: Problem, result: Result, clues: Clues, is_solved: Array
) -> tuple[Result, Polished]:
    """The result at the polished point if that is as good, and the polished point in any case."""
    if clues.active_set is None:
        return _by_newton(problem, result, clues, is_solved)
    x, (slots, rows, is_known) = result.x, clues.active_set

    def as_guessed() -> tuple[Result, Polished]:
        return result, Polished(x, x, clues.setting, *from_slots(problem, x, slots, rows), is_known)

    if problem.structure.only_guess:
        return as_guessed()
    # Under `vmap` both branches run, and then the loop should end at once.
    is_wanted = is_solved & ~is_known
    return lax.cond(is_known, as_guessed, lambda: _by_newton(problem, result, clues, is_wanted))


def _by_newton(
    problem: Problem, result: Result, clues: Clues, is_solved: Array
) -> tuple[Result, Polished]:
    setting, (seeds, weights) = clues.setting, heaviest(clues.ledger)
    view = _first_view(problem, result, seeds)
    seeds = moved(problem, setting, view, seeds)

    def model(view: View, seeds: Pieces, weights: Array) -> Polished:
        # Moving a point may change its piece, and the weights belong to the old ones.
        hessian = piecewise.hessian(problem, at_x_if_smooth(problem, view, seeds), weights)
        seeds = at_x_if_smooth(problem, view, moved(problem, setting, view, seeds))
        suited = _with_soft_basis(problem, setting, view, hessian)
        minimum = minimize_pieces(problem, suited, view, seeds, hessian)
        return Polished(view.x, view.x, suited, minimum, hessian, jnp.zeros((), bool))

    def next_pass(state: _State) -> _State:
        return _stepped(problem, result, state, model(state.view, state.seeds, state.weights))

    def goes_on(state: _State) -> Array:
        return is_solved & ~state.found.is_converged & (state.num_passes < _MOST_PASSES)

    blank = zeros_like(jax.eval_shape(model, view, seeds, weights))
    blank, endless = (
        blank._replace(x=result.x, origin=result.x, setting=setting),
        view.scale * jnp.inf,
    )
    first = _State(blank, view, seeds, weights, endless, jnp.int32(0))
    found = lax.while_loop(goes_on, next_pass, first).found
    held, origin = found.minimum, view._replace(x=found.origin)
    pieces = clear_of_kinks(problem, setting, origin, held.pieces, held.gradients)
    found = found._replace(minimum=held._replace(pieces=pieces))
    if any(map(needs_carrying, groups(problem))):
        # At a norm's kink, huge curvatures must cancel against those of the very same pieces.
        last = piecewise.hessian(problem, found.minimum.pieces, found.minimum.weights)
        found = found._replace(hessian=last)
    better = refined(problem, result, found.setting, found.x, found.is_converged)
    return select(is_solved, better, result), found


def _first_view(problem: Problem, result: Result, seeds: Pieces) -> View:
    x, scale = result.x, jnp.where(result.scale > 0, result.scale, 1)
    # A variable near zero takes the others' size, or the distance over which the value doubles.
    slope = piecewise.plane_at(problem, seeds.points[0], seeds.points[0], seeds.rows[0])[1]
    unit = larger(jnp.abs(x).max(), ratio(scale, jnp.abs(slope).max(), 1))
    size, radius = larger(jnp.abs(x), smaller(unit, 1)), 16 * DEFAULT_TOL[x.dtype.itemsize] ** 0.5
    is_careful = jnp.any(seeds.rows >= first_wall_row(problem))
    return View(x, size, scale, jnp.full_like(scale, radius), is_careful)


def _with_soft_basis(
    problem: Problem, setting: Setting, view: View, hessian: Array | None
) -> Setting:
    """With the equalities solved for the least stiff variables, which spares the others' digits.

    An entropy's entries near zero are stiffer than the rest by as much as they are smaller.
    """
    if hessian is None or not problem.num_equalities or has_quadratic_pieces(problem):
        return setting
    stiffness = jnp.abs(hessian * jnp.eye(view.x.size, dtype=hessian.dtype)).sum(0) * view.size**2
    preference, movable = lax.rsqrt(1 + stiffness / view.scale), setting.lower < setting.upper
    return setting._replace(subspace=setting.equalities.subspace(view.x, movable, preference))


def _stepped(problem: Problem, result: Result, state: _State, found: Polished) -> _State:
    """The state after the model's step, or with a smaller radius if that went astray."""
    view, minimum, setting = state.view, found.minimum, found.setting
    length, reach = view.length(minimum.step), larger(view.radius, _ROOM**2 * view.resolution)
    is_sound = jnp.isfinite(length + minimum.weights.sum())
    is_cut_short = minimum.is_limited | (length > reach)
    x = view.x + jnp.where(is_sound, minimum.step * smaller(ratio(reach, length, 1), 1), 0)
    on_bounds = _on_held_bounds(problem, setting, minimum.pieces.rows, x)
    x = jnp.where(is_cut_short | view.is_careful, x, on_bounds)
    x = setting.place(jnp.clip(x, setting.lower, setting.upper))

    value = _value_inside_domain(problem, setting, x)
    rise = jnp.where(result.violation > 0, _RISE * view.scale, view.scale)
    rise *= larger(problem.tol, DEFAULT_TOL[x.dtype.itemsize])
    is_taken = is_sound & (value <= result.value + rise)
    radius = jnp.where(is_cut_short, _ROOM * reach, _radius_after(problem, view, length))
    view = view._replace(
        x=jnp.where(is_taken, x, view.x),
        radius=larger(jnp.where(is_taken, radius, smaller(length, reach) / _ROOM), view.resolution),
        is_careful=view.is_careful | ~is_sound | (value == jnp.inf),
    )
    is_converged = is_taken & ~is_cut_short & _is_converged(problem, state, found, length)
    found = found._replace(x=view.x, is_converged=is_converged)

    # A piece's point may have been outside the domain. The objective at x is sure to be inside.
    is_first = is_at(jnp.int32(0), x.size + 1)
    alone = state.seeds._replace(rows=jnp.where(is_first, state.seeds.rows, UNPRICED))
    held = objective_first(minimum.pieces, minimum.weights)
    return _State(
        select(is_taken | (state.num_passes == 0), found, state.found),
        view,
        *select(is_sound, held, (alone, is_first.astype(x.dtype))),
        jnp.where(is_taken, length, jnp.inf),
        state.num_passes + 1,
    )


def _value_inside_domain(problem: Problem, setting: Setting, x: Array) -> Array:
    """The objective, or inf where Newton's method could not go on."""
    value, gradient, _ = piecewise.plane_at(problem, x, x, jnp.int32(OBJECTIVE))
    worst = jnp.max(functions.values(problem, "constraints", x), initial=0)
    is_inside = setting.is_on_branch(problem, x)
    return jnp.where(is_inside & jnp.isfinite(value + gradient.sum() + worst), value, jnp.inf)


def _radius_after(problem: Problem, view: View, length: Array) -> Array:
    """Room for the step after a whole one of this length. Quadratics need much less."""
    needed = _ROOM * length
    if has_quadratic_pieces(problem):
        needed *= smaller(length, 1)
    return jnp.where(length <= 2 * view.resolution, 0, needed)


def _is_converged(problem: Problem, state: _State, found: Polished, length: Array) -> Array:
    """Whether the model that gave a step of this length is as good at the step's end."""
    view, minimum, eps = state.view, found.minimum, epsilon(length)
    is_own_model = forms_of(problem.structure).has_one_hessian
    if found.hessian is None or (is_own_model and not any(map(needs_carrying, groups(problem)))):
        return jnp.ones((), bool)
    is_near = _is_near(problem, view, minimum.pieces)
    if not has_quadratic_pieces(problem):
        # The Hessian was taken at the old points. At a vertex it hardly matters.
        old = at_x_if_smooth(problem, view, state.seeds)
        is_near &= _is_near(problem, view, old) | ~minimum.slots.is_free.any()

    # The Hessian of the first pass rests on the ledger's weights.
    is_later = state.num_passes > 0
    has_stalled = (length > state.last_length / 2) & (length <= _ROOM**2 * view.resolution)
    # A variable near a wall may move by little, and yet by many times its distance from it.
    is_calm = dot(dot(found.hessian, minimum.step), minimum.step) <= eps / 256 * view.scale
    is_exact = is_calm & (has_stalled | (length <= max(4 * eps, 1e-11)))
    # Pieces that are carried limit the accuracy, so there is no need to go as far.
    has_kink = is_among(problem, minimum.pieces.rows, needs_carrying) & ~is_alone(minimum.pieces)
    is_enough = has_stalled | (is_later & (length <= view.resolution))
    return is_near & jnp.where(has_kink.any(), is_enough, is_exact)


def _is_near(problem: Problem, view: View, pieces: Pieces) -> Array:
    is_far = jax.vmap(view.length)(pieces.points - view.x[None]) > 3 * view.resolution
    return ~jnp.any(is_far & is_among(problem, pieces.rows, needs_carrying))


def _on_held_bounds(problem: Problem, setting: Setting, rows: Array, x: Array) -> Array:
    places = first_bound_row(problem) + jnp.arange(2 * x.size, dtype=jnp.int32)
    on_lower, on_upper = lax.map(lambda place: jnp.any(rows == place), places).reshape(2, -1)
    return jnp.where(on_lower, setting.lower, jnp.where(on_upper, setting.upper, x))
