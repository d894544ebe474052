"""Newton's method: minimize a quadratic model, step toward its minimum, and begin again.

A model is used again for as long as the steps shrink fast. For a QP that is iterative refinement.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import (
    dot,
    epsilon,
    larger,
    natural_size,
    ratio,
    select,
    smaller,
    zeros_like,
)
from jaxsimplex._guess import model as models
from jaxsimplex._guess.form import AFFINE, forms_of
from jaxsimplex._guess.model import Local, Model, evaluate, is_constraint
from jaxsimplex._guess.pivots import minimize_model
from jaxsimplex._oracle.measures import overall_size
from jaxsimplex._oracle.rows import UNPRICED, first_bound_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import DEFAULT_TOL, Problem

# What is next: a step on the same model, a new model, or nothing.
_SAME, _NEW, CONVERGED, _FAILED = map(np.int32, range(4))
_MOST_MODELS, _MOST_BACKTRACKS, _MOST_REFINEMENTS, _MOST_SHORT = 20, 20, 8, 3
# In units of `natural_size`, by item size: where a linear program begins. Refinement restores the
# digits that this costs. Other models are trusted for a few units only.
_FAR, _NEAR = {4: 1e3, 8: 1e6}, 4.0
# The square of a step must shrink by this much for a new model to be kept, and then for each step.
_FIRST_CONTRACTION, _CONTRACTION = 1e-3, 1 / 16


class Iterate(NamedTuple):
    local: Local
    model: Model
    # The slope of the model's Lagrangian along each direction, and each held cut's miss of its aim.
    slopes: Array
    misses: Array
    # The square of the next step, in units of the objective.
    energy: Array
    # How far the values of a quadratic have strayed from what its slopes predict.
    surprise: Array
    stage: Array
    num_models: Array
    num_uses: Array
    # Steps that fell well short of their model's minimum, as they do near a kink.
    num_short: Array
    num_steps: Array
    num_evals: Array


def iterate(problem: Problem, setting: Setting, is_wanted: Array, most_steps: Array) -> Iterate:
    """The last iterate from the problem's start."""
    start = jnp.clip(problem.start, setting.lower, setting.upper)

    def at_start() -> Local:
        return evaluate(problem, setting, start, jnp.zeros(problem.num_constraints, start.dtype))

    local = lax.cond(is_wanted, at_start, lambda: zeros_like(jax.eval_shape(at_start)))
    blank = jax.eval_shape(lambda: models.build(problem, setting, local, start, start)[0])
    stage, none = jnp.where(local.is_finite, _NEW, _FAILED), jnp.int32(0)
    zeros = jnp.zeros_like(start)
    first = Iterate(local, zeros_like(blank), zeros, zeros, zeros[0], zeros[0], stage, *[none] * 5)

    def with_new_model(state: Iterate) -> Iterate:
        return lax.while_loop(
            lambda state: state.stage == _SAME,
            lambda state: _step(problem, setting, state, most_steps),
            _remodelled(problem, setting, state),
        )

    def goes_on(state: Iterate) -> Array:
        most = 2 if forms_of(problem.structure).has_one_hessian else _MOST_MODELS
        return (state.stage == _NEW) & (state.num_models < most) & (state.num_short < _MOST_SHORT)

    return lax.while_loop(goes_on, with_new_model, first)


def scale_of(problem: Problem, local: Local, model: Model) -> Array:
    """What the tolerance is relative to: the value, or how much it varies over the size of x."""
    size, slopes = overall_size(problem, local.x), jnp.abs(local.gradient)
    if model.curvature is not None:
        slopes += model.curvature.diagonal * smaller(natural_size(local.x), size)
    variation = jnp.sum(slopes * natural_size(local.x)) * smaller(size, 1)
    return larger(jnp.abs(local.value), smaller(variation, 1))


def slope_sizes(setting: Setting, local: Local, model: Model) -> Array:
    """How large the terms are that each entry of the Lagrangian's gradient is rounded from."""
    sizes = setting.subspace.reduce_sizes(jnp.abs(local.gradient))
    sizes += dot(model.slots.prices, jnp.abs(model.cuts.normal))
    if model.curvature is None:
        return sizes
    diagonal = jnp.abs(model.curvature.diagonal)
    return sizes + jnp.sqrt(diagonal * (jnp.sum(diagonal * local.x**2) + jnp.abs(local.value)))


