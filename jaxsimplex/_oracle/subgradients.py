"""Run a program with derivative rules that give true subgradients.

JAX differentiates a maximum by testing which inputs equal the result. Compiled code may round
the two sides of that test differently, and then no input is equal and the gradient is zero,
which reads as a proof of optimality. Roots have an infinite slope at zero, which makes the
gradient of a norm NaN there.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import argmax
from jaxsimplex._oracle import spectra
from jaxsimplex._problem.program import Instruction, Program, flatten, shapes_of

_BODIES = {"scan": ("jaxpr",), "while": ("body_jaxpr",), "cond": ("branches",)}
_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "stop_gradient"}


def evaluate(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """The program's outputs, unchanged in value and safe to differentiate."""
    slots = all_slots(program, inputs)
    return [slots[output] for output in program.outputs]


def all_slots(program: Program, inputs: Sequence[Any]) -> dict[int, Any]:
    """Like `evaluate`, with every intermediate value."""

    def apply(instruction: Instruction, slots: dict[int, Any]) -> Sequence[Any]:
        name, operands = instruction.name, [slots[slot] for slot in instruction.inputs]
        if name in _BODIES:
            bodies = {key: _safe_body(instruction.params[key]) for key in _BODIES[name]}
            return instruction.bind(*operands, **bodies)
        if name == "custom_jvp_call":
            return _custom_jvp(instruction, operands)
        if name == "eq":
            return [_equal(instruction, program.makers, slots)]
        if operands and jnp.issubdtype(jax.typeof(operands[0]).dtype, jnp.floating):
            if name in _RULES:
                return [_RULES[name](instruction, *operands)]
            if results := spectra.spectrum(instruction, operands[0], program):
                return results
        return instruction.bind(*operands)

    return program.run(inputs, apply)


def _with_tangent(
    instruction: Instruction, tangent: Callable[..., Array], *operands: Array
) -> Array:
    """The instruction's own value, differentiated by `tangent(result, operands, tangents)`."""

    @jax.custom_jvp
    def function(*primals: Array) -> Array:
        return instruction.bind(*primals)[0]

    @function.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        result = function(*primals)
        return result, tangent(result, primals, tangents)

    return function(*operands)


def _winner(reduction: Instruction, operand: Array) -> Array:
    """Marks exactly one extreme entry in each group that `reduction` reduces."""
    axes = reduction.params["axes"]
    order = [*(axis for axis in range(operand.ndim) if axis not in axes), *axes]
    moved = operand.transpose(order)
    groups = moved.reshape((*moved.shape[: operand.ndim - len(axes)], -1))
    index = argmax(groups if reduction.name == "reduce_max" else -groups)
    marks = lax.broadcasted_iota(jnp.int32, groups.shape, groups.ndim - 1) == index[..., None]
    return marks.reshape(moved.shape).transpose(np.argsort(order).tolist())


def _reduced_extreme(instruction: Instruction, operand: Array) -> Array:
    if np.size(operand) == 0:
        return instruction.bind(operand)[0]

    def tangent(_: Array, primals: tuple[Array], tangents: tuple[Array]) -> Array:
        marks = _winner(instruction, lax.stop_gradient(jnp.asarray(primals[0])))
        return jnp.where(marks, tangents[0], 0).sum(instruction.params["axes"])

    return _with_tangent(instruction, tangent, operand)


def _pair_tangent(larger: bool, primals: Sequence[Array], tangents: Sequence[Array]) -> Array:
    first, second = primals if larger else primals[::-1]
    # An even split of ties keeps identities such as max(x, 0) + min(x, 0) == x.
    share = jnp.where(first == second, 0.5, (first > second).astype(first.dtype))
    left, right = jnp.broadcast_arrays(*tangents)
    return share * left + (1 - share) * right


def _paired_extreme(instruction: Instruction, left: Array, right: Array) -> Array:
    larger = instruction.name == "max"
    operands = jnp.broadcast_arrays(left, right)
    return _with_tangent(instruction, lambda _, p, t: _pair_tangent(larger, p, t), *operands)


def _running_extreme(instruction: Instruction, operand: Array) -> Array:
    wins = jnp.greater_equal if instruction.name == "cummax" else jnp.less_equal
    axis, reverse = instruction.params["axis"], instruction.params["reverse"]

    def tangent(_: Array, primals: tuple[Array], tangents: tuple[Array]) -> Array:
        def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(wins(a[0], b[0]), a[0], b[0]), jnp.where(wins(a[0], b[0]), a[1], b[1])

        places = lax.broadcasted_iota(jnp.int32, primals[0].shape, axis)
        values = lax.stop_gradient(primals[0])
        index = lax.associative_scan(better, (values, places), reverse, axis)[1]
        return jnp.take_along_axis(tangents[0], index, axis)

    return _with_tangent(instruction, tangent, operand)


def _scattered_extreme(instruction: Instruction, base: Array, index: Array, new: Array) -> Array:
    """`segment_max` and `.at[].max`, by JAX's own rule on operands that cannot be recomputed."""
    return instruction.bind(_stored(jnp.asarray(base)), index, _stored(jnp.asarray(new)))[0]


