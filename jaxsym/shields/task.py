"""The arguments of `Shield`, checked."""

import dataclasses
import functools
import itertools

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._checks import listed
from jaxsym._types import Floats
from jaxsym.bounds.trials import Points
from jaxsym.geometry.axes import uniform_axis
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Box, Set, as_set
from jaxsym.plants.python_control import refuse_unconverted
from jaxsym.plants.system import Function, System

LEAST_ERROR = 1e-6  # of each side of the domain: every reading is taken to be off by at least this much more
_FLOAT32 = np.finfo(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    system: System
    domain: Box
    inputs: Box
    tau: float
    rest: Floats
    avoid: Set | None
    backup: Function | None
    measurement_error: Floats
    between_samples: bool

    @classmethod
    def of(
        cls,
        system: System,
        domain: Box,
        inputs: Box,
        tau: float,
        rest: ArrayLike,
        avoid: Set | None,
        backup: Function | None,
        measurement_error: ArrayLike | None,
        between_samples: bool,
    ) -> "Task":
        _check_system(system, between_samples)
        _check_box("domain", domain, "axis")
        _check_box("inputs", inputs, "channel")
        n, tau = len(domain.lo), _checks.positive("tau", tau)
        system.check_period(tau)
        _checks.per_axis("disturbance", system.disturbance, n)
        for name, labels, count in ("state", system.state_labels, n), ("input", system.input_labels, len(inputs.lo)):
            if labels is not None and len(labels) != count:
                raise ValueError(f"The system has {len(labels)} {name}_labels for {count} {name}s. Give one for each.")
        point = np.atleast_1d(_checks.floats("rest", rest))
        if point.shape != (n,):
            raise ValueError(f"rest must be one state, of shape ({n},) as the domain is, but has shape {point.shape}.")
        if not ((point > domain.lo) & (point < domain.hi)).all():
            raise ValueError(f"rest, {listed(point)}, must lie strictly inside the domain, {domain!r}. Move either.")
        if backup is not None and not callable(backup):
            raise TypeError(f"backup must be a function backup(x) that gives an input, but got {backup!r:.80}.")
        error = _checks.per_axis("measurement_error", measurement_error, n)
        avoid = None if avoid is None else as_set(avoid, "avoid")
        return cls(system, domain, inputs, tau, point, avoid, backup, error, bool(between_samples))

    @functools.cached_property
    def grid(self) -> Grid:
        """The domain as one cell, which is what sets, pictures and true runs are laid on."""
        return Grid(uniform_axis(lo, hi, 1) for lo, hi in zip(self.domain.lo, self.domain.hi))

    @property
    def points(self) -> Points:
        """States and inputs at which the user's functions are tried."""
        lo, hi = self.inputs.lo, self.inputs.hi
        return Points.on(self.grid, (lo / 2 + hi / 2)[None], hi / 2 - lo / 2)

    @property
    def sides(self) -> Floats:
        """(n + m,): of the domain, and then of the inputs."""
        return np.append(self.domain.hi - self.domain.lo, self.inputs.hi - self.inputs.lo)

    @property
    def doubts(self) -> str:
        """What the user has declared to be unknown, in words."""
        system = self.system
        given = np.any(system.disturbance), system.uncertain is not None, self.measurement_error.any()
        return " or the ".join(itertools.compress(["disturbance", "uncertainty", "measurement error"], given))

    @property
    def least_error(self) -> Floats:
        """It covers the rounding of a linear law, and a reading in float32."""
        return LEAST_ERROR * self.grid.sides + float(_FLOAT32.eps) * np.maximum(-self.domain.lo, self.domain.hi)

    @property
    def reading_error(self) -> Floats:
        return self.measurement_error * (1 + 1e-14) + self.least_error

    @property
    def input_rounding(self) -> Floats:
        """An input may be returned in float32."""
        return float(_FLOAT32.eps) * np.maximum(-self.inputs.lo, self.inputs.hi) + float(_FLOAT32.tiny)


def _check_system(system: System, between_samples: bool) -> None:
    refuse_unconverted(system)
    if not isinstance(system, System):
        raise TypeError(f"system must be a System(f), but got {system!r:.80}.")
    if system.jump is not None:
        raise ValueError(
            "A shield cannot take a plant with a jump, since its proofs need a motion that is smooth near rest. Use "
            "a table of cells: the controller of a Problem with the goal Stay is a safety filter too."
        )
    if between_samples and system.discrete:
        raise ValueError("A discrete plant has no state between its samples. Leave between_samples out.")


def _check_box(name: str, box: Box, part: str) -> None:
    if not isinstance(box, Box):
        raise TypeError(f"{name} must be a Box(lo, hi), with an entry for each {part}, but got {box!r:.80}.")
    sizes = np.maximum(-box.lo, box.hi)
    if not box.lo.size or not (sizes < 1e30).all():
        raise ValueError(f"{name} must be a finite box, but got {box!r}. Give each {part} generous ends.")
    if (is_flat := box.hi - box.lo <= 1e-6 * sizes + 1e-30).any():
        raise ValueError(
            f"{name} has next to no width on {part} {is_flat.argmax()}: {box!r}. Widen it, measure that {part} from "
            "another zero, or make it a constant of f."
        )
