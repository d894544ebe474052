"""Which end of some ordered values a program reads: those of a sort, or a spectrum."""

from typing import NamedTuple

import jax
import numpy as np

from jaxsimplex._program.program import Instruction, Program


class Tail(NamedTuple):
    """The sum of the `size` largest values if `side` is 1, and of the least if it is -1."""

    side: int = 0
    size: int = 0


def end_read(program: Program, each: Instruction) -> Tail:
    """What is read of a `sort`, `top_k`, `eigh` or `svd` of one array, if that is one end."""
    if each.name not in ("sort", "top_k", "eigh", "svd"):
        return Tail()
    slot = each.outputs[each.name == "eigh"]
    read = [out for out in each.outputs if program.readers(out) or out in program.outputs]
    if read != [slot] or program.avals[slot].ndim != 1 or not program.avals[slot].size:
        return Tail()
    # The rank of each value that is left, from the least up.
    total = program.avals[each.inputs[0] if each.name == "top_k" else slot].size
    ranks = np.arange(total, dtype=np.int32)
    ranks = ranks[::-1][: program.avals[slot].size] if each.name in ("top_k", "svd") else ranks
    while slot not in program.outputs and len(readers := program.readers(slot)) == 1:
        (reader,) = readers
        starts = [program.known_value(operand) for operand in reader.inputs[1:]]
        if reader.name in ("slice", "dynamic_slice", "rev") and all(s is not None for s in starts):
            with jax.ensure_compile_time_eval():
                ranks, slot = np.asarray(reader.bind(ranks, *starts)[0]), reader.outputs[0]
            continue
        if reader.name in ("reduce_max", "reduce_min", "reduce_sum") and reader.params["axes"]:
            kept = {"reduce_max": np.max, "reduce_min": np.min}.get(reader.name, np.asarray)
            return _as_end(np.atleast_1d(kept(ranks)), total) if ranks.size else Tail()
        break
    return _as_end(ranks, total) if ranks.size == 1 else Tail()


def _as_end(ranks: np.ndarray, total: int) -> Tail:
    if ranks.min() == total - ranks.size:
        return Tail(1, ranks.size)
    return Tail(-1, ranks.size) if ranks.max() == ranks.size - 1 else Tail()
