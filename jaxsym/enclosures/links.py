"""A function, or a period of flow, near each of many points: a matrix, and an error that shrinks with the distance."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.evaluation import enclose
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.shape import diagonal, product, roundings, times
from jaxsym.enclosures.substep import Motion, linear_substep
from jaxsym.programs.points import pinned


class Link(NamedTuple):
    """A point `about + d` goes to within `error_at(share)` of `arrival + matrix @ d`, if `abs(d) <= share * radius`.

    `about` and `radius` are those that it was made for, and `share` is from 0 to 1. The points are on the last axis.
    """

    arrival: Array  # (outputs, P)
    matrix: Array  # (outputs, axes, P)
    errors: Array  # (outputs, 2, P): for the shares 0 and 1. They are NaN where nothing is proved.

    def error_at(self, share: Array) -> Array:
        """Each bound behind `errors` is an affine function of the radius. The product is not rounded outward."""
        return self.errors[:, 0] + share * jnp.abs(self.errors[:, 1] - self.errors[:, 0])


class Detours(NamedTuple):
    """Where a path lies, on each axis (axes, P): as offsets from either of its ends, and wherever it starts."""

    from_start: Interval
    from_end: Interval
    anywhere: Interval


def of_function(motion: Motion, about: Array, radius: Array) -> Link:
    """For a law, or a discrete plant. `about` and `radius` are (axes, P)."""
    enclosure, table, box = motion.enclosure, motion.table, list(map(iv.around, about[:, None], radius[:, None]))
    noise = enclosure.noise_on(box, table, motion.noise)
    step = enclosure.linear_about(list(about[:, None]), list(_at_both_shares(radius)), box, table, noise)
    defined = functools.reduce(jnp.logical_and, [x.lo <= x.hi for x in enclose(enclosure.rate, box, table)])
    return Link(step.arrival[:, 0], step.matrix[:, :, 0], jnp.where(defined, step.error, jnp.nan))


def of_flow(motion: Motion, about: Array, radius: Array, duration: Array, steps: Array) -> tuple[Link, Detours]:
    """For `duration`, in so many equal `steps`."""
    axes, first = len(about), _at_both_shares(radius)
    h, margin = jnp.full((1, about.shape[1]), duration / steps), roundings(axes)

    def substep(_: Array, state: tuple[Link, Detours, Interval]) -> tuple[Link, Detours, Interval]:
        link, detours, moved = state
        radii = pinned(iv.above(times(jnp.abs(link.matrix)[:, :, None], first) + link.errors, margin))
        step, rates, path, proved = linear_substep(motion, list(link.arrival[:, None]), list(radii), h)
        rounding = margin * np.finfo(h.dtype).eps * radii
        errors = iv.above(times(step.gain, link.errors + rounding) + step.error, margin)
        link = Link(step.arrival[:, 0], product(step.matrix[:, :, 0], link.matrix), jnp.where(proved, errors, jnp.nan))

        rate, swept = (_stacked(boxes, h.shape) for boxes in (rates, path))
        move = iv.outward(rate.lo * h, rate.hi * h, 2 * iv.ARITHMETIC)
        moved = iv.add(moved, move)
        earlier = detours.from_start, iv.sub(detours.from_end, move), detours.anywhere
        return link, Detours(*map(iv.hull, earlier, (moved, still, swept))), moved

    still = Interval(jnp.zeros_like(about), jnp.zeros_like(about))
    identity = Link(about, diagonal(jnp.ones_like(about)), jnp.zeros_like(first))
    start = identity, Detours(still, still, Interval(about, about)), still
    return lax.fori_loop(0, steps, substep, start)[:2]


def _stacked(boxes: iv.Boxes, shape: tuple[int, ...]) -> Interval:
    return Interval(*(jnp.concatenate([jnp.broadcast_to(end, shape) for end in ends]) for ends in zip(*boxes)))


def _at_both_shares(radius: Array) -> Array:
    return jnp.stack([jnp.zeros_like(radius), radius], axis=1)
