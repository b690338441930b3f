"""Pictures over the cells of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxsym.abstraction.model import Model
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.simulation import Trajectories
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Set, as_set
from jaxsym.plot.plane import Plane
from jaxsym.plot.regions import Goal, Sets, sets_of
from jaxsym.plot.style import COLOURS, Labels, drawable, swatch, with_legend, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def grid(
    grid: Grid,
    runs: Trajectories | None = None,
    ax: Axes | None = None,
    *,
    axes: Sequence[int] | None = None,
    labels: Labels = None,
    scale: str = "auto",
) -> Axes:
    """Draw the edges of the cells of `grid`.

    - `runs`: from `simulate`, to draw on top.
    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    - `axes`: with more than two states, the two to show, such as (0, 2).
    - `labels`: a name for each state, which may hold mathtext.
    - `scale`: "linear" keeps a strongly logarithmic axis from being drawn on a logarithmic scale.
    """
    plane = Plane(grid, ax, axes, labels, scale)
    plane.lines("#1f5f8b", width=0.1 if plane.crowded else 0.5, alpha=1, label="cell edges")
    if runs is not None:
        plane.runs(runs)
    plane.ax.set_title(f"Grid: {' x '.join(map(str, grid.shape))} cells")
    return with_legend(plane.ax)


def winning_set(
    controller: Machine,
    runs: Trajectories | None = None,
    ax: Axes | None = None,
    *,
    spec: Goal | None = None,
    avoid: Set | ArrayLike | None = None,
    axes: Sequence[int] | None = None,
    at: ArrayLike | None = None,
    labels: Labels = None,
    scale: str = "auto",
) -> Axes:
    """Draw the winning cells of `controller`, and its targets.

    - `runs`: from `simulate`, to draw on top.
    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    - `spec`: a goal, whose safe set, targets and set to avoid are outlined. Several targets are numbered.
    - `avoid`: a set to draw as an obstacle, by default the goal's.
    - `axes`, `at`: with more than two states, the two to show, such as (0, 2), and a state that the slice goes through.
    - `labels`: a name for each state, which may hold mathtext. By default the controller's.
    - `scale`: "linear" keeps a strongly logarithmic axis from being drawn on a logarithmic scale.
    """
    from matplotlib.colors import ListedColormap

    _check_has_cells(controller)
    plane = Plane(controller.grid, ax, axes, controller.state_labels if labels is None else labels, scale)
    if avoid is None and spec is not None:
        avoid = sets_of(spec).avoid
    classes = controller.winning.astype(np.int8)
    classes[controller.targets.any(axis=0)] = 2
    if avoid is not None:
        classes[as_set(avoid, "avoid").touching(controller.grid)] = 3
    classes, where = plane.cut(classes, at, controller.winning)
    plane.paint(classes, cmap=ListedColormap(list(COLOURS.values())), vmin=-0.5, vmax=3.5)
    if not plane.crowded:
        plane.lines()
    for number, (label, colour) in enumerate(COLOURS.items()):
        if number < 2 or (classes == number).any():
            swatch(plane.ax, label, colour)
    if spec is not None:
        _outlines(plane, sets_of(spec))
    if runs is not None:
        plane.runs(runs)
    plane.ax.set_title(f"Winning set: {controller.volume / controller.grid.volume():.1%} of the domain{where}")
    return with_legend(plane.ax)


def _check_has_cells(controller: Machine) -> None:
    if not isinstance(controller, Machine):
        raise TypeError(
            f"This picture is of a Controller's cells, but got {controller!r:.80}. A shield has none: draw "
            "shield.contains(states) on states of your own, or its runs with plot.time_series."
        )


def _outlines(plane: Plane, sets: Sets) -> None:
    if sets.always is not None:
        plane.outline(sets.always, "safe set")
    if sets.avoid is not None:
        plane.outline(sets.avoid, "set to avoid")
    for target in dict.fromkeys(sets.targets):
        turns = ", ".join(str(number) for number, other in enumerate(sets.targets, 1) if other is target)
        plane.outline(target, "target set", turns if len(sets.targets) > 1 else "")
    if sets.until is not None:
        plane.outline(sets.until, "target set")
    for name, region in sets.named.items():
        if region is not sets.always and region is not sets.avoid:
            plane.outline(region, "named set", drawable(name))


def time_to_target(
    controller: Machine,
    ax: Axes | None = None,
    *,
    axes: Sequence[int] | None = None,
    at: ArrayLike | None = None,
    labels: Labels = None,
    scale: str = "auto",
    spec: Goal | None = None,
    time_unit: str | None = None,
) -> Axes:
    """Colour each winning cell of `controller` by the worst-case time from it to the target.

    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    - `axes`, `at`: with more than two states, the two to show, such as (0, 2), and a state that the slice goes through.
    - `labels`: a name for each state, which may hold mathtext. By default the controller's.
    - `scale`: "linear" keeps a strongly logarithmic axis from being drawn on a logarithmic scale.
    - `spec`: a goal, whose safe set, targets and set to avoid are outlined.
    - `time_unit`: written beside times, such as "min". It converts nothing.
    """
    _check_has_cells(controller)
    has_target = controller.targets.any() or controller.strategy.finished.any() or controller.steps.max() > 0
    if controller.tau is None or not has_target:
        raise ValueError("This controller has no target, or no step counts. Use plot.winning_set.")
    plane = Plane(controller.grid, ax, axes, controller.state_labels if labels is None else labels, scale)
    steps, where = plane.cut(controller.steps, at, controller.winning)
    times = np.ma.masked_less(steps, 0) * controller.tau
    return _shaded(plane, times, with_unit("worst-case time", time_unit), f"Time to the target{where}", spec)


def cost_to_target(
    controller: Machine,
    ax: Axes | None = None,
    *,
    axes: Sequence[int] | None = None,
    at: ArrayLike | None = None,
    labels: Labels = None,
    scale: str = "auto",
    spec: Goal | None = None,
) -> Axes:
    """Colour each winning cell of `controller` by the worst-case cost from it to the target.

    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    - `axes`, `at`: with more than two states, the two to show, such as (0, 2), and a state that the slice goes through.
    - `labels`: a name for each state, which may hold mathtext. By default the controller's.
    - `scale`: "linear" keeps a strongly logarithmic axis from being drawn on a logarithmic scale.
    - `spec`: a goal, whose safe set, targets and set to avoid are outlined.
    """
    _check_has_cells(controller)
    if controller.cost is None:
        raise ValueError("This controller has no cost. Make it with Reach(..., cost=), or use plot.time_to_target.")
    plane = Plane(controller.grid, ax, axes, controller.state_labels if labels is None else labels, scale)
    costs, where = plane.cut(controller.cost, at, controller.winning)
    return _shaded(plane, np.ma.masked_invalid(costs), "worst-case cost", f"Cost to the target{where}", spec)


def _shaded(plane: Plane, values: np.ndarray, label: str, title: str, spec: Goal | None) -> Axes:
    """The `values` are masked where a cell loses."""
    plane.ax.figure.colorbar(plane.paint(values, cmap="viridis"), ax=plane.ax, label=label)
    plane.ax.set(title=title, facecolor=COLOURS["losing"])
    swatch(plane.ax, "losing", COLOURS["losing"])
    if spec is not None:
        _outlines(plane, sets_of(spec))
    return with_legend(plane.ax)


def transition_graph(model: Model, ax: Axes | None = None, *, labels: Labels = None) -> Axes:
    """Draw a `model` of two axes and at most 200 cells as a graph, as the paper does.

    Cells are numbered from 1, and the last axis changes fastest.

    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    - `labels`: a name for each state, which may hold mathtext.
    """
    shape = model.grid.shape
    if len(shape) != 2 or model.grid.size > 200:
        raise ValueError(f"A transition graph is legible for two axes and at most 200 cells, not {shape}.")
    plane = Plane(model.grid, ax, (0, 1), model.system.state_labels if labels is None else labels, "auto")
    if not plane.crowded:
        plane.lines()
    cells = np.argwhere(np.ones(shape, bool))
    places = np.stack([axis.midpoints[cells[:, i]] for i, axis in enumerate(model.grid.axes)], axis=-1)
    lo, hi, enabled = model.successors(cells[:, None], np.arange(len(model.inputs)))
    arrow = {"arrowstyle": "-|>", "color": "#1f5f8b", "alpha": 0.4, "lw": 0.6, "shrinkA": 9, "shrinkB": 9}
    for source, place in enumerate(places):
        offsets = cells[:, None] - lo[source]
        offsets = np.where(model.grid.periodic, offsets % shape, offsets)
        within = (offsets >= 0) & (offsets <= hi[source] - lo[source])
        linked = (within.all(axis=-1) & enabled[source]).any(axis=-1)
        for target in np.flatnonzero(linked & (np.arange(len(cells)) != source)):
            plane.ax.annotate("", places[target], place, arrowprops={**arrow, "connectionstyle": "arc3,rad=0.15"})
        face = {"boxstyle": "circle", "fc": COLOURS["target"] if linked[source] else "white", "ec": "black"}
        plane.ax.text(place[0], place[1], f"{source + 1:2}", ha="center", va="center", size=8, bbox=face, zorder=4)
    plane.ax.plot([], [], color=arrow["color"], label="transition under some input")
    plane.ax.plot([], [], "o", color=COLOURS["target"], markeredgecolor="black", label="cell with a self-loop")
    plane.ax.set_title(f"Transition graph: {model.grid.size} cells")
    return with_legend(plane.ax)
