"""The one analysis of a program. Everything else asks its `Reading`, and walks no program itself.

A forward walk gives the form of every value, and finds the norms. A backward walk lists the kinks
that reach the outputs. Both go through scans and branches, and take time in proportion to the
program's length.
"""

import functools
from collections.abc import Container, Sequence
from typing import NamedTuple

from jaxsimplex._primitives import (
    CASTS,
    CUSTOM_CALLS,
    EQUALITY_TESTS,
    EXTREMES,
    HAS_OWN_RULE,
    UNDO_EXPONENTIALS,
    KinkKind,
    Linearity,
)
from jaxsimplex._program.branches import exposed_slots
from jaxsimplex._program.edges import Edges, find_edges, with_calls_opened
from jaxsimplex._program.forms import (
    AFFINE,
    Form,
    form_of_result,
    forms_of_call,
    is_piecewise_linear,
    joined,
    sign_of,
)
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.spellings import NormSpelling, norm_ending_in, spectrum_kind

# Where a kink is: for each scan or branch around it, that call's first output slot and the number
# of its body; and then the kink's own first output slot.
KinkPath = tuple[int, ...]


class Kink(NamedTuple):
    """An instruction whose result is made of several smooth pieces, and moves with x."""

    kind: KinkKind
    # That of the program or body which the instruction is in.
    reading: "Reading"
    instruction: Instruction
    # Whether the outputs may be more than piecewise linear in its result.
    is_under_curve: bool
    # How many scans are around it. Each one gives a leading axis to whatever is noted of it.
    num_scans: int = 0


@functools.lru_cache(maxsize=256)
def read(program: Program, signs: tuple[int, ...] = ()) -> "Reading":
    """The reading of a function of its first input. `signs` are those known of its last inputs."""
    others = [Form()] * (len(program.inputs) - len(signs) - 1) + [Form(sign=s) for s in signs]
    return Reading(program, [Form(AFFINE), *others][: len(program.inputs)])


