"""The paper's choice of inputs for each cell."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array
from jaxsym.bounds.interface import Cells, Setting
from jaxsym.geometry.quantizer import LogQuantizer, log_index
from jaxsym.plants.fields import Field

_STEPS = 10  # dropping an input cannot break a guarantee, so this integration needs no bound
_MOST_COMPARED = 256  # with more inputs, sorting them is quicker than comparing every two


class Selection(NamedTuple):
    table: Array  # (rows, M, 1): the inputs' terms
    tau: float
    quantizers: Array  # (n, 3): each axis's centre, dead zone and ratio


@dataclasses.dataclass(frozen=True)
class Selector:
    """Of the inputs that take a cell's level to one cell of a second quantizer, keeps the first."""

    field: Field

    @classmethod
    def prepare(cls, setting: Setting, mu: float, deadzone: float | None) -> tuple["Selector", Selection]:
        quantizers = []
        for axis in setting.grid.axes:
            # As in the paper, the second quantizer has the first one's dead zone unless told otherwise.
            own = axis.widths.min() / 2 if axis.quantizer is None else axis.quantizer.deadzone
            quantizer = LogQuantizer(mu, deadzone or own)
            quantizers.append((axis.center or 0.0, quantizer.deadzone, quantizer.ratio))
        return cls(setting.plant.field), Selection(setting.plant.terms, setting.tau, np.array(quantizers))

    def __call__(self, selection: Selection, cells: list[Cells]) -> Array:
        table, tau, quantizers = selection
        ends = self.field.end_points([axis.level for axis in cells], table, tau, _STEPS)
        numbers = [log_index(jnp, end - q[0], q[1], q[2]) for end, q in zip(ends, quantizers)]
        return _first_by_comparing(numbers) if len(numbers[0]) <= _MOST_COMPARED else _first_by_sorting(numbers)


def _first_by_comparing(numbers: list[jax.Array]) -> jax.Array:
    """For one (M, P) array of cell numbers an axis: whether no earlier input has the same numbers."""
    same = functools.reduce(jnp.logical_and, [number[:, None] == number for number in numbers])
    earlier = jnp.tri(len(same), k=-1, dtype=bool)[:, :, None]
    return ~jnp.any(same & earlier, axis=1)


def _first_by_sorting(numbers: list[jax.Array]) -> jax.Array:
    inputs, cells = jnp.indices(numbers[0].shape, jnp.int32)
    *ordered, inputs = jax.lax.sort([*numbers, inputs], dimension=0, is_stable=True, num_keys=len(numbers))
    repeats = functools.reduce(jnp.logical_and, [number[1:] == number[:-1] for number in ordered])
    return jnp.ones(inputs.shape, bool).at[inputs[1:], cells[1:]].set(~repeats, unique_indices=True)
