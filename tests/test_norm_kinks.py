"""Derivatives at and beside the kink of a norm, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsimplex import batched, minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._newton.pieces import choosers_of
from jaxsimplex._program.continuous_choices import Norm
from tests.helpers import by_precision

SPELLINGS = {
    "norm": jnp.linalg.norm,
    "product": lambda z: jnp.sqrt(z @ z),
    "power": lambda z: jnp.square(z).sum() ** 0.5,
    "segments": lambda z: jnp.sqrt(jax.ops.segment_sum(z**2, np.zeros(z.size, int), 1)).sum(),
}


def with_lengths(rng, low, high, shape=(256, 3)):
    ways = rng.normal(size=shape)
    lengths = rng.uniform(low, high, (*shape[:-1], 1))
    return ways * lengths / np.linalg.norm(ways, axis=-1, keepdims=True)


def share_right(found, right, dtype):
    errors = np.abs(np.asarray(found) - np.asarray(right)).reshape(len(found), -1).max(1)
    return np.mean(errors < by_precision(dtype, 5e-3, 1e-5))


@pytest.mark.slow
def test_facility_that_sits_on_its_heaviest_customer(dtype):
    """Witzgall's majority theorem: that is where it sits, if one outweighs all the others."""

    def cost(x, places):
        return (
            5 * jnp.linalg.norm(x - places[0]) + jnp.linalg.norm(x[None] - places[1:], axis=1).sum()
        )

    def solved(places):
        solution = minimize(cost, np.zeros(3, dtype), (places,))
        return jnp.append(solution.x, solution.value)

    def exact(places):
        return jnp.append(places[0], jnp.linalg.norm(places[:1] - places[1:], axis=1).sum())

    places = np.random.default_rng(0).normal(size=(256, 5, 3)).astype(dtype)
    found, right = (batched(jax.jacrev(function))(places) for function in (solved, exact))
    np.testing.assert_allclose(found, right, atol=by_precision(dtype, 1e-3, 1e-7))


@pytest.mark.slow
def test_norm_at_its_kink_with_moving_bounds_and_equalities(dtype):
    def solved(t):
        solution = minimize(
            lambda x: 3 * jnp.linalg.norm(x[:2] - t[:2]) + jnp.sum((x - 1) ** 2) / 2,
            np.zeros(6),
            equalities=lambda x: jnp.array([1.0, 2]) * (t[2] * x[2] + x[3] - x[0]),
            bounds=(jnp.full(6, -9.0).at[5].set(t[4]), jnp.full(6, 9.0).at[4:].set(t[3:])),
        )
        return jnp.append(solution.x, solution.value)

    def exact(t):
        price = (t[0] - t[2] - 1) / (t[2] ** 2 + 1)
        x = jnp.stack([t[0], t[1], 1 + price * t[2], 1 + price, t[3], t[4]])
        return jnp.append(x, jnp.sum((x - 1) ** 2) / 2)

    t = np.array([0.5, 1.5, 2, 0.25, 3], dtype)
    found = jax.jit(jax.jacrev(solved))(t)
    np.testing.assert_allclose(found, jax.jacfwd(exact)(t), atol=by_precision(dtype, 5e-3, 1e-5))


@pytest.mark.slow
def test_hessian_by_the_place_of_a_norms_kink_and_of_a_failure():
    def value(t):
        return minimize(
            lambda x: jnp.sum((x - t[:2]) ** 2) / 2 + jnp.linalg.norm(x - t[2]),
            np.zeros(2),
            bounds=(t[2] - 1, 1.0),
        ).value

    hessian = jax.jit(jax.hessian(value))
    right = [[1, 0, -1], [0, 1, -1], [-1, -1, 2]]
    np.testing.assert_allclose(hessian(np.array([0.3, 0.4, 0])), right, atol=1e-5)
    assert np.isnan(hessian(np.array([0.3, 0.4, 5]))).all()


@pytest.mark.slow
def test_beside_level_directions(dtype):
    """Only `B @ x` is unique, and it stays at `a`."""
    rng = np.random.default_rng(0)
    B, a, pull = (rng.normal(size=shape).astype(dtype) for shape in ((3, 5), (256, 3), (256, 3)))
    pull *= rng.uniform(0.1, 0.8, (256, 1)) / np.linalg.norm(pull, axis=1, keepdims=True)

    def image(a, c):
        def cost(x):
            return jnp.sum((B @ x - c) ** 2) / 2 + jnp.linalg.norm(B @ x - a)

        return B @ minimize(cost, np.zeros(5, dtype)).x

    assert share_right(batched(jax.jacrev(image))(a, a + pull), np.eye(3)[None], dtype) == 1


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_multiplier_near_its_limit(spelling):
    """The pull toward `c` is just too weak to draw x from `a`."""
    rng, norm = np.random.default_rng(1), SPELLINGS[spelling]
    a, pull = rng.normal(size=(256, 3)), with_lengths(rng, 0.95, 0.995)

    def solved(a, c):
        return minimize(lambda x: jnp.sum((x - c) ** 2) / 2 + norm(x - a), np.zeros(3)).x

    assert share_right(batched(jax.jacrev(solved))(a, a + pull), np.eye(3)[None], a.dtype) == 1


