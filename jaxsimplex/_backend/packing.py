"""Join the many small arrays of a loop's state into one for each dtype, and part them again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsimplex._arrays import Tree, select
from jaxsimplex._backend import platforms
from jaxsimplex._pytrees import leaves_and_tree

# A loop's arrays are joined up to this size. Copying much larger ones in and out of the joined
# array would take longer than the launches that it saves.
_LARGEST_PACKED = 1024


def packed_while(
    goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree
) -> Tree:
    """`lax.while_loop`, whose state is packed on a CPU.

    After a kernel, XLA copies each array of the state separately. If many copies are due at once it
    wakes another thread for them, which can take longer than the whole step.
    """
    if platforms.traced_for() != platforms.CPU:
        return lax.while_loop(goes_on, step, first)
    pack, unpack = _packing(first)

    def packed_step(packs: dict[str, Any]) -> dict[str, Any]:
        return pack(step(unpack(packs)))

    return unpack(lax.while_loop(lambda packs: goes_on(unpack(packs)), packed_step, pack(first)))


def packed_select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`select` between two states of a `packed_while`, as a few operations and not dozens."""
    if platforms.traced_for() != platforms.CPU:
        return select(condition, if_true, if_false)
    pack, unpack = _packing(if_true)
    return unpack(select(condition, pack(if_true), pack(if_false)))


def _packing(like: Tree) -> tuple[Callable[[Tree], dict[str, Any]], Callable[[Any], Tree]]:
    leaves, tree = leaves_and_tree(like)
    # A small array's kind is the name of its dtype. The large ones, which stay apart, have no name.
    kinds = [jnp.result_type(x).name if np.size(x) <= _LARGEST_PACKED else "" for x in leaves]

    def of_kind(kind: str, state: Tree) -> list[Array]:
        return [x for x, own in zip(jax.tree.leaves(state), kinds, strict=True) if own == kind]

    unravels = {kind: ravel_pytree(of_kind(kind, like))[1] for kind in dict.fromkeys(kinds) if kind}

    def pack(state: Tree) -> dict[str, Any]:
        vectors = {kind: ravel_pytree(of_kind(kind, state))[0] for kind in unravels}
        return {"": of_kind("", state), **vectors}

    def unpack(packs: dict[str, Any]) -> Tree:
        parts = {kind: iter(unravels[kind](own) if kind else own) for kind, own in packs.items()}
        return tree.unflatten([next(parts[kind]) for kind in kinds])

    return pack, unpack
