"""The optimality conditions of the pieces that meet at the solution, and their linear system."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsimplex._arrays import dot, where, zeros_like
from jaxsimplex._backend.linalg import Inverse, invert
from jaxsimplex._newton.local import has_hessian, has_level, piece_values
from jaxsimplex._newton.optimum import Optimum
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE, span_of
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem, hoisted


class Unknowns(NamedTuple):
    """The solution and its multipliers; or the Lagrangian's derivative by each, which is zero."""

    x: Array
    # What the objective's pieces lie below, if it has several.
    level: Array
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

    optimum: Optimum
    setting: Setting
    basis: Basis
    unknowns: Unknowns
    is_solved: Array


def certificate_of(
    problem: Problem, optimum: Optimum, setting: Setting, value: Array, is_solved: Array
) -> Certificate:
    subspace, matrix = setting.subspace, setting.equalities.matrix
    picks = jax.nn.one_hot(subspace.sources, len(matrix), dtype=matrix.dtype)
    square = dot(dot(picks, matrix), subspace.solved.T)
    basis = Basis(picks, invert(square) if square.size else Inverse(square, square))
    zeros = jnp.zeros_like(subspace.offsets), jnp.zeros_like(optimum.x)
    # Or a problem that is masked would still spread NaN through reverse mode.
    is_solved &= jnp.isfinite(optimum.weights.sum() + optimum.directions.sum())
    weights = where(is_solved, optimum.weights, 0)
    unknowns = Unknowns(optimum.x, value, weights, *zeros)
    found = Certificate(optimum, setting, basis, unknowns, is_solved)
    multipliers, pins = balance(setting, basis, conditions(problem, found, unknowns)[1].x)
    return found._replace(unknowns=unknowns._replace(equalities=multipliers, pins=pins))


def balance(setting: Setting, basis: Basis, force: Array) -> tuple[Array, Array]:
    """The multipliers of equalities and pins that cancel a force on the variables that they fix."""
    multipliers = jnp.zeros(0, force.dtype)
    if len(basis.picks):
        multipliers = -basis.inverse.solve_transposed(dot(setting.subspace.solved, force))
        force += dot(dot(multipliers, basis.picks), setting.equalities.matrix)
    return multipliers, where(setting.lower == setting.upper, -force, 0)


# Jitted, so that its three uses share one trace.
@jax.jit
def conditions(
    problem: Problem, certificate: Certificate, unknowns: Unknowns
) -> tuple[Array, Unknowns]:
    """The Lagrangian, and its gradient."""
    problem = hoisted(problem).with_structure(is_polish=True)
    setting, pieces = certificate.setting, certificate.optimum.pieces
    names = ["objective"] * has_level(problem) + ["constraints", "bounds", "walls"]
    names = [name for name in names if span_of(problem, name)[1]]
    # A pinned variable follows the bound that presses on it.
    lower, upper = problem.parameters.lower, problem.parameters.upper
    pinned = where(certificate.unknowns.pins > 0, upper, lower)

    def lagrangian(unknowns: Unknowns) -> tuple[Array, Array]:
        x, level, weights, multipliers, pins = unknowns
        heights = piece_values(problem, names, pieces, x) - where(pieces.row == OBJECTIVE, level, 0)
        total = level if has_level(problem) else functions.values(problem, "objective", x)[0]
        total += dot(weights, heights)
        if problem.num_equalities:
            misses = functions.values(problem, "equalities", x)
            total += dot(dot(multipliers, certificate.basis.picks), misses)
        total += dot(pins, where(setting.lower == setting.upper, x - pinned, 0))
        return total, total

    differentiate = jax.jacfwd if functions.needs_forward_mode(problem) else jax.grad
    return differentiate(lagrangian, has_aux=True)(unknowns)[::-1]


def respond(
    problem: Problem,
    certificate: Certificate,
    times_matrix: Callable[[Unknowns], Unknowns],
    error: Unknowns,
) -> Unknowns:
    """The change of the unknowns that cancels an error in the conditions.

    Each correction settles one more part: the equalities and pins, then x, the weights, and the
    remaining multipliers. With no Hessian the weights do not wait for x, so two settle them all.
    Later ones refine the earlier parts. A force along a level direction, where the solution would
    jump, is dropped.
    """
    (x, pieces, _, directions, is_free, *_), setting, basis, *_ = certificate
    subspace, is_real, has_level = setting.subspace, pieces.row != NO_ROW, is_free.size > x.size

    def corrected(change: Unknowns, has_begun: ArrayLike) -> tuple[Unknowns, None]:
        made = lax.cond(has_begun, times_matrix, zeros_like, change)
        left = jax.tree.map(jnp.add, error, made)
        move = -where(setting.lower == setting.upper, left.pins, 0)
        if len(basis.picks):
            missed = left.equalities + dot(basis.picks, dot(setting.equalities.matrix, move))
            move -= dot(basis.inverse.solve(missed), subspace.solved)
        slopes = dot(directions, jnp.append(subspace.reduce(left.x), left.level)[: is_free.size])
        step = -dot(where(is_free, slopes, where(is_real, left.weights, 0)), directions)
        move += subspace.lift_direction(step[: x.size])
        level = step[-1] if has_level else jnp.zeros_like(left.level)
        more = Unknowns(move, level, -where(is_real, slopes, 0), *balance(setting, basis, left.x))
        return jax.tree.map(jnp.add, change, more), None

    is_curved = has_hessian(problem.with_structure(is_polish=True))
    count = 4 + bool(len(basis.picks)) if is_curved else 3
    return lax.scan(corrected, zeros_like(error), np.arange(count) > 0)[0]
