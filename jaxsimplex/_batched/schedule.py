"""How a solve, alone or under any number of `vmap`s, is laid out on each platform."""

import functools
import logging
from typing import Any

from jax import lax

from jaxsimplex._arrays import zeros_like
from jaxsimplex._backend.kernel import as_kernel
from jaxsimplex._batched.grid import Grid, call, over_grid
from jaxsimplex._newton.guess import is_guessed
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.loop import (
    Result,
    solve,
    solve_after_guess,
    solve_by_guess,
    solve_in_stages,
)

# With fewer lanes than this, they only add waste.
_LEAST_LANES = 4

_log = logging.getLogger("jaxsimplex")


def run(problem: Problem) -> Result:
    """`solve`, with a batching rule that suits the platform. It cannot be differentiated."""
    return over_grid(functools.partial(_by_platform, _solve_on_cpu, solve), problem)


def run_stage(stage: Any, problem: Problem, *rest: Any) -> Any:
    """The same for any other jitted function of a problem."""
    return over_grid(functools.partial(_by_platform, _stage_on_cpu, stage), problem, *rest)


def _by_platform(on_cpu: Any, stage: Any, grid: Grid) -> Any:
    if grid.num_calls == 0:
        return zeros_like(stage.eval_shape(*grid.one), *grid.sizes)
    is_cpu = grid.one[0].is_on_cpu
    if not grid.sizes and _log.isEnabledFor(logging.INFO) and is_cpu:
        _explain(stage, grid)
    return on_cpu(stage, grid) if is_cpu or grid.one[0].has_black_box else grid.all_at_once(stage)


def _explain(stage: Any, grid: Grid) -> None:
    part = "solve" if stage is solve else "polish for derivatives and multipliers"
    if cause := grid.obstacle(stage):
        _log.info("The %s misses the one-kernel path, because of %s.", part, cause)
    else:
        _log.info("The %s runs as one kernel.", part)


def _solve_on_cpu(stage: Any, grid: Grid) -> Result:
    (one,) = grid.one
    if not grid.sizes:
        # Stages compile in parallel, which matters more here than the time between them.
        in_stages = functools.partial(solve_in_stages, wrap=functools.partial(_wrapped, one))
        return call(in_stages, grid.tree.unflatten(grid.leaves))
    if is_guessed(one) and not one.structure.only_guess:
        # Two kernels compile side by side, and in less than half the time of one that holds both.
        results, _, are_done = first = _stage_on_cpu(solve_by_guess, grid)
        rest = grid.with_arguments(*first)
        return lax.cond(
            are_done.all(),
            lambda: results,
            lambda: _stage_on_cpu(solve_after_guess, rest),
        )
    return _stage_on_cpu(stage, grid)


def _stage_on_cpu(stage: Any, grid: Grid) -> Any:
    if not grid.sizes:
        return call(_wrapped(grid.one[0], stage), grid.tree.unflatten(grid.leaves))
    width = grid.num_lanes
    return grid.unflattened(grid.one_by_one(stage, width if width >= _LEAST_LANES else None))


def _wrapped(problem: Problem, stage: Any) -> Any:
    return as_kernel(stage) if problem.structure.one_kernel else stage
