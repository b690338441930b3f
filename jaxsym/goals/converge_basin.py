"""Models of a plant under its local law, on grids that zoom in on the region where that law is proved."""

import math

import numpy as np

from jaxsym._types import Floats, Mask
from jaxsym.abstraction.model import Model
from jaxsym.bounds.validated import Validated
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.grid import Grid
from jaxsym.goals.converge_law import LocalLaw, as_modelled
from jaxsym.plants.actuator import LONGEST_HOLD

_LEAST_CELLS, _MOST_PARTS = 10_000, 8  # a smaller grid has its cells split
_ZOOM = 4
_LENGTHS, _AFFORDABLE_HOLD, _AFFORDABLE_PERIODS = 5, 128, 4_000_000  # the last is summed over the cells


def stages(model: Model, law: LocalLaw) -> list[Model]:
    """Each has one command, the law. A game on the first leads to the proved region, and one on the next to its wins.

    A slow loop needs long holds to close in on the point, so it does that on a few cells of its own.
    """
    grid, inner = model.grid, _box_in_region(law, model.measurement_error)
    parts = int(np.clip((_LEAST_CELLS / grid.size) ** (1 / grid.ndim), 1, _MOST_PARTS))
    split = Grid(_split(axis, parts) for axis in grid.axes)
    zoomed = Grid(_zoomed(axis, *place) for axis, *place in zip(split.axes, law.point, inner))
    if 3 * law.slowest <= _affordable(zoomed):
        return [_looped(model, law, zoomed, 3 * law.slowest)]
    few = Grid(_thinned(axis, *place) for axis, *place in zip(zoomed.axes, law.point, inner))
    return [
        _looped(model, law, few, 6 * law.slowest),
        _looped(model, law, split, min(3 * law.slowest, _affordable(split))),
    ]


def core(law: LocalLaw, grid: Grid, error: Floats) -> Mask:
    """The cells in the proved region, with every state that can be measured in them."""
    lo, hi = grid.bounds(np.moveaxis(np.indices(grid.shape), 0, -1))
    rounding = 1e-14 * (np.abs(lo) + np.abs(hi) + np.where(grid.periodic, grid.hi - grid.lo, 0))
    return law.proof.norm(law.offset(lo / 2 + hi / 2), (hi - lo) / 2 + error + rounding) <= law.size


def covered(cells: Mask, grid: Grid, other: Grid) -> Mask:
    """The cells of the `other` grid that lie wholly within these `cells`. Both grids have the same ends."""
    for i, (ours, theirs) in enumerate(zip(grid.edges, other.edges)):
        first, beyond = np.searchsorted(ours, theirs[:-1], side="right") - 1, np.searchsorted(ours, theirs[1:])
        missing = np.insert(np.cumsum(~cells, axis=i, dtype=np.int32), 0, 0, axis=i)
        cells = missing.take(beyond, axis=i) == missing.take(first, axis=i)
    return cells


def _affordable(grid: Grid) -> int:
    return 2 ** int(math.log2(max(_AFFORDABLE_HOLD, _AFFORDABLE_PERIODS / grid.size)))


def _looped(model: Model, law: LocalLaw, grid: Grid, periods: float) -> Model:
    longest = min(2 ** math.ceil(math.log2(max(periods, 2**_LENGTHS / 2))), LONGEST_HOLD)
    return Model(
        as_modelled(model),
        grid,
        np.zeros(1),
        model.tau,
        model.bound if isinstance(model.bound, Validated) else None,
        model.measurement_error,
        holds=[longest >> k for k in range(_LENGTHS)],
        between_samples=model.between_samples,
        feedback=law,
        memory=model.memory,
        devices=list(model.table.layout.placement.devices),
    )


def _box_in_region(law: LocalLaw, error: Floats) -> Floats:
    """Half-widths, with an equal share of the norm from each axis."""
    n = len(error)
    shape = 1 / law.proof.norm(np.zeros((n, n)), np.eye(n))
    room = max(law.size - float(law.proof.norm(np.zeros(n), error)), 0)
    return shape * (0.99 * room / law.proof.norm(np.zeros(n), shape))


def _split(axis: Axis, parts: int) -> Axis:
    starts = axis.edges[:-1, None] + axis.widths[:, None] * np.arange(parts) / parts
    return Axis(np.union1d(starts, axis.hi), axis.periodic)


def _distances(axis: Axis, point: float, sign: int) -> Floats:
    distances = sign * (axis.edges - point)
    return distances % (axis.hi - axis.lo) if axis.periodic else distances


def _zoomed(axis: Axis, point: float, inner: float) -> Axis:
    """With edges that lead down to `point +- inner`, where the axis has none near."""
    edges, side = axis.edges, axis.hi - axis.lo
    for sign in (-1, 1) if inner > 0 else ():
        distances = _distances(axis, point, sign)
        if ((distances > inner / 2) & (distances <= inner)).any():
            continue
        gap = distances[distances > inner].min(initial=side)
        added = point + sign * inner * _ZOOM ** np.arange(max(1, round(math.log(gap / inner, _ZOOM))))
        added = axis.lo + (added - axis.lo) % side if axis.periodic else added
        edges = np.union1d(edges, added[(added > axis.lo) & (added < axis.hi)])
    return Axis(edges, axis.periodic)


def _thinned(axis: Axis, point: float, inner: float) -> Axis:
    """With few edges: from half the way to the axis's end, each is about half as far from the point as the last."""
    kept = [0, axis.cells]
    for sign in -1, 1:
        distances = _distances(axis, point, sign)
        least = distances[(distances > 0) & (distances <= 1.001 * inner)].max(initial=0)
        most = 0.55 * distances.max() / (2 if axis.periodic else 1)
        for k in np.argsort(-distances):
            if 0 < distances[k] == least or least < distances[k] <= most:
                kept.append(int(k))
                most = 0.55 * distances[k]
    return Axis(axis.edges[np.unique(kept)], axis.periodic)
