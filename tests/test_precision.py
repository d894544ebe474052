"""Float32 outside and float64 inside, under every transformation, and `dtype=`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from jax.extend import core

from benchmarks import sweep
from jaxsimplex import Solver, Status, batched, minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._primitives import all_equations
from jaxsimplex._program.evaluate import evaluate
from jaxsimplex._program.recast import recast
from tests.helpers import assert_solved

WIDE = np.dtype("float64")


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def timed(x):
    """Its clock takes a step fewer in float32 than it would in float64."""
    return lax.while_loop(
        lambda c: c[0] < np.float32(1.0000001), lambda c: (c[0] + 0.1, c[1] + x), (0.0, 0 * x)
    )[1]


MATRIX = np.array([[2, 1, 0], [1, 3, 1], [0, 1, 4]], np.float32)
FUNCTIONS = {
    "random numbers": lambda x: x * jax.random.normal(jax.random.key(0), (3,)),
    "a counter in a loop": timed,
    "a carry that starts as a number": lambda x: lax.scan(lambda a, v: (a + v, a), 0.0, x)[1],
    "a branch that is constant": lambda x: lax.cond(x[0] > 0, lambda: 3 * x, lambda: jnp.ones(3)),
    "a custom rule": lambda x: jax.nn.softplus(x) + jax.nn.relu(x),
    "scatters": lambda x: jnp.ones(3).at[np.array([0, 0, 2])].add(x).at[1].max(x[0]),
    "a linear solve": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    "a window": lambda x: lax.reduce_window(x, -np.inf, lax.max, (2,), (1,), "SAME"),
    "complex numbers": lambda x: jnp.abs(jnp.fft.fft(x)),
    "a sign bit": lambda x: jnp.copysign(x, -x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_recast_function_keeps_its_meaning_and_gains_digits(name):
    def function(x):
        return FUNCTIONS[name](x) @ np.arange(1, 4, dtype=np.float32)

    x = np.array([0.7, 0.2, 1.3], np.float32)
    problem, (value, slope) = parse_problem(function, x, ()), jax.jvp(function, (x,), (x,))
    with jax.enable_x64(True):
        program, eps = recast(problem.structure.objective.program, WIDE)
        data = problem.parameters.captured["objective"]
        value_at = jax.jit(lambda x: evaluate(program, [x, *data])[0][0])
        here, there = (float(value_at(x.astype(WIDE) * scale)) for scale in (1, 1 + 1e-10))
    assert eps < 1e-15 and here == pytest.approx(float(value), rel=1e-5)
    assert (there - here) / 1e-10 == pytest.approx(float(slope), rel=1e-3)


TERMS = {
    "eigvalsh": lambda z: jnp.linalg.eigvalsh(jnp.diag(z) + 0.0 * MATRIX).sum(),
    "svd": lambda z: jnp.linalg.svd(jnp.diag(z + 9), compute_uv=False).sum() - 27,
    "sort": lambda z: jnp.sort(z).sum(),
    "fft": lambda z: jnp.fft.fft(z)[0].real,
}


@pytest.mark.parametrize("name", TERMS)
def test_under_every_transformation(name):
    """Each term is the sum of x, so the solution is c - 1."""

    def solve(c):
        return minimize(lambda x: jnp.sum((x - c) ** 2) / 2 + TERMS[name](x), jnp.zeros(3)).x

    def scanned(cs):
        return lax.scan(lambda total, c: (total + jnp.sum(solve(c) ** 2) / 2, None), 0.0, cs)[0]

    cs = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(cs)
    found = exported.call(cs), jax.jit(jax.grad(scanned))(cs)
    assert all(each.dtype == np.float32 for each in found) and not jax.config.jax_enable_x64
    np.testing.assert_allclose(found, [cs - 1, cs - 1], atol=1e-3)


def denoise(y, **options):
    def cost(x):
        return jnp.sum((x - y) ** 2) / 2 + jnp.abs(jnp.diff(x)).sum()

    return minimize(cost, jnp.zeros_like(y), **options)


def test_a_signal_far_from_zero_is_solved_to_the_aim():
    signals = (np.random.default_rng(0).normal(size=(40, 6)).cumsum(1) + 2000).astype(np.float32)
    D, centered = np.diff(np.eye(6), axis=0), signals.astype(float) - 2000
    duals = np.array([scipy.optimize.lsq_linear(D.T, y, (-1, 1), "bvls").x for y in centered])
    x = centered - duals @ D
    optimum = np.sum((x - centered) ** 2, 1) / 2 + np.abs(np.diff(x)).sum(1)
    solution = jax.tree.map(np.asarray, batched(denoise)(signals))
    assert solution.success.all() and solution.gap.dtype == np.float32
    assert np.all(solution.gap <= 1.001e-8 * np.maximum(optimum, 1))
    assert np.all(solution.lower_bound <= optimum), "it is rounded down"
    np.testing.assert_allclose(solution.x, x + 2000, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_a_given_tol_is_the_aim():
    y = np.array([0, 3, 1, 7], np.float32)
    loose, tight = (denoise(y, tol=tol) for tol in (1e-3, 1e-11))
    assert loose.success and tight.success and loose.gap > 1e-6 and tight.gap < 1e-10


@pytest.mark.slow
def test_a_callback_keeps_its_dtype_and_its_rounding():
    def on_host(x):
        assert x.dtype == np.float32
        return np.abs(x - np.float32(100.3)).sum(), np.sign(x - np.float32(100.3))

    def consult(x):
        return jax.pure_callback(on_host, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    function = jax.custom_jvp(lambda x: consult(x)[0])
    function.defjvp(lambda p, t: (consult(*p)[0], consult(*p)[1] @ t[0]))
    solution = minimize(lambda x: function(x) + 50, jnp.zeros(2))
    assert_solved(solution, 50)
    assert solution.gap > 1e-6


@pytest.mark.slow
def test_rounding_that_no_data_show_gets_no_verdict():
    def on_host(t):
        return t * t - np.float32(200) * t + np.float32(1e4)

    expanded = jax.custom_jvp(lambda t: jax.pure_callback(on_host, t, t))
    expanded.defjvp(lambda p, t: (expanded(*p), 2 * (p[0] - 100) * t[0]))

    def in_bfloat16(x):
        return jnp.abs(x.astype(jnp.bfloat16) - 3).astype(x.dtype)

    for function in (expanded, in_bfloat16):
        solution = minimize(function, 0.0)
        assert solution.status in (Status.PRECISION_LIMIT, Status.OPTIMAL)
        assert solution.lower_bound <= 0 and abs(solution.value) < 0.05


@pytest.mark.slow
def test_a_linear_solve_with_a_loop_stays_in_float32():
    def misfit(x):
        return jnp.abs(jax.scipy.sparse.linalg.cg(MATRIX, x)[0] - 1).sum() + 1

    assert_solved(minimize(misfit, jnp.zeros(3)), 1)


@pytest.mark.slow
def test_x_stays_inside_an_undeclared_domain_once_it_is_rounded():
    def objective(x, edge, cost):
        return ((3 * x - edge) ** 1.5).sum() + cost @ x

    edges, costs = np.random.default_rng(0).uniform(0.5, 2, (2, 50, 2)).astype(np.float32)
    solution = batched(lambda *data: minimize(objective, jnp.full(2, 5.0), data))(edges, costs)
    assert_solved(solution, (edges * costs).sum(1) / 3)
    assert np.isfinite(jax.vmap(objective)(solution.x, edges, costs)).all()


@pytest.mark.slow
def test_a_wedge_that_opens_far_away_is_not_infeasible():
    rows = np.array([[-1, 1], [1 - 1e-5, -1]], np.float32)
    solution = minimize(
        lambda x: jnp.abs(x).sum(),
        jnp.zeros(2),
        constraints=lambda x: rows @ x + np.eye(2, dtype="f")[0],
    )
    assert solution.status in (Status.OPTIMAL, Status.PRECISION_LIMIT) and solution.x.min() > 5e4


@pytest.mark.slow
def test_a_rounded_singular_constraint_opens_no_way_down():
    rng = np.random.default_rng(0)
    A, (b, w) = rng.normal(size=(40, 2, 3)), rng.normal(size=(2, 40, 2, 1))
    data = A.mT @ A, (A.mT @ b)[..., 0], (b**2).sum((1, 2)) - 1, (A.mT @ w)[..., 0]

    def solve(P, q, r, cost):
        return minimize(lambda x: cost @ x, 0 * q, constraints=lambda x: x @ P @ x - 2 * q @ x + r)

    solution = batched(solve)(*(part.astype(np.float32) for part in data))
    assert np.isin(solution.status, [Status.OPTIMAL, Status.PRECISION_LIMIT]).all()
    optimum = (w * b).sum((1, 2)) - np.linalg.norm(w, axis=(1, 2))
    np.testing.assert_allclose(solution.value, optimum, atol=1e-2)
    assert solution.success.mean() >= 0.9


@pytest.mark.slow
def test_the_working_dtype_can_be_named():
    y = np.array([0, 3, 1, 7], np.float32)
    solve = jax.jit(lambda y: denoise(y, dtype=jnp.float32))
    assert_solved(solve(y), 7)
    assert "f64" not in solve.lower(y).as_text()
    with jax.enable_x64(True):
        narrowed = denoise(y.astype(float), dtype="float32")
        assert narrowed.success and narrowed.x.dtype == np.float64 and 1e-7 < narrowed.gap < 7e-5
    with pytest.raises(TypeError, match=r"dtype must be jnp\.float32"):
        denoise(y, dtype=jnp.bfloat16)


@pytest.mark.slow
def test_a_solvers_state_passes_through_loops_without_float64():
    def solve(c):
        solver = Solver(lambda x: jnp.abs(x - c).sum() + 1, jnp.zeros(2))
        state = lax.while_loop(lambda state: ~state.done, solver.step, solver.init())
        assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(state))
        return solver.solution(state)

    solution = jax.jit(jax.vmap(solve))(np.array([[1, 2], [300, -4]], np.float32))
    assert_solved(solution, 1)
    assert solution.gap.max() < 1.001e-8


@pytest.mark.slow
def test_rounded_data_leave_a_singular_quadratic_solved_and_near():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(60, 2, 5)), rng.normal(size=(60, 2, 1))
    P, q = (A.mT @ A).astype(np.float32), (A.mT @ b)[..., 0].astype(np.float32)
    solution = batched(lambda P, q: minimize(lambda x: x @ P @ x / 2 - q @ x, 0 * q))(P, q)
    assert np.all(solution.status == Status.OPTIMAL) and np.abs(solution.x).max() < 100
    np.testing.assert_allclose(solution.value, -np.sum(b**2, (1, 2)) / 2, atol=1e-3)


def fit_in_a_ball(A, b):
    limits = {"constraints": lambda x: jnp.linalg.norm(x) - 30}
    return minimize(lambda x: jnp.abs(A @ x - b).sum(), jnp.zeros(8), **limits).x


def projection(A, b):
    return minimize(
        lambda x: jnp.sum((x - A[0]) ** 2), jnp.zeros(8), constraints=lambda x: A @ x - b
    ).x


@pytest.mark.parametrize(
    ("solve", "most"),
    [
        (fit_in_a_ball, 2200),
        (projection, 3900),
        (jax.grad(lambda A, b: fit_in_a_ball(A, b)[0], 1), 5990),
    ],
    ids=["cuts", "guess", "gradient"],
)
@pytest.mark.usefixtures("on_cpu")
def test_the_traced_solve_stays_short(solve, most):
    """Every equation lengthens every user's first call."""
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(jax.vmap(solve))(np.ones((9, 64, 8)), np.ones((9, 64)))
    assert most / 2 < len(list(all_equations(traced))) <= most


