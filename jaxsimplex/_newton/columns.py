"""Apply a linear function to a unit vector, reading a matrix's column in place of a product.

A spike is a vector that is known to be zero everywhere but at that one index.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsimplex._arrays import entry, is_at
from jaxsimplex._program.program import bind

# In a linear function, these keep a vector's zeros if one operand has them, or if all do.
_SCALINGS, _SUMS = {"mul", "div"}, {"add", "add_any", "sub", "neg", "convert_element_type"}


def column(linear: Callable[[Array], Array], index: Array, like: Array) -> Array:
    """`linear` of the vector that is 1 at `index`, and otherwise like `zeros_like(like)`."""
    unit = is_at(index, like.size).astype(like.dtype)
    traced = jax.make_jaxpr(linear)(unit)
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, unit], strict=True))
    spikes = set(jaxpr.invars)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        are_spikes = [not isinstance(a, core.Literal) and a in spikes for a in equation.invars]
        if name == "dot_general" and (found := _read_off(equation, operands, are_spikes, index)):
            results = found
        else:
            results = bind(equation.primitive, equation.params, operands)
        keeps_zeros = (name in _SCALINGS and any(are_spikes)) or (name in _SUMS and all(are_spikes))
        if keeps_zeros and jnp.shape(results[0]) == like.shape:  # one entry may be broadcast
            spikes.update(equation.outvars)
        values.update(zip(equation.outvars, results, strict=True))
    return jnp.asarray(read(jaxpr.outvars[0]))


def _read_off(
    equation: Any, operands: list[Any], are_spikes: list[bool], index: Array
) -> list[Any]:
    """The product of an array and a spike, or nothing if it is not one."""
    contracted, _ = equation.params["dimension_numbers"]
    if not any(are_spikes) or not contracted[0]:
        return []
    side, dtype = are_spikes.index(True), equation.outvars[0].aval.dtype
    picked = lax.dynamic_index_in_dim(
        operands[1 - side], index, contracted[1 - side][0], False, allow_negative_indices=False
    )
    return [picked.astype(dtype) * entry(operands[side], index).astype(dtype)]
