"""What the "jaxsimplex" logger says."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsimplex import batched, minimize
from tests.helpers import EVENTS


@pytest.fixture
def said(caplog):
    def messages(call):
        caplog.clear()
        with caplog.at_level(logging.INFO, "jaxsimplex"):
            call()
        return caplog.messages

    return messages


def traced(objective, size):
    return lambda: jax.eval_shape(lambda x0: minimize(objective, x0).x, np.ones(size))


def test_an_eager_call_says_when_it_compiles_and_what_ran(said):
    def solve():
        minimize(lambda x: jnp.sum((x[::-1] - 7) ** 2), np.zeros(5))

    EVENTS.clear()
    first, second = said(solve), said(solve)
    assert sum("backend_compile" in event and "_solve" in event for event in EVENTS) == 1
    assert first[0] == "Compiling a solve of 5 variables, by the Newton guess."
    assert first[-2:] == second and second[0] == "Solving by the Newton guess."
    assert second[1].startswith("The solve ended as OPTIMAL")


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_a_batch_says_when_it_needs_cuts(said):
    solve = batched(lambda top: minimize(lambda x: x * x, 0.0, constraints=lambda x: x * x - top))
    first = said(lambda: solve(np.array([1.0, 2])))
    assert first[-3:] == [
        "Compiling a chunk of 1 problems.",
        "Solving 2 problems.",
        "All 2 problems have ended. The guesses proved them all, so no cut was made.",
    ]
    second = said(lambda: solve(np.array([1.0, -2])))
    assert "A guess failed" in second[1] and "and cuts if that fails" in second[2]
    assert second[-1] == "All 2 problems have ended."


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_it_names_the_method_of_a_solve_that_is_differentiated(said):
    def value(target):
        return minimize(lambda x: jnp.abs(x - target).sum(), np.zeros(31)).value

    plain, differentiated, *_ = said(lambda: jax.eval_shape(jax.grad(value), np.ones(31)))
    assert plain.endswith("by cuts.")
    assert differentiated.startswith("Differentiating a solve that is made by the interior-point")


@pytest.mark.usefixtures("on_cpu")
def test_it_blames_the_users_own_line(said):
    @jax.jit
    def factor(x):
        return jnp.linalg.cholesky(jnp.diag(x))

    def objective(x):
        return -factor(x)[0, 0]

    line = f"test_log.py:{objective.__code__.co_firstlineno - 2}:"
    _, unread, missed = said(traced(objective, 30))
    assert "interior-point guess cannot read the `cholesky` at" in unread and line in unread
    assert "one-kernel path, because of cholesky(float64[30,30]) at" in missed and line in missed


@pytest.mark.usefixtures("on_cpu")
def test_it_blames_no_operation_of_the_solvers_own(said):
    messages = said(traced(lambda x: jnp.sort(x)[-2:].sum(), 300))
    assert (
        messages[-1] == "The solve misses the one-kernel path, because of the size of the problem."
    )
