"""What every goal provides."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import TypeAlias

from numpy.typing import ArrayLike

from jaxsym._types import Floats, Mask
from jaxsym.abstraction.model import Model
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Set, as_set
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.programs.law import FinalLaw


@dataclasses.dataclass(frozen=True)
class Setback:
    """Why nothing wins, or nothing but the target."""

    words: str
    cells: Mask  # whose boxes may show the cause
    moving: bool  # whether those cells had to get somewhere, or only to stay


@dataclasses.dataclass(frozen=True)
class Front:
    """The game that held the others up. A finer grid would help most at the edge of what it won."""

    target: Mask
    won: Mask


@dataclasses.dataclass(frozen=True)
class Play:
    strategy: Strategy
    setback: Setback | None = None
    front: Front | None = None
    final: FinalLaw | None = None  # gives the input in the strategy's last mode
    cost: Floats | None = None  # (*shape,): the most that a run from each cell pays


Solver: TypeAlias = Callable[[Model, "Goal"], Machine]


class Goal(abc.ABC):
    """A goal for the closed loop, as a user states it."""

    avoid: Set | None = None

    @property
    def kind(self) -> str:
        """The name that the controller gives."""
        return type(self).__name__.lower()

    @property
    @abc.abstractmethod
    def promise(self) -> Promise: ...

    @abc.abstractmethod
    def for_model(self, model: Model, solve: Solver) -> Spec:
        """What to play. A goal that depends on the plant works that out here, and may `solve` other models."""

    @property
    def goals(self) -> dict[str, Set]:
        """The sets to lie in, by their names in messages."""
        always, targets = self.promise.always, self.promise.targets
        named = {"The target": targets[0]} if len(targets) == 1 else leg_names(targets)
        return named if always is None else {"The safe set": always, **named}

    @property
    def has_masks(self) -> bool:
        return any(region.has_masks for region in self._named_sets().values())

    def check(self, grid: Grid) -> None:
        for name, region in self._named_sets().items():
            try:
                region.check(grid)
            except ValueError as error:
                error.args = (f"{name}: {error}",)
                raise

    def _named_sets(self) -> dict[str, Set]:
        others = {"The set to avoid": self.promise.avoid, "The set `until`": self.promise.until}
        return self.goals | {name: region for name, region in others.items() if region is not None}

    def _keeping_clear(self, when: str) -> str:
        return f"it stays on the grid {'' if self.avoid is None else 'and out of the set to avoid '}{when}"

    def _avoid_repr(self) -> str:
        return "" if self.avoid is None else f", avoid={self.avoid!r}"


class Spec(Goal):
    """A goal that is ready to be played. Most goals are that as they are stated."""

    def for_model(self, model: Model, solve: Solver) -> Spec:
        return self

    @abc.abstractmethod
    def play(self, arena: Arena, cells: CellSets) -> Play:
        """Play the goal's games, and make a machine of their outcomes."""

    @abc.abstractmethod
    def words(self, when: str) -> str:
        """The promise, to follow "the state". `when` is "at every sample", or more."""


def leg_names(targets: tuple[Set, ...]) -> dict[str, Set]:
    return {f"The target of leg {k + 1} (sets[{k}])": region for k, region in enumerate(targets)}


def optional_set(value: Set | ArrayLike | None, name: str) -> Set | None:
    return None if value is None else as_set(value, name)


def check_spec(spec: Goal, grid: Grid) -> None:
    if not isinstance(spec, Goal):
        raise TypeError(f"spec must be a goal, such as Stay or Reach, but got {spec!r:.80}. Try Stay(your_set).")
    spec.check(grid)
