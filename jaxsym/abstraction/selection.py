"""The paper's choice of inputs for each cell."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsym.abstraction.bounds import Cells
from jaxsym.dynamics.fields import Field
from jaxsym.dynamics.system import Plant
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.quantizer import LogQuantizer, log_index

_STEPS = 10  # dropping an input cannot break a guarantee, so this integration needs no bound


@dataclasses.dataclass(frozen=True)
class Selector:
    """Of the inputs that take a cell's level to one cell of a second quantizer, keeps the first."""

    field: Field

    @classmethod
    def prepare(cls, plant: Plant, grid: Grid, tau: float, mu: float, deadzone: float | None) -> tuple["Selector", Any]:
        quantizers = []
        for axis in grid.axes:
            # As in the paper, the second quantizer has the first one's dead zone unless told otherwise.
            own = axis.widths.min() / 2 if axis.quantizer is None else axis.quantizer.deadzone
            quantizer = LogQuantizer(mu, deadzone or own)
            quantizers.append((axis.center or 0.0, quantizer.deadzone, quantizer.ratio))
        return cls(plant.field), (plant.table[:, :, None], tau, np.array(quantizers))

    def __call__(self, params: Any, cells: list[Cells]) -> Any:
        table, tau, quantizers = params
        ends = self.field.end_points([axis.level for axis in cells], table, tau, _STEPS)
        numbers = [log_index(jnp, end - q[0], q[1], q[2]) for end, q in zip(ends, quantizers)]
        same = functools.reduce(jnp.logical_and, [number[:, None] == number for number in numbers])
        earlier = jnp.tri(len(same), k=-1, dtype=bool)[:, :, None]
        return ~jnp.any(same & earlier, axis=1)
