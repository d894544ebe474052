"""Ordinary convex functions whose kinks, branches or edges are easily misread."""

import dataclasses
import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax import lax
from jax.nn import relu
from jax.scipy.special import entr, gammaln, xlogy

from jaxsimplex import Simplex, minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._newton.guess import is_guessed
from jaxsimplex._newton.pieces import choosers_of
from jaxsimplex._program.hoist import hoist
from jaxsimplex._program.reading import read
from jaxsimplex._program.recast import recast
from tests.helpers import assert_solved, by_precision

pytestmark = pytest.mark.slow

# Each is x on [0, 1], and has kinks that coincide at zero or lie on that bound.
IDENTITIES = {
    "clip": lambda x: jnp.clip(x, 0, 1),
    "clamp": lambda x: lax.clamp(0 * x, x, 0 * x + 1),
    "two relus": lambda x: relu(x) - relu(-x),
    "shifted": lambda x: jnp.clip(x + 7, 7, 8) - 7,
    "where": lambda x: jnp.where(x > 0, x, 0),
    "in a scan": lambda x: lax.scan(lambda _, u: (None, relu(u)), None, x)[1],
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_a_row_that_starts_on_its_kinks(name, dtype):
    def row(x):
        return 1 - IDENTITIES[name](x).sum()

    solution = minimize(lambda x: x @ x, jnp.zeros(3), constraints=row, bounds=(0, 1))
    assert_solved(solution, 1 / 3)


def test_a_curved_row_that_starts_on_its_kinks(dtype):
    def row(x):
        return x @ x + 1 - 2 * jnp.clip(x, 0, 1).sum()

    side = 1 - np.sqrt(2 / 3)
    solution = minimize(lambda x: x @ x, jnp.zeros(3), constraints=row, bounds=(0, 1))
    assert_solved(solution, 3 * side**2)


def test_weights_of_unknown_sign_in_small_units(dtype):
    def median(data, weights):
        return minimize(lambda x: weights @ jnp.abs(x - data), 0.0)

    data = 1e-6 * np.random.default_rng(0).normal(size=(20, 9)).astype(dtype)
    solution = jax.jit(jax.vmap(median, (0, None)))(data, jnp.ones(9))
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, np.median(data, 1), atol=1e-12)


