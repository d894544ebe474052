"""What holds for `jit` and `vmap` holds here: nothing stale, kept, or compiled twice."""

import dataclasses
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxsimplex
from jaxsimplex import batched, minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._program.program import Program
from tests.helpers import assert_solved, compiles


def test_a_function_is_read_anew_on_every_call(dtype):
    config = types.ModuleType("config")

    def objective(x):
        return jnp.abs(x - config.target)

    for config.target in (1.0, 5.0):
        assert minimize(objective, 0.0).x == pytest.approx(config.target, abs=1e-3)


def test_each_static_field_equals_that_of_the_same_problem_read_again():
    """Python 3.13 compares dataclasses field by field, where a NaN makes every call compile."""

    def fields(value):
        if not dataclasses.is_dataclass(value) or isinstance(value, Program):
            return [value]
        return [each for field in vars(value).values() for each in fields(field)]

    first, second = (
        fields(parse_problem(lambda x: jnp.abs(x - 1).sum(), np.zeros(3), ()).structure)
        for _ in "ab"
    )
    assert len(first) > 15 and all(a == b for a, b in zip(first, second, strict=True))


def test_no_numpy_memory_is_shared_with_the_caller():
    given = np.ones(3)
    problem = parse_problem(
        lambda x, a: jnp.abs(x - a - given).sum(), given, given, bounds=(given, given), radius=given
    )
    leaves = jax.tree.leaves(problem)
    assert sum(np.shape(leaf) == (3,) for leaf in leaves) == 6
    assert not any(np.shares_memory(leaf, given) for leaf in leaves)


@pytest.mark.slow
def test_a_constant_that_shapes_the_program_is_copied_too():
    zero = np.zeros(())
    solver = jaxsimplex.Solver(lambda x: jnp.abs(x - zero), 1.0)
    zero[()] = 5
    state = lax.while_loop(lambda state: ~state.done, solver.step, solver.init())
    assert abs(solver.solution(state).x) < 1e-6


def with_jvp(target):
    """Only the rule knows the target's slope, as the function hides it."""
    function = jax.custom_jvp(lambda x: lax.stop_gradient(jnp.abs(x - target)))
    function.defjvp(lambda p, t: (function(*p), jnp.sign(p[0] - target) * t[0]))
    return function


def with_vjp(target):
    function = jax.custom_vjp(lambda x: lax.stop_gradient(jnp.abs(x - target)))
    function.defvjp(lambda x: (function(x), x), lambda x, c: (jnp.sign(x - target) * c,))
    return function


def in_control_flow(target):
    def term(carry, _):
        kinked = lax.cond(carry > target, jax.nn.relu, lambda u: -u, carry - target)
        return carry, kinked

    return lambda x: lax.scan(term, x, length=2)[1].sum()


def in_a_mapped_while_loop(target):
    def repeated(x, times):
        return lax.fori_loop(0, times, lambda _, total: total + jnp.abs(x - target), 0 * x)

    return lambda x: jax.vmap(repeated, (None, 0))(x, np.array([1, 3])).sum() - 3 * abs(x - target)


@pytest.mark.parametrize("make", [with_jvp, with_vjp, in_control_flow, in_a_mapped_while_loop])
@pytest.mark.slow
def test_new_numbers_give_new_answers_and_compile_nothing(make):
    def check(target):
        solution = minimize(make(target), 0.0)
        assert solution.success and float(solution.x) == pytest.approx(target, abs=1e-6)

    assert compiles(lambda: check(1.5))
    assert not compiles(lambda: check(-2.5))


@pytest.mark.slow
def test_rules_that_differ_only_in_their_own_data_are_told_apart():
    def slope(gain):
        function = jax.custom_jvp(lambda x, a: (x - a) ** 2)
        function.defjvp(lambda p, t: (function(*p), 2 * (p[0] - p[1]) * (t[0] - gain * t[1])))
        return jax.grad(lambda a: minimize(lambda x: function(x, a), 0.0, bounds=(2, 9)).value)(1.0)

    assert [slope(1.5), slope(3.0)] == pytest.approx([-3, -6], rel=1e-3)


def test_a_custom_rule_is_traced_at_full_precision():
    A = np.arange(6.0).reshape(3, 2)
    function = jax.custom_jvp(lambda x: jnp.abs(A @ x).sum())
    function.defjvp(lambda p, t: (function(*p), jnp.sign(A @ p[0]) @ (A @ t[0])))
    text = str(jax.make_jaxpr(lambda x0: minimize(function, x0).x)(np.zeros(2)))
    assert "dot_general" in text and "precision=None" not in text


