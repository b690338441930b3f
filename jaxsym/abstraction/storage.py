"""The compiled functions that fill and read a table of tiles (tiles, channels, M, 32), split over the devices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym import _bits
from jaxsym._runtime import SPLIT, WHOLE, Placement
from jaxsym.abstraction.index_boxes import Kernel, Params, cells_of
from jaxsym.abstraction.interface import Outlines
from jaxsym.bounds.batches import BY_CELL
from jaxsym.bounds.interface import Reached

_PAIRS_OUTLINED = 2**17  # at once


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def compute_tiles(
    kernel: Kernel, placement: Placement, rounds: int, params: Params, tiles: jax.Array, lanes: jax.Array
) -> jax.Array:
    def on_each_device(params: Params, tiles: jax.Array, lanes: jax.Array) -> jax.Array:
        if rounds == 1:
            return kernel(params, tiles, lanes)
        parts = lax.map(lambda part: kernel(params, *part), (tiles.reshape(rounds, -1), lanes.reshape(rounds, -1)))
        return parts.reshape(len(tiles), *parts.shape[2:])

    return placement.spread(on_each_device, (WHOLE, SPLIT, SPLIT), SPLIT)(params, tiles, lanes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def index_cells(
    kernel: Kernel, placement: Placement, params: Params, cells: jax.Array, reached: list[Reached]
) -> jax.Array:
    def index(params: Params, cells: jax.Array, reached: list[Reached]) -> jax.Array:
        return kernel.indexed(params, cells_of(params.axes, cells), reached)

    return placement.spread(index, (WHOLE, SPLIT, BY_CELL), SPLIT)(params, cells, reached)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def store_tiles(
    placement: Placement, table: jax.Array, fresh: jax.Array, places: jax.Array, lanes: jax.Array | None
) -> jax.Array:
    """Only the `lanes` of each tile, or all."""

    def store(share: jax.Array, fresh: jax.Array, places: jax.Array, lanes: jax.Array | None) -> jax.Array:
        if lanes is not None:
            fresh = jnp.where(_bits.lanes(lanes)[:, None, None], fresh, share.at[places].get(mode="clip"))
        return share.at[places].set(fresh, mode="drop")

    return placement.spread(store, SPLIT, SPLIT)(table, fresh, places, lanes)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def store_cells(placement: Placement, table: jax.Array, fresh: jax.Array, places: jax.Array) -> jax.Array:
    def store(share: jax.Array, fresh: jax.Array, places: jax.Array) -> jax.Array:
        tiles, lanes = jnp.divmod(places.reshape(-1, _bits.WORD), _bits.WORD)
        return share.at[tiles, :, :, lanes].set(fresh.transpose(0, 3, 1, 2), mode="drop")

    return placement.spread(store, SPLIT, SPLIT)(table, fresh, places)


@functools.partial(jax.jit, static_argnums=0)
def fetch_tiles(placement: Placement, table: jax.Array, places: jax.Array) -> jax.Array:
    return placement.spread(lambda share, rows: share[rows], SPLIT, SPLIT)(table, places)


@functools.partial(jax.jit, static_argnums=0)
def fetch_pairs(placement: Placement, table: jax.Array, pairs: jax.Array) -> jax.Array:
    """(devices, channels, P) for cells and inputs (2, P). Each device gives the pairs that it holds, or else zeros."""

    def fetch(share: jax.Array, pairs: jax.Array) -> jax.Array:
        tiles = pairs[0] // _bits.WORD - placement.rank() * len(share)
        place = share.at[tiles, :, pairs[1], pairs[0] % _bits.WORD]
        return place.get(mode="fill", fill_value=0, wrap_negative_indices=False).T[None]

    return placement.spread(fetch, (SPLIT, WHOLE), SPLIT)(table, pairs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def outline(placement: Placement, axes: int, table: jax.Array, block: jax.Array) -> tuple[Outlines, jax.Array]:
    """Of the tiles' boxes in this `Block`. Also the greatest width (devices, n) on each axis."""

    def on_each_device(share: jax.Array, block: jax.Array) -> tuple[Outlines, jax.Array]:
        size = min(len(share), max(1, _PAIRS_OUTLINED // (share.shape[2] * _bits.WORD)))

        def add(number: jax.Array, found: tuple[Outlines, jax.Array]) -> tuple[Outlines, jax.Array]:
            start = jnp.minimum(number * size, len(share) - size).astype(jnp.int32)
            corner = start, 2 * axes * block, jnp.int32(0), jnp.int32(0)
            first, width = jnp.split(lax.dynamic_slice(share, corner, (size, 2 * axes, *share.shape[2:])), 2, axis=1)
            stops = jnp.where(width > 0, first + width, 0).max(axis=-1)
            starts = jnp.minimum(jnp.where(width > 0, first, jnp.iinfo(first.dtype).max).min(axis=-1), stops)
            part = Outlines(jnp.stack([starts, stops], axis=1), _bits.from_lanes(width[:, 0] > 0))
            whole = jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0), found[0], part)
            return whole, jnp.maximum(found[1], width.max(axis=-1).max(axis=(0, 2)))

        tiles, _, actions, _ = share.shape
        empty = Outlines(jnp.zeros((tiles, 2, axes, actions), share.dtype), jnp.zeros((tiles, actions), jnp.uint32))
        return lax.fori_loop(np.int32(0), np.int32(-(-tiles // size)), add, (empty, jnp.zeros((1, axes), share.dtype)))

    return placement.spread(on_each_device, (SPLIT, WHOLE), SPLIT)(table, block)