def _remodelled(problem: Problem, setting: Setting, state: Iterate) -> Iterate:
    forms, local = forms_of(problem.structure), state.local
    size, is_first = natural_size(local.x), state.num_models == 0
    reach = jnp.where(is_first & forms.has_one_hessian, _FAR[size.dtype.itemsize], _NEAR)
    ridge = jnp.zeros_like(size)
    if forms.has_curved_rows and forms.objective.degree <= AFFINE:
        # Until a constraint has a weight there is no curvature, and a box's corner is a poor aim.
        share = 0.1 ** state.num_models.astype(size.dtype) * jnp.abs(local.gradient * size).max()
        ridge = jnp.where(local.weights.any(), 0, share / size**2)
    model, slope, is_convex = models.build(
        problem, setting, local, reach.astype(size.dtype) * size, ridge
    )
    return state._replace(
        model=model,
        slopes=dot(model.slots.directions, slope),
        misses=model.cuts.height,
        stage=jnp.where(is_convex, _SAME, _FAILED),
        num_models=state.num_models + 1,
        num_uses=jnp.int32(0),
        num_evals=state.num_evals + (size.size if forms.has_hessian else 0),
    )


def _step(problem: Problem, setting: Setting, state: Iterate, most_steps: Array) -> Iterate:
    old, model, slots = state.local, state.model, state.model.slots
    move = -dot(jnp.where(slots.is_free, state.slopes, state.misses), slots.directions)
    model = _repriced(model, state.slopes)
    pivots = minimize_model(problem, setting, old, model, move, most_steps - state.num_steps - 1)
    model, move = pivots.model, pivots.move
    linear = jnp.sum(model.slots.prices * jnp.abs(model.cuts.height))
    bend = jnp.zeros_like(linear)
    if model.curvature is not None and not forms_of(problem.structure).has_one_hessian:
        bend = jnp.sum(dot(move, model.curvature.hessian) * move)

    used = state.num_steps + pivots.num_steps
    most_tries = jnp.where(pivots.has_failed, 0, jnp.minimum(most_steps - used, _MOST_BACKTRACKS))
    target = _onto_bounds(problem, setting, model, old.x + move)
    local, share, tries = _backtrack(problem, setting, old, model, target, bend, most_tries)
    model = model._replace(cuts=models.rebased(problem, setting, model.cuts, old, local))
    taken = bend + linear * ratio(linear, scale_of(problem, local, model))
    state = state._replace(
        local=local,
        model=model,
        energy=jnp.where(state.num_uses == 0, taken, state.energy),
        surprise=larger(_surprise(problem, old, local), state.surprise),
        num_uses=state.num_uses + 1,
        num_short=state.num_short + (share < 0.25).astype(jnp.int32),
        num_steps=used + tries,
        num_evals=state.num_evals + pivots.num_steps + tries + 1,
    )
    state = _assessed(problem, setting, state, pivots.has_forgiven)
    stage = jnp.where(share == 1, state.stage, jnp.where(share > 0, _NEW, _FAILED))
    return state._replace(stage=stage)


def _surprise(problem: Problem, old: Local, new: Local) -> Array:
    """Rounding from large constants that cancel, which points a few ulps apart do not show."""
    if not forms_of(problem.structure).has_one_hessian:
        return jnp.zeros_like(new.value)
    rise = jnp.sum((old.gradient + new.gradient) * (new.x - old.x)) / 2
    terms = jnp.sum((abs(old.gradient) + abs(new.gradient)) * (abs(old.x) + abs(new.x)))
    explained = 8 * epsilon(rise) * (terms + abs(old.value) + abs(new.value))
    return abs(new.value - old.value - rise) - explained


def _repriced(model: Model, slopes: Array) -> Model:
    slots = model.slots
    prices = jnp.where(slots.is_held, larger(slots.prices - slopes, 0), 0)
    return model._replace(slots=slots._replace(prices=prices))


def _onto_bounds(problem: Problem, setting: Setting, model: Model, point: Array) -> Array:
    """The point on the equalities, and exactly on those bounds of free variables that are held."""
    cuts = model.cuts
    is_exact = (cuts.row >= first_bound_row(problem)) & (dot(cuts.steepness, 1 + 0 * point) == 0)
    sides = dot(is_exact.astype(point.dtype), cuts.normal)
    point = jnp.where(sides > 0, setting.upper, jnp.where(sides < 0, setting.lower, point))
    return setting.place(jnp.clip(point, setting.lower, setting.upper))


