"""A jaxpr as one flat list of instructions, which is easy to compare, analyse and run again.

Every value lives in a numbered *slot*. An instruction applies one primitive to some slots, and
writes others. Loops, branches and custom derivative rules hold further programs as their *bodies*.
`Instruction` is the only place that knows which operands each body receives.
"""

import dataclasses
import functools
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxsimplex._primitives import (
    NOT_DIFFERENTIATED,
    Facts,
    all_equations,
    bind,
    facts_of,
    nested_jaxprs,
)
from jaxsimplex._sources import Sources

Slots = Mapping[int, Any]
Value = TypeVar("Value")


class Body(NamedTuple):
    """A program inside an instruction. Its last `num_data` inputs are the data it closed over."""

    program: "Program"
    num_data: int


class Instruction(NamedTuple):
    """One primitive. Its inputs are its own operands, and then the data of each body in turn.

    | Primitive | Operands | Bodies |
    | --- | --- | --- |
    | `scan` | constants, carry, stacks | the step |
    | `while` | the test's constants, the step's constants, carry | the test, the step |
    | `cond` | the branch's index, its arguments | each branch |
    | a custom rule | the function's arguments | the function, and then its rule |
    """

    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple[Body, ...] = ()
    # Where it was written. This is no part of what a program computes, or is compared by.
    sources: Sources = ()

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def facts(self) -> Facts:
        return facts_of(self.name, self.params)

    @property
    def num_operands(self) -> int:
        return len(self.inputs) - sum(body.num_data for body in self.bodies)

    @property
    def carry(self) -> range:
        """Which operands a loop carries from step to step. They are its step's first outputs."""
        return self.params.get("carry", range(0))

    @property
    def has_while_loop(self) -> bool:
        """Whether it is a `while_loop`, or holds one at any depth."""
        equations = (each for jaxpr in nested_jaxprs(self.params) for each in all_equations(jaxpr))
        return (
            self.name == "while"
            or any(
                step.has_while_loop for body in self.bodies for step in body.program.instructions
            )
            or any(equation.primitive.name == "while" for equation in equations)
        )

    def body_data(self, number: int, values: Sequence[Value]) -> Sequence[Value]:
        """Given a value for each of its inputs, those of one body's data."""
        start = self.num_operands + sum(body.num_data for body in self.bodies[:number])
        return values[start : start + self.bodies[number].num_data]

    def body_inputs(self, number: int, values: Sequence[Value]) -> list[Value]:
        """Given a value for each of its inputs, the inputs of one body. It must be no rule."""
        operands = list(values[: self.num_operands])
        if self.name == "cond":
            del operands[0]
        elif self.name == "while":
            split = self.params["num_test_constants"]
            del operands[slice(split, self.carry.start) if number == 0 else slice(split)]
        return [*operands, *self.body_data(number, values)]

    def settled(
        self,
        values: Sequence[Value],
        run_step: Callable[[list[Value]], Sequence[Value]],
        join: Callable[[Value, Value], Value],
    ) -> list[Value]:
        """Given a fact about each input of a loop, facts that hold at every one of its steps.

        `run_step` gives facts about the step's outputs from those about its inputs. They are joined
        into the facts about the carry until those stop changing.
        """
        values, span = list(values), slice(self.carry.start, self.carry.stop)
        while True:
            ends = run_step(self.body_inputs(len(self.bodies) - 1, values))
            widened = list(map(join, values[span], ends))
            if widened == values[span]:
                return values
            values[span] = widened

    def bind(self, *operands: Any, **new_params: Any) -> list[Any]:
        return bind(self.primitive, self.params | new_params, operands)


