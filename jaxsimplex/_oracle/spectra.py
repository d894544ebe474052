"""Eigenvalues and singular values whose vectors nobody reads."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, larger, ratio, rough_argmax
from jaxsimplex._program.ends import end_read
from jaxsimplex._program.program import Instruction, Program

# Singular values go through a symmetric matrix of this order at most; beyond, it costs too much.
_LARGEST_DILATION = 64
# Up to this order, squaring finds an extreme eigenvalue faster than LAPACK finds them all.
_LARGEST_SQUARED = 10


def gives_values_alone(program: Program, instruction: Instruction) -> bool:
    """Whether it is a real `eigh` or `svd` that can be read from a `symmetric` matrix's values."""
    if instruction.name not in ("eigh", "svd"):
        return False
    matrix, params = program.avals[instruction.inputs[0]], instruction.params
    is_whole = params.get("subset_by_index") in (None, (0, matrix.shape[-1]))
    if not is_whole or matrix.dtype.kind == "c":
        return False
    if instruction.name == "svd":
        return not params["compute_uv"] and sum(matrix.shape[-2:]) <= _LARGEST_DILATION
    vectors = instruction.outputs[0]
    return not program.readers(vectors) and vectors not in program.outputs


def spectrum(program: Program, instruction: Instruction, operand: Array) -> list[Any]:
    """The results of such an instruction."""
    matrix = symmetric(instruction, operand)
    if side := only_end_read(program, instruction):
        return [None, jnp.broadcast_to(side * _largest(side * matrix), matrix.shape[:1])]
    return as_results(instruction, operand, _decompose(matrix)[0])


def symmetric(instruction: Instruction, matrix: Array) -> Array:
    if instruction.name == "svd":
        rows, columns = matrix.shape[-2:]
        corner = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, columns), (rows, 0)])
        return corner + corner.mT
    kept = np.tri(matrix.shape[-1], dtype=bool)
    kept = kept if instruction.params["lower"] else kept.T
    return jnp.where(np.broadcast_to(kept, matrix.shape), matrix, matrix.mT)


def as_results(instruction: Instruction, operand: Array, eigenvalues: Array) -> list[Any]:
    if instruction.name == "svd":
        # Each is there with both signs. At zero, the slope of either one alone may be too steep.
        return [((eigenvalues[..., ::-1] - eigenvalues) / 2)[..., : min(operand.shape[-2:])]]
    return [None, eigenvalues]


def only_end_read(program: Program, instruction: Instruction) -> int:
    """1 if only the largest eigenvalue of one small matrix is read, -1 if only the least, or 0."""
    side, size = end_read(program, instruction)
    is_small = program.avals[instruction.inputs[0]].shape[0] <= _LARGEST_SQUARED
    return side if instruction.name == "eigh" and is_small and size == 1 else 0


@jax.custom_jvp
def _largest(matrix: Array) -> Array:
    """The best Rayleigh quotient in the plane of the top vector and its residual.

    Beside a far larger eigenvalue, squaring cannot tell the top ones apart. A cut then lies below
    this value, and the difference is measured as rounding.
    """
    vector = top_vector(matrix)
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
    is_real = (length > 8 * epsilon(matrix) * jnp.abs(quotient)) & (gain < jnp.inf)
    return quotient + jnp.where(is_real, gain, 0)


@_largest.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vector = top_vector(*primals)
    return dot(vector, dot(primals[0], vector)), (jnp.outer(vector, vector) * tangents[0]).sum()


def top_vector(matrix: Array) -> Array:
    """A unit eigenvector of the largest eigenvalue, by squaring until one direction is left.

    On a small matrix this is several times faster than LAPACK, and it fits one kernel. After k
    squarings its Rayleigh quotient is within about 2⁻ᵏ of the spectrum's width, whatever the gaps.
    """
    order, eps = len(matrix), epsilon(matrix)
    identity = np.eye(order, dtype=matrix.dtype)
    centered = matrix - (matrix * identity).sum() / order * identity
    centered *= ratio(1, jnp.abs(centered).max())
    # No eigenvalue exceeds the Frobenius norm, so this shift makes the largest dominant.
    shifted = centered + larger(jnp.sqrt((centered**2).sum()), 1) * identity

    def square_twice(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, count = carry
        for _ in range(2):
            power = product(power, power)
        purity = functools.reduce(jnp.add, (power[k, k] for k in range(order)))
        return power * (1 / purity), purity, count + 2

    def is_mixed(carry: tuple[Array, Array, Array]) -> Array:
        """The vector's error will be the eighth power of what is left of the other directions."""
        return (carry[1] < 1 - eps ** (1 / 8)) & (carry[2] < np.finfo(matrix.dtype).nmant + 8)

    start = (shifted / (shifted * identity).sum(), jnp.zeros((), matrix.dtype), jnp.int32(0))
    power = lax.while_loop(is_mixed, square_twice, start)[0]
    vector = dot(power, entry(power, rough_argmax((power * identity).sum(0))))
    return vector * lax.rsqrt(dot(vector, vector))


def product(left: Array, right: Array) -> Array:
    """That of two small matrices, in a form that fits one kernel."""
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


@jax.custom_jvp
def _decompose(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@_decompose.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """JAX's own rule would make second derivatives NaN where values repeat, even unused ones."""
    values, vectors = _decompose(*primals)
    pushed, gaps = dot(tangents[0], vectors), values[..., None, :] - values[..., :, None]
    turns = jnp.where(gaps == 0, 0, dot(vectors.mT, pushed) / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), ((vectors * pushed).sum(-2), dot(vectors, turns))
