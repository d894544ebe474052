"""What kind of function a program is, as far as its operations show."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from jaxsimplex._oracle.domain import unsigned_slots
from jaxsimplex._problem.problem import Structure
from jaxsimplex._problem.program import Instruction, Program
from jaxsimplex._problem.rules import CLOSED_OVER

# Degrees in x. Beyond polynomials come other functions with two derivatives, and then any at all.
CONSTANT, AFFINE, QUADRATIC, CURVED, UNKNOWN = range(5)

_LINEAR = set(
    """add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)
_KINKED = {"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sign"}
_SMOOTH = set(
    """acos acosh asin asinh atan atanh cbrt cos cosh cumlogsumexp div erf erfc exp exp2 expm1
    lgamma log log1p logistic pow reduce_prod rsqrt sin sinh sqrt tan tanh""".split()  # noqa: SIM905
)


class Form(NamedTuple):
    """The degree of each piece of a function, and whether it has several."""

    degree: int = CONSTANT
    has_kink: bool = False


class Forms(NamedTuple):
    objective: Form
    rows: Form

    @property
    def allow_guess(self) -> bool:
        return not self.objective.has_kink and max(self.objective, self.rows).degree < UNKNOWN

    @property
    def has_curved_rows(self) -> bool:
        return self.rows.degree > AFFINE

    @property
    def has_affine_rows(self) -> bool:
        return not (self.has_curved_rows or self.rows.has_kink)

    @property
    def has_hessian(self) -> bool:
        return self.objective.degree > AFFINE or self.has_curved_rows

    @property
    def has_one_hessian(self) -> bool:
        """Whether the problem is its own quadratic model."""
        return self.objective.degree <= QUADRATIC and not self.has_curved_rows

    @property
    def is_plain_qp(self) -> bool:
        """Whether it is an LP or QP as written, with no kink."""
        return self.has_one_hessian and self.has_affine_rows and not self.objective.has_kink


def forms_of(structure: Structure) -> Forms:
    rows = structure.constraints
    return Forms(
        form_of(structure.objective.program),
        form_of(rows.program) if rows and rows.layout.size else Form(),
    )


@functools.lru_cache(maxsize=256)
def form_of(program: Program) -> Form:
    """The form of the outputs in the first input."""
    return _joined(_outputs(program, [Form(AFFINE), *[Form()] * (len(program.inputs) - 1)]))


def is_curved_in(program: Program, slot: int) -> bool:
    """Whether the outputs may be more than piecewise affine in one intermediate value."""
    outputs = _outputs(program, [Form()] * len(program.inputs), slot)
    return _joined(outputs).degree > AFFINE


def _joined(forms: Sequence[Form], degree: int = CONSTANT) -> Form:
    return Form(max([degree, *(f.degree for f in forms)]), any(f.has_kink for f in forms))


def _outputs(program: Program, inputs: Sequence[Form], variable: int | None = None) -> list[Form]:
    forms = dict.fromkeys(program.constants, Form()) | dict(
        zip(program.inputs, inputs, strict=True)
    )
    for each in program.instructions:
        operands = [forms[slot] for slot in each.inputs]
        if _joined(operands) == Form():
            results = [Form()] * len(each.outputs)
        elif each.bodies:
            results = _of_call(each, operands)
        else:
            results = [_of_primitive(program, each, operands)] * len(each.outputs)
        forms.update(zip(each.outputs, results, strict=True))
        if variable in each.outputs:
            forms[variable] = Form(AFFINE)
    return [forms[slot] for slot in program.outputs]


def _of_primitive(program: Program, each: Instruction, operands: list[Form]) -> Form:
    name, joined = each.name, _joined(operands)
    if joined.degree == UNKNOWN:
        return joined
    if name in ("stop_gradient", "is_finite"):  # as in the shift of logsumexp, which is no kink
        return Form(CURVED)
    if name == "abs" and program.avals[each.inputs[0]].dtype.kind == "c":
        return Form(CURVED, True)
    if name == "abs" and each.inputs[0] in unsigned_slots(program):
        return joined
    is_discrete = all(program.avals[slot].dtype.kind != "f" for slot in each.outputs)
    if is_discrete or name in _KINKED:
        return joined._replace(has_kink=True)
    if name in _LINEAR or (name == "div" and operands[1] == Form()):
        return joined
    if name in ("mul", "dot_general"):
        return joined._replace(degree=min(operands[0].degree + operands[1].degree, CURVED))
    if name == "square" or (name == "integer_pow" and each.params["y"] == 2):
        return joined._replace(degree=min(2 * joined.degree, CURVED))
    if name == "sqrt" and _are_norms(program, each):
        return Form(CURVED, True)
    return _joined(operands, CURVED if name in _SMOOTH or name == "integer_pow" else UNKNOWN)


def _are_norms(program: Program, root: Instruction) -> bool:
    """Whether it gives several norms. Solutions favour their kinks, but seldom a single norm's."""
    maker = program.makers.get(root.inputs[0])
    is_sum = maker is not None and maker.name in ("reduce_sum", "dot_general")
    return is_sum and program.avals[root.inputs[0]].size > 1


def _of_call(each: Instruction, operands: list[Form]) -> list[Form]:
    own = operands[: len(operands) - sum(body.num_data for body in each.bodies)]

    def run(index: int, inputs: Sequence[Form]) -> list[Form]:
        program, num_data = each.bodies[index]
        return _outputs(program, [*inputs, *[Form()] * num_data])

    if _joined(operands[len(own) :]) != Form():
        return [Form(UNKNOWN)] * len(each.outputs)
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
    rule = each.params.get("rule")
    if each.name == "custom_jvp_call" and rule and rule.places and rule.refusal == CLOSED_OVER:
        # A formula such as that of softplus has kinks that cancel, which is why it has a rule.
        changes = _joined(run(1, [*own, *[Form(AFFINE)] * len(rule.places)]))
        least = UNKNOWN if changes.degree == UNKNOWN else CURVED
        return [
            form
            if form.has_kink and form.degree < least == CURVED
            else Form(max(form.degree, least), _joined(own).has_kink)
            for form in run(0, own)
        ]
    return [Form(UNKNOWN)] * len(each.outputs)
