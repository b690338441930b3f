"""An input held for several periods: one pass to the longest hold gives every shorter one, and the samples between."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.blocks import Bending, Blocks, has_left
from jaxsym.enclosures.flow import flow
from jaxsym.enclosures.intervals import Boxes, Interval
from jaxsym.enclosures.shape import Linear, Shape
from jaxsym.enclosures.substep import Grain, Motion, Reach

# From what is reached after `before` periods to what is reached after `after`, with the path added to the tube.
Stretch: TypeAlias = Callable[[Reach, Array, Array], Reach]


class Maps(NamedTuple):
    """After each hold, a state `origin + extent * v` of the first box is within `remainder` of `center + matrix @ v`.

    Arrays are (holds, M, P), or (1, M, P) for the first two. A map means nothing where the hold's box is undefined.
    """

    origin: list[Array]
    extent: list[Array]
    center: list[Array]
    matrix: list[list[Array]]
    remainder: list[Array]
    bulges: Boxes  # see `Bending.bulges`: of the path since the hold before; empty if there is no tube


class Held(NamedTuple):
    """What is reached at the end of each hold. Every array has a first axis over the holds."""

    box: Boxes
    tube: Boxes  # holds every sample after the start; empty if that is not wanted
    standing: Array | None
    escaped: Array  # given up, since an earlier sample may be far off the domain
    maps: Maps | None  # for blocks


def hold(stretch: Stretch, start: Reach, lengths: Array, domain: Boxes, blocks: Blocks | None) -> Held:
    """`lengths` are rising numbers of periods, and the first is 1. Only the axes of the `domain` are reported."""
    n = len(domain)

    def to_next(carry: tuple[Reach, Array, Array], after: Array) -> tuple[tuple[Reach, Array, Array], Held]:
        reach, escaped, before = carry
        reach = stretch(reach._replace(bending=start.bending), before, after)
        # A pair that was given up on the way still has the shape that it had then.
        given_up = (after - before > 1) & jnp.isnan(reach.box[0].lo)
        escaped |= given_up & has_left(reach.shape.box(), reach.shape, domain, blocks)
        held = Held(reach.box[:n], reach.tube, reach.standing, escaped, blocks and _maps(reach, n))
        escaped |= has_left(reach.box, reach.shape, domain, blocks)
        return (abandoned(reach, escaped), escaped, after), held

    first: tuple[Reach, Array, Array] = start, jnp.zeros(start.box[0].lo.shape, bool), jnp.zeros_like(lengths[0])
    held = lax.scan(to_next, first, lengths)[1]
    origin, extent = start.shape.center[:n, None], [start.shape.matrix[i, i][None] for i in range(n)]
    return held._replace(maps=held.maps and held.maps._replace(origin=list(origin), extent=extent))


def abandoned(reach: Reach, pairs: Array) -> Reach:
    """With no box for these `pairs`. One that has left would only grow, and hold the whole batch up."""
    return reach._replace(box=jax.tree.map(functools.partial(jnp.where, pairs, jnp.nan), reach.box))


def _maps(reach: Reach, n: int) -> Maps:
    """Any further axis must have started as a point."""
    center, matrix, remainder, _ = reach.shape
    unknown = jnp.full_like(center[0], jnp.nan)
    bulges = [Interval(unknown, unknown)] * len(reach.tube) if reach.bending is None else reach.bending.bulges()
    return Maps([], [], list(center[:n]), [list(row[:n]) for row in matrix[:n]], list(remainder[:n]), bulges)


def starting(box: Boxes, tube: int, walls: bool, bending: bool) -> Reach:
    """With a tube on the first `tube` axes. Ask for their `bending` only if nothing but flows will move them."""
    nowhere = Interval(jnp.full_like(box[0].lo, jnp.inf), jnp.full_like(box[0].lo, -jnp.inf))
    standing = jnp.ones(box[0].lo.shape, bool) if walls else None
    return Reach(box, Shape.of(box), [nowhere] * tube, standing, Bending.none(box[:tube]) if tube and bending else None)


def flowing(motion: Motion, tau: Array, between_samples: bool) -> Stretch:
    """For a continuous plant. With `between_samples` the tube holds the whole path, from the start on."""

    def stretch(start: Reach, before: Array, after: Array) -> Reach:
        periods = (after - before).astype(tau.dtype)
        is_watched = bool(start.tube) and periods > 1
        end = flow(motion, start, periods * tau, periods / after.astype(tau.dtype), is_watched)
        if between_samples:
            return end
        # Steps do not stop at every sample, so the path stands in for those that they pass.
        tube = jax.tree.map(functools.partial(jnp.where, periods > 1), end.tube, start.tube)
        return end._replace(tube=list(map(iv.hull, tube, end.box)))

    return stretch


def mapping(motion: Motion) -> Stretch:
    """For a discrete plant. Its walls are the ends of the grid, beyond which no sample of an enabled pair lies."""

    def period(_: Array, start: Reach) -> Reach:
        # With one period only, a shape gains a single cell nothing.
        end = mapped(motion, start, keep_shape=bool(start.tube) or motion.blocks is not None)
        return end._replace(tube=list(map(iv.hull, start.tube, end.box)))

    return lambda start, before, after: lax.fori_loop(before, after, period, start)


def mapped(motion: Motion, start: Reach, keep_shape: bool = True) -> Reach:
    """The image under a function, with the tube as it was."""
    box = start.box if motion.walls is None else motion.walls.confine(start.box)
    images = motion.enclosure.image(box, motion.table)
    noise = motion.enclosure.noise_on(box, motion.table, motion.noise)
    end = [iv.add(image, Interval(-w, w)) for image, w in zip(images, noise)]
    end = jax.tree.map(lambda x: jnp.broadcast_to(x, box[0].lo.shape), end)
    if not keep_shape:
        return start._replace(box=end)
    return stepped(start, end, motion.enclosure.linear(box, motion.table, noise), motion.grains)


def stepped(start: Reach, end: Boxes, step: Linear, grains: list[Grain]) -> Reach:
    """The image under a function that has its values in `end`, and is nearly the linear `step`."""
    shape = start.shape.mapped(step, jnp.stack([grain.at(x) for grain, x in zip(grains, step.about)]))
    return start._replace(box=list(map(iv.cut, end, shape.box())), shape=shape)


def undefined_with(box: Boxes, source: Boxes) -> Boxes:
    """`box`, which is NaN on every axis wherever `source` is undefined on any."""
    defined = functools.reduce(jnp.logical_and, [x.lo <= x.hi for x in source])
    return [Interval(*(jnp.where(defined, end, jnp.nan) for end in x)) for x in box]


def arriving(step: Linear, axis: int, x: Interval) -> Linear:
    """The same step, but one state lands anywhere in `x`, wherever it came from."""
    center, radius = iv.center_and_radius(x)
    rows = center, 0, 0, radius
    return Linear(step.about, *(jnp.asarray(part).at[axis].set(row) for part, row in zip(step[1:], rows)))
