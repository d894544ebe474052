"""The edges of a function's domain, as its program shows them.

A value of NaN or inf says that a point is outside the domain, but not which way the edge faces.
The program does. There are two kinds of edge:

- A *wall* has finite values on one side only. It is where the argument of a logarithm is zero,
  where `exp` is about to overflow, or where a comparison begins to select `inf`.
- A *pole* is the zero of a denominator. The function is finite again beyond it, but not convex.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import where
from jaxsimplex._primitives import CUSTOM_CALLS, INEQUALITIES, LOGIC, RESHAPES
from jaxsimplex._program.branches import in_branches, uses_of
from jaxsimplex._program.forms import Form
from jaxsimplex._program.program import Instruction, Program, Slots
from jaxsimplex._program.spellings import NormSpelling, exponent_of
from jaxsimplex._pytrees import is_host_value


class _Wall(NamedTuple):
    """The instruction's result is finite only while `side * (operand - limit)` is negative.

    For a `select_n`, the operand is taken to be the `_margin` of its condition.
    """

    instruction: Instruction
    side: int
    limit: float


class Quotient(NamedTuple):
    """The slots of a division, or a negative power, whose denominator moves with x."""

    result: int
    denominator: int
    # This is None unless the numerator moves too. If it does, both may vanish together.
    numerator: int | None
    # It is no pole if the denominator keeps its sign, or a `where` may choose it on either side.
    is_pole: bool


class Edges(NamedTuple):
    """The methods take the value of every slot of `program`, and return one array for each edge."""

    program: Program
    walls: list[_Wall]
    quotients: list[Quotient]

    @property
    def poles(self) -> list[Quotient]:
        return [each for each in self.quotients if each.is_pole]

    @property
    def num_walls(self) -> int:
        """An instruction makes one wall for each entry of its operand."""
        return sum(self.program.avals[wall.instruction.inputs[0]].size for wall in self.walls)

    @property
    def num_poles(self) -> int:
        return sum(self.program.avals[pole.denominator].size for pole in self.poles)

    def wall_excesses(self, slots: Slots) -> list[Array]:
        """Values that are positive beyond a wall, negative inside it, and smooth across it."""
        found = []
        for each, side, limit in self.walls:
            first = each.inputs[0]
            operand = (
                _margin(self.program, first, slots) if each.name == "select_n" else slots[first]
            )
            excess = side * (operand - limit)
            if each.name == "pow":  # An exponent that is traced may be whole, and then has no wall.
                is_whole = jnp.asarray(slots[each.inputs[1]]) % 1 == 0
                is_whole = is_whole if is_whole.shape == excess.shape else is_whole.all()
                excess = where(is_whole, -1, excess)
            found.append((each.outputs[0], excess))
        return self._where_used(slots, found, otherwise=-1)

    def denominators(self, slots: Slots) -> list[Array]:
        """Those of the poles. A convex function lives on one side of each."""
        found = [(pole.result, slots[pole.denominator]) for pole in self.poles]
        return self._where_used(slots, found, otherwise=0)

    def _where_used(
        self, slots: Slots, results_and_values: list[tuple[int, Array]], otherwise: float
    ) -> list[Array]:
        """The values, masked where their result is in a branch that is not taken."""
        doubtful = in_branches(self.program) & {slot for slot, _ in results_and_values}
        uses, found = uses_of(self.program, slots, doubtful) if doubtful else {}, []
        for slot, value in results_and_values:
            use = uses.get(slot, slot not in doubtful)
            mask = use if use is True or np.shape(use) == value.shape else jnp.any(use)
            found.append(value if use is True else where(mask, value, otherwise))
        return found


def find_edges(program: Program, forms: dict[int, Form], norms: Iterable[NormSpelling]) -> Edges:
    """The edges of a program whose calls have been opened."""
    return Edges(program, _find_walls(program, forms), _find_quotients(program, forms, norms))


def _find_walls(program: Program, forms: dict[int, Form]) -> list[_Wall]:
    constants = program.constants.items()
    infinite = {
        s for s, value in constants if is_host_value(value) and not np.isfinite(value).all()
    }
    # The boolean slots that are made from inequalities alone, and so have a `_margin`.
    conditions: set[int] = set()
    walls = []
    for each in program.instructions:
        if each.name in RESHAPES and each.inputs[0] in infinite:
            infinite.update(each.outputs)
        if not any(forms[slot].moves for slot in each.inputs):
            continue
        is_derived = each.name in LOGIC | RESHAPES and conditions.issuperset(each.inputs)
        if is_derived or each.name in INEQUALITIES:
            conditions.update(each.outputs)
        (first, *cases), (lower, upper) = each.inputs, each.facts.domain
        is_choice = each.name == "select_n" and len(cases) == 2 and first in conditions
        if is_choice and infinite.intersection(cases):
            walls.append(_Wall(each, 1 if cases[1] in infinite else -1, 0.0))
        if forms[first].moves and program.is_real(first):
            if lower > 0 or (lower > -math.inf and forms[first].sign <= 0):
                walls.append(_Wall(each, -1, lower))
            if upper < math.inf:
                walls.append(_Wall(each, 1, upper))
            # Half of the range of exponents is left for what is computed from the result.
            large = float(np.log(np.float64(jnp.finfo(program.avals[first].dtype).max))) / 2
            walls += [_Wall(each, side, side * large) for side in each.facts.overflows]
    return walls


def _find_quotients(
    program: Program, forms: dict[int, Form], norms: Iterable[NormSpelling]
) -> list[Quotient]:
    moving = {slot for slot, form in forms.items() if form.moves}
    guarded, found = in_branches(program, chosen_by=moving), []
    # The quotient inside `hypot` is part of a norm, which has its own pieces.
    in_norms = {slot for norm in norms for step in norm.steps for slot in step.outputs}
    for each in program.instructions:
        place = 0 if exponent_of(program, each) < 0 else each.facts.pole
        if place is None or each.outputs[0] in in_norms:
            continue
        (result,), below, readers = each.outputs, each.inputs[place], program.readers(*each.outputs)
        # In `a * b**-1`, the numerator is the other factor of the product that follows.
        factors = readers[0].inputs if [reader.name for reader in readers] == ["mul"] else ()
        above = (s for s in (*each.inputs[:place], *factors) if s in moving and s != result)
        if below in moving and program.is_real(below):
            is_pole = forms[below].sign <= 0 and result not in guarded
            found.append(Quotient(result, below, next(above, None), is_pole))
    return found


def _margin(program: Program, slot: int, slots: Slots) -> Array:
    """A number that is positive where the boolean in `slot` is true, and zero where it changes."""
    each = program.maker(slot)
    assert each is not None
    if each.name in INEQUALITIES:
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
        left, right = (jnp.asarray(slots[operand], dtype) for operand in each.inputs)
        return INEQUALITIES[each.name] * (left - right)
    margins = [_margin(program, operand, slots) for operand in each.inputs]
    if each.name in ("and", "or"):
        return (jnp.minimum if each.name == "and" else jnp.maximum)(*margins)
    if each.name in ("reduce_and", "reduce_or"):
        # A sort is differentiated by position, where `max` would test floats for equality.
        axes = each.params["axes"]
        moved = jnp.moveaxis(margins[0], axes, tuple(range(len(axes))))
        ordered = jnp.sort(moved.reshape((-1, *moved.shape[len(axes) :])), axis=0)
        return ordered[0 if each.name == "reduce_and" else -1]
    if each.name == "not":
        return -margins[0]
    return margins[0] if each.name == "convert_element_type" else each.bind(*margins)[0]


def with_calls_opened(program: Program) -> Program:
    """A program with the same values, in which the insides of branches and custom rules are slots.

    A `cond` becomes a `select_n` among all of its branches. Loops are left as they are.
    """
    if not any(map(_can_open, program.instructions)):
        return program
    avals = [program.avals[slot] for slot in program.inputs]
    constants, instructions = {}, []

    def inline(inner: Program, inputs: Sequence[int]) -> list[int]:
        renamed = dict(zip(inner.inputs, inputs, strict=True))

        def new(slot: int) -> int:
            renamed[slot] = len(avals)
            avals.append(inner.avals[slot])
            return renamed[slot]

        constants.update({new(slot): value for slot, value in inner.constants.items()})
        for each in inner.instructions:
            operands = tuple(renamed[slot] for slot in each.inputs)
            if not _can_open(each):
                instructions.append(
                    each._replace(inputs=operands, outputs=tuple(map(new, each.outputs)))
                )
            elif each.name == "cond":
                bodies = enumerate(each.bodies)
                branches = [
                    inline(body.program, each.body_inputs(k, operands)) for k, body in bodies
                ]
                for slot, *cases in zip(each.outputs, *branches, strict=True):
                    instructions.append(
                        Instruction(lax.select_n_p, {}, (operands[0], *cases), (new(slot),))
                    )
            else:
                results = inline(each.bodies[0].program, each.body_inputs(0, operands))
                renamed.update(zip(each.outputs, results, strict=True))
        return [renamed[slot] for slot in inner.outputs]

    inputs = tuple(range(len(avals)))
    outputs, key = tuple(inline(program, inputs)), ("opened", program.key)
    return Program(tuple(instructions), inputs, outputs, constants, tuple(avals), key)


def _can_open(each: Instruction) -> bool:
    if each.name in CUSTOM_CALLS:
        return each.bodies[0].program.is_plain
    is_by_platform = each.params.get("branches_platforms")
    return each.name == "cond" and not (is_by_platform or each.has_while_loop)
