"""On one axis: where each cell starts from, and the range of cells that an interval meets."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.bounds.interface import Cells
from jaxsym.bounds.starts import doubt_of
from jaxsym.bounds.stops import Stops
from jaxsym.enclosures import intervals as iv
from jaxsym.geometry.axes import EPS, Axis
from jaxsym.programs.points import pinned


class AxisKind(NamedTuple):
    uniform: bool
    periodic: bool
    relative: bool  # the plant ignores this axis: one cell stands for all, and indices are offsets from it
    open_ends: tuple[bool, bool] = (False, False)  # past each, there is an outer cell
    follows_outer: bool = False  # whether an outer cell's box is that of its face, made unbounded


class AxisData(NamedTuple):
    """What the kernel needs of an axis. Tables are padded, so that grids of like size share compiled code."""

    cells: Cells
    edges: Array  # twice around, on a periodic axis
    size: Array | int  # the number of cells
    first: Array | float
    last: Array | float
    density: Array | float  # cells per unit length
    doubt: Array | float  # how far the edges may be from evenly spaced ones
    ladder: Array | None  # see `ladder_of`
    stride: Array | int  # a cell's index on this axis is `number // stride % room`
    room: Array | int

    @classmethod
    def of(cls, axis: Axis, cells: Cells, relative: bool, stride: int, room: int) -> "AxisData":
        """A finite state is proved to be at a listed value, so its index is that of the nearest: of `axis.plain`."""
        doubt, axis = doubt_of(axis), axis.plain
        length = axis.hi - axis.lo
        edges = np.array([-0.5, 0.5]) * (length / axis.cells) if relative else axis.edges
        cells = Cells._make(_padded(x, room) for x in cells)
        searched = np.concatenate([edges[:-1], edges + length]) if axis.periodic else edges
        searched = _padded(np.append(searched, np.inf), 1 if relative else 2 * room + 2)
        return cls(
            cells, searched, axis.cells, edges[0], axis.hi, axis.cells / length, doubt, ladder_of(axis), stride, room
        )


def ladder_of(axis: Axis) -> np.ndarray | None:
    """The numbers for `_position`, if the axis is logarithmic and they place each inner edge well."""
    if axis.quantizer is None or axis.cells < 2:
        return None
    ladder = np.array([axis.center, 1 / axis.quantizer.deadzone, 1 / np.log(axis.quantizer.ratio), 0])
    misplaced = np.arange(1, axis.cells) - _position(np, ladder, axis.edges[1:-1])
    ladder[-1] = misplaced[0]
    return ladder if np.ptp(misplaced) < 0.1 else None


def _position(xp: ModuleType, ladder: Array, x: Array) -> Array:
    """A rising function of `x` that is about k at edge k."""
    center, scale, rate, offset = ladder
    y = (x - center) * scale
    return offset + xp.sign(y) * (xp.minimum(xp.abs(y), 1) / 2 + xp.log(xp.maximum(xp.abs(y), 1)) * rate)


def _padded(values: Array, room: int) -> np.ndarray:
    size = 256
    while size < max(len(values), room):
        size *= 4
    return np.pad(values, (0, size - len(values)), "edge")


def as_int32(x: Array) -> Array:
    """Whole float64 numbers as int32, read off their bits: XLA's own conversion does not vectorise."""
    return lax.bitcast_convert_type(x + 1.5 * 2.0**52, jnp.int64).astype(jnp.int32)


class IndexRange(NamedTuple):
    first: Array  # the first cell that an interval meets, as a float
    width: Array  # how many it meets
    inside: Array | bool  # it stays on the axis
    finite: Array  # or else the rest means nothing


