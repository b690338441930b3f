"""Regions around a point that a sampled loop never leaves. docs/proofs.md has the argument.

A region is an ellipsoid for each group of axes that move together, such as a drone's height and its rate of climb.
One ellipsoid for all would have to be several times as wide.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsym._types import Floats, Mask
from jaxsym.enclosures.matrices import Matrix, above, inverse
from jaxsym.laws import design
from jaxsym.laws.linearisation import Linearisation

_LARGEST, _SMALLEST, _SHRINK = 0.5, 1e-6, 0.6  # of the reach
RUNG = 3  # the ratio of one region's size to the next's
_MOST_ROUNDS, _GROWTH = 8, 1.1

# From a radius to `gain` and `miss`: for a reading `y` so near, `u` is within `miss` of `steady - gain (y - point)`.
LawNearRest: TypeAlias = Callable[[Floats], tuple[Matrix, Floats]]


class Region(NamedTuple):
    """The states at which the entries of `coordinates @ (x - point)` in each group have a norm of at most 1."""

    coordinates: Floats  # (n, n)
    extent: Floats  # (n,): how far it reaches from the point
    path: Floats  # (n,): and how far the paths from it do
    effort: Floats  # (m,): how far the input is from the steady one


class _Image(NamedTuple):
    """From a region, the next offset is `closed @ offset + pushes @ v`, for some `v` with entries from -1 to 1."""

    region: Region
    closed: Matrix  # (n, n), with zeros between groups
    pushes: Matrix  # (n, n + m)


@dataclasses.dataclass(frozen=True)
class LoopAtRest:
    """A plant near rest, under a law that is not saturated there."""

    plant: Linearisation
    law: LawNearRest
    error: Floats  # (n,): of the measurement
    reach: Floats  # (n,): the size of each state, and
    room: Floats  # (m,): how far the input may be from the steady one
    rounding: Floats  # (m,): of the input, after the saturation
    groups: Mask  # (G, n): each axis is in one

    @functools.cached_property
    def closed(self) -> Floats:
        return design.closed_loop(self.plant.linear, self.law(self.error)[0].middle)

    @functools.cached_property
    def _together(self) -> Mask:
        """(n, n): whether two axes are in one group."""
        return self.groups.T @ self.groups

    @functools.cached_property
    def _kept(self) -> Floats:
        """(G,): the weight of the state's own part, in the ellipsoid around its sum with the pushes."""
        return np.array([max(design.spectral_radius(self.closed[group][:, group]), 0.3) for group in self.groups])

    def _widening(self, closed: Floats) -> Floats:
        """(n, n): what a period does to an ellipsoid, with that weight."""
        return closed * self._together / np.sqrt(self._kept @ self.groups)

    @functools.cached_property
    def metric(self) -> Floats:
        """(n, n): `v @ metric @ v` is the harm that a push `v` does, now and later."""
        return design.summed(self._widening(self.closed).T, np.diag(self.reach**-2.0))

    def regions(self, count: int) -> list[Region]:
        """Up to `count`: about the largest that is proved, and then ever smaller ones."""
        if not design.is_stable(self._widening(self.closed)):
            return []
        spare = np.diag(self.reach**2)
        spare = spare / (np.diag(design.summed(self._widening(self.closed), spare)) / self.reach**2).max()
        found: list[Region] = []
        size = _LARGEST
        while size > _SMALLEST and len(found) < count:
            region = self._grown(size**2 * spare)
            if region is not None:
                found.append(region)
            size *= 1 / RUNG if found or size < 0.01 else _SHRINK
        return found

    def _grown(self, spare: Floats) -> Region | None:
        """A proved region with room for the pushes that it meets, and in each period for the ellipsoid `spare`."""
        widening, pushed = self._widening(self.closed), 0 * spare
        for _ in range(_MOST_ROUNDS):
            if not design.is_stable(widening):
                return None
            form = design.summed(widening, spare + _GROWTH * pushed)
            try:
                image = self._image(np.linalg.inv(np.linalg.cholesky((form + form.T) / 2 * self._together)))
            except np.linalg.LinAlgError:
                return None
            if image is None or self._holds(image):
                return image and image.region
            pushes = image.pushes.middle / np.sqrt(self.groups.T @ self._weights(image))
            widening, pushed = self._widening(image.closed.middle), pushes @ pushes.T * self._together
        return None

    def _image(self, coordinates: Floats) -> _Image | None:
        n, coordinates = len(coordinates), coordinates * self._together
        basis = inverse(coordinates)
        extent = above(np.linalg.norm(basis.magnitude, axis=1))
        gain, miss = self.law(above(extent + self.error))
        blur = above(gain.magnitude @ self.error + gain.radius @ extent + miss)
        turned = Matrix.of(gain.middle).times(basis).magnitude
        effort = above(above(np.sqrt(turned**2 @ self.groups.T).sum(axis=1)) + blur)
        if not ((effort <= self.room + 1e-200).all() and (extent < self.reach).all()):
            return None
        start = np.concatenate([extent, above(effort + self.rounding)])
        period = self.plant.period_from(start)
        if period is None or not np.isfinite(period.end).all() or not np.isfinite(period.pushed).all():
            return None
        end = Matrix.of(period.end.middle)
        closed = end.times(Matrix.of(np.vstack([np.eye(n), -gain.middle])))
        from_others = (closed.magnitude * ~self._together) @ extent
        by_axis = np.diag(above(period.pushed + period.end.radius @ start + from_others))
        by_input = end.times(Matrix.of(np.vstack([np.zeros((n, len(blur))), np.diag(above(blur + self.rounding))])))
        pushes = Matrix(np.hstack([by_axis, by_input.middle]), np.hstack([0 * by_axis, by_input.radius]))
        within = Matrix(*(part * self._together for part in closed))
        return _Image(Region(coordinates, extent, period.path, start[n:]), within, pushes)

    def _weights(self, image: _Image) -> Floats:
        """(G, n + m): positive, and with `_kept` each row adds up to 1."""
        pushes = image.pushes.middle
        sizes = np.sqrt(np.abs(self.groups @ (pushes * (self.metric @ pushes))))
        sizes += 1e-6 * sizes.max(axis=1, keepdims=True) + 1e-100
        return (1 - self._kept[:, None]) * sizes / sizes.sum(axis=1, keepdims=True)

    def _holds(self, image: _Image) -> bool:
        """A group's image is a matrix times `(a y, b_1 v_1, b_2 v_2, ...)`, whose norm is at most that of `(a, b)`."""
        coordinates = image.region.coordinates
        own, pushes = (Matrix.of(coordinates).times(part) for part in (image.closed, image.pushes))
        own = own.times(inverse(coordinates))
        for group, kept, weights in zip(self.groups, self._kept, self._weights(image)):
            parts = Matrix(*(np.hstack([a[group][:, group], b[group]]) for a, b in zip(own, pushes)))
            scales = np.append(np.full(np.count_nonzero(group), kept), weights) ** -0.5
            if not parts.times(Matrix.of(np.diag(scales))).norm() <= 1 - 1e-12:
                return False
        return True


def groups_of(ties: Floats) -> Mask:
    """(G, k): the least groups with next to no ties (k, k) between them. Any groups are sound."""
    joined = (np.abs(ties) + np.abs(ties).T + np.eye(len(ties))) > 1e-7
    for _ in range(len(ties).bit_length()):
        joined = joined @ joined
    return np.unique(joined, axis=0)
