"""The laws that a shield can fall back on, and the regions in which each is proved to stay."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import links
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.links import Link
from jaxsym.laws.invariant import Region
from jaxsym.shields.dynamics import Traced

_LEADS = 1, 0, -1  # where to come to rest, in stopping distances ahead of the state
SMALL = 3  # the smallest region that a plan aims for. The later ones only let the plant rest near an obstacle.


class Tuning(NamedTuple):
    """One law. In `Backups`, each array has a first axis over the laws."""

    gain: Array  # (m, n)
    regions: Region  # each array has a first axis over them, from the largest on
    stopping: Array  # (n, n): from an offset from rest, to how far the state runs on along the free axes
    shifts: Interval  # (n,): how far the point of rest may be moved. That is 0 unless the axis is free.
    metric: Array  # (n, n): see `LoopAtRest.metric`
    grain: Array  # (n + m,): the least radius on which a period is enclosed
    longest: Array  # periods: a plan that is longer is given up


class Plan(NamedTuple):
    """What is done after the present period, for ever: a law, with its point of rest moved."""

    law: Array  # its number, or -1 if there is no plan
    shift: Array  # (n,), in float32, so that a memory holds it exactly


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Backups:
    """Each is `u = own(x) + steady - gain (x - rest - shift)`, within `limits`."""

    own: Traced | None  # the user's law
    steady: Array  # (m,)
    rest: Array  # (n,)
    limits: Interval  # (m,)
    groups: Array  # (G, n + m): a mask of the states and inputs in each group of a `Region`
    parked: Array  # (n,): a mask of the axes along which the state stays wherever it has stopped
    tunings: Tuning

    def holds(self, law: Array, shift: Array) -> Array:
        """Whether these numbers (...) and (..., n) can be a plan's. They come from a memory, which the user keeps."""
        is_fixed = (self.tunings.shifts.lo == self.tunings.shifts.hi).all(axis=0)
        is_law = (law[..., None] == np.arange(len(self.tunings.gain))).any(axis=-1)
        return is_law & ((shift == 0) | ~is_fixed & (shift > -np.inf) & (shift < np.inf)).all(axis=-1)

    def tuning(self, plan: Plan) -> Tuning:
        return jax.tree.map(lambda part: part[plan.law], self.tunings)

    def point(self, plan: Plan) -> Array:
        return self.rest + plan.shift.astype(self.rest.dtype)

    def near(self, x: Array, moves: bool) -> Plan:
        """Plans to try from the state `x`, the quickest first. Unless the point `moves`, there is one for each law."""
        laws, n = self.tunings.stopping.shape[:2]
        shifts = jnp.zeros((laws, 1, n))
        if moves:
            ahead = (self.tunings.stopping * (x - self.rest)).sum(axis=-1)
            moved = x - self.rest + np.array(_LEADS)[:, None] * ahead[:, None]
            shifts = jnp.concatenate([jnp.clip(moved, *(end[:, None] for end in self.tunings.shifts)), shifts], axis=1)
        return Plan(np.repeat(np.arange(laws), shifts.shape[1]), shifts.reshape(-1, n).astype(np.float32))

    def input(self, gain: Array, point: Array, x: Array) -> Array:
        """(m, P), for the gains (m, n, P), and the points and states (n, P)."""
        u = self._linear(gain, point, x) + (0 if self.own is None else self.own.at(x))
        return jnp.clip(u, self.limits.lo[:, None], self.limits.hi[:, None])

    def enclose(self, gain: Array, point: Array, about: Array, radius: Array) -> Link:
        """The same law before its saturation. Its linear part rounds by less than a shield allows for a reading."""
        value = self._linear(gain, point, about)
        matrix = jnp.broadcast_to(-gain, (*gain.shape[:2], about.shape[1]))
        if self.own is None:
            return Link(value, matrix, jnp.zeros((len(value), 2, about.shape[1])))
        own = links.of_function(self.own.motion, about, radius)
        return Link(value + own.arrival, matrix + own.matrix, own.errors)

    def _linear(self, gain: Array, point: Array, x: Array) -> Array:
        return self.steady[:, None] - sum(gain[:, i] * (x[i] - point[i]) for i in range(len(x)))
