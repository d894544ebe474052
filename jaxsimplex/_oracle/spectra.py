"""Eigenvalues and singular values whose second derivatives are sound where values repeat.

Near a repeated eigenvalue the true Hessian holds terms in 1 / (λi - λj). They belong to the
kink, which the cuts already describe, and they would swamp the curvature along it. So
eigenvectors are not allowed to turn within a cluster. First derivatives are unchanged.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot
from jaxsimplex._problem.program import Instruction

# Eigenvalues closer than this share of the spectrum's width form a cluster, by item size.
_CLUSTER = {4: 3e-3, 8: 1e-4}
# Singular values go through a symmetric matrix of this order at most; beyond, it costs too much.
_LARGEST_DILATION = 64


def is_values_only(instruction: Instruction, matrix: Array, used: set[int]) -> bool:
    """Whether this is a whole spectrum whose vectors nobody reads."""
    if instruction.params.get("subset_by_index") is not None:
        return False
    if instruction.name == "svd":
        small = sum(np.shape(matrix)[-2:]) <= _LARGEST_DILATION
        return small and not instruction.params["compute_uv"]
    return instruction.name == "eigh" and instruction.outputs[0] not in used


def values_only(instruction: Instruction, matrix: Array) -> list[Any]:
    """The results of an instruction that `is_values_only`."""
    if instruction.name == "eigh":
        half = jnp.tril if instruction.params["lower"] else jnp.triu
        strict = half(matrix, -1 if instruction.params["lower"] else 1)
        return [None, _decompose(half(matrix) + strict.mT)[0]]
    rows, columns = matrix.shape[-2:]
    corner = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, columns), (rows, 0)])
    largest = _decompose(corner + corner.mT)[0][..., ::-1][..., : min(rows, columns)]
    return [jnp.abs(largest)]


@jax.custom_jvp
def _decompose(matrix: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@_decompose.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = _decompose(*primals)
    pushed = dot(tangents[0], vectors)
    gaps = values[..., None, :] - values[..., :, None]
    width = (values[..., -1] - values[..., 0])[..., None, None]
    apart = jnp.abs(gaps) > _CLUSTER[values.dtype.itemsize] * width
    turns = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0) * dot(vectors.mT, pushed)
    return (values, vectors), ((vectors * pushed).sum(-2), dot(vectors, turns))
