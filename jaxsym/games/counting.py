"""Summed-area tables: the number of marked cells in a box from 2^n look-ups, whatever its size.

Sums wrap around modulo 2^32, and the count in a box is still exact.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxsym import _bits


def take(flat: jax.Array, index: jax.Array | int) -> jax.Array:
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def table_of_counts(counts: jax.Array, periodic: Sequence[bool], on_cpu: bool, summed_last: bool = False) -> jax.Array:
    """A table with one more entry per axis than `counts`. A periodic axis is gone around twice."""
    for axis in range(counts.ndim - summed_last):
        counts = _prefix_sums(counts, axis, on_cpu)
    for axis in [axis for axis, wraps in enumerate(periodic) if wraps]:
        start, rest = jnp.split(counts, [1], axis)
        counts = jnp.concatenate([counts, rest + lax.index_in_dim(counts, -1, axis) - start], axis)
    return counts


def table_of_bits(words: jax.Array, shape: tuple[int, ...], periodic: Sequence[bool], on_cpu: bool) -> jax.Array:
    """The table of a mask that is packed in row-major order."""
    # Running totals of the whole bit string serve for the last axis: a row's offset cancels in every box.
    totals = bits_before(words, on_cpu)
    size = math.prod(shape)
    ends = totals[shape[-1] : size + 1 : shape[-1]].reshape(*shape[:-1], 1)
    return table_of_counts(
        jnp.concatenate([totals[:size].reshape(shape), ends], -1), periodic, on_cpu, summed_last=True
    )


def bits_before(words: jax.Array, on_cpu: bool) -> jax.Array:
    """For each bit, and for 32 more, how many earlier ones are set."""
    before = _prefix_sums(lax.population_count(words), 0, on_cpu)
    lower = (jnp.uint32(1) << jnp.arange(_bits.WORD, dtype=jnp.uint32)) - 1
    return (before[:, None] + lax.population_count(jnp.pad(words, (0, 1))[:, None] & lower)).ravel()


def _prefix_sums(values: jax.Array, axis: int, on_cpu: bool) -> jax.Array:
    def with_zeros_first(values: jax.Array, zeros: int) -> jax.Array:
        return jnp.pad(values, [(zeros if i == axis else 0, 0) for i in range(values.ndim)])

    values, length = with_zeros_first(values, 1), values.shape[axis] + 1
    if not on_cpu:
        return jnp.cumsum(values, axis, dtype=jnp.uint32)

    def doubled(step: jax.Array, sums: jax.Array) -> jax.Array:
        """XLA's own running sum does not vectorise on a CPU."""
        return sums + lax.dynamic_slice_in_dim(with_zeros_first(sums, length), length - (1 << step), length, axis)

    return lax.fori_loop(0, (length - 2).bit_length(), doubled, values)


def count(table: jax.Array, first: Sequence[jax.Array], width: Sequence[jax.Array]) -> jax.Array:
    """The marked cells in boxes, which are given by one array an axis."""
    corners: list[tuple[bool, jax.Array | int]] = [(True, 0)]
    for axis, (start, size) in enumerate(zip(first, width)):
        stride = math.prod(table.shape[axis + 1 :])
        near, far = start * stride, (start + size) * stride
        corners = [corner for plus, at in corners for corner in ((plus, at + far), (not plus, at + near))]
    flat = table.ravel()
    added, removed = ([take(flat, at) for plus, at in corners if plus == side] for side in (True, False))
    return functools.reduce(jnp.add, added) - functools.reduce(jnp.add, removed)
