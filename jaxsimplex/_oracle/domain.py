"""The edges of a function's domain, read off its program.

A value of NaN or inf says that a point is outside the domain but not which way the edge
faces. The program does: the argument of a logarithm, or the comparison that selects `inf`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._problem.program import Instruction, Program, is_host_value

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "convert_element_type"}
_NEVER_NEGATIVE = {"abs", "square", "exp", "sqrt", "cosh"}
# Where the argument must stay above a number.
_LOWER_EDGES = {"log": 0.0, "sqrt": 0.0, "rsqrt": 0.0, "pow": 0.0, "log1p": -1.0}
_OVERFLOWS = {"exp", "expm1", "cosh", "sinh"}
_LOGIC = {"and": jnp.minimum, "or": jnp.maximum}
_QUANTIFIERS = {"reduce_and", "reduce_or"}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Domain(NamedTuple):
    """The instructions that can leave the domain, and the slots that are divided by."""

    walls: tuple[Instruction, ...]
    poles: tuple[int, ...]
    infinite: frozenset[int]


@functools.lru_cache(maxsize=256)
def analyse(program: Program) -> Domain:
    """Find the edges that move with the program's first input."""
    moving = program.depending_on(program.inputs[0])
    infinite = {
        slot
        for slot, value in program.constants.items()
        if is_host_value(value) and not np.all(np.isfinite(value))
    }
    unsigned: set[int] = set()
    conditions: set[int] = set()
    walls, poles = [], []
    for each in program.instructions:
        name, inputs = each.name, each.inputs
        if _is_never_negative(each, unsigned):
            unsigned.update(each.outputs)
        if name in _RESHAPES and inputs[0] in infinite:
            infinite.update(each.outputs)
        if not moving.intersection(inputs):
            continue
        if _has_margin(each, conditions):
            conditions.update(each.outputs)
        signed = inputs[0] in moving and inputs[0] not in unsigned
        selects_wall = name == "select_n" and len(inputs) == 3 and inputs[0] in conditions
        if (
            (name in _LOWER_EDGES and signed)
            or name in _OVERFLOWS
            or (selects_wall and infinite.intersection(inputs))
        ):
            walls.append(each)
        if name == "div" and inputs[1] in moving and inputs[1] not in unsigned:
            poles.append(inputs[1])
        if signed and _is_negative_power(each, program):
            poles.append(inputs[0])
    return Domain(tuple(walls), tuple(poles), frozenset(infinite))


def wall_terms(program: Program, slots: dict[int, Any]) -> list[Array]:
    """Arrays that are positive beyond an edge, negative inside it, and smooth across it."""
    domain, terms = analyse(program), []
    for each in domain.walls:
        operand = slots[each.inputs[0]]
        if each.name == "select_n":
            margin = _margin(each.inputs[0], program.makers, slots)
            terms.append(margin if each.inputs[2] in domain.infinite else -margin)
        elif jnp.issubdtype(operand.dtype, jnp.floating):
            if each.name in _OVERFLOWS:
                size = jnp.abs(operand) if each.name.endswith("h") else operand
                terms.append(size - float(np.log(np.finfo(operand.dtype).max)) / 2)
            else:
                terms.append(_LOWER_EDGES[each.name] - operand)
    return terms


def pole_terms(program: Program, slots: dict[int, Any]) -> list[Array]:
    """The denominators. A convex function lives on one side of each one's zero."""
    terms = (slots[slot] for slot in analyse(program).poles)
    return [term for term in terms if jnp.issubdtype(term.dtype, jnp.floating)]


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
