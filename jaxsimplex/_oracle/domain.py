"""The edges of a function's domain, read off its program.

A value of NaN or inf says that a point is outside the domain but not which way the edge
faces. The program does: the argument of a logarithm, or the comparison that selects `inf`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._leaves import is_host_value
from jaxsimplex._oracle import calls, subgradients
from jaxsimplex._problem.flatten import flatten_whole
from jaxsimplex._problem.program import Instruction, Program, shapes_of

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "convert_element_type"}
_NEVER_NEGATIVE = {"abs", "square", "exp", "sqrt", "cosh"}
# Where the argument must stay above a number.
_LOWER_EDGES = {"log": 0.0, "sqrt": 0.0, "rsqrt": 0.0, "pow": 0.0, "log1p": -1.0}
_OVERFLOWS = {"exp", "expm1", "cosh", "sinh"}
_LOGIC = {"and": jnp.minimum, "or": jnp.maximum}
_QUANTIFIERS = {"reduce_and", "reduce_or"}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class _Walls(NamedTuple):
    """The instructions that can leave the domain, and the slots that hold inf or NaN."""

    program: Program
    instructions: tuple[Instruction, ...]
    infinite: frozenset[int]


def wall_terms(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """Arrays that are positive beyond an edge, negative inside it, and smooth across it."""
    walls, terms = _find_walls(program), []
    slots = subgradients.all_slots(walls.program, inputs) if walls.instructions else {}
    for each in walls.instructions:
        operand = slots[each.inputs[0]]
        if each.name == "select_n":
            margin = _margin(each.inputs[0], walls.program.makers, slots)
            terms.append(margin if each.inputs[2] in walls.infinite else -margin)
        elif each.name in _OVERFLOWS:
            size = jnp.abs(operand) if each.name.endswith("h") else operand
            terms.append(size - float(np.log(np.finfo(operand.dtype).max)) / 2)
        else:
            terms.append(_LOWER_EDGES[each.name] - operand)
    return terms


def pole_terms(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """The denominators. A convex function lives on one side of each one's zero."""
    poles = _find_poles(program)
    slots = subgradients.all_slots(program, inputs) if poles else {}
    return [slots[slot] for slot in poles]


@functools.lru_cache(maxsize=256)
def count_edges(program: Program) -> tuple[int, int]:
    """How many entries `wall_terms` and `pole_terms` have."""
    walls = _find_walls(program)
    sizes = (walls.program.avals[each.inputs[0]].size for each in walls.instructions)
    return sum(sizes), sum(program.avals[slot].size for slot in _find_poles(program))


@functools.lru_cache(maxsize=256)
def _find_walls(program: Program) -> _Walls:
    program = _opened(program)
    moving, signed = program.depending_on(program.inputs[0]), _signed_slots(program)
    infinite = {
        slot
        for slot, value in program.constants.items()
        if is_host_value(value) and not np.all(np.isfinite(value))
    }
    conditions: set[int] = set()
    walls = []
    for each in program.instructions:
        name, inputs = each.name, each.inputs
        if name in _RESHAPES and inputs[0] in infinite:
            infinite.update(each.outputs)
        if not moving.intersection(inputs):
            continue
        if _has_margin(each, conditions):
            conditions.update(each.outputs)
        selects = name == "select_n" and len(inputs) == 3 and inputs[0] in conditions
        if (
            (name in _LOWER_EDGES and inputs[0] in signed)
            or (name in _OVERFLOWS and _is_float(program, inputs[0]))
            or (selects and infinite.intersection(inputs))
        ):
            walls.append(each)
    return _Walls(program, tuple(walls), frozenset(infinite))


@functools.lru_cache(maxsize=256)
def _find_poles(program: Program) -> tuple[int, ...]:
    signed, poles = _signed_slots(program), []
    selected = {
        slot for each in program.instructions if each.name == "select_n" for slot in each.inputs
    }
    for each in program.instructions:
        if each.name == "div" or _is_negative_power(each, program):
            divisor = each.inputs[each.name == "div"]
            # A quotient that goes into `where` may not be in use on the other side.
            if divisor in signed and not selected & program.depending_on(each.outputs[0]):
                poles.append(divisor)
    return tuple(poles)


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


def unsigned_slots(program: Program) -> set[int]:
    """The slots that are plainly nonnegative."""
    unsigned: set[int] = set()
    for each in program.instructions:
        if _is_never_negative(each, unsigned):
            unsigned.update(each.outputs)
    return unsigned


def _signed_slots(program: Program) -> set[int]:
    """The other floats that move with the first input."""
    moving = program.depending_on(program.inputs[0])
    return {slot for slot in moving - unsigned_slots(program) if _is_float(program, slot)}


def _is_float(program: Program, slot: int) -> bool:
    return jnp.issubdtype(getattr(program.avals[slot], "dtype", bool), jnp.floating)


def _is_never_negative(each: Instruction, unsigned: set[int]) -> bool:
    return (
        each.name in _NEVER_NEGATIVE
        or (each.name == "integer_pow" and each.params["y"] % 2 == 0)
        or (each.name == "mul" and each.inputs[0] == each.inputs[1])
        or (each.name == "pow" and each.inputs[0] in unsigned)
        or (each.name in {"add", "reduce_sum", *_RESHAPES} and unsigned.issuperset(each.inputs))
    )


def _is_negative_power(each: Instruction, program: Program) -> bool:
    if each.name == "pow":
        return bool(np.all(program.constants.get(each.inputs[1], 0) < 0))
    return each.name == "integer_pow" and each.params["y"] < 0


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
