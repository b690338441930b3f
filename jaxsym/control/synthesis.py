"""From a model and a specification to a controller."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsym import _bits
from jaxsym._runtime import float64
from jaxsym.abstraction.model import Model
from jaxsym.abstraction.table import padded
from jaxsym.control import wording
from jaxsym.control.controller import Controller
from jaxsym.control.specs import Reach, ReachAndStay, Spec, Stay, Visit, check_spec
from jaxsym.games.arena import CellArena
from jaxsym.games.fixpoint import Game, Outcome
from jaxsym.games.rows import RowArena


class Solution(NamedTuple):
    """A controller, and how the games behind it went."""

    controller: Controller
    explored: np.ndarray  # the cells whose boxes the games used
    rounds: int
    goal: np.ndarray  # what the first game to fail, or else the last game, was played towards
    won: np.ndarray  # and what that game won


def synthesize(model: Model, spec: Spec, *, progress: bool | None = None) -> Controller:
    """The controller that meets `spec` from as many cells as `model` allows, which may be none.

    `progress` turns the bar on or off. By default it shows on a terminal during long runs.
    """
    return solve(model, spec, progress).controller


def cell_sets(model: Model, spec: Spec) -> tuple[list[np.ndarray], np.ndarray]:
    """The cells that lie in each goal, and those that a run may pass through."""
    grid, error = model.grid, model.measurement_error
    inside = functools.cache(lambda region: region.inside(grid, error))
    if isinstance(spec, Stay):
        return [inside(spec.safe)], inside(spec.safe)
    free = np.ones(grid.shape, bool) if spec.avoid is None else ~spec.avoid.touching(grid, error)
    return [inside(region) & free for region in spec.goals.values()], free


def solve(model: Model, spec: Spec, progress: bool | None = None) -> Solution:
    if not isinstance(model, Model):
        raise TypeError(f"model must come from abstract(system, grid, inputs, tau), but got {model!r:.80}.")
    check_spec(spec, model.grid)
    goals, free = cell_sets(model, spec)
    # A goal with no cell settles the matter, and nothing needs to be integrated.
    explored = free if all(goal.any() for goal in goals) else np.zeros_like(free)
    with float64():
        board = _Board(model, explored, progress)
        if isinstance(spec, Stay):
            kind, legs, goals = "stay", [board.stay(explored)], [np.zeros_like(free)]
        elif isinstance(spec, ReachAndStay):
            core = board.stay(goals[0])
            kind, legs, goals = "reach_and_stay", [_merged(board.reach(core.cells), core)], [core.cells]
        elif isinstance(spec, Visit) and spec.repeat:
            kind, legs = "visit_for_ever", board.patrol(goals)
        else:
            kind, legs = (
                "reach" if isinstance(spec, Reach) else "visit",
                board.sequence(goals, goals[-1] & explored),
            )
            legs[-1] = _merged(legs[-1], board.linger(legs[-1].cells, goals[-1] & explored))
    diagnosis = wording.diagnosis(model, spec, [leg.steps for leg in legs], board.failed_leg)
    controller = Controller(
        model.grid,
        model.inputs,
        model.tau,
        kind,
        wording.guarantee(model, spec, diagnosis),
        diagnosis,
        legs[0].steps,
        legs[0].allowed[None] if len(legs) == 1 else np.stack([leg.allowed for leg in legs]),
        np.stack(goals),
    )
    return Solution(controller, explored, board.rounds, *board.last_game)


def _merged(outcome: Outcome, other: Outcome) -> Outcome:
    return outcome._replace(allowed=outcome.allowed | other.allowed)


class _Board:
    """The games on one model, through the `free` cells."""

    def __init__(self, model: Model, free: np.ndarray, progress: bool | None) -> None:
        self._model, self._free, table = model, free, model._table
        table.explore(table.core_words(free), progress)
        self._game = self._make_game(0, progress)
        self._between = self._make_game(1, progress) if model.between_samples else None
        self.rounds = 0
        self.failed_leg: int | None = None
        self.last_game = (free, free)

    def _make_game(self, block: int, progress: bool | None) -> Game:
        table, n, inputs = self._model._table, self._model.grid.ndim, len(self._model.inputs)
        placement, bits = table.placement, 2**15 if table.placement.on_cpu else 2**22
        common: Any = table.room, self._model.grid.periodic, inputs, placement
        if any(table.relative) and n > 1:
            rows = RowArena(*common, 1, table.relative)
            rows = RowArena(
                *common, min(rows.share, 1 + bits // (4 * inputs * rows.extent[1])), table.relative
            )
            core = np.zeros((table.shape[0], _bits.WORD, 2 * n, inputs), table.kernel.dtype)
            for tiles, boxes in table.read(table.core_words(self._free)):
                core[tiles] = boxes[:, 2 * n * block : 2 * n * (block + 1)].transpose(0, 3, 1, 2)
            plan = rows.plan(core.reshape(-1, 2 * n, inputs))
            if plan is not None and 66 * math.prod(rows.unrolled) * rows.extent[1] < 2**31:
                return Game(rows, (None, placement.put(plan)), progress)
        source, data = table.source(block)
        batch = 1 + bits // (inputs * _bits.WORD) if table.stored else table.batch
        share = CellArena(*common, 1, source).share
        return Game(CellArena(*common, min(batch, share), source), data, progress)

    def _padded(self, mask: np.ndarray) -> np.ndarray:
        return padded(mask, self._model._table.room)

    def _trimmed(self, outcome: Outcome) -> Outcome:
        self.rounds += outcome.rounds
        real = tuple(map(slice, self._model.grid.shape))
        return Outcome(outcome.cells[real], outcome.allowed[real], outcome.steps[real], outcome.rounds)

    def _permit(self, region: np.ndarray) -> Any:
        return None if self._between is None else self._between.permitted(self._padded(region))

    @functools.cached_property
    def _free_permit(self) -> Any:
        return self._permit(self._free)

    def stay(self, safe: np.ndarray) -> Outcome:
        outcome = self._trimmed(self._game.stay(self._padded(safe), self._permit(safe)))
        self.last_game = safe, outcome.cells
        return outcome

    def reach(self, entry: np.ndarray, target: np.ndarray | None = None) -> Outcome:
        """`entry` is a mask or step counts, on the `target` cells; the others of those lose."""
        goal = entry if entry.dtype == bool else entry >= 0
        through = self._free & ~(goal if target is None else target)
        counts = self._padded(entry) if entry.dtype == bool else self._padded(entry + 1) - 1
        outcome = self._trimmed(self._game.reach(counts, self._padded(through), self._free_permit))
        if goal.any():
            self.last_game = goal, outcome.cells
        return outcome

    def _step_into(self, goal: np.ndarray, cells: np.ndarray) -> Outcome:
        return self._trimmed(self._game.step_into(self._padded(goal), self._padded(cells), self._free_permit))

    def sequence(self, targets: list[np.ndarray], finish: np.ndarray) -> list[Outcome]:
        """From the last leg back to the first. Arriving costs what the rest of the sequence costs from there."""
        legs: list[Outcome] = []
        for k in reversed(range(len(targets))):
            if legs:
                entry = np.where(targets[k], legs[0].steps, np.int32(-1))
                if self.failed_leg is None and not (entry >= 0).any():
                    self.failed_leg = k + 1
            else:  # with several legs, step counts from the start: all legs then share compiled code
                entry = finish if len(targets) == 1 else np.subtract(finish, 1, dtype=np.int32)
            legs.insert(0, self.reach(entry, targets[k]))
        return legs

    def patrol(self, targets: list[np.ndarray]) -> list[Outcome]:
        """Shrink the last target to the cells from which the sequence can start again, until that holds."""
        finish = targets[-1] & self._free
        while True:
            legs = self.sequence(targets, finish)
            onward = self._step_into(legs[0].cells, finish)
            if np.array_equal(onward.cells, finish):
                # These inputs are looked up only in a cell that lies in every target at once.
                everywhere = functools.reduce(np.logical_and, targets)[..., None]
                return [_merged(leg, onward._replace(allowed=onward.allowed * everywhere)) for leg in legs]
            finish = onward.cells
            if self.failed_leg is None and not finish.any():
                self.failed_leg = 0

    def linger(self, winning: np.ndarray, target: np.ndarray) -> Outcome:
        """Inputs for the target, where the task is done: those that stay in the winning set, or else all."""
        outcome = self._step_into(winning, target)
        allowed = np.array(outcome.allowed)
        allowed[target & ~outcome.cells] = np.packbits(
            np.ones(len(self._model.inputs), bool), bitorder="little"
        )
        return outcome._replace(allowed=allowed)
