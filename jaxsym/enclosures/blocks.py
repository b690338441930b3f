"""What changes when the box that is integrated holds a whole block of cells, and not just one."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Boxes, Interval
from jaxsym.enclosures.shape import Shape, times


class Blocks(NamedTuple):
    """Arrays (n, 1, P). They only steer the step size, and say when to give up."""

    spare: Array  # the share of a block's width that one cell does not fill; 0 for a single cell
    accuracy: Array  # scales the errors that the length of the steps may add

    @classmethod
    def single(cls, axes: int, count: int) -> "Blocks":
        return cls(np.zeros((axes, 1, count)), np.ones((axes, 1, count)))

    def on(self, first: int, axes: int, dtype: np.dtype) -> "Blocks":
        """For so many axes from the `first` on. Any that are added are one cell wide."""
        added = (0, axes + first - len(self.spare)), (0, 0), (0, 0)
        return Blocks(*(jnp.pad(x[first:], added, constant_values=fill).astype(dtype) for x, fill in zip(self, (0, 1))))

    def scale(self, shape: Shape, radius: list[Array]) -> list[Array]:
        """About the radius of one cell's box, if that of the whole block's is `radius`."""
        of_cell = times(jnp.abs(shape.matrix), 1 - self.spare) + shape.remainder
        return [jnp.where(jnp.any(self.spare > 0, axis=0), *sizes) for sizes in zip(of_cell, radius)]


def has_left(box: Boxes, shape: Shape, domain: Boxes, blocks: Blocks | None) -> Array:
    """Whether the box of even the best placed cell reaches beyond the `domain`."""
    room = [0] * len(box) if blocks is None else 2 * times(jnp.abs(shape.matrix), blocks.spare)
    beyond = ((x.lo + free < limit.lo) | (x.hi - free > limit.hi) for x, free, limit in zip(box, room, domain))
    return functools.reduce(jnp.logical_or, beyond)


class Bending(NamedTuple):
    """What keeps a path from being a straight line, since the end of the last stretch of a hold."""

    acceleration: Boxes  # holds the rate of change of the nominal f along every solution
    noise: list[Array]  # bounds the rest of the rate
    duration: Array  # 0 before the first flow, and NaN after a second: the rate can jump between two

    @classmethod
    def none(cls, like: Boxes) -> "Bending":
        zero = jnp.zeros_like(like[0].lo)
        return cls([Interval(zero, zero)] * len(like), [zero] * len(like), zero)

    def lasting(self, duration: Array) -> "Bending":
        return self._replace(duration=jnp.where(self.duration == 0, duration, jnp.nan))

    def including(self, slopes: dict[tuple[int, int], Interval], rates: Boxes, noise: list[Array]) -> "Bending":
        """With a sub-step that has this Jacobian, and these true rates."""
        terms: list[Boxes] = [[] for _ in self.noise]
        for (i, j), slope in slopes.items():
            if i < len(terms):
                terms[i].append(iv.mul(slope, rates[j]))
        hulls = [iv.hull(x, functools.reduce(iv.add, row)) if row else x for x, row in zip(self.acceleration, terms)]
        return Bending(hulls, list(map(jnp.maximum, self.noise, noise)), self.duration)

    def bulges(self) -> Boxes:
        """A share `s` of the way along, a path is within `4 s (1 - s)` times these of its chord. NaN if unknown."""
        duration = jnp.where(self.duration > 0, self.duration, jnp.nan)
        return [
            iv.outward(-(x.hi * duration / 8 + w / 2) * duration, (w / 2 - x.lo * duration / 8) * duration, 16)
            for x, w in zip(self.acceleration, self.noise)
        ]
