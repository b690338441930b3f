"""Stopping a plant that no linear law can hold at a point, such as a car: it stays wherever it has stopped.

Nothing brings it back, so all that it still moves must add up to a bounded distance. docs/proofs.md has the argument.
"""

import dataclasses
import functools

import numpy as np

from jaxsym._types import Floats, Mask
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.matrices import Matrix, above, inverse
from jaxsym.laws.contraction import Contraction, Step
from jaxsym.laws.invariant import RUNG, LawNearRest, Region
from jaxsym.laws.linearisation import Linearisation, Period

CREEP = 1e-30  # of an axis's side in a period: as good as none, and more than is left by numbers that underflow
_FLOAT32 = np.finfo(np.float32)


class Parked:
    """A continuous plant as its other axes see it, wherever in the `domain` its `parked` axes are."""

    def __init__(self, plant: Linearisation, parked: Mask, domain: Interval) -> None:
        anywhere = {int(i): Interval(domain.lo[i], domain.hi[i]) for i in np.flatnonzero(parked)}
        self.whole = Linearisation(plant.held, plant.axes, plant.center, plant.tau, anywhere)
        self.parked, self.axes, self.sides = parked, int(np.count_nonzero(~parked)), domain.hi - domain.lo
        self._read = np.append(~parked, np.ones(len(plant.center) - plant.axes, bool))
        self.linear = plant.linear[~parked][:, self._read]

    def period_from(self, start: Floats, of_parked: bool = False) -> Period | None:
        """Of the other axes, or of how far the parked ones move."""
        whole, rows = np.zeros(len(self._read)), self.parked == of_parked
        whole[self._read] = start
        period = self.whole.period_from(whole)
        if period is None:
            return None
        return Period(
            Matrix(*(part[rows][:, self._read] for part in period.end)), period.pushed[rows], period.path[rows]
        )


@dataclasses.dataclass(frozen=True)
class Parking:
    """The loop under a law that reads no parked axis, and has no error in its readings."""

    plant: Parked
    law: LawNearRest
    basis: Floats  # of a norm on the other axes
    reach: Floats  # (n,)
    room: Floats  # (m,)

    @functools.cached_property
    def _proof(self) -> Contraction:
        others = ~self.plant.parked
        gain = self.law(0 * self.reach)[0].middle[:, others]

        def doubt(extent: Floats) -> tuple[Floats, Floats]:
            """An input may be rounded to float32, which changes it in proportion to its size."""
            slopes, miss = self.law(self._whole(extent, 0))
            steady = np.abs(self.plant.whole.center[len(others) :])
            radius = (slopes.radius + 2 * _FLOAT32.eps * slopes.magnitude)[:, others]
            miss = miss + 2 * _FLOAT32.eps * (steady + miss) + np.where(self.room > 0, _FLOAT32.tiny, 0)
            return above(np.abs(slopes.middle[:, others] - gain) + radius), above(miss)

        return Contraction(self.plant, gain, self.basis, np.zeros(self.plant.axes), doubt)

    def regions(self, count: int) -> list[Region]:
        """Their coordinates ignore the parked axes. On those, their extent is how far the state may still move."""

        def fits(step: Step) -> bool:
            return bool((step.effort <= self.room + 1e-200).all())

        widest = (np.linalg.norm(self.basis, axis=1) / self.reach[~self.plant.parked]).max(initial=1e-9)
        size = self._proof.largest(fits, 0.5 / widest)
        regions = [] if size is None else [self._region(size / RUNG ** (2 * k)) for k in range(count)]
        return [region for region in regions if region is not None]

    def _region(self, size: float) -> Region | None:
        """From the norm `s`, one period moves the parked axes by at most `stride * s / size + pushed`."""
        step, parked = self._proof.step(size), self.plant.parked
        if step is None or not (step.rate * size + step.push) * (1 + 1e-9) < size:
            return None
        start = np.append(step.extent, step.effort)
        period = self.plant.period_from(start, of_parked=True)
        if period is None or not (step.effort <= self.room + 1e-200).all():
            return None
        stride, miss = above(period.end.magnitude @ start), self._proof.doubt(step.extent)[1]
        pushed = period.pushed + period.end.magnitude[:, self.plant.axes :] @ miss
        if not (stride * step.push / (1 - step.rate) / size + pushed <= CREEP * self.plant.sides[parked]).all():
            return None
        moved = stride / (1 - step.rate) * (1 + 1e-9) + period.path
        moved += 1e-9 * self.plant.sides[parked]
        coordinates = np.zeros((len(parked), len(parked)))
        coordinates[np.ix_(~parked, ~parked)] = _covering(self.basis * size)
        return Region(coordinates, self._whole(step.extent, moved), self._whole(step.path, moved), step.effort)

    def _whole(self, others: Floats, parked: Floats | float) -> Floats:
        whole = np.zeros(len(self.reach))
        whole[~self.plant.parked], whole[self.plant.parked] = others, parked
        return whole


def _covering(basis: Floats) -> Floats:
    """Coordinates in which no state has a smaller norm than in this basis."""
    guess = inverse(basis).middle
    gap = Matrix.of(guess).times(Matrix.of(basis)).plus(Matrix.of(-np.eye(len(basis)))).norm()
    return guess / (1 - 2 * gap - 1e-9) if gap < 1e-3 else guess * np.nan
