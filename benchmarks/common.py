"""Timing and printing."""

import importlib.metadata
import os
import platform
import time
from pathlib import Path

import jax
import numpy as np


def best_time(function, repeats=5):
    """The result, the time of the first call, and the least time of `repeats` more."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, times[0], min(times[1:] or times)


def best_times(functions, repeats=5):
    """Each one's result and least time. They take turns, so that they share the machine's moods."""
    results = [jax.block_until_ready(function()) for function in functions]
    times = [[best_time(function, 0)[1] for function in functions] for _ in range(repeats)]
    return results, np.min(times, axis=0)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def print_machine(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages)]
    print(f"{(names or [platform.machine()])[0]}, {os.cpu_count()} cores; JAX on {jax.devices()}")
    print(f"Python {platform.python_version()}, {', '.join(versions)}\n")


def print_header(*names):
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
