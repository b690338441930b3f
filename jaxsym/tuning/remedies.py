"""Changes to a problem that may win more, each with its cause and its line of code. None where one does not apply."""

import dataclasses

import numpy as np

from jaxsym._types import Floats
from jaxsym.bounds.validated import Validated
from jaxsym.geometry.axes import Axis, log_axis
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Box
from jaxsym.problem import Problem
from jaxsym.tuning.varying import fixed_axes

Changes = dict[int, tuple[Axis, str]]  # by their numbers: new axes, and the code that makes each


@dataclasses.dataclass(frozen=True)
class Remedy:
    cause: str
    arguments: str  # of `problem.replace`, as a user would type them
    problem: Problem
    physical: bool = False  # whether it changes the plant, and not only how it is modelled
    is_due: bool = False  # whether it is right even if it wins nothing by itself


def validated(problem: Problem) -> Remedy | None:
    if problem.bound is None or isinstance(problem.bound, Validated):
        return None
    return Remedy("The hand-made bound is loose.", "bound=js.Validated()", problem.replace(bound=Validated()))


def holds(problem: Problem) -> Remedy | None:
    if isinstance(problem.holds, str):
        return None
    cause = (
        "The period is too short for the cells: the state moves less than a cell, so the model cannot tell that it "
        "moves at all. Let the controller hold an input for several periods."
    )
    return Remedy(cause, 'holds="auto"', problem.replace(holds="auto"))


def shorter_period(problem: Problem) -> Remedy | None:
    if problem.system.discrete or problem.system.jump is not None or problem.grid.finite:  # these count periods
        return None
    tau = _rounded(problem.tau / 4)
    cause = "The period is too long: the state moves or spreads too far between samples."
    return Remedy(cause, f'tau={tau}, holds="auto"', problem.replace(tau=tau, holds="auto"))


def narrower_outer_cells(problem: Problem) -> Remedy | None:
    changed = {}
    for i, axis in enumerate(problem.grid.axes):
        width = _rounded((axis.hi - axis.lo) / 50)
        if axis.quantizer is not None and axis.widths[[0, 1 % axis.cells, -2 % axis.cells, -1]].max() > 2 * width:
            changed[i] = _logarithmic(axis, axis.quantizer.eta, axis.quantizer.deadzone, width)
    return regridded(problem, changed, "The outer logarithmic cells are too wide on {}.")


def finer(problem: Problem, parts: dict[int, int]) -> Remedy | None:
    """With the cells of these axes so many times narrower."""
    changed = {}
    for i, count in parts.items():
        axis = problem.grid.axes[i]
        if i in problem.grid.finite:
            continue
        if axis.quantizer is None:
            changed[i] = axis.split(parts=count), f"problem.grid.axes[{i}].split(parts={count})"
        else:
            eta, deadzone = _rounded(axis.quantizer.eta / count), _rounded(axis.quantizer.deadzone / count)
            changed[i] = _logarithmic(axis, eta, deadzone, axis.max_width and _rounded(axis.max_width / count))
    return regridded(problem, changed, "The cells are too coarse on {}.")


def more_inputs(problem: Problem) -> Remedy | None:
    channels = [np.unique(values) for values in problem.inputs.T]
    if _are_modes(problem) or np.prod([len(values) for values in channels]) != len(problem.inputs):
        return None
    cause = "The inputs are too few: the plant needs values between them."
    if len(channels) == 1 and 1 < len(problem.inputs) < 21:
        lo, hi, count = float(channels[0][0]), float(channels[0][-1]), max(21, 4 * len(problem.inputs) - 3)
        inputs = np.union1d(problem.inputs, np.linspace(lo, hi, count))
        code = f"inputs=np.union1d(problem.inputs, np.linspace({lo}, {hi}, {count}))"
        return Remedy(cause, code, problem.replace(inputs=inputs))
    if len(channels) > 1 and 1 < len(problem.inputs) < 5 ** len(channels):
        spans = [(float(values[0]), float(values[-1]), 2 * len(values) - 1) for values in channels]
        inputs = np.stack(np.meshgrid(*(np.linspace(*span) for span in spans)), -1).reshape(-1, len(spans))
        mesh = ", ".join(f"np.linspace{span}" for span in spans)
        code = f"inputs=np.stack(np.meshgrid({mesh}), -1).reshape(-1, {len(spans)})"
        return Remedy(cause, code, problem.replace(inputs=inputs))
    return None