@pytest.mark.slow
def test_what_cannot_work_says_so():
    with pytest.raises(TypeError, match=r"closes over .* args"):
        minimize(lambda x, a: with_jvp(a)(x), 0.0, (1.0,))
    with pytest.raises(TypeError, match="closes over"):
        jax.grad(lambda a: minimize(with_jvp(a), 0.0).value)(1.0)
    data = jax.new_ref(jnp.ones(3))
    with pytest.raises(TypeError, match=r"ref\[\.\.\.\]"):
        minimize(lambda x: jnp.abs(x - data[...]).sum(), 0.0)

    def checked(x):
        checkify.check(x < 9, "too far")
        return jnp.abs(x)

    with pytest.raises(TypeError, match="checkify"):
        minimize(checked, 0.0)


@pytest.mark.slow
def test_equality_with_an_extreme_keeps_its_value():
    labels, targets = np.array([0, 1, 2], np.uint8), np.array([1.0, 5, 9])

    def objective(x, labels):
        return jnp.where(labels == labels.min(), jnp.abs(x - targets), 0).sum()

    assert_solved(minimize(objective, 0.0, labels), 0)


@pytest.mark.slow
def test_equinox_models_as_variable_and_argument():
    model = eqx.nn.MLP(2, "scalar", 1, 0, key=jax.random.key(0))
    features = eqx.nn.Lambda(jnp.tanh)
    points = np.random.default_rng(0).normal(size=(9, 2))
    targets = np.tanh(points) @ [2, -1] + 3

    def loss(model, features):
        return jnp.abs(jax.vmap(model)(features(points)) - targets).sum()

    solution = minimize(loss, model, (features,), bounds=(-9, 9))
    assert_solved(solution, 0)
    assert solution.x(np.ones(2)) == pytest.approx(4, abs=1e-6)


def test_arrays_that_functions_close_over_are_released():
    data = np.ones(())
    alive = weakref.ref(data)
    minimize(with_jvp(data), 0.0)
    batched(lambda x, data=data: x * data)(np.ones(4))
    del data
    gc.collect()
    assert alive() is None


def test_batched_caches_as_jit_does():
    def draw(key):
        return jax.random.normal(key)

    keys = jax.random.split(jax.random.key(0), 4)
    batched(draw)(keys)
    assert not compiles(lambda: batched(draw)(keys))
    with jax.threefry_partitionable(False):
        np.testing.assert_allclose(batched(draw)(keys), jax.vmap(draw)(keys))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        batched(jnp.log)(-np.ones(4))


@pytest.mark.slow
def test_batched_forgets_with_clear_caches():
    gain = 1.0

    def scale(x):
        return gain * x

    assert batched(scale)(np.ones(1)) == 1
    gain = 2.0
    jax.clear_caches()
    assert batched(scale)(np.ones(1)) == 2


def test_batched_keeps_keys_weak_types_and_other_leaves():
    def function(key, weak, activation):
        return jax.random.split(key), weak, activation(weak * np.float32(2)), activation

    keys, weak = jax.random.split(jax.random.key(0), 5), jnp.full(5, -1.0)
    split, same, single, activation = batched(function, (0, 0, None))(keys, weak, abs)
    assert jnp.all(split == jax.vmap(jax.random.split)(keys)) and activation is abs
    assert same.weak_type and same.tolist() == [-1] * 5
    assert single.dtype == np.float32 and single.tolist() == [2] * 5


@pytest.mark.usefixtures("on_cpu")
def test_the_one_kernel_path_has_a_switch_and_warns_on_an_untried_jaxlib(monkeypatch):
    def uses_kernel():
        return "small_call" in jax.jit(lambda x0: minimize(jnp.abs, x0)).lower(1.0).as_text()

    assert uses_kernel()
    monkeypatch.setattr(jaxlib.version, "__version__", "9.0.0")
    with pytest.warns(UserWarning, match="JAXSIMPLEX_ONE_KERNEL=1"):
        assert not uses_kernel()
    assert not uses_kernel(), "and a second warning would be an error"
    monkeypatch.setenv("JAXSIMPLEX_ONE_KERNEL", "1")
    assert uses_kernel()
    monkeypatch.undo()
    monkeypatch.setenv("JAXSIMPLEX_ONE_KERNEL", "0")
    assert not uses_kernel()
    monkeypatch.setenv("JAXSIMPLEX_ONE_KERNEL", "yes")
    with pytest.raises(ValueError, match="JAXSIMPLEX_ONE_KERNEL must be"):
        uses_kernel()


def test_version():
    assert jaxsimplex.__version__[0].isdigit()
