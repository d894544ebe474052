"""A jaxpr as one flat list of instructions, which is easy to compare, analyse and re-run."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

# Calls that change nothing about what is computed, and the parameter that holds their body.
_INLINED = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}
_LINEAR = {"add", "sub", "neg", "reduce_sum", "concatenate", "stack", "slice", "squeeze", "reshape"}
_LINEAR |= {"broadcast_in_dim", "transpose", "unstack", "convert_element_type"}


class Instruction(NamedTuple):
    """One primitive, reading and writing numbered slots."""

    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def has_loop(self) -> bool:
        """Whether it is or holds a `while_loop`."""
        inner = (e for body in nested_jaxprs(self.params) for e in all_equations(body))
        return self.name == "while" or any(e.primitive.name == "while" for e in inner)

    def bind(self, *operands: Any, **new_params: Any) -> list[Any]:
        """Apply the primitive, and return its results as a list."""
        params = self.primitive.get_bind_params(self.params | new_params)
        functions, params = params if isinstance(params, tuple) else ((), params)
        results = self.primitive.bind(*functions, *operands, **params)
        return list(results) if self.primitive.multiple_results else [results]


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

    @functools.cached_property
    def makers(self) -> dict[int, Instruction]:
        """The instruction that writes each slot."""
        return {slot: each for each in self.instructions for slot in each.outputs}

    def readers(self, slot: int) -> list[Instruction]:
        return [each for each in self.instructions if slot in each.inputs]

    def known_value(self, slot: int) -> Any:
        """The value of a slot that is computed from constants alone; otherwise None."""
        if slot not in self.makers:
            return self.constants.get(slot)
        maker = self.makers[slot]
        operands = [self.known_value(operand) for operand in maker.inputs]
        if any(operand is None or isinstance(operand, jax.core.Tracer) for operand in operands):
            return None
        with jax.ensure_compile_time_eval():
            return maker.bind(*operands)[maker.outputs.index(slot)]

    def is_affine(self) -> bool:
        """Whether the outputs are plainly affine in the first input."""
        moving = self.depending_on(self.inputs[0])
        for each in self.instructions:
            moved = [slot in moving for slot in each.inputs]
            scales = each.name in ("mul", "dot_general") and not all(moved)
            divides = each.name == "div" and not moved[1]
            if any(moved) and not (each.name in _LINEAR or scales or divides):
                return False
        return True

    def depending_on(self, slot: int) -> set[int]:
        """The slots whose values may change with that of `slot`."""
        reached = {slot}
        for instruction in self.instructions:
            if reached.intersection(instruction.inputs):
                reached.update(instruction.outputs)
        return reached


class _Flattener:
    def __init__(self) -> None:
        self.avals: list[Any] = []
        self.instructions: list[Instruction] = []
        self.constants: dict[int, Any] = {}

    def new_slot(self, variable: Any) -> int:
        self.avals.append(variable.aval)
        return len(self.avals) - 1

    def constant(self, variable: Any, value: Any) -> int:
        slot = self.new_slot(variable)
        self.constants[slot] = value
        return slot

    def inline(self, closed: Any, inputs: Sequence[int]) -> tuple[int, ...]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[variable] = self.constant(variable, value)

        def read(atoms: Sequence[Any]) -> tuple[int, ...]:
            return tuple(
                self.constant(atom, atom.val) if isinstance(atom, core.Literal) else slots[atom]
                for atom in atoms
            )

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            if body := _INLINED.get(equation.primitive.name):
                results = self.inline(equation.params[body], operands)
            else:
                results = tuple(map(self.new_slot, equation.outvars))
                self.instructions.append(
                    Instruction(equation.primitive, equation.params, operands, results)
                )
            slots.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)


def flatten(jaxpr: Any, *, extract: bool = False) -> tuple[Program, list[Any]]:
    """Inline a jaxpr's calls.

    With `extract`, its data become further inputs and are returned too, so that functions
    which differ only in their numbers give equal programs and share one compilation.
    """
    flat = _Flattener()
    inputs = tuple(map(flat.new_slot, getattr(jaxpr, "jaxpr", jaxpr).invars))
    outputs = flat.inline(jaxpr, inputs)
    data = {}
    if extract:
        exponents = {each.inputs[1] for each in flat.instructions if each.name == "pow"}
        for slot, value in list(flat.constants.items()):
            if not _is_structural(value, slot in exponents):
                data[slot] = flat.constants.pop(slot)
    key = (
        tuple(flat.avals),
        tuple((each.primitive, _key(each.params), each.inputs) for each in flat.instructions),
        tuple((slot, _constant_key(value)) for slot, value in flat.constants.items()),
        outputs,
    )
    program = Program(
        tuple(flat.instructions),
        inputs + tuple(data),
        outputs,
        flat.constants,
        tuple(flat.avals),
        key,
    )
    return program, list(data.values())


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


def shapes_of(avals: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """Stand-ins to trace with."""
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def is_host_value(value: Any) -> bool:
    """Whether reading `value` involves neither a tracer nor a device."""
    plain = isinstance(value, int | float | complex | np.ndarray | np.generic)
    return plain or type(value).__name__ == "TypedNdArray"


def _is_structural(value: Any, is_exponent: bool) -> bool:
    """Whether a constant is worth more to the compiler and the domain analysis than as data."""
    if not is_host_value(value) or np.ndim(value) > 0:
        return False
    number = np.asarray(value)
    return bool(is_exponent or number.dtype.kind != "f" or number == 0 or not np.isfinite(number))


def _constant_key(value: Any) -> Hashable:
    # The program keeps the value alive, so its id cannot be reused while the key is in use.
    return np.asarray(value).tobytes() if is_host_value(value) else id(value)


def _key(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return flatten(value)[0].key
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    return value if isinstance(value, Hashable) else id(value)
