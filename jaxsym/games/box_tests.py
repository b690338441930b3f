"""The test behind `Pre`: which pairs have their whole box in a mask.

A test packs masks into words (units, words). A unit is the smallest piece of work.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _bits
from jaxsym._runtime import SPLIT, Placement
from jaxsym._types import Array, Choices, Mask, Shape, Words
from jaxsym.abstraction.interface import Arrays, Block, Boxes, Outlines, Source
from jaxsym.games import counting

PerAxis: TypeAlias = list[jax.Array]


class Plan(NamedTuple):
    """For a test on eroded masks."""

    steps: Array  # rows (parent, shift in rows, shift in bits) that make each erosion; number 0 is the mask itself
    length: Array  # how many rows are used
    boxes: Array  # what leads from a pair to its erosion


class Data(NamedTuple):
    arrays: Arrays
    plan: Plan | None
    outlines: Outlines | None = None


class Index(NamedTuple):
    """What a test looks a round's mask up in."""

    data: Data
    table: jax.Array  # a summed-area table of the cells outside the mask
    scratch: jax.Array


class Watch(NamedTuple):
    """How to see that some pairs of a batch of units may have changed sides."""

    hull: jax.Array  # (B, 2, watched axes): the start and stop of a box in the table that holds their successors
    witnesses: jax.Array | None = None  # (B, 2n, 32): for each cell, the box of one passing pair


class Tested(NamedTuple):
    inside: jax.Array  # words (B, words, A): the pairs whose box is in the mask
    watch_all: Callable[[], Watch]  # while the mask grows, any pair may come to pass
    watch_passing: Callable[[jax.Array], Watch]  # while it shrinks, enough of these pairs to keep each passing cell


class Outlined(NamedTuple):
    """What one box around those of all its cells says of each action of a unit."""

    inside: jax.Array  # words (B, A): the pairs that pass, if the action is decided
    decided: jax.Array  # (B, A): that box is wholly in the mask, or wholly out of it
    first: PerAxis  # (B, A): that box, in the table
    width: PerAxis


