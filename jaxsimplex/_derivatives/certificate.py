"""Solve while keeping the certificate, polish it, and read the multipliers from it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import dot, larger, ratio, select
from jaxsimplex._batched.schedule import run
from jaxsimplex._derivatives.conditions import Certificate, Unknowns, balance, certificate_of
from jaxsimplex._derivatives.refine import refine
from jaxsimplex._methods.simplex import Simplex
from jaxsimplex._newton.cuts import plane_of
from jaxsimplex._newton.local import Piece
from jaxsimplex._oracle.rows import (
    NO_ROW,
    OBJECTIVE,
    first_bound_row,
    first_wall_row,
    is_of,
    span_of,
)
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solution import Multipliers, Status, code
from jaxsimplex._solver.ledger import Ledger
from jaxsimplex._solver.loop import Result


def solve_certified(
    problem: Problem, refines: bool
) -> tuple[Result, Certificate, Multipliers | None]:
    """The result, its certificate, and the flat multipliers if they were asked for."""
    if problem.structure.method.is_bold:
        result = proof = run(problem.with_structure(certify=True))
    else:
        result = run(problem)
        again = problem.with_structure(certify=True, method=Simplex(), history=0)
        proof = run(dataclasses.replace(again, start=result.x))
    assert proof.clues is not None
    solved, infeasible = (
        (result.status == code(status)) & (proof.status == code(status))
        for status in (Status.OPTIMAL, Status.INFEASIBLE)
    )
    history, result, clues = result.history, result._replace(history=None, clues=None), proof.clues
    if not problem.structure.method.is_bold:  # the second solve's guess did not give this x
        clues = clues._replace(optimum=None)
    refined, setting, optimum = refine(problem.with_structure(certify=True), result, clues, solved)
    certificate = certificate_of(problem, optimum, setting, refined.value, solved)
    result = refined if refines else result._replace(is_exact=result.is_exact & refined.is_exact)
    result = result._replace(history=history)
    if not problem.structure.multipliers:
        return result, certificate, None
    multipliers = multipliers_of(problem, certificate, certificate.unknowns)
    conflict = _conflict(problem, certificate, proof.clues.ledger, result.x)
    others = jax.tree.map(lambda leaf: jnp.where(infeasible, leaf, 0), conflict)
    return result, certificate, select(solved, multipliers, others)


def multipliers_of(problem: Problem, certificate: Certificate, unknowns: Unknowns) -> Multipliers:
    """Those of a solved problem."""
    equalities = dot(unknowns.equalities, certificate.basis.picks)
    rows = certificate.optimum.pieces.row
    return _by_row(problem, rows, unknowns.weights, equalities, unknowns.pins)


def _conflict(problem: Problem, certificate: Certificate, ledger: Ledger, x: Array) -> Multipliers:
    """The weights that prove a problem infeasible. Those of the ledger's cuts sum to 1."""
    setting, basis = certificate.setting, certificate.basis
    weights = ledger.weights
    rows = jnp.where((weights > 0) & (ledger.rows != OBJECTIVE), ledger.rows, NO_ROW)
    weights = jnp.where(rows == NO_ROW, 0, weights)
    weights = ratio(weights, weights.sum())
    force = _weighted_slope(problem, ledger.points, rows, weights)
    # Equalities that contradict each other are found before any cut is made.
    multipliers = setting.contradictions(problem, x)
    multipliers = ratio(multipliers, jnp.abs(multipliers).sum())
    more, pins = balance(setting, basis, force + dot(multipliers, setting.equalities.matrix))
    found = _by_row(problem, rows, weights, multipliers + dot(more, basis.picks), pins)
    crossed = (problem.parameters.lower > problem.parameters.upper).astype(weights.dtype)
    return found._replace(lower=found.lower + crossed, upper=found.upper + crossed)


def _weighted_slope(problem: Problem, points: Array, rows: Array, weights: Array) -> Array:
    names = [name for name in ("constraints", "bounds", "walls") if span_of(problem, name)[1]]

    def gradient(cut: tuple[Array, Array]) -> Array:
        point, row = cut
        slopes = (plane_of(problem, name, Piece(row, {}), point)[1] for name in names)
        own = (
            jnp.where(is_of(problem, row, name), slope, 0)
            for name, slope in zip(names, slopes, strict=True)
        )
        return functools.reduce(jnp.add, own, jnp.zeros_like(point))

    return dot(weights, jnp.where(weights[:, None] > 0, lax.map(gradient, (points, rows)), 0))


def _by_row(
    problem: Problem, rows: Array, weights: Array, equalities: Array, pins: Array
) -> Multipliers:
    """The weights summed by row. A pinned variable's force goes to the bound that bears it."""
    first, size = first_bound_row(problem), pins.size
    totals = jnp.zeros(first_wall_row(problem), weights.dtype)
    totals = larger(totals.at[jnp.maximum(rows, 0)].add(weights, mode="drop"), 0)
    lower = totals[first : first + size] + larger(-pins, 0)
    return Multipliers(totals[1:first], equalities, lower, totals[first + size :] + larger(pins, 0))
