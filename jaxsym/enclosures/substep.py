"""One validated sub-step of length `h`. The numbered steps are those of docs/proofs.md."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.blocks import Bending, Blocks
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.evaluation import enclose
from jaxsym.enclosures.intervals import Boxes, Interval
from jaxsym.enclosures.shape import Linear, Shape, smooth_slopes
from jaxsym.enclosures.spread import Slopes, is_tame, linear_part, spread
from jaxsym.enclosures.walls import Walls
from jaxsym.programs.points import pinned

# What the length of the steps may add to a box over a whole hold, as a share of its radius or of the grain:
_TRUNCATION = 0.03  # through the remainder of the centre's Taylor polynomial,
_BENDING = 0.08  # and through the change of the Jacobian along a step


class Grain(NamedTuple):
    """On one axis, the radius below which a box gains nothing by being tighter. It only steers the step size."""

    least: Array
    most: Array
    slope: Array
    center: Array

    def at(self, x: Array) -> Array:
        return jnp.clip(self.slope * jnp.abs(x - self.center), self.least, self.most)


class Motion(NamedTuple):
    """What moves a batch of pairs. It is the same in every sub-step."""

    enclosure: Enclosure
    table: Interval  # the numbers in its programs
    noise: list[Array]  # bounds the disturbance on each axis
    grains: list[Grain]
    walls: Walls | None
    domain: Boxes  # a box that reaches beyond these limits has plainly left the grid
    blocks: Blocks | None = None
    accuracy: Array | float = 1.0  # scales the errors that the length of the steps may add


class Reach(NamedTuple):
    """Where the solutions of a batch of pairs are, and have been."""

    box: Boxes
    shape: Shape  # holds them too
    tube: Boxes  # holds the whole path so far; empty if that is not wanted
    standing: Array | None  # whether the walls have held so far; None without walls
    bending: Bending | None  # if that is wanted


class _Region(NamedTuple):
    """What step 1 knows of the region `B`."""

    values: Boxes  # of `Enclosure.on_box`, on B
    rates: Boxes  # f(B) + W
    path: Boxes  # X + [0, h] (f(B) + W)
    inside: list[Array]  # whether the path lies strictly inside B, on each axis
    standing: Array | None
    noise: list[Array]  # W: the disturbance, and how far an uncertain f strays on B


def substep(motion: Motion, start: Reach, h: Array, share: Array) -> tuple[Reach, Array]:
    """What is reached after `h`, and about how many times too long that step was: NaN where nothing is proved.

    The step may use up this `share` of the errors that a whole hold may have.
    """
    center, radius = map(list, zip(*map(iv.center_and_radius, start.box)))
    series = enclose(motion.enclosure.at_center, [iv.point(middle) for middle in center], motion.table)
    grains = [grain.at(middle) for grain, middle in zip(motion.grains, center)]

    region = _region(motion, start.box, start.standing, series, h)
    moves = _moves_of_center(motion.enclosure.order, series, region, h)
    slopes, pushes = _slopes_and_pushes(motion, region)
    distances = spread(slopes, radius, pushes, region.path, h)
    shape = start.shape.mapped(_linear(center, radius, moves, slopes, pushes, region, h), jnp.stack(grains))
    end = list(map(iv.cut, _end(start.box, center, moves, distances, region, h), shape.box()))
    if motion.walls is not None:
        end = motion.walls.confine(end, region.standing)

    # The path also lies where the end can be reached from, which trims it where it runs straight.
    paths = (iv.cut(path, _swept(x, iv.neg(rate), h)) for path, x, rate in zip(region.path, end, region.rates))
    tube = list(map(iv.hull, start.tube, paths))
    bending = start.bending and start.bending.including(
        motion.enclosure.slopes(region.values), region.rates, region.noise
    )
    allowances = _allowances(motion, shape, distances, grains, share)
    too_long = _too_long(motion.enclosure, moves, slopes, radius, region.path, allowances, h)
    proved = functools.reduce(jnp.logical_and, region.inside, is_tame(slopes, h))
    return Reach(end, shape, tube, region.standing, bending), jnp.where(proved, too_long, jnp.nan)


def linear_substep(
    motion: Motion, center: list[Array], radii: list[Array], h: Array
) -> tuple[Linear, Boxes, Boxes, Array]:
    """Steps 1, 2 and 4 alone: the motion about `center` (1, P), the rates and the path, and whether they are proved.

    The error has a row for each row of `radii` (R, P).
    """
    series = enclose(motion.enclosure.at_center, list(map(iv.point, center)), motion.table)
    box = [iv.around(middle, functools.reduce(jnp.maximum, radius)) for middle, radius in zip(center, radii)]
    region = _region(motion, box, None, series, h)
    moves = _moves_of_center(motion.enclosure.order, series, region, h)
    slopes, pushes = _slopes_and_pushes(motion, region)
    proved = functools.reduce(jnp.logical_and, region.inside, is_tame(slopes, h))
    return _linear(center, radii, moves, slopes, pushes, region, h), region.rates, region.path, proved


def _region(motion: Motion, box: Boxes, standing: Array | None, series: Boxes, h: Array) -> _Region:
    """Step 1: guess where the solutions go. They stay there if the rates on the guess keep them inside it."""
    enclosure, walls = motion.enclosure, motion.walls
    noise = enclosure.noise_on(box, motion.table, motion.noise)
    guess = [_guessed(x, series[i :: len(box)], noise[i], h) for i, x in enumerate(box)]
    rates = enclose(enclosure.rate, guess if walls is None else walls.acting(guess, standing), motion.table)
    rough = [_swept(x, iv.add(rate, Interval(-w, w)), h) for x, rate, w in zip(box, rates, noise)]
    read = region = pinned(list(map(_inflated, rough, guess)))
    if walls is not None:
        standing = walls.stand_on(region, standing)
        read = walls.acting(region, standing)
    values = pinned(enclose(enclosure.on_box, read, motion.table))
    noise = enclosure.noise_on(read, motion.table, motion.noise)
    rates = [iv.add(rate, Interval(-w, w)) for rate, w in zip(values, noise)]
    path = [_swept(x, rate, h) for x, rate in zip(box, rates)]
    if walls is not None:
        path = walls.confine(path, standing)
    inside = [(iv.below(x.lo) > limit.lo) & (iv.above(x.hi) < limit.hi) for x, limit in zip(path, region)]
    return _Region(values, rates, path, inside, standing, noise)


def _moves_of_center(order: int, series: Boxes, region: _Region, h: Array) -> Boxes:
    """Step 2: how far the solution from the centre moves, by Taylor polynomials with their remainders on `B`."""
    n, values, moves = len(region.path), region.values, []
    for i in range(n):
        move = iv.intersect(_times(values[i], h), _taylor([series[i], values[n + i]], h))
        if order > 1:
            move = iv.intersect(move, _taylor([*series[i::n], values[2 * n + i]], h))
        moves.append(pinned(move))
    return moves


def _slopes_and_pushes(motion: Motion, region: _Region) -> tuple[Slopes, list[Array]]:
    """For step 3. Across a jump the slopes mean nothing, and the rate's whole range acts as a disturbance."""
    slopes, smooth = smooth_slopes(motion.enclosure.slopes(region.values), len(region.path))
    ranges = (jnp.where(fine, 0, rate.hi - rate.lo) for fine, rate in zip(smooth, region.values))
    return slopes, [noise + extra for noise, extra in zip(region.noise, ranges)]


