"""The pieces of a problem's functions: naming one at a point, and adapting it to x.

An adapted piece differs from x's own only in choices that are tied within a radius. So once that
radius is mere rounding, every piece meets the function at x, and its gradient is a subgradient.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import generic_direction, where
from jaxsimplex._oracle import functions
from jaxsimplex._pieces.choices import Clamp, Side, Step
from jaxsimplex._pieces.eigenvalues import Spectrum
from jaxsimplex._pieces.norms import Norm
from jaxsimplex._pieces.opaque import Opaque
from jaxsimplex._pieces.run import ByKey, run
from jaxsimplex._pieces.table import Entry, Key, is_curved_in, table_of
from jaxsimplex._problem.problem import Problem

# By the name of a function.
Choices = dict[str, ByKey]


class Gauge(NamedTuple):
    """What moves and switches are measured against."""

    size: Array
    # For each switch, the most that it changed by over generic moves of that size.
    rates: Choices
    # Two of those moves, and the changes over each.
    moves: Array
    changes: Choices


def tables(problem: Problem) -> dict[str, dict[Key, Entry]]:
    """Those of the functions that have several pieces."""
    found = {
        name: table_of(program, name == "constraints")
        for name, program in functions.convex_programs(problem).items()
        if name == "objective" or problem.num_constraints
    }
    return {name: table for name, table in found.items() if table}


def hides_choices(problem: Problem, name: str) -> bool:
    """Whether some of a function's pieces are extrapolated, and so cannot be called exact."""
    return any(isinstance(choice, Opaque) for choice, _ in tables(problem)[name].values())


def is_faithful(problem: Problem, name: str, choices: ByKey) -> Array:
    """Whether a stack of adapted pieces has all of the function's curvature."""
    holds = jnp.ones((), bool)
    for key, (choice, _) in tables(problem)[name].items():
        # Such a function curves as a tie splits, which no piece of that tie shows.
        if isinstance(choice, Spectrum) and is_curved_in(key, choice):
            holds &= ~choice.has_tie(choices[key])
    return holds


def follow(problem: Problem, name: str, x: Array, choices: ByKey) -> Array:
    """The rows of a function's piece."""
    return _run(problem, name, x, choices)[0][0]


def survey(problem: Problem, name: str, x: Array) -> tuple[Array, ByKey, ByKey]:
    """A function's rows, choices and switches."""
    (rows,), noted = _run(problem, name, x, None)
    choices, switches = ({key: pair[part] for key, pair in noted.items()} for part in (0, 1))
    return rows, choices, switches


def ties_at(
    problem: Problem, name: str, x: Array, gauge: Gauge, radii: tuple[Array, Array]
) -> tuple[Array, ByKey]:
    """A function's rows, and what `adapted` needs of x."""
    (discrete, other), (rows, own, switches) = radii, survey(problem, name, x)
    return rows, {
        key: _over_scans(
            functools.partial(choice.ties, radius=discrete if choice.is_discrete else other), depth
        )(own[key], switches[key], gauge.rates[name][key])
        for key, (choice, depth) in tables(problem)[name].items()
    }


def adapted(
    problem: Problem, name: str, choices: ByKey, ties: ByKey, strays: bool = False
) -> ByKey:
    """A piece that `strays` keeps its discrete choices, so it may not meet the function at x."""
    return {
        key: choices[key]
        if strays and choice.is_discrete
        else _over_scans(choice.adapt, depth)(choices[key], ties[key])
        for key, (choice, depth) in tables(problem)[name].items()
    }


def named_at(
    problem: Problem, x: Array, points: dict[str, Array], size: Array
) -> tuple[Choices, Gauge]:
    """The pieces at each function's stack of points, and the gauge for those near `x`."""
    count, choices, rates, changes = size.size + 1, {}, {}, {}
    moves = generic_direction(jax.ShapeDtypeStruct((count * size.size,), size.dtype))
    moves = moves.reshape(count, -1) * size[None]
    for name, stack in points.items():

        def one(pair: tuple[Array, Array], name: str = name) -> tuple[ByKey, ByKey]:
            def switches_at(x: Array) -> tuple[ByKey, ByKey]:
                _, choices, switches = survey(problem, name, x)
                return switches, choices

            return functions.push_forward(problem, switches_at, *pair)

        each, choices[name] = lax.map(one, (stack, moves))
        most = jax.tree.map(lambda d: where(jnp.abs(d) < jnp.inf, jnp.abs(d), 0).max(0), each)
        rates[name] = _without_squared(problem, name, most, x)
        changes[name] = jax.tree.map(lambda stack: stack[:2], each)
    return choices, Gauge(size, rates, moves[:2], changes)


def on_simple_kinks(problem: Problem, x: Array, gauge: Gauge, radius: float) -> Array:
    """x, exactly on each tied switch that is affine in one variable, and on a near zero."""
    first, second = gauge.moves
    for name, table in tables(problem).items():
        switches = survey(problem, name, x)[2]
        shift = jnp.zeros_like(x)
        for key in (
            k for k, entry in table.items() if isinstance(entry.choice, Side | Clamp | Step)
        ):
            switch, (one, two) = switches[key].ravel(), gauge.changes[name][key].reshape(2, -1)
            # Only the variable that a switch reads has its two moves in the ratio of its changes.
            across, along = jnp.outer(one, second), jnp.outer(two, first)
            shifts = jnp.outer(switch / one, first)
            is_simple = jnp.abs(across - along) < radius * jnp.abs(across)
            is_simple &= jnp.abs(shifts) <= radius * gauge.size[None]
            up, down = _extremes(where(is_simple, shifts, 0))
            shift = where(up > 0, up, where(down < 0, down, shift))
        x -= shift
    return where(jnp.abs(x) <= radius * gauge.size / 64, 0, x) if tables(problem) else x


def _extremes(rows: Array) -> tuple[Array, Array]:
    """The most and the least of each column and zero. Apart, XLA splits each in two stages."""

    def joined(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.max(one[0], other[0]), lax.min(one[1], other[1])

    zero = jnp.zeros((), rows.dtype)
    return lax.reduce((rows, rows), (zero, zero), joined, (0,))


def _without_squared(problem: Problem, name: str, rates: ByKey, x: Array) -> ByKey:
    """The rates, with zero for a norm that makes no kink, since the rows' slope grows with it."""
    table = tables(problem)[name]
    keys = [k for k, (each, _) in table.items() if isinstance(each, Norm) and is_curved_in(k, each)]
    if not keys:
        return rates
    _, choices, norms = survey(problem, name, x)

    def total(lifts: ByKey) -> Array:
        lifted = {key: choices[key]._replace(lift=lift) for key, lift in lifts.items()}
        return follow(problem, name, x, choices | lifted).sum()

    slopes_at = (jax.jacfwd if functions.has_loops(problem) else jax.grad)(total)
    slopes = lax.map(slopes_at, {key: jnp.stack([0 * norms[key], norms[key]]) for key in keys})
    return rates | {
        key: where(jnp.abs(doubled) > 1.5 * jnp.abs(here), 0, rates[key])
        for key, (here, doubled) in slopes.items()
    }


def _run(problem: Problem, name: str, x: Array, given: ByKey | None) -> tuple[list[Array], ByKey]:
    program, inputs = (
        getattr(problem.structure, name).program,
        functions.inputs_of(problem, name, x),
    )
    return run(program, inputs, tables(problem)[name], given)


def _over_scans(function: Callable[..., Any], depth: int) -> Callable[..., Any]:
    return jax.vmap(_over_scans(function, depth - 1)) if depth else function
