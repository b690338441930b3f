"""The ways in which a table gets its boxes computed: from shared maps, cell by cell, or all in one kernel."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxsym import _bits
from jaxsym._runtime import Placement, described, float64
from jaxsym._types import Floats, Integers, Mask, Shape
from jaxsym.abstraction import storage
from jaxsym.abstraction.index_boxes import Kernel, Params, cells_of
from jaxsym.bounds import batches
from jaxsym.bounds.interface import Reached, Setting, Shared
from jaxsym.enclosures.blocks import Blocks

_COSTLY = 256  # operations a pair, beside which storing its box is negligible


class Kernels:
    """`share` integrates the model's blocks of cells, if it has any. That is left until a box is first needed."""

    def __init__(
        self, setting: Setting, kernel: Kernel, params: Params, core: Shape, share: Callable[[], Shared] | None
    ):
        self.placement, self.is_costly = setting.placement, kernel.cost >= _COSTLY
        self.plain = kernel, setting.placement.put(params)
        self._setting, self._axes, self._core, self._share = setting, params.axes, core, share
        self._steps = list(zip(kernel.propagators, self.plain[1].propagators))

    def tiles_at_once(self, cost: int) -> int:
        inputs = len(self._setting.plant.inputs)
        return batches.cells_at_once(cost, inputs, math.prod(self._core), self.placement) // _bits.WORD

    @property
    def cells_at_once(self) -> int:
        return self._for_cells[1]

    @functools.cached_property
    def whole(self) -> tuple[Kernel, Params]:
        """One kernel for every cell, and its numbers."""
        if self._share is None:
            return self.plain
        (kernel, params), (propagator, numbers, *_) = self.plain, self._share().whole
        with float64():  # whoever asks first
            numbers = self.placement.put(numbers)
        return dataclasses.replace(kernel, propagators=(propagator,)), params._replace(propagators=(numbers,))

    def by_block(self) -> tuple[Kernel, Params, Mask] | None:
        """A cheap kernel, its numbers, and the cells that it serves."""
        if self._share is None or (shared := self._share()).by_block is None:
            return None
        kernel = dataclasses.replace(self.plain[0], propagators=(shared.by_block,))
        return kernel, self.whole[1], np.broadcast_to(shared.served, self._setting.space.shape)

    def by_cell(self, cells: Integers) -> jax.Array:
        """Tiles for `cells_at_once` cells a device. The propagators and the indices are compiled apart."""
        placement, starts = self.placement, self._starts(cells)
        reach = self._for_cells[0]
        reached = [reach(step, placement, numbers, starts)._replace(maps=None) for step, numbers in self._steps]
        return _quick_indices(placement)(*self._indexing(cells, reached))

    def traced(self) -> Callable[[], None]:
        """Trace the propagators, which take longest to compile. Returns what can be compiled beside them."""
        if not self.is_costly or self.placement.size > 1:
            return lambda: None
        reach, size = self._for_cells if self._share is None else self._integrator(0)
        placement, cells = self.placement, np.zeros(size, np.int32)
        starts = self._starts(cells)
        lowered = [reach.lower(step, placement, numbers, starts) for step, numbers in self._steps]

        def compile_indices() -> None:
            if self._share is None:
                with float64():
                    reached = described([part.out_info for part in lowered], placement.sharding(batches.BY_CELL))
                    _quick_indices(placement).lower(*self._indexing(cells, reached)).compile()

        return compile_indices

    @functools.cached_property
    def _for_cells(self) -> tuple[jax.stages.Wrapped, int]:
        alone = 1 if self._share is None else 1 - float(self._share().served.mean())
        pairs = alone * math.prod(self._core) * len(self._setting.plant.inputs)
        return self._integrator(pairs * len(self._setting.lengths))

    def _integrator(self, boxes: float) -> tuple[jax.stages.Wrapped, int]:
        """For so many boxes, with its cells at once. If it can, it is the very code that the blocks have used."""
        cost, shares = sum(step.cost for step, _ in self._steps), self._share is not None
        reach, of_blocks = (batches.integrator(cost, count, shares, self.placement) for count in (boxes, 0))
        at_once = batches.blocks_at_once if shares and reach is of_blocks else batches.cells_at_once
        return reach, at_once(cost, len(self._setting.plant.inputs), math.prod(self._core), self.placement)

    def _starts(self, cells: Integers) -> Floats:
        blocks = None if self._share is None else Blocks.single(len(self._axes), len(cells))
        return self.placement.argument(batches.packed(cells_of(self._axes, cells), blocks))

    def _indexing(self, cells: Integers, reached: list[Reached]) -> tuple[object, ...]:
        """Without the propagators, so that other plants share the code."""
        kernel, params = dataclasses.replace(self.plain[0], propagators=()), self.plain[1]._replace(propagators=())
        return kernel, self.placement, params, self.placement.argument(cells), reached


def _quick_indices(placement: Placement) -> jax.stages.Wrapped:
    return placement.quickly(storage.index_cells, static=2)
