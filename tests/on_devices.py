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

    def squares(chosen):
        return jaxsimplex.batched(lambda row: row @ row, devices=chosen)

    def slopes(mapped):
        return jax.grad(lambda rows: jnp.sum(mapped(rows) * rows[:, 0]))

    # Inside a trace the call goes to its data, or to the devices that it names.
    right = slopes(jax.vmap(lambda row: row @ row))(data[:36])
    for place in (devices[0], devices[1], split):
        held = jax.device_put(data[:36], place)
        for found in (slopes(squares(None))(held), jax.jit(slopes(squares(None)))(held)):
            assert found.devices() == held.devices()
            np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-5)
    for chosen in (devices[2:], devices[1:]):
        assert jax.jit(squares(chosen))(data).devices() == set(chosen)
        held = jax.device_put(data, devices[0])
        assert jax.jvp(squares(chosen), (held,), (held,))[1].devices() == set(chosen)
    with jax.default_device(devices[1]):
        for chosen, home in ((None, 1), (devices[:1], 0), (devices[2:], 2), (devices, 1)):
            assert squares(chosen)(data).devices() == {devices[home]}
        assert jax.jit(squares(None))(data).devices() == {devices[1]}
        assert jax.jit(squares(devices[:1]))(data).devices() == {devices[0]}
        assert squares(None)(jax.device_put(data, devices[2])).devices() == {devices[2]}

    seen = []
    noisy = jaxsimplex.batched(lambda x: jax.debug.callback(seen.append, x) or x, devices=devices)
    for mapped in (noisy, jax.jit(noisy)):
        jax.block_until_ready(mapped(np.arange(7.0)))
    jax.effects_barrier()
    assert sorted(map(float, seen)) == sorted(2 * list(range(7)))

    sharded = jax.jit(jaxsimplex.batched(median)).lower(jax.device_put(data[:24], split)).compile()
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", sharded.as_text())
    compiled = jax.jit(jaxsimplex.batched(median, devices=devices)).lower(data[:24]).compile()
    result = compiled(data[:24])
    assert len(result.x.sharding.device_set) == 3
    np.testing.assert_allclose(result.x, alone.x[:24], atol=1e-4)
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())

    assert abs(jax.jit(median, in_shardings=split)(np.arange(9.0)).x - 4) < 1e-3
    # Inside a `shard_map` of one axis, the other still shards the samples.
    grid = jax.make_mesh((1, 3), ("d", "e"), axis_types=(jax.sharding.AxisType.Auto,) * 2)

    def median_and_one(rows):
        def cost(x):
            return jnp.abs(x[0] - rows[0]).sum() + (x[1] - 1) ** 2

        return jaxsimplex.minimize(cost, jnp.zeros(2), method=jaxsimplex.Interior()).x[None]

    specs = {"in_specs": jax.P("d"), "out_specs": jax.P("d"), "axis_names": {"d"}}
    held = jax.device_put(data[None, :33, 0], jax.NamedSharding(grid, jax.P("d", "e")))
    found = jax.jit(jax.shard_map(median_and_one, mesh=grid, check_vma=False, **specs))(held)
    np.testing.assert_allclose(found, [[np.median(held), 1]], atol=1e-6)

    with jax.set_mesh(mesh):
        for mapped in (jaxsimplex.batched(jnp.sin), jax.jit(jaxsimplex.batched(jnp.sin))):
            np.testing.assert_allclose(mapped(data), np.sin(data), atol=1e-6)
    assert not [thread for thread in threading.enumerate() if "tqdm" in type(thread).__module__]
print("agreed on", jax.device_count(), "devices")
