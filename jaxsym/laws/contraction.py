"""A proof that a linear law makes the sampled loop contract near a point. docs/proofs.md has the argument."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxsym._types import Floats
from jaxsym.enclosures.matrices import Matrix, above, inverse
from jaxsym.laws.linearisation import Period

_SHRINK, _MOST_TRIES, _MOST_HALVINGS = 0.8, 80, 60
_SETTLED = 1e-6  # of the region's size


class NearRest(Protocol):
    """What the proof reads of a `Linearisation`."""

    axes: int

    def period_from(self, start: Floats) -> Period | None: ...


class Step(NamedTuple):
    """On a region, one period takes the norm `r` to at most `rate * r + push`."""

    rate: float
    push: float
    extent: Floats  # (n,): how far the region reaches from the point
    path: Floats  # (n,): and how far the paths from it do
    effort: Floats  # (m,): how far the input is from the steady one


@dataclasses.dataclass(frozen=True)
class Contraction:
    """The loop under `u = steady - gain (x - point)`, in the norm `|y|` with `x - point = basis y`."""

    plant: NearRest
    gain: Floats  # (m, n)
    basis: Floats  # (n, n)
    error: Floats  # (n,): the measurement error
    # For readings within a radius: how far the law's true gain can be from `gain`, and its input from that law's.
    doubt: Callable[[Floats], tuple[Floats, Floats]] = lambda _: (np.zeros(()), np.zeros(()))

    def norm(self, offset: Floats, radius: Floats) -> Floats:
        """At least the norm of every state of the boxes `point + offset +- radius` (..., n)."""
        coordinates = inverse(self.basis)
        sizes = np.abs(offset @ coordinates.middle.T) + radius @ coordinates.magnitude.T
        sizes += np.abs(offset) @ (coordinates.radius + 1e-14 * coordinates.magnitude).T
        return np.linalg.norm(sizes, axis=-1) * (1 + 1e-12)

    def step(self, size: float) -> Step | None:
        """For the region of norm up to `size`, or None if nothing is proved of it."""
        n, basis = self.plant.axes, Matrix.of(self.basis)
        radius, miss = self.doubt(above(size * above(np.linalg.norm(basis.magnitude, axis=1)) + self.error))
        shape = Matrix(np.vstack([np.eye(n), -self.gain]), np.vstack([np.zeros((n, n)), radius + 0 * self.gain]))
        blur = np.concatenate([np.zeros(n), above(shape.magnitude[n:] @ self.error + miss)])
        shape = shape.times(basis)
        start = above(size * above(np.linalg.norm(shape.magnitude, axis=1)) + blur)
        period = self.plant.period_from(start)
        if period is None:
            return None
        in_norm = inverse(self.basis).times(period.end)
        push = self.norm(np.zeros(n), period.pushed) + np.linalg.norm(in_norm.magnitude @ blur)
        return Step(in_norm.times(shape).norm(), float(push) * (1 + 1e-12), start[:n], period.path, start[n:])

    def largest(self, fits: Callable[[Step], bool], size: float) -> float | None:
        """About the largest region, up to `size`, that contracts, holds its own successors, and `fits`."""
        best = self.step(size * 1e-12)
        if best is None or not best.rate < 1:
            return None
        for _ in range(_MOST_TRIES):
            step = self.step(size)
            contracts = step is not None and step.rate <= 1 - (1 - best.rate) / 10
            if step is not None and contracts and (step.rate * size + step.push) * (1 + 1e-9) < size and fits(step):
                return size
            size *= _SHRINK
        return None

    def settle(self, size: float) -> "Settling":
        """Follow the norm down from a region that `largest` gave. A smaller region has a better rate."""
        step, floor, periods = self.step(size), size * _SETTLED, 0
        assert step is not None
        near: tuple[Floats, int] | None = None
        for _ in range(_MOST_HALVINGS):
            limit = step.push / (1 - step.rate) * (1 + 1e-10)
            smaller = (size + limit) / 2
            if near is None and (size <= floor or smaller > 0.99 * size):
                near = step.extent, periods
            following = self.step(smaller)
            if smaller > 0.999 * size or following is None or not following.rate < 1:
                break
            if not (following.rate * smaller + following.push) * (1 + 1e-9) < smaller:
                break
            periods += 1 + math.ceil(math.log((smaller - limit) / (size - limit)) / math.log(max(step.rate, 1e-9)))
            size, step = smaller, following
        reach = above(np.linalg.norm(self.basis, axis=1))
        return Settling(above(limit * reach), *(near or (step.extent, periods)))


class Settling(NamedTuple):
    limit: Floats  # (n,): the state tends to the box of these half-widths around the point
    near: Floats  # (n,): it is within this box,
    periods: int  # from so many periods after it entered the region