def test_tracing_does_not_print_the_program(monkeypatch):
    """JAX does so to name a nameless function that holds it, which took a quarter of the time."""
    printed = []
    monkeypatch.setattr(core.ClosedJaxpr, "__repr__", lambda jaxpr: printed.append(jaxpr) or "")
    solve = jax.vmap(lambda c: minimize(lambda x: jnp.abs(x - c).sum(), jnp.zeros(3)).x)
    jax.make_jaxpr(solve)(np.ones((2, 3), np.float32))
    assert not printed


def assert_nothing_untrue(kind, problem, working=None, is_right=False):
    """For a problem of the sweep, with float32 data. Unless `is_right`, an admission will do."""
    ((found, solution),) = sweep.judged(kind, [problem], "float32", working=working)
    assert not any(found[fault] for fault in sweep.FAULTS), solution
    assert found["right"] or not is_right, solution


def test_the_rounding_of_a_singular_matrix_is_not_taken_for_concavity():
    """Rounded to float32, this matrix has an eigenvalue of -2e-7 beside one of 12."""
    assert_nothing_untrue("singular", sweep.draw("singular", 8, 139, 90412)[0][-1])


def test_x_does_not_follow_the_rounding_of_a_singular_matrix_along_its_valley():
    """Out at 20, that rounding is worth 1e-4."""
    assert_nothing_untrue("singular", sweep.draw("singular", 8, 8788, 9)[0][-1], is_right=True)


