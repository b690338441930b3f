"""Why the initial set, or most of the grid, loses, and what to change."""

from __future__ import annotations

import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsym._checks import listed
from jaxsym._types import Floats, Mask
from jaxsym.abstraction.model import Model
from jaxsym.checks.diagnosis import hidden_causes
from jaxsym.controller import Controller
from jaxsym.geometry.sets import Set
from jaxsym.goals.promise import CellSets
from jaxsym.problem import Problem
from jaxsym.programs.expression import UnsupportedOperationError
from jaxsym.tuning import cures, remedies
from jaxsym.tuning.remedies import Remedy
from jaxsym.tuning.search import Search, centres, some_cells
from jaxsym.tuning.varying import check_problem

Proposal = Callable[[Problem], Remedy | None]

_MOST_PAIRS, _SECONDS = 16_000_000, 20  # for all the trial solves; none starts after that time
_AUTOMATIC_HOLDS, _RIM_CELLS, _STARTS = 6, 256, 24
_BY_THE_FORMULA = (
    "A goal in temporal logic can itself rule states out, as `!door U key` does those behind the door, and no grid "
    "would win them. Try its parts one at a time."
)


class _Score(NamedTuple):
    share: float  # of the volume that is safe and clear of the obstacles
    initial: bool | None  # whether the initial set wins, if there is one

    def __str__(self) -> str:
        start = {None: "", True: ", and the initial set wins", False: ", and the initial set loses"}[self.initial]
        return f"{self.share:.1%} of the permitted states win{start}"


class _Plan(NamedTuple):
    findings: list[str]
    needed: list[Proposal]  # the evidence calls for these, so they stay even if they win nothing by themselves
    possible: list[Proposal]  # the likeliest first
    physical: bool = False  # whether the findings blame the plant, which a trial can disprove


def explain(problem: Problem, controller: Controller) -> str:
    """Text that says why the initial set, or most of the grid, loses, and what to change.

    - `problem`: the `Problem` that was solved.
    - `controller`: what its `solve` gave.

    Each change is a line `problem = problem.replace(...)`. Paste them in order, with `jaxsym as js`, `numpy as np` and
    `dataclasses` imported. The changes are tried in trial solves, of about 16 million pairs of a cell and an input in
    all, and none starts after 20 s. One that was too large to try is marked as a guess.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: x + u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> problem = js.Problem(plant, grid, [-1, 0, 1], 0.01, js.Reach(js.Box(-0.2, 0.2)), initial=[0.55])
    >>> 'problem.replace(holds="auto")' in js.explain(problem, problem.solve())
    True
    """
    check_problem(problem)
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must come from problem.solve(), but got {controller!r:.80}.")
    edges = controller.grid.edges
    if len(edges) != problem.grid.ndim or not all(map(np.array_equal, edges, problem.grid.edges)):
        raise ValueError("The controller's grid is not the problem's. Pass the problem that it was solved from.")
    score = _score(problem, controller)
    if score.initial is not False and score.share > 0.5:
        return f"{score}. Nothing needs to change."
    caveats = [] if problem.spec.promise.language is None else [_BY_THE_FORMULA]
    if caveats and score.initial:
        return f"{score}. {_BY_THE_FORMULA}"
    if misplaced := _misplaced_start(problem):
        return f"{score}.\n{misplaced}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the solve has given the problem's own warnings
        plan = _plan(problem, controller, for_start=score.initial is False)
        return "\n".join([f"{score}.", *caveats, *_advice(problem, score, plan)])


def _cell_sets(problem: Problem) -> CellSets:
    return CellSets(problem.spec.promise, problem.grid, problem.options.error)


def _score(problem: Problem, controller: Controller) -> _Score:
    cells = _cell_sets(problem)
    permitted = problem.grid.volume(cells.space.own(cells.free))
    initial = None if problem.initial is None else problem.worst_steps(controller) is not None
    return _Score(controller.volume / permitted if permitted else 0.0, initial)


