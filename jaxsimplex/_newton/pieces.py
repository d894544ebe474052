"""The smooth pieces of the problem's functions: recording one at a point, and adapting it to x.

A piece is a function with the choice of every kink held fixed (see `_program/choices.py`). An
adapted piece differs from x's own piece only in choices that are tied within a radius. So once that
radius is mere rounding, the piece meets the function at x, and its gradient is a subgradient there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import generic_direction, where
from jaxsimplex._backend.xla import column_extremes
from jaxsimplex._primitives import ARITHMETIC, KinkKind, Linearity
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.choices import (
    Chooser,
    Clamp,
    ExtremeEntry,
    Order,
    RunningExtreme,
    Side,
    Step,
)
from jaxsimplex._program.continuous_choices import (
    Eigenvalues,
    ExtremeEigenvalue,
    Norm,
    Opaque,
    smooth_power,
)
from jaxsimplex._program.evaluate import ByKink, Policy, evaluate_with
from jaxsimplex._program.program import Instruction, Program, Slots
from jaxsimplex._program.reading import Kink, KinkPath, Reading, read

# By the name of a function, something for each of its kinks.
Choices = dict[str, ByKink]

_CHOOSERS: dict[KinkKind, type[Chooser]] = {
    KinkKind.SIDE: Side,
    KinkKind.CLAMP: Clamp,
    KinkKind.STEP: Step,
    KinkKind.EXTREME_ENTRY: ExtremeEntry,
    KinkKind.RUNNING_EXTREME: RunningExtreme,
    KinkKind.ORDER: Order,
    KinkKind.NORM: Norm,
    KinkKind.EIGENVALUES: Eigenvalues,
    KinkKind.EXTREME_EIGENVALUE: ExtremeEigenvalue,
    KinkKind.OPAQUE: Opaque,
}
# With this many arguments for each variable, norms are all zero only in a fit with no noise.
_MANY_ARGUMENTS = 8
# If doubling a norm multiplies the slope by it by more than this, a power has smoothed its kink.
# The factor is 1 under a linear function, and 2 under a square.
_SMOOTHED = 1.5
# An entry of x is set to zero if it is within this share of a tie of zero. Kinks that a generic
# move does not isolate may hold it there. With a larger share, small true values would be lost.
_ZERO_SHARE = 1 / 64


class SwitchRates(NamedTuple):
    """How fast the switches change near the solution, which says how near each kink is to x."""

    # The size of each variable. Radii are shares of it.
    size: Array
    # For each switch, the most that it changed by over some generic moves of that size.
    rates: Choices
    # Two of those moves, and the change of every switch over each of them.
    moves: Array
    changes: Choices


def choosers(problem: Problem) -> dict[str, dict[KinkPath, Chooser]]:
    """For each function that has kinks to follow, the chooser of each one."""
    found = {
        name: choosers_of(program, name == "constraints")
        for name, program in functions.convex_programs(problem).items()
        if name == "objective" or problem.num_constraints
    }
    return {name: own for name, own in found.items() if own}


@functools.lru_cache(maxsize=256)
def choosers_of(program: Program, is_constraint: bool) -> dict[KinkPath, Chooser]:
    return {
        path: _CHOOSERS[kink.kind](kink)
        for path, kink in read(program).kinks.items()
        if len(path) > 1 or not _is_smooth_enough(kink, is_constraint)
    }


def _is_smooth_enough(kink: Kink, is_constraint: bool) -> bool:
    """Whether it is a norm that is too seldom at its kink for its pieces to be worth their cost.

    That is the largest of many norms, or a ball: a constraint in which nothing else moves.
    """
    if kink.kind != KinkKind.NORM:
        return False
    (slot,), program, moving = kink.instruction.outputs, kink.reading.program, kink.reading.moving
    argument, x = kink.reading.norms[slot].arguments[0], program.inputs[0]
    are_many = program.avals[argument].size > _MANY_ARGUMENTS * program.avals[x].size
    if are_many and {each.name for each in program.readers(slot)} == {"reduce_max"}:
        return True
    return is_constraint and all(
        (each.facts.linearity == Linearity.COPY and not each.facts.kink)
        or (each.name in ARITHMETIC and not moving.issuperset(each.inputs))
        for each in program.after([slot])
    )


class _Record(Policy):
    """Each kink chooses for itself, and its choice and its switch are noted."""

    # The switches in a branch that is not taken need their rates too.
    shields_branches = False

    def __init__(self, choosers: dict[KinkPath, Chooser]) -> None:
        super().__init__(choosers)
        self.choosers = choosers

    def at_kink(self, path: KinkPath, slots: Slots, given: Any) -> tuple[Sequence[Any], Any]:
        chooser = self.choosers[path]
        results = chooser.results([slots[slot] for slot in chooser.instruction.inputs])
        return results, chooser.record(slots, results)


class _Follow(_Record):
    """Each kink makes the choice that it is given."""

    shields_branches = True

    def at_kink(self, path: KinkPath, slots: Slots, given: Any) -> tuple[Sequence[Any], Any]:
        return self.choosers[path].follow(slots, given), None

    def elsewhere(self, reading: Reading, each: Instruction, slots: Slots) -> Sequence[Any]:
        return smooth_power(reading.program, each, slots) or super().elsewhere(reading, each, slots)


def record(problem: Problem, name: str, x: Array) -> tuple[Array, ByKink, ByKink]:
    """A function's rows at x, the choices that it makes there, and their switches."""
    (rows,), notes = _evaluate(_Record, problem, name, x, {})
    choices, switches = ({path: pair[part] for path, pair in notes.items()} for part in (0, 1))
    return rows, choices, switches


