"""Newton's method: minimize a quadratic model, step toward its minimum, and begin again.

A model is used again for as long as the steps shrink fast. For a QP that is iterative refinement.
The guess begins at the start, and the polish at a solution, with the pieces that proved it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, smaller, where, zeros_like
from jaxsimplex._newton import model as models
from jaxsimplex._newton import resolution, stages
from jaxsimplex._newton.cuts import Cut, seeded, seeds_at
from jaxsimplex._newton.line_search import backtrack
from jaxsimplex._newton.local import (
    Local,
    Piece,
    evaluate,
    has_hessian,
    has_level,
    is_own_model,
    with_level,
)
from jaxsimplex._newton.pivots import minimize_model
from jaxsimplex._newton.residuals import Residuals, residuals_at
from jaxsimplex._newton.separation import Separator
from jaxsimplex._newton.state import FAILED, NEW, ROOM, SAME, Iterate, Step
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle.rows import NO_ROW, is_of
from jaxsimplex._program.forms import AFFINE

_MOST_BACKTRACKS = 20
# In units of `natural_size`, by item size: where a linear program begins. Refinement restores the
# digits that this costs. Other models of the guess are trusted for a few units only.
_FAR, _NEAR = {4: 1e3, 8: 1e6}, 4.0
# The pivots that the polish allows a model, for each slot. A norm near its limit takes about 10.
_PIVOTS = 24


def iterate(task: Task, start: Array, pieces: Piece, weights: Array, is_wanted: Array) -> Iterate:
    """The last iterate. The first Hessian is that of the weighted pieces."""
    zero, zeros = jnp.zeros((), start.dtype), jnp.zeros_like(weights)
    none, no = jnp.int32(0), jnp.zeros((), bool)
    # A solve leaves its kinks about as far off as its gap, or farther if they are weak.
    tie = smaller(larger(100 * task.problem.aim, resolution.tie(start)), 1e-2)
    shapes = jax.eval_shape(lambda: evaluate(task, start, pieces, weights, (tie, tie))[0])
    # The first step goes nowhere, so that the functions are compiled at one place less.
    state = Iterate(
        zeros_like(shapes)._replace(x=start),
        models.unbuilt(task.problem, pieces, weights),
        Step(start, zero, zero, jnp.int32(1), no),
        Residuals(
            zeros, zeros, zeros, with_level(task.problem, 0 * start, 0), zero, zero, zero, no
        ),
        origin=start,
        was_done=no,
        ties=(tie, tie),
        stray=zero,
        stage=where(is_wanted, jnp.asarray(SAME), FAILED),
        **dict.fromkeys(("num_models", "num_uses", "num_short", "num_steps", "num_evals"), none),
    )

    def turn(state: Iterate) -> Iterate:
        # In a batch that runs in step, a finished problem takes every later turn too. With no tries
        # it fails at once, and so keeps none of the loops below waiting. That result is discarded.
        tries = where(state.stage == SAME, state.step.most_tries, 0)
        state = state._replace(step=state.step._replace(most_tries=tries))
        no_seeds = state.model.cuts.with_row(jnp.full_like(pieces.row, NO_ROW))
        # Under `vmap`, a branch would make a model for every step, and a loop only if one is due.
        state, seeds = lax.while_loop(
            lambda carry: (carry[0].stage == NEW) & stages.may_remodel(task, carry[0]),
            lambda carry: _remodelled(task, carry[0]),
            (_arrived(task, state), no_seeds if seeded(task.problem) else None),
        )
        aim = functools.partial(_aimed, task, seeds)
        return lax.cond(state.stage == SAME, aim, lambda same: same, state)

    return lax.while_loop(lambda now: now.stage == SAME, turn, state)


def _remodelled(task: Task, state: Iterate) -> tuple[Iterate, Cut | None]:
    """With a new model, and the cuts that it is to try first."""
    x = state.local.x
    seeds = seeds_at(task, state.local, state.model.cuts.piece) if seeded(task.problem) else None
    model, slope, is_convex = models.build(
        task, state.local, state.model, seeds, _radius(task, state), _ridge(task, state)
    )
    slopes = dot(model.slots.directions, slope)
    multipliers = where(model.slots.is_held, larger(-slopes, 0), 0)
    state = state._replace(
        model=model,
        residuals=state.residuals._replace(
            slopes=slopes, misses=model.cuts.height, multipliers=multipliers
        ),
        origin=x,
        stage=where(is_convex | task.is_polish, jnp.asarray(SAME), FAILED),
        num_models=state.num_models + 1,
        num_uses=jnp.int32(0),
        num_evals=state.num_evals + (x.size if has_hessian(task.problem) else 0),
    )
    return state, seeds


def _radius(task: Task, state: Iterate) -> Array:
    """How far the next model may go along a direction with no curvature."""
    x, is_first = state.local.x, state.num_models == 0
    if not task.is_polish:
        near = jnp.asarray(_NEAR, x.dtype)
        return where(is_first, _FAR[x.dtype.itemsize], near) if is_own_model(task.problem) else near
    last = where(is_first, state.ties[1], where(state.was_done, 0, task.distance(x, state.origin)))
    return smaller(ROOM * larger(last, resolution.probe(x)), 1)


def _ridge(task: Task, state: Iterate) -> Array | None:
    """Until a constraint has a weight nothing curves, and a box's corner is a poor aim."""
    forms, local, (_, slots, cuts) = task.problem.forms, state.local, state.model
    if task.is_polish or not forms.has_curved_rows or forms.objective.degree > AFFINE:
        return None
    size, is_curved = task.size_at(local.x), is_of(task.problem, cuts.row, "constraints")
    share = 0.1 ** state.num_models.astype(size.dtype) * jnp.abs(local.gradient * size).max()
    return where(jnp.any(is_curved & (slots.multipliers > 0)), 0, share / size**2)


