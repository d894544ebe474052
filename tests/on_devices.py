"""Run by test_devices.py in a process of its own: [coordinator address, process number]."""

import re
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex

assert not jax.config.jax_enable_x64, "importing jaxsimplex must change no setting"
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 3)
if sys.argv[1:]:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )


def median(data):
    return jaxsimplex.minimize(lambda x: jnp.abs(x - data).sum(), 0.0)


data = np.random.default_rng(0).normal(size=(37, 5)).astype(np.float32)
spread = jaxsimplex.batched(median)(data)
alone = jaxsimplex.batched(median, devices=jax.local_devices()[:1])(data)
assert spread.success.all()
np.testing.assert_allclose(spread.x, alone.x, atol=1e-4)
np.testing.assert_allclose(spread.x, np.median(data, axis=1), atol=1e-3)

np.testing.assert_array_equal(jaxsimplex.batched(median)(jnp.asarray(data)).x, spread.x)

if not sys.argv[1:]:
    devices, scale = jax.devices(), jnp.float32(2)
    mesh = jax.make_mesh((3,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.NamedSharding(mesh, jax.P("d"))
    for place, chosen in (
        (None, None),
        (devices[1], None),
        (split, None),
        (devices[2], devices[2:]),
    ):
        held = jax.device_put(np.tile(data[:36], (30, 1)), place)
        solve = jaxsimplex.batched(lambda d, s: median(s * d), (0, None), devices=chosen)
        with jax.transfer_guard("disallow"):
            found = solve(held, scale).x
        assert place is None or found.devices() == held.devices()
        np.testing.assert_allclose(found - held[:, 0] * 0, 2 * np.median(held, 1), atol=1e-3)

    row, start, tol = jax.device_put((data[0], {"a": np.zeros(2), "b": 0.0}, 1e-6))
    with jax.transfer_guard("disallow"):
        solution = jaxsimplex.minimize(
            lambda x: jnp.abs(x["a"][:, None] - row).sum() + 0.5 * x["b"] ** 2,
            start,
            bounds=(-9, None),
            radius=scale,
            tol=tol,
        )
    np.testing.assert_allclose(solution.x["a"], np.median(data[0]), atol=1e-3)

    compiled = jax.jit(jaxsimplex.batched(median)).lower(data[:24]).compile()
    result = compiled(data[:24])
    assert len(result.x.sharding.device_set) == 3
    np.testing.assert_allclose(result.x, alone.x[:24], atol=1e-4)
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())

    assert abs(jax.jit(median, in_shardings=split)(np.arange(9.0)).x - 4) < 1e-3
    with jax.set_mesh(mesh):
        for mapped in (jaxsimplex.batched(jnp.sin), jax.jit(jaxsimplex.batched(jnp.sin))):
            np.testing.assert_allclose(mapped(data), np.sin(data), atol=1e-6)
    assert not [thread for thread in threading.enumerate() if "tqdm" in type(thread).__module__]
print("agreed on", jax.device_count(), "devices")
