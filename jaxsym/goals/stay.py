"""Stay in a set."""

import dataclasses

import numpy as np

from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import stay, stay_until
from jaxsym.geometry.sets import Set, as_set
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.goals.reach import lingering
from jaxsym.goals.spec import Play, Setback, Spec, optional_set


@dataclasses.dataclass(frozen=True, eq=False)
class Stay(Spec):
    """The goal to stay in a set. The controller allows every input that is proved safe, so it makes a good filter.

    - `safe`: a `Box`, a `Sublevel`, a boolean array over the cells, or a combination.
    - `until`: a set. Without it, the state stays for ever. With it, nothing is promised from the first sample that lies
      in it, and that sample need not be safe. `grid.beyond` lets a run end by leaving through an open end, and a set
      that reads a clock gives a time limit.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: x + u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> problem = js.Problem(plant, grid, [-1, 0, 1], 0.2, js.Stay(js.Box(-2, 2)))
    >>> problem.solve().contains([[0.5], [1.5]]).tolist()  # from 1.5, no input is strong enough
    [True, False]
    """

    safe: Set
    until: Set | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "safe", as_set(self.safe, "safe"))
        object.__setattr__(self, "until", optional_set(self.until, "until"))

    @property
    def promise(self) -> Promise:
        return Promise(always=self.safe, until=self.until, ends=self.until is not None)

    def play(self, arena: Arena, cells: CellSets) -> Play:
        if cells.until is None:
            done, kept = np.zeros_like(cells.free), stay(arena, cells.free)
        else:
            done = cells.until
            kept = lingering(arena, stay_until(arena, cells.free, done, cells.corridor), done)
        strategy = Strategy.in_order([done], [kept], repeats=False, ends=self.until is not None)
        going = cells.free & ~done
        if cells.space.anywhere(kept.cells & going).any() or done.all():
            return Play(strategy)
        start = "Only the set `until` itself wins" if cells.space.anywhere(done).any() else "Nothing wins"
        return Play(strategy, Setback(f"{start}: no part of the safe set can be held.", going, moving=False))

    def words(self, when: str) -> str:
        ending = ", until a sample lies in the set `until`; nothing is promised from there"
        return f"stays in the safe set {when}{'' if self.until is None else ending}"

    def __repr__(self) -> str:
        return f"Stay({self.safe!r}{'' if self.until is None else f', until={self.until!r}'})"
