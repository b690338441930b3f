"""A model's index boxes: computed when first asked for, then stored, or recomputed if they do not fit."""

import concurrent.futures
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxsym import _bits
from jaxsym._progress import progress_bar
from jaxsym._runtime import SPLIT, Pace, float64, returning_memory
from jaxsym._types import Choices, Integers, Mask, Shape, Words
from jaxsym.abstraction import sources, storage
from jaxsym.abstraction.hulls import around_actions
from jaxsym.abstraction.index_boxes import Kernel, Params
from jaxsym.abstraction.interface import Arrays, Block, Layout, Outlines, Source
from jaxsym.abstraction.kernels import Kernels
from jaxsym.bounds.interface import Setting, Shared

_PAIRS_AT_ONCE = 2**16
_ROUNDS_A_CALL = 8


class Table:
    """The `Boxes` of a model, as tiles over its core: the axes that are not relative, padded to `room`."""

    def __init__(
        self,
        setting: Setting,
        kernel: Kernel,
        params: Params,
        room: Shape,
        budget: float,
        share: Callable[[], Shared] | None,
    ) -> None:
        self._dtype = kernel.dtype
        self._placement = placement = setting.placement
        uniform, periodic, relative, *_ = zip(*kernel.kinds)
        core = tuple(1 if left_out else size for left_out, size in zip(relative, room))
        self._kernels = kernels = Kernels(setting, kernel, params, core, share)
        self._share = -(-_bits.words_for(math.prod(core)) // placement.size)
        channels, actions = 2 * len(room) * (2 if setting.paths else 1), len(setting.plant.inputs) * len(setting.holds)
        self.shape = self._share * placement.size, channels, actions, _bits.WORD
        stored = math.prod(self.shape) * np.dtype(kernel.dtype).itemsize // placement.size <= budget
        self.layout = Layout(
            shape=setting.space.shape,
            room=room,
            core=core,
            periodic=periodic,
            uniform=uniform,
            relative=relative,
            actions=actions,
            holds=setting.holds,
            has_paths=setting.paths,
            stored=stored,
            batch=kernels.tiles_at_once(kernel.cost if stored else kernels.whole[0].cost),
            placement=placement,
        )
        self.integrated_pairs = 0
        self._explored = np.zeros(self.shape[0], np.uint32)
        self._stored: jax.Array | None = None
        self._outlines: dict[Block, tuple[Outlines, jax.Array]] = {}

    @float64()
    def explore(self, cells: Mask, progress: bool | None, meanwhile: Callable[[], None] = lambda: None) -> None:
        wanted = self._core_words(cells)
        if not self._lacks(wanted):
            return
        with returning_memory(), concurrent.futures.ThreadPoolExecutor(1) as pool:
            clearing = pool.submit(lambda: self._tiles)
            others = [pool.submit(task) for task in (self._kernels.traced(), meanwhile)]
            self._kernels.by_block()
            clearing.result()
            self._explore(wanted, progress)
            for task in others:
                task.result()

    @property
    def source(self) -> Source:
        layout = self.layout
        if not layout.stored:
            return sources.Recomputed(self._kernels.whole[0])
        if any(layout.relative):
            return sources.Shifted(layout.room, layout.relative)
        return sources.Stored(len(layout.room))

    def arrays(self, block: Block, described: bool = False) -> Arrays:
        number = self._placement.put(np.int32(block))
        if not self.layout.stored:
            return Arrays(None, self._kernels.whole[1], number)
        shape = jax.ShapeDtypeStruct(self.shape, self._dtype, sharding=self._placement.sharding(SPLIT))
        tiles = shape if described else self._tiles
        return Arrays(None, tiles, number) if any(self.layout.relative) else Arrays(tiles, None, number)

    def widest(self, block: Block) -> Integers:
        return np.maximum(self._placement.get(self._outline(block)[1]).max(axis=0), 1)

    def outlines(self, block: Block) -> Outlines | None:
        return self._outline(block)[0] if self.layout.has_outlines else None

    def core(self, cells: Mask, block: Block) -> Integers:
        n = len(self.layout.core)
        core: Integers = np.zeros((self.shape[0], _bits.WORD, 2 * n, self.shape[2]), self._dtype)
        for tiles, boxes in self.read(cells):
            core[tiles] = boxes[:, 2 * n * block : 2 * n * (block + 1)].transpose(0, 3, 1, 2)
        return core.reshape(-1, *core.shape[2:])

    def explored(self) -> Mask:
        """Over the grid: the cells whose boxes are stored."""
        core = _bits.unpack(self._explored)[: math.prod(self.layout.core)].reshape(self.layout.core)
        return np.broadcast_to(core, self.layout.room)[tuple(map(slice, self.layout.shape))]

    def read(self, cells: Mask) -> Iterator[tuple[Integers, Integers]]:
        """On the host, a part at a time: the numbers of the core's tiles that hold `cells`, and those tiles."""
        return self._read(self._core_words(cells))

    def boxes(self, numbers: Integers, choices: Integers) -> Integers:
        """On the host: (blocks, 2, n, P) for cells by row-major number. First indices, then widths; 0 if disabled."""
        return self._placed(numbers, lambda core: self._pairs(core, choices))

    def hulls(self, numbers: Integers, actions: Choices) -> Integers:
        """Like `boxes`, but (blocks, 2, n, holds, P): for each length of hold, a box around those of several actions.

        It holds at least the boxes of the `actions` (*shape, ceil(A / 8)) of its cell. It is 0 if one is disabled.
        """
        layout, cells = self.layout, np.zeros(self.layout.shape, bool)
        cells.ravel()[numbers] = True
        for axis in np.flatnonzero(layout.relative):
            actions = np.bitwise_or.reduce(actions, axis, keepdims=True)
        octets = actions.shape[-1]
        by_cell = _bits.padded(actions, (*layout.core, octets)).reshape(-1, octets)
        by_tile = _bits.padded(by_cell, (self.shape[0] * _bits.WORD, octets)).reshape(-1, _bits.WORD, octets)
        wanted = self._core_words(cells)
        places = np.cumsum(wanted != 0, dtype=np.int32) - 1  # of each tile among those that are read
        found: Integers = np.zeros((self.shape[1], len(layout.holds), places[-1] + 1, _bits.WORD), self._dtype)
        with float64():
            for tiles, boxes in self._read(wanted):
                chosen = np.unpackbits(by_tile[tiles], axis=-1, count=layout.actions, bitorder="little")
                found[:, :, places[tiles]] = around_actions(boxes, chosen, layout)

        def of_core(core: Integers) -> Integers:
            return found.reshape(*found.shape[:2], -1).take(
                places[core // _bits.WORD] * _bits.WORD + core % _bits.WORD, -1
            )

        return self._placed(numbers, of_core)

    def _placed(self, numbers: Integers, of_core: Callable[[Integers], Integers]) -> Integers:
        """The channels (C, ..., P) of the cells that stand for `numbers` in the core, moved to where those are."""
        shape, relative = self.layout.shape, self.layout.relative
        core = numbers
        shifts: dict[int, Integers] = {}
        if self.layout.core != shape:
            core, rest = np.zeros_like(numbers), numbers
            for axis in reversed(range(len(shape))):
                above = rest // shape[axis]
                position, rest = rest - above * shape[axis], above
                if relative[axis]:
                    shifts[axis] = position.astype(self._dtype)
                else:
                    core += position * math.prod(self.layout.core[axis + 1 :])
        with float64():
            found = of_core(core)
        found = found.reshape(self.shape[1] // (2 * len(shape)), 2, len(shape), *found.shape[1:])
        for first, width in found:
            enabled = width[0] > 0
            for axis, shift in shifts.items():
                first[axis] += shift
                enabled &= (first[axis] >= 0) & (first[axis] <= shape[axis] - width[axis])
            if not enabled.all():
                first[:, ~enabled] = width[:, ~enabled] = 0
        return found

    @property
    def _tiles(self) -> jax.Array:
        if self._stored is None:
            self._stored, self._explored = self._placement.zeros(self.shape, self._dtype), self._explored * 0
        return self._stored

    def _lacks(self, wanted: Words) -> bool:
        """Whether some of these lanes should be stored, and are not. An interrupt may have taken the table away."""
        return self.layout.stored and bool((wanted if self._stored is None else wanted & ~self._explored).any())

    def _outline(self, block: Block) -> tuple[Outlines, jax.Array]:
        if block not in self._outlines:
            number = self._placement.put(np.int32(block))
            with float64():
                self._outlines[block] = storage.outline(self._placement, len(self.layout.core), self._tiles, number)
        return self._outlines[block]

    def _core_words(self, cells: Mask) -> Words:
        """For each tile, the lanes that stand for one of `cells`."""
        left_out = tuple(np.flatnonzero(self.layout.relative).tolist())
        core = np.asarray(cells.any(axis=left_out, keepdims=True)) if left_out else cells
        return _bits.padded(_bits.pack(_bits.padded(core, self.layout.core).ravel()), self.shape[:1])

    @float64()
    def _explore(self, wanted: Words, progress: bool | None = None) -> None:
        """Compute and keep the boxes of the lanes in `wanted` that have none yet."""
        if not self._lacks(wanted):
            return
        jax.block_until_ready(self._tiles)
        if (by_block := self._kernels.by_block()) is not None:
            kernel, params, served = by_block
            self._explore_tiles(kernel, params, wanted & ~self._explored & self._core_words(served), progress)
        if self._kernels.is_costly:
            self._explore_cells(wanted & ~self._explored, progress)
        else:
            self._explore_tiles(*self._kernels.plain, wanted & ~self._explored, progress)

    def _explore_tiles(self, kernel: Kernel, params: Params, missing: Words, progress: bool | None) -> None:
        placement, size = self._placement, self._kernels.tiles_at_once(kernel.cost)
        # A CPU is quickest on what fits its cache, and that is too little for a call of its own.
        rounds = _ROUNDS_A_CALL if placement.on_cpu and self._share > _ROUNDS_A_CALL**2 * size else 1

        def compute(batch: tuple[Integers, Mask]) -> jax.Array:
            arguments = placement.argument((batch[0], missing[batch[0]]))
            return storage.compute_tiles(kernel, placement, rounds, params, *arguments)

        parts = self._batches(missing, rounds * size, progress)
        for (tiles, real), fresh in placement.overlapped(compute, parts):
            lanes, places = missing[tiles], np.where(real, tiles % self._share, self._share)
            some = None if rounds > 1 and (lanes == _bits.FULL).all() else lanes
            self._keep(storage.store_tiles, fresh, *placement.argument((places, some)))
            self._explored[tiles[real]] |= lanes[real]
            self.integrated_pairs += int(np.bitwise_count(lanes[real]).sum()) * self.shape[2]

    def _explore_cells(self, missing: Words, progress: bool | None) -> None:
        """Spend no lane on padding or on a cell that is not wanted. Storing cell by cell is slower."""
        placement, share = self._placement, self._share * _bits.WORD

        parts = self._batches(_bits.unpack(missing), self._kernels.cells_at_once, progress)
        for (cells, real), fresh in placement.overlapped(lambda part: self._kernels.by_cell(part[0]), parts):
            self._keep(storage.store_cells, fresh, placement.argument(np.where(real, cells % share, share)))
            _bits.set_bits(self._explored, cells[real])
            self.integrated_pairs += int(real.sum()) * self.shape[2]

    def _keep(self, store: Callable[..., jax.Array], *arguments: object) -> None:
        # While the store runs, the table is not ours: an interrupt must not leave a dead one behind.
        tiles, self._stored, self._outlines = self._tiles, None, {}
        self._stored = store(self._placement, tiles, *arguments)

    def _read(self, wanted: Words) -> Iterator[tuple[Integers, Integers]]:
        placement, stored = self._placement, self.layout.stored
        self._explore(wanted)
        batch = max(1, 2**18 // (self.shape[2] * _bits.WORD)) if stored else self.layout.batch
        for tiles, real in self._batches(wanted, min(batch, self._share), False):
            if stored:
                boxes = storage.fetch_tiles(placement, self._tiles, placement.argument(tiles % self._share))
            else:
                arguments = placement.argument((tiles, wanted[tiles]))
                kernel, params = self._kernels.whole
                boxes = storage.compute_tiles(kernel, placement, 1, params, *arguments)
            yield tiles[real], placement.get(boxes)[real]

    def _pairs(self, cells: Integers, choices: Integers) -> Integers:
        """The channels (C, P) of pairs, given by the numbers of their core cells and inputs."""
        asked = np.zeros(self.shape[0] * _bits.WORD, bool)
        asked[cells] = True
        wanted = _bits.pack(asked)
        found: Integers = np.empty((self.shape[1], len(cells)), self._dtype)
        if self.layout.stored:
            self._explore(wanted)
            size = min(_PAIRS_AT_ONCE, asked.size * self.shape[2])
            parts = [slice(start, start + size) for start in range(0, len(cells), size)]
            pairs = (_bits.padded(np.stack([cells[p], choices[p]], dtype=np.int32), (2, size)) for p in parts)
            for part, shares in zip(parts, [storage.fetch_pairs(self._placement, self._tiles, b) for b in pairs]):
                found[:, part] = self._placement.get(shares).sum(axis=0, dtype=found.dtype)[:, : len(cells[part])]
            return found
        order = np.argsort(cells, kind="stable")
        sorted_tiles = cells[order] // _bits.WORD
        for tiles, boxes in self._read(wanted):
            starts, stops = np.searchsorted(sorted_tiles, tiles), np.searchsorted(sorted_tiles, tiles + 1)
            rows = np.repeat(np.arange(len(tiles)), stops - starts)
            here = order[np.arange(len(rows)) + (stops - np.cumsum(stops - starts))[rows]]
            found[:, here] = boxes[rows, :, choices[here], cells[here] % _bits.WORD].T
        return found

    def _batches(self, wanted: np.ndarray, size: int, progress: bool | None) -> Iterator[tuple[Integers, Mask]]:
        """The numbers of the `wanted` tiles or cells, `size` a device. Copies that fill a batch up are not `real`."""
        numbers = np.flatnonzero(wanted).astype(np.int32)
        if not numbers.size:
            return
        devices, pairs_each = self._placement.size, self.shape[0] * _bits.WORD // len(wanted) * self.shape[2]
        shares = np.split(numbers, np.searchsorted(numbers, len(wanted) // devices * np.arange(1, devices)))
        length = -(-max(map(len, shares)) // size) * size
        plan = np.stack([_bits.padded(share, (length,), -1) for share in shares])
        pace, queued = Pace(1, self._placement), 0
        with progress_bar(progress, "abstraction", " pairs", numbers.size * pairs_each) as bar:
            for start in range(0, length, size):
                batch = plan[:, start : start + size].ravel()
                real = batch >= 0
                yield np.where(real, batch, batch.max()), real
                bar.update(int(real.sum()) * pairs_each)
                queued += 1
                if queued >= min(pace.work, 16):  # a long queue would outlast Ctrl-C, and hold memory
                    jax.block_until_ready(self._stored)
                    pace.lap()
                    queued = 0
