"""Data are solved as they stand. Rounding may excuse a failure, and never grants a success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from scipy.optimize import lsq_linear

from benchmarks import sweep, untidy
from benchmarks.sweep import ADMISSIONS
from benchmarks.untidy import rounded
from jaxsimplex import Solver, Status, batched, minimize
from tests.helpers import assert_solved
from tests.test_awkward import general, rows


@pytest.mark.slow
@pytest.mark.parametrize("kind", untidy.KINDS)
def test_a_slice_of_the_sweep(kind, dtype):
    findings = [
        found for found, _ in sweep.judged(kind, sweep.draw(kind, 4, 200, 0)[0], dtype.name)
    ]
    assert not [found for found in findings if any(found[fault] for fault in sweep.FAULTS)]
    assert np.mean([found["right"] for found in findings]) >= 0.99


def least_squares(A, b):
    return minimize(lambda x: jnp.sum((A @ x - b) ** 2), 0 * A[0])


def residuals_of(design, b):
    return np.array([np.linalg.lstsq(*pair)[1][0] for pair in zip(design, b, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize(("given", "spread"), [("float32", 300), ("float64", 1)])
def test_timestamps_that_differ_in_their_last_digits(given, spread):
    """The slope along the valley is 1e-18 of the first one, and goes on for a billion units."""
    rng = np.random.default_rng(0)
    times = np.asarray(1.7e9 + spread * rng.normal(size=(60, 40)), given)
    centred = (times.astype(float) - float(np.asarray(1.7e9, given))) / spread
    b = np.asarray(3 * centred + rng.normal(size=times.shape), given)
    with jax.enable_x64(given == "float64"):
        solution = batched(least_squares)(np.stack([times**0, times], 2), b)
    assert np.isin(solution.status, [Status.OPTIMAL, *ADMISSIONS]).all()
    right = residuals_of(np.stack([centred**0, centred], 2), b)
    np.testing.assert_allclose(solution.value, right, rtol=1e-4)


@pytest.mark.slow
def test_a_column_that_is_a_rounded_sum_does_not_send_x_far_out():
    rng = np.random.default_rng(0)
    parts, b = rounded(rng.normal(size=(100, 40, 2))), rounded(rng.normal(size=(100, 40)))
    A = np.concatenate([parts, parts.sum(2, keepdims=True)], 2).astype(np.float32)
    with jax.enable_x64(False):
        solution = batched(least_squares)(A, b)
    is_near = np.abs(solution.x).max(1) < 100
    assert solution.success.all() and is_near.mean() >= 0.95
    np.testing.assert_allclose(solution.value[is_near], residuals_of(parts, b)[is_near], rtol=1e-4)


def test_a_conflict_in_whole_numbers_is_never_rounding(dtype):
    late = general(**rows([1, -1, -60], [0, 1, 8_000_059]), lower=[8e6, -np.inf])
    assert late.status == Status.INFEASIBLE
    assert general(E=np.ones((2, 2)), e=[8e6, 8e6 + 1]).status == Status.INFEASIBLE


def test_a_flat_set_that_rounding_has_emptied_is_solved_and_a_real_conflict_is_not():
    def solve(total):
        return general(**rows([-1, 0, -0.1], [0, -1, -0.6], [1, 1, total]))

    with jax.enable_x64(False):
        assert float(np.float32(0.1)) + float(np.float32(0.6)) > float(np.float32(0.7))
        assert_solved(solve(0.7), 0.9 + 2.6)
        assert solve(0.7 - 1e-6).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_solver_reads_its_data_twice_as_minimize_does():
    with jax.enable_x64(False):
        solver = Solver(
            lambda x: jnp.abs(x).sum(),
            jnp.zeros(2),
            constraints=lambda x: jnp.stack([0.1 - x[0], 0.6 - x[1], x.sum() - 0.7]),
        )
        state = lax.while_loop(lambda state: ~state.done, solver.step, solver.init())
        assert_solved(solver.solution(state), 0.7)


def test_a_violated_row_with_no_slope_is_not_excused_by_small_units(dtype):
    solution = general(units=[2.0**-25] * 2, **rows([2.0**25, 0, 3], [0, 0, -1]))
    assert solution.status in (Status.INFEASIBLE, *ADMISSIONS) and solution.value == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(2, 5), (6, 12)])
def test_a_rounded_mix_of_equalities_is_redundant(count, size):
    rng = np.random.default_rng(0)
    E, c = rng.normal(size=(300, count, size)), rng.normal(size=(300, size, 1))
    every = np.concatenate([E, rng.dirichlet(np.ones(count), (300, 1)) @ E], 1)

    def project(E, e, c):
        return minimize(lambda x: jnp.sum((x - c) ** 2), 0 * c, equalities=lambda x: E @ x - e)

    with jax.enable_x64(False):
        solution = batched(project)(every, every.sum(2), c[..., 0])
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, (c + np.linalg.pinv(E) @ E @ (1 - c))[..., 0], atol=1e-3)


@pytest.mark.slow
def test_the_stationary_law_of_a_sticky_chain_is_found():
    """The small entries of P - I bear the rounding of P's entries near 1."""

    def law(P):
        return minimize(lambda x: x @ x, 0 * P[0], equalities=lambda x: (x @ P - x, x.sum() - 1))

    P = 0.99 * np.eye(4)[None] + 0.01 * np.random.default_rng(0).dirichlet(np.ones(4), (200, 4))
    with jax.enable_x64(False):
        solution = batched(law)(P)
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, np.linalg.matrix_power(P, 2**16)[:, 0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [50, 120])
def test_a_damped_oscillator_may_be_steered_over_a_long_horizon(horizon, dtype):
    """Its powers die away, though those of its entries' magnitudes grow."""
    A, B = np.array([[1.625, -0.875], [1, 0]], dtype), np.array([1, 0], dtype)
    start, wanted = np.array([4, 1], dtype), np.sin(np.arange(horizon + 1) / 5).astype(dtype)

    def outputs(pushes):
        states = [start.astype(float)]
        for push in pushes:
            states.append(A @ states[-1] + B * push)
        return np.r_[np.array(states)[:, 0] - wanted, pushes]

    free = outputs(np.zeros(horizon))
    response = np.stack([outputs(unit) - free for unit in np.eye(horizon)], 1)
    best = lsq_linear(response, -free, (-0.25, 0.25), "bvls", tol=1e-14).x
    solution = minimize(
        lambda v: jnp.sum((v[0][:, 0] - wanted) ** 2) + v[1] @ v[1],
        [np.zeros((horizon + 1, 2), dtype), np.zeros(horizon, dtype)],
        equalities=lambda v: [
            v[0][0] - start,
            v[0][1:] - v[0][:-1] @ A.T - jnp.outer(v[1], B),
        ],
        bounds=([None, -0.25], [None, 0.25]),
        max_steps=2000,
    )
    assert solution.exact and solution.violation < 1e-12
    np.testing.assert_allclose(solution.x[1], best, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64"], indirect=True)
def test_the_dynamics_of_an_unstable_plant_are_met_to_rounding(dtype):
    """An input must be solved for early, or the states grow by 1e8 during elimination."""
    problems = sweep.draw("dynamics", 100, 8, 740219)[0]
    for _, solution in sweep.judged("dynamics", problems[2::5], dtype.name, "interior"):
        assert solution.exact and solution.violation < 1e-11


@pytest.mark.slow
def test_rounded_caps_that_sum_to_the_budget_leave_one_point():
    def spend(caps):
        return minimize(
            lambda x: x @ x, 0 * caps, equalities=lambda x: x.sum() - 1, bounds=(0, caps)
        )

    caps = np.random.default_rng(0).dirichlet(np.ones(6), 200)
    with jax.enable_x64(False):
        assert_solved(batched(spend)(caps), np.sum(caps**2, 1))


@pytest.mark.slow
def test_rounded_marginals_with_tiny_entries_can_be_transported():
    def plan(cost, supply, demand):
        def marginals(P):
            return P.sum(1) - supply, P.sum(0) - demand

        return minimize(
            lambda P: jnp.sum(cost * P), 0 * cost, equalities=marginals, bounds=(0, None)
        )

    rng = np.random.default_rng(0)
    masses = rng.random((2, 1000, 3), np.float32) ** 6
    with jax.enable_x64(False):
        solution = batched(plan)(rng.random((1000, 3, 3)), *(masses / masses.sum(2, keepdims=True)))
    assert solution.success.all() and solution.violation.max() < 1e-6


@pytest.mark.parametrize("limit", [5e18, 3e27])
def test_the_horizon_lies_beyond_the_data(limit, dtype):
    assert_solved(general(gain=0, tilt=[-1, 0], **rows([1, 0, limit])), -limit)
    assert_solved(general(gain=0, tilt=[-1, 0], **rows([1e-18, 0, 1e-18 * limit])), -limit)


@pytest.mark.slow
def test_a_logarithm_down_a_valley_has_no_minimum_unless_a_far_limit_gives_it_one(dtype):
    def solve(offset, weight, slope, limit):
        return minimize(
            lambda v: offset + abs(slope * v[0] - v[1]) - weight * jnp.log(v[1]),
            jnp.ones(2),
            constraints=lambda v: v[1] - limit,
        )

    rng = np.random.default_rng(0)
    data = 10 ** rng.uniform([0, -3, -0.3], [3, -1, 0.3], (200, 3)).T.astype(dtype)
    endless, limited = (batched(solve)(*data, np.full(200, end, dtype)) for end in (np.inf, 5e18))
    assert np.isin(endless.status, [Status.UNBOUNDED, *ADMISSIONS]).all()
    assert np.isin(limited.status, ADMISSIONS).all()


@pytest.mark.slow
@pytest.mark.parametrize(("size", "place"), [(5, 1367), (5, 3903), (5, 160), (5, 133)])
def test_whole_numbers_with_no_interior_in_odd_units(size, place, dtype):
    """A row's products underflow, mixed facets gather rounding, and a row has no slope."""
    kind = "whole numbers in any unit"
    ((found, solution),) = sweep.judged(
        kind, sweep.draw(kind, size, place + 1, 0)[0][-1:], dtype.name
    )
    assert not any(found[fault] for fault in sweep.FAULTS), solution


@pytest.mark.slow
def test_the_weights_of_a_conflict_with_bounds_balance(dtype):
    solution = minimize(
        lambda x: jnp.abs(x).sum(),
        jnp.zeros(3),
        constraints=lambda x: 9 - jnp.array([1.0, 2, 3]) @ x,
        bounds=([-700, -3, -np.inf], 1),
        multipliers=True,
    )
    prices = solution.multipliers
    assert solution.status == Status.INFEASIBLE
    np.testing.assert_allclose(prices.upper / prices.constraints, [1, 2, 3], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", [sparse.BCOO, sparse.BCSR, sparse.CSR, sparse.COO])
def test_a_sparse_matrix_is_as_accurate_as_a_dense_one(form, dtype):
    D, y = np.diff(np.eye(4), axis=0), np.array([3000.0, 3003, 3001, 3007], dtype)
    matrix = form.fromdense(jnp.asarray(D, dtype))
    solution = minimize(lambda x: jnp.sum((x - y) ** 2) + jnp.sum((matrix @ x) ** 2), 0 * y)
    assert solution.exact and solution.gap < 1e-6
    np.testing.assert_allclose(solution.x, np.linalg.solve(np.eye(4) + D.T @ D, y), rtol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_an_equality_that_only_seems_redundant_must_still_be_met(dtype):
    """Over 100 steps, an unstable plant magnifies the rounding of its data by 1e13."""
    problems = sweep.draw("dynamics", 100, 16, 338207)[0]
    results = [found for found, _ in sweep.judged("dynamics", problems, dtype.name, "interior")]
    assert not any(found[fault] for found in results for fault in sweep.FAULTS)
    assert np.mean([found["right"] for found in results]) > 0.5
