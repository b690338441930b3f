"""One validated map for a block of neighbouring cells.

The flow is nearly affine across many cells: on a fine grid, and along any axis on which `f` is linear. The shape that
encloses a block's image then says where each state of it goes, and a cell's box takes a few multiplications.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._runtime import float64
from jaxsym._types import Array, Floats, Integers
from jaxsym.bounds.batches import LEAST_WORK
from jaxsym.bounds.block_maps import BlockMaps, Entries, Imaging
from jaxsym.bounds.block_trials import Trials, joined, picked
from jaxsym.bounds.interface import Cells, Integrator, Prepared, Propagator, Reached, Setting, Shared
from jaxsym.bounds.starts import can_shift
from jaxsym.enclosures.blocks import Blocks
from jaxsym.enclosures.intervals import Interval
from jaxsym.programs.points import stored_on_accelerator

_MOST_PERIODS = 32  # up to which a hold that stops at every sample also gets a map there
_SMALLEST_BLOCK, _LARGEST_BLOCK = 8, 2048
_HARMLESS = 0.003  # a widening for which no cell is likely to lose
_WIDENING_A_CELL = 0.004  # for each cell of a block: a small one saves too little to be worth more
_MOST_BYTES = 2**29  # of maps
_LEAST_GOOD = 0.4  # the share of blocks that must be good enough, for their size to be of use
_CELLS_TRIED = 24
_COST_OF_A_BLOCK = 4  # in cells: its sub-steps are shorter, and two of its cells may be tried
_BLOCKS_AT_ONCE = 2**18  # times inputs and lengths: what the host holds while it judges


def shared(setting: Setting, prepare: Callable[[Setting], Prepared], stops_at_samples: bool) -> Prepared:
    """What `prepare` gives, with blocks in place of cells wherever that widens no box by much."""
    single, longest = prepare(setting), setting.holds[-1]
    shifting = [axis.cells for i, axis in enumerate(setting.grid.axes) if can_shift(setting, i)]
    pairs = setting.space.size // math.prod(shifting) * len(setting.plant.inputs)
    if pairs * (longest if stops_at_samples else len(setting.lengths)) * single.propagator.cost < LEAST_WORK:
        return single
    # A cell's path is known from its boxes at these lengths, and only roughly between them.
    between = range(1, longest) if stops_at_samples and longest <= _MOST_PERIODS else 2 ** np.arange(32)
    lengths = np.union1d(setting.lengths, [length for length in between if length < longest]).astype(int)
    if len(lengths) > len(setting.lengths):
        single = prepare(dataclasses.replace(setting, extra_lengths=tuple(lengths.tolist())))
    return single._replace(share=functools.cache(functools.partial(_share, setting, single)))


class _Size(NamedTuple):
    sides: Integers
    good: float  # the share of such blocks that were good enough, on a sample
    widening: float  # of those, on average
    entries: Entries

    @property
    def cost(self) -> float:
        """For each cell, of what integrating it alone would take."""
        return _COST_OF_A_BLOCK / int(self.sides.prod())


def _share(setting: Setting, single: Prepared) -> Shared:
    """Large blocks first, and smaller ones within those that were not good enough."""
    assert isinstance(single.propagator, Integrator)
    alone = Prepared(_Alone(single.propagator), single.numbers, single.lengths)
    with float64():
        trials = Trials(setting, single)
        # With blocks so large, integration takes much less time than the games on all their cells.
        enough = single.propagator.cost / 2 * trials.shape.prod() / setting.space.size
        sizes = _worth_using(_growing_sizes(trials, max(enough, _SMALLEST_BLOCK)))
        owners, sides, maps = _cover(trials, sizes, len(setting.plant.inputs) * len(single.lengths))
    if not maps:
        return Shared(alone, None, np.zeros(trials.shape, bool))
    strides = [math.prod(owners.shape[i + 1 :]) * (size > 1) for i, size in enumerate(owners.shape)]
    offsets = np.pad(setting.space.offsets, (len(sides) - setting.grid.ndim, 0))
    places = np.array([offsets + 0.5, 1 / sides, strides], float).T
    tables = jax.tree.map(_compact, joined(maps))
    numbers = _Numbers(tables, _padded(owners.ravel()), places, trials.stand_ins, single.lengths, single.numbers)
    served = (owners >= 0)[np.ix_(*(np.arange(size) // side for size, side in zip(trials.shape, sides)))]
    by_block = _Sharing(Imaging(setting.between_samples), len(single.lengths), None)
    whole = by_block if served.all() else dataclasses.replace(by_block, alone=alone.propagator)
    return Shared(Prepared(whole, numbers, single.lengths), by_block, served)


def _growing_sizes(trials: Trials, enough: float) -> list[_Size]:
    """Blocks that double, along the axes where that widens the boxes of a sample of cells least.

    Once they have `enough` cells, they grow only if that costs nothing.
    """
    cells = np.random.default_rng(0).integers(0, trials.shape[:, None], (len(trials.shape), _CELLS_TRIED))
    own, sides, sizes = trials.of_cells(cells), np.ones_like(trials.shape), []
    growing = np.flatnonzero(~trials.is_exact & (trials.shape > 1)).tolist()
    while growing and sides.prod() < _LARGEST_BLOCK:
        candidates = np.where(np.eye(len(sides), dtype=bool)[growing], 2 * sides, sides)
        # Each cell is the first of its block, or at the far end of the grid the last.
        wide = np.repeat(candidates, _CELLS_TRIED, axis=0).T
        first = np.tile(cells, len(growing))
        first = np.where(first + wide <= trials.shape[:, None], first, np.maximum(first - wide + 1, 0))
        reached, tried = trials.of_blocks(first, wide), {}
        for k, (axis, candidate) in enumerate(zip(growing, candidates)):
            part = picked(reached, slice(k * _CELLS_TRIED, (k + 1) * _CELLS_TRIED))
            entries = trials.entries(part, candidate)
            with np.errstate(all="ignore"):
                widening = trials.widening(BlockMaps.of(part, entries), cells, own)
            good = widening[widening <= trials.most]
            usual = trials.usual if sides.prod() < enough else _HARMLESS
            if len(good) >= _LEAST_GOOD * _CELLS_TRIED and good.mean() <= usual:
                score = np.minimum(widening, 2 * trials.most).mean()
                tried[axis] = score, _Size(candidate, len(good) / _CELLS_TRIED, good.mean(), entries)
        if not tried:
            break
        sizes.append(min(tried.values(), key=lambda trial: trial[0])[1])
        sides = sizes[-1].sides
        growing = [axis for axis in tried if sides[axis] < trials.shape[axis]]
    return sizes


def _worth_using(sizes: list[_Size]) -> list[_Size]:
    """The size that leaves the least work, and then ever smaller ones for where it fails."""
    sizes = [size for size in sizes if size.sides.prod() >= max(_SMALLEST_BLOCK, size.widening / _WIDENING_A_CELL)]

    def work(size: _Size) -> float:
        return size.cost + (1 - size.good) * min(1, 4 * size.cost)

    if not sizes or work(largest := min(sizes, key=work)) > 0.75:
        return []
    chosen = [largest]
    for size in reversed(sizes):
        if size.cost >= 4 * chosen[-1].cost:
            chosen.append(size._replace(entries=largest.entries))
    return chosen


def _cover(trials: Trials, sizes: list[_Size], actions: int) -> tuple[Integers, Integers, list[BlockMaps]]:
    """For each block of the last size that is tried, the number of its map, or -1. Then its sides, and the maps."""
    owners: Integers = np.full(np.ones_like(trials.shape), -1, np.int32)
    maps: list[BlockMaps] = []
    count, larger = 0, np.maximum(trials.shape, sizes[0].sides) * 2 if sizes else trials.shape
    for size in sizes:
        sides, entries, before = size.sides, size.entries, count
        owners = owners[np.ix_(*(np.arange(0, *row[:2]) // row[2] for row in zip(trials.shape, sides, larger)))]
        left, larger = np.flatnonzero(owners < 0), sides
        if (count + len(left)) * actions * 8 * (4 * len(sides) + len(entries)) > _MOST_BYTES:
            continue
        step = max(trials.batch, _BLOCKS_AT_ONCE // actions)
        for part in np.split(left, range(step, len(left), step)) if left.size else []:
            found, good = trials.good(np.array(np.unravel_index(part, owners.shape)) * sides[:, None], sides, entries)
            if good.any():
                owners.flat[part[good]] = count + np.arange(good.sum())
                maps.append(picked(found, np.flatnonzero(good)))
                count += int(good.sum())
        if count - before == len(left) or count - before < size.cost * len(left):
            break  # nothing is left, or not even this size was worth its cost
    return owners, larger, maps


def _compact(values: np.ndarray) -> np.ndarray:
    """A truth value is mostly the same for all blocks, and then needs no look-up."""
    return values[..., :1] if values.dtype == bool and (values == values[..., :1]).all() else _padded(values)


def _padded(values: np.ndarray) -> np.ndarray:
    """To one of a few lengths, so that like models share compiled code."""
    step = max(256, 1 << max(0, values.shape[-1].bit_length() - 2))
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % step)], "edge")


@dataclasses.dataclass(frozen=True)
class _Alone(Propagator[object]):
    """Each cell as a block of its own, exactly as `batches.reach` integrates it."""

    integrator: Integrator[object]

    @property
    def cost(self) -> int:
        return self.integrator.cost

    def __call__(self, numbers: object, cells: list[Cells]) -> Reached:
        return self.integrator.of_blocks(numbers, cells, Blocks.single(len(cells), 1))._replace(maps=None)


class _Numbers(NamedTuple):
    maps: BlockMaps
    owners: Array  # for each of the smallest blocks, the number of its map; -1 if its cells go alone
    places: Floats  # (axes, 3): that block is the sum of `floor((cell + offset) * density) * stride`
    stand_ins: dict[int, Interval]
    lengths: Array
    alone: object


@dataclasses.dataclass(frozen=True)
class _Sharing(Propagator[_Numbers]):
    imaging: Imaging
    lengths: int
    alone: Propagator[object] | None  # for the cells that no map serves

    @property
    def cost(self) -> int:
        return 64 * self.lengths if self.alone is None else self.alone.cost

    def __call__(self, numbers: _Numbers, cells: list[Cells]) -> Reached:
        def look_up(values: Array, places: Array) -> Array:
            if values.shape[-1] == 1:
                return values
            # Number by number: XLA would fetch whole columns, and then read them across.
            rows = np.arange(0, values.size, values.shape[-1], dtype=np.int32).reshape(*values.shape[:-1], 1)
            return jnp.ravel(values).at[rows + places].get(mode="promise_in_bounds", wrap_negative_indices=False)

        places = (jnp.floor((x.number + at[0]) * at[1]) * at[2] for x, at in zip(cells, numbers.places))
        owners = look_up(numbers.owners, jnp.asarray(sum(places))[0].astype(jnp.int32))
        maps = jax.tree.map(lambda values: look_up(values, jnp.maximum(owners, 0)), numbers.maps)
        # One kernel for all this and the indices would spill its registers.
        by_block = stored_on_accelerator(self.imaging(maps, cells, numbers.stand_ins, numbers.lengths))
        if (alone := self.alone) is None:
            return by_block

        def mixed(by_cell: Reached) -> Reached:
            return jax.tree.map(functools.partial(jnp.where, owners >= 0), by_block, by_cell)

        like = jax.eval_shape(alone, numbers.alone, cells)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        return jax.lax.cond((owners >= 0).all(), lambda: mixed(nothing), lambda: mixed(alone(numbers.alone, cells)))
