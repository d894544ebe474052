"""Move a problem into the dtype that the solver works in, and its results back to that of `x0`.

The solver works in float64 wherever the platform has it, even if JAX's 64-bit types are off. Such
numbers must not reach the caller, who could not hold them: they leave `as_given` or `packed`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsimplex._arrays import Tree, where
from jaxsimplex._backend.bits import as_words, from_words
from jaxsimplex._backend.platforms import CPU, NO_FLOAT64, per_platform
from jaxsimplex._problem.problem import DEFAULT_FEAS_TOL, DEFAULT_TOL, Problem, Structure
from jaxsimplex._program.recast import recast


def work_on(function: Callable[..., Any], problem: Problem, *rest: Any) -> Any:
    """Call `function` on the working problem. It must return its floats `as_given` or `packed`."""
    # The closures below outlive this trace, so they must hold no data.
    structure = problem.structure

    def on_platform(platform: str, problem: Problem, *rest: Any) -> Any:
        # A black box is laid out as on a CPU everywhere, but only a CPU knows that kernel.
        one_kernel = structure.one_kernel and platform == CPU
        problem = problem.with_structure(platform=platform, one_kernel=one_kernel)
        return function(in_dtype(problem, _working_dtype(structure, platform)), *rest)

    def is_wide(platform: str) -> bool:
        return _working_dtype(structure, platform).itemsize == 8

    return per_platform(on_platform, is_wide, problem, *rest)


def _working_dtype(structure: Structure, platform: str) -> np.dtype:
    """The dtype that was asked for; or else float64, or that of `x0` where float64 is lacking."""
    if structure.dtype is not None:
        return structure.dtype
    return structure.given_dtype if platform == NO_FLOAT64 else np.dtype(np.float64)


def in_dtype(problem: Problem, dtype: np.dtype) -> Problem:
    """The problem as the solver sees it. The functions' data stay as they are."""
    structure, functions, function_eps = problem.structure, {}, 0.0
    for name in problem.parameters.captured:
        program, eps = recast(getattr(structure, name).program, dtype)
        functions[name] = dataclasses.replace(getattr(structure, name), program=program)
        function_eps = max(eps, function_eps)
    narrower = min(dtype.itemsize, structure.given_dtype.itemsize)
    # Float32 data are first taken as they stand, so only rough arithmetic loosens feasibility.
    arithmetic = narrower if function_eps >= np.finfo(np.float32).eps else dtype.itemsize

    def cast(array: Array | None, default: float | None = None) -> Any:
        if array is None:
            return None if default is None else jnp.asarray(default, dtype)
        return array.astype(dtype)

    bounds = {side: cast(getattr(problem.parameters, side)) for side in ("lower", "upper")}
    return dataclasses.replace(
        problem.with_structure(**functions, dtype=dtype, function_eps=function_eps),
        parameters=problem.parameters._replace(**bounds),
        start=cast(problem.start),
        radius=cast(problem.radius),
        tol=cast(problem.tol, DEFAULT_TOL[narrower]),
        target_tol=cast(problem.tol, DEFAULT_TOL[dtype.itemsize]),
        feas_tol=cast(problem.feas_tol, DEFAULT_FEAS_TOL[arithmetic]),
    )


def as_given(problem: Problem, tree: Tree) -> Tree:
    """The tree with its floats in the dtype of `x0`."""
    dtype = problem.structure.given_dtype
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if _is_float(leaf) else leaf, tree)


def lowered(problem: Problem, bound: Array) -> Array:
    """A lower bound that `as_given` cannot round upward."""
    given = problem.structure.given_dtype
    if given.itemsize >= bound.dtype.itemsize:
        return bound
    rounding = float(np.finfo(given).eps) / 2
    return where(bound > 0, bound * (1 - rounding), bound * (1 + rounding))


class _Words(NamedTuple):
    """An array of floats with two 32-bit words for each, which can pass where float64 is off."""

    pairs: Array


def packed(problem: Problem, tree: Tree) -> Tree:
    """The tree with its floats as words, if the caller may not be able to hold them."""
    if problem.structure.given_dtype.itemsize == 8:
        return tree
    return jax.tree.map(lambda leaf: _Words(as_words(leaf)) if _is_float(leaf) else leaf, tree)


def unpacked(problem: Problem, tree: Tree) -> Tree:
    """Undoes `packed`, for the problem in its working dtype."""

    def restored(node: Any) -> Any:
        return from_words(node.pairs, problem.start.dtype) if isinstance(node, _Words) else node

    return jax.tree.map(restored, tree, is_leaf=lambda node: isinstance(node, _Words))


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)
