"""The largest value in each of many index boxes, in NumPy alone. The games test boxes in quite another way."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

_BOXES_AT_ONCE = 2**15  # their arrays stay in the cache


def box_maxima(values: np.ndarray, periodic: Sequence[bool], first: np.ndarray, width: np.ndarray) -> np.ndarray:
    """For boxes (n, P) that are not empty. On a periodic axis a box may run past the last cell.

    Two windows whose length is a power of two cover any range. So the boxes are sorted by those lengths,
    the maxima over all such windows are found by doubling, and each box then takes 2^n look-ups.
    """
    maxima = np.empty(first.shape[1], values.dtype)
    if not len(maxima):
        return maxima
    if any(periodic):
        values = np.tile(values, [2 if wraps else 1 for wraps in periodic])
    strides = [math.prod(values.shape[axis + 1 :]) for axis in range(values.ndim)]
    level_of = np.array([max(size - 1, 1).bit_length() - 1 for size in range(int(width.max()) + 1)], np.uint8)
    counts = [int(level_of[sizes.max()]) + 1 for sizes in width]
    kinds = np.zeros(len(maxima), np.min_scalar_type(math.prod(counts)))
    for sizes, count in zip(width, counts):
        if count > 1:
            kinds = kinds * count + level_of.take(sizes)
    order = np.argsort(kinds, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(kinds, minlength=math.prod(counts)))])
    for kind, windows, lengths in _windows(values.ravel(), strides, counts, starts, 0, ()):
        for start in range(starts[kind], starts[kind + 1], _BOXES_AT_ONCE):
            boxes = order[start : min(start + _BOXES_AT_ONCE, starts[kind + 1])]
            corner = functools.reduce(np.add, (x.take(boxes) * np.intp(stride) for x, stride in zip(first, strides)))
            gaps = ((x.take(boxes) - length) * np.intp(stride) for x, length, stride in zip(width, lengths, strides))
            maxima[boxes] = _over_corners(windows, corner, [gap for gap in gaps if gap.any()])
    return maxima


def _windows(
    windows: np.ndarray, strides: list[int], counts: list[int], starts: np.ndarray, kind: int, lengths: tuple[int, ...]
) -> Iterator[tuple[int, np.ndarray, tuple[int, ...]]]:
    """Each kind of box that occurs, its windows and their lengths: from this `kind` on, with these first `lengths`."""
    axis = len(lengths)
    if axis == len(strides):
        yield kind, windows, lengths
        return
    step = math.prod(counts[axis + 1 :])
    for level, here in enumerate(range(kind, kind + step * counts[axis], step)):
        if starts[here] == starts[kind + step * counts[axis]]:
            return
        if level:
            shift = 2 ** (level - 1) * strides[axis]
            windows = np.maximum(windows[:-shift], windows[shift:])
        if starts[here] < starts[here + step]:
            yield from _windows(windows, strides, counts, starts, here, (*lengths, 2**level))


def exceeds(
    values: np.ndarray, periodic: Sequence[bool], boxes: np.ndarray, limits: np.ndarray | int
) -> np.ndarray | np.bool_:
    """Whether each of the `boxes` (2, n, P) holds a value above its limit."""
    if np.all(limits >= values.max()):
        return np.False_
    return box_maxima(values, periodic, *boxes) > limits


def _over_corners(windows: np.ndarray, corner: np.ndarray, gaps: list[np.ndarray]) -> np.ndarray:
    if not gaps:
        return windows.take(corner)
    return np.maximum(_over_corners(windows, corner, gaps[1:]), _over_corners(windows, corner + gaps[0], gaps[1:]))
