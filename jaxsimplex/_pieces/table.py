"""Where a program chooses, also inside its loops, branches and custom rules."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from jaxsimplex._oracle import spectra
from jaxsimplex._pieces import choices, eigenvalues, norms
from jaxsimplex._pieces.choices import Choice
from jaxsimplex._pieces.opaque import Opaque
from jaxsimplex._program import forms
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.rules import CUSTOM_CALLS
from jaxsimplex._program.table import Chooses

_EQUALITIES = ("eq", "ne", "eq_to")
_KINDS: dict[Chooses | None, type[Choice]] = {
    Chooses.SIDE: choices.Side,
    Chooses.CLAMP: choices.Clamp,
    Chooses.STEP: choices.Step,
    Chooses.WINNER: choices.Winner,
    Chooses.LEADER: choices.Leader,
    Chooses.ORDER: choices.Order,
}

# The first output of each call on the way to an instruction, with the body's number; then its own.
Key = tuple[int, ...]


class Entry(NamedTuple):
    choice: Choice
    # The scans around it. Each gives its choices a leading axis.
    depth: int


@functools.lru_cache(maxsize=256)
def table_of(program: Program, is_constraint: bool) -> dict[Key, Entry]:
    """The choices that depend on the first input."""
    moving = program.depending_on(program.inputs[0])
    return {
        key: entry
        for key, entry in _entries(program, moving)
        if len(key) > 1 or not norms.stays_round(entry.choice, moving, is_constraint)
    }


def is_curved_in(key: Key, choice: Choice) -> bool:
    """Whether the rows may be more than piecewise affine in the results of a choice."""
    return len(key) > 1 or forms.is_curved_in(choice.program, choice.instruction.outputs[-1])


def _entries(program: Program, moving: set[int]) -> Iterator[tuple[Key, Entry]]:
    for each in _sloped(program, moving):
        if each.name in ("scan", "cond") or (
            each.name in CUSTOM_CALLS and _is_opened(each, moving)
        ):
            for number in range(len(each.bodies) if each.name == "cond" else 1):
                for key, (choice, depth) in _of_body(each, moving, number):
                    depth += each.name == "scan"
                    yield (each.outputs[0], number, *key), Entry(choice, depth)
        elif found := _choice_at(program, moving, each):
            yield each.outputs[:1], Entry(found, 0)


def _sloped(program: Program, moving: set[int]) -> Iterator[Instruction]:
    """The instructions that may make a kink. Those behind the shift of logsumexp cannot."""
    needed, unsigned = set(program.outputs), forms.unsigned_slots(program)
    for each in reversed(program.instructions):
        if each.name != "stop_gradient" and needed.intersection(each.outputs):
            needed.update(each.inputs)
    for each in program.instructions:
        is_idle = each.name == "abs" and each.inputs[0] in unsigned
        if needed.intersection(each.outputs) and moving.intersection(each.inputs) and not is_idle:
            yield each


def _of_body(call: Instruction, moving: set[int], number: int) -> list[tuple[Key, Entry]]:
    body, own = call.bodies[number].program, len(call.inputs) - sum(b.num_data for b in call.bodies)
    flags = [slot in moving for slot in call.inputs[call.name == "cond" : own]]
    if call.name == "scan":
        fixed, carried = call.params["counts"]
        flags[fixed : fixed + carried] = [True] * carried
    inputs = (slot for slot, flag in zip(body.inputs, flags, strict=False) if flag)
    return list(_entries(body, set().union(*map(body.depending_on, inputs))))


def _choice_at(program: Program, moving: set[int], each: Instruction) -> Choice | None:
    floats = [slot for slot in each.inputs if slot in moving and program.kind(slot) == "f"]
    if norm := norms.norm_at(program, moving, each):
        return norm
    if not floats:
        return None
    if spectra.gives_values_alone(program, each):
        is_end = spectra.only_end_read(program, each)
        return (eigenvalues.End if is_end else eigenvalues.Spectrum)(program, each)
    first, kind = program.avals[each.inputs[0]], _KINDS.get(each.facts.chooses)
    if kind and program.kind(each.inputs[0]) == "f" and each.params.get("num_keys", 1) == 1:
        return kind(program, each) if first.size else None
    result = program.avals[each.outputs[0]]
    # An index into a table, or the bits that `signbit` reads.
    if each.name.endswith(("convert_element_type", "convert_type")) and result.dtype.kind in "iu":
        return choices.Step(program, each) if result.shape == first.shape else None
    is_hidden = each.name in CUSTOM_CALLS and not _is_plain(each.bodies[0].program)
    if each.facts.chooses in (Chooses.HIDDEN, Chooses.ORDER) or is_hidden:
        return Opaque(program, each, tuple(dict.fromkeys(floats)))
    return None


def _is_opened(call: Instruction, moving: set[int]) -> bool:
    """Whether to go by the primal, and not the rule. The kinks in a softplus's primal cancel."""
    if not _is_plain(call.bodies[0].program):
        return False
    has_norm = any(isinstance(e.choice, norms.Norm) for _, e in _of_body(call, moving, 0))
    return has_norm or any(_rule_chooses(body.program) for body in call.bodies[1:])


def _rule_chooses(rule: Program) -> bool:
    """A test for equality with a constant only guards against inf or zero."""
    return any(
        all(rule.known_value(slot) is None for slot in each.inputs)
        if each.name in _EQUALITIES
        else each.facts.chooses in _KINDS
        for each in rule.instructions
    )


def _is_plain(program: Program) -> bool:
    """Whether it has the derivatives of its own code."""
    return not any(
        each.has_loop
        or each.name in ("stop_gradient", "ffi_call")
        or each.name.endswith("callback")
        or not all(_is_plain(body.program) for body in each.bodies)
        for each in program.instructions
    )
