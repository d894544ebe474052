"""From a jaxpr to a program in normal form, and its data.

In the normal form:

- There is no `jit` or `checkpoint`. Their bodies are inlined.
- A whole power is an `integer_pow`, whether it was written `x**2`, `x**2.0`, `square(x)` or
  `x * x`.
- A function with a custom rule, such as `relu`, is replaced by its own code if that code shows its
  kinks. `_shows_its_kinks` alone decides this. Any rule that is left is trusted as it stands.
- A few of JAX's own functions have the plain code of `plain_forms.py`, on any release.
- Every number that the function closes over is an input, also from inside its loops, branches and
  rules. So functions that differ only in their numbers give equal programs and share one
  compilation, and no program keeps a user's array or closure alive.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxsimplex._primitives import CUSTOM_CALLS, EQUALITY_TESTS, PLAIN_CALLS, bind
from jaxsimplex._program.custom_rules import trace_rule
from jaxsimplex._program.plain_forms import plain_form
from jaxsimplex._program.program import Body, Instruction, Program
from jaxsimplex._program.spellings import norm_ending_in
from jaxsimplex._pytrees import is_host_value, owned, shapes_of
from jaxsimplex._sources import Sources

# A whole power is computed by repeated products, which beyond this round more than `pow` does.
_LARGEST_WHOLE_POWER = 64
# The second derivative of a solution takes third derivatives of the functions.
MOST_ORDERS = 3


def flatten(jaxpr: Any, orders: int) -> tuple[Program, list[Any]]:
    """The program, and the data that it takes after the jaxpr's own inputs.

    Custom rules are kept for `orders` derivatives. It must not be differentiated more often.
    """
    flattener = _Flattener(jaxpr, orders)
    data = flattener.take_data()
    return flattener.program(tuple(data)), [value for _, value in data.values()]


def flatten_with_data(jaxpr: Any, orders: int | None) -> Program:
    """The program with its data left in. With `orders` None, custom rules are not looked into."""
    return _Flattener(jaxpr, orders).program(())


_as_it_is = functools.partial(flatten_with_data, orders=None)


def identity_of_call(equation: Any) -> Hashable:
    """A value that is equal for two loops or calls if they act alike, custom rules and all."""

    def call(*operands: Any) -> list[Any]:
        return bind(equation.primitive, equation.params, operands)

    traced = jax.make_jaxpr(call)(*shapes_of(atom.aval for atom in equation.invars))
    program, data = flatten(traced, MOST_ORDERS)
    return program, tuple(map(constant_key, data))


class _Flattener:
    """Builds one program. Each body of a loop, branch or rule gets a flattener of its own."""

    def __init__(self, jaxpr: Any, orders: int | None, sources: Sources = ()) -> None:
        # The sources are those of the equation that is being added, and of the calls around it.
        self.orders, self.sources = orders, sources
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
        """Add a jaxpr's equations, reading its inputs from these slots. Returns its outputs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[variable] = self.constant(variable.aval, value)

        def slots_of(atoms: Sequence[Any]) -> tuple[int, ...]:
            return tuple(
                self.constant(atom.aval, atom.val)
                if isinstance(atom, core.Literal)
                else slots[atom]
                for atom in atoms
            )

        around = self.sources
        for equation in jaxpr.eqns:
            self.sources = (*around, equation.source_info)
            results = self.normalized(equation, slots_of(equation.invars))
            slots.update(zip(equation.outvars, results, strict=True))
        return slots_of(jaxpr.outvars)

    def normalized(self, equation: Any, operands: tuple[int, ...]) -> tuple[int, ...]:
        """Add one equation in its normal form. Returns the slots of its results."""
        name, params = equation.primitive.name, equation.params
        if name == "check" and not params["debug"]:
            raise TypeError(
                "checkify.check cannot be used in a function that jaxsimplex minimizes. Check the "
                "data before the solve, and solution.success after it."
            )
        if name in PLAIN_CALLS:
            return self.inline(params[PLAIN_CALLS[name]], operands)
        # `jnp.diag` and others have a branch for Pallas kernels, which never runs here.
        if params.get("branches_platforms") == (("mosaic",), None):
            return self.inline(params["branches"][1], operands[1:])
        if (exponent := self.whole_exponent(equation, operands)) is not None:
            power = equation.replace(primitive=lax.integer_pow_p)
            return self.add(power, operands[:1], {"y": exponent}, [])
        if self.orders is not None and (plain := plain_form(equation, _as_it_is)) is not None:
            return self.inline(plain, operands)
        if name not in CUSTOM_CALLS or self.orders is None:
            params, jaxprs = _control_flow(equation)
            return self.add(equation, operands, params, [(each, self.orders) for each in jaxprs])

        function = params["call_jaxpr"]
        if self.orders == 0:
            return self.inline(function, operands)
        rule, rule_jaxprs = trace_rule(equation)
        if _shows_its_kinks(function, rule_jaxprs):
            return self.inline(function, operands)
        bodies = [(function, 0), *((each, self.orders - 1) for each in rule_jaxprs)]
        return self.add(equation, operands, {"rule": rule}, bodies)

    def whole_exponent(self, equation: Any, operands: tuple[int, ...]) -> int | None:
        """The power that an equation raises its first operand to, if that is a whole number."""
        name = equation.primitive.name
        if name == "square" or (name == "mul" and operands[0] == operands[1]):
            return 2 if equation.outvars[0].aval.dtype == self.avals[operands[0]].dtype else None
        exponent: Any = self.constants.get(operands[1]) if name == "pow" else None
        if not is_host_value(exponent) or np.ndim(exponent) or np.iscomplexobj(exponent):
            return None
        number = float(np.asarray(exponent))
        return int(number) if number.is_integer() and abs(number) <= _LARGEST_WHOLE_POWER else None

    def add(
        self,
        equation: Any,
        operands: tuple[int, ...],
        params: dict[str, Any],
        jaxprs_and_orders: Sequence[tuple[Any, int | None]],
    ) -> tuple[int, ...]:
        """Add one instruction. The data of its bodies become further inputs of it."""
        bodies = []
        for jaxpr, orders in jaxprs_and_orders:
            inner = _Flattener(jaxpr, orders, self.sources)
            data = inner.take_data()
            bodies.append(Body(inner.program(tuple(data)), len(data)))
            operands += tuple(self.constant(*each) for each in data.values())
        results = tuple(self.new_slot(variable.aval) for variable in equation.outvars)
        self.instructions.append(
            Instruction(equation.primitive, params, operands, results, tuple(bodies), self.sources)
        )
        return results

    def take_data(self) -> dict[int, tuple[Any, Any]]:
        """Remove the constants that are mere numbers. Returns each one's type and value by slot."""
        exponents = {each.inputs[1] for each in self.instructions if each.name == "pow"}
        slots = [s for s, v in self.constants.items() if not _is_structural(v, s in exponents)]
        return {slot: (self.avals[slot], self.constants.pop(slot)) for slot in slots}

    def program(self, data: tuple[int, ...]) -> Program:
        self.constants = {slot: owned(value) for slot, value in self.constants.items()}
        key = (
            tuple(self.avals),
            tuple((i.primitive, hashable(i.params), i.inputs, i.bodies) for i in self.instructions),
            tuple((slot, constant_key(value)) for slot, value in self.constants.items()),
            self.inputs + data,
            self.outputs,
        )
        instructions, avals = tuple(self.instructions), tuple(self.avals)
        return Program(instructions, self.inputs + data, self.outputs, self.constants, avals, key)


