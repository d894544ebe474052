"""What kind of function each value of a program is, as far as its operations show."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsimplex._leaves import is_host_value
from jaxsimplex._program.ends import end_read
from jaxsimplex._program.norms import exponent_of, norm_ending_in
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.rules import CLOSED_OVER, CUSTOM_CALLS
from jaxsimplex._program.table import Bend, Shape

# Degrees in x. Beyond polynomials come other functions with two derivatives, and then any at all.
CONSTANT, AFFINE, QUADRATIC, CURVED, UNKNOWN = range(5)


class Form(NamedTuple):
    """The degree of each piece of a function, and whether it has several."""

    degree: int = CONSTANT
    has_kink: bool = False
    # The kink of a single norm is in this alone, since solutions seldom lie on it.
    bend: Bend = Bend.NONE
    # 1 if it is never negative, -1 if it is never positive, and otherwise 0.
    sign: int = 0
    # The ways that it may turn anywhere, at kinks or between them, by the rules of composition.
    curvature: Bend = Bend.NONE

    @property
    def is_convex(self) -> bool:
        """Whether its operations prove that. Many a convex function does not show it."""
        return Bend.DOWN not in self.curvature

    @property
    def moves(self) -> bool:
        return self.degree > CONSTANT or self.has_kink

    @property
    def is_affine(self) -> bool:
        return self.degree <= AFFINE and not self.has_kink

    @property
    def has_mixed_kinks(self) -> bool:
        """If all turn up, a slope from either side of each is a subgradient, whatever the rest."""
        return self.has_kink and Bend.DOWN in self.bend


_WORST = Form(UNKNOWN, True, Bend.BOTH, curvature=Bend.BOTH)


class Forms(NamedTuple):
    objective: Form
    rows: Form

    @property
    def allow_guess(self) -> bool:
        degree = max(self.objective.degree, self.rows.degree)
        return not self.objective.has_kink and degree < UNKNOWN

    @property
    def has_curved_rows(self) -> bool:
        return self.rows.degree > AFFINE

    @property
    def has_affine_rows(self) -> bool:
        return self.rows.is_affine

    @property
    def has_hessian(self) -> bool:
        return self.objective.degree > AFFINE or self.has_curved_rows

    @property
    def has_one_hessian(self) -> bool:
        """Whether the problem is its own quadratic model."""
        return self.objective.degree <= QUADRATIC and not self.has_curved_rows


@functools.lru_cache(maxsize=256)
def form_of(program: Program, signs: tuple[int, ...] = ()) -> Form:
    """The form of the outputs in the first input. `signs` are those of the last inputs."""
    unsigned = [Form()] * (len(program.inputs) - len(signs) - 1)
    return _joined(_outputs(program, [Form(AFFINE), *unsigned, *(Form(sign=s) for s in signs)]))


@functools.lru_cache(maxsize=256)
def unsigned_slots(program: Program) -> set[int]:
    """The slots that are plainly nonnegative."""
    forms = _every_slot(program, [Form()] * len(program.inputs))
    return {slot for slot, form in forms.items() if form.sign > 0}


def is_curved_in(program: Program, slot: int) -> bool:
    """Whether the outputs may be more than piecewise affine in one intermediate value."""
    forms = _every_slot(program, [Form()] * len(program.inputs), slot)
    return any(forms[output].degree > AFFINE for output in program.outputs)


def sign_of(value: Any) -> int:
    """That of a single number on the host, with zero as positive; otherwise 0."""
    if not is_host_value(value) or np.ndim(value) or np.iscomplexobj(value):
        return 0
    if np.result_type(value) == jax.dtypes.float0:  # the tangent of an integer holds no number
        return 0
    return int(np.asarray(value) >= 0) - int(np.asarray(value) < 0)


def _joined(forms: Sequence[Form]) -> Form:
    """The form of a value that may be any of these."""
    signs = {form.sign for form in forms}
    return Form(
        max((form.degree for form in forms), default=CONSTANT),
        any(form.has_kink for form in forms),
        functools.reduce(operator.or_, (form.bend for form in forms), Bend.NONE),
        signs.pop() if len(signs) == 1 else 0,
        functools.reduce(operator.or_, (form.curvature for form in forms), Bend.NONE),
    )


def _outputs(program: Program, inputs: Sequence[Form]) -> list[Form]:
    forms = _every_slot(program, inputs)
    return [forms[slot] for slot in program.outputs]


def _every_slot(
    program: Program, inputs: Sequence[Form], variable: int | None = None
) -> dict[int, Form]:
    forms = {slot: Form(sign=sign_of(value)) for slot, value in program.constants.items()}
    forms |= zip(program.inputs, inputs, strict=True)
    for each in program.instructions:
        operands = [forms[slot] for slot in each.inputs]
        if each.bodies:
            results = _of_call(each, operands)
        else:
            form = _of_primitive(program, each, forms) if _joined(operands).moves else Form()
            results = [form._replace(sign=_sign(program, each, forms))] * len(each.outputs)
        forms.update(zip(each.outputs, results, strict=True))
        if variable in each.outputs:
            forms[variable] = Form(AFFINE)
    return forms


def _of_primitive(program: Program, each: Instruction, forms: dict[int, Form]) -> Form:
    operands, facts = [forms[slot] for slot in each.inputs], each.facts
    joined = _joined(operands)
    # The shift of logsumexp makes no kink, though it is computed from one.
    if each.name in ("stop_gradient", "is_finite"):
        return Form(max(joined.degree, CURVED), curvature=Bend.BOTH)
    if each.name == "abs" and operands[0].sign > 0:
        return joined
    if facts.shape == Shape.STEP or not any(map(program.is_inexact, each.outputs)):
        return _WORST._replace(degree=UNKNOWN if joined.degree == UNKNOWN else CONSTANT)

    bend, degree = facts.bend, _degree(program, each, operands)
    if side := end_read(program, each).side:
        bend = _turned(Bend.UP, side)
    has_kink = bool(bend)
    if norm_ending_in(program, {slot for slot, form in forms.items() if form.moves}, each):
        bend, degree = Bend.UP, max(degree, CURVED)
        has_kink = _are_many_lengths(program, each)
    for slot, trend in zip(each.inputs, _trends(program, each, forms), strict=True):
        bend |= _turned(forms[slot].bend, trend)
    curvature = _curvature(program, each, forms)
    return Form(degree, has_kink or joined.has_kink, bend, curvature=curvature)


def _curvature(program: Program, each: Instruction, forms: dict[int, Form]) -> Bend:
    """A convex function stays so if it rises with a convex operand or falls with a concave one."""
    first = forms[each.inputs[0]]
    is_bowl = first.degree == QUADRATIC and first.sign > 0 and first.is_convex
    if exponent_of(program, each) == 1 / 2 and is_bowl and not first.has_kink:
        return Bend.UP  # The root of a convex quadratic that is never negative is a norm.
    curvature = _own_curvature(program, each, forms)
    for slot, trend in zip(each.inputs, _trends(program, each, forms), strict=True):
        curvature |= _turned(forms[slot].curvature, trend)
    return curvature


def _own_curvature(program: Program, each: Instruction, forms: dict[int, Form]) -> Bend:
    """That of the instruction, were its operands affine."""
    shape, first, last = each.facts.shape, forms[each.inputs[0]], forms[each.inputs[-1]]
    if side := end_read(program, each).side:
        # The least singular value is not concave, as the least eigenvalue is.
        return Bend.BOTH if each.name == "svd" and side < 0 else _turned(Bend.UP, side)
    if shape in (Shape.COPY, Shape.LINEAR):
        return each.facts.bend
    if shape == Shape.PRODUCT and not (first.moves and last.moves):
        return Bend.NONE
    if shape == Shape.QUOTIENT and not last.moves:
        return Bend.NONE
    if program.kind(each.outputs[0]) != "f":
        return Bend.BOTH
    exponent = exponent_of(program, each)
    is_square = each.name == "mul" or program.avals[each.inputs[0]].ndim == 1
    is_square &= each.name in ("mul", "dot_general") and each.inputs[0] == each.inputs[-1]
    is_square &= program.avals[each.outputs[0]].ndim <= program.avals[each.inputs[0]].ndim
    if is_square or (exponent >= 1 and (exponent % 2 == 0 or first.sign > 0)):
        return Bend.UP
    return Bend.DOWN if each.name == "pow" and 0 < exponent < 1 else each.facts.curve


def _degree(program: Program, each: Instruction, operands: list[Form]) -> int:
    shape, most = each.facts.shape, _joined(operands).degree
    if shape == Shape.OTHER or most == UNKNOWN:
        return UNKNOWN
    if shape == Shape.PRODUCT or (each.name != "pow" and exponent_of(program, each) == 2):
        return min(operands[0].degree + operands[-1].degree, CURVED)
    is_scaling = shape == Shape.QUOTIENT and operands[1].degree == CONSTANT
    return most if is_scaling or shape in (Shape.COPY, Shape.LINEAR) else CURVED


def _are_many_lengths(program: Program, last: Instruction) -> bool:
    """Solutions favour the kinks of an array of norms. `sqrt(x**2 + 1)` has none."""
    maker = program.makers.get(last.inputs[0])
    is_sum = maker is not None and maker.name in ("reduce_sum", "dot_general")
    return (is_sum or last.name == "abs") and program.avals[last.outputs[0]].size > 1


def _trends(program: Program, each: Instruction, forms: dict[int, Form]) -> list[int]:
    """Whether the result rises or falls with each operand, given what is known of their signs."""
    facts, signs = each.facts, [forms[slot].sign for slot in each.inputs]
    if facts.shape == Shape.PRODUCT:
        return signs[::-1]
    if facts.shape == Shape.QUOTIENT:
        return [signs[1], -signs[0]]
    exponent = exponent_of(program, each)
    if signs[0] > 0 and (exponent > 0 or each.name == "abs"):
        return [1] * len(signs)
    if signs[0] < 0 and exponent == 2:
        return [-1] * len(signs)
    floats = iter(range(len(signs)))
    return [facts.trend(next(floats)) if program.is_inexact(s) else 0 for s in each.inputs]


def _turned(bend: Bend, trend: int) -> Bend:
    """What a function with this trend makes of its operand's kinks."""
    if not bend or trend > 0:
        return bend
    return Bend.BOTH if trend == 0 or bend == Bend.BOTH else ~bend


