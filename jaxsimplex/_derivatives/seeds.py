"""The pieces that a pass of the polish begins with, and the points that they are read at."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import (
    argmax,
    dot,
    entry,
    epsilon,
    generic_direction,
    larger,
    ratio,
    with_entry,
)
from jaxsimplex._derivatives.pieces import (
    Pieces,
    groups,
    is_among,
    may_have_kinks,
    may_have_round_kink,
    plane_at,
)
from jaxsimplex._derivatives.view import LONG_NUDGE, View
from jaxsimplex._oracle.rows import OBJECTIVE, UNPRICED
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.ledger import Ledger

# A move of this many roundings clears a kink, and seldom reaches another.
_ROUNDINGS = 16.0


def from_ledger(ledger: Ledger) -> tuple[Pieces, Array]:
    """The cuts of the proof that have any weight."""
    points, rows, weights = ledger
    weights = jnp.where(rows == UNPRICED, 0, weights)
    return objective_first(Pieces(points, jnp.where(weights > 0, rows, UNPRICED)), weights)


def objective_first(pieces: Pieces, weights: Array) -> tuple[Pieces, Array]:
    """The same with the objective's heaviest piece first, and its weights summing to 1."""
    own = jnp.where(pieces.rows == OBJECTIVE, larger(weights, 0), 0)
    both, first, place = (pieces, ratio(larger(weights, 0), own.sum())), jnp.int32(0), argmax(own)
    old, new = (jax.tree.map(lambda stack, k=k: entry(stack, k), both) for k in (first, place))
    return with_entry(with_entry(both, place, old), first, new)


def is_alone(pieces: Pieces) -> Array:
    return jnp.sum(pieces.rows[:, None] == pieces.rows[None], 1, dtype=jnp.int32) == 1


def moved(problem: Problem, setting: Setting, view: View, pieces: Pieces) -> Pieces:
    """The pieces at points within the radius, yet clear of x."""

    def one(point: Array) -> Array:
        distance, spread = view.length(point - view.x), view.spread(problem)
        new = view.near(setting, view.clear_of_x(problem, point - view.x), LONG_NUDGE * spread / 2)
        return jnp.where((spread / 2 < distance) & (distance < 2 * view.radius), point, new)

    return pieces._replace(points=jax.vmap(one)(pieces.points))


def nudged_off_norms(problem: Problem, setting: Setting, view: View, pieces: Pieces) -> Pieces:
    """The pieces barely moved. Even a far point may be on a norm's kink, where curvature is huge.

    Other kinks are left alone, since a point that is beside one would change its piece.
    """
    if not may_have_round_kink(problem):
        return pieces
    nudge = LONG_NUDGE * view.spread(problem) / 2
    points = jax.vmap(lambda point: view.near(setting, point - view.x, nudge))(pieces.points)
    return pieces._replace(points=points)


def spread_out(problem: Problem, setting: Setting, view: View, pieces: Pieces) -> Pieces:
    """The pieces at points no nearer than `moved` leaves them. Nearer, a norm is more curved."""

    def one(point: Array) -> Array:
        is_near = view.length(point - view.x) < view.spread(problem) / 2
        new = view.near(setting, view.clear_of_x(problem, point - view.x), 0)
        return jnp.where(is_near, new, point)

    return pieces._replace(points=jax.vmap(one)(pieces.points))


def clear_of_kinks(
    problem: Problem, setting: Setting, view: View, pieces: Pieces, gradients: Array
) -> Pieces:
    """The pieces at points where other code, which rounds otherwise, will find the same gradients.

    In float32 about one solve in a hundred has a point within rounding of a kink. Such a point has
    another piece just to one side, and moves to the other.
    """
    if view.x.dtype.itemsize > 4 or not any(map(may_have_kinks, groups(problem))):
        return pieces
    nudge = _ROUNDINGS * epsilon(view.x) * view.size * generic_direction(view.x)

    def one(piece: tuple[Array, Array, Array]) -> Array:
        point, row, gradient = piece
        sides = jnp.stack([point + nudge, point - nudge])
        sides = jnp.clip(sides, setting.lower[None], setting.upper[None])
        found = lax.map(lambda side: plane_at(problem, view.x, side, row).gradient, sides)
        misses = dot(jnp.abs(found - gradient[None]), view.size)
        is_uneven = misses.max() > _ROUNDINGS * misses.min()
        is_real = misses.max() > view.resolution * dot(jnp.abs(gradient), view.size)
        return jnp.where(is_uneven & is_real, entry(sides, argmax(-misses)), point)

    return pieces._replace(points=lax.map(one, (*pieces, gradients)))


def at_x_if_smooth(problem: Problem, view: View, pieces: Pieces) -> Pieces:
    has_kink = is_among(problem, pieces.rows, may_have_kinks) & ~is_alone(pieces)
    return pieces._replace(points=jnp.where(has_kink[:, None], pieces.points, view.x[None]))
