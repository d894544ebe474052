"""Solve while keeping the certificate, and read the multipliers from it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import dot, ratio
from jaxsimplex._batch.schedule import run
from jaxsimplex._derivatives.linear import Inverse, invert
from jaxsimplex._derivatives.newton import Model, assemble, model_at, newton_step
from jaxsimplex._derivatives.pieces import Pieces, read_ledger
from jaxsimplex._derivatives.refine import refine
from jaxsimplex._methods.simplex import Simplex
from jaxsimplex._oracle.probe import first_bound_row, first_wall_row
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Multipliers, Status, code
from jaxsimplex._solver.loop import Result


class Basis(NamedTuple):
    """Which equalities were solved, and the inverse of their matrix in the variables solved for."""

    picks: Array
    inverse: Inverse


class Certificate(NamedTuple):
    """Weighted pieces that prove a solution optimal, or the problem infeasible."""

    setting: Setting
    basis: Basis | None
    pieces: Pieces
    model: Model
    weights: Array
    # Flat vectors, and zero unless the problem was solved or proved infeasible.
    multipliers: Multipliers
    solved: Array


def solve_certified(problem: Problem) -> tuple[Result, Certificate]:
    """The result, refined if that was asked for, and its certificate."""
    if problem.structure.method.certifies:
        result = proof = run(problem.with_structure(certify=True))
    else:
        result = run(problem)
        again = problem.with_structure(certify=True, method=Simplex(), history=0)
        proof = run(dataclasses.replace(again, start=result.x))
    assert proof.ledger is not None and proof.setting is not None
    solved, infeasible = (
        (result.status == code(status)) & (proof.status == code(status))
        for status in (Status.OPTIMAL, Status.INFEASIBLE)
    )
    setting = proof.setting
    pieces, weights = read_ledger(proof.ledger, result.x)
    if problem.structure.refine:
        result = refine(problem, setting, pieces, weights, result, solved)
    model = model_at(problem, setting.subspace, pieces, result.x, result.scale)
    system = assemble(problem, pieces, model, weights)
    move, corrected = newton_step(system, weights)
    corrects = solved & jnp.isfinite(corrected).all()
    weights = jnp.where(corrects, corrected, weights)
    gradient = dot(weights, jnp.where(weights[:, None] != 0, model.gradients, 0))
    gradient += jnp.where(corrects, dot(system.hessian, move), 0)
    basis = _basis(setting) if problem.num_equalities else None
    multipliers = _multipliers(
        problem, setting, basis, model.x, pieces.rows, weights, gradient, solved
    )
    multipliers = jax.tree.map(lambda m: jnp.where(solved | infeasible, m, 0), multipliers)
    return result._replace(ledger=None, setting=None), Certificate(
        setting, basis, pieces, model, weights, multipliers, solved
    )


def _basis(setting: Setting) -> Basis:
    subspace, matrix = setting.subspace, setting.equalities.matrix
    picks = jax.nn.one_hot(subspace.sources, len(matrix), dtype=matrix.dtype)
    square = dot(dot(picks, matrix), subspace.solved.T)
    return Basis(picks, invert(square))


def _multipliers(
    problem: Problem,
    setting: Setting,
    basis: Basis | None,
    x: Array,
    rows: Array,
    weights: Array,
    gradient: Array,
    solved: Array,
) -> Multipliers:
    """The weights summed by row, and the prices that cancel what is left of their `gradient`."""
    first, size = first_bound_row(problem), x.size
    totals = jnp.zeros(first_wall_row(problem), weights.dtype)
    totals = jnp.maximum(totals.at[jnp.maximum(rows, 0)].add(weights, mode="drop"), 0)
    prices = jnp.zeros(problem.num_equalities, weights.dtype)
    if basis is not None:
        # Equalities that contradict each other are found before any cut is made.
        equalities, prices = setting.equalities, jnp.where(solved, 0, setting.contradictions(x))
        prices = ratio(prices, jnp.abs(prices).sum())
        left = dot(setting.subspace.solved, gradient + dot(prices, equalities.matrix))
        prices -= dot(basis.inverse.solve_transposed(left), basis.picks)
        gradient += dot(prices, equalities.matrix)
    # A pinned variable's bounds take whatever force is left on it.
    pinned = jnp.where(setting.lower == setting.upper, gradient, 0)
    crossed = (problem.parameters.lower > problem.parameters.upper).astype(weights.dtype)
    lower = totals[first : first + size] + jnp.maximum(pinned, 0) + crossed
    upper = totals[first + size :] + jnp.maximum(-pinned, 0) + crossed
    return Multipliers(totals[1:first], prices, lower, upper)