def _backtrack(
    problem: Problem,
    setting: Setting,
    old: Local,
    model: Model,
    target: Array,
    bend: Array,
    most_tries: Array,
) -> tuple[Local, Array, Array]:
    """A point toward `target` where the model still holds, its share of the way or 0, and tries."""
    weights, way = models.row_weights(problem, model), target - old.x
    slope, excess = jnp.sum(old.gradient * way), models.weighted(weights, old.rows)
    # Constraints may make the value rise. So what counts is how far the Lagrangian is above plan.
    allowed = 0.9 * larger(bend, larger(excess, 0) - slope)
    noise = DEFAULT_TOL[way.dtype.itemsize] * scale_of(problem, old, model)

    def attempt(carry: tuple[Local, Array, Array, Array]) -> tuple[Local, Array, Array, Array]:
        _, share, tries, _ = carry
        x = jnp.clip(target - (1 - share) * way, setting.lower, setting.upper)
        new = evaluate(problem, setting, jnp.where(jnp.isfinite(x), x, old.x), weights)
        above = new.lagrangian - old.value - share * slope - (1 - share) * excess
        holds = forms_of(problem.structure).has_one_hessian | (above <= share * allowed + noise)
        is_good = new.is_finite & holds & jnp.isfinite(slope)
        # A bound is often the edge of the domain too, and then nearly all of the way is good.
        shorter = jnp.where(tries == 0, 0.9, 0.3).astype(way.dtype)
        shorter = jnp.where(new.is_finite, jnp.clip(share * allowed / above / 2, 0.1, 0.5), shorter)
        return new, jnp.where(is_good, share, share * shorter), tries + 1, is_good

    start = (old, jnp.ones_like(slope), jnp.int32(0), jnp.zeros((), bool))
    new, share, tries, is_good = lax.while_loop(
        lambda c: ~c[3] & (c[2] < most_tries), attempt, start
    )
    return select(is_good, new, old), jnp.where(is_good, share, 0), tries


def _assessed(problem: Problem, setting: Setting, state: Iterate, has_forgiven: Array) -> Iterate:
    """The iterate with what its model would do next, and whether that is worth doing."""
    forms, local, model = forms_of(problem.structure), state.local, state.model
    cuts, slots, eps = model.cuts, model.slots, epsilon(local.x)
    is_curved = is_constraint(problem, cuts.row) & forms.has_curved_rows
    residual = setting.subspace.reduce(local.gradient + local.force)
    residual += dot(jnp.where(is_curved, 0, slots.prices), cuts.normal)
    slopes = dot(slots.directions, residual)
    aims = models.margin(problem, setting, cuts.steepness, local.x)
    heights = jnp.where(is_curved, models.own_values(setting, cuts, local), cuts.height)
    misses = jnp.where(slots.is_held, heights + aims, 0)

    scale = scale_of(problem, local, model)
    wrong_way = larger(slopes - slots.prices, 0) * slots.lengths
    linear = jnp.where(slots.is_held, slots.prices * jnp.abs(misses) + wrong_way, 0).sum()
    energy = jnp.sum(jnp.where(slots.is_free, slopes, 0) ** 2) + linear * ratio(linear, scale)
    small = DEFAULT_TOL[local.x.dtype.itemsize] * scale
    is_fresh = state.num_uses == 1
    shrinks = (
        energy
        <= jnp.where(is_fresh, _FIRST_CONTRACTION, _CONTRACTION).astype(scale.dtype) * state.energy
    )

    unbalanced = residual - dot(jnp.where(slots.is_held, slopes, 0), cuts.normal)
    is_exact = jnp.all(jnp.abs(unbalanced) <= 2 * eps * slope_sizes(setting, local, model))
    is_exact &= jnp.all(jnp.abs(misses) <= 2 * aims)
    has_stalled = (energy > _CONTRACTION * state.energy) & (energy < small / 100) & ~is_fresh
    is_feasible = jnp.all(models.excesses_at(setting, local) <= 0) | has_forgiven
    is_done = (is_exact | has_stalled) & is_feasible
    is_done |= (state.num_uses >= _MOST_REFINEMENTS) & (energy < small)

    keeps = shrinks | (energy < small / 100) | forms.has_one_hessian
    # The check needs cuts that were made near x, or at least are not rounded from afar.
    is_stale = jnp.any(slots.is_held & (cuts.row == UNPRICED))
    if forms.has_curved_rows:
        is_stale |= is_fresh & (state.energy > small)
    elif not forms.has_affine_rows:
        is_stale |= 4 * eps * jnp.sum(slots.prices * cuts.terms) > problem.tol * scale
        is_stale &= state.num_models == 1
    keeps &= state.num_uses < _MOST_REFINEMENTS
    stage = jnp.where(is_stale, _NEW, jnp.where(is_done, CONVERGED, jnp.where(keeps, _SAME, _NEW)))
    return state._replace(slopes=slopes, misses=misses, energy=energy, stage=stage)
