"""Sets of states, and the cells that lie inside them or touch them."""

from __future__ import annotations

import abc
import functools
import inspect
import itertools
import math
import traceback
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks, _corrections
from jaxsym._types import Array, Floats, Mask
from jaxsym.geometry import arcs
from jaxsym.geometry.cuts import Cuts
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.overhang import shells
from jaxsym.geometry.space import UnboundedAxis

# The share of a cell's width by which every box is widened against rounding.
SLACK = 1e-10
_MOST_PIECES = 2**24


class Set(abc.ABC):
    """A set of states. Sets combine with `&`, `|` and `~`."""

    __array_ufunc__ = None  # so that `mask & box` reaches __rand__

    def inside(self, grid: Grid, margin: ArrayLike | None = None) -> Mask:
        """A mask of the cells of `grid` that lie wholly in the set, even if they are widened by `margin`."""
        self.check(grid)
        return self._cells(grid, _checks.per_axis("margin", margin, grid.ndim), whole=True)

    def touching(self, grid: Grid, margin: ArrayLike | None = None) -> Mask:
        """A mask of the cells of `grid` that may share a point with the set, once they are widened by `margin`."""
        self.check(grid)
        return self._cells(grid, _checks.per_axis("margin", margin, grid.ndim), whole=False)

    def overhangs(self, grid: Grid, margin: Floats) -> bool:
        """Whether the set may come within `margin` of leaving the grid."""
        if self.has_masks:
            return _overhangs_by_parts(self, grid, margin, negated=False)
        boxes = [leaf for leaf in self.leaves() if isinstance(leaf, Box)]
        corners = [corner for box in boxes for corner in (box.lo, box.hi)] if boxes == self.leaves() else []
        if any(self.touching(shell).any() for shell in shells(grid, margin, corners)):
            return True
        parts = self.parts if isinstance(self, Union) else [self] if isinstance(self, Box) else []
        return any(not part.touching(grid).any() for part in parts)

    @abc.abstractmethod
    def contains(self, grid: Grid, x: ArrayLike, tolerance: ArrayLike = 0.0) -> Mask:
        """Whether the set holds each of the states `x` (..., n). No set holds a NaN.

        This tests states and not cells: `grid` says which axes are periodic or finite. A positive `tolerance` (one
        number, or one per axis) grows the set, and a negative one shrinks it. The parts of a combination grow or shrink
        one by one.
        """

    def _query(self, grid: Grid, x: ArrayLike, tolerance: ArrayLike) -> tuple[Floats, Floats]:
        """The arguments of `contains`, checked: wrapped states, and one tolerance per axis."""
        signed = _checks.floats("tolerance", tolerance)
        growth = np.copysign(_checks.per_axis("tolerance", np.abs(signed), grid.ndim), signed)
        growth[list(grid.finite)] = 0  # a listed value is never in doubt
        return grid.wrap(x), growth

    @abc.abstractmethod
    def _cells(self, grid: Grid, margin: Floats, whole: bool) -> Mask: ...

    @abc.abstractmethod
    def check(self, grid: Grid) -> None:
        """Raise a ValueError if the set cannot be laid on `grid`."""

    @abc.abstractmethod
    def depth(self, grid: Grid, x: Array, radius: Array) -> Array:
        """Roughly how far the boxes `x +- radius` are inside, in sides of the domain; negative outside.

        A differentiable estimate for tuning, never used for a guarantee.
        """

    def leaves(self) -> list[Set]:
        return [self]

    @property
    def has_masks(self) -> bool:
        return any(isinstance(leaf, CellMask) for leaf in self.leaves())

    def __and__(self, other: Set | ArrayLike) -> Set:
        return _joined(Intersection, self, as_set(other))

    def __or__(self, other: Set | ArrayLike) -> Set:
        return _joined(Union, self, as_set(other))

    def __invert__(self) -> Set:
        return Complement(self)

    __rand__, __ror__ = __and__, __or__


def _as_corners(ranges: Floats) -> str:
    """The caller's line with these (n, 2) ranges as corners."""
    if ranges.ndim not in (1, 2) or ranges.shape[-1] != 2:
        return _corrections.shown("", "Box([-1, -2], [1, 2])")
    frame = next(frame for frame in inspect.stack(0) if frame.filename != __file__)
    column = frame.positions.col_offset if frame.positions else None
    caller = traceback.FrameSummary(frame.filename, frame.lineno, frame.function, colno=column)
    return _corrections.shown(_corrections.with_corners(caller, *ranges.reshape(-1, 2).T.tolist()))


