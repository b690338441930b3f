"""Tend to a point."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._checks import listed
from jaxsym._runtime import float64
from jaxsym._types import Mask, Outcome
from jaxsym.abstraction.model import Model
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import reach
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import CellMask, Set
from jaxsym.goals import converge_basin as basin
from jaxsym.goals.converge_law import local_law
from jaxsym.goals.promise import CellSets, Promise
from jaxsym.goals.reach import Reach
from jaxsym.goals.spec import Front, Goal, Play, Setback, Solver, Spec, optional_set
from jaxsym.laws.contraction import Settling
from jaxsym.programs.law import FinalLaw


class Converge(Goal):
    """The goal to tend to a point. Near it, a linear law that jaxsym designs and proves takes over from the table.

    - `point`: a state strictly inside the grid, at which some input strictly within the listed ones' range holds the
      plant still. `f` must be smooth there.
    - `avoid`: a set that the state must keep out of.

    `controller.steps` counts the periods until the law takes over. With a disturbance, the state tends to a small box
    that `controller.guarantee` states. Run the controller with `controller.start()` or `controller.step`.
    """

    def __init__(self, point: ArrayLike, avoid: Set | None = None) -> None:
        self.point = _checks.frozen(np.atleast_1d(_checks.floats("point", point)))
        self.avoid = optional_set(avoid, "avoid")
        if self.point.ndim != 1 or not np.isfinite(self.point).all():
            raise ValueError(f"point must be one finite number per axis, but got {point!r:.80}.")

    @property
    def promise(self) -> Promise:
        return Promise(avoid=self.avoid, tends_to=self.point)

    def check(self, grid: Grid) -> None:
        super().check(grid)
        if len(self.point) != grid.ndim:
            raise ValueError(f"point has {len(self.point)} entries for {grid.ndim} axes. Give one per axis.")
        if not (((self.point > grid.lo) & (self.point < grid.hi)) | grid.periodic).all():
            raise ValueError(f"The point {listed(self.point)} must lie strictly inside {grid!r}. Widen the grid.")

    def for_model(self, model: Model, solve: Solver) -> Spec:
        """Prove the law near the point, and then find the cells that it brings there by a game of its own."""
        grid, point = model.grid, model.grid.wrap(self.point)
        free = CellSets(self.promise, grid, model.measurement_error).free
        if not free[tuple(grid.locate(point))]:
            raise ValueError(f"The cell of the point {listed(point)} touches the set to avoid. Move either, or refine.")
        with float64():
            law = local_law(model, point, free)
        settling = law.proof.settle(law.size)
        way: Machine | None = None
        periods = settling.periods
        for stage in basin.stages(model, law):
            target = basin.core(law, stage.grid, model.measurement_error)
            if way is not None:
                target |= basin.covered(way.winning, way.grid, stage.grid)
            way = solve(stage, Reach(CellMask(target), CellMask(~basin.covered(free, grid, stage.grid))))
            periods += max(int(way.steps.max()), 0)
        assert way is not None and way.law is not None
        final = FinalLaw(way.law, point, settling.near, periods)
        return _HandOver(basin.covered(way.winning, way.grid, grid) & free, final, settling, self.avoid)

    def __repr__(self) -> str:
        return f"Converge({self.point.tolist()}{self._avoid_repr()})"


@dataclasses.dataclass(frozen=True, eq=False)
class _HandOver(Spec):
    """Reach the cells from which the law is proved to bring the state to its point."""

    basin: Mask
    final: FinalLaw
    settling: Settling
    avoid: Set | None

    kind = "converge"

    @property
    def promise(self) -> Promise:
        return Promise(avoid=self.avoid, targets=(CellMask(self.basin),), tends_to=self.final.point)

    @property
    def goals(self) -> dict[str, Set]:
        return {}

    def play(self, arena: Arena, cells: CellSets) -> Play:
        way = reach(arena, self.basin, cells.free & ~self.basin)
        # The law needs no table. This one lets it act in every free cell.
        anywhere = Outcome(np.where(cells.free, 0, -1).astype(np.int32), np.zeros_like(way.allowed))
        anywhere.allowed[cells.free, 0] = 1
        strategy = Strategy.in_order([self.basin], [way, anywhere], repeats=False, ends=False)
        strategy = dataclasses.replace(strategy, table=np.arange(2, dtype=np.int32))
        setback = None
        if not self.basin.any():
            setback = Setback(
                "Nothing wins: the linear law near the point could not be proved to converge from all of any one cell.",
                cells.free,
                moving=True,
            )
        return Play(strategy, setback, Front(self.basin, way.cells), self.final)

    def words(self, when: str) -> str:
        limit, near = (listed(1.01 * radius, 3) for radius in (self.settling.limit, self.final.near))
        place = listed(self.final.point, 15)
        if self.settling.limit.max() > 1e-100:
            place = f"the box of half-widths {limit} around {place}"
        return (
            f"tends to {place}; {self._keeping_clear(when)}. A linear law, proved by intervals, takes over within "
            f"`controller.steps` periods, and from {self.final.periods:,} periods later the state is within {near} of "
            "the point. That law may give any input in the box that the listed ones span"
        )
