"""The edges of a function's domain, read off its program.

A value of NaN or inf says that a point is outside the domain but not which way the edge
faces. The program does: the argument of a logarithm, or the comparison that selects `inf`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import where
from jaxsimplex._leaves import is_host_value, shapes_of
from jaxsimplex._oracle import branches, calls, subgradients
from jaxsimplex._program.flatten import flatten_whole
from jaxsimplex._program.forms import unsigned_slots
from jaxsimplex._program.norms import exponent_of, norm_ending_in
from jaxsimplex._program.program import Instruction, Program

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "convert_element_type"}
_LOGIC = {"and": jnp.minimum, "or": jnp.maximum}
_QUANTIFIERS = {"reduce_and", "reduce_or"}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class _Wall(NamedTuple):
    """The result is finite only while `side * (operand - limit)` is negative.

    The operand of a `select_n` is the margin of its condition.
    """

    instruction: Instruction
    side: int
    limit: float


class _Quotient(NamedTuple):
    result: int
    denominator: int
    # What it divides, if that moves and so may vanish with it.
    numerator: int | None
    # If not, the denominator keeps its sign, or a `where` may choose it on both sides of zero.
    is_pole: bool


def wall_terms(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """Arrays that are positive beyond an edge, negative inside it, and smooth across it."""
    program, walls = _opened(program), _find_walls(program)
    slots, terms = subgradients.all_slots(program, inputs) if walls else {}, {}
    for place, (each, side, limit) in enumerate(walls):
        operand, is_select = each.inputs[0], each.name == "select_n"
        value = _margin(operand, program.makers, slots) if is_select else slots[operand]
        term = side * (value - limit)
        if each.name == "pow":  # A whole power has no edge, though its exponent be traced.
            is_whole = jnp.asarray(slots[each.inputs[1]]) % 1 == 0
            is_whole = is_whole if is_whole.shape == term.shape else is_whole.all()
            term = where(is_whole, -1, term)
        terms[place, each.outputs[0]] = term
    return _where_used(program, slots, terms, -1)


def pole_terms(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """The denominators. A convex function lives on one side of each true pole."""
    program, poles = _opened(program), _find_poles(program)
    slots = subgradients.all_slots(program, inputs) if poles else {}
    terms = {(k, pole.result): slots[pole.denominator] for k, pole in enumerate(poles)}
    return _where_used(program, slots, terms, 0)


def _where_used(
    program: Program, slots: dict[int, Any], terms: dict[tuple[int, int], Array], otherwise: float
) -> list[Array]:
    """A branch that is not taken has no edge. Each term's key ends with the slot that it limits."""
    doubtful = branches.in_branches(program) & {slot for _, slot in terms}
    uses, found = branches.uses_of(program, slots, doubtful) if doubtful else {}, []
    for (_, slot), term in terms.items():
        use = uses.get(slot, slot not in doubtful)
        mask = use if use is True or np.shape(use) == term.shape else jnp.any(use)
        found.append(term if use is True else where(mask, term, otherwise))
    return found


def fractions(program: Program, inputs: Sequence[Any], of_poles: bool) -> list[Array]:
    """The sizes of numerator and denominator, for the poles or else for the doubtful quotients."""
    slots, found = subgradients.all_slots(_opened(program), inputs), []
    for each in _find_poles(program) if of_poles else doubtful_quotients(program):
        below = jnp.abs(slots[each.denominator])
        above = jnp.ones_like(below) if each.numerator is None else jnp.abs(slots[each.numerator])
        above = above if above.shape == below.shape else jnp.full_like(below, above.max())
        found.append(jnp.stack([above, below], -1))
    return found


def doubtful_quotients(program: Program) -> list[_Quotient]:
    return [each for each in _find_quotients(program) if each.numerator is not None]


def doubtful_poles(program: Program) -> np.ndarray:
    """Marks the entries of `pole_terms` that may be removable."""
    poles = _find_poles(program)
    sizes = [_opened(program).avals[pole.denominator].size for pole in poles]
    return np.repeat([pole.numerator is not None for pole in poles], sizes)


@functools.lru_cache(maxsize=256)
def count_edges(program: Program) -> tuple[int, int]:
    """How many entries `wall_terms` and `pole_terms` have."""
    avals = _opened(program).avals
    return (
        sum(avals[wall.instruction.inputs[0]].size for wall in _find_walls(program)),
        sum(avals[pole.denominator].size for pole in _find_poles(program)),
    )


