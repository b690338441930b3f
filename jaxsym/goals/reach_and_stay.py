"""Reach a set, and stay in it."""

from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import reach, stay
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.goals.reach import ToTarget
from jaxsym.goals.spec import Front, Play, Setback


class ReachAndStay(ToTarget):
    """The goal to reach a set, and stay in it for ever.

    - `target`: a `Box`, a `Sublevel`, a boolean array over the cells, or a combination. Make it several cells wide on
      each axis.
    - `avoid`: a set that the state must keep out of.

    The state may not be able to stay in all of the target. `controller.targets` has the part in which it can, and
    `controller.steps` the least worst-case number of periods to that part.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: x + u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> problem = js.Problem(plant, grid, [-2, 0, 2], 0.2, js.ReachAndStay(js.Box(-0.5, 0.5)))
    >>> problem.solve()([0.6]).tolist()
    [-2.0]
    """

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
