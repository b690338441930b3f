"""Masks packed into 32-bit words, lowest bit first."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Shape, Words

WORD = 32
FULL = np.uint32(2**WORD - 1)


def words_for(bits: int) -> int:
    return -(-bits // WORD)


def padded(array: np.ndarray, shape: Shape, fill: int = 0) -> np.ndarray:
    if array.shape == shape:
        return array
    return np.pad(array, [(0, room - size) for room, size in zip(shape, array.shape)], constant_values=fill)


def pack(mask: np.ndarray) -> Words:
    """On the host: pack the last axis."""
    octets = np.packbits(mask, axis=-1, bitorder="little")
    filled = np.zeros((*octets.shape[:-1], 4 * words_for(mask.shape[-1])), np.uint8)
    filled[..., : octets.shape[-1]] = octets
    return filled.view("<u4")


def unpack(words: np.ndarray) -> np.ndarray:
    """On the host: the last axis becomes 32 times as long."""
    octets = np.ascontiguousarray(words).view(np.uint8)
    bits = np.unpackbits(octets.ravel(), bitorder="little").view(bool)
    return bits.reshape(*words.shape[:-1], 8 * octets.shape[-1])


def set_bits(words: np.ndarray, numbers: np.ndarray) -> None:
    """On the host: set the bits with these numbers, in place."""
    np.bitwise_or.at(words, numbers // WORD, np.uint32(1) << (numbers % WORD).astype(np.uint32))


def lanes(words: jax.Array) -> jax.Array:
    """On the device: a new last axis with each word's 32 truth values."""
    return (words[..., None] >> jnp.arange(WORD, dtype=jnp.uint32)) & 1 != 0


def from_lanes(mask: jax.Array) -> jax.Array:
    return jnp.sum(mask.astype(jnp.uint32) << jnp.arange(WORD, dtype=jnp.uint32), axis=-1, dtype=jnp.uint32)


def any_of(words: jax.Array, axis: int) -> jax.Array:
    return jax.lax.reduce(words, np.uint32(0), jax.lax.bitwise_or, (axis,))


def lowest_bit(words: jax.Array) -> jax.Array:
    """The position of the lowest bit that is set."""
    return jnp.bitwise_count((words & (0 - words)) - 1).astype(jnp.int32)