@pytest.mark.slow
def test_block_soft_thresholding(dtype):
    """Of two groups in one array, the first is drawn to zero and the second only shrunk."""
    rng = np.random.default_rng(2)
    c = np.stack([with_lengths(rng, 0.1, 0.9), with_lengths(rng, 1.3, 3)], 1).astype(dtype)

    def solved(c):
        def cost(x):
            return jnp.sum((x - c) ** 2) / 2 + jnp.linalg.norm(x, axis=1).sum()

        return minimize(cost, jnp.zeros_like(c)).x

    def exact(c):
        return c * jnp.maximum(1 - 1 / jnp.linalg.norm(c, axis=1, keepdims=True), 0)

    assert share_right(*(batched(jax.jacrev(f))(c) for f in (solved, exact)), dtype) == 1


@pytest.mark.slow
def test_a_least_squares_fit_that_is_exact():
    rng = np.random.default_rng(4)
    A = rng.normal(size=(8, 3))

    def solved(b):
        return minimize(lambda x: jnp.linalg.norm(A @ x - b), np.zeros(3)).x

    found = batched(jax.jacrev(solved))(rng.normal(size=(32, 3)) @ A.T)
    assert share_right(found, np.linalg.pinv(A)[None], A.dtype) == 1


@pytest.mark.slow
def test_projection_of_an_inner_point_by_a_squared_norm(dtype):
    def projected(a):
        def cost(x):
            return (jnp.linalg.norm(x - a) / 3) ** 2

        return minimize(cost, jnp.zeros_like(a), constraints=lambda x: jnp.linalg.norm(x) - 2).x

    inner = with_lengths(np.random.default_rng(5), 0.1, 1.9).astype(dtype)
    assert share_right(batched(jax.jacrev(projected))(inner), np.eye(3)[None], dtype) == 1


@pytest.mark.slow
def test_a_small_ball_stays_round():
    """Its radius is within the distance at which another norm would be tried flat."""
    c = with_lengths(np.random.default_rng(3), 1, 2, (256, 3))

    def solved(c):
        rows = lambda x: jnp.linalg.norm(x) - 2e-7  # noqa: E731
        return minimize(lambda x: jnp.sum((x - c) ** 2), np.zeros(3), constraints=rows).x

    found = batched(jax.jacrev(solved))(c)
    right = batched(jax.jacrev(lambda c: c / jnp.linalg.norm(c)))(c)
    np.testing.assert_allclose(found / 2e-7, right, atol=1e-2)


@pytest.mark.slow
def test_a_solution_at_the_center_of_a_ball(dtype):
    def solved(c):
        rows = lambda x: jnp.linalg.norm(x - c) - 1  # noqa: E731
        return minimize(lambda x: jnp.abs(x - c).sum(), jnp.zeros_like(c), constraints=rows).x

    np.testing.assert_allclose(jax.jacrev(solved)(np.array([0, 2], dtype)), np.eye(2), atol=1e-5)


def count_norms(function, is_constraint):
    found = choosers_of(function.program, is_constraint).values()
    return sum(isinstance(chooser, Norm) for chooser in found)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        *((norm, 1) for norm in SPELLINGS.values()),
        (lambda z: 2 * jnp.sqrt(np.array([1.0, 2, 3]) @ z**2) - z[0], 1),
        (lambda z: jnp.sqrt(sum((z - k) ** 2 for k in range(600))).sum(), 1),
        (lambda z: jnp.linalg.norm(z[None] - np.ones((5, 3)), axis=1).max(), 1),
        (lambda z: -jnp.sqrt(z).sum(), 0),
    ],
)
# One of the loops is long on purpose.
@pytest.mark.filterwarnings("ignore:objective will be slow to compile")
def test_which_roots_are_norms_with_a_kink(function, count):
    assert count_norms(parse_problem(function, np.ones(3), ()).structure.objective, False) == count


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        (lambda x: jnp.append(2 * jnp.linalg.norm(x) - 1, x), 0),
        (lambda x: jnp.linalg.norm(x[1:]) - x[0], 1),
        (lambda x: jnp.linalg.norm(x.reshape(2, 2), axis=1).sum() - 1, 1),
    ],
    ids=["ball", "cone", "groups"],
)
def test_which_constraints_may_hold_at_a_kink(rows, count):
    problem = parse_problem(jnp.sum, np.ones(4), (), constraints=rows)
    assert count_norms(problem.structure.constraints, True) == count
