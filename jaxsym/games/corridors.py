"""Paths in a corridor that is one box of cells. A path keeps to it if its ends do, so no mask need be searched."""

import math

import numpy as np

from jaxsym._types import Choices, Integers, Mask
from jaxsym.abstraction.interface import Block, Boxes


def keeping_to_box(boxes: Boxes, corridor: Mask) -> Choices | None:
    """The pairs in the explored `corridor` whose paths lie in it. Both arrays have the shape `layout.room`.

    None if it is no box, or if no axis is relative: the table is then too large to read on the host.
    """
    layout, n = boxes.layout, corridor.ndim
    if not any(layout.relative) or (spans := _spans(corridor)) is None:
        return None
    if any(wraps and stop - start < size for wraps, size, (start, stop) in zip(layout.periodic, layout.shape, spans)):
        return None
    core = boxes.core(corridor, Block.PATH)[: math.prod(layout.core)].reshape(*layout.core, 2 * n, -1)
    allowed = _packed(core[..., n, :] > 0) * corridor[..., None]
    for axis in np.flatnonzero(np.logical_not(layout.periodic)):
        first, width, (start, stop) = core[..., axis, :], core[..., n + axis, :], spans[axis]
        least, most = start - first, stop - first - width  # by which the path can be shifted
        shifts = range(layout.room[axis] if layout.relative[axis] else 1)
        allowed &= np.concatenate([_packed((least <= shift) & (shift <= most)) for shift in shifts], axis)
    return allowed


def _spans(cells: Mask) -> list[tuple[int, int]] | None:
    """The start and the stop on each axis, if the `cells` are a box."""
    others = [tuple(np.delete(range(cells.ndim), axis)) for axis in range(cells.ndim)]
    met: list[Integers] = [np.flatnonzero(cells.any(axis=axes)) for axes in others]
    spans = [(int(places[0]), int(places[-1]) + 1) for places in met if places.size]
    return spans if spans and cells[tuple(slice(*span) for span in spans)].all() else None


def _packed(passing: Mask) -> Choices:
    return np.packbits(passing, axis=-1, bitorder="little")