def _misplaced_start(problem: Problem) -> str | None:
    if problem.initial is None:
        return None
    grid, promise, start = problem.grid, problem.spec.promise, problem.initial
    if problem.initial_cells() is None:
        place = "is off the grid, is not at a listed value," if grid.finite else "is off the grid,"
        return f"The initial set {place} or can be measured off it: {grid!r}. Move it, or widen the grid."
    if isinstance(start, Set):
        states = centres(grid, some_cells(start.touching(grid), 2**16))
        states = states[start.contains(grid, states)]
    else:
        states = np.asarray(start)
    if promise.avoid is not None and (hit := promise.avoid.contains(grid, states)).any():
        return f"The start {listed(states[hit][0])} is in an obstacle. No grid would help: move it."
    safe = promise.always if promise.always is None or promise.until is None else promise.always | promise.until
    if safe is not None and (out := ~safe.contains(grid, states)).any():
        return f"The start {listed(states[out][0])} is outside the safe set. No grid would help: move it."
    return None


def _plan(problem: Problem, controller: Controller, for_start: bool) -> _Plan:
    grid, cells, won = problem.grid, _cell_sets(problem), controller.winning
    goals = list(problem.spec.goals.values())
    if not (cells.free.any() and all((cells.inside(region) & cells.free).any() for region in goals)):
        return _Plan([controller.diagnosis or "A set holds no whole cell."], [_room_for_sets], [remedies.holds])
    start, free = problem.initial_cells() if for_start else None, cells.space.own(cells.free)
    halved = functools.partial(remedies.finer, parts=dict.fromkeys(range(grid.ndim), 2))
    if start is not None and (start & ~free).any():
        finding = "A start's cell, with the measurement error, touches an obstacle or the edge of the safe set."
        return _Plan([finding], [], [halved, remedies.less_error, functools.partial(_all_finer, parts=4)])

    model, losing = problem.abstract(), free & ~won
    arrives = bool(problem.spec.promise.targets) or bool(won.any())
    aim = won if won.any() else cells.space.own(cells.inside(goals[0])) & free if goals else free
    aim = aim if aim.any() else free  # a target may lie past an open end
    rim = _widened(_widened(aim)) & losing
    rim_cells = some_cells(rim if rim.any() else losing, _RIM_CELLS)
    search = Search(model, free, aim)
    starts = _by_volume(problem, losing if start is None else start & losing)
    if start is not None and isinstance(problem.initial, np.ndarray) and not controller.contains(problem.initial).all():
        starts = np.resize(problem.initial[~controller.contains(problem.initial)], starts.shape)
    if undefined := _undefined(model, search, starts):
        return _Plan([undefined], [], [])

    plan = _from_boxes(model, rim_cells)
    plan = plan._replace(findings=[*hidden_causes(model, losing), *plan.findings])
    if needed := _cures(problem, model, free):
        return _Plan([], needed, [*plan.needed, *plan.possible])
    if grid.finite or grid.is_open or problem.system.jump is not None:  # the search follows plain flows on the grid
        return plan._replace(findings=[*model.dead_ends, *plan.findings])
    # A few hopeless starts are enough to lose the initial set. The search can miss a way, so the grid takes many.
    hopeless = 0.25 if for_start else 0.8
    aim_words = "comes near the winning set or the goal" if arrives else "stays safe"
    for disturbed, remedy in ((False, remedies.stronger_inputs), (True, remedies.less_disturbance)):
        if disturbed and not model.plant.disturbance.any():
            break
        arrived, survived = search.outcomes(starts, arrives, disturbed)
        # A run that is safe but has not arrived may only need a detour, or more time. That is weak evidence.
        excused = not arrives or bool(plan.needed) or problem.spec.promise.avoid is not None
        failed = 1 - (arrived | (survived & excused)).mean()
        if failed >= hopeless:
            finding = (
                f"The loss looks physical: from {failed:.0%} of the losing states tried, a search over true runs"
                f"{' under a steady disturbance' if disturbed else ''} found none that {aim_words}. If so, no grid "
                "would help, though a wider domain or an easier goal may. The search is not a proof."
            )
            return _Plan([finding], [*plan.needed, remedy], [remedy], physical=True)
    return plan


