"""The symbolic model of a plant on a grid."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsym._runtime import Devices, Placement, float64
from jaxsym._types import Integers, Mask, Shape
from jaxsym.abstraction import budget, conflicts
from jaxsym.abstraction import holds as hold_lengths
from jaxsym.abstraction.admissible import Limits
from jaxsym.abstraction.census import PairCounts, count_pairs
from jaxsym.abstraction.holds import Holds
from jaxsym.abstraction.index_boxes import kernel_for
from jaxsym.abstraction.interface import Block
from jaxsym.abstraction.options import Options
from jaxsym.abstraction.selection import Selector
from jaxsym.abstraction.table import Table
from jaxsym.bounds.assumptions import check_periods
from jaxsym.bounds.hybrid import Hybrid, check_clocks, clocks_of, is_hybrid, with_ramps
from jaxsym.bounds.interface import Bound, Setting
from jaxsym.bounds.trials import check_plant
from jaxsym.geometry.grid import Grid
from jaxsym.plants.feedback import Loop
from jaxsym.plants.plant import Plant
from jaxsym.plants.system import Function, System
from jaxsym.programs.law import Law


class Model:
    """For each cell and input, the box of cells in which the state may be next. Make one with `abstract`.

    One model serves any number of goals: pass it to `synthesize`. It keeps the arguments of `abstract` as attributes,
    and `.holds` has the lengths of hold, rising.

    Boxes are computed when a goal or a query first needs them. `.explored`, `.integrated_pairs` and `.stores_boxes` say
    what has been computed and kept so far.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        inputs: ArrayLike,
        tau: float,
        bound: Bound | None = None,
        measurement_error: ArrayLike | None = None,
        **keywords: Any,
    ) -> None:
        self.options = options = Options.of(system, grid, inputs, tau, bound, measurement_error, **keywords)
        conflicts.refuse(options.features)
        if options.mu is None and options.mu_deadzone is not None:
            raise ValueError("mu_deadzone has no effect without mu. Give mu too.")
        self.system, self.grid, self.space = options.system, grid, options.space
        self.inputs, self.tau, self.bound, self.mu = options.inputs, options.tau, options.bound, options.mu
        self.measurement_error, self.input_slack, self.actuator = options.error, options.slack, options.actuator
        self.admissible, self.feedback, self.memory = options.admissible, options.feedback, options.memory
        self.between_samples = bool(options.between_samples)
        placement = Placement.of(options.devices)
        bytes_for_boxes = budget.for_boxes(self.memory, placement)
        with float64():
            if self.feedback is None:
                self.plant = Plant(self.system, grid.ndim, self.inputs, self.input_slack)
            else:
                self.plant = Loop(self.system, grid.ndim, self.inputs, self.feedback, self.measurement_error)
            driven = with_ramps(self.plant, self.actuator)
            self.clocks = clocks_of(driven, grid)
            self.hybrid, self.dead_ends = self._checked_plant(driven)
            self.holds = options.lengths or hold_lengths.automatic(self.plant, grid, self.tau)
            if self.actuator is not None:
                self.holds = self.actuator.holds_with(self.holds)
            budget.refuse_too_large(self.space.size, len(self.inputs) * len(self.holds), placement)
            self._check_periods()
            self.table = self._table(placement, bytes_for_boxes)

    def _checked_plant(self, plant: Plant) -> tuple[Hybrid | None, list[str]]:
        """The plant as a hybrid one, if it is that; and how its finite states or jumps can cost cells, in words."""
        if self.bound.covers_uncertainty and self.feedback is None and is_hybrid(plant, self.space, self.clocks):
            hybrid = Hybrid.of(plant, self.space, self.clocks, self.tau, self.actuator)
            return hybrid, hybrid.dead_ends
        check_plant(plant, self.space.extended)
        return None, check_clocks(plant, self.space, self.tau, None)

    def _check_periods(self) -> None:
        parts = [(self.plant, {})] if self.hybrid is None else [(part.whole, part.fixed) for part in self.hybrid.stages]
        for plant, wrapped in parts:
            check_periods(plant, self.grid, self.tau, self.holds[-1], self.measurement_error, wrapped)

    def _table(self, placement: Placement, bytes_for_boxes: float) -> Table:
        options = self.measurement_error, self.between_samples, self.holds, placement
        setting = Setting(self.plant, self.hybrid, self.clocks, self.actuator, self.space, self.tau, *options)
        prepared = self.bound.prepare(setting)
        selector = None if self.mu is None else Selector.prepare(setting, self.mu, self.options.mu_deadzone)
        limits = None if self.admissible is None else Limits.prepare(self.admissible, setting)
        kernel = functools.partial(kernel_for, setting, prepared, selector, limits)
        shifts = self.bound.ignores_position and self.mu is None
        for room in dict.fromkeys([budget.room_for(self.space.cells), self.space.shape]):
            table = Table(setting, *kernel(room, shifts), room, bytes_for_boxes, prepared[0].share)
            if table.layout.stored:
                return table
        return Table(setting, *kernel(room, shifts=False), room, 0, prepared[0].share)

    @property
    def law(self) -> Law | None:
        """The feedback law as it was when the model was made."""
        return self.plant.law if isinstance(self.plant, Loop) else None

    @property
    def channels(self) -> int:
        """Of the input that the plant gets."""
        return self.inputs.shape[1] if self.law is None else self.law.channels

    @property
    def integrated_pairs(self) -> int:
        """How many boxes have been computed and stored so far."""
        return self.table.integrated_pairs

    @property
    def explored(self) -> Mask:
        """The cells whose boxes are stored. Along an axis that the plant ignores, one box serves every cell."""
        return self.space.anywhere(self.table.explored())

    @property
    def stores_boxes(self) -> bool:
        """False if the boxes exceed the memory budget, and are recomputed whenever they are needed."""
        return self.table.layout.stored

    def successors(
        self,
        cells: ArrayLike,
        input_indices: ArrayLike,
        *,
        hold: int | None = None,
        path: bool = False,
        acting: ArrayLike | None = None,
    ) -> tuple[Integers, Integers, Mask]:
        """`(lo, hi, enabled)`: the first and last cell, on each axis, of the box that the state may be in next.

        - `cells`, `input_indices`: indices (..., n) and (...), which broadcast.
        - `hold`: one of `model.holds`, by default the shortest.
        - `path`: give the box of the way there, and not of its end. That needs holds or `between_samples`.
        - `acting`: with a delay or a rate limit, the index of the input that acts so far. By default it is the chosen
          one.

        A pair of a cell and an input that the controller may not use is not `enabled`, and has `lo = 0` and `hi = -1`.
        On a periodic axis `hi` may run past the last cell: take it modulo the axis's length. The cell past an open end
        has the index -1, or the length.
        """
        if path and not self.table.layout.has_paths:
            raise ValueError(
                "This model has no paths: it bounds only where a period ends. Pass between_samples=True or holds to "
                "abstract."
            )
        if hold is not None and hold not in self.holds:
            raise ValueError(f"hold must be one of this model's holds, {self.holds}, but got {hold!r}.")
        first_action = len(self.inputs) * self.holds.index(hold or self.holds[0])
        n, indices = self.grid.ndim, np.asarray(cells)
        if n == 1 and indices.shape[-1:] != (1,):
            indices = indices[..., None]
        if indices.shape[-1:] != (n,):
            raise ValueError(f"cells must have shape (..., {n}), as grid.locate gives, but got {indices.shape}.")
        by_axis = [*np.moveaxis(_indices("cells", indices, self.grid.shape) + self.space.offsets, -1, 0)]
        chosen = _indices("input_indices", np.asarray(input_indices), len(self.inputs))
        if self.space.actings:
            by_axis.insert(0, chosen if acting is None else _indices("acting", np.asarray(acting), len(self.inputs)))
        numbers, actions = np.broadcast_arrays(np.ravel_multi_index(by_axis, self.space.shape), chosen + first_action)
        boxes = self.table.boxes(numbers.ravel(), actions.ravel())[Block.PATH if path else Block.END]
        first, width = (part[-n:].T.reshape(*numbers.shape, n).astype(np.int64) for part in boxes)
        first -= self.space.offsets * (width > 0)
        return first, first + width - 1, width[..., 0] > 0

    def count_pairs(self, cells: ArrayLike | None = None) -> PairCounts:
        """Count the pairs of a cell and an input, in the mask `cells` or in the whole grid.

        - `.enabled`: the controller may use them. `.transitions` sums their successor cells.
        - `.left_grid`: the state may leave the grid.
        - `.not_finite`: it may be NaN, infinite or off a finite axis's values, or could not be bounded.
        - `.not_selected`: `mu` or `admissible` rules them out, or the hold is too short for its change of input.

        With a delay or a rate limit, a pair counts once for each input that can be acting.
        """
        mask = np.ones(self.grid.shape, bool) if cells is None else np.asarray(cells, bool)
        if mask.shape != self.grid.shape:
            raise ValueError(f"cells must be a boolean array of shape {self.grid.shape}, but has shape {mask.shape}.")
        with float64():
            return count_pairs(self.table, self.space.spread(mask))

    @functools.cached_property
    def transition_count(self) -> int:
        """Successor cells, summed over the enabled pairs."""
        return self.count_pairs().transitions

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.grid.shape))
        holds = "" if self.holds == (1,) else f", holds={list(self.holds)}"
        return f"Model({cells} cells, {len(self.inputs)} inputs, tau={self.tau:g}{holds}, {self.bound!r})"


