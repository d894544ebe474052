"""The optimality conditions of the pieces that meet at the solution, and their linear system.

    L = level + Σ weight (piece(x) - level) + Σ weight row(x) + ν · h(x) + pins · (x - bound)

The first sum is over the objective's active pieces. If it has no kinks, f(x) replaces that sum and
the level. The pins are the multipliers of variables whose two bounds are equal. The conditions are
that the gradient of L by all the unknowns is zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsimplex._arrays import dot, larger, where, zeros_like
from jaxsimplex._backend.linalg import Inverse, invert
from jaxsimplex._newton.evaluation import has_hessian, has_level, piece_values
from jaxsimplex._newton.optimality import KKTPoint
from jaxsimplex._newton.polish import Polished
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._problem.rows import NO_ROW, OBJECTIVE, first_bound_row, first_wall_row, span_of
from jaxsimplex._problem.space import SearchSpace
from jaxsimplex._solution import Multipliers


class Unknowns(NamedTuple):
    """The solution and its multipliers; or the Lagrangian's derivative by each of them."""

    x: Array
    level: Array
    weights: Array
    # The multipliers of the basis's equalities, and of the variables whose two bounds are equal.
    equalities: Array
    pins: Array


class Basis(NamedTuple):
    """The equalities that are not redundant, and their matrix in the variables solved for."""

    # This picks those equalities out of a vector of all of them.
    selector: Array
    inverse: Inverse


class KKTSystem(NamedTuple):
    """The conditions at one solution, and all that is needed to solve their linear system."""

    point: KKTPoint
    space: SearchSpace
    basis: Basis
    unknowns: Unknowns
    is_solved: Array


def basis_of(space: SearchSpace) -> Basis:
    subspace, matrix = space.subspace, space.equalities.matrix
    selector = jax.nn.one_hot(subspace.sources, len(matrix), dtype=matrix.dtype)
    square = dot(dot(selector, matrix), subspace.basic_selector.T)
    return Basis(selector, invert(square) if square.size else Inverse(square, square))


def system_of(problem: Problem, polished: Polished) -> KKTSystem:
    result, space, point, is_solved = polished
    basis = basis_of(space)
    # A NaN in these would spread through reverse mode, even from a problem that the user masks.
    is_solved &= jnp.isfinite(point.weights.sum() + point.directions.sum())
    zeros = jnp.zeros_like(space.subspace.offsets), jnp.zeros_like(point.x)
    unknowns = Unknowns(point.x, result.value, where(is_solved, point.weights, 0), *zeros)
    system = KKTSystem(point, space, basis, unknowns, is_solved)
    multipliers, pins = balance(space, basis, conditions(problem, system, unknowns)[1].x)
    return system._replace(unknowns=unknowns._replace(equalities=multipliers, pins=pins))


def balance(space: SearchSpace, basis: Basis, gradient: Array) -> tuple[Array, Array]:
    """The multipliers of equalities and pins that cancel a gradient in the variables they fix."""
    multipliers = jnp.zeros(0, gradient.dtype)
    if len(basis.selector):
        multipliers = -basis.inverse.solve_transposed(dot(space.subspace.basic_selector, gradient))
        gradient += dot(dot(multipliers, basis.selector), space.equalities.matrix)
    return multipliers, where(space.lower == space.upper, -gradient, 0)


# It is jitted so that its three uses share one trace.
@jax.jit
def conditions(problem: Problem, system: KKTSystem, unknowns: Unknowns) -> tuple[Array, Unknowns]:
    """The Lagrangian, and its gradient."""
    problem = problem.hoisted().with_structure(is_polish=True)
    space, pieces = system.space, system.point.pieces
    names = ["objective"] * has_level(problem) + ["constraints", "bounds", "walls"]
    names = [name for name in names if span_of(problem, name)[1]]
    # A pinned variable follows the bound that presses on it.
    pinned = where(system.unknowns.pins > 0, problem.parameters.upper, problem.parameters.lower)

    def lagrangian(unknowns: Unknowns) -> tuple[Array, Array]:
        x, level, weights, multipliers, pins = unknowns
        heights = piece_values(problem, names, pieces, x) - where(pieces.row == OBJECTIVE, level, 0)
        total = level if has_level(problem) else functions.values(problem, "objective", x)[0]
        total += dot(weights, heights)
        if problem.num_equalities:
            misses = functions.values(problem, "equalities", x)
            total += dot(dot(multipliers, system.basis.selector), misses)
        total += dot(pins, where(space.lower == space.upper, x - pinned, 0))
        return total, total

    differentiate = jax.jacfwd if functions.needs_forward_mode(problem) else jax.grad
    return differentiate(lagrangian, has_aux=True)(unknowns)[::-1]


def solve_linear_system(
    problem: Problem,
    system: KKTSystem,
    times_matrix: Callable[[Unknowns], Unknowns],
    error: Unknowns,
) -> Unknowns:
    """The change of the unknowns that cancels an error in the conditions.

    It is found by corrections, each of which settles one more part: the equalities and pins, then
    x, the weights, and the remaining multipliers. With no Hessian the weights do not wait for x, so
    two settle them all. Later corrections refine the earlier parts. Along a flat direction, a slope
    would make the solution jump, which no derivative can express. That part of the error is
    dropped.
    """
    (x, pieces, _, directions, is_free, *_), space, basis, *_ = system
    subspace, is_real = space.subspace, pieces.row != NO_ROW

    def corrected(change: Unknowns, has_begun: ArrayLike) -> tuple[Unknowns, None]:
        left = jax.tree.map(jnp.add, error, lax.cond(has_begun, times_matrix, zeros_like, change))
        move = -where(space.lower == space.upper, left.pins, 0)
        if len(basis.selector):
            missed = left.equalities + dot(basis.selector, dot(space.equalities.matrix, move))
            move -= dot(basis.inverse.solve(missed), subspace.basic_selector)
        slopes = dot(directions, jnp.append(subspace.reduce(left.x), left.level)[: is_free.size])
        step = -dot(where(is_free, slopes, where(is_real, left.weights, 0)), directions)
        move += subspace.lift_direction(step[: x.size])
        level = step[-1] if step.size > x.size else jnp.zeros_like(left.level)
        more = Unknowns(move, level, -where(is_real, slopes, 0), *balance(space, basis, left.x))
        return jax.tree.map(jnp.add, change, more), None

    is_curved = has_hessian(problem.with_structure(is_polish=True))
    count = 4 + bool(len(basis.selector)) if is_curved else 3
    return lax.scan(corrected, zeros_like(error), np.arange(count) > 0)[0]


def multipliers_of(problem: Problem, system: KKTSystem, unknowns: Unknowns) -> Multipliers:
    """The weights of the pieces, summed by row."""
    equalities = dot(unknowns.equalities, system.basis.selector)
    return by_row(problem, system.point.pieces.row, unknowns.weights, equalities, unknowns.pins)


def by_row(
    problem: Problem, rows: Array, weights: Array, equalities: Array, pins: Array
) -> Multipliers:
    """A pinned variable's multiplier goes to whichever of its two bounds presses on it."""
    first, size = first_bound_row(problem), pins.size
    totals = jnp.zeros(first_wall_row(problem), weights.dtype)
    totals = larger(totals.at[jnp.maximum(rows, 0)].add(weights, mode="drop"), 0)
    lower = totals[first : first + size] + larger(-pins, 0)
    return Multipliers(totals[1:first], equalities, lower, totals[first + size :] + larger(pins, 0))
