"""Operations that may have kinks, but do not show their choices.

A piece is read a little way toward the point that named it, and extrapolated back. That is right
for a smooth operation. At a kink, rounding may put the reading on the wrong side.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import epsilon, larger, ratio
from jaxsimplex._oracle import subgradients
from jaxsimplex._pieces.choices import Choice, Slots


class Offset(NamedTuple):
    anchors: list[Array]
    moves: list[Array]


@dataclasses.dataclass(frozen=True)
class Opaque(Choice):
    # The slots of the floats that move with x.
    moving: tuple[int, ...]
    is_discrete = False

    def read(self, slots: Slots, results: list[Array]) -> tuple[Offset, list[Array]]:
        operands = [jnp.asarray(slots[slot]) for slot in self.moving]
        return Offset(operands, list(map(jnp.zeros_like, operands))), operands

    def follow(self, slots: Slots, choice: Offset) -> list[Array]:
        def at(multiple: int) -> Any:
            pairs = zip(self.moving, choice.moves, strict=True)
            moved = slots | {slot: slots[slot] + multiple * move for slot, move in pairs}
            return subgradients.apply(self.program, self.instruction, self.operands(moved))

        pairs = zip(at(1), at(2), strict=True)
        return [
            2 * near - far if jnp.result_type(near).kind == "f" else near for near, far in pairs
        ]

    def ties(self, own: Offset, switch: list[Array], rates: list[Array], radius: Array) -> Any:
        """At the root of eps, curvature spoils as many digits as rounding does."""
        return switch, larger(radius, epsilon(radius) ** 0.5) * _length(rates)

    def adapt(self, choice: Offset, ties: Any) -> Offset:
        operands, reach = ties
        ways = [anchor - at for anchor, at in zip(choice.anchors, operands, strict=True)]
        share = ratio(reach, larger(_length(ways), reach))
        return choice._replace(moves=[share.astype(way.dtype) * way for way in ways])


def _length(arrays: list[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(each), initial=0) for each in arrays))