def follow(problem: Problem, name: str, x: Array, choices: ByKink) -> Array:
    """The rows at x of the piece that has these choices."""
    return _evaluate(_Follow, problem, name, x, choices)[0][0]


def _evaluate(
    policy: type[_Record], problem: Problem, name: str, x: Array, given: ByKink
) -> tuple[list[Array], ByKink]:
    program, inputs = (
        getattr(problem.structure, name).program,
        functions.inputs_of(problem, name, x),
    )
    return evaluate_with(policy(choosers(problem)[name]), program, inputs, given)


def ties_at(
    problem: Problem, name: str, x: Array, rates: SwitchRates, radii: tuple[Array, Array]
) -> tuple[Array, ByKink]:
    """A function's rows at x, and what `adapted` needs to know of x.

    The first radius is for discrete choices, and the second for the others.
    """
    (rows, own, switches), ties = record(problem, name, x), {}
    for path, chooser in choosers(problem)[name].items():
        find = functools.partial(chooser.ties, radius=radii[not chooser.is_discrete])
        ties[path] = _over_scans(find, chooser)(own[path], switches[path], rates.rates[name][path])
    return rows, ties


def adapted(
    problem: Problem, name: str, choices: ByKink, ties: ByKink, keeps_discrete: bool = False
) -> ByKink:
    """The choices, adapted to x. If it `keeps_discrete` ones, the piece may not meet f at x."""
    return {
        path: choices[path]
        if keeps_discrete and chooser.is_discrete
        else _over_scans(chooser.adapt, chooser)(choices[path], ties[path])
        for path, chooser in choosers(problem)[name].items()
    }


def _over_scans(function: Callable[..., Any], chooser: Chooser) -> Callable[..., Any]:
    """The function, mapped over the steps of each scan that the chooser's kink is in."""
    for _ in range(chooser.kink.num_scans):
        function = jax.vmap(function)
    return function


