"""Every test runs under JAX's strictest settings, in float64 unless it asks for `dtype`."""

import tests.quick  # noqa: F401

# isort: split
import hypothesis
import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--leaks", action="store_true", help="check every test for leaked tracers")


def pytest_configure(config):
    if config.getoption("--leaks"):
        jax.config.update("jax_check_tracer_leaks", True)


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU does, which must also pass on a host that has a GPU."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Both precisions, each as JAX's default."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