@pytest.mark.slow
def test_a_simplex_that_overflows_is_not_blamed_on_the_functions():
    """In float32, the weights of this unbounded LP's careful rounds grow past 1e30."""
    problems, variants = sweep.draw("lp", 8, 2640, 90412)
    assert_nothing_untrue("lp", problems[list(variants).index("unbounded") + 1670], "float32")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed", "place"), [("cone", 782113, 12284), ("lp", 529871, 12834)]
)
def test_a_variable_in_small_units_is_not_moved_far_onto_its_bound(kind, seed, place):
    """In float32, the rounding of the largest variable here is much of the smallest one."""
    assert_nothing_untrue(kind, sweep.draw(kind, 8, 2640, seed)[0][place], "float32")


@pytest.mark.slow
def test_a_slope_in_large_units_is_not_level_beside_others_in_small_ones():
    """The fifth variable's optimum is at 260,000, and its slope is 1e-12 of the second's."""
    assert_nothing_untrue(
        "piecewise", sweep.draw("piecewise", 8, 2640, 529871)[0][10706], is_right=True
    )


@pytest.mark.parametrize("place", [931, 961])
def test_a_failed_guess_far_along_a_level_direction_is_not_returned(place):
    """The guess ends at 5e6 and is lower by 1e-9. In float32 that point is worse by far more."""
    problems, variants = sweep.draw("lp", 8, 1024, 480571)
    assert_nothing_untrue("lp", problems[list(variants).index("level") + place], is_right=True)
