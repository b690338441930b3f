"""A controller: a table over the cells, looked up at concrete states."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym._runtime import is_traced
from jaxsym.geometry.grid import Grid

KINDS = ("stay", "reach", "reach_and_stay", "visit", "visit_for_ever", "imported")


class OutsideWinningSetError(ValueError):
    """The controller was asked about a state for which it has no input."""


@dataclasses.dataclass(frozen=True, eq=False)
class Controller:
    """Maps measured states to inputs. Make one with `synthesize` or `load`.

    The memory counts the targets that have been reached. A leg is the way to the next one.
    """

    grid: Grid
    inputs: np.ndarray  # (M, m)
    tau: float | None  # None for an imported controller, whose file does not say
    kind: str
    guarantee: str
    diagnosis: str | None  # why nothing wins, or nothing but the target
    _steps: np.ndarray  # (legs, *grid.shape)
    _allowed: np.ndarray  # (legs, *grid.shape, ceil(M / 8)): a bit for each input, and none where a cell loses
    _targets: np.ndarray  # (legs, *grid.shape)

    initial_memory: ClassVar[int] = 0
    _writer: ClassVar[Callable[["Controller", Any], None]]  # set by the package, since files are not our job

    def __post_init__(self) -> None:
        for array in (self.inputs, self._steps, self._allowed, self._targets):
            _checks.frozen(array)

    @property
    def steps(self) -> np.ndarray:
        """The worst case in periods to the (last) target: 0 for `Stay`, and -1 where a cell loses."""
        return self._steps[0]

    @functools.cached_property
    def winning(self) -> np.ndarray:
        """The cells from which the guarantee holds, with the initial memory."""
        return _checks.frozen(self.steps >= 0)

    @property
    def legs(self) -> int:
        return len(self._targets)

    @property
    def volume(self) -> float:
        return self.grid.volume(self.winning)

    @property
    def targets(self) -> np.ndarray:
        """Masks (legs, *grid.shape) of the cells in which a leg ends."""
        return self._targets

    def contains(self, x: Any, memory: Any = 0) -> Any:
        """Whether the state (n,), or each of the states (..., n), is in the winning set."""
        return self.allowed(x, memory).any(axis=-1)

    def allowed(self, x: Any, memory: Any = 0) -> Any:
        """A mask (..., M) of the inputs that keep the guarantee at `x`."""
        return self._look_up(memory, x)[2]

    def __call__(self, x: Any, memory: Any = None) -> Any:
        """The allowed input of least norm, (m,) or (..., m).

        Outside the winning set, an eager call raises `OutsideWinningSetError` and a traced call gives NaN.
        """
        if memory is None and self.legs > 1:
            warnings.warn(
                "controller(x) answers for the start of the sequence, and remembers nothing. To follow the "
                "sequence, use `memory, u = controller.step(memory, x)`, starting from memory = 0.",
                stacklevel=2,
            )
        return self.step(0 if memory is None else memory, x)[1]

    def step(self, memory: Any, x: Any) -> tuple[Any, Any]:
        """The pure form `(memory, x) -> (memory, u)`, for `lax.scan`. It takes batches too."""
        updated, _, allowed = self._look_up(memory, x)
        known = allowed.any(axis=-1)
        if is_traced(allowed):
            return updated, jnp.where(known[..., None], self._traced_input(allowed), jnp.nan)
        if not known.all():
            raise OutsideWinningSetError(self._explain(self.grid.states(x), known))
        return updated, self.inputs[self._choose(allowed)]

    def _traced_input(self, allowed: Any) -> Any:
        # A copy, since JAX remembers one precision for each array that it has seen.
        return jnp.asarray(self.inputs.copy())[self._choose(allowed)]

    def _choose(self, allowed: Any) -> Any:
        order = np.argsort(np.square(self.inputs).sum(axis=1), kind="stable")
        return (jnp.asarray(order) if is_traced(allowed) else order)[allowed[..., order].argmax(axis=-1)]

    def _look_up(self, memory: Any, x: Any) -> tuple[Any, Any, Any]:
        """The new memory, the number of targets reached just now, and the mask of allowed inputs."""
        xp: Any = jnp if is_traced(memory, x) else np
        cells, memory = self.grid.locate(x), xp.asarray(memory)
        legs, repeats = self.legs, self.kind == "visit_for_ever"
        valid = (memory >= 0) & (memory <= legs - repeats)
        if memory.dtype.kind not in "iu" or (xp is np and not valid.all()):
            raise ValueError(f"memory must be a whole number from 0 to {legs - repeats}. Start from 0.")
        valid = valid & (cells >= 0).all(axis=-1)
        index = tuple(xp.maximum(cells[..., i], 0) for i in range(self.grid.ndim))
        targets, reached = xp.asarray(self._targets), xp.zeros(valid.shape, memory.dtype)
        for _ in range(legs):  # one state can be in several targets in a row
            arrived = valid & (memory < legs) & targets[(xp.clip(memory, 0, legs - 1), *index)]
            memory, reached = (memory + arrived) % legs if repeats else memory + arrived, reached + arrived
        octets = xp.asarray(self._allowed)[(xp.clip(memory, 0, legs - 1), *index)]
        allowed = xp.unpackbits(octets, axis=-1, count=len(self.inputs), bitorder="little") != 0
        return memory, reached, allowed & valid[..., None]

    def _explain(self, states: np.ndarray, known: np.ndarray) -> str:
        state = np.broadcast_to(states, (*known.shape, self.grid.ndim))[~known][0]
        where = "" if (self.grid.locate(state) >= 0).all() else " (it is off the grid, or NaN)"
        share = f" So are {np.count_nonzero(~known):,} of the {known.size:,} states." if known.ndim else ""
        advice = self.diagnosis or "Test states with controller.contains(x), or refine the grid to win more."
        return f"The state {state.tolist()} is outside the winning set{where}.{share} {advice}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller to one file, which `load` reads without the plant's code."""
        Controller._writer(self, path)

    def __repr__(self) -> str:
        won, worst = np.count_nonzero(self.winning), int(self.steps.max())
        parts = [
            self.kind.replace("_", " "),
            f"wins {won:,} of {self.grid.size:,} cells",
            f"{len(self.inputs)} inputs",
        ]
        parts += [f"at most {worst} steps"] * (worst > 0)
        return f"Controller({', '.join(parts)}{f'. {self.diagnosis}' if self.diagnosis else ''})"
