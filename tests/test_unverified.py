"""A derivative is right, or it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks import derivatives, sweep, untidy_derivatives
from jaxsimplex import batched, minimize
from jaxsimplex._newton import pivots
from tests.helpers import assert_solved

pytestmark = pytest.mark.slow


# A nested solve takes minutes to compile, and is left to the sweep itself.
@pytest.mark.parametrize("kind", [k for k in untidy_derivatives.KINDS if "nested" not in k])
def test_a_slice_of_the_sweep(kind, dtype):
    errors, solutions = derivatives.errors(kind, 4, 128, 0, dtype.name)
    assert np.all(errors[solutions.exact] < derivatives.TOLERANCES[dtype.name])
    assert not np.any(errors > derivatives.WITHHELD_TOLERANCE)
    assert np.isfinite(errors).mean() > (0.99 if "ridge" in kind else 0.7)


def test_a_factor_that_does_not_fit_its_pieces_is_caught(monkeypatch):
    """Without this correction, a weak ridge leaves many directions whose pieces have changed."""
    monkeypatch.setattr(pivots, "_on_active_tangents", lambda separator, model, move: move)
    errors, solutions = derivatives.errors("weak ridge", 3, 1000, 0, "float64")
    assert 0.2 < solutions.exact.mean() < 0.98 and not np.any(errors > 1e-6)


def separable(slope, other):
    """With `other` at zero the loss only nears its infimum, so no x meets the conditions."""
    return minimize(lambda x: jax.nn.softplus(-slope * x) + other * jax.nn.softplus(x) + 1, 0.0)


def test_an_unverified_derivative_is_nan_and_can_be_masked():
    def loss(slope, others, is_masked):
        solution = batched(separable, (None, 0))(slope, others)
        return jnp.where(solution.exact | ~is_masked, solution.x, 0).sum(), solution

    gradient, others = jax.jit(jax.grad(loss, (0, 1), has_aux=True)), np.array([1.0, 0])
    (shared, own), solution = gradient(1.0, others, True)
    assert solution.success.all() and solution.exact.tolist() == [True, False]
    # At x = 0 the slope is (other - slope) / 2, and the curvature 1 / 2.
    np.testing.assert_allclose([shared, *own], [1, -1, 0], atol=1e-9)
    assert np.isnan(gradient(1.0, others, False)[0][1]).tolist() == [False, True]


def test_the_value_keeps_its_first_derivative_and_loses_its_second():
    def value(slope):
        return separable(slope, 0.0).value + slope

    assert abs(jax.grad(value)(1.0) - 1) < 1e-6 and np.isnan(jax.hessian(value)(1.0))


def test_float32_arithmetic_gives_no_derivative_at_a_kink():
    def median(data):
        return minimize(lambda x: jnp.abs(x - data).sum(), 0.0, dtype="float32").x

    assert np.isnan(jax.grad(median)(np.array([0, 1, 1 + 1e-5]))).all()


@pytest.mark.parametrize("exponent", [2.0, np.full(2, 2.0), "traced"])
def test_a_whole_power_curves_at_zero_and_has_no_edge(exponent, dtype):
    def power(x, traced):
        return x ** (traced if isinstance(exponent, str) else np.asarray(exponent, dtype))

    def shrunk(c):
        return minimize(lambda x, p: jnp.sum((x - c) ** 2 + 9 * power(x, p)), 0 * c, (2.0,)).x

    slopes = jax.jacfwd(shrunk)(np.array([1, 0], dtype))
    np.testing.assert_allclose(slopes, np.eye(2) / 10, atol=1e-6)
    solution = minimize(lambda x, p: jnp.sum(power(x, p) - jnp.log(-x - 1)), jnp.zeros(2), (2.0,))
    root = (1 + 3**0.5) / 2
    assert_solved(solution, 2 * (root**2 - np.log(root - 1)))


def test_an_unsigned_index_is_not_taken_for_a_packed_float(dtype):
    def cost(x, c):
        cell = jnp.clip(x, 0, 2.5).astype(jnp.uint32)
        return jnp.array([0.0, 1, 2])[cell] * (x - 0.5 - cell.astype(x.dtype) / 2) + (x - c) ** 2

    slope = jax.grad(lambda c: minimize(cost, jnp.ones(()), (c,), bounds=(0, 3)).x)(jnp.array(2.1))
    assert abs(slope - 1) < 1e-5


def test_the_polish_does_not_follow_the_fall_of_a_rounded_singular_quadratic():
    problems = sweep.draw("singular", 8, 32, 40)[0]
    with jax.enable_x64(False):
        judged = list(sweep.judged("singular", problems, "float32", "refine"))
    assert not any(found[fault] for found, _ in judged for fault in sweep.FAULTS)
    assert all(found["right"] for found, _ in judged)
    assert all(solution.exact or solution.bound_radius > 0 for _, solution in judged)


def house_prices(count, rows=60):
    """Raw columns, a dummy for each of three kinds beside the intercept, and a few wild prices."""
    rng, shape = np.random.default_rng(1), (count, rows)
    area, kind = np.round(rng.lognormal(7.3, 0.3, shape), -1), rng.integers(0, 3, shape)
    year, sold = rng.integers(1950, 2020, shape), 1.7e9 + 86400 * rng.integers(0, 300, shape)
    columns = [area**0, area, year, sold, 47.6 + 0.01 * rng.normal(size=shape), 0 * area]
    prices = np.round(150 * area + 900 * year + 2e4 * (kind + rng.standard_t(3, shape)), -4)
    prices[rng.random(shape) < 0.03] *= 100
    return np.stack([*columns, kind == 0, kind == 1, kind == 2], -1), prices


def test_a_kink_that_is_weak_beside_the_value_is_not_left_unbalanced(dtype):
    """The intercept is free, so the penalty must make the median dummy zero."""

    def slope(A, prices):
        def value(penalty):
            solution = minimize(
                lambda x: (
                    optax.huber_loss(A @ x - prices, delta=2e4).sum() / 2e4
                    + penalty * jnp.abs(x[5:]).sum()
                ),
                0 * A[0],
            )
            return solution.value, solution

        return jax.grad(value, has_aux=True)(dtype.type(0.1))

    data = (part.astype(dtype) for part in house_prices(1024))
    slopes, solutions = jax.tree.map(np.asarray, batched(slope)(*data))
    dummies, is_finite = solutions.x[:, 6:], np.isfinite(slopes)
    assert solutions.success.all() and solutions.exact.sum() > 10
    np.testing.assert_allclose(np.median(dummies[solutions.exact], 1), 0, atol=1e-3)
    # The value's slope is then the sum of their magnitudes, which is their range.
    np.testing.assert_allclose(slopes[is_finite], np.ptp(dummies[is_finite], 1), rtol=1e-3)
