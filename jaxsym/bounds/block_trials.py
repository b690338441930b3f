"""Integrating blocks of cells, and judging by how much their maps widen the cells' boxes.

Nothing here bears on soundness: a block's map holds for each of its cells, however wide it is.
"""

import functools

import jax
import numpy as np

from jaxsym._arrays import on_host
from jaxsym._types import Floats, Integers, Mask, Tree
from jaxsym.bounds import batches
from jaxsym.bounds.block_maps import BlockMaps, Entries, Imaging, sloping_entries
from jaxsym.bounds.interface import Cells, Prepared, Reached, Setting
from jaxsym.bounds.starts import can_shift, starts
from jaxsym.enclosures.blocks import Blocks
from jaxsym.enclosures.intervals import Interval
from jaxsym.geometry.finite import FiniteAxis

# By which share sharing may widen the boxes of all cells on average: a thousandth for each cell of the coarsest axis,
# since the same share costs a coarse grid more of its winning set. Any one cell may have three times that.
_TOLERANCE_A_CELL, _MOST_TOLERANCE = 1e-3, 0.3
_WORST_WIDENING = 0.5  # under any one input, for the shortest hold
_UNDEFINED = 4.0  # the widening that a lost box counts as, and the most that any does
_OF_THE_STEPS = 0.12  # the share of a box that the errors of integration have in one cell


