"""The arguments of `abstract`: declared once, and checked once."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import Devices
from jaxsym._types import Floats
from jaxsym.abstraction import conflicts, holds
from jaxsym.abstraction.holds import Holds
from jaxsym.bounds.interface import Bound
from jaxsym.bounds.validated import Validated
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.space import Space
from jaxsym.plants.actuator import Actuator
from jaxsym.plants.python_control import refuse_unconverted
from jaxsym.plants.system import Function, System
from jaxsym.programs.arguments import check_order


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Keywords:
    """The keyword options, as the user gives them. `abstract` says what each means."""

    holds: Holds = 1
    between_samples: bool = False
    admissible: Function | None = None
    input_slack: ArrayLike | None = None
    feedback: Function | None = None
    delay: float = 0
    rate_limit: ArrayLike | None = None
    mu: float | None = None
    mu_deadzone: float | None = None
    memory: float | str | None = None
    devices: Devices = None


def keywords_of(given: Keywords) -> dict[str, Any]:
    return {field.name: getattr(given, field.name) for field in dataclasses.fields(Keywords)}


@dataclasses.dataclass(frozen=True, eq=False)
class Options(Keywords):
    """All that a model is made from. Each is checked by itself here, and `conflicts.refuse` reads the `features`."""

    system: System
    grid: Grid
    inputs: Floats  # (M, m)
    tau: float
    bound: Bound
    measurement_error: ArrayLike | None

    @classmethod
    def of(
        cls,
        system: System,
        grid: Grid,
        inputs: ArrayLike,
        tau: float,
        bound: Bound | None,
        measurement_error: ArrayLike | None,
        **keywords: Any,
    ) -> Options:
        bound = Validated() if bound is None else bound
        _check_types(system, grid, bound)
        if system.disturbance is not None and grid.finite:
            system = dataclasses.replace(system, disturbance=grid.per_axis("disturbance", system.disturbance))
        table, period = _checks.input_table(inputs), _checks.positive("tau", tau)
        return cls(system, grid, table, period, bound, measurement_error, **keywords)

    def __post_init__(self) -> None:
        self.system.check_period(self.tau)
        _check_function("admissible", self.admissible, "x, u", "g(x, u) that is at most 0")
        _check_function("feedback", self.feedback, "x, v", "law(x, v) that gives the plant's input")
        if self.mu is not None:
            object.__setattr__(self, "mu", _checks.density("mu", self.mu))
        if self.mu_deadzone is not None:
            object.__setattr__(self, "mu_deadzone", _checks.positive("mu_deadzone", self.mu_deadzone))
        _ = self.error, self.lengths, self.actuator  # each raises if it is bad
        if self.actuator is not None and self.system.discrete and self.actuator.late % 1:
            raise ValueError(
                f"A discrete plant reads its input once a period, so delay must be a multiple of tau={self.tau:g}, "
                f"but got {self.actuator.delay:g}."
            )

    @functools.cached_property
    def error(self) -> Floats:
        """(n,): the measurement error."""
        return _checks.frozen(self.grid.per_axis("measurement_error", self.measurement_error))

    @functools.cached_property
    def slack(self) -> Floats:
        """(m,): the input's."""
        slack, channels = _checks.magnitudes("input_slack", self.input_slack), self.inputs.shape[1]
        if slack.ndim and slack.size != channels:
            raise ValueError(
                f"input_slack has {slack.size} entries for {channels} channels. Give one, or one per channel."
            )
        return _checks.frozen(np.broadcast_to(slack, channels).copy())

    @functools.cached_property
    def lengths(self) -> tuple[int, ...] | None:
        """The rising holds, or None for "auto"."""
        return holds.checked(self.holds)

    @functools.cached_property
    def actuator(self) -> Actuator | None:
        return Actuator.of(self.inputs, self.tau, self.delay, self.rate_limit, self.slack)

    @functools.cached_property
    def space(self) -> Space:
        return Space.of(self.grid, self.error, 0 if self.actuator is None else len(self.inputs))

    @property
    def features(self) -> set[str]:
        """What is in use, by its name in the table of conflicts."""
        system, grid = self.system, self.grid
        used = {
            conflicts.HAND_MADE: not self.bound.covers_uncertainty,
            "an uncertain plant": system.uncertain is not None,
            "a discrete plant": system.discrete,
            "a discrete plant with a finite axis": system.discrete and grid.finite,
            "jump": system.jump is not None,
            "a finite axis": grid.finite,
            "an open end": grid.is_open,
            "between_samples": self.between_samples,
            "admissible": self.admissible is not None,
            "input_slack": self.slack.any(),
            "feedback": self.feedback is not None,
            "delay": self.actuator is not None and self.actuator.delay,
            "rate_limit": self.rate_limit is not None,
            "mu": self.mu is not None,
        }
        return {name for name, is_used in used.items() if is_used}


def _check_types(system: object, grid: object, bound: object) -> None:
    if not isinstance(system, System):
        refuse_unconverted(system)
        raise TypeError(f"system must be a System, but got {system!r:.80}. Wrap your function: System(f).")
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, but got {grid!r:.80}. Wrap your axes: Grid([...]).")
    if not isinstance(bound, Bound):
        raise TypeError(f"bound must be Validated(), GrowthBound(M), Lipschitz(L) or PaperBound(L), not {bound!r:.80}.")


def _check_function(name: str, function: object, arguments: str, form: str) -> None:
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function {form}, but got {function!r:.80}.")
    check_order(name, function, arguments)
