"""The space just outside a grid, as thin grids. A set that touches one sticks out."""

from collections.abc import Iterator

import numpy as np

from jaxsym._types import Floats
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.finite import FiniteAxis
from jaxsym.geometry.grid import Grid


def shells(grid: Grid, margin: Floats, corners: list[Floats]) -> Iterator[Grid]:
    """One grid beyond each face, from `margin` within it. They run on past all `corners`, to find a piece far off."""
    surroundings = [_extended(axis, [corner[i] for corner in corners]) for i, axis in enumerate(grid.axes)]
    for i, axis in enumerate(grid.axes):
        if axis.periodic or i in grid.finite:  # no state lies beyond these
            continue
        reach = 1e-9 * (axis.hi - axis.lo)  # a set that ends on the grid's face is on the grid
        edges = surroundings[i].edges
        below = [*edges[edges < axis.lo - 2 * reach], axis.lo - 2 * reach, axis.lo - reach + margin[i]]
        above = [axis.hi + reach - margin[i], axis.hi + 2 * reach, *edges[edges > axis.hi + 2 * reach]]
        for shell in (Axis(below), Axis(above)):
            yield Grid(shell if j == i else other for j, other in enumerate(surroundings))


def _extended(axis: Axis, faces: list[float]) -> Axis:
    if axis.periodic or isinstance(axis, FiniteAxis) or not faces:
        return axis
    finite = [face for face in faces if abs(face) < 1e300]
    far = 2 * max([axis.scale, *map(abs, finite)])
    outside = [face for face in finite if not axis.lo <= face <= axis.hi]
    return Axis(np.union1d(axis.edges, [-far, *outside, far]))