class Trials:
    """Cells are given by their indices (axes, P) in `shape`, which has one cell along each axis that only shifts."""

    def __init__(self, setting: Setting, prepared: Prepared) -> None:
        space, grid = setting.space, setting.grid
        self._setting, self._prepared, self._placement = setting, prepared, setting.placement
        self._numbers = setting.placement.put(prepared.numbers)
        shifting, first = [can_shift(setting, i) for i in range(grid.ndim)], bool(space.actings)
        self._starts = starts(setting, shifting)
        self.shape = np.array([len(axis.lo) for axis in self._starts])
        self.is_exact = np.array([isinstance(axis, FiniteAxis) for axis in space.cells.axes])
        self.stand_ins = {first + i: Interval(*self._starts[first + i][:2]) for i in np.flatnonzero(shifting).tolist()}
        coarsest = min((axis.cells for i, axis in enumerate(grid.axes) if i not in grid.finite), default=1)
        self.usual, self.most = (min(factor * _TOLERANCE_A_CELL * coarsest, _MOST_TOLERANCE) for factor in (1, 3))
        self._least_width = [axis.widths.min() for axis in space.cells.axes]
        endless = np.array([np.logical_or(axis.open_ends, axis.periodic) for axis in grid.axes]) | np.c_[shifting]
        # A box at a finite value, or on a face that holds, reaches a little beyond the grid.
        margins = np.outer(self._least_width[first:], [-0.01, 0.01])
        limits = np.where(endless, [-np.inf, np.inf], np.c_[grid.lo, grid.hi] + margins)
        self._limits = [(-np.inf, np.inf)] * first + list(limits)
        self._rows = np.searchsorted(prepared.lengths, setting.holds)
        cost, inputs = prepared.propagator.cost, len(setting.plant.inputs)
        self._reach, self._is_compiled = batches.integrator(cost, 0, True, setting.placement), False
        self.batch = batches.blocks_at_once(cost, inputs, int(self.shape.prod()), setting.placement)

    def of_cells(self, cells: Integers) -> Reached:
        return self.of_blocks(cells, np.ones_like(cells))

    def of_blocks(self, first: Integers, sides: Integers) -> Reached:
        """On the host, for the blocks with these first cells and sides. A block ends where its axis does."""
        last = np.minimum(first + sides, self.shape[:, None]) - 1
        near, far = self._cells(first), self._cells(last)
        boxes = [one._replace(hi=other.hi) for one, other in zip(near, far)]
        is_block = np.broadcast_to((last > first).any(axis=0), first.shape)
        accuracy = np.where(is_block, max(self.usual / _OF_THE_STEPS, 1), 1)
        packed = batches.packed(boxes, Blocks(1 - 1 / (last - first + 1), accuracy))
        placement, size = self._placement, self.batch * self._placement.size

        def compute(start: int) -> Reached:
            chosen = packed[np.arange(start, start + size).clip(max=len(packed) - 1)]
            return self._reach(self._prepared.propagator, placement, self._numbers, placement.argument(chosen))

        parts = [
            jax.tree.map(placement.get, x)
            for _, x in placement.overlapped(compute, range(0, len(packed), size), self._is_compiled)
        ]
        self._is_compiled = True
        return picked(joined(parts), slice(len(packed)))

    def entries(self, reached: Reached, sides: Integers) -> Entries:
        return sloping_entries(reached, list(sides > 1), list(self.is_exact))

    def good(self, first: Integers, sides: Integers, entries: Entries) -> tuple[BlockMaps, Mask]:
        """The maps of these blocks, and which of them are good enough at two opposite corners."""
        reached = self.of_blocks(first, np.broadcast_to(sides[:, None], first.shape))
        with np.errstate(all="ignore"):
            maps = BlockMaps.of(reached, entries)
        last = np.minimum(first + sides[:, None], self.shape[:, None]) - 1
        good = self._is_nearly_linear(reached, first, last)
        if (doubtful := np.flatnonzero(~good)).size:
            corners = np.concatenate([first[:, doubtful], last[:, doubtful]], axis=1)
            widening = self.widening(picked(maps, np.tile(doubtful, 2)), corners, self.of_cells(corners))
            good[doubtful] = widening.reshape(2, -1).max(axis=0) <= self.most
        return maps, good

    def widening(self, maps: BlockMaps, cells: Integers, own: Reached) -> Floats:
        """By which share the `maps` widen the `own` boxes of these `cells`, on average over the actions."""
        starting, rows = self._cells(cells), self._rows
        with on_host():
            shared = Imaging(self._setting.between_samples)(maps, starting, self.stand_ins, self._prepared.lengths)
            on_grid = ((x.lo[rows] >= lo) & (x.hi[rows] <= hi) for x, (lo, hi) in zip(own.end, self._limits))
            matters = functools.reduce(np.logical_and, on_grid)
            # A cell that can only leave must still speak for the others of its block.
            matters[0] |= ~matters.any(axis=(0, 1)) & own.is_defined[rows[0]]
            # Where these cells are undefined too, others of the block may not be.
            is_usable = shared.is_defined[0].all(axis=0)
            total = np.zeros(cells.shape[1])
            for wide, tight, cell in zip(shared.end + shared.path, own.end + own.path, self._widths(starting) * 2):
                width = (tight.hi - tight.lo)[rows]
                shares = np.fmin(((wide.hi - wide.lo)[rows] - width) / np.maximum(width, cell), _UNDEFINED)
                shares = np.where(matters, shares, 0)
                total = np.maximum(total, shares.sum(axis=(0, 1)))
                is_usable &= shares[0].max(axis=0) <= _WORST_WIDENING
        return np.where(is_usable, total / np.maximum(matters.sum(axis=(0, 1)), 1), _UNDEFINED)

    def _is_nearly_linear(self, reached: Reached, first: Integers, last: Integers) -> Mask:
        """The blocks whose whole remainder is within the tolerance, so that no cell of theirs need be tried."""
        if reached.path or reached.maps is None:
            return np.zeros(first.shape[1], bool)
        maps, real = reached.maps, slice(-len(reached.maps.center), None)
        cell = np.minimum(self._widths(self._cells(first)), self._widths(self._cells(last)))[real]
        good = reached.is_defined
        with np.errstate(all="ignore"):
            shares = [np.minimum(width / 2 / extent, 1) for width, extent in zip(cell, maps.extent)]
            for row, remainder, width in zip(maps.matrix, maps.remainder, cell):
                radius = sum(np.abs(entry) * share for entry, share in zip(row, shares))
                good &= remainder <= self.most * np.maximum(radius, width / 2)
        return np.asarray(good.all(axis=(0, 1)))

    def _cells(self, indices: Integers) -> list[Cells]:
        return [Cells._make(values[index] for values in axis) for axis, index in zip(self._starts, indices)]

    def _widths(self, cells: list[Cells]) -> list[Floats]:
        """An outer cell, or a finite value, has no width of its own."""
        return [np.maximum(axis.hi - axis.lo, least) for axis, least in zip(cells, self._least_width)]


def picked(tree: Tree, blocks: Integers | slice) -> Tree:
    return jax.tree.map(lambda x: x[..., blocks], tree)


def joined(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *trees)
