"""NumPy functions with their subgradients, as objectives and constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxsimplex import Status, batched, black_box, minimize
from tests.helpers import assert_solved

pytestmark = pytest.mark.slow


def test_one_call_for_each_evaluation_within_the_bounds(dtype):
    seen = []

    @black_box
    def distance(x, target, name):
        assert name == "passed through" and type(x) is type(target) is np.ndarray
        seen.append(x)
        return np.abs(x - target).sum(), np.sign(x - target)

    def solve(target):
        return minimize(distance, jnp.zeros(3), (target, "passed through"), bounds=(0, 1))

    targets = np.random.default_rng(0).uniform(-1, 2, (40, 3)).astype(dtype)
    solution = batched(solve)(targets)
    assert_solved(solution, np.abs(targets - targets.clip(0, 1)).sum(1))
    assert len(seen) == solution.num_evals.sum() and solution.gap.max() < 3e-8
    assert 0 <= np.min(seen) <= np.max(seen) <= 1 and seen[0].dtype == np.float64


def test_rows_and_their_jacobian_for_a_pytree(dtype):
    rng = np.random.default_rng(0)
    A, b, cost = rng.normal(size=(4, 5, 3)), rng.uniform(1, 2, (4, 5)), rng.normal(size=3)

    @black_box
    def rows(p):
        return A[..., :2] @ p["w"] + A[..., 2] * p["t"] - b, {"w": A[..., :2], "t": A[..., 2]}

    solution = minimize(
        lambda p: cost.astype(dtype) @ jnp.append(p["w"], p["t"]),
        {"w": jnp.full(2, 9.0), "t": 9.0},
        constraints=[rows, lambda p: p["t"] - 5],
    )
    right = scipy.optimize.linprog(cost, A.reshape(20, 3), b.ravel(), bounds=(None, None))
    assert right.x[2] < 5
    assert_solved(solution, right.fun)


def test_inside_traced_code_and_with_a_domain(dtype):
    @black_box
    def barrier(u):
        return (-np.log(u).sum(), -1 / u) if u.min() > 0 else (np.inf, None)

    solution = jax.jit(
        lambda gain: minimize(lambda x: gain * barrier(2 * x) + jnp.abs(x).sum(), jnp.ones(2))
    )(0.5)
    assert_solved(solution, 1)
    assert barrier(np.ones(2)) == 0


def test_a_random_key_arrives_as_its_integers():
    @black_box
    def distance(x, key):
        return np.abs(x - key).sum(), np.sign(x - key)

    solution = minimize(distance, np.zeros(2), (jax.random.key(7),))
    np.testing.assert_allclose(solution.x, [0, 7], atol=1e-6)


def test_a_wrong_subgradient_is_refuted():
    wrong = black_box(lambda x: (np.abs(x - 1).sum(), -np.sign(x - 1)))
    assert minimize(wrong, np.zeros(2)).status == Status.NOT_CONVEX


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x @ x, r"must return a pair"),
        (lambda x: (x @ x, 2 * x[:1]), r"subgradient of shape \(1,\).*must have shape \(2,\)"),
        (lambda x: (x, np.eye(2)), r"value of shape \(2,\), where a scalar is needed"),
        (lambda x: (x @ x, None), r"returned the subgradient None"),
        (lambda x: (1 / 0, x), r"black_box function <lambda> raised ZeroDivisionError"),
    ],
)
def test_mistakes_on_the_host(function, message):
    with pytest.raises((RuntimeError, ValueError), match=message):
        minimize(black_box(function), np.ones(2))


def test_mistakes_while_tracing():
    bowl = black_box(lambda x, c: ((x - c) @ (x - c), 2 * (x - c)))
    with pytest.raises(TypeError, match="black_box function cannot be differentiated"):
        jax.grad(lambda c: minimize(bowl, np.zeros(2), (c,)).value)(np.ones(2))
    with pytest.raises(TypeError, match="by its first argument only"):
        minimize(lambda x: bowl(x, 2 * x), np.zeros(2))
    for option in ("refine", "multipliers"):
        with pytest.raises(TypeError, match=f"{option}=True needs second derivatives"):
            minimize(bowl, np.zeros(2), (np.ones(2),), **{option: True})
    with pytest.raises(TypeError, match=r"jaxsimplex\.black_box"):
        minimize(lambda x: np.abs(x).sum(), np.zeros(2))
    with pytest.raises(TypeError, match="fn must be a function"):
        black_box(3)


@pytest.mark.parametrize("is_closed_over", [False, True])
def test_numpy_arguments_arrive_whole(is_closed_over):
    @black_box
    def distance(x, times, epoch, ticks):
        assert ticks == 2**40
        misses = x - (times - epoch)
        return np.abs(misses).sum(), np.sign(misses).sum()

    given = 1.7e9 + np.array([1.0, 4, 90]), 1.7e9 + 1, np.int64(2**40)
    with jax.enable_x64(False):
        if is_closed_over:
            solution = minimize(lambda x: distance(x, *given), 0.0)
        else:
            solution = minimize(distance, 0.0, given)
    assert_solved(solution, 89)
    assert abs(solution.x - 3) < 1e-4


def test_an_objective_is_called_at_feasible_points_only():
    @black_box
    def barrier(x):
        assert x.min() >= 0.1
        return np.sum(x - np.log(x)), 1 - 1 / x

    assert_solved(minimize(barrier, np.zeros(2), constraints=lambda x: 0.1 - x), 2)
