"""The problem in the dtype that the solver works in, and results in the dtype of `x0`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import Tree, where
from jaxsimplex._problem.problem import DEFAULT_FEAS_TOL, DEFAULT_TOL, Problem, Structure
from jaxsimplex._program.recast import recast


def working_dtype(structure: Structure, has_float64: bool) -> np.dtype:
    """That which was asked for; or else float64, or that of `x0` on a platform that lacks it."""
    if structure.dtype is not None:
        return structure.dtype
    return np.dtype(np.float64) if has_float64 else structure.given_dtype


def in_dtype(problem: Problem, dtype: np.dtype) -> Problem:
    """The problem as the solver sees it. The functions' data stay as they are."""
    structure, functions, function_eps = problem.structure, {}, 0.0
    for name in problem.parameters.captured:
        program, eps = recast(getattr(structure, name).program, dtype)
        functions[name] = dataclasses.replace(getattr(structure, name), program=program)
        function_eps = max(eps, function_eps)
    narrower = min(dtype.itemsize, structure.given_dtype.itemsize)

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
        aim=cast(problem.tol, DEFAULT_TOL[dtype.itemsize]),
        feas_tol=cast(problem.feas_tol, DEFAULT_FEAS_TOL[narrower]),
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


def packed(problem: Problem, tree: Tree) -> Tree:
    """The tree with each float as two 32-bit words, which can pass where float64 is off."""

    def pack(leaf: Array) -> Array:
        if not _is_float(leaf):
            return leaf
        words = lax.bitcast_convert_type(leaf, np.uint32)
        return words if leaf.dtype.itemsize == 8 else jnp.stack([words, words], -1)

    return jax.tree.map(pack, tree) if problem.structure.given_dtype.itemsize == 4 else tree


def unpacked(problem: Problem, tree: Tree) -> Tree:
    """Undoes `packed`, for the problem in its working dtype."""
    dtype = problem.start.dtype

    def unpack(leaf: Array) -> Array:
        if leaf.dtype != np.uint32:
            return leaf
        return lax.bitcast_convert_type(leaf if dtype.itemsize == 8 else leaf[..., 0], dtype)

    return jax.tree.map(unpack, tree)


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)
