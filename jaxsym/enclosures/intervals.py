"""Interval arithmetic whose outward rounding survives XLA.

XLA has no rounding modes, flushes subnormals to zero and rewrites arithmetic on constants. So each result
is padded by a relative and an absolute term, which depend on the value and cannot be folded away.
An end that is NaN means "undefined somewhere on the operands", and it spreads to whatever uses it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxsym._arrays import xp
from jaxsym._types import Array
from jaxsym.programs.points import POINT_OPS, is_even, sinc, wave

# Relative padding, in units of the machine epsilon.
ARITHMETIC = 4
ELEMENTARY = 64


class Interval(NamedTuple):
    """Arrays of lower and upper ends. `lo is hi` marks points, and NumPy scalars mark constants."""

    lo: Array
    hi: Array


Boxes: TypeAlias = list[Interval]  # a batch of boxes: one interval per axis


def point(x: Array) -> Interval:
    return Interval(x, x)


def tiny(dtype: np.dtype | type) -> float:
    """The absolute padding: safely above whatever is flushed to zero."""
    return 64 * float(np.finfo(dtype).tiny)


def narrow(lo: ArrayLike, hi: ArrayLike, dtype: type) -> Interval:
    """On the host: float64 ends, rounded outward to normal numbers of `dtype`."""

    def down(x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            near: np.ndarray = x.astype(dtype)
            near = np.where(near > x, np.nextafter(near, dtype(-np.inf)), near)
        return np.where(np.abs(near) < tiny(dtype), np.where(x < 0, -tiny(dtype), 0), near).astype(dtype)

    return Interval(down(np.asarray(lo, np.float64))[()], -down(-np.asarray(hi, np.float64))[()])


def constant(value: float, dtype: type) -> Interval:
    lo, hi = narrow(value, value, dtype)
    return point(lo) if lo == hi else Interval(lo, hi)


def _padding(x: Array, roundings: float) -> Array:
    return xp.abs(x) * (roundings * float(np.finfo(x.dtype).eps)) + tiny(x.dtype)


def above(x: Array, roundings: float = ARITHMETIC) -> Array:
    return x + _padding(x, roundings)


def below(x: Array, roundings: float = ARITHMETIC) -> Array:
    return x - _padding(x, roundings)


def outward(lo: Array, hi: Array, roundings: float = ARITHMETIC) -> Interval:
    return Interval(below(lo, roundings), above(hi, roundings))


def _defined(ok: Array, a: Interval) -> Interval:
    return Interval(xp.where(ok, a.lo, np.nan), xp.where(ok, a.hi, np.nan))


def _known(*operands: Interval) -> Array:
    return functools.reduce(xp.logical_and, (a.lo <= a.hi for a in operands))


def _ends(a: Interval) -> tuple[Array, ...]:
    return (a.lo,) if a.lo is a.hi else tuple(a)


def _corners(function: Callable[..., Array], a: Interval, b: Interval, roundings: float) -> Interval:
    values = [function(x, y) for x in _ends(a) for y in _ends(b)]
    return outward(functools.reduce(xp.minimum, values), functools.reduce(xp.maximum, values), roundings)


def _constant_sign(a: Interval) -> int:
    if isinstance(a.lo, np.generic) and a.lo is a.hi:
        if float(a.lo) > 0:
            return 1
        if float(a.lo) < 0:
            return -1
    return 0


def _scaled(function: Callable[..., Array], a: Interval, factor: Interval) -> Interval:
    lo, hi = a if _constant_sign(factor) > 0 else (a.hi, a.lo)
    return outward(function(lo, factor.lo), function(hi, factor.lo))


def add(a: Interval, b: Interval) -> Interval:
    return outward(a.lo + b.lo, a.hi + b.hi)


def neg(a: Interval) -> Interval:
    return point(-a.lo) if a.lo is a.hi else Interval(-a.hi, -a.lo)


def sub(a: Interval, b: Interval) -> Interval:
    return outward(a.lo - b.hi, a.hi - b.lo)


def mul(a: Interval, b: Interval) -> Interval:
    if _constant_sign(a):
        a, b = b, a
    return _scaled(xp.multiply, a, b) if _constant_sign(b) else _corners(xp.multiply, a, b, ARITHMETIC)


def div(a: Interval, b: Interval) -> Interval:
    # XLA may multiply by the reciprocal, which is flushed to zero if the divisor is huge.
    largest = 1 / tiny(b.lo.dtype)
    if _constant_sign(b) and abs(float(b.lo)) < largest:
        return _scaled(xp.divide, a, b)
    inverse = outward(1 / xp.asarray(b.hi), 1 / xp.asarray(b.lo))
    return mul(a, _defined(_known(b) & ((b.lo > 0) | (b.hi < 0)), inverse))


def absolute(a: Interval) -> Interval:
    if a.lo is a.hi:
        return point(xp.abs(a.lo))
    return Interval(xp.maximum(xp.maximum(a.lo, -a.hi), 0), magnitude(a))


def magnitude(a: Interval) -> Array:
    return xp.maximum(-a.lo, a.hi)


def center_and_radius(a: Interval) -> tuple[Array, Array]:
    center = (a.lo + a.hi) / 2
    return center, above(xp.maximum(a.hi - center, center - a.lo))


def around(center: Array, radius: Array) -> Interval:
    return outward(center - radius, center + radius)


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(xp.minimum(a.lo, b.lo), xp.maximum(a.hi, b.hi))


def square(a: Interval) -> Interval:
    lo, hi = absolute(a)
    return outward(lo * lo, hi * hi)


def integer_power(a: Interval, exponent: int) -> Interval:
    lo, hi = a if exponent % 2 else absolute(a)
    return outward(POINT_OPS["ipow"](lo, exponent), POINT_OPS["ipow"](hi, exponent), ARITHMETIC + exponent)


def power(a: Interval, b: Interval) -> Interval:
    whole = (b.lo == b.hi) & (xp.floor(b.lo) == b.lo)  # an exponent that the input picks
    even = whole & is_even(b.lo)
    base = Interval(*(xp.where(even, size, end) for size, end in zip(absolute(a), a)))
    ok = (base.lo > 0) | ((base.lo == 0) & (b.lo > 0)) | (whole & ((b.lo >= 0) | (base.hi < 0)))
    return _defined(ok & _known(a, b), _corners(xp.power, base, b, ELEMENTARY))


def _monotone(op: str, least: float = -math.inf, most: float = math.inf) -> Callable[[Interval], Interval]:
    """The rule for a monotone function, which is NaN outside its domain and has its values in a range."""

    def rule(a: Interval) -> Interval:
        values = [POINT_OPS[op](end) for end in _ends(a)][:: -1 if op == "acos" else 1]
        lo, hi = outward(values[0], values[-1], ELEMENTARY)
        lo, hi = xp.maximum(lo, least), xp.minimum(hi, most)
        return _defined(lo <= hi, Interval(lo, hi))

    return rule


def _exact(op: str) -> Callable[..., Interval]:
    """The rule for a function that rises in each operand and does not round."""
    return lambda *args: Interval(POINT_OPS[op](*(a.lo for a in args)), POINT_OPS[op](*(a.hi for a in args)))


def _wave(a: Interval, cosine: bool) -> Interval:
    eps = float(np.finfo(a.lo.dtype).eps)
    size = magnitude(a)
    error = (size + 1 if cosine else size) * (8 * eps) + tiny(a.lo.dtype)
    first, start = wave(xp.asarray(a.lo), cosine)
    lo = hi = first
    if a.lo is not a.hi:
        last, end = wave(xp.asarray(a.hi), cosine)
        turns, rising = xp.abs(end - start), is_even(start)
        lo = xp.where(turns > xp.where(rising, 1, 0), -1, xp.minimum(first, last))
        hi = xp.where(turns > xp.where(rising, 0, 1), 1, xp.maximum(first, last))
    lost = size > 0.01 / eps  # the rounding of the argument is a good part of a period
    return Interval(xp.where(lost, -1, lo - error), xp.where(lost, 1, hi + error))


def _sinc(a: Interval, order: int) -> Interval:
    """The mean-value form. Derivative k is the mean of `t^k cos(x t + k pi / 2)` over t in [0, 1], which bounds it."""
    middle = a.lo / 2 + a.hi / 2
    slope = xp.minimum(1 / (order + 2), 2 / xp.maximum(absolute(a).lo, 1))
    rounding = ELEMENTARY * (order + 1) * float(np.finfo(a.lo.dtype).eps)
    error = above(xp.maximum(a.hi - middle, middle - a.lo) * slope, 2 * ARITHMETIC) + rounding
    value, most = sinc(middle, order), 1 / (order + 1) + rounding
    return Interval(xp.maximum(value - error, -most), xp.minimum(value + error, most))


def tangent(a: Interval) -> Interval:
    cosine = _wave(a, cosine=True)
    return _defined((cosine.lo > 0) | (cosine.hi < 0), _monotone("tan")(a))


def arctan2(y: Interval, x: Interval) -> Interval:
    on_cut = (x.lo <= 0) & (y.lo <= 0) & (y.hi >= 0)
    lo, hi = _corners(xp.arctan2, y, x, ELEMENTARY)
    pi = constant(math.nextafter(math.pi, 4), y.lo.dtype.type).hi
    return _defined(_known(x, y), Interval(xp.where(on_cut, -pi, lo), xp.where(on_cut, pi, hi)))


def _truth(surely: Array | bool, surely_not: Array | bool, *operands: Interval) -> Interval:
    known, dtype = _known(*operands), operands[0].lo.dtype
    return Interval((known & surely).astype(dtype), (~(known & surely_not)).astype(dtype))


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth((a.lo == b.hi) & (a.hi == b.lo), (a.hi < b.lo) | (b.hi < a.lo), a, b)


def _choose(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    def end(either: Callable[..., Array], first: Array, second: Array) -> Array:
        return xp.where(condition.lo > 0, first, xp.where(condition.hi <= 0, second, either(first, second)))

    return Interval(end(xp.minimum, then.lo, otherwise.lo), end(xp.maximum, then.hi, otherwise.hi))


def intersect(a: Interval, b: Interval) -> Interval:
    """Of two enclosures of one value, the common part. One that is undefined is ignored."""
    a, b = _defined(_known(a), a), _defined(_known(b), b)
    return Interval(xp.fmax(a.lo, b.lo), xp.fmin(a.hi, b.hi))


def cut(direct: Interval, other: Interval) -> Interval:
    """The common part of two enclosures; undefined wherever `direct` is."""
    usable = other.lo <= other.hi
    return Interval(
        xp.where(usable & (other.lo > direct.lo), other.lo, direct.lo),
        xp.where(usable & (other.hi < direct.hi), other.hi, direct.hi),
    )


INTERVAL_OPS: dict[str, Callable[..., Interval]] = {
    "add": add,
    "sub": sub,
    "mul": mul,
    "div": div,
    "neg": neg,
    "square": square,
    "ipow": integer_power,
    "pow": power,
    "abs": absolute,
    "sinc": _sinc,
    "sin": functools.partial(_wave, cosine=False),
    "cos": functools.partial(_wave, cosine=True),
    "tan": tangent,
    "atan2": arctan2,
    "cosh": lambda a: _monotone("cosh")(absolute(a)),
    "tanh": _monotone("tanh", -1, 1),
    "logistic": _monotone("logistic", 0, 1),
    **{op: _monotone(op, least=0) for op in ("sqrt", "exp", "softplus", "acos", "acosh")},
    **{op: _monotone(op) for op in ("cbrt", "expm1", "log", "log1p", "asin", "atan", "sinh", "asinh", "atanh", "erf")},
    **{op: _exact(op) for op in ("max", "min", "and", "or", "sign", "floor", "trunc", "rint")},
    "lt": lambda a, b: _truth(a.hi < b.lo, a.lo >= b.hi, a, b),
    "le": lambda a, b: _truth(a.hi <= b.lo, a.lo > b.hi, a, b),
    "eq": _equal,
    "finite": lambda a: _truth(xp.isfinite(magnitude(a)), False, a),
    "isnan": lambda a: _truth(False, True, a),
    "not": lambda a: Interval(1 - a.hi, 1 - a.lo),
    "where": _choose,
    "join": _choose,
    "guard": lambda a: point(xp.where(a.lo == a.hi, xp.zeros_like(a.lo), np.nan)),
}
