"""From a solution within the tolerance to the solution itself, by Newton's method on its pieces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import larger, ratio, smaller, take_rows, where
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._newton import resolution
from jaxsimplex._newton.factor_check import check_factor
from jaxsimplex._newton.iterate import iterate
from jaxsimplex._newton.local import Piece, has_level, named
from jaxsimplex._newton.optimum import Optimum, on_bounds, optimality, optimum_of
from jaxsimplex._newton.pieces import (
    has_opaque_kinks,
    have_all_curvature,
    onto_simple_kinks,
    recorded_at,
)
from jaxsimplex._newton.separation import nudged
from jaxsimplex._newton.state import Iterate
from jaxsimplex._newton.task import Task
from jaxsimplex._oracle import functions
from jaxsimplex._oracle.rows import NO_ROW, OBJECTIVE, is_of
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Proof(NamedTuple):
    """Cut k was made from row `rows[k]` at `points[k]`. One at least is of the objective."""

    points: Array
    rows: Array
    weights: Array


def polish(
    problem: Problem, setting: Setting, x: Array, scale: Array, proof: Proof, is_wanted: Array
) -> tuple[Optimum, Setting, Array, Array]:
    """The optimum; its setting; its point, on its bounds and simple kinks; and if it is exact."""
    problem = problem.with_structure(is_polish=True)
    points, rows, weights = _objective_first(proof)
    scale = where(scale > 0, scale, 1)
    size = _size(problem, x, points[0], scale)
    setting = _with_inner_basis(problem, setting, x, size)
    task = Task(problem, setting, scale=scale)
    points = jax.vmap(lambda point: nudged(task, point, size))(points)
    own = {
        name: where(is_of(problem, rows, name)[:, None], points, points[0])
        for name in named(problem)
    }
    choices, gauge = recorded_at(problem, nudged(task, x, size), own, size)
    seeds, weights = jax.tree.map(
        lambda stack: stack if has_level(problem) else stack[1:], (Piece(rows, choices), weights)
    )
    if not has_level(problem):
        seeds = seeds._replace(row=where(seeds.row == OBJECTIVE, NO_ROW, seeds.row))
    task = task._replace(gauge=gauge)
    end = iterate(task, x, seeds, weights, is_wanted)

    optimum, is_exact = _verified(task, end)
    x = onto_simple_kinks(problem, on_bounds(problem, setting, end), gauge, resolution.tie(x))
    x = where(is_exact, task.clipped(x), end.local.x)
    return optimum, setting, x, is_exact


def _verified(task: Task, end: Iterate) -> tuple[Optimum, Array]:
    """The optimum, marked with what its derivatives can rest on; and whether it is exact."""
    problem, held = task.problem, end.model.cuts.piece
    holds, is_exact = optimality(task, end)
    # Short of the solution, the directions fit only the point that their model was made at.
    optimum = optimum_of(end, holds, is_at_origin=holds & ~is_exact)
    fits_slopes, fits_curvature = check_factor(task, end.model, optimum.x, optimum.weights)
    enough = max(resolution.balance(optimum.x), resolution.of_functions(problem, optimum.x))
    is_balanced = fits_slopes & (end.residuals.error <= enough)
    holds &= fits_slopes & fits_curvature
    for name in named(problem):
        holds &= have_all_curvature(problem, name, held.choices[name])
        if has_opaque_kinks(problem, name):
            is_repeated = jnp.sum(held.row[:, None] == held.row[None], 1, dtype=jnp.int32) > 1
            is_exact &= ~jnp.any(is_repeated & is_of(problem, held.row, name))
    return optimum._replace(is_balanced=is_balanced, is_verified=holds), is_exact & holds


def _objective_first(proof: Proof) -> Proof:
    """The cuts that have weight, the objective's heaviest first, with its weights summing to 1."""
    weights = where(proof.rows == NO_ROW, 0, larger(proof.weights, 0))
    own = where(proof.rows == OBJECTIVE, weights, 0)
    proof = Proof(proof.points, where(weights > 0, proof.rows, NO_ROW), ratio(weights, own.sum()))
    places, best = jnp.arange(own.size, dtype=jnp.int32), rough_argmax(own)
    swapped = where(places == 0, best, where(places == best, 0, places))
    return jax.tree.map(lambda stack: take_rows(stack, swapped), proof)


def _size(problem: Problem, x: Array, point: Array, scale: Array) -> Array:
    """A variable near zero takes the others' size, or the distance over which the value doubles."""
    value, pull_back = functions.linearize(problem, "objective", point)
    slope = jnp.abs(pull_back(jnp.ones_like(value))).max()
    unit = larger(ratio(scale, slope, 1), jnp.abs(x).max())
    return larger(jnp.abs(x), smaller(unit, 1))


def _with_inner_basis(problem: Problem, setting: Setting, x: Array, size: Array) -> Setting:
    """With the equalities solved for variables that are far from their bounds.

    The others keep all of their digits, which an entropy needs of its entries near zero.
    """
    if not problem.num_equalities:
        return setting
    room = smaller(smaller(x - setting.lower, setting.upper - x) / size, 1)
    preference, movable = jnp.sqrt(larger(room, resolution.probe(x))), setting.lower < setting.upper
    subspace = setting.equalities.subspace(problem, x, movable, preference)
    return setting._replace(subspace=subspace)
