"""A model's pairs by their fate."""

import math
from typing import NamedTuple

import numpy as np

from jaxsym import _bits
from jaxsym._types import Choices, Integers, Mask
from jaxsym.abstraction.index_boxes import Disabled
from jaxsym.abstraction.table import Table
from jaxsym.bounds.stops import is_followed_off_grid
from jaxsym.plants.plant import Plant


class PairCounts(NamedTuple):
    """Pairs of cell and input by their fate, and the successor cells of the enabled ones."""

    enabled: int
    left_grid: int
    not_finite: int  # gave NaN or infinity, or could not be enclosed
    not_selected: int  # dropped by `mu` or `admissible`
    transitions: int


def count_pairs(table: Table, cells: Mask) -> PairCounts:
    n, copies, totals = cells.ndim, _Copies(cells, table), [0] * len(PairCounts._fields)
    for tiles, boxes in table.read(cells):
        first, width = boxes[:, :n].astype(np.int64), boxes[:, n : 2 * n].astype(np.int64)
        present, fitting = copies.count(tiles[:, None, None] * _bits.WORD + np.arange(_bits.WORD), first, width)
        has_box = width[:, 0] > 0
        enabled = np.where(has_box, fitting, 0)
        left, failed, dropped = (np.where(~has_box & (first[:, 0] == why), present, 0) for why in list(Disabled)[1:])
        parts = enabled, left + np.where(has_box, present - fitting, 0), failed, dropped, enabled * width.prod(axis=1)
        totals = [total + int(part.sum()) for total, part in zip(totals, parts)]
    return PairCounts(*totals)


def admitted(table: Table, plant: Plant, cells: Mask) -> Choices:
    """For the `cells`, the actions that are known to be admissible, whether or not they stay on the grid."""
    n, actions = cells.ndim, table.layout.actions
    may_leave = np.repeat(np.equal(table.layout.holds, 1) | is_followed_off_grid(plant), len(plant.inputs))[:, None]
    core = np.zeros((table.shape[0], _bits.WORD, -(-actions // 8)), np.uint8)
    for tiles, boxes in table.read(cells):
        passed = (boxes[:, n] > 0) | (boxes[:, 0] == Disabled.LEFT_GRID) & may_leave
        core[tiles] = np.packbits(passed.transpose(0, 2, 1), axis=-1, bitorder="little")
    by_cell = core.reshape(-1, core.shape[-1])[: math.prod(table.layout.core)].reshape(*table.layout.core, -1)
    whole = np.broadcast_to(by_cell, (*table.layout.room, core.shape[-1]))[tuple(map(slice, cells.shape))]
    return np.where(cells[..., None], whole, 0)


class _Copies:
    """How many cells of a mask a core cell stands for, and how many of those keep a box on the grid."""

    def __init__(self, mask: Mask, table: Table) -> None:
        self._axes = np.flatnonzero(table.layout.relative)
        self._sizes = [mask.shape[axis] for axis in self._axes]
        room = tuple(map(max, mask.shape, table.layout.core))
        sums = np.moveaxis(_bits.padded(mask, room), self._axes, range(-len(self._axes), 0)).reshape(-1, *self._sizes)
        sums = np.pad(sums, [(0, table.shape[0] * _bits.WORD - len(sums))] + [(1, 0)] * len(self._axes))
        for axis in range(1, sums.ndim):
            sums = sums.cumsum(axis, dtype=np.int32)
        self._sums = sums

    def count(self, numbers: Integers, first: Integers, width: Integers) -> tuple[Integers, Integers]:
        corners: list[tuple[int, tuple[Integers, ...]]] = [(1, (numbers,))]
        for axis, size in zip(self._axes, self._sizes):
            start = np.clip(-first[:, axis], 0, size)
            stop = np.clip(size + 1 - first[:, axis] - width[:, axis], start, size)
            corners = [(sign * s, (*at, end)) for sign, at in corners for s, end in ((1, stop), (-1, start))]
        present = self._sums[(numbers, *self._sizes)].astype(np.int64)
        return present, np.sum([sign * self._sums[at].astype(np.int64) for sign, at in corners], axis=0)
