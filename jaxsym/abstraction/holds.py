"""For how many periods an input may be held."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxsym import _checks
from jaxsym._runtime import Placement
from jaxsym._types import Array, Floats
from jaxsym.geometry.grid import Grid
from jaxsym.plants.actuator import LONGEST_HOLD
from jaxsym.plants.fields import Field
from jaxsym.plants.plant import Plant

Holds: TypeAlias = int | Sequence[int] | str

_MOST_LENGTHS, _MOST_CHOSEN = 64, 8
_CELLS_TRIED, _INPUTS_TRIED, _MOST_RK4_STEPS = 256, 32, 256
_CELLS_TO_MOVE, _CELLS_TO_STEER = 2, 4


def checked(holds: Holds) -> tuple[int, ...] | None:
    """The rising lengths, or None for "auto"."""
    if isinstance(holds, str):
        if holds != "auto":
            raise ValueError(f"holds must be 'auto' or whole numbers of periods, such as [1, 2, 4], not {holds!r:.80}.")
        return None
    values = _checks.floats("holds", holds)
    if values.ndim > 1 or not values.size or not ((values >= 1) & (values <= LONGEST_HOLD) & (values % 1 == 0)).all():
        raise ValueError(
            f"holds must be 'auto' or whole numbers of periods from 1 to {LONGEST_HOLD:,}, such as [1, 2, 4], "
            f"but got {holds!r:.80}."
        )
    lengths = tuple(np.unique(values).astype(int).tolist())
    if len(lengths) > _MOST_LENGTHS:
        raise ValueError(
            f"holds has {len(lengths)} lengths, and each costs as much as a whole model. Give at most "
            f"{_MOST_LENGTHS}: powers of two do nearly as well as every length."
        )
    return lengths


def automatic(plant: Plant, grid: Grid, tau: float) -> tuple[int, ...]:
    """Powers of two, up to twice the time in which nine cells of ten can be left on every axis, and steered.

    This only picks lengths, so its integration needs no bound. Finite axes have no say.
    """
    rng, real = np.random.default_rng(0), np.array([i not in grid.finite for i in range(grid.ndim)])
    if not real.any():
        return (1,)
    cells = np.empty((_CELLS_TRIED, grid.ndim), int)
    for axes in real, ~real:
        cells[:, axes] = rng.integers(0, np.array(grid.shape)[axes], (_CELLS_TRIED, axes.sum()))
    lo, hi = (corner.T[:, None] for corner in grid.bounds(cells))
    tried = min(len(plant.inputs), _INPUTS_TRIED)
    table = plant.terms[:, np.linspace(0, len(plant.inputs) - 1, tried).round().astype(int)]
    start = x = np.broadcast_to((lo + hi) / 2, (grid.ndim, tried, _CELLS_TRIED))
    lengths, moves, spreads = [2**k for k in range(LONGEST_HOLD.bit_length() - 2)], [], []
    advanced = Placement.of(None).quickly(_advanced, static=1)
    for length in lengths:
        periods = length - length // 2
        steps = 1 if plant.system.discrete else min(4 * periods + 12, _MOST_RK4_STEPS)
        for _ in range(periods if plant.system.discrete else 1):
            x = np.asarray(advanced(plant.field, x, table, periods * tau, steps))
        with np.errstate(all="ignore"):
            in_cells = np.nan_to_num((x - start) / (hi - lo), nan=1e6).clip(-1e6, 1e6)[real]
        moves.append(np.abs(in_cells).max(axis=1))
        spreads.append(np.ptp(in_cells, axis=1).max(axis=0))
        waits = _waits(np.array(moves), np.array(spreads))
        if np.mean(np.isfinite(waits).all(axis=0)) >= 0.9:
            break
    # What has not happened by now never does, as on an axis that does not move.
    needed = int(np.quantile(np.where(np.isfinite(waits), waits, 0).max(axis=0), 0.9, method="higher"))
    return 1, *[2**k for k in range(1, needed + 2)][-(_MOST_CHOSEN - 1) :]


def _waits(moves: Floats, spreads: Floats) -> Floats:
    """(n + 1, cells): the first power of two at which each axis has moved enough, and the inputs have parted."""
    enough = np.concatenate([moves >= _CELLS_TO_MOVE, spreads[:, None] >= _CELLS_TO_STEER], axis=1)
    return np.where(enough.any(axis=0), enough.argmax(axis=0), np.inf)


@functools.partial(jax.jit, static_argnums=0)
def _advanced(field: Field, x: Array, table: Array, duration: float, steps: int) -> Array:
    return jax.numpy.stack(field.end_points(list(x), table, duration, steps))
