"""The three ways in which compiled code gets tiles: see `Source` in interface.py."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _bits
from jaxsym._types import Shape
from jaxsym.abstraction.index_boxes import Kernel, Params
from jaxsym.abstraction.interface import Arrays


def _by_block(tiles: object, axes: int) -> jax.Array:
    """(tiles, blocks, 2n, A, 32)."""
    array = cast(jax.Array, tiles)
    return array.reshape(len(array), -1, 2 * axes, *array.shape[2:])


@dataclasses.dataclass(frozen=True)
class Stored:
    axes: int

    def __call__(self, arrays: Arrays, local: jax.Array, tiles: jax.Array, wanted: jax.Array) -> jax.Array:
        table = _by_block(arrays.split, self.axes)
        return (
            table.reshape(-1, *table.shape[2:])
            .at[local * table.shape[1] + cast(jax.Array, arrays.block)]
            .get(mode="clip")
        )


@dataclasses.dataclass(frozen=True)
class Recomputed:
    kernel: Kernel

    def __call__(self, arrays: Arrays, local: jax.Array, tiles: jax.Array, wanted: jax.Array) -> jax.Array:
        computed = self.kernel(cast(Params, arrays.whole), tiles, wanted)
        return _by_block(computed, len(self.kernel.kinds))[:, arrays.block]


@dataclasses.dataclass(frozen=True)
class Shifted:
    """From a table that leaves the relative axes out."""

    shape: Shape
    relative: tuple[bool, ...]

    def __call__(self, arrays: Arrays, local: jax.Array, tiles: jax.Array, wanted: jax.Array) -> jax.Array:
        n, numbers = len(self.shape), tiles[:, None] * _bits.WORD + jnp.arange(_bits.WORD, dtype=jnp.int32)
        core, shifts = jnp.zeros_like(numbers), []
        for size, position, relative in zip(self.shape, jnp.unravel_index(numbers, self.shape), self.relative):
            shifts.append(position if relative else jnp.zeros_like(position))
            core = core if relative else core * size + position
        boxes = _by_block(arrays.whole, n)[core // _bits.WORD, arrays.block, :, :, core % _bits.WORD]
        boxes = boxes.transpose(0, 2, 3, 1).astype(jnp.int32)
        first = boxes[:, :n] + jnp.stack(shifts, 1)[:, :, None]
        off = (first < 0) | (first + boxes[:, n:] > np.array(self.shape)[:, None, None])
        off = jnp.any(off & np.array(self.relative)[:, None, None], axis=1, keepdims=True)
        return jnp.where(off, 0, jnp.concatenate([first, boxes[:, n:]], axis=1))
