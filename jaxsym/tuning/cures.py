"""Remedies for a grid that misdescribes its plant: an edge that should be open, a counter that should be finite."""

import dataclasses

import numpy as np

from jaxsym._runtime import float64
from jaxsym._types import Floats, Mask
from jaxsym.abstraction.model import Model
from jaxsym.bounds.outer import can_follow
from jaxsym.bounds.trials import Points
from jaxsym.geometry.axes import Axis, Open, log_axis
from jaxsym.geometry.finite import finite_axis
from jaxsym.geometry.sets import Set
from jaxsym.goals.stay import Stay
from jaxsym.plants.plant import Plant
from jaxsym.plants.system import Jump
from jaxsym.problem import Problem
from jaxsym.tuning.remedies import Changes, Remedy, axis_names, regridded, with_axes
from jaxsym.tuning.search import centres, some_cells

_MOST_TICKS, _MOST_COUNTS, _CELLS_TRIED, _INPUTS_TRIED = 4096, 256, 256, 32
_DRIVEN_OUT = 0.1  # the share of a face at which no input can turn the state back, for it to matter


def counters(model: Model) -> Changes:
    """Finite axes for the states that only tick, count or switch."""
    grid, system, found = model.grid, model.system, {}
    if model.feedback is not None and system.discrete:
        return {}
    with float64():
        maps = [] if system.jump is None else [Plant(Jump.of(system), grid.ndim, model.inputs, reads_all=False)]
        maps += [model.plant] if system.discrete else []
        for i, axis in enumerate(grid.axes):
            if i in grid.finite or model.plant.disturbance[i] or (step := _fixed_step(model, i)) is None:
                continue
            values = _ticks(axis, step) if step else _counts(model, maps, i)
            if values is not None and len(values) > 1:
                found[i] = _finite(axis, values)
    return found


def _fixed_step(model: Model, axis: int) -> float | None:
    """How far `f` moves a state in each period, if that is always the same. 0 if a map does anything else with it."""
    points = Points.on(model.grid, model.inputs)
    values = model.plant.at(points.x, points.choices)[:, axis]
    steps = values - points.x[:, axis] if model.system.discrete else values * model.tau
    if np.ptp(steps) <= 1e-12 * model.grid.sides[axis]:
        return abs(float(f"{steps[0]:.12g}"))
    return 0.0 if model.system.discrete else None


def _ticks(axis: Axis, step: float) -> Floats | None:
    """The multiples of a clock's step."""
    first, last = np.ceil(axis.lo / step - 1e-9), np.floor(axis.hi / step + 1e-9)
    turn = (axis.hi - axis.lo) / step
    if last - first > _MOST_TICKS or (axis.periodic and abs(turn - round(turn)) > 1e-9):
        return None
    return step * (first + np.arange(round(turn) if axis.periodic else last - first + 1))


def _counts(model: Model, maps: list[Plant], number: int) -> Floats | None:
    """The whole numbers of an axis, if the maps take a whole number to another."""
    axis, points = model.grid.axes[number], Points.on(model.grid, model.inputs)
    if not maps or axis.hi - axis.lo > _MOST_COUNTS or (values := _ticks(axis, 1.0)) is None or not len(values):
        return None
    points.x[:, number] = np.resize(values, len(points.x))
    after = np.array([part.at(points.x, points.choices)[:, number] for part in maps])
    return values if (after % 1 == 0).all() and (after != points.x[:, number]).any() else None


def _finite(axis: Axis, values: Floats) -> tuple[Axis, str]:
    step = float(f"{values[1] - values[0]:.12g}")
    first, wraps = round(values[0] / step), ", periodic=True" if axis.periodic else ""
    counts = np.arange(first, first + len(values))
    code = f"js.finite_axis({'' if step == 1 else f'{step} * '}np.arange({first}, {first + len(values)}){wraps})"
    return finite_axis(step * counts, axis.periodic), code


def finite(changes: Changes, problem: Problem) -> Remedy | None:
    cause = (
        "The state on {} only ticks, counts or switches, but its cells are intervals, over which it spreads at every "
        "period. Make it finite, and start it at a listed value."
    )
    remedy = regridded(problem, changes, cause)
    if remedy is None or (problem.initial is not None and remedy.problem.initial_cells() is None):
        return None  # it starts between those values, so it is a real state that moves steadily
    return dataclasses.replace(remedy, is_due=True)


def leaks(model: Model, safe: Set, free: Mask) -> dict[int, Open]:
    """The ends through which the plant is driven out, though the safe set goes on beyond them."""
    grid, found = model.grid, {}
    inputs = np.linspace(0, len(model.inputs) - 1, min(len(model.inputs), _INPUTS_TRIED)).round().astype(int)
    for i, axis in enumerate(grid.axes):
        ends = list(axis.open_ends)
        for side, sign in [] if axis.periodic or i in grid.finite else [(0, -1), (1, 1)]:
            face = np.zeros_like(free)
            np.moveaxis(face, i, 0)[-side] = np.moveaxis(free, i, 0)[-side]
            if ends[side] or not face.any():
                continue
            x = centres(grid, some_cells(face, _CELLS_TRIED))
            x[:, i] = axis.edges[-side]
            with float64():
                moves = np.array([model.plant.at(x, np.full(len(x), k))[:, i] for k in inputs])
            outward = (sign * (moves - x[:, i] * model.system.discrete) + model.plant.disturbance[i] > 0).all(axis=0)
            x[:, i] += sign * (axis.hi - axis.lo) / 4
            ends[side] = (outward & safe.contains(grid, x)).mean() >= _DRIVEN_OUT
        if ends != list(axis.open_ends):
            opening: Open = True if all(ends) else "lo" if ends[0] else "hi"
            found[i] = opening
    return found


def opened(model: Model, ends: dict[int, Open], problem: Problem) -> Remedy | None:
    """Where nothing can be proved past such an end, a run may also end there."""
    changes = {i: _with_ends(problem.grid.axes[i], i, opening) for i, opening in ends.items()}
    grid, code = with_axes(problem, changes)
    cause = (
        f"The plant is driven off the grid along {axis_names(problem, changes)}, where the safe set goes on, and to "
        "leave the grid is to lose. If that does no harm, make those ends open"
    )
    promise = problem.spec.promise
    if promise.always is None or all(can_follow(model.plant, model.hybrid, i) for i in ends):
        return Remedy(f"{cause}.", f"grid={code}", problem.replace(grid=grid))
    until = "grid.beyond" if promise.until is None else "problem.spec.until | grid.beyond"
    goal = Stay(promise.always, grid.beyond if promise.until is None else promise.until | grid.beyond)
    code = f"grid=(grid := {code}), spec=js.Stay(problem.spec.safe, until={until})"
    return Remedy(f"{cause}, and let a run end there.", code, problem.replace(grid=grid, spec=goal))


def _with_ends(axis: Axis, number: int, opening: Open) -> tuple[Axis, str]:
    if axis.quantizer is not None:
        settings = axis.lo, axis.hi, axis.quantizer.eta, axis.quantizer.deadzone, axis.center or 0.0, axis.max_width
        return log_axis(*settings, opening), f"js.log_axis{(*settings, opening)}"
    if axis.uniform:
        code = f"js.uniform_axis({axis.lo}, {axis.hi}, {axis.cells}, open={opening!r})"
    else:
        code = f"js.Axis(problem.grid.axes[{number}].edges, center={axis.center}, open={opening!r})"
    return Axis(axis.edges, center=axis.center, open=opening), code
