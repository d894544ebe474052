"""The interior-point method: what it reads, what it proves, its derivatives, and its place."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from scipy.optimize import brentq, linprog, lsq_linear

from benchmarks import derivatives, sweep
from jaxsimplex import Interior, Simplex, Solver, Status, as_optax, batched, minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._backend import platforms
from jaxsimplex._backend.hoisting import hoisting_while
from jaxsimplex._batched.threads import may_block_thread_pool
from jaxsimplex._interior import guess
from jaxsimplex._interior.lifted import sites_by_function
from jaxsimplex._primitives import all_equations
from jaxsimplex._problem.precision import in_dtype
from jaxsimplex._problem.space import prepare
from jaxsimplex._simplex import loop
from tests.helpers import accelerator_path, assert_solved, by_precision

slow = pytest.mark.slow
alone = functools.partial(minimize, method=Interior())
TARGET = np.array([3.0, -0.25, 0.5, -2.0, 0.125, 0.25])
LARGE = np.tile(TARGET, 7) * np.linspace(1, 1.125, 42)


def shrunk(target, amount=1.0):
    return np.sign(target) * np.maximum(np.abs(target) - amount, 0)


def group_shrunk(target, amount=1.0):
    pairs = target.reshape(-1, 2)
    return (pairs * np.maximum(1 - amount / np.hypot(*pairs.T), 0)[:, None]).ravel()


def prox(penalty, target, **options):
    return minimize(lambda x: jnp.sum((x - target) ** 2) / 2 + penalty(x), 0 * target, **options)


def l1(x):
    return jnp.abs(x).sum()


def huber(z):
    return jnp.where(jnp.abs(z) <= 1, z**2 / 2, jnp.abs(z) - 0.5)


def scanned(term, x):
    return lax.scan(lambda total, each: (total + term(each), None), jnp.zeros((), x.dtype), x)[0]


def pairs(x):
    return x.reshape(-1, 2)


ABSOLUTE = {
    "abs": l1,
    "max": lambda x: jnp.maximum(x, -x).sum(),
    "min": lambda x: -jnp.minimum(x, -x).sum(),
    "relu": lambda x: (jax.nn.relu(x) + jax.nn.relu(-x)).sum(),
    "reduce_min": lambda x: -jnp.stack([x, -x, x / 2]).min(0).sum(),
    "masked": lambda x: jnp.stack([x, -x, jnp.full_like(x, -jnp.inf)], 1).max(1).sum(),
    "nested": lambda x: jax.nn.relu(jnp.maximum(jnp.abs(x), x / 2) + 1).sum(),
    "scan": lambda x: scanned(jnp.abs, x),
    "cond": lambda x: lax.cond(jnp.arange(2).sum() > 0, l1, lambda x: 2 * l1(x), x),
    "norms of one": lambda x: jnp.linalg.norm(x[:, None], axis=1).sum(),
}
GROUPS = {
    "norm": lambda x: jnp.linalg.norm(pairs(x), axis=1).sum(),
    "sum of squares": lambda x: jnp.sqrt(x[::2] ** 2 + x[1::2] ** 2).sum(),
    "weights": lambda x: jnp.sqrt(pairs(x) ** 2 @ jnp.full(2, 4.0)).sum() / 2,
    "mean": lambda x: (jnp.mean(pairs(x) ** 2, 1) * 2) ** 0.5 @ jnp.ones(3),
    "quadratic forms": lambda x: sum(jnp.sqrt(p @ jnp.eye(2) @ p) for p in pairs(x)),
    "hypot": lambda x: jnp.hypot(x[::2], x[1::2]).sum(),
    "complex": lambda x: jnp.abs(lax.complex(x[::2], x[1::2])).sum(),
    "segments": lambda x: jnp.sqrt(jax.ops.segment_sum(x**2, np.arange(6) // 2, 3)).sum(),
    "product in a scan": lambda x: scanned(lambda pair: jnp.sqrt(pair @ pair), pairs(x)),
}
HUBER = {
    "where": huber,
    "optax": optax.huber_loss,
    "clip": lambda z: jnp.clip(z, -1, 1) * (z - jnp.clip(z, -1, 1) / 2),
    "a difference": lambda z: (z**2 - jax.nn.relu(jnp.abs(z) - 1) ** 2) / 2,
    "kinks that cancel": lambda z: jnp.abs(z) + jnp.maximum(1 - jnp.abs(z), 0) ** 2 / 2,
}


def quick_only(names, *quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in names]


@pytest.mark.parametrize("name", quick_only(ABSOLUTE, "abs"))
def test_each_spelling_of_abs_gives_exact_zeros(name, dtype):
    solution = prox(ABSOLUTE[name], TARGET.astype(dtype), method=Interior())
    assert solution.exact and solution.num_steps < 30
    np.testing.assert_allclose(solution.x, shrunk(TARGET), rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", quick_only(GROUPS, "norm"))
def test_each_spelling_of_a_norm_gives_exact_zeros(name):
    solution = prox(GROUPS[name], TARGET, method=Interior())
    assert solution.exact and solution.num_steps < 30
    np.testing.assert_allclose(solution.x, group_shrunk(TARGET), rtol=1e-11, atol=0)


@pytest.mark.parametrize("name", quick_only(HUBER))
def test_hubers_loss_from_a_start_where_it_has_no_curvature(name):
    data = 50 + 3 * np.random.default_rng(0).standard_t(2, (41, 3))
    solution = alone(lambda x: HUBER[name](data - x[None]).sum(), np.zeros(3))
    right = [brentq(lambda m, c=c: np.clip(c - m, -1, 1).sum(), 0, 99, xtol=1e-14) for c in data.T]
    assert solution.exact and solution.num_steps < 30
    np.testing.assert_allclose(solution.x, right, rtol=1e-11)


@slow
@pytest.mark.parametrize("name", [name for name in HUBER if name != "clip"])
def test_hubers_loss_where_the_residuals_are_far_beyond_its_bend(name, dtype):
    """Its slopes are the clipped residuals, so those must be orthogonal to every column."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(16, 120, 30)).astype(dtype)
    b = A @ rng.normal(size=30) + rng.standard_t(2, (16, 120))
    b = (b * np.logspace(0, 5, 16)[:, None]).astype(dtype)

    def fit(A, b):
        return alone(lambda x: HUBER[name](A @ x - b).sum(), np.zeros(30, dtype))

    solution = jax.vmap(fit)(A, b)
    assert solution.exact.all() and solution.num_steps.max() < 35
    residuals = np.einsum("bij,bj->bi", A.astype(float), np.asarray(solution.x, float)) - b
    slopes = np.einsum("bij,bi->bj", A, np.clip(residuals, -1, 1))
    assert np.all(abs(slopes).max(1) < 1e3 * np.finfo(dtype).eps * abs(b).mean(1))


