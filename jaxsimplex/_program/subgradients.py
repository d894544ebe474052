"""Derivative rules for the primitives whose own rule in JAX may not give a subgradient.

- JAX differentiates a maximum by testing which inputs equal the result. Compiled code may round the
  two sides of that test differently. Then no input is equal, and the gradient is zero, which would
  pass for a proof of optimality.
- On a GPU, JAX keeps only six digits of a float64 in the forward derivative of a pooling window.
- A root has an infinite slope at zero, which makes the gradient of a norm NaN there.
- The slope of `log(1 + exp(u))` underflows just before its value overflows.
- The second derivative of `eigh` is NaN wherever eigenvalues repeat, even unused ones.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import CANCELLED, dot, epsilon, ratio, where
from jaxsimplex._backend.bits import argmax
from jaxsimplex._backend.linalg import top_eigenvector
from jaxsimplex._backend.xla import materialized
from jaxsimplex._primitives import ROOTS, KinkKind
from jaxsimplex._program.program import Instruction
from jaxsimplex._program.reading import Reading
from jaxsimplex._program.spellings import end_used, spectrum_kind


def apply_primitive(reading: Reading, each: Instruction, operands: Sequence[Any]) -> Sequence[Any]:
    """The results of an instruction that has no bodies, with a safe derivative."""
    if not (each.inputs and each.outputs and reading.program.is_real(each.inputs[0])):
        return each.bind(*operands)
    if each.outputs[0] in reading.undone_exponentials:
        return [apply_near_overflow(each, *operands)]
    if each.name in _RULES:
        return [_RULES[each.name](each, *operands)]
    kind = spectrum_kind(reading.program, each)
    if kind == KinkKind.EXTREME_EIGENVALUE:
        side, matrix = end_used(reading.program, each).side, symmetric_matrix(each, operands[0])
        # Only one entry of the result is used, so all of them may hold that value.
        return [None, jnp.broadcast_to(side * _largest_eigenvalue(side * matrix), matrix.shape[:1])]
    if kind == KinkKind.EIGENVALUES:
        return spectrum_results(each, operands[0], _eigh(symmetric_matrix(each, operands[0]))[0])
    return each.bind(*operands)


def _with_tangent(each: Instruction, tangent: Callable[..., Array], *operands: Array) -> Array:
    """The instruction's own value, differentiated by `tangent(result, operands, tangents)`."""

    @jax.custom_jvp
    def function(*primals: Array) -> Array:
        return each.bind(*primals)[0]

    @function.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        result = function(*primals)
        return result, tangent(result, primals, tangents)

    return function(*operands)


def _reduced_extreme(each: Instruction, operand: Array) -> Array:
    """`reduce_max` and `reduce_min` take the slope of exactly one extreme entry in each group."""
    if np.size(operand) == 0:
        return each.bind(operand)[0]
    axes = each.params["axes"]

    def tangent(_: Array, primals: tuple[Array], tangents: tuple[Array]) -> Array:
        order = [*(axis for axis in range(np.ndim(operand)) if axis not in axes), *axes]
        moved = lax.stop_gradient(jnp.asarray(primals[0])).transpose(order)
        groups = moved.reshape((*moved.shape[: moved.ndim - len(axes)], -1))
        index = argmax(groups if each.name == "reduce_max" else -groups)
        wins = lax.broadcasted_iota(jnp.int32, groups.shape, groups.ndim - 1) == index[..., None]
        wins = wins.reshape(moved.shape).transpose(np.argsort(order).tolist())
        return jnp.where(wins, tangents[0], 0).sum(axes)

    return _with_tangent(each, tangent, operand)