def _if_ranges(first: Floats, second: Floats) -> str:
    if len(first) != 2 or first[0] > first[1] or second[0] > second[1]:
        return ""
    return f" If these are one range per axis, give the two corners instead.{_as_corners(np.array([first, second]))}"


class Box(Set):
    """The set of states from the corner `lo` to the corner `hi`, its faces included.

    Each corner has one entry per axis. For no bound, use `-np.inf` or `np.inf`. `more` only catches a common mistake,
    which is to give one range per axis.

    On a periodic axis, an infinite bound means that end of the axis, and the seam belongs to both ends. To cross the
    seam, let `hi` run past it. Unclear bounds are refused there, such as `Box(5, inf)` or `Box(-1e9, 0)` on `[-pi,
    pi]`.

    Sets combine with `&`, `|` and `~`. A boolean array of `grid.shape` is a set too. It may have length 1 on the axes
    that it does not depend on, as in `walls[:, :, None]`.

    A cell counts as safe, or as a target, only if it lies wholly inside the set. It counts as an obstacle if it so much
    as touches the set. A bound within 16 roundings of a cell's edge counts as on that edge.

    >>> import jaxsym as js
    >>> grid, box = js.Grid([js.uniform_axis(0, 4, 4)]), js.Box([0.5], [2.5])
    >>> box.inside(grid).tolist(), box.touching(grid).tolist()
    ([False, True, False, False], [True, True, True, False])
    """

    def __init__(self, lo: ArrayLike, hi: ArrayLike | None = None, *more: ArrayLike) -> None:
        if hi is None or more:
            ranges = _checks.floats("A box", lo if hi is None else [lo, hi, *more])
            raise TypeError(f"A Box takes two corners, lo and hi, and not one range per axis.{_as_corners(ranges)}")
        self.lo = _checks.frozen(np.atleast_1d(_checks.floats("lo", lo)))
        self.hi = _checks.frozen(np.atleast_1d(_checks.floats("hi", hi)))
        if self.lo.ndim != 1 or self.lo.shape != self.hi.shape:
            raise ValueError(f"lo and hi need one entry per axis, but have shapes {self.lo.shape}, {self.hi.shape}.")
        if np.isnan(self.lo).any() or np.isnan(self.hi).any():
            raise ValueError("lo and hi must not hold NaN. For no bound on an axis, use -np.inf or np.inf.")
        if (self.lo > self.hi).any():
            raise ValueError(
                f"lo is above hi on axis {np.argmax(self.lo > self.hi)}. Swap the bounds; to cross the seam "
                f"of a periodic axis, let hi run past it.{_if_ranges(self.lo, self.hi)}"
            )

    def check(self, grid: Grid) -> None:
        if self.lo.size != grid.ndim:
            raise ValueError(
                f"{self!r} has dimension {self.lo.size}, but the grid has {grid.ndim} axes. "
                "Give lo and hi one entry per axis."
            )
        for i, axis in enumerate(grid.axes):
            if axis.periodic and (doubt := arcs.ambiguity(axis, self.lo[i], self.hi[i])):
                raise ValueError(f"{self!r} is unclear on axis {i}, periodic on [{axis.lo:g}, {axis.hi:g}]: {doubt}")

    def contains(self, grid: Grid, x: ArrayLike, tolerance: ArrayLike = 0.0) -> Mask:
        self.check(grid)
        states, growth = self._query(grid, x, tolerance)
        held = np.all(np.isfinite(states), axis=-1)
        for i, axis in enumerate(grid.axes):
            if i in grid.finite:  # as for its cells
                growth[i] = axis.rounding
            if axis.periodic:
                held &= arcs.holds(axis, self.lo[i], self.hi[i], states[..., i], growth[i])
            else:
                held &= (self.lo[i] - growth[i] <= states[..., i]) & (states[..., i] <= self.hi[i] + growth[i])
        return held

    def _cells(self, grid: Grid, margin: Floats, whole: bool) -> Mask:
        return _by_pieces(self, _cuts([self], grid, margin), whole)

    def depth(self, grid: Grid, x: Array, radius: Array) -> Array:
        side = grid.hi - grid.lo
        # No cell crosses the end of an axis, so a face there is as good as far away.
        lo = np.where(self.lo > grid.lo, self.lo, grid.lo - 2 * side)
        hi = np.where(self.hi < grid.hi, self.hi, grid.hi + 2 * side)
        for i in np.flatnonzero(grid.periodic):
            lo[i], hi[i] = arcs.arc(grid.axes[i], self.lo[i], self.hi[i])
            if lo[i] == -np.inf:
                lo[i], hi[i] = -2 * side[i], 2 * side[i]
        offset = x - (lo + hi) / 2
        offset = jnp.where(np.array(grid.periodic), offset - side * jnp.round(offset / side), offset)
        return jnp.min(((hi - lo) / 2 - jnp.abs(offset) - radius) / side, axis=-1)

    def __repr__(self) -> str:
        lo, hi = (", ".join(f"{value:g}" for value in bound) for bound in (self.lo, self.hi))
        return f"Box([{lo}], [{hi}])"


