"""The same program, with all that depends on x computed in another dtype.

The rest runs as it was traced, so data and random numbers are those of the user's own call.
Tracing the function again in float64 would not do, since `jax.random` gives other numbers there.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsimplex._primitives import (
    CUSTOM_CALLS,
    SELF_CONTAINED_PREFIXES,
    SPARSE_PREFIXES,
    TAKES_ANY_FLOAT,
    nested_jaxprs,
)
from jaxsimplex._program.flatten import flatten_with_data
from jaxsimplex._program.program import Body, Instruction, Program
from jaxsimplex._pytrees import is_host_value, shapes_of

# For each of some slots, whether it is to be in the new dtype.
Flags = tuple[bool, ...]


@functools.lru_cache(maxsize=256)
def recast(program: Program, dtype: np.dtype) -> tuple[Program, float]:
    """The program for an x of `dtype`, and the largest epsilon of any dtype that x still meets.

    That is more than the epsilon of `dtype` if some step, such as a callback, cannot be recast.
    """
    caster = _Caster(program, dtype, (True,))
    return caster.finish(), caster.eps


class _Caster:
    """Recasts whatever depends on the flagged inputs. Every slot keeps its number."""

    def __init__(self, program: Program, dtype: np.dtype, flags: Sequence[bool]) -> None:
        self.program, self.dtype, self.flags = program, dtype, tuple(flags)
        self.avals, self.eps = list(program.avals), float(np.finfo(dtype).eps)
        self.instructions: list[Instruction] = []
        self.casts: dict[tuple[int, Any], int] = {}
        # A Python number would be converted anew, to the default dtype of the moment.
        self.constants = {
            slot: np.asarray(value, self.avals[slot].dtype) if is_host_value(value) else value
            for slot, value in program.constants.items()
        }
        self.moving = {slot for slot, flag in zip(program.inputs, flags, strict=False) if flag}
        self.retype(self.moving)
        for each in program.instructions:
            if self.moving.isdisjoint(each.inputs):
                self.instructions.append(self.as_traced(each))
            else:
                self.instructions.append(self.call(each) if each.bodies else self.primitive(each))
                self.moving.update(each.outputs)

    def finish(self, flags: Flags = ()) -> Program:
        """The new program. Its outputs are recast too, except for those that are flagged False."""
        flags += (True,) * (len(self.program.outputs) - len(flags))
        outputs = tuple(map(self.converted, self.program.outputs, flags))
        return dataclasses.replace(
            self.program,
            instructions=tuple(self.instructions),
            outputs=outputs,
            constants=self.constants,
            avals=tuple(self.avals),
            key=(self.dtype, self.flags, flags, self.program.key),
        )

    def as_traced(self, each: Instruction) -> Instruction:
        """An instruction that stays in the dtypes that it was traced in."""
        bodies = (
            Body(_Caster(program, self.dtype, ()).finish((False,) * len(program.outputs)), num_data)
            for program, num_data in each.bodies
        )
        inputs = tuple(self.converted(slot, False) for slot in each.inputs)
        return each._replace(inputs=inputs, bodies=tuple(bodies))

    def primitive(self, each: Instruction) -> Instruction:
        """An instruction with no bodies that depends on x."""
        can_recast = _takes_any_float(each)
        self.retype(each.outputs if can_recast else ())
        dtypes = (self.avals[slot].dtype for slot in each.outputs if self.program.is_inexact(slot))
        self.eps = max([self.eps, *(float(jnp.finfo(dtype).eps) for dtype in dtypes)])
        if not can_recast:
            return self.as_traced(each)
        params = {name: self.parameter(value) for name, value in each.params.items()}
        return each._replace(
            inputs=tuple(self.converted(s, True) for s in each.inputs), params=params
        )

    def call(self, each: Instruction) -> Instruction:
        """A loop, branch or custom rule that depends on x."""
        is_custom, count = each.name in CUSTOM_CALLS, each.num_operands
        flags = [k < count and (is_custom or s in self.moving) for k, s in enumerate(each.inputs)]

        def flags_after_step(inputs: list[bool]) -> list[bool]:
            step = _Caster(each.bodies[-1].program, self.dtype, inputs)
            return [slot in step.moving for slot in step.program.outputs]

        # What a loop carries is recast if x ever reaches it. So a counter stays as it is.
        if each.carry:
            flags = each.settled(flags, flags_after_step, operator.or_)
        carry, bodies = tuple(flags[place] for place in each.carry), []
        for number, (program, num_data) in enumerate(each.bodies):
            # The tangents and residuals of a custom rule go with its operands.
            everything = [True] * (len(program.inputs) - num_data)
            body = _Caster(
                program, self.dtype, everything if is_custom else each.body_inputs(number, flags)
            )
            bodies.append(
                Body(body.finish(carry if number == len(each.bodies) - 1 else ()), num_data)
            )
            self.eps = max(self.eps, body.eps)
        self.retype([slot for k, slot in enumerate(each.outputs) if k >= len(carry) or carry[k]])
        return each._replace(
            inputs=tuple(map(self.converted, each.inputs, flags)), bodies=tuple(bodies)
        )

    def parameter(self, value: Any) -> Any:
        """A primitive's parameter, with any dtype or jaxpr in it recast."""
        if isinstance(value, np.dtype):
            return self.working(value)
        if isinstance(value, tuple):
            items = list(map(self.parameter, value))
            is_same = all(new is old for new, old in zip(items, value, strict=True))
            return value if is_same else getattr(value, "_make", tuple)(items)
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return value
        old = flatten_with_data(value, orders=0)
        new = _Caster(old, self.dtype, (True,) * len(old.inputs)).finish()

        def run(inputs: list[Any]) -> list[Any]:
            slots = new.run(inputs, lambda each, slots: each.bind(*map(slots.get, each.inputs)))
            return [slots[slot] for slot in new.outputs]

        traced = jax.make_jaxpr(run)(shapes_of(new.avals[slot] for slot in new.inputs))
        return traced if isinstance(value, core.ClosedJaxpr) else traced.jaxpr

    def working(self, dtype: Any) -> Any:
        """The dtype that replaces this one. A 16-bit float was asked for on purpose, and stays."""
        if dtype in (np.float32, np.float64):
            return self.dtype
        is_complex = dtype in (np.complex64, np.complex128)
        return np.promote_types(self.dtype, np.complex64) if is_complex else dtype

    def retype(self, slots: Iterable[int]) -> None:
        for slot in slots:
            if hasattr(aval := self.avals[slot], "dtype"):
                self.avals[slot] = aval.update(dtype=self.working(aval.dtype))

    def converted(self, slot: int, is_recast: bool) -> int:
        """A slot with this one's value, in the new dtype or else in the one it was traced in."""
        aval, traced = self.avals[slot], getattr(self.program.avals[slot], "dtype", None)
        dtype = self.working(traced) if is_recast else traced
        if traced is None or dtype == aval.dtype:
            return slot
        if (slot, dtype) not in self.casts:
            new = self.casts[slot, dtype] = len(self.avals)
            self.avals.append(aval.update(dtype=dtype, weak_type=False))
            if is_host_value(self.constants.get(slot)):
                self.constants[new] = self.constants[slot].astype(dtype)
            else:
                self.instructions.append(Instruction(*_conversion(dtype), (slot,), (new,)))
        return self.casts[slot, dtype]


def _takes_any_float(each: Instruction) -> bool:
    """A loop inside a linear solve rules that out, since it may be tuned to its own dtype."""
    jaxprs = list(nested_jaxprs(each.params))
    is_known = each.name in TAKES_ANY_FLOAT or each.name.startswith(SPARSE_PREFIXES)
    if not is_known or (jaxprs and not each.name.startswith(SELF_CONTAINED_PREFIXES)):
        return False
    inner = (step for jaxpr in jaxprs for step in flatten_with_data(jaxpr, orders=0).instructions)
    return all(_takes_any_float(step) and not step.bodies for step in inner)


@functools.cache
def _conversion(dtype: np.dtype) -> tuple[core.Primitive, dict[str, Any]]:
    """The primitive that casts, and its parameters, whose names differ between releases of JAX."""
    traced = jax.make_jaxpr(lambda array: array.astype(np.float32))(np.int32(0))
    return traced.eqns[0].primitive, traced.eqns[0].params | {"new_dtype": dtype}
