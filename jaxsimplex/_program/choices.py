"""The kinks that make a discrete choice: a side, an extreme entry, or an order.

With its choice held fixed, each of them is smooth. `abs(z)` becomes z or -z, whatever the sign of z
is. A function with all of its choices fixed is one of its smooth *pieces*.

Each choice is decided by a *switch*, such as the z in `abs(z)`. It is *tied* at x if a short move
of x could change it. The polish holds on to a piece while x moves, and *adapts* it to each new x:
the piece keeps the choices that are tied there, and takes over the others from x itself.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import where
from jaxsimplex._backend.bits import argmax
from jaxsimplex._primitives import STEPS_AT_WHOLE_NUMBERS
from jaxsimplex._program.evaluate import apply
from jaxsimplex._program.program import Instruction, Slots
from jaxsimplex._program.reading import Kink


@dataclasses.dataclass(frozen=True)
class Chooser:
    """How to record, follow and adapt the choice of one kink."""

    kink: Kink
    # If not, a choice is a point or a basis, which must be adapted to x before it is followed.
    is_discrete: ClassVar[bool] = True

    @property
    def instruction(self) -> Instruction:
        return self.kink.instruction

    def operands(self, slots: Slots) -> list[Array]:
        return [jnp.asarray(slots[slot]) for slot in self.instruction.inputs]

    def results(self, operands: Sequence[Any]) -> Sequence[Any]:
        """Those of the instruction, when it chooses for itself."""
        return apply(self.kink.reading, self.instruction, operands)

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Any, Any]:
        """The choice that the instruction made to get these results, and its switch."""
        raise NotImplementedError

    def follow(self, slots: Slots, choice: Any) -> list[Array]:
        """The results that the instruction would have, had it made this choice."""
        raise NotImplementedError

    def ties(self, own: Any, switch: Any, rates: Any, radius: Array) -> Any:
        """What `adapt` needs to know of x, given x's own choice and switch.

        A choice is tied if a move of `radius` could change it. Such a move changes the switch by up
        to `radius * rates`.
        """
        return own, jnp.abs(switch) <= radius * rates

    def adapt(self, choice: Any, ties: Any) -> Any:
        """The given choice where that is tied at x, and elsewhere the one that x makes."""
        own, is_tied = ties
        return where(is_tied, choice, own)


class Side(Chooser):
    """`abs`, `max` and `min`. The choice is whether the switch is at least zero."""

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Array, Array]:
        first, *second = self.operands(slots)
        switch = first - second[0] if second else first
        return switch >= 0, switch

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        first, *second = self.operands(slots)
        if not second:
            # A product is used because a select between z and -z transposes to two sums.
            return [first * where(choice, jnp.ones((), first.dtype), -1)]
        sides = (first, *second)
        return [where(choice, *(sides[::-1] if self.instruction.name == "min" else sides))]


class Clamp(Chooser):
    """The choice is whether the value is below the lower limit, and whether above the upper."""

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Array, Array]:
        low, value, high = self.operands(slots)
        switch = jnp.stack([low - value, value - high])
        return switch > 0, switch

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        low, value, high = self.operands(slots)
        return [where(choice[0], low, where(choice[1], high, value))]


class Step(Chooser):
    """A comparison, a sign or a rounding. The choice is the result itself."""

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Array, Array]:
        first, *second = self.operands(slots)
        if self.instruction.name == "round":
            second = [jnp.floor(first) + 0.5]
        elif self.instruction.name in STEPS_AT_WHOLE_NUMBERS:
            second = [jnp.round(first)]
        return results[0], first - second[0] if second else first

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        return [choice]


class ExtremeEntry(Chooser):
    """A reduction to the largest or least entry of each group, or to its index.

    The choice is that index. The switch has each group as a row, negated for a minimum.
    """

    def _groups(self, slots: Slots) -> Array:
        (operand,), axes = self.operands(slots), self.instruction.params["axes"]
        kept = [axis for axis in range(operand.ndim) if axis not in axes]
        moved = operand.transpose(*kept, *axes)
        return moved.reshape(*moved.shape[: len(kept)], -1)

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Array, Array]:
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
        return where(jnp.any(is_tied & (_indices(is_tied) == choice[..., None]), -1), choice, own)


class RunningExtreme(Chooser):
    """`cummax` and `cummin`. The choice is the raveled index that each result was copied from."""

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Array, Array]:
        (operand,) = self.operands(slots)
        # The derivative copies tangents as the instruction copies values, so it can carry indices.
        indices = jnp.arange(operand.size, dtype=operand.dtype).reshape(operand.shape)
        sources = jax.jvp(self.results, ([lax.stop_gradient(operand)],), ([indices],))[1][0]
        return sources.astype(jnp.int32), operand.ravel()

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        return [self.operands(slots)[0].ravel()[choice]]

    def ties(self, own: Array, switch: Array, rates: Array, radius: Array) -> Any:
        return own, switch, radius * rates

    def adapt(self, choice: Array, ties: Any) -> Array:
        own, switch, reach = ties
        is_tied = jnp.abs(switch[choice] - switch[own]) <= reach[choice] + reach[own]
        return where(is_tied, choice, own)


class Order(Chooser):
    """`sort` and `top_k`. The choice is the whole permutation, along the last axis."""

    @property
    def _axis(self) -> int:
        params = self.instruction.params
        return params.get("dimension", params.get("axis", -1))

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Array, Array]:
        keys = jnp.moveaxis(self.operands(slots)[0], self._axis, -1)
        keys = keys if self.instruction.name == "sort" else -keys
        return lax.sort_key_val(lax.stop_gradient(keys), _indices(keys))[1], keys

    def follow(self, slots: Slots, choice: Array) -> list[Array]:
        order = jnp.moveaxis(choice[..., : self.instruction.params.get("k")], -1, self._axis)
        found = [_permuted(operand, order, self._axis) for operand in self.operands(slots)]
        return found if self.instruction.name == "sort" else [*found, order]

    def ties(self, own: Array, switch: Array, rates: Array, radius: Array) -> Array:
        """The rank of each entry at x, where entries that are tied share one rank."""
        keys, reach = _permuted(switch, own), radius * _permuted(rates, own)
        is_apart = jnp.diff(keys) > reach[..., 1:] + reach[..., :-1]
        return _permuted(cluster_numbers(is_apart), lax.sort_key_val(own, _indices(own))[1])

    def adapt(self, choice: Array, ties: Array) -> Array:
        """A stable sort by those ranks keeps the given order among entries that are tied."""
        return lax.sort_key_val(_permuted(ties, choice), choice)[1]


def cluster_numbers(is_apart: Array) -> Array:
    """The number of each entry's cluster, given which neighbours along the last axis are apart."""
    counts = jnp.cumsum(is_apart, -1, dtype=jnp.int32)
    return jnp.pad(counts, [(0, 0)] * (counts.ndim - 1) + [(1, 0)])


def _indices(like: Array) -> Array:
    return lax.broadcasted_iota(np.int32, like.shape, like.ndim - 1)


def _picked(groups: Array, index: Array) -> Array:
    return where(_indices(groups) == index[..., None], groups, 0).sum(-1)


def _permuted(array: Array, order: Array, axis: int = -1) -> Array:
    return jnp.take_along_axis(array, order, axis, mode="promise_in_bounds")
