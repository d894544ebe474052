"""Test, at a few distant points, the functions whose programs do not show that they are convex.

Cuts alone would miss much: they stay near the best point, and those of a concave constraint keep
only feasible points. So the functions are evaluated on rays from the answer x, each point four
times as far out as the last. Each must lie below a chord: f(x + d) <= 3/4 f(x) + 1/4 f(x + 4 d).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import generic_weights, is_at, larger, where
from jaxsimplex._backend.bits import last_digit
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._problem.tolerances import APART, concavity_margin, size_of

# A ray's length, in units of each variable's size, and its points. The far ones reach the flat
# tails of a capped loss, and the near ones see a bump that a bowl would hide further out. More
# points would see more, and each costs every doubtful solve two or three evaluations.
_LENGTH, _NUM_POINTS, _SPACING = 64.0, 5, 4.0
# With constraints, both rays may leave the feasible set at once. So a third runs through a point
# inside that set, and this many times as far, which puts three of its points between the two.
_INWARD_LENGTH = 16.0


def doubtful(problem: Problem) -> list[str]:
    """The functions to test. An active-set guess that runs alone tests the objective itself."""
    names = ["objective"] * (problem.structure.is_interior or not problem.structure.only_guess)
    names += ["constraints"] * bool(problem.num_constraints)
    return [name for name in names if not getattr(problem.structure, name).is_plainly_convex]


def is_refuted(
    problem: Problem,
    space: SearchSpace,
    x: Array,
    inner: Array,
    with_objective: Array,
    scale: Array,
) -> tuple[Array, Array]:
    """Whether a constraint, or if wanted the objective, is above a chord; and the points used.

    The search asks for the objective only at feasible points, such as `inner`, and so does this.
    `scale` is what `tol` is relative to.
    """
    names = doubtful(problem)
    # A variable that ends near zero may have come a long way, so its size at `inner` counts too.
    way = generic_weights(x) * size_of(inner, size_of(x))
    ways = [_LENGTH * way, -_LENGTH * way]
    if "objective" in names:
        ways += [_INWARD_LENGTH * (inner - x)] * bool(problem.num_constraints)
        # A point counts as feasible if it is no worse than x, which may have needed slack.
        limits = larger(functions.values(problem, "constraints", x), 0)
    moves = lax.map(lambda way: _allowed_move(problem, space, x, way), jnp.stack(ways))
    shares = (_SPACING ** np.arange(1 - _NUM_POINTS, 1)).astype(x.dtype)
    on_rays = (x[None, None] + shares[:, None, None] * moves[None]).reshape(-1, x.size)
    # A function that is constant on the equalities shows the size of its terms only off them.
    off_equalities = [x + way] * bool(problem.num_equalities)
    points = jnp.concatenate([on_rays, jnp.stack([x, *off_equalities])])

    def rows_at(point: Array) -> Array:
        point = space.within_bounds(point)
        rows = functions.values(problem, "constraints", point)
        if "objective" in names:
            value = lax.cond(
                with_objective & jnp.all(rows <= limits),
                lambda: functions.values(problem, "objective", point),
                lambda: jnp.full(1, jnp.nan, x.dtype),
            )
            rows = jnp.concatenate([value, rows]) if "constraints" in names else value
        return where(jnp.asarray(space.is_on_branch(problem, point)), rows, jnp.inf)

    rows, count = lax.map(rows_at, points), len(on_rays)
    near, far, here = rows[: count - len(ways)], rows[len(ways) : count], rows[count][None]
    terms = jnp.abs(here) + jnp.abs(near) + _SPACING * jnp.abs(far - here)
    if "objective" in names:
        # Along a flat minimum of zero, every value is only rounding, and none shows its terms.
        terms += where(is_at(jnp.int32(0), rows.shape[1]), scale, 0)[None]
    if off_equalities:
        terms += where(jnp.isfinite(rows[-1]), jnp.abs(rows[-1]), 0)[None]
    # Values that come from large terms which cancelled all end in zeros, and so show their
    # rounding.
    margin = concavity_margin(problem, problem.given_eps, terms)
    margin += 2 * APART * last_digit(rows)[None]
    return jnp.any(near - here - (far - here) / _SPACING > margin), jnp.int32(len(points))


def _allowed_move(problem: Problem, space: SearchSpace, x: Array, way: Array) -> Array:
    """As much of the way as keeps the bounds and the equalities."""
    move = space.within_bounds(x + way) - x
    if not problem.num_equalities:
        return move
    move = space.subspace.lift_direction(move)
    return move * space.share_within_bounds(x, move)
