"""The operations in each loop of the accelerator path, as XLA compiles that path for a CPU.

An accelerator launches a kernel for each, and waits on the host for each test of a loop. This is a
count for least absolute deviations in a ball, not a time.
"""

import contextlib
import re
from unittest import mock

import jax
import numpy as np

from benchmarks.common import print_header, print_machine, print_row
from benchmarks.first_call import LAD, lad
from benchmarks.peers import clarabel_solutions
from jaxsimplex._batch import platforms

FREE = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
INSTRUCTION = re.compile(r" = .*? ([a-z-]+)\(")


@contextlib.contextmanager
def accelerator_path():
    """Solves are laid out as for a GPU, whatever the device."""
    jax.clear_caches()
    with mock.patch.object(platforms, "CPU", None):
        yield
    jax.clear_caches()


def computations(text):
    """The lines of each computation of a compiled module, by name."""
    found = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    return {name: body.splitlines() for name, body in found}


def main():
    jax.config.update("jax_enable_x64", True)
    print_machine()
    data = LAD.draw(np.random.default_rng(0), 256)
    with accelerator_path():
        compiled = jax.jit(jax.vmap(lad)).lower(*data).compile()
    np.testing.assert_allclose(compiled(*data), clarabel_solutions(LAD, data)[0], atol=1e-2)
    text = compiled.as_text()
    bodies = computations(text)
    print_header("Loop", "Operations", "Of which copies", "Inner loops")
    for body, name in re.findall(r' while\(.*body=%([^ ,]+).*op_name="([^"]*)"', text):
        kinds = [INSTRUCTION.search(line)[1] for line in bodies[body]]
        if step := re.search(r"\b(steps)\b(.*)", name):
            place = step[1] + ", inner loop" * (step[2].count("while") - 1)
            launches = sum(kind not in FREE for kind in kinds)
            print_row(place, launches, kinds.count("copy"), kinds.count("while"))


if __name__ == "__main__":
    main()
