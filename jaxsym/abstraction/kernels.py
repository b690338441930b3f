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
_MANY_BOXES = 2**23  # so many, integrated one by one, repay the longer compilation of better code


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
        return self._integrator(self._has_many_alone)[1]

    @functools.cached_property
    def whole(self) -> tuple[Kernel, Params]:
        """One kernel for every cell, and its numbers."""
        if self._share is None:
            return self.plain
        (kernel, params), (propagator, numbers, *_) = self.plain, self._share().whole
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
        reach = self._integrator(self._has_many_alone)[0]
        reached = [reach(step, placement, numbers, starts)._replace(maps=None) for step, numbers in self._steps]
        return _quick_indices(placement)(*self._indexing(cells, reached))

    def traced(self) -> Callable[[], None]:
        """Trace the propagators, which take longest to compile. Returns what can be compiled beside them."""
        if not self.is_costly or self.placement.size > 1:
            return lambda: None
        reach, size = self._integrator(self._share is None and self._has_many_alone)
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
    def _has_many_alone(self) -> bool:
        alone = 1 if self._share is None else 1 - self._share().served.mean()
        pairs = alone * math.prod(self._core) * len(self._setting.plant.inputs)
        return bool(pairs * len(self._setting.lengths) >= _MANY_BOXES)

    def _integrator(self, is_for_many: bool) -> tuple[jax.stages.Wrapped, int]:
        """And its cells at once. Unless they are many, it is the one that has been compiled for the blocks."""
        at_once = batches.cells_at_once if is_for_many or self._share is None else batches.blocks_at_once
        cost, inputs = sum(step.cost for step, _ in self._steps), len(self._setting.plant.inputs)
        size = at_once(cost, inputs, math.prod(self._core), self.placement)
        return batches.reach if is_for_many else batches.quick_reach(self.placement), size

    def _starts(self, cells: Integers) -> Floats:
        blocks = None if self._share is None else Blocks.single(len(self._axes), len(cells))
        return self.placement.argument(batches.packed(cells_of(self._axes, cells), blocks))

    def _indexing(self, cells: Integers, reached: list[Reached]) -> tuple[object, ...]:
        """Without the propagators, so that other plants share the code."""
        kernel, params = dataclasses.replace(self.plain[0], propagators=()), self.plain[1]._replace(propagators=())
        return kernel, self.placement, params, self.placement.argument(cells), reached


def _quick_indices(placement: Placement) -> jax.stages.Wrapped:
    return placement.quickly(storage.index_cells, static=2)
