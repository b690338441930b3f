"""What a goal promises, in terms of sets, and the cells that those sets come to. The checks read only this."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from jaxsym._labels import label_cells
from jaxsym._types import Floats, Integers, Mask
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Set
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


class CellSets:
    """A promise's sets as cells. A cell counts as inside only if every state that can be measured in it is."""

    def __init__(self, promise: Promise, grid: Grid, measurement_error: Floats) -> None:
        self.grid, self.measurement_error = grid, measurement_error
        self.cost, self.language = promise.cost, promise.language
        self.monitored = functools.cache(self._monitored)
        self._inside = functools.cache(lambda region: region.inside(grid, measurement_error))
        self.free = np.ones(grid.shape, bool) if promise.always is None else self.inside(promise.always)
        if promise.avoid is not None:
            self.free = self.free & ~promise.avoid.touching(grid, measurement_error)
        self.targets = [self.inside(region) & self.free for region in promise.targets]
        self.afterwards = None if promise.afterwards is None else self.inside(promise.afterwards) & self.free

    def inside(self, region: Set) -> Mask:
        return self._inside(region)

    def _monitored(self, holds: tuple[int, ...]) -> tuple[Integers, Monitor]:
        """A label for each cell, and the language's automaton as tables over those labels."""
        assert self.language is not None
        labels, held = label_cells([self.inside(atom) for atom in self.language.atoms] or [np.zeros_like(self.free)])
        letters = [sum(1 << k for k in np.flatnonzero(column).tolist()) for column in held.T]
        return labels, monitor_of(self.language.automaton, letters, skips=holds != (1,))
