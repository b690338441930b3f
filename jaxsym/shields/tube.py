"""A set that holds every state that a plan can lead to, and how one period moves it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.links import Link
from jaxsym.enclosures.shape import diagonal, diagonal_of, product, roundings, times, total
from jaxsym.programs.points import pinned

_EPS = float(np.finfo(float).eps)


class Period(NamedTuple):
    """One period of a plan, enclosed near an estimate."""

    about: Array  # (n + m,): the state and the input
    radius: Array  # (n + m,)
    law: Link  # from the measured state to the input, before it is saturated
    limits: Interval  # (m,)
    plant: Link  # from the state and the input to the next state


class Doubts(NamedTuple):
    reading: Array  # (n,): how far the measured state can be from the true one
    input: Array  # (m,): and the returned input from the law's exact value
    # (n + m, K), of zeros and a one in each row: which of a tube's ellipsoids takes the pushes on that state or input.
    sources: Array


class Tube(NamedTuple):
    """The states `center + e`, where `abs(e) <= radius`, and `e` is a sum of points of K ellipsoids.

    An ellipsoid with the form `Q` reaches `sqrt(l @ Q @ l)` along the direction `l`.
    """

    center: Array
    radius: Array
    forms: Array  # (n, n, K)

    @classmethod
    def of(cls, center: Array, radius: Array, doubts: Doubts, metric: Array) -> "Tube":
        n, count = len(center), doubts.sources.shape[1]
        box = radius[:, None] * doubts.sources[:n]
        return cls(center, radius, _around_sum(jnp.zeros((n, n, count)), box, jnp.zeros((n, 1, count)), metric))

    def distances(self, point: Array, metric: Array, ignored: Array) -> Array:
        """For tubes along a first axis: roughly how far each reaches from the point. It only ranks them."""
        metric, offsets = metric * ~ignored * ~ignored[:, None], self.center - point
        spreads = jnp.sqrt(jnp.abs((metric[..., None] * self.forms).sum(axis=(1, 2)))).sum(axis=1)
        return jnp.sqrt(jnp.abs((offsets @ metric * offsets).sum(axis=1))) + spreads

    def norm(self, coordinates: Array, point: Array) -> Array:
        """At least `norm(coordinates @ (x - point))` of every state, for each of the `coordinates` (..., n, n)."""
        margin, offset = roundings(len(point)) * _EPS, self.center - point
        turned = jnp.abs(jnp.einsum("...ai,ijk,...bj->...kab", coordinates, self.forms, coordinates))
        largest = jnp.minimum(turned.sum(axis=-1).max(axis=-1), jnp.linalg.norm(turned, axis=(-2, -1)))  # eigenvalue
        sizes = jnp.abs(offset) + jnp.sqrt(diagonal_of(self.forms)).sum(axis=1)
        sizes = jnp.linalg.norm(jnp.abs(coordinates) @ sizes, axis=-1)
        spread = jnp.sqrt(largest + margin * sizes[..., None] ** 2).sum(axis=-1)
        return jnp.linalg.norm(coordinates @ offset, axis=-1) + spread + margin * sizes

    def after(self, period: Period, doubts: Doubts, metric: Array) -> tuple["Tube", Array]:
        """The tube a period later, and the radius (n + m,) that `period` must have for that to hold."""
        n, law, plant = len(self.center), period.law, period.plant
        margin, offset = roundings(len(period.about)), self.center - period.about[:n]
        states = iv.above(jnp.abs(offset) + self.radius + doubts.reading)
        share = _largest(states / period.radius[:n])

        # Before saturation, the input is `middle + law.matrix @ e`, to within `blur`.
        gains, reaches = jnp.abs(law.matrix), jnp.sqrt(diagonal_of(self.forms))
        middle = law.arrival + times(law.matrix, offset)
        blur = law.error_at(share) + times(gains, doubts.reading + margin * _EPS * states)
        squared = total((product(law.matrix[..., None], self.forms) * law.matrix[..., None]).swapaxes(0, 1))
        by_form = total(jnp.sqrt(jnp.abs(squared) + _rounding(law.matrix, reaches)).T)
        spread = iv.above(jnp.minimum(by_form, times(gains, self.radius)) + blur + _EPS * jnp.abs(middle), margin)
        applied, slope, bend, ends = _saturated(middle, spread + doubts.input, period.limits)
        blur = slope * (blur + margin * _EPS * spread) + bend + 2 * doubts.input
        inputs = iv.above(jnp.maximum(ends.hi - period.about[n:], period.about[n:] - ends.lo) + 2 * doubts.input)

        # After it, the input is `applied + slope * law.matrix @ e`, to within `blur`. So `e` becomes `closed @ e`.
        needed = jnp.concatenate([states, inputs])
        by_state, by_input = plant.matrix[:, :n], plant.matrix[:, n:]
        center = plant.arrival + times(plant.matrix, jnp.concatenate([offset, applied - period.about[n:]]))
        closed = pinned(by_state + product(by_input, slope[:, None] * law.matrix))
        sizes = needed + jnp.concatenate([0 * offset, slope * times(gains, states)])
        rounding = margin * _EPS * times(jnp.abs(plant.matrix), sizes) + 2 * _EPS * jnp.abs(center)
        error = iv.above(plant.error_at(_largest(needed / period.radius)) + rounding, margin)

        turned = product(product(closed[..., None], self.forms), closed.T[..., None])
        pushes = (by_input * blur)[..., None] * doubts.sources[n:]
        forms = turned + diagonal(_rounding(closed, reaches))
        forms = _around_sum(forms, error[:, None] * doubts.sources[:n], pushes, metric)
        boxed = times(jnp.abs(closed), self.radius) + error + times(jnp.abs(by_input), blur)
        radius = iv.above(jnp.minimum(boxed, total(jnp.sqrt(diagonal_of(forms)).T)), margin)
        return Tube(center, radius, forms), needed


def _rounding(matrix: Array, reaches: Array) -> Array:
    """(rows, K): on the diagonal, this outweighs the rounding of `matrix @ form @ matrix.T`."""
    return len(reaches) * roundings(len(reaches)) * _EPS * times(jnp.abs(matrix)[..., None], reaches) ** 2


def _saturated(middle: Array, spread: Array, limits: Interval) -> tuple[Array, Array, Array, Interval]:
    """For `abs(d) <= spread`, `clip(middle + d)` is within `bend` of `value + slope * d`, and between the `ends`."""
    ends = Interval(jnp.clip(middle - spread, *limits), jnp.clip(middle + spread, *limits))
    slope = (ends.hi - ends.lo) / (2 * spread)
    # The gap to the chord is largest at a corner of the saturation.
    corners = [jnp.clip(limit - middle, -spread, spread) for limit in limits]
    above, below = (jnp.clip(middle + d, *limits) - slope * d for d in corners[::-1])
    chord = ends.lo / 2 + ends.hi / 2
    least, most = jnp.minimum(chord, below), jnp.maximum(chord, above)
    rounding = 16 * _EPS * (jnp.abs(middle) + spread)
    return least / 2 + most / 2, slope, most / 2 - least / 2 + rounding, ends


def _around_sum(forms: Array, radius: Array, pushes: Array, metric: Array) -> Array:
    """For each of K: an ellipsoid around the sum of an ellipsoid, a box (n, K), and the segments `+- pushes[:, j]`.

    By the Cauchy-Schwarz inequality, `sum(form_j / weight_j)` is one if the weights add up to 1. Any weights are
    sound. These give the least harm by the `metric`.
    """
    (n, count, _), metric = pushes.shape, metric[..., None]
    squares = jnp.concatenate([total(metric * forms)[:, None], product(metric, pushes) * pushes], axis=1)
    sizes = jnp.concatenate([jnp.sqrt(jnp.abs(total(squares))), jnp.sqrt(diagonal_of(metric)) * radius])
    sizes, margin = pinned(sizes + 1e-30), roundings(n + count)
    own, of_pushes, of_box = jnp.split(sizes, [1, 1 + count])
    parts = forms / own + product(pushes / of_pushes, pushes.swapaxes(0, 1)) + diagonal(radius * radius / of_box)
    parts = pinned(iv.above(total(sizes), margin)) * parts
    return parts + diagonal(iv.above(n * margin * _EPS * diagonal_of(parts)))


def _largest(values: Array) -> Array:
    return functools.reduce(jnp.maximum, values)
