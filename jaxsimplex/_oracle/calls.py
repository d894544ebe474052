"""Run the instructions that have bodies: loops, branches and functions with custom rules."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.rules import is_differentiable

Evaluate = Callable[[Program, Sequence[Any]], list[Array]]


def call(instruction: Instruction, inputs: Sequence[Any], evaluate: Evaluate) -> Sequence[Array]:
    """The instruction's results, with its bodies run by `evaluate`."""
    return _CALLS[instruction.name](instruction, inputs, evaluate)


def open_bodies(
    instruction: Instruction, inputs: Sequence[Any], evaluate: Evaluate
) -> tuple[Sequence[Any], list[Callable[..., list[Array]]]]:
    """The primitive's own operands, and each body as a function with its data filled in."""
    start = count = len(inputs) - sum(body.num_data for body in instruction.bodies)
    functions: list[Callable[..., list[Array]]] = []
    for program, size in instruction.bodies:
        data, start = inputs[start : start + size], start + size
        functions.append(lambda *own, p=program, data=data: evaluate(p, [*own, *data]))
    return inputs[:count], functions


def _scan(instruction: Instruction, inputs: Sequence[Any], evaluate: Evaluate) -> list[Array]:
    operands, (body,) = open_bodies(instruction, inputs, evaluate)
    fixed, carried = instruction.params["counts"]

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*operands[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    start, stacks = list(operands[fixed : fixed + carried]), list(operands[fixed + carried :])
    carry, outputs = lax.scan(step, start, stacks, **instruction.params["options"])
    return [*carry, *outputs]


def _while(instruction: Instruction, inputs: Sequence[Any], evaluate: Evaluate) -> list[Array]:
    operands, (goes_on, body) = open_bodies(instruction, inputs, evaluate)
    (first, second), test = instruction.params["counts"], instruction.bodies[0].program

    def step(carry: list[Array]) -> list[Array]:
        new = body(*operands[first : first + second], *carry)
        if not test.avals[test.outputs[0]].shape:
            return new
        # Under a user's `vmap` the test has an entry for each lane, along the leading axes.
        mask = goes_on(*operands[:first], *carry)[0]
        masks = (jnp.expand_dims(mask, range(mask.ndim, np.ndim(leaf))) for leaf in new)
        return list(map(jnp.where, masks, new, carry))

    start = list(operands[first + second :])
    return lax.while_loop(lambda carry: jnp.any(goes_on(*operands[:first], *carry)[0]), step, start)


def _cond(instruction: Instruction, inputs: Sequence[Any], evaluate: Evaluate) -> list[Array]:
    def branch(index: int) -> Any:
        def function(*given: Array) -> list[Array]:
            operands, bodies = open_bodies(instruction, given, evaluate)
            return bodies[index](*operands)

        return jax.make_jaxpr(function)(*inputs[1:])

    # Not `lax.switch`, which would forget that a branch may be chosen by the platform.
    return instruction.bind(*inputs, branches=tuple(map(branch, range(len(instruction.bodies)))))


def _primal(instruction: Instruction, evaluate: Evaluate) -> Callable[..., list[Array]]:
    def function(*inputs: Array) -> list[Array]:
        operands, bodies = open_bodies(instruction, inputs, evaluate)
        return bodies[0](*operands)

    return function


def _guarded(instruction: Instruction, inputs: Sequence[Any]) -> list[Any]:
    """The inputs, with an error in place of any derivative that the rule would leave out."""
    rule = instruction.params["rule"]
    guard = jax.custom_jvp(lambda array: array)

    @guard.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise TypeError(rule.refusal)

    # The last inputs are read by the rule alone.
    count = len(inputs) - sum(body.num_data for body in instruction.bodies[1:])
    return [
        guard(x) if place < count and place not in rule.places and is_differentiable(x) else x
        for place, x in enumerate(map(jnp.asarray, inputs))
    ]


def _filled(change: Any) -> Array:
    return jnp.zeros(change.shape, change.dtype) if isinstance(change, SymbolicZero) else change


def _custom_jvp(instruction: Instruction, inputs: Sequence[Any], evaluate: Evaluate) -> list[Array]:
    function, count = jax.custom_jvp(_primal(instruction, evaluate)), len(instruction.outputs)

    def push_forward(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        places = instruction.params["rule"].places
        operands, bodies = open_bodies(instruction, primals, evaluate)
        outputs = bodies[1](*operands, *(_filled(tangents[place]) for place in places))
        results, changes = list(map(jnp.asarray, outputs[:count])), iter(outputs[count:])
        return results, [
            next(changes) if is_differentiable(r) else np.zeros(r.shape, jax.dtypes.float0)
            for r in results
        ]

    function.defjvp(push_forward, symbolic_zeros=True)
    return function(*_guarded(instruction, inputs))


def _custom_vjp(instruction: Instruction, inputs: Sequence[Any], evaluate: Evaluate) -> list[Array]:
    function, count = jax.custom_vjp(_primal(instruction, evaluate)), len(instruction.outputs)

    def forward(*given: Any) -> Any:
        primals = [each.value for each in given]
        operands, bodies = open_bodies(instruction, primals, evaluate)
        outputs = bodies[1](*operands)
        return outputs[:count], (primals, outputs[count:])

    def backward(saved: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        primals, residuals = saved
        pull_back = open_bodies(instruction, primals, evaluate)[1][2]
        pulled = pull_back(*residuals, *map(_filled, filter(is_differentiable, cotangents)))
        by_place = dict(zip(instruction.params["rule"].places, pulled, strict=True))
        return tuple(map(by_place.get, range(len(primals))))

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function(*_guarded(instruction, inputs))


_CALLS = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
}
