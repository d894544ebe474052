"""Derivatives and multipliers, against closed forms and against Clarabel."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import derivatives, families
from benchmarks.peers import clarabel_solutions
from examples import learn_through_solver
from jaxsimplex import Ellipsoid, Status, batched, minimize
from tests.helpers import by_precision


def lasso(rows=10, size=4):
    def conic(A, b):
        eye, zero = sp.eye_array(size), sp.csr_array((size, size))
        matrix = sp.block_array([[eye, -eye], [-eye, -eye]], format="csr")
        P = sp.block_diag([np.triu(A.T @ A), zero], format="csr")
        q, free = np.r_[-A.T @ b, np.full(size, 4.0)], np.full(2 * size, np.inf)
        return families.Conic(q, matrix, np.zeros(2 * size), -free, free, P, nonnegative=2 * size)

    def objective(x, A, b):
        return jnp.sum((A @ x - b) ** 2) / 2 + 4 * jnp.abs(x).sum()

    return families.Family("lasso", size, families.lad(rows, size).draw, objective, conic)


def eigenvalue():
    """Four variables and order five: the top eigenvalue is double, with room left to curve."""
    family = families.eigenvalue(5, 4)

    def draw(rng, count):
        base, slopes = family.draw(rng, count)
        return base, slopes - np.eye(5)[..., None] * np.trace(slopes, 0, 1, 2)[:, None, None] / 5

    return families.Family("eigenvalue", 4, draw, family.objective, family.conic)


@pytest.mark.parametrize(
    "family",
    [families.lad(12, 3), lasso(), families.qp(8, 4), families.ball(10, 3), eigenvalue()],
    ids=lambda family: family.name,
)
@pytest.mark.slow
def test_against_finite_differences_of_clarabel(family):
    data, tangents = (family.draw(np.random.default_rng(seed), 6) for seed in (0, 1))

    def ours(*row):
        solution = family.solve(*row)
        return jnp.append(solution.x, solution.value)

    def theirs(step):
        moved = [column + step * tangent for column, tangent in zip(data, tangents, strict=True)]
        points = np.vstack(
            [
                clarabel_solutions(family, row)[0]
                for row in zip(*(c[:, None] for c in moved), strict=True)
            ]
        )
        return np.column_stack([points, jax.vmap(family.objective)(points, *moved)])

    derivative = jax.jit(lambda d, t: jax.jvp(ours, d, t)[1])
    found = [
        derivative(*(tuple(c[i] for c in part) for part in (data, tangents))) for i in range(6)
    ]
    np.testing.assert_allclose(found, (theirs(2e-3) - theirs(-2e-3)) / 4e-3, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_another_method_has_the_same_derivative():
    def middle(t):
        return minimize(lambda x: jnp.abs(x - t).sum(), 0.0, method=Ellipsoid()).x

    np.testing.assert_allclose(
        jax.jit(jax.grad(middle))(np.array([1.0, 5, 2])), [0, 0, 1], atol=1e-4
    )


@pytest.mark.slow
def test_a_failed_problem_is_nan_unless_it_is_masked():
    def solve(shared, own):
        return minimize(lambda x: jnp.abs(x - shared * own), 0.0, bounds=(own, 10.0))

    def loss(shared, data, masked):
        solution = batched(solve, (None, 0))(shared, data)
        return jnp.where(solution.success | ~masked, solution.x, 0).sum()

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    data = np.array([1.0, 20, np.nan, 3])
    shared, own = gradient(2.0, data, True)
    np.testing.assert_allclose([shared, *own], [4, 2, 0, 0, 2], atol=1e-4)
    assert np.isnan(gradient(2.0, data, False)[1]).tolist() == [False, True, True, False]


@pytest.mark.slow
def test_a_solution_that_is_not_unique_has_a_modest_derivative():
    def solved(t):
        solution = minimize(
            lambda x: t[:2] @ x, np.zeros(2), constraints=lambda x: t[2] - x.sum(), bounds=(0, 3)
        )
        return jnp.append(solution.x, solution.value)

    found = jax.jit(jax.jacfwd(solved))(np.ones(3))
    assert np.abs(found).max() < 10
    np.testing.assert_allclose([found[:2, 2].sum(), found[2, 2]], 1, atol=1e-3)


QUICK_KINDS = ("cone", "cvar")


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[] if kind in QUICK_KINDS else [pytest.mark.slow])
        for kind in (
            *QUICK_KINDS,
            "lad",
            "hinges",
            "variation",
            "eigenvalue",
            "hypot",
            "std",
            "1.5-norm",
        )
    ],
)
def test_planted_problems(kind, dtype):
    errors, solutions = derivatives.errors(kind, 6, 64, 7, dtype.name)
    assert solutions.exact.mean() > 0.95
    assert errors[solutions.exact].max() < derivatives.TOLERANCES[dtype.name]


@pytest.mark.slow
def test_second_derivatives_with_a_kink_an_equality_and_a_constraint(dtype):
    def solved(t):
        solution = minimize(
            lambda x: (
                jax.nn.softplus(x[0]) - t[0] * x[0] + 4 * abs(x[1] - t[1] ** 2) + x[1:] @ x[1:]
            ),
            np.zeros(4),
            constraints=lambda x: t[0] * t[1] - x[2],
            equalities=lambda x: t[1] * x[3] - 1,
            multipliers=True,
        )
        prices = solution.multipliers
        return jnp.append(solution.x, jnp.stack([solution.value, *prices[:2]]))

    def exact(t):
        x = jnp.stack([jnp.log(t[0] / (1 - t[0])), t[1] ** 2, t[0] * t[1], 1 / t[1]])
        value = -jnp.log(1 - t[0]) - t[0] * x[0] + x[1:] @ x[1:]
        return jnp.append(x, jnp.stack([value, 2 * x[2], -2 / t[1] ** 2]))

    t, twice = np.array([0.3, 0.8], dtype), lambda f: jax.jit(jax.hessian(f))
    right = twice(exact)(t)
    tolerance = by_precision(dtype, 5e-3, 1e-5) * np.abs(right).max()
    np.testing.assert_allclose(twice(solved)(t), right, atol=tolerance)


@pytest.mark.slow
def test_third_derivatives_are_refused():
    def solved(t):
        return minimize(lambda x: (x - t) ** 2 + x, 0.0).value

    # The traceback holds tracers, which the leak checker would report in place of the error.
    with jax.check_tracer_leaks(False), pytest.raises(NotImplementedError, match="second deriv"):
        jax.eval_shape(jax.grad(jax.hessian(solved)), 1.0)


@pytest.mark.slow
def test_kinks_that_two_pieces_would_prove_and_a_weight_that_is_nearly_zero(dtype):
    def shrunk(t):
        return minimize(lambda x: jnp.sum((x - t) ** 2 / 2 + abs(x)), np.zeros(5), refine=True).x

    t = np.array([0.5, 0.5, 0.5, 1.002, -3], dtype)
    x, change = jax.jit(lambda t: jax.jvp(shrunk, (t,), (jnp.arange(5, dtype=dtype),)))(t)
    np.testing.assert_allclose(x, [0, 0, 0, 0.002, -2], atol=by_precision(dtype, 1e-5, 1e-12))
    np.testing.assert_allclose(change, [0, 0, 0, 3, 4], atol=by_precision(dtype, 5e-3, 1e-5))


@pytest.mark.slow
def test_a_relu_of_a_curve_and_a_weak_kink_beside_a_strong_one():
    def solved(t):
        def objective(x):
            shrinkage = np.array([0.03, 30]) * ((x[1:] - t[1:]) ** 2 / 2 + abs(x[1:]))
            return jax.nn.relu(jnp.exp(x[0]) - t[0]) + (x[0] - 1.5) ** 2 / 2 + shrinkage.sum()

        return minimize(objective, np.zeros(3)).x

    slopes = jax.jit(jax.jacfwd(solved))
    for t in np.random.default_rng(0).uniform([1.9, -0.8, -0.8], [2.5, 0.8, 0.8], (20, 3)):
        np.testing.assert_allclose(slopes(t), np.diag([1 / t[0], 0, 0]), atol=1e-5)


@pytest.mark.slow
def test_a_flat_minimum():
    slope = jax.jit(jax.grad(lambda c: minimize(lambda x: (x - c) ** 4, 0.0).x))(0.7)
    np.testing.assert_allclose(slope, 1, atol=1e-5)


@pytest.mark.slow
def test_transport_plan_with_entries_near_zero():
    cost = np.array([[0, 1.5, 0.2], [1.2, 0.1, 0.4], [2, 0.3, 0]], np.float32)
    mass, change = np.array([[0.5, 0.3, 0.2], [1, -2, 1]], np.float32)

    def plan(mass):
        return minimize(
            lambda P: jnp.sum(P * cost - 0.1 * jax.scipy.special.entr(P)),
            np.ones_like(cost),
            equalities=lambda P: (P.sum(0) - 1 / 3, P.sum(1) - mass),
            bounds=(0, None),
        ).x

    def sinkhorn(mass):
        K = jnp.exp(-cost / 0.1)
        v = jax.lax.fori_loop(0, 2000, lambda _, v: 1 / 3 / ((mass / (K @ v)) @ K), K[0] + 1)
        return (mass / (K @ v))[:, None] * K * v[None]

    with jax.enable_x64(False):
        found, right = (jax.jvp(jax.jit(f), (mass,), (change,)) for f in (plan, sinkhorn))
    np.testing.assert_allclose(found, right, atol=1e-3)


def priced_qp(target, A, b, E):
    return minimize(
        lambda x, target, *_: jnp.sum((x - target) ** 2) / 2,
        np.zeros(5, target.dtype),
        (target, A, b, E),
        constraints=lambda x, _, A, b, E: {"rows": A @ x - b},
        equalities=lambda x, _, A, b, E: E @ x,
        bounds=(-0.6, 0.6),
        multipliers=True,
        refine=True,
    )


def clarabel_qp(target, A, b, E):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-14, 1e-14
    settings.tol_feas = 1e-14
    matrix = sp.csc_matrix(np.vstack([E, A, -np.eye(5), np.eye(5)]), dtype=float)
    rhs, cones = (
        np.r_[0, b, np.full(10, 0.6)],
        [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(16)],
    )
    found = clarabel.DefaultSolver(sp.eye(5).tocsc(), -target, matrix, rhs, cones, settings).solve()
    return found.x, found.z


def test_multipliers_and_refinement_match_clarabel(dtype):
    rng = np.random.default_rng(0)
    for row in zip(*families.qp(6, 5).draw(rng, 12), rng.normal(size=(12, 1, 5)), strict=True):
        row = [column.astype(dtype) for column in row]
        solution, (x, duals) = priced_qp(*row), clarabel_qp(*row)
        prices = solution.multipliers
        found = np.r_[prices.equalities, prices.constraints["rows"], prices.lower, prices.upper]
        np.testing.assert_allclose(solution.x, x, rtol=0, atol=by_precision(dtype, 1e-5, 1e-10))
        np.testing.assert_allclose(found, duals, rtol=0, atol=by_precision(dtype, 1e-2, 1e-5))


@pytest.mark.slow
def test_multipliers_name_the_constraints_that_conflict():
    A = np.zeros((6, 5))
    A[0, 0], A[2, 1], A[3, 2], A[4, :2] = 1, 1, 1, -1
    b = np.array([0.1, 1, 0.1, 0.5, -0.3, 1])
    solution = priced_qp(np.ones(5), A, b, np.zeros((1, 5)))
    assert solution.status == Status.INFEASIBLE
    prices = np.asarray(solution.multipliers.constraints["rows"])
    assert np.flatnonzero(prices > 0.05).tolist() == [0, 2, 4]
    assert prices @ b < 0


@pytest.mark.slow
def test_the_learning_example_recovers_its_parameters():
    # Optax's schedules mix dtypes.
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        truth, learned = learn_through_solver.train()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=0.01), learned, truth)


@pytest.mark.slow
def test_a_python_number_as_a_tangent_under_jit():
    def median(shift):
        return minimize(lambda x, shift: jnp.abs(x - shift), 0.0, (shift,)).x

    slope = jax.jit(lambda shift: jax.jvp(median, (shift,), (2.0,))[1])(0.5)
    assert slope == pytest.approx(2)
