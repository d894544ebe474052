"""After a whole step: stop, step again on the same model, or make a new one."""

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, epsilon, where
from jaxsimplex._newton import resolution
from jaxsimplex._newton.local import is_own_model, named
from jaxsimplex._newton.model import excesses_at
from jaxsimplex._newton.residuals import Residuals
from jaxsimplex._newton.state import CONVERGED, NEW, ROOM, SAME, Iterate
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle.rows import NO_ROW
from jaxsimplex._problem.problem import DEFAULT_TOL

_MOST_MODELS, _MOST_USES, _MOST_SHORT = 20, 8, 3
# The square of a step must shrink by this much for a new model to be kept, and then for each step.
_FIRST_CONTRACTION, _CONTRACTION = 1e-3, 1 / 16


def next_stage(task: Task, state: Iterate, now: Residuals) -> tuple[Array, Array]:
    """The stage, and whether the point has converged. The state has the last residuals."""
    problem, x, last = task.problem, state.local.x, state.residuals.energy
    keeps = now.energy <= where(state.num_uses == 1, _FIRST_CONTRACTION * last, _CONTRACTION * last)
    if task.is_polish:
        is_done = now.error <= max(resolution.residual(x), resolution.of_functions(problem, x))
        keeps = (keeps | is_done) & ~now.is_limited
        if named(problem):
            is_done &= state.ties[1] <= resolution.tie(x)
    else:
        is_done, keeps = _of_guess(task, state, now, keeps)
    is_final = is_done
    if problem.structure.certify and not is_own_model(problem):
        # Derivatives need a model that was made at the solution.
        is_final &= state.was_done & (
            task.distance(x, state.origin) <= 2 * ROOM * resolution.probe(x)
        )
    keeps &= ~is_done & (state.num_uses < _MOST_USES)
    return where(is_final, CONVERGED, where(keeps, jnp.asarray(SAME), NEW)), is_done


def may_remodel(task: Task, state: Iterate) -> Array:
    """The guess gives up early, since cuts will do better."""
    if task.is_polish:
        return state.num_models < _MOST_MODELS
    most = 2 if is_own_model(task.problem) else _MOST_MODELS
    return (state.num_models < most) & (state.num_short < _MOST_SHORT)


def _of_guess(task: Task, state: Iterate, now: Residuals, shrinks: Array) -> tuple[Array, Array]:
    """Its check needs the last digit, and a feasible point. A stall may yet pass it, inexactly."""
    problem, local, (_, slots, cuts) = task.problem, state.local, state.model
    forms, eps, is_fresh = problem.forms, epsilon(local.x), state.num_uses == 1
    small = DEFAULT_TOL[local.x.dtype.itemsize] * now.scale
    is_tiny = now.energy < small / 100
    is_feasible = jnp.all(excesses_at(task, local) <= 0) | state.step.has_forgiven
    is_done = ((now.error <= 2 * eps) | (is_tiny & ~shrinks & ~is_fresh)) & is_feasible
    is_done |= (state.num_uses >= _MOST_USES) & (now.energy < small)
    # It also needs cuts that were made near x, or at least are not rounded from afar.
    is_stale = jnp.any(slots.is_held & (cuts.row == NO_ROW))
    if forms.has_curved_rows:
        is_stale |= is_fresh & (state.residuals.energy > small)
    elif not forms.has_affine_rows:
        is_rough = 4 * eps * dot(slots.multipliers, cuts.terms) > problem.tol * now.scale
        is_stale |= is_rough & (state.num_models == 1)
    return is_done & ~is_stale, (shrinks | is_tiny | is_own_model(problem)) & ~is_stale
