"""Small problems with known answers, and independent solvers."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxsimplex._backend import platforms

EVENTS = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, fun_name="", **__: EVENTS.append(f"{event} of {fun_name}")
)


def compiles(call):
    EVENTS.clear()
    call()
    return any("backend_compile" in event for event in EVENTS)


@contextlib.contextmanager
def accelerator_path():
    """Solves are laid out as for a GPU, whatever the device."""
    jax.clear_caches()
    with mock.patch.dict(platforms._KINDS, cpu=platforms.GPU):
        yield
    jax.clear_caches()


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def kinks(x):
    return jnp.abs(x[0] - 1) + jnp.abs(x[1] + 2)


def by_precision(dtype, single, double):
    return single if np.dtype(dtype) == np.float32 else double


def assert_solved(solution, optimum):
    """Success, a value at the optimum and a bound below it, up to the default tolerance."""
    scale = np.maximum(np.abs(optimum), 1)
    tol, rounding = by_precision(solution.value.dtype, (3e-5, 5e-6), (2e-8, 1e-12))
    assert np.all(solution.success), solution
    assert np.all(
        np.abs(solution.value - np.asarray(optimum, solution.value.dtype)) <= tol * scale
    ), solution
    assert np.all(np.asarray(solution.lower_bound) <= optimum + rounding * scale), solution
