"""Run part of a solve in its working dtype, laid out for the platform that it is lowered for."""

from collections.abc import Callable
from typing import Any

from jaxsimplex._batch import platforms
from jaxsimplex._problem.precision import in_dtype, working_dtype
from jaxsimplex._problem.problem import Problem


def work_on(function: Callable[..., Any], problem: Problem, *rest: Any) -> Any:
    """`function` of the working problem. Floats that it returns must be `as_given` or `packed`."""
    structure = problem.structure  # the closures below outlive this trace, so they hold no data

    def dtype_on(platform: str) -> Any:
        return working_dtype(structure, has_float64=platform != platforms.NO_FLOAT64)

    def on_platform(platform: str, problem: Problem, *rest: Any) -> Any:
        problem = problem.with_structure(on_cpu=platform == platforms.CPU)
        return function(in_dtype(problem, dtype_on(platform)), *rest)

    return platforms.per_platform(on_platform, lambda p: dtype_on(p).itemsize == 8, problem, *rest)
