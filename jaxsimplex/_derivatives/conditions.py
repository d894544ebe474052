"""The optimality conditions of the pieces that meet at the solution, and their linear system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, select
from jaxsimplex._derivatives.flat_norms import flattened
from jaxsimplex._derivatives.pieces import heights_and_force
from jaxsimplex._derivatives.strides import CORRECTIONS, Polished
from jaxsimplex._linear import Inverse, invert
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import UNPRICED
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Unknowns(NamedTuple):
    """The solution and its prices; or the Lagrangian's derivative by each, which must be zero."""

    x: Array
    weights: Array
    # For the equalities of the basis, and for the variables whose two bounds are equal.
    equalities: Array
    pins: Array


class Basis(NamedTuple):
    """Which equalities were solved, and the inverse of their matrix in the variables solved for."""

    picks: Array
    inverse: Inverse


class Certificate(NamedTuple):
    """Weighted pieces that prove a solution optimal."""

    setting: Setting
    basis: Basis
    found: Polished
    unknowns: Unknowns
    # What is left of the Lagrangian's gradient.
    imbalance: Array
    is_solved: Array


def basis_of(setting: Setting) -> Basis:
    subspace, matrix = setting.subspace, setting.equalities.matrix
    picks = jax.nn.one_hot(subspace.sources, len(matrix), dtype=matrix.dtype)
    square = dot(dot(picks, matrix), subspace.solved.T)
    return Basis(picks, invert(square) if square.size else Inverse(square, square))


def balance(setting: Setting, basis: Basis, force: Array) -> tuple[Array, Array]:
    """The prices of equalities and pins that cancel a force on the variables that they fix."""
    prices = -basis.inverse.solve_transposed(dot(setting.subspace.solved, force))
    force += dot(dot(prices, basis.picks), setting.equalities.matrix)
    return prices, jnp.where(setting.lower == setting.upper, -force, 0)


def conditions(problem: Problem, certificate: Certificate, unknowns: Unknowns) -> Unknowns:
    """What must stay as it is. The objective's pieces may all rise by the same amount."""
    setting, picks, x = certificate.setting, certificate.basis.picks, unknowns.x
    # The pieces' points move with x, and so each stays on its own side of every kink.
    pieces = certificate.found.minimum.pieces
    pieces = pieces._replace(points=pieces.points + (x - certificate.unknowns.x)[None])
    flat = flattened(problem, certificate.found.flat_norms).with_structure(sums_by_product=True)
    heights, force = heights_and_force(flat, x, pieces, unknowns.weights)
    residuals = jnp.zeros(0, x.dtype)
    if problem.num_equalities:
        residuals, pull_back = functions.linearize(problem, "equalities", x)
        force += pull_back(dot(unknowns.equalities, picks))
    # A pinned variable follows the bound that presses on it.
    bound = jnp.where(unknowns.pins > 0, problem.parameters.upper, problem.parameters.lower)
    misses = jnp.where(setting.lower == setting.upper, x - bound, 0)
    return Unknowns(force + unknowns.pins, heights, dot(picks, residuals), misses)


def respond(certificate: Certificate, error: Unknowns) -> Unknowns:
    """The change of the unknowns that cancels an error in the conditions. The map is symmetric.

    A force along a level direction, where the solution would jump, is dropped.
    """
    setting, basis, found = certificate.setting, certificate.basis, certificate.found
    subspace, minimum = setting.subspace, found.minimum
    slots, is_real = minimum.slots, minimum.pieces.rows != UNPRICED

    def pushed(move: Array) -> Array:
        return error.x if found.hessian is None else error.x + dot(found.hessian, move)

    def rates(force: Array) -> Array:
        return dot(slots.directions[:, :-1], subspace.reduce(force))

    def corrected(old: tuple[Array, Array], is_due: Array) -> tuple[tuple[Array, Array], None]:
        move, weights = old
        stretch = jnp.where(is_real, error.weights + dot(minimum.gradients, move), 0)
        force = dot(weights, minimum.gradients)
        parts = jnp.where(slots.is_free, rates(pushed(move) + force), stretch)
        move -= subspace.lift_direction(dot(parts, slots.directions[:, :-1]))
        weights -= jnp.where(is_real, rates(pushed(move) + force), 0)
        return select(is_due, (move, weights), old), None

    move = -jnp.where(setting.lower == setting.upper, error.pins, 0)
    missed = error.equalities + dot(basis.picks, dot(setting.equalities.matrix, move))
    move -= dot(basis.inverse.solve(missed), subspace.solved)
    start = move, jnp.zeros_like(error.weights)
    are_due = (jnp.arange(CORRECTIONS) == 0) | found.is_correctable
    move, weights = lax.scan(corrected, start, are_due)[0]
    force = pushed(move) + dot(weights, minimum.gradients)
    return Unknowns(move, weights, *balance(setting, basis, force))
