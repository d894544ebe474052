"""How a solve, alone or under any number of `vmap`s, is laid out on each platform."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsimplex._arrays import entry, zeros_like
from jaxsimplex._batch.hoist import hoisted
from jaxsimplex._batch.kernel import as_kernel, call_as_kernel, fits_one_kernel
from jaxsimplex._batch.lanes import solve_in_lanes
from jaxsimplex._guess.attempt import is_guessed
from jaxsimplex._problem.problem import Problem
from jaxsimplex._solver.loop import Result, guess_alone, solve, solve_in_stages

# Lanes share about one core's cache. With fewer than the least, they only add waste.
_CACHE_BYTES, _MOST_LANES, _LEAST_LANES = 2**20, 32, 4

# For each leaf, whether it carries each batch axis.
_Carries = list[tuple[bool, ...]]


def run(problem: Problem) -> Result:
    """`solve`, with a batching rule that suits the platform. It cannot be differentiated."""
    leaves, tree = jax.tree.flatten(problem)
    return _over_axes(tree, (), [()] * len(leaves))([jnp.asarray(leaf) for leaf in leaves])


def _over_axes(tree: Any, sizes: tuple[int, ...], carries: _Carries) -> Callable[..., Result]:
    """The solver for a grid of problems. Each `vmap` over it adds an axis to the grid."""

    @custom_vmap
    def solve_grid(leaves: list[Array]) -> Result:
        return _solve_grid(tree, sizes, carries, leaves)

    @solve_grid.def_vmap
    def _(size: int, is_batched: list[list[bool]], leaves: list[Array]) -> tuple[Result, Result]:
        more = [(new, *old) for new, old in zip(is_batched[0], carries, strict=True)]
        result = _over_axes(tree, (size, *sizes), more)(leaves)
        return result, jax.tree.map(lambda _: True, result)

    return solve_grid


def _solve_grid(
    tree: Any, sizes: tuple[int, ...], carries: _Carries, leaves: list[Array]
) -> Result:
    count = math.prod(sizes)
    shapes = [
        jax.ShapeDtypeStruct(
            leaf.shape[sum(axes) :], leaf.dtype, weak_type=jax.typeof(leaf).weak_type
        )
        for leaf, axes in zip(leaves, carries, strict=True)
    ]
    one = tree.unflatten(shapes)
    if count == 0:
        return zeros_like(solve.eval_shape(one), *sizes)

    def fetch(index: Array, picked: list[Array] = leaves) -> Problem:
        """Problem number `index`. Leaves that lack an axis are shared, never broadcast."""
        for axis, size in enumerate(sizes):
            place = lax.rem(
                lax.div(index, jnp.int32(math.prod(sizes[axis + 1 :]))), jnp.int32(size)
            )
            picked = [
                entry(x, place) if a[axis] else x for x, a in zip(picked, carries, strict=True)
            ]
        return tree.unflatten(picked)

    def fits(stage: Any) -> bool:
        return one.structure.one_kernel and fits_one_kernel(stage, jax.eval_shape(hoisted, one))

    def one_by_one(stage: Any, width: int | None = None) -> Any:
        def each(function: Any, arrays: list[Array]) -> Any:
            indices = jnp.arange(count, dtype=jnp.int32)
            return lax.map(lambda i: function(hoisted(fetch(i, arrays))), indices, batch_size=width)

        if width or not fits(stage):
            return each(stage, leaves)
        # The loop around a kernel costs a few microseconds a turn, unless it is in the kernel too.
        if fits_one_kernel(jax.jit(hoisted), one):
            return call_as_kernel(jax.jit(functools.partial(each, stage)), leaves)
        return each(functools.partial(call_as_kernel, stage), leaves)

    def on_cpu() -> Result:
        if not sizes:
            # Stages compile in parallel, which matters more here than the time between them.
            wrap = as_kernel if one.structure.one_kernel else lambda stage: stage
            return solve_in_stages(hoisted(tree.unflatten(leaves)), wrap)
        width = _lane_count(one, shapes, carries, count)
        if width < _LEAST_LANES or fits(solve):
            flat = one_by_one(solve)
        else:
            guesses = None
            if is_guessed(one):
                guesses = one_by_one(guess_alone, None if fits(guess_alone) else width)
            axes = tree.unflatten([0 if any(carried) else None for carried in carries])
            flat = solve_in_lanes(fetch, guesses, axes, count, width)
        return jax.tree.map(lambda leaf: leaf.reshape(sizes + leaf.shape[1:]), flat)

    def all_at_once() -> Result:
        def function(*arrays: Array) -> Result:
            return solve(hoisted(tree.unflatten(arrays)))

        for axis in reversed(range(len(sizes))):
            in_axes = [0 if carried[axis] else None for carried in carries]
            function = jax.vmap(function, in_axes=tuple(in_axes), axis_size=sizes[axis])
        return function(*leaves)

    return lax.platform_dependent(cpu=on_cpu, default=all_at_once)


def _lane_count(one: Problem, shapes: list[Any], carries: _Carries, count: int) -> int:
    own = sum(shape.size for shape, axes in zip(shapes, carries, strict=True) if any(axes))
    working = 4 * one.start.size**2 + 4 * one.num_constraints
    shared = max(shape.size for shape in shapes) // one.start.size
    return min(
        _CACHE_BYTES // (one.start.dtype.itemsize * (own + working + shared)), _MOST_LANES, count
    )
