"""Whether a finite state goes from one listed value to another. docs/proofs.md has the argument."""

import numpy as np

from jaxsym import _checks
from jaxsym._types import Floats
from jaxsym.bounds.outcomes import outcomes, units
from jaxsym.bounds.stages import Stage
from jaxsym.bounds.trials import Points
from jaxsym.geometry.finite import FiniteAxis
from jaxsym.geometry.grid import Grid
from jaxsym.plants.plant import Plant
from jaxsym.programs.by_input import exact_value
from jaxsym.programs.leaves import Leaves

_MOST_MULTIPLES, _MOST_VALUES_TRIED = 2**20, 64


def fixed_rates(plant: Plant, axis: int) -> Floats | None:
    """The rate of a state under each input, if it is shown to be the same wherever it is defined."""
    graph, rate = plant.graph, plant.written[axis]
    if not graph.axes[rate]:
        (values,) = Leaves(graph.program([rate]), [], list(plant.table)).outputs()
    elif np.isnan(values := exact_value(graph, rate)).any():
        return None
    return np.broadcast_to(values, len(plant.inputs))


def clock_steps(plant: Plant, axis: int, tau: float) -> Floats:
    """How far a finite state flows in a period, under each input of a continuous plant."""
    if (rates := fixed_rates(plant, axis)) is None:
        plant.graph.program([plant.written[axis]])  # raises if an operation is not covered
        raise ValueError(
            f"Axis {axis} is finite, but its rate in f depends on something that varies within a period, so the state "
            "would leave its listed values. Give a mode the rate 0 and a clock a fixed rate, and switch, reset or "
            "saturate them at the samples: System(f, jump=...)."
        )
    return tau * rates


def check_clock(axis: FiniteAxis, number: int, steps: Floats, tau: float) -> str | None:
    """Raise unless each step leads to a listed value, or plainly off the axis. Returns words for the second."""
    words = None
    for step in np.unique(steps[np.isfinite(steps) & (steps != 0)]):
        ends = axis.values + step
        is_off = ((ends < axis.edges[0] - axis.rounding) | (ends > axis.edges[-1] + axis.rounding)) & (
            not axis.periodic
        )
        if (odd := ~axis.is_listed(ends) & ~is_off).any() or is_off.all():
            start = axis.values[odd.argmax()]
            raise ValueError(
                f"The values of axis {number} do not fit tau={tau:g}: in one period, its state goes from {start:.12g} "
                f"to {start + step:.12g}, which is not listed. Space the values by that step, as in "
                f"finite_axis({abs(step):.12g} * np.arange(count)), or change tau."
            )
        if is_off.any():
            words = (
                f"The clock on axis {number} runs past its last value, which is not listed, so a run loses unless its "
                "goal ends by then. Give Stay an `until`, make the axis periodic, or reset the clock in `jump`."
            )
    return words


def never_between(plant: Plant, axis: FiniteAxis, number: int) -> bool:
    """Whether a map is proved to give a finite state no value between its listed ones, wherever it starts."""
    values = _successors(plant, axis, number)
    if values is None:
        return False
    is_off = ((values < axis.lo) | (values > axis.hi)) & (not axis.periodic)
    return bool((axis.is_listed(values) | is_off | np.isnan(values)).all())


def may_round(stage: Stage, axis: FiniteAxis, number: int) -> bool:
    """Unless proved otherwise, a map may give a value that is only near a listed one, as 0.1 * 3 is near 0.3."""
    if not stage.changes(number):
        return False
    ends, period = _successors(stage.plant, axis, number), axis.hi - axis.lo
    if ends is None:
        return True
    ends = ends[axis.is_listed(ends)]
    turns = np.floor((ends - axis.edges[0]) / period) if axis.periodic else 0
    return not np.isin(ends - turns * period, axis.values).all()


def _successors(plant: Plant, axis: FiniteAxis, number: int) -> Floats | None:
    """All that a map can give a finite state, but for some that are off the axis or whole turns on. None if unknown."""
    root, length = plant.written[number], axis.hi - axis.lo
    if (values := outcomes(plant, root)) is not None:
        return values
    unit = units(plant.graph, root).get(root)
    if unit is None or length / unit > _MOST_MULTIPLES or (axis.periodic and length % unit):
        return None
    return unit * np.arange(np.floor(axis.lo / unit), np.ceil(axis.hi / unit) + 1)


def check_map(stage: Stage, grid: Grid, number: int) -> str | None:
    """Look for a value that is not listed. Raise for one, unless a counter has only run out: then return words."""
    axis, (points, w), words = grid.finite[number], stage.points(grid), None

    def ends(at: Points, unknowns: Floats) -> Floats:
        return np.broadcast_to(stage.leaves(grid, at, unknowns).outputs()[number], len(at.x))

    after = ends(points, w)
    for k in np.flatnonzero(np.isfinite(after) & ~axis.is_listed(after))[:_MOST_VALUES_TRIED]:
        start, name = points.x[k, number], stage.system.name
        others = axis.values[np.argsort(np.abs(axis.values - start), kind="stable")[:_MOST_VALUES_TRIED]]
        again = np.full(len(others), k)
        moved = Points._make(part[again] for part in points)
        moved.x[:, number] = others
        elsewhere = ends(moved, w[again])
        # A counter makes the same step from other values, and there it arrives.
        if not (axis.is_listed(elsewhere) & (np.abs(elsewhere - others - (after[k] - start)) <= axis.rounding)).any():
            raise ValueError(
                f"At x = {_checks.listed(points.x[k])}, u = {_checks.listed(points.u[k])}, {name} gives axis {number} "
                f"the value {after[k]:.12g}, which is not listed in {axis!r}. List that value, or correct {name}."
            )
        words = (
            f"On axis {number}, {name} leads from {start:g} to {after[k]:g}, which is not listed, so the controller "
            f"must keep that from happening. List more values, or saturate or reset that state in {name}."
        )
    return words
