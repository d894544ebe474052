"""The *form* of a value: what its operations show about it as a function of x.

Each rule here gives the form of one instruction's result from the forms of its operands. Convexity
follows the usual rule of composition: h(g(x)) is convex if h is convex, and is either nondecreasing
in a convex g or nonincreasing in a concave one. A form may claim too little, but never too much.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsimplex._primitives import CUSTOM_CALLS, Bend, Linearity
from jaxsimplex._program.custom_rules import CLOSED_OVER
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.spellings import end_used, exponent_of
from jaxsimplex._pytrees import is_host_value

# Degrees in x. CURVED is any other function with two derivatives, and UNKNOWN is any at all.
CONSTANT, AFFINE, QUADRATIC, CURVED, UNKNOWN = range(5)


class Form(NamedTuple):
    # The degree of each smooth piece, and whether there are several pieces. A single norm does not
    # count as having a kink, since solutions seldom lie on it, and so a guess is worth trying.
    degree: int = CONSTANT
    has_kink: bool = False
    # The ways that the graph may turn at its kinks, that of a single norm included.
    kink_bend: Bend = Bend.NONE
    # 1 if it is never negative, -1 if it is never positive, and otherwise 0.
    sign: int = 0
    # The ways that the graph may turn anywhere, at its kinks or between them.
    curvature: Bend = Bend.NONE

    @property
    def moves(self) -> bool:
        return self.degree > CONSTANT or self.has_kink

    @property
    def is_affine(self) -> bool:
        return self.degree <= AFFINE and not self.has_kink

    @property
    def is_convex(self) -> bool:
        """Whether its operations prove that. Many a convex function does not show it."""
        return Bend.DOWN not in self.curvature

    @property
    def has_mixed_kinks(self) -> bool:
        """Whether kinks may cancel each other, as those of `relu(x) - relu(-x)` do.

        Autodiff picks a side of each kink by itself. If all kinks turn up, any such picks give a
        subgradient. If not, they may give a slope that belongs to no piece.
        """
        return self.has_kink and Bend.DOWN in self.kink_bend


_WORST = Form(UNKNOWN, True, Bend.BOTH, curvature=Bend.BOTH)


def joined(*forms: Form) -> Form:
    """The form of a value that may be any of these."""
    signs = {form.sign for form in forms}
    return Form(
        max((form.degree for form in forms), default=CONSTANT),
        any(form.has_kink for form in forms),
        functools.reduce(operator.or_, (form.kink_bend for form in forms), Bend.NONE),
        signs.pop() if len(signs) == 1 else 0,
        functools.reduce(operator.or_, (form.curvature for form in forms), Bend.NONE),
    )


def sign_of(value: Any) -> int:
    """The sign of a single number on the host, with zero as positive. For anything else it is 0."""
    if not is_host_value(value) or np.ndim(value) or np.iscomplexobj(value):
        return 0
    if np.result_type(value) == jax.dtypes.float0:  # The tangent of an integer holds no number.
        return 0
    return int(np.asarray(value) >= 0) - int(np.asarray(value) < 0)


def form_of_result(
    program: Program, each: Instruction, operands: list[Form], is_norm: bool
) -> Form:
    """The form of every result of an instruction that has no bodies."""
    sign, together = _sign(program, each, operands), joined(*operands)
    if not together.moves:
        return Form(sign=sign)
    # `logsumexp` shifts by a maximum behind these two, and that makes no kink.
    if each.name in ("stop_gradient", "is_finite"):
        return Form(max(together.degree, CURVED), sign=sign, curvature=Bend.BOTH)
    if each.name == "abs" and operands[0].sign > 0:
        return together
    if each.facts.linearity == Linearity.STEP or not any(map(program.is_inexact, each.outputs)):
        return _WORST._replace(
            degree=UNKNOWN if together.degree == UNKNOWN else CONSTANT, sign=sign
        )

    side, degree = end_used(program, each).side, _degree(each, operands)
    kink_bend = _composed(Bend.UP, side) if side else each.facts.kink_bend
    has_kink, curvature = bool(kink_bend), _own_curvature(program, each, operands, side)
    if is_norm:
        kink_bend, degree, has_kink = Bend.UP, max(degree, CURVED), _are_many_norms(program, each)
    for operand, trend in zip(operands, monotonicities(program, each, operands), strict=True):
        kink_bend |= _composed(operand.kink_bend, trend)
        curvature |= _composed(operand.curvature, trend)
    # The root of a convex quadratic that is never negative is convex, though the root is concave.
    first = operands[0]
    is_bowl = (
        first.degree == QUADRATIC and first.sign > 0 and first.is_convex and not first.has_kink
    )
    if is_bowl and exponent_of(program, each) == 1 / 2:
        curvature = Bend.UP
    return Form(degree, has_kink or together.has_kink, kink_bend, sign, curvature)


def forms_of_call(
    call: Instruction, inputs: list[Form], run: Callable[[int, list[Form]], list[Form]]
) -> list[Form]:
    """The forms of the results of an instruction that has bodies.

    `run(number, inputs)` gives the forms of one body's outputs.
    """
    if not joined(*inputs).moves:
        return [Form()] * len(call.outputs)
    if call.name == "scan":
        inputs = call.settled(inputs, functools.partial(run, 0), joined)
        return [inputs[place] for place in call.carry] + run(0, inputs)[len(call.carry) :]
    if call.name == "cond":
        branches = [run(k, call.body_inputs(k, inputs)) for k in range(len(call.bodies))]
        return [joined(inputs[0], *cases) for cases in zip(*branches, strict=True)]
    operands, data = inputs[: call.num_operands], inputs[call.num_operands :]
    if call.name not in CUSTOM_CALLS or joined(*data).moves:
        return [_WORST] * len(call.outputs)

    # A custom rule that is left in the normal form says that its function is smooth. It has a
    # second derivative if the rule is a `custom_jvp` that accepts every operand, and is smooth too.
    rule, degree = call.params["rule"], UNKNOWN
    if call.name == "custom_jvp_call" and rule.places and rule.refusal == CLOSED_OVER:
        tangents = [Form(AFFINE)] * len(rule.places)
        degree = max(
            joined(*run(1, [*operands, *tangents, *call.body_data(1, inputs)])).degree, CURVED
        )
    together = joined(*operands)
    # At any kink of its own, the rule must give a subgradient, so that kink counts as turning up.
    kink_bend = _composed(together.kink_bend, 0) | Bend.UP
    return [
        own._replace(
            degree=max(own.degree, degree),
            has_kink=together.has_kink or max(own.degree, degree) == UNKNOWN,
            kink_bend=kink_bend,
        )
        for own in run(0, call.body_inputs(0, inputs))
    ]


def is_piecewise_linear(each: Instruction, operands: list[Form]) -> bool:
    """Whether the result is piecewise linear in the operands that move."""
    linearity = each.facts.linearity
    if linearity == Linearity.PRODUCT:
        return not (operands[0].moves and operands[-1].moves)
    if linearity == Linearity.QUOTIENT:
        return not operands[-1].moves
    return linearity in (Linearity.COPY, Linearity.LINEAR)


def _degree(each: Instruction, operands: list[Form]) -> int:
    linearity, most = each.facts.linearity, joined(*operands).degree
    if linearity == Linearity.OTHER or most == UNKNOWN:
        return UNKNOWN
    if linearity == Linearity.PRODUCT or (each.name == "integer_pow" and each.params["y"] == 2):
        return min(operands[0].degree + operands[-1].degree, CURVED)
    is_scaling = linearity == Linearity.QUOTIENT and operands[1].degree == CONSTANT
    return most if is_scaling or linearity in (Linearity.COPY, Linearity.LINEAR) else CURVED


def _own_curvature(program: Program, each: Instruction, operands: list[Form], side: int) -> Bend:
    """Which way the instruction would turn if its operands were affine. `side` is its `End`'s."""
    if side:
        # The least eigenvalue is concave, but the least singular value is not.
        return Bend.BOTH if each.name == "svd" and side < 0 else _composed(Bend.UP, side)
    if is_piecewise_linear(each, operands):
        return each.facts.kink_bend
    if not program.is_real(each.outputs[0]):
        return Bend.BOTH
    if each.name == "dot_general" and each.inputs[0] == each.inputs[-1]:
        first, result = (program.avals[slot].ndim for slot in (each.inputs[0], each.outputs[0]))
        return Bend.UP if first == 1 and result <= 1 else Bend.BOTH  # Only `x @ x` is convex.
    exponent = exponent_of(program, each)
    if exponent >= 1 and (exponent % 2 == 0 or operands[0].sign > 0):
        return Bend.UP
    return Bend.DOWN if each.name == "pow" and 0 < exponent < 1 else each.facts.curvature


