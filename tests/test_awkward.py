"""A case of each kind that breaks solvers. Cases that differ in numbers share a compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

from benchmarks import planted, sweep
from jaxsimplex import Status, minimize
from tests.helpers import assert_solved, bowl, by_precision, kinks

INF, NAN, ZERO = np.inf, np.nan, np.zeros(2)
DEFAULTS = {
    "x0": ZERO,
    "gain": 1,
    "units": [1, 1],
    "target": [1, -2],
    "tilt": ZERO,
    "curve": 0,
    "offset": 0,
    "A": np.zeros((3, 2)),
    "b": np.zeros(3),
    "bend": 0,
    "E": np.zeros((2, 2)),
    "e": ZERO,
    "twist": 0,
    "lower": -INF,
    "upper": INF,
}


def objective(x, p):
    away = x / p["units"] - p["target"]
    return (
        p["gain"] * (jnp.abs(away).sum() + p["curve"] * away @ away) + p["tilt"] @ x + p["offset"]
    )


def data_with(changes):
    dtype = jnp.zeros(()).dtype
    return {name: np.asarray(value, dtype) for name, value in (DEFAULTS | changes).items()}


def general(max_steps=None, history=0, dtype=None, **changes):
    return solve_general(data_with(changes), max_steps, history, dtype)


def solve_general(p, max_steps=None, history=0, dtype=None):
    return minimize(
        objective,
        p["x0"],
        {name: value for name, value in p.items() if name not in ("lower", "upper")},
        constraints=lambda x, p: p["A"] @ x - p["b"] + p["bend"] * (x @ x),
        equalities=lambda x, p: p["E"] @ x - p["e"] + p["twist"] * (x @ x),
        bounds=(p["lower"], p["upper"]),
        max_steps=max_steps,
        history=history,
        dtype=dtype,
    )


def rows(*given):
    table = np.zeros((3, 3))
    table[: len(given)] = given
    return {"A": table[:, :2], "b": table[:, 2]}


SOLVABLE = {
    "zero rows": (0, {}),
    "pinned variable": (3, {"lower": [4, -9], "upper": [4, 9]}),
    "all pinned": (9, {"lower": 4, "upper": 4}),
    "huge box": (0, {"lower": -1e20, "upper": 1e20}),
    "redundant equalities": (2, {"E": [[1, 1], [-3, -3]], "e": [1, -3]}),
    "equalities fix the point": (7, {"E": np.eye(2), "e": [3, 3]}),
    "equality meets the bounds in a point": (3, {"E": [[1, 1], [0, 0]], "lower": 0}),
    "equality as two inequalities": (1.3, rows([1, 1, 0.3], [-1, -1, -0.3])),
    "one feasible point": (3, rows([1, 0, 0.1], [0, 1, 0.1], [-1, -1, -0.2])),
    "a slab through zero": (1, {"x0": [1, 1], **rows([1, 0, 0], [-1, 0, 0])}),
    "tiny and huge rows": (3, rows([1e-9, 0, 0], [0, -1e9, 0])),
    "huge objective": (1e9, {"gain": 1e9, "offset": 1e9}),
    "very different units": (0, {"units": [1e9, 1e-9]}),
    "far solution": (1e6, {"target": [1e6, -1e6], "offset": 1e6}),
    "far start": (0, {"x0": [1e8, -1e8]}),
    "far feasible set": (2e4 + 1, rows([-1, 0, -1e4], [0, -1, -1e4])),
    "gentle slope": (
        -1e3,
        {"units": [1, INF], "target": ZERO, "tilt": [0, -1e-9], **rows([0, 1, 1e12])},
    ),
    "level direction": (0, {"gain": 0, "tilt": [1, 1], **rows([-1, -1, 0])}),
    "feasibility only": (0, {"gain": 0, **rows([-1, 0, -3])}),
}
UNSOLVABLE = {
    "contradictory rows": (Status.INFEASIBLE, rows([1, 1, 1], [-1, -1, -1.01])),
    "constant violated row": (Status.INFEASIBLE, rows([0, 0, -1])),
    "empty ball": (Status.INFEASIBLE, {"bend": 1, "b": [-1, 0, 0]}),
    "contradictory equalities": (Status.INFEASIBLE, {"E": np.ones((2, 2)), "e": [1, 2]}),
    "equality outside the bounds": (Status.INFEASIBLE, {"E": np.eye(2), "e": [3, 0], "upper": 1}),
    "crossed bounds": (Status.INFEASIBLE, {"lower": 1, "upper": 0}),
    "open ray": (Status.UNBOUNDED, {"tilt": [2, 0]}),
    "gentle ray": (Status.UNBOUNDED, {"gain": 0, "tilt": [-1e-9, 0], "lower": 0}),
    "ray along an equality": (Status.UNBOUNDED, {"tilt": [3, 0], "E": [[1, 1], [0, 0]]}),
    "NaN objective": (Status.NON_FINITE, {"offset": NAN}),
    "NaN constraint": (Status.NON_FINITE, {"b": [0, NAN, 0]}),
    "NaN equality": (Status.NON_FINITE, {"e": [0, NAN]}),
    "NaN bound": (Status.NON_FINITE, {"lower": NAN}),
    "NaN start": (Status.NON_FINITE, {"x0": [NAN, 0]}),
    "concave objective": (Status.NOT_CONVEX, {"curve": -1, "lower": -5, "upper": 5}),
    "concave constraint": (Status.NOT_CONVEX, {"bend": -1, "b": [-9, 0, 0]}),
    "curved equality": (Status.NOT_CONVEX, {"twist": 1, "E": np.eye(2)}),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable(name, dtype):
    optimum, changes = SOLVABLE[name]
    assert_solved(general(**changes), optimum)


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_says_what_happened_promptly(name, dtype):
    status, changes = UNSOLVABLE[name]
    solution = general(**changes)
    assert solution.status == status
    assert solution.num_steps < 2000
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(solution))


def test_a_tiny_objective_is_solved_to_its_own_scale(dtype):
    np.testing.assert_allclose(general(gain=1e-9).x, [1, -2], atol=by_precision(dtype, 1e-4, 1e-7))


def test_an_early_stop_keeps_the_best_point_and_a_valid_bound(dtype):
    for target in ([1, -2], [300, 0]):
        solution = general(max_steps=8, target=target)
        assert solution.status == Status.MAX_STEPS and solution.num_steps == 8
        assert solution.lower_bound <= 0 <= solution.value < float(np.abs(target).sum())
        assert solution.value == pytest.approx(
            np.abs(solution.x - np.array(target, dtype)).sum(), rel=1e-5
        )


def test_a_gap_that_float32_cannot_close_is_admitted():
    with jax.enable_x64(False):
        solution = general(
            dtype="float32",
            units=[3, 7],
            target=[1e5 + 0.3, 1e5 + 0.7],
            E=[[1, -1], [0, 0]],
            e=[-400004.1, 0],
        )
    assert solution.status == Status.PRECISION_LIMIT and solution.num_steps < 1000
    assert solution.value < 0.1


DOMAINS = {
    "log, sqrt and 1/x, started on their edges": (
        lambda x: x.sum() - jnp.log(x[0]) - jnp.sqrt(x[1]) + 1 / x[2],
        np.zeros(3),
        1 - 0.25 + 2,
    ),
    "entropy and overflow": (
        lambda x: xlogy(x[0], x[0]) + jnp.cosh(40 * (x[1] - 100)),
        ZERO,
        1 - 1 / np.e,
    ),
    "a solution on a wall of inf": (
        lambda x: jnp.where((x.sum() <= 1) & jnp.all(x >= -3), bowl(x), jnp.inf),
        ZERO + 4,
        2,
    ),
}


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.slow
def test_undeclared_domains(name, dtype):
    function, x0, optimum = DOMAINS[name]
    assert_solved(minimize(function, x0), optimum)


@pytest.mark.slow
def test_any_form_of_variable_argument_and_constraint():
    def cost(p, power, name):
        assert name == "passed through"
        return (
            (jnp.abs(p["matrix"] - 2) ** power).sum() + kinks(p["list"]) + jnp.abs(p["scalar"] + 1)
        )

    solution = minimize(
        cost,
        {"matrix": np.zeros((2, 2), int), "list": [0, 0], "scalar": 0},
        (2.0, "passed through"),
        constraints=[lambda p, *_: {"top": p["matrix"][0] - 1}, lambda p, *_: p["list"][:0]],
        equalities=[],
        bounds=({"matrix": None, "list": [-9, 0], "scalar": 0.0}, None),
        radius=1e-2,
    )
    assert_solved(solution, 2 + 2 + 1)
    np.testing.assert_allclose(solution.x["matrix"], [[1, 1], [2, 2]], atol=1e-3)


@pytest.mark.slow
def test_mixed_dtypes_are_kept():
    def cost(pair):
        return jnp.abs(pair[0].astype(float) - 1) + jnp.abs(pair[1] - 2)

    solution = minimize(cost, (np.float32(0), np.float64(0)), bounds=((0, 0), (5, 1)))
    assert_solved(solution, 1)
    assert [leaf.dtype for leaf in solution.x] == [np.float32, np.float64]


@pytest.mark.slow
def test_feas_tol_forgives_a_small_conflict():
    def solve(conflict):
        limits = {"constraints": lambda x: jnp.stack([x[0], conflict - x[0]]), "feas_tol": 1e-3}
        return minimize(bowl, ZERO, **limits)

    assert solve(1e-4).success and 0 < solve(1e-4).violation <= 1e-3
    assert solve(0.1).status == Status.INFEASIBLE


@pytest.mark.parametrize("kind", planted.KINDS)
@pytest.mark.slow
def test_a_slice_of_the_sweep(kind, dtype):
    findings = [found for found, _ in sweep.judged(kind, sweep.draw(kind, 4, 32, 0)[0], dtype.name)]
    assert not [found for found in findings if any(found.get(fault) for fault in sweep.FAULTS)]
    assert np.mean([found["right"] for found in findings]) >= by_precision(dtype, 0.98, 0.995)


def test_a_steep_variable_does_not_hide_a_gentle_one(dtype):
    rng = np.random.default_rng(0)
    draws = zip(
        10 ** (rng.uniform(5, 9, (100, 2)) * [1, -1]), rng.normal(size=(100, 2)), strict=True
    )
    solutions = [general(units=units, target=target) for units, target in draws]
    values = [float(solution.value) for solution in solutions if solution.success]
    assert len(values) == 100 and max(values) <= by_precision(dtype, 2e-5, 2e-8)
