"""A set that keeps its shape: a centre, plus a matrix times the unit cube, plus a small remainder.

A box that is turned and boxed again at every step grows without end. This form turns with the states, and so does the
ellipsoid around its remainder. Vectors are (n, ...) and matrices (n, n, ...), with the pairs on the last axes.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Boxes, Interval
from jaxsym.programs.points import pinned

_LEAST_WEIGHT = 1e-9


class Linear(NamedTuple):
    """Every state `x` goes to within `error` of `arrival + matrix @ (x - about)`."""

    about: Array
    arrival: Array
    matrix: Array
    gain: Array  # at least `abs(matrix)`. The matrix is off by at most `roundings(n) / 4` epsilons of this.
    error: Array


class Shape(NamedTuple):
    center: Array
    matrix: Array
    remainder: Array  # bounds the remainder on each axis
    ellipsoid: Array  # Q: along any direction `l`, the remainder is at most `sqrt(l Q l)`

    @classmethod
    def of(cls, box: Boxes) -> "Shape":
        center, radius = map(jnp.stack, zip(*map(iv.center_and_radius, box)))
        return cls(center, diagonal(radius), jnp.zeros_like(radius), jnp.zeros_like(diagonal(radius)))

    def box(self) -> Boxes:
        radius = iv.above(self._extent() + self.remainder, iv.ARITHMETIC + len(self.center))
        return list(map(iv.around, self.center, radius))

    def mapped(self, step: Linear, grain: Array) -> "Shape":
        """The set after a step. `grain` is a size on each axis below which errors matter little."""
        margin, offset = roundings(len(self.center)), self.center - step.about
        eps = np.finfo(offset.dtype).eps
        center = step.arrival + times(step.matrix, offset)
        size = times(step.gain, jnp.abs(offset) + self._extent() + self.remainder)
        error = pinned(iv.above(step.error + margin * eps * size + 2 * eps * jnp.abs(center)))
        matrix = product(step.matrix, self.matrix)
        boxed = iv.above(times(jnp.abs(step.matrix), self.remainder) + error, margin)

        turned = product(product(step.matrix, self.ellipsoid), step.matrix.swapaxes(0, 1))
        rounding = len(offset) * margin * eps * times(step.gain, jnp.sqrt(diagonal_of(self.ellipsoid))) ** 2
        ellipsoid = _widened(turned + diagonal(iv.above(rounding)), error, size + error + grain)
        # An ellipsoid that has overflowed says nothing, and the bound by axes goes on alone.
        return Shape(center, matrix, jnp.fmin(boxed, iv.above(jnp.sqrt(diagonal_of(ellipsoid)), margin)), ellipsoid)

    def _extent(self) -> Array:
        return total([jnp.abs(self.matrix[:, k]) for k in range(len(self.center))])


def roundings(axes: int) -> int:
    """In epsilons: more than the rounding of a step's matrix, and of the products with it."""
    return 4 * (iv.ELEMENTARY + 6 * (axes + 4))


def _widened(ellipsoid: Array, radius: Array, scale: Array) -> Array:
    """An ellipsoid that holds the sum of `ellipsoid` and a box.

    By the Cauchy-Schwarz inequality, `sum(Q_k / weight_k)` holds the sum of the `Q_k` if the weights add up to 1.
    Any weights are sound. These, in proportion to each part's size against `scale`, give the least trace.
    """
    own = jnp.sqrt(total(list(diagonal_of(ellipsoid) / scale / scale))) + _LEAST_WEIGHT
    own, whole = pinned((own, iv.above(own + total(list(radius / scale)), roundings(len(radius)))))
    return pinned(ellipsoid * (whole / own) + diagonal(iv.above(whole * scale * radius)))


def times(matrix: Array, vector: Array) -> Array:
    return total([matrix[:, k] * vector[k] for k in range(len(vector))])


def product(left: Array, right: Array) -> Array:
    """As sums of products of scalars, so that a GPU's reduced precision for matrices never applies."""
    return pinned(total([left[:, k, None] * right[k] for k in range(len(right))]))


def diagonal(vector: Array) -> Array:
    n = len(vector)
    return jnp.where(np.eye(n, dtype=bool).reshape(n, n, *[1] * (vector.ndim - 1)), vector, 0)


def matrix_of(entries: dict[tuple[int, int], Array], shape: tuple[int, int], like: Array) -> Array:
    """From the entries that are not zero."""
    listed = [jnp.broadcast_to(entries.get(key, 0), like.shape).astype(like.dtype) for key in np.ndindex(shape)]
    return pinned(jnp.stack(listed)).reshape(*shape, *like.shape)


def smooth_slopes(
    slopes: dict[tuple[int, int], Interval], axes: int
) -> tuple[dict[tuple[int, int], Interval], list[Array]]:
    """The slopes with zeros in each row that meets a jump, where they mean nothing; and which rows do not."""
    rows = [[iv.magnitude(slope) for (i, _), slope in slopes.items() if i == row] for row in range(axes)]
    smooth: list[Array] = [jnp.isfinite(sum(row)) for row in rows]
    kept = {key: Interval(*(jnp.where(smooth[key[0]], end, 0) for end in slope)) for key, slope in slopes.items()}
    return kept, smooth


def diagonal_of(matrix: Array) -> Array:
    n = len(matrix)
    return jnp.reshape(matrix, (n * n, *matrix.shape[2:]))[:: n + 1]


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)
