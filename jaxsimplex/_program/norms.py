"""Find the norms in a program, however they are spelled."""

import math
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.table import Chooses, Shape


class Spelling(NamedTuple):
    """The `steps` lead from the slots of a norm's `terms` to the norm."""

    steps: tuple[Instruction, ...]
    terms: tuple[int, ...]
    # Then its one step is the quotient in JAX's formula.
    is_hypot: bool = False


def norm_ending_in(program: Program, moving: Container[int], last: Instruction) -> Spelling | None:
    """A root of a sum of powers or products, a complex `abs`, or `hypot`."""
    if last.name == "abs" and program.kind(last.inputs[0]) == "c":
        return Spelling((last,), last.inputs)
    if last.name == "mul":
        return _hypotenuse(program, moving, last)
    if not 0 < exponent_of(program, last) < 1 or last.inputs[0] not in moving:
        return None
    needed, steps, terms = {last.inputs[0]}, [last], set()
    for each in reversed(program.instructions):
        if needed.intersection(each.outputs):
            needed.difference_update(each.outputs)
            steps.append(each)
            moved = [slot for slot in each.inputs if slot in moving and program.is_inexact(slot)]
            is_product = each.facts.shape == Shape.PRODUCT and len(moved) == 2
            if is_product or exponent_of(program, each) > 1:
                terms.update(moved)
            elif _keeps_degree(each, moved):
                needed.update(moved)
            else:
                return None
    return Spelling(tuple(steps[::-1]), tuple(sorted(terms))) if terms and not needed else None


def exponent_of(program: Program, each: Instruction) -> float:
    """The power that it raises its operand to, or NaN."""
    if each.name == "pow":
        known = program.known_value(each.inputs[1])
        return math.nan if known is None or np.ndim(known) else float(known)
    if each.name == "integer_pow":
        return each.params["y"]
    return {"sqrt": 1 / 2, "cbrt": 1 / 3, "square": 2}.get(each.name, math.nan)


def _keeps_degree(each: Instruction, moved: list[int]) -> bool:
    """Whether it may stand between the powers and their root, as a sum or a scaling does."""
    shape = each.facts.shape
    if shape == Shape.QUOTIENT:
        return moved == [each.inputs[0]]
    is_linear = shape in (Shape.COPY, Shape.LINEAR, Shape.PRODUCT)
    return is_linear and each.facts.chooses in (None, Chooses.SIDE) and each.name != "min"


def _hypotenuse(program: Program, moving: Container[int], last: Instruction) -> Spelling | None:
    """`jnp.hypot(a, b)` ends in `max(|a|, |b|) * sqrt(1 + (min(|a|, |b|) / ...)**2)`."""

    def maker(each: Instruction | None, place: int, name: str) -> Instruction | None:
        found = each and program.makers.get(each.inputs[place])
        return found if found and found.name == name else None

    ratio = maker(maker(maker(maker(last, 1, "sqrt"), 0, "add"), 1, "square"), 0, "div")
    least, most = maker(ratio, 0, "min"), maker(last, 0, "max")
    if not (
        ratio and least and most and least.inputs == most.inputs and maker(ratio, 1, "select_n")
    ):
        return None
    sides = [maker(most, place, "abs") for place in (0, 1)]
    terms = tuple(side.inputs[0] for side in sides if side and side.inputs[0] in moving)
    return Spelling((ratio,), terms, is_hypot=True) if len(set(terms)) == 2 else None
