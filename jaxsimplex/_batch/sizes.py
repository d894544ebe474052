"""How many problems each device takes in one call."""

import math
from typing import Any

from jaxsimplex._batch.job import Job
from jaxsimplex._program.program import all_equations

# A CPU wants calls short enough to share out and to interrupt. An accelerator wants the whole
# batch, as far as memory allows.
_MOST_PROBLEMS, _MOST_BYTES = {True: 2**8, False: 2**20}, {True: 2**25, False: 2**30}
# A solve's work is about its number of variables times its largest array. This much takes 0.1 s.
_MOST_WORK = 2**24
# A size that is already compiled is used again if it needs no more calls than this for each core.
_MOST_CALLS = {True: 32, False: 4}


def capacity(job: Job, shapes: list[Any], jaxpr: Any = None) -> int:
    """The most, for one problem of these shapes and with this trace."""
    own = sum(x.size for x, axis in zip(shapes, job.axes, strict=True) if axis is not None)
    is_cpu = job.platform == "cpu"
    most = min(_MOST_PROBLEMS[is_cpu], _MOST_BYTES[is_cpu] // (8 * own + 1))
    if jaxpr is not None:
        equations = list(all_equations(jaxpr))
        if jaxpr.effects or any(each.primitive.name == "black_box" for each in equations):
            return 1  # the copies that fill a larger chunk would be noticed
        variables = max(map(_num_variables, equations), default=1)
        arrays = (getattr(atom.aval, "size", 1) for each in equations for atom in each.invars)
        most = min(most, _MOST_WORK // (variables * max([1, *arrays]))) if is_cpu else most
    return 2 ** (max(most, 1).bit_length() - 1)


def _num_variables(equation: Any) -> int:
    """Those of a solve, or 1. The call that differentiates a solve returns no status."""
    results = [variable.aval for variable in equation.outvars]
    is_solve = equation.primitive.name == "jaxsimplex" and any(r.dtype == "int32" for r in results)
    return results[0].size if is_solve else 1


def choose(job: Job, count: int, workers: int, capacity: int, compiled: list[int]) -> int:
    """One that is `compiled` if it will do. Compiling costs more than a chunk's spare rows."""
    is_cpu, share = job.platform == "cpu", math.ceil(count / job.mesh.size / workers)
    wanted = min(2 ** (math.ceil(share / (4 if workers > 1 else 1)) - 1).bit_length(), capacity)
    least, most = min(share / _MOST_CALLS[is_cpu], wanted), max(8 * wanted, _MOST_PROBLEMS[True])
    if fitting := [size for size in compiled if least <= size <= most]:
        return min(fitting, key=lambda size: abs(math.log(size / wanted)))
    return capacity if compiled and is_cpu else wanted
