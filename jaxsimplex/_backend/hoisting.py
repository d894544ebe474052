"""A loop whose invariant work is done once. XLA does not hoist work that has a large result.

The Hessian of a quadratic is such work, and so is the Jacobian of anything affine.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxsimplex._arrays import Tree
from jaxsimplex._backend.packing import packed_while
from jaxsimplex._primitives import FREE, bind
from jaxsimplex._pytrees import leaves_and_tree


def hoisting_while(
    goes_on: Callable[[Tree], Array],
    step: Callable[[Tree], Tree],
    first: Tree,
    identity: Array | None = None,
) -> Tree:
    """`packed_while`, with all that its step computes without the state done beforehand.

    If the step closes over an `identity` matrix, products with that are left out too.
    """
    leaves, tree = leaves_and_tree(first)
    traced = jax.make_jaxpr(lambda *leaves: jax.tree.leaves(step(tree.unflatten(leaves))))(*leaves)
    jaxpr, inside = traced.jaxpr, []
    fixed, varying = dict(zip(jaxpr.constvars, traced.consts, strict=True)), set(jaxpr.invars)

    def value_of(atom: Any, known: dict[Any, Any]) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    def run(equation: Any, known: dict[Any, Any]) -> None:
        operands = [value_of(atom, known) for atom in equation.invars]
        results = _without_identity(equation, operands, identity)
        results = results or bind(equation.primitive, equation.params, operands)
        known.update(zip(equation.outvars, results, strict=True))

    for equation in jaxpr.eqns:
        variables = (atom for atom in equation.invars if not isinstance(atom, core.Literal))
        if is_varying := bool(equation.effects) or not varying.isdisjoint(variables):
            varying.update(equation.outvars)
        else:
            run(equation, fixed)
        if is_varying or equation.primitive.name in FREE:
            inside.append(equation)

    def rest_of_step(state: Tree) -> Tree:
        known = fixed | dict(zip(jaxpr.invars, jax.tree.leaves(state), strict=True))
        for equation in inside:
            run(equation, known)
        return tree.unflatten([value_of(atom, known) for atom in jaxpr.outvars])

    return packed_while(goes_on, rest_of_step, first)


def _without_identity(equation: Any, operands: list[Any], identity: Any) -> list[Array] | None:
    """The result of a product with the identity, which only moves an axis; or else None."""
    sides = [operand is identity for operand in operands]
    if equation.primitive.name != "dot_general" or not any(sides):
        return None
    (summed, (batch, _)), other = equation.params["dimension_numbers"], int(sides[0])
    if batch or len(summed[other]) != 1:
        return None
    moved = jnp.moveaxis(operands[other], summed[other][0], 0 if sides[0] else -1)
    return [moved.astype(equation.outvars[0].aval.dtype)]
