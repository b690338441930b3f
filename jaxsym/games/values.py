"""Worst-case value iteration: V ← min(V, min over actions of (price + the largest V in the box)).

V starts at 0 in the target and at infinity elsewhere. So a value is finite only if the target is really reached, and a
cycle that costs nothing lowers none. A round updates only the tiles with a successor whose value has fallen.
"""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym import _bits
from jaxsym._progress import progress_bar
from jaxsym._runtime import SPLIT, WHOLE, Pace, float64
from jaxsym._types import Array, Choices, Floats, Mask
from jaxsym.abstraction.interface import Arrays, Block, Boxes
from jaxsym.games import choice, counting
from jaxsym.games.box_tests import CellTest, hull
from jaxsym.games.frontier import in_batches
from jaxsym.games.runner import by_cell
from jaxsym.games.windows import Windows


class Values(NamedTuple):
    least: Floats  # (*shape,): the least worst-case total; infinite where a cell loses
    best: Choices  # the actions that keep to it
    rounds: int


class _Pairs(NamedTuple):
    prices: Array  # (tiles, A, 32); or (1, A, 1) on each device, for all cells
    usable: Array  # words (tiles, A)


class _Tiles(NamedTuple):
    """What a device keeps of its own tiles."""

    values: Array  # (tiles, 32)
    best: Array  # words (tiles, A)
    hull: Array  # (tiles, 2, n): the start and stop of a box that holds their successors
    stale: Array  # (tiles,): a value in the hull has fallen


class _State(NamedTuple):
    tiles: _Tiles
    round: Array
    done: Array


def iterate(
    boxes: Boxes, target: Mask, within: Mask, clear: Choices | None, prices: Floats, progress: bool | None
) -> Values:
    """Arrays have the shape `layout.room`, but `prices` may be the same for all cells. `within` must be explored."""
    layout, placement = boxes.layout, boxes.layout.placement
    test = cast(CellTest, choice.candidates(boxes)[-1])
    widest = tuple(boxes.widest(Block.END).tolist()) if layout.stored else layout.shape
    windows, tiles = Windows.fitting(layout.room, widest, placement.memory() / 8), test.mask_shape[0]

    def by_tile(array: np.ndarray) -> np.ndarray:
        rows = array.reshape(math.prod(layout.room), -1)
        return _bits.padded(rows, (tiles * _bits.WORD, rows.shape[1])).reshape(tiles, _bits.WORD, -1).swapaxes(1, 2)

    usable = test.pack(within).repeat(layout.actions, axis=1)
    if clear is not None:
        usable &= test.pack_choices(clear)[:, 0]
    priced = by_tile(prices) if prices.size > layout.actions else np.tile(prices.reshape(-1, 1), (placement.size, 1, 1))
    values = np.where(by_tile(target)[:, 0], 0, np.inf)
    start = _Tiles(values, np.zeros_like(usable), np.zeros((tiles, 2, target.ndim), np.int32), usable.max(axis=1) > 0)
    with float64(), progress_bar(progress, "cost", " rounds") as bar:
        pairs, arrays = placement.put(_Pairs(priced, usable), SPLIT), boxes.arrays(Block.END)
        state = _State(placement.put(start, SPLIT), *placement.put((np.zeros((), np.int32), np.zeros((), bool))))
        pace, rounds = Pace(64 * test.batch, placement), 0
        while not state.done:  # the loop returns about once a second, for progress and Ctrl-C
            state = _play(test, windows, arrays, pairs, state, np.int32(pace.work))
            bar.update(int(state.round) - rounds)
            rounds = int(state.round)
            pace.lap()
        least, best = (placement.get(cast(jax.Array, part)) for part in (state.tiles.values, state.tiles.best))
    return Values(test.to_cells(least), test.to_cells(by_cell(best[:, None])), rounds)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _play(test: CellTest, windows: Windows, arrays: Arrays, pairs: _Pairs, state: _State, budget: jax.Array) -> _State:
    """Play rounds until no value falls, or about `budget` tiles have been updated on a device."""

    def on_each_device(arrays: Arrays, pairs: _Pairs, state: _State, budget: jax.Array) -> _State:
        def one_round(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
            state, left = carry
            state, updated = _round(test, windows, arrays, pairs, state)
            return state, left - updated - 1 - test.share // 8

        return lax.while_loop(lambda carry: ~carry[0].done & (carry[1] > 0), one_round, (state, budget))[0]

    shared = _State._make([SPLIT, WHOLE, WHOLE])
    spread = test.placement.spread(on_each_device, (Arrays(SPLIT, WHOLE, WHOLE), SPLIT, shared, WHOLE), shared)
    return spread(arrays, pairs, state, budget)


def _round(test: CellTest, windows: Windows, arrays: Arrays, pairs: _Pairs, state: _State) -> tuple[_State, jax.Array]:
    """Also returns the most tiles that a device has updated."""
    placement, n, before = test.placement, len(test.shape), jnp.asarray(state.tiles.values)
    table = windows.table(placement.join(before).ravel()[: math.prod(test.shape)].reshape(test.shape))

    def update(local: jax.Array, tiles: _Tiles) -> _Tiles:
        usable, prices = (jnp.asarray(part).at[local].get(mode="clip") for part in (pairs.usable, pairs.prices))
        boxes = test.source(arrays, local, local + placement.rank() * test.share, _bits.any_of(usable, axis=1))
        channels = [boxes[:, i].astype(jnp.int32) for i in range(2 * n)]
        first, width, enabled = channels[:n], channels[n:], (channels[n] > 0) & _bits.lanes(usable)
        totals = jnp.where(enabled, _sum_above(prices, windows.largest(table, first, width)), jnp.inf)
        least = jnp.minimum(before[local], totals.min(axis=1))
        best = _bits.from_lanes((totals <= least[:, None]) & (totals < jnp.inf))
        new = _Tiles(least, best, hull(first, width, enabled), jnp.zeros(len(local), bool))
        return jax.tree.map(lambda whole, part: whole.at[local].set(part, mode="promise_in_bounds"), tiles, new)

    tiles, updated = in_batches(test, jnp.asarray(state.tiles.stale), test.batch, test.share, update, state.tiles)
    fallen = placement.join(_bits.from_lanes(jnp.asarray(tiles.values) < before))
    counts = counting.table_of_bits(fallen, test.shape, test.periodic, placement.on_cpu)
    stale = counting.count(counts, list(tiles.hull[:, 0].T), list((tiles.hull[:, 1] - tiles.hull[:, 0]).T)) != 0
    following = _State(tiles._replace(stale=stale), state.round + 1, ~jnp.any(fallen != 0))
    return following, jnp.max(placement.join(updated[None]))


def _sum_above(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a + b` rounded upward, for numbers that are at least 0. The sum less its larger term is exact (Dekker)."""
    total = a + b
    too_low = total - jnp.maximum(a, b) < jnp.minimum(a, b)
    following = lax.bitcast_convert_type(lax.bitcast_convert_type(total, jnp.int64) + 1, jnp.float64)
    return jnp.where(too_low, following, total)
