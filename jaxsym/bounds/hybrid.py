"""A plant as it acts in a period: the jump, and then `f`, under each input that can reach it."""

import dataclasses

import numpy as np

from jaxsym import _checks
from jaxsym._types import Floats
from jaxsym.bounds import finite_steps
from jaxsym.bounds.stages import Stage
from jaxsym.geometry.axes import EPS
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.space import Space
from jaxsym.plants.actuator import Actuator
from jaxsym.plants.feedback import Loop
from jaxsym.plants.plant import Plant
from jaxsym.plants.system import Jump

_EXACT_STEP = 2.0**-20  # sums of its multiples are not rounded


@dataclasses.dataclass(frozen=True)
class Hybrid:
    """Its functions have been checked against plain calls, and its finite states against their values."""

    jump: Stage | None
    f: Stage
    dead_ends: list[str]  # how its finite states or its jump can cost cells, in words

    @classmethod
    def of(cls, plant: Plant, space: Space, clocks: list[int], tau: float, actuator: Actuator | None) -> "Hybrid":
        """`plant` comes from `with_ramps`."""
        grid, system = space.grid, plant.system
        jump = None
        if system.jump is not None:
            jump = Plant(Jump.of(system), grid.ndim, plant.inputs, plant.input_slack, reads_all=False)
        *before, moving = stages = _stages([plant] if jump is None else [jump, plant], space, clocks)
        jumping = before[0] if before else None
        words = [] if system.discrete else check_clocks(moving.plant, space, tau, actuator)
        for part in stages:
            changed = [i for i in grid.finite if part.changes(i)]
            words += filter(None, (finite_steps.check_map(part, space.extended, i) for i in changed))
            words += _tests_in_doubt(part)
        if jumping is not None and any(i not in grid.finite and not jumping.keeps(i) for i in range(grid.ndim)):
            words.append(
                "If a test in jump goes both ways within one cell, the model takes everything between the two "
                "results to be possible. So that cell may lose if the jump is a long one."
            )
        if actuator is not None:
            _check_ramps(moving, space.extended, actuator)
        return cls(jumping, moving, words)

    @property
    def stages(self) -> list[Stage]:
        return [self.f] if self.jump is None else [self.jump, self.f]

    def keeps(self, axis: int) -> bool:
        """Whether no jump moves this state."""
        return self.jump is None or self.jump.keeps(axis)

    def ignores(self, axis: int) -> bool:
        """Whether the motion is the same wherever along `axis` it starts."""
        is_tested = self.jump is not None and is_read(self.jump.whole, axis)
        return self.f.whole.ignores(axis) and self.keeps(axis) and not is_tested


def _stages(parts: list[Plant], space: Space, clocks: list[int]) -> list[Stage]:
    """A result such as 0.1 + 0.2 may fall either side of a test at 0.3, so a rounded axis has its values both ways."""
    finite, maps = space.grid.finite, [part for part in parts if part.system.discrete]
    summed = [i for i in finite if i in clocks or any(_adds_to(part, i) for part in maps)]
    rounded = {i for i in summed if (finite[i].values % _EXACT_STEP).any()}

    def values(i: int) -> Floats:
        axis = finite[i]
        size = min((16 + axis.cells) * EPS * axis.scale, axis.rounding / 4)
        return axis.values[:, None] + np.multiply([-1, 0, 1] if i in rounded else [0], size)

    def stage(whole: Plant) -> Stage:
        fixed = [i for i in finite if is_read(whole, i) and (whole.system.discrete or i not in clocks)]
        traced = Stage(whole, {i: values(i) for i in fixed})
        traced.check(space.extended)
        return traced

    while True:  # one axis may hand its rounding on to another
        stages = [stage(part) for part in parts]
        taken_as_exact = {i for part in stages for i in part.fixed} - rounded
        found = {i for i in taken_as_exact for part in stages if finite_steps.may_round(part, finite[i], i)}
        if not found:
            return stages
        rounded |= found


def with_ramps(plant: Plant, actuator: Actuator | None) -> Plant:
    """The plant under every input that can reach it: the listed ones, and then those on a ramp."""
    if actuator is None or len(actuator.values) == len(plant.inputs):
        return plant
    return Plant(plant.system, plant.axes, actuator.values, plant.input_slack, reads_all=False)


