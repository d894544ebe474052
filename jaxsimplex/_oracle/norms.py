"""Find a program's Euclidean norms, and give each a flat counterpart with the same kink.

`sum(abs(z))` is at least `norm(z)`, and is zero with it. So where z is zero at the solution, one
can stand for the other: the solution, its value and their derivatives stay as they are.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._problem.program import Instruction, Program

# What may stand between the squares and their root; and what else may, after the root.
_SUMS = set(
    """add broadcast_in_dim concatenate convert_element_type gather max reduce_sum reshape
    scatter-add slice squeeze stack transpose unstack""".split()  # noqa: SIM905
)
_AFTER = {"abs", "cumsum", "neg", "pad", "select_n", "sub"}
_PRODUCTS = {"mul", "dot_general"}


@functools.lru_cache(maxsize=256)
def norms_of(program: Program) -> tuple[int, ...]:
    """The slots of the norms whose kinks are kinks of the outputs."""
    moving = program.depending_on(program.inputs[0])
    return tuple(
        root.outputs[0]
        for root in program.instructions
        if _is_power(program, root, 0.5)
        and _is_sum_of_squares(program, moving, root.inputs[0])
        and _keeps_kink(program, moving, root.outputs[0])
    )


def flat_where(
    marks: Array,
    program: Program,
    root: Instruction,
    slots: dict[int, Any],
    apply: Callable[[Instruction, list[Any]], Sequence[Any]],
) -> Array:
    """The norms, of which the marked ones are the sum of their terms' roots."""
    moving = program.depending_on(program.inputs[0])

    def rooted(slot: int) -> Any:
        if slot not in moving:
            is_float = program.avals[slot].dtype.kind == "f"
            return jnp.sqrt(jnp.abs(lax.stop_gradient(slots[slot]))) if is_float else slots[slot]
        maker = program.makers[slot]
        if not _is_square(program, moving, maker):
            return apply(maker, list(map(rooted, maker.inputs)))[maker.outputs.index(slot)]
        if maker.name not in _PRODUCTS:
            return jnp.abs(slots[maker.inputs[0]])
        left, right = (jnp.abs(slots[factor]) for factor in maker.inputs)
        halves = jnp.full_like(left, 0.5), jnp.full_like(right, 0.5)
        return maker.bind(left, halves[1])[0] + maker.bind(halves[0], right)[0]

    total, *exponent = (slots[slot] for slot in root.inputs)
    # Even where it is not used, a root of zero would make second derivatives NaN.
    (norms,) = apply(root, [jnp.where(marks, 1, total), *exponent])
    return jnp.where(marks, rooted(root.inputs[0]), norms)


def _is_sum_of_squares(program: Program, moving: set[int], slot: int) -> bool:
    maker = program.makers.get(slot)
    if maker is None or slot not in moving:
        return False
    terms = moving.intersection(maker.inputs)
    return _is_square(program, moving, maker) or (
        _is_weighted_sum(maker, moving)
        and all(_is_sum_of_squares(program, moving, term) for term in terms)
    )


def _keeps_kink(program: Program, moving: set[int], norm: int) -> bool:
    """Not so if it is squared. And the largest of several norms is seldom zero."""
    after = program.depending_on(norm)
    readers = (each for each in program.instructions if after.intersection(each.inputs))
    return all(_is_weighted_sum(each, moving) or each.name in _AFTER for each in readers)


def _is_weighted_sum(each: Instruction, moving: set[int]) -> bool:
    moved = [slot in moving for slot in each.inputs]
    is_scaling = (each.name in _PRODUCTS and not all(moved)) or (
        each.name == "div" and not moved[1]
    )
    return each.name in _SUMS or is_scaling


def _is_square(program: Program, moving: set[int], each: Instruction) -> bool:
    """A product of two factors that move counts as one, as in `z @ P @ z`."""
    return moving.issuperset(each.inputs) if each.name in _PRODUCTS else _is_power(program, each, 2)


def _is_power(program: Program, each: Instruction, exponent: float) -> bool:
    if each.name == "pow":
        return bool(program.constants.get(each.inputs[1]) == exponent)
    named = {"sqrt": 0.5, "square": 2, "integer_pow": each.params.get("y")}
    return named.get(each.name) == exponent
