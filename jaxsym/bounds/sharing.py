"""One validated map for a block of neighbouring cells.

On a fine grid the flow is nearly affine across many cells. The shape that encloses a block's image then says where
each state of it goes, within one remainder, and a cell's box takes a few multiplications.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array, Floats, Integers, Mask
from jaxsym.bounds.interface import Cells, Prepared, Propagator, Reached, Setting, Shortcut
from jaxsym.bounds.stops import Stops
from jaxsym.enclosures import intervals as iv
from jaxsym.geometry.sets import SLACK
from jaxsym.programs.points import stored_on_accelerator

FINE_GRID = 2**17  # on fewer cells, compiling one more program takes longer than sharing saves
_LARGEST_BLOCK, _SMALLEST_BLOCK, _MOST_MAPS = 256, 8, 2**23
_TOLERANCE = 0.3  # by which sharing may widen a box, as a share of its radius; most widen far less
_ACCURACY = 2.5  # the errors of integration that a block may have, in those of one cell
_BLOCKS_TRIED, _COST_OF_A_BLOCK = 128, 4  # in cells: its sub-steps must be shorter


class Maps(NamedTuple):
    """Under each input, a state `x` of a block goes to within `remainder` of `center + matrix @ (x - origin)`."""

    origin: Array  # (n, 1, blocks)
    center: Array  # (n, M, blocks)
    matrix: Array  # (n, n, M, blocks)
    remainder: Array  # (n, M, blocks); NaN where a face of the grid may act, or nothing is proved


# The maps of the boxes from `lo` to `hi` (n, blocks), with errors of integration scaled by a last argument.
Mapper = Callable[[Floats, Floats, float], Maps]


def shared(setting: Setting, single: Prepared, stops: list[Stops], mapper: Mapper) -> Prepared:
    """`single`, with blocks in place of cells wherever that widens no box by much."""
    grid, plant = setting.grid, setting.plant
    # Along an ignored axis, one cell stands for all already. A map does not give a cell's own path.
    ignores = any(axis.uniform and not axis.periodic and plant.ignores(i) for i, axis in enumerate(grid.axes))
    if grid.size < FINE_GRID or ignores or setting.paths or plant.system.discrete or grid.finite or grid.is_open:
        return single
    blocks = _best_blocks(setting, mapper)
    if blocks is None:
        return single
    maps, good = blocks.judged(mapper, np.arange(math.prod(blocks.shape)))
    strides = np.array([math.prod(blocks.shape[i + 1 :]) for i in range(grid.ndim)], float)
    numbers = _Numbers(maps, good, float(blocks.side), strides, [Stops(axis.still) for axis in stops], single.numbers)
    if good.all():
        return Prepared(_Sharing(None), numbers)
    served = good.reshape(blocks.shape)[np.ix_(*(np.arange(size) // blocks.side for size in grid.shape))]
    return Prepared(_Sharing(single.propagator), numbers, Shortcut(_Sharing(None), served))


class _Blocks:
    def __init__(self, setting: Setting, side: int) -> None:
        self._setting, self.side = setting, side
        self.shape = tuple(-(-size // side) for size in setting.grid.shape)

    def judged(self, mapper: Mapper, numbers: Integers) -> tuple[Maps, Mask]:
        """The maps of the blocks with these numbers, and which are good enough under every input."""
        first = np.array(np.unravel_index(numbers, self.shape)) * self.side
        last = np.minimum(first + self.side, np.array(self._setting.grid.shape)[:, None]) - 1
        maps = mapper(*self._box(first, last), _ACCURACY / self.side)
        # A cell has the disturbance in its own box too.
        own = mapper(*self._box(last, last), 1.0).remainder if self._setting.plant.disturbance.any() else 0.0
        half = np.minimum(*(np.subtract(*self._box(cell, cell)[::-1]) for cell in (first, last))) / 2
        radius = np.maximum(np.einsum("ijmb,jb->imb", np.abs(maps.matrix), half), half[:, None])
        return maps, (maps.remainder <= own + _TOLERANCE * radius).all(axis=(0, 1))

    def _box(self, first: Integers, last: Integers) -> tuple[Floats, Floats]:
        """Holds the cells from `first` to `last`, with their measurement error or slack."""
        grid = self._setting.grid
        lo, hi = grid.bounds(first.T)[0], grid.bounds(last.T)[1]
        error = np.maximum(self._setting.error, SLACK * (hi - lo))
        return (lo - error).T, (hi + error).T


def _best_blocks(setting: Setting, mapper: Mapper) -> _Blocks | None:
    """The size that leaves the least work, judged on a sample. None if single cells do about as well."""
    n, best, least_work = setting.grid.ndim, None, 0.7
    side = int(_LARGEST_BLOCK ** (1 / n) + 1e-9)
    while side**n >= _SMALLEST_BLOCK and _COST_OF_A_BLOCK / side**n < least_work:
        blocks = _Blocks(setting, side)
        count = math.prod(blocks.shape)
        if count * len(setting.plant.inputs) > _MOST_MAPS:
            break
        good = blocks.judged(mapper, np.random.default_rng(0).integers(0, count, _BLOCKS_TRIED))[1]
        work = _COST_OF_A_BLOCK / side**n + 1 - good.mean()
        if work < least_work:
            best, least_work = blocks, work
        side //= 2
    return best


class _Numbers(NamedTuple):
    maps: Maps
    good: Array  # (blocks,)
    side: float
    strides: Array
    stops: list[Stops]
    single: Any  # the numbers of the propagator for single cells


@dataclasses.dataclass(frozen=True)
class _Sharing(Propagator[_Numbers]):
    single: Propagator[Any] | None  # for the cells of the blocks that are not good

    @property
    def cost(self) -> int:
        return 64 if self.single is None else self.single.cost

    def __call__(self, numbers: _Numbers, cells: list[Cells]) -> Reached:
        places = (jnp.floor((axis.number + 0.5) / numbers.side) * step for axis, step in zip(cells, numbers.strides))
        block = jnp.asarray(sum(places))[0].astype(jnp.int32)

        def of_cells(values: Array) -> Array:
            return jnp.asarray(values).at[..., block].get(mode="promise_in_bounds", wrap_negative_indices=False)

        maps, end = numbers.maps, []
        offsets = [(axis.lo + axis.hi) / 2 - of_cells(origin) for axis, origin in zip(cells, maps.origin)]
        for center, row, remainder in zip(maps.center, maps.matrix, maps.remainder):
            middle, radius = of_cells(center), of_cells(remainder)
            for slope, offset, axis in zip(map(of_cells, row), offsets, cells):
                middle, radius = middle + slope * offset, radius + jnp.abs(slope) * ((axis.hi - axis.lo) / 2)
            end.append(iv.Interval((middle - radius)[None], (middle + radius)[None]))  # the remainder has the rounding
        end = stored_on_accelerator(end)  # one kernel for all this and the indices would spill its registers
        if self.single is None:
            return Reached(end, [], numbers.stops)

        good, single = of_cells(numbers.good), self.single
        like = jax.eval_shape(single, numbers.single, cells)
        alone = jax.lax.cond(
            good.all(),
            lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like),
            lambda: single(numbers.single, cells),
        )
        end = jax.tree.map(lambda by_block, by_cell: jnp.where(good, by_block, by_cell), end, alone.end)
        stops = [own.given(~good)._replace(still=axis.still) for axis, own in zip(numbers.stops, alone.stops)]
        return Reached(end, [], stops)
