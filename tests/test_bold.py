"""Bold steps: the pivot, the proof that checks it, and the guarantee behind it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsimplex import Simplex, Status, minimize, rates
from jaxsimplex._simplex import cone as cones
from jaxsimplex._simplex import simplex
from jaxsimplex._simplex.method import BoxSides, Facet, Observation
from jaxsimplex._simplex.step import PATIENCE
from tests.helpers import assert_solved, by_precision

SIZE, seeds = 4, st.integers(0, 2**32 - 1)
ONES, NO = np.ones(SIZE), np.zeros(SIZE, bool)
UNIT_BOX = BoxSides(ONES, ONES, NO, NO, ~NO)


def facet_of(slope, clearance):
    return Facet(slope, *map(np.float64, (1, clearance, 0, 0)))


@jax.jit
def pivoted(region, facet):
    seen = Observation(facet, 0 * facet.normal, 0 * facet.clearance, np.False_, None)
    return Simplex().advance(region, region.cone.facets.clearance, seen)[0]


def pivot_to_the_end(slopes, heights):
    """The cone of max(slopes @ x + heights) over [-1, 1]ⁿ, seen from zero."""
    facets = list(map(facet_of, slopes, heights.max() - heights))
    region = jax.jit(Simplex().begin)(facets[0], UNIT_BOX, np.False_)
    for facet in 20 * facets:
        gap, region = region.cone.gap, pivoted(region, facet)
        assert region.cone.gap <= gap * (1 + 1e-12) and region.cone.weights.min() >= 0
    return region.cone


def least_of_model(slopes, heights, bounds):
    A = np.column_stack([slopes, -np.ones(len(slopes))])
    return scipy.optimize.linprog(
        np.eye(SIZE + 1)[-1], A, -heights, bounds=[*bounds, (None,) * 2]
    ).fun


@settings(max_examples=20)
@given(seed=seeds)
def test_pivots_solve_the_model_and_no_rays_can_spoil_the_proof(seed):
    rng = np.random.default_rng(seed)
    slopes, heights = rng.normal(size=(9, SIZE)), rng.normal(size=9)
    cone = pivot_to_the_end(slopes, heights)
    # Only the sides of the first corner were ever facets.
    is_held = np.asarray(cone.facets.normal)[np.asarray(cone.facets.level_weight) == 0].any(0)
    sides = [(-1, None) if slope > 0 else (None, 1) for slope in slopes[0]]
    least = least_of_model(
        slopes, heights, [s if is_held[j] else (None,) * 2 for j, s in enumerate(sides)]
    )
    assert heights.max() - cone.gap == pytest.approx(least, abs=1e-3 * float(cone.gap) + 1e-9)

    truth = heights.max() - least_of_model(slopes, heights, [(-1, 1)] * SIZE)
    assert proved_gap(cone) == pytest.approx(float(cone.gap), rel=1e-9)
    for noise in 10.0 ** np.arange(-12, 2):
        rays, weights = (a + noise * rng.normal(size=a.shape) for a in cone[1:])
        assert proved_gap(cones.Cone(cone.facets, rays, weights)) >= truth - 1e-9


@jax.jit
def proved_gap(cone):
    return cones.prove(cone, UNIT_BOX, np.False_).gap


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


@pytest.mark.parametrize("steps", ["bold", "sabotaged", "the paper's"])
@pytest.mark.slow
def test_the_guarantee_on_adversarial_cuts(steps, monkeypatch):
    """Sabotaged bold pivots never gain, so that all must come from the paper's steps."""
    if steps == "sabotaged":
        monkeypatch.setattr(simplex, "_LEAST_GAIN", np.inf)
    # The history's length keeps the compilations apart.
    options = {"bounds": (-2, 2), "tol": 1e-6, "history": 3000 + len(steps)}
    method = Simplex(bold=steps != "the paper's")
    solve = jax.jit(lambda x0: minimize(adversarial, x0, method=method, **options))
    for seed in range(10):
        ADVERSARY.reset(seed)
        solution = jax.tree.map(np.asarray, solve(np.zeros(SIZE)))
        least = least_of_model(ADVERSARY.slopes, ADVERSARY.heights, [(-2, 2)] * SIZE)
        assert solution.success and solution.history.lower_bound.max() <= least + 1e-7
        assert solution.num_steps <= 3000, "or the history would not show them all"
        if steps == "bold":
            steepest = np.abs(ADVERSARY.slopes).sum(1).max()
            halvings = np.log2(4 * steepest / max(solution.gap, 1e-7))
            assert solution.num_steps <= 2 * (SIZE + 1) * halvings
            continue
        ratios = np.exp(np.diff(solution.history.log_volume[: solution.num_steps - 1]))
        careful = ratios[PATIENCE * (SIZE + 1) + 2 if steps == "sabotaged" else 1 :]
        assert len(careful) > 20 and np.all(careful <= rates.simplex_worst(SIZE) + 1e-6)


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

    def objective(y):
        return jnp.abs(A @ (y - x)).sum() + jnp.sum((y - x) ** 2) + 1

    stops = [minimize(objective, np.zeros(6, dtype), max_steps=steps) for steps in range(1, 21)]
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
