"""The program that XLA's CUDA compiler makes for an H100. It needs the `cuda-compiler` extra."""

import importlib.util

import jax
import jax.numpy as jnp
import pytest

from benchmarks import launches
from jaxsimplex import Interior, minimize

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("jax_cuda13_plugin"), reason="no CUDA plugin"),
]


def walled(data):
    """It has an equality with an extreme, an edge, and more facets than a CPU writes in place."""
    return minimize(lambda x: jnp.where(x == x.max(), x - data, 0).sum() - jnp.log(x[0]), data)


CASES = launches.CASES | {"walled": (walled, (20,))}


@pytest.mark.parametrize(
    ("name", "scopes"),
    [
        ("fit", {"steps"}),
        ("qp", {"steps", "pivots"}),
        ("gradient", {"steps", "pivots"}),
        ("walled", {"steps"}),
    ],
)
def test_a_step_holds_no_loop_and_no_copy_of_the_state(name, scopes):
    steps = list(launches.steps_of(launches.compiled(*CASES[name])))
    assert {step.scope for step in steps} == scopes
    for step in steps:
        assert step.tests == 1 / 4 and step.inner_loops == 0 and step.launches > 20
        # XLA still copies the few arrays that a step both reads and rewrites, but not all of them.
        assert step.test_launches <= 3 and step.copied < 0.75 * step.state, step
    if name == "fit":
        assert steps[0].launches <= 43 and steps[0].moved <= 110e6


def test_the_interior_point_guess_and_its_gradient_compile():
    def total(A, b):
        def lasso(x):
            return jnp.sum((A @ x - b) ** 2) + jnp.abs(x).sum()

        limits = {"bounds": (-1, 1), "equalities": lambda x: x.sum() - 1}
        return minimize(lasso, jnp.zeros(32), **limits, method=Interior()).x[0]

    text = launches.compiled(jax.grad(total, 1), (64, 32), (64,)).as_text()
    assert "potrf" in text and "callback" not in text
