"""Refining a grid until the initial set wins."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxsym import _checks
from jaxsym._progress import progress_bar
from jaxsym._types import Floats, Mask
from jaxsym.abstraction.interface import Block
from jaxsym.abstraction.model import Model
from jaxsym.checks.maxima import box_maxima
from jaxsym.controller import Controller
from jaxsym.geometry.grid import Grid
from jaxsym.problem import Problem
from jaxsym.synthesis import Solution, solve
from jaxsym.tuning.varying import check_can_vary, fixed_axes

_MOST_PAIRS = 2**19  # looked at on the host, to see where the grid is too coarse


@dataclasses.dataclass(frozen=True)
class Refinement:
    """What `refine` gives.

    - `problem`, `controller`: on the last grid that was tried.
    - `certified`: whether the initial set wins there.
    - `cells`: the size of each grid that was tried.
    - `message`: why it stopped.
    """

    problem: Problem
    controller: Controller
    certified: bool
    cells: list[int]
    message: str

    def __repr__(self) -> str:
        return f"Refinement({self.message})"


def refine(problem: Problem, max_cells: int, *, logarithmic: bool = False, progress: bool | None = None) -> Refinement:
    """Split cells where the grid is too coarse, until the initial set wins. Returns a `Refinement`.

    - `problem`: a `Problem` that has an `initial` set.
    - `max_cells`: it stops before the grid would have more.
    - `logarithmic`: split an interval at the geometric mean of its distances from the axis's centre, and not in half.
    - `progress`: whether to show a clock and bars, on stderr. By default they show on a terminal and in a notebook.

    A finite axis is not split, and nor is one along which a set given as an array runs.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: u), js.Grid([js.uniform_axis(-2, 2, 5)])
    >>> problem = js.Problem(plant, grid, [-1, 0, 1], 0.25, js.Reach(js.Box(1, 2)), initial=[0.1])
    >>> js.refine(problem, max_cells=100).certified
    True
    """
    max_cells = _checks.count("max_cells", max_cells)
    if problem.grid.size > max_cells:
        raise ValueError(f"The grid has {problem.grid.size:,} cells already, above max_cells={max_cells:,}. Raise it.")
    if problem.initial_cells() is None:
        raise ValueError("The initial set is not wholly on the grid, so no refinement can win it. Widen the grid.")
    fixed = fixed_axes(problem)
    if len(fixed) + len(problem.grid.finite) == problem.grid.ndim:
        check_can_vary(problem, fixed)
    tried = []
    with progress_bar(progress, "refinement", " grids") as bar:
        while True:
            model = problem.abstract()
            solution = solve(model, problem.spec, progress=False)
            tried.append(problem.grid.size)
            bar.update(1)
            steps, size = problem.worst_steps(solution.controller), f"{problem.grid.size:,} cells"
            if steps is not None:
                within = f", within {steps * problem.tau:g} {problem.time_unit or 's'}" if steps else ""
                message = f"The initial set wins on {size}{within}."
                break
            scores = _scores(problem, model.space.anywhere(_blamed(problem, model, solution)))
            scores = [score * (i not in fixed and i not in problem.grid.finite) for i, score in enumerate(scores)]
            finer = _split(problem.grid, scores, max_cells, logarithmic)
            if finer is None:
                spent = any(score.any() for score in scores)
                reason = f"The budget of {max_cells:,} cells is spent" if spent else "No finer grid would help"
                if fixed and not spent:
                    reason += (
                        f" except on the axes {sorted(fixed)}, whose cells are fixed by a set that is given as an array"
                    )
                message = (
                    f"{reason}: the initial set does not win on {size}. {solution.controller.diagnosis or ''}".strip()
                )
                break
            problem = problem.replace(grid=finer)
    return Refinement(problem, solution.controller, steps is not None, tried, message)


def _blamed(problem: Problem, model: Model, solution: Solution) -> Mask:
    """The losing cells of the model's space that might win if they were smaller."""
    space, spec, error = model.space, problem.spec, model.measurement_error
    grid, free, front = space.extended, solution.cells.free, solution.front
    goals = [solution.cells.inside(region) & free for region in spec.goals.values()]
    possible = np.ones(space.shape, bool) if spec.avoid is None else ~space.spread(spec.avoid.inside(grid))
    touched = [space.spread(region.touching(grid)) & possible for region in spec.goals.values()]
    empty = [near for near, goal in zip(touched, goals) if not goal.any()]
    if empty:
        return np.any(empty, axis=0) if all(near.any() for near in empty) else np.zeros(space.shape, bool)
    if front is None:
        return (touched[0] if touched else possible) & (solution.controller.whole_steps < 0)
    start = problem.initial_cells()
    if start is not None and (clipped := space.spread(start) & ~free).any():
        return clipped & possible & (spec.avoid is None or ~spec.avoid.inside(grid, error))
    # The front: cells with a box that meets what is won, and cells that an obstacle only clips beside it.
    losing, actions = np.flatnonzero(free & ~front.won), model.table.layout.actions
    losing = losing[:: 1 + len(losing) * actions // _MOST_PAIRS]
    cells = np.repeat(losing, actions)
    first, width = model.table.boxes(cells, np.tile(np.arange(actions), len(losing)))[Block.END]
    enabled, blamed = width[0] > 0, np.zeros(space.shape, bool)
    blamed.flat[cells[enabled][box_maxima(front.won, space.periodic, first[:, enabled], width[:, enabled])]] = True
    near = blamed | front.won
    for axis, wraps in enumerate(space.periodic):
        ends = np.pad(near, [(int(i == axis),) * 2 for i in range(near.ndim)], "wrap" if wraps else "edge")
        near = np.asarray(np.lib.stride_tricks.sliding_window_view(ends, 3, axis).any(axis=-1))
    return near & possible & (~front.won | front.target)


def _scores(problem: Problem, blamed: Mask) -> list[Floats]:
    """Each blamed interval's width, over its distance from a goal plus that goal's size.

    So the grid is made even across a large goal, and graded around a small one.
    """
    grid, scores = problem.grid, []
    touched = [region.touching(grid) for region in set(problem.spec.goals.values())]
    for i, axis in enumerate(grid.axes):
        others = tuple(j for j in range(grid.ndim) if j != i)
        scale = np.full(axis.cells, grid.sides[i])
        for cells in filter(len, (np.flatnonzero(mask.any(axis=others)) for mask in touched)):
            lo, hi = axis.edges[cells[0]], axis.edges[cells[-1] + 1]
            scale = np.minimum(scale, hi - lo + np.maximum(0, np.maximum(lo - axis.edges[1:], axis.edges[:-1] - hi)))
        divisible = axis.widths > 1e-9 * axis.scale
        scores.append(axis.widths / scale * (blamed.any(axis=others) & divisible))
    return scores


def _split(grid: Grid, scores: list[Floats], max_cells: int, logarithmic: bool) -> Grid | None:
    """Halve the intervals that score near the best, best first, as far as the budget goes."""
    best = max(score.max() for score in scores)
    ranked = sorted(
        (-value, i, k) for i, score in enumerate(scores) for k, value in enumerate(score) if value > 0.6 * best
    )
    shape, chosen = list(grid.shape), [np.zeros(size, bool) for size in grid.shape]
    for _, i, k in ranked:
        if math.prod(shape) // shape[i] * (shape[i] + 1) <= max_cells:
            shape[i] += 1
            chosen[i][k] = True
    if tuple(shape) == grid.shape:
        return None
    return Grid(axis.split(mask, 2, logarithmic) if mask.any() else axis for axis, mask in zip(grid.axes, chosen))
