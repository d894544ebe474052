"""Recognize the functions that take several instructions to write: norms, and ends of spectra.

They are found, and not rewritten as one instruction. What looks like a norm may be `sqrt(x * y)`
or `sqrt(1 - x**2)`, so the other analyses must still see the domains and the data inside it.
"""

import math
from collections.abc import Container
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsimplex._primitives import ORDERED, ROOTS, SLICES, KinkKind, Linearity
from jaxsimplex._program.program import Instruction, Program

# Singular values are found as the eigenvalues of [[0, A], [Aᵀ, 0]], up to this order of that
# matrix. Beyond it, that costs too much more than an SVD does.
_LARGEST_DILATION = 64
# Up to this order, repeated squaring finds an extreme eigenvalue faster than LAPACK finds them all.
_LARGEST_SQUARED = 10


class NormSpelling(NamedTuple):
    """A norm ‖z‖. The `steps` lead from the slots of z, its `arguments`, to its value."""

    steps: tuple[Instruction, ...]
    arguments: tuple[int, ...]
    # For `hypot`, the one step listed is the quotient in JAX's formula.
    is_hypot: bool = False


class End(NamedTuple):
    """The sum of the `size` largest values if `side` is 1, of the least if it is -1; or neither."""

    side: int = 0
    size: int = 0


def exponent_of(program: Program, each: Instruction) -> float:
    """The fixed power that an instruction raises its operand to, or NaN if it is no such power."""
    if each.name == "pow":
        known = program.known_value(each.inputs[1])
        return math.nan if known is None or np.ndim(known) else float(known)
    return each.params["y"] if each.name == "integer_pow" else ROOTS.get(each.name, math.nan)


def norm_ending_in(
    program: Program, moving: Container[int], last: Instruction
) -> NormSpelling | None:
    """The norm whose value this instruction gives, if there is one.

    A norm is the `abs` of a complex number, a `hypot`, or a root of a sum of powers or products.
    """
    if last.name == "abs" and program.is_complex(last.inputs[0]):
        return NormSpelling((last,), last.inputs)
    if last.name == "mul":
        return _hypot_ending_in(program, moving, last)
    if not 0 < exponent_of(program, last) < 1 or last.inputs[0] not in moving:
        return None
    # Walk back from the root through sums and scalings, until each path has met a power.
    steps, arguments, pending = {last.outputs: last}, set(), [last.inputs[0]]
    while pending:
        each = program.maker(pending.pop())
        if each is None:
            return None
        if each.outputs in steps:
            continue
        steps[each.outputs] = each
        moved = [slot for slot in each.inputs if slot in moving and program.is_inexact(slot)]
        is_product = each.facts.linearity == Linearity.PRODUCT and len(moved) == 2
        if is_product or exponent_of(program, each) > 1:
            arguments.update(moved)
        elif _keeps_degree(each, moved):
            pending += moved
        else:
            return None
    ordered = tuple(program.in_order(steps.values()))
    return NormSpelling(ordered, tuple(sorted(arguments))) if arguments else None


def _keeps_degree(each: Instruction, moved: list[int]) -> bool:
    """Whether it may stand between the powers and their root, as a sum, a scaling or a max may."""
    linearity = each.facts.linearity
    if linearity == Linearity.QUOTIENT:
        return moved == [each.inputs[0]]
    is_linear = linearity in (Linearity.COPY, Linearity.LINEAR, Linearity.PRODUCT)
    return is_linear and each.facts.kink in (None, KinkKind.SIDE) and each.name != "min"


def _hypot_ending_in(
    program: Program, moving: Container[int], last: Instruction
) -> NormSpelling | None:
    """`jnp.hypot(a, b)` ends in `max(|a|, |b|) * sqrt(1 + (min(|a|, |b|) / select(...))**2)`."""

    def operand(each: Instruction | None, place: int, name: str) -> Instruction | None:
        found = each and program.maker(each.inputs[place])
        return found if found and found.name == name else None

    square = operand(operand(operand(last, 1, "sqrt"), 0, "add"), 1, "integer_pow")
    quotient = operand(square, 0, "div")
    least, most = operand(quotient, 0, "min"), operand(last, 0, "max")
    if not (quotient and least and most and operand(quotient, 1, "select_n")):
        return None
    sides = [operand(most, place, "abs") for place in (0, 1)]
    arguments = tuple(side.inputs[0] for side in sides if side and side.inputs[0] in moving)
    is_hypot = least.inputs == most.inputs and len(set(arguments)) == 2
    return NormSpelling((quotient,), arguments, is_hypot=True) if is_hypot else None


def end_used(program: Program, each: Instruction) -> End:
    """Which end of a sort or a spectrum the program goes on to use, if it uses nothing else.

    That matters because the sum of the largest values is convex, though the values are not.
    """
    if each.name not in ORDERED:
        return End()
    slot = each.outputs[each.name == "eigh"]  # `eigh` returns its vectors first.
    aval = program.avals[slot]
    if list(filter(program.is_used, each.outputs)) != [slot] or aval.ndim != 1 or not aval.size:
        return End()
    # Follow the rank of each value, counted from the least, through the slices that come next.
    total = program.avals[each.inputs[0]].size if each.name == "top_k" else aval.size
    ranks = np.arange(total, dtype=np.int32)[:: ORDERED[each.name]][: aval.size]
    while slot not in program.outputs and len(readers := program.readers(slot)) == 1:
        (reader,) = readers
        starts = [program.known_value(operand) for operand in reader.inputs[1:]]
        if reader.name in SLICES and all(start is not None for start in starts):
            with jax.ensure_compile_time_eval():
                ranks, slot = np.asarray(reader.bind(ranks, *starts)[0]), reader.outputs[0]
            continue
        kept: Any = {"reduce_max": np.max, "reduce_min": np.min, "reduce_sum": np.asarray}
        if reader.name in kept and reader.params["axes"]:
            return _as_end(np.atleast_1d(kept[reader.name](ranks)), total) if ranks.size else End()
        break
    return _as_end(ranks, total) if ranks.size == 1 else End()


def _as_end(ranks: np.ndarray, total: int) -> End:
    if ranks.min() == total - ranks.size:
        return End(1, ranks.size)
    return End(-1, ranks.size) if ranks.max() == ranks.size - 1 else End()


def spectrum_kind(program: Program, each: Instruction) -> KinkKind | None:
    """For a real `eigh` or `svd` whose vectors are not used, how its values are to be found."""
    if each.name not in ("eigh", "svd") or not program.is_real(each.inputs[0]):
        return None
    shape, params = program.avals[each.inputs[0]].shape, each.params
    if params.get("subset_by_index") not in (None, (0, shape[-1])):
        return None
    if each.name == "svd":
        is_dilated = not params["compute_uv"] and sum(shape[-2:]) <= _LARGEST_DILATION
        return KinkKind.EIGENVALUES if is_dilated else None
    if program.is_used(each.outputs[0]):
        return None
    is_extreme = shape[0] <= _LARGEST_SQUARED and end_used(program, each).size == 1
    return KinkKind.EXTREME_EIGENVALUE if is_extreme else KinkKind.EIGENVALUES
