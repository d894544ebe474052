"""Compile a function that fits no single CPU kernel as a few kernels, with library calls between.

A factorization or a large product cannot be part of a kernel (see `kernel.py`), but the hundreds of
small operations around it can. So the function's operations are sorted into *stretches*: some that
form a kernel, then some that cannot, and so on. A loop that fits no kernel has its body split
likewise. That saves many launches, and the kernels compile sooner than their operations do apart.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxsimplex._backend.kernel import can_hold, run_as_kernel, unsharded, with_stand_ins
from jaxsimplex._primitives import (
    CUSTOM_CALLS,
    LOOPS_AND_BRANCHES,
    VIEWS,
    all_equations,
    bind,
    nested_jaxprs,
)
from jaxsimplex._pytrees import shapes_of

# The time to compile a kernel grows faster than its length, and kernels compile side by side. So a
# stretch is divided at this many operations. With far fewer, launches would take over again.
_LONGEST_KERNEL = 600


@dataclasses.dataclass(eq=False)
class _Value:
    """An array that an operation makes, or else one that is `given`."""

    maker: "_Operation | None" = None
    given: Any = None


@dataclasses.dataclass(eq=False)
class _Operation:
    equation: Any
    inputs: list[_Value]
    outputs: list[_Value] = dataclasses.field(default_factory=list)
    # A loop or a branch outside the kernels needs its operands stored, even if they are views.
    must_be_stored: bool = False

    @functools.cached_property
    def fits(self) -> bool:
        """Whether it goes into a kernel. A long `cond` does not, so that its branches are split.

        A long loop does, since it would otherwise pay for more launches at every turn.
        """
        is_long_branch = self.equation.primitive.name == "cond" and self.length > _LONGEST_KERNEL
        return can_hold(self.equation) and not is_long_branch

    @functools.cached_property
    def length(self) -> int:
        """How many operations it is, with those that it calls, apart from views."""
        bodies = nested_jaxprs(self.equation.params)
        inner = (each for body in bodies for each in all_equations(body))
        return 1 + sum(each.primitive.name not in VIEWS for each in inner)

    @property
    def is_view(self) -> bool:
        """Whether it is repeated wherever it is read, which costs less than storing its result."""
        return self.equation.primitive.name in VIEWS and self.fits and not self.must_be_stored

    def run(self, known: dict[_Value, Any]) -> None:
        params = self.equation.params
        if not self.fits and self.equation.primitive.name in LOOPS_AND_BRANCHES:
            params = {name: _with_bodies_split(param) for name, param in params.items()}
        operands = [_read(value, known) for value in self.inputs]
        known.update(
            zip(self.outputs, bind(self.equation.primitive, params, operands), strict=True)
        )


def in_stretches(jitted: Any) -> Callable[..., Any]:
    """The same function for the CPU. It must not be batched or differentiated."""

    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(jitted, return_shape=True)(*args)
        results = _run(with_stand_ins(traced), *map(unsharded, jax.tree.leaves(args)))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(unsharded, results))

    return call


def _with_bodies_split(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_with_bodies_split, param))
    if not isinstance(param, core.ClosedJaxpr):
        return param
    return jax.make_jaxpr(functools.partial(_run, param))(*shapes_of(param.in_avals))


def _run(body: Any, *arrays: Any) -> list[Any]:
    listing = _Listing()
    results = listing.add(body, [_Value(given=array) for array in arrays])
    stretches = _stretches(_needed(list(listing.operations.values()), results))
    inputs = [_inputs_of(stretch) for stretch in stretches]
    handed_on = set(_stored(results)).union(*inputs)
    known: dict[_Value, Any] = {}
    for stretch, own_inputs in zip(stretches, inputs, strict=True):
        if not (stretch[0].fits and own_inputs):
            for operation in stretch:
                operation.run(known)
            continue
        outputs = [value for each in stretch for value in each.outputs if value in handed_on]
        function = functools.partial(_run_stretch, stretch, own_inputs, outputs)
        found = run_as_kernel(function, [_read(value, known) for value in own_inputs])
        known.update(zip(outputs, found, strict=True))
    return [_read(value, known) for value in results]


def _run_stretch(
    stretch: list[_Operation], inputs: list[_Value], outputs: list[_Value], *arrays: Any
) -> list[Any]:
    known = dict(zip(inputs, arrays, strict=True))
    for operation in stretch:
        operation.run(known)
    return [known[value] for value in outputs]


def _read(value: _Value, known: dict[_Value, Any]) -> Any:
    if value.maker and value not in known:
        assert value.maker.is_view
        value.maker.run(known)
    return known.get(value, value.given)


class _Listing:
    """The operations of a jaxpr and of all that it calls, each one once.

    XLA would merge two that are the same, but cannot see that across the edge of a kernel.
    """

    def __init__(self) -> None:
        self.operations: dict[Hashable, _Operation] = {}
        self.literals: dict[Hashable, _Value] = {}

    def add(self, body: Any, inputs: list[_Value]) -> list[_Value]:
        """List the operations of a closed jaxpr, and return its results."""
        jaxpr, constants = body.jaxpr, [_Value(given=constant) for constant in body.consts]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def value_of(atom: Any) -> _Value:
            if not isinstance(atom, core.Literal):
                return values[atom]
            key = atom.aval, np.asarray(atom.val).tobytes()
            return self.literals.setdefault(key, _Value(given=atom.val))

        for equation in jaxpr.eqns:
            results = self._results_of(equation, list(map(value_of, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(value_of, jaxpr.outvars))

    def _results_of(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        if equation.primitive.name in ("jit", "closed_call", *CUSTOM_CALLS):
            return self.add(next(nested_jaxprs(equation.params)), operands)
        key = (
            object()
            if equation.effects
            else (equation.primitive, *equation.params.items(), *operands)
        )
        if key not in self.operations:
            operation = self.operations[key] = _Operation(equation, operands)
            operation.outputs = [_Value(operation) for _ in equation.outvars]
            if equation.primitive.name in LOOPS_AND_BRANCHES and not operation.fits:
                for maker in filter(None, (operand.maker for operand in operands)):
                    maker.must_be_stored = True
        return self.operations[key].outputs


def _needed(operations: list[_Operation], results: list[_Value]) -> list[_Operation]:
    """XLA cannot drop a result from a kernel, so those that nothing reads are dropped here."""
    read, kept = set(results), []
    for operation in reversed(operations):
        if operation.equation.effects or not read.isdisjoint(operation.outputs):
            kept.append(operation)
            read.update(operation.inputs)
    return [operation for operation in reversed(kept) if not operation.is_view]


def _stretches(operations: list[_Operation]) -> list[list[_Operation]]:
    """As few stretches as can be. Each operation is in the last one that its readers allow.

    They are numbered from the end. Those with even numbers fit a kernel.
    """
    stretches = collections.defaultdict[int, list[_Operation]](list)
    # The first stretch that reads each value, which is the one with the highest number.
    first_reader: dict[_Value, int] = {}
    next_effect = 0
    for operation in reversed(operations):
        number = max((first_reader.get(value, 0) for value in operation.outputs), default=0)
        if operation.equation.effects:  # Effects keep their order.
            number = max(number, next_effect)
        is_kernel = number % 2 == 0
        if is_kernel != operation.fits:
            number += 1
        next_effect = number if operation.equation.effects else next_effect
        stretches[number].append(operation)
        for value in _stored(operation.inputs):
            first_reader[value] = max(first_reader.get(value, 0), number)
    in_order = (stretches[number][::-1] for number in sorted(stretches, reverse=True))
    return [part for stretch in in_order for part in _short_parts(stretch)]


def _short_parts(stretch: list[_Operation]) -> Iterator[list[_Operation]]:
    start = length = 0
    for place, operation in enumerate(stretch):
        if place and length + operation.length > _LONGEST_KERNEL:
            yield stretch[start:place]
            start, length = place, 0
        length += operation.length
    yield stretch[start:]


def _stored(values: Iterable[_Value]) -> Iterator[_Value]:
    """The values themselves; or for views, what those are views of."""
    for value in values:
        if value.maker and value.maker.is_view:
            yield from _stored(value.maker.inputs)
        else:
            yield value


def _inputs_of(stretch: Sequence[_Operation]) -> list[_Value]:
    """What it reads from outside, apart from constants."""
    own, read = set(stretch), _stored(value for each in stretch for value in each.inputs)
    return [
        value
        for value in dict.fromkeys(read)
        if value.maker not in own and (value.maker or isinstance(value.given, jax.core.Tracer))
    ]
