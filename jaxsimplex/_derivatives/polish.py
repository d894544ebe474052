"""From a solution within the tolerance to the solution itself, by Newton's method on its pieces.

Each pass minimizes a quadratic model, steps there, and draws the pieces' points nearer.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import larger, ratio, select, smaller, zeros_like
from jaxsimplex._derivatives import pieces as piecewise
from jaxsimplex._derivatives.bundle import minimize_pieces
from jaxsimplex._derivatives.flat_norms import every_norm, first_nearness, flattened
from jaxsimplex._derivatives.guessed import from_slots
from jaxsimplex._derivatives.pieces import Pieces, has_carried_pieces, has_quadratic_pieces
from jaxsimplex._derivatives.refine import refined
from jaxsimplex._derivatives.seeds import (
    at_x_if_smooth,
    clear_of_kinks,
    from_ledger,
    moved,
    spread_out,
)
from jaxsimplex._derivatives.strides import (
    Polished,
    Progress,
    first_progress,
    stepped,
    with_own_hessian,
)
from jaxsimplex._derivatives.view import View
from jaxsimplex._oracle.rows import first_wall_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import DEFAULT_TOL, Problem
from jaxsimplex._solver.loop import Clues, Result

_MOST_PASSES = 24


@jax.jit
def polish(
    problem: Problem, result: Result, clues: Clues, is_solved: Array
) -> tuple[Result, Polished]:
    """The result at the polished point if that is as good, and the polished point in any case."""
    if clues.active_set is None:
        return _by_newton(problem, result, clues, is_solved)
    x, (slots, rows, is_known) = result.x, clues.active_set

    def as_guessed() -> tuple[Result, Polished]:
        model = from_slots(problem, x, slots, rows)
        none_flat = every_norm(problem, False)
        return result, Polished(x, x, clues.setting, *model, is_known, is_known, none_flat)

    if problem.structure.only_guess:
        return as_guessed()
    # Under `vmap` both branches run, and then the loop should end at once.
    is_wanted = is_solved & ~is_known
    return lax.cond(is_known, as_guessed, lambda: _by_newton(problem, result, clues, is_wanted))


def _by_newton(
    problem: Problem, result: Result, clues: Clues, is_solved: Array
) -> tuple[Result, Polished]:
    setting, (seeds, weights) = clues.setting, from_ledger(clues.ledger)
    view = _first_view(problem, result, seeds)
    nearness = first_nearness(problem, view)

    def next_pass(state: Progress) -> Progress:
        flat = flattened(problem, state.nearness.marks)
        # Moving a point may change its piece, and the weights belong to the old ones.
        old = spread_out(problem, setting, state.view, state.seeds)
        weighted = at_x_if_smooth(problem, state.view, old), state.weights
        last, is_spent = state.found.minimum, state.num_passes == _MOST_PASSES - 1

        def after_step(hessian: Array | None) -> Progress:
            seeds = state.seeds._replace(points=state.seeds.points + state.haste.leap[None])
            found = _modelled(flat, setting, state.view, seeds, hessian)
            return stepped(problem, result, state, found)

        if not has_carried_pieces(problem):
            return after_step(piecewise.hessian(flat, *weighted))
        # At a norm's kink, huge curvatures must cancel against those of the very same pieces.
        may_end = (state.num_settled > 0) | is_spent
        weighted = select(may_end, (last.pieces, last.weights), weighted)
        # The second pass has the first's points, and no step between vertices needs a Hessian.
        may_keep = (state.num_passes == 1) | ((state.num_passes > 0) & ~last.slots.is_free.any())
        hessian = lax.cond(
            may_keep & (state.haste.reach > 0) & ~may_end,
            lambda: state.found.hessian,
            lambda: piecewise.hessian(flat, *weighted),
        )
        found = with_own_hessian(state, hessian)
        ended = state._replace(found=found, num_passes=state.num_passes + 1)
        return lax.cond(found.is_converged | is_spent, lambda: ended, lambda: after_step(hessian))

    def goes_on(state: Progress) -> Array:
        return is_solved & ~state.found.is_converged & (state.num_passes < _MOST_PASSES)

    flat = flattened(problem, nearness.marks)
    hessian = piecewise.hessian.eval_shape(flat, seeds, weights)
    blank = zeros_like(_modelled.eval_shape(flat, setting, view, seeds, hessian))
    blank = blank._replace(x=result.x, origin=result.x, setting=setting)
    first = first_progress(problem, blank, view, seeds, weights, nearness)
    found = lax.while_loop(goes_on, next_pass, first).found
    held, origin = found.minimum, view._replace(x=found.origin)
    flat = flattened(problem, found.flat_norms)
    pieces = clear_of_kinks(flat, setting, origin, held.pieces, held.gradients)
    found = found._replace(minimum=held._replace(pieces=pieces))
    better = refined(problem, result, found.setting, found.x, found.is_converged)
    return select(is_solved, better, result), found


# Jitted, so that the trace which finds its shapes is cached.
@jax.jit
def _modelled(
    problem: Problem, setting: Setting, view: View, seeds: Pieces, hessian: Array | None
) -> Polished:
    seeds = at_x_if_smooth(problem, view, moved(problem, setting, view, seeds))
    suited = _with_soft_basis(problem, setting, view, hessian)
    minimum = minimize_pieces(problem, suited, view, seeds, hessian)
    no = jnp.zeros((), bool)
    return Polished(view.x, view.x, suited, minimum, hessian, no, ~no, problem.flat_norms or {})


def _first_view(problem: Problem, result: Result, seeds: Pieces) -> View:
    x, scale = result.x, jnp.where(result.scale > 0, result.scale, 1)
    # A variable near zero takes the others' size, or the distance over which the value doubles.
    slope = piecewise.tangent_plane(problem, seeds.rows[0], seeds.points[0])[1]
    unit = larger(jnp.abs(x).max(), ratio(scale, jnp.abs(slope).max(), 1))
    size, radius = larger(jnp.abs(x), smaller(unit, 1)), 16 * DEFAULT_TOL[x.dtype.itemsize] ** 0.5
    is_careful = jnp.any(seeds.rows >= first_wall_row(problem))
    is_rough = jnp.asarray(has_carried_pieces(problem))
    return View(x, size, scale, jnp.full_like(scale, radius), is_careful, is_rough)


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
    return setting._replace(
        subspace=setting.equalities.subspace(view.x, movable, preference, problem.data_eps)
    )
