"""Trace the rule of a `custom_jvp` or `custom_vjp` into jaxprs, and later apply it from those.

JAX would leave a rule as a Python closure until it is needed. But two closures cannot be compared,
and they would be traced after their data and the matrix precision have changed.

A `custom_jvp` has one jaxpr, from operands and tangents to results and tangents. A `custom_vjp` has
two: from operands to results and residuals, and from residuals and cotangents to cotangents. Only
floats have tangents in them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsimplex._primitives import bind
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._pytrees import shapes_of

CLOSED_OVER = (
    "A custom_jvp or custom_vjp function closes over a traced value, such as x, an entry of args, "
    "or something being differentiated. Pass that value to it as an argument."
)


class Rule(NamedTuple):
    # The positions of the operands that the rule can differentiate by.
    places: tuple[int, ...]
    # The error to raise if a derivative by any other operand is needed.
    refusal: str


def trace_rule(equation: Any) -> tuple[Rule, list[Any]]:
    """The rule of a custom call, and its jaxprs. There are none if it could not be traced."""
    shapes = shapes_of(atom.aval for atom in equation.invars)
    tracer = _trace_jvp if equation.primitive.name == "custom_jvp_call" else _trace_vjp
    refusal = CLOSED_OVER

    def attempt(places: list[int]) -> list[Any]:
        nonlocal refusal
        try:
            return tracer(equation, shapes, places) if places else []
        except jax.errors.UnexpectedTracerError:
            return []
        except Exception as error:  # It is raised later, and only if this derivative is needed.
            refusal = f"A custom derivative rule failed with {type(error).__name__}: {error}"
            return []

    own = range(equation.params.get("num_consts", 0), len(shapes))
    places = [place for place in own if _is_differentiable(shapes[place])]
    jaxprs = attempt(places)
    if not jaxprs:  # A rule may refuse some of its arguments, and accept the rest.
        places = [place for place in places if attempt([place])]
        jaxprs = attempt(places)
    return Rule(tuple(places) if jaxprs else (), refusal), jaxprs


def apply_custom_call(
    call: Instruction,
    inputs: Sequence[Any],
    evaluate: Callable[[Program, Sequence[Any]], list[Array]],
) -> list[Array]:
    """The results of a custom call, with its rule attached. `evaluate` runs each of its bodies."""
    places, num_results = call.params["rule"].places, len(call.outputs)

    def function(*given: Array) -> list[Array]:
        return evaluate(call.bodies[0].program, call.body_inputs(0, given))

    def rule(number: int, given: Sequence[Any], *arguments: Any) -> list[Array]:
        return evaluate(call.bodies[number].program, [*arguments, *call.body_data(number, given)])

    def push_forward(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moves = (_instantiated(tangents[place]) for place in places)
        outputs = rule(1, primals, *primals[: call.num_operands], *moves)
        results, changes = (
            list(map(jnp.asarray, outputs[:num_results])),
            iter(outputs[num_results:]),
        )
        return results, [
            next(changes) if _is_differentiable(r) else np.zeros(r.shape, jax.dtypes.float0)
            for r in results
        ]

    def forward(*given: Any) -> Any:
        primals = [each.value for each in given]
        outputs = rule(1, primals, *primals[: call.num_operands])
        return outputs[:num_results], (primals, outputs[num_results:])

    def backward(saved: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        primals, residuals = saved
        seeds = map(_instantiated, filter(_is_differentiable, cotangents))
        by_place = dict(zip(places, rule(2, primals, *residuals, *seeds), strict=True))
        return tuple(map(by_place.get, range(len(primals))))

    custom: Any
    if call.name == "custom_jvp_call":
        custom = jax.custom_jvp(function)
        custom.defjvp(push_forward, symbolic_zeros=True)
    else:
        custom = jax.custom_vjp(function)
        custom.defvjp(forward, backward, symbolic_zeros=True)
    return custom(*_guarded(call, inputs))


def _guarded(call: Instruction, inputs: Sequence[Any]) -> list[Any]:
    """The inputs, with an error in place of any derivative that the rule would leave out."""
    rule, guard = call.params["rule"], jax.custom_jvp(lambda array: array)

    @guard.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise TypeError(rule.refusal)

    # The inputs after these are read by the rule alone.
    count = call.num_operands + call.bodies[0].num_data
    return [
        guard(x) if place < count and place not in rule.places and _is_differentiable(x) else x
        for place, x in enumerate(map(jnp.asarray, inputs))
    ]


def _is_differentiable(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _instantiated(change: Any) -> Array:
    return jnp.zeros(change.shape, change.dtype) if isinstance(change, SymbolicZero) else change


def _of_places(equation: Any, operands: Sequence[Any], places: list[int]) -> Callable[..., Any]:
    """The call as a function of some operands, which gives its float results and then all."""

    def function(*moved: Any) -> tuple[list[Any], list[Any]]:
        replaced = dict(zip(places, moved, strict=True))
        inputs = [replaced.get(place, operand) for place, operand in enumerate(operands)]
        results = bind(equation.primitive, equation.params, inputs)
        return list(filter(_is_differentiable, results)), results

    return function


def _trace_jvp(equation: Any, shapes: list[Any], places: list[int]) -> list[Any]:
    def push_forward(operands: list[Any], tangents: list[Any]) -> Any:
        function, moved = _of_places(equation, operands, places), [operands[p] for p in places]
        _, changes, results = jax.jvp(function, moved, tangents, has_aux=True)
        return results, changes

    return [jax.make_jaxpr(push_forward)(shapes, [shapes[place] for place in places])]


def _trace_vjp(equation: Any, shapes: list[Any], places: list[int]) -> list[Any]:
    def forward(operands: list[Any]) -> Any:
        function, moved = _of_places(equation, operands, places), [operands[p] for p in places]
        _, pull_back, results = jax.vjp(function, *moved, has_aux=True)
        return results, pull_back

    first, (results, pull_back) = jax.make_jaxpr(forward, return_shape=True)(shapes)
    cotangents = list(filter(_is_differentiable, results))
    return [first, jax.make_jaxpr(lambda function, given: function(given))(pull_back, cotangents)]
