"""Keep a branch of `where` that is not taken out of the derivatives.

Take `where(x > 1, log(x), 0)` at a negative x. Reverse mode gives `log(x)` a cotangent of zero, and
zero times NaN is NaN. So the conditions are computed first, and show which entries of each value
the outputs *use*. An entry that is not used is cut off from the derivative where it is computed.
"""

import dataclasses
import functools
from collections import ChainMap
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsimplex._arrays import where
from jaxsimplex._primitives import CUSTOM_CALLS, Linearity
from jaxsimplex._program.program import Instruction, Program, Slots

Apply = Callable[[Instruction, Slots], Sequence[Any]]
# A mask on the entries of a slot that the outputs use, or True if they always use all of them.
Use = Any


def run_shielded(
    program: Program, exposed: set[int], inputs: Sequence[Any], apply: Apply
) -> dict[int, Any]:
    """`program.run`, in which the unused entries of the `exposed` slots have no derivative."""
    if not exposed:
        return program.run(inputs, apply)
    later = [*program.after(exposed), *filter(None, map(program.maker, exposed))]
    conditions = (slot for each in later for slot in each.inputs if not program.is_inexact(slot))
    deciding = dataclasses.replace(program, instructions=tuple(program.needed_for(conditions)))
    uses = uses_of(program, deciding.run(inputs, apply), exposed)

    def shielded(each: Instruction, slots: Any) -> Sequence[Any]:
        if exposed.isdisjoint(each.outputs):
            return apply(each, slots)
        masked = {
            slot: where(use, slots[slot], lax.stop_gradient(slots[slot]))
            for slot, use in _uses_of_operands(program, each, slots, uses)
            if use is not True and slot not in program.constants
        }
        return apply(each, ChainMap(masked, slots))

    return program.run(inputs, shielded)


def in_branches(program: Program, chosen_by: Container[int] | None = None) -> set[int]:
    """The slots that feed a case of a `select_n`, if its condition is in `chosen_by`."""
    selects = (each for each in program.instructions if each.name == "select_n")
    selects = (each for each in selects if chosen_by is None or each.inputs[0] in chosen_by)
    cases = (slot for each in selects for slot in each.inputs[1:] if program.is_inexact(slot))
    return {slot for each in program.needed_for(cases) for slot in each.outputs}


def exposed_slots(program: Program) -> set[int]:
    """The results inside a branch whose slopes may not be finite.

    Those are the results of functions that are not defined everywhere, and of products with such
    results. Every entrywise product counts too, since data that are masked may hold NaN.
    """
    doubtful: set[int] = set()
    exposed: set[int] = set()
    for each in program.instructions:
        is_partial = each.facts.linearity in (Linearity.QUOTIENT, Linearity.SMOOTH, Linearity.OTHER)
        if is_partial or not doubtful.isdisjoint(each.inputs):
            doubtful.update(each.outputs)
        is_product = each.facts.linearity == Linearity.PRODUCT
        if is_partial or (is_product and (each.name == "mul" or each.outputs[0] in doubtful)):
            exposed.update(filter(program.is_inexact, each.outputs))
    return in_branches(program) & exposed


def uses_of(program: Program, slots: Slots, wanted: set[int]) -> dict[int, Use]:
    """The use of each wanted slot, given the values of the conditions and indices after it."""
    uses: dict[int, Use] = dict.fromkeys(program.outputs, True)
    after = program.depending_on(wanted)
    for each in reversed(program.instructions):
        if not after.isdisjoint(each.inputs):
            for slot, use in _uses_of_operands(program, each, slots, uses):
                old, use = uses.get(slot), _unbroadcast(use, program.avals[slot].shape)
                uses[slot] = use if old is None or use is True else old is True or old | use
    return uses


def _uses_of_operands(
    program: Program, each: Instruction, slots: Slots, uses: dict[int, Use]
) -> list[tuple[int, Use]]:
    """The use that one instruction makes of each float operand, given those of its results."""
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
        return [
            (s, _unbroadcast(use, program.avals[s].shape) if each.bodies else use) for s in floats
        ]
    is_linear = each.facts.linearity in (Linearity.COPY, Linearity.LINEAR, Linearity.PRODUCT)
    if (
        not is_linear
        or each.facts.kink_bend
        or not all(map(program.is_real, (*floats, *each.outputs)))
    ):
        use = functools.reduce(jnp.logical_or, map(jnp.any, results))
        return [(slot, use) for slot in floats]

    # The transpose of a linear operation, at operands of ones, shows which entries reach which.
    def of_floats(given: Slots) -> list[Any]:
        return each.bind(*(given[slot] if slot in given else slots[slot] for slot in each.inputs))

    ones = {slot: jnp.ones(program.avals[slot].shape, program.avals[slot].dtype) for slot in floats}
    outputs, pull_back = jax.vjp(of_floats, ones)
    masks = [
        jnp.broadcast_to(uses.get(slot, False), output.shape).astype(output.dtype)
        for slot, output in zip(each.outputs, outputs, strict=True)
    ]
    return [(slot, reached != 0) for slot, reached in pull_back(masks)[0].items()]


def _unbroadcast(use: Use, shape: tuple[int, ...]) -> Use:
    """The use of an operand of this shape that was broadcast to the shape of `use`."""
    if use is True or np.shape(use) == shape:
        return use
    if len(shape) != np.ndim(use):
        return jnp.broadcast_to(jnp.any(use), shape)
    axes = [axis for axis, size in enumerate(shape) if size == 1]
    return jnp.broadcast_to(jnp.any(use, axes, keepdims=True), shape)


def _is_entrywise(each: Instruction) -> bool:
    if each.name not in CUSTOM_CALLS or not each.bodies:
        return each.facts.is_entrywise
    function = each.bodies[0].program
    return len(each.outputs) == 1 and all(
        _is_entrywise(step)
        or (step.name == "broadcast_in_dim" and not function.avals[step.inputs[0]].shape)
        for step in function.instructions
    )
