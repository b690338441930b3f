"""Everything that a synthesis needs, in one bundle."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._progress import working
from jaxsym._types import Integers, Mask
from jaxsym.abstraction import conflicts
from jaxsym.abstraction.model import Model
from jaxsym.abstraction.options import Keywords, Options, keywords_of
from jaxsym.bounds.interface import Bound
from jaxsym.controller import Controller
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.grid import Grid, regrid
from jaxsym.geometry.sets import Set, as_set
from jaxsym.goals.spec import Goal, check_spec
from jaxsym.plants.system import System
from jaxsym.synthesis import synthesize


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(Keywords):
    """A plant, a grid and a goal in one bundle. `.solve()` gives its controller.

    - `system`, `grid`: a `System` and a `Grid`.
    - `inputs`: those that the controller may pick from: a list of numbers, or for several channels one row per input.
    - `tau`: the sampling period.
    - `spec`: the goal: `Stay`, `Reach`, `ReachAndStay`, `Visit`, `Converge` or `Temporal`.
    - `initial`: where runs start: a set, a state (n,), or states (k, n). It changes nothing in the controller, but
      `worst_steps`, `explain`, `refine` and the command report on it.
    - `labels`: names for the axes in pictures, by default the system's `state_labels`.
    - `time_unit`: that of `f` and `tau`, such as "min", for the command's pictures and reports. It converts nothing.

    The other arguments go to `abstract`, whose docstring says more of each:

    - `holds`: for how many periods an input may be kept. Use "auto" if a period moves the state less than a few cells.
    - `between_samples`: be safe at all times, and not only at the samples.
    - `measurement_error`, `delay`, `rate_limit`: what the sensor and the actuator do.
    - `input_slack`: room around each input, for a safety filter.
    - `admissible`, `feedback`: input limits that depend on the state, and an inner loop.
    - `bound`, `mu`, `mu_deadzone`, `memory`, `devices`: how the model is computed and stored.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: x + u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> problem = js.Problem(plant, grid, [-2, 0, 2], 0.2, js.ReachAndStay(js.Box(-0.5, 0.5)), initial=[1.05])
    >>> problem.worst_steps(problem.solve())
    4
    """

    system: System
    grid: Grid
    inputs: Any  # given as anything like an array, and kept as a NumPy array (M, m)
    tau: float
    spec: Goal
    bound: Bound | None = None
    measurement_error: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    initial: Set | ArrayLike | None = None
    labels: Sequence[str] | None = None
    time_unit: str | None = None  # that of `f` and `tau`, for pictures and reports

    def __post_init__(self) -> None:
        options = self.options
        # This one is refused by `abstract`, so that a problem can be made discrete first and lose the option then.
        conflicts.refuse(options.features - {"between_samples"})
        check_spec(self.spec, self.grid)
        object.__setattr__(self, "inputs", options.inputs)
        object.__setattr__(self, "tau", options.tau)
        if self.labels is None and len(self.system.state_labels or ()) == self.grid.ndim:
            object.__setattr__(self, "labels", self.system.state_labels)
        if self.labels is not None and len(self.labels) != self.grid.ndim:
            raise ValueError(f"labels has {len(self.labels)} names for {self.grid.ndim} axes. Give one per axis.")
        if self.initial is None:
            return
        if isinstance(self.initial, Set) or np.asarray(self.initial).dtype == bool:
            region = as_set(self.initial)
            region.check(self.grid)
            object.__setattr__(self, "initial", region)
        else:
            states = _checks.floats("initial", self.initial)
            if states.shape[-1:] != (self.grid.ndim,) and self.grid.ndim > 1:
                raise ValueError(f"initial must be a set, or states with {self.grid.ndim} entries each.")
            object.__setattr__(self, "initial", states.reshape(-1, self.grid.ndim))

    @property
    def options(self) -> Options:
        given = self.grid, self.inputs, self.tau, self.bound, self.measurement_error
        return Options.of(self.system, *given, **keywords_of(self))

    def abstract(self) -> Model:
        """The model, which `synthesize` can solve for several goals."""
        system = self.system
        if self.labels is not None and tuple(self.labels) != system.state_labels:
            # The plant carries the names to every controller that is made from the model.
            system = dataclasses.replace(system, state_labels=[str(name) for name in self.labels])
        return Model(system, self.grid, self.inputs, self.tau, self.bound, self.measurement_error, **keywords_of(self))

    def solve(self, *, progress: bool | None = None) -> Controller:
        """The `Controller`.

        `progress` turns the clock and the bars on or off. By default they show on a terminal and in a notebook.
        """
        with working(progress):
            return synthesize(self.abstract(), self.spec, progress=progress)

    def replace(self, *, eta: ArrayLike | None = None, deadzone: ArrayLike | None = None, **changes: Any) -> Problem:
        """A copy with the `changes`, which are any arguments of `Problem`.

        `eta` and `deadzone` rebuild the logarithmic axes: one value, or one per axis.
        """
        changed = dataclasses.replace(self, **changes)
        if eta is None and deadzone is None:
            return changed
        return dataclasses.replace(changed, grid=regrid(changed.grid, eta, deadzone))

    def initial_cells(self) -> Mask | None:
        """The cells in which a start can be measured, or None if a start can be off the grid."""
        if self.initial is None:
            raise ValueError("This problem has no initial set. Pass initial=Box(...), or a state, to Problem.")
        grid, error = self.grid, self.grid.per_axis("measurement_error", self.measurement_error)
        if isinstance(self.initial, Set):
            cells = self.initial.touching(grid, error)
            return cells if cells.any() and not self.initial.overhangs(grid, error) else None
        cells, states = np.zeros(grid.shape, bool), grid.states(self.initial)
        for first, last in zip(grid.locate(states - error), grid.locate(states + error)):
            if (first < 0).any() or (last < 0).any():
                return None
            cells[np.ix_(*map(_cells_between, grid.axes, first, last, 2 * error))] = True
        return cells

    def worst_steps(self, controller: Controller, acting: ArrayLike | None = None) -> int | None:
        """The most periods that `controller` takes from `initial` to its target, or None if some start does not win.

        It is 0 for `Stay`, and for a formula that has no bound on its time.
        With a delay or a rate limit, `acting` is the listed input that acts at the start, as for `controller.start`.
        """
        cells, steps = self.initial_cells(), controller.steps if acting is None else controller.steps_with(acting)
        if cells is None or (steps[cells] < 0).any():
            return None
        return int(steps[cells].max())

    def __repr__(self) -> str:
        return f"Problem({self.system!r}, {self.grid!r}, {len(self.inputs)} inputs, tau={self.tau:g}, {self.spec!r})"


def _cells_between(axis: Axis, first: int, last: int, length: float) -> Integers:
    """The cells that an interval of this length meets, if it starts in `first` and ends in `last`."""
    if axis.periodic:
        # An interval that goes nearly or wholly round leaves out no cell, wherever its ends fall.
        left_out = axis.hi - axis.lo - length
        if left_out <= (axis.widths[first] if first == last else axis.widths.min()):
            return np.arange(axis.cells)
    return np.arange(first, first + (last - first) % axis.cells + 1) % axis.cells