@jax.custom_jvp
def _stored(array: Array) -> Array:
    """The array, forced through memory by a loop that the compiler cannot prove empty."""
    turns = jnp.isnan(array).any().astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), 2 * turns, lambda _, carry: -carry, array)


_stored.defjvp(lambda primals, tangents: (_stored(primals[0]), tangents[0]))


def _floor(operand: Array) -> Array:
    """The operand, kept off zero. A root's slope there is large and finite, and a norm's is 0."""
    tiny = np.finfo(operand.dtype).tiny
    return jnp.where(jnp.abs(operand) < tiny, tiny, operand)


def _root(instruction: Instruction, operand: Array) -> Array:
    degree = 2 if instruction.name == "sqrt" else 3

    def tangent(root: Array, _: tuple[Array], tangents: tuple[Array]) -> Array:
        least = float(np.finfo(root.dtype).tiny) ** (1 / degree)
        root = jnp.where(jnp.abs(root) > least, root, least)
        return tangents[0] * (1 / degree / root ** (degree - 1))

    return _with_tangent(instruction, tangent, operand)


def _power(instruction: Instruction, base: Array, exponent: Array) -> Array:
    if not jnp.issubdtype(jax.typeof(exponent).dtype, jnp.floating):
        return instruction.bind(base, exponent)[0]

    def tangent(result: Array, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
        base, exponent = primals
        slope = _zero_if_nan(exponent * _floor(base) ** (exponent - 1))
        return tangents[0] * slope + tangents[1] * (result * jnp.log(jnp.where(base > 0, base, 1)))

    return _with_tangent(instruction, tangent, *jnp.broadcast_arrays(base, exponent))


def _zero_if_nan(slope: Array) -> Array:
    """Outside its domain a function's value says so; its slope need not spoil unused branches."""
    return jnp.where(jnp.isnan(slope), 0, slope)


def _equal(
    instruction: Instruction, makers: dict[int, Instruction], slots: dict[int, Any]
) -> Array:
    """`a == max(a)`, true for at least one entry. Hand-written derivative rules contain it."""
    equal = instruction.bind(*(slots[slot] for slot in instruction.inputs))[0]
    for candidate, extreme in (instruction.inputs, instruction.inputs[::-1]):
        maker = makers.get(extreme)
        if maker and maker.name in ("max", "min") and candidate in maker.inputs:
            other = slots[maker.inputs[maker.inputs[0] == candidate]]
            return (lax.ge if maker.name == "max" else lax.le)(slots[candidate], other)
        while maker and maker.name in _RESHAPES:
            maker = makers.get(maker.inputs[0])
        if maker and maker.name in ("reduce_max", "reduce_min") and maker.inputs[0] == candidate:
            operand = slots[candidate]
            kept = [1 if a in maker.params["axes"] else n for a, n in enumerate(np.shape(operand))]
            aligned = np.shape(slots[extreme]) in ((), tuple(kept))
            if aligned and np.size(operand):
                return equal | _winner(maker, lax.stop_gradient(operand))
    return equal


def _safe_body(body: Any) -> Any:
    if isinstance(body, tuple):
        return tuple(map(_safe_body, body))
    return jax.make_jaxpr(lambda *inputs: evaluate(flatten(body)[0], inputs))(
        *shapes_of(body.in_avals)
    )


def _custom_jvp(instruction: Instruction, operands: Sequence[Any]) -> list[Array]:
    """Keep the user's rule, and make safe whatever it computes."""
    count = instruction.params.get("num_consts", 0)

    @jax.custom_jvp
    def function(*primals: Array) -> list[Array]:
        return evaluate(flatten(instruction.params["call_jaxpr"])[0], primals)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = [
            place
            for place, tangent in enumerate(tangents)
            if place >= count and not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        ]

        def users_rule(primals: Sequence[Array], tangents: Sequence[Array]) -> Any:
            def of_moving(*moved: Array) -> list[Array]:
                replaced = dict(zip(moving, moved, strict=True))
                return instruction.bind(*(replaced.get(i, p) for i, p in enumerate(primals)))

            return jax.jvp(of_moving, [primals[place] for place in moving], list(tangents))

        inputs = (primals, [tangents[place] for place in moving])
        program = flatten(jax.make_jaxpr(users_rule)(*inputs))[0]
        results = evaluate(program, jax.tree.leaves(inputs))
        return results[: len(results) // 2], results[len(results) // 2 :]

    function.defjvp(rule, symbolic_zeros=True)
    return function(*operands)


_RULES: dict[str, Callable[..., Array]] = {
    "reduce_max": _reduced_extreme,
    "reduce_min": _reduced_extreme,
    "max": _paired_extreme,
    "min": _paired_extreme,
    "cummax": _running_extreme,
    "cummin": _running_extreme,
    "scatter-max": _scattered_extreme,
    "scatter-min": _scattered_extreme,
    "sqrt": _root,
    "cbrt": _root,
    "pow": _power,
}
