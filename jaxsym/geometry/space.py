"""The cells that games are played on: the user's, one more past each open end, and a copy for each acting input."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._types import Floats, Mask
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.finite import finite_axis
from jaxsym.geometry.grid import Grid


class UnboundedAxis(Axis):
    """An `inner` axis, and an outer cell for all that lies past each of its open ends.

    An outer cell starts `overhang` beyond the end, and its neighbour reaches that far. So a state that is measured in
    it truly is past the end.
    """

    def __init__(self, inner: Axis, overhang: float) -> None:
        self.inner, self.overhang, (below, above) = inner, overhang, inner.open_ends
        edges = inner.edges.copy()
        edges[[0, -1]] += -below * overhang, above * overhang
        self.bounded = Axis(edges, center=inner.center, open=inner.open) if overhang else inner
        self.edges = _checks.frozen(self._around(edges, -np.inf, np.inf))
        self.lo, self.hi, self.cells = float(self.edges[0]), float(self.edges[-1]), len(self.edges) - 1
        self.periodic, self.center = False, inner.center

    def _around(self, values: Floats, first: float, last: float) -> Floats:
        below, above = self.inner.open_ends
        return np.concatenate([[first] * below, values, [last] * above])

    @property
    def faces(self) -> tuple[Floats, Floats]:
        """The ends of the bounded axis belong to it, and not to the outer cells."""
        (lo, hi), edges = self.bounded.faces, self.bounded.edges
        before, after = np.nextafter(edges[[0, -1]], [-np.inf, np.inf])
        return self._around(lo, -np.inf, after), self._around(hi, before, np.inf)

    @functools.cached_property
    def plain(self) -> Axis:
        lo, hi = self.bounded.lo, self.bounded.hi
        return Axis(self._around(self.bounded.edges, 2 * lo - hi, 2 * hi - lo))

    @property
    def widths(self) -> Floats:
        """These only scale tolerances, so an outer cell has its neighbour's."""
        widths = self.bounded.widths
        return self._around(widths, widths[0], widths[-1])

    @property
    def scale(self) -> float:
        return self.bounded.scale

    @functools.cached_property
    def thresholds(self) -> Floats:
        return _checks.frozen(self._around(self.bounded.thresholds, -np.inf, np.inf))

    def padded(self, mask: Mask, whole: bool) -> Mask:
        """From a mask of the inner cells on its first axis: the cells that lie `whole` in it, or that touch it."""
        below, above = map(int, self.inner.open_ends)
        mask = np.pad(mask, [(below, above), *[(0, 0)] * (mask.ndim - 1)])
        if whole and self.overhang:
            mask[[1] * below + [-2] * above] = False
        return mask


class Space:
    """Tables have its `shape`. With `actings` inputs that can be acting, their first axis says which one is.

    `extended` is the user's `grid` with the outer cells, and `cells` is that with the first axis too.
    """

    def __init__(self, grid: Grid, overhang: ArrayLike | None = None, actings: int = 0) -> None:
        self.grid, self.actings = grid, actings
        self.overhang = _checks.per_axis("overhang", overhang, grid.ndim)
        axes = [UnboundedAxis(axis, size) if axis.open else axis for axis, size in zip(grid.axes, self.overhang)]
        self.extended = Grid(axes) if grid.is_open else grid
        self.cells = Grid([finite_axis(range(actings)), *axes]) if actings else self.extended
        self.shape, self.periodic, self.size = self.cells.shape, self.cells.periodic, self.cells.size
        self.is_grid = self.shape == grid.shape
        self.offsets = np.array([int(axis.open_ends[0]) for axis in grid.axes])  # of the user's first cell
        self._own = tuple(slice(first, first + size) for first, size in zip(self.offsets, grid.shape))

    @classmethod
    def of(cls, grid: Grid, measurement_error: Floats, actings: int = 0) -> "Space":
        overhang = [
            1.001 * e + axis.rounding if axis.open and e else 0 for axis, e in zip(grid.axes, measurement_error)
        ]
        return cls(grid, overhang, actings)

    def own(self, table: np.ndarray, acting: int = 0) -> np.ndarray:
        """The part of a table that is over the user's grid, while this input is acting."""
        return (table[acting] if self.actings else table)[self._own]

    def anywhere(self, mask: Mask) -> Mask:
        """Over the user's grid: the cells that are in `mask` for some acting input."""
        return (np.asarray(mask.any(axis=0)) if self.actings else mask)[self._own]

    def spread(self, mask: Mask) -> Mask:
        """From a mask over the user's grid or the `extended` one: those cells, whichever input is acting."""
        if mask.shape != self.extended.shape:
            mask, inner = np.zeros(self.extended.shape, bool), mask
            mask[self._own] = inner
        return np.repeat(mask[None], self.actings, axis=0) if self.actings else mask

    def name(self, number: int) -> str:
        """A cell by its row-major number, in the user's indices."""
        index = np.array(np.unravel_index(number, self.shape))
        acting = f" while input {index[0]} acts" if self.actings else ""
        return f"{(index[-self.grid.ndim :] - self.offsets).tolist()}{acting}"
