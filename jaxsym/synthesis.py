"""From a model and a goal to a controller."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsym._progress import working
from jaxsym._runtime import float64, returning_memory
from jaxsym.abstraction import conflicts
from jaxsym.abstraction.model import Model
from jaxsym.checks.certificate import certify
from jaxsym.checks.diagnosis import diagnosis
from jaxsym.controller import Controller
from jaxsym.games.arena import Arena
from jaxsym.goals.guarantee import guarantee
from jaxsym.goals.promise import CellSets
from jaxsym.goals.spec import Front, Goal, check_spec


@dataclasses.dataclass(frozen=True)
class Solution:
    """A controller, and how the games behind it went."""

    controller: Controller
    cells: CellSets
    front: Front | None
    rounds: int


def synthesize(model: Model, spec: Goal, *, progress: bool | None = None) -> Controller:
    """The `Controller` that meets a goal from as many cells as the model allows.

    - `model`: from `abstract`.
    - `spec`: the goal: `Stay`, `Reach`, `ReachAndStay`, `Visit`, `Converge` or `Temporal`. Each also asks that the
      state stay on the grid, or past an open end.
    - `progress`: whether to show a clock and bars, on stderr. By default they show on a terminal and in a notebook.

    If no cell wins, that is a result and no error: `controller.diagnosis` names the likely cause.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> model = js.abstract(plant, grid, [-1, 0, 1], tau=0.25)
    >>> js.synthesize(model, js.Reach(js.Box(1, 2), avoid=js.Box(-1.05, -0.55)))
    Controller(reach, wins 25 of 40 cells, 3 inputs, at most 8 steps)
    """
    with working(progress):
        return solve(model, spec, progress).controller


def solve(model: Model, goal: Goal, progress: bool | None = None) -> Solution:
    if not isinstance(model, Model):
        raise TypeError(f"model must come from abstract(system, grid, inputs, tau), but got {model!r:.80}.")
    check_spec(goal, model.grid)
    conflicts.refuse(model.options.features | goal.promise.features)
    spec = goal.for_model(model, lambda other, part: solve(other, part, progress).controller)
    cells, actuator = CellSets.of(spec.promise, model), model.actuator
    with float64(), returning_memory():
        # Where a task ends no game vouches for the input, but the controller still gives one.
        last = cells.targets[-1] if spec.promise.ends and cells.targets else cells.until
        parting = None if cells.admitted is None or last is None else cells.admitted(last)
        if parting is not None and last is not None:
            last &= parting.any(axis=-1)
        # A target with no cell settles the matter, and nothing needs to be integrated.
        free = cells.free if all(target.any() for target in cells.targets) else np.zeros_like(cells.free)
        arena = Arena(model.table, free, progress, reaches=bool(cells.targets))
        play = spec.play(arena, cells)
    strategy = play.strategy if parting is None or last is None else play.strategy.keeping(parting, within=last)
    if actuator is not None:  # there too, no hold may end before its change of input has
        possible = np.packbits(actuator.possible(model.holds), axis=-1, bitorder="little")
        strategy = strategy.keeping(np.expand_dims(possible, tuple(range(1, 1 + model.grid.ndim))), within=cells.free)
    cause = diagnosis(model, spec, cells, strategy, play.setback)
    words = "\n".join(filter(None, [guarantee(model, spec), cause]))
    controller = Controller(
        model.grid,
        model.inputs,
        model.tau,
        spec.kind,
        words,
        cause,
        strategy,
        holds=model.holds,
        between_samples=model.between_samples,
        input_slack=model.input_slack,
        state_labels=_one_each(model.system.state_labels, model.grid.ndim),
        input_labels=_one_each(model.system.input_labels, model.channels),
        law=model.law,
        final=play.final,
        cost=None if play.cost is None else model.space.own(play.cost, 0 if actuator is None else actuator.rest),
        actuator=actuator,
        overhang=model.space.overhang,
        whole_cost=None if model.space.is_grid else play.cost,
    )
    certify(model, controller, cells)
    return Solution(controller, cells, play.front, arena.rounds)


def _one_each(names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    """Names serve only pictures, so a list of another length is dropped and does not stop a synthesis."""
    return tuple(names) if names is not None and len(names) == count else None
