"""How solutions part from the centre's in a sub-step: `d' = J(t) d + w`, with `J(t)` somewhere within the slopes.

Each bound shifts the diagonal until it is not negative. The series of `exp(shift t) d` then has only positive terms,
so rounding stays relative, and the width of the path bounds the remainder.
"""

import functools
import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Boxes, Interval
from jaxsym.enclosures.shape import diagonal, matrix_of, product, roundings, times
from jaxsym.programs.points import pinned

Slopes: TypeAlias = dict[tuple[int, int], Interval]  # the Jacobian's entries that are not zero
_Gains: TypeAlias = dict[tuple[int, int], Array]
_DEGREE = 5


def is_tame(slopes: Slopes, h: Array) -> Array:
    """Whether the step is short enough for the bounds below."""
    return _shift(slopes, h) * h <= 0.99


def spread(slopes: Slopes, radius: list[Array], pushes: list[Array], path: Boxes, h: Array) -> list[Array]:
    """Step 3: how far a solution can be from the centre's after `h`."""
    shift = _shift(slopes, h)
    gains = {(i, j): slope.hi if i == j else iv.magnitude(slope) for (i, j), slope in slopes.items()}
    return _grown(_shifted(gains, shift, len(radius)), shift, radius, pushes, path, h)


def linear_part(
    slopes: Slopes, radius: list[Array], pushes: list[Array], path: Boxes, h: Array
) -> tuple[Array, Array, Array]:
    """Step 4: the series of `exp(J h)` for the middle slopes, the same series of magnitudes, and what they leave out.

    Term by term, the true series differs from the first by no more than the series of the largest magnitudes
    differs from the second.
    """
    n, shift, eps = len(radius), _shift(slopes, h), np.finfo(h.dtype).eps
    parts = {key: iv.center_and_radius(slope) for key, slope in slopes.items()}
    middle = _shifted({key: center for key, (center, _) in parts.items()}, shift, n)
    largest: _Gains = {key: jnp.abs(value) + (parts[key][1] if key in parts else 0) for key, value in middle.items()}
    largest.update({(i, i): largest[i, i] + 4 * eps * shift for i in range(n)})  # the rounding of the shift

    scaled = matrix_of(middle, (n, n), h) * h
    both = jnp.stack([scaled, jnp.abs(scaled)], axis=2)
    identity = diagonal(jnp.ones((n, *[1] * (both.ndim - 2)), h.dtype))
    series = identity + both * (1 / _DEGREE)
    for k in range(_DEGREE - 1, 0, -1):
        series = identity + product(both, series) * (1 / k)
    series = series * pinned(jnp.exp(-shift * h))
    matrix, gain = series[:, :, 0], series[:, :, 1]
    most = jnp.stack(_grown(largest, shift, radius, pushes, path, h))
    return matrix, gain, iv.above(most, roundings(n)) - iv.below(times(gain, jnp.stack(radius)), roundings(n))


def _shift(slopes: Slopes, like: Array) -> Array:
    return functools.reduce(
        jnp.maximum, [-slope.hi for (i, j), slope in slopes.items() if i == j], jnp.zeros_like(like)
    )


def _shifted(gains: _Gains, shift: Array, axes: int) -> _Gains:
    return {**gains, **{(i, i): gains.get((i, i), 0) + shift for i in range(axes)}}


def _grown(gains: _Gains, shift: Array, radius: list[Array], pushes: list[Array], path: Boxes, h: Array) -> list[Array]:
    """At least the distance `e` after `h`, if `e' <= (gains - shift) e + pushes` from `radius`, within `path`."""
    n, exponent = len(radius), shift * h
    gains = {key: iv.above(iv.above(gain) * h) for key, gain in gains.items()}
    pushes = [iv.above(iv.above(push) * h) for push in pushes]
    grown = [math.e * (x.hi - x.lo) for x in path]
    growth: Array | float = math.e
    floor: Array | float = 1.0
    for k in range(_DEGREE + 1, 0, -1):
        sums = [sum(gains[i, j] * grown[j] for j in range(n) if (i, j) in gains) for i in range(n)]
        grown = [radius[i] + (sums[i] + pushes[i] * growth) * (1 / k) for i in range(n)]
        growth, floor = 1 + exponent * growth * (1 / k), 1 + exponent * floor * (1 / k)
    return pinned([iv.above(value / floor, (_DEGREE + 1) * (n + 8)) for value in grown])