class Combination(Set):
    def __init__(self, *parts: Set) -> None:
        self.parts = list(parts)

    @abc.abstractmethod
    def combine(self, masks: Iterable[Mask]) -> Mask:
        """Where the set holds, given where each of its parts does."""

    def check(self, grid: Grid) -> None:
        for part in self.parts:
            part.check(grid)

    def leaves(self) -> list[Set]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    def contains(self, grid: Grid, x: ArrayLike, tolerance: ArrayLike = 0.0) -> Mask:
        return self.combine(part.contains(grid, x, tolerance) for part in self.parts)

    def _cells(self, grid: Grid, margin: Floats, whole: bool) -> Mask:
        boxes = [leaf for leaf in self.leaves() if isinstance(leaf, Box)]
        if len(boxes) == len(self.leaves()):
            cuts = _cuts(boxes, grid, margin)
            if len(boxes) == 1 or math.prod(cut.pieces for cut in cuts) <= _MOST_PIECES:
                return _by_pieces(self, cuts, whole)
        if isinstance(self, Complement):  # a cell is inside it if it does not touch the part
            whole = not whole
        return self.combine(part.inside(grid, margin) if whole else part.touching(grid, margin) for part in self.parts)

    def _listing(self, sign: str) -> str:
        shown = [repr(part) for part in self.parts[:2]]
        if len(self.parts) > 2:
            shown.append(f"{len(self.parts) - 2} more")
        return f"({f' {sign} '.join(shown)})"


class Intersection(Combination):
    def combine(self, masks: Iterable[Mask]) -> Mask:
        return functools.reduce(np.logical_and, masks)

    def depth(self, grid: Grid, x: Array, radius: Array) -> Array:
        return functools.reduce(jnp.minimum, (part.depth(grid, x, radius) for part in self.parts))

    def __repr__(self) -> str:
        return self._listing("&")


class Union(Combination):
    def combine(self, masks: Iterable[Mask]) -> Mask:
        return functools.reduce(np.logical_or, masks)

    def depth(self, grid: Grid, x: Array, radius: Array) -> Array:
        return functools.reduce(jnp.maximum, (part.depth(grid, x, radius) for part in self.parts))

    def __repr__(self) -> str:
        return self._listing("|")


class Complement(Combination):
    def combine(self, masks: Iterable[Mask]) -> Mask:
        (mask,) = masks
        return ~mask

    def contains(self, grid: Grid, x: ArrayLike, tolerance: ArrayLike = 0.0) -> Mask:
        states, growth = self._query(grid, x, tolerance)
        return ~self.parts[0].contains(grid, states, -growth) & np.isfinite(states).all(axis=-1)

    def depth(self, grid: Grid, x: Array, radius: Array) -> Array:
        return -self.parts[0].depth(grid, x, -radius)

    def __repr__(self) -> str:
        return f"~{self.parts[0]!r}"


class Beyond(Complement):
    """The states past an open end of a grid."""

    def __init__(self, grid: Grid) -> None:
        if not grid.is_open:
            raise ValueError(
                "grid.beyond is the set of states past an open end, and this grid has none. Open one, as in "
                "uniform_axis(lo, hi, cells, open='hi')."
            )
        below, above = np.array([axis.open_ends for axis in grid.axes]).T
        super().__init__(Box(np.where(below, grid.lo, -np.inf), np.where(above, grid.hi, np.inf)))

    def __repr__(self) -> str:
        return "grid.beyond"


def _overhangs_by_parts(region: Set, grid: Grid, margin: Floats, negated: bool) -> bool:
    """A mask cannot be laid on the surroundings. Neither it nor its complement ever overhangs."""
    if not region.has_masks:
        return (~region if negated else region).overhangs(grid, margin)
    if isinstance(region, Complement):
        return _overhangs_by_parts(region.parts[0], grid, margin, not negated)
    if isinstance(region, Union | Intersection):
        found = (_overhangs_by_parts(part, grid, margin, negated) for part in region.parts)
        return any(found) if isinstance(region, Intersection if negated else Union) else all(found)
    return False


