"""A finite machine over labelled cells. At each sample:

1. the state's cell has a label;
2. the mode and the label give the next mode;
3. that mode's table gives the inputs that are allowed in the cell.

Within a hold the input is fixed, and the mode changes only by a move that the strategy `watches`.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsym import _checks
from jaxsym._labels import label_cells
from jaxsym._types import Choices, Integers, Mask, Outcome, Steps


@dataclasses.dataclass(frozen=True, eq=False)
class Strategy:
    """A run starts in mode 0. Make a strategy with `of` or `in_order`."""

    labels: Integers  # (*shape,)
    in_target: NDArray[np.bool_]  # (targets, labels)
    # For each move, (modes, labels):
    next_mode: NDArray[np.int32]
    arrivals: NDArray[np.int32]  # how many targets it reaches
    completes: NDArray[np.bool_]  # whether it ends the task, or one lap of it; `steps` counts down to such a move
    # For each mode:
    table: NDArray[np.int32]
    finished: NDArray[np.bool_]  # nothing more is promised
    # For each table:
    steps: Steps  # (tables, *shape)
    allowed: Choices  # (tables, *shape, ceil(M / 8))
    # For each move: whether it is made at a sample within a hold too. None if no move is.
    watches: NDArray[np.bool_] | None = None

    def __post_init__(self) -> None:
        for table in vars(self).values():
            if table is not None:
                _checks.frozen(table)

    @classmethod
    def of(
        cls,
        tables: Sequence[Outcome],
        table: ArrayLike = (0,),
        next_mode: ArrayLike = ((0,),),
        finished: ArrayLike = False,
        completes: ArrayLike = False,
        labels: Integers | None = None,
    ) -> "Strategy":
        """A machine with no targets. By default it has one mode, and all cells have the label 0."""
        moves = np.array(next_mode, np.int32)
        return cls(
            np.zeros(tables[0].steps.shape, np.uint8) if labels is None else labels,
            np.zeros((1, moves.shape[1]), bool),
            moves,
            np.zeros_like(moves),
            np.full(moves.shape, completes, bool),
            np.array(table, np.int32),
            np.full(len(moves), finished, bool),
            _stacked([part.steps for part in tables]),
            _stacked([part.allowed for part in tables]),
        )

    @classmethod
    def in_order(cls, targets: Sequence[Mask], tables: Sequence[Outcome], repeats: bool, ends: bool) -> "Strategy":
        """The mode counts the targets reached. Each has a table for the way to it, and the last serves after that."""
        legs, (labels, in_target) = len(targets), label_cells(targets)
        modes = np.arange(legs if repeats else legs + 1)
        moved = np.repeat(modes[:, None], in_target.shape[1], axis=1)
        for _ in range(legs):  # one cell can be in several targets in a row
            moved += in_target[moved % legs, np.arange(moved.shape[1])] & (repeats | (moved < legs))
        arrivals = (moved - modes[:, None]).astype(np.int32)
        next_mode, completes = moved % len(modes), (moved >= legs) & (arrivals > 0)
        plain = cls.of(tables, modes.clip(max=legs - 1), next_mode, (modes == legs) & ends, completes, labels)
        return dataclasses.replace(plain, in_target=in_target, arrivals=arrivals)

    def keeping(self, actions: Choices, within: Mask) -> "Strategy":
        """The same, but in the cells `within` every table allows only those of its actions that are in `actions`."""
        return dataclasses.replace(self, allowed=np.where(within[..., None], self.allowed & actions, self.allowed))

    @property
    def modes(self) -> int:
        return len(self.table)

    @functools.cached_property
    def needs_memory(self) -> bool:
        """Whether some mode that can still win looks a cell up in another table than mode 0 does."""
        tables = self.table[self.next_mode]
        can_win = (self.steps.reshape(len(self.steps), -1).max(axis=1) >= 0)[self.table]
        return bool((tables[can_win & ~self.finished] != tables[0]).any())

    def labelled(self, chosen: NDArray[np.bool_]) -> Mask:
        """The cells with one of the `chosen` (labels,)."""
        numbers = np.flatnonzero(chosen).tolist()
        if len(numbers) > 4:
            return chosen[self.labels]
        return functools.reduce(np.logical_or, (self.labels == k for k in numbers), np.zeros(self.labels.shape, bool))

    def steps_from(self, mode: int) -> Steps:
        """The worst case from a sample in each cell, for a run that is in `mode` before that sample."""
        tables = self.table[self.next_mode[mode]]
        first, *others = np.unique(tables)
        steps = self.steps[first].copy()
        for other in others:
            np.copyto(steps, self.steps[other], where=self.labelled(tables == other))
        if self.completes[mode].any():
            np.minimum(steps, 0, out=steps, where=self.labelled(self.completes[mode]))
        return steps


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)  # one large table is not worth copying