@slow
@pytest.mark.parametrize(("quantile", "least_trend"), [(0.5, -np.inf), (0.9, -np.inf), (0.5, 0)])
def test_x_stays_near_where_a_redundant_column_meets_a_timestamp(quantile, least_trend, dtype):
    """The groups sum to the intercept. Far along that direction, a rounded x is no solution."""
    rng = np.random.default_rng(0)
    times, groups = rng.normal(size=(6, 150, 1)), rng.integers(8, size=(6, 150))
    A = np.concatenate([1.75e9 + 1e6 * times, 0 * times + 1, np.eye(8)[groups]], 2).astype(dtype)
    b = (40 + 3 * times[..., 0] + groups + rng.standard_t(2, groups.shape)).astype(dtype)

    def loss(x, A, b):
        residuals = b - A @ x
        return (abs(residuals) / 2 + (quantile - 0.5) * residuals).sum()

    def fit(A, b):
        bounds = np.r_[least_trend, np.full(9, -np.inf)], None
        return alone(loss, np.zeros(10, dtype), (A, b), bounds=bounds)

    solution = jax.vmap(fit)(A, b)
    assert solution.exact.all() and abs(solution.x).max() < 1e5
    for x, rows, targets in zip(np.asarray(solution.x, float), A.astype(float), b, strict=True):
        centred = np.c_[(rows[:, 0] - 1.75e9) / 1e6, rows[:, 2:]]
        dual = linprog(-targets, A_eq=centred.T, b_eq=np.zeros(9), bounds=(quantile - 1, quantile))
        assert loss(x, rows, targets) == pytest.approx(-dual.fun, by_precision(dtype, 1e-3, 1e-8))