def _check_ramps(stage: Stage, grid: Grid, actuator: Actuator) -> None:
    """Raise if every change of input needs a ramp, and `f` is undefined on them."""
    listed = len(actuator.ramps)
    if np.count_nonzero(actuator.ramps[:, :, 0] < listed) > listed:
        return
    points, w = stage.points(grid)
    outputs = np.broadcast_arrays(*stage.leaves(grid, points, w).outputs(), points.choices)
    defined, on_ramp = np.asarray(np.isfinite(outputs).all(axis=0)), points.choices >= listed
    if on_ramp.any() and defined.any() and not defined[on_ramp].any():
        raise ValueError(
            "Under a rate limit the input passes between the listed ones, and f is undefined there, as for "
            "System.switched. For a least time between switches, use a timer on a finite axis, or holds."
        )


def is_hybrid(plant: Plant, space: Space, clocks: list[int]) -> bool:
    """Whether a hold is more than one smooth motion under one input. A clock alone is not."""
    system, finite = plant.system, space.grid.finite
    if system.jump is not None or space.actings or (system.discrete and finite):
        return True
    return any(is_read(plant, i) for i in finite if i not in clocks)


def clocks_of(plant: Plant, grid: Grid) -> list[int]:
    """The finite axes whose state flows, and so lies between its values between samples. The others are modes."""
    if plant.system.discrete:
        return []
    unclear = [i for i in grid.finite if finite_steps.fixed_rates(plant, i) is None]
    if unclear and not isinstance(plant, Loop):  # as with `A[mode] @ x`, or an `if` for each mode
        plant = Stage(plant, {i: grid.finite[i].values[:, None] for i in unclear if is_read(plant, i)}).plant
    rates = {i: finite_steps.fixed_rates(plant, i) for i in grid.finite}
    return [i for i, rate in rates.items() if rate is None or np.nan_to_num(rate).any()]


def check_clocks(plant: Plant, space: Space, tau: float, actuator: Actuator | None) -> list[str]:
    """Raise unless the flow takes each finite state from value to value. Returns how one can run out of them."""
    words = []
    for i, axis in space.grid.finite.items():
        steps = finite_steps.clock_steps(plant.held if isinstance(plant, Loop) else plant, i, tau)
        if actuator is not None and actuator.late % 1 and np.ptp(steps.reshape(-1, len(actuator.values)), axis=1).any():
            raise ValueError(
                f"Axis {i} is finite and its rate depends on the input, which changes within a period under this "
                "delay. Make delay a multiple of tau, or change that state in `jump`."
            )
        words.append(finite_steps.check_clock(axis, i, steps, tau))
    return list(filter(None, words))


def is_read(plant: Plant, axis: int) -> bool:
    """Whether the function uses a state for more than to hand it on."""
    graph, is_map = plant.graph, plant.system.discrete
    used = [node for i, node in enumerate(plant.written) if not (is_map and node == graph.state(i))]
    return any(graph.axes[node] >> axis & 1 for node in used)


def _tests_in_doubt(stage: Stage) -> list[str]:
    """Warns of each axis on which the function's terms jump just at a value, and returns the words."""
    words = []
    for place, (i, values) in enumerate(stage.fixed.items()):
        terms = np.moveaxis(stage.plant.table.reshape(-1, *stage.shape), (1 + 2 * place, 2 + 2 * place), (0, 1))
        jumps = ~np.isclose(terms[:, :1], terms, rtol=1e-6, atol=1e-6 * np.abs(values).max(), equal_nan=True)
        if jumps.any():
            value = values[jumps.reshape(len(values), -1).any(axis=1).argmax(), 1]
            words.append(
                f"{stage.system.name} tests or wraps the state on axis {i} just at its value {value:g}. A rounded "
                "result may fall on either side, so both outcomes count, and that costs cells. Put the test halfway "
                "between two values, count in whole numbers, or make a counter periodic."
            )
            _checks.warn(words[-1])
    return words


def _adds_to(plant: Plant, axis: int) -> bool:
    graph = plant.graph
    sums = (name for name in graph.needed([plant.written[axis]]) if graph.nodes[name].op in ("add", "sub"))
    return any(graph.axes[name] >> axis & 1 for name in sums)
