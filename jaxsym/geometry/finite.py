"""An axis for a state that takes only listed values: a mode, a gear, a counter, a clock."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._types import Floats
from jaxsym.geometry.axes import Axis


class FiniteAxis(Axis):
    """Each value is a cell of no width. The `edges` lie halfway between them, and half a gap beyond the outer ones.

    `lo` is the first value. `hi` is the last, or on a periodic axis the first one again, a turn later.
    """

    def __init__(self, values: ArrayLike, periodic: bool = False) -> None:
        self.values = _checks.frozen(_checked(values))
        gaps = np.diff(self.values) if len(self.values) > 1 else np.ones(1)
        middles = self.values[:-1] / 2 + self.values[1:] / 2
        super().__init__([self.values[0] - gaps[0] / 2, *middles, self.values[-1] + gaps[-1] / 2], periodic)
        self.lo, self.hi = float(self.values[0]), float(self.values[-1] + periodic * gaps.mean())
        if periodic and np.ptp(gaps) > self.rounding:
            raise ValueError(
                "A periodic finite axis needs evenly spaced values, since the first follows the last by one more step. "
                "Make them in float64, as step * np.arange(count)."
            )

    @property
    def faces(self) -> tuple[Floats, Floats]:
        return self.values, self.values

    def widened(self, margin: Floats | float) -> tuple[Floats, Floats]:
        lo, hi = super().widened(margin)
        return (lo, hi) if self.periodic else (np.maximum(lo, self.lo), np.minimum(hi, self.hi))

    @functools.cached_property
    def plain(self) -> Axis:
        return Axis(self.edges, self.periodic)

    @property
    def measures(self) -> Floats:
        return np.ones(self.cells)

    @property
    def midpoints(self) -> Floats:
        return self.values

    @property
    def rounding(self) -> float:
        """A successor this near to a value is that value."""
        return 1e-9 * float(self.widths.min()) + super().rounding

    @property
    def reading(self) -> Floats:
        """For each value, how near a measurement must be to be read as it. That may be in float32, or a long sum."""
        gap = float(np.diff(self.values).min(initial=self.widths.min()))
        sizes = np.full(self.cells, self.scale) if self.periodic else np.abs(self.values)  # wrapping rounds them all
        return np.minimum(1e-4 * gap + 2 * float(np.finfo(np.float32).eps) * sizes, gap / 4)

    @functools.cached_property
    def uniform(self) -> bool:
        return self.plain.uniform

    @functools.cached_property
    def thresholds(self) -> Floats:
        return self.plain.thresholds

    def is_listed(self, x: Floats) -> np.ndarray:
        """Whether each number is one of the values, but for rounding. On a periodic axis, in any turn."""
        start = self.edges[0]
        with np.errstate(invalid="ignore"):
            x = start + (x - start) % (self.hi - self.lo) if self.periodic else x
        return np.abs(x - self.values[np.searchsorted(self.edges[1:-1], x)]) <= self.rounding

    def split(self, cells: ArrayLike | None = None, parts: int = 2, logarithmic: bool = False) -> Axis:
        raise ValueError("A finite axis has values, and no intervals to split. Make another with finite_axis.")

    def __repr__(self) -> str:
        shown = [f"{value:g}" for value in self.values]
        shown = shown if len(shown) <= 6 else [*shown[:3], "...", shown[-1]]
        return f"finite_axis([{', '.join(shown)}]{', periodic=True' if self.periodic else ''})"


def _checked(given: ArrayLike) -> Floats:
    values = _checks.floats("values", given)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"values must be a flat list of finite numbers, such as [0, 1, 2], but got {given!r:.80}.")
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"values must not repeat, but {distinct[counts.argmax()]:g} does. List each value once.")
    if (is_tiny := np.diff(distinct) <= 1e-11 * np.abs(distinct).max()).any():
        raise ValueError(f"values has two that repeat but for rounding, near {distinct[is_tiny.argmax()]:g}.")
    if not np.array_equal(values, distinct):
        raise ValueError("values must rise, since arrays over the grid have them in that order. Sort them.")
    return values


def finite_axis(values: ArrayLike, periodic: bool = False) -> Axis:
    """An axis for a state that takes only some values: a mode, a gear, a counter or a clock.

    - `values`: rising numbers, which the axis keeps as `.values`.
    - `periodic`: if true, the first value follows the last, as in a timetable. They must then be evenly spaced.

    A mode has the rate 0 in `f`, and changes in `System(..., jump=)`. A clock has the rate 1, and its values are `tau`
    apart.

    >>> import numpy as np, jaxsym as js
    >>> js.finite_axis(0.25 * np.arange(4), periodic=True)
    finite_axis([0, 0.25, 0.5, 0.75], periodic=True)
    """
    return FiniteAxis(values, periodic)
