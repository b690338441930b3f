"""The safety filter: the point nearest to a wish, in the boxes around the allowed inputs.

formats/c_filter.py does the same arithmetic in the same order, so that C breaks every tie as this does.
"""

import dataclasses
import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxsym import _checks
from jaxsym._runtime import is_traced
from jaxsym._types import Array, Floats, Shape
from jaxsym.enclosures.signs import sum_below


def checked_wish(xp: ModuleType, wanted: ArrayLike, channels: int, batch: Shape) -> Array:
    """`wanted` as an array (..., m) of the type that the controller returns, broadcast against the states' `batch`."""
    wish = jnp.asarray(wanted) if is_traced(wanted) else _checks.floats("wanted", wanted)
    if wish.dtype.kind == "c":
        raise ValueError(f"wanted must be real numbers, but has type {wish.dtype}.")
    if xp is np and np.isnan(wish).any():
        raise ValueError("wanted holds NaN. Pass numbers, or leave wanted out to get the controller's own input.")
    given = wish.shape
    if channels == 1 and given in ((), batch):
        wish = wish[..., None]
    fits = all(1 in sizes or sizes[0] == sizes[1] for sizes in zip(wish.shape[-2::-1], batch[::-1]))
    if wish.shape[-1:] != (channels,) or not fits:
        each = f", or {(*batch, channels)} for one wish a state" if batch else ""
        raise ValueError(f"wanted must have shape ({channels},){each}, but got {given}.")
    with np.errstate(over="ignore"):
        wish = xp.asarray(wish, dtype=float)
    return xp.broadcast_to(wish, (*np.broadcast_shapes(wish.shape[:-1], batch), channels))


@dataclasses.dataclass(frozen=True)
class InputBoxes:
    """For each input, the least and greatest floats of one type within the slack of it. Both are (M, m)."""

    lo: np.ndarray
    hi: np.ndarray

    @classmethod
    def around(cls, inputs: Floats, slack: Floats | None, dtype: DTypeLike) -> "InputBoxes":
        """The ends are rounded inward. A side with no float of this type in it becomes the rounded input."""
        slack = np.zeros(inputs.shape[1]) if slack is None else slack
        with np.errstate(over="ignore", invalid="ignore"):
            lo, hi = -_sum_rounded_down(-inputs, slack, dtype), _sum_rounded_down(inputs, slack, dtype)
            rounded = inputs.astype(dtype)
        return cls(np.where(lo < hi, lo + 0, rounded), np.where(lo < hi, hi, rounded))  # adding 0 turns -0 into 0

    @classmethod
    def between(cls, lo: Floats, hi: Floats, dtype: DTypeLike) -> "InputBoxes":
        """One box, with its ends (m,) rounded inward."""
        return cls(-_sum_rounded_down(-lo, 0 * lo, dtype)[None] + 0, _sum_rounded_down(hi, 0 * hi, dtype)[None])

    def first(self, count: int) -> "InputBoxes":
        return InputBoxes(self.lo[:count], self.hi[:count])

    def nearest(self, allowed: Array, wish: Array) -> Array:
        """A mask (..., M) of the `allowed` (..., M) boxes that are nearest to the wish (..., m); all if it is NaN."""
        xp = jnp if is_traced(allowed, wish) else np
        with np.errstate(over="ignore", invalid="ignore"):
            cost = xp.minimum(self._cost(xp, allowed, wish), np.finfo(wish.dtype).max)
        inside = (
            ~_below(wish[..., i, None], lo) & ~_below(hi, wish[..., i, None])
            for i, (lo, hi) in enumerate(zip(self.lo.T, self.hi.T))
        )
        # A tiny distance may round to 0, and must not tie with a box that holds the wish.
        cost = xp.where(allowed, xp.where(functools.reduce(xp.logical_and, inside), -1, cost), np.inf)
        # XLA may compute the cost twice and round it differently, so the best box is also named by its number.
        best = np.arange(len(self.lo)) == cost.argmin(axis=-1, keepdims=True)
        return allowed & (best | (cost <= cost.min(axis=-1, keepdims=True)) | _is_nan(wish))

    def clip(self, chosen: Array, wish: Array, default: Array) -> Array:
        """The point (..., m) of the `chosen` (...) box that is nearest to the wish, or `default` if that is NaN."""
        xp = jnp if is_traced(chosen, wish) else np
        lo, hi = xp.asarray(self.lo)[chosen], xp.asarray(self.hi)[chosen]
        return xp.where(_is_nan(wish), default, xp.where(_below(wish, lo), lo, xp.where(_below(hi, wish), hi, wish)))

    def _cost(self, xp: ModuleType, allowed: Array, wish: Array) -> Array:
        """Numbers (..., M) in the order of the allowed boxes' distances from the wish.

        On each channel the wish lies some `excess` beyond all allowed boxes, and a box lies a `gap` further. Of the
        square (gap + excess)**2, the part excess**2 is the same for all. It is left out, or it would drown the rest.
        """
        limits, excesses, anchors = np.finfo(wish.dtype), [], []
        for i, (lo, hi) in enumerate(zip(self.lo.T, self.hi.T)):
            least = xp.where(allowed, lo, lo.max()).min(axis=-1, keepdims=True)
            greatest = xp.where(allowed, hi, hi.min()).max(axis=-1, keepdims=True)
            anchors.append(xp.clip(wish[..., i, None], least, greatest))
            excesses.append(xp.minimum(abs(wish[..., i, None] - anchors[i]), limits.max))
        huge = 2.0 ** (limits.maxexp // 2)
        scale = xp.where(functools.reduce(xp.maximum, excesses) > huge, 1 / huge, 1.0)  # against overflow
        gaps = (abs(anchor - xp.clip(anchor, lo, hi)) for anchor, lo, hi in zip(anchors, self.lo.T, self.hi.T))
        terms = (gap * (gap * (scale / 2) + excess * scale) for gap, excess in zip(gaps, excesses))
        return functools.reduce(xp.add, terms)


def _sum_rounded_down(a: Floats, b: Floats, dtype: DTypeLike) -> np.ndarray:
    """The greatest float of this type that is at most the real number a + b."""
    total = sum_below(a, b)
    rounded = total.astype(dtype)
    return np.where(rounded > total, np.nextafter(rounded, np.array(-np.inf, dtype)), rounded)


def _is_nan(wish: Array) -> Array:
    return (jnp if is_traced(wish) else np).isnan(wish).any(axis=-1, keepdims=True)


def _below(a: Array, b: Array) -> Array:
    """`a < b`. Traced floats are compared by their bits, since XLA takes a subnormal for zero."""
    if not is_traced(a, b):
        return a < b
    whole = np.iinfo(f"int{8 * a.dtype.itemsize}")
    bits = (jax.lax.bitcast_convert_type(value, whole.dtype) for value in (a, b))
    left, right = (jnp.where(value < 0, whole.min - value, value) for value in bits)
    return left < right
