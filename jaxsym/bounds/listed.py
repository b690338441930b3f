"""A finite axis in compiled code: from an interval that encloses its state, back to the listed values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.geometry.finite import FiniteAxis
from jaxsym.programs.points import pinned

_FARTHEST = 2.0**48  # so many values on, through the turns, float64 still tells one from the next


class Listed(NamedTuple):
    values: Array
    edges: Array
    period: Array  # 0 if it has none
    rounding: Array

    @classmethod
    def of(cls, axis: FiniteAxis) -> "Listed":
        period = np.array((axis.hi - axis.lo) * axis.periodic)
        return cls(axis.values.copy(), axis.edges.copy(), period, np.array(axis.rounding))

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The number of the nearest value, which goes on counting through the turns; and that value."""
        x = x.astype(jnp.float64)
        turns = pinned(jnp.where(self.period > 0, jnp.floor((x - self.edges[0]) / self.period), 0))
        index = jnp.searchsorted(jnp.asarray(self.edges[1:-1]), x - turns * self.period)
        return index + turns * len(self.values), jnp.asarray(self.values)[index] + turns * self.period

    def cells(self, x: iv.Interval) -> tuple[Array, Array]:
        """The first of the values that `x` encloses, and how many there are. They may run on past a seam."""
        (first, _), (last, _), count = self.nearest(x.lo), self.nearest(x.hi), len(self.values)
        known = jnp.abs(first) + jnp.abs(last) < 2.0**30
        first, last = (jnp.where(known, end, stand_in).astype(jnp.int32) for end, stand_in in ((first, 0), (last, 0)))
        return first % count, jnp.where(known | jnp.isnan(x.hi - x.lo), jnp.clip(last - first + 1, 1, count), count)

    def span(self, x: iv.Interval) -> iv.Interval:
        """From the least to the greatest of those values, on the axis."""
        (first, count), values = self.cells(x), jnp.asarray(self.values)
        crosses = first + count > len(values)
        return iv.Interval(values[jnp.where(crosses, 0, first)], values[jnp.minimum(first + count, len(values)) - 1])

    def settled(self, x: iv.Interval, is_proved: bool) -> iv.Interval:
        """From the least to the greatest listed value that `x` stands for. NaN if it may hold any other."""
        (first, lo), (last, hi) = self.nearest(x.lo), self.nearest(x.hi)
        is_listed = (jnp.maximum(jnp.abs(x.lo - lo), jnp.abs(x.hi - hi)) <= self.rounding) & (
            is_proved | (first == last)
        )
        is_listed &= jnp.abs(first) < _FARTHEST
        # One value is wrapped onto the axis. Several are left where they are, since they may cross the seam.
        own = self.values[jnp.nan_to_num(first % len(self.values)).astype(jnp.int32)]
        return iv.Interval(*(jnp.where(is_listed, jnp.where(first == last, own, end), jnp.nan) for end in (lo, hi)))
