"""A shield's plant at its point of rest, where laws are designed and proved."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsym._types import Floats, Mask
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.matrices import Matrix
from jaxsym.laws import design
from jaxsym.laws.invariant import LoopAtRest, Region, groups_of
from jaxsym.laws.linearisation import Linearisation
from jaxsym.laws.parking import Parked, Parking
from jaxsym.shields.own_law import OwnLaw
from jaxsym.shields.task import Task

REGIONS = 6  # for each law
_SLOWEST = 1e5  # periods: a plan for a slower loop would take too long


class Law(NamedTuple):
    gain: Floats  # (m, n): of the linear part, which is added to the user's law if there is one
    regions: list[Region]  # none if nothing is proved
    closed: Floats  # the linear loop of the axes that the law holds
    metric: Floats  # (n, n): see `LoopAtRest.metric`
    cost: Floats  # (n, n): the form of its cost to go


@dataclasses.dataclass(frozen=True)
class Site:
    task: Task
    plant: Linearisation
    own: OwnLaw | None
    free: Mask  # (n,): the axes along which the point of rest can be moved

    @property
    def limits(self) -> Interval:
        return Interval(self.task.inputs.lo, self.task.inputs.hi) if self.own is None else self.own.limits

    @property
    def steady(self) -> Floats:
        return self.plant.center[self.plant.axes :]

    @property
    def room(self) -> Floats:
        return np.minimum(self.steady - self.limits.lo, self.limits.hi - self.steady) * (1 - 1e-9)

    @property
    def reach(self) -> Floats:
        return np.maximum(self.task.rest - self.task.domain.lo, self.task.domain.hi - self.task.rest)

    @property
    def clearance(self) -> Floats:
        """How far a region may reach, and still lie in the domain."""
        lo, hi, rest = self.task.domain.lo, self.task.domain.hi, self.task.rest
        return np.where(self.free, (hi - lo) / 2, np.minimum(rest - lo, hi - rest))

    @property
    def no_gain(self) -> Floats:
        return np.zeros((len(self.steady), self.plant.axes))

    @functools.cached_property
    def own_gain(self) -> Floats:
        return self._near(self.no_gain, self.task.reading_error)[0].middle

    @functools.cached_property
    def linear(self) -> Floats:
        """(n, n + m): one period under the user's law, if there is one, and a further input."""
        return np.hstack(
            [design.closed_loop(self.plant.linear, self.own_gain), self.plant.linear[:, self.plant.axes :]]
        )

    @functools.cached_property
    def groups(self) -> Mask:
        """(G, n + m): the states and inputs that act on each other near rest."""
        n, sides = self.plant.axes, self.task.sides
        ties = np.vstack([self.plant.linear, np.pad(self.own_gain, [(0, 0), (0, len(self.steady))])])
        groups = groups_of(ties * sides / sides[:, None])
        has_states = groups[:, :n].any(axis=1)
        groups[has_states.argmax()] |= groups[~has_states].any(axis=0)
        return groups[has_states]

    @functools.cached_property
    def idle(self) -> Mask:
        """(n,): the axes on which nothing depends near rest, and which the user's law does not read."""
        n, sides = self.plant.axes, self.task.grid.sides
        is_idle = (np.abs(self.plant.linear[:, :n] - np.eye(n)) * sides / sides[:, None]).max(axis=0) < 1e-12
        return is_idle if self.own is None else is_idle & ~self.own.reads

    def _near(self, gain: Floats, radius: Floats) -> tuple[Matrix, Floats]:
        if self.own is None:
            return Matrix.of(gain), np.zeros(len(gain))
        slopes, miss = self.own.near(self.task.rest, radius, self.steady)
        return Matrix.of(gain).plus(slopes.scaled(-1)), miss

    def loop(self, gain: Floats) -> LoopAtRest:
        task, law, groups = self.task, functools.partial(self._near, gain), self.groups[:, : self.plant.axes]
        return LoopAtRest(
            self.plant, law, task.reading_error, self.clearance, self.room, 2 * task.input_rounding, groups
        )

    def holding(self, gain: Floats, cost: Floats) -> Law:
        """With the regions around rest that it never leaves."""
        loop = self.loop(gain)
        regions = loop.regions(REGIONS) if _is_usable(loop.closed) else []
        return Law(gain, regions, loop.closed, loop.metric if regions else cost, cost)

    def holding_laws(self, weights: tuple[float, ...]) -> Iterator[Law]:
        for gain, (basis, _) in design.designs(self.linear, self.reach, self.room, weights):
            yield self.holding(gain, np.linalg.inv(basis @ basis.T).astype(float))

    def parking_laws(self, weights: tuple[float, ...]) -> Iterator[Law]:
        """Laws that stop the plant, and leave its idle axes wherever they then are. The user's is taken as it is."""
        task, others = self.task, ~self.idle
        # Near any value but 0, a reading in float32 has a dead band, within which the plant would roll on.
        if others.all() or task.system.discrete or task.measurement_error.any() or task.rest[others].any():
            return
        plant, reach = Parked(self.plant, self.idle, Interval(task.domain.lo, task.domain.hi)), self.reach[others]
        gains = [self.no_gain[:, others]]
        if self.own is None and others.any():
            gains = [gain for gain, _ in design.designs(plant.linear, reach, self.room, weights)]
        for part in gains:
            gain, metric = self.no_gain, np.diag(self.reach**-2.0)
            gain[:, others] = part
            closed = design.closed_loop(plant.linear, (gain + self.own_gain)[:, others])
            if _is_usable(closed):
                basis = reach[:, None] * design.contracting(closed * reach / reach[:, None])
                metric[np.ix_(others, others)] = np.linalg.inv(basis @ basis.T)
                parking = Parking(plant, functools.partial(self._near, gain), basis, self.clearance, self.room)
                yield Law(gain, parking.regions(REGIONS), closed, metric, metric)


def _is_usable(closed: Floats) -> bool:
    return design.is_stable(closed) and design.slowest(closed) < _SLOWEST
