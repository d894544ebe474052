"""The algebra of a block's slacks s and multipliers y, which both stay inside a cone.

    a maximum of z, with the level t      s = t - z >= 0
    a constraint or a bound z             s = -z >= 0
    a norm of z, with the level t         s = (t, -z), with t >= ‖z‖

On the central path, s and y have the product μ. Newton's method linearizes that condition as

    dy = offset - D ds,

where D is positive definite. An object here holds D for one block at one iterate. With e for the
direction in which a level moves the slacks, it also holds what is left when the level is
eliminated: a level that moves by `slopes` · dz + τ leaves ds · D ds = Σ diagonal (dz - along
(slopes · dz))² + stiffness τ², where the stiffness is e · D e.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import larger, ratio, where
from jaxsimplex._interior.lifted import NORM, Block


def column_sums(array: Array) -> Array:
    return array.sum(0, keepdims=True)


def lengths(array: Array) -> Array:
    return jnp.sqrt(column_sums(array**2))


class Orthant:
    """The cone s >= 0. A piece that takes no part has y = 0, and so D = 0.

    If a piece has sites inside it, their levels yield as its multiplier grows. That widens its
    slack by `give` × dy / y, which makes the piece softer than its own slack says.
    """

    def __init__(self, s: Array, y: Array, is_live: Array, give: Array | None) -> None:
        self.s, self.y, self.is_live, self.give = s, y, is_live, give
        self.soft = s if give is None else s + give
        self.diagonal = y / self.soft
        self.stiffness = column_sums(self.diagonal)
        self.slopes, self.along = ratio(self.diagonal, self.stiffness), None

    @staticmethod
    def slacks(level: Array | None, pieces: Array) -> Array:
        return -pieces if level is None else level - pieces

    @staticmethod
    def of_pieces(y: Array) -> Array:
        """The multipliers of the pieces themselves."""
        return y

    @staticmethod
    def of_level(y: Array) -> Array:
        """e · y, which at the solution equals the site's weight in the Lagrangian."""
        return column_sums(y)

    @staticmethod
    def heads(s: Array) -> Array:
        """The entries that go to zero if a piece is active."""
        return s

    def times(self, ds: Array) -> Array:
        return self.diagonal * ds

    def offset(self, target: Array, ds: Array, dy: Array) -> Array:
        """That for products of `target`, with the second-order term of a predicted move."""
        return where(self.is_live, (target - self.s * self.y - ds * dy) / self.soft, 0)

    def widened(self, ds: Array, dy: Array) -> Array:
        return ds if self.give is None else ds + ratio(self.give, self.y) * dy

    def reach(self, ds: Array, dy: Array) -> Array:
        """One over the longest step that stays in the cone."""
        return jnp.maximum(-ds / self.s, ratio(-dy, self.y)).max()


class Lorentz:
    """The second-order cone, with the scaling of Nesterov and Todd.

    With J = diag(1, -1, ..., -1), there is a point w with w · J w = 1, and a number η², for which
    D = (2 J w wᵀ J - J) / η² maps s to y. Its square root is a hyperbolic rotation over η.
    """

    def __init__(self, s: Array, y: Array, is_live: Array, give: None) -> None:
        self.s, self.y, self.is_live = s, y, is_live
        of_s, of_y = jnp.sqrt(_determinant(s)), jnp.sqrt(_determinant(y))
        twice_cosh = jnp.sqrt(2 + 2 * column_sums(s * y) / (of_s * of_y))
        self.w = (s / of_s + _reflected(y) / of_y) / twice_cosh
        self.inverse_square = where(is_live, of_y / of_s, 0)
        head, spread = self.w[:1], 2 * self.w[:1] ** 2 - 1
        self.diagonal, self.stiffness = self.inverse_square, spread * self.inverse_square
        self.slopes = -2 * head * self.w[1:] / spread
        self.along = self.slopes * spread / (spread + 1) / (1 + lax.rsqrt(spread))

    @staticmethod
    def slacks(level: Array | None, pieces: Array) -> Array:
        assert level is not None
        return jnp.concatenate([level, -pieces])

    @staticmethod
    def of_pieces(y: Array) -> Array:
        return y[1:]

    @staticmethod
    def of_level(y: Array) -> Array:
        return y[:1]

    heads = of_level

    def times(self, ds: Array) -> Array:
        mirrored = _reflected(self.w)
        return (2 * mirrored * column_sums(mirrored * ds) - _reflected(ds)) * self.inverse_square

    def offset(self, target: Array, ds: Array, dy: Array) -> Array:
        """Rotated, s and y are multiples of one point, by which the right side is divided."""
        back, point = _reflected(self.w), _rotated(self.w, self.y)
        a, b = _rotated(back, ds), _rotated(self.w, dy)
        head, rest = target - column_sums(a * b), -(a[:1] * b[1:] + b[:1] * a[1:])
        head = (point[:1] * head - column_sums(point[1:] * rest)) / _determinant(point)
        quotient = jnp.concatenate([head, (rest - head * point[1:]) / point[:1]])
        return where(self.is_live, _rotated(back, quotient) * self.inverse_square - self.y, 0)

    def widened(self, ds: Array, dy: Array) -> Array:
        return ds

    def reach(self, ds: Array, dy: Array) -> Array:
        def of(v: Array, dv: Array) -> Array:
            """The determinant of v + dv / reach is zero."""
            own, mixed = _determinant(v), column_sums(_reflected(v) * dv)
            return (jnp.sqrt(larger(mixed**2 - own * _determinant(dv), 0)) - mixed) / own

        return jnp.maximum(of(self.s, ds), of(self.y, dy)).max()


def cone_of(block: Block) -> Any:
    return Lorentz if block.kind == NORM else Orthant


def _reflected(v: Array) -> Array:
    return v * np.where(np.arange(len(v)) == 0, 1, -1).astype(v.dtype)[:, None]


def _determinant(v: Array) -> Array:
    length = lengths(v[1:])
    return (v[:1] - length) * (v[:1] + length)


def _rotated(w: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes (1, 0, ..., 0) to w, applied to v."""
    inner = column_sums(w[1:] * v[1:])
    rest = v[1:] + (v[:1] + inner / (1 + w[:1])) * w[1:]
    return jnp.concatenate([w[:1] * v[:1] + inner, rest])
