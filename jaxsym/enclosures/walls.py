"""Faces that no solution crosses, as the flow uses them. bounds/faces.py proves them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from jaxsym._types import Array
from jaxsym.enclosures.intervals import Boxes, Interval


class Walls(NamedTuple):
    """A solution that starts within `limits` stays within them for as long as it is within `near`.

    Each field has one interval per axis, whose ends have one value an input, and are infinite where nothing binds.
    """

    limits: Boxes
    felt: Boxes  # where f can act on such a solution: a motion that slides on a jump feels both sides
    near: Boxes

    def confine(self, box: Boxes, standing: Array | None = None) -> Boxes:
        """The part of `box` that solutions can be in. The walls hold for the pairs `standing`, or for all."""
        return _clipped(box, self.limits, standing)

    def acting(self, region: Boxes, standing: Array | None = None) -> Boxes:
        """The part of `region` on which f must be bounded."""
        return _clipped(region, self.felt, standing)

    def stand_on(self, region: Boxes, standing: Array | None) -> Array:
        """Whether the walls, where `standing` so far, hold for solutions that keep to `region`."""
        pairs = zip(self.acting(region), self.near)
        within = functools.reduce(jnp.logical_and, [(x.lo > near.lo) & (x.hi < near.hi) for x, near in pairs])
        return within if standing is None else standing & within


def _clipped(box: Boxes, limits: Boxes, standing: Array | None) -> Boxes:
    held = True if standing is None else standing
    return [
        Interval(*(jnp.where(held, jnp.clip(end, limit.lo, limit.hi), end) for end in x))
        for x, limit in zip(box, limits)
    ]