def _cures(problem: Problem, model: Model, free: Mask) -> list[Proposal]:
    """What the grid misdescribes. No finer one would mend that."""
    promise, counters = problem.spec.promise, cures.counters(model)
    counters = {
        i: change for i, change in counters.items() if _proposed(functools.partial(cures.finite, {i: change}), problem)
    }
    found: list[Proposal] = [functools.partial(cures.finite, counters)] if counters else []
    if promise.always is not None and not (promise.targets or promise.language):
        ends = {i: ends for i, ends in cures.leaks(model, promise.always, free).items() if i not in counters}
        found += [functools.partial(cures.opened, model, ends)] if ends else []
    return found


def _widened(mask: Mask) -> Mask:
    """With one more cell on every side."""
    for axis in range(mask.ndim):
        before = np.moveaxis(mask, axis, 0)
        after = before.copy()
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
        mask = np.moveaxis(after, 0, axis)
    return mask


def _by_volume(problem: Problem, mask: Mask) -> Floats:
    """The centres of some cells of `mask`, the larger the likelier."""
    cells = some_cells(mask, 4096)
    lo, hi = problem.grid.bounds(cells)
    volumes = np.where(hi > lo, hi - lo, 1).prod(axis=1)
    return centres(problem.grid, np.random.default_rng(0).choice(cells, _STARTS, p=volumes / volumes.sum()))


def _undefined(model: Model, search: Search, states: Floats) -> str | None:
    bad = ~np.isfinite(search.moved(states, 1e-9 * model.tau)).all(axis=-1).any(axis=-1)
    if bad.mean() < 0.3:
        return None
    return (
        f"f is undefined (NaN or infinite) at {bad.mean():.0%} of the losing states tried, such as "
        f"{listed(states[bad][0], 3)}. Guard that operation in f, or keep the grid to where f is defined."
    )


def _from_boxes(model: Model, cells: np.ndarray) -> _Plan:
    """Rank the remedies by the boxes of these cells, at the rim of what is won."""
    grid, inputs = model.grid, np.arange(len(model.inputs))
    corner, opposite = grid.bounds(cells)
    real = np.array([i not in grid.finite for i in range(grid.ndim)])
    widths = np.where(real, np.median(opposite - corner, axis=0), grid.sides)
    lo, hi, enabled = model.successors(cells[:, None], inputs)
    stuck, too_long = False, enabled.mean() < 0.2
    finding = (
        f"Next to the winning set or the goal, {1 - enabled.mean():.0%} of the boxes leave the grid or are ruled out"
    )
    if enabled.any():
        span = (hi - lo + 1)[enabled].mean(axis=0)
        too_long = too_long or (span - 2 * model.measurement_error / widths).max() > 4
        finding += f". A typical box is {' by '.join(map('{:.1f}'.format, span))} cells in size"
    lo, hi, enabled = model.successors(cells[:, None], inputs, hold=model.holds[-1])
    if enabled.any():
        own = ((cells[:, None] - lo) % np.array(grid.shape) <= hi - lo)[enabled].mean(axis=0) * real
        stuck = not too_long and own.max() > 0.7
        finding += f". On axis {own.argmax()}, {own.max():.0%} of the boxes still overlap the cell that they start from"

    relative = widths / grid.sides
    coarse = {i: min(round(ratio), 8) for i, ratio in enumerate(relative / relative.min()) if ratio >= 2.5}
    possible: list[Proposal] = [remedies.validated]
    if too_long:
        possible.append(remedies.shorter_period)
    if (model.measurement_error > widths).any():
        possible.append(remedies.less_error)
    if len(inputs) < 3:
        possible.append(remedies.more_inputs)
    if not stuck and not too_long:
        possible.append(remedies.holds)
    possible += [remedies.narrower_outer_cells, functools.partial(remedies.finer, parts=coarse)]
    possible += [functools.partial(_all_finer, parts=2), remedies.less_disturbance, remedies.less_error]
    possible += [remedies.less_slack, remedies.less_uncertainty, remedies.less_delay, remedies.faster_rate]
    possible += [remedies.more_inputs, remedies.shorter_period, remedies.stronger_inputs]
    possible += [functools.partial(_all_finer, parts=4)]
    return _Plan([f"{finding}."], [remedies.holds] if stuck else [], list(dict.fromkeys(possible)))


