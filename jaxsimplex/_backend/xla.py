"""Ways around what XLA does to loops and to shared arithmetic. None of them changes a result."""

import os
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsimplex._arrays import Tree
from jaxsimplex._backend import platforms

# An accelerator waits for the host at each test of a loop, so it takes this many steps between
# tests. More would waste steps in the first two rounds of every solve, which need one step each.
STEPS_FOR_EACH_TEST = 4

# These passes take half of the time to compile, and would save one solve a few microseconds.
# A lower optimization level would save a third more, but would round otherwise than `jit` does.
_SKIPPED_PASSES = (
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "simplify-conditional",
)


def once(array: Array) -> Array:
    """The same floats, computed once. A reader of the mathematics can ignore this call.

    XLA copies cheap arithmetic into each of its uses, and then compiles every copy. It does not
    copy a division, and it cannot see that this one is by 1.
    """
    one = np.ones((), array.dtype)
    return lax.div(array, lax.clamp(one, array, one))


@jax.custom_jvp
def materialized(array: Array) -> Array:
    """The array, with the same bits at every use. Copies of its arithmetic might round otherwise.

    A CPU's compiler heeds the division in `once`, and a GPU's heeds the barrier.
    """
    return lax.optimization_barrier(once(array))


materialized.defjvp(lambda primals, tangents: (materialized(primals[0]), tangents[0]))


def repeat(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    """`lax.while_loop`, with fewer tests on an accelerator.

    There each turn is a `scan` of several steps, which needs no test, and a step that is not due
    leaves the state as it is. Under `vmap` the test is made once for the whole batch, or JAX would
    copy the whole state at each turn to mask the problems that have finished.
    """

    def several_steps(now: Tree) -> Tree:
        return lax.scan(step_if_due, now, length=STEPS_FOR_EACH_TEST)[0]

    def step_if_due(now: Tree, _: None) -> tuple[Tree, None]:
        return lax.cond(goes_on(now), step, lambda same: same, now), None

    if platforms.traced_for() == platforms.CPU:
        return lax.while_loop(goes_on, step, first)
    return lax.while_loop(lambda now: for_any_problem(goes_on(now)), several_steps, first)


@custom_vmap
def for_any_problem(holds: Array) -> Array:
    """Whether a test holds; under `vmap`, whether it holds for any member of the batch."""
    return holds.any()


for_any_problem.def_vmap(lambda size, is_batched, holds: (for_any_problem(holds), False))


def lasting_options(platform: str) -> dict[str, Any]:
    """Compiler options that shorten compiling, and do not slow the compiled code.

    On a GPU, XLA builds and times dozens of Triton kernels for each matrix product. That is most of
    the work of compiling the interior-point guess, and a batch of those runs no faster for it.
    """
    return {"xla_gpu_enable_triton_gemm": False} if platform == platforms.GPU else {}


def quick_options(platform: str) -> dict[str, Any]:
    """Compiler options for a call that is made once, where compiling is most of the time.

    An option replaces the flag of the same name, so the passes that the user turned off are kept.
    """
    if platform != platforms.CPU:
        return lasting_options(platform)
    own = re.findall(r"--xla_disable_hlo_passes=[\"']?([^\s\"']+)", os.environ.get("XLA_FLAGS", ""))
    passes = ",".join([*own, *_SKIPPED_PASSES])
    return {"xla_llvm_disable_expensive_passes": True, "xla_disable_hlo_passes": passes}


def column_extremes(rows: Array) -> tuple[Array, Array]:
    """`rows.max(0, initial=0)` and the same minimum. XLA would split each alone into two stages."""

    def joined(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.max(one[0], other[0]), lax.min(one[1], other[1])

    zero = jnp.zeros((), rows.dtype)
    return lax.reduce((rows, rows), (zero, zero), joined, (0,))
