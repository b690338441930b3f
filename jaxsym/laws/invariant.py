"""Ellipsoids around a point that a sampled loop never leaves. docs/shields.md has the argument."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsym._types import Floats
from jaxsym.enclosures.matrices import Matrix, above, inverse
from jaxsym.laws import design
from jaxsym.laws.linearisation import Linearisation

_LARGEST, _SMALLEST, _SHRINK = 0.5, 1e-6, 0.6  # of the reach
_RUNG = 3  # the ratio of one ellipsoid's size to the next's
_MOST_ROUNDS, _GROWTH = 8, 1.1


class Region(NamedTuple):
    """The states with `norm(coordinates @ (x - point)) <= 1`."""

    coordinates: Floats  # (n, n)
    extent: Floats  # (n,): how far it reaches from the point
    path: Floats  # (n,): and how far the paths from it do
    effort: Floats  # (m,): how far the input is from the steady one


class _Image(NamedTuple):
    """From a region, the next offset is `closed @ offset + pushes @ v`, for some `v` with entries from -1 to 1."""

    region: Region
    closed: Matrix  # (n, n)
    pushes: Matrix  # (n, n + m)


@dataclasses.dataclass(frozen=True)
class LoopAtRest:
    """A plant near rest, under a law that is not saturated there."""

    plant: Linearisation
    # From a radius to `gain` and `miss`: for a reading `y` so near, `u` is within `miss` of `steady - gain (y - point)`.
    law: Callable[[Floats], tuple[Matrix, Floats]]
    error: Floats  # (n,): of the measurement
    reach: Floats  # (n,): the size of each state, and
    room: Floats  # (m,): how far the input may be from the steady one
    rounding: Floats  # (m,): of the input, after the saturation

    @functools.cached_property
    def closed(self) -> Floats:
        return design.closed_loop(self.plant.linear, self.law(self.error)[0].middle)

    @functools.cached_property
    def _kept(self) -> float:
        """The weight of the state's own part in the ellipsoid around its sum with the pushes."""
        return max(design.spectral_radius(self.closed), 0.3)

    @functools.cached_property
    def metric(self) -> Floats:
        """(n, n): `v @ metric @ v` is the harm that a push `v` does, now and later."""
        return design.summed(self.closed.T / np.sqrt(self._kept), np.diag(self.reach**-2.0))

    def regions(self, count: int) -> list[Region]:
        """Up to `count`: about the largest that is proved, and then ever smaller ones."""
        shape = design.summed(self.closed / np.sqrt(self._kept), np.diag(self.reach**2))
        shape = shape / (np.diag(shape) / self.reach**2).max()
        found: list[Region] = []
        size = _LARGEST
        while size > _SMALLEST and len(found) < count:
            region = self._grown(size**2 * shape)
            if region is not None:
                found.append(region)
            size *= 1 / _RUNG if found or size < 0.01 else _SHRINK
        return found

    def _grown(self, core: Floats) -> Region | None:
        """A proved region around the ellipsoid with the form `core`, with room for the pushes that it meets."""
        form = core
        for _ in range(_MOST_ROUNDS):
            try:
                coordinates = np.linalg.inv(np.linalg.cholesky((form + form.T) / 2)).astype(float)
            except np.linalg.LinAlgError:
                return None
            image = self._image(coordinates)
            if image is None:
                return None
            if self._holds(image):
                return image.region
            pushes = image.pushes.middle / np.sqrt(self._weights(image))
            form = core + _GROWTH * design.summed(self.closed / np.sqrt(self._kept), pushes @ pushes.T)
        return None

    def holds(self, coordinates: Floats) -> bool:
        """Whether the loop is proved never to leave this region."""
        image = self._image(coordinates)
        return image is not None and self._holds(image)

    def _image(self, coordinates: Floats) -> _Image | None:
        n, basis = len(coordinates), inverse(coordinates)
        extent = above(np.linalg.norm(basis.magnitude, axis=1))
        gain, miss = self.law(above(extent + self.error))
        blur = above(gain.magnitude @ self.error + gain.radius @ extent + miss)
        effort = above(np.linalg.norm(Matrix.of(gain.middle).times(basis).magnitude, axis=1) + blur)
        if not ((effort <= self.room + 1e-200).all() and (extent < self.reach).all()):
            return None
        start = np.concatenate([extent, above(effort + self.rounding)])
        period = self.plant.period_from(start)
        if period is None or not np.isfinite(period.end).all() or not np.isfinite(period.pushed).all():
            return None
        end = Matrix.of(period.end.middle)
        by_axis = np.diag(above(period.pushed + period.end.radius @ start))
        by_input = end.times(Matrix.of(np.vstack([np.zeros((n, len(blur))), np.diag(above(blur + self.rounding))])))
        pushes = Matrix(np.hstack([by_axis, by_input.middle]), np.hstack([0 * by_axis, by_input.radius]))
        closed = end.times(Matrix.of(np.vstack([np.eye(n), -gain.middle])))
        return _Image(Region(coordinates, extent, period.path, start[n:]), closed, pushes)

    def _weights(self, image: _Image) -> Floats:
        """Positive, and with `_kept` they add up to 1."""
        pushes = image.pushes.middle
        sizes = np.sqrt(np.abs(np.einsum("ik,ij,jk->k", pushes, self.metric, pushes)))
        sizes += 1e-6 * sizes.max() + 1e-100
        return (1 - self._kept) * sizes / sizes.sum()

    def _holds(self, image: _Image) -> bool:
        """The image is a matrix times `(a y, b_1 v_1, b_2 v_2, ...)`, whose norm is at most 1 if that of `(a, b)` is."""
        coordinates = image.region.coordinates
        own = image.closed.times(inverse(coordinates))
        parts = Matrix(*map(np.hstack, zip(own, image.pushes)))
        weights = np.concatenate([np.full(len(coordinates), self._kept), self._weights(image)])
        return Matrix.of(coordinates).times(parts).times(Matrix.of(np.diag(weights**-0.5))).norm() <= 1 - 1e-12