@functools.lru_cache(maxsize=256)
def _find_walls(program: Program) -> tuple[_Wall, ...]:
    program = _opened(program)
    moving, unsigned = program.depending_on(program.inputs[0]), unsigned_slots(program)
    infinite = {
        slot
        for slot, value in program.constants.items()
        if is_host_value(value) and not np.all(np.isfinite(value))
    }
    conditions: set[int] = set()
    walls = []
    for each in program.instructions:
        if each.name in _RESHAPES and each.inputs[0] in infinite:
            infinite.update(each.outputs)
        if moving.isdisjoint(each.inputs):
            continue
        if _has_margin(each, conditions):
            conditions.update(each.outputs)
        (first, *cases), (lower, upper) = each.inputs, each.facts.domain
        is_choice = each.name == "select_n" and len(cases) == 2 and first in conditions
        if is_choice and infinite.intersection(cases):
            walls.append(_Wall(each, 1 if cases[1] in infinite else -1, 0.0))
        if first in moving and program.kind(first) == "f":
            if lower > 0 or (lower > -math.inf and first not in unsigned):
                walls.append(_Wall(each, -1, lower))
            if upper < math.inf:
                walls.append(_Wall(each, 1, upper))
            large = float(np.log(np.float64(jnp.finfo(program.avals[first].dtype).max))) / 2
            walls += [_Wall(each, side, side * large) for side in each.facts.overflows]
    return tuple(walls)


def _find_poles(program: Program) -> list[_Quotient]:
    return [each for each in _find_quotients(program) if each.is_pole]


@functools.lru_cache(maxsize=256)
def _find_quotients(program: Program) -> tuple[_Quotient, ...]:
    program, found = _opened(program), []
    moving, guarded = program.depending_on(program.inputs[0]), branches.in_branches(program, True)
    # That inside `hypot` is part of a norm, which has its own pieces.
    norms = filter(None, (norm_ending_in(program, moving, each) for each in program.instructions))
    inside = {slot for norm in norms for step in norm.steps for slot in step.outputs}
    for each in program.instructions:
        place = 0 if exponent_of(program, each) < 0 else each.facts.pole
        if place is None or each.outputs[0] in inside:
            continue
        (result,), below, readers = each.outputs, each.inputs[place], program.readers(*each.outputs)
        factors = readers[0].inputs if [reader.name for reader in readers] == ["mul"] else ()
        above = (s for s in (*each.inputs[:place], *factors) if s in moving and s != result)
        if below in moving and program.kind(below) == "f":
            is_pole = below not in unsigned_slots(program) and result not in guarded
            found.append(_Quotient(result, below, next(above, None), is_pole))
    return tuple(found)


@functools.lru_cache(maxsize=256)
def _opened(program: Program) -> Program:
    """The same values without `cond` and `custom_jvp`, so that what is in them can be seen."""
    if not any(map(_can_open, program.instructions)):
        return program

    def run(inner: Program, inputs: Sequence[Any]) -> list[Any]:
        slots = inner.run(inputs, apply)
        return [slots[slot] for slot in inner.outputs]

    def apply(each: Instruction, slots: dict[int, Any]) -> Sequence[Any]:
        inputs = [slots[slot] for slot in each.inputs]
        if not _can_open(each):
            return calls.call(each, inputs, run) if each.bodies else each.bind(*inputs)
        operands, bodies = calls.open_bodies(each, inputs, run)
        if each.name == "custom_jvp_call":
            return bodies[0](*operands)
        results = [branch(*operands[1:]) for branch in bodies]
        return [lax.select_n(operands[0], *cases) for cases in zip(*results, strict=True)]

    shapes = shapes_of(program.avals[slot] for slot in program.inputs)
    return flatten_whole(jax.make_jaxpr(lambda *inputs: run(program, inputs))(*shapes), orders=2)


def _can_open(each: Instruction) -> bool:
    """A loop inside may be the very reason for a custom rule, as in a nested solve."""
    is_call = each.name in ("cond", "custom_jvp_call") and not each.params.get("branches_platforms")
    return is_call and not each.has_loop


def _has_margin(each: Instruction, conditions: set[int]) -> bool:
    derived = each.name in {"not", *_LOGIC, *_QUANTIFIERS, *_RESHAPES}
    return each.name in _COMPARISONS or (derived and conditions.issuperset(each.inputs))


def _margin(slot: int, makers: dict[int, Instruction], slots: dict[int, Any]) -> Array:
    """A number that is positive where the boolean in `slot` is true."""
    each = makers[slot]
    if each.name in _COMPARISONS:
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
        left, right = (jnp.asarray(slots[operand], dtype) for operand in each.inputs)
        return _COMPARISONS[each.name] * (left - right)
    margins = [_margin(operand, makers, slots) for operand in each.inputs]
    if each.name in _LOGIC:
        return _LOGIC[each.name](*margins)
    if each.name in _QUANTIFIERS:
        # Sorting differentiates by position, where `max` would test for equality.
        axes = each.params["axes"]
        moved = jnp.moveaxis(margins[0], axes, tuple(range(len(axes))))
        ordered = jnp.sort(moved.reshape((-1, *moved.shape[len(axes) :])), axis=0)
        return ordered[0 if each.name == "reduce_and" else -1]
    if each.name == "not":
        return -margins[0]
    return margins[0] if each.name == "convert_element_type" else each.bind(*margins)[0]
