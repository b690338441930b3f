"""The symbolic model of a plant on a grid."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import Devices, Placement, float64
from jaxsym._types import Floats, Integers, Mask, Shape
from jaxsym.abstraction import budget
from jaxsym.abstraction import holds as hold_lengths
from jaxsym.abstraction.admissible import Limits
from jaxsym.abstraction.assumptions import check_periods
from jaxsym.abstraction.bounds import Bound, Setting
from jaxsym.abstraction.census import PairCounts, count_pairs
from jaxsym.abstraction.holds import Holds
from jaxsym.abstraction.index_boxes import kernel_for
from jaxsym.abstraction.interface import Block
from jaxsym.abstraction.selection import Selector
from jaxsym.abstraction.table import Table
from jaxsym.abstraction.trials import check_plant
from jaxsym.abstraction.validated import Validated
from jaxsym.geometry.grid import Grid
from jaxsym.plants.feedback import Loop
from jaxsym.plants.plant import Plant
from jaxsym.plants.python_control import refuse_unconverted
from jaxsym.plants.system import Function, System
from jaxsym.programs.arguments import check_order
from jaxsym.programs.law import Law


class Model:
    """For each cell and input, a box of successor cells. Make one with `abstract`.

    Boxes are computed when a game or a query first needs them.
    """

    def __init__(
        self,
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
        mu: float | None = None,
        mu_deadzone: float | None = None,
        memory: float | str | None = None,
        devices: Devices = None,
    ) -> None:
        self.bound = Validated() if bound is None else bound
        check_types(system, grid, self.bound)
        self.system, self.grid = system, grid
        self.inputs = _checks.input_table(inputs)
        self.tau = _checks.positive("tau", tau)
        system.check_period(self.tau)
        self.measurement_error = _checks.frozen(_checks.per_axis("measurement_error", measurement_error, grid.ndim))
        self.between_samples = bool(between_samples)
        if between_samples and system.discrete:
            raise ValueError("between_samples has no meaning for a discrete plant. Leave it out.")
        self.admissible, self.feedback, self.memory = admissible, feedback, memory
        self.input_slack = checked_options(system, self.inputs, self.bound, admissible, input_slack)
        check_feedback(feedback, self.bound, admissible=admissible, input_slack=input_slack, mu=mu)
        if mu is None and mu_deadzone is not None:
            raise ValueError("mu_deadzone has no effect without mu. Give mu too.")
        self.mu = None if mu is None else _checks.density("mu", mu)
        self._mu_deadzone = None if mu_deadzone is None else _checks.positive("mu_deadzone", mu_deadzone)
        placement = Placement.of(devices)
        bytes_for_boxes = budget.for_boxes(memory, placement)
        lengths = hold_lengths.checked(holds)
        with float64():
            if feedback is None:
                self.plant = Plant(system, grid.ndim, self.inputs, self.input_slack)
            else:
                self.plant = Loop(system, grid.ndim, self.inputs, feedback, self.measurement_error)
            check_plant(self.plant, grid)
            self.holds = lengths or hold_lengths.automatic(self.plant, grid, self.tau)
            budget.refuse_too_large(grid.size, len(self.inputs) * len(self.holds), placement)
            check_periods(self.plant, grid, self.tau, self.holds[-1], self.measurement_error)
            self.table = self._table(placement, bytes_for_boxes)

    def _table(self, placement: Placement, bytes_for_boxes: float) -> Table:
        options = self.measurement_error, self.between_samples, self.holds, placement
        setting = Setting(self.plant, self.grid, self.tau, *options)
        prepared = self.bound.prepare(setting)
        selector = None if self.mu is None else Selector.prepare(setting, self.mu, self._mu_deadzone)
        limits = None if self.admissible is None else Limits.prepare(self.admissible, setting)
        kernel = functools.partial(kernel_for, setting, prepared, selector, limits)
        shifts = self.bound.ignores_position and self.mu is None
        shortcut = prepared[0].shortcut
        for room in dict.fromkeys([budget.room_for(self.grid), self.grid.shape]):
            table = Table(setting, *kernel(room, shifts), room, bytes_for_boxes, shortcut)
            if table.layout.stored:
                return table
        return Table(setting, *kernel(room, shifts=False), room, budget=0)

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
        return self.table.explored()

    @property
    def stores_boxes(self) -> bool:
        """False if the boxes exceed the memory budget, and are recomputed whenever they are needed."""
        return self.table.layout.stored

    def successors(
        self, cells: ArrayLike, input_indices: ArrayLike, *, hold: int | None = None, path: bool = False
    ) -> tuple[Integers, Integers, Mask]:
        """`(lo, hi, enabled)` for cell indices (..., n) and input indices (...), which broadcast.

        `lo` and `hi` are inclusive, and a disabled pair has `lo = 0` and `hi = -1`. On a periodic axis `hi`
        may run past the last cell: take indices modulo the axis's length.
        `hold` is one of `holds`, by default the shortest. With `path`, the box is of the way there.
        """
        if path and not self.table.layout.has_paths:
            raise ValueError("This model has no paths. Pass between_samples=True or holds to abstract.")
        if hold is not None and hold not in self.holds:
            raise ValueError(f"hold must be one of this model's holds, {self.holds}, but got {hold!r}.")
        first_action = len(self.inputs) * self.holds.index(hold or self.holds[0])
        n, indices = self.grid.ndim, np.asarray(cells)
        if n == 1 and indices.shape[-1:] != (1,):
            indices = indices[..., None]
        if indices.shape[-1:] != (n,):
            raise ValueError(f"cells must have shape (..., {n}), as grid.locate gives, but got {indices.shape}.")
        by_axis = np.moveaxis(_indices("cells", indices, self.grid.shape), -1, 0)
        numbers, choices = np.broadcast_arrays(
            np.ravel_multi_index(tuple(by_axis), self.grid.shape),
            _indices("input_indices", np.asarray(input_indices), len(self.inputs)) + first_action,
        )
        boxes = self.table.boxes(numbers.ravel(), choices.ravel())[Block.PATH if path else Block.END]
        first, width = (part.T.reshape(*numbers.shape, n).astype(np.int64) for part in boxes)
        return first, first + width - 1, width[..., 0] > 0

    def count_pairs(self, cells: ArrayLike | None = None) -> PairCounts:
        """Count the pairs that start in the mask `cells`, or in the whole grid."""
        mask = np.ones(self.grid.shape, bool) if cells is None else np.asarray(cells, bool)
        if mask.shape != self.grid.shape:
            raise ValueError(f"cells must be a boolean array of shape {self.grid.shape}, but has shape {mask.shape}.")
        with float64():
            return count_pairs(self.table, mask)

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
    mu: float | None = None,
    mu_deadzone: float | None = None,
    memory: float | str | None = None,
    devices: Devices = None,
) -> Model:
    """The model of `system` on `grid`, with each of the (M, m) or (M,) `inputs` held for the period `tau`.

    - `bound`: how successors are bounded; `Validated()` by default.
    - `measurement_error`: how far the measured state can be from the true one, on each axis.
    - `holds`: for how many periods the controller may keep an input: a list of whole numbers, or "auto".
    - `between_samples`: make safety and avoidance hold at all times, and not only at the samples.
    - `admissible`: a function `g(x, u)`. An input is applied only where every entry of it is at most 0.
    - `input_slack`: any input within this distance of an allowed one, on each channel, keeps the guarantee.
    - `feedback`: a function `law(x, v)`. The inputs are then commands `v`, and the plant gets the law's value.
    - `mu`, `mu_deadzone`: the paper's second quantizer, which thins out each cell's inputs.
    - `memory`: the most that a device may spend on stored boxes, in bytes or as "2 GB".
    - `devices`: a list of JAX devices, or "all", to share the pairs.
    """
    return Model(**locals())


def check_types(system: object, grid: object, bound: object) -> None:
    if not isinstance(system, System):
        refuse_unconverted(system)
        raise TypeError(f"system must be a System, but got {system!r:.80}. Wrap your function: System(f).")
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, but got {grid!r:.80}. Wrap your axes: Grid([...]).")
    if not isinstance(bound, Bound):
        raise TypeError(f"bound must be Validated(), GrowthBound(M), Lipschitz(L) or PaperBound(L), not {bound!r:.80}.")


def checked_options(
    system: System, inputs: Floats, bound: Bound, admissible: object, input_slack: ArrayLike | None
) -> Floats:
    """The slack of each channel."""
    if admissible is not None and not callable(admissible):
        raise TypeError(f"admissible must be a function g(x, u) that is at most 0, but got {admissible!r:.80}.")
    check_order("admissible", admissible, "x, u")
    slack, channels = _checks.magnitudes("input_slack", input_slack), inputs.shape[1]
    if slack.ndim and slack.size != channels:
        raise ValueError(f"input_slack has {slack.size} entries for {channels} channels. Give one, or one a channel.")
    if (slack.any() or system.uncertain is not None) and not bound.covers_uncertainty:
        raise ValueError(
            f"{type(bound).__name__} says nothing of how {'the input' if slack.any() else 'w'} enters f, so it cannot "
            f"cover {'input_slack' if slack.any() else 'an uncertain plant'}. Use bound=Validated()."
        )
    return _checks.frozen(np.broadcast_to(slack, channels).copy())


def check_feedback(law: object, bound: Bound, **others: object) -> None:
    if law is None:
        return
    if not callable(law):
        raise TypeError(f"feedback must be a function law(x, v) that gives the plant's input, but got {law!r:.80}.")
    check_order("feedback", law, "x, v")
    if not bound.covers_uncertainty:
        raise ValueError(f"{type(bound).__name__} cannot bound a loop that is sampled. Use bound=Validated().")
    reasons = {
        "admissible": "the law chooses the input. Put the limit into the law, as with jnp.clip",
        "input_slack": "the law chooses the input. For an actuator's error, use System(..., uncertain=...)",
        "mu": "it would thin out commands as if they were inputs. Leave mu out",
    }
    for name, value in others.items():
        if value is not None and (callable(value) or np.any(np.asarray(value))):
            raise ValueError(f"feedback does not work with {name}, since {reasons[name]}.")


def _indices(name: str, values: np.ndarray, sizes: Shape | int) -> Integers:
    if values.dtype.kind not in "iuf" or not ((values >= 0) & (values < sizes) & (values % 1 == 0)).all():
        raise ValueError(f"{name} must be whole numbers from 0 up to, and not including, {sizes}.")
    return values.astype(np.int64)
