"""`exact`, and the pieces behind it: each way to choose, against a closed form."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks import derivatives
from jaxsimplex import batched, minimize
from tests.helpers import bowl, by_precision


def jacobian_and_solution(solve, data):
    return jax.jit(jax.jacrev(lambda data: ((found := solve(data)).x, found), has_aux=True))(data)


def nearest(term, **options):
    return lambda c: minimize(lambda x: jnp.sum((x - c) ** 2) / 2 + term(x), 0 * c, **options)


def assert_follows(solve, closed_form, data, is_exact=True):
    slopes, solution = jacobian_and_solution(solve, data)
    assert solution.success and solution.exact == is_exact
    tolerance = by_precision(data.dtype, 1e-5, 1e-10) if is_exact else 1e-5
    np.testing.assert_allclose(solution.x, closed_form(data), atol=tolerance)
    np.testing.assert_allclose(slopes, jax.jacfwd(closed_form)(data), atol=10 * tolerance)
    return solution


@pytest.mark.parametrize(
    "bounds",
    [None]
    + [
        pytest.param(bounds, marks=pytest.mark.slow)
        for bounds in ((None, None), (-np.inf, None), (None, np.inf))
    ],
)
def test_absent_bounds_are_infinite_ones(bounds, dtype):
    """Only the first two leave out the code for bounds."""
    c, options = np.array([2, -0.5, -3], dtype), {"bounds": bounds, "multipliers": True}
    shrunk = assert_follows(
        nearest(lambda x: jnp.abs(x).sum(), **options), lambda c: c - jnp.clip(c, -1, 1), c
    )
    in_ball = nearest(lambda x: 0, constraints=lambda x: jnp.linalg.norm(x) - 1, **options)
    projected = assert_follows(in_ball, lambda c: c / jnp.linalg.norm(c), c)
    np.testing.assert_allclose(projected.multipliers.constraints, np.linalg.norm(c) - 1, 1e-5)
    for found in (shrunk.multipliers, projected.multipliers):
        assert not found.lower.any() and not found.upper.any()


ruled_abs = jax.custom_vjp(jnp.abs)
ruled_abs.defvjp(lambda x: (abs(x), x), lambda x, g: (jnp.sign(x) * g,))
ruled_max = jax.custom_jvp(lambda x: x.max())
ruled_max.defjvp(lambda p, t: (ruled_max(*p), jnp.mean(t[0], where=p[0] == ruled_max(*p))))
hidden_abs = jax.custom_jvp(lambda x: lax.stop_gradient(abs(x)))
hidden_abs.defjvp(lambda p, t: (hidden_abs(*p), jnp.sign(p[0]) * t[0]))


def shrunk(c):
    return jnp.sign(c) * jnp.maximum(abs(c) - 1, 0)


ABSOLUTES = {
    "relu": lambda x: jnp.sum(2 * jax.nn.relu(x) - x),
    "where": lambda x: jnp.where(x < 0, -x, x).sum(),
    "sign": lambda x: x @ jnp.sign(x),
    "clip": lambda x: jnp.sum(x - 2 * jnp.clip(x, -np.inf, 0)),
    "clamp": lambda x: jnp.sum(2 * lax.clamp(0.0, x, 1e9) - x),
    "scan": lambda x: lax.scan(lambda total, one: (total + abs(one), None), 0 * x[0], x)[0],
    "cond": lambda x: lax.map(
        lambda one: lax.cond(one > 0, jnp.positive, jnp.negative, one), x
    ).sum(),
    "min": lambda x: -jnp.stack([x, -x]).min(0).sum(),
    "signbit": lambda x: jnp.where(jnp.signbit(x), -x, x).sum(),
    "interp": lambda x: jnp.interp(x, np.array([-99.0, 0, 99]), np.array([99.0, 0, 99])).sum(),
    "table": lambda x: x @ jnp.array([-1.0, 1])[(1 + x / 128).astype(jnp.int32)],
    "rule with ==": lambda x: jax.vmap(ruled_max)(jnp.stack([x, -x], 1)).sum(),
    "custom_vjp": lambda x: ruled_abs(x).sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ABSOLUTES)
def test_every_spelling_of_abs(name):
    c = np.array([0.5, 0.5, -0.9999, 1.0001, -3])
    solution = assert_follows(nearest(ABSOLUTES[name]), shrunk, c)
    np.testing.assert_array_equal(solution.x != 0, abs(c) > 1)


@pytest.mark.slow
def test_a_kink_that_shows_no_choice_is_not_called_exact():
    assert_follows(
        nearest(lambda x: hidden_abs(x).sum()), shrunk, np.array([0.5, -0.3, 2]), is_exact=False
    )


LARGEST = {
    "argmax": lambda x: x[0] + x[1:][jnp.argmax(x[1:])],
    "cummax": lambda x: x[0] + lax.cummax(x[1:])[-1],
    "sort": lambda x: jnp.sort(x)[-2:].sum(),
    "top_k": lambda x: lax.top_k(x, 2)[0].sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGEST)
def test_the_largest_entries_with_three_tied_for_second(name):
    def lowered(c):
        return jnp.r_[c[:1] - 1, jnp.full(3, (c[1:4].sum() - 1) / 3), c[4:]]

    assert_follows(nearest(LARGEST[name]), lowered, np.array([4, 2.1, 2, 1.9, -1]))


@pytest.mark.slow
def test_a_nuclear_norm_at_low_rank():
    """Cai, Candès and Shen (2010): it lowers each singular value by 1, or to 0."""

    def thresholded(C):
        left, values, right = jnp.linalg.svd(C, full_matrices=False)
        return (left * jnp.maximum(values - 1, 0)[None]) @ right

    C = np.array([[2.0, 0.3, -1], [0.5, 0.6, 0.1]])
    assert_follows(nearest(lambda X: jnp.linalg.norm(X, "nuc")), thresholded, C)


@pytest.mark.slow
def test_a_constraint_with_kinks(dtype):
    def projected(c):
        return jnp.sign(c) * jnp.maximum(abs(c) - (abs(c[:2]).sum() - 1) / 2, 0)

    solve = nearest(lambda x: 0, constraints=lambda x: abs(x).sum() - 1)
    solution = assert_follows(solve, projected, np.array([2, -1.5, 0.2, 0.2], dtype))
    assert not solution.x[2:].any()


@pytest.mark.slow
def test_a_smooth_minimum_of_a_function_with_pieces_holds_no_other():
    """There the gradient is mere rounding, and so is its difference from the same piece's."""
    c = np.random.default_rng(0).normal(size=(512, 2)) + 5

    def solved(c):
        return nearest(lambda x: jnp.hypot(*x))(c).x

    right = batched(jax.jacrev(lambda c: c - c / jnp.linalg.norm(c)))(c)
    np.testing.assert_allclose(batched(jax.jacrev(solved))(c), right, atol=1e-9)


