"""The linearized optimality conditions of the certificate's pieces.

Each piece acts as a spring, as in an interior-point method: stiff if it carries weight, slack
if it does not. So no threshold decides which pieces are active. Along the directions that the
springs leave free, the curvature of the Lagrangian decides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, epsilon, ratio
from jaxsimplex._derivatives.linear import Inverse, invert
from jaxsimplex._derivatives.pieces import Pieces, carried_to, hessian
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.subspace import Subspace

# The share of its own diagonal that is added to a Hessian, which may be singular. By item size.
_RIDGE = {4: 2e-5, 8: 1e-9}


class Model(NamedTuple):
    """The pieces at one point."""

    x: Array
    # How far each piece is above its level: the largest piece for the objective's, else zero.
    excess: Array
    gradients: Array
    is_objective: Array
    subspace: Subspace
    scale: Array


class System(NamedTuple):
    """The matrix `curvature + rows.T @ diag(stiffness) @ rows` over the free variables."""

    model: Model
    hessian: Array
    stiffness: Array
    rows: Array
    scaling: Array
    inverse: Inverse

    def centered(self, values: Array) -> Array:
        return _centered(self.model, self.stiffness, values[:, None])[:, 0]

    def solve(self, force: Array, stretch: Array) -> Array:
        """The move that balances a force, with springs stretched by `stretch` to begin with."""
        subspace = self.model.subspace
        total = subspace.reduce(force) + dot(self.stiffness * self.centered(stretch), self.rows)
        move = -self.scaling * self.inverse.solve(self.scaling * total)
        return subspace.lift_direction(move)


def model_at(problem: Problem, subspace: Subspace, pieces: Pieces, x: Array, scale: Array) -> Model:
    values, gradients = carried_to(problem, pieces, x)
    level = jnp.max(jnp.where(pieces.is_objective, values, -jnp.inf))
    excess = values - jnp.where(pieces.is_objective, level, 0)
    return Model(
        x, excess, gradients, pieces.is_objective, subspace, jnp.where(scale > 0, scale, 1)
    )


def assemble(problem: Problem, pieces: Pieces, model: Model, weights: Array) -> System:
    reduce, eps = jax.vmap(model.subspace.reduce), epsilon(weights)
    full = hessian(problem, pieces, weights)
    curvature, gradients = reduce(reduce(full).T), reduce(model.gradients)
    curvatures = jnp.abs(jnp.diagonal(curvature))

    # Springs are about 1/√eps stiffer than the curvature: nearly rigid, yet rounding spares it.
    spread = dot(weights**2, _centered(model, weights**2, gradients) ** 2)
    balance = jnp.min(ratio(spread, curvatures, jnp.inf))
    softness = eps**0.5 / 4 * jnp.maximum(model.scale, jnp.where(jnp.isfinite(balance), balance, 0))
    stiffness = weights**2 / (jnp.abs(weights) * jnp.maximum(-model.excess, 0) + softness)

    rows = _centered(model, stiffness, gradients)
    matrix = curvature + dot(rows.T * stiffness[None], rows)
    matrix += jnp.diag(_RIDGE[weights.dtype.itemsize] * curvatures)
    scaling = ratio(1, jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    matrix = scaling[:, None] * matrix * scaling[None]
    return System(model, full, stiffness, rows, scaling, invert(matrix, least_pivot=16 * eps))


def newton_step(system: System, weights: Array) -> tuple[Array, Array]:
    """The move to where the pieces meet, and the weights that are stationary there."""
    model = system.model
    move = system.solve(dot(weights, model.gradients), model.excess)
    stretch = system.centered(model.excess + dot(model.gradients, move))
    return move, weights + system.stiffness * stretch


def _centered(model: Model, weights: Array, rows: Array) -> Array:
    """Objective pieces move together with the optimal value, so only their differences count."""
    own = jnp.where(model.is_objective, weights, 0)
    mean = dot(ratio(own, own.sum()), rows)
    return rows - jnp.where(model.is_objective[:, None], mean[None], 0)
