"""Sets of states, and the cells that lie inside them or touch them."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym.geometry.axes import EPS, Axis
from jaxsym.geometry.grid import Grid

# The share of a cell's width by which every box is widened against rounding.
SLACK = 1e-10
_MOST_PIECES = 2**24


class Set(abc.ABC):
    """A set of states. Sets combine with `&`, `|` and `~`."""

    __array_ufunc__ = None  # so that `mask & box` reaches __rand__

    def inside(self, grid: Grid, margin: Any = None) -> np.ndarray:
        """The cells that, widened by `margin`, lie wholly in the set."""
        return self._select(grid, _checks.per_axis("margin", margin, grid.ndim), whole=True)

    def touching(self, grid: Grid, margin: Any = None) -> np.ndarray:
        """The cells that, widened by `margin`, may share a point with the set."""
        return self._select(grid, _checks.per_axis("margin", margin, grid.ndim), whole=False)

    def overhangs(self, grid: Grid, margin: np.ndarray) -> bool:
        """Whether the set may come within `margin` of leaving the grid. A mask never does."""
        if self.has_masks:
            return False
        for i, axis in enumerate(grid.axes):
            reach = 1e-9 * (axis.hi - axis.lo)  # a set that ends on the grid's face is on the grid
            for side, face in ((-1, axis.lo), (1, axis.hi)):
                shell = Axis(np.sort(face + side * np.array([reach - margin[i], 2 * reach])))
                beyond = Grid(shell if j == i else other for j, other in enumerate(grid.axes))
                if not axis.periodic and self.touching(beyond).any():
                    return True
        boxes = [self] if isinstance(self, Box) else self.parts if isinstance(self, _Either) else []
        return any(not part.touching(grid).any() for part in boxes)

    def _select(self, grid: Grid, margin: np.ndarray, whole: bool) -> np.ndarray:
        self.check(grid)
        return self._cells(grid, margin, whole)

    @abc.abstractmethod
    def _cells(self, grid: Grid, margin: np.ndarray, whole: bool) -> np.ndarray: ...

    @abc.abstractmethod
    def check(self, grid: Grid) -> None:
        """Raise a ValueError if the set cannot be laid on `grid`."""

    @abc.abstractmethod
    def depth(self, grid: Grid, x: Any, radius: Any) -> Any:
        """Roughly how far the boxes `x +- radius` are inside, in sides of the domain; negative outside.

        A differentiable estimate for tuning, never used for a guarantee.
        """

    def leaves(self) -> list["Set"]:
        return [self]

    @property
    def has_masks(self) -> bool:
        return any(isinstance(leaf, CellMask) for leaf in self.leaves())

    def __and__(self, other: Any) -> "Set":
        return _Both(self, as_set(other))

    def __or__(self, other: Any) -> "Set":
        return _Either(self, as_set(other))

    def __invert__(self) -> "Set":
        return _Complement(self)

    __rand__, __ror__ = __and__, __or__


class _Algebraic(Set):
    """A box, or a combination of sets."""

    def _cells(self, grid: Grid, margin: np.ndarray, whole: bool) -> np.ndarray:
        boxes = [leaf for leaf in self.leaves() if isinstance(leaf, Box)]
        if len(boxes) == len(self.leaves()):
            # The boxes' faces cut space into pieces that are each in the set or out of it. So a cell
            # that only a union covers is found, though no single box holds it.
            cuts = [_Cuts(axis, i, boxes, margin[i]) for i, axis in enumerate(grid.axes)]
            if len(boxes) == 1 or math.prod(cut.pieces for cut in cuts) <= _MOST_PIECES:
                found = self._pieces(cuts) != whole
                for i, cut in enumerate(cuts):
                    found = cut.any_in_cell(found, i)
                return found != whole
        return self._combine(lambda part, flip: part._cells(grid, margin, whole != flip))

    def _pieces(self, cuts: list["_Cuts"]) -> np.ndarray:
        return self._combine(lambda part, flip: part._pieces(cuts))

    def _combine(self, of: Callable[[Any, bool], np.ndarray]) -> np.ndarray:
        raise NotImplementedError


class Box(_Algebraic):
    """The closed box from `lo` to `hi`. Bounds may be infinite, or run past the seam of a periodic axis."""

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo = _checks.frozen(np.atleast_1d(_checks.floats("lo", lo)))
        self.hi = _checks.frozen(np.atleast_1d(_checks.floats("hi", hi)))
        if self.lo.ndim != 1 or self.lo.shape != self.hi.shape:
            raise ValueError(f"lo and hi need one entry an axis, but have shapes {self.lo.shape}, {self.hi.shape}.")
        if np.isnan(self.lo).any() or np.isnan(self.hi).any():
            raise ValueError("lo and hi must not hold NaN. For no bound on an axis, use -np.inf or np.inf.")
        if (self.lo > self.hi).any():
            raise ValueError(
                f"lo is above hi on axis {np.argmax(self.lo > self.hi)}. Swap the bounds; to cross the seam "
                "of a periodic axis, let hi run past it."
            )

    def check(self, grid: Grid) -> None:
        if self.lo.size != grid.ndim:
            raise ValueError(
                f"{self!r} has dimension {self.lo.size}, but the grid has {grid.ndim} axes. "
                "Give lo and hi one entry an axis."
            )

    def _pieces(self, cuts: list["_Cuts"]) -> np.ndarray:
        covered: list[Any] = [cut.covered[self] for cut in cuts]
        return functools.reduce(np.logical_and.outer, covered)

    def depth(self, grid: Grid, x: Any, radius: Any) -> Any:
        side = grid.hi - grid.lo
        # No cell crosses the end of an axis, so a face there is as good as far away.
        lo = np.where(np.array(grid.periodic) | (self.lo > grid.lo), self.lo, grid.lo - 2 * side)
        hi = np.where(np.array(grid.periodic) | (self.hi < grid.hi), self.hi, grid.hi + 2 * side)
        circle = np.array(grid.periodic) & (hi - lo >= side)
        lo, hi = np.where(circle, -2 * side, lo), np.where(circle, 2 * side, hi)
        offset = x - (lo + hi) / 2
        offset = jnp.where(np.array(grid.periodic), offset - side * jnp.round(offset / side), offset)
        return jnp.min(((hi - lo) / 2 - jnp.abs(offset) - radius) / side, axis=-1)

    def __repr__(self) -> str:
        lo, hi = (", ".join(f"{value:g}" for value in bound) for bound in (self.lo, self.hi))
        return f"Box([{lo}], [{hi}])"


class _Cuts:
    """One axis, cut at the boxes' faces into points (odd pieces) and the gaps around them (even)."""

    def __init__(self, axis: Axis, index: int, boxes: list[Box], margin: float) -> None:
        margins = np.where(margin <= 1.001 * SLACK * axis.widths, 0.0, margin)  # so small a one is rounding
        lo, hi = axis.edges[:-1] - margins, axis.edges[1:] + margins
        faces = np.unique([lo, hi])
        tolerance = 16 * EPS * axis.scale
        copies = {}
        for box in boxes:
            bounds = _copies(axis, box.lo[index], box.hi[index], margin)
            above = np.searchsorted(faces, bounds).clip(1, faces.size - 1)
            nearest = np.where(faces[above] - bounds < bounds - faces[above - 1], faces[above], faces[above - 1])
            width = axis.widths[(np.searchsorted(axis.edges, bounds) - 1).clip(0, axis.cells - 1)]
            copies[box] = np.where(np.abs(nearest - bounds) <= np.minimum(tolerance, 1e-6 * width), nearest, bounds)
        self._points = np.unique(np.concatenate(list(copies.values())))
        self.pieces = 2 * self._points.size + 1
        self._first, self._last = self._piece(lo), self._piece(hi)
        every = np.arange(self.pieces)
        self.covered = {
            box: ((self._piece(ends[:, :1]) <= every) & (every <= self._piece(ends[:, 1:]))).any(axis=0)
            for box, ends in copies.items()
        }

    def _piece(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._points, x, "left") + np.searchsorted(self._points, x, "right")

    def any_in_cell(self, found: np.ndarray, index: int) -> np.ndarray:
        """Turn axis `index` of `found` from pieces into cells."""
        ranges, range_of_cell = np.unique(self._first * self.pieces + self._last, return_inverse=True)
        parts: list[Any] = [found.take(range(r // self.pieces, r % self.pieces + 1), index).any(index) for r in ranges]
        return np.stack(parts, index).take(range_of_cell, index)


def _copies(axis: Axis, lo: float, hi: float, margin: float) -> np.ndarray:
    """Rows (lo, hi): the interval, and on a periodic axis its copies that a cell could meet."""
    if not axis.periodic:
        return np.array([[lo, hi]])
    period = axis.hi - axis.lo
    if hi - lo >= period * (1 - 4 * EPS):
        return np.array([[-np.inf, np.inf]])
    turns = np.arange(np.floor((axis.lo - margin - hi) / period), np.ceil((axis.hi + margin - lo) / period) + 1)
    return np.array([lo, hi]) + period * turns[:, None]


class _Combination(_Algebraic):
    def __init__(self, *parts: Set) -> None:
        # Flattened, so that a union of a thousand walls is not a thousand calls deep.
        nested = (isinstance(part, _Combination) and type(part) is type(self) is not _Complement for part in parts)
        self.parts: list[Set] = [
            inner for part, same in zip(parts, nested) for inner in (vars(part)["parts"] if same else [part])
        ]

    def check(self, grid: Grid) -> None:
        for part in self.parts:
            part.check(grid)

    def leaves(self) -> list[Set]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    def _listing(self, sign: str) -> str:
        shown = [*map(repr, self.parts[:2]), *[f"{len(self.parts) - 2} more"] * (len(self.parts) > 2)]
        return f"({f' {sign} '.join(shown)})"


class _Both(_Combination):
    def _combine(self, of: Callable[[Any, bool], np.ndarray]) -> np.ndarray:
        return functools.reduce(np.logical_and, (of(part, False) for part in self.parts))

    def depth(self, grid: Grid, x: Any, radius: Any) -> Any:
        return functools.reduce(jnp.minimum, (part.depth(grid, x, radius) for part in self.parts))

    def __repr__(self) -> str:
        return self._listing("&")


class _Either(_Combination):
    def _combine(self, of: Callable[[Any, bool], np.ndarray]) -> np.ndarray:
        return functools.reduce(np.logical_or, (of(part, False) for part in self.parts))

    def depth(self, grid: Grid, x: Any, radius: Any) -> Any:
        return functools.reduce(jnp.maximum, (part.depth(grid, x, radius) for part in self.parts))

    def __repr__(self) -> str:
        return self._listing("|")


class _Complement(_Combination):
    def _combine(self, of: Callable[[Any, bool], np.ndarray]) -> np.ndarray:
        return ~of(self.parts[0], True)

    def depth(self, grid: Grid, x: Any, radius: Any) -> Any:
        return -self.parts[0].depth(grid, x, -radius)

    def __repr__(self) -> str:
        return f"~{self.parts[0]!r}"


class CellMask(Set):
    """Cells named one by one. No margin applies: the mask speaks of the cell that is measured."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = _checks.frozen(np.array(mask))

    def check(self, grid: Grid) -> None:
        if self.mask.shape != grid.shape:
            raise ValueError(
                f"A set given as an array has shape {self.mask.shape}, but the grid has shape {grid.shape}. "
                "Make the array for this grid, or use Box or Sublevel, which fit any grid."
            )

    def _cells(self, grid: Grid, margin: np.ndarray, whole: bool) -> np.ndarray:
        return self.mask

    def depth(self, grid: Grid, x: Any, radius: Any) -> Any:
        raise ValueError("A set given as an array fits one grid only. Use Box or Sublevel to vary the grid.")

    def __repr__(self) -> str:
        return f"<{np.count_nonzero(self.mask):,} cells>"


def as_set(value: Any, name: str = "A set") -> Set:
    if isinstance(value, Set):
        return value
    try:
        mask = np.asarray(value)
    except ValueError:
        mask = np.asarray(None)
    if mask.ndim and (mask.dtype == bool or (mask.dtype.kind in "iu" and np.isin(mask, (0, 1)).all())):
        return CellMask(mask.astype(bool, copy=False))
    raise ValueError(f"{name} must be a Box, a Sublevel or a boolean array of grid.shape, not {value!r:.80}.")
