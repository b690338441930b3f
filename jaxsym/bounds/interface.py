"""What a bound is: it says where the states of a cell can be at the end of a hold."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from jaxsym._runtime import Placement
from jaxsym._types import Array, Floats, Integers, Mask
from jaxsym.bounds.hybrid import Hybrid
from jaxsym.bounds.stops import Stops
from jaxsym.enclosures.intervals import Boxes
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.space import Space, UnboundedAxis
from jaxsym.plants.actuator import Actuator
from jaxsym.plants.plant import Plant

Numbers = TypeVar("Numbers")


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a bound is prepared for."""

    plant: Plant
    hybrid: Hybrid | None  # if a hold is more than one motion of `plant` under one input
    clocks: list[int]  # the finite axes whose state flows
    actuator: Actuator | None
    space: Space
    tau: float
    error: Floats  # (n,): the measurement error
    between_samples: bool
    holds: tuple[int, ...]
    placement: Placement

    @functools.cached_property
    def grid(self) -> Grid:
        """The bounded cells. Under a measurement error, the last before an open end is wider than the user's."""
        return Grid(axis.bounded if isinstance(axis, UnboundedAxis) else axis for axis in self.space.extended.axes)

    def ignores(self, axis: int) -> bool:
        """Whether the motion is the same wherever along `axis` it starts."""
        return (self.hybrid or self.plant).ignores(axis)

    @property
    def paths(self) -> bool:
        """Whether boxes of the way are wanted too."""
        return self.between_samples or self.holds != (1,)

    @property
    def lengths(self) -> Integers:
        """The holds, after one of a single period: the way to the first sample is no part of a path."""
        return np.union1d(self.holds, 1).astype(np.int32)


class Cells(NamedTuple):
    """One axis of a batch of cells. Arrays have shape (1, P), and broadcast against (M, 1) for the inputs."""

    lo: Array  # the faces, moved out by the measurement error
    hi: Array
    level: Array
    error: Array  # the measurement error, and at least a slack against rounding
    number: Array  # the cell's index, as a float; an outer cell has -1, or the number of cells


class Reached(NamedTuple):
    """Where a batch of cells can be. Intervals are (lengths, M, P), with one row for each of `Setting.lengths`."""

    end: Boxes
    path: Boxes  # holds the samples after the start, or the whole way if that is asked; empty without paths
    stops: list[Stops]  # what is proved of the cells on each axis
    escaped: Array | bool = False  # the boxes are undefined because an earlier sample may be off the grid
    possible: Array | bool = True  # the hold is long enough for its change of input


class Propagator(abc.ABC, Generic[Numbers]):
    """The compiled half of a bound. It is hashable, and whatever may change is in `numbers`, a tree of arrays."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """A rough count of arrays alive for each pair, which sizes the batches."""

    @abc.abstractmethod
    def __call__(self, numbers: Numbers, cells: list[Cells]) -> Reached: ...


class Shortcut(NamedTuple):
    """A cheaper propagator that gives the same boxes from the same numbers, on some cells."""

    propagator: Propagator[Any]
    cells: Mask


class Prepared(NamedTuple):
    """A propagator, with numbers of its own kind."""

    propagator: Propagator[Any]
    numbers: Any
    shortcut: Shortcut | None = None


class Bound(abc.ABC):
    """How a cell's successor box is bounded."""

    ignores_position: ClassVar[bool] = True  # equal cells with equal motion have equal boxes
    covers_uncertainty: ClassVar[bool] = False  # an uncertain `w`, a slack, a feedback law, and a hybrid plant

    @abc.abstractmethod
    def prepare(self, setting: Setting) -> list[Prepared]:
        """The first propagator gives the ends, and the last the paths."""

    @abc.abstractmethod
    def assumption(self, discrete: bool) -> str | None:
        """What the guarantee rests on, or None if there is no guarantee."""
