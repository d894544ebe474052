"""From a jaxpr to a program and its data.

Every number that a function closes over becomes an input, also from inside its loops, branches
and derivative rules. So functions that differ only in their numbers give equal programs and share
one compilation, and no program keeps a user's array or closure alive.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxsimplex._leaves import is_host_value, owned, shapes_of
from jaxsimplex._program.program import Body, Instruction, Program
from jaxsimplex._program.rules import CUSTOM_CALLS, trace_rule

# Calls that change nothing about what is computed, and the parameter that holds their body.
_INLINED = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}
# A whole power is computed by repeated products, which beyond this round more than `pow` does.
_LARGEST_WHOLE_POWER = 64


def flatten(jaxpr: Any, orders: int) -> tuple[Program, list[Any]]:
    """The program, and the data that it takes after the jaxpr's own inputs.

    Custom rules are kept for `orders` derivatives; it must not be differentiated more often.
    """
    flat = _Flattener(jaxpr, orders)
    data = flat.take_data()
    return flat.program(tuple(data)), [value for _, value in data.values()]


def flatten_whole(jaxpr: Any, orders: int | None) -> Program:
    """The program with its data left in. With `orders` None, custom rules are not looked into."""
    return _Flattener(jaxpr, orders).program(())


class _Flattener:
    def __init__(self, jaxpr: Any, orders: int | None) -> None:
        self.orders = orders
        self.avals: list[Any] = []
        self.instructions: list[Instruction] = []
        self.constants: dict[int, Any] = {}
        self.inputs = tuple(self.new_slot(v.aval) for v in getattr(jaxpr, "jaxpr", jaxpr).invars)
        self.outputs = self.inline(jaxpr, self.inputs)

    def new_slot(self, aval: Any) -> int:
        if isinstance(aval, jax.ref.AbstractRef):
            raise TypeError(
                "jaxsimplex cannot use a function that reads or writes a Ref, as it needs a pure "
                "function of x. Read the Ref beforehand, as in data = ref[...], and use arrays."
            )
        self.avals.append(aval)
        return len(self.avals) - 1

    def constant(self, aval: Any, value: Any) -> int:
        slot = self.new_slot(aval)
        self.constants[slot] = value
        return slot

    def inline(self, closed: Any, inputs: Sequence[int]) -> tuple[int, ...]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[variable] = self.constant(variable.aval, value)

        def read(atoms: Sequence[Any]) -> tuple[int, ...]:
            return tuple(
                self.constant(atom.aval, atom.val)
                if isinstance(atom, core.Literal)
                else slots[atom]
                for atom in atoms
            )

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, read(equation.invars)
            if name in _INLINED or (name in CUSTOM_CALLS and self.orders == 0):
                results = self.inline(equation.params[_INLINED.get(name, "call_jaxpr")], operands)
            elif branch := _branch_for_all(equation):
                results = self.inline(branch, operands[1:])
            elif power := self.as_whole_power(equation, operands):
                results = self.inline(power, operands[:1])
            else:
                results = self.add(equation, operands)
            slots.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def as_whole_power(self, equation: Any, operands: tuple[int, ...]) -> Any:
        """The jaxpr of `x**2` for `x**2.0`, so that it has the same degree, and no edge at zero."""
        if equation.primitive.name != "pow":
            return None
        exponent: Any = self.constants.get(operands[1])
        if not is_host_value(exponent) or np.ndim(exponent) or np.iscomplexobj(exponent):
            return None
        number = float(np.asarray(exponent))
        if not (number.is_integer() and abs(number) <= _LARGEST_WHOLE_POWER):
            return None
        base = shapes_of([self.avals[operands[0]]])
        return jax.make_jaxpr(lambda array: lax.integer_pow(array, int(number)))(*base)

    def add(self, equation: Any, operands: tuple[int, ...]) -> tuple[int, ...]:
        if equation.primitive.name == "check" and not equation.params["debug"]:
            raise TypeError(
                "checkify.check cannot be used in a function that jaxsimplex minimizes. Check the "
                "data before the solve, and solution.success after it."
            )
        params, parts = _parts(equation, self.orders)
        bodies = []
        for jaxpr, orders in parts:
            inner = _Flattener(jaxpr, orders)
            data = inner.take_data()
            bodies.append(Body(inner.program(tuple(data)), len(data)))
            operands += tuple(self.constant(*each) for each in data.values())
        results = tuple(self.new_slot(variable.aval) for variable in equation.outvars)
        self.instructions.append(
            Instruction(equation.primitive, params, operands, results, tuple(bodies))
        )
        return results

    def take_data(self) -> dict[int, tuple[Any, Any]]:
        """Remove the constants that are mere numbers, and return their types and values."""
        exponents = {each.inputs[1] for each in self.instructions if each.name == "pow"}
        slots = [s for s, v in self.constants.items() if not _is_structural(v, s in exponents)]
        return {slot: (self.avals[slot], self.constants.pop(slot)) for slot in slots}

    def program(self, data: tuple[int, ...]) -> Program:
        self.constants = {slot: owned(value) for slot, value in self.constants.items()}
        key = (
            tuple(self.avals),
            tuple((i.primitive, _key(i.params), i.inputs, i.bodies) for i in self.instructions),
            tuple((slot, _constant_key(value)) for slot, value in self.constants.items()),
            self.inputs + data,
            self.outputs,
        )
        instructions, avals = tuple(self.instructions), tuple(self.avals)
        return Program(instructions, self.inputs + data, self.outputs, self.constants, avals, key)


def _branch_for_all(equation: Any) -> Any:
    """The one that runs, if the other is for Pallas kernels alone, as in `jnp.diag`."""
    is_for_pallas = equation.params.get("branches_platforms") == (("mosaic",), None)
    return equation.params["branches"][1] if is_for_pallas else None


def _parts(equation: Any, orders: int | None) -> tuple[dict[str, Any], list[tuple[Any, Any]]]:
    """An equation's plain parameters, and its bodies with the orders that each must keep."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        if "ft_in" in params:  # JAX 0.12 describes the operands by a tree
            counts = tuple(map(len, params["ft_in"].unpack()[:2]))
        else:
            counts = (params["num_consts"], params["num_carry"])
        options = {option: params[option] for option in ("length", "reverse", "unroll")}
        return {"counts": counts, "options": options}, [(params["jaxpr"], orders)]
    if name == "while":
        counts = (params["cond_nconsts"], params["body_nconsts"])
        return {"counts": counts}, [(params["cond_jaxpr"], orders), (params["body_jaxpr"], orders)]
    if name == "cond":
        rest = {key: value for key, value in params.items() if key != "branches"}
        return rest, [(branch, orders) for branch in params["branches"]]
    if name in CUSTOM_CALLS and orders is not None:
        rule, jaxprs = trace_rule(equation)
        return {"rule": rule}, [(params["call_jaxpr"], 0), *((j, orders - 1) for j in jaxprs)]
    return params, []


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
        return flatten_whole(value, None)
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    return value if isinstance(value, Hashable) else id(value)
