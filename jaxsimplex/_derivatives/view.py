"""Where the polish looks: its point and radius, and where near them it evaluates pieces."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import (
    epsilon,
    generic_direction,
    ratio,
)
from jaxsimplex._derivatives.pieces import groups
from jaxsimplex._guess.form import QUADRATIC
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem

# The share of the way to a wall of the domain that one step may go.
TO_WALL = 0.9
# Points are nudged off kinks, where derivatives might be rounded into another piece: by a share of
# the spread, and since that can hide a violated piece, then by a share of the resolution.
LONG_NUDGE, SHORT_NUDGE = 1 / 3, 1 / 32


class View(NamedTuple):
    """Where the model is made."""

    x: Array
    # What a move of each variable is measured against, and a change of the objective.
    size: Array
    scale: Array
    # How far from x new pieces are sought, as a share of `size`.
    radius: Array
    # Whether steps stop short of the bounds and of the domain's walls.
    is_careful: Array
    # Whether the model is only to give a step, and so need not hold every piece that meets.
    is_rough: Array

    @property
    def resolution(self) -> float:
        """The radius at which curvature spoils as many digits as rounding does."""
        return epsilon(self.x) ** 0.5

    def near(self, setting: Setting, move: Array, nudge: Array | float) -> Array:
        """Where to evaluate for a move: off the kinks that it follows, and short of the bounds."""
        move += nudge * self.size * generic_direction(self.x)
        room = (TO_WALL * (side - self.x) for side in (setting.lower, setting.upper))
        return self.x + jnp.clip(move, *room)

    def spread(self, problem: Problem) -> Array | float:
        """How far from x pieces are kept. Near a norm's kink, curvature would pass for pieces."""
        may_be_norm = any(g.degree > QUADRATIC and not g.is_smooth for g in groups(problem))
        return self.radius if may_be_norm else self.resolution

    def clear_of_x(self, problem: Problem, move: Array) -> Array:
        """The move, at least as long as the spread and no longer than the radius."""
        length = self.length(move)
        return move * ratio(jnp.clip(length, self.spread(problem), self.radius), length)

    def length(self, move: Array) -> Array:
        return jnp.max(jnp.abs(move) / self.size)
