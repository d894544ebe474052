"""The launches and memory traffic of a step, as XLA's CUDA compiler makes it for an H100.

A GPU launches a kernel for each operation, and waits on the host for each test of a loop whose
length XLA does not know. These are counts for a batch of 4,096 with float32 data, and no times.
Bytes are sums of operands and results, so they overstate updates in place.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp

from benchmarks import cuda
from benchmarks.common import print_header, print_row
from jaxsimplex import Simplex, minimize

COUNT = 4096


def fit(A, b):
    ball = {"constraints": lambda x: jnp.linalg.norm(x) - 3}
    return minimize(lambda x: jnp.abs(A @ x - b).sum(), jnp.zeros(8), **ball)


def projection(target, A, b):
    return minimize(
        lambda x: jnp.sum((x - target) ** 2), 0 * target, constraints=lambda x: A @ x - b
    )


def lasso(A, b):
    return minimize(
        lambda x: jnp.sum((A @ x - b) ** 2) + jnp.abs(x).sum(),
        jnp.zeros(100),
        method=Simplex(newton=False),
    )


# For each: a function of one problem, and the shapes of its data.
CASES = {
    "fit": (fit, (64, 8), (64,)),
    "qp": (projection, (8,), (16, 8), (16,)),
    "gradient": (jax.grad(lambda A, b: fit(A, b).x[0], 1), (64, 8), (64,)),
    "lasso": (lasso, (200, 100), (200,)),
}


class Step(NamedTuple):
    """One step of the whole batch, with its share of the loop's test."""

    scope: str
    launches: float
    moved: float
    # The bytes that it only copies, and those of the state that the loop changes.
    copied: float
    state: int
    tests: float
    test_launches: int
    inner_loops: int


def compiled(function, *shapes):
    data = (jax.ShapeDtypeStruct((COUNT, *shape), "float32") for shape in shapes)
    with jax.enable_x64(False):
        return cuda.compiled(jax.vmap(function), *data)


def steps_of(program):
    """Those of the cuts, and of each loop of Newton's pivots."""
    for tested in cuda.loops_of(program.as_text()).every():
        scope = tested.scope.removesuffix("/while").removesuffix(")").split("/")[-1].split("(")[-1]
        if scope in ("steps", "pivots") and tested.length is None:
            (counted,) = tested.inner
            shares = [(1, each) for each in counted.launches]
            shares += [(1 / counted.length, each) for each in tested.launches]
            yield Step(
                scope,
                sum(share for share, _ in shares),
                sum(share * each.moved for share, each in shares),
                sum(share * each.written for share, each in shares if each.kind == "copy"),
                counted.changed,
                1 / counted.length,
                len(tested.launches),
                len(counted.inner),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    jax.config.update("jax_platforms", "cpu")  # The plugin compiles, and looks for no device.
    print_header("Problem", "Loop", "Launches", "MB", "MB copied", "Inner loops", "Temporary MB")
    for name in parser.parse_args().cases:
        program = compiled(*CASES[name])
        memory = program.memory_analysis().temp_size_in_bytes
        for step in steps_of(program):
            sizes = (f"{size / 1e6:,.0f}" for size in (step.moved, step.copied))
            cells = f"{step.launches:g}", *sizes, step.inner_loops, f"{memory / 1e6:,.0f}"
            print_row(name, step.scope, *cells)


if __name__ == "__main__":
    main()
