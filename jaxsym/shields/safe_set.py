"""Whether a box of states is within the domain, and clear of the set to avoid."""

import dataclasses
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.enclosures.intervals import Interval
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Box, Combination, Complement, Set, Union
from jaxsym.goals.sublevel import Sublevel
from jaxsym.shields.dynamics import STATIC, Traced

# Each has `margin(x)` for boxes `x` (n, P). It is positive only if all of a box is surely safe.
# Its size, in sides of the domain for boxes, only ranks plans.
SafeSet: TypeAlias = "_Boxes | _Level | _Joined"


def safe_set(domain: Grid, avoid: Set | None) -> SafeSet:
    inside = _part(Box(domain.lo, domain.hi), domain, inside=True)
    return inside if avoid is None else _Joined((inside, _part(avoid, domain, inside=False)), needs_all=True)


def _part(region: Set, domain: Grid, inside: bool) -> SafeSet:
    """To be safe is to be `inside` the region, or else to be clear of it."""
    if isinstance(region, Box):
        return _Boxes.of([region], domain, inside)
    if isinstance(region, Sublevel):
        enclosure, table = region.enclosure(domain)
        return _Level(Traced(enclosure, table, np.zeros(0)), inside)
    if isinstance(region, Complement):
        return _part(region.parts[0], domain, not inside)
    if not isinstance(region, Combination):
        raise ValueError("A shield has no cells, so avoid cannot be an array. Make it of Box and Sublevel sets.")
    # A thousand walls are one array.
    walls = [part for part in region.parts if isinstance(part, Box) and isinstance(region, Union) and not inside]
    parts = [_part(part, domain, inside) for part in region.parts if not (walls and isinstance(part, Box))]
    parts += [_Boxes.of(walls, domain, inside)] if walls else []
    return _Joined(tuple(parts), needs_all=isinstance(region, Union) != inside)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Boxes:
    """Inside each of some boxes, or clear of each."""

    lo: Array  # (boxes, n, 1)
    hi: Array
    sides: Array  # (n, 1)
    inside: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, boxes: list[Box], domain: Grid, inside: bool) -> "_Boxes":
        for box in boxes:
            box.check(domain)
        lo, hi = np.array([(box.lo, box.hi) for box in boxes]).swapaxes(0, 1)[..., None]
        return cls(lo, hi, domain.sides[:, None], inside)

    def margin(self, x: Interval) -> Array:
        if self.inside:
            return (jnp.minimum(x.lo - self.lo, self.hi - x.hi) / self.sides).min(axis=(0, 1))
        return (jnp.maximum(self.lo - x.hi, x.lo - self.hi) / self.sides).max(axis=1).min(axis=0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Level:
    """Where every entry of `g` is negative, or else where some entry is positive."""

    g: Traced
    inside: bool = dataclasses.field(metadata=STATIC)

    def margin(self, x: Interval) -> Array:
        values = self.g.enclosure.image(list(map(Interval, *x)), Interval(*(end[:, 0] for end in self.g.table)))
        margins = (jnp.where(g.lo <= g.hi, -g.hi if self.inside else g.lo, -jnp.inf) for g in values)
        return jnp.broadcast_to(functools.reduce(jnp.minimum if self.inside else jnp.maximum, margins), x.lo.shape[1:])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Joined:
    parts: tuple[SafeSet, ...]
    needs_all: bool = dataclasses.field(metadata=STATIC)  # or else any

    def margin(self, x: Interval) -> Array:
        return functools.reduce(jnp.minimum if self.needs_all else jnp.maximum, [part.margin(x) for part in self.parts])
