"""On one axis, the intervals from which the cells start."""

import numpy as np

from jaxsym.bounds.interface import Cells, Setting
from jaxsym.geometry.axes import EPS, UNIFORM_ROUNDINGS, Axis
from jaxsym.geometry.finite import FiniteAxis
from jaxsym.geometry.sets import SLACK


def can_shift(setting: Setting, i: int) -> bool:
    """Whether one cell can stand for all along this axis of the grid: their boxes differ only by a shift."""
    axis = setting.grid.axes[i]
    return axis.uniform and not (axis.periodic or axis.open) and setting.ignores(i)


def doubt_of(axis: Axis) -> float:
    """How far the edges may be from evenly spaced ones."""
    return 4 * UNIFORM_ROUNDINGS * EPS * axis.plain.scale


def starts(setting: Setting, relative: list[bool]) -> list[Cells]:
    """For each axis of the space, arrays over its cells. A `relative` axis of the grid has one cell, around 0."""
    found = [_on(setting.space.cells.axes[0], False, 0.0, 0.0)] if setting.space.actings else []
    for i, axis in enumerate(setting.grid.axes):
        drift = setting.holds[-1] * axis.rounding if i in setting.clocks else 0
        found.append(_on(axis, relative[i], setting.error[i], drift))
    return found


def _on(axis: Axis, relative: bool, error: float, drift: float) -> Cells:
    """A cell is widened by `drift` too, which is the most by which a clock is set right during a hold."""
    (lo, hi), levels, plain = axis.faces, axis.levels, axis.plain
    below, above = plain.open_ends
    if relative:
        levels, half = np.zeros(1), 0 if isinstance(axis, FiniteAxis) else (plain.hi - plain.lo) / plain.cells / 2
        lo, hi = levels - half, levels + half
    errors = np.maximum(error, SLACK * (hi - lo))
    # An outer cell starts from its face.
    lo, hi, levels = (np.concatenate([[plain.lo] * below, x, [plain.hi] * above]) for x in (lo, hi, levels))
    errors = np.pad(errors, (int(below), int(above)), "edge")
    wider = errors + drift + (doubt_of(axis) if relative else 0)
    return Cells(lo - wider, hi + wider, levels, errors, np.arange(len(levels), dtype=float) - below)