@pytest.mark.slow
def test_a_smooth_function_of_close_eigenvalues():
    """Half the sum of their squares is half the squared Frobenius norm."""

    def solve(entries):
        def half_squares(x):
            return jnp.sum(jnp.linalg.eigvalsh(jnp.stack([x[:2], x[1:]])) ** 2) / 2

        return nearest(half_squares)(entries)

    for gap in (1e-8, 1e-6):
        slopes, solution = jacobian_and_solution(solve, np.array([1, gap, 1]))
        assert solution.exact
        np.testing.assert_allclose(slopes, np.diag([1 / 2, 1 / 3, 1 / 2]), atol=1e-15 / gap)
    assert not jacobian_and_solution(solve, np.array([1.0, 0, 1]))[1].exact


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        lambda x: jnp.sum(abs(x) + abs(x) ** 1.5),
        lambda x: 2 * (size := jnp.linalg.norm(x)) + 500 * size**2,
        lambda x: jnp.linalg.norm(jnp.stack([x, 2 * x[::-1]]), axis=1).max(),
    ],
    ids=["fractional power", "steep square", "largest norm"],
)
def test_a_kink_at_zero_beside_other_terms(term):
    assert_follows(nearest(term), lambda c: 0 * c, np.array([0.5, -0.3, 0.6]))


@pytest.mark.slow
def test_second_derivatives_of_a_squared_norm_at_zero():
    def solved(t):
        return minimize(lambda x: jnp.linalg.norm(x - jnp.sin(t)) ** 2, np.zeros(2)).x[0]

    np.testing.assert_allclose(jax.hessian(solved)(0.3), -np.sin(0.3), rtol=1e-9)


@pytest.mark.slow
def test_a_flat_minimum_is_not_called_exact():
    def solve(c):
        return minimize(lambda x: (x[0] - c[0]) ** 4 + abs(x[1] - c[1]), np.zeros(2))

    c = 2 * np.random.default_rng(0).normal(size=(100, 2))
    slopes, solutions = jax.vmap(lambda c: jacobian_and_solution(solve, c))(c)
    assert solutions.success.all() and not solutions.exact.any()
    np.testing.assert_allclose(slopes, np.broadcast_to(np.eye(2), slopes.shape), atol=1e-5)


