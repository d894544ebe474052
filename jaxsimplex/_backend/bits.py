"""Operations on the bits of floats: fast searches, and float64 where JAX has it turned off."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import smaller, where
from jaxsimplex._backend import platforms

# An index can share the bits of a float32 up to this length. Beyond it, too few digits are left.
_LONGEST_FLOAT32_SEARCH = 2**16


def argmax(values: Array) -> Array:
    """The int32 index of a largest entry along the last axis. NaN counts as largest.

    For floats on a CPU this is two plain integer reductions, which run several times faster than
    `lax.argmax`. The first finds the maximum. The second finds the entry nearest to it, and does
    not test for equality, which compiled code may get wrong.
    """
    if not _has_bits_to_spare(values):
        return lax.argmax(values, values.ndim - 1, jnp.int32)
    values = jnp.where(jnp.isnan(values), jnp.inf, lax.stop_gradient(values))
    top = lax.bitcast_convert_type(_ordered(_ordered(_bits(values)).max(-1)), values.dtype)
    distances = jnp.where(values >= top[..., None], 0, top[..., None] - values)
    return _index_of_largest(~_bits(distances))


def rough_argmax(values: Array) -> Array:
    """`argmax` of a vector in one reduction. It ignores the last log2(size) bits of each value."""
    if values.size == 1:
        return jnp.int32(0)
    if not _has_bits_to_spare(values):
        return argmax(values)
    return _index_of_largest(_ordered(_bits(smaller(values, jnp.inf))))


def sort_keys(values: Array) -> Array:
    """Integers in the total order of the values, in which the sign of a zero or a NaN counts."""
    return _ordered(_bits(values)) if jnp.issubdtype(values.dtype, jnp.floating) else values


def last_digit(values: Array) -> Array:
    """The worth of the last binary digit that is in use in any of the values along axis 0.

    A result of cancellation ends in zeros, so this shows the rounding of the terms that cancelled.
    """
    if values.dtype.itemsize == 8 and platforms.traced_for() == platforms.NO_FLOAT64:
        halves = jnp.unstack(_as_float32_pair(values), axis=-1)
        return last_digit(jnp.concatenate(halves)).astype(float)
    bits = _bits(jnp.abs(values))
    digits = jnp.abs(values) - lax.bitcast_convert_type(bits & (bits - 1), values.dtype)
    finest = jnp.where(digits > 0, digits, jnp.inf).min(0)
    return jnp.where(finest < jnp.inf, finest, 0)


def as_words(array: Array) -> Array:
    """Two 32-bit words for each float, along a new last axis. They can go where float64 is off."""
    if array.dtype.itemsize == 4 or platforms.traced_for() == platforms.NO_FLOAT64:
        return lax.bitcast_convert_type(_as_float32_pair(array), np.uint32)
    # Shifts are used because a symbolic batch size cannot pass a bitcast to another width.
    bits = lax.bitcast_convert_type(array, np.uint64)
    return jnp.stack([bits, bits >> 32], -1).astype(np.uint32)


def from_words(words: Array, dtype: np.dtype) -> Array:
    """Undoes `as_words`."""
    if dtype.itemsize == 4 or platforms.traced_for() == platforms.NO_FLOAT64:
        return lax.bitcast_convert_type(words, np.float32).astype(dtype).sum(-1)
    low, high = jnp.unstack(words.astype(np.uint64), axis=-1)
    return lax.bitcast_convert_type(low | (high << 32), dtype)


def _as_float32_pair(values: Array) -> Array:
    """Two float32 that sum to each value, along a new last axis. That is a TPU's float64."""
    high = values.astype(np.float32)
    low = where(jnp.isfinite(high), values - high.astype(values.dtype), 0)
    return jnp.stack([high, low.astype(np.float32)], -1)


def _has_bits_to_spare(values: Array) -> bool:
    """Whether to put an index in their low bits. A GPU gains nothing by it, and a TPU refuses."""
    width = values.dtype.itemsize if jnp.issubdtype(values.dtype, jnp.floating) else 0
    fits = width == 8 or (width == 4 and values.shape[-1] <= _LONGEST_FLOAT32_SEARCH)
    return fits and platforms.traced_for() == platforms.CPU


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))


def _ordered(bits: Array) -> Array:
    """Maps the bits of floats to integers that are in the same order, and back."""
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)


def _index_of_largest(keys: Array) -> Array:
    """Each key's low bits are replaced by its index, so that the maximum carries its own index."""
    mask = 2 ** (keys.shape[-1] - 1).bit_length() - 1
    indices = lax.broadcasted_iota(keys.dtype, keys.shape, keys.ndim - 1)
    return (mask - (((keys | mask) - indices).max(-1) & mask)).astype(jnp.int32)
