"""Running one compiled call on each core of a CPU."""

import concurrent.futures
import math
import os
from collections.abc import Callable
from typing import Any

import jaxlib.version

from jaxsimplex._primitives import LAPACK, nested_jaxprs

# jaxlib keeps a batch of matrices on one thread while their orders cubed sum to less than this.
# A complex SVD counts for more.
_LARGEST_SERIAL_WORK, _LARGEST_SERIAL_COMPLEX_SVD = 15_000, 6_666
# Later releases do not wait for their own pool.
_LAST_THAT_WAITS = (0, 11, 0)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_threads(
    run: Callable[[int], bool], count: int, stride: int, workers: int, progress: bool
) -> bool:
    """Whether `run(first)` is true for every chunk. A failure or Ctrl-C drops the rest."""
    pool = concurrent.futures.ThreadPoolExecutor(workers)
    firsts, bar = range(0, count, stride), None
    try:
        if progress:  # Even a disabled bar would start a thread.
            from tqdm import tqdm

            bar = tqdm(total=count, unit="problem")
        for first, has_passed in zip(firsts, pool.map(run, firsts), strict=True):
            if not has_passed:
                return False
            if bar is not None:
                bar.update(min(stride, count - first))
        return True
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        if bar is not None:
            bar.close()


def may_block_thread_pool(jaxpr: Any) -> bool:
    """Whether it has a LAPACK call that jaxlib spreads over XLA's threads, and waits for.

    The waiting is done on one of those threads, so such calls on every core would deadlock.
    """
    if jaxlib.version.__version_info__ > _LAST_THAT_WAITS:
        return False
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if equation.primitive.name in LAPACK:
            shapes = [atom.aval.shape for atom in equation.invars]
            count, order = math.prod(shapes[0][:-2]), max(max(shape[-2:]) for shape in shapes)
            is_dear = equation.primitive.name == "svd" and equation.invars[0].aval.dtype.kind == "c"
            most = _LARGEST_SERIAL_COMPLEX_SVD if is_dear else _LARGEST_SERIAL_WORK
            if count > 1 and count * order**3 > most:
                return True
        bodies = list(nested_jaxprs(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            bodies = bodies[:1] if platforms[0] == ("cpu",) else bodies
        if any(map(may_block_thread_pool, bodies)):
            return True
    return False