@dataclasses.dataclass(frozen=True)
class Program:
    """Instructions over slots. Programs that compute alike are equal, whoever traced them."""

    instructions: tuple[Instruction, ...] = dataclasses.field(compare=False)
    inputs: tuple[int, ...] = dataclasses.field(compare=False)
    outputs: tuple[int, ...] = dataclasses.field(compare=False)
    constants: dict[int, Any] = dataclasses.field(compare=False)
    # The shape and dtype of each slot.
    avals: tuple[Any, ...] = dataclasses.field(compare=False)
    key: Hashable
    # The paths of kinks that bend down because of the signs of its data, where that was looked for.
    concave_kinks: frozenset[tuple[int, ...]] = frozenset()

    def __hash__(self) -> int:
        return self._hash

    def run(
        self, inputs: Sequence[Any], apply: Callable[[Instruction, Slots], Sequence[Any]]
    ) -> dict[int, Any]:
        """The value of every slot, where `apply(instruction, slots)` gives each one's results."""
        slots = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for instruction in self.instructions:
            slots.update(zip(instruction.outputs, apply(instruction, slots), strict=True))
        return slots

    def is_real(self, slot: int) -> bool:
        """Whether the slot holds real floats, of any width."""
        return jnp.issubdtype(getattr(self.avals[slot], "dtype", bool), jnp.floating)

    def is_complex(self, slot: int) -> bool:
        return jnp.issubdtype(getattr(self.avals[slot], "dtype", bool), jnp.complexfloating)

    def is_inexact(self, slot: int) -> bool:
        return self.is_real(slot) or self.is_complex(slot)

    def maker(self, slot: int) -> Instruction | None:
        """The instruction that writes the slot, or None for an input or a constant."""
        return self.instructions[self._positions[slot]] if slot in self._positions else None

    def readers(self, slot: int) -> list[Instruction]:
        return self._readers.get(slot, [])

    def is_used(self, slot: int) -> bool:
        return bool(self.readers(slot)) or slot in self.outputs

    def needed_for(self, slots: Iterable[int], known: Container[int] = ()) -> list[Instruction]:
        """In their order, the instructions that compute these slots from the `known` ones."""
        found, pending = set(), list(slots)
        while pending:
            slot = pending.pop()
            position = self._positions.get(slot)
            if position is not None and position not in found and slot not in known:
                found.add(position)
                pending += self.instructions[position].inputs
        return [self.instructions[position] for position in sorted(found)]

    def in_order(self, instructions: Iterable[Instruction]) -> list[Instruction]:
        return sorted(instructions, key=lambda each: self._positions[each.outputs[0]])

    def after(self, slots: Iterable[int]) -> Iterator[Instruction]:
        """In no particular order, the instructions that depend on any of these slots."""
        seen, pending = set(), list(slots)
        while pending:
            for each in self.readers(pending.pop()):
                if id(each) not in seen:
                    seen.add(id(each))
                    pending += each.outputs
                    yield each

    def depending_on(self, slots: Iterable[int]) -> set[int]:
        """These slots, and all that are computed from them."""
        slots = set(slots)
        return slots.union(*(each.outputs for each in self.after(slots)))

    def known_value(self, slot: int) -> Any:
        """The value of a slot that is computed from constants alone; otherwise None."""
        if slot not in self._from_constants:
            return None
        values = self._known_values
        with jax.ensure_compile_time_eval():
            for each in self.needed_for([slot], known=values):
                results = each.bind(*(values[operand] for operand in each.inputs))
                values.update(zip(each.outputs, results, strict=True))
        return values[slot]

    @functools.cached_property
    def has_black_box(self) -> bool:
        return any(
            each.name == "black_box" or any(body.program.has_black_box for body in each.bodies)
            for each in self.instructions
        )

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether differentiating its instructions gives its true derivative.

        If not, as for an iterative solver, that may be the very reason why it has a custom rule.
        """
        return not any(
            each.has_while_loop
            or each.name in NOT_DIFFERENTIATED
            or not all(body.program.is_plain for body in each.bodies)
            for each in self.instructions
        )

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    @functools.cached_property
    def _positions(self) -> dict[int, int]:
        return {slot: k for k, each in enumerate(self.instructions) for slot in each.outputs}

    @functools.cached_property
    def _readers(self) -> dict[int, list[Instruction]]:
        readers: dict[int, list[Instruction]] = {}
        for each in self.instructions:
            for slot in set(each.inputs):
                readers.setdefault(slot, []).append(each)
        return readers

    @functools.cached_property
    def _known_values(self) -> dict[int, Any]:
        return dict(self.constants)

    @functools.cached_property
    def _from_constants(self) -> set[int]:
        """The slots that no input and no traced value reaches."""
        known = {s for s, value in self.constants.items() if not isinstance(value, jax.core.Tracer)}
        for each in self.instructions:
            if not each.bodies and known.issuperset(each.inputs):
                known.update(each.outputs)
        return known