@slow
def test_an_exact_huber_fit_has_the_derivative_of_least_squares():
    """Every residual is zero, where the path has a kink that the loss does not."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 10)) * rng.uniform(0.1, 3, (40, 1))

    def fit(b):
        return alone(lambda x: optax.huber_loss(A @ x - b).sum(), np.zeros(10)).x

    np.testing.assert_allclose(jax.jacobian(fit)(A @ np.arange(10.0)), np.linalg.pinv(A), atol=1e-9)


@pytest.mark.parametrize(
    ("loss", "count"),
    [
        (lambda z: optax.huber_loss(z()).sum() + huber(2 * z()).sum(), 2),
        (lambda z: jnp.where(jnp.abs(r := z()) < 1, 0.5 * r * r, jnp.abs(r) - 0.5).sum(), 1),
        (lambda z: jnp.where(jnp.abs(z()) < 1, z() ** 2 / 2, jnp.abs(z()) - 0.5).sum(), 0),
        (lambda z: jnp.where(jnp.abs(r := z()) < 1, r**2 + r, 2 * jnp.abs(r) - 1 + r).sum(), 0),
        (lambda z: huber(z()).max(), 0),
    ],
    ids=["two losses", "a product", "residuals computed twice", "not even", "under a site"],
)
def test_which_losses_get_a_level_on_the_path(loss, count):
    problem = parse_problem(lambda x: loss(lambda: x - 1), np.zeros(4), ())
    on_path = sites_by_function(problem.with_structure(is_on_path=True))["objective"]
    assert len(on_path.even_losses) == count


def test_a_loss_whose_residuals_are_printed_is_solved():
    """A debugging callback reads the residuals, and has no result."""

    def watched(x):
        residuals = x - np.arange(4.0)
        jax.debug.callback(lambda _: None, residuals)
        return huber(residuals).sum()

    np.testing.assert_allclose(alone(watched, np.zeros(4)).x, np.arange(4), atol=1e-12)


@slow
@pytest.mark.parametrize("is_hidden", [False, True])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_kink_that_another_cancels_holds_nothing(is_hidden, bounds):
    """The penalty is z² + 1/4 near zero. If z is scaled, the two kinks do not look alike."""

    def solve(target):
        def objective(x):
            z = x[0] - x[1]
            inner = jnp.abs(2 * z) / 2 if is_hidden else jnp.abs(z)
            return jnp.sum((x - target) ** 2) + jnp.abs(z) + jnp.maximum(0.5 - inner, 0) ** 2

        return alone(objective, np.ones(2), bounds=bounds)

    targets = np.random.default_rng(0).uniform(-0.2, 0.2, (64, 2))
    solution, root = jax.vmap(solve)(targets), np.array([[1.0, 0], [0, 1], [1, -1]])
    limits = (-np.inf if bounds is None else 0, np.inf)
    right = np.array([lsq_linear(root, [*t, 0], limits, "bvls").x for t in targets])
    np.testing.assert_allclose(solution.x[solution.success], right[solution.success], atol=1e-9)
    assert is_hidden or solution.exact[right.min(1) != 0].all()


@slow
def test_a_tie_that_is_far_weaker_than_the_objective_is_judged_by_its_own_curvature():
    def solve(target):
        solution = prox(lambda x: 1e12 + l1(x), target, method=Interior())
        return solution.x.sum(), solution

    targets = 1 + np.outer([1e-3, 1e-5, 1e-7], TARGET)
    slopes, solution = jax.vmap(jax.grad(solve, has_aux=True))(targets)
    assert solution.exact.all()
    np.testing.assert_allclose(slopes, targets > 1, atol=1e-6)


@slow
@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (lambda x: l1(x) + jnp.sum(jnp.abs(x) ** 1.5), lambda t: 1 + 1.5 * t**0.5),
        (lambda x: jnp.sum((t := jnp.abs(x)) + t**1.5), lambda t: 1 + 1.5 * t**0.5),
        (lambda x: jnp.sum((t := jnp.abs(x)) * (1 + t)), lambda t: 1 + 2 * t),
        (lambda x: l1(x) + jnp.linalg.norm(x[:0]) + scanned(jnp.abs, x[:0]), lambda t: 1),
    ],
    ids=["a power beside it", "a power of it", "a product", "empty kinks"],
)
def test_abs_with_other_terms_still_gives_exact_zeros(penalty, slope):
    solution = prox(penalty, TARGET, method=Interior())
    sizes = [brentq(lambda t, c=c: t + slope(t) - c, 0, c) if c > 1 else 0 for c in abs(TARGET)]
    assert solution.exact
    np.testing.assert_allclose(solution.x, np.sign(TARGET) * sizes, rtol=1e-9, atol=0)


@slow
def test_kinks_under_logsumexp():
    """By symmetry, the residuals that are largest balance at zero."""
    data = np.random.default_rng(0).normal(size=(20, 8))
    solution = alone(
        lambda x: jax.nn.logsumexp(jnp.abs(np.r_[data, -data] @ x - 1)) + l1(x) / 100, np.ones(8)
    )
    assert_solved(solution, 1 + np.log(40))


@slow
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_covariance_that_rounding_has_left_indefinite(dtype):
    """The assets move as one, so the safest of them is the safest mix."""
    loadings = np.linspace(1, 1.7, 12)
    covariance = np.outer(loadings, loadings).astype(dtype)
    assert np.linalg.eigvalsh(covariance.astype(float))[0] < -1e-9
    solution = alone(
        lambda x: jnp.sqrt(x @ covariance @ x),
        np.ones(12, dtype),
        equalities=lambda x: x.sum() - 1,
        bounds=(0, None),
    )
    assert_solved(solution, 1)


@slow
def test_a_p_norm_is_left_plain_and_is_smooth_away_from_zero():
    solution = alone(
        lambda x: jnp.linalg.norm(jnp.stack([x - TARGET, x + TARGET]).ravel(), 3), TARGET
    )
    assert_solved(solution, 2 ** (1 / 3) * np.linalg.norm(TARGET, 3))


@slow
def test_the_root_of_a_quadratic_form_has_derivatives_on_and_off_its_kink():
    """The form is a multiple of the identity, so the penalty shrinks x toward a center."""

    def by_solve(numbers):
        center, Q = numbers[:-1], numbers[-1] ** 2 * jnp.eye(6)
        return prox(
            lambda x: jnp.sqrt((x - center) @ Q @ (x - center)), TARGET, method=Interior()
        ).x

    def closed_form(numbers):
        away = TARGET - numbers[:-1]
        return TARGET - away * jnp.minimum(numbers[-1] / jnp.linalg.norm(away), 1)

    numbers = np.c_[np.ones((2, 6)) / 3, [0.5, 9]]
    found, right = (jax.vmap(jax.jacfwd(each))(numbers) for each in (by_solve, closed_form))
    np.testing.assert_allclose(found, right, atol=1e-8)


@slow
def test_kinks_that_feed_each_other_along_a_scan():
    """A queue, whose length is the least q with q >= 0 and q >= the last q + arrivals - service."""
    arrivals = np.random.default_rng(0).uniform(0, 2, 30)
    prices = 2 + 1.5 * np.sin(np.arange(30.0))

    def cost(service):
        step = lambda queue, change: (jax.nn.relu(queue + change),) * 2  # noqa: E731
        return prices @ service + 0.5 * lax.scan(step, jnp.zeros(()), arrivals - service)[1].sum()

    rows = np.c_[-np.eye(30), np.eye(30, k=-1) - np.eye(30)]
    right = linprog(
        np.r_[prices, np.full(30, 0.5)], rows, -arrivals, bounds=[(0, 2)] * 30 + [(0, None)] * 30
    )
    solution = alone(cost, np.zeros(30), bounds=(0, 2))
    assert_solved(solution, right.fun)
    assert solution.exact and solution.num_steps < 40


@slow
def test_weights_may_be_traced_or_zero_and_a_negative_one_claims_nothing():
    weights = np.array([[1.0, 0, 0.25, 3, 0, 1], [1, 1, 1, -1, 1, 1]])
    solution = jax.vmap(lambda w: prox(lambda x: w @ jnp.abs(x), TARGET, method=Interior()))(
        weights
    )
    np.testing.assert_allclose(solution.x[0], shrunk(TARGET, weights[0]), rtol=1e-12)
    assert solution.success.tolist() == [True, False] and solution.lower_bound[1] == -np.inf


@slow
def test_first_and_second_derivatives(dtype):
    def x_of(target, amount):
        norms = GROUPS["norm"]
        return prox(lambda x: amount * norms(x), target, method=Interior()).x

    def closed_form(target, amount):
        shares = jnp.maximum(1 - amount / jnp.linalg.norm(pairs(target), axis=1), 0)
        return (pairs(target) * shares[:, None]).ravel()

    def both_orders(function):
        first = jax.jacrev(function, (0, 1))
        return jax.jit(lambda *at: (first(*at), jax.jacfwd(first)(*at)))(TARGET.astype(dtype), 1.0)

    close = functools.partial(np.testing.assert_allclose, atol=by_precision(dtype, 1e-5, 1e-9))
    jax.tree.map(close, both_orders(x_of), both_orders(closed_form))


@slow
def test_multipliers_are_the_values_slopes_with_pins_and_a_redundant_equality():
    """x is (1.5, 1, 0, 2, 0.5): by a row, free, on a bound, pinned, and free."""
    target, upper = np.array([5.0, 2, -3, 7, 1.5]), np.array([9.0, 9, 9, 2, 9])

    def solve(limit, total, lower, upper):
        rows = {"constraints": lambda x: x[0] - limit}
        rows["equalities"] = lambda x: (x.sum() - total) * np.array([1.0, 2])
        options = {"bounds": (lower, upper), "multipliers": True, "method": Interior(), **rows}
        solution = prox(lambda x: 0.0, target, **options)
        return solution.value, solution

    at = 1.5, 5.0, np.array([0.0, 0, 0, 2, 0]), upper
    slopes, solution = jax.grad(solve, (0, 1, 2, 3), has_aux=True)(*at)
    (row, equalities, lower, upper), close = solution.multipliers, np.testing.assert_allclose
    close(solution.x, [1.5, 1, 0, 2, 0.5], rtol=1e-12)
    close([row, equalities @ np.array([1.0, 2]), -slopes[0], -slopes[1]], [2.5, 1, 2.5, 1])
    close(np.stack([lower, slopes[2]]), [[0, 0, 4, 0, 0]] * 2, atol=1e-12)
    close(np.stack([upper, -slopes[3]]), [[0, 0, 0, 4, 0]] * 2, atol=1e-12)


@slow
def test_a_function_is_never_evaluated_outside_the_bounds():
    seen = []

    def entropy(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), lax.stop_gradient(x))
        return x @ jnp.log(x) - TARGET @ x

    solution = alone(entropy, np.zeros(6), bounds=(0, 1), equalities=lambda x: x.sum() - 1)
    jax.effects_barrier()
    np.testing.assert_allclose(solution.x, np.exp(TARGET) / np.exp(TARGET).sum(), rtol=1e-11)
    assert len(seen) > 5 and np.min(seen) >= 0 and np.max(seen) <= 1


@slow
@pytest.mark.parametrize(
    "kind",
    [
        "lp",
        "cone",
        "piecewise",
        "far columns, absolute",
        "whole numbers in any unit",
        "mean day",
        "weak ridge",
    ],
)
def test_a_slice_of_the_sweep(kind, dtype):
    problems = sweep.draw(kind, 12, 12, 5)[0]
    results = list(sweep.judged(kind, problems, dtype.name, "interior"))
    assert not any(found.get(fault) for found, _ in results for fault in sweep.FAULTS)
    solvable = [s for (_, s), (_, truth) in zip(results, problems, strict=True) if not truth.status]
    assert np.mean([solution.exact for solution in solvable]) > 0.9


@slow
@pytest.mark.parametrize("size", [30, 100])
def test_stiff_hinges_have_accurate_derivatives(size):
    errors, solutions = derivatives.errors("hinges", size, 32, 338207, "float64")
    assert solutions.exact.all() and errors.max() < 1e-6


@slow
def test_a_row_that_an_equality_holds_at_its_limit():
    """A full battery must end as it began, so no point is strictly inside its last limit.

    The multipliers then grow along the path, and in one case in 400 their rounding exceeds `tol`.
    """
    rng, hours = np.random.default_rng(0), np.arange(48)
    load, plugged = np.round(200 + 120 * np.sin(hours / 8)), rng.random(48) > 0.15

    def plan(prices):
        return alone(
            lambda u: prices @ u + 0.004 * l1(u) + 0.05 * jnp.max(load + u) + 1e-4 * u @ u,
            np.zeros(48),
            constraints=[jnp.cumsum, lambda u: -800 - jnp.cumsum(u)],
            equalities=jnp.sum,
            bounds=(-100.0 * plugged, 100.0 * plugged),
        )

    assert jax.vmap(plan)(0.04 + 0.005 * rng.normal(size=(2048, 48))).exact.mean() > 0.998


def store(prices, capacity, first, limit_as, **options):
    """Buy and sell through a store that must end at the level it began with."""

    def cost(u):
        return prices @ u + 0.01 * l1(u) + 1e-5 * u @ u

    if limit_as == "bound":
        return minimize(
            lambda levels: cost(jnp.diff(levels, prepend=first)),
            0 * prices,
            equalities=lambda levels: levels[-1] - first,
            bounds=(0, capacity),
            **options,
        )
    return minimize(
        cost,
        0 * prices,
        constraints=lambda u: jnp.stack([first + u.cumsum() - capacity, -first - u.cumsum()]),
        equalities=jnp.sum,
        bounds=(-250, 250),
        **options,
    )


@slow
@pytest.mark.parametrize("limit_as", ["row", "bound"])
def test_a_limit_that_an_equality_implies_does_not_inflate_the_gradient(limit_as, dtype):
    """The last limit of a store that ends full could take any multiplier, however large."""
    prices = np.where(np.arange(30) % 10 < 5, 0.21, 0.04).astype(dtype)

    def value(sizes):
        solution = store(prices, *sizes, limit_as, method=Interior())
        return solution.value, solution.exact

    slopes, exact = jax.grad(value, has_aux=True)(np.array([500, 500], dtype))
    # A unit more earns the spread, less two fees and the wear at 100 an hour. The first of the
    # three cycles is limited by the first level, and the other two by the capacity.
    margin = 0.17 - 2 * 0.01 - 2 * 2e-5 * 100
    assert exact
    np.testing.assert_allclose(slopes, [-2 * margin, -margin], rtol=1e-5)


@slow
@pytest.mark.parametrize("limit_as", ["row", "bound"])
def test_a_full_store_stays_idle_if_no_spread_pays_its_fees(limit_as, dtype):
    prices = np.random.default_rng(0).uniform(0.1, 0.115, (128, 30)).astype(dtype)
    plans = jax.vmap(lambda p: store(p, 500.0, 500.0, limit_as, method=Interior(), refine=True))
    solutions = plans(prices)
    assert solutions.exact.all()
    np.testing.assert_array_equal(solutions.x, 500 if limit_as == "bound" else 0)


@slow
def test_a_failure_keeps_a_feasible_start():
    solution = prox(l1, TARGET, constraints=lambda x: 1e3 * x, method=Interior(), max_steps=1)
    assert solution.status == Status.MAX_STEPS and solution.violation == 0
    assert solution.value <= TARGET @ TARGET / 2


@slow
def test_tied_pieces_with_equal_multipliers_may_swap_the_lead():
    problems = [each for each in sweep.draw("piecewise", 60, 6, 5)[0] if not each[1].status]
    assert all(
        found.exact for _, found in sweep.judged("piecewise", problems, "float64", "interior")
    )


@slow
@pytest.mark.parametrize("kind", ["weak ridge", "far columns in any unit", "kinks"])
def test_untidy_derivatives_are_right(kind, dtype):
    errors, solutions = derivatives.errors(kind, 8, 32, 3, dtype.name, method=Interior())
    assert solutions.exact.mean() > 0.7 and not np.any(errors > derivatives.TOLERANCES[dtype.name])


@slow
def test_differentiation_chooses_it_as_refine_does(dtype):
    """A plain solve of these is by the cuts, after which the polish verifies only about half."""
    errors, solutions = derivatives.errors("far columns in any unit", 30, 16, 3, dtype.name)
    assert solutions.exact.all() and np.all(errors <= derivatives.TOLERANCES[dtype.name])


@slow
@pytest.mark.parametrize("loss", [jnp.abs, jnp.square])
def test_a_penalty_that_is_too_faint_to_see_leaves_no_wrong_x_exact(loss, dtype):
    """The fit is exact on a whole subspace, and the penalty picks the least 1-norm out of that."""
    rng = np.random.default_rng(4)
    A = (rng.normal(size=(20, 30)) + rng.uniform(0, 5, 30)).astype(dtype)
    b, weights = (A @ rng.normal(size=30)).astype(dtype), np.logspace(-3, -16, 27, dtype=dtype)
    least = linprog(np.ones(60), A_eq=np.c_[A, -A], b_eq=b).fun

    def solve(weight):
        return alone(lambda x: loss(A @ x - b).sum() + weight * l1(x), np.zeros(30, dtype))

    solution = jax.jit(jax.vmap(solve))(weights)
    norms = np.abs(solution.x).sum(1)
    assert solution.exact[0] and solution.success[-1]
    assert np.all(norms[np.asarray(solution.exact)] < least * (1 + 1e-5))


KERNEL_WEIGHTED = {
    "outside": lambda weights, residuals: weights @ jnp.abs(residuals),
    "inside": lambda weights, residuals: jnp.abs(weights * residuals).sum(),
    "as norms": lambda weights, r: weights @ jnp.linalg.norm(jnp.stack([0.6 * r, 0.8 * r]), axis=0),
}


@slow
@pytest.mark.parametrize("spelling", KERNEL_WEIGHTED)
def test_a_local_fit_whose_weights_fall_to_nothing(spelling, dtype):
    """The gradient of a least-absolute-deviations fit by its targets is the dual solution."""
    rng = np.random.default_rng(6)
    A, b = rng.normal(size=(200, 12)).astype(dtype), rng.standard_t(3, 200).astype(dtype)
    weights = np.append(np.exp(-(np.linspace(0, 8, 190) ** 2)), np.zeros(10)).astype(dtype)
    dual = linprog(-b, A_eq=A.T, b_eq=np.zeros(12), bounds=np.c_[-weights, weights])

    def value(b):
        solution = alone(lambda x: KERNEL_WEIGHTED[spelling](weights, A @ x - b), 0 * A[0])
        return solution.value, solution

    gradient, solution = jax.grad(value, has_aux=True)(b)
    assert solution.exact
    np.testing.assert_allclose(solution.value, -dual.fun, rtol=1e-6)
    np.testing.assert_allclose(gradient, dual.x, atol=1e-5)


@slow
def test_faint_kinks_are_harmless_where_the_others_hold_x():
    """A median, among samples whose weights have all but underflowed, and with a flat direction."""
    samples, weights = np.arange(9.0), np.array([1e-30, 1e-14, 1, 1, 1, 1e-18, 1e-13, 1e-40, 0])
    solution = alone(lambda x: weights @ jnp.abs(x.sum() - samples), np.zeros(2))
    assert solution.exact and abs(solution.x.sum() - 3) < 1e-12


@slow
def test_a_faint_duplicate_of_the_median_takes_no_share_of_its_gradient(dtype):
    def median(samples):
        weights = np.array([1, 1e-13, 1, 1e-20, 1], dtype)
        return alone(lambda x: weights @ jnp.abs(x - samples), dtype.type(0)).x

    gradient = jax.grad(median)(np.array([1, 3, 3, 3, 5], dtype))
    np.testing.assert_allclose(gradient, [0, 0, 1, 0, 0], atol=1e-6)


@slow
def test_in_float32_arithmetic_it_solves_and_claims_no_exactness():
    solution = prox(l1, TARGET.astype(np.float32), method=Interior(), dtype=np.float32)
    assert_solved(solution, np.sum((shrunk(TARGET) - TARGET) ** 2) / 2 + 3)
    assert not solution.exact


@slow
def test_a_spoiled_path_proves_no_false_bound(monkeypatch):
    """The finish is handed any point and any active pieces, and is told that they are near."""
    follow = guess.follow_path

    def solve(key):
        def spoiled(*arguments):
            path, keys = follow(*arguments), jax.random.split(key, 2)
            flips = [
                jax.random.bernoulli(keys[0], 0.3, each.shape) for each in path.best.are_active
            ]
            x = path.best.x + jax.random.normal(keys[1], (6,))
            are_active = list(map(jnp.logical_xor, path.best.are_active, flips))
            return path._replace(best=path.best._replace(x=x, are_active=are_active))

        monkeypatch.setattr(guess, "follow_path", spoiled)
        problem = parse_problem(
            lambda x: l1(x - TARGET), np.zeros(6), (), constraints=lambda x: l1(x) - 2
        )
        problem = in_dtype(jax.tree.map(jnp.asarray, problem), np.dtype(float))
        found = guess.interior_guess.__wrapped__(problem, prepare(problem)[0], jnp.ones((), bool))
        return jnp.where(found.gap < jnp.inf, found.value - found.gap, -jnp.inf)

    bounds = jax.jit(lambda keys: lax.map(solve, keys))(jax.random.split(jax.random.key(0), 300))
    optimum = np.abs(TARGET).sum() - 2
    assert bounds.max() <= optimum and np.mean(bounds > optimum - 1e-6) > 0.05


def awkward(least, tilt, scale, method):
    def cost(x):
        return scale * jnp.sum((x - LARGE) ** 2) / 2 + l1(x) + tilt * x[0]

    rows = lambda x: jnp.stack([least - x[1:].sum(), x[1:].sum() - 100])  # noqa: E731
    return minimize(cost, jnp.zeros(42), constraints=rows, method=method, multipliers=True)


AWKWARD = np.array([[-100.0, 0, 1], [101, 0, 1], [-100, -2, 0], [-100, 0, np.nan]]).T


@slow
def test_alone_it_admits_what_the_cuts_would_prove():
    solution = jax.vmap(functools.partial(awkward, method=Interior()))(*AWKWARD)
    admissions = [Status.PRECISION_LIMIT, Status.PRECISION_LIMIT, Status.NON_FINITE]
    assert solution.status.tolist() == [Status.OPTIMAL, *admissions]
    assert np.all(solution.lower_bound[1:] == -np.inf) and solution.value[2] < 0
    with pytest.raises(RuntimeError, match=r"Interior\(\).*default"):
        solution.raise_for_status()
    assert prox(l1, TARGET, method=Interior(), max_steps=3).status == Status.MAX_STEPS


@slow
@pytest.mark.parametrize("path", [contextlib.nullcontext, accelerator_path])
def test_by_default_the_cuts_give_every_other_status(path):
    with path():
        solution = jax.jit(jax.vmap(functools.partial(awkward, method=Simplex())))(*AWKWARD)
    verdicts = [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.NON_FINITE]
    assert solution.status.tolist() == verdicts and solution.num_steps[0] < 30
    np.testing.assert_allclose(solution.x[0], shrunk(LARGE), rtol=1e-12)
    np.testing.assert_allclose(solution.multipliers.constraints[1], [0.5, 0.5], rtol=1e-6)


@slow
def test_a_solve_that_the_cuts_finish_has_estimated_multipliers_and_no_derivative():
    def solve(weight):
        """With a weight of -1 the function is the same, but one of its kinks is concave."""
        penalty = lambda x: (1 - weight) * l1(x) + weight * l1(x)  # noqa: E731
        solution = prox(penalty, LARGE, constraints=lambda x: x[0] - 1, multipliers=True)
        return solution.x[3], solution

    slopes, solution = jax.vmap(jax.grad(solve, has_aux=True))(np.array([0.5, -1]))
    assert solution.success.all() and solution.exact.tolist() == [True, False]
    assert abs(slopes[0]) < 1e-12 and np.isnan(slopes[1])
    np.testing.assert_allclose(solution.multipliers.constraints, 1, rtol=1e-2)


@slow
def test_the_cuts_are_not_traced_while_the_guess_succeeds(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(loop, "run_round", None)
    assert prox(l1, LARGE).exact
    targets = np.outer(np.linspace(1, 2, 9), LARGE)
    np.testing.assert_allclose(
        batched(lambda t: prox(l1, t).x)(targets), shrunk(targets), rtol=1e-12
    )


@slow
def test_a_batch_and_its_gradient_may_use_every_core_and_be_exported():
    gradient = jax.jit(jax.vmap(jax.grad(lambda t: prox(l1, t, method=Interior()).x.sum())))
    targets = np.outer(np.linspace(1, 1.5, 9), LARGE)
    assert not may_block_thread_pool(gradient.trace(targets).jaxpr)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 42"), float)
    exported = jax.export.export(gradient, platforms=["cpu", "cuda"])(shape)
    np.testing.assert_allclose(exported.call(targets), np.abs(targets) > 1, atol=1e-12)


def begins(objective, size=42, **options):
    return parse_problem(objective, np.zeros(size), (), **options).structure.is_interior


def test_a_gpu_begins_with_it_sooner_but_never_on_a_small_problem(monkeypatch):
    monkeypatch.setitem(platforms._KINDS, "cpu", platforms.GPU)
    assert begins(l1) and begins(jnp.sum) and begins(lambda x: x @ x, 120)
    assert not begins(l1, 25) and not begins(lambda x: x @ x) and not begins(l1, dtype="float32")


@pytest.mark.usefixtures("on_cpu")
def test_which_problems_begin_with_it():
    def lasso(x):
        return x @ x + l1(x - 1)

    assert begins(lasso) and begins(l1, 300) and begins(lambda x: huber(x).sum())
    assert begins(lambda x: x @ x, constraints=lambda x: l1(x) - 1)
    assert begins(l1, refine=True) and begins(l1, multipliers=True)
    assert not begins(l1, 8, refine=True)
    assert not begins(l1, constraints=lambda x: -jnp.log(x[0]), refine=True)
    assert not begins(lasso, 8) and not begins(l1) and not begins(lambda x: x @ x)
    assert not begins(lasso, equalities=lambda x: x[:30]) and not begins(lasso, history=5)
    assert not begins(lasso, method=Simplex(newton=False))
    assert not begins(lambda x: lasso(x) + jnp.sort(x)[-1])
    assert not begins(lambda x: x @ x + jnp.linalg.norm(pairs(x), 3, axis=1).sum())


@pytest.mark.parametrize(
    ("objective", "lifted", "plain"),
    [
        (lambda x: jnp.abs(x).max(), ["abs", "reduce_max"], []),
        (lambda x: jax.nn.logsumexp(x) + jnp.sum(jnp.abs(x) ** 2), [], []),
        (lambda x: optax.huber_loss(x).sum() + l1(x), ["abs"], ["abs", "min"]),
        (lambda x: jnp.linalg.norm(jax.nn.relu(x)), ["sqrt"], ["max"]),
        (lambda x: jnp.hypot(x[0], x[1]), ["mul"], []),
    ],
)
def test_which_kinks_are_lifted(objective, lifted, plain):
    sites = sites_by_function(parse_problem(objective, np.zeros(4), ()))["objective"]
    names = [[kink.instruction.name for kink in each.values()] for each in sites[:2]]
    assert names == [lifted, plain] and not sites.obstacle


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.sort(x)[-1], "sort"),
        (lambda x: lax.cummax(x).sum(), "cummax"),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[-1], "eigh"),
        (lambda x: jnp.where(x > 0, x, -2 * x).sum() + x @ x, "gt"),
        (lambda x: jnp.abs(jnp.fft.fft(x)).sum(), "fft"),
    ],
)
def test_what_it_cannot_read_is_named(function, name):
    with pytest.raises(TypeError, match=f"`{name}` at .*test_interior.py.* in objective"):
        alone(function, np.zeros(4))
    with pytest.raises(TypeError, match=f"`{name}` at .* in constraints.*leave method out"):
        alone(l1, np.zeros(4), constraints=function)


def test_it_makes_no_cuts_to_record_or_to_step():
    with pytest.raises(ValueError, match="history"):
        alone(l1, np.zeros(4), history=5)
    for make in (functools.partial(Solver, l1, np.zeros(4)), functools.partial(as_optax, 1.0)):
        with pytest.raises(TypeError, match="method must be"):
            make(method=Interior())


def test_a_hoisting_loop_keeps_only_what_changes():
    def powers(A):
        identity = jnp.eye(3)
        step = lambda now: (now[0] + 1, now[1] @ (identity @ jnp.exp(A) @ identity))  # noqa: E731
        return hoisting_while(lambda now: now[0] < 3, step, (0, A), identity)[1]

    A = np.arange(9.0).reshape(3, 3) / 9
    np.testing.assert_allclose(powers(A), A @ np.linalg.matrix_power(np.exp(A), 3))
    equations = jax.make_jaxpr(powers)(A)
    (loop,) = (each for each in equations.eqns if each.primitive.name == "while")
    inside = [each.primitive.name for each in all_equations(loop.params["body_jaxpr"])]
    assert "exp" not in inside
    assert [each.primitive.name for each in all_equations(equations)].count("dot_general") == 1
