"""An axis cut at the faces of boxes, so that any combination of them is classified exactly."""

from collections.abc import Hashable

import numpy as np

from jaxsym._types import Floats, Integers, Mask
from jaxsym.geometry import arcs
from jaxsym.geometry.axes import Axis


class Cuts:
    """One axis, cut at the boxes' faces into points (odd pieces) and the gaps around them (even).

    `boxes` has each box's bounds on this axis. A `margin` within the share `slack` of a cell counts as rounding.
    """

    def __init__(self, axis: Axis, boxes: dict[Hashable, tuple[float, float]], margin: float, slack: float) -> None:
        if axis.periodic:
            margin = min(margin, axis.hi - axis.lo)  # that much already reaches all round
        margins = np.where(margin <= 1.001 * slack * axis.widths, 0.0, margin)  # so small a one is rounding
        lo, hi = axis.widened(margins)
        faces = np.unique([lo, hi])
        copies = {}
        for box, ends in boxes.items():
            bounds = arcs.copies(axis, *ends, margin) if axis.periodic else np.array([ends])
            above = np.searchsorted(faces, bounds).clip(1, faces.size - 1)
            width = axis.widths[(np.searchsorted(axis.edges, bounds) - 1).clip(0, axis.cells - 1)]
            with np.errstate(invalid="ignore"):  # past an open end, a face is infinite
                nearest = np.where(faces[above] - bounds < bounds - faces[above - 1], faces[above], faces[above - 1])
                is_on_face = np.abs(nearest - bounds) <= np.minimum(axis.rounding, 1e-6 * width)
            copies[box] = np.where(is_on_face, nearest, bounds)
        self._points = np.unique(np.concatenate(list(copies.values())))
        self.pieces = 2 * self._points.size + 1
        self._first, self._last = self._piece(lo), self._piece(hi)
        every = np.arange(self.pieces)
        self.covered = {
            box: np.any((self._piece(rows[:, :1]) <= every) & (every <= self._piece(rows[:, 1:])), axis=0)
            for box, rows in copies.items()
        }

    def _piece(self, x: Floats) -> Integers:
        return np.searchsorted(self._points, x, "left") + np.searchsorted(self._points, x, "right")

    def any_in_cell(self, found: Mask, index: int) -> Mask:
        """Turn axis `index` of `found` from pieces into cells."""
        ranges, range_of_cell = np.unique(self._first * self.pieces + self._last, return_inverse=True)
        parts = [found.take(range(r // self.pieces, r % self.pieces + 1), index).any(index) for r in ranges]
        return np.stack(parts, index).take(range_of_cell, index)
