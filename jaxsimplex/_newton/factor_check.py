"""Check that the last model's directions solve the linear system of the pieces that are held.

Derivatives reuse those directions. But a piece may have changed since it was put in its slot, a
weak curvature may have been lost to rounding, and a side of the trust box may hold x along a
direction that curves. So x is moved by v = Σ cⱼ dⱼ, for generic cⱼ, and the functions themselves
must respond as the slots say:

- a held piece j rises above the level by cⱼ;
- the Lagrangian's slope along a free direction dⱼ rises by cⱼ;
- its slope along the direction of a side of the box does not change.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, generic_weights, ratio, where
from jaxsimplex._newton import resolution
from jaxsimplex._newton.local import (
    force_at,
    has_level,
    varies,
    with_level,
)
from jaxsimplex._newton.model import Model
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE


def check_factor(task: Task, model: Model, x: Array, weights: Array) -> tuple[Array, Array]:
    """Whether the directions fit the pieces' slopes at `x`, and whether they fit the curvature."""
    problem, subspace, (curvature, slots, cuts) = task.problem, task.setting.subspace, model
    size = with_level(problem, task.size_at(x), task.scale)
    is_real = slots.is_held & (cuts.row != NO_ROW)
    # Each held direction moves x by about its size, so that an error in any of them shows. The free
    # ones are of one length under the Hessian, and it is the longest of them that moves x so far.
    lengths = jnp.max(jnp.abs(slots.directions) / size[None], 1)
    if curvature is not None:
        lengths = where(slots.is_free, where(slots.is_free, lengths, 0).max(), lengths)
    parts = ratio(generic_weights(weights), lengths)
    move = dot(parts, slots.directions)
    way = subspace.lift_direction(move[: x.size])

    def is_small(misses: Array) -> Array:
        return jnp.all(jnp.abs(misses) * lengths <= resolution.factor(x))

    force = functools.partial(force_at, problem, cuts.piece, weights)
    pushed, rises = jax.jvp(force, (x,), (way,))[1]
    if has_level(problem):
        rises -= where(cuts.row == OBJECTIVE, move[-1], 0)
    fits_slopes = is_small(where(is_real & varies(problem, cuts.row), rises - parts, 0))
    if curvature is None:
        return fits_slopes, jnp.ones((), bool)
    slopes = dot(slots.directions[:, : x.size], subspace.reduce(pushed))
    # This is what rounding leaves of a product with the Hessian along a flat direction.
    roots = jnp.sqrt(jnp.abs(curvature.diagonal))
    noise = resolution.noise(x) * dot(jnp.abs(slots.directions), roots) * dot(roots, jnp.abs(move))
    is_flat = jnp.all(is_real | ~slots.is_held | (jnp.abs(slopes) <= noise))
    return fits_slopes, is_flat & is_small(where(slots.is_free, slopes - parts, 0))
