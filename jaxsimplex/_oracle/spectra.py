"""Eigenvalues and singular values whose second derivatives are sound where values repeat.

Near a repeated eigenvalue the true Hessian holds terms in 1 / (λi - λj). They belong to the
kink, which the cuts already describe, and they would swamp the curvature along it. So
eigenvectors are not allowed to turn within a cluster. First derivatives are unchanged.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, entry, epsilon, larger, ratio, rough_argmax
from jaxsimplex._linear import invert_definite
from jaxsimplex._problem.program import Instruction, Program

# Eigenvalues closer than this share of the spectrum's width form a cluster, by item size.
_CLUSTER = {4: 3e-3, 8: 1e-4}
# Singular values go through a symmetric matrix of this order at most; beyond, it costs too much.
_LARGEST_DILATION = 64
# Up to this order, squaring finds an extreme eigenvalue faster than LAPACK finds them all.
_LARGEST_SQUARED = 10
# Enough to tell a gap of four times `_CLUSTER` from one of a quarter, to 1e-9.
_SHARPENINGS = 5


def spectrum(instruction: Instruction, matrix: Array, program: Program) -> list[Any] | None:
    """The results of an `eigh` or `svd` whose vectors nobody reads; otherwise None."""
    name, params = instruction.name, instruction.params
    if name not in ("eigh", "svd") or params.get("subset_by_index") not in (
        None,
        (0, matrix.shape[-1]),
    ):
        return None
    if name == "svd":
        rows, columns = matrix.shape[-2:]
        if params["compute_uv"] or rows + columns > _LARGEST_DILATION:
            return None
        corner = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, columns), (rows, 0)])
        return [jnp.abs(_decompose(corner + corner.mT)[0][..., ::-1][..., : min(rows, columns)])]
    vectors, values = instruction.outputs
    if program.readers(vectors) or vectors in program.outputs:
        return None
    lower = params["lower"]
    kept = np.tri(matrix.shape[-1], dtype=bool)
    matrix = jnp.where(np.broadcast_to(kept if lower else kept.T, matrix.shape), matrix, matrix.mT)
    side = _only_end_read(program, values, matrix) if len(matrix) <= _LARGEST_SQUARED else 0
    if side:
        return [None, jnp.broadcast_to(side * _largest(side * matrix), matrix.shape[:1])]
    return [None, _decompose(matrix)[0]]


def _only_end_read(program: Program, slot: int, matrix: Array) -> int:
    """1 if the program reads only the largest of these sorted values, -1 if only the least."""
    readers = program.readers(slot)
    if matrix.ndim != 2 or len(readers) != 1 or slot in program.outputs:
        return 0
    (reader,) = readers
    if reader.name in ("reduce_max", "reduce_min"):
        return (1 if reader.name == "reduce_max" else -1) * (reader.params["axes"] == (0,))
    starts = [program.known_value(operand) for operand in reader.inputs[1:]]
    if reader.name not in ("slice", "dynamic_slice") or any(start is None for start in starts):
        return 0
    with jax.ensure_compile_time_eval():
        read = np.asarray(reader.bind(np.arange(len(matrix), dtype=np.int32), *starts)[0]).tolist()
    return (read == [len(matrix) - 1]) - (read == [0] and len(matrix) > 1)


@jax.custom_jvp
def _largest(matrix: Array) -> Array:
    """The best Rayleigh quotient in the plane of the top vector and its residual.

    Beside a far larger eigenvalue, squaring cannot tell the top ones apart. A cut then lies below
    this value, and the difference is measured as rounding.
    """
    vector = _top_vector(matrix)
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
    vector = _top_vector(*primals)
    return dot(vector, dot(primals[0], vector)), (jnp.outer(vector, vector) * tangents[0]).sum()


@jax.custom_jvp
def _top_vector(matrix: Array) -> Array:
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
            power = _product(power, power)
        purity = functools.reduce(jnp.add, (power[k, k] for k in range(order)))
        return power * (1 / purity), purity, count + 2

    def is_mixed(carry: tuple[Array, Array, Array]) -> Array:
        """The vector's error will be the eighth power of what is left of the other directions."""
        return (carry[1] < 1 - eps ** (1 / 8)) & (carry[2] < np.finfo(matrix.dtype).nmant + 8)

    start = (shifted / (shifted * identity).sum(), jnp.zeros((), matrix.dtype), jnp.int32(0))
    power = lax.while_loop(is_mixed, square_twice, start)[0]
    vector = dot(power, entry(power, rough_argmax((power * identity).sum(0))))
    return vector * lax.rsqrt(dot(vector, vector))


@_top_vector.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), vector = primals, _top_vector(*primals)
    return vector, dot(_outside_cluster(matrix, vector), dot(tangents[0], vector))


def _outside_cluster(matrix: Array, top: Array) -> Array:
    """The inverse of the gaps below the top eigenvalue, and zero within its cluster."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    centered = matrix - (matrix * identity).sum() / len(matrix) * identity
    # The Frobenius norm stands for the spectrum's width.
    unit = lax.stop_gradient(ratio(1, jnp.sqrt((centered**2).sum())))
    gaps = (dot(top, dot(centered, top)) * identity - centered) * unit
    least = _CLUSTER[matrix.dtype.itemsize]

    def sharpen(near: Array, _: None) -> tuple[Array, None]:
        """Draws eigenvalues above one half to 1, and the others to 0 (McWeeny, 1960)."""
        return _product(_product(near, near), 3 * identity - 2 * near), None

    near = least * invert_definite(gaps + least * identity)
    cluster = lax.scan(sharpen, near, length=_SHARPENINGS)[0]
    return unit * _product(identity - cluster, invert_definite(gaps + cluster))


def _product(left: Array, right: Array) -> Array:
    """That of two small matrices, in a form that fits one kernel."""
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


@jax.custom_jvp
def _decompose(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@_decompose.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = _decompose(*primals)
    pushed = dot(tangents[0], vectors)
    turns = _inverse_gaps(values) * dot(vectors.mT, pushed)
    return (values, vectors), ((vectors * pushed).sum(-2), dot(vectors, turns))


def _inverse_gaps(values: Array) -> Array:
    """1 / (λj - λi) at [i, j], and zero within a cluster."""
    gaps = values[..., None, :] - values[..., :, None]
    width = (values[..., -1] - values[..., 0])[..., None, None]
    apart = jnp.abs(gaps) > _CLUSTER[values.dtype.itemsize] * width
    return jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
