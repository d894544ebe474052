import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsimplex import Ellipsoid, Simplex, as_optax
from tests.helpers import by_precision, kinks


@pytest.mark.parametrize("method", [Simplex(), Ellipsoid()], ids=str)
def test_a_constrained_pytree_under_jit(method, dtype):
    def loss(p):
        return jnp.abs(p["w"] - 2) @ np.array([1, 2], dtype) + (p["b"] + 1) ** 2

    def limit(p):
        return p["w"].sum() - 1

    optimizer = optax.chain(as_optax(5.0, method=method))

    def step(carry, _):
        params, state = carry
        (value, grads), (row, normal) = (jax.value_and_grad(f)(params) for f in (loss, limit))
        extra = {"constraint_value": row, "constraint_grad": normal, "unrelated": 1}
        updates, state = optimizer.update(grads, state, params, value=value, **extra)
        return (optax.apply_updates(params, updates), state), state[0].lower_bound

    params = {"w": np.zeros(2, dtype), "b": np.zeros((), dtype)}
    (params, (state,)), bounds = jax.lax.scan(step, (params, optimizer.init(params)), length=1500)
    tol = by_precision(dtype, 3e-4, 1e-9)
    assert state.done and state.gap <= tol and bounds.max() <= 3 + tol / 10
    assert loss(state.best_params) == pytest.approx(3, abs=tol) and limit(state.best_params) <= 0
    assert loss(params) == pytest.approx(3, abs=tol)


def test_a_numpy_oracle_with_a_domain_and_a_solution_beyond_the_box():
    optimizer, params = as_optax(4.0), np.array([3.0, 0])
    state = optimizer.init(params)
    for _ in range(200):
        x, y = np.asarray(params)
        value = x - np.log(x) + abs(y - 9) if x > 0 else np.nan
        updates, state = optimizer.update(np.array([1 - 1 / x, -1]), state, params, value=value)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(state.best_params, [1, 4], atol=1e-4)


@pytest.mark.parametrize("method", [Simplex(), Ellipsoid()], ids=str)
def test_tree_map_params_reaches_the_best_params_alone(method):
    params = {"w": np.ones(2), "b": np.ones(())}
    optimizer = optax.chain(as_optax({"w": 1.0, "b": 2.0}, method=method))
    (state,) = optimizer.init(params)
    (mapped,) = optax.tree_map_params(optimizer, lambda leaf: leaf + 1, (state,))
    right = state._replace(best_params={"w": np.full(2, 2.0), "b": 2.0})
    jax.tree.map(np.testing.assert_array_equal, mapped, right)


def test_mistakes():
    params = np.zeros(2)
    state = as_optax(1.0).init(params)
    with pytest.raises(TypeError, match="value=value"):
        as_optax(1.0).update(params, state, params)
    with pytest.raises(TypeError, match="constraint_grad"):
        as_optax(1.0).update(params, state, params, value=1.0, constraint_value=1.0)
    with pytest.raises(ValueError, match="grads"):
        as_optax(1.0).update(np.zeros(3), state, params, value=1.0)
    with pytest.raises(ValueError, match="radius"):
        as_optax(-1.0).init(params)
    with pytest.raises(ValueError, match="memory"):
        as_optax(1.0, method=Simplex(memory=3))


@pytest.mark.parametrize("make", [lambda: jnp.zeros(2), lambda: [0.0, 0.0]], ids=["array", "list"])
def test_params_and_state_can_be_donated(make):
    optimizer, params = as_optax(10.0), make()

    def step(params, state):
        value, grads = jax.value_and_grad(kinks)(params)
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    step, state = jax.jit(step, donate_argnums=(0, 1)), optimizer.init(params)
    for _ in range(100):
        params, state = step(params, state)
    np.testing.assert_allclose(state.best_params, [1, -2], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "region"),
    [
        (Simplex(), "center offsets alive level_weights errors"),
        (Ellipsoid(), "center axes free has_level"),
    ],
)
def test_the_state_keeps_the_key_paths_that_users_have_stored(method, region):
    state = as_optax(1.0, method=method).init(np.zeros(2))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]
    public = [".best_params", ".best_value", ".lower_bound", ".gap", ".done"]
    assert paths == [*public, *(f".region.{name}" for name in region.split()), ".box[0]", ".box[1]"]
