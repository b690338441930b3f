"""From cell numbers to the index boxes of their successors: the abstraction's compiled kernel."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _bits
from jaxsym._types import Array, Shape
from jaxsym.abstraction.admissible import LimitNumbers, Limits
from jaxsym.abstraction.index_ranges import AxisData, AxisKind, as_int32, index_range, with_outer_reach
from jaxsym.abstraction.selection import Selection, Selector
from jaxsym.bounds.interface import Cells, Prepared, Propagator, Reached, Setting
from jaxsym.bounds.outer import can_follow
from jaxsym.bounds.starts import can_shift, starts
from jaxsym.enclosures import intervals as iv
from jaxsym.programs.points import pinned


class Disabled(enum.IntEnum):
    """Why a pair has no box. Such a pair has zero widths, and this code in place of its first index."""

    UNEXPLORED = 0
    LEFT_GRID = 1
    NOT_FINITE = 2
    NOT_SELECTED = 3


class Params(NamedTuple):
    axes: tuple[AxisData, ...]
    propagators: tuple[Any, ...]  # the numbers of each, of its own kind
    selector: Selection | None
    holds: Array
    rows: Array  # where those are among the propagators' lengths
    limits: LimitNumbers | None = None


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Computes tiles: 32 cells with consecutive numbers, under all actions.

    A tile has shape (2n, A, 32): each axis's first index, then each axis's width. On a periodic axis the
    range may run past the last cell. A second such block, if any, holds the paths.
    """

    kinds: tuple[AxisKind, ...]
    propagators: tuple[Propagator[Any], ...]
    selector: Selector | None
    dtype: type
    holds: int  # how many lengths of hold there are
    limits: Limits | None = None
    between_samples: bool = False

    @property
    def cost(self) -> int:
        """A rough count of arrays alive for each cell and input."""
        limits = 0 if self.limits is None else 4 * self.limits.program.cost * self.holds
        return sum(part.cost for part in self.propagators) + 16 * len(self.kinds) * (self.holds - 1) + limits

    def __call__(self, params: Params, tiles: Array, wanted: jax.Array) -> jax.Array:
        """Tiles (B, C, A, 32). A lane that is not `wanted` repeats one that is, and its own cell is left alone."""
        lane = jnp.where(
            _bits.lanes(wanted), jnp.arange(_bits.WORD, dtype=jnp.int32), _bits.lowest_bit(wanted)[:, None]
        )
        return self.of_cells(params, tiles[:, None] * _bits.WORD + lane)

    def of_cells(self, params: Params, numbers: Array) -> jax.Array:
        """The same for any cells, each 32 of them as one tile."""
        cells = cells_of(params.axes, numbers)
        return self.indexed(
            params, cells, [step(data, cells) for step, data in zip(self.propagators, params.propagators)]
        )

    def indexed(self, params: Params, cells: list[Cells], reached: list[Reached]) -> jax.Array:
        """The tiles, from what the propagators gave. Only `mu` and `admissible` read the plant here."""

        def of_holds(x: Array) -> Array:
            return (
                x if jnp.ndim(x) < 3 or len(x) in (1, self.holds) else jnp.asarray(x).at[params.rows].get(mode="clip")
            )

        reached = jax.tree.map(of_holds, [part._replace(maps=None) for part in reached])
        chosen, own = reached[0].possible, [axis.number for axis in cells]
        if self.selector is not None and params.selector is not None:
            chosen = self.selector(params.selector, cells)
        if self.limits is not None and params.limits is not None:
            unbounded = functools.partial(map, with_outer_reach, self.kinds, params.axes, own)
            chosen &= self.limits(params.limits, list(unbounded(iv.Interval(axis.lo, axis.hi) for axis in cells)))
            if reached[-1].path:  # the input is applied at the samples of a hold too
                on_path = self.between_samples | (params.holds[:, None, None] > 1)
                chosen &= self.limits(params.limits, list(unbounded(reached[-1].path))) | ~on_path

        def ranges(box: iv.Boxes, proof: Reached, measured: Array | bool) -> _Ranges:
            errors = [jnp.where(measured, axis.error, 0) for axis in cells]
            box = [iv.add(x, iv.Interval(-error, error)) for x, error in zip(box, errors)]
            return self._ranges(params, box, proof, own, chosen)

        blocks = [ranges(reached[0].end, reached[0], True)]
        if reached[-1].path:
            # The samples within a hold are measured too, and the hold is void if one may be off the grid.
            lasts = params.holds[:, None, None] > 1
            end, path = blocks[0], ranges(reached[-1].path, reached[-1], lasts)
            blocks = [end._replace(reason=jnp.where((end.reason == 0) & lasts, path.reason, end.reason)), path]
        channels = [x for block in blocks for x in block.channels()]
        tiles: list[Array] = [x.astype(self.dtype).reshape(-1, x.shape[-1] // _bits.WORD, _bits.WORD) for x in channels]
        return jnp.stack([x.transpose(1, 0, 2) for x in tiles], axis=1)

    def _ranges(
        self, params: Params, box: iv.Boxes, proof: Reached, own: list[Array], chosen: Array | bool
    ) -> "_Ranges":
        firsts, widths, inside, defined = zip(*map(index_range, self.kinds, params.axes, box, proof.stops, own))
        finite = functools.reduce(jnp.logical_and, defined)
        reason = jnp.where(chosen, Disabled.LEFT_GRID, Disabled.NOT_SELECTED)
        reason = jnp.where(finite | proof.escaped | jnp.logical_not(proof.possible), reason, Disabled.NOT_FINITE)
        enabled = functools.reduce(jnp.logical_and, inside, finite & chosen)
        return _Ranges(firsts, widths, pinned(jnp.where(enabled, 0.0, reason)))


def cells_of(axes: tuple[AxisData, ...], numbers: Array) -> list[Cells]:
    """The cells with these numbers, as one batch: on the host, if the numbers are there."""

    def on(axis: AxisData) -> Cells:
        if isinstance(numbers, np.ndarray):
            places = np.asarray(numbers.reshape(1, -1) // axis.stride % axis.room, int)
            return Cells._make(values[places] for values in axis.cells)
        index = numbers.reshape(1, -1) // jnp.asarray(axis.stride, jnp.int32) % jnp.asarray(axis.room, jnp.int32)
        return pinned(Cells._make(jnp.asarray(values).at[index].get(mode="clip") for values in axis.cells))

    return list(map(on, axes))


def kernel_for(
    setting: Setting,
    prepared: list[Prepared],
    selector: tuple[Selector, Selection] | None,
    limits: tuple[Limits, LimitNumbers] | None,
    room: Shape,
    shifts: bool,
) -> tuple[Kernel, Params]:
    """With `shifts`, one cell stands for all along each uniform axis that the plant ignores."""
    test, test_numbers = limits or (None, None)
    grid, axes = setting.grid, list(setting.grid.axes)
    relative = [shifts and can_shift(setting, i) and not (test and test.reads[i]) for i in range(grid.ndim)]
    follows = [bool(axis.open) and can_follow(setting.plant, setting.hybrid, i) for i, axis in enumerate(axes)]
    kinds = [AxisKind(x.uniform, x.periodic, relative[i], x.open_ends, follows[i]) for i, x in enumerate(axes)]
    if setting.space.actings:
        axes.insert(0, setting.space.cells.axes[0])
        kinds.insert(0, AxisKind(uniform=True, periodic=False, relative=False))
    core = [1 if kind.relative else size for kind, size in zip(kinds, room)]
    data = [
        AxisData.of(axis, cells, kind.relative, math.prod(core[i + 1 :]), core[i])
        for i, (axis, cells, kind) in enumerate(zip(axes, starts(setting, relative), kinds))
    ]
    propagators, numbers, lengths, _ = zip(*prepared)
    select, selection = selector or (None, None)
    dtype, holds = np.int16 if max(room) < 2**14 else np.int32, np.array(setting.holds, np.int32)
    kernel = Kernel(tuple(kinds), propagators, select, dtype, len(holds), test, setting.between_samples)
    return kernel, Params(tuple(data), numbers, selection, holds, np.searchsorted(lengths[0], holds), test_numbers)


class _Ranges(NamedTuple):
    firsts: tuple[Array, ...]
    widths: tuple[Array, ...]
    reason: Array  # 0, or why the pair is disabled

    def channels(self) -> list[Array]:
        first, *others = *self.firsts, *self.widths
        enabled = self.reason == 0
        return [as_int32(jnp.where(enabled, first, self.reason)), *(as_int32(jnp.where(enabled, x, 0)) for x in others)]
