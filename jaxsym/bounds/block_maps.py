"""From the validated map of a block to the boxes of its cells. The same code runs on the host and on a device."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsym._arrays import xp
from jaxsym._types import Array
from jaxsym.bounds.interface import Cells, Reached
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Interval
from jaxsym.programs.points import stored_on_cpu

Entries: TypeAlias = tuple[tuple[int, int], ...]  # of a matrix, by row and column


class BlockMaps(NamedTuple):
    """On an axis with slopes, a state `x` of a block goes to `fixed.end + slopes @ x`, and `fixed.path` has bulges.

    On any other axis, and in all else, a cell takes what is `fixed` for its block. Arrays are (lengths, M, blocks).
    """

    fixed: Reached
    slopes: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, reached: Reached, entries: Entries) -> "BlockMaps":
        """On the host. Any `entries` are sound: what the other slopes can add goes into the fixed part."""
        assert reached.maps is not None
        origin, extent, center, matrix, remainder, bulges = reached.maps
        first = len(reached.end) - len(center)  # no map speaks of the input that acts
        defined = reached.is_defined
        end, path, slopes = list(reached.end), list(reached.path), {}
        for i in sorted({row - first for row, _ in entries}):
            middle, radius, size = center[i], remainder[i], np.abs(center[i]) + remainder[i]
            for j, entry in enumerate(matrix[i]):
                if (first + i, first + j) in entries:
                    slopes[first + i, first + j] = slope = entry / extent[j]
                    middle, size = middle - slope * origin[j], size + np.abs(slope * origin[j])
                else:
                    radius = radius + np.abs(entry)
                size = size + np.abs(entry)
            # For the rounding here, and of a cell's own sums.
            radius = np.where(defined, radius + 16 * len(center) * np.finfo(float).eps * size + iv.tiny(float), np.nan)
            end[first + i] = Interval(middle - radius, middle + radius)
            if path:
                path[first + i] = bulges[i]
        return cls(reached._replace(end=end, path=path, maps=None), slopes)


@dataclasses.dataclass(frozen=True)
class Imaging:
    """Applies maps to cells. `stand_ins` and `lengths` below are those of the blocks that were integrated."""

    between_samples: bool

    def __call__(
        self, maps: BlockMaps, cells: Sequence[Cells], stand_ins: dict[int, Interval], lengths: Array
    ) -> Reached:
        """`maps` has each cell's block on its last axis. Along some axes, one cell was the stand-in for all."""
        end, path = list(maps.fixed.end), list(maps.fixed.path)
        for (i, j), slope in maps.slopes.items():
            moves = slope * cells[j].lo, slope * cells[j].hi
            end[i] = Interval(end[i].lo + xp.minimum(*moves), end[i].hi + xp.maximum(*moves))
        sloping = {i for i, _ in maps.slopes}
        for i, stand_in in stand_ins.items():
            shifts = cells[i].lo - stand_in.lo, cells[i].hi - stand_in.hi
            shift = iv.outward(xp.minimum(*shifts), xp.maximum(*shifts))
            end[i] = iv.add(end[i], shift)
            if path and i not in sloping:
                path[i] = iv.add(path[i], shift)
        for i in sloping if path else ():
            end[i] = stored_on_cpu(end[i])
            path[i] = self._path(Interval(cells[i].lo, cells[i].hi), end[i], path[i], lengths)
        return maps.fixed._replace(end=end, path=path)

    def _path(self, start: Interval, end: Interval, bulge: Interval, lengths: Array) -> Interval:
        """One box around the boxes so far, and around whatever counts between each two of them."""
        before = np.maximum(np.arange(len(lengths)) - 1, 0)
        is_first = (np.arange(len(lengths)) == 0)[:, None, None]
        counts = self.between_samples | (lengths - lengths[before] > 1)[:, None, None]

        def highest(start: Array, end: Array, bulge: Array) -> Array:
            peaks = _peak(xp.where(is_first, start, end[before]), end, bulge)
            return _running(xp.maximum, stored_on_cpu(xp.where(counts, peaks, end)))

        return Interval(-highest(-start.lo, -end.lo, -bulge.lo), highest(start.hi, end.hi, bulge.hi))


def _peak(first: Array, last: Array, bulge: Array) -> Array:
    """The top of the parabola `(1 - s) first + s last + 4 s (1 - s) bulge`, for `s` from 0 to 1."""
    room = iv.above(4 * bulge, 4 * iv.ARITHMETIC)
    excess = xp.maximum(room - xp.abs(last - first), 0)
    return iv.above(xp.maximum(first, last) + iv.above(excess * (excess / (4 * room))))


def _running(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Along the first axis, by doubling: XLA's own running maximum does not vectorise on a CPU."""
    for bit in range((len(values) - 1).bit_length()):
        values = stored_on_cpu(combine(values, values[np.maximum(np.arange(len(values)) - (1 << bit), 0)]))
    return values


def sloping_entries(reached: Reached, wide: Sequence[bool], exact: Sequence[bool]) -> Entries:
    """The slopes that are worth keeping: along the axes on which the blocks are `wide`, and of no `exact` state."""
    assert reached.maps is not None
    first = len(reached.end) - len(reached.maps.matrix)
    return tuple(
        (i, j)
        for i, row in enumerate(reached.maps.matrix, first)
        for j, entry in enumerate(row, first)
        if wide[j] and not exact[i] and (np.abs(entry) > 0).any()
    )
