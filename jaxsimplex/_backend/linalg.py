"""Linear algebra on small matrices, as plain loops and arithmetic.

A call to LAPACK would keep a solve out of its one CPU kernel. A batched one also waits on XLA's
thread pool from inside that pool, and so can deadlock when `batched` runs a call on every core.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxsimplex._arrays import dot, entry, epsilon, is_at, larger, ratio
from jaxsimplex._backend.bits import rough_argmax
from jaxsimplex._backend.xla import repeat
from jaxsimplex._primitives import SCALINGS, SUMS, bind


class Inverse(NamedTuple):
    """The inverse of a matrix as `upper @ lower`. Unlike their product, the pair is stable."""

    upper: Array
    lower: Array

    def solve(self, vector: Array) -> Array:
        return dot(self.upper, dot(self.lower, vector))

    def solve_transposed(self, vector: Array) -> Array:
        return dot(dot(vector, self.upper), self.lower)


def invert(matrix: Array) -> Inverse:
    """Gaussian elimination with the pivots in their given order. A zero pivot is skipped."""
    indices, identity = jnp.arange(len(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)

    def eliminate(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, upper, lower = carry
        row, column = entry(rest, index), entry(rest.T, index)
        pivot = entry(row, index)
        scale = jnp.where(jnp.abs(pivot) > 0, 1 / jnp.where(pivot == 0, 1, pivot), 0)
        below = jnp.where(indices > index, column * scale, 0)
        right = jnp.where(indices > index, row * scale, 0)
        vector = entry(upper.T, index)
        upper = jnp.where(
            (indices == index)[None], vector[:, None] * scale, upper - jnp.outer(vector, right)
        )
        return rest - jnp.outer(below, row), upper, lower - jnp.outer(below, entry(lower, index))

    return Inverse(*lax.fori_loop(0, len(matrix), eliminate, (matrix, identity, identity))[1:])


def invert_definite(matrix: Array) -> Array:
    """The inverse of a well-conditioned positive definite matrix, in a third of the operations."""

    def eliminate(index: Array, rest: Array) -> Array:
        here, row = is_at(index, len(rest)), entry(rest, index)
        row = jnp.where(here, 1, row) / entry(row, index)
        rest = jnp.where(here[None], 0, rest) - jnp.outer(entry(rest.T, index), row)
        return jnp.where(here[:, None], row[None], rest)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix)


def small_product(left: Array, right: Array) -> Array:
    """`left @ right` as a sum of outer products. XLA would hand a matrix product to a library."""
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


def top_eigenvector(matrix: Array) -> Array:
    """A unit eigenvector of a symmetric matrix's largest eigenvalue, by repeated squaring.

    On a small matrix this is several times faster than LAPACK. After k squarings, the vector's
    Rayleigh quotient is within about 2⁻ᵏ of the spectrum's width, whatever the gaps.
    """
    order, eps = len(matrix), epsilon(matrix)
    identity = np.eye(order, dtype=matrix.dtype)
    centered = matrix - (matrix * identity).sum() / order * identity
    centered *= ratio(1, jnp.abs(centered).max())
    # No eigenvalue exceeds the Frobenius norm, so this shift makes the largest one dominant.
    shifted = centered + larger(jnp.sqrt((centered**2).sum()), 1) * identity

    def square_twice(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, _, count = carry
        for _ in range(2):
            power = small_product(power, power)
        # The power had a trace of 1. It keeps that trace only once a single direction is left.
        trace = functools.reduce(jnp.add, (power[k, k] for k in range(order)))
        return power * (1 / trace), trace, count + 2

    def is_mixed(carry: tuple[Array, Array, Array]) -> Array:
        """The vector's error will be the eighth power of what is left of the other directions."""
        return (carry[1] < 1 - eps ** (1 / 8)) & (carry[2] < np.finfo(matrix.dtype).nmant + 8)

    start = (shifted / (shifted * identity).sum(), jnp.zeros((), matrix.dtype), jnp.int32(0))
    power = repeat(is_mixed, square_twice, start)[0]
    vector = dot(power, entry(power, rough_argmax((power * identity).sum(0))))
    return vector * lax.rsqrt(dot(vector, vector))


def column(linear: Callable[[Array], Array], index: Array, like: Array) -> Array:
    """`linear(e)`, where e is the unit vector at `index` that is shaped like `like`.

    Wherever the function would multiply a matrix by a multiple of e, this reads one column of that
    matrix instead. That takes about a sixth off the time of a QP of 50 to 100 variables.
    """
    unit = is_at(index, like.size).astype(like.dtype)
    traced = jax.make_jaxpr(linear)(unit)
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, unit], strict=True))
    multiples_of_unit = set(jaxpr.invars)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        are_units = [
            not isinstance(a, core.Literal) and a in multiples_of_unit for a in equation.invars
        ]
        if name == "dot_general" and any(are_units) and equation.params["dimension_numbers"][0][0]:
            results = [_read_column(equation, operands, are_units.index(True), index)]
        else:
            results = bind(equation.primitive, equation.params, operands)
        keeps_zeros = any(are_units) if name in SCALINGS else name in SUMS and all(are_units)
        # A vector of one entry may have been broadcast, and is then no longer zero elsewhere.
        if keeps_zeros and jnp.shape(results[0]) == like.shape:
            multiples_of_unit.update(equation.outvars)
        values.update(zip(equation.outvars, results, strict=True))
    return jnp.asarray(read(jaxpr.outvars[0]))


def _read_column(product: Any, operands: list[Any], unit_side: int, index: Array) -> Array:
    """The result of a product whose operand at `unit_side` is zero except at `index`."""
    (axis,) = product.params["dimension_numbers"][0][1 - unit_side]
    matrix, dtype = operands[1 - unit_side], product.outvars[0].aval.dtype
    picked = lax.dynamic_index_in_dim(matrix, index, axis, False, allow_negative_indices=False)
    return picked.astype(dtype) * entry(operands[unit_side], index).astype(dtype)
