"""Norms, whose kink no finite set of pieces fits.

Away from its kink a norm is *round*, and is its own piece. At the kink it is *flat*: u·z, where u
is its gradient at the point that named the piece. That lies below the norm and meets it at zero, so
weights that balance such pieces put the multiplier inside the round ball.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import where
from jaxsimplex._oracle import subgradients
from jaxsimplex._pieces.choices import Choice, Slots
from jaxsimplex._program.norms import exponent_of, norm_ending_in
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.table import Shape

# With this many terms for each variable, norms are all zero only in a fit with no noise.
_MANY = 8


class Tangent(NamedTuple):
    # The terms z where the piece was named.
    anchors: list[Array]
    is_flat: Array
    # Zeros that are added to the norms, so that there is a derivative by each.
    lift: Array


@dataclasses.dataclass(frozen=True)
class Norm(Choice):
    """Its instruction is the last of the `steps` that lead from the slots of its `terms`."""

    steps: tuple[Instruction, ...]
    terms: tuple[int, ...]
    is_discrete = False

    def read(self, slots: Slots, results: list[Array]) -> tuple[Tangent, Array]:
        (norms,), anchors = results, [_as_real(slots[slot]) for slot in self.terms]
        return Tangent(anchors, jnp.zeros(norms.shape, bool), jnp.zeros_like(norms)), norms

    def follow(self, slots: Slots, choice: Tangent) -> list[Array]:
        terms = [slots[slot] for slot in self.terms]
        anchors = list(map(_like, choice.anchors, terms))
        flat = jax.jvp(lambda *given: self._run(slots, given, None), anchors, terms)[1]
        return [where(choice.is_flat, flat, self._run(slots, terms, choice.is_flat)) + choice.lift]

    def ties(self, own: Tangent, switch: Array, rates: Array, radius: Array) -> Array:
        return switch < radius * rates

    def adapt(self, choice: Tangent, ties: Array) -> Tangent:
        return choice._replace(is_flat=ties)

    def _run(self, slots: Slots, terms: Any, is_unused: Array | None) -> Array:
        slots = slots | dict(zip(self.terms, terms, strict=True))
        for step in self.steps:
            first, *rest = (slots[slot] for slot in step.inputs)
            if step is self.instruction:
                first = _off_zero(first, is_unused)
            elif _is_fractional_power(self.program, step):
                first = _as_base(first)
            results = subgradients.apply(self.program, step, [first, *rest])
            slots.update(zip(step.outputs, results, strict=True))
        return slots[self.instruction.outputs[0]]


class Hypotenuse(Norm):
    """JAX's formula divides by the larger side, and so has no limit at the kink."""

    def _run(self, slots: Slots, terms: Any, is_unused: Array | None) -> Array:
        return jnp.sqrt(_off_zero(terms[0] ** 2 + terms[1] ** 2, is_unused))


def smooth_power(program: Program, each: Instruction, slots: Slots) -> list[Array] | None:
    """The result of a power of a root or of an `abs`, in a form that is sound at their kinks."""
    maker = program.makers.get(each.inputs[0]) if exponent_of(program, each) > 1 else None
    if maker and maker.name == "sqrt" and exponent_of(program, each) == 2:
        return [slots[maker.inputs[0]]]
    is_modulus = maker and maker.name == "abs" and program.kind(maker.inputs[0]) == "c"
    if maker and is_modulus and exponent_of(program, each) == 2:
        return [jnp.sum(_as_real(slots[maker.inputs[0]]) ** 2, 0)]
    if maker and maker.name == "abs" and _is_fractional_power(program, each):
        return each.bind(_as_base(slots[each.inputs[0]]), slots[each.inputs[1]])
    return None


def _is_fractional_power(program: Program, each: Instruction) -> bool:
    return exponent_of(program, each) > 1 and exponent_of(program, each) % 1 > 0


def _as_base(size: Array) -> Array:
    """A piece of `abs` may be negative, and at zero such a power's curvature is infinite."""
    return jnp.abs(size) + np.finfo(size.dtype).tiny ** 0.25


def _off_zero(total: Array, is_unused: Array | None) -> Array:
    """Under a root of zero, a squared norm would lose its curvature, and a flat one's be NaN."""
    total += np.finfo(total.dtype).tiny
    return total if is_unused is None else where(is_unused, 1, total)


def norm_at(program: Program, moving: set[int], last: Instruction) -> Norm | None:
    spelling = norm_ending_in(program, moving, last)
    return spelling and (Hypotenuse if spelling.is_hypot else Norm)(program, last, *spelling[:2])


def stays_round(choice: Choice, moving: set[int], is_constraint: bool) -> bool:
    """Whether it is a norm that is too seldom at its kink to be worth flat pieces.

    That is the largest of many, or a ball: one with nothing else that moves in its row.
    """
    if not isinstance(choice, Norm):
        return False
    program, (slot,) = choice.program, choice.instruction.outputs
    terms, variables = (program.avals[each].size for each in (choice.terms[0], program.inputs[0]))
    if terms > _MANY * variables and {each.name for each in program.readers(slot)} == {
        "reduce_max"
    }:
        return True
    after = program.depending_on(slot)
    return is_constraint and all(
        (each.facts.shape == Shape.COPY and not each.facts.chooses)
        or (each.name in ("add", "sub", "mul", "div") and not moving.issuperset(each.inputs))
        for each in program.instructions
        if after.intersection(each.inputs)
    )


def _as_real(array: Array) -> Array:
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array


def _like(anchor: Array, term: Array) -> Array:
    return lax.complex(*anchor) if jnp.iscomplexobj(term) else anchor