# Each is x - 1 below 1, and x log x above.
BRANCHES = {
    "log": lambda x: jnp.where(x > 1, x * jnp.log(x), x - 1).sum(),
    "custom rule": lambda x: jnp.where(x > 1, xlogy(x, x), x - 1).sum(),
    "reduced": lambda x: jnp.where(
        x > 1, jnp.einsum("ij,ij->i", x[:, None], jnp.log(x)[:, None]), x - 1
    ).sum(),
    "cond": lambda x: jax.vmap(lambda u: lax.cond(u > 1, lambda: u * jnp.log(u), lambda: u - 1))(
        x
    ).sum(),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_a_branch_that_is_not_taken_has_no_slope(name, dtype):
    def solved(center):
        solution = minimize(
            lambda x: BRANCHES[name](x) + jnp.sum((x - center) ** 2) / 2, jnp.full(2, 2.0)
        )
        return solution.x, solution

    center = np.array([-3, 3 + np.log(2)], dtype)
    slopes, solution = jax.jacrev(solved, has_aux=True)(center)
    assert_solved(solution, -4.5 + 2 * np.log(2) + (1 + np.log(2)) ** 2 / 2)
    assert solution.exact
    np.testing.assert_allclose(slopes, np.diag([1, 2 / 3]), atol=1e-5)


def test_a_branch_that_is_not_taken_has_no_edge(dtype):
    """The second variable's edge is real, and queries cross it."""

    def objective(x):
        extended = jnp.where(x[0] > 1, x[0] * jnp.log(x[0]), x[0] - 1)
        return extended + (x[0] + 30) ** 2 / 2 + x[1] ** 1.5 + x[1]

    assert_solved(minimize(objective, jnp.array([2.0, 1e-3])), -31.5)


def test_missing_data_that_are_masked(dtype):
    data = np.array([[1, np.nan, 3], [np.nan, 4, 8]], dtype)

    def misfit(x):
        return jnp.where(np.isnan(data), 0, (x[:, None] - data) ** 2).sum()

    assert_solved(minimize(misfit, jnp.zeros(2)), 10)


def test_an_infinite_slope_in_a_branch_that_is_taken_is_not_dropped(dtype):
    def objective(x):
        return x.sum() + jnp.where(jnp.all(x >= 0), -4 * jnp.exp(jnp.log(x).mean()), jnp.inf)

    assert_solved(minimize(objective, jnp.zeros(2), bounds=(0, 1)), -2)


REMOVABLE = {
    "expm1": (lambda m, x: x / -m.expm1(-x) - x / 4, 1.0),
    "from afar": (lambda m, x: x / -m.expm1(-x) - x / 4, 30.0),
    "from the pole": (lambda m, x: m.sinh(x) / x + x, 0.0),
    "shifted": (lambda m, x: (x - 3) / m.tanh(x - 3) + x / 2, 5.0),
    "a product": (lambda m, x: m.expm1(x) * x**-1 - x / 4, 2.0),
}


@pytest.mark.parametrize("name", REMOVABLE)
def test_a_removable_pole_is_no_edge(name, dtype):
    function, start = REMOVABLE[name]
    least = scipy.optimize.minimize_scalar(lambda x: function(np, x), (-2.1, -2), tol=1e-12).fun
    assert_solved(minimize(lambda x: function(jnp, x).sum(), jnp.full(2, start)), 2 * least)


@pytest.mark.parametrize("start", [0.0, 50.0])
def test_a_true_pole_under_a_numerator_that_moves(start, dtype):
    def objective(x):
        return (x[0] - 1) ** 2 / x[1] + x[1] + (x[0] + 3) ** 2 + (x[2] ** 2 + 1e-4) / x[2]

    assert_solved(minimize(objective, jnp.full(3, start)), 7.02)


@pytest.mark.parametrize("tilt", [0, 1e-8, 1e-6, 0.01])
def test_no_derivative_at_a_removable_pole_is_exact_and_wrong(tilt, dtype):
    def solved(tilt):
        solution = minimize(lambda x: jnp.sinh(x) / x + tilt * x, 1.0)
        return solution.x, solution.exact

    slope, exact = jax.grad(solved, has_aux=True)(jnp.asarray(tilt, dtype))
    assert exact == (tilt == 0.01)
    assert not exact or slope == pytest.approx(-1 / (1 / 3 + (3 * tilt) ** 2 / 10), rel=1e-5)


def test_a_pole_under_a_fixed_mask_is_still_an_edge(dtype):
    def row(x):
        return jnp.where(jnp.array([True, False]), 1 / x, 0).sum() - 2

    start = jnp.array([3.0, 1.0])
    solution = minimize(lambda x: x[0] + (x[1] + 1) ** 2, start, constraints=row, bounds=(-9, 9))
    assert_solved(solution, 0.5)


def test_complex_least_squares_with_residuals_that_are_zero(dtype):
    def solved(target):
        def misfit(x):
            return jnp.sum(jnp.abs(jnp.fft.fft(x) - target) ** 2)

        solution = minimize(misfit, jnp.zeros(4))
        return solution.x[0], solution.exact

    with jax.numpy_dtype_promotion("standard"):
        slopes, exact = jax.grad(solved, has_aux=True)(jnp.array([1, 2, -1, 0.5]))
    assert exact
    np.testing.assert_allclose(slopes, 0.25, rtol=1e-6)


def test_a_filter_has_the_derivatives_of_its_modulus(dtype):
    def shrunk(c):
        return minimize(
            lambda x: jnp.sum((x - c) ** 2), jnp.zeros(2), constraints=lambda x: abs(turn @ x) - 1
        ).x

    turn, unit = np.array([[1, 1j]]) * np.exp(0.3j), np.array([0.6, 0.8])
    with jax.numpy_dtype_promotion("standard"):
        slopes = jax.jacrev(shrunk)(5 * unit.astype(dtype))
    np.testing.assert_allclose(slopes, (np.eye(2) - np.outer(unit, unit)) / 5, atol=1e-5)


def transport(P):
    return jnp.append(P.sum(1) - jnp.array([0.5, 0, 0.5]), P.sum(0) - jnp.array([0.25, 0.75]))


FORCED = {
    "a row of a plan": ({"equalities": transport, "bounds": (0, None)}, [1, 3, 1, 3]),
    "no bounds": ({"equalities": lambda P: jnp.array([P.sum() - 1, P[0, 0]])}, [1.6] * 5),
    "equal bounds": (
        {"equalities": lambda P: P.sum() - 1, "bounds": (0, np.array([[0, 1], [0, 1], [1, 1]]))},
        [2] * 4,
    ),
}


@pytest.mark.parametrize("name", FORCED)
def test_entropy_with_entries_that_are_forced_to_zero(name, dtype):
    limits, eighths = FORCED[name]
    solution = minimize(lambda P: -entr(P).sum(), jnp.full((3, 2), 1 / 6), **limits)
    assert_solved(solution, -scipy.special.entr(np.array(eighths) / 8).sum())


@pytest.mark.parametrize("method", [Simplex(), Simplex(newton=False)], ids=["guess", "cuts"])
def test_masked_logits_of_any_size_in_any_place(method, dtype):
    def sparsemax(z):
        limits = {"equalities": lambda p: p.sum() - 1, "bounds": (0, None), "method": method}
        return minimize(lambda p: p @ p / 2 - p @ z, jnp.ones(8) / 8, **limits)

    def least(z):
        top = np.sort(z[z > -1e3])[::-1]
        shifts = (np.cumsum(top) - 1) / np.arange(1, top.size + 1)
        p = np.maximum(z - shifts[top > shifts][-1], 0)
        return p @ p / 2 - p @ z

    rng = np.random.default_rng(1)
    masks = np.repeat([-1e4, -1e9, -1e20, -1e30, np.finfo(np.float32).min], 40)[:, None]
    is_masked = rng.permuted(np.arange(8) < rng.integers(1, 8, masks.shape), axis=1)
    logits = np.where(is_masked, masks, 0.3 * rng.normal(size=is_masked.shape)).astype(dtype)
    optima = np.array([least(z) for z in logits.astype(float)])
    assert_solved(jax.jit(jax.vmap(sparsemax))(logits), optima)


GRID = np.linspace(0, 1, 7)
PLAIN = {
    "tile": lambda x: jnp.tile(x, 2),
    "subtract": lambda x: x.at[0].subtract(x[1]),
    "diagonal": lambda x: jnp.diag(jnp.diag(x) + x[0]),
    "interp": lambda x: jnp.interp(GRID.astype(x.dtype), jnp.linspace(0, 1, 3), x),
    "gammaln": lambda x: gammaln(x + 3),
}


@pytest.mark.parametrize("name", PLAIN)
def test_what_keeps_the_guess_and_the_kernel(name, dtype, caplog):
    right = np.array([1, 2, 0.5], dtype)

    def misfit(x):
        return jnp.sum((PLAIN[name](x) - PLAIN[name](jnp.asarray(right))) ** 2)

    with caplog.at_level(logging.INFO, "jaxsimplex"):
        solution = minimize(misfit, jnp.ones(3))
    assert is_guessed(parse_problem(misfit, jnp.ones(3), ())) and solution.exact
    assert "The guess runs as one kernel." in caplog.messages and "cuts" not in caplog.text
    np.testing.assert_allclose(solution.x, right, atol=by_precision(dtype, 1e-5, 1e-9))


def test_a_table_that_is_looked_up_at_x_keeps_the_kernel(dtype, caplog):
    def objective(x):
        return jnp.interp(x, jnp.arange(5.0), jnp.array([4.0, 1, 0, 2, 5])).sum()

    with caplog.at_level(logging.INFO, "jaxsimplex"):
        assert_solved(minimize(objective, jnp.zeros(2), bounds=(0, 4)), 0)
    assert "The solve runs as one kernel." in caplog.messages


def test_a_value_that_is_used_twice_at_each_step_is_read_once():
    """Followed back along every path, these 40 layers would take 2**40 steps."""

    def objective(x, weights):
        for _ in range(40):
            weights = weights + jnp.tanh(weights)
        return jnp.sort(x) @ weights

    program = parse_problem(objective, np.zeros(3), (np.ones(3),)).structure.objective.program
    assert all(program.known_value(slot) is None for slot in program.outputs)


def long_chain(length):
    def objective(x):
        total = 0.0
        for k in range(length):
            total += jnp.linalg.norm(x - k) + jnp.abs(x[0] - k) + jnp.exp(x[1]) / (x[2] + k)
        return total

    return objective


@pytest.mark.filterwarnings("ignore:objective will be slow to compile")
def test_the_work_of_reading_a_program_grows_as_its_length_does():
    """Work is counted in lines of the library that are run, so the machine's speed is no matter."""

    def lines_run(length):
        problem = parse_problem(long_chain(length), np.ones(3), ())
        program = dataclasses.replace(problem.structure.objective.program, key=object())
        count = 0

        def tracer(frame, event, argument):
            nonlocal count
            count += 1
            return tracer if "jaxsimplex" in frame.f_globals["__name__"] else None

        sys.settrace(tracer)
        try:
            reading = read(hoist(recast(program, np.dtype(float))[0], True).rest)
            found = choosers_of(reading.program, True), reading.edges.num_poles
            assert reading.plain_data and not (reading.exposed or reading.undone_exponentials)
        finally:
            sys.settrace(None)
        assert len(found[0]) == 2 * length and found[1] == length
        return count

    assert lines_run(80) < 4.2 * lines_run(20)


@pytest.mark.parametrize(
    "square", [lambda x: x**2, lambda x: x**2.0, jnp.square, lambda x: x * x, jax.jit(jnp.square)]
)
def test_every_spelling_of_a_square_is_one_instruction(square):
    program = parse_problem(lambda x: square(x).sum(), np.ones(3), ()).structure.objective.program
    assert [each.name for each in program.instructions] == ["integer_pow", "reduce_sum", "reshape"]


@pytest.mark.parametrize(
    ("function", "num_rules", "num_kinks"),
    [(relu, 0, 1), (jax.nn.relu6, 0, 2), (jax.nn.softplus, 1, 0), (lambda x: xlogy(x, x), 1, 0)],
)
@pytest.mark.parametrize("refine", [False, True])
def test_a_rule_is_opened_only_if_its_kinks_are_real(function, num_rules, num_kinks, refine):
    problem = parse_problem(lambda x: function(x).sum(), np.ones(3), (), refine=refine)
    program = problem.structure.objective.program
    assert sum(each.name == "custom_jvp_call" for each in program.instructions) == num_rules
    assert len(read(program).kinks) == num_kinks


def test_a_negative_fill_value_is_not_taken_for_a_sum_of_squares():
    def ring(x):
        return jnp.abs(jnp.take(x**2, np.array([0, 1, 9]), mode="fill", fill_value=-4.0).sum())

    problem = parse_problem(ring, np.zeros(2), ())
    assert problem.forms.objective.has_kink and not problem.structure.objective.is_plainly_convex
