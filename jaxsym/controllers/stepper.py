"""What a table and a shield have in common: at each sample, from a memory and a measured state to an input."""

from __future__ import annotations

import abc
import dataclasses

from numpy.typing import ArrayLike

from jaxsym._runtime import is_traced
from jaxsym._types import Array, Floats
from jaxsym.geometry.grid import Grid


class Stepper(abc.ABC):
    grid: Grid  # a shield's is its domain, as one cell
    tau: float | None
    state_labels: tuple[str, ...] | None
    input_labels: tuple[str, ...] | None

    @property
    @abc.abstractmethod
    def channels(self) -> int:
        """Of the input that the plant gets."""

    @property
    @abc.abstractmethod
    def input_range(self) -> tuple[Floats, Floats]:
        """The least and the greatest (m,) of its inputs, with no slack. Behind a law, those are commands."""

    @abc.abstractmethod
    def contains(self, x: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def start(self) -> Run: ...

    @abc.abstractmethod
    def step(self, memory: ArrayLike, x: ArrayLike, *, wanted: ArrayLike | None = None) -> tuple[Array, Array]: ...


@dataclasses.dataclass
class Run:
    """A controller or a shield, with its memory."""

    machine: Stepper
    memory: ArrayLike

    def __call__(self, x: ArrayLike, *, wanted: ArrayLike | None = None) -> Array:
        if is_traced(x, wanted):
            raise TypeError("run(x) keeps its memory in Python, which JAX cannot trace. Use controller.step there.")
        self.memory, u = self.machine.step(self.memory, x, wanted=wanted)
        return u
