"""Each entry of the table of primitives, checked against numbers."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.extend import core
from jax.extend.core import primitives

from jaxsimplex._primitives import TABLE, Bend, Linearity, all_equations, facts_of

PUBLIC = {
    each.name
    for module in (lax, lax.linalg, primitives, sparse)
    for each in vars(module).values()
    if isinstance(each, core.Primitive)
}
PLACES, MARKS = np.array([2, 0, 2, 1]), np.array([True, False, True, False])


def windowed(start, combine):
    return lambda a: lax.reduce_window(a, start, combine, (2,), (1,), "VALID")


def definite(a):
    return a.reshape(2, 2) + a.reshape(2, 2).T + 30 * np.eye(2)


def stored(kind, a):
    """A full 2 × 2 matrix in one of the sparse formats."""
    rows, columns, starts = np.int32([0, 0, 1, 1]), np.int32([0, 1, 0, 1]), np.int32([0, 2, 4])
    indices = {"BCOO": [np.c_[rows, columns]], "COO": [rows, columns]}.get(kind, [columns, starts])
    # On a GPU, JAX warns of a COO matrix that is not known to be sorted.
    options = {"rows_sorted": True} if kind == "COO" else {}
    return getattr(sparse, kind)((a, *indices), shape=(2, 2), **options)


# Calls on vectors of four floats, for the primitives whose namesake in `lax` takes anything else.
CALLS = {
    "add_any": lambda a, b: jax.linear_transpose(lambda x: (x, x), a)((a, b))[0],
    "bcoo_dot_general": lambda a, b: stored("BCOO", a) @ b[:2],
    "bcsr_dot_general": lambda a, b: stored("BCSR", a) @ b[:2],
    "coo_matmat": lambda a, b: stored("COO", a) @ b.reshape(2, 2),
    "coo_matvec": lambda a, b: stored("COO", a) @ b[:2],
    "csr_matmat": lambda a, b: stored("CSR", a) @ b.reshape(2, 2),
    "csr_matvec": lambda a, b: stored("CSR", a) @ b[:2],
    "broadcast_in_dim": lambda a: jnp.broadcast_to(a, (2, 4)),
    "cholesky": lambda a: lax.linalg.cholesky(definite(a), symmetrize_input=False),
    "concatenate": lambda a, b: jnp.concatenate([a, b]),
    "conj": lambda a, b: lax.conj(lax.complex(a, b)),
    "conv_general_dilated": lambda a, b: jnp.convolve(a, b),
    "convert_element_type": lambda a: a.astype(np.complex128).real,
    "copy": lambda a: jnp.copy(a),
    "custom_linear_solve": lambda a, b: jnp.linalg.solve(definite(a), b[:2]),
    "dot_general": lambda a, b: a @ b,
    "dynamic_slice": lambda a: lax.dynamic_slice(a, (1,), (2,)),
    "dynamic_update_slice": lambda a, b: lax.dynamic_update_slice(a, b[:2], (1,)),
    "fft": lambda a: jnp.fft.fft(a),
    "gather": lambda a: a[PLACES],
    "imag": lambda a, b: lax.complex(a, b).imag,
    "integer_pow": lambda a: a**3,
    "pad": lambda a: jnp.pad(a, 1),
    "real": lambda a, b: lax.complex(a, b).real,
    "reduce_max": lambda a: a.max(),
    "reduce_min": lambda a: a.min(),
    "reduce_prod": lambda a: a.prod(),
    "reduce_sum": lambda a: a.sum(),
    "reduce_window_max": windowed(-np.inf, lax.max),
    "reduce_window_min": windowed(np.inf, lax.min),
    "reduce_window_sum": windowed(0.0, lax.add),
    "reshape": lambda a: a.reshape(2, 2),
    "rev": lambda a: a[::-1],
    "scatter": lambda a, b: a.at[PLACES[:2]].set(b[:2]),
    "scatter-add": lambda a, b: a.at[PLACES].add(b),
    "scatter-max": lambda a, b: a.at[PLACES].max(b),
    "scatter-min": lambda a, b: a.at[PLACES].min(b),
    "scatter-sub": lambda a, b: a.at[PLACES].subtract(b),
    "select_n": lambda a, b: lax.select_n(MARKS, a, b),
    "slice": lambda a: lax.slice(a, (1,), (3,)),
    "sort": lambda a: lax.sort(a),
    "split": lambda a: lax.split(a, (1, 3))[1],
    "squeeze": lambda a: a[None].squeeze(),
    "stack": lambda a, b: jnp.stack([a, b]),
    "tile": lambda a: jnp.tile(a, 2),
    "top_k": lambda a: lax.top_k(a, 2)[0],
    "transpose": lambda a: a.reshape(2, 2).T,
    "triangular_solve": lambda a, b: lax.linalg.triangular_solve(definite(a), b.reshape(2, 2)),
    "unstack": lambda a: jnp.unstack(a)[1],
    "argmax": lambda a: jnp.argmax(a),
    "argmin": lambda a: jnp.argmin(a),
    "eq_to": lambda a, b: lax.eq_to_p.bind(a, b),
    "le_to": lambda a, b: lax.le_to_p.bind(a, b),
    "lt_to": lambda a, b: lax.lt_to_p.bind(a, b),
    **{
        name: lambda a, b, name=name: getattr(lax, f"bitwise_{name}")(a > 0, b > 0)
        for name in ("and", "or", "xor")
    },
    "not": lambda a: ~(a > 0),
}
# The others claim no more than is assumed of an unknown primitive.
CLAIMING = sorted(
    name for name in PUBLIC if facts_of(name, {})._replace(kink=None) != facts_of("?", {})
)


class Primitive:
    """A compiled call from a stack of operands to a flat result."""

    def __init__(self, name):
        self.facts, call = TABLE[name], CALLS.get(name) or getattr(lax, name)
        parameters = inspect.signature(call).parameters.values()
        self.count = sum(each.default is each.empty for each in parameters)
        traced = jax.make_jaxpr(call)(*np.ones((self.count, 4)))
        assert name in {equation.primitive.name for equation in all_equations(traced)}
        # Not `vmap`, which some sparse products lack.
        self.call = jax.jit(functools.partial(lax.map, lambda each: jnp.ravel(call(*each))))
        self.rng = np.random.default_rng(0)

    def __call__(self, operands):
        return np.asarray(self.call(operands)) * 1.0

    def draw(self):
        """Operands inside the domain, and on one side of any pole."""
        operands = self.rng.uniform(-1.5, 1.5, (200, self.count, 4))
        lower, upper = self.facts.domain
        if lower > -np.inf:
            operands[:, 0] = self.rng.uniform(lower + 0.1, min(upper - 0.1, lower + 2), (200, 4))
        if self.facts.pole is not None:
            operands[:, self.facts.pole] = np.abs(operands[:, self.facts.pole]) + 0.1
        return operands

    def bulge(self, middle, move):
        """How far the chord is above the graph."""
        return (self(middle + move) + self(middle - move)) / 2 - self(middle)


def test_the_table_names_only_primitives_that_exist():
    newer = {"eq_to", "le_to", "lt_to", "scatter-sub", "stack", "tile", "unstack"}
    newer |= {"exp2m1", "log2", "log2p1", "one_minus_square"}
    assert set(TABLE) - PUBLIC - newer == {"black_box"}


def test_what_is_not_known_is_the_worst_case():
    for facts in (facts_of("igamma", {}), facts_of("scatter", {"update_jaxpr": object()})):
        assert (
            facts.linearity == Linearity.OTHER
            and facts.kink_bend == Bend.BOTH
            and facts.monotonicity == (0,)
        )


@pytest.mark.parametrize("name", CLAIMING)
def test_entry(name):
    f = Primitive(name)
    for check in (check_degree, check_kinks, check_curve, check_trends, check_signs, check_domain):
        check(f, f.facts, f.draw())


def check_degree(f, facts, at):
    # So short that few moves cross a kink, and long enough to show a curvature.
    move = 1e-4 * f.rng.normal(size=at.shape)
    is_straight = np.mean(np.abs(f.bulge(at, move)) < 1e-13) > 0.98
    if facts.linearity in (Linearity.COPY, Linearity.LINEAR, Linearity.STEP):
        assert is_straight
    elif facts.linearity != Linearity.OTHER:
        assert not is_straight
    for place in {Linearity.PRODUCT: (0, 1), Linearity.QUOTIENT: (0,)}.get(facts.linearity, ()):
        assert np.abs(f.bulge(at, at * (np.arange(2) == place)[:, None])).max() < 1e-12
    if facts.linearity == Linearity.COPY:
        assert np.isin(f(at), np.append(at, 0)).all()
    if facts.linearity == Linearity.STEP:
        assert np.mean(f(at + move) == f(at)) > 0.98
    if facts.is_entrywise:
        np.testing.assert_allclose(f(at * [1, 0.9, 0.9, 0.9])[:, 0], f(at)[:, 0], rtol=1e-14)


def check_kinks(f, facts, at):
    if facts.linearity == Linearity.STEP or facts.kink_bend == Bend.BOTH:
        return
    if facts.kink_bend:
        bulges = f.bulge(at, f.draw()) * (1 if facts.kink_bend == Bend.UP else -1)
        assert bulges.min() > -1e-14 and bulges.max() > 0.1
        return
    # A kink would be where operands are equal, or zero, and would bulge as far as the move is long.
    has_limit = facts.domain[0] > -np.inf or facts.pole is not None
    for tied in (at, np.abs(at[:, :1, :1]) + 0 * at, at * has_limit):
        assert np.quantile(np.abs(f.bulge(tied, 1e-7 * f.rng.normal(size=at.shape))), 0.9) < 1e-9


def check_curve(f, facts, at):
    if facts.curvature != Bend.BOTH:
        bulges = f.bulge(at, 0.09 * f.rng.uniform(0.5, 1, at.shape))
        assert np.all(bulges > 0 if facts.curvature == Bend.UP else bulges < 0)


def check_trends(f, facts, at):
    for place in filter(facts.monotonicity_in, range(f.count)):
        rise = 0.05 * f.rng.random(at.shape) * (np.arange(f.count) == place)[:, None]
        assert np.all(facts.monotonicity_in(place) * (f(at + rise) - f(at)) >= 0)


def check_signs(f, facts, at):
    assert not facts.is_nonnegative or f(at).min() >= 0
    assert not facts.keeps_sign or f(np.abs(at)).min() >= 0


def check_domain(f, facts, at):
    def with_first(value, place=0):
        return f(np.where((np.arange(f.count) == place)[:, None], value, at))

    assert np.isfinite(f(at)).all()
    if facts.pole is not None:
        near, nearer = (np.abs(with_first(way, facts.pole)) for way in (1e-3, -1e-30))
        assert np.all(5 * near < nearer) and np.isfinite(nearer).all()
        return
    for side, edge in zip((-1, 1), facts.domain, strict=True):
        if np.isfinite(edge):
            assert np.isfinite(with_first(edge - side * 1e-9)).all()
            assert not np.isfinite(with_first(edge + side * 1e-9)).any()
        elif facts.linearity != Linearity.OTHER:
            assert np.isfinite(with_first(side * 2e3)).all() == (side not in facts.overflows)
