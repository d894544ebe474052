"""Find a program's Euclidean norms, and give each a flat counterpart with the same kink.

`sum(abs(z))` is at least `norm(z)`, and is zero with it. So while z is zero at the solution, one
can stand for the other: the solution, its value and their derivatives stay as they are.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._problem.program import Instruction, Program

_COPIES = set(
    """broadcast_in_dim concatenate convert_element_type gather reshape slice squeeze stack
    transpose unstack""".split()  # noqa: SIM905
)
# What may stand between the squares and their root, besides a scaling; and between it and the rows.
_BEFORE_ROOT = _COPIES | {"add", "max", "reduce_sum", "scatter-add"}
_AFTER_ROOT = _BEFORE_ROOT | {"abs", "cumsum", "pad", "select_n", "sub"}
_PRODUCTS = {"mul", "dot_general"}


def flattenable(name: str, program: Program) -> list[int]:
    """The slots of a function's norms, but for those of balls, which hold only off their kinks."""
    return [slot for slot in _norms_of(program) if slot not in balls(name, program)]


def balls(name: str, program: Program) -> list[int]:
    """The slots of the norms that a constraint compares with a fixed radius."""
    return [slot for slot in _norms_of(program) if name != "objective" and _is_ball(program, slot)]


@functools.lru_cache(maxsize=256)
def _norms_of(program: Program) -> dict[int, list[Instruction]]:
    """The slots of the norms that may be made flat, each with the steps from its squares on.

    A norm of more terms than there are variables is left out. A change of the data would take it
    off zero, as in a least-squares fit that is exact, and then x follows the round one.
    """
    moving, size = program.depending_on(program.inputs[0]), program.avals[program.inputs[0]].size
    counts = _counts_of_squares(program, moving)
    return {
        root.outputs[0]: _steps_to(program, counts, root.inputs[0])
        for root in program.instructions
        if _is_power(program, root, 0.5)
        and 0 < counts.get(root.inputs[0], 0) <= size * program.avals[root.outputs[0]].size
        and _passes_kink_on(program, moving, root.outputs[0])
    }


def flat_where(
    marks: Array,
    program: Program,
    root: Instruction,
    slots: dict[int, Any],
    apply: Callable[[Instruction, list[Any]], Sequence[Any]],
) -> Array:
    """The norms, of which the marked ones are the sum of their terms' roots."""
    roots: dict[int, Any] = {}

    def root_of(slot: int) -> Any:
        if slot in roots or program.avals[slot].dtype.kind != "f":
            return roots.get(slot, slots[slot])
        return jnp.sqrt(jnp.abs(lax.stop_gradient(slots[slot])))

    for each in _norms_of(program)[root.outputs[0]]:
        if _is_square(program, each):
            sizes = jnp.abs(slots[each.inputs[0]])
            found = each.bind(sizes, jnp.ones_like(sizes)) if each.name in _PRODUCTS else [sizes]
        else:
            found = list(apply(each, list(map(root_of, each.inputs))))
        roots.update(zip(each.outputs, found, strict=True))

    total, *exponent = (slots[slot] for slot in root.inputs)
    # Even where it is not used, a root of zero would make second derivatives NaN.
    (norms,) = apply(root, [jnp.where(marks, 1, total), *exponent])
    return jnp.where(marks, roots[root.inputs[0]], norms)


def _counts_of_squares(program: Program, moving: set[int]) -> dict[int, int]:
    """For each slot that is a weighted sum of squares, how many squares went into the array."""
    counts: dict[int, int] = {}
    for each in program.instructions:
        terms = moving.intersection(each.inputs)
        is_sum = each.name in _BEFORE_ROOT or _is_scaling(each, moving)
        if terms and _is_square(program, each):
            counts[each.outputs[0]] = program.avals[each.inputs[0]].size
        elif terms and is_sum and terms <= counts.keys():
            counts.update(dict.fromkeys(each.outputs, sum(counts[term] for term in terms)))
    return counts


def _steps_to(program: Program, counts: dict[int, int], total: int) -> list[Instruction]:
    needed, steps = {total}, []
    for each in reversed(program.instructions):
        if needed.intersection(each.outputs):
            steps.append(each)
            needed.update(() if _is_square(program, each) else counts.keys() & each.inputs)
    return steps[::-1]


def _passes_kink_on(program: Program, moving: set[int], norm: int) -> bool:
    """Whether the rows are piecewise linear in it. The largest of an array is seldom zero."""
    after = program.depending_on(norm)
    readers = (each for each in program.instructions if after.intersection(each.inputs))
    return all(each.name in _AFTER_ROOT or _is_scaling(each, moving) for each in readers)


def _is_ball(program: Program, norm: int) -> bool:
    """Whether nothing else that moves is in the same row."""
    moving, after = program.depending_on(program.inputs[0]), program.depending_on(norm)
    return all(
        each.name in _COPIES
        or (each.name in ("add", "sub", "mul", "div") and not moving.issuperset(each.inputs))
        for each in program.instructions
        if after.intersection(each.inputs)
    )


def _is_scaling(each: Instruction, moving: set[int]) -> bool:
    if each.name == "div":
        return each.inputs[1] not in moving
    return each.name in _PRODUCTS and not moving.issuperset(each.inputs)


def _is_square(program: Program, each: Instruction) -> bool:
    """Whether it multiplies each entry of one array by itself, as `z**2` and `z @ z` do."""
    if each.name not in _PRODUCTS:
        return _is_power(program, each, 2)
    left, right = each.inputs
    if each.name == "mul" or left != right:
        return left == right
    pairs = each.params["dimension_numbers"]
    return sum(len(a) for a, b in pairs if a == b) == program.avals[left].ndim


def _is_power(program: Program, each: Instruction, exponent: float) -> bool:
    if each.name == "pow":
        return bool(program.constants.get(each.inputs[1]) == exponent)
    named = {"sqrt": 0.5, "square": 2, "integer_pow": each.params.get("y")}
    return named.get(each.name) == exponent
