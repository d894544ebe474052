"""Newton's loop. Each turn steps to the last model's minimum, and then finds the next one:

    _arrived       backtrack along the step, measure the residuals, and choose what comes next
    _remodelled    if the steps no longer shrink fast, make a new model here
    _with_step     minimize the model from here

So a model is used again for as long as it serves. For a QP, that is iterative refinement.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    CANCELLED,
    clipped,
    dot,
    epsilon,
    larger,
    ratio,
    smaller,
    where,
    zeros_like,
)
from jaxsimplex._newton import resolution
from jaxsimplex._newton.evaluation import (
    Evaluation,
    Piece,
    Task,
    evaluate_at,
    followed,
    has_hessian,
    has_level,
    is_own_model,
    with_level,
)
from jaxsimplex._newton.line_search import Step, TieRadii, backtrack
from jaxsimplex._newton.model import (
    Model,
    Tangent,
    build,
    excesses_at,
    rebased,
    seeded,
    seeds_at,
    unbuilt,
)
from jaxsimplex._newton.pivots import minimize_model
from jaxsimplex._newton.residuals import Residuals, residuals_at
from jaxsimplex._newton.separation import Separator
from jaxsimplex._problem.problem import DEFAULT_TOL
from jaxsimplex._problem.rows import NO_ROW, is_of
from jaxsimplex._problem.tolerances import ROUNDING_SHARE
from jaxsimplex._program.forms import AFFINE

# What comes next: a step on the same model, a new model, or nothing.
SAME_MODEL, NEW_MODEL, CONVERGED, FAILED = map(np.int32, range(4))

# The limits on models, on the uses of one, on the tries of a step, and on a model's pivots for each
# direction (a norm near its kink takes about 10). With less, hard problems that would converge are
# given up. With more, those that never will take longer to fail.
_MOST_MODELS, _MOST_USES, _MOST_TRIES, _MOST_PIVOTS = 20, 8, 20, 24
# The guess gives up after so many steps of less than this share. They are a sign of a hidden kink,
# where the cuts do better. With fewer, a guess from far away would be given up too.
_MOST_SHORT_STEPS, _SHORT_STEP = 3, 0.25
# The squared decrement must shrink by these factors for a model to be kept: at its first use, and
# then at each. Looser ones would creep on a stale model, and tighter ones would waste new models.
_FIRST_CONTRACTION, _CONTRACTION = 1e-3, 1 / 16
# The radius of a model's box, in sizes of x. A linear program begins far out, so that its solution
# is likely inside. Further out, more digits would be lost than refinement restores. Other models of
# the guess are trusted only near x.
_FAR_RADIUS, _NEAR_RADIUS = {4: 1e3, 8: 1e6}, 4.0
# The polish trusts a model for this many times the way that the last one went. With less, it would
# need many models to cross a flat stretch. With much more, it would meet pieces far from x.
_TRUST_GROWTH = 16.0
# A solve leaves x about as far off its kinks as its gap, or farther if they are weak. So at first,
# kinks within this many tolerances are tied, but none beyond the widest radius, where all would be.
_FIRST_TIE, _WIDEST_TIE = 100, 1e-2
# Each model has this share of the last one's ridge. Much less would soon aim at the box's corners.
_RIDGE_DECAY = 0.1
# A squared decrement below this share of the tolerance may be rounding, so it need not shrink.
_NEGLIGIBLE_DECREMENT = 1e-2


class Iterate(NamedTuple):
    here: Evaluation
    model: Model
    step: Step
    residuals: Residuals
    # Where the model was made, and whether that point had converged.
    origin: Array
    has_converged_origin: Array
    radii: TieRadii
    # How far the values of a quadratic have differed from what its slopes predict.
    unexplained_error: Array
    phase: Array
    num_models: Array
    num_uses: Array
    num_short_steps: Array
    num_steps: Array
    num_evals: Array


def iterate(task: Task, start: Array, pieces: Piece, weights: Array, is_wanted: Array) -> Iterate:
    """The last iterate. The first Hessian is that of the weighted pieces."""
    problem, zero, zeros = task.problem, jnp.zeros((), start.dtype), jnp.zeros_like(weights)
    none, no = jnp.int32(0), jnp.zeros((), bool)
    tie = clipped(_FIRST_TIE * problem.target_tol, resolution.tie(start), _WIDEST_TIE)
    radii, slope_terms = TieRadii(tie, tie), with_level(problem, 0 * start, 0)
    shapes = jax.eval_shape(lambda: evaluate_at(task, start, pieces, weights, radii)[0])
    # The first step goes nowhere, and only evaluates the start. That saves compiling the functions
    # once more before the loop.
    state = Iterate(
        here=zeros_like(shapes)._replace(x=start),
        model=unbuilt(problem, pieces, weights),
        step=Step(start, zero, zero, jnp.int32(1), no),
        residuals=Residuals(zeros, zeros, zeros, slope_terms, zero, zero, zero, no),
        origin=start,
        has_converged_origin=no,
        radii=radii,
        unexplained_error=zero,
        phase=where(is_wanted, jnp.asarray(SAME_MODEL), FAILED),
        **{name: none for name in Iterate._fields if name.startswith("num_")},
    )

    def turn(state: Iterate) -> Iterate:
        # In a batch that runs in step, a finished problem takes every later turn too. With no tries
        # it fails at once, and so keeps none of the loops below waiting. That result is discarded.
        tries = where(state.phase == SAME_MODEL, state.step.most_tries, 0)
        state = state._replace(step=state.step._replace(most_tries=tries))
        no_seeds = state.model.tangents.with_row(jnp.full_like(pieces.row, NO_ROW))
        # This loop runs at most once. Under `vmap`, a branch would make a model at every turn.
        state, seeds = lax.while_loop(
            lambda carry: (carry[0].phase == NEW_MODEL) & _may_remodel(task, carry[0]),
            lambda carry: _remodelled(task, carry[0]),
            (_arrived(task, state), no_seeds if seeded(problem) else None),
        )
        with_step = functools.partial(_with_step, task, seeds)
        return lax.cond(state.phase == SAME_MODEL, with_step, lambda same: same, state)

    return lax.while_loop(lambda now: now.phase == SAME_MODEL, turn, state)


def _arrived(task: Task, state: Iterate) -> Iterate:
    old, is_first = state.here, state.num_models == 0
    (here, pieces, radii), share, tries = backtrack(task, state)
    tangents = rebased(task, state.model.tangents._replace(piece=pieces), old, here)
    tries, error = where(is_first, 0, tries), state.unexplained_error
    if is_own_model(task.problem) and not task.is_polish:
        error = where(is_first, 0, larger(_unexplained_error(old, here), error))
    state = state._replace(
        here=here,
        model=state.model._replace(tangents=tangents),
        radii=radii,
        unexplained_error=error,
        num_short_steps=state.num_short_steps + (share < _SHORT_STEP).astype(jnp.int32),
        num_steps=state.num_steps + tries,
        num_evals=state.num_evals + tries,
    )
    residuals = residuals_at(task, here, state.model)
    phase, has_converged = _after_whole_step(task, state, residuals)
    is_whole = (share == 1) & (tries == 1)
    has_converged = where(phase == NEW_MODEL, has_converged, state.has_converged_origin)
    return state._replace(
        residuals=residuals,
        phase=where(is_whole, phase, where(share > 0, jnp.asarray(NEW_MODEL), FAILED)),
        has_converged_origin=is_whole & has_converged,
    )


def _unexplained_error(old: Evaluation, new: Evaluation) -> Array:
    """For a quadratic the trapezoid rule is exact, so a miss shows large constants that cancel."""
    change = dot(old.gradient + new.gradient, new.x - old.x) / 2
    terms = dot(abs(old.gradient) + abs(new.gradient), abs(old.x) + abs(new.x))
    explained = CANCELLED * epsilon(change) * (terms + abs(old.value) + abs(new.value))
    return abs(new.value - old.value - change) - explained


def _after_whole_step(task: Task, state: Iterate, now: Residuals) -> tuple[Array, Array]:
    """The next phase, and whether x has converged. The state still has the last residuals."""
    problem, x, last = task.problem, state.here.x, state.residuals.squared_decrement
    enough = where(state.num_uses == 1, _FIRST_CONTRACTION * last, _CONTRACTION * last)
    shrinks = now.squared_decrement <= enough
    if task.is_polish:
        has_converged = now.error <= resolution.attainable(problem, resolution.residual(x))
        keeps_model = (shrinks | has_converged) & ~now.is_stopped_by_box
        if followed(problem):
            has_converged &= state.radii.continuous <= resolution.tie(x)
    else:
        has_converged, keeps_model = _judge_guess(task, state, now, shrinks)
    is_final = has_converged
    if problem.structure.certify and not is_own_model(problem):
        # Derivatives reuse the model, so it must have been made at the solution.
        is_near = task.distance(x, state.origin) <= 2 * _TRUST_GROWTH * resolution.probe(x)
        is_final &= state.has_converged_origin & is_near
    keeps_model &= ~has_converged & (state.num_uses < _MOST_USES)
    goes_on = where(keeps_model, jnp.asarray(SAME_MODEL), NEW_MODEL)
    return where(is_final, CONVERGED, goes_on), has_converged


def _judge_guess(task: Task, state: Iterate, now: Residuals, shrinks: Array) -> tuple[Array, Array]:
    """Whether the guess has converged, and whether its model is worth keeping.

    The guess is proved from its residual, so it iterates until that is rounding and x is feasible.
    It also stops if it stalls near the solution, where its gap may still be proved.
    """
    problem, here, (_, active, tangents) = task.problem, state.here, state.model
    forms, eps, is_first_use = problem.forms, epsilon(here.x), state.num_uses == 1
    small = DEFAULT_TOL[here.x.dtype.itemsize] * now.scale
    is_negligible = now.squared_decrement < _NEGLIGIBLE_DECREMENT * small
    has_stalled = is_negligible & ~shrinks & ~is_first_use
    is_feasible = jnp.all(excesses_at(task, here) <= 0) | state.step.has_skipped_row
    has_converged = ((now.error <= 2 * eps) | has_stalled) & is_feasible
    has_converged |= (state.num_uses >= _MOST_USES) & (now.squared_decrement < small)
    # The proof also needs the active tangents to be real, and to have been made near x.
    is_stale = jnp.any(active.is_active & (tangents.row == NO_ROW))
    if forms.has_curved_rows:
        is_stale |= is_first_use & (state.residuals.squared_decrement > small)
    elif not forms.has_affine_rows:
        # The tangent of a piecewise affine row is right anywhere, but is rounded if made far away.
        rounding = eps / ROUNDING_SHARE * dot(active.multipliers, tangents.terms)
        is_stale |= (rounding > problem.tol * now.scale) & (state.num_models == 1)
    return has_converged & ~is_stale, (shrinks | is_negligible | is_own_model(problem)) & ~is_stale


def _may_remodel(task: Task, state: Iterate) -> Array:
    if task.is_polish:
        return state.num_models < _MOST_MODELS
    # A second model of an LP or a QP differs only in its box, so a third would not help.
    most = 2 if is_own_model(task.problem) else _MOST_MODELS
    return (state.num_models < most) & (state.num_short_steps < _MOST_SHORT_STEPS)


def _remodelled(task: Task, state: Iterate) -> tuple[Iterate, Tangent | None]:
    """The state with a new model, and the seeds for it."""
    here, old = state.here, state.model
    seeds = seeds_at(task, here, old.tangents.piece) if seeded(task.problem) else None
    model, gradient, is_convex = build(
        task, here, old, seeds, _box_radius(task, state), _ridge(task, state)
    )
    slopes = dot(model.working_set.directions, gradient)
    multipliers = where(model.working_set.is_active, larger(-slopes, 0), 0)
    state = state._replace(
        model=model,
        residuals=state.residuals._replace(
            slopes=slopes, misses=model.tangents.height, multipliers=multipliers
        ),
        origin=here.x,
        phase=where(is_convex | task.is_polish, jnp.asarray(SAME_MODEL), FAILED),
        num_models=state.num_models + 1,
        num_uses=jnp.int32(0),
        num_evals=state.num_evals + (here.x.size if has_hessian(task.problem) else 0),
    )
    return state, seeds


def _box_radius(task: Task, state: Iterate) -> Array:
    """How far the next model may go along a direction with no curvature."""
    x, is_first = state.here.x, state.num_models == 0
    if not task.is_polish:
        near, far = jnp.asarray(_NEAR_RADIUS, x.dtype), _FAR_RADIUS[x.dtype.itemsize]
        return where(is_first, far, near) if is_own_model(task.problem) else near
    last_way = where(state.has_converged_origin, 0, task.distance(x, state.origin))
    last_way = where(is_first, state.radii.continuous, last_way)
    return smaller(_TRUST_GROWTH * larger(last_way, resolution.probe(x)), 1)


def _ridge(task: Task, state: Iterate) -> Array | None:
    """A diagonal to add to the Hessian of a linear objective under curved constraints.

    Until one of those has a weight, nothing curves, and the model would aim at a corner of its box.
    """
    forms, here, (_, active, tangents) = task.problem.forms, state.here, state.model
    if task.is_polish or not forms.has_curved_rows or forms.objective.degree > AFFINE:
        return None
    size, is_curved = task.size_at(here.x), is_of(task.problem, tangents.row, "constraints")
    ridge = _RIDGE_DECAY ** state.num_models.astype(size.dtype) * abs(here.gradient * size).max()
    return where(jnp.any(is_curved & (active.multipliers > 0)), 0, ridge / size**2)


def _with_step(task: Task, seeds: Tangent | None, state: Iterate) -> Iterate:
    problem, here, residuals, x = task.problem, state.here, state.residuals, state.here.x
    active = state.model.working_set._replace(multipliers=residuals.multipliers)
    move = -dot(where(active.is_free, residuals.slopes, residuals.misses), active.directions)
    # New pieces are sought well beyond the ties, but only at a model's first use. In a model from
    # another point, an active piece would pass for a new one.
    is_first_use = state.num_uses == 0
    reach = larger(_TRUST_GROWTH**3 * state.radii.continuous, resolution.probe(x) ** 0.75)
    separator = Separator(task, here, seeds, residuals.slope_terms, where(is_first_use, reach, 0))

    most: Any = _MOST_PIVOTS * move.size
    if task.most_steps is not None:
        most = task.most_steps - state.num_steps - 1
    most = where(state.phase == SAME_MODEL, jnp.int32(most), 0)
    pivots = minimize_model(separator, state.model._replace(working_set=active), move, most)
    model, move, num_steps = pivots.model, pivots.move, state.num_steps + pivots.num_steps

    tries = jnp.int32(_MOST_TRIES)
    if task.most_steps is not None:
        tries = where(pivots.is_done, jnp.minimum(task.most_steps - num_steps, tries), 0)
    tries = where(pivots.has_failed, 0, tries)
    target = _on_active_bounds(task, model.tangents, x + move[: x.size])
    linear_change = move[-1] if has_level(problem) else dot(here.gradient, target - x)
    curvature = jnp.zeros_like(linear_change)
    if model.hessian is not None and not is_own_model(problem):
        curvature = dot(dot(move, model.hessian.matrix), move)
    # A new model has no residuals yet, so its decrement is taken from this step.
    linear = dot(model.working_set.multipliers, jnp.abs(model.tangents.height))
    squared = curvature + linear * ratio(linear, residuals.scale)
    squared = where(is_first_use, squared, residuals.squared_decrement)
    return state._replace(
        model=model,
        step=Step(target, linear_change, curvature, tries, pivots.has_skipped_row),
        residuals=residuals._replace(squared_decrement=squared),
        num_uses=state.num_uses + 1,
        num_steps=num_steps,
        num_evals=state.num_evals + pivots.num_steps + 1,
    )


def _on_active_bounds(task: Task, tangents: Tangent, point: Array) -> Array:
    """The point on the equalities, and exactly on the active bounds of free variables."""
    space = task.space
    if not task.problem.structure.has_bounds:
        return space.place(point)
    is_exact = dot(tangents.abs_gradient, jnp.ones_like(point)) == 0
    is_exact &= is_of(task.problem, tangents.row, "bounds")
    sides = dot(is_exact.astype(point.dtype), tangents.normal)[: point.size]
    point = where((sides > 0) | (point > space.upper), space.upper, point)
    return space.place(where((sides < 0) | (point < space.lower), space.lower, point))
