"""The operations in a step of the accelerator path, as XLA compiles that path for a CPU.

An accelerator launches a kernel for each. It waits on the host for each test of a loop, unless XLA
knows the loop's length. This is a count for least absolute deviations in a ball, not a time.
"""

import contextlib
import re
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks.common import print_header, print_machine, print_row
from benchmarks.first_call import LAD, lad
from benchmarks.peers import clarabel_solutions
from jaxsimplex import _platforms as platforms

FREE = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
INSTRUCTION = re.compile(r" = .*? ([a-z-]+)\(")


@contextlib.contextmanager
def accelerator_path():
    """Solves are laid out as for a GPU, whatever the device."""
    jax.clear_caches()
    with mock.patch.dict(platforms._KINDS, cpu=platforms.GPU):
        yield
    jax.clear_caches()


def computations(text):
    """The lines of each computation of a compiled module, by name."""
    found = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    return {name: body.splitlines() for name, body in found}


class Step(NamedTuple):
    operations: float
    copies: float
    tests: float
    inner_loops: int


def step_of(solve, *data):
    """What one step of a batch takes, with its share of the loop around it."""
    with accelerator_path():
        text = jax.jit(jax.vmap(solve)).lower(*data).compile().as_text()
    bodies = computations(text)

    def loops(lines):
        return [line for line in lines if " while(" in line]

    def body_of(loop):
        return bodies[re.search(r"body=%([^ ,]+)", loop)[1]]

    def counts(lines):
        kinds = [INSTRUCTION.search(line)[1] for line in lines]
        return np.array([sum(kind not in (*FREE, "while") for kind in kinds), kinds.count("copy")])

    (tested,) = (line for line in loops(text.splitlines()) if re.search(r'steps\)?/while"', line))
    (counted,) = loops(body_of(tested))
    length = int(re.search(r'"known_trip_count":\{"n":"(\d+)"', counted)[1])
    shares = counts(body_of(counted)) + counts(body_of(tested)) / length
    return Step(*shares, 1 / length, len(loops(body_of(counted))))


def main():
    jax.config.update("jax_enable_x64", True)
    print_machine()
    data = LAD.draw(np.random.default_rng(0), 256)
    with accelerator_path():
        found = jax.jit(jax.vmap(lad))(*data)
    np.testing.assert_allclose(found, clarabel_solutions(LAD, data)[0], atol=1e-2)
    print_header("Operations a step", "Of which copies", "Loop tests", "Inner loops")
    print_row(*(f"{count:g}" for count in step_of(lad, *data)))


if __name__ == "__main__":
    main()
