"""A set that holds every state that a plan can lead to, and how one period moves it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.links import Link
from jaxsym.enclosures.shape import roundings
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


class Tube(NamedTuple):
    """The states `center + e`, with `abs(e) <= radius`, and `l @ e <= sqrt(l @ form @ l)` for every `l`."""

    center: Array
    radius: Array
    form: Array

    @classmethod
    def of(cls, center: Array, radius: Array, metric: Array) -> "Tube":
        return cls(center, radius, _around_sum(jnp.zeros_like(metric), jnp.diag(radius), metric))

    def norm(self, coordinates: Array, point: Array) -> Array:
        """At least `norm(coordinates @ (x - point))` of every state, for each of the `coordinates` (..., n, n)."""
        margin, offset = roundings(len(point)) * _EPS, self.center - point
        turned = jnp.abs(coordinates @ self.form @ coordinates.swapaxes(-1, -2))
        largest = jnp.minimum(turned.sum(axis=-1).max(axis=-1), jnp.linalg.norm(turned, axis=(-2, -1)))  # eigenvalue
        sizes = jnp.linalg.norm(jnp.abs(coordinates) @ (jnp.abs(offset) + jnp.sqrt(jnp.diag(self.form))), axis=-1)
        return jnp.linalg.norm(coordinates @ offset, axis=-1) + jnp.sqrt(largest + margin * sizes**2) + margin * sizes

    def after(self, period: Period, doubts: Doubts, metric: Array) -> tuple["Tube", Array]:
        """The tube a period later, and the radius (n + m,) that `period` must have for that to hold."""
        n, law, plant = len(self.center), period.law, period.plant
        margin, offset = roundings(len(period.about)), self.center - period.about[:n]
        states = iv.above(jnp.abs(offset) + self.radius + doubts.reading)
        share = (states / period.radius[:n]).max()

        # Before saturation, the input is `middle + law.matrix @ e`, to within `blur`.
        gains, reaches = jnp.abs(law.matrix), jnp.sqrt(jnp.diag(self.form))
        middle = law.arrival + _times(law.matrix, offset)
        blur = law.error_at(share) + _times(gains, doubts.reading + margin * _EPS * states)
        squared = (law.matrix[:, :, None] * law.matrix[:, None] * self.form).sum(axis=(1, 2))
        by_form = jnp.sqrt(jnp.abs(squared) + len(offset) * margin * _EPS * _times(gains, reaches) ** 2)
        spread = iv.above(jnp.minimum(by_form, _times(gains, self.radius)) + blur + _EPS * jnp.abs(middle), margin)
        applied, slope, bend, ends = _saturated(middle, spread + doubts.input, period.limits)
        blur = slope * (blur + margin * _EPS * spread) + bend + 2 * doubts.input
        inputs = iv.above(jnp.maximum(ends.hi - period.about[n:], period.about[n:] - ends.lo) + 2 * doubts.input)

        needed = jnp.concatenate([states, inputs])
        by_state, by_input = plant.matrix[:, :n], plant.matrix[:, n:]
        center = plant.arrival + _times(plant.matrix, jnp.concatenate([offset, applied - period.about[n:]]))
        closed = by_state + (by_input[:, :, None] * (slope[:, None] * law.matrix)).sum(axis=1)
        sizes = needed + jnp.concatenate([reaches, slope * _times(gains, reaches)])
        rounding = margin * _EPS * _times(jnp.abs(plant.matrix), sizes) + 2 * _EPS * jnp.abs(center)
        error = iv.above(plant.error_at((needed / period.radius).max()) + rounding, margin)

        pushes = jnp.concatenate([jnp.diag(error), by_input * blur], axis=1)
        turned = closed @ self.form @ closed.T + jnp.diag(n * margin * _EPS * _times(jnp.abs(closed), reaches) ** 2)
        form = _around_sum(turned, pushes, metric)
        boxed = _times(jnp.abs(closed), self.radius) + jnp.abs(pushes).sum(axis=1)
        return Tube(center, iv.above(jnp.minimum(boxed, jnp.sqrt(jnp.diag(form))), margin), form), needed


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


def _around_sum(form: Array, pushes: Array, metric: Array) -> Array:
    """An ellipsoid around the sum of `form` and of the segments `+- pushes[:, k]`.

    By the Cauchy-Schwarz inequality, `sum(form_k / weight_k)` is one if the weights add up to 1. Any weights are
    sound. These give the least harm by the `metric`.
    """
    margin = roundings(pushes.shape[1])
    own = jnp.sqrt(jnp.abs((metric * form).sum())) + 1e-30
    sizes = jnp.sqrt(jnp.abs((pushes * (metric @ pushes)).sum(axis=0))) + 1e-30
    own, sizes = pinned((own, sizes))
    both = iv.above(own + sizes.sum(), margin) * (form / own + (pushes / sizes) @ pushes.T)
    return both + jnp.diag(iv.above(len(form) * margin * _EPS * jnp.diag(both)))


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(axis=1)
