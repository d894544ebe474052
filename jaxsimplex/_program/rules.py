"""Trace the rule of a `custom_jvp` or `custom_vjp` now.

JAX would leave it as a Python closure until it is needed. Two such closures cannot be compared,
and would be traced after their data and the matrix precision have changed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsimplex._leaves import shapes_of
from jaxsimplex._program.program import bind

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
CLOSED_OVER = (
    "A custom_jvp or custom_vjp function closes over a traced value, such as x, an entry of args, "
    "or something being differentiated. Pass that value to it as an argument."
)


class Rule(NamedTuple):
    """The operands that a rule can differentiate by, and why it cannot by any other."""

    places: tuple[int, ...]
    refusal: str


def trace_rule(equation: Any) -> tuple[Rule, list[Any]]:
    """The rule and its jaxprs, in which only floats have tangents.

    A `custom_jvp` has one, from operands and tangents to results and tangents. A `custom_vjp` has
    two: from operands to results and residuals, and from residuals and cotangents to cotangents.
    """
    shapes = shapes_of(atom.aval for atom in equation.invars)
    tracer = _forward if equation.primitive.name == "custom_jvp_call" else _reverse
    refusal = CLOSED_OVER

    def attempt(places: list[int]) -> list[Any]:
        nonlocal refusal
        try:
            return tracer(equation, shapes, places) if places else []
        except jax.errors.UnexpectedTracerError:
            return []
        except Exception as error:  # raised later, and only if this derivative is needed
            refusal = f"A custom derivative rule failed with {type(error).__name__}: {error}"
            return []

    own = range(equation.params.get("num_consts", 0), len(shapes))
    places = [place for place in own if is_differentiable(shapes[place])]
    jaxprs = attempt(places)
    if not jaxprs:  # a rule may refuse some of its arguments
        places = [place for place in places if attempt([place])]
        jaxprs = attempt(places)
    return Rule(tuple(places) if jaxprs else (), refusal), jaxprs


def is_differentiable(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _of_places(equation: Any, operands: Sequence[Any], places: list[int]) -> Callable[..., Any]:
    """The call as a function of some operands, giving its float results and then all of them."""

    def function(*moved: Any) -> tuple[list[Any], list[Any]]:
        replaced = dict(zip(places, moved, strict=True))
        inputs = [replaced.get(place, operand) for place, operand in enumerate(operands)]
        results = bind(equation.primitive, equation.params, inputs)
        return list(filter(is_differentiable, results)), results

    return function


def _forward(equation: Any, shapes: list[Any], places: list[int]) -> list[Any]:
    def push_forward(operands: list[Any], tangents: list[Any]) -> Any:
        function, moved = _of_places(equation, operands, places), [operands[p] for p in places]
        _, changes, results = jax.jvp(function, moved, tangents, has_aux=True)
        return results, changes

    return [jax.make_jaxpr(push_forward)(shapes, [shapes[place] for place in places])]


def _reverse(equation: Any, shapes: list[Any], places: list[int]) -> list[Any]:
    def forward(operands: list[Any]) -> Any:
        function, moved = _of_places(equation, operands, places), [operands[p] for p in places]
        _, pull_back, results = jax.vjp(function, *moved, has_aux=True)
        return results, pull_back

    first, (results, pull_back) = jax.make_jaxpr(forward, return_shape=True)(shapes)
    cotangents = list(filter(is_differentiable, results))
    return [first, jax.make_jaxpr(lambda function, given: function(given))(pull_back, cotangents)]
