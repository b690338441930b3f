"""Box tests on eroded masks, for models whose boxes have few shapes.

Each round the packed mask is eroded by every shape, 32 cells an operation. A box lies in the mask exactly
if its first cell is set in the erosion by its shape.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym import _bits
from jaxsym._types import Integers, Mask, Shape
from jaxsym.abstraction.interface import Arrays, Block, Boxes
from jaxsym.games import counting
from jaxsym.games.box_tests import BoxTest, CellTest, Data, Index, PerAxis, Plan, Tested, Watch, hull, middle

_MOST_EROSIONS = 96


@dataclasses.dataclass(frozen=True)
class _Eroder:
    """Keeps the erosions of a mask (*rows, words) end to end in a flat array, with a zero word before each row."""

    rows: Shape
    periodic: tuple[bool, ...]
    words: int

    @property
    def unrolled(self) -> Shape:
        return tuple(2 * size if wraps else size for size, wraps in zip(self.rows, self.periodic))

    @property
    def size(self) -> int:
        return math.prod(self.unrolled) * (self.words + 1)

    @property
    def scratch_shape(self) -> Shape:
        return ((_MOST_EROSIONS + 1) * self.size + 1,)  # one spare, for shifted reads

    def plan(self, shapes: Iterable[Shape]) -> Plan | None:
        """How to make each shape from a smaller one, with the shapes' numbers. None if there are too many."""
        made, steps = {(1,) * (len(self.rows) + 1): 0}, [(0, 0, 0)]

        def make(shape: Shape) -> int:
            if shape not in made:
                options = [
                    (axis, step, (*shape[:axis], size - step, *shape[axis + 1 :]))
                    for axis, size in enumerate(shape)
                    for step in range(min(size // 2, _bits.WORD - 1), 0, -1)
                ]
                axis, step, parent = next((option for option in options if option[2] in made), options[0])
                rows = step * math.prod(self.unrolled[axis + 1 :])
                steps.append((make(parent), 0, step) if axis == len(self.rows) else (make(parent), rows, 0))
                made[shape] = len(made)
            return made[shape]

        numbers = []
        for shape in shapes:
            if sum(shape) > _MOST_EROSIONS * 4:
                return None
            numbers.append(make(shape))
            if len(made) > _MOST_EROSIONS or math.prod(self.scratch_shape) >= 2**31:
                return None
        table = np.pad(np.array(steps, np.int32), ((0, _MOST_EROSIONS - len(steps)), (0, 0)))
        return Plan(table, np.array(len(steps), np.int32), np.array(numbers))

    def __call__(self, plan: Plan | None, mask: jax.Array, scratch: jax.Array) -> jax.Array:
        assert plan is not None
        size, mask = self.size, jnp.tile(mask, [*(2 if wraps else 1 for wraps in self.periodic), 1])
        mask = jnp.pad(mask.reshape(-1, self.words), ((0, 0), (1, 0))).ravel()

        def erode(number: jax.Array, scratch: jax.Array) -> jax.Array:
            parent, rows, bits = plan.steps[number]
            starts = 0, rows * (self.words + 1), rows * (self.words + 1) + 1
            here, low, high = (lax.dynamic_slice_in_dim(scratch, parent * size + start, size) for start in starts)
            return lax.dynamic_update_slice_in_dim(scratch, here & _shifted(low, high, bits), number * size, 0)

        return lax.fori_loop(jnp.int32(1), plan.length, erode, lax.dynamic_update_slice_in_dim(scratch, mask, 0, 0))

    def start(self, number: jax.Array, first: PerAxis) -> jax.Array:
        """Where the row with these indices starts in the flat scratch array."""
        for size, position in zip(self.unrolled, first):
            number = number * size + position
        return number * (self.words + 1) + 1


def _shifted(low: jax.Array, high: jax.Array, bits: jax.Array) -> jax.Array:
    """The 32 bits that start `bits` into the pair of words. XLA defines a shift by 32 as zero."""
    bits = bits.astype(jnp.uint32)
    return (low >> bits) | (high << (_bits.WORD - bits))


@dataclasses.dataclass(frozen=True)
class NarrowTest(CellTest):
    """Tests each pair by one bit, where all boxes are narrow. The last axis must not be periodic."""

    @property
    def _eroder(self) -> _Eroder:
        return _Eroder(self.shape[:-1], self.periodic[:-1], _bits.words_for(self.shape[-1]))

    @property
    def _coarseness(self) -> Shape:
        """The table that watches for changes has bands of the first axis, by words of the last."""
        return 0 if self.periodic[0] else 2, *[0] * (len(self.shape) - 2), 5

    def prepare(self, boxes: Boxes, cells: Mask, block: Block) -> Data | None:
        plan = self.plan(boxes.widest(block))
        return None if plan is None else Data(boxes.arrays(block), self.placement.put(plan), boxes.outlines(block))

    def likely_data(self, boxes: Boxes) -> Data:
        return super().likely_data(boxes)._replace(plan=self.placement.put(self.plan(np.ones(len(self.shape), int))))

    def plan(self, widest: Integers) -> Plan | None:
        """Erosions for every shape up to `widest`, in row-major order. None if that is too many."""
        if math.prod(widest.tolist()) > _MOST_EROSIONS:
            return None
        plan = self._eroder.plan(tuple(size + 1 for size in shape) for shape in np.ndindex(*widest))
        return None if plan is None else plan._replace(boxes=widest.astype(np.int32))

    @property
    def scratch_shape(self) -> Shape:
        return self._eroder.scratch_shape

    def index(self, data: Data, mask: jax.Array, scratch: jax.Array) -> Index:
        eroder, length, band = self._eroder, self.shape[-1], 2 ** self._coarseness[0]
        columns = _bits.WORD * np.arange(eroder.words, dtype=np.int32)
        bit = length * jnp.arange(math.prod(eroder.rows), dtype=jnp.int32)[:, None] + columns
        flat = jnp.pad(mask[:, 0], (0, 1))
        rows = _shifted(counting.take(flat, bit >> 5), counting.take(flat, (bit >> 5) + 1), bit & 31)
        rows = (rows & _bits.pack(np.ones(length, bool))).reshape(*eroder.rows, -1)
        losing = jnp.pad(lax.population_count(~rows), [(0, -len(rows) % band)] + [(0, 0)] * (rows.ndim - 1))
        bands = functools.reduce(jnp.add, (losing[k::band] for k in range(band)))
        table = counting.table_of_counts(bands, self.periodic, self.placement.on_cpu)
        return Index(data, table, eroder(data.plan, rows, scratch))

    def _in_mask(self, index: Index, first: PerAxis, width: PerAxis) -> jax.Array:
        assert index.data.plan is not None
        number = width[0] - 1
        for most, size in zip(index.data.plan.boxes[1:], width[1:]):
            number = number * most + size - 1
        word = self._eroder.start(jnp.maximum(number, 0), first[:-1]) + (first[-1] >> 5)
        return counting.take(index.scratch, word) >> (first[-1] & 31).astype(jnp.uint32) & 1 != 0


@dataclasses.dataclass(frozen=True)
class RowTest(BoxTest):
    """Tests 32 cells at a time, along an axis where the boxes only shift with the cell.

    A unit is a row along the longest `relative` axis.
    """

    relative: tuple[bool, ...]

    @property
    def order(self) -> list[int]:
        """The axes as they are laid out: the core, the other relative axes, and last the packed one."""
        return sorted(range(len(self.shape)), key=lambda axis: self.shape[axis] if self.relative[axis] else 0)

    @property
    def _eroder(self) -> _Eroder:
        *leading, last = self.order
        rows, periodic = tuple(self.shape[axis] for axis in leading), tuple(self.periodic[axis] for axis in leading)
        return _Eroder(rows, periodic, _bits.words_for(self.shape[last]))

    @property
    def extent(self) -> tuple[int, int]:
        return math.prod(self._eroder.rows), self._eroder.words

    @property
    def watched_axes(self) -> int:
        return len(self.shape) - 1

    def to_units(self, cells: np.ndarray) -> np.ndarray:
        return cells.transpose(self.order).reshape(self.extent[0], -1)

    def to_cells(self, units: np.ndarray) -> np.ndarray:
        length = self.shape[self.order[-1]]
        cells = units[: self.extent[0], :length].reshape(*self._eroder.rows, length, *units.shape[2:])
        return np.ascontiguousarray(np.moveaxis(cells, range(len(self.shape)), self.order))

    def prepare(self, boxes: Boxes, cells: Mask, block: Block) -> Data | None:
        core = boxes.core(cells, block)
        first, width = core[:, self.order], core[:, len(self.shape) :][:, self.order]
        sizes = [self.shape[axis] + 1 for axis in self.order]
        keys = np.ravel_multi_index(tuple(np.maximum(width, 1).transpose(1, 0, 2)), sizes)
        distinct = np.unique(keys)
        plan = self._eroder.plan(tuple(map(int, np.unravel_index(key, sizes))) for key in distinct)
        if plan is None:
            return None
        numbers = np.array(plan.boxes, core.dtype)[np.searchsorted(distinct, keys)]
        plan = plan._replace(boxes=np.concatenate([first, width, numbers[:, None]], axis=1))
        return Data(Arrays(None, None, None), self.placement.put(plan))

    def likely_data(self, boxes: Boxes) -> Data:
        core = boxes.core(np.zeros(boxes.layout.shape, bool), Block.END)
        plan = cast(Plan, self._eroder.plan([]))._replace(boxes=np.concatenate([core, core[:, :1]], axis=1))
        return Data(Arrays(None, None, None), self.placement.put(plan))

    @property
    def scratch_shape(self) -> Shape:
        return self._eroder.scratch_shape

    def index(self, data: Data, mask: jax.Array, scratch: jax.Array) -> Index:
        eroder = self._eroder
        mask = mask[: self.extent[0]].reshape(*eroder.rows, -1)
        losing = jnp.sum(lax.population_count(~mask), -1, dtype=jnp.uint32)
        table = counting.table_of_counts(losing, eroder.periodic, self.placement.on_cpu)
        return Index(data, table, eroder(data.plan, mask, scratch))

    def test(self, index: Index, local: jax.Array, units: jax.Array, wanted: jax.Array) -> Tested:
        assert index.data.plan is not None
        n, eroder = len(self.shape), self._eroder
        relative = [self.relative[axis] for axis in self.order[:-1]]
        core = units // math.prod(size for size, moves in zip(eroder.rows, relative) if moves)
        boxes = jnp.asarray(index.data.plan.boxes).at[core].get(mode="clip").astype(jnp.int32)
        first, width = [boxes[:, i] for i in range(n - 1)], [boxes[:, n + i] for i in range(n - 1)]
        enabled = width[0] > 0
        for i, position in enumerate(jnp.unravel_index(units, eroder.rows)):
            if relative[i]:
                first[i] += position[:, None]
                enabled &= (first[i] >= 0) & (first[i] + width[i] <= eroder.rows[i])
        # Each word (B, words, 2, A) of the result comes from two words of the row. One beyond either end of the row
        # is read as the zero word there, and so is any word of a disabled pair.
        offset, enabled_pairs = boxes[:, None, None, n - 1], enabled[:, None, None]
        second = np.arange(2, dtype=np.int32)[:, None]
        word = jnp.where(enabled_pairs, offset >> 5, -2 - eroder.words) + second
        word = jnp.clip(word + np.arange(eroder.words, dtype=np.int32)[:, None, None], -1, eroder.words)
        start = jnp.where(enabled_pairs, eroder.start(boxes[:, -1], first)[:, None, None], 1)
        read, bits = counting.take(index.scratch, start + word), (offset & 31).astype(jnp.uint32)
        inside = _bits.any_of(jnp.where(second, read << (_bits.WORD - bits), read >> bits), axis=2)

        def watch_passing(inside: jax.Array) -> Watch:
            """One action for the whole row if one serves, and otherwise all that pass."""
            serves = jnp.all(inside == _bits.any_of(inside, axis=2)[..., None], axis=1)
            chosen = (np.arange(self.actions) == middle(serves)[:, None]) | ~serves.any(axis=1, keepdims=True)
            return Watch(hull(first, width, chosen & jnp.any(inside != 0, axis=1)))

        return Tested(inside, lambda: Watch(hull(first, width, enabled)), watch_passing)
