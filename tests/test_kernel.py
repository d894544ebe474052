"""What fits one CPU kernel, and that stand-ins compute what XLA's own operations do."""

import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsimplex import minimize
from jaxsimplex._backend.kernel import call_as_kernel, obstacle
from tests.helpers import assert_solved, by_precision

pytestmark = pytest.mark.usefixtures("on_cpu")

# With repeats, a negative entry and one that is out of range.
PLACES = np.array([3, 0, 3, -1, 40, 2], np.int32)
TIES = np.array([2, -0.0, np.nan, 0, -np.inf, 2, -1, np.inf, 0, -1])


def scatters(A):
    x, rows = A[:5, 0], A[:6, :3]
    return [
        *(getattr(x.at[PLACES], name)(A[:6, 1]) for name in ("add", "multiply", "min", "max")),
        x.at[PLACES].add(A[:6, 1], mode="clip"),
        x.at[2].set(7.0),
        rows.at[PLACES[1:], 1:].set(A[:5, 4:6]),
        rows.at[PLACES, PLACES % 3].subtract(1.0),
        jax.grad(lambda rows: jnp.take_along_axis(rows, PLACES[:, None] % 3, 1).sum())(rows),
    ]


def sorts(A):
    ties, block = A[:10, 0] * 0 + TIES.astype(A.dtype), A[:7, :4]
    return [
        jnp.argsort(ties),
        jnp.sort(ties, descending=True),
        jnp.argsort(jnp.round(block).astype(np.int32), 0),
        jnp.sort(block, 1),
        lax.top_k(jnp.round(block) + 9, 2),
        lax.top_k(jnp.concatenate([ties, -ties]), 20),
        jax.grad(lambda x: jnp.sort(x)[-3:].sum() + lax.top_k(x, 2)[0].sum())(A[0]),
    ]


def products(A):
    cube = A[:60].reshape(5, 12, 8)
    return [
        A[:64, :4] @ A[:4, :2],
        A[:64, :2].T @ A[:64],
        jnp.einsum("ibk,jbk->bji", cube, cube[:3]),
        jnp.einsum("ijk,k->ji", A.reshape(26, 20, 8), A[0]),
    ]


def reductions(A):
    return [(A * A[:1]).sum(1), A.sum(0), jnp.tile(A, (1, 7)).max(), (A > 3).any(1), A.T.min(0)]


def short_reductions(A):
    x, counts = A[:40, 0], (A[:99, 1] * 9).astype(np.int32)
    of_floats = [x.sum(), (x - 9).max(), (x + 9).min(), x @ A[:40, 1]]
    of_counts = [counts.sum(), (counts - 99).max(), (counts + 99).min()]
    return [*of_floats, *of_counts, (x > -9).all(), (x > 9).any(), (x > 9).max(), (x > -9).min()]


def special_functions(A):
    x = jnp.tanh(A[:40, 0]) / 2
    names = "erf erfc tan atan asinh atanh asin acos cummax cummin cumprod cumlogsumexp"
    others = [lax.atan2(x, x + 1), lax.acosh(x + 2), lax.lgamma(x + 1), (x + 1).prod()]
    return [getattr(lax, name)(x) for name in names.split()] + others


@pytest.mark.parametrize(
    "function", [scatters, sorts, products, reductions, short_reductions, special_functions]
)
def test_operations_in_a_kernel(function, dtype):
    A, jitted = np.random.default_rng(0).normal(size=(520, 8)).astype(dtype), jax.jit(function)
    assert obstacle(jitted, A) is None
    found = jax.jit(lambda A: call_as_kernel(jitted, A))(A)
    for ours, right in zip(*map(jax.tree.leaves, (found, jitted(A))), strict=True):
        assert ours.dtype == right.dtype
        np.testing.assert_allclose(ours, right, atol=by_precision(dtype, 1e-4, 1e-12), rtol=0)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("unread", [0.0, -np.inf, np.nan])
def test_a_kernel_that_loops_makes_every_call(count, unread, dtype):
    """Whatever is in an argument that it never reads, and even for a result that reads none."""

    def each(index, rows, _):
        return rows[index].sum(), jnp.ones((), dtype)

    rows = np.arange(4 * count, dtype=dtype).reshape(count, 4)
    stacks = functools.partial(call_as_kernel, each, count=count)
    np.testing.assert_array_equal(jax.jit(stacks)(rows, dtype.type(unread))[0], rows.sum(1))
    ones = jax.jit(lambda *args: stacks(*args)[1])(rows, dtype.type(unread))
    np.testing.assert_array_equal(ones, np.ones(count))


def test_a_scatter_that_applies_a_function_has_no_stand_in():
    assert obstacle(jax.jit(lambda x: x.at[1].apply(jnp.exp)), np.ones(3)).startswith("scatter")


@pytest.mark.slow
def test_a_solve_with_indexing_a_sort_and_a_matrix_variable():
    """The two largest of a matrix's entries are least in sum where the free ones are equal."""

    def objective(X):
        entries = (np.eye(8)[::-1] @ X).ravel().at[0].set(-9.0)
        return jnp.sort(entries[np.arange(16) * 3 % 16])[-2:].sum()

    def solve(total):
        return minimize(
            objective, np.zeros((8, 2)), equalities=lambda X: X.sum() - total, bounds=(-1, 1)
        )

    totals = np.array([4.0, 7.0])
    assert_solved(jax.jit(jax.vmap(solve))(totals), 2 * (totals - 1) / 15)


def test_the_log_names_what_misses_the_kernel(caplog):
    def trace(objective):
        caplog.clear()
        jax.eval_shape(jax.vmap(lambda x0: minimize(objective, x0).x), np.ones((5, 3)))
        return caplog.messages[1:]

    with caplog.at_level(logging.INFO, "jaxsimplex"):
        assert trace(lambda x: jnp.sort(x * x)[1:].sum()) == ["The solve runs as one kernel."]
        (message,) = trace(lambda x: -jnp.linalg.cholesky(jnp.diag(x))[0, 0])
    assert "misses the one-kernel path, because of cholesky(float64[3,3])" in message