def _shows_its_kinks(function_jaxpr: Any, rule_jaxprs: list[Any]) -> bool:
    """Whether a function that has a custom rule should be replaced by its own code.

    That is so if the code has a true kink, because the solver must then see it. But the code of
    `softplus` has a `max` and an `abs` whose kinks cancel, and its rule is there to say that it is
    smooth. So a kink counts only if the rule makes a choice too. A norm always counts.
    """
    function = flatten_with_data(function_jaxpr, orders=0)
    if not (function.is_plain and rule_jaxprs):
        return False
    moving = function.depending_on(function.inputs)
    if any(norm_ending_in(function, moving, each) for each in function.instructions):
        return True
    rules = (flatten_with_data(jaxpr, orders=None) for jaxpr in rule_jaxprs)
    return _makes_a_choice(function) and any(map(_makes_a_choice, rules))


def _makes_a_choice(program: Program) -> bool:
    """A test for equality with a constant does not count. It only guards against inf or zero."""

    def chooses(each: Instruction) -> bool:
        if each.name in EQUALITY_TESTS and any(
            program.known_value(s) is not None for s in each.inputs
        ):
            return False
        is_kink = each.facts.kink is not None and any(map(program.is_real, each.inputs))
        return is_kink or any(_makes_a_choice(body.program) for body in each.bodies)

    return any(map(chooses, program.instructions))


def _control_flow(equation: Any) -> tuple[dict[str, Any], Sequence[Any]]:
    """The parameters that an instruction keeps, and the jaxprs that become its bodies."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        if "ft_in" in params:  # JAX 0.12 describes the operands by a tree.
            num_constants, num_carried = map(len, params["ft_in"].unpack()[:2])
        else:
            num_constants, num_carried = params["num_consts"], params["num_carry"]
        options = {option: params[option] for option in ("length", "reverse", "unroll")}
        carry = range(num_constants, num_constants + num_carried)
        return {"carry": carry, "options": options}, [params["jaxpr"]]
    if name == "while":
        carry = range(params["cond_nconsts"] + params["body_nconsts"], len(equation.invars))
        own = {"carry": carry, "num_test_constants": params["cond_nconsts"]}
        return own, [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "cond":
        return {key: v for key, v in params.items() if key != "branches"}, params["branches"]
    return params, []


def _is_structural(value: Any, is_exponent: bool) -> bool:
    """Whether a constant stays in the program, because the compiler or an analysis needs it.

    That is so for a single number that is an exponent, an integer, zero or not finite.
    """
    if not is_host_value(value) or np.ndim(value) > 0:
        return False
    number = np.asarray(value)
    return bool(is_exponent or number.dtype.kind != "f" or number == 0 or not np.isfinite(number))


def constant_key(value: Any) -> Hashable:
    # The program keeps the value alive, so its id cannot be reused while the key is in use.
    return np.asarray(value).tobytes() if is_host_value(value) else id(value)


def hashable(value: Any) -> Hashable:
    """A hashable stand-in for a primitive's parameters, which is equal if they act alike."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return flatten_with_data(value, None)
    if isinstance(value, dict):
        return tuple((name, hashable(item)) for name, item in value.items())
    if isinstance(value, range):  # All empty ranges are equal, wherever they start.
        return value.start, value.stop
    if isinstance(value, tuple | list):
        return tuple(map(hashable, value))
    return value if isinstance(value, Hashable) else id(value)
