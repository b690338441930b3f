"""What the plant itself can do from a few states, by a search over input sequences. It proves nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._runtime import float64
from jaxsym._types import Array, Floats, Mask
from jaxsym.abstraction.model import Model
from jaxsym.geometry.grid import Grid
from jaxsym.plants.fields import Field

_INPUTS, _KEPT, _MOVES, _MOST_AIMS = 9, 32, 120, 4096
_STRIDE, _NEAR = 0.04, 0.03  # in sides of the domain


class Search:
    """Keeps, for each start, the runs that are nearest to the cells in `aim`, and some others at random."""

    def __init__(self, model: Model, free: Mask, aim: Mask) -> None:
        from scipy.spatial import KDTree  # type: ignore[import-untyped]  # slow to load, and seldom needed

        self._model, self._grid, self._free, self._aim = model, model.grid, free, aim
        self._side = model.grid.sides
        self._rng = np.random.default_rng(0)
        self._tree = KDTree(centres(model.grid, some_cells(aim, _MOST_AIMS)) / self._side)
        order = np.lexsort(model.inputs.T)
        count = min(len(order), _INPUTS * model.inputs.shape[1] ** 2, 4 * _INPUTS)
        self._table = model.plant.terms[:, order[np.linspace(0, len(order) - 1, count).round().astype(int)]]

    def moved(self, x: Floats, duration: float) -> Floats:
        """The states (..., n) after that long under each input: (..., inputs, n)."""
        steps = 1 if self._model.system.discrete else 8
        with float64():
            ends = _advanced(self._model.plant.field, x.reshape(-1, x.shape[-1]), self._table, duration, steps)
        return np.asarray(ends).reshape(*x.shape[:-1], -1, x.shape[-1])

    def outcomes(self, starts: Floats, arrives: bool, disturbed: bool) -> tuple[Mask, Mask]:
        """For each start: whether a run came to the aim, if it must; and whether one was still safe at the end."""
        x = np.repeat(starts[:, None], _KEPT, axis=1)
        duration, done = self._duration(x), np.zeros(len(starts), bool)
        push = np.zeros_like(starts)
        if disturbed:  # a steady one, away from the middle of the aim
            away = np.where(starts / self._side >= self._tree.data.mean(axis=0), 1, -1)
            push = away * self._model.plant.disturbance * duration
        for _ in range(_MOVES):
            x = self._grid.wrap((self.moved(x, duration) + push[:, None, None]).reshape(len(x), -1, x.shape[-1]))
            cells = self._grid.locate(x)
            index = tuple(np.moveaxis(cells, -1, 0))
            alive = (cells >= 0).all(axis=-1) & self._free[index]
            distance = np.full(alive.shape, np.inf)
            alive[done] = False
            distance[alive] = self._tree.query(x[alive] / self._side)[0]
            if arrives:
                done |= (alive & (self._aim[index] | (distance < _NEAR))).any(axis=1)
            if not alive.any():
                break
            rank = np.where(alive, self._rng.random(alive.shape), np.inf)
            nearest = np.argsort(distance, axis=1)[:, : _KEPT // 2]
            np.put_along_axis(rank, nearest, np.take_along_axis(rank, nearest, axis=1) - 1, axis=1)
            x = np.take_along_axis(np.where(alive[..., None], x, np.nan), rank.argsort(axis=1)[:, :_KEPT, None], axis=1)
        return done, alive.any(axis=1)

    def _duration(self, x: Floats) -> float:
        """In which a typical state moves by a stride."""
        if self._model.system.discrete:
            return 1.0
        instant = self._model.tau / 100
        strides = (np.abs(self.moved(x, instant) - x[..., None, :]) / self._side).max(axis=-1)
        strides = strides[strides > 0]
        return float(instant * _STRIDE / np.quantile(strides, 0.75)) if strides.size else self._model.tau


def some_cells(mask: Mask, most: int) -> np.ndarray:
    """The indices (k, n) of the cells in `mask`, or of `most` of them at random."""
    numbers = np.flatnonzero(mask)
    numbers = np.random.default_rng(0).choice(numbers, min(len(numbers), most), replace=False)
    return np.stack(np.unravel_index(numbers, mask.shape), axis=-1)


def centres(grid: Grid, cells: np.ndarray) -> Floats:
    lo, hi = grid.bounds(cells)
    return (lo + hi) / 2


@functools.partial(jax.jit, static_argnums=(0, 4))
def _advanced(field: Field, x: Array, table: Array, duration: float, steps: int) -> Array:
    return jnp.stack(field.end_points(list(x.T[:, None]), table, duration, steps)).T
