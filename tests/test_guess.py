"""The Newton guess: where it is tried, that it is exact, and that a wrong one proves nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.optimize import lsq_linear, nnls

from benchmarks import smooth
from jaxsimplex import Ellipsoid, Simplex, Status, batched, minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._backend import platforms
from jaxsimplex._backend.kernel import fits_one_kernel
from jaxsimplex._backend.linalg import column
from jaxsimplex._newton import guess
from jaxsimplex._newton.evaluation import evaluate_at
from jaxsimplex._newton.model import rebased
from jaxsimplex._problem.precision import in_dtype
from jaxsimplex._problem.space import prepare
from jaxsimplex._program.forms import AFFINE, CURVED, QUADRATIC, UNKNOWN, Form
from jaxsimplex._simplex import loop
from jaxsimplex._solve import by_guess
from tests.helpers import assert_solved, bowl, by_precision


def integrated(x, change):
    return lax.scan(lambda total, u: (change(total, u), total), jnp.zeros(()), x)[1].sum()


def opaque(x):
    function = jax.custom_vjp(jnp.square)
    function.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    return function(x).sum()


FORMS = {
    "indexed": (lambda x: x[np.array([0, 2])].sum() / 3, Form(AFFINE)),
    "variance": (jnp.var, Form(QUADRATIC)),
    "cubic": (lambda x: x[0] * x[1] ** 2, Form(CURVED)),
    "quotient": (lambda x: x[0] / x[1], Form(CURVED)),
    "sum in a scan": (lambda x: integrated(x, jnp.add) ** 2, Form(QUADRATIC)),
    "product in a scan": (lambda x: integrated(x, lambda t, u: t * u + 1), Form(CURVED)),
    "logsumexp": (jax.nn.logsumexp, Form(CURVED)),
    "softplus": (lambda x: jax.nn.softplus(x).sum(), Form(CURVED)),
    "relu": (lambda x: jax.nn.relu(x).sum(), Form(AFFINE, True)),
    "where": (lambda x: jnp.where(x > 0, x**2, 0).sum(), Form(QUADRATIC, True)),
    "norms": (lambda x: jnp.linalg.norm(jnp.stack([x, x - 1]), axis=1).sum(), Form(CURVED, True)),
    "no second derivative": (opaque, Form(UNKNOWN, True)),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_form_is_read_from_the_trace(name):
    function, form = FORMS[name]
    assert parse_problem(function, np.ones(3), ()).forms.objective[:2] == form[:2]


def test_only_the_default_method_guesses():
    def is_guessed(objective=bowl, **options):
        return guess.is_guessed(parse_problem(objective, np.zeros(2), (), **options))

    assert is_guessed() and is_guessed(constraints=lambda x: jnp.abs(x) - 1)
    assert not is_guessed(history=5) and not is_guessed(opaque)
    for method in (Simplex(newton=False), Simplex(deep=False), Simplex(bold=False), Ellipsoid()):
        assert not is_guessed(method=method)


def test_a_column_is_that_of_the_matrix():
    A, scales = np.random.default_rng(0).normal(size=(4, 4)), np.arange(1.0, 5)

    def linear(v):
        return A @ (scales * v - v / 2) + v @ A + A @ (A @ v + v) + A @ v[::-1]

    for index, unit in enumerate(np.eye(4)):
        np.testing.assert_allclose(column(linear, jnp.int32(index), jnp.zeros(4)), linear(unit))


def test_a_column_of_one_entry_that_is_broadcast():
    assert (
        column(lambda v: jnp.ones((1, 2)) @ (np.array([1.0, 3]) * v), jnp.int32(0), jnp.zeros(1))
        == 4
    )


@pytest.mark.slow
def test_rows_that_are_empty_or_never_bind():
    def solve(rows):
        return minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), np.zeros(2), constraints=rows)

    np.testing.assert_allclose(solve(lambda x: jnp.abs(x[:0])).x, np.log(2), rtol=1e-12)
    np.testing.assert_allclose(
        solve(lambda x: x - np.array([np.inf, 0.5])).x, [np.log(2), 0.5], rtol=1e-12
    )


@pytest.mark.slow
def test_large_constants_that_cancel_get_no_verdict():
    data = np.array([1e6 + 0.3, -1e6 + 0.5])
    solution = minimize(lambda x: jnp.mean((data - x) ** 2) - np.mean(data**2), 0.0, bounds=(-1, 1))
    assert solution.status == Status.PRECISION_LIMIT and solution.lower_bound <= -0.16


def nonnegative(A, b, x0, max_steps=None):
    """Least squares in which the rows -x <= 0 are mixed, so that they are not plain bounds."""
    mix = jnp.eye(x0.size, dtype=x0.dtype) + jnp.eye(x0.size, k=1, dtype=x0.dtype) / 2
    return minimize(
        lambda x: jnp.sum((A @ (mix @ x) - b) ** 2),
        x0,
        constraints=lambda x: -mix @ x,
        max_steps=max_steps,
    )


def nonnegative_problems(count, size=8):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(count, 2 * size, size)), rng.normal(size=(count, 2 * size))
    mixed = np.array([nnls(*pair)[0] for pair in zip(A, b, strict=True)])
    return A, b, np.linalg.solve(np.eye(size) + np.eye(size, k=1) / 2, mixed.T).T


@jax.jit
def nonnegatives(A, b, x0, max_steps):
    return jax.vmap(nonnegative, (0, 0, 0, None))(A, b, x0, max_steps)


def test_a_qp_is_solved_exactly_in_a_few_pivots(dtype):
    A, b, x = (array.astype(dtype) for array in nonnegative_problems(200))
    solution = nonnegatives(A, b, 0 * x, 1000)
    assert solution.success.all() and solution.num_steps.max() <= 25
    assert np.all(solution.bound_radius == np.inf) and np.all(solution.violation == 0)
    np.testing.assert_allclose(solution.x, x, atol=by_precision(dtype, 1e-5, 1e-13))
    for most in (1, 2, 5):
        short = nonnegatives(A, b, 0 * x, most)
        assert short.num_steps.max() == most
        assert np.isin(short.status, [Status.OPTIMAL, Status.MAX_STEPS]).all()


def test_a_smooth_objective_on_a_simplex(dtype):
    scores = np.linspace(-3, 3, 12, dtype=dtype)

    def solve(x0):
        return minimize(
            lambda p: p @ (jnp.log(p) - scores), x0, equalities=lambda p: p.sum() - 1, bounds=(0, 1)
        )

    cold = solve(np.full(12, 0.5, dtype))
    warm = solve(cold.x)
    assert cold.success and warm.success and warm.num_steps < cold.num_steps < 80
    np.testing.assert_allclose(cold.x, jax.nn.softmax(scores), rtol=by_precision(dtype, 1e-4, 1e-9))


@pytest.mark.slow
def test_a_linear_objective_in_a_ball_and_a_slab(dtype):
    solution = minimize(
        lambda x: -x.sum(),
        np.zeros(5, dtype),
        constraints=[lambda x: x @ x - 17, lambda x: jnp.abs(x[0]) - 1],
    )
    assert_solved(solution, -9)
    assert solution.num_steps < 70
    np.testing.assert_allclose(solution.x, [1, 2, 2, 2, 2], rtol=by_precision(dtype, 1e-5, 1e-10))


def test_limits_through_a_scan():
    """The speeds' limits do not bind here, so bounded least squares gives the same thrusts."""
    start, steps = np.array([1.0, -0.5, 0, 0]), np.tri(12)
    solution = smooth.control(start)
    places = (steps - np.eye(12)) @ steps / 16
    A = np.vstack([places, steps / 4, np.sqrt(0.1) * np.eye(12)])
    for axis in range(2):
        thrusts = lsq_linear(A, -np.r_[np.full(12, start[axis]), np.zeros(24)], (-1, 1), "bvls").x
        np.testing.assert_allclose(solution.x[:, axis], thrusts, atol=1e-12)
    assert solution.success and solution.num_steps < 20