def stronger_inputs(problem: Problem) -> Remedy | None:
    if _are_modes(problem) or not problem.inputs.any():
        return None
    inputs = np.unique(np.vstack([problem.inputs, 3 * problem.inputs]), axis=0)
    code = "inputs=np.unique(np.vstack([problem.inputs, 3 * problem.inputs]), axis=0)"
    cause = "The inputs are too weak: this needs a stronger actuator."
    return Remedy(cause, code, problem.replace(inputs=inputs), physical=True)


def less_uncertainty(problem: Problem) -> Remedy | None:
    box = problem.system.uncertain
    if box is None:
        return None
    lo, hi = (5 * box.lo + 3 * box.hi) / 8, (3 * box.lo + 5 * box.hi) / 8
    cause = "The plant is too uncertain. Narrow the box only if the real w keeps to it."
    code = f"system=dataclasses.replace(problem.system, uncertain=js.Box({lo.tolist()}, {hi.tolist()}))"
    system = dataclasses.replace(problem.system, uncertain=Box(lo, hi))
    return Remedy(cause, code, problem.replace(system=system), physical=True)


def less_slack(problem: Problem) -> Remedy | None:
    if problem.input_slack is None or not np.any(problem.input_slack):
        return None
    less = _quarter(np.asarray(problem.input_slack))
    cause = "The inputs have too much slack. With less of it, list more inputs to cover the same range."
    return Remedy(cause, f"input_slack={less}", problem.replace(input_slack=less))


def less_disturbance(problem: Problem) -> Remedy | None:
    if problem.system.disturbance is None or not np.any(problem.system.disturbance):
        return None
    less = _quarter(np.asarray(problem.system.disturbance))
    cause = "The disturbance is too large. Lower its bound only if the real one is that small."
    code = f"system=dataclasses.replace(problem.system, disturbance={less})"
    system = dataclasses.replace(problem.system, disturbance=less)
    return Remedy(cause, code, problem.replace(system=system), physical=True)


def less_error(problem: Problem) -> Remedy | None:
    if problem.measurement_error is None or not np.any(problem.measurement_error):
        return None
    less = _quarter(np.asarray(problem.measurement_error))
    cause = "The measurement error is too large: this needs a better sensor."
    return Remedy(cause, f"measurement_error={less}", problem.replace(measurement_error=less), physical=True)


def less_delay(problem: Problem) -> Remedy | None:
    if not problem.delay:
        return None
    periods = problem.delay / problem.tau
    less = periods // 4 * problem.tau if problem.system.discrete else _rounded(problem.delay / 4)
    cause = "The delay is too long: this needs a quicker actuator."
    return Remedy(cause, f"delay={less}", problem.replace(delay=less), physical=True)


def faster_rate(problem: Problem) -> Remedy | None:
    if problem.rate_limit is None:
        return None
    more = 4 * np.asarray(problem.rate_limit, float)
    cause = "The rate limit is too low: this needs a quicker actuator."
    return Remedy(
        cause, "rate_limit=4 * np.asarray(problem.rate_limit)", problem.replace(rate_limit=more), physical=True
    )


def _are_modes(problem: Problem) -> bool:
    """Whether the inputs look like the numbers of a switched plant's modes, which have nothing between or beyond."""
    return any(np.array_equal(problem.inputs.ravel(), np.arange(len(problem.inputs)) + first) for first in (0, 1))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _quarter(values: Floats) -> list[float] | float:
    return [_rounded(value / 4) for value in values] if values.ndim else _rounded(float(values) / 4)


def _logarithmic(axis: Axis, eta: float, deadzone: float, max_width: float | None) -> tuple[Axis, str]:
    code = f"js.log_axis({axis.lo}, {axis.hi}, eta={eta}, deadzone={deadzone}"
    if axis.center:
        code += f", center={axis.center}"
    if max_width:
        code += f", max_width={max_width}"
    if axis.open:
        code += f", open={axis.open!r}"
    return log_axis(axis.lo, axis.hi, eta, deadzone, axis.center or 0.0, max_width, axis.open), f"{code})"


def regridded(problem: Problem, changed: Changes, cause: str) -> Remedy | None:
    if not changed or fixed_axes(problem).intersection(changed):
        return None
    grid, code = with_axes(problem, changed)
    return Remedy(cause.format(axis_names(problem, changed)), f"grid={code}", problem.replace(grid=grid))


def with_axes(problem: Problem, changed: Changes) -> tuple[Grid, str]:
    axes, codes = zip(*(changed.get(i, (axis, f"problem.grid.axes[{i}]")) for i, axis in enumerate(problem.grid.axes)))
    return Grid(axes), f"js.Grid([{', '.join(codes)}])"


def axis_names(problem: Problem, changed: Changes) -> str:
    return " and ".join(f"axis {i}" + (f" ({problem.labels[i]})" if problem.labels else "") for i in changed)
