"""A jaxpr as one flat list of instructions, which is easy to compare, analyse and re-run."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxsimplex._program.table import Facts, facts_of

_TESTS, _EXTREMES = {"eq", "ne"}, {"max", "min", "reduce_max", "reduce_min"}


def bind(primitive: core.Primitive, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    """Apply a primitive with the parameters that a jaxpr has for it; the results as a list."""
    given = primitive.get_bind_params(params)
    functions, given = given if isinstance(given, tuple) else ((), given)
    results = primitive.bind(*functions, *operands, **given)
    return list(results) if primitive.multiple_results else [results]


class Body(NamedTuple):
    """Part of a loop, branch or custom rule. Its last inputs are the data that it closed over."""

    program: "Program"
    num_data: int


class Instruction(NamedTuple):
    """One primitive, reading and writing numbered slots. Its bodies' data are its last inputs."""

    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple[Body, ...] = ()

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def facts(self) -> Facts:
        return facts_of(self.name, self.params)

    @property
    def has_loop(self) -> bool:
        """Whether it is or holds a `while_loop`."""
        opaque = (e for body in nested_jaxprs(self.params) for e in all_equations(body))
        return (
            self.name == "while"
            or any(each.has_loop for body in self.bodies for each in body.program.instructions)
            or any(equation.primitive.name == "while" for equation in opaque)
        )

    def bind(self, *operands: Any, **new_params: Any) -> list[Any]:
        return bind(self.primitive, self.params | new_params, operands)


@dataclasses.dataclass(frozen=True)
class Program:
    """Instructions over slots. Programs that compute alike are equal, whoever traced them."""

    instructions: tuple[Instruction, ...] = dataclasses.field(compare=False)
    inputs: tuple[int, ...] = dataclasses.field(compare=False)
    outputs: tuple[int, ...] = dataclasses.field(compare=False)
    constants: dict[int, Any] = dataclasses.field(compare=False)
    avals: tuple[Any, ...] = dataclasses.field(compare=False)
    key: Hashable

    def run(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Instruction, dict[int, Any]], Sequence[Any]],
    ) -> dict[int, Any]:
        """The value of every slot, with `apply(instruction, slots)` giving each result."""
        slots = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for instruction in self.instructions:
            slots.update(zip(instruction.outputs, apply(instruction, slots), strict=True))
        return slots

    def evaluate(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs of a program that has no bodies."""
        slots = self.run(inputs, lambda each, slots: each.bind(*map(slots.get, each.inputs)))
        return [slots[slot] for slot in self.outputs]

    @functools.cached_property
    def makers(self) -> dict[int, Instruction]:
        """The instruction that writes each slot."""
        return {slot: each for each in self.instructions for slot in each.outputs}

    def readers(self, slot: int) -> list[Instruction]:
        return [each for each in self.instructions if slot in each.inputs]

    def known_value(self, slot: int) -> Any:
        """The value of a slot that is computed from constants alone; otherwise None."""
        if slot not in self._from_constants:
            return None
        values = dict(self.constants)
        with jax.ensure_compile_time_eval():
            for each in self.needed_for([slot]):
                results = each.bind(*(values[operand] for operand in each.inputs))
                values.update(zip(each.outputs, results, strict=True))
        return values[slot]

    @functools.cached_property
    def _from_constants(self) -> set[int]:
        """The slots that no input and no traced value reaches."""
        known = {s for s, value in self.constants.items() if not isinstance(value, jax.core.Tracer)}
        for each in self.instructions:
            if not each.bodies and known.issuperset(each.inputs):
                known.update(each.outputs)
        return known

    def kind(self, slot: int) -> str:
        """NumPy's letter for real floats of any width or for complex ones; otherwise empty."""
        dtype = getattr(self.avals[slot], "dtype", bool)
        is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
        return "c" if is_complex else "f" * jnp.issubdtype(dtype, jnp.floating)

    def is_inexact(self, slot: int) -> bool:
        return bool(self.kind(slot))

    def needed_for(self, slots: Iterable[int]) -> tuple[Instruction, ...]:
        """The instructions that these slots depend on."""
        wanted, kept = set(slots), []
        for each in reversed(self.instructions):
            if wanted.intersection(each.outputs):
                wanted.update(each.inputs)
                kept.append(each)
        return tuple(kept[::-1])

    @functools.cached_property
    def has_black_box(self) -> bool:
        return any(
            each.name == "black_box" or any(body.program.has_black_box for body in each.bodies)
            for each in self.instructions
        )

    @functools.cached_property
    def compared_with_extremes(self) -> set[int]:
        """The slots that are tested for equality, and whose maximum or minimum is taken too."""
        equal = {slot for each in self.instructions if each.name in _TESTS for slot in each.inputs}
        extremes = (each for each in self.instructions if each.name in _EXTREMES)
        return equal.intersection(slot for each in extremes for slot in each.inputs)

    def depending_on(self, slot: int) -> set[int]:
        """The slots whose values may change with that of `slot`."""
        reached = {slot}
        for instruction in self.instructions:
            if reached.intersection(instruction.inputs):
                reached.update(instruction.outputs)
        return reached


def nested_jaxprs(params: dict[str, Any]) -> Iterator[Any]:
    """The bodies of a loop, branch or call."""
    for value in params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield item


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, at any depth."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for body in nested_jaxprs(equation.params):
            yield from all_equations(body)
