"""Interval matrices on the host, as a middle and a radius, and the solutions of linear equations with them."""

import math
from typing import NamedTuple

import numpy as np

from jaxsym._types import Floats

_TERMS = 14


class Matrix(NamedTuple):
    """Every matrix within `radius` of `middle`, entry by entry."""

    middle: Floats
    radius: Floats

    @classmethod
    def of(cls, values: Floats) -> "Matrix":
        return cls(values, np.zeros_like(values))

    @classmethod
    def between(cls, lo: Floats, hi: Floats) -> "Matrix":
        return _padded(lo / 2 + hi / 2, hi / 2 - lo / 2, np.abs(lo) + np.abs(hi))

    @property
    def magnitude(self) -> Floats:
        return above(np.abs(self.middle) + self.radius)

    def plus(self, other: "Matrix") -> "Matrix":
        return _padded(self.middle + other.middle, self.radius + other.radius, self.magnitude + other.magnitude)

    def times(self, other: "Matrix") -> "Matrix":
        radius = np.abs(self.middle) @ other.radius + self.radius @ other.magnitude
        return _padded(self.middle @ other.middle, radius, self.magnitude @ other.magnitude)

    def scaled(self, factor: float) -> "Matrix":
        return _padded(self.middle * factor, self.radius * abs(factor), self.magnitude * abs(factor))

    def norm(self) -> float:
        """At least the spectral norm of every such matrix; infinite if one is undefined."""
        if not np.isfinite(self).all():
            return math.inf
        if not self.middle.size:
            return 0.0
        return float(np.linalg.norm(self.middle, 2) + np.linalg.norm(self.radius, 2)) * (1 + 1e-12)


def above(values: Floats) -> Floats:
    """Past the rounding of a sum of products that are not negative."""
    return values * (1 + _rounding(values))


def inverse(matrix: Floats) -> Matrix:
    """From a guess `X`: the inverse is `X + E X + E E X + ...`, where `E = I - X matrix`."""
    guess, n = np.linalg.inv(matrix).astype(float), len(matrix)
    residual = (
        Matrix.of(np.eye(n)).plus(Matrix.of(-guess).times(Matrix.of(matrix))).magnitude.sum(axis=1).max(initial=0)
    )
    share = 2 * residual if residual < 0.25 else math.inf
    return Matrix(guess, np.broadcast_to(share * np.abs(guess).max(axis=0, initial=0), (n, n)))


class Transition(NamedTuple):
    """For `z' = M(t) z + r(t)` over some time, with `M(t)` anywhere within an interval matrix."""

    end: Matrix  # holds the map from the start to the end, for r = 0
    sweep: Floats  # bounds the magnitude of that map at every time on the way
    exposure: Floats  # times a bound on `abs(r)`, it bounds what `r` adds, at every time


def transition(rates: Matrix, duration: float) -> Transition:
    """By the Peano-Baker series for a short time, which is then doubled."""
    n, speed = len(rates.middle), rates.magnitude.sum(axis=1).max() * duration
    doublings = max(0, math.frexp(speed)[1] + 5)  # so that `step` has a norm below 1/32
    h = duration / 2**doublings
    step = rates.scaled(h)
    term = end = Matrix.of(np.eye(n))
    sweep = np.eye(n)
    for k in range(1, _TERMS):
        term = term.times(step).scaled(1 / k)
        end, sweep = end.plus(term), above(sweep + term.magnitude)
    rest = 2 * 32.0**-_TERMS / math.factorial(_TERMS)
    end, sweep = Matrix(end.middle, end.radius + rest), above(sweep + rest)
    exposure = above(h * sweep)
    for _ in range(doublings):
        exposure = above(exposure + end.magnitude @ exposure)  # the last half, and what came before it
        sweep, end = np.maximum(sweep, above(sweep @ end.magnitude)), end.times(end)
    return Transition(end, sweep, exposure)


def _rounding(values: Floats) -> float:
    return 4 * (max(np.shape(values), default=1) + 8) * float(np.finfo(float).eps)


def _padded(middle: Floats, radius: Floats, size: Floats) -> Matrix:
    return Matrix(middle, above(radius) + _rounding(middle) * size + np.finfo(float).tiny)
