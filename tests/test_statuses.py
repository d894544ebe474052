"""Each status rests on evidence, whatever the search does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import sweep, written
from benchmarks.sweep import ADMISSIONS
from jaxsimplex import Simplex, Status, minimize
from jaxsimplex._simplex import policy
from jaxsimplex._simplex.oracle import no_cut
from tests.helpers import assert_solved, bowl, by_precision
from tests.test_awkward import SOLVABLE, UNSOLVABLE, general, rows


def reckless(sensible):
    """A search that draws each box, slack, kind of step and stop at random, seeded by `max_steps`.

    Where it moves the box or changes the slack, it asks at the box's middle, in whatever tier.
    """

    def next_round(problem, space, state, *rest):
        new, plan, _ = sensible(problem, space, state, *rest)
        key = jax.random.fold_in(jax.random.key(problem.max_steps), state.num_rounds + 1)
        draws, old = jax.random.uniform(key, (9,), new.box.radius.dtype), new.box
        radius = old.radius * 10 ** (12 * draws[:2] - 6)
        origin = jnp.clip(new.start.x + radius * (4 * draws[2:4] - 2), space.lower, space.upper)
        origin = jnp.where(draws[4] < 0.3, origin, new.start.x)
        slack = jnp.where(draws[5] < 0.2, 10 ** (12 * draws[6] - 10), old.slack)
        box = policy.make_box(problem, space, origin, radius, slack, old.row_scales)
        is_moved = (draws[4] < 0.3) | (draws[5] < 0.2)
        start = jax.tree.map(lambda a, b: jnp.where(is_moved, a, b), no_cut(origin), new.start)
        is_done = (draws[7] < 0.05) | (state.num_rounds >= 60)
        return new._replace(box=box, start=start, is_least_volume=draws[8] < 0.5), plan, is_done

    return next_round


def test_a_reckless_search_makes_no_status_untrue(dtype, monkeypatch):
    monkeypatch.setattr(policy, "next_round", reckless(policy.next_round))
    truths = {name: (Status.OPTIMAL, *case) for name, case in SOLVABLE.items()} | {
        name: (status, -np.inf if status == Status.UNBOUNDED else np.inf, changes)
        for name, (status, changes) in UNSOLVABLE.items()
        if status in (Status.INFEASIBLE, Status.UNBOUNDED)
    }
    seen, tol = set(), by_precision(dtype, 1e-4, 1e-7)
    for name, (truth, optimum, changes) in truths.items():
        for seed in range(20):
            # The history's length keeps this compilation apart from the sensible one.
            solution = general(max_steps=10_000 + seed, history=1, **changes)
            status, allowed = Status(int(solution.status)), tol * max(1, abs(optimum))
            assert status in (truth, *ADMISSIONS), (name, seed, solution)
            if truth == Status.OPTIMAL:
                assert solution.lower_bound <= optimum + allowed, (name, seed, solution)
                assert not solution.success or abs(solution.value - optimum) <= allowed
            seen.add(status)
    assert seen >= {Status.OPTIMAL, Status.INFEASIBLE, Status.PRECISION_LIMIT}


@pytest.mark.parametrize(
    "kind", ["singular with a kink", "dynamics", "semidefinite", "small units", "smooth"]
)
@pytest.mark.slow
def test_problems_as_people_write_them(kind, dtype):
    draw, solve = written.KINDS[kind]
    rng, findings = np.random.default_rng(0), []
    for _ in range(100):
        data, known = draw(rng, 4)
        solution = solve(jax.tree.map(lambda leaf: np.asarray(leaf, dtype), data), minimize)
        findings.append(sweep.judge_written(known, jax.tree.map(np.asarray, solution), dtype.name))
    assert not [found for found in findings if any(found[fault] for fault in sweep.FAULTS)]
    assert np.mean([found["right"] for found in findings]) >= by_precision(dtype, 0.97, 1)


@pytest.mark.slow
def test_the_bound_says_how_far_it_holds(dtype):
    assert general().bound_radius == np.inf
    assert general(gain=0, tilt=[1, 1], lower=0, upper=1).bound_radius == np.inf
    # Its optimum is -1, at a distance of 1e30.
    level = minimize(lambda x: abs(x[0] - x[1]) + jnp.maximum(-1e-30 * x[1], -1), np.ones(2, dtype))
    assert level.success and 1 < level.bound_radius < 1e20


def test_a_row_with_no_slope_has_the_rounding_of_the_others(dtype):
    assert_solved(general(**rows([0, 0, -np.finfo(dtype).eps], [-1, -1, -2])), 3)
    assert general(**rows([0, 0, -1e-4], [-1, -1, -2])).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_given_feas_tol_is_absolute_for_a_row_with_no_slope():
    def solve(excess):
        return minimize(bowl, np.zeros(2), constraints=lambda x: 0 * x[0] + excess, feas_tol=1e-4)

    assert_solved(solve(np.array(1e-5)), 0)
    assert solve(np.array(1e-3)).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_fall_is_unbounded_only_if_it_does_not_die_away():
    def solve(power):
        return minimize(lambda x: (x**power - 1) / -power, 2.0, bounds=(1, None))

    assert solve(np.array(1e-4)).status == Status.UNBOUNDED  # nearly -log(x)
    assert solve(np.array(-0.05)).status in ADMISSIONS  # it nears -20, but not by 1e15


@pytest.mark.slow
def test_a_fall_within_the_tolerance_is_not_optimal_while_it_goes_on(dtype):
    solution = minimize(lambda x: 1e4 - jnp.log(x), np.array(1, dtype), tol=1e-5)
    assert solution.status == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "tol"), [(1e4, 1e-5), (100.0, 1e-3), (0.0, 1e-8)])
def test_a_round_that_stalls_far_down_a_valley_does_not_end_the_fall(offset, tol):
    def valley(x, offset):
        return offset + abs(x[0] - x[1]) - jnp.log(x.sum())

    assert minimize(valley, np.ones(2), (np.array(offset),), tol=tol).status == Status.UNBOUNDED


@pytest.mark.slow
def test_a_slow_fall_along_a_curved_constraint_is_unbounded(dtype):
    solution = minimize(
        lambda v: -v[0], np.array([0, 1], dtype), constraints=lambda v: v[0] - jnp.log(v[1])
    )
    assert solution.status == Status.UNBOUNDED


@pytest.mark.slow
def test_a_constraint_that_cancels_large_constants_is_not_taken_for_concave():
    def solve(toward):  # the point of a huge ball that is nearest to one just outside it
        return minimize(
            lambda x: jnp.sum((x + 3 * toward) ** 2),
            jnp.zeros(3, np.float32),
            constraints=lambda x: jnp.sum((x - 1e5 * toward) ** 2) - 1e10,
        )

    directions = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
    solutions = jax.vmap(solve)(directions / np.linalg.norm(directions, axis=1, keepdims=True))
    assert np.isin(solutions.status, [Status.OPTIMAL, *ADMISSIONS]).all()
    np.testing.assert_allclose(solutions.value, 9, atol=0.5)


@pytest.mark.slow
def test_a_side_of_the_box_that_is_met_from_afar_stays_where_it_is():
    """In float32, the rounding of a far query once moved it, and with it the bound."""
    problems = [sweep.draw("lp", 8, 1000, 1)[0][4206]]
    with jax.enable_x64(False):
        ((found, _),) = sweep.judged("lp", problems, "float32", working="float32")
    assert not any(found.get(fault) for fault in sweep.FAULTS)


@pytest.mark.slow
def test_a_single_feasible_point_at_zero(dtype):
    solution = minimize(
        lambda x: x[0] - x[1] + x[2],
        np.array([1000, 700, 400], dtype),
        equalities=lambda x: x[0] + 2 * x[1] + 3 * x[2],
        bounds=(0, None),
    )
    assert solution.success and np.abs(solution.x).max() < 1e-8


def test_unbounded_comes_with_a_point_that_needs_no_slack(dtype):
    solution = general(gain=0, tilt=[-1, 0], **rows([1, -3, 1], [-1, 3, 1]))
    assert solution.status == Status.UNBOUNDED and solution.violation == 0


@pytest.mark.slow
def test_an_infimum_that_no_point_attains_is_not_bought_with_slack(dtype):
    """[[x, 1], [1, y]] is positive semidefinite only if x > 0, but nearly so at x < 0 far out."""

    def least(v):  # turned, so that the rounding of y reaches every entry
        x, y = v
        matrix = jnp.array([[x + y + 2, x - y], [x - y, x + y - 2]])
        return -jnp.linalg.eigvalsh(matrix)[0]

    solution = minimize(lambda v: v[0], np.zeros(2, dtype), constraints=least)
    assert solution.status in (Status.OPTIMAL, *ADMISSIONS)
    assert solution.lower_bound <= 0.01 and abs(solution.value) < 0.01


@pytest.mark.slow
def test_an_eigenvalue_beside_a_huge_one_is_not_trusted(dtype):
    def top(x):
        return jnp.linalg.eigvalsh(jnp.array([[x, 2.0, 0], [2, -x, 0], [0, 0, -3e7]], dtype))[-1]

    solution = minimize(top, np.array(1, dtype))
    assert solution.lower_bound <= 2 and solution.status in (Status.OPTIMAL, *ADMISSIONS)
    assert abs(solution.x) < 0.02 if solution.success else dtype == np.float32


@pytest.mark.slow
def test_a_start_outside_the_domain_of_log_det(dtype):
    def matrix(v):
        return jnp.array([[v[0], v[1]], [v[1], v[2]]])

    solution = minimize(
        lambda v: -jnp.log(jnp.linalg.eigvalsh(matrix(v))).sum(),
        np.array([-1, 2, 0], dtype),
        constraints=lambda v: v[0] + v[2] - 4,
    )
    assert_solved(solution, -2 * np.log(2))


@pytest.mark.parametrize("method", [Simplex(), Simplex(deep=False)])
@pytest.mark.slow
def test_a_conflict_is_priced_in_the_rows_own_units(method):
    A, b = np.array([[1e3, 0], [-1, -1], [0, 1e-3], [1, -1]]), np.array([0.0, -1, 0, 50])
    solution = minimize(
        bowl, np.zeros(2), constraints=lambda x: A @ x - b, multipliers=True, method=method
    )
    prices = np.asarray(solution.multipliers.constraints)
    assert solution.status == Status.INFEASIBLE
    np.testing.assert_allclose(prices / prices[1], [1e-3, 1, 1e3, 0], rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("method", [Simplex(deep=False), Simplex(bold=False)])
def test_a_cut_that_would_replace_the_objectives_only_facet_still_shrinks_the_simplex(method):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, c = jnp.asarray(rng.normal(size=(24, 3))), jnp.asarray(rng.normal(size=3))
        solution = minimize(
            lambda x, A=A, c=c: c @ x,
            jnp.zeros(3),
            constraints=lambda x, A=A: A @ x - 1,
            bounds=(-10, 10),
            method=method,
            history=30,
        )
        assert solution.success
        assert np.all(np.diff(solution.history.log_volume[: solution.num_steps - 1]) < 0)
