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

from jaxsimplex._arrays import argmax, once, where
from jaxsimplex._oracle import branches, calls, exponentials, spectra
from jaxsimplex._program.program import Instruction, Program


def evaluate(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """The program's outputs, unchanged in value and safe to differentiate."""
    slots = all_slots(program, inputs)
    return [slots[output] for output in program.outputs]


def all_slots(program: Program, inputs: Sequence[Any]) -> dict[int, Any]:
    """Like `evaluate`, with every intermediate value."""

    def settled(slot: int, value: Any) -> Any:
        """`a == max(a)`, as in hand-written rules, needs the same bits of `a` on both sides."""
        at_risk = slot in program.compared_with_extremes and _is_float(value)
        return _stored(jnp.asarray(value)) if at_risk else value

    def results(each: Instruction, slots: dict[int, Any]) -> Sequence[Any]:
        found = apply(program, each, [slots[slot] for slot in each.inputs])
        return list(map(settled, each.outputs, found))

    return branches.run(program, list(map(settled, program.inputs, inputs)), results)


def apply(program: Program, instruction: Instruction, operands: Sequence[Any]) -> Sequence[Any]:
    """The results of one of the program's instructions."""
    if instruction.bodies:
        return calls.call(instruction, operands, evaluate)
    if operands and _is_float(operands[0]):
        if instruction.outputs and instruction.outputs[0] in exponentials.at_risk(program):
            return [exponentials.apply(instruction, *operands)]
        if instruction.name in _RULES:
            return [_RULES[instruction.name](instruction, *operands)]
        if spectra.gives_values_alone(program, instruction):
            return spectra.spectrum(program, instruction, operands[0])
    return instruction.bind(*operands)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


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


def _clamp(instruction: Instruction, *operands: Array) -> Array:
    """JAX has no derivative by a scalar limit."""
    return instruction.bind(*jnp.broadcast_arrays(*operands))[0]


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
    """The array, computed once. A CPU's compiler heeds the division, and a GPU's the barrier."""
    return lax.optimization_barrier(once(array))


_stored.defjvp(lambda primals, tangents: (_stored(primals[0]), tangents[0]))


def _floor(operand: Array) -> Array:
    """The operand, kept off zero. A root's slope there is large and finite, and a norm's is 0."""
    tiny = np.finfo(operand.dtype).tiny
    return jnp.where(jnp.abs(operand) < tiny, tiny, operand)


def _root(instruction: Instruction, operand: Array) -> Array:
    degree = 2 if instruction.name == "sqrt" else 3

    def tangent(root: Array, _: tuple[Array], tangents: tuple[Array]) -> Array:
        least = float(np.finfo(root.dtype).tiny) ** (1 / degree)
        root = where(jnp.abs(root) > least, root, least)
        return tangents[0] * (1 / degree / root ** (degree - 1))

    return _with_tangent(instruction, tangent, operand)


def _power(instruction: Instruction, base: Array, exponent: Array) -> Array:
    if not _is_float(exponent):
        return instruction.bind(base, exponent)[0]

    def tangent(result: Array, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
        base, exponent = primals
        # Above the first power, the slope must move with the base, or zero would have no curvature.
        nearby = base + lax.stop_gradient(_floor(base) - base)
        slope = _zero_if_nan(exponent * where(exponent > 1, nearby, _floor(base)) ** (exponent - 1))
        return tangents[0] * slope + tangents[1] * (result * jnp.log(jnp.where(base > 0, base, 1)))

    return _with_tangent(instruction, tangent, *jnp.broadcast_arrays(base, exponent))


def _zero_if_nan(slope: Array) -> Array:
    """Outside its domain a function's value says so; its slope need not spoil unused branches."""
    return jnp.where(jnp.isnan(slope), 0, slope)


_RULES: dict[str, Callable[..., Array]] = {
    "reduce_max": _reduced_extreme,
    "reduce_min": _reduced_extreme,
    "max": _paired_extreme,
    "min": _paired_extreme,
    "clamp": _clamp,
    "cummax": _running_extreme,
    "cummin": _running_extreme,
    "scatter-max": _scattered_extreme,
    "scatter-min": _scattered_extreme,
    "sqrt": _root,
    "cbrt": _root,
    "pow": _power,
}
