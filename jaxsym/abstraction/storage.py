"""The compiled functions that fill and read a table of tiles (tiles, channels, M, 32), split over the devices."""

import functools

import jax
import jax.numpy as jnp

from jaxsym import _bits
from jaxsym._runtime import SPLIT, WHOLE, Placement
from jaxsym.abstraction.index_boxes import Kernel, Params, cells_of
from jaxsym.bounds.batches import BY_CELL
from jaxsym.bounds.interface import Reached


@functools.partial(jax.jit, static_argnums=(0, 1))
def compute_tiles(
    kernel: Kernel, placement: Placement, params: Params, tiles: jax.Array, lanes: jax.Array
) -> jax.Array:
    return placement.spread(kernel, (WHOLE, SPLIT, SPLIT), SPLIT)(params, tiles, lanes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def index_cells(
    kernel: Kernel, placement: Placement, params: Params, cells: jax.Array, reached: list[Reached]
) -> jax.Array:
    def index(params: Params, cells: jax.Array, reached: list[Reached]) -> jax.Array:
        return kernel.indexed(params, cells_of(params.axes, cells), reached)

    return placement.spread(index, (WHOLE, SPLIT, BY_CELL), SPLIT)(params, cells, reached)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def store_tiles(
    placement: Placement, table: jax.Array, fresh: jax.Array, places: jax.Array, lanes: jax.Array
) -> jax.Array:
    def store(share: jax.Array, fresh: jax.Array, places: jax.Array, lanes: jax.Array) -> jax.Array:
        merged = jnp.where(_bits.lanes(lanes)[:, None, None], fresh, share.at[places].get(mode="clip"))
        return share.at[places].set(merged, mode="drop")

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


@jax.jit
def largest(table: jax.Array) -> jax.Array:
    """The largest entry of each channel."""
    return table.reshape(len(table), -1).max(axis=0).reshape(table.shape[1], -1).max(axis=1)