def recorded_at(
    problem: Problem, x: Array, points: dict[str, Array], size: Array
) -> tuple[Choices, SwitchRates]:
    """Each function's choices at its own stack of n + 1 points near x, and the switch rates.

    The rates come from the same evaluations, by one generic move at each point.
    """
    count, choices, rates, changes = size.size + 1, {}, {}, {}
    moves = generic_direction(jax.ShapeDtypeStruct((count * size.size,), size.dtype))
    moves = moves.reshape(count, -1) * size[None]
    for name, stack in points.items():

        def one(point_and_move: tuple[Array, Array], name: str = name) -> tuple[ByKink, ByKink]:
            def switches_at(x: Array) -> tuple[ByKink, ByKink]:
                _, choices, switches = record(problem, name, x)
                return switches, choices

            return functions.push_forward(problem, switches_at, *point_and_move)

        each, choices[name] = lax.map(one, (stack, moves))
        most = jax.tree.map(lambda d: where(jnp.abs(d) < jnp.inf, jnp.abs(d), 0).max(0), each)
        rates[name] = most | _rates_of_smoothed_norms(problem, name, most, x)
        changes[name] = jax.tree.map(lambda stack: stack[:2], each)
    return choices, SwitchRates(size, rates, moves[:2], changes)


def _rates_of_smoothed_norms(problem: Problem, name: str, rates: ByKink, x: Array) -> ByKink:
    """A norm under a power makes no kink. It gets a rate of zero, so that it is never tied."""
    kinks = {path: chooser.kink for path, chooser in choosers(problem)[name].items()}
    paths = [p for p, kink in kinks.items() if kink.kind == KinkKind.NORM and kink.is_under_curve]
    if not paths:
        return {}
    _, choices, norms = record(problem, name, x)

    def total(shifts: ByKink) -> Array:
        shifted = {path: choices[path]._replace(shift=shift) for path, shift in shifts.items()}
        return follow(problem, name, x, choices | shifted).sum()

    slopes_at = (jax.jacfwd if functions.needs_forward_mode(problem) else jax.grad)(total)
    slopes = lax.map(slopes_at, {path: jnp.stack([0 * norms[path], norms[path]]) for path in paths})
    return {
        path: where(jnp.abs(doubled) > _SMOOTHED * jnp.abs(here), 0, rates[path])
        for path, (here, doubled) in slopes.items()
    }


def has_opaque_kinks(problem: Problem, name: str) -> bool:
    """Whether some of a function's pieces are only extrapolated."""
    return any(isinstance(chooser, Opaque) for chooser in choosers(problem)[name].values())


def have_all_curvature(problem: Problem, name: str, choices: ByKink) -> Array:
    """Whether a stack of adapted pieces shows all of the function's curvature.

    A smooth function of repeated eigenvalues curves as they split, which no piece of them shows.
    """
    holds = jnp.ones((), bool)
    for path, chooser in choosers(problem)[name].items():
        if isinstance(chooser, Eigenvalues) and chooser.kink.is_under_curve:
            holds &= ~chooser.has_tie(choices[path])
    return holds


def onto_simple_kinks(problem: Problem, x: Array, rates: SwitchRates, radius: float) -> Array:
    """x, moved exactly onto each kink within `radius` whose switch is affine in one variable.

    This is what gives a lasso its exact zeros.
    """
    first, second = rates.moves
    for name, own in choosers(problem).items():
        switches, shift = record(problem, name, x)[2], jnp.zeros_like(x)
        for path in (p for p, chooser in own.items() if isinstance(chooser, Side | Clamp | Step)):
            switch, (one, two) = switches[path].ravel(), rates.changes[name][path].reshape(2, -1)
            # If a switch reads variable j alone, its two changes are in the ratio of j's two moves.
            across, along = jnp.outer(one, second), jnp.outer(two, first)
            shifts = jnp.outer(switch / one, first)
            is_simple = jnp.abs(across - along) < radius * jnp.abs(across)
            is_simple &= jnp.abs(shifts) <= radius * rates.size[None]
            up, down = column_extremes(where(is_simple, shifts, 0))
            shift = where(up > 0, up, where(down < 0, down, shift))
        x -= shift
    return where(jnp.abs(x) <= radius * rates.size * _ZERO_SHARE, 0, x) if choosers(problem) else x
