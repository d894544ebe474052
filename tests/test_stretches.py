"""A function that is split into kernels computes what it did whole, and no more than it must."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsimplex import Interior, minimize
from jaxsimplex._backend.packing import packed_select, packed_while
from jaxsimplex._backend.stretches import in_stretches
from jaxsimplex._primitives import all_equations
from tests.helpers import by_precision

pytestmark = pytest.mark.usefixtures("on_cpu")


def root(A):
    """Small operations on both sides of one that fits no kernel."""
    return jnp.linalg.cholesky(jnp.tanh(A) @ jnp.tanh(A).T + jnp.eye(len(A))) / 2


def loops_and_branches(A):
    def step(carry):
        count, B = carry
        return count + 1, lax.cond(count == 1, root, jnp.sin, B)

    count, B = lax.while_loop(lambda carry: carry[0] < 3, step, (0, A))
    return count, lax.scan(lambda C, row: (root(C + row[None]), C.max()), B, A)


def results_that_are_no_work(A):
    """Its argument, a constant, a view, an empty array, and the same result twice."""
    return A, np.ones(3, A.dtype), root(A).T[1:], root(A)[:0] + A[:0], *[root(A).sum()] * 2


def an_input_that_xla_drops(A):
    """XLA aborts on a kernel whose parameter it has optimized away."""
    return lax.select(True, jnp.cos(A), root(A) * 2) + lax.select(False, root(2 * A), A)


def arrays_that_no_kernel_holds(A):
    large = jnp.tile(A, (50, 50)).T[1:] * A[0, 0]
    noise = jax.random.uniform(jax.random.key(0), (5,), A.dtype)
    return (
        large.sum(0) / 99,
        lax.complex(A, A).conj().imag + noise[None],
        jnp.sin(A).astype(jnp.float16),
    )


def signed_zeros(A):
    """These two constants are equal, and must not be merged."""
    return [1 / lax.select(root(A)[0, 0] > 0, A.dtype.type(z), A[0, 0]) for z in (0.0, -0.0)]


def a_long_branch(A):
    def long(B):
        for _ in range(220):
            B = jnp.sin(B) + A / 4 - 0.1
        return B

    return lax.cond(A[0, 0] < 9, long, jnp.cos, A)


@pytest.mark.parametrize(
    "function",
    [
        loops_and_branches,
        results_that_are_no_work,
        an_input_that_xla_drops,
        arrays_that_no_kernel_holds,
        signed_zeros,
        pytest.param(a_long_branch, marks=pytest.mark.slow),
    ],
)
def test_stretches_compute_the_same(function, dtype):
    A, jitted = np.random.default_rng(0).normal(size=(5, 5)).astype(dtype), jax.jit(function)
    found = jax.jit(in_stretches(jitted))(A)
    for ours, right in zip(*map(jax.tree.leaves, (found, jitted(A))), strict=True):
        assert ours.dtype == right.dtype
        np.testing.assert_allclose(ours, right, atol=by_precision(dtype, 1e-4, 1e-12), rtol=0)


def test_work_is_done_once_and_only_if_it_is_read():
    def function(A):
        jax.jit(lambda A: (root(A + 1), A))(A)
        return jax.jit(root)(A) + root(A)

    traced = jax.make_jaxpr(in_stretches(jax.jit(function)))(np.eye(3))
    names = [each.params.get("name", each.primitive.name) for each in all_equations(traced)]
    assert (names.count("cholesky"), names.count("tanh"), names.count("kernel")) == (1, 1, 2)


def test_effects_keep_their_order_and_number():
    seen = []

    def note(name, value):
        jax.debug.callback(lambda _: seen.append(name), value, ordered=True)

    def function(A):
        note("late input", root(root(A)))
        note("early input", A)
        note("early input", A)
        return root(A)

    jax.jit(in_stretches(jax.jit(function)))(np.eye(3))
    jax.effects_barrier()
    assert seen == ["late input", "early input", "early input"]


def test_a_packed_loop_keeps_each_array_apart(dtype):
    first = {"count": jnp.int32(0), "flags": np.array([True, False]), "none": np.zeros(0, dtype)}
    first |= {
        "large": np.ones(2000, dtype),
        "matrix": np.eye(2, 3, dtype=dtype),
        "x": dtype.type(3),
    }

    def step(now):
        doubled = {name: 2 * now[name] for name in ("none", "large", "matrix", "x")}
        return doubled | {"count": now["count"] + 1, "flags": ~now["flags"]}

    last = packed_while(lambda now: now["count"] < 3, step, first)
    for name, array in first.items():
        right = {"count": np.int32(3), "flags": ~first["flags"]}.get(name, 8 * array)
        np.testing.assert_array_equal(last[name], right, strict=True)
        for is_last, chosen in ((True, right), (False, array)):
            selected = packed_select(jnp.array(is_last), last, jax.tree.map(jnp.asarray, first))
            np.testing.assert_array_equal(selected[name], chosen, strict=True)


@pytest.mark.parametrize(("method", "rows"), [(Interior(), 1), (None, 25)])
def test_which_solves_are_split_and_the_switch_for_that(method, rows, monkeypatch):
    def count_kernels():
        def solve(A):
            options = {"method": method} if method else {}
            return minimize(lambda x: x @ x, np.ones(40), equalities=lambda x: A @ x, **options).x

        traced = jax.make_jaxpr(solve)(np.eye(rows, 40))
        return sum(each.params.get("name") == "kernel" for each in all_equations(traced))

    # The cuts have four parts, and a guess that is whole adds one.
    assert count_kernels() > 5
    monkeypatch.setenv("JAXSIMPLEX_ONE_KERNEL", "0")
    assert count_kernels() == 0