def _sign(program: Program, each: Instruction, forms: dict[int, Form]) -> int:
    facts = each.facts
    if any(program.kind(slot) == "c" for slot in each.outputs):
        return 0
    is_cast = each.name == "convert_element_type"  # an integer may be a weight, and not an index
    signs = [forms[slot].sign for slot in each.inputs if is_cast or program.is_inexact(slot)]
    is_square = each.name == "mul" and each.inputs[0] == each.inputs[1]
    if facts.is_unsigned or is_square or exponent_of(program, each) % 2 == 0:
        return 1
    if each.name in ("max", "min") and (side := 1 if each.name == "max" else -1) in signs:
        return side
    if facts.shape in (Shape.PRODUCT, Shape.QUOTIENT) and len(signs) == 2:
        return signs[0] * signs[1]
    if each.name == "neg":
        return -sum(signs)
    signs = signs[:1] if each.name == "pow" else signs
    return int(facts.keeps_sign and set(signs) == {1})


def _of_call(each: Instruction, operands: list[Form]) -> list[Form]:
    count = len(operands) - sum(body.num_data for body in each.bodies)
    own, data = operands[:count], operands[count:]

    def run(index: int, inputs: Sequence[Form]) -> list[Form]:
        first = sum(body.num_data for body in each.bodies[:index])
        program, size = each.bodies[index]
        return _outputs(program, [*inputs, *data[first : first + size]])

    if not _joined(operands).moves:
        return [Form()] * len(each.outputs)
    if each.name == "scan":
        fixed, carried = each.params["counts"]
        while True:
            results, carry = run(0, own), own[fixed : fixed + carried]
            widened = [_joined(pair) for pair in zip(carry, results[:carried], strict=True)]
            if widened == carry:
                return [*carry, *results[carried:]]
            own[fixed : fixed + carried] = widened
    if each.name == "cond":
        branches = [run(index, own[1:]) for index in range(len(each.bodies))]
        return [_joined([own[0], *cases]) for cases in zip(*branches, strict=True)]
    if each.name not in CUSTOM_CALLS or _joined(data).moves:
        return [_WORST] * len(each.outputs)
    rule, degree = each.params.get("rule"), UNKNOWN
    if each.name == "custom_jvp_call" and rule and rule.places and rule.refusal == CLOSED_OVER:
        degree = max(_joined(run(1, [*own, *[Form(AFFINE)] * len(rule.places)])).degree, CURVED)
    return [_with_rule(form, _joined(own), degree) for form in run(0, own)]


def _with_rule(primal: Form, operands: Form, degree: int) -> Form:
    """A formula such as that of softplus has kinks that cancel, which is why it has a rule."""
    if primal.has_kink and primal.degree < degree == CURVED:
        return primal
    # At any kink of its own, the rule must give a subgradient.
    bend = _turned(operands.bend, 0) | Bend.UP
    degree = max(primal.degree, degree)
    return Form(degree, operands.has_kink or degree == UNKNOWN, bend, primal.sign, primal.curvature)
