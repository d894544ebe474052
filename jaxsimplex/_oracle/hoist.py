"""Compute once whatever the user's functions compute without `x`.

XLA moves such work out of a loop, but not out of the branch that the functions are called in.
"""

import dataclasses
import functools
from typing import Any

from jaxsimplex._oracle import subgradients
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.program import Instruction, Program

# These cost nothing where they are used, and would cost memory if stored.
_FREE = {"broadcast_in_dim", "iota"}


def hoisted(problem: Problem) -> Problem:
    """The same problem, with its functions' fixed work done and passed in as data."""
    functions, captured = {}, {}
    for name, data in problem.parameters.captured.items():
        function = getattr(problem.structure, name)
        before, body, transposed = _split(function.program, problem.is_on_cpu)
        values = subgradients.evaluate(before, [*problem.parameters.args, *data])
        captured[name] = [*values, *(values[place].T for place in transposed)]
        functions[name] = dataclasses.replace(function, program=body)
    parameters = problem.parameters._replace(args=[], captured=captured)
    return dataclasses.replace(problem.with_structure(**functions), parameters=parameters)


@functools.lru_cache(maxsize=256)
def _split(program: Program, is_on_cpu: bool) -> tuple[Program, Program, tuple[int, ...]]:
    """The fixed part, the rest, and which of the fixed part's outputs the rest wants transposed."""
    x, *data = program.inputs
    moving = program.depending_on(x)
    from_data = set().union(*map(program.depending_on, data))
    early = [each for each in program.instructions if _is_fixed(each, moving)]
    kept = (each for each in early if not _is_free(program, each, is_on_cpu))
    stored = {*data} | {slot for each in kept for slot in each.outputs if slot in from_data}
    late = [each for each in program.instructions if not stored.intersection(each.outputs)]
    late = list(_needed(program, late, program.outputs))
    read = stored.intersection(program.outputs).union(
        *(stored.intersection(each.inputs) for each in late)
    )
    passed = sorted(read)
    flips: dict[int, int] = {}

    def with_long_rows(each: Instruction) -> Instruction:
        """A CPU multiplies a tall matrix by a vector several times faster if it is transposed."""
        if each.name != "dot_general" or each.inputs[0] not in stored:
            return each
        shape, other = (program.avals[slot].shape for slot in each.inputs)
        plain = each.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
        if not (plain and len(shape) == 2 and len(other) == 1 and shape[0] > shape[1]):
            return each
        slot = flips.setdefault(passed.index(each.inputs[0]), len(program.avals) + len(flips))
        params: dict[str, Any] = each.params | {"dimension_numbers": (((0,), (0,)), ((), ()))}
        return each._replace(params=params, inputs=(each.inputs[1], slot))

    late = list(map(with_long_rows, late)) if is_on_cpu else late
    before = dataclasses.replace(
        program,
        instructions=_needed(program, early, passed),
        inputs=tuple(data),
        outputs=tuple(passed),
        key=("before", is_on_cpu, program.key),
    )
    body = dataclasses.replace(
        program,
        avals=(*program.avals, *map(_transposed, (program.avals[passed[p]] for p in flips))),
        instructions=tuple(late),
        inputs=(x, *passed, *flips.values()),
        key=("body", is_on_cpu, program.key),
    )
    return before, body, tuple(flips)


def _is_free(program: Program, each: Instruction, is_on_cpu: bool) -> bool:
    """An accelerator's time goes in reading memory, so it widens float32 data as it reads them."""
    if each.name == "convert_element_type" and not is_on_cpu:
        (old,), (new,) = each.inputs, each.outputs
        return program.kind(old) == "f" and program.avals[old].dtype < program.avals[new].dtype
    return each.name in _FREE


def _transposed(aval: Any) -> Any:
    return aval.update(shape=aval.shape[::-1])


def _is_fixed(each: Instruction, moving: set[int]) -> bool:
    return bool(each.outputs) and not moving.intersection(each.inputs)


def _needed(program: Program, among: list[Instruction], outputs: Any) -> tuple[Instruction, ...]:
    """Those that the outputs depend on, and those that only have effects, such as printing."""
    effects = [each for each in among if not each.outputs]
    wanted = [*outputs, *(slot for each in effects for slot in each.inputs)]
    return (*dataclasses.replace(program, instructions=tuple(among)).needed_for(wanted), *effects)
