"""Reach a set, and stay in it."""

from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import reach, stay
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.goals.reach import ToTarget
from jaxsym.goals.spec import Front, Play, Setback


class ReachAndStay(ToTarget):
    """Reach the part of `target` that can be held, in the least worst-case time, and stay there."""

    kind = "reach_and_stay"

    @property
    def promise(self) -> Promise:
        return Promise(avoid=self.avoid, targets=(self.target,), afterwards=self.target)

    def play(self, arena: Arena, cells: CellSets) -> Play:
        (target,) = cells.targets
        assert cells.afterwards is not None
        held = stay(arena, cells.afterwards)
        core = held.cells
        way = reach(arena, core, cells.free & ~core)
        strategy = Strategy.in_order([core], [way.allowing(held.allowed)], repeats=False, ends=False)
        if core.any():
            return Play(strategy, front=Front(core, way.cells))
        return Play(strategy, Setback("Nothing wins: no part of the target can be held.", target, moving=False))

    def words(self, when: str) -> str:
        return (
            f"reaches the target within `controller.steps` periods, and then stays in it {when}; "
            f"{self._keeping_clear(when)}"
        )
