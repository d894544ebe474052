"""A solve gets the path of the device that it is placed on, whatever the host's default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsimplex import batched, black_box, minimize
from jaxsimplex._backend import platforms
from jaxsimplex._backend.xla import quick_options
from jaxsimplex._problem import precision

CPU = jax.devices("cpu")[0]


def median(data):
    return minimize(lambda x: jnp.abs(x - data).sum(), 0.0).x


def by_default_device(data):
    with jax.default_device(CPU):
        return jax.jit(median)(data)


def by_name_of_platform(data):
    with jax.default_device("cpu"):
        return median(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "placed",
    [
        by_default_device,
        by_name_of_platform,
        lambda data: median(jax.device_put(data, CPU)),
        lambda data: batched(median, devices=[CPU])(data[None]),
    ],
)
def test_on_a_host_with_a_gpu_a_solve_on_the_cpu_is_traced_for_it_alone(placed, monkeypatch):
    def recorded(problem, dtype):
        traced.append(problem.structure.platform)
        return in_dtype(problem, dtype)

    traced, in_dtype = [], precision.in_dtype
    monkeypatch.setattr(precision, "in_dtype", recorded)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    np.testing.assert_allclose(placed(np.array([1.0, 7, 3])), 3, atol=1e-6)
    assert traced == [platforms.CPU]
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_a_black_box_puts_no_cpu_kernel_on_a_gpu():
    distance = black_box(lambda x: (np.abs(x).sum(), np.sign(x)))
    traced = jax.jit(lambda x0: minimize(distance, x0).x).trace(np.ones(2))
    assert "small_call" in traced.lower().as_text()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(platforms._KINDS, "cpu", platforms.GPU)
        jax.clear_caches()
        text = jax.jit(lambda x0: minimize(distance, x0).x).lower(np.ones(2)).as_text()
    jax.clear_caches()
    assert "small_call" not in text


def test_the_passes_that_a_user_turns_off_stay_off(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=algsimp,fusion --xla_dump_to=")
    passes = quick_options(platforms.CPU)["xla_disable_hlo_passes"].split(",")
    assert passes[:2] == ["algsimp", "fusion"] and "simplify-conditional" in passes
