"""The operations that choose: a side, a winner, or an order.

With its choice given, each is smooth. A choice is decided by a *switch*, such as the argument of
`abs`, and is *tied* if a short move of x could change it.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import argmax, where
from jaxsimplex._oracle import subgradients
from jaxsimplex._program.program import Instruction, Program

Slots = dict[int, Any]


@dataclasses.dataclass(frozen=True)
class Choice:
    """An instruction that chooses."""

    program: Program
    instruction: Instruction
    # If not, a choice is a point or a basis, which must be adapted to x before it is followed.
    is_discrete: ClassVar[bool] = True

    def operands(self, slots: Slots) -> list[Array]:
        return [jnp.asarray(slots[slot]) for slot in self.instruction.inputs]

    def read(self, slots: Slots, results: list[Array]) -> tuple[Any, Any]:
        """The choice that the instruction made, and its switch."""
        raise NotImplementedError

    def follow(self, slots: Slots, choice: Any) -> list[Array]:
        """Its results if it had made that choice."""
        raise NotImplementedError

    def ties(self, own: Any, switch: Any, rates: Any, radius: Array) -> Any:
        """What `adapt` needs of x. Within `radius`, a switch moves by that times `rates`."""
        return own, jnp.abs(switch) <= radius * rates

    def adapt(self, choice: Any, ties: Any) -> Any:
        """The choice where it is tied at x, and elsewhere the one that x makes."""
        own, is_tied = ties
        return where(is_tied, choice, own)


class Side(Choice):
    """`abs`, `max` and `min`."""

    def read(self, slots: Slots, results: list[Array]) -> tuple[Array, Array]:
        first, *second = self.operands(slots)
        switch = first - second[0] if second else first
        return switch >= 0, switch

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        first, *second = self.operands(slots)
        if not second:  # transposed, a choice between x and -x would be two sums
            return [first * where(choice, jnp.ones((), first.dtype), -1)]
        sides = (first, *second)
        return [where(choice, *(sides[::-1] if self.instruction.name == "min" else sides))]


class Clamp(Choice):
    def read(self, slots: Slots, results: list[Array]) -> tuple[Array, Array]:
        low, value, high = self.operands(slots)
        switch = jnp.stack([low - value, value - high])
        return switch > 0, switch

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        low, value, high = self.operands(slots)
        return [where(choice[0], low, where(choice[1], high, value))]


class Step(Choice):
    """A comparison, a sign or a rounding, whose result is the choice."""

    def read(self, slots: Slots, results: list[Array]) -> tuple[Array, Array]:
        first, *second = self.operands(slots)
        if self.instruction.name in ("floor", "ceil", "convert_element_type"):
            second = [jnp.round(first)]
        elif self.instruction.name == "round":
            second = [jnp.floor(first) + 0.5]
        return results[0], first - second[0] if second else first

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        return [choice]


class Winner(Choice):
    """A reduction to an extreme entry, or to its index. Its switch has the groups as rows."""

    def _groups(self, slots: Slots) -> Array:
        (operand,), axes = self.operands(slots), self.instruction.params["axes"]
        kept = [axis for axis in range(operand.ndim) if axis not in axes]
        moved = operand.transpose(*kept, *axes)
        return moved.reshape(*moved.shape[: len(kept)], -1)

    def read(self, slots: Slots, results: list[Array]) -> tuple[Array, Array]:
        groups = self._groups(slots)
        groups = groups if self.instruction.name.endswith("max") else -groups
        return argmax(groups), groups

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        if self.instruction.name.startswith("arg"):
            return [choice.astype(self.instruction.params["index_dtype"])]
        return [_picked(self._groups(slots), choice)]

    def ties(self, own: Array, switch: Array, rates: Array, radius: Array) -> Any:
        reach = radius * rates
        return own, switch + reach >= _picked(switch - reach, own)[..., None]

    def adapt(self, choice: Array, ties: Any) -> Array:
        own, is_tied = ties
        return where(jnp.any(is_tied & _marks(is_tied, choice), -1), choice, own)


class Leader(Choice):
    """`cummax` and `cummin`. The choice is the flat place that each result came from."""

    def read(self, slots: Slots, results: list[Array]) -> tuple[Array, Array]:
        (operand,) = self.operands(slots)
        places = jnp.arange(operand.size, dtype=operand.dtype).reshape(operand.shape)
        sources = jax.jvp(
            lambda array: subgradients.apply(self.program, self.instruction, [array])[0],
            (lax.stop_gradient(operand),),
            (places,),
        )[1]
        return sources.astype(jnp.int32), operand.ravel()

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        return [self.operands(slots)[0].ravel()[choice]]

    def ties(self, own: Array, switch: Array, rates: Array, radius: Array) -> Any:
        return own, switch, radius * rates

    def adapt(self, choice: Array, ties: Any) -> Array:
        own, switch, reach = ties
        is_tied = jnp.abs(switch[choice] - switch[own]) <= reach[choice] + reach[own]
        return where(is_tied, choice, own)


class Order(Choice):
    """`sort` and `top_k`. The choice is the whole order, along the last axis."""

    @property
    def _axis(self) -> int:
        params = self.instruction.params
        return params.get("dimension", params.get("axis", -1))

    def read(self, slots: Slots, results: list[Array]) -> tuple[Array, Array]:
        keys = jnp.moveaxis(self.operands(slots)[0], self._axis, -1)
        keys = keys if self.instruction.name == "sort" else -keys
        return lax.sort_key_val(lax.stop_gradient(keys), _places(keys))[1], keys

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        order = jnp.moveaxis(choice[..., : self.instruction.params.get("k")], -1, self._axis)
        found = [_taken(operand, order, self._axis) for operand in self.operands(slots)]
        return found if self.instruction.name == "sort" else [*found, order]

    def ties(self, own: Array, switch: Array, rates: Array, radius: Array) -> Array:
        """A number for each entry that rises with it, and is shared by those that are tied."""
        keys, reach = _taken(switch, own), radius * _taken(rates, own)
        is_apart = jnp.diff(keys) > reach[..., 1:] + reach[..., :-1]
        return _taken(clusters(is_apart), lax.sort_key_val(own, _places(own))[1])

    def adapt(self, choice: Array, ties: Array) -> Array:
        return lax.sort_key_val(_taken(ties, choice), choice)[1]


def clusters(is_apart: Array) -> Array:
    """The number of each entry's cluster, given which neighbours along the last axis are apart."""
    counts = jnp.cumsum(is_apart, -1, dtype=jnp.int32)
    return jnp.pad(counts, [(0, 0)] * (counts.ndim - 1) + [(1, 0)])


def _places(like: Array) -> Array:
    return lax.broadcasted_iota(np.int32, like.shape, like.ndim - 1)


def _marks(groups: Array, index: Array) -> Array:
    return _places(groups) == index[..., None]


def _picked(groups: Array, index: Array) -> Array:
    return where(_marks(groups, index), groups, 0).sum(-1)


def _taken(array: Array, order: Array, axis: int = -1) -> Array:
    return jnp.take_along_axis(array, order, axis, mode="promise_in_bounds")
