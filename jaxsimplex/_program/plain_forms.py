"""Plain code for the functions that newer releases of JAX hide in a primitive or a custom rule.

With it, a function has the same normal form on every release. A custom rule is known by its code
and not by its name, since a user's own function may have the same name.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsimplex._primitives import CUSTOM_CALLS, NOT_DIFFERENTIATED, RESHAPES, all_equations
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._pytrees import shapes_of


def plain_form(equation: Any, program_of: Callable[[Any], Program]) -> Any:
    """A jaxpr to take the place of the equation, or None if it is to stay."""
    name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]
    if name == "polynomial":
        return jax.make_jaxpr(_polynomial)(*shapes_of(avals))
    if name == "fmuladd":
        return jax.make_jaxpr(lambda a, b, c: a * b + c)(*shapes_of(avals))
    if name not in CUSTOM_CALLS:
        return None
    function = equation.params["call_jaxpr"]
    if len(equation.outvars) == 3 and _is_hypot(program_of(function), avals, program_of):
        return jax.make_jaxpr(_hypot_and_slopes)(*shapes_of(avals))
    is_stopped = any(each.primitive.name == "stop_gradient" for each in all_equations(function))
    return function if is_stopped and _is_logsumexp(program_of(function)) else None


def _polynomial(x: Array, *coefficients: Array) -> Array:
    """Horner's rule. The constant term comes first."""
    x, *coefficients_alike = jnp.broadcast_arrays(x, *coefficients)
    return functools.reduce(lambda total, each: total * x + each, reversed(coefficients_alike))


def _is_hypot(function: Program, avals: list[Any], program_of: Callable[[Any], Program]) -> bool:
    kinds = {(aval.shape, aval.dtype) for aval in avals}
    if len(avals) != 2 or len(kinds) != 1 or not jnp.issubdtype(avals[0].dtype, jnp.floating):
        return False
    equations = all_equations(jax.make_jaxpr(jnp.hypot)(*shapes_of(avals)))
    calls = (each for each in equations if each.primitive.name in CUSTOM_CALLS)
    return any(program_of(call.params["call_jaxpr"]) == function for call in calls)


def _hypot_and_slopes(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """The formula that `spellings.py` knows for a norm. JAX's has tests that look like kinks."""
    sides = jnp.abs(a), jnp.abs(b)
    most, least = jnp.maximum(*sides), jnp.minimum(*sides)
    length = most * jnp.sqrt(1 + (least / jnp.where(most == 0, 1, most)) ** 2)
    length = jnp.where(most == jnp.inf, jnp.inf, jnp.where(most == 0, 0, length))
    divisor = jnp.where(most == 0, 1, length)
    return length, a / divisor, b / divisor


def _is_logsumexp(function: Program) -> bool:
    """Whether all that it hides from differentiation is the m of m + log(Σ exp(a - m)).

    That shift changes no derivative, so the function's own code can stand for its rule.
    """

    def uses(each: Instruction) -> list[Instruction]:
        readers = function.readers(each.outputs[0])
        return [use for one in readers for use in (uses(one) if one.name in RESHAPES else [one])]

    hiding = [e for e in function.instructions if e.name in NOT_DIFFERENTIATED or e.bodies]
    if [each.name for each in hiding] != ["stop_gradient"]:
        return False
    shifts = sorted(uses(hiding[0]), key=lambda each: each.name)
    if [each.name for each in shifts] != ["add", "sub"]:
        return False
    logarithm = function.maker(shifts[0].inputs[0])
    is_exponent = [each.name for each in uses(shifts[1])] == ["exp"]
    return is_exponent and logarithm is not None and logarithm.name == "log"
