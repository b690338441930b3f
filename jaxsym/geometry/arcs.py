"""What the two bounds of a box mean on a periodic axis: an arc, or the whole circle."""

import math

import numpy as np

from jaxsym._types import Floats, Mask
from jaxsym.geometry.axes import EPS, Axis
from jaxsym.geometry.finite import FiniteAxis

# Further out, rounding would move an arc noticeably as it is wrapped.
_MOST_TURNS = 1e5


def arc(axis: Axis, lo: float, hi: float) -> tuple[float, float]:
    """The ends of the arc, or (-inf, inf) for the whole circle. An infinite bound means that end of the axis."""
    start = axis.lo if lo == -math.inf else float(lo)
    end = axis.hi if hi == math.inf else float(hi)
    if end - start >= (axis.hi - axis.lo) * (1 - 4 * EPS):
        return -math.inf, math.inf
    if hi == math.inf and isinstance(axis, FiniteAxis):  # "from 2 on" must not take in the first value, at the seam
        end -= 2 * axis.rounding
    return start, end


def ambiguity(axis: Axis, lo: float, hi: float) -> str | None:
    """Why the bounds name no clear arc, and the fix. A guess could drop an obstacle or widen a safe set."""
    period, rounding = axis.hi - axis.lo, 16 * EPS * axis.scale
    if lo <= axis.lo + rounding and hi >= axis.hi - rounding:
        return None
    if (lo == -math.inf and hi < axis.lo) or (hi == math.inf and lo > axis.hi):
        return (
            "an infinite bound means that end of the axis, and the other bound lies beyond it. "
            "Put that bound between the axis's ends, or give two finite bounds."
        )
    overshoot = max(axis.lo - lo if math.isfinite(lo) else 0, hi - axis.hi if math.isfinite(hi) else 0)
    if overshoot > period and math.isfinite(lo) and math.isfinite(hi) and hi > lo + period + rounding:
        return (
            "the far bound winds round the whole circle, so the other bound would have no effect. "
            "Use -np.inf or np.inf for an end of the axis, and both for the whole circle."
        )
    if overshoot > _MOST_TURNS * period:
        return "the bounds lie too many turns away to be wrapped accurately. Give them near the axis."
    return None


def copies(axis: Axis, lo: float, hi: float, margin: float) -> Floats:
    """Rows (lo, hi): the arc, unrolled over every turn that a cell widened by `margin` could meet."""
    lo, hi = arc(axis, lo, hi)
    if lo == -math.inf:
        return np.array([[lo, hi]])
    period = axis.hi - axis.lo
    turns = np.arange(np.floor((axis.lo - margin - hi) / period), np.ceil((axis.hi + margin - lo) / period) + 1)
    return np.stack([_turned(axis, lo, turns), _turned(axis, hi, turns)], axis=-1)


def _turned(axis: Axis, bound: float, turns: Floats) -> Floats:
    period = axis.hi - axis.lo
    if bound not in (axis.lo, axis.hi):
        return bound + period * turns
    # Both ends are the seam. They must round alike, or two arcs that meet there would have a gap.
    seams = turns + 1 if bound == axis.hi else turns
    return np.where(seams == 1, axis.hi, axis.lo + period * seams)


def holds(axis: Axis, lo: float, hi: float, x: Floats, tolerance: float) -> Mask:
    """Whether the arc, longer by `tolerance` at each end, holds `x`, which lies between the axis's ends."""
    rows = copies(axis, lo, hi, 0.0)
    return np.any((rows[:, 0] - tolerance <= x[..., None]) & (x[..., None] <= rows[:, 1] + tolerance), axis=-1)