@pytest.mark.slow
def test_multipliers_and_derivatives_come_from_the_guess(dtype):
    def solve(target):  # only the second piece of the row binds
        return minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2,
            jnp.zeros_like(target),
            constraints=lambda x: jnp.abs(x[0] + x[1]) - 1,
            bounds=(None, 1),
            multipliers=True,
        )

    target = np.array([-2, -3, 4], dtype)
    slopes, solution = jax.jacfwd(lambda t: (solve(t).x, solve(t)), has_aux=True)(target)
    close = functools.partial(np.testing.assert_allclose, atol=by_precision(dtype, 1e-3, 1e-7))
    close(slopes, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
    close(solution.multipliers.constraints, 2)
    close(solution.multipliers.upper, [0, 0, 3])
    assert solution.num_steps < 8


def tilted(curves, tilt, row, limit):
    return minimize(
        lambda x: curves @ x**2 + tilt @ x, jnp.zeros(2), constraints=lambda x: row * x - limit
    )


@pytest.mark.parametrize(
    ("status", "curves", "tilt", "row", "limit"),
    [
        (Status.UNBOUNDED, [1, 0], [0, 1e-6], [0, 0], [1, 1]),
        (Status.INFEASIBLE, [1, 1], [0, 0], [0, 1], [-1, 1]),
        (Status.NOT_CONVEX, [1, -1], [0, 0], [0, 0], [1, 1]),
        (Status.OPTIMAL, [1, 0], [1, 0], [0, 0], [1, 1]),
    ],
)
@pytest.mark.slow
def test_what_the_guess_cannot_prove_is_left_to_cuts(status, curves, tilt, row, limit):
    assert tilted(*(np.array(v, float) for v in (curves, tilt, row, limit))).status == status


@pytest.mark.slow
def test_a_local_minimum_is_not_taken_on_trust():
    solution = minimize(lambda x: jnp.sum(x**4 - 3 * x**2 + x), np.array([1.2, 1.2]))
    assert solution.status == Status.NOT_CONVEX


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.slow
def test_a_spoiled_guess_proves_no_false_bound(power, dtype, monkeypatch):
    """Its point, prices and directions are each off by anything from nothing to their size."""
    iterate = guess.iterate

    def bound(key):
        def spoiled(task, *rest):
            end, keys = iterate(task, *rest), iter(jax.random.split(key, 6))

            def shaken(array):
                share = 10 ** jax.random.uniform(next(keys), (), dtype, -18, 1)
                return array * (1 + share * jax.random.normal(next(keys), array.shape, dtype))

            active, pieces = end.model.working_set, end.model.tangents.piece
            here = evaluate_at(task, shaken(end.here.x), pieces, active.multipliers)[0]
            model = end.model._replace(
                tangents=rebased(task, end.model.tangents, end.here, here),
                working_set=active._replace(
                    directions=shaken(active.directions), multipliers=shaken(active.multipliers)
                ),
            )
            return end._replace(here=here, model=model)

        monkeypatch.setattr(guess, "iterate", spoiled)
        problem = parse_problem(
            lambda x: jnp.sum(x**power + x**2),
            np.zeros(3, dtype),
            (),
            constraints=lambda x: 3 - x.sum(),
        )
        problem = in_dtype(jax.tree.map(jnp.asarray, problem), dtype)
        guessed = guess.guess.__wrapped__(problem, prepare(problem)[0], jnp.ones((), bool))
        return jnp.where(guessed.value < jnp.inf, guessed.value - guessed.gap, -jnp.inf)

    bounds = jax.jit(jax.vmap(bound))(jax.random.split(jax.random.key(0), 4000))
    assert bounds.max() <= 6 and 0.05 < np.mean(bounds > 5.999) < 0.95


def test_the_solution_of_another_problem_proves_nothing(monkeypatch):
    """But for the row, each is least at `centre`. The guess always holds it, at (1, 1, 1)."""
    iterate = guess.iterate

    def problem_for(centre):
        problem = parse_problem(
            lambda x, centre: jnp.sum(x**4 + x**2 - (4 * centre**3 + 2 * centre) * x),
            np.zeros(3),
            (centre,),
            constraints=lambda x, _: 3 - x.sum(),
        )
        return in_dtype(jax.tree.map(jnp.asarray, problem), np.dtype(float))

    def is_proved(centre, held_length):
        def misled(task, *rest):
            end = iterate(task._replace(problem=problem_for(jnp.zeros(3))), *rest)
            active = end.model.working_set
            here = evaluate_at(task, end.here.x, end.model.tangents.piece, active.multipliers)[0]
            directions = active.directions * jnp.where(active.is_active, held_length, 1.0)[:, None]
            model = end.model._replace(working_set=active._replace(directions=directions))
            return end._replace(here=here, model=model)

        monkeypatch.setattr(guess, "iterate", misled)
        problem = problem_for(centre)
        guessed = guess.guess.__wrapped__(problem, prepare(problem)[0], jnp.ones((), bool))
        return (guessed.value < jnp.inf) & (guessed.gap <= problem.tol * guessed.scale)

    is_proved = jax.jit(is_proved)
    assert is_proved(np.zeros(3), 1.0)
    assert not is_proved(np.array([0.1, 0, -0.1]), 1.0)  # it slopes along the row
    assert not is_proved(np.full(3, 1.5), 1.0)  # it slopes away from the row
    assert not is_proved(np.full(3, 1.5), 1e-9)  # and the directions hide that


@pytest.mark.slow
def test_a_guess_claims_no_global_bound_along_a_flat_direction():
    """This falls without end along (-1, 1), by less than the rounding of its gradient."""
    bounds = np.array([-np.inf, 0]), None
    solution = minimize(lambda x: (x.sum() + 2.7) ** 2 - 1e-17 * x[1], np.zeros(2), bounds=bounds)
    assert solution.success and solution.bound_radius < np.inf


@pytest.mark.slow
def test_groups_take_guesses_and_cut_where_those_fail(monkeypatch):
    monkeypatch.setenv("JAXSIMPLEX_ONE_KERNEL", "0")

    def solve(target, gap):
        return minimize(
            lambda x: jnp.sum((x - target) ** 2),
            jnp.zeros(2),
            constraints=lambda x: jnp.stack([x[0] - gap, -x[0]]),
        )

    rng = np.random.default_rng(0)
    targets, gaps = rng.normal(size=(70, 2)), rng.choice([-1.0, 1.0], 70)
    solution, good = batched(solve)(targets, gaps), gaps > 0
    np.testing.assert_array_equal(
        solution.status, np.where(good, Status.OPTIMAL, Status.INFEASIBLE)
    )
    np.testing.assert_allclose(solution.x[good], targets[good].clip([0, -9], [1, 9]), atol=1e-14)


@pytest.mark.slow
def test_the_accelerator_path_makes_no_cut_if_every_guess_passes(monkeypatch):
    rounds, run_round = [], loop.run_round

    def counted(*args):
        jax.debug.callback(lambda: rounds.append(1))
        return run_round(*args)

    monkeypatch.setitem(platforms._KINDS, "cpu", platforms.GPU)
    monkeypatch.setattr(loop, "run_round", jax.jit(counted))
    A, b, x = nonnegative_problems(5, size=3)
    np.testing.assert_allclose(nonnegatives(A, b, 0 * x, 1000).x, x, atol=1e-13)
    jax.effects_barrier()
    assert not rounds
    jax.block_until_ready(nonnegatives(A, b, 0 * x, 1))
    jax.effects_barrier()
    assert rounds


def test_fifty_variables_and_two_hundred_rows_fit_one_kernel():
    P, G = np.eye(50), np.ones((200, 50))
    problem = parse_problem(lambda x: x @ P @ x, P[0], (), constraints=lambda x: G @ x - 1)
    assert fits_one_kernel(
        by_guess.jitted, jax.eval_shape(lambda p: in_dtype(p, P.dtype).hoisted(), problem)
    )


@pytest.mark.slow
def test_many_equalities_with_and_without_redundant_ones():
    """A projection onto them, with a bound that holds; and its derivative."""
    rng = np.random.default_rng(0)
    E, target = rng.normal(size=(2, 60, 80)), rng.normal(size=80)
    E[1, 40:] = rng.normal(size=(20, 40)) @ E[1, :40]

    def solved(target, E):
        limits = {"equalities": lambda x: E @ x, "bounds": (np.r_[9, np.full(79, -np.inf)], None)}
        solution = minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(80), **limits)
        return solution.x[1], solution

    for matrix in E:
        slope, solution = jax.grad(solved, has_aux=True)(target, matrix)
        held = np.vstack([matrix, np.eye(80)[0]])
        inverse = np.linalg.pinv(held, 1e-10)
        projector = np.eye(80) - inverse @ held
        assert solution.exact and solution.num_steps < 10
        np.testing.assert_allclose(solution.x, projector @ target + 9 * inverse[:, -1], atol=1e-9)
        np.testing.assert_allclose(slope, projector[1], atol=1e-9)


def test_the_gap_of_a_guess_allows_for_a_function_that_rounds_coarsely():
    """The function has steps of about 1e-3, so no gap of 1e-8 can be proved of it."""

    def coarse(x):
        return jnp.sum((x.astype(jnp.float16).astype(x.dtype) - 1) ** 2) + 1

    problem = in_dtype(
        jax.tree.map(jnp.asarray, parse_problem(coarse, np.zeros(2), ())), np.dtype(float)
    )
    guessed = guess.guess(problem, prepare(problem)[0], jnp.ones((), bool))
    assert guessed.value == 1 and guessed.gap > 1e-4
