"""`f` and `jump`, traced once for each value of the finite states that they read.

Such a state is then a part of the input. So `mode == 1`, `gains[int(mode)]` and `(count + 1) % 4` are computed as the
user's own code computes them, with no interval that could blur a test.
"""

import dataclasses
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym._types import Array, Floats, Integers
from jaxsym.bounds.trials import Points, arguments_at, draw_uncertain, tracing
from jaxsym.geometry.axes import input_grid
from jaxsym.geometry.grid import Grid
from jaxsym.plants.plant import MOST_INPUTS, Plant
from jaxsym.plants.system import System
from jaxsym.programs.agreement import Trial
from jaxsym.programs.leaves import Leaves


class Stage:
    """The `plant` has an input, or row, for each combination of the `fixed` axes' values and each input of `whole`.

    `fixed` gives those values (cells, variants). An axis has more than one variant if its rounding is in doubt.
    """

    def __init__(self, whole: Plant, fixed: Mapping[int, Floats]) -> None:
        self.whole, self.fixed = whole, dict(fixed)
        self.shape = (*(size for values in fixed.values() for size in values.shape), len(whole.inputs))  # of the rows
        if math.prod(self.shape) > MOST_INPUTS:
            raise _checks.TooLargeError(
                f"{whole.system.name} reads the finite axes {list(fixed)}, and is traced for all their values and "
                f"inputs. That makes {math.prod(self.shape):,}, past the limit of {MOST_INPUTS:,}. Use fewer."
            )
        self.plant = self._traced() if fixed else whole

    def _traced(self) -> Plant:
        whole, places = self.whole, {axis: k for k, axis in enumerate(self.fixed)}
        system, channels = whole.system, whole.inputs.shape[1]

        def with_values(x: jax.Array, row: jax.Array, *w: jax.Array) -> jax.Array:
            state = [row[channels + places[i]] if i in places else x[i] for i in range(len(x))]
            return system(jnp.stack(state), row[:channels], *w)

        values = input_grid(*(values.ravel() for values in self.fixed.values()))
        rows = np.hstack([np.tile(whole.inputs, (len(values), 1)), np.repeat(values, len(whole.inputs), axis=0)])
        slack = np.pad(whole.input_slack, (0, len(places)))
        return Plant(dataclasses.replace(system, f=with_values), whole.axes, rows, slack, reads_all=False)

    @property
    def system(self) -> System:
        return self.whole.system

    def keeps(self, axis: int) -> bool:
        """For a map: whether it hands this state on as it is."""
        return self.whole.written[axis] == self.whole.graph.state(axis)

    def changes(self, axis: int) -> bool:
        """Whether it is a map that sets this state."""
        return self.system.discrete and not self.keeps(axis)

    def points(self, grid: Grid) -> tuple[Points, Floats]:
        """States with listed values and their inputs, and a `w` for each."""
        points = Points.on(grid, self.whole.inputs, self.whole.input_slack)
        return points, draw_uncertain(self.system)

    def leaves(self, grid: Grid, points: Points, w: Floats) -> Leaves:
        """The traced function at these points."""
        cells, plant = grid.locate(points.x), self.plant
        index = [k for i, values in self.fixed.items() for k in (cells[:, i], values.shape[1] // 2)]
        rows: Integers = np.ravel_multi_index((*index, points.choices), self.shape)
        states = [*points.x.T, *points.u.T[self.whole.input_slack > 0], *w.T]
        return Leaves(plant.graph.program(plant.written), states, list(plant.table[:, rows]))

    def trial(self, grid: Grid) -> Trial:
        points, w = self.points(grid)
        system, leaves = self.system, self.leaves(grid, points, w)
        return Trial(system.name, system.f, arguments_at(points, w), self.whole.whole_jaxpr, leaves, tuple(self.fixed))

    def check(self, grid: Grid) -> None:
        """Raise if the user's function is not what was traced."""
        trial = self.trial(grid)
        trial.check(tracing(self.system.name, self.system, trial))

    def by_value(self, rows: Array, join: np.ufunc) -> np.ndarray:
        """From (k, rows) to (k, combinations of values, inputs), with the variants of a value joined."""
        variants = tuple(range(2, len(self.shape), 2))
        joined = join.reduce(rows.reshape(len(rows), *self.shape), axis=variants)
        return np.asarray(joined).reshape(len(rows), math.prod(self.shape[:-1:2]), self.shape[-1])