def index_range(kind: AxisKind, axis: AxisData, box: iv.Interval, stops: Stops, own: Array) -> IndexRange:
    """`own` is the cell that the `box` started from."""
    (lo, hi), count, start = box, axis.size, own
    if kind.periodic:
        period = axis.last - axis.first
        doubt = axis.doubt + 8 * EPS * iv.magnitude(box)
        turns = pinned(jnp.floor((lo - 2 * doubt - axis.first) / period))
        lo, hi, start = lo - turns * period - doubt, hi - turns * period + doubt, own - turns * count
    if kind.uniform:
        scaled = iv.outward(
            (lo - axis.first - axis.doubt) * axis.density, (hi - axis.first + axis.doubt) * axis.density
        )
        first, last = pinned(jax.tree.map(jnp.floor, scaled))
    elif axis.ladder is not None:
        first, last = pinned([_cell_by_logarithm(axis, axis.ladder, end) for end in (lo, hi)])
    else:
        first, last = pinned([_edges_below(axis.edges, end).astype(end.dtype) for end in (lo, hi)])
    # The indices are stored, and the box may have to be worked out again.
    finite = jnp.isfinite(last - first if kind.uniform else box.hi - box.lo)
    first, last = (_stopped(end, stops, start, count) for end in (first, last))
    if stops.still is not None:
        first, last = (jnp.where(stops.still, own, end) for end in (first, last))
    width = last - first + 1
    if kind.periodic:
        whole = (width >= count) | (first < -1) | (first > count) | (box.hi - box.lo >= period)
        if stops.still is not None:
            whole &= ~stops.still
        first = jnp.where(first < 0, first + count, jnp.where(first == count, 0, first))
        return IndexRange(jnp.where(whole, 0, first), jnp.where(whole, count, width), True, finite)
    if any(kind.open_ends):
        return IndexRange(*_with_outer_cells(kind, first, last, own, count), finite)
    inside = (first > -count if kind.relative else first >= 0) & (last < count) & (width <= count)
    return IndexRange(first, width, inside, finite)


def _with_outer_cells(
    kind: AxisKind, first: Array, last: Array, own: Array, count: Array | int
) -> tuple[Array, Array, Array]:
    """The same for an axis with an open end. An outer cell's box goes on outward for ever."""
    below, above = kind.open_ends
    inside = ((first >= 0) | below) & ((last < count) | above) & (((own >= 0) & (own < count)) | kind.follows_outer)
    first, last = (jnp.clip(end, -1, count) for end in (first, last))
    first, last = jnp.where(own < 0, -1, first), jnp.where(own < count, last, count)
    return first + int(below), last - first + 1, inside


def with_outer_reach(kind: AxisKind, axis: AxisData, own: Array, box: iv.Interval) -> iv.Interval:
    """`box`, which goes on outward for ever if it is that of an outer cell's face."""
    if not any(kind.open_ends):
        return box
    return iv.Interval(jnp.where(own < 0, -jnp.inf, box.lo), jnp.where(own < axis.size, box.hi, jnp.inf))


def _stopped(index: Array, stops: Stops, own: Array, count: Array | int) -> Array:
    for proved, limit, nearest in (
        (stops.floor, 0, jnp.maximum),
        (stops.ceiling, count - 1, jnp.minimum),
        (stops.never_falls, own, jnp.maximum),
        (stops.never_rises, own, jnp.minimum),
    ):
        if proved is not None:
            index = jnp.where(proved, nearest(index, limit), index)
    return index


def _cell_by_logarithm(axis: AxisData, ladder: Array, x: Array) -> Array:
    """The logarithm finds the nearest inner edge, and the edge itself decides the side."""
    nearest = pinned(jnp.clip(jnp.floor(_position(jnp, ladder, x) + 0.5), 1, axis.size - 1))
    cell = nearest - (x < jnp.asarray(axis.edges).at[as_int32(nearest)].get(mode="clip"))
    return jnp.where(x < axis.first, -1, jnp.where(x < axis.last, cell, axis.size))


def _edges_below(edges: Array, x: Array) -> Array:
    """The number of the last edge that is at most `x`, by a binary search without branches."""
    index = jnp.zeros(x.shape, jnp.int32)
    for bit in reversed(range(len(edges).bit_length() - 1)):
        trial = index + (1 << bit)
        index = jnp.where(
            jnp.asarray(edges).at[trial].get(mode="promise_in_bounds", wrap_negative_indices=False) <= x, trial, index
        )
    return jnp.where(x < edges[0], -1, index)