def _aimed(task: Task, seeds: Cut | None, state: Iterate) -> Iterate:
    """With the model minimized, and the step to its minimum."""
    problem, local, known, x = task.problem, state.local, state.residuals, state.local.x
    slots, is_fresh = state.model.slots._replace(multipliers=known.multipliers), state.num_uses == 0
    move = -dot(where(slots.is_free, known.slopes, known.misses), slots.directions)
    # In a model from another point, a held piece would pass for a new one.
    reach = where(is_fresh, larger(ROOM**3 * state.ties[1], resolution.probe(x) ** 0.75), 0)

    most = _PIVOTS * move.size if task.most_steps is None else task.most_steps - state.num_steps - 1
    pivots = minimize_model(
        Separator(task, local, seeds, known.sizes, reach),
        state.model._replace(slots=slots),
        move,
        where(state.stage == SAME, jnp.int32(most), 0),
    )
    model, move, used = pivots.model, pivots.move, state.num_steps + pivots.num_steps

    tries = jnp.int32(_MOST_BACKTRACKS)
    if task.most_steps is not None:
        tries = where(pivots.is_done, jnp.minimum(task.most_steps - used, tries), 0)
    target = _onto_bounds(task, model.cuts, x + move[: x.size])
    rise = move[-1] if has_level(problem) else dot(local.gradient, target - x)
    bend = jnp.zeros_like(rise)
    if model.curvature is not None and not is_own_model(problem):
        bend = dot(dot(move, model.curvature.hessian), move)
    linear = dot(model.slots.multipliers, jnp.abs(model.cuts.height))
    energy = where(is_fresh, bend + linear * ratio(linear, known.scale), known.energy)
    return state._replace(
        model=model,
        step=Step(target, rise, bend, where(pivots.has_failed, 0, tries), pivots.has_forgiven),
        residuals=known._replace(energy=energy),
        num_uses=state.num_uses + 1,
        num_steps=used,
        num_evals=state.num_evals + pivots.num_steps + 1,
    )


def _onto_bounds(task: Task, cuts: Cut, point: Array) -> Array:
    """The point on the equalities, and exactly on those bounds of free variables that are held."""
    setting = task.setting
    if not task.problem.structure.has_bounds:
        return setting.place(point)
    is_level = dot(cuts.steepness, jnp.ones_like(point)) == 0
    is_exact = is_of(task.problem, cuts.row, "bounds") & is_level
    sides = dot(is_exact.astype(point.dtype), cuts.normal)[: point.size]
    point = where((sides > 0) | (point > setting.upper), setting.upper, point)
    return setting.place(where((sides < 0) | (point < setting.lower), setting.lower, point))


def _arrived(task: Task, state: Iterate) -> Iterate:
    """After the step, with its residuals and what is to come next."""
    old, is_first = state.local, state.num_models == 0
    (local, pieces, ties), share, tries = backtrack(task, state)
    cuts = models.rebased(task, state.model.cuts._replace(piece=pieces), old, local)
    tries, stray = where(is_first, 0, tries), state.stray
    if is_own_model(task.problem) and not task.is_polish:
        stray = where(is_first, 0, larger(_stray(old, local), stray))
    state = state._replace(
        local=local,
        model=state.model._replace(cuts=cuts),
        ties=ties,
        stray=stray,
        num_short=state.num_short + (share < 0.25).astype(jnp.int32),
        num_steps=state.num_steps + tries,
        num_evals=state.num_evals + tries,
    )
    residuals = residuals_at(task, local, state.model)
    stage, is_done = stages.next_stage(task, state, residuals)
    is_whole = (share == 1) & (tries == 1)
    return state._replace(
        residuals=residuals,
        stage=where(is_whole, stage, where(share > 0, jnp.asarray(NEW), FAILED)),
        was_done=is_whole & where(stage == NEW, is_done, state.was_done),
    )


def _stray(old: Local, new: Local) -> Array:
    """Rounding from large constants that cancel, which points a few ulps apart do not show."""
    rise = dot(old.gradient + new.gradient, new.x - old.x) / 2
    terms = dot(abs(old.gradient) + abs(new.gradient), abs(old.x) + abs(new.x))
    explained = 8 * epsilon(rise) * (terms + abs(old.value) + abs(new.value))
    return abs(new.value - old.value - rise) - explained
