"""The box test for 32 cells at a time, along an axis where the boxes only shift with the cell.

Each round the mask is eroded by every shape that a box has. A row of cells then passes exactly where a
shifted row of its shape's erosion is set.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym import _bits
from jaxsym.games import counting
from jaxsym.games.arena import Arena, hull

_MOST_EROSIONS = 64


class Plan(NamedTuple):
    boxes: Any  # (core cells, 2n + 1, M): first indices or offsets, widths, and the erosion to read
    erosions: Any  # rows (parent, shift in rows, shift in bits); erosion 0 is the mask itself
    count: Any


@dataclasses.dataclass(frozen=True)
class RowArena(Arena):
    """A unit is a row along the longest `relative` axis."""

    relative: tuple[bool, ...]

    @property
    def order(self) -> list[int]:
        """The axes as they are laid out: the core, the other relative axes, and last the packed one."""
        return sorted(range(len(self.shape)), key=lambda axis: self.relative[axis] * self.shape[axis])

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.order[:-1])

    @property
    def unrolled(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] * (1 + self.periodic[axis]) for axis in self.order[:-1])

    @property
    def extent(self) -> tuple[int, int]:
        return math.prod(self.rows), _bits.words_for(self.shape[self.order[-1]])

    @property
    def watched_axes(self) -> int:
        return len(self.rows)

    def to_units(self, cells: np.ndarray) -> np.ndarray:
        return cells.transpose(self.order).reshape(self.extent[0], -1)

    def to_cells(self, units: np.ndarray) -> np.ndarray:
        length = self.shape[self.order[-1]]
        cells = units[: self.extent[0], :length].reshape(*self.rows, length, *units.shape[2:])
        return np.ascontiguousarray(np.moveaxis(cells, range(len(self.shape)), self.order))

    def plan(self, boxes: np.ndarray) -> Plan | None:
        """From the core's boxes (cells, 2n, M). None if they have too many shapes for this arena."""
        n = len(self.shape)
        first, width = boxes[:, self.order], boxes[:, n:][:, self.order]
        sizes = np.array([self.shape[axis] + 1 for axis in self.order])
        keys = np.ravel_multi_index(tuple(np.maximum(width, 1).transpose(1, 0, 2)), sizes)
        distinct = np.unique(keys)
        if len(distinct) > _MOST_EROSIONS:
            return None
        made, erosions = {(1,) * n: 0}, np.zeros((_MOST_EROSIONS, 3), np.int32)

        def make(shape: tuple[int, ...]) -> int:
            if shape not in made:
                options = [
                    (axis, step, (*shape[:axis], size - step, *shape[axis + 1 :]))
                    for axis, size in enumerate(shape)
                    for step in range(min(size // 2, _bits.WORD - 1), 0, -1)
                ]
                axis, step, parent = next((option for option in options if option[2] in made), options[0])
                rows = step * math.prod(self.unrolled[axis + 1 :])
                row = make(parent), *((0, step) if axis == n - 1 else (rows, 0))
                made[shape] = len(made)
                erosions[min(made[shape], _MOST_EROSIONS - 1)] = row
            return made[shape]

        if (width.max(axis=(0, 2), initial=0) > _MOST_EROSIONS * _bits.WORD).any():
            return None
        numbers = np.array([make(tuple(map(int, np.unravel_index(key, sizes)))) for key in distinct])
        if len(made) > _MOST_EROSIONS:
            return None
        read = numbers[np.searchsorted(distinct, keys)][:, None].astype(boxes.dtype)
        return Plan(np.concatenate([first, width, read], axis=1), erosions, np.int32(len(made)))

    def scratch(self) -> Any:
        # One spare erosion at each end, so that no shifted read leaves the array.
        return jnp.zeros(((_MOST_EROSIONS + 2) * math.prod(self.unrolled), self.extent[1]), jnp.uint32)

    def index(self, data: Any, mask: Any, scratch: Any) -> tuple[Any, Any]:
        plan, (units, words) = data[1], self.extent
        periodic = [self.periodic[axis] for axis in self.order[:-1]]
        mask = mask[:units].reshape(*self.rows, words)
        table = counting.table_of_counts(jnp.sum(lax.population_count(~mask), -1, dtype=jnp.uint32), periodic)
        size = math.prod(self.unrolled)
        mask = jnp.tile(mask, [*(1 + wraps for wraps in periodic), 1]).reshape(size, words)

        def erode(number: Any, scratch: Any) -> Any:
            parent, rows, bits = plan.erosions[number]
            here, there = (
                lax.dynamic_slice_in_dim(scratch, (parent + 1) * size + k, size) for k in (0, rows)
            )
            there = _shifted(there, jnp.pad(there[:, 1:], ((0, 0), (0, 1))), bits)
            return lax.dynamic_update_slice_in_dim(scratch, here & there, (number + 1) * size, 0)

        scratch = lax.dynamic_update_slice_in_dim(scratch, mask, size, 0)
        return table, lax.fori_loop(jnp.int32(1), plan.count, erode, scratch)

    def test(
        self, data: Any, table: Any, scratch: Any, local: Any, units: Any, wanted: Any
    ) -> tuple[Any, Any]:
        n, words = len(self.shape), self.extent[1]
        relative = [self.relative[axis] for axis in self.order[:-1]]
        core = units // math.prod(size for size, moves in zip(self.rows, relative) if moves)
        boxes = data[1].boxes.at[core].get(mode="clip").astype(jnp.int32)
        first, width = [boxes[:, i] for i in range(n - 1)], [boxes[:, n + i] for i in range(n - 1)]
        enabled, row = width[0] > 0, boxes[:, -1] + 1
        for i, position in enumerate(jnp.unravel_index(units, self.rows)):
            if relative[i]:
                first[i] += position[:, None]
                enabled &= (first[i] >= 0) & (first[i] + width[i] <= self.rows[i])
            row = row * self.unrolled[i] + first[i]
        offset = boxes[:, n - 1, :, None]
        word = (offset >> 5) + jnp.arange(words + 1, dtype=jnp.int32)
        readable = enabled[..., None] & (word >= 0) & (word < words)
        read = jnp.where(
            readable, counting.take(scratch.ravel(), jnp.where(readable, row[..., None] * words + word, 0)), 0
        )
        return _shifted(read[..., :-1], read[..., 1:], offset & 31), hull(first, width, enabled)


def _shifted(low: Any, high: Any, bits: Any) -> Any:
    """The 32 bits that start `bits` into the pair of words. XLA defines a shift by 32 as zero."""
    bits = bits.astype(jnp.uint32)
    return (low >> bits) | (high << (_bits.WORD - bits))
