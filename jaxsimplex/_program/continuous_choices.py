"""The kinks that no finite set of pieces fits: norms, eigenvalues, and opaque operations.

Their choice is a point or a basis. `choices.py` says what it is to record, follow and adapt one.
"""

import functools
from collections import ChainMap
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, ratio, where
from jaxsimplex._backend.linalg import invert_definite, small_product, top_eigenvector
from jaxsimplex._program.choices import Chooser, cluster_numbers
from jaxsimplex._program.evaluate import apply
from jaxsimplex._program.program import Instruction, Program, Slots
from jaxsimplex._program.spellings import NormSpelling, end_used, exponent_of
from jaxsimplex._program.subgradients import spectrum_results, symmetric_matrix

# These many iterations tell a gap of four times the width of a tie from one of a quarter, to 1e-9.
_NUM_SHARPENINGS = 5
# A vector is dropped if less than this share of its squared length lies in the tied eigenspace.
# Normalizing a much smaller part would magnify its errors.
_LEAST_OVERLAP = 0.25


class NormChoice(NamedTuple):
    # The norm's arguments at the point where the choice was recorded.
    anchors: list[Array]
    is_at_kink: Array
    # Zeros that are added to the norms, so that the function can be differentiated by each norm.
    shift: Array


class Norm(Chooser):
    """Away from its kink, a norm ‖z‖ is smooth, and is its own piece.

    At the kink a piece is u·z, where u is the norm's gradient at the anchor. That lies below the
    norm and meets it at zero. So weights that balance such pieces put the multiplier inside the
    dual ball, as the optimality conditions ask.
    """

    is_discrete = False

    @property
    def spelling(self) -> NormSpelling:
        return self.kink.reading.norms[self.instruction.outputs[0]]

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[NormChoice, Array]:
        (norms,), anchors = results, [_as_real(slots[slot]) for slot in self.spelling.arguments]
        return NormChoice(anchors, jnp.zeros(norms.shape, bool), jnp.zeros_like(norms)), norms

    def follow(self, slots: Slots, choice: NormChoice) -> list[Array]:
        arguments = [slots[slot] for slot in self.spelling.arguments]
        pairs = zip(choice.anchors, arguments, strict=True)
        anchors = [lax.complex(*anchor) if jnp.iscomplexobj(z) else anchor for anchor, z in pairs]
        linear = jax.jvp(lambda *z: self._value(slots, z, None), anchors, arguments)[1]
        smooth = self._value(slots, arguments, choice.is_at_kink)
        return [where(choice.is_at_kink, linear, smooth) + choice.shift]

    def ties(self, own: NormChoice, switch: Array, rates: Array, radius: Array) -> Array:
        return switch < radius * rates

    def adapt(self, choice: NormChoice, ties: Array) -> NormChoice:
        return choice._replace(is_at_kink=ties)

    def _value(self, slots: Any, arguments: Sequence[Array], is_unused: Array | None) -> Array:
        """The norm of other arguments. Where it `is_unused`, it only has to be finite."""
        if self.spelling.is_hypot:  # JAX's formula divides by the larger side, which may be zero.
            return jnp.sqrt(_off_zero(arguments[0] ** 2 + arguments[1] ** 2, is_unused))
        reading = self.kink.reading
        slots = ChainMap(dict(zip(self.spelling.arguments, arguments, strict=True)), slots)
        for step in self.spelling.steps:
            first, *rest = (slots[slot] for slot in step.inputs)
            if step is self.instruction:
                first = _off_zero(first, is_unused)
            elif _is_fractional_power(reading.program, step):
                first = _as_base(first)
            slots.update(zip(step.outputs, apply(reading, step, [first, *rest]), strict=True))
        return slots[self.instruction.outputs[0]]


def smooth_power(program: Program, each: Instruction, slots: Slots) -> list[Array] | None:
    """A power that smooths the kink beneath it, as in `norm(z)**2`, with the right curvature there.

    It is None for any other instruction.
    """
    exponent = exponent_of(program, each)
    maker = program.maker(each.inputs[0]) if exponent > 1 else None
    if maker and maker.name == "sqrt" and exponent == 2:
        return [slots[maker.inputs[0]]]
    if maker and maker.name == "abs" and program.is_complex(maker.inputs[0]) and exponent == 2:
        return [jnp.sum(_as_real(slots[maker.inputs[0]]) ** 2, 0)]
    if maker and maker.name == "abs" and _is_fractional_power(program, each):
        return each.bind(_as_base(slots[each.inputs[0]]), slots[each.inputs[1]])
    return None