def _are_many_norms(program: Program, last: Instruction) -> bool:
    """Solutions favour the kinks of an array of norms, as in a group lasso.

    The root must be taken straight from a sum, since `sqrt(x**2 + 1)` has no kink.
    """
    maker = program.maker(last.inputs[0])
    is_sum = maker is not None and maker.name in ("reduce_sum", "dot_general")
    return (is_sum or last.name == "abs") and program.avals[last.outputs[0]].size > 1


def monotonicities(program: Program, each: Instruction, operands: list[Form]) -> list[int]:
    """For each operand: 1 if the result rises with it, -1 if it falls, and 0 if that is unknown."""
    facts, signs = each.facts, [operand.sign for operand in operands]
    if facts.linearity == Linearity.PRODUCT:
        return signs[::-1]
    if facts.linearity == Linearity.QUOTIENT:
        return [signs[1], -signs[0]]
    exponent = exponent_of(program, each)
    if signs[0] > 0 and exponent > 0:
        return [1] * len(signs)
    if signs[0] < 0 and exponent == 2:
        return [-1] * len(signs)
    floats = itertools.count()
    return [
        facts.monotonicity_in(next(floats)) if program.is_inexact(s) else 0 for s in each.inputs
    ]


def _composed(bend: Bend, monotonicity: int) -> Bend:
    """How an operand's bend shows in a result that has this monotonicity in it."""
    if not bend or monotonicity > 0:
        return bend
    return Bend.BOTH if monotonicity == 0 or bend == Bend.BOTH else ~bend


def _sign(program: Program, each: Instruction, operands: list[Form]) -> int:
    facts = each.facts
    if any(map(program.is_complex, each.outputs)):
        return 0
    # Integer operands are indices, except that one which is cast to a float may be a weight.
    is_cast, pairs = each.name == "convert_element_type", zip(each.inputs, operands, strict=True)
    signs = [operand.sign for slot, operand in pairs if is_cast or program.is_inexact(slot)]
    if facts.is_nonnegative or exponent_of(program, each) % 2 == 0:
        return 1
    if each.name in ("max", "min") and (side := 1 if each.name == "max" else -1) in signs:
        return side
    if facts.linearity in (Linearity.PRODUCT, Linearity.QUOTIENT) and len(signs) == 2:
        return signs[0] * signs[1]
    if each.name == "neg":
        return -sum(signs)
    signs = signs[:1] if each.name == "pow" else signs
    return int(facts.keeps_sign and set(signs) == {1})