def _all_finer(problem: Problem, parts: int) -> Remedy | None:
    return remedies.finer(problem, dict.fromkeys(range(problem.grid.ndim), parts))


def _room_for_sets(problem: Problem) -> Remedy | None:
    """The least refinement that puts a few cells across every set, if there is one of a sensible size."""
    for parts in (2, 4, 8, 16, 32):
        if problem.grid.size * parts**problem.grid.ndim > _MOST_PAIRS or not (remedy := _all_finer(problem, parts)):
            break
        cells = _cell_sets(remedy.problem)
        counts = [np.count_nonzero(cells.inside(region) & cells.free) for region in problem.spec.goals.values()]
        if min(counts, default=np.count_nonzero(cells.free)) >= 3**problem.grid.ndim:
            return remedy
    return None


def _pairs(problem: Problem) -> int:
    lengths = _AUTOMATIC_HOLDS if isinstance(problem.holds, str) else np.size(problem.holds)
    return problem.options.space.size * len(problem.inputs) * lengths


def _proposed(propose: Proposal, problem: Problem) -> Remedy | None:
    try:
        return propose(problem)
    except ValueError:  # it cannot go with another option
        return None


def _advice(problem: Problem, first: _Score, plan: _Plan) -> list[str]:
    """Try the remedies in turn, each on top of those that helped, until the loss is cured or the budget is spent."""
    pairs_left, deadline = _MOST_PAIRS, time.monotonic() + _SECONDS
    score, cured = first, False
    kept: list[Remedy] = []
    pending: list[Remedy] = []  # needed, but of no use so far
    untried: list[Remedy] = []
    for number, propose in enumerate([*plan.needed, *plan.possible]):
        if (remedy := _proposed(propose, problem)) is None:
            continue
        if _pairs(remedy.problem) > pairs_left or time.monotonic() > deadline:
            if all(remedy.cause != other.cause for other in [*pending, *untried]):
                untried.append(remedy)
            continue
        pairs_left -= _pairs(remedy.problem)
        try:
            trial = _score(remedy.problem, remedy.problem.solve(progress=False))
        except (ValueError, UnsupportedOperationError, MemoryError):  # such as an f that intervals do not cover
            continue
        cured = bool(trial.initial) if first.initial is False else trial.share > 0.5 and trial.initial is not False
        if cured or trial.share > score.share + 0.05:
            problem, score, kept, pending = remedy.problem, trial, [*kept, *pending, remedy], []
        elif number < len(plan.needed):
            problem, pending = remedy.problem, [*pending, remedy]
        if cured:
            break
    disproved = plan.physical and cured and not any(remedy.physical for remedy in kept)
    lines = [] if disproved else list(plan.findings)
    lines += _worded(kept)
    if kept:
        lines.append(f"In a trial solve with {'this change' if len(kept) == 1 else 'these changes'}, {score}.")
    if cured:
        return lines
    if untried:
        lines.append("These guesses would take too long to try here. Take them one at a time, in this order:")
        lines += _worded([*(remedy for remedy in pending if not remedy.physical), *untried[:2]])
    elif plan.possible:
        lines += _worded([remedy for remedy in pending if remedy.is_due])
        lines.append(f"No {'other ' if kept else ''}change that was tried wins much more.")
    return lines


def _worded(changes: list[Remedy]) -> list[str]:
    lines: list[str] = []
    for remedy in changes:
        cause = "The same again:" if remedy.cause in lines else remedy.cause
        lines += [cause, f"    problem = problem.replace({remedy.arguments})"]
    return lines
