"""Split off whatever a program computes without x, so that it runs once and not at every step.

XLA moves such work out of a loop, but not out of the branch that the functions are called in.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxsimplex._primitives import FREE
from jaxsimplex._program.evaluate import evaluate
from jaxsimplex._program.program import Instruction, Program


class Split(NamedTuple):
    """`fixed` maps the data to some arrays, and `rest` maps x and those to the outputs."""

    fixed: Program
    rest: Program
    # The positions of those arrays that `rest` also takes transposed, as its last inputs.
    transposed: tuple[int, ...]

    def data_of_rest(self, data: Sequence[Any]) -> list[Array]:
        """The inputs of `rest` that come after x."""
        values = evaluate(self.fixed, data)
        return [*values, *(values[place].T for place in self.transposed)]


@functools.lru_cache(maxsize=256)
def hoist(program: Program, is_on_cpu: bool) -> Split:
    x, *data = program.inputs
    moving, from_data = program.depending_on([x]), program.depending_on(data)
    early = [
        each for each in program.instructions if each.outputs and moving.isdisjoint(each.inputs)
    ]
    costly = (each for each in early if not _is_free(program, each, is_on_cpu))
    stored = {*data} | {slot for each in costly for slot in each.outputs if slot in from_data}
    # An instruction with no outputs is there for its effect, such as printing.
    effects = [each for each in program.instructions if not each.outputs]
    wanted = [*program.outputs, *(slot for each in effects for slot in each.inputs)]
    late = [*program.needed_for(wanted, known=stored), *effects]
    passed = sorted(stored & {*program.outputs, *(slot for each in late for slot in each.inputs)})
    # For each matrix that is to be transposed, the slot of its transpose.
    flipped: dict[int, int] = {}

    def with_long_rows(each: Instruction) -> Instruction:
        """A CPU multiplies a tall matrix by a vector several times faster if it is transposed."""
        if each.name != "dot_general" or each.inputs[0] not in stored:
            return each
        shape, other = (program.avals[slot].shape for slot in each.inputs)
        is_plain = each.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
        if not (is_plain and len(shape) == 2 and len(other) == 1 and shape[0] > shape[1]):
            return each
        slot = flipped.setdefault(each.inputs[0], len(program.avals) + len(flipped))
        params: dict[str, Any] = each.params | {"dimension_numbers": (((0,), (0,)), ((), ()))}
        return each._replace(params=params, inputs=(each.inputs[1], slot))

    late = list(map(with_long_rows, late)) if is_on_cpu else late
    fixed = dataclasses.replace(
        program,
        instructions=tuple(program.needed_for(passed)),
        inputs=tuple(data),
        outputs=tuple(passed),
        key=("fixed", is_on_cpu, program.key),
    )
    matrices = (program.avals[slot] for slot in flipped)
    rest = dataclasses.replace(
        program,
        avals=(*program.avals, *(aval.update(shape=aval.shape[::-1]) for aval in matrices)),
        instructions=tuple(late),
        inputs=(x, *passed, *flipped.values()),
        key=("rest", is_on_cpu, program.key),
    )
    return Split(fixed, rest, tuple(map(passed.index, flipped)))


def _is_free(program: Program, each: Instruction, is_on_cpu: bool) -> bool:
    """An accelerator's time goes in reading memory, so it widens float32 data as it reads them."""
    if each.name == "convert_element_type" and not is_on_cpu:
        (old,), (new,) = each.inputs, each.outputs
        return program.is_real(old) and program.avals[old].dtype < program.avals[new].dtype
    return each.name in FREE
