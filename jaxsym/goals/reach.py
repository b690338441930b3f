"""Reach a set."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxsym._types import Mask, Outcome
from jaxsym.abstraction.model import Model
from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import cheapest, reach
from jaxsym.geometry.sets import Set, as_set
from jaxsym.goals.prices import prices
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.goals.spec import Front, Play, Setback, Solver, Spec, optional_set
from jaxsym.plants.system import Function


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ToTarget(Spec):
    target: Set
    avoid: Set | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", as_set(self.target, "target"))
        object.__setattr__(self, "avoid", optional_set(self.avoid, "avoid"))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.target!r}{self._avoid_repr()})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reach(ToTarget):
    """The goal to reach a set, in the least worst-case time. Nothing is promised after that.

    - `target`: a `Box`, a `Sublevel`, a boolean array over the cells, or a combination.
    - `avoid`: a set that the state must keep out of until then.
    - `cost`: a function `cost(x, u) >= 0`, which is paid at each sample before the target. The controller then lowers
      the worst-case total in place of the time, and `controller.cost` bounds that total for each cell. Time only breaks
      ties: add a constant to the cost to trade it against time. Finer cells, or holds, bring the total nearer to the
      least that the plant allows.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> model = js.abstract(plant, grid, [-1, 0, 1], tau=0.25)
    >>> controller = js.synthesize(model, js.Reach(js.Box(1, 2)))
    >>> int(controller.steps[tuple(grid.locate([0.05]))])  # periods, at worst
    5
    """

    cost: Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cost is not None and not callable(self.cost):
            raise TypeError(f"cost must be a function cost(x, u) that is at least 0, but got {self.cost!r:.80}.")

    @property
    def promise(self) -> Promise:
        return Promise(avoid=self.avoid, targets=(self.target,), ends=True, cost=self.cost)

    def for_model(self, model: Model, solve: Solver) -> Spec:
        return self if self.cost is None else _Cheapest(self.target, self.avoid, self.cost, model=model)

    def play(self, arena: Arena, cells: CellSets) -> Play:
        (target,) = cells.targets
        return _ending_in(arena, cells, reach(arena, target, cells.free & ~target))

    def words(self, when: str) -> str:
        return f"reaches the target within `controller.steps` periods; until then {self._keeping_clear(when)}"

    def __repr__(self) -> str:
        cost = "" if self.cost is None else f", cost={getattr(self.cost, '__name__', '...')}"
        return f"{type(self).__name__}({self.target!r}{self._avoid_repr()}{cost})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Cheapest(Reach):
    """A `Reach` with a cost, on the model whose pairs it prices."""

    kind = "reach"
    model: Model = dataclasses.field(kw_only=True)

    def play(self, arena: Arena, cells: CellSets) -> Play:
        assert self.cost is not None
        (target,) = cells.targets
        outside = arena.free & ~target
        way, least = cheapest(arena, target, outside, prices(self.model, self.cost, outside))
        return dataclasses.replace(_ending_in(arena, cells, way), cost=least)

    def words(self, when: str) -> str:
        wrapped = " (with each periodic state wrapped onto the grid)" if any(self.model.grid.periodic) else ""
        if self.model.actuator is not None:
            wrapped += ", each for the input that the controller returns there,"
        return (
            f"{super().words(when)}, and the costs at the samples before the target{wrapped} add up to at most "
            "`controller.cost`"
        )


def _ending_in(arena: Arena, cells: CellSets, way: Outcome) -> Play:
    (target,) = cells.targets
    way = lingering(arena, way, target)
    strategy = Strategy.in_order([target], [way], repeats=False, ends=True)
    return Play(strategy, only_the_target(way, cells.free), Front(target, way.cells))


def lingering(arena: Arena, way: Outcome, target: Mask) -> Outcome:
    """With inputs for the target, where the task is done: those that stay in the winning set, or else all."""
    staying = arena.pre(way.cells, within=target)
    allowed = way.allowed | staying.allowed
    every_input = np.packbits(np.ones(arena.layout.actions, bool), bitorder="little")
    allowed[target & arena.free & ~staying.cells] = every_input
    return Outcome(way.steps, allowed)


def only_the_target(way: Outcome, free: Mask) -> Setback | None:
    if way.steps.max() != 0 or not (losing := free & ~way.cells).any():
        return None
    return Setback("Only the target itself wins.", losing, moving=True)
