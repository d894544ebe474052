"""Lists and dicts of functions, and the warning about a loop that was unrolled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsimplex import black_box, minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._problem import functions
from tests.helpers import assert_solved, bowl, by_precision

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(60, 64)), RNG.normal(size=60)


def test_multipliers_come_back_under_their_names(dtype):
    solution = minimize(
        lambda x: x @ x / 2,
        np.zeros(4, dtype),
        constraints={"floor": lambda x: 2 - x[0], "caps": [lambda x: x[1:3] + 3, lambda x: -9 - x]},
        equalities={"last": lambda x: x[3] - 5},
        multipliers=True,
    )
    assert_solved(solution, (4 + 9 + 9 + 25) / 2)
    found = solution.multipliers.constraints, solution.multipliers.equalities
    right = {"floor": 2, "caps": [np.full(2, 3), np.zeros(4)]}, {"last": -5}
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, right)


def tilted(slope):
    """Its entries share their code, and differ only in their rule."""
    function = jax.custom_jvp(lambda x: x[0])
    function.defjvp(lambda x, change: (x[0][0], slope * change[0][0]))
    return function


def row(i, A, b):
    """Each kind of entry, as a function of x and of the data in `args`."""
    on_device = jnp.asarray(A)
    return {
        "NumPy rows": lambda x, _: A[i] @ x - float(b[i]),
        "rows of a JAX array": lambda x, _: on_device[0] @ x - on_device[i] @ x,
        "rows of args": lambda x, data: data[i] @ x - data[i, 0],
        "entries of x": lambda x, _: x[i] - x[i + 1],
        "slices of x": lambda x, _: jnp.linalg.norm(x[i : i + 3]) - i,
        "strided slices": lambda x, _: x[i % 2 : 8 : 2] - b[i],
        "hinges": lambda x, _: jax.nn.relu(A[i] * x).sum() + jax.nn.softplus(x[i]),
        "mixed": lambda x, _: [x[i] * b[i], {"a": jnp.abs(x[:2] - b[i])}, 1.0, x][i % 4],
        "powers": lambda x, _: jnp.abs(x[i]) ** (1.5 + i % 2),
        "x on either side": lambda x, _: jnp.dot(*[x, A[i]][:: 1 if i % 2 else -1]),
        "copies": lambda x, _: x[0] - 1,
    }


def parsed(kind, count, dtype):
    data, b = A.astype(dtype), B.astype(dtype)
    entries = [row(i, data, b)[kind] for i in range(count)]
    return entries, data, parse_problem(lambda x, _: x @ x, data[0], (data,), constraints=entries)


@pytest.mark.parametrize("kind", row(0, A, B))
def test_a_long_list_has_the_same_rows_and_no_longer_a_program(kind, dtype):
    (entries, data, short), long = parsed(kind, 12, dtype), parsed(kind, 48, dtype)[2]
    right = np.concatenate(
        [np.ravel(a) for f in entries for a in jax.tree.leaves(f(data[1], data))]
    )
    found = jax.jit(lambda x: functions.values(short, "constraints", x))(data[1])
    np.testing.assert_allclose(found, right, atol=by_precision(dtype, 1e-4, 1e-12))
    sizes = {len(each.structure.constraints.program.instructions) for each in (short, long)}
    assert len(sizes) == 1
    whole = parse_problem(
        lambda x, _: x @ x, data[0], (data,), constraints=lambda *a: [f(*a) for f in entries[:4]]
    )
    assert short.forms.constraints.degree == whole.forms.constraints.degree
    assert (
        short.structure.constraints.is_plainly_convex
        == whole.structure.constraints.is_plainly_convex
    )


def test_entries_that_differ_only_in_a_rule_keep_their_own():
    problem = parse_problem(bowl, np.zeros(2), (), constraints=[tilted(k + 1.0) for k in range(9)])
    slopes = jax.jacobian(lambda x: functions.values(problem, "constraints", x))(np.zeros(2))
    np.testing.assert_array_equal(slopes[:, 0], np.arange(1, 10))


@pytest.mark.slow
def test_black_boxes_in_a_long_list():
    limits = [black_box(lambda x, k=k: (x[0] + k, np.eye(2)[0])) for k in range(9)]
    assert_solved(minimize(bowl, np.zeros(2), constraints=limits), 81)


@pytest.mark.slow
def test_a_stacked_list_has_multipliers_and_derivatives(dtype):
    """Each entry of x is held at its own cap, with the multiplier 1 - cap."""

    def solve(caps):
        rows = {f"{i:02}": lambda x, i=i, cap=cap: x[i % 3] - cap for i, cap in enumerate(caps)}
        found = minimize(
            lambda x: jnp.sum((x - 1) ** 2) / 2, jnp.zeros(3), constraints=rows, multipliers=True
        )
        return found.x.sum(), found.multipliers.constraints

    caps = jnp.linspace(-1, 2, 30)
    slopes, prices = jax.jit(jax.grad(solve, has_aux=True))(caps)
    np.testing.assert_allclose(slopes, np.arange(30) < 3, atol=1e-5)
    np.testing.assert_allclose(list(prices.values()), slopes * (1 - caps), atol=1e-5)


def test_an_unrolled_loop_gets_a_warning_with_its_line():
    def unrolled(x):
        return sum(jnp.abs(A[i] @ x - x[i]) for i in range(60))

    line = unrolled.__code__.co_firstlineno + 1
    with pytest.warns(
        UserWarning, match=rf"objective .*constraints.py:{line}:.* 60 times.*lax.scan"
    ):
        parse_problem(unrolled, np.zeros(64), ())