def _paired_extreme(each: Instruction, left: Array, right: Array) -> Array:
    """`max` and `min` split a tie evenly. That keeps identities like max(x, 0) + min(x, 0) == x."""

    def tangent(_: Array, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
        first, second = primals if each.name == "max" else primals[::-1]
        share = jnp.where(first == second, 0.5, (first > second).astype(first.dtype))
        return share * tangents[0] + (1 - share) * tangents[1]

    return _with_tangent(each, tangent, *jnp.broadcast_arrays(left, right))


def _clamp(each: Instruction, *operands: Array) -> Array:
    """JAX has no derivative by a scalar limit, so the limits are broadcast."""
    return each.bind(*jnp.broadcast_arrays(*operands))[0]


def _running_extreme(each: Instruction, operand: Array) -> Array:
    """`cummax` and `cummin` take the slope of one extreme entry of each prefix."""
    wins = jnp.greater_equal if each.name == "cummax" else jnp.less_equal
    axis, reverse = each.params["axis"], each.params["reverse"]

    def tangent(_: Array, primals: tuple[Array], tangents: tuple[Array]) -> Array:
        def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(wins(a[0], b[0]), a[0], b[0]), jnp.where(wins(a[0], b[0]), a[1], b[1])

        indices = lax.broadcasted_iota(jnp.int32, primals[0].shape, axis)
        values = lax.stop_gradient(primals[0])
        index = lax.associative_scan(better, (values, indices), reverse, axis)[1]
        return jnp.take_along_axis(tangents[0], index, axis)

    return _with_tangent(each, tangent, operand)


def _pooled_extreme(each: Instruction, operand: Array) -> Array:
    """`reduce_window_max` and `reduce_window_min` take the slope of one entry in each window."""
    params, side = each.params, 1 if each.name == "reduce_window_max" else -1
    sides = zip(params["padding"], params["base_dilation"], strict=True)
    padding = [(*ends, dilation - 1) for ends, dilation in sides]

    def tangent(result: Array, primals: tuple[Array], tangents: tuple[Array]) -> Array:
        if result.size == 0:
            return jnp.zeros_like(result)
        fill = np.array([-np.inf, 0], result.dtype)
        values = lax.pad(side * lax.stop_gradient(primals[0]), fill[0], padding)
        windows = _window_places(params, values.shape, result.shape)
        winners = argmax(values.ravel()[windows])[..., None]
        places = jnp.take_along_axis(windows, winners, -1)[..., 0]
        return lax.pad(tangents[0], fill[1], padding).ravel()[places]

    return _with_tangent(each, tangent, operand)


def _window_places(params: Any, shape: tuple[int, ...], counts: tuple[int, ...]) -> np.ndarray:
    """The flat indices in an array of this shape that each window covers, along a last axis."""

    def grid(sizes: Sequence[int], steps: Sequence[int]) -> np.ndarray:
        ranges = (step * np.arange(size) for size, step in zip(sizes, steps, strict=True))
        return np.asarray(np.ravel_multi_index(np.ix_(*ranges), shape), np.int32)

    offsets = grid(params["window_dimensions"], params["window_dilation"])
    return np.add.outer(grid(counts, params["window_strides"]), offsets.ravel())


def _scattered_extreme(each: Instruction, base: Array, index: Array, new: Array) -> Array:
    """`segment_max` and `.at[].max` keep JAX's rule, on operands that cannot be rounded twice."""
    return each.bind(materialized(jnp.asarray(base)), index, materialized(jnp.asarray(new)))[0]


def _root(each: Instruction, operand: Array) -> Array:
    """At zero the slope is large and finite. Times the slope of a sum of squares, that gives 0."""
    degree = round(1 / ROOTS[each.name])

    def tangent(root: Array, _: tuple[Array], tangents: tuple[Array]) -> Array:
        least = float(np.finfo(root.dtype).tiny) ** (1 / degree)
        root = where(jnp.abs(root) > least, root, least)
        return tangents[0] * (1 / degree / root ** (degree - 1))

    return _with_tangent(each, tangent, operand)


def _power(each: Instruction, base: Array, exponent: Array) -> Array:
    """The same for any power: the slope is taken with the base kept just off zero."""
    if not jnp.issubdtype(jax.typeof(exponent).dtype, jnp.floating):
        return each.bind(base, exponent)[0]

    def tangent(result: Array, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
        base, exponent = primals
        tiny = np.finfo(base.dtype).tiny
        floored = jnp.where(jnp.abs(base) < tiny, tiny, base)
        # Above the first power, the slope must move with the base, or zero would have no curvature.
        nearby = where(exponent > 1, base + lax.stop_gradient(floored - base), floored)
        slope = exponent * nearby ** (exponent - 1)
        # Outside the domain the value is NaN already. The slope need not spoil an unused branch.
        slope = jnp.where(jnp.isnan(slope), 0, slope)
        return tangents[0] * slope + tangents[1] * (result * jnp.log(jnp.where(base > 0, base, 1)))

    return _with_tangent(each, tangent, *jnp.broadcast_arrays(base, exponent))


_RULES: dict[str, Callable[..., Array]] = {
    "reduce_max": _reduced_extreme,
    "reduce_min": _reduced_extreme,
    "max": _paired_extreme,
    "min": _paired_extreme,
    "clamp": _clamp,
    "cummax": _running_extreme,
    "cummin": _running_extreme,
    "reduce_window_max": _pooled_extreme,
    "reduce_window_min": _pooled_extreme,
    "scatter-max": _scattered_extreme,
    "scatter-min": _scattered_extreme,
    "sqrt": _root,
    "cbrt": _root,
    "pow": _power,
}


def apply_near_overflow(each: Instruction, *operands: Any) -> Array:
    """An exponential, or the logarithm or quotient that undoes it, as in `log(1 + exp(u))`.

    Reverse mode divides by the huge `1 + exp(u)` before it multiplies by `exp(u)`. Just short of
    overflow that quotient is flushed to zero, so a finite value would come with a slope of zero.
    Here such a value overflows a little early, and the search steps back as from any other inf.
    """
    if each.name == "div":
        return _quotient(*jnp.broadcast_arrays(*operands))
    (result,) = each.bind(*operands)
    limits = jnp.finfo(result.dtype)
    if limits.bits < 32:  # It has no range to spare.
        return result
    if each.name in ("log", "log2"):
        # Terms that have underflowed would be missing from so small a sum.
        least = getattr(np, each.name)(limits.tiny / limits.eps**0.5)
        return where(result < float(least), -jnp.inf, result)
    return where(jnp.abs(result) > float(limits.max * limits.eps), jnp.inf, result)


@jax.custom_jvp
def _quotient(top: Array, bottom: Array) -> Array:
    return top / bottom


@_quotient.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own rule squares the denominator, and so loses the slope at half of the range."""
    result = _quotient(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]


def symmetric_matrix(each: Instruction, operand: Array) -> Array:
    """The matrix whose eigenvalues give the results of an `eigh`, or of an `svd`."""
    if each.name == "svd":
        rows, columns = operand.shape[-2:]
        corner = jnp.pad(operand, [(0, 0)] * (operand.ndim - 2) + [(0, columns), (rows, 0)])
        return corner + corner.mT
    kept = np.tri(operand.shape[-1], dtype=bool)
    kept = kept if each.params["lower"] else kept.T
    return jnp.where(np.broadcast_to(kept, operand.shape), operand, operand.mT)


def spectrum_results(each: Instruction, operand: Array, eigenvalues: Array) -> list[Any]:
    """The results of an `eigh` or `svd`, from the eigenvalues of its `symmetric_matrix`."""
    if each.name == "svd":
        # Each singular value is there with both signs. At zero, the slope of either one alone may
        # be too steep to be a subgradient, and their mean is not.
        return [((eigenvalues[..., ::-1] - eigenvalues) / 2)[..., : min(operand.shape[-2:])]]
    return [None, eigenvalues]


@jax.custom_jvp
def _largest_eigenvalue(matrix: Array) -> Array:
    """The best Rayleigh quotient in the plane of the top eigenvector and its residual.

    Beside a far larger eigenvalue, squaring cannot tell the top ones apart. This value is then
    better than the vector's own quotient, which the derivative rule returns. So a cut passes below
    the values found elsewhere, and the search measures the difference as rounding.
    """
    vector = top_eigenvector(matrix)
    image = dot(matrix, vector)
    quotient = dot(vector, image)
    residual = image - quotient * vector
    residual -= dot(residual, vector) * vector
    length = jnp.sqrt(dot(residual, residual))
    other = ratio(residual, length)
    half_gap = (quotient - dot(other, dot(matrix, other))) / 2
    root = jnp.sqrt(half_gap**2 + length**2)
    gain = jnp.where(half_gap > 0, ratio(length**2, root + half_gap), root - half_gap)
    # A residual of mere rounding has no direction, and one that overflowed shows nothing.
    is_real = (length > CANCELLED * epsilon(matrix) * jnp.abs(quotient)) & (gain < jnp.inf)
    return quotient + jnp.where(is_real, gain, 0)


@_largest_eigenvalue.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vector = top_eigenvector(*primals)
    return dot(vector, dot(primals[0], vector)), (jnp.outer(vector, vector) * tangents[0]).sum()


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@_eigh.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """The usual rule, except that eigenvectors of equal eigenvalues do not turn into each other."""
    values, vectors = _eigh(*primals)
    pushed, gaps = dot(tangents[0], vectors), values[..., None, :] - values[..., :, None]
    turns = jnp.where(gaps == 0, 0, dot(vectors.mT, pushed) / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), ((vectors * pushed).sum(-2), dot(vectors, turns))
