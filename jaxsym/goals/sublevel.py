"""Sets given by an inequality, and classified by interval arithmetic."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym._runtime import float64
from jaxsym._types import Array, Shape
from jaxsym.bounds.trials import Checked, Points
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.evaluation import enclose
from jaxsym.following.call import call
from jaxsym.geometry.axes import EPS
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Set
from jaxsym.programs.snapshot import in_float64


class Sublevel(Set):
    """The set of states where `g(x) <= 0`, such as a disc. Any goal takes it in place of a `Box`.

    `g` is written as a plant's `f` is. If it returns a vector, every entry must be at most 0. It is given a periodic
    state wrapped between the axis's ends. A cell on which `g` is undefined is not inside the set, and counts as
    touching it.

    >>> import jaxsym as js
    >>> disc = js.Sublevel(lambda x: x[0] ** 2 + x[1] ** 2 - 1)
    >>> grid = js.Grid([js.uniform_axis(-2, 2, 8)] * 2)
    >>> int(disc.inside(grid).sum())
    4
    """

    def __init__(self, g: Callable[[jax.Array], ArrayLike]) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function g(x), for the set g(x) <= 0, but got {g!r:.80}.")
        self.g = g

    def values(self, x: jax.Array) -> jax.Array:
        """`g(x)` as a vector."""
        values = jnp.ravel(jnp.asarray(call("g", self.g, x)))
        if values.dtype == bool or not values.size:
            raise ValueError("g must return numbers, for the set g(x) <= 0. Write `a - b` in place of `a <= b`.")
        return values.astype(x.dtype)

    def enclosure(self, grid: Grid) -> tuple[Enclosure, iv.Interval]:
        """Of `g` as it is now, checked on the grid."""
        with float64():
            graph, values = Checked.of("g", self.g, self.values, Points.on(grid, np.zeros((1, 0))))
        return Enclosure.of(graph, values, grid.ndim, flow=False)

    def check(self, grid: Grid) -> None:
        self.enclosure(grid)

    def _cells(self, grid: Grid, margin: np.ndarray, whole: bool) -> np.ndarray:
        enclosure, table = self.enclosure(grid)
        used = {node.detail for node in enclosure.rate.nodes if node.op == "state"}
        shape = tuple(size if i in used else 1 for i, size in enumerate(grid.shape))
        mask = np.zeros(shape, bool)
        batch = min(2**16, 2**21 // (1 + enclosure.cost))
        faces = [axis.widened(size) for axis, size in zip(grid.axes, margin)]
        exact = tuple(i for i in grid.finite if not margin[i])  # a listed value has no rounding
        with float64():
            for start in range(0, mask.size, batch):
                numbers = np.arange(start, start + batch).clip(max=mask.size - 1)
                cells = np.unravel_index(numbers, shape)
                lo, hi = (np.stack([ends[side][k] for ends, k in zip(faces, cells)]) for side in (0, 1))
                verdicts = [_classify(enclosure, exact, table, *box)[whole] for box in _wrapped(grid, lo, hi, exact)]
                mask.flat[numbers] = (np.all if whole else np.any)(verdicts, axis=0)
        return np.broadcast_to(mask, grid.shape).copy()

    def contains(self, grid: Grid, x: ArrayLike, tolerance: ArrayLike = 0.0) -> np.ndarray:
        states, growth = self._query(grid, x, tolerance)
        # Row 0 is the state itself. The others lie a tolerance away from it, either way along an axis.
        steps = np.diag(growth)[growth != 0]
        steps = np.concatenate([np.zeros((1, grid.ndim)), steps, -steps])
        signs = np.concatenate([[0], *[growth[growth != 0]] * 2])
        probes = grid.wrap(states[..., None, :] + steps)
        with float64():
            g = jax.jit(jax.vmap(in_float64("g", self.values, grid.ndim)))
            values = np.asarray(g(probes.reshape(-1, grid.ndim)))
        met = values.reshape(*probes.shape[:-1], values.shape[-1]) <= 0
        held = met[..., signs >= 0, :].any(axis=-2) & met[..., signs < 0, :].all(axis=-2)
        return held.all(axis=-1) & np.all(np.isfinite(states), axis=-1)

    def depth(self, grid: Grid, x: Array, radius: Array) -> Array:
        side = grid.hi - grid.lo

        def one(x: jax.Array, radius: jax.Array) -> jax.Array:
            values, slopes = self.values(x), jax.jacfwd(self.values)(x)
            scale = jnp.sqrt(jnp.sum((slopes * side) ** 2, axis=-1) + values**2 + 1e-30)
            return jnp.min(-(values + jnp.abs(slopes) @ radius) / scale)

        return jnp.vectorize(one, signature="(n),(n)->()")(x, jnp.broadcast_to(radius, x.shape))

    def __repr__(self) -> str:
        return f"Sublevel({getattr(self.g, '__name__', 'g')})"


def _wrapped(grid: Grid, lo: np.ndarray, hi: np.ndarray, exact: Shape) -> list[tuple[np.ndarray, np.ndarray]]:
    """Boxes (n, P) on the grid that cover the given ones: `g` is read there, and need not repeat."""
    boxes = [(lo, hi)]
    for i in [i for i, wraps in enumerate(grid.periodic) if wraps and i not in exact]:
        first, last, pieces = grid.lo[i], grid.hi[i], []
        period, doubt = last - first, 4 * EPS * grid.axes[i].scale
        for lo, hi in boxes:
            own = np.maximum(lo[i], first), np.minimum(hi[i], last)
            below = np.where(lo[i] <= first, np.broadcast_arrays(np.maximum(lo[i] + period - doubt, first), last), own)
            above = np.where(hi[i] >= last, np.broadcast_arrays(first, np.minimum(hi[i] - period + doubt, last)), own)
            row = (np.arange(grid.ndim) == i)[:, None]
            pieces += [(np.where(row, a, lo), np.where(row, b, hi)) for a, b in (own, below, above)]
        boxes = pieces
    return boxes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _classify(enclosure: Enclosure, exact: Shape, table: iv.Interval, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Which boxes may touch the set, and which lie inside it."""
    box = [iv.Interval(*ends) if i in exact else iv.outward(*ends) for i, ends in enumerate(zip(lo, hi))]
    table = iv.Interval(table.lo[:, 0], table.hi[:, 0])
    values = enclosure.image(box, table)
    if exact:  # so that `mode - 1 <= 0` is true for the value 1
        values = list(map(iv.cut, values, enclose(enclosure.rate, box, table, keep_signs=True)))
    yes = jnp.ones(lo.shape[1:], bool)
    touching = functools.reduce(jnp.logical_and, [~((g.lo > 0) & (g.lo <= g.hi)) for g in values], yes)
    return touching, functools.reduce(jnp.logical_and, [(g.hi <= 0) & (g.lo <= g.hi) for g in values], yes)
