"""Runs over time, with a panel for each state and each input."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsym._types import Floats
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.simulation import Trajectories
from jaxsym.geometry.axes import Axis
from jaxsym.geometry.sets import Set, as_set
from jaxsym.plot import regions
from jaxsym.plot.runs import until_stopped
from jaxsym.plot.style import COLOURS, OUTLINES, RUN, Labels, input_names, run_style, state_names, with_unit
from jaxsym.shields.shield import Shield

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TURNS, _MOST_TICKS = 50, 6


def time_series(
    runs: Trajectories,
    controller: Machine | Shield | None = None,
    figure: Figure | None = None,
    *,
    spec: regions.Goal | None = None,
    only: str | None = None,
    labels: Labels = None,
    input_labels: Labels = None,
    time_unit: str | None = None,
) -> list[Axes]:
    """Draw `runs`, from `simulate`, with a panel for each state and each input. Returns the list of panels.

    - `controller`: a controller or a shield, which gives the names, ranges and sets.
    - `figure`: the matplotlib figure to draw on, by default a new one.
    - `spec`: a goal, whose sets are shaded as bands.
    - `only`: "states" or "inputs", to leave the others out.
    - `labels`, `input_labels`: names, which may hold mathtext. By default the controller's.
    - `time_unit`: written beside times, such as "min". It converts nothing.

    A band of the safe set or of a target is the set's range on that axis, so a run inside every band may still be
    outside a set that is not a box. A band to avoid is drawn only where the values are forbidden whatever the other
    states are. Bands are exact for sets made of boxes, and otherwise follow the cells.
    """
    from jaxsym.plot.ticks import tick_ends

    if only not in (None, "states", "inputs"):
        raise ValueError(f"only must be 'states', 'inputs' or None, but got {only!r}.")
    if not runs.arrival.size:
        raise ValueError("There is no run to draw. Simulate from at least one start.")
    end = min(until_stopped(runs), len(runs.times) - 1)
    times, count = runs.times[: end + 1], runs.arrival.size
    states = runs.states.reshape(count, *runs.states.shape[-2:])[:, : end + 1]
    inputs = runs.inputs.reshape(count, *runs.inputs.shape[-2:])[:, :end]
    n, m = states.shape[-1], inputs.shape[-1]
    if controller is not None:
        if (controller.grid.ndim, controller.channels) != (n, m):
            raise ValueError(f"These runs have {n} states and {m} inputs, unlike the controller. Pass their own.")
        labels = controller.state_labels if labels is None else labels
        input_labels = controller.input_labels if input_labels is None else input_labels
    elif spec is not None:
        raise ValueError("The sets of spec are drawn on the controller's grid. Pass the controller too.")
    names = [*state_names(labels, n), *input_names(input_labels, m)]
    shading = [] if controller is None or only == "inputs" else _shading(controller, spec)
    chosen = {None: range(n + m), "states": range(n), "inputs": range(n, n + m)}[only]
    panels = _panels(figure, len(chosen))
    for ax, i in zip(panels, chosen):
        ax.set_ylabel(_folded(names[i]))
        if i >= n:  # an input is held from one sample to the next
            _curves(ax, np.repeat(times, 2)[1:-1], np.repeat(inputs[..., i - n], 2, axis=1), "-")
            limits = (
                ()
                if controller is None or (isinstance(controller, Machine) and controller.law)
                else controller.input_range
            )
            _frame(ax, inputs[..., i - n], [end[i - n] for end in limits])
            continue
        _curves(ax, times, states[..., i], run_style(len(times)))
        _frame(ax, states[..., i], [] if controller is None else [controller.grid.lo[i], controller.grid.hi[i]])
        if controller is not None:
            if i in controller.grid.finite and controller.grid.shape[i] <= _MOST_TICKS:
                ax.set_yticks(controller.grid.finite[i].values)
            for words, colour, bands in shading:
                _shade(ax, controller.grid.axes[i], bands[i], words, colour)
    if end:
        panels[-1].set_xlim(times[0], times[-1])
        tick_ends(panels[-1].xaxis, times[0], times[-1])
    panels[-1].set_xlabel(with_unit("time", time_unit))
    _legend(panels)
    return panels


def _panels(figure: Figure | None, count: int) -> list[Axes]:
    if figure is None:
        import matplotlib.pyplot as plt  # slow to import, so not before it is needed

        figure = plt.figure(figsize=(7, 0.8 + 1.5 * count), layout="constrained")
    panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    figure.align_ylabels(panels)
    return panels


def _curves(ax: Axes, times: Floats, values: Floats, style: str) -> None:
    """The first run stands out, so that it can be followed through the panels."""
    others = len(values) - 1
    ax.plot(times, values[0], style, color=RUN, zorder=3, lw=1.1, ms=3, label="first run" if others else "run")
    if others:  # as one broken line, since there may be thousands
        broken = np.column_stack([values[1:], np.full(others, np.nan)]).ravel()
        ax.plot(np.tile([*times, np.nan], others), broken, color="#7f8c99", lw=0.6, label="other runs")


def _folded(name: str) -> str:
    """A long name would run into the next panel, so its unit goes on a second line."""
    return name.replace(" (", "\n(", 1) if len(name) > 16 and "$" not in name else name


def _frame(ax: Axes, values: Floats, limits: Sequence[float]) -> None:
    """Show the limits and all the values, with ticks at the limits, or without them at the extreme values."""
    from jaxsym.plot.ticks import tick_ends

    reach = np.array([*limits, *values[np.isfinite(values)]] or [0.0])
    margin = 0.07 * (np.ptp(reach) or np.abs(reach).max() or 1)
    ax.set_ylim(reach.min() - margin, reach.max() + margin)
    ends = np.array(limits) if limits else reach
    tick_ends(ax.yaxis, ends.min(), ends.max(), most=5)
    ax.grid(color="black", alpha=0.08)


def _shading(
    controller: Machine | Shield, spec: regions.Goal | None
) -> list[tuple[str, str, list[list[regions.Band]]]]:
    """Each set's words, colour, and bands on each axis."""
    grid, found = controller.grid, []
    if isinstance(controller, Shield):
        if spec is not None:
            raise ValueError("A shield brings its own sets. Leave spec out.")
        avoid = controller.task.avoid
        return [] if avoid is None else [("to avoid", COLOURS["to avoid"], regions.bands(avoid, grid, True))]
    targets: Sequence[Set] = [as_set(cells) for cells in controller.targets if cells.any()]
    if spec is not None:
        sets = regions.sets_of(spec)
        targets = sets.targets
        if sets.always is not None:
            found.append(("range of the safe set", OUTLINES["safe set"], regions.bands(sets.always, grid, False)))
        if sets.avoid is not None:
            found.append(("to avoid", COLOURS["to avoid"], regions.bands(sets.avoid, grid, True)))
    for target in dict.fromkeys(targets):
        spans = regions.bands(target, grid, False)
        # A target that asks nothing of a state gets no band there.
        spans = [[] if bands == [(axis.lo, axis.hi)] else bands for axis, bands in zip(grid.plain.axes, spans)]
        found.append(("range of a target" if len(targets) > 1 else "range of the target", COLOURS["target"], spans))
    return found


def _shade(ax: Axes, axis: Axis, bands: Sequence[regions.Band], label: str, colour: str) -> None:
    shifts, side, view = [0.0], axis.hi - axis.lo, ax.get_ylim()
    if axis.periodic:  # the runs' angles are not wrapped, so the bands repeat
        first, last = (math.floor((limit - axis.lo) / side) for limit in view)
        shifts = [side * turn for turn in range(first, last + 1)] if last - first < _MOST_TURNS else []
    for shift in shifts:
        for lo, hi in bands:
            alpha = 0.15 if colour == OUTLINES["safe set"] else 0.45
            ax.axhspan(lo + shift, hi + shift, color=colour, alpha=alpha, lw=0, label=label)


def _legend(panels: Sequence[Axes]) -> None:
    entries = {label: handle for ax in panels for handle, label in zip(*ax.get_legend_handles_labels())}
    place = {"bbox_to_anchor": (0.5, 1), "ncols": 5, "columnspacing": 1}
    panels[0].legend(entries.values(), entries.keys(), loc="lower center", frameon=False, fontsize="small", **place)
