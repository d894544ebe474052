"""Every test runs under JAX's strictest settings, in float64 unless it asks for `dtype`."""

import tests.quick  # noqa: F401

# isort: split
import collections
import random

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
    parser.addoption(
        "--sample", action="store_true", help="run half of each test's cases, and at most three"
    )


def pytest_configure(config):
    if config.getoption("--leaks"):
        jax.config.update("jax_check_tracer_leaks", True)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--sample"):
        return
    by_test = collections.defaultdict(list)
    for item in items:
        by_test[item.nodeid.partition("[")[0]].append(item)
    chosen = set()
    for name, cases in by_test.items():
        chosen.update(random.Random(name).sample(cases, min((len(cases) + 1) // 2, 3)))
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Both precisions, each as JAX's default."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
