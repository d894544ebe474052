"""Bold steps: the pivot, the proof that checks it, and the guarantee behind it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsimplex import Simplex, Status, minimize, rates
from jaxsimplex._methods import cone as cones
from jaxsimplex._oracle.probe import OBJECTIVE, Box
from jaxsimplex._oracle.setting import prepare
from jaxsimplex._problem.problem import read_problem
from jaxsimplex._solver import bold, handover
from jaxsimplex._solver.bound import Cuts, prove
from tests.helpers import assert_solved, by_precision

SIZE, seeds = 4, st.integers(0, 2**32 - 1)


@jax.jit
def pivoted(cone, slope, slack):
    return cones.exchange(cone, cones.cross(cone, slope, True, slack))


def pivot_to_the_end(slopes, heights):
    """The cone of max(slopes @ x + heights) over [-1, 1]ⁿ, seen from zero, and its facets."""
    sides, slacks = -np.sign(slopes[0]), heights.max() - heights
    cone = cones.corner(slopes[0], sides, np.r_[slacks[0], np.ones(SIZE)])
    normals, offsets = np.vstack([slopes[0], np.diag(sides)]), np.r_[heights[0], -np.ones(SIZE)]
    rows = np.r_[OBJECTIVE, np.ones(SIZE)].astype(np.int32)
    for _ in range(20):
        for slope, height, slack in zip(slopes, heights, slacks, strict=True):
            gap, (cone, marks) = cone.gap, pivoted(cone, slope, slack)
            assert cone.gap <= gap * (1 + 1e-12) and cone.weights.min() >= 0
            normals[marks], offsets[marks], rows[marks] = slope, height, OBJECTIVE
    return cone, Cuts(
        np.zeros_like(normals),
        normals,
        offsets,
        np.zeros(SIZE + 1),
        rows,
        1.0 * (rows == OBJECTIVE),
    )


def least_of_model(slopes, heights, bounds):
    A = np.column_stack([slopes, -np.ones(len(slopes))])
    return scipy.optimize.linprog(
        np.eye(SIZE + 1)[-1], A, -heights, bounds=[*bounds, (None,) * 2]
    ).fun


@settings(max_examples=20)
@given(seed=seeds)
def test_pivots_solve_the_model_and_no_cone_can_spoil_the_proof(seed):
    rng = np.random.default_rng(seed)
    slopes, heights = rng.normal(size=(9, SIZE)), rng.normal(size=9)
    cone, cuts = pivot_to_the_end(slopes, heights)
    # Only the sides of the first corner were ever facets.
    sides = [(-1, None) if slope > 0 else (None, 1) for slope in slopes[0]]
    kept = [
        s if (cuts.normals[cuts.rows > 0, j] != 0).any() else (None,) * 2
        for j, s in enumerate(sides)
    ]
    least = least_of_model(slopes, heights, kept)
    assert heights.max() - cone.gap == pytest.approx(least, abs=1e-3 * float(cone.gap) + 1e-9)

    setting, best, ones = *at_zero(), np.ones(SIZE)
    best, box = best._replace(value=heights.max()), Box(-ones, ones, ones, *[None] * 4)
    truth = heights.max() - least_of_model(slopes, heights, [(-1, 1)] * SIZE)
    assert proved_gap(setting, box, best, cuts, cone) == pytest.approx(float(cone.gap), rel=1e-9)
    for noise in 10.0 ** np.arange(-12, 2):
        spoilt = jax.tree.map(lambda a, s=noise: a + s * rng.normal(size=a.shape), cone)
        assert proved_gap(setting, box, best, cuts, spoilt) >= truth - 1e-9


@functools.cache
def at_zero():
    return jax.jit(prepare)(read_problem(jnp.sum, np.zeros(SIZE), (), bounds=(-1, 1)))[:2]


@jax.jit
def proved_gap(*arguments):
    return prove(*arguments, 1e-8).gap


class Adversary:
    """A convex function made up as it is asked: each new piece is as unhelpful as convexity allows.

    At a new point it gives the value of the pieces so far, or a little more, with a random slope
    that stays below every value that it has given.
    """

    def reset(self, seed):
        self.rng = np.random.default_rng(seed)
        self.points, self.values = np.zeros((0, SIZE)), np.zeros(0)
        self.slopes = np.vstack([np.eye(SIZE), -np.eye(SIZE)]) * 10 ** self.rng.uniform(-1, 1, SIZE)
        self.heights = np.zeros(2 * SIZE) + self.slopes @ self.rng.uniform(-1, 1, SIZE)

    def __call__(self, x):
        x = np.asarray(x)
        pieces = self.slopes @ x + self.heights
        value, slope = pieces.max(), self.slopes[pieces.argmax()]
        spare = self.values - (value + (self.points - x) @ slope)
        turn = self.rng.normal(size=SIZE) * np.abs(slope).max()
        lift = self.rng.random() * max(min(self.values, default=value) - value, 0)
        use = lift + (self.points - x) @ turn
        share = max(0, np.min(spare[use > 0] / use[use > 0], initial=1))
        value, slope = value + share * lift, slope + share * turn
        self.points, self.values = np.vstack([self.points, x]), np.r_[self.values, value]
        self.slopes, self.heights = (
            np.vstack([self.slopes, slope]),
            np.r_[self.heights, value - slope @ x],
        )
        return value, slope


ADVERSARY = Adversary()


def consult(x):
    return jax.pure_callback(ADVERSARY, (jax.ShapeDtypeStruct((), x.dtype), x), x)


@jax.custom_jvp
def adversarial(x):
    return consult(x)[0]


@adversarial.defjvp
def _(primals, tangents):
    value, slope = consult(*primals)
    return value, slope @ tangents[0]


@pytest.mark.parametrize("sabotaged", [False, True])
@pytest.mark.slow
def test_the_guarantee_on_adversarial_cuts(sabotaged, monkeypatch):
    """Sabotaged pivots never gain, so that all must come from the steps behind them."""
    if sabotaged:
        monkeypatch.setattr(cones, "exchange", lambda cone, _: (cone, cone.weights < 0))
    # The history's length keeps the two compilations apart.
    options = {"bounds": (-2, 2), "tol": 1e-6, "history": 3000 + sabotaged}
    solve = jax.jit(lambda x0: minimize(adversarial, x0, **options))
    for seed in range(10):
        ADVERSARY.reset(seed)
        solution = jax.tree.map(np.asarray, solve(np.zeros(SIZE)))
        least = least_of_model(ADVERSARY.slopes, ADVERSARY.heights, [(-2, 2)] * SIZE)
        assert solution.success and solution.history.lower_bound.max() <= least + 1e-7
        volumes, gap = solution.history.log_volume, max(solution.gap, 1e-7)
        halvings = np.log2(4 * np.abs(ADVERSARY.slopes).sum(1).max() / gap) + 2
        allowed = (
            handover.ATTEMPTS * bold.PATIENCE * (SIZE + 1) * (halvings if not sabotaged else 2)
        )
        late = np.maximum(np.arange(solution.num_steps - 1) - allowed, 0)
        ceiling = np.log(4.0**SIZE * 100) + late * np.log(rates.simplex_worst(SIZE))
        assert np.all(volumes[: late.size] <= ceiling)
        assert (solution.num_steps > bold.PATIENCE * (SIZE + 1)) or not sabotaged


def largest(x, power):
    return (jnp.abs(x - 0.3) ** power).max()


@pytest.mark.parametrize("power", [1.0, 2.0])
@pytest.mark.slow
def test_degenerate_problems_take_a_fraction_of_the_steps(power, dtype):
    x0 = np.arange(1, 13, dtype=dtype) * (-1) ** np.arange(12)
    default, plain = (
        minimize(largest, x0.astype(dtype), power, method=Simplex(bold=on)) for on in (True, False)
    )
    assert_solved(default, 0)
    assert_solved(plain, 0)
    assert 4 * default.num_evals < plain.num_evals


@pytest.mark.slow
def test_a_stop_among_bold_steps_keeps_a_valid_bound(dtype):
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(30, 6)).astype(dtype), rng.normal(size=6).astype(dtype)
    stops = [
        minimize(lambda y: jnp.abs(A @ (y - x)).sum() + 1, np.zeros(6, dtype), max_steps=steps)
        for steps in range(1, 21)
    ]
    assert [int(stop.num_steps) for stop in stops] == list(range(1, 21))
    assert all(stop.status == Status.MAX_STEPS for stop in stops)
    assert max(stop.lower_bound for stop in stops) <= 1 + by_precision(dtype, 1e-5, 1e-12)
    assert stops[-1].lower_bound > -np.inf


@pytest.mark.slow
def test_derivatives_where_two_cuts_would_prove_the_bound():
    def nearest(target):
        return minimize(lambda x: jnp.abs(x - target).sum(), np.zeros(4)).x

    slopes = jax.jit(jax.vmap(jax.jacfwd(nearest)))(np.random.default_rng(0).normal(size=(50, 4)))
    assert np.abs(slopes - np.eye(4)[None]).max() < 1e-6


@pytest.mark.slow
def test_an_unused_variable_stays_near_its_start(dtype):
    solution = minimize(lambda x: jnp.abs(x[0] - 3) + x[1] ** 2, np.array([0, 1, 5], dtype))
    assert solution.success and abs(solution.x[2] - 5) < 0.1
