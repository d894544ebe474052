"""Join a long list of constraints into one vector, with entries that compute alike run as one.

A list such as `[lambda x, i=i: A[i] @ x - b[i] for i in range(200)]` would make a program of 200
parts, which takes a minute to compile. But its entries differ only in their *numbers*: the values
that they close over, and the places where they slice. So one entry is run under `vmap`, over the
stacked numbers of them all.
"""

from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxsimplex._primitives import NEEDS_VALID_INPUT, all_equations, bind, nested_jaxprs
from jaxsimplex._problem.variables import concatenate
from jaxsimplex._program.flatten import constant_key, hashable, identity_of_call
from jaxsimplex._pytrees import is_host_value
from jaxsimplex._sources import attributed_to

# Fewer entries than this compile quickly as they are, and are not worth tracing twice.
_FEWEST = 8


class _Entry(NamedTuple):
    """One function of the list, traced with all that it reads as constants, even x."""

    jaxpr: Any
    # Entries with equal keys differ in nothing but their numbers.
    key: Hashable
    # By the place of an equation and that of its operand; or for where a slice starts, by None.
    numbers: dict[tuple[int, int | None], Any]


def joined_rows(calls: Sequence[Callable[[], list[Any]]], x: Any, dtype: np.dtype) -> Any:
    """The arrays that these calls return, as one vector. `x` is the variable that they read."""
    if len(calls) < _FEWEST:
        return concatenate([leaf for call in calls for leaf in call()], dtype)
    variables = set(map(id, jax.tree.leaves(x)))
    entries = [_traced(call, variables, dtype) for call in calls]
    groups: dict[Hashable, list[int]] = {}
    for place, entry in enumerate(entries):
        groups.setdefault(entry.key, []).append(place)
    vector = concatenate([_rows([entries[k] for k in each]) for each in groups.values()], dtype)
    # A stable sort by the entry that each row came from puts the rows back in the list's order.
    places = [place for group in groups.values() for place in group]
    owners = np.repeat(places, [entries[place].jaxpr.out_avals[0].size for place in places])
    is_in_order = places == sorted(places)
    return vector if is_in_order else vector[np.argsort(owners, kind="stable").astype(np.int32)]


def _traced(call: Callable[[], list[Any]], variables: Container[int], dtype: np.dtype) -> _Entry:
    # The copy makes sure that the result is that of an equation, even if the call returns x.
    closed = jax.make_jaxpr(lambda: jnp.copy(concatenate(call(), dtype)))()
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    numbers: dict[tuple[int, int | None], Any] = {}
    makers: dict[Any, Hashable] = {}
    key: list[Hashable] = []
    for place, equation in enumerate(closed.jaxpr.eqns):
        for position, atom in enumerate(equation.invars):
            if not isinstance(atom, core.Literal) and atom in makers:
                key.append(makers[atom])
                continue
            value = atom.val if isinstance(atom, core.Literal) else constants[atom]
            numbers[place, position] = (
                np.array(value, atom.aval.dtype) if is_host_value(value) else value
            )
            key.append((atom.aval, id(value) if id(value) in variables else None))
            # An exponent decides how a power is read, so entries must share it.
            if equation.primitive is lax.pow_p and position == 1:
                key.append(constant_key(value))
        if equation.primitive is lax.slice_p and set(equation.params["strides"] or ()) <= {1}:
            numbers[place, None] = np.array(equation.params["start_indices"], np.int32)
            key.append(equation.outvars[0].aval)
        else:
            key.append(_operation(equation))
        makers.update({result: (place, k) for k, result in enumerate(equation.outvars)})
    # `vmap` would change how often an effect or a callback runs, and on what.
    names = {equation.primitive.name for equation in all_equations(closed)}
    is_alone = closed.effects or not names.isdisjoint({"black_box", *NEEDS_VALID_INPUT})
    return _Entry(closed, object() if is_alone else tuple(key), numbers)


def _operation(equation: Any) -> Hashable:
    if any(nested_jaxprs(equation.params)):
        return identity_of_call(equation)
    return equation.primitive, hashable(equation.params)


def _rows(entries: list[_Entry]) -> Array:
    """The results of entries with equal keys, with one row of the array for each."""
    first = entries[0]
    columns = {at: [entry.numbers[at] for entry in entries] for at in first.numbers}
    stacks = [(at, _stacked(column)) for at, column in columns.items() if not _is_shared(column)]

    def run(*own: Array) -> Array:
        return _run(first, dict(zip((at for at, _ in stacks), own, strict=True)))

    if not stacks:
        return run() if len(entries) == 1 else jnp.tile(run(), len(entries))
    return jax.vmap(run)(*(stack for _, stack in stacks))


def _is_shared(column: list[Any]) -> bool:
    if all(map(is_host_value, column)):
        return all(value.tobytes() == column[0].tobytes() for value in column)
    return all(value is column[0] for value in column)


def _stacked(column: list[Any]) -> Any:
    """Values that are known are stacked now, so that the solve gets one array and not many."""
    if all(map(is_host_value, column)):
        return np.stack(column)
    with jax.ensure_compile_time_eval():
        return jnp.stack(column)


def _run(entry: _Entry, own: dict[tuple[int, int | None], Array]) -> Array:
    """The entry's result, with its `own` numbers in the place of those that it was traced with."""
    jaxpr = entry.jaxpr.jaxpr
    values = dict(zip(jaxpr.constvars, entry.jaxpr.consts, strict=True))

    def operand(place: int, position: int, atom: Any) -> Any:
        if (place, position) in own:
            return own[place, position]
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for place, equation in enumerate(jaxpr.eqns):
        operands = [operand(place, *each) for each in enumerate(equation.invars)]
        with attributed_to([equation.source_info]):
            if (place, None) in own:
                starts, shape = list(own[place, None]), equation.outvars[0].aval.shape
                results = [
                    lax.dynamic_slice(operands[0], starts, shape, allow_negative_indices=False)
                ]
            else:
                results = bind(equation.primitive, equation.params, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return values[jaxpr.outvars[0]]