def _linear(
    center: list[Array],
    radius: list[Array],
    moves: Boxes,
    slopes: Slopes,
    pushes: list[Array],
    region: _Region,
    h: Array,
) -> Linear:
    """Step 4: the motion about the centre, as a matrix and an error."""
    arrivals = (iv.add(iv.point(middle), move) for middle, move in zip(center, moves))
    arrival, truncation = (pinned(jnp.stack(part)) for part in zip(*map(iv.center_and_radius, arrivals)))
    matrix, gain, error = linear_part(slopes, radius, pushes, region.path, h)
    return Linear(jnp.stack(center), arrival, matrix, gain, error + truncation)


def _end(box: Boxes, center: list[Array], moves: Boxes, spread: list[Array], region: _Region, h: Array) -> Boxes:
    """Step 5: the sum of steps 2 and 3, cut down to `X + h (f(B) + W)`."""
    end = []
    for x, middle, move, distance, rate in zip(box, center, moves, spread, region.rates):
        around = iv.add(iv.point(middle), iv.add(move, Interval(-distance, distance)))
        end.append(iv.cut(iv.add(x, _times(rate, h)), around))
    return end


def _allowances(motion: Motion, shape: Shape, distances: list[Array], grains: list[Array], share: Array) -> list[Array]:
    """On each axis, the size against which the errors of a step are measured."""
    blocks, share = motion.blocks, share * motion.accuracy
    if blocks is None:
        return [jnp.maximum(distance, grain) * share for distance, grain in zip(distances, grains)]
    sizes = map(jnp.maximum, blocks.scale(shape, distances), grains)
    return [size * share * accuracy for size, accuracy in zip(sizes, blocks.accuracy)]


