"""Interval rules for look-up tables. Their cost hardly depends on how many pieces a box meets."""

import functools
import itertools
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from jaxsym._arrays import xp
from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Boxes, Interval
from jaxsym.programs.pieces import Pieces, between
from jaxsym.programs.points import stored_on_cpu
from jaxsym.programs.tables import FARTHEST_KNOT

Span = tuple[Array, Array]  # the first and the last piece that an interval may meet


def _region(*operands: Interval | Pieces) -> Interval:
    box, table = _split(operands)
    firsts, lasts = zip(*_spans(table, box))
    return _where_known(box, Interval(table.region(firsts, box[0].lo.dtype), table.region(lasts, box[0].lo.dtype)))


def _lookup(*operands: Interval | Pieces) -> Interval:
    """The range over the pieces that the box meets, cut down by the mean-value form if it meets no jump."""
    (*box, region), table = _split(operands)
    dtype = box[0].lo.dtype.type
    table, slopes = _prepared(table)
    spans = _spans(table, box)
    whole = _range(table, spans, dtype)
    if not table.is_steps:
        center, value = _near_middle(table, box)
        for axis, slope in slopes.items():
            value = iv.add(value, iv.mul(_range(slope, spans, dtype), iv.sub(box[axis], center[axis])))
        whole = iv.cut(whole, Interval(*(xp.where(region.lo == region.hi, end, np.nan) for end in value)))
    return stored_on_cpu(_where_known(box, whole))


def _split(operands: Sequence[Interval | Pieces]) -> tuple[Boxes, Pieces]:
    table = operands[-1]
    assert isinstance(table, Pieces)
    return [Interval(*map(xp.asarray, x)) for x in operands if isinstance(x, Interval)], table


def _where_known(box: Boxes, value: Interval) -> Interval:
    known = functools.reduce(xp.logical_and, (x.lo <= x.hi for x in box))
    return Interval(*(xp.where(known, end, np.nan) for end in value))


@functools.lru_cache(maxsize=32)
def _prepared(table: Pieces) -> tuple[Pieces, dict[int, Pieces]]:
    """The table and its slopes. Where it extrapolates, it gets ever wider pieces, each with a finite range."""
    knots = list(table.knots)
    for axis, own in enumerate(knots):
        if table.is_endless(axis).any():
            own = own or (Fraction(0),)
            reach = [(own[-1] - own[0] or 1) * Fraction(4) ** power for power in range(-2, 5)]
            added = [knot for step in reach for knot in (own[0] - step, own[-1] + step) if abs(knot) < FARTHEST_KNOT]
            knots[axis] = tuple(sorted([*own, *added]))
    table = table.refined(knots, range(len(knots)))
    axes = [axis for axis in range(len(knots)) if 1 << axis in table.local[1]]
    return table, {axis: table.slope(axis) for axis in axes}


def _knots(table: Pieces, axis: int, dtype: type) -> Interval:
    return iv.narrow(*between(np.array(table.knots[axis], object)), dtype)


def _spans(table: Pieces, box: Boxes) -> list[Span]:
    spans = []
    for axis, x in enumerate(box):
        knots = _knots(table, axis, x.lo.dtype.type)
        spans.append((table.piece(axis, x.lo, np.asarray(knots.hi)), table.piece(axis, x.hi, np.asarray(knots.lo))))
    return spans


def _near_middle(table: Pieces, box: Boxes) -> tuple[Boxes, Interval]:
    """A point near the middle of the box that surely is on one piece or its border, and that piece's value there."""
    dtype, (origins, terms) = box[0].lo.dtype.type, table.local
    center, pieces, offsets = [], [], []
    for axis, x in enumerate(box):
        middle, knots = xp.clip(x.lo / 2 + x.hi / 2, x.lo, x.hi), _knots(table, axis, dtype)
        piece = table.piece(axis, middle, np.asarray(knots.hi))
        upper_ends = np.pad(np.repeat(knots.lo, 2), (0, 1), constant_values=np.inf).astype(dtype)
        center.append(Interval(xp.minimum(middle, xp.take(upper_ends, piece)), middle))
        offsets.append(iv.sub(center[-1], iv.point(xp.take(origins[axis].astype(dtype), piece))))
        pieces.append(piece)
    parts = []
    for bits, ends in terms.items():
        coefficient = Interval(*(xp.asarray(end)[tuple(pieces)] for end in iv.narrow(*ends, dtype)))
        parts.append(functools.reduce(iv.mul, [x for axis, x in enumerate(offsets) if bits >> axis & 1], coefficient))
    return center, functools.reduce(iv.add, parts)


@functools.lru_cache(maxsize=32)
def _windows(table: Pieces, dtype: type) -> np.ndarray:
    """The least value, and minus the greatest, in each window of pieces with sides that are powers of two.

    Each axis of the table becomes one that runs over the powers, and within each over where the window starts.
    """
    lo, hi = iv.narrow(*table.bounds, dtype)
    least = np.stack([lo, -hi], axis=-1)
    for axis, count in enumerate(table.defined.shape):
        levels = [least]
        for power in range(count.bit_length() - 1):
            later = np.minimum(np.arange(count) + 2**power, count - 1)
            levels.append(np.minimum(levels[-1], levels[-1].take(later, axis)))
        least = np.concatenate(levels, axis)
    return least


def _range(table: Pieces, spans: Sequence[Span], dtype: type) -> Interval:
    """Two windows an axis, which overlap, cover the pieces of a span."""
    places = []
    for (first, last), count in zip(spans, table.defined.shape):
        powers = np.array([max(length, 1).bit_length() - 1 for length in range(count + 1)], np.int32)
        last = xp.maximum(first, last)  # an undefined end counts no knots
        power = xp.take(powers, last - first + 1)
        places.append((power * count + first, power * count + last + 1 - (1 << power)))
    windows = xp.asarray(_windows(table, dtype))
    least = functools.reduce(xp.minimum, (windows[index] for index in itertools.product(*places)))
    return Interval(least[..., 0], -least[..., 1])


TABLE_OPS: dict[str, Callable[..., Interval]] = {"lookup": _lookup, "slope": _lookup, "region": _region}
