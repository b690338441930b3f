"""What a goal promises, in terms of sets, and the cells that those sets come to. The checks read only this."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxsym._labels import label_cells
from jaxsym._types import Choices, Floats, Integers, Mask
from jaxsym.abstraction.census import admitted
from jaxsym.abstraction.model import Model
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Set
from jaxsym.geometry.space import Space
from jaxsym.logic.automaton import Automaton
from jaxsym.logic.monitor import Monitor, monitor_of
from jaxsym.plants.system import Function


@dataclasses.dataclass(frozen=True)
class Language:
    """The runs that an automaton accepts. Bit `k` of a sample's letter is set if the state is in `atoms[k]`.

    The automaton is such that a bit may be left out where it is in doubt: that can only make it reject.
    """

    automaton: Automaton
    atoms: tuple[Set, ...]
    keeps_time: bool  # whether positive `steps` bound the true run's wait for each of the recurring marks


@dataclasses.dataclass(frozen=True)
class Promise:
    """A run keeps to the grid, and to the following."""

    always: Set | None = None  # it is in this set,
    avoid: Set | None = None  # and never in this one
    targets: tuple[Set, ...] = ()  # it visits these in order, within `steps` periods
    afterwards: Set | None = None  # once `steps` is 0, it stays in this set
    repeats: bool = False  # it goes round the targets for ever
    ends: bool = False  # nothing is promised after the last target, or with no targets once the machine has finished
    tends_to: Floats | None = None  # it comes as near to this point as the machine's final law states
    cost: Function | None = None  # summed over the samples before the target, this is at most the machine's `cost`
    language: Language | None = None  # its samples spell a word of this
    named: Mapping[str, Set] = dataclasses.field(default_factory=dict)  # the sets of the language, for people
    until: Set | None = None  # nothing is promised from the first sample in this set

    @property
    def features(self) -> set[str]:
        """By their names in the table of conflicts."""
        used: dict[str, object] = {"a cost": self.cost, "until": self.until, "Converge": self.tends_to}
        used |= {"a goal in temporal logic": self.language}
        return {name for name, value in used.items() if value is not None}


class CellSets:
    """A promise's sets as cells of the `space`. A cell is inside only if every state that can be measured in it is.

    `clocks` is None for a promise at the samples alone. Otherwise it has the finite axes that lie between their values
    between samples, and what must hold there is laid on cells that reach so far.
    """

    admitted: Callable[[Mask], Choices] | None = None  # the admissible actions in some cells, if a model limits them

    def __init__(
        self, promise: Promise, grid: Grid, measurement_error: Floats, actings: int = 0, clocks: list[int] | None = None
    ) -> None:
        self.space = space = Space.of(grid, measurement_error, actings)
        self.cost, self.language = promise.cost, promise.language
        self.monitored = functools.cache(self._monitored)
        self._inside = functools.cache(lambda region: space.spread(region.inside(space.extended, measurement_error)))
        margin = measurement_error.copy()
        for i in clocks or []:
            margin[i] = np.diff(grid.axes[i].midpoints).max(initial=grid.axes[i].widths.min()) / 2

        def throughout(region: Set) -> Mask:
            return space.spread(region.inside(space.extended, margin)) if clocks else self.inside(region)

        # A run keeps to the `free` cells at the samples, and its paths to the `corridor`.
        self.free = np.ones(space.shape, bool) if promise.always is None else throughout(promise.always)
        if promise.avoid is not None:
            self.free = self.free & ~space.spread(promise.avoid.touching(space.extended, margin))
        self.corridor, self.until = self.free, None
        if promise.until is not None:
            self.until = self.inside(promise.until).copy()
            self.free = self.free | self.until
            if clocks is None and promise.always is not None:  # a cell may lie partly in each set
                self.corridor = self.free = self.free | self.inside(promise.always | promise.until)
        self.targets = [self.inside(region) & self.free for region in promise.targets]
        self.afterwards = None if promise.afterwards is None else throughout(promise.afterwards) & self.free

    @classmethod
    def of(cls, promise: Promise, model: Model) -> "CellSets":
        clocks = model.clocks if model.between_samples else None
        cells = cls(promise, model.grid, model.measurement_error, model.space.actings, clocks)
        if model.admissible is not None:
            cells.admitted = functools.partial(admitted, model.table, model.plant)
        return cells

    def inside(self, region: Set) -> Mask:
        return self._inside(region)

    def _monitored(self, holds: tuple[int, ...]) -> tuple[Integers, Monitor]:
        """A label for each cell, and the language's automaton as tables over those labels."""
        assert self.language is not None
        labels, held = label_cells([self.inside(atom) for atom in self.language.atoms] or [np.zeros_like(self.free)])
        letters = [sum(1 << k for k in np.flatnonzero(column).tolist()) for column in held.T]
        return labels, monitor_of(self.language.automaton, letters, skips=holds != (1,))
