"""Ordinary problems against Clarabel, under every transformation, and what a solution holds."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import families
from benchmarks.peers import clarabel_solutions
from jaxsimplex import Ellipsoid, Simplex, Solver, Status, minimize, rates
from tests.helpers import assert_solved, bowl, by_precision, kinks

SMALL = {"lp": families.lp(12, 4), "qp": families.qp(8, 3), "lad": families.lad(12, 4)}
METHODS = [
    Simplex(deep=False, combine=3),
    Simplex(memory=12, newton=False),
    Ellipsoid(),
    Ellipsoid(deep=False),
]


@functools.cache
def recording(name, bold=True):
    return jax.jit(functools.partial(SMALL[name].solve, history=300, method=Simplex(bold=bold)))


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("name", SMALL)
@settings(max_examples=30)
@given(seed=st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_the_bound_stays_below_clarabels_optimum_at_every_step(name, precision, seed):
    data = [column.astype(precision) for column in SMALL[name].draw(np.random.default_rng(seed), 1)]
    optimum = clarabel_solutions(SMALL[name], [column.astype(float) for column in data])[1][0]
    solution = recording(name)(*(column[0] for column in data))
    history, scale = jax.tree.map(np.asarray, solution.history), max(1, abs(optimum))
    rounding = by_precision(precision, 5e-6, 1e-9) * scale
    assert solution.success and solution.x.dtype == precision
    assert abs(float(solution.value) - optimum) <= by_precision(precision, 2e-5, 2e-8) * scale
    assert history.lower_bound.max() <= optimum + rounding
    assert history.lower_bound[-1] > optimum - 1e-3 * scale
    assert np.all(history.value[1:] <= history.value[:-1])


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.slow
def test_every_least_volume_step_keeps_theorem_1(name):
    for row in zip(*SMALL[name].draw(np.random.default_rng(0), 20), strict=True):
        solution = recording(name, bold=False)(*row)
        # The last cut only closes the gap, and may leave nothing to enclose.
        ratios = np.exp(np.diff(solution.history.log_volume[: solution.num_steps - 1]))
        assert ratios.max() <= rates.simplex_worst(SMALL[name].size) + 1e-6


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.slow
def test_every_method_under_jit_and_vmap(method):
    family = families.qp(12, 5)
    data = family.draw(np.random.default_rng(0), 3)
    solution = jax.jit(jax.vmap(functools.partial(family.solve, method=method)))(*data)
    np.testing.assert_allclose(
        solution.value, clarabel_solutions(family, data)[1], rtol=3e-8, atol=3e-8
    )
    assert solution.success.all()
    assert not method.memory or (solution.num_evals < solution.num_steps).all()


def median(data):
    return minimize(lambda x, data: jnp.abs(x - data).sum(), 0.0, (data,))


def test_inside_scan_and_nested_vmap():
    data = np.random.default_rng(0).normal(size=(2, 3, 5))
    shifts = np.arange(4.0)

    def both(_, rows):
        def shifted(row, shift):
            return minimize(lambda x: jnp.abs(x - shift - row).sum(), 0.0).x

        return None, jax.vmap(jax.vmap(shifted, (None, 0)), (0, None))(rows, shifts)

    found = jax.lax.scan(both, None, data)[1]
    np.testing.assert_allclose(found, np.median(data, axis=-1)[..., None] + shifts, atol=1e-6)


@pytest.mark.slow
def test_an_objective_that_holds_solves(dtype):
    """At a price p, a plant of worth w makes w / p - 1, so 3 units are shared at p = 7 / 5."""
    worths = jnp.array([3.0, 4.0])

    def loss(worth, price):
        return minimize(lambda q: price * q - worth * jnp.log1p(q), 0.0, bounds=(0, 9)).value

    def dual(price):
        return 3 * price - jax.vmap(loss, (0, None))(worths, price).sum()

    market = minimize(dual, 1.0, bounds=(0.5, 2.5))
    assert market.success
    np.testing.assert_allclose(market.x, 7 / 5, atol=5e-3)


@pytest.mark.slow
def test_constants_only_inside_jit():
    assert_solved(jax.jit(lambda: minimize(kinks, np.zeros(2), bounds=(0, 5)))(), 2)


@pytest.mark.slow
def test_a_plain_solve_has_no_nans_or_leaks():
    with jax.debug_nans(True), jax.checking_leaks():
        solution = jax.jit(median)(np.array([1.0, 5, 2]))
    assert_solved(solution, 4)


@pytest.mark.parametrize(("newton", "least"), [(False, 11), (True, 3)])
def test_functions_are_evaluated_only_inside_the_bounds_and_the_best_is_kept(newton, least):
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return bowl(x)

    solution = minimize(
        objective,
        [9.0, -9, 0],
        bounds=(0, 0.5),
        equalities=lambda x: x.sum() - 0.8,
        tol=1e-13,
        method=Simplex(newton=newton),
    )
    points = np.array(seen)
    assert_solved(solution, 0.49 + 2.25)
    assert len(points) >= least and points.min() >= 0 and points.max() <= 0.5
    on_plane = points[np.abs(points.sum(1) - 0.8) < 1e-12]
    assert solution.value == pytest.approx(bowl(on_plane.T).min(), abs=1e-14)


@pytest.mark.slow
def test_solver_takes_the_steps_of_minimize():
    options = {"bounds": (0, 5)}
    solver, whole = Solver(kinks, np.zeros(2), **options), minimize(kinks, np.zeros(2), **options)
    state = solver.init()
    early = solver.solution(solver.step(solver.step(state)))
    assert early.status == Status.MAX_STEPS and early.lower_bound <= 2 <= early.value
    while not state.done:
        state = solver.step(state)
    final = solver.solution(solver.step(state))
    assert_solved(final, 2)
    assert abs(final.num_steps - whole.num_steps) <= 3


def test_summaries_and_errors():
    def solve(limit):
        return minimize(kinks, np.zeros(2), bounds=(0, limit))

    good, bad = solve(5.0), solve(-1.0)
    good.raise_for_status()
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), good, bad, good)
    assert "OPTIMAL, value=2" in str(good) and "2 OPTIMAL, 1 INFEASIBLE" in str(batch)
    with pytest.raises(RuntimeError, match=r"INFEASIBLE \(1 of 3, first at \[1\]\).*signs"):
        batch.raise_for_status()
    batch = jax.device_put(batch)
    assert str(batch[-1]) == str(good) and "1 problems: 1 INFEAS" in str(batch[~batch.success])
    assert [bool(each.success) for each in batch] == [True, False, True]
    with pytest.raises(TypeError, match="not a batch"):
        good[0]
    named = dataclasses.replace(good, x={"b": 0.5, "w": np.arange(99.0)})
    assert str(named).endswith("x['b']=0.5, x['w']=[ 0.  1.  2. ... 96. 97. 98.])")
    with pytest.raises(TypeError, match="concrete"):
        jax.eval_shape(lambda solution: solution.raise_for_status(), good)
