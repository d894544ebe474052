"""Keep slopes true where an exponential is undone again, as in `log(1 + exp(u))`.

Reverse mode divides by the huge `1 + exp(u)` before it multiplies by `exp(u)`. Just short of
overflow that quotient is flushed to zero, so a finite value would come with a slope of zero. Here
such a value overflows a little early, and the search steps back as it does from any other inf.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import where
from jaxsimplex._program.program import Instruction, Program

_LOGARITHMS = ("log", "log1p")


@functools.lru_cache(maxsize=256)
def at_risk(program: Program) -> frozenset[int]:
    """The results of the logarithms and quotients of exponentials, and of those exponentials."""
    huge: set[int] = set()
    undoing = []
    for each in program.instructions:
        if each.facts.overflows or not huge.isdisjoint(each.inputs):
            huge.update(each.outputs)
        if each.name in (*_LOGARITHMS, "div") and each.inputs[-1] in huge:
            undoing.append(each)
    before = program.needed_for(each.inputs[-1] for each in undoing)
    growing = [each for each in before if each.facts.overflows]
    return frozenset(each.outputs[0] for each in (*growing, *undoing) if each.name != "log1p")


def apply(instruction: Instruction, *operands: Any) -> Array:
    """The result of such an instruction, or an infinity where its slope could be lost."""
    if instruction.name == "div":
        return _quotient(*jnp.broadcast_arrays(*operands))
    (result,) = instruction.bind(*operands)
    limits = jnp.finfo(result.dtype)
    if limits.bits < 32:  # It has no range to spare.
        return result
    if instruction.name == "log":  # Terms that have underflowed would be missed from this sum.
        return where(result < float(np.log(limits.tiny / limits.eps**0.5)), -jnp.inf, result)
    return where(jnp.abs(result) > float(limits.max * limits.eps), jnp.inf, result)


@jax.custom_jvp
def _quotient(top: Array, bottom: Array) -> Array:
    return top / bottom


@_quotient.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own rule squares the denominator, and so loses the slope at half of the range."""
    result = _quotient(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]
