"""Run a program, either to note its choices or to follow those of a piece."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._oracle import branches, calls, subgradients
from jaxsimplex._pieces import norms
from jaxsimplex._pieces.table import Entry, Key
from jaxsimplex._program.program import Instruction, Program

ByKey = dict[Key, Any]


def run(
    program: Program, inputs: Sequence[Any], table: dict[Key, Entry], given: ByKey | None
) -> tuple[list[Array], ByKey]:
    """The outputs with the `given` choices; or with its own, and then each choice and switch."""
    noted: ByKey = {}

    def apply(each: Instruction, slots: dict[int, Any]) -> Sequence[Any]:
        key, operands = each.outputs[:1], [slots[slot] for slot in each.inputs]
        if key in table and given is not None:
            return table[key].choice.follow(slots, given[key])
        if key and key not in table and _within(table, key):
            results, inner = _call(
                each, operands, _within(table, key), given and _within(given, key)
            )
            noted.update(_prefixed(key, inner))
            return results
        if given is not None and (found := norms.smooth_power(program, each, slots)):
            return found
        results = list(subgradients.apply(program, each, operands))
        if key in table:
            noted[key] = table[key].choice.read(slots, results)
        return results

    slots = program.run(inputs, apply) if given is None else branches.run(program, inputs, apply)
    return [slots[slot] for slot in program.outputs], noted


def _call(
    call: Instruction, inputs: list[Any], table: dict[Key, Entry], given: ByKey | None
) -> tuple[Sequence[Array], ByKey]:
    def body(number: int, own: Sequence[Any], given: ByKey | None) -> tuple[list[Array], ByKey]:
        def inner(program: Program, every: Sequence[Any]) -> Any:
            return run(
                program, every, _within(table, (number,)), given and _within(given, (number,))
            )

        results: Any = calls.open_bodies(call, inputs, inner)[1][number](*own)
        return results[0], _prefixed((number,), results[1])

    operands = inputs[: len(inputs) - sum(each.num_data for each in call.bodies)]
    if call.name == "scan":
        fixed, carried = call.params["counts"]

        def step(carry: list[Array], rows: Any) -> Any:
            results, noted = body(0, [*operands[:fixed], *carry, *rows[0]], rows[1])
            return results[:carried], (results[carried:], noted)

        start, stacks = operands[fixed : fixed + carried], (operands[fixed + carried :], given)
        carry, (outputs, noted) = lax.scan(step, start, stacks, **call.params["options"])
        return [*carry, *outputs], noted
    if call.name != "cond":
        return body(0, operands, given)

    # Every branch runs, as under `vmap`, since adapting a piece may send it down another.
    index, cases, noted = operands[0], [], {}
    for number in range(len(call.bodies)):
        own = [jnp.where(index == number, x, lax.stop_gradient(x)) for x in operands[1:]]
        results, inner = body(number, own, given)
        cases.append(results)
        noted |= inner
    return jax.tree.map(lambda *each: lax.select_n(index, *each), *cases), noted


def _within(by_key: ByKey, prefix: Key) -> ByKey:
    return {key[len(prefix) :]: v for key, v in by_key.items() if key[: len(prefix)] == prefix}


def _prefixed(prefix: Key, by_key: ByKey) -> ByKey:
    return {prefix + key: value for key, value in by_key.items()}