def _joined(kind: type[Combination], *regions: Set) -> Set:
    """Flattened, so that a union of a thousand walls is not a thousand calls deep."""
    return kind(*(part for region in regions for part in (region.parts if isinstance(region, kind) else [region])))


def _cuts(boxes: list[Box], grid: Grid, margin: Floats) -> list[Cuts]:
    return [
        Cuts(axis, {box: (box.lo[i], box.hi[i]) for box in boxes}, margin[i], SLACK) for i, axis in enumerate(grid.axes)
    ]


def _by_pieces(region: Set, cuts: list[Cuts], whole: bool) -> Mask:
    """The boxes' faces cut space into pieces, each in the set or out of it. So a union is judged exactly."""

    def pieces(part: Set) -> Mask:
        if isinstance(part, Combination):
            return part.combine(map(pieces, part.parts))
        return functools.reduce(np.logical_and.outer, [cut.covered[part] for cut in cuts])

    found = ~pieces(region) if whole else pieces(region)  # a cell is inside if it meets no piece outside
    for i, cut in enumerate(cuts):
        found = cut.any_in_cell(found, i)
    return ~found if whole else found


class CellMask(Set):
    """Cells named one by one. No margin applies: the mask speaks of the cell that is measured.

    Along an axis on which the mask has length 1, it is the same for every cell.
    Along any other, it holds no state past an open end.
    """

    def __init__(self, mask: Mask) -> None:
        self.mask = _checks.frozen(np.array(mask))

    def check(self, grid: Grid) -> None:
        shape, grid = self.mask.shape, Grid(a.inner if isinstance(a, UnboundedAxis) else a for a in grid.axes)
        if len(shape) == grid.ndim and all(size in (1, cells) for size, cells in zip(shape, grid.shape)):
            return
        start = f"A set given as an array has shape {shape}, but the grid has shape {grid.shape}."
        ways = [
            f"mask = mask[{', '.join(':' if i in axes else 'None' for i in range(grid.ndim))}]"
            for axes in itertools.combinations(range(grid.ndim), len(shape))
            if all(size in (1, grid.shape[i]) for size, i in zip(shape, axes))
        ]
        if not ways:
            raise ValueError(f"{start} Make the array for this grid, or use Box or Sublevel, which fit any grid.")
        raise ValueError(
            f"{start} Say which axes it runs along, with None for each of the others."
            + _corrections.shown("\n# or: ".join(ways[:3]))
        )

    def contains(self, grid: Grid, x: ArrayLike, tolerance: ArrayLike = 0.0) -> Mask:
        self.check(grid)
        cells = grid.locate(self._query(grid, x, tolerance)[0])
        return self._laid(grid, whole=False)[tuple(np.moveaxis(cells, -1, 0))] & (cells >= 0).all(axis=-1)

    def _cells(self, grid: Grid, margin: Floats, whole: bool) -> Mask:
        return self.mask if self.mask.shape == grid.shape else self._laid(grid, whole).copy()

    def _laid(self, grid: Grid, whole: bool) -> Mask:
        mask = self.mask
        for i, axis in enumerate(grid.axes):
            if isinstance(axis, UnboundedAxis) and mask.shape[i] == axis.inner.cells > 1:
                mask = np.moveaxis(axis.padded(np.moveaxis(mask, i, 0), whole), 0, i)
        return np.broadcast_to(mask, grid.shape)

    def depth(self, grid: Grid, x: Array, radius: Array) -> Array:
        raise ValueError("A set given as an array fits one grid only. Use Box or Sublevel to vary the grid.")

    def __repr__(self) -> str:
        kind = f" of a {' x '.join(map(str, self.mask.shape))} map" if 1 in self.mask.shape else ""
        return f"<{np.count_nonzero(self.mask):,} cells{kind}>"


def as_set(value: Set | ArrayLike, name: str = "A set") -> Set:
    if isinstance(value, Set):
        return value
    try:
        mask = np.asarray(value)
    except ValueError:
        mask = np.asarray(None)
    if mask.ndim and (mask.dtype == bool or (mask.dtype.kind in "iu" and np.isin(mask, (0, 1)).all())):
        return CellMask(mask.astype(bool, copy=False))
    raise ValueError(f"{name} must be a Box, a Sublevel or a boolean array of grid.shape, not {value!r:.80}.")