def _is_fractional_power(program: Program, each: Instruction) -> bool:
    return exponent_of(program, each) > 1 and exponent_of(program, each) % 1 > 0


def _as_base(size: Array) -> Array:
    """A safe base for a fractional power, whose curvature may be infinite at zero.

    A piece of `abs` may also be slightly negative, where that power would be NaN.
    """
    return jnp.abs(size) + np.finfo(size.dtype).tiny ** 0.25


def _off_zero(total: Array, is_unused: Array | None) -> Array:
    """A safe operand for a norm's root. At exactly zero, its second derivative would be lost."""
    total += np.finfo(total.dtype).tiny
    return total if is_unused is None else where(is_unused, 1, total)


def _as_real(array: Array) -> Array:
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array


class Eigenbasis(NamedTuple):
    vectors: Array
    # 1 / (λⱼ - λᵢ) for eigenvalues in different clusters, and zero for those in the same one.
    resolvent: Array


class Eigenvalues(Chooser):
    """All the eigenvalues or singular values of a matrix. Their kinks are where they repeat.

    The choice is a basis of eigenvectors, and a piece is each vector's Rayleigh quotient. Adapted
    to x, the vectors lie in the eigenspaces of x's clusters of tied eigenvalues. They turn with the
    matrix, but only out of their own cluster. So a piece is right to third order, and has no term
    in 1 / (λᵢ - λⱼ) for a pair that is tied.
    """

    is_discrete = False

    def _matrix(self, slots: Slots) -> Array:
        return symmetric_matrix(self.instruction, self.operands(slots)[0])

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Eigenbasis, Array]:
        matrix = self._matrix(slots)
        vectors = lax.linalg.eigh(lax.stop_gradient(matrix), symmetrize_input=False)[0]
        return Eigenbasis(vectors, jnp.zeros_like(vectors)), matrix

    def follow(self, slots: Slots, choice: Eigenbasis) -> list[Array]:
        rotated = dot(choice.vectors.mT, dot(self._matrix(slots), choice.vectors))
        own = (rotated * _identity(rotated)).sum(-2)
        # Only changes are divided by a narrow gap, or rounding would swamp the curvature.
        coupling = (1 - _identity(rotated)) * (rotated - lax.stop_gradient(rotated))
        turns, gaps = choice.resolvent * coupling, own[..., :, None] - own[..., None, :]
        gains = turns * (2 * coupling + dot(coupling, turns) + gaps * turns)
        values = own + gains.sum(-2) / (1 + (turns**2).sum(-2))
        return spectrum_results(self.instruction, self.operands(slots)[0], values)

    def ties(self, own: Eigenbasis, switch: Array, rates: Array, radius: Array) -> Any:
        values = (own.vectors * dot(switch, own.vectors)).sum(-2)
        clusters = cluster_numbers(jnp.diff(values) > radius * _frobenius(rates)[..., None])
        is_tied = clusters[..., None, :] == clusters[..., :, None]
        gaps = values[..., None, :] - values[..., :, None]
        return Eigenbasis(own.vectors, where(is_tied, 0, 1 / where(is_tied, 1, gaps))), is_tied

    def adapt(self, choice: Eigenbasis, ties: tuple[Eigenbasis, Array]) -> Eigenbasis:
        """Each vector is projected into its cluster, and the results are made orthonormal."""
        own, is_tied = ties
        overlaps = where(is_tied, dot(own.vectors.mT, choice.vectors), 0)
        turn = jnp.linalg.qr(overlaps + epsilon(overlaps) * _identity(overlaps))[0]
        return own._replace(vectors=dot(own.vectors, turn))

    def has_tie(self, choice: Eigenbasis) -> Array:
        """Whether any value that the instruction returns is repeated."""
        count = self.kink.reading.program.avals[self.instruction.outputs[-1]].shape[-1]
        return jnp.any(jnp.diagonal(choice.resolvent, 1, -2, -1)[..., -count:] == 0)


