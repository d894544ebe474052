"""The awkward and the published problems, with the whole batch in step as on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.published import PROBLEMS
from jaxsimplex import Simplex, Status, minimize
from jaxsimplex._backend import schedule
from jaxsimplex._backend.xla import STEPS_FOR_EACH_TEST
from jaxsimplex._newton import line_search
from jaxsimplex._simplex import loop
from tests.helpers import accelerator_path, assert_solved, by_precision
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


def counted(monkeypatch, module, name):
    """A list that gains an entry each time that the whole batch runs this function."""
    calls, function = [], getattr(module, name)

    def with_count(*args):
        jax.debug.callback(lambda: calls.append(1))
        return function(*args)

    monkeypatch.setattr(module, name, with_count)
    jax.clear_caches()
    return calls


def calls_for(calls, solve, *data):
    calls.clear()
    solution = jax.block_until_ready(solve(*data))
    jax.effects_barrier()
    return len(calls), solution


def test_finished_problems_idle_while_a_bad_one_goes_through_its_rounds(monkeypatch):
    steps, rng = counted(monkeypatch, loop, "step"), np.random.default_rng(0)
    fit = jax.jit(jax.vmap(lambda A, b: minimize(lambda x: jnp.abs(A @ x - b).sum(), 0 * A[0])))
    A, b = rng.normal(size=(32, 24, 4)), rng.normal(size=(32, 24))
    clean, expected = calls_for(steps, fit, A, b)
    b[0, 0] = np.nan
    spoilt, solution = calls_for(steps, fit, A, b)
    assert solution.status[0] == Status.NON_FINITE
    np.testing.assert_array_equal(solution.x[1:], expected.x[1:])
    # Each of its steps is a round of its own, and so takes one test's worth of the loop.
    assert spoilt <= clean + STEPS_FOR_EACH_TEST * solution.num_steps[0]


@pytest.mark.parametrize("num_infeasible", [0, 1, 19, 105])
def test_only_the_problems_whose_guess_failed_are_cut(num_infeasible, monkeypatch):
    """They are gathered from both axes of the batch, into groups that they do not fill."""

    def project(target, top):
        rows = {"constraints": lambda x: jnp.stack([x[0] - top, -x[0]])}
        return minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(2), **rows)

    def with_count(problem, space, state, now):
        jax.debug.callback(lambda _: calls.append(1), now.goes_on)
        return step(problem, space, state, now)

    calls, step, rng = [], loop.step, np.random.default_rng(0)
    monkeypatch.setattr(loop, "step", with_count)
    monkeypatch.setattr(schedule, "_ACCELERATOR_GROUP_BYTES", 2**11)
    jax.clear_caches()
    targets, tops = rng.normal(size=(7, 2)), rng.uniform(0.1, 1, size=(15, 7))
    tops.flat[rng.permutation(tops.size)[:num_infeasible]] *= -1
    solve = jax.jit(jax.vmap(jax.vmap(project), (None, 0)))
    num_calls, solution = calls_for(calls, solve, targets, tops)
    np.testing.assert_array_equal(solution.status == Status.INFEASIBLE, tops < 0)
    optima = (targets[:, 0] - np.clip(targets[:, 0], 0, tops)) ** 2
    assert_solved(solution[tops > 0], optima[tops > 0])
    # Had the whole batch run in step, every problem would have been taken through those steps.
    assert num_infeasible > 1 or num_calls < tops.size * solution.num_steps.max()
    assert (num_calls > 0) == (num_infeasible > 0)


@pytest.mark.parametrize("kink", [None, jnp.abs], ids=["guess", "polish"])
def test_a_failed_problem_idles_in_newtons_method(kink, monkeypatch):
    def solve(c):
        def cost(x):
            return jnp.sum(jnp.exp(x) - c * x + (0.1 * kink(x) if kink else 0))

        return minimize(cost, jnp.zeros(2), refine=bool(kink))

    tries, solve = counted(monkeypatch, line_search, "evaluate_at"), jax.jit(jax.vmap(solve))
    c = np.array([[30.0, 2], [30, 2]])
    clean = calls_for(tries, solve, c)[0]
    c[0, 0] = np.nan
    spoilt, solution = calls_for(tries, solve, c)
    assert solution.exact.tolist() == [False, True] and 0 < spoilt <= clean + 1


def test_a_callback_sees_no_point_outside_the_bounds():
    """In a batch that runs in step, the functions run even for a query that the box excludes."""
    seen = []

    @jax.custom_jvp
    def watched(x):
        def same(x):
            seen.append(np.array(x))
            return x

        return jax.pure_callback(same, x, x, vmap_method="broadcast_all")

    watched.defjvp(lambda primals, tangents: (watched(*primals), *tangents))

    def solve(c):
        method = Simplex(bold=False)
        return minimize(
            lambda x: jnp.abs(watched(x) - c).sum(), 0 * c, bounds=(0, 1), method=method
        )

    assert_solved(jax.jit(jax.vmap(solve))(np.array([[2.0, -1], [3, 0.5]])), np.array([2.0, 2]))
    assert min(x.min() for x in seen) >= 0 and max(x.max() for x in seen) <= 1