def _too_long(
    enclosure: Enclosure,
    moves: Boxes,
    slopes: Slopes,
    radius: list[Array],
    path: Boxes,
    allowances: list[Array],
    h: Array,
) -> Array:
    """An estimate, which only steers the step size."""
    eps = np.finfo(h.dtype).eps
    truncations = (
        (move.hi - move.lo) / (2 * _TRUNCATION * allowance + 256 * eps * iv.magnitude(move))
        for move, allowance in zip(moves, allowances)
    )
    factor = jnp.sqrt(functools.reduce(jnp.maximum, truncations))
    if enclosure.order > 1:
        factor = jnp.sqrt(factor)
    # A slope varies over the box too, and a shorter step helps only with the part that the sweep adds.
    swept = [1 - 2 * size / (x.hi - x.lo) for size, x in zip(radius, path)]
    for row, allowance in enumerate(allowances):
        bending = sum(
            (slopes[i, j].hi - slopes[i, j].lo) * radius[j] * functools.reduce(jnp.maximum, [swept[k] for k in axes])
            for (i, j), axes in zip(enclosure.entries, enclosure.bends)
            if i == row and axes
        )
        factor = jnp.fmax(factor, bending * h / (2 * _BENDING * allowance))
    return factor


def _times(a: Interval, h: Array) -> Interval:
    """`a` times a positive `h`, which is itself off by a few roundings."""
    return iv.outward(a.lo * h, a.hi * h, 2 * iv.ARITHMETIC)


def _swept(x: Interval, rate: Interval, h: Array) -> Interval:
    move = _times(rate, h)
    return iv.outward(x.lo + jnp.minimum(move.lo, 0), x.hi + jnp.maximum(move.hi, 0))


def _guessed(x: Interval, derivatives: Boxes, noise: Array, h: Array) -> Interval:
    """Roughly where the first-order sweep of `x` goes, from how the rate at its centre will change."""
    lo, hi = derivatives[0].lo - noise, derivatives[0].hi + noise
    if len(derivatives) > 1:
        change = derivatives[1].lo * h
        lo, hi = lo + jnp.where(change < 0, change, 0), hi + jnp.where(change > 0, change, 0)
    return Interval(x.lo + jnp.minimum(lo, 0) * h, x.hi + jnp.maximum(hi, 0) * h)


def _inflated(wide: Interval, guess: Interval) -> Interval:
    """Leave room for the next refinement of the guess, which should be below the last one."""
    extra = jnp.abs((wide.hi - wide.lo) - (guess.hi - guess.lo)) + 0.1 * (wide.hi - wide.lo)
    return iv.outward(wide.lo - extra, wide.hi + extra, 8 * iv.ARITHMETIC)


def _taylor(derivatives: Boxes, h: Array) -> Interval:
    """The sum of `derivatives[k] h^(k+1) / (k+1)!`."""
    total = _times(derivatives[-1], h / len(derivatives))
    for k in range(len(derivatives) - 1, 0, -1):
        total = _times(iv.add(derivatives[k - 1], total), h / k)
    return total
