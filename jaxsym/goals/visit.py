"""Visit sets in order, once or for ever."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsym._types import Mask, Outcome
from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import reach
from jaxsym.geometry.sets import Set, as_set
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.goals.reach import lingering, only_the_target
from jaxsym.goals.spec import Front, Play, Setback, Spec, leg_names, optional_set


@dataclasses.dataclass(frozen=True, eq=False)
class Visit(Spec):
    """The goal to visit sets in order, in the least worst-case time for the whole sequence.

    - `sets`: a list of sets. One sample can count for several in a row.
    - `avoid`: a set that the state must keep out of.
    - `repeat`: go round for ever. Otherwise nothing is promised after the last set.

    The controller must remember how far it has come, so run it with `controller.start()` or `controller.step`.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> model = js.abstract(plant, grid, [-1, 0, 1], tau=0.25)
    >>> patrol = js.synthesize(model, js.Visit([js.Box(1, 2), js.Box(-2, -1)], repeat=True))
    >>> run = patrol.start()
    >>> [run(x).item() for x in (0.85, 1.1, 0.85)]  # it turns round once it has been in the first set
    [1.0, -1.0, -1.0]
    """

    sets: Sequence[Set]
    avoid: Set | None = None
    repeat: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.sets, list | tuple) or not self.sets:
            raise ValueError(f"sets must be a list of at least one set, in order, but got {self.sets!r:.80}.")
        object.__setattr__(self, "sets", tuple(as_set(item, f"sets[{k}]") for k, item in enumerate(self.sets)))
        object.__setattr__(self, "avoid", optional_set(self.avoid, "avoid"))

    @property
    def kind(self) -> str:
        return "visit_for_ever" if self.repeat else "visit"

    @property
    def promise(self) -> Promise:
        return Promise(avoid=self.avoid, targets=tuple(self.sets), repeats=bool(self.repeat), ends=not self.repeat)

    @property
    def goals(self) -> dict[str, Set]:
        return leg_names(tuple(self.sets))

    def play(self, arena: Arena, cells: CellSets) -> Play:
        route = _Route(arena, cells.targets)
        legs = route.for_ever() if self.repeat else route.once()
        strategy = Strategy.in_order(cells.targets, legs, repeats=bool(self.repeat), ends=not self.repeat)
        return Play(strategy, route.setback or only_the_target(legs[0], cells.free), route.front)

    def words(self, when: str) -> str:
        visits = f"visits the {len(self.sets)} sets in order within `controller.steps` periods"
        if self.repeat:
            return f"{visits}, and does so again for ever; {self._keeping_clear(when)}"
        return f"{visits}; until then {self._keeping_clear(when)}"

    def __repr__(self) -> str:
        return f"Visit({len(self.sets)} sets{self._avoid_repr()}{', repeat=True' if self.repeat else ''})"


class _Route:
    """The games of a sequence. It remembers the first leg that fails."""

    def __init__(self, arena: Arena, targets: list[Mask]) -> None:
        self._arena, self._targets = arena, targets
        self.setback: Setback | None = None
        self.front: Front | None = None

    def once(self) -> list[Outcome]:
        *legs, last = self._legs(self._targets[-1])
        return [*legs, lingering(self._arena, last, self._targets[-1])]

    def for_ever(self) -> list[Outcome]:
        """Shrink the last target to the cells from which the sequence can start again, until that holds."""
        finish = self._targets[-1] & self._arena.free
        while True:
            legs = self._legs(finish)
            onward = self._arena.pre(legs[0].cells, within=finish)
            if np.array_equal(onward.cells, finish):
                # These inputs are looked up only in a cell that lies in every target at once.
                everywhere = np.all(self._targets, axis=0)[..., None]
                return [leg.allowing(np.where(everywhere, onward.allowed, 0)) for leg in legs]
            finish = onward.cells
            if not finish.any():
                self._fails(0)

    def _legs(self, finish: Mask) -> list[Outcome]:
        """From the last leg back to the first. Arriving costs what the rest of the sequence costs from there."""
        legs: list[Outcome] = []
        rest = np.subtract(finish, 1, dtype=np.int32)
        for k, target in reversed(list(enumerate(self._targets))):
            arrival = np.where(target, rest, np.int32(-1))
            legs.insert(0, reach(self._arena, arrival, self._arena.free & ~target))
            rest = legs[0].steps
            if (arrival >= 0).any():
                self.front = Front(arrival >= 0, legs[0].cells)
            elif len(legs) > 1:
                self._fails(k + 1)
        return legs

    def _fails(self, leg: int) -> None:
        if self.setback is None:
            before = (leg - 1) % len(self._targets)
            words = f"Nothing wins. Leg {leg + 1} fails: no cell of sets[{before}] can go on to sets[{leg}]."
            self.setback = Setback(words, self._targets[before], moving=True)
