"""The oracle's gradients must be subgradients, compiled, however the function is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsimplex._arguments import parse_problem
from jaxsimplex._backend.bits import argmax
from jaxsimplex._problem import functions
from tests.helpers import by_precision


def pieces(x):
    a, b = x
    return jnp.stack([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])


def exact_gradient(x):
    a, b = x
    rise = 2 * np.exp(b - a)
    values = [a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, rise]
    return [(2 * a, 4 * b**3), (2 * a - 4, 2 * b - 4), (-rise, rise)][np.argmax(values)]


@jax.custom_jvp
def wrapped_max(values):
    return jnp.max(values)


wrapped_max.defjvp(lambda primals, tangents: jax.jvp(jnp.max, primals, tangents))


def looped_max(x):
    start = (jnp.zeros((), x.dtype), 0)
    return lax.while_loop(lambda c: c[1] < 1, lambda c: (pieces(x).max(), c[1] + 1), start)[0]


MAXIMA = {
    "max": lambda x: jnp.max(pieces(x)),
    "min": lambda x: -jnp.min(-pieces(x)),
    "maximum": lambda x: jnp.maximum(jnp.maximum(*pieces(x)[:2]), pieces(x)[2]),
    "axes": lambda x: jnp.max(jnp.broadcast_to(pieces(x)[:, None, None], (3, 2, 2)), (0, 2)).mean(),
    "norm": lambda x: jnp.linalg.norm(pieces(x), jnp.inf),
    "jit": jax.jit(lambda x: jnp.max(pieces(x))),
    "checkpoint": jax.checkpoint(lambda x: jnp.max(pieces(x))),
    "scan": lambda x: lax.scan(lambda _, y: (None, pieces(y).max()), None, x[None])[1][0],
    "cond": lambda x: lax.cond(x[0] > 0, lambda: pieces(x).max(), lambda: -(-pieces(x)).min()),
    "while": looped_max,
    "custom_jvp": lambda x: wrapped_max(pieces(x)),
    "cummax": lambda x: lax.cummax(pieces(x))[-1],
    "segment_max": lambda x: jax.ops.segment_max(pieces(x), np.zeros(3, np.int32), 1)[0],
    "pooling": lambda x: lax.reduce_window(pieces(x), -np.inf, lax.max, (3,), (1,), "VALID")[0],
    "eigenvalue": lambda x: jnp.linalg.eigvalsh(jnp.diag(pieces(x)))[-1],
}
NORMS = {
    "two": jnp.linalg.norm,
    "three": lambda x: jnp.linalg.norm(x, 3),
    "three halves": lambda x: jnp.linalg.norm(x, 1.5),
    "by power": lambda x: (x**2).sum() ** 0.5,
    "by cube root": lambda x: jnp.cbrt((jnp.abs(x) ** 3).sum()),
    "spectral": lambda x: jnp.linalg.norm(x.reshape(2, 2), 2),
    "nuclear": lambda x: jnp.linalg.norm(x.reshape(2, 2), "nuc"),
}


def oracle(function, points):
    problem = parse_problem(function, points[0], ())

    def at(x):
        value, pull_back = functions.linearize(problem, "objective", x)
        return value[0], pull_back(jnp.ones_like(value))

    return jax.jit(lambda points: lax.map(at, points))(points)


@pytest.mark.parametrize("name", MAXIMA)
def test_maxima_away_from_their_kinks(name, dtype):
    points = np.random.default_rng(0).uniform(-2, 2, (500, 2)).astype(dtype)
    expected = [exact_gradient(x) for x in points.astype(float)]
    tol = by_precision(dtype, 1e-3, 1e-9)
    np.testing.assert_allclose(oracle(MAXIMA[name], points)[1], expected, rtol=tol, atol=tol)


@pytest.mark.parametrize("name", NORMS)
def test_norms_at_zero_keep_the_rest_of_the_gradient(name, dtype):
    def tilted(x):
        return NORMS[name](x) - 3 * x[0]

    points = np.random.default_rng(0).normal(size=(200, 4)).astype(dtype)
    points[0] = 0
    values, gradients = oracle(tilted, points)
    assert np.all(np.asarray(values) >= points @ np.asarray(gradients[0]) - 1e-5)


@pytest.mark.parametrize(("start", "pick"), [(-np.inf, lax.max), (np.inf, lax.min)])
@pytest.mark.parametrize(
    "layout",
    [
        ((2, 2), (2, 2), "VALID"),
        ((3, 2), (1, 2), "SAME"),
        ((2, 3), (1, 1), ((1, 0), (-1, 2)), (1, 2), (2, 1)),
    ],
)
def test_pooling_has_exact_slopes_in_forward_mode(start, pick, layout):
    """JAX's own rule would warn when it is lowered for a GPU, that it drops digits there."""

    def pooled(x):
        return jnp.sum(lax.reduce_window(x.reshape(4, 5), start, pick, *layout) ** 2)

    def slope(x, way):
        problem = parse_problem(pooled, x, ())
        return jax.jvp(lambda x: functions.values(problem, "objective", x)[0], (x,), (way,))[1]

    x, way = np.random.default_rng(0).normal(size=(2, 20))
    expected = (pooled(x + 1e-4 * way) - pooled(x - 1e-4 * way)) / 2e-4
    np.testing.assert_allclose(jax.jit(slope)(x, way), expected, rtol=1e-9)
    jax.jit(slope).trace(x, way).lower(lowering_platforms=("cuda",))


def test_a_users_derivative_rule_is_kept():
    @jax.custom_jvp
    def opaque(x):
        return lax.stop_gradient(x @ x)

    opaque.defjvp(lambda p, t: (opaque(*p), 2 * p[0] @ t[0]))
    np.testing.assert_allclose(oracle(opaque, np.array([[1.0, -3]]))[1], [[2, -6]])


@pytest.mark.parametrize("index", [0, -1])
def test_extreme_eigenvalues_match_lapack_even_when_repeated(index, dtype):
    rng = np.random.default_rng(0)
    spectra = rng.normal(size=(60, 5))
    spectra[:, 0] = spectra.max(1) - np.r_[0, 10.0 ** -rng.uniform(0, 16, 59)]
    spectra[1], spectra[2] = 0, 7
    turns = np.linalg.qr(rng.normal(size=(60, 5, 5)))[0]
    matrices = ((turns * spectra[:, None]) @ turns.swapaxes(1, 2) * (-1 - 2 * index)).astype(dtype)
    found = oracle(lambda x: jnp.linalg.eigvalsh(x.reshape(5, 5))[index], matrices.reshape(60, 25))
    expected = np.linalg.eigvalsh(matrices.astype(float))[:, index]
    np.testing.assert_allclose(found[0], expected, atol=50 * np.finfo(dtype).eps)


def test_argmax_is_exact_and_puts_nan_first(dtype):
    values = np.random.default_rng(0).normal(size=(300, 70)).astype(dtype)
    values[:100, -1] = np.nextafter(values[:100].max(1), np.inf)
    values[100:200] -= 10
    values[200, 5], values[201, 7], values[202] = np.nan, np.inf, -np.inf
    np.testing.assert_array_equal(jax.jit(argmax)(values), np.argmax(values, axis=1))