@dataclasses.dataclass(frozen=True)
class BoxTest(abc.ABC):
    shape: Shape
    periodic: tuple[bool, ...]
    actions: int
    placement: Placement
    batch: int  # units that a device tests at once

    @property
    @abc.abstractmethod
    def extent(self) -> tuple[int, int]:
        """The units that hold cells, and the words in each."""

    @property
    def share(self) -> int:
        return -(-self.extent[0] // self.placement.size)

    @property
    def mask_shape(self) -> tuple[int, int]:
        return self.share * self.placement.size, self.extent[1]

    @property
    def watched_axes(self) -> int:
        return len(self.shape)

    @property
    def scratch_shape(self) -> Shape:
        return (1,)

    @property
    def witness_shape(self) -> Shape | None:
        return None

    @property
    def witness_type(self) -> type:
        return np.int16 if max(self.shape) < 2**14 else np.int32

    @abc.abstractmethod
    def to_units(self, cells: np.ndarray) -> np.ndarray:
        """An array over the grid, with one row a unit."""

    @abc.abstractmethod
    def to_cells(self, units: np.ndarray) -> np.ndarray:
        """From (units, bits, ...) back to (*shape, ...)."""

    def pack(self, mask: np.ndarray) -> Words:
        return _bits.padded(_bits.pack(self.to_units(mask)), self.mask_shape)

    def pack_choices(self, choices: Choices) -> Words:
        """(units, words, A)."""
        units, words = self.mask_shape
        rows = (self.to_units(choices[..., k]) for k in range(choices.shape[-1]))
        octets = [_bits.padded(part, (units, words * _bits.WORD)).ravel() for part in rows]  # short rows pack slowly
        by_action = np.stack([_bits.pack(octets[k // 8] & np.uint8(1 << k % 8)) for k in range(self.actions)])
        return np.ascontiguousarray(by_action.T).reshape(units, words, self.actions)

    def prepare(self, boxes: Boxes, cells: Mask, block: Block) -> Data | None:
        """What the test needs for the boxes of `cells`, or None if they do not suit it."""
        return Data(boxes.arrays(block), None, boxes.outlines(block))

    def likely_data(self, boxes: Boxes) -> Data:
        """Arrays of the shapes that `prepare` will give, before any box is known."""
        outlines, (tiles, _), n = None, self.mask_shape, len(self.shape)
        if boxes.layout.has_outlines:
            shapes = ((tiles, 2, n, self.actions), self.witness_type), ((tiles, self.actions), np.uint32)
            outlines = Outlines._make(jax.ShapeDtypeStruct(*x, sharding=self.placement.sharding(SPLIT)) for x in shapes)
        return Data(boxes.arrays(Block.END, described=True), None, outlines)

    @abc.abstractmethod
    def index(self, data: Data, mask: jax.Array, scratch: jax.Array) -> Index:
        """Once a round."""

    @abc.abstractmethod
    def test(self, index: Index, local: jax.Array, units: jax.Array, wanted: jax.Array) -> Tested:
        """The `wanted` cells (B, words) of some `units`, which have the places `local` on this device."""

    def still_inside(self, index: Index, witnesses: jax.Array) -> jax.Array:
        """Words (B, words) of the cells whose witness is in the mask. Only for a test with a `witness_shape`."""
        raise NotImplementedError

    def outlined(self, index: Index, local: jax.Array) -> Outlined:
        """All cells of some units at once. Only for a test whose data has outlines."""
        raise NotImplementedError


def middle(passing: jax.Array) -> jax.Array:
    """Along axis 1, a true entry about halfway between the first and the last. It tends to keep clear of edges."""
    count = passing.shape[1]
    numbers = np.arange(count, dtype=np.int32).reshape(-1, *[1] * (passing.ndim - 2))
    first, last = jnp.min(jnp.where(passing, numbers, count), axis=1), jnp.max(jnp.where(passing, numbers, 0), axis=1)
    return jnp.max(jnp.where(passing & (2 * numbers <= (first + last)[:, None]), numbers, 0), axis=1)


def hull(first: PerAxis, width: PerAxis, watched: jax.Array) -> jax.Array:
    axes = tuple(range(1, watched.ndim))
    stops = [jnp.max(jnp.where(watched, start + size, 0), axes) for start, size in zip(first, width)]
    starts = [jnp.minimum(jnp.min(jnp.where(watched, start, 2**30), axes), stop) for start, stop in zip(first, stops)]
    return jnp.stack([jnp.stack(starts, -1), jnp.stack(stops, -1)], 1)


@dataclasses.dataclass(frozen=True)
class CellTest(BoxTest):
    """Counts the losing cells in each box. A unit is a tile."""

    source: Source

    @property
    def extent(self) -> tuple[int, int]:
        return _bits.words_for(math.prod(self.shape)), 1

    def to_units(self, cells: np.ndarray) -> np.ndarray:
        return np.pad(cells.ravel(), (0, -cells.size % _bits.WORD)).reshape(-1, _bits.WORD)

    def to_cells(self, units: np.ndarray) -> np.ndarray:
        return units.reshape(-1, *units.shape[2:])[: math.prod(self.shape)].reshape(*self.shape, *units.shape[2:])

    @property
    def witness_shape(self) -> Shape:
        return 2 * len(self.shape), _bits.WORD

    def index(self, data: Data, mask: jax.Array, scratch: jax.Array) -> Index:
        return Index(
            data, counting.table_of_bits(~mask[:, 0], self.shape, self.periodic, self.placement.on_cpu), scratch
        )

    def test(self, index: Index, local: jax.Array, units: jax.Array, wanted: jax.Array) -> Tested:
        boxes = self.source(index.data.arrays, local, units, wanted[:, 0])

        def watch_all() -> Watch:
            return Watch(self._in_table(hull(*self._parts(boxes, _bits.lanes(wanted)))))

        def watch_passing(inside: jax.Array) -> Watch:
            passing = _bits.lanes(inside[:, 0])
            chosen = jnp.take_along_axis(boxes, middle(passing)[:, None, None], axis=2, mode="promise_in_bounds")[
                :, :, 0
            ]
            witnesses = jnp.where(passing.any(axis=1)[:, None], chosen, 0).astype(self.witness_type)
            return Watch(self._in_table(hull(*self._parts(witnesses, True))), witnesses)

        return Tested(self._inside(index, boxes, _bits.lanes(wanted))[:, None], watch_all, watch_passing)

    def still_inside(self, index: Index, witnesses: jax.Array) -> jax.Array:
        return self._inside(index, witnesses, True)[:, None]

    def outlined(self, index: Index, local: jax.Array) -> Outlined:
        assert index.data.outlines is not None
        hull, enabled = (jnp.asarray(part).at[local].get(mode="clip") for part in index.data.outlines)
        starts, stops = (list(hull[:, side].astype(jnp.int32).swapaxes(0, 1)) for side in (0, 1))
        stops = [jnp.minimum(stop, start + size) for start, stop, size in zip(starts, stops, self.shape)]
        first = [start >> bits for start, bits in zip(starts, self._coarseness)]
        width = [-(-stop >> bits) - start for start, stop, bits in zip(first, stops, self._coarseness)]
        losing = counting.count(index.table, first, width)
        cells = functools.reduce(jnp.multiply, width, jnp.int32(1 << sum(self._coarseness))).astype(jnp.uint32)
        return Outlined(jnp.where(losing == 0, enabled, 0), (losing == 0) | (losing == cells), first, width)

    @property
    def _coarseness(self) -> Shape:
        """On each axis, an entry of the table counts two to this power of cells."""
        return (0,) * len(self.shape)

    def _parts(self, boxes: jax.Array, wanted: jax.Array | bool) -> tuple[PerAxis, PerAxis, jax.Array]:
        """First indices, widths, and which of the `wanted` pairs are enabled."""
        n = len(self.shape)
        channels = [boxes[:, i].astype(jnp.int32) for i in range(2 * n)]
        return channels[:n], channels[n:], (channels[n] > 0) & wanted

    def _inside(self, index: Index, boxes: jax.Array, wanted: jax.Array | bool) -> jax.Array:
        first, width, enabled = self._parts(boxes, wanted)
        return _bits.from_lanes(enabled & self._in_mask(index, first, width))

    def _in_mask(self, index: Index, first: PerAxis, width: PerAxis) -> jax.Array:
        return counting.count(index.table, first, width) == 0

    def _in_table(self, hull: jax.Array) -> jax.Array:
        bits = np.array(self._coarseness, np.int32)
        return (hull + np.stack([0 * bits, 2**bits - 1])) >> bits
