"""The same program, with all that depends on x computed in another dtype.

The rest runs as it was traced, so data and random numbers are those of the user's own call.
Tracing the function again in float64 would not do: `jax.random` gives other numbers there.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.core import primitives

from jaxsimplex._leaves import is_host_value, shapes_of
from jaxsimplex._program.flatten import flatten_whole
from jaxsimplex._program.program import Body, Instruction, Program, nested_jaxprs

# JAX's own operations take any float. A callback, a foreign call or a reading of bits does not.
_GENERIC = {
    each.name
    for module in (lax, lax.linalg, primitives)
    for each in vars(module).values()
    if isinstance(each, core.Primitive)
} | {"black_box", "geqp3", "geqrf"}
_GENERIC -= {"bitcast_convert_type", "nextafter", "reduce_precision"}
# So do those of `jax.experimental.sparse`, which is slow to import.
_SPARSE = ("bcoo_", "bcsr_", "coo_", "csr_", "todense")
# Their jaxprs are of the operands alone, and are recast whole.
_WITH_JAXPRS = ("scatter", "reduce", "select_and_scatter", "custom_linear_solve")

Flags = tuple[bool, ...]


@functools.lru_cache(maxsize=256)
def recast(program: Program, dtype: np.dtype) -> tuple[Program, float]:
    """The program for a first input of `dtype`, and the largest eps that it still rounds x by."""
    caster = _Caster(program, dtype, (True,))
    return caster.finish(), caster.eps


class _Caster:
    """Recasts what depends on the flagged inputs. Every slot keeps its number."""

    def __init__(self, program: Program, dtype: np.dtype, flags: Flags) -> None:
        self.program, self.dtype, self.flags = program, dtype, flags
        self.avals, self.eps = list(program.avals), float(np.finfo(dtype).eps)
        self.instructions: list[Instruction] = []
        self.casts: dict[tuple[int, Any], int] = {}
        # A Python number would be read anew, in the default dtype of the moment.
        self.constants = {
            slot: np.asarray(value, self.avals[slot].dtype) if is_host_value(value) else value
            for slot, value in program.constants.items()
        }
        self.moving = {slot for slot, flag in zip(program.inputs, flags, strict=False) if flag}
        self.retype(self.moving)
        for each in program.instructions:
            self.instructions.append(
                self.moved(each) if self.moves(each.inputs) else self.own(each)
            )

    def finish(self, flags: Flags = ()) -> Program:
        """The program, whose outputs are recast but for those that are flagged False."""
        flags += (True,) * (len(self.program.outputs) - len(flags))
        outputs = tuple(map(self.read, self.program.outputs, flags))
        return dataclasses.replace(
            self.program,
            instructions=tuple(self.instructions),
            outputs=outputs,
            constants=self.constants,
            avals=tuple(self.avals),
            key=(self.dtype, self.flags, flags, self.program.key),
        )

    def moves(self, slots: Sequence[int]) -> bool:
        return not self.moving.isdisjoint(slots)

    def own(self, each: Instruction) -> Instruction:
        """An instruction that stays in the dtypes that it was traced in."""
        bodies = (
            Body(_Caster(p, self.dtype, ()).finish((False,) * len(p.outputs)), count)
            for p, count in each.bodies
        )
        inputs = tuple(self.read(slot, False) for slot in each.inputs)
        return each._replace(inputs=inputs, bodies=tuple(bodies))

    def moved(self, each: Instruction) -> Instruction:
        if each.bodies:
            return self.call(each)
        self.moving.update(each.outputs)
        is_generic = _is_generic(each)
        self.retype(each.outputs if is_generic else ())
        dtypes = (getattr(self.avals[slot], "dtype", bool) for slot in each.outputs)
        floats = (dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
        self.eps = max([self.eps, *(float(jnp.finfo(dtype).eps) for dtype in floats)])
        if not is_generic:
            return self.own(each)
        params = {name: self.parameter(value) for name, value in each.params.items()}
        return each._replace(inputs=tuple(self.read(s, True) for s in each.inputs), params=params)

    def call(self, each: Instruction) -> Instruction:
        count = len(each.inputs) - sum(body.num_data for body in each.bodies)
        flags = tuple(slot in self.moving for slot in each.inputs[:count])
        carry: Flags = ()
        if each.name == "cond":
            casters = [_Caster(body.program, self.dtype, flags[1:]) for body in each.bodies]
        elif each.name in ("scan", "while"):
            flags, carry, casters = self.loop(each, flags)
        else:  # a custom rule's tangents and residuals go with its operands
            flags = (True,) * count
            casters = [
                _Caster(p, self.dtype, (True,) * (len(p.inputs) - n)) for p, n in each.bodies
            ]
        self.eps = max(caster.eps for caster in (self, *casters))
        programs = [caster.finish() for caster in casters[:-1]] + [casters[-1].finish(carry)]
        bodies = tuple(map(Body, programs, (body.num_data for body in each.bodies)))
        self.retype([slot for k, slot in enumerate(each.outputs) if k >= len(carry) or carry[k]])
        self.moving.update(each.outputs)
        inputs = (*map(self.read, each.inputs, flags), *each.inputs[count:])
        return each._replace(inputs=inputs, bodies=bodies)

    def loop(self, each: Instruction, flags: Flags) -> tuple[Flags, Flags, list["_Caster"]]:
        """The flags of its operands and of its carry, and its bodies. A counter stays as it is."""
        first, second = each.params["counts"]
        if each.name == "scan":
            skipped, start, stop = 0, first, first + second
        else:
            skipped, start, stop = first, first + second, len(flags)
        while True:
            body = _Caster(each.bodies[-1].program, self.dtype, flags[skipped:])
            ends = (slot in body.moving for slot in body.program.outputs)
            carry = tuple(old or new for old, new in zip(flags[start:stop], ends, strict=False))
            if carry == flags[start:stop]:
                break
            flags = flags[:start] + carry + flags[stop:]
        tests = (_Caster(p, self.dtype, flags[:first] + carry) for p, _ in each.bodies[:-1])
        return flags, carry, [*tests, body]

    def parameter(self, value: Any) -> Any:
        if isinstance(value, np.dtype):
            return self.working(value)
        if isinstance(value, tuple):
            items = list(map(self.parameter, value))
            is_same = all(new is old for new, old in zip(items, value, strict=True))
            return value if is_same else getattr(value, "_make", tuple)(items)
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return value
        whole = flatten_whole(value, orders=0)
        program = _Caster(whole, self.dtype, (True,) * len(whole.inputs)).finish()
        traced = jax.make_jaxpr(program.evaluate)(shapes_of(program.avals[s] for s in whole.inputs))
        return traced if isinstance(value, core.ClosedJaxpr) else traced.jaxpr

    def working(self, dtype: Any) -> Any:
        if dtype in (np.float32, np.float64):
            return self.dtype
        is_complex = dtype in (np.complex64, np.complex128)
        return np.promote_types(self.dtype, np.complex64) if is_complex else dtype

    def retype(self, slots: Any) -> None:
        for slot in slots:
            if hasattr(aval := self.avals[slot], "dtype"):
                self.avals[slot] = aval.update(dtype=self.working(aval.dtype))

    def read(self, slot: int, is_recast: bool) -> int:
        """A slot with this one's value, in the working dtype or else in the traced one."""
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


def _is_generic(each: Instruction) -> bool:
    """Whether it can run in any float. A loop inside a linear solve may be tuned to its own."""
    jaxprs = list(nested_jaxprs(each.params))
    is_known = each.name in _GENERIC or each.name.startswith(_SPARSE)
    if not is_known or (jaxprs and not each.name.startswith(_WITH_JAXPRS)):
        return False
    inner = (step for jaxpr in jaxprs for step in flatten_whole(jaxpr, orders=0).instructions)
    return all(_is_generic(step) and not step.bodies for step in inner)


@functools.cache
def _conversion(dtype: np.dtype) -> tuple[core.Primitive, dict[str, Any]]:
    """The primitive and its parameters, whose names differ between releases of JAX."""
    traced = jax.make_jaxpr(lambda array: array.astype(np.float32))(np.int32(0))
    return traced.eqns[0].primitive, traced.eqns[0].params | {"new_dtype": dtype}
