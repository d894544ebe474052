"""Keep a branch of `where` that is not taken out of the derivatives.

Reverse mode gives that branch a cotangent of zero, and zero times its NaN is NaN. So each entry
that the outputs do not use is cut off from the derivative where it is computed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsimplex._arrays import where
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.rules import CUSTOM_CALLS
from jaxsimplex._program.table import Shape

Slots = dict[int, Any]
Apply = Callable[[Instruction, Slots], Sequence[Any]]
# Marks on the entries of a slot that are used; or True if all of them always are.
Use = Any


def run(program: Program, inputs: Sequence[Any], apply: Apply) -> Slots:
    """`program.run`, with the same values."""
    exposed = _exposed(program)
    if not exposed:
        return program.run(inputs, apply)
    deciding = dataclasses.replace(program, instructions=_deciding(program))
    uses = uses_of(program, deciding.run(inputs, apply), exposed)

    def shielded(each: Instruction, slots: Slots) -> Sequence[Any]:
        if exposed.isdisjoint(each.outputs):
            return apply(each, slots)
        masked = {
            slot: where(use, slots[slot], lax.stop_gradient(slots[slot]))
            for slot, use in _passed_back(program, each, slots, uses)
            if use is not True and slot not in program.constants
        }
        return apply(each, slots | masked)

    return program.run(inputs, shielded)


def uses_of(program: Program, slots: Slots, wanted: frozenset[int]) -> dict[int, Use]:
    """Where the outputs use each wanted float, given the values of the conditions and indices."""
    uses: dict[int, Use] = dict.fromkeys(program.outputs, True)
    after = set().union(*map(program.depending_on, wanted))
    for each in reversed(program.instructions):
        if not after.isdisjoint(each.inputs):
            for slot, use in _passed_back(program, each, slots, uses):
                old, use = uses.get(slot), _reduced(use, program.avals[slot].shape)
                uses[slot] = use if old is None or use is True else old is True or old | use
    return uses


def _passed_back(
    program: Program, each: Instruction, slots: Slots, uses: dict[int, Use]
) -> list[tuple[int, Use]]:
    """The use that one instruction makes of each float operand."""
    results = [uses[slot] for slot in each.outputs if slot in uses]
    floats = [slot for slot in each.inputs if program.is_inexact(slot)]
    if not (results and floats):
        return []
    if each.name == "select_n":
        index = jnp.asarray(slots[each.inputs[0]]).astype(np.int32)
        taken = (jnp.broadcast_to(index == k, program.avals[s].shape) for k, s in enumerate(floats))
        return [(slot, results[0] & is_taken) for slot, is_taken in zip(floats, taken, strict=True)]
    if any(use is True for use in results):
        return [(slot, True) for slot in floats]
    if _is_entrywise(each):
        use = functools.reduce(jnp.logical_or, results)
        return [(s, _reduced(use, program.avals[s].shape) if each.bodies else use) for s in floats]
    is_linear = each.facts.shape in (Shape.COPY, Shape.LINEAR, Shape.PRODUCT)
    if not is_linear or each.facts.bend or {*map(program.kind, (*floats, *each.outputs))} != {"f"}:
        use = functools.reduce(jnp.logical_or, map(jnp.any, results))
        return [(slot, use) for slot in floats]

    def of_floats(given: Slots) -> list[Any]:
        return each.bind(*(given[slot] if slot in given else slots[slot] for slot in each.inputs))

    ones = {slot: jnp.ones(program.avals[slot].shape, program.avals[slot].dtype) for slot in floats}
    outputs, pull_back = jax.vjp(of_floats, ones)
    marks = [
        jnp.broadcast_to(uses.get(slot, False), output.shape).astype(output.dtype)
        for slot, output in zip(each.outputs, outputs, strict=True)
    ]
    return [(slot, reached != 0) for slot, reached in pull_back(marks)[0].items()]


def _reduced(use: Use, shape: tuple[int, ...]) -> Use:
    """The use of an operand that was broadcast."""
    if use is True or np.shape(use) == shape:
        return use
    if len(shape) != np.ndim(use):
        return jnp.broadcast_to(jnp.any(use), shape)
    axes = [axis for axis, size in enumerate(shape) if size == 1]
    return jnp.broadcast_to(jnp.any(use, axes, keepdims=True), shape)


def _is_entrywise(each: Instruction) -> bool:
    if each.name not in CUSTOM_CALLS or not each.bodies:
        return each.facts.is_entrywise
    primal = each.bodies[0].program
    return len(each.outputs) == 1 and all(
        _is_entrywise(step)
        or (step.name == "broadcast_in_dim" and not primal.avals[step.inputs[0]].shape)
        for step in primal.instructions
    )


@functools.lru_cache(maxsize=256)
def in_branches(program: Program, chosen_by_x: bool = False) -> frozenset[int]:
    """The slots that some case of a `select_n` is computed from."""
    selects = [each for each in program.instructions if each.name == "select_n"]
    if chosen_by_x:
        moving = program.depending_on(program.inputs[0])
        selects = [each for each in selects if each.inputs[0] in moving]
    needed = program.needed_for(s for each in selects for s in each.inputs[1:] if program.kind(s))
    return frozenset(slot for each in needed for slot in each.outputs)


@functools.lru_cache(maxsize=256)
def _exposed(program: Program) -> frozenset[int]:
    """The results, in a branch, whose slopes may not be finite. Masked data may hold NaN too."""
    doubtful: set[int] = set()
    exposed: set[int] = set()
    for each in program.instructions:
        is_partial = each.facts.shape in (Shape.QUOTIENT, Shape.SMOOTH, Shape.OTHER)
        if is_partial or not doubtful.isdisjoint(each.inputs):
            doubtful.update(each.outputs)
        is_product = each.facts.shape == Shape.PRODUCT
        if is_partial or (is_product and (each.name == "mul" or each.outputs[0] in doubtful)):
            exposed.update(filter(program.is_inexact, each.outputs))
    return in_branches(program) & exposed


def _deciding(program: Program) -> tuple[Instruction, ...]:
    """What gives the conditions and indices that `uses_of` reads."""
    after = set().union(*map(program.depending_on, _exposed(program)))
    readers = (each for each in program.instructions if not after.isdisjoint(each.outputs))
    return program.needed_for(
        slot for each in readers for slot in each.inputs if not program.is_inexact(slot)
    )
