"""What a bound is: it says where the states of a cell can be at the end of a hold."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsym._runtime import Placement
from jaxsym._terms import Terms
from jaxsym._types import Array, Floats, Integers, Mask
from jaxsym.bounds.hybrid import Hybrid
from jaxsym.bounds.stops import Stops
from jaxsym.enclosures.blocks import Blocks
from jaxsym.enclosures.holding import Held, Maps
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
    extra_lengths: tuple[int, ...] = ()  # at which boxes are wanted too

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
        return np.union1d(self.holds, [1, *self.extra_lengths]).astype(np.int32)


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
    maps: Maps | None = None  # for blocks

    @classmethod
    def of(cls, held: Held, stops: list[Stops]) -> Reached:
        """The `stops` are those that are proved if the walls hold."""
        end, path, maps = jax.tree.map(lambda x: x.astype(np.float64), (held.box, held.tube, held.maps))
        stops = stops if held.standing is None else [axis.given(held.standing) for axis in stops]
        return cls(end, path, stops, held.escaped, maps=maps)

    @property
    def is_defined(self) -> Mask:
        """On the host: where the end has a box on every axis."""
        return functools.reduce(np.logical_and, [np.less_equal(x.lo, x.hi) for x in self.end])


class Propagator(abc.ABC, Generic[Numbers]):
    """The compiled half of a bound. It is hashable, and whatever may change is in `numbers`, a tree of arrays."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """A rough count of arrays alive for each pair, which sizes the batches."""

    @abc.abstractmethod
    def __call__(self, numbers: Numbers, cells: list[Cells]) -> Reached: ...


class Integrator(Propagator[Numbers]):
    """A propagator that can follow any box, and say where each state of it goes."""

    def __call__(self, numbers: Numbers, cells: list[Cells]) -> Reached:
        return self.of_blocks(numbers, cells, None)

    @abc.abstractmethod
    def of_blocks(self, numbers: Numbers, cells: list[Cells], blocks: Blocks | None) -> Reached:
        """With `blocks`, each of the `cells` may be a block of them, and the result has their maps."""


class Prepared(NamedTuple):
    """A propagator, with numbers of its own kind."""

    propagator: Propagator[Any]
    numbers: Any
    lengths: Integers  # its `Setting.lengths`
    share: Callable[[], Shared] | None = None  # integrates blocks of cells. Any other cell is a block of one.


class Shared(NamedTuple):
    """The propagators of a model whose blocks have been integrated."""

    whole: Prepared  # for every cell
    by_block: Propagator[Any] | None  # a cheap one, with the same numbers, for the cells that are `served`
    served: Mask  # broadcasts against the space


class Bound(abc.ABC):
    """How a cell's successor box is bounded."""

    ignores_position: ClassVar[bool] = True  # equal cells with equal motion have equal boxes
    covers_uncertainty: ClassVar[bool] = False  # an uncertain `w`, a slack, a feedback law, and a hybrid plant

    @abc.abstractmethod
    def prepare(self, setting: Setting) -> list[Prepared]:
        """The first propagator gives the ends, and the last the paths."""

    @abc.abstractmethod
    def terms(self, discrete: bool) -> Terms | None:
        """What the bound covers and what it rests on, or None if there is no guarantee."""
