"""The awkward and the published problems, with the whole batch in step as on a GPU."""

import jax
import numpy as np
import pytest

from benchmarks.launches import accelerator_path
from benchmarks.published import PROBLEMS
from jaxsimplex import Status, minimize
from tests.helpers import assert_solved, by_precision
from tests.test_awkward import DOMAINS, SOLVABLE, UNSOLVABLE, data_with, solve_general

pytestmark = pytest.mark.slow
# They may stop short in float32, provided that they say so.
ILL_CONDITIONED = {"Goffin", "MXHILB", "L1HILB", "Polak2"}


@pytest.fixture(autouse=True, scope="module")
def _on_that_path():
    with accelerator_path():
        yield


def from_two_starts(objective, x0, dtype):
    starts = np.array([x0, np.add(x0, 0.01)], dtype)
    return jax.jit(jax.vmap(lambda start: minimize(objective, start)))(starts)


def test_awkward_problems_in_one_batch(dtype):
    cases = [data_with(changes) for _, changes in (*SOLVABLE.values(), *UNSOLVABLE.values())]
    batch = jax.tree.map(lambda *leaves: np.array(np.broadcast_arrays(*leaves)), *cases)
    solutions = jax.tree.map(np.asarray, jax.jit(jax.vmap(solve_general))(batch))
    solvable = jax.tree.map(lambda leaf: leaf[: len(SOLVABLE)], solutions)
    assert_solved(solvable, np.array([optimum for optimum, _ in SOLVABLE.values()]))
    assert solutions.status[len(SOLVABLE) :].tolist() == [s for s, _ in UNSOLVABLE.values()]


@pytest.mark.parametrize("name", DOMAINS)
def test_undeclared_domains(name):
    objective, x0, optimum = DOMAINS[name]
    assert_solved(from_two_starts(objective, x0, np.float64), optimum)


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_published_problems(problem, dtype):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solution = from_two_starts(problem.objective, problem.x0, dtype)
    may_stop = dtype == np.float32 and problem.name in ILL_CONDITIONED
    assert np.all(solution.success | (may_stop & (solution.status == Status.PRECISION_LIMIT)))
    # The optima are published to seven digits.
    error = by_precision(dtype, 1e-4, 2e-7) * max(1, abs(problem.optimum))
    assert np.all(solution.lower_bound <= float(problem.optimum + error))
    assert np.all(~solution.success | (abs(solution.value - float(problem.optimum)) <= error))
