"""On the host: one box around several, so that a check can pass them all at once."""

import math

import numpy as np

from jaxsym import _bits
from jaxsym._types import Choices, Integers, Mask
from jaxsym.abstraction.interface import Block, Boxes, Layout


def around_actions(boxes: Integers, chosen: Integers, layout: Layout) -> Integers:
    """(C, holds, tiles, 32): hulls of those of the `boxes` (tiles, C, A, 32) that are `chosen` (tiles, 32, A)."""
    n, holds, limits = len(layout.shape), len(layout.holds), np.iinfo(boxes.dtype)
    # With the actions first, each step of a reduction is one long array operation.
    by_input = boxes.reshape(len(boxes), -1, 2, n, holds, layout.actions // holds, _bits.WORD)
    first, width = np.ascontiguousarray(by_input.transpose(2, 5, 1, 3, 4, 0, 6))
    chosen = chosen.reshape(len(boxes), _bits.WORD, holds, -1).transpose(3, 2, 0, 1)[:, None, None]
    # The least number for a chosen action, and the greatest for any other, which a minimum then passes over.
    floor = -chosen.astype(boxes.dtype, order="C") ^ limits.max
    lo, hi = np.maximum(first, floor).min(axis=0), np.minimum(first + width, ~floor).max(axis=0)
    enabled = (np.maximum(width[:, :, :1], floor).min(axis=0) > 0) & (lo < hi)
    # A hull that is wider than its axis goes all the way round, or must be seen to leave the grid.
    widest = np.add(layout.shape, np.logical_not(layout.periodic)).reshape(n, 1, 1, 1)
    hulls = np.stack([lo, np.minimum(hi.astype(np.int64) - lo, widest)], axis=1) * enabled[:, None]
    return hulls.reshape(-1, *hulls.shape[3:])


def around_tiles(boxes: Boxes, tiles: Integers, actions: Choices) -> Integers:
    """(blocks, 2, n, P): for each of the `tiles`, a box around those of its cells' `actions` (P, 32, octets).

    It is 0 if one of them is disabled. The `boxes` must have outlines.
    """
    layout, found = boxes.layout, []
    bits = (actions[..., k // 8] & np.uint8(1 << k % 8) for k in range(layout.actions))
    words = np.concatenate(list(map(_bits.pack, bits)), axis=1)
    unused = (words == 0)[:, None]
    for block in list(Block)[: 1 + layout.has_paths]:
        hull, enabled = (layout.placement.get(part)[tiles] for part in boxes.outlines(block) or ())
        start = np.where(unused, np.iinfo(hull.dtype).max, hull[:, 0]).min(axis=-1)
        width = np.where(unused, 0, hull[:, 1]).max(axis=-1) - start
        is_box = (words & ~enabled == 0).all(axis=1) & (width > 0).all(axis=1)
        found.append(np.stack([start.T, np.minimum(width, layout.shape).T]) * is_box)
    return np.stack(found)


def by_tile(values: np.ndarray, layout: Layout) -> np.ndarray:
    """From an array (*shape, ...) to a copy (tiles, 32, ...). No axis may be relative."""
    rest = values.shape[len(layout.shape) :]
    rows = _bits.padded(values, (*layout.room, *rest)).reshape(-1, *rest)
    filled = np.pad(rows, [(0, -len(rows) % _bits.WORD)] + [(0, 0)] * len(rest))
    return filled.reshape(-1, _bits.WORD, *rest)


def by_cell(tiles: Mask, layout: Layout) -> Mask:
    return tiles.ravel()[: math.prod(layout.room)].reshape(layout.room)[tuple(map(slice, layout.shape))]