class Reading:
    """What a program's operations show, given the forms of its inputs."""

    def __init__(self, program: Program, inputs: Sequence[Form]) -> None:
        self.program = program
        self.forms = {slot: Form(sign=sign_of(value)) for slot, value in program.constants.items()}
        self.forms.update(zip(program.inputs, inputs, strict=True))
        self.moving = {slot for slot, form in self.forms.items() if form.moves}
        # By the slot of its value, each norm; and by their paths, the readings of the bodies.
        self.norms: dict[int, NormSpelling] = {}
        self._bodies: dict[KinkPath, Reading] = {}
        for each in program.instructions:
            for slot, form in zip(each.outputs, self._forms_of_results(each), strict=True):
                self.forms[slot] = form
                if form.moves:
                    self.moving.add(slot)
        self.outputs = [self.forms[slot] for slot in program.outputs]
        self.form = joined(*self.outputs)

    def _forms_of_results(self, each: Instruction) -> list[Form]:
        def run_body(number: int, inputs: list[Form]) -> list[Form]:
            body = Reading(each.bodies[number].program, inputs)
            self._bodies[(*each.outputs[:1], number)] = body
            return body.outputs

        operands = self._operands(each)
        if each.bodies:
            return forms_of_call(each, operands, run_body)
        if norm := self._moves(each) and norm_ending_in(self.program, self.moving, each):
            self.norms[each.outputs[0]] = norm
        return [form_of_result(self.program, each, operands, bool(norm))] * len(each.outputs)

    def _operands(self, each: Instruction) -> list[Form]:
        return [self.forms[slot] for slot in each.inputs]

    def _moves(self, each: Instruction) -> bool:
        return not self.moving.isdisjoint(each.inputs)

    def open_bodies(self, each: Instruction) -> list["Reading"]:
        """The bodies whose kinks can be followed one by one: those of a scan or a branch."""
        count = len(each.bodies) if each.name in ("scan", "cond") else 0
        return [self._bodies[each.outputs[0], number] for number in range(count)]

    @functools.cached_property
    def _backward(self) -> tuple[list[Instruction], set[int]]:
        """The moving instructions that the outputs have a slope by, and the slots under a curve."""
        needed, found = set(self.program.outputs), []
        under_curve: set[int] = set()
        for each in reversed(self.program.instructions):
            # The maximum by which `logsumexp` shifts is behind a `stop_gradient`, and is no kink.
            if needed.isdisjoint(each.outputs) or each.name == "stop_gradient":
                continue
            needed.update(each.inputs)
            if not self._moves(each):
                continue
            found.append(each)
            if bodies := self.open_bodies(each):
                curves = any(body._backward[1] for body in bodies)
            else:
                curves = not is_piecewise_linear(each, self._operands(each))
            is_step = each.facts.linearity == Linearity.STEP
            if not is_step and (curves or not under_curve.isdisjoint(each.outputs)):
                under_curve.update(each.inputs)
        return found[::-1], under_curve

    @property
    def sloped_instructions(self) -> list[Instruction]:
        """In their order, the moving instructions that the outputs have a slope by."""
        return self._backward[0]

    @functools.cached_property
    def kinks(self) -> dict[KinkPath, Kink]:
        """Every kink that the outputs have a slope by, in the order that they are computed in."""
        (instructions, under_curve), found = self._backward, {}
        for each in instructions:
            if kind := self._kink_kind(each):
                found[each.outputs[:1]] = Kink(kind, self, each, each.outputs[-1] in under_curve)
            for number, body in enumerate(self.open_bodies(each)):
                for path, kink in body.kinks.items():
                    num_scans = kink.num_scans + (each.name == "scan")
                    # What follows the body is not traced back into it, so the worst is assumed.
                    inner = kink._replace(is_under_curve=True, num_scans=num_scans)
                    found[each.outputs[0], number, *path] = inner
        return found

    def _kink_kind(self, each: Instruction) -> KinkKind | None:
        program, kind, first = self.program, each.facts.kink, each.inputs[0]
        if each.outputs[0] in self.norms:
            return KinkKind.NORM
        is_idle = each.name == "abs" and self.forms[first].sign > 0
        if is_idle or not any(
            slot in self.moving and program.is_real(slot) for slot in each.inputs
        ):
            return None
        if spectrum := spectrum_kind(program, each):
            return spectrum
        if each.name in CUSTOM_CALLS:
            return None if each.bodies[0].program.is_plain else KinkKind.OPAQUE
        operand, result = program.avals[first], program.avals[each.outputs[0]]
        # A cast to an integer makes an index into a table, or the bits that `signbit` looks at.
        if each.name in CASTS and result.dtype.kind in "iu":
            return KinkKind.STEP if result.shape == operand.shape else None
        if kind == KinkKind.ORDER and (
            not program.is_real(first) or each.params.get("num_keys", 1) > 1
        ):
            return KinkKind.OPAQUE
        return (
            kind if kind == KinkKind.OPAQUE or (program.is_real(first) and operand.size) else None
        )

    @functools.cached_property
    def edges(self) -> Edges:
        """The edges of the function's domain."""
        opened = with_calls_opened(self.program)
        reading = self if opened is self.program else read(opened)
        return find_edges(opened, reading.forms, reading.norms.values())

    @functools.cached_property
    def needs_forward_mode(self) -> bool:
        """Whether x passes through a `while_loop`, which has no reverse mode."""
        return any(
            self._moves(each) and each.name not in HAS_OWN_RULE and each.has_while_loop
            for each in self.program.instructions
        )

    @functools.cached_property
    def plain_data(self) -> tuple[int, ...]:
        """The positions of the real inputs that meet x by linear operations and products alone.

        JAX is sure to have the derivative by those, which the estimate of rounding needs.
        """
        program = self.program
        has_slope = {program.inputs[0]}
        for each in program.instructions:
            if each.name != "stop_gradient" and not has_slope.isdisjoint(each.inputs):
                has_slope.update(filter(program.is_real, each.outputs))
        is_plain: dict[int, bool] = {}
        for each in reversed(program.instructions):
            if any(map(program.is_real, each.outputs)):
                result = each.outputs[0]
                leads_on = result in has_slope or (
                    result not in self.moving and is_plain.get(result)
                )
                holds = bool(leads_on) and _has_derivative_by_data(each)
                is_plain.update({slot: is_plain.get(slot, True) and holds for slot in each.inputs})
        data = enumerate(program.inputs[1:], 1)
        return tuple(k for k, slot in data if program.is_real(slot) and is_plain.get(slot))

    @functools.cached_property
    def undone_exponentials(self) -> set[int]:
        """The slots that `subgradients.apply_near_overflow` must compute."""
        instructions = self.program.instructions
        huge = self.program.depending_on(e.outputs[0] for e in instructions if e.facts.overflows)
        undoing = [e for e in instructions if e.name in UNDO_EXPONENTIALS and e.inputs[-1] in huge]
        before = self.program.needed_for(each.inputs[-1] for each in undoing)
        growing = [each for each in before if each.facts.overflows]
        return {each.outputs[0] for each in (*growing, *undoing) if each.name != "log1p"}

    @functools.cached_property
    def compared_with_extremes(self) -> set[int]:
        """The real slots that are tested for equality, and whose extreme is taken too."""

        def read_by(names: Container[str]) -> set[int]:
            return {
                s for each in self.program.instructions if each.name in names for s in each.inputs
            }

        return set(filter(self.program.is_real, read_by(EQUALITY_TESTS) & read_by(EXTREMES)))

    @functools.cached_property
    def exposed(self) -> set[int]:
        """The slots in a branch of a `where` whose slopes may not be finite."""
        return exposed_slots(self.program)


def _has_derivative_by_data(each: Instruction) -> bool:
    """JAX lacks the derivative of some scatters and windows."""
    is_simple = each.facts.linearity not in (Linearity.SMOOTH, Linearity.STEP, Linearity.OTHER)
    return is_simple and len(each.outputs) == 1 and not each.name.startswith(("scatter", "reduce"))
