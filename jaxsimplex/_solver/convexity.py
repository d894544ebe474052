"""Test, at a few distant points, the functions whose programs do not show that they are convex.

Cuts alone would miss much: they stay near the best point, and those of a concave constraint keep
only feasible points. So on each of a few rays from the answer x, the value a quarter of the way out
must lie below the chord: f(x + d / 4) <= 3/4 f(x) + 1/4 f(x + d).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import generic_parts, grain, larger, natural_size, ratio, smaller, where
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rounding import APART
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.verdicts import concavity_margin

# The rays' lengths, in units of each variable's size. The long ones cross zero and reach the flat
# tails of a capped loss. The short ones see a bump that a bowl would hide further out.
_LENGTHS = (16.0, -16.0, 1.0, -1.0)
# With constraints, those rays may all leave the feasible set. These run through a point inside it.
_INWARD_LENGTHS = (1.0, 8.0)
_INNER_SHARE = 1 / 4


def doubtful(problem: Problem) -> list[str]:
    """The functions to test. A guess that runs alone has tested the objective itself."""
    names = ["objective"] * (not problem.structure.only_guess)
    names += ["constraints"] * bool(problem.num_constraints)
    return [name for name in names if not getattr(problem.structure, name).is_plainly_convex]


def is_refuted(
    problem: Problem, setting: Setting, x: Array, inner: Array, with_objective: Array
) -> tuple[Array, Array]:
    """Whether a constraint, or if wanted the objective, is above a chord; and the points used.

    The search sees the objective only at feasible points, such as `inner`, and so does this test.
    """
    names, ways = doubtful(problem), _ways(problem, x, inner)
    # Off the equalities, a function that is constant on them shows the size of its terms.
    outside = [setting.within_bounds(x + ways[0] / _LENGTHS[0])] * bool(problem.num_equalities)
    moves = lax.map(lambda way: _move(problem, setting, x, way), ways)
    if "objective" in names:  # x itself may have needed slack.
        limits = larger(functions.values(problem, "constraints", x), 0)
    ends = (x[None] + share * moves for share in (_INNER_SHARE, 1))
    points = jnp.concatenate([*ends, jnp.stack([x, *outside])])

    def rows_at(point: Array) -> Array:
        point = setting.within_bounds(point)
        rows = functions.values(problem, "constraints", point)
        if "objective" in names:
            value = lax.cond(
                with_objective & jnp.all(rows <= limits),
                lambda: functions.values(problem, "objective", point),
                lambda: jnp.full(1, jnp.nan, x.dtype),
            )
            rows = jnp.concatenate([value, rows])
        return where(setting.is_on_branch(problem, point), rows, jnp.inf)

    rows, count = lax.map(rows_at, points), len(ways)
    near, far, here = rows[:count], rows[count : 2 * count], rows[2 * count][None]
    sizes = jnp.abs(here) + jnp.abs(near) + 4 * jnp.abs(far - here)
    if outside:
        sizes += where(jnp.isfinite(rows[-1]), jnp.abs(rows[-1]), 0)[None]
    margin = concavity_margin(problem, problem.given_eps) * sizes + 2 * APART * grain(rows)[None]
    is_above = near - here - _INNER_SHARE * (far - here) > margin
    if "constraints" not in names:
        is_above = is_above[:, :1]
    return is_above.any(), jnp.int32(len(points))


def _ways(problem: Problem, x: Array, inner: Array) -> Array:
    """Opposite pairs of generic directions, and any that lead into the feasible set."""
    directions = generic_parts(np.zeros(2 * x.size)).reshape(2, -1)
    ways = (np.array(_LENGTHS)[:, None] * directions.repeat(2, 0)).astype(x.dtype)
    # A variable that ends near zero may have come a long way.
    ways = ways * larger(natural_size(x), jnp.abs(inner))[None]
    if not (problem.num_constraints and "objective" in doubtful(problem)):
        return ways
    return jnp.concatenate([ways, jnp.outer(np.array(_INWARD_LENGTHS, x.dtype), inner - x)])


def _move(problem: Problem, setting: Setting, x: Array, way: Array) -> Array:
    """As much of the way as keeps the bounds and the equalities."""
    move = setting.within_bounds(x + way) - x
    if not problem.num_equalities:
        return move
    move = setting.subspace.lift_direction(move)
    room = larger(where(move > 0, setting.upper - x, x - setting.lower), 0)
    return move * smaller(ratio(room, jnp.abs(move), 1).min(), 1)
