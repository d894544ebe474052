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

if not sys.argv[1:]:
    compiled = jax.jit(jaxsimplex.batched(median)).lower(data[:24]).compile()
    result = compiled(data[:24])
    assert len(result.x.sharding.device_set) == 3
    np.testing.assert_allclose(result.x, alone.x[:24], atol=1e-4)
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", compiled.as_text())

    mesh = jax.make_mesh((3,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.NamedSharding(mesh, jax.P("d"))
    assert abs(jax.jit(median, in_shardings=split)(np.arange(9.0)).x - 4) < 1e-3
    with jax.set_mesh(mesh):
        for mapped in (jaxsimplex.batched(jnp.sin), jax.jit(jaxsimplex.batched(jnp.sin))):
            np.testing.assert_allclose(mapped(data), np.sin(data), atol=1e-6)
    assert not [thread for thread in threading.enumerate() if "tqdm" in type(thread).__module__]
print("agreed on", jax.device_count(), "devices")