def abstract(
    system: System,
    grid: Grid,
    inputs: ArrayLike,
    tau: float,
    bound: Bound | None = None,
    measurement_error: ArrayLike | None = None,
    *,
    holds: Holds = 1,
    between_samples: bool = False,
    admissible: Function | None = None,
    input_slack: ArrayLike | None = None,
    feedback: Function | None = None,
    delay: float = 0,
    rate_limit: ArrayLike | None = None,
    mu: float | None = None,
    mu_deadzone: float | None = None,
    memory: float | str | None = None,
    devices: Devices = None,
) -> Model:
    """The model of a plant on a grid: for each cell and input, the cells in which the state may be a period later.

    - `system`, `grid`: a `System` and a `Grid`.
    - `inputs`: those that the controller may pick from, at most 262,144. A list of numbers, or for several channels one
      row per input, as from `input_grid`, `itertools.product` or `np.meshgrid`. A warning names any of several channels
      that `f` never reads.
    - `tau`: the sampling period.
    - `bound`: how the next state is bounded. By default `Validated()`, which needs nothing but `f`.
    - `measurement_error`: how far the measured state can be from the true one: one number, or one per axis.
    - `holds`: for how many periods the controller may keep an input: a list of whole numbers up to 4,096, or "auto".
      Use "auto" if the state moves less than a few cells in a period. Promises still hold at every sample.
    - `between_samples`: make safety and avoidance hold at all times, and not only at the samples. The path is bounded
      by interval arithmetic, whatever the `bound`.
    - `admissible`: a function `g(x, u)`, for input limits that depend on the state. An input is applied only if every
      entry of `g` is at most 0: on the whole cell, with the measurement error and the slack, at every sample of a hold,
      and between samples if that is asked. `g` is given a periodic state wrapped between the axis's ends.
      Rounding can rule out a value of exactly 0, so where no limit applies, return -1.
    - `input_slack`: the guarantee covers every input within this distance of an allowed one: one number, or one per
      channel. It lets a safety filter pass inputs that are not listed.
    - `feedback`: a function `law(x, v)`, as an inner loop. The inputs are then commands `v`. At each sample the plant
      gets the law's value at the measured state, and that is what the controller returns.
    - `delay`: how long after its sample an input takes effect, in the unit of `tau`.
    - `rate_limit`: from one sample to the next, the input changes by at most `rate_limit * tau`: one number, or one per
      channel.
    - `mu`, `mu_deadzone`: the density and the dead zone of the paper's second quantizer. Of the inputs that take a cell
      to about the same place, it keeps one. The dead zone is by default the axis's own.
    - `memory`: the most that a device may spend on stored boxes, in bytes or as "2 GB". Beyond it they are computed
      anew when they are needed.
    - `devices`: a list of JAX devices, or "all", which then share the cells.

    Two options that cannot go together raise a `ValueError` that says why.

    The work is done when a goal or a query first needs it, but from `f` as it is now. Only a `jax.pure_callback` inside
    `f` runs later, so what it reads must not change while the model is in use.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> model = js.abstract(plant, grid, [-1, 0, 1], tau=0.25)
    >>> first, last, enabled = model.successors(grid.locate([0.05]), 2)  # from cell 20, under the input 1
    >>> first.tolist(), last.tolist()
    ([22], [23])
    """
    return Model(
        *(system, grid, inputs, tau, bound, measurement_error),
        holds=holds,
        between_samples=between_samples,
        admissible=admissible,
        input_slack=input_slack,
        feedback=feedback,
        delay=delay,
        rate_limit=rate_limit,
        mu=mu,
        mu_deadzone=mu_deadzone,
        memory=memory,
        devices=devices,
    )


def _indices(name: str, values: np.ndarray, sizes: Shape | int) -> Integers:
    if values.dtype.kind not in "iuf" or not ((values >= 0) & (values < sizes) & (values % 1 == 0)).all():
        raise ValueError(f"{name} must be whole numbers from 0 up to, and not including, {sizes}.")
    return values.astype(np.int64)
