"""Pictures over time."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from jaxsym.controllers.simulation import Trajectories
from jaxsym.plot.style import (
    CROWDED_SAMPLES,
    Labels,
    axes_or_new,
    input_names,
    run_style,
    state_names,
    with_legend,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def until_stopped(runs: Trajectories) -> int:
    """The number of periods after which no run has an input."""
    active = np.isfinite(runs.inputs).all(axis=-1)
    return int(np.flatnonzero(active.reshape(runs.arrival.size, active.shape[-1]).any(axis=0)).max(initial=0)) + 1


def _for_legend(name: str) -> str:
    return re.sub("^_", " _", name)  # a legend skips a label that starts with _


def _time_axis(ax: Axes, times: np.ndarray, unit: str | None) -> None:
    from jaxsym.plot.ticks import tick_ends

    ax.set_xlabel(with_unit("time", unit))
    ax.set_xmargin(0)
    tick_ends(ax.xaxis, times[0], times[-1])


def trajectories(
    runs: Trajectories, ax: Axes | None = None, *, labels: Labels = None, time_unit: str | None = None
) -> Axes:
    """Draw all the states of `runs`, from `simulate`, over time in one panel.

    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    - `labels`: a name for each state, which may hold mathtext.
    - `time_unit`: written beside times, such as "min". It converts nothing.
    """
    ax, end = axes_or_new(ax), until_stopped(runs) + 1
    states = runs.states.reshape(-1, *runs.states.shape[-2:])
    names = state_names(labels, states.shape[-1])
    for i in range(states.shape[-1]):
        lines = ax.plot(runs.times[:end], states[:, :end, i].T, run_style(end), color=f"C{i}", lw=0.9, ms=3)
        lines[0].set_label(_for_legend(names[i]))
    _time_axis(ax, runs.times[:end], time_unit)
    ax.set(ylabel="state", title="States at the samples")
    return with_legend(ax)


def inputs(runs: Trajectories, ax: Axes | None = None, *, labels: Labels = None, time_unit: str | None = None) -> Axes:
    """Draw all the inputs of `runs`, from `simulate`, over time in one panel.

    - `ax`: the matplotlib axes to draw on, by default new ones. They are returned.
    - `labels`: a name for each channel, which may hold mathtext.
    - `time_unit`: written beside times, such as "min". It converts nothing.
    """
    names = input_names(labels, runs.inputs.shape[-1])
    ax, end = axes_or_new(ax), until_stopped(runs)
    for number, held in enumerate(runs.inputs.reshape(-1, *runs.inputs.shape[-2:])):
        alpha = 0.2 if number and end > CROWDED_SAMPLES else 1.0  # so that the first run can be followed
        for j, values in enumerate(held[:end].T):
            label = None if number else _for_legend(names[j])
            ax.stairs(values, runs.times[: end + 1], baseline=None, color=f"C{j}", alpha=alpha, label=label)
    _time_axis(ax, runs.times[: end + 1], time_unit)
    ax.set(ylabel=names[0] if len(names) == 1 else "input", title="Inputs")
    return with_legend(ax)
