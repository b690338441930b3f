"""What every automaton provides. A letter has a bit for each atom that is known to be true, and a move has marks."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Hashable, Sequence
from typing import TypeAlias

MOST_STATES, MOST_MARKS = 1024, 60
Move: TypeAlias = tuple[Hashable, int]  # the next state, and a bit for each mark


@dataclasses.dataclass(frozen=True)
class Acceptance:
    """A run is judged by the first of the `levels` whose marks it meets infinitely often: an even one accepts.

    If there is none, it must meet each of `recurring` infinitely often. No mark serves twice.
    """

    levels: tuple[int, ...] = ()
    recurring: tuple[int, ...] = ()

    @functools.cached_property
    def good(self) -> int:
        """The marks that can only help a run."""
        return functools.reduce(operator.or_, (*self.levels[::2], *self.recurring), 0)

    @functools.cached_property
    def bad(self) -> int:
        return functools.reduce(operator.or_, self.levels[1::2], 0)

    def priority(self, marks: int, awaited: int) -> tuple[int, int]:
        """The same as a parity condition: a move's priority, and which of `recurring` is awaited after it."""
        for level, wanted in enumerate(self.levels):
            if marks & wanted:
                return level, awaited
        while awaited < len(self.recurring) and marks & self.recurring[awaited]:
            awaited += 1
        even = len(self.levels) + len(self.levels) % 2
        return (even, 0) if awaited == len(self.recurring) else (even + 1, awaited)


class Automaton(abc.ABC):
    """Deterministic. Its states are found as they are needed, since few of the letters occur on a grid."""

    start: Hashable
    acceptance: Acceptance
    can_finish: bool  # if not, `is_finished` is never true

    @abc.abstractmethod
    def move(self, state: Hashable, letter: int) -> Move | None:
        """None if the word is rejected here."""

    @abc.abstractmethod
    def is_finished(self, state: Hashable) -> bool:
        """Whether every word is known to be accepted from here."""

    def over(self, letters: Sequence[int]) -> "Automaton":
        """One that is sound for words of these letters alone, and may have fewer states."""
        return self


def too_many_states() -> ValueError:
    return ValueError(
        f"The automaton is past the limit of {MOST_STATES:,} states. Each part that must be remembered can double "
        "them, and deadlines that run at once multiply them: use fewer X or shorter bounds, or fix an order, as in "
        "F(a & F b) for F a & F b."
    )
