"""One axis of a grid: logarithmic, uniform, or with explicit edges."""

from __future__ import annotations

import functools
import math
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._types import Floats
from jaxsym.geometry.quantizer import LogQuantizer

EPS = float(np.finfo(np.float64).eps)
# Edges within this many roundings of evenly spaced ones count as uniform.
UNIFORM_ROUNDINGS = 8
_MOST_CELLS = 2**25

Open: TypeAlias = bool | Literal["lo", "hi"]


class Axis:
    """One axis of a grid, with cells between edges of your own. `uniform_axis` and `log_axis` make the usual ones.

    - `edges`: rising numbers, from one end of the axis to the other.
    - `periodic`: if true, the last edge is the first one again, as for an angle.
    - `center`: a state on an edge belongs to the cell nearer this. With no centre, it belongs to the cell above.
    - `open`: "lo", "hi", or True for both. To leave the grid is to lose, except through such an end.

    It has `.lo`, `.hi`, `.edges`, `.widths`, `.midpoints`, and the number of `.cells`.
    """

    quantizer: LogQuantizer | None = None  # set on the axes that `log_axis` makes
    max_width: float | None = None  # at which the cells of such an axis stop growing
    open: Open = False

    def __init__(
        self, edges: ArrayLike, periodic: bool = False, center: float | None = None, open: Open = False
    ) -> None:
        values = _checks.floats("edges", edges)
        if values.ndim != 1 or values.size < 2:
            raise ValueError(f"edges must be a list of at least two numbers, but got shape {values.shape}.")
        if not np.isfinite(values).all() or not (np.diff(values) > 0).all():
            raise ValueError("edges must be finite and strictly increasing. Sort them and drop repeats.")
        self.edges = _checks.frozen(values)
        self.periodic = bool(periodic)
        self.center = None if center is None else _checks.number("center", center)
        self.lo, self.hi = float(values[0]), float(values[-1])
        self.cells = values.size - 1
        if not isinstance(open, bool | np.bool_ | str) or open not in (False, True, "lo", "hi"):
            raise ValueError(f"open must be False, True, 'lo' or 'hi', but got {open!r:.80}.")
        if open and periodic:
            raise ValueError("A periodic axis has no end that could be open. Leave out periodic or open.")
        self.open = open if isinstance(open, str) else bool(open)

    @property
    def open_ends(self) -> tuple[bool, bool]:
        return self.open in (True, "lo"), self.open in (True, "hi")

    @property
    def faces(self) -> tuple[Floats, Floats]:
        """The least and the greatest state of each cell."""
        return self.edges[:-1], self.edges[1:]

    def widened(self, margin: Floats | float) -> tuple[Floats, Floats]:
        """The `faces`, moved out by `margin`."""
        return self.faces[0] - margin, self.faces[1] + margin

    @property
    def plain(self) -> Axis:
        """An axis whose cells are bounded intervals, for drawing and sampling. Most axes are that themselves."""
        return self

    @property
    def measures(self) -> Floats:
        """What each cell counts for in a volume."""
        return self.widths

    @property
    def rounding(self) -> float:
        """Two states that are this near are the same but for rounding."""
        return 16 * EPS * self.scale

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def midpoints(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def levels(self) -> Floats:
        """The quantizer's level of each cell; the midpoint of a cell that is not the quantizer's."""
        if self.quantizer is None or self.center is None:
            return self.midpoints
        offsets = np.asarray(self.quantizer(self.midpoints - self.center))
        if self.max_width is None:
            return self.center + offsets
        natural_widths = np.abs(offsets) * (self.quantizer.ratio - 1) / (1 + self.quantizer.eta)
        return np.where(natural_widths > self.max_width, self.midpoints, self.center + offsets)

    @property
    def scale(self) -> float:
        return max(abs(self.lo), abs(self.hi))

    @functools.cached_property
    def uniform(self) -> bool:
        error = np.abs(self.edges - np.linspace(self.lo, self.hi, self.cells + 1)).max()
        return self.quantizer is None and bool(error <= UNIFORM_ROUNDINGS * EPS * self.scale)

    @functools.cached_property
    def thresholds(self) -> Floats:
        """The least float of each cell, then the least float above the axis."""
        owned_below = self.edges > (np.inf if self.center is None else self.center)
        owned_below[0], owned_below[-1] = False, not self.periodic
        return _checks.frozen(np.where(owned_below, np.nextafter(self.edges, np.inf), self.edges))

    def split(self, cells: ArrayLike | None = None, parts: int = 2, logarithmic: bool = False) -> Axis:
        """The axis with some cells split, and every other edge kept.

        - `cells`: which to split, as indices or a mask. By default all.
        - `parts`: into how many.
        - `logarithmic`: put the new edges in equal ratios of their distance from the centre, and not at equal steps. A
          cell that holds the centre has no such ratio, and is split evenly.
        """
        parts = _checks.count("parts", parts)
        try:
            chosen = np.arange(self.cells)[slice(None) if cells is None else np.asarray(cells).tolist()]
        except IndexError:
            raise ValueError(f"cells must be indices below {self.cells}, or a mask of that length.") from None
        chosen = np.unique(chosen)
        _refuse_huge(self.cells + chosen.size * (parts - 1), "Use fewer parts.")
        lo, hi, shares = self.edges[chosen, None], self.edges[chosen + 1, None], np.arange(1, parts) / parts
        added = lo + (hi - lo) * shares
        if logarithmic:
            center = self.center or 0.0
            apart = ((lo > center) | (hi < center))[:, 0]
            near, far = lo[apart] - center, hi[apart] - center
            added[apart] = center + near * (far / near) ** shares
        return Axis(np.union1d(self.edges, added), self.periodic, self.center, self.open)

    def __repr__(self) -> str:
        kind = "uniform" if self.uniform else "explicit"
        if self.quantizer is not None:
            kind = f"logarithmic, eta={self.quantizer.eta:g}, deadzone={self.quantizer.deadzone:g}"
        if self.max_width is not None:
            kind += f", max_width={self.max_width:g}"
        if self.open:
            kind += f", open={self.open!r}"
        return f"Axis([{self.lo:g}, {self.hi:g}], {self.cells:,} cells, {kind}{', periodic' if self.periodic else ''})"


def _refuse_huge(cells: float, fix: str) -> None:
    if cells > _MOST_CELLS:
        raise _checks.TooLargeError(
            f"This axis would have {cells:.3g} cells, and its edges alone would need "
            f"{_checks.in_bytes(8 * cells)} of memory. The limit is {_MOST_CELLS:,} cells per axis. {fix}"
        )


def uniform_axis(lo: float, hi: float, cells: int, periodic: bool = False, open: Open = False) -> Axis:
    """An axis of equal cells. A state on an edge belongs to the cell above it.

    - `lo`, `hi`: the ends.
    - `cells`: how many there are.
    - `periodic`: if true, `hi` is `lo` again, as for an angle. `f` must then repeat along the axis.
    - `open`: "lo", "hi", or True for both. To leave the grid is to lose, except through such an end.

    >>> import jaxsym as js
    >>> js.uniform_axis(-1, 1, 4).edges.tolist()
    [-1.0, -0.5, 0.0, 0.5, 1.0]
    """
    lo, hi = _checks.span(lo, hi)
    cells = _checks.count("cells", cells)
    _refuse_huge(cells, "Use fewer cells.")
    return Axis(np.linspace(lo, hi, cells + 1), periodic, open=open)


def log_axis(
    lo: float,
    hi: float,
    eta: float,
    deadzone: float,
    center: float = 0.0,
    max_width: float | None = None,
    open: Open = False,
) -> Axis:
    """An axis whose cells grow with their distance from a centre. Use it for precision near one point.

    - `lo`, `hi`: the ends, at which the cells are cut off.
    - `eta`: between 0 and 1. Each cell is `(1 + eta) / (1 - eta)` times as wide as the one before, so a smaller `eta`
      gives more cells.
    - `deadzone`: the middle cell is `center - deadzone` to `center + deadzone`.
    - `center`: the point of precision. A state on an edge belongs to the cell nearer to it.
    - `max_width`: outside the dead zone, cells stop growing at this width. A sweep over `eta` keeps it.
    - `open`: "lo", "hi", or True for both. To leave the grid is to lose, except through such an end.

    >>> import jaxsym as js
    >>> js.log_axis(-1, 1, eta=1 / 3, deadzone=0.25).edges.round(3).tolist()
    [-1.0, -0.5, -0.25, 0.25, 0.5, 1.0]
    """
    lo, hi = _checks.span(lo, hi)
    center = _checks.number("center", center)
    quantizer = LogQuantizer(eta, deadzone)
    reach = max(abs(lo - center), abs(hi - center), quantizer.deadzone)
    rungs = (math.log(reach) - math.log(quantizer.deadzone)) / math.log1p(2 * quantizer.theta)
    _refuse_huge(2 * rungs, "Raise eta or the dead zone.")
    distances = quantizer.deadzone * quantizer.ratio ** np.arange(math.ceil(rungs) + 1.0)
    if max_width is not None:
        max_width = _checks.positive("max_width", max_width)
        distances = _capped(distances, max_width, reach)
    inner = np.concatenate([center - distances[::-1], center + distances])
    if not (np.diff(inner) > 0).all():
        raise ValueError(f"deadzone and eta give cells too small for float64 at center={center:g}. Raise them.")
    # An edge that misses lo or hi by rounding alone would leave a sliver of a cell.
    rounding = EPS * (4 * (rungs + 4) * np.abs(inner - center) + abs(center))
    axis = Axis([lo, *inner[(inner > lo + rounding) & (inner < hi - rounding)], hi], center=center, open=open)
    axis.quantizer, axis.max_width = quantizer, max_width
    return axis


def _capped(distances: Floats, max_width: float, reach: float) -> Floats:
    """The rising `distances` up to the first gap above `max_width`, and from there to `reach` in steps of that."""
    kept = distances[: 1 + np.count_nonzero(np.diff(distances) <= max_width)]
    steps = max(reach - kept[-1], 0) / max_width
    _refuse_huge(2 * steps, "Raise max_width.")
    return np.append(kept, kept[-1] + max_width * np.arange(1, math.ceil(steps) + 1))


def input_grid(*channels: ArrayLike) -> Floats:
    """The inputs of a plant with several channels: every combination of their values.

    `channels` has a list of values for each. The result has one row per input, and its last column changes fastest.

    >>> import jaxsym as js
    >>> js.input_grid([-1, 1], [0, 5]).tolist()
    [[-1.0, 0.0], [-1.0, 5.0], [1.0, 0.0], [1.0, 5.0]]
    """
    values = [np.atleast_1d(_checks.floats("a channel", channel)) for channel in channels]
    if not values or any(v.ndim > 1 or not v.size or not np.isfinite(v).all() for v in values):
        raise ValueError("Give a flat list of finite values for each channel: input_grid([-1, 0, 1], [0, 5]).")
    return np.stack(np.meshgrid(*values, indexing="ij"), axis=-1).reshape(-1, len(values))


def log_inputs(lo: float, hi: float, eta: float, deadzone: float, center: float = 0.0) -> Floats:
    """Values for one channel that lie close together near `center`, as the small cells of a `log_axis` need.

    They run from `lo` to `hi`. The two nearest to the centre are `deadzone` from it, and each further one is `(1 + eta)
    / (1 - eta)` times as far. The centre is one of them.
    """
    return np.union1d(log_axis(lo, hi, eta, deadzone, center).edges, np.clip(center, lo, hi))