@pytest.mark.slow
def test_a_degenerate_vertex_lies_on_its_bounds():
    rng = np.random.default_rng(0)
    A = rng.integers(1, 6, (200, 3, 6)).astype(float)
    x = np.pad(rng.integers(1, 4, (200, 2)), ((0, 0), (0, 4))) / 7

    def solve(A, x):
        cost = np.array([0, 0, 1.0, 2, 3, 4]) + A[0] / 3
        return minimize(
            lambda y: cost @ y, 0 * x, equalities=lambda y: A @ (y - x), bounds=(0, None)
        )

    solutions = batched(solve)(A, x)
    assert solutions.exact.mean() > 0.5 and not solutions.x[solutions.exact, 2:].any()


@pytest.mark.slow
def test_a_vertex_of_a_pin_equalities_and_rows_moves_by_their_inverse(dtype):
    rng = np.random.default_rng(0)
    rows = np.vstack([np.eye(1, 6), rng.normal(size=(5, 6))]).astype(dtype)
    data = np.array([rng.normal(size=6), -rng.uniform(1, 2, 6) @ rows], dtype)

    def solve(data):
        sides, cost = data
        found = minimize(
            lambda x: cost @ x,
            0 * cost,
            equalities=lambda x: (rows @ x - sides)[1:3],
            constraints=lambda x: (rows @ x - sides)[3:],
            bounds=tuple(jnp.full_like(cost, far).at[0].set(sides[0]) for far in (-np.inf, np.inf)),
            multipliers=True,
        )
        return found.x, jnp.append(found.multipliers.equalities, found.multipliers.constraints)

    x, multipliers = jax.jit(jax.jacrev(solve))(data)
    inverse, tolerance = np.linalg.inv(rows), by_precision(dtype, 1e-5, 1e-12)
    np.testing.assert_allclose(x[:, 0], inverse, atol=tolerance)
    np.testing.assert_allclose(multipliers[:, 1], -inverse.T[1:], atol=tolerance)


@pytest.mark.slow
def test_a_stiff_hinge_that_is_barely_off_is_not_kept_on():
    """Were it on, with its weight of 1e6, x would be 1e-10 beyond its edge."""
    errors, solutions = derivatives.errors("hinges", 8, 1024, 1225, "float64")
    assert solutions.exact.mean() > 0.99 and errors[solutions.exact].max() < 1e-6


def test_an_exact_point_lies_on_its_kinks_and_bounds():
    def solve(data):
        def cost(x):
            return abs(x[0] - data).sum() + jnp.sum((x[1:] - data[:3]) ** 2)

        limits = np.array([-np.inf, 0, 0, 0]), None
        return minimize(
            cost, np.zeros(4), equalities=lambda x: x[1:].sum() - 1, bounds=limits, refine=True
        )

    data = np.random.default_rng(0).normal(size=(200, 7))
    solutions = batched(solve)(data)
    assert solutions.exact.all()
    np.testing.assert_array_equal(solutions.x[:, 0], np.median(data, 1))
    weights = np.asarray(solutions.x[:, 1:])
    assert np.mean(weights == 0) > 0.3 and np.all((weights == 0) | (weights > 1e-6))


@pytest.mark.slow
def test_float32_arithmetic_does_not_vouch_for_kinks():
    """It cannot tell these two points apart, so its derivative may be by either."""
    solution = minimize(
        lambda x: abs(x - np.array([0, 1, 1 + 1e-5])).sum(), 0.0, refine=True, dtype="float32"
    )
    assert solution.success and not solution.exact and abs(solution.x - 1) < 2e-5


@pytest.mark.slow
def test_a_point_that_rounding_leaves_loose_is_not_called_exact():
    """The curvature along (1, -1) is 1e-12 of that across it, so x comes out 1e-4 off."""
    along = np.array([1.0, -1.0])
    P = 1 + 1e-12 * np.outer(along, along)

    def solve(a):
        return minimize(lambda x: x @ P @ x / 2 - (1.7 + 2e-12 * a * along) @ x, np.zeros(2))

    solutions = jax.vmap(solve)(np.linspace(1, 2, 20))
    assert solutions.success.all() and not solutions.exact.any()


def test_only_a_verified_point_is_exact():
    guessed, cut = minimize(bowl, np.zeros(2)), minimize(lambda x: abs(x - 1).sum(), np.zeros(2))
    assert guessed.exact and cut.success and not cut.exact
    assert "exact=True" in repr(guessed) and "exact=False" in repr(cut)
    assert "1 exact" in repr(jax.tree.map(lambda *both: np.stack(both), guessed, cut))


def test_a_solution_that_was_stored_without_the_field_opens():
    one = minimize(bowl, np.zeros(2))
    stored = dataclasses.replace(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), one))
    del vars(stored)["exact"]
    opened = pickle.loads(pickle.dumps(stored))
    assert opened.exact.tolist() == [False, False] and opened[1].value == one.value
