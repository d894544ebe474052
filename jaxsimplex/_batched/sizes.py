"""How many problems each device takes in one call."""

import math
from typing import Any

from jaxsimplex._batched.job import Job
from jaxsimplex._primitives import all_equations, is_named_axis

# The most problems in a call, by whether the device is a CPU; and the most bytes of data in a
# CPU's. With more, its calls could not be shared out evenly, or interrupted. With far fewer, the
# host's work between calls would show. An accelerator wants the whole batch, as far as memory
# allows.
_MOST_PROBLEMS, _MOST_DATA = {True: 2**8, False: 2**20}, 2**25
# The bytes of a device that does not state its memory, as a CPU does not.
_UNSTATED_MEMORY = 2**32
# Before a chunk is compiled, each problem is taken to hold this many of its largest array. Solves
# compiled for a GPU hold 3 to 7. Too few would cost a second compilation, and too many some speed.
_LIVE_ARRAYS = 8
# A solve's work is about its number of variables times its largest array. This much takes 0.1 s.
# With more in a call, Ctrl-C and the progress bar would lag. With far less, small calls would be
# slow.
_MOST_WORK = 2**24
# A size that is already compiled is used again if it needs no more calls than this for each core,
# by whether the device is a CPU. With fewer, most new batch sizes would compile. With more, they
# would crawl.
_MOST_CALLS = {True: 32, False: 4}
# An accelerator's one chunk is rounded up to one of this many sizes between two powers of two. A
# spare row costs it as much as a real one, and a little room lets a slightly larger batch fit.
_SIZES_IN_AN_OCTAVE = 8


def memory_of(device: Any) -> int:
    """The bytes that a chunk may take. The other half is for the batch's data and its results."""
    return ((device and device.memory_stats()) or {}).get("bytes_limit", _UNSTATED_MEMORY) // 2


def shows_copies(jaxpr: Any) -> bool:
    """Whether the copies of a problem that fill up a chunk would be noticed."""
    # A named axis is an effect too, but only to JAX.
    effects = (each for each in jaxpr.effects if not is_named_axis(each))
    return any(effects) or any(e.primitive.name == "black_box" for e in all_equations(jaxpr))


def capacity(job: Job, shapes: list[Any], jaxpr: Any, is_interruptible: bool) -> int:
    """The most problems in a call, as far as the trace of one of these shapes can tell."""
    if shows_copies(jaxpr):
        return 1
    equations, is_cpu = list(all_equations(jaxpr)), job.platform == "cpu"
    atoms = (atom for each in equations for atom in (*each.invars, *each.outvars))
    largest = max([1, *(getattr(atom.aval, "size", 1) for atom in atoms)])
    own = sum(x.size for x, axis in zip(shapes, job.axes, strict=True) if axis is not None)
    # A CPU solves a chunk a few problems at a time, and an accelerator all at once.
    if is_cpu:
        most = _MOST_DATA // (8 * own + 1)
    else:
        most = job.memory // (8 * (own + _LIVE_ARRAYS * largest))
    if is_cpu and is_interruptible:
        most = min(most, _MOST_WORK // (largest * max(map(_num_variables, equations), default=1)))
    return _power_of_two(min(most, _MOST_PROBLEMS[is_cpu]))


def within_memory(job: Job, size: int, compiled: Any) -> int:
    """The size of a compiled chunk if it fits its device; otherwise a smaller one that should."""
    used = compiled.memory_analysis()
    needed = used.temp_size_in_bytes + used.output_size_in_bytes if used else 0
    return size if needed <= job.memory else _power_of_two(size * job.memory // needed)


def _power_of_two(most: int) -> int:
    return 2 ** (max(most, 1).bit_length() - 1)


def _num_variables(equation: Any) -> int:
    """The number of variables if this is a solve, or else 1.

    The call that differentiates a solve returns no status, and does not count.
    """
    results = [variable.aval for variable in equation.outvars]
    is_solve = equation.primitive.name == "jaxsimplex" and any(r.dtype == "int32" for r in results)
    return results[0].size if is_solve else 1


def choose(job: Job, count: int, workers: int, capacity: int, compiled: list[int]) -> int:
    """A chunk size. One that is `compiled` is preferred, since spare rows cost little."""
    is_cpu, share = job.platform == "cpu", math.ceil(count / job.mesh.size / workers)
    wanted = 2 ** (math.ceil(share / (4 if workers > 1 else 1)) - 1).bit_length()
    if not is_cpu and (step := wanted // _SIZES_IN_AN_OCTAVE // 2):
        wanted = math.ceil(share / step) * step
    wanted = min(wanted, capacity)
    least, most = min(share / _MOST_CALLS[is_cpu], wanted), max(8 * wanted, _MOST_PROBLEMS[True])
    if fitting := [size for size in compiled if least <= size <= most]:
        return min(fitting, key=lambda size: abs(math.log(size / wanted)))
    return capacity if compiled and is_cpu else wanted
