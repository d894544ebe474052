"""Every cut lies below its function, at points that are made to tie. The functions are random."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import relu

from jaxsimplex._arguments import parse_problem
from jaxsimplex._problem.precision import in_dtype
from jaxsimplex._simplex.loop import start
from jaxsimplex._simplex.oracle import Tier, ask, no_cut

SIZE, WIDE = 4, np.dtype("float64")
# Ways to write u itself, whose kinks cancel.
DISGUISES = [
    lambda u: u,
    lambda u: relu(u) - relu(-u),
    lambda u: jnp.maximum(u, 1) + jnp.minimum(u, 1) - 1,
    lambda u: jnp.where(u > 0, u, 0) + jnp.where(u < 0, u, 0),
    lambda u: 2 * jnp.maximum(u, 0) - jnp.abs(u),
    lambda u: jnp.sign(u) * jnp.abs(u),
    lambda u: lax.clamp(0 * u, u, 0 * u + 1) + relu(u - 1) - relu(-u),
    lambda u: lax.scan(lambda _, v: (None, relu(v) - relu(-v)), None, u)[1],
]
CONVEX = [
    lambda u: jnp.abs(u - jnp.clip(u, 0, 1)).sum(),
    lambda u: (u - lax.clamp(0 * u - 9, u, 0 * u + 1)).sum() + 9 * relu(-9 - u).sum(),
    lambda u: jnp.abs(u).sum() - jnp.abs(u).min(),
    lambda u: u.sum() - jnp.sort(u)[:2].sum(),
    lambda u: lax.top_k(jnp.abs(u), 2)[0].sum(),
    lambda u: lax.cummax(u).sum() - u.min(),
    lambda u: jax.ops.segment_max(u, np.array([0, 0, 1, 1]), 2).sum(),
    lambda u: jnp.linalg.norm(u.reshape(2, 2), "nuc"),
    lambda u: jnp.linalg.eigvalsh(u.reshape(2, 2))[-1],
    lambda u: jnp.hypot(u[0], u[1]) + jnp.linalg.norm(relu(u)),
    lambda u: jnp.where(jnp.abs(u) < 1, u**2 / 2, jnp.abs(u) - 0.5).sum(),
]
# These are convex only where each variable is in [0, 1].
ON_BOUNDS = [lambda x: -jnp.clip(x, 0, 1).sum(), lambda x: -2.0 * jnp.abs(x - 1).sum() - relu(x[0])]


def composition(seed):
    rng = np.random.default_rng(seed)

    def term(convex):
        A, b = rng.integers(-1, 2, (SIZE, SIZE)) * 1.0, rng.integers(-1, 2, SIZE) * 1.0
        disguise = DISGUISES[rng.integers(len(DISGUISES))]
        return lambda x: convex(disguise(A.astype(x.dtype) @ x + b.astype(x.dtype)))

    first, second = term(CONVEX[seed % len(CONVEX)]), term(CONVEX[rng.integers(len(CONVEX))])
    join, last = (jnp.add, jnp.maximum)[rng.integers(2)], ON_BOUNDS[rng.integers(2)]
    return lambda x: join(first(x), second(x)) + last(x)


def cuts_at(given, points):
    @jax.jit
    def each(problem, points):
        problem = in_dtype(problem, WIDE)
        space, state = start(problem)
        box = state.setup.box
        return lax.map(lambda x: ask(problem, space, box, no_cut(x), x, None)[0], points)

    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, each(given, points))


def worst_excess(function, dtype, bounds=(0, 1)):
    """How far any cut at a point of a coarse grid passes above the function, near or far."""
    rng = np.random.default_rng(0)
    ties = np.stack(np.meshgrid(*[[0, 0.5, 1]] * SIZE), -1).reshape(-1, SIZE)
    others = np.clip(
        ties[:, None] + rng.normal(size=(60, SIZE)) * np.logspace(-3, 0, 60)[:, None], 0, 1
    )
    cuts = cuts_at(parse_problem(function, np.zeros(SIZE, dtype), (), bounds=bounds), ties)
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(lambda p: lax.map(function, p))(others.reshape(-1, SIZE)))
    assert np.all(cuts.tier == Tier.OBJECTIVE) and cuts.extra_error.max() < 1e-10
    planes = cuts.value[:, None] + np.einsum("kij,kj->ki", others - ties[:, None], cuts.slope)
    return np.max(planes - values.reshape(planes.shape))


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 22))]
)
def test_random_compositions(seed, dtype):
    assert worst_excess(composition(seed), dtype) < 1e-10


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.linalg.norm(x.reshape(2, 2), "nuc"),
        lambda x: jnp.linalg.norm(jnp.outer(x, jnp.ones(3)), "nuc"),
        lambda x: jnp.sort(jnp.abs(x - 0.5))[-2:].sum() - 3.0 * jnp.minimum(x, 0.5).sum(),
        lambda x: relu(x.max() - x.min() - 0.5) ** 2 / 0.1,
    ],
)
def test_kinks_that_all_turn_up_need_no_second_evaluation(function, dtype):
    assert not parse_problem(function, np.zeros(SIZE), ()).structure.objective.has_mixed_kinks
    assert worst_excess(function, dtype, None) < 1e-10


def test_no_slope_is_taken_from_beyond_a_wall():
    def walled(x):
        return jnp.where(x.sum() <= 1, x[0] - x[1], jnp.inf)

    cut = cuts_at(parse_problem(walled, np.full(2, 4.0), ()), np.array([[0.5, 0.5]]))
    assert cut.tier < Tier.OBJECTIVE or cut.slope.tolist() == [[1, -1]]