class ExtremeEigenvalue(Chooser):
    """The same for the largest or least eigenvalue of a small matrix, without LAPACK.

    The choice is one vector, and its resolvent is a matrix in the original coordinates.
    """

    is_discrete = False

    @property
    def _side(self) -> int:
        return end_used(self.kink.reading.program, self.instruction).side

    def _matrix(self, slots: Slots) -> Array:
        return self._side * symmetric_matrix(self.instruction, self.operands(slots)[0])

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Eigenbasis, Array]:
        matrix = self._matrix(slots)
        return Eigenbasis(top_eigenvector(lax.stop_gradient(matrix)), 0 * matrix), matrix

    def follow(self, slots: Slots, choice: Eigenbasis) -> list[Array]:
        matrix, vector = self._matrix(slots), choice.vectors
        image = dot(matrix, vector)
        vector += dot(choice.resolvent, image - dot(vector, image) * vector)
        value = self._side * dot(vector, dot(matrix, vector)) / dot(vector, vector)
        return spectrum_results(self.instruction, matrix, jnp.broadcast_to(value, vector.shape))

    def ties(self, own: Eigenbasis, switch: Array, rates: Array, radius: Array) -> Any:
        """The top vector with its resolvent, and the projector onto the top cluster."""
        identity, top = _identity(switch), own.vectors
        gaps = dot(top, dot(switch, top)) * identity - switch
        # A narrower tie would cost the inverse more digits than a piece's turn restores.
        width = larger(radius * _frobenius(rates), epsilon(top) ** 0.5 * _frobenius(gaps))
        unit = ratio(1, larger(_frobenius(gaps), width))
        gaps, width = unit * gaps, larger(unit * width, epsilon(top))

        def sharpen(near: Array, _: None) -> tuple[Array, None]:
            """Draws eigenvalues above one half to 1, and the others to 0 (McWeeny, 1960)."""
            return small_product(small_product(near, near), 3 * identity - 2 * near), None

        # This matrix has the eigenvalues width / (gap + width), which exceed one half in a tie.
        near = width * invert_definite(gaps + width * identity)
        cluster = lax.scan(sharpen, near, length=_NUM_SHARPENINGS)[0]
        resolvent = unit * small_product(identity - cluster, invert_definite(gaps + cluster))
        return Eigenbasis(top, resolvent), cluster

    def adapt(self, choice: Eigenbasis, ties: tuple[Eigenbasis, Array]) -> Eigenbasis:
        own, cluster = ties
        vector = dot(cluster, choice.vectors)
        squared = dot(vector, vector)
        kept = where(squared > _LEAST_OVERLAP, vector * lax.rsqrt(squared), own.vectors)
        return own._replace(vectors=kept)


def _frobenius(matrix: Array) -> Array:
    return jnp.sqrt((matrix**2).sum((-2, -1)))


def _identity(like: Array) -> np.ndarray:
    return np.broadcast_to(np.eye(like.shape[-1], dtype=like.dtype), like.shape)


class Offset(NamedTuple):
    # The moving operands where the choice was recorded, and a short move from x's toward those.
    anchors: list[Array]
    moves: list[Array]


class Opaque(Chooser):
    """An operation g that may have kinks, but does not show its choices, such as a `while_loop`.

    A piece is evaluated a little way d toward its anchor, and extrapolated back to give
    2 g(z + d) - g(z + 2d). That is right if g is smooth. At a kink, rounding may put z + d on the
    wrong side, so a solution that needs two such pieces is never called exact.
    """

    is_discrete = False

    @property
    def _moving(self) -> list[int]:
        reading, slots = self.kink.reading, dict.fromkeys(self.instruction.inputs)
        return [slot for slot in slots if slot in reading.moving and reading.program.is_real(slot)]

    def record(self, slots: Slots, results: Sequence[Array]) -> tuple[Offset, list[Array]]:
        operands = [jnp.asarray(slots[slot]) for slot in self._moving]
        return Offset(operands, list(map(jnp.zeros_like, operands))), operands

    def follow(self, slots: Any, choice: Offset) -> list[Array]:
        def at(multiple: int) -> Sequence[Any]:
            pairs = zip(self._moving, choice.moves, strict=True)
            moved = {slot: slots[slot] + multiple * move for slot, move in pairs}
            return self.results(self.operands(ChainMap(moved, slots)))

        pairs = zip(at(1), at(2), strict=True)
        return [
            2 * near - far if jnp.result_type(near).kind == "f" else near for near, far in pairs
        ]

    def ties(self, own: Offset, switch: list[Array], rates: list[Array], radius: Array) -> Any:
        """A move of √eps is the shortest, since curvature then costs as many digits as rounding."""
        return switch, larger(radius, epsilon(radius) ** 0.5) * _largest_entry(rates)

    def adapt(self, choice: Offset, ties: Any) -> Offset:
        operands, reach = ties
        ways = [anchor - at for anchor, at in zip(choice.anchors, operands, strict=True)]
        share = ratio(reach, larger(_largest_entry(ways), reach))
        return choice._replace(moves=[share.astype(way.dtype) * way for way in ways])


def _largest_entry(arrays: list[Array]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(each), initial=0) for each in arrays))
