"""What a program shows of convexity, and the tests that stand in where it shows nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from benchmarks import sweep
from jaxsimplex import Status, batched, minimize
from jaxsimplex._arguments import parse_problem
from tests.helpers import assert_solved

A = np.random.default_rng(0).normal(size=(4, 4))
PLAIN = {
    "absolute deviations": lambda x: jnp.abs(A @ x - 1).mean(),
    "ridge": lambda x: jnp.sum((A @ x) ** 2) + 0.1 * (x @ x) + jnp.sum(x**2.0),
    "norms": lambda x: jnp.linalg.norm(x.reshape(2, 2) - 1, axis=1).max(),
    "squared hinge": lambda x: jnp.sum(jax.nn.relu(1 - A @ x) ** 2),
    "barrier": lambda x: -jnp.log(9 - x * x).sum(),
    "top eigenvalue": lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + A + A.T)[-1],
    "scan": lambda x: lax.scan(lambda total, one: (total + jnp.exp(one), None), 0.0, x)[0],
}
NOT_CONVEX = {
    "capped": lambda x: jnp.minimum(jnp.abs(x), 1).sum(),
    "negative weight": lambda x: -0.5 * jnp.abs(x).sum(),
    "weights of either sign": lambda x: A[0] @ jnp.abs(x),
    "double well": lambda x: jnp.sum((x**2 - 1) ** 2),
    "distance from a sphere": lambda x: jnp.abs(jnp.linalg.norm(x) - 1),
    "product": lambda x: x[0] * x[1],
    "square of a matrix": lambda x: jnp.sum((m := x.reshape(2, 2)) @ m),
    "outer product": lambda x: lax.dot_general(x, x, (((), ()), ((), ())))[0, 1],
    "cube": lambda x: jnp.sum(x**3),
    "root": lambda x: jnp.sqrt(jnp.abs(x)).sum(),
    "root of a capped square": lambda x: jnp.sqrt(jnp.maximum(x @ x - 1, 0)),
    "Cauchy": lambda x: jnp.log1p(x**2).sum(),
    "bell": lambda x: jnp.exp(-(x**2)).sum(),
    "complex square": lambda x: ((x[0] + 1j * x[1]) ** 2).real,
    "least singular value": lambda x: -jnp.linalg.svd(x.reshape(2, 2), compute_uv=False)[-1],
    "middle entry": lambda x: jnp.sort(x)[1],
    "step": lambda x: jnp.where(x > 0, x, 1.0).sum(),
    "alternating scan": lambda x: lax.scan(lambda total, one: (abs(one) - total, None), 0.0, x)[0],
}


@pytest.mark.parametrize("name", PLAIN | NOT_CONVEX)
def test_only_a_convex_function_is_plainly_convex(name):
    function = (PLAIN | NOT_CONVEX)[name]
    with jax.numpy_dtype_promotion("standard"):
        shown = parse_problem(function, np.zeros(4), ()).structure.objective.is_plainly_convex
        first, second = np.random.default_rng(0).uniform(-2, 2, (2, 2000, 4))
        values = jax.vmap(function)(np.concatenate([first, second, (first + second) / 2]))
    left, right, middle = np.split(np.asarray(values), 3)
    assert shown == (name in PLAIN) == np.all(middle <= (left + right) / 2 + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"bounds": (-9, 9)},
        {"equalities": lambda x: x.sum() - 1},
        {"constraints": lambda x: x - 30},
    ],
    ids=["free", "bounds", "equality", "rows"],
)
def test_a_truncated_loss_is_not_convex(limits, dtype):
    def fit(A, b):
        return minimize(lambda x: jnp.minimum((A @ x - b) ** 2, 2).sum(), 0 * A[0], **limits)

    rng = np.random.default_rng(0)
    data = rng.normal(size=(100, 20, 3)).astype(dtype), 2 * rng.normal(size=(100, 20)).astype(dtype)
    assert np.mean(batched(fit)(*data).status == Status.NOT_CONVEX) >= 0.99


@pytest.mark.slow
def test_keeping_two_variables_apart_is_not_convex(dtype):
    def solve(c):
        return minimize(
            lambda x: jnp.abs(x - c).sum(), 0 * c, constraints=lambda x: 2 - jnp.abs(jnp.diff(x))
        )

    targets = np.random.default_rng(0).normal(size=(100, 3)).astype(dtype)
    assert np.all(batched(solve)(targets).status == Status.NOT_CONVEX)


@pytest.mark.slow
def test_an_objective_is_tested_only_where_the_search_could_go(dtype):
    cubic = minimize(lambda x: x**3 + abs(x - 2) - 2 * x, 1.5, constraints=lambda x: -x)
    assert_solved(cubic, 0)
    saddle = minimize(
        lambda x: 3 * x[0] ** 2 - x[1] ** 2 + abs(x[0] - 1), jnp.zeros(2), equalities=jnp.diff
    )
    assert_solved(saddle, 7 / 8)


@pytest.mark.slow
def test_a_half_precision_step_leaves_no_false_bound():
    def objective(x, A, b):
        return jnp.abs((A @ x).astype(jnp.float16).astype(x.dtype) - b).sum()

    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(400, 12, 3)), rng.normal(size=(400, 12))
    solution = batched(lambda A, b: minimize(objective, np.zeros(3), (A, b)))(A, b)
    smooth = batched(lambda A, b: minimize(lambda x: jnp.abs(A @ x - b).sum(), np.zeros(3)))(A, b)
    assert np.all(solution.lower_bound <= jax.vmap(objective)(smooth.x, A, b))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "size"), [(optax.huber_loss, 40), (lambda r: jnp.log(jnp.cosh(r)), 4)]
)
def test_rounding_along_a_flat_minimum_of_zero_is_not_taken_for_concavity(loss, size, dtype):
    """Two samples can be fitted exactly in many ways, and x0 is one of them."""

    def fit(A):
        def cost(x):
            return loss(A @ x[:4]).sum() + (jnp.abs(x[4:]).sum() if size > 4 else 0)

        ball = {"constraints": lambda x: jnp.linalg.norm(x[2:4]) - 0.2}
        return minimize(cost, jnp.zeros(size), **ball)

    rng = np.random.default_rng(0)
    samples = rng.normal(size=(128, 2, 4)) * 10 ** rng.uniform(-3, 5, (128, 1, 1))
    solution = batched(fit)(samples.astype(dtype))
    # Where the samples are tiny, `log(cosh(r))` may have too few digits to prove anything.
    is_admitted = (solution.status == Status.PRECISION_LIMIT) & (abs(samples).max((1, 2)) < 0.01)
    assert_solved(solution[~is_admitted], 0)


SOFTPLUS = {
    "log of a sum": lambda u: jnp.log(1 + jnp.exp(u)),
    "log1p": lambda u: jnp.log1p(jnp.exp(u)),
    "log of a sigmoid": lambda u: -jnp.log(1 / (1 + jnp.exp(u))),
    "log of a softmax": lambda u: -jnp.log(jnp.exp(-u) / (jnp.exp(-u) + 1)),
    "log of cosh": lambda u: jnp.log(2 * jnp.cosh(u / 2)) + u / 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOFTPLUS)
def test_a_slope_is_not_lost_just_short_of_overflow(name, dtype):
    def solve(softplus, start):
        return minimize(lambda u: softplus(u) / 1000 + 0.002 * jax.nn.relu(-u), start, radius=1.0)

    starts = np.linspace(340, 712, 400, dtype=dtype)
    solution = batched(lambda start: solve(SOFTPLUS[name], start))(starts)
    assert not np.any(solution.status == Status.NOT_CONVEX) and solution.success[starts < 660].all()
    np.testing.assert_allclose(solution.value[solution.success], np.log(2) / 1000, atol=1e-7)


@pytest.mark.slow
def test_rounding_far_out_on_a_descent_is_not_taken_for_concavity():
    """In float32 arithmetic, these unbounded QPs are followed to 1e10 and beyond."""
    problems, variants = sweep.draw("qp", 8, 1024, 480571)
    chosen = [problems[list(variants).index("unbounded") + k] for k in (90, 469, 688, 694)]
    for _, solution in sweep.judged("qp", chosen, "float32", working="float32"):
        assert solution.status in (Status.UNBOUNDED, Status.PRECISION_LIMIT, Status.MAX_STEPS)
