"""The sets of a goal as things to draw: outlines in a plane, and bands along one axis."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from jaxsym._types import Floats, Mask
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Box, Set

_SAMPLES = 400
_MOST_PIECES = 2**20
Band = tuple[float, float]


class Sets(Protocol):
    @property
    def always(self) -> Set | None: ...
    @property
    def avoid(self) -> Set | None: ...
    @property
    def until(self) -> Set | None: ...
    @property
    def targets(self) -> Sequence[Set]: ...
    @property
    def named(self) -> Mapping[str, Set]: ...


class Goal(Protocol):
    """What a picture reads of a specification."""

    @property
    def promise(self) -> Sets: ...


def sets_of(spec: Goal) -> Sets:
    if not hasattr(spec, "promise"):
        raise TypeError(f"spec must be a specification such as problem.spec, but got {spec!r:.80}.")
    return spec.promise


def _faces(region: Set, grid: Grid, i: int) -> Floats:
    """The ends of axis `i`, and where the set's boxes start and stop between them."""
    axis = grid.axes[i]
    if i in grid.finite:
        return axis.edges
    faces = np.array([bound[i] for box in region.leaves() if isinstance(box, Box) for bound in (box.lo, box.hi)])
    faces = faces[np.isfinite(faces)]
    if axis.periodic:
        faces = axis.lo + (faces - axis.lo) % (axis.hi - axis.lo)
    return np.unique(np.clip([axis.lo, axis.hi, *faces], axis.lo, axis.hi))


def _middles(grid: Grid, i: int, edges: Floats) -> Floats:
    return grid.finite[i].values if i in grid.finite else (edges[:-1] + edges[1:]) / 2


def _held(region: Set, grid: Grid, values: Sequence[Floats]) -> Mask:
    return region.contains(grid, np.stack(np.meshgrid(*values, indexing="ij"), axis=-1))


def in_plane(region: Set, grid: Grid, shown: Sequence[int], through: Floats) -> tuple[list[Floats], Mask]:
    """The slice through a state, as tiles: their edges on each shown axis, and which of them the set holds."""
    edges = {}
    for i in shown:
        axis = grid.axes[i]
        edges[i] = _faces(region, grid, i)
        # As fine as the cells are, so that a logarithmic axis is sharp near its centre.
        if not (_only_boxes(region) or i in grid.finite):
            parts = max(1, _SAMPLES // axis.cells)
            fine = np.interp(np.arange(axis.cells * parts + 1) / parts, np.arange(axis.cells + 1), axis.edges)
            edges[i] = np.union1d(edges[i], fine)
    held = _held(
        region, grid, [_middles(grid, i, edges[i]) if i in edges else through[i : i + 1] for i in range(grid.ndim)]
    )
    held = np.moveaxis(held, shown, range(len(shown)))
    return list(edges.values()), held.reshape(held.shape[: len(shown)])


def border(x: Floats, y: Floats, held: Mask) -> Floats:
    """Segments (k, 2, 2) between the tiles that are held and those that are not."""
    padded = np.pad(held, 1)
    i, j = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    upright = np.stack([x[i], y[j], x[i], y[j + 1]], axis=-1)
    i, j = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    level = np.stack([x[i], y[j], x[i + 1], y[j]], axis=-1)
    return np.concatenate([upright, level]).reshape(-1, 2, 2)


def _only_boxes(region: Set) -> bool:
    return all(isinstance(leaf, Box) for leaf in region.leaves())


def bands(region: Set, grid: Grid, whatever_the_rest: bool) -> list[list[Band]]:
    """For each axis, the values that the set takes; or those that are in it whatever the other states are.

    They are exact for boxes. Other sets are read by cells: the first kind is rounded out, and the second in.
    """
    edges = [_faces(region, grid, i) for i in range(grid.ndim)]
    if _only_boxes(region) and math.prod(map(len, edges)) <= _MOST_PIECES:
        held = _held(region, grid, [_middles(grid, i, places) for i, places in enumerate(edges)])
    else:
        edges = [axis.edges for axis in grid.axes]
        held = region.inside(grid) if whatever_the_rest else region.touching(grid)
    found = []
    for i, places in enumerate(edges):
        others = tuple(k for k in range(grid.ndim) if k != i)
        along = held.all(axis=others) if whatever_the_rest else held.any(axis=others)
        changes = places[np.flatnonzero(np.diff(np.pad(along, 1)))]
        found.append(list(zip(changes[::2], changes[1::2])))
    return found
