"""An automaton as tables, over the letters that occur on a grid, and with a parity condition."""

import dataclasses
import functools
import random
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from jaxsym._types import Integers
from jaxsym.logic.automaton import MOST_STATES, Acceptance, Automaton, too_many_states
from jaxsym.logic.formula import Formula, is_true, names_in
from jaxsym.logic.tables import REJECTED, Flags, alike, components, simulation

State = TypeVar("State", bound=Hashable)
_MOST_MODES, _MOST_MOVES, _LETTERS_TRIED = 2**14, 2**21, 64


@dataclasses.dataclass(frozen=True, eq=False)
class Monitor:
    """It starts in state 0, and accepts if the least priority that it meets infinitely often is even."""

    # For each move, (states, letters):
    next_state: Integers  # or REJECTED
    priority: Integers
    skippable: Flags  # whether the letter passes unread within a hold
    # For each state:
    finished: Flags  # every word is accepted from here

    @functools.cached_property
    def is_timed(self) -> bool:
        """Whether to accept is to meet priority 0 again and again, so that the wait for it can be bounded."""
        return bool(self.priority.max() <= 1)

    @functools.cached_property
    def entering(self) -> Flags:
        """(states, letters): the letters with a move into each state."""
        found = np.zeros((len(self.finished) + 1, self.next_state.shape[1]), bool)  # the last row is for REJECTED
        np.put_along_axis(found, self.next_state, True, axis=0)
        return found[:-1]

    @functools.cached_property
    def watched(self) -> Flags:
        """The moves that are made at a sample within a hold too."""
        return np.asarray(~self.skippable & (self.next_state != REJECTED))


def monitor_of(automaton: Automaton, letters: Sequence[int], skips: bool) -> Monitor:
    """With `skips`, it also finds the letters that may pass unread."""
    automaton, acceptance = automaton.over(letters), automaton.acceptance
    most, beyond = min(_MOST_MODES, _MOST_MOVES // len(letters)), _too_large(len(letters))
    moved, marks, finished = _explored(automaton, letters, most, beyond)
    harmless = _harmless(moved, marks, finished, acceptance) if skips else np.zeros(moved.shape, bool)

    def move(state: tuple[int, int, int], letter: int) -> tuple[tuple[int, int, int], int] | None:
        """A state has the automaton's, the recurring mark that is awaited, and the bad marks of the last move."""
        target, met = int(moved[state[0], letter]), int(marks[state[0], letter])
        if target == REJECTED:
            return None
        if finished[target]:
            return (target, 0, 0), 0
        priority, awaited = acceptance.priority(met, state[1])
        return (target, awaited, met & acceptance.bad if skips else 0), priority

    triples, next_state, priority = _tabulated((0, 0, 0), move, range(len(letters)), most, beyond)
    origin, _, last_bad = np.array(triples).T
    # A bad mark that was just read may recur unread: it is then met infinitely often only if it is also read so.
    skippable = harmless[origin] & (marks[origin] & acceptance.bad & ~last_bad[:, None] == 0)
    return Monitor(*_merged(next_state, _lowered(next_state, priority), skippable, finished[origin]))


def check_size(automaton: Automaton, atoms: Sequence[Formula]) -> None:
    """Refuse a large automaton before any grid is known: by all the ways to lie in its sets, or else by a sample."""
    names, rng = sorted({name for atom in atoms for name in names_in(atom)}), random.Random(0)
    few = 2 ** len(names) <= _LETTERS_TRIED
    ways = range(2 ** len(names)) if few else [rng.getrandbits(len(names)) for _ in range(_LETTERS_TRIED)]
    true = [{name for k, name in enumerate(names) if way >> k & 1} for way in ways]
    letters = sorted({sum(is_true(atom, part) << k for k, atom in enumerate(atoms)) for part in true})
    # Some of the states that are found turn out to be alike.
    if len(_explored(automaton, letters, 2 * MOST_STATES, too_many_states())[0]) > MOST_STATES:
        raise too_many_states()


def _too_large(letters: int) -> ValueError:
    if letters * _MOST_MODES > _MOST_MOVES:
        return ValueError(
            f"The sets overlap in {letters:,} ways on this grid, which takes the controller past the limit of "
            f"{_MOST_MOVES:,} moves between its modes. Use fewer sets, or a shorter formula."
        )
    return ValueError(
        f"On this grid the controller is past the limit of {_MOST_MODES:,} modes. Besides the automaton's state, it "
        "must remember which recurring part is next, and what a cell that a set's edge cuts may have meant. Use a "
        "smaller goal, or give the sets as boolean arrays, which leave no cell in doubt."
    )


def _explored(automaton: Automaton, letters: Sequence[int], most: int, beyond: ValueError) -> list[np.ndarray]:
    """The next state and the marks of each move, and whether each state is finished."""

    def move(state: Hashable, letter: int) -> tuple[Hashable, int] | None:
        return (state, automaton.acceptance.good) if automaton.is_finished(state) else automaton.move(state, letter)

    states, moved, marks = _tabulated(automaton.start, move, letters, most, beyond)
    return _merged(moved, marks, np.array([automaton.is_finished(state) for state in states]))


def _tabulated(
    start: State,
    move: Callable[[State, int], tuple[State, int] | None],
    letters: Sequence[int],
    most: int,
    beyond: ValueError,
) -> tuple[list[State], Integers, Integers]:
    """The states that can be reached; and for each move, the number of the next state, and what the move shows."""
    states, numbers, rows = [start], {start: 0}, []
    for state in states:  # which grows meanwhile
        for letter in letters:
            found = move(state, letter)
            if found is not None and found[0] not in numbers:
                numbers[found[0]] = len(states)
                states.append(found[0])
            rows.append((REJECTED, 0) if found is None else (numbers[found[0]], found[1]))
        if len(states) > most:
            raise beyond
    table = np.array(rows, np.int64).reshape(len(states), len(letters), 2)
    return states, table[..., 0], table[..., 1]


def _harmless(moved: Integers, marks: Integers, finished: Flags, acceptance: Acceptance) -> Flags:
    """Moves to a state that simulates their own. If one passes unread, the true run is at least as well off.

    A state that counts samples, or cannot wait, skips no move to another: it would lose count.
    """
    own, alive = np.arange(len(moved))[:, None], moved != REJECTED
    again = np.take_along_axis(moved, moved, axis=0)
    counts = (alive & (again != moved) & (again != REJECTED)).any(axis=1)
    waits = (moved == own).any(axis=1) & ~counts
    leaving = waits[:, None] & alive & (moved != own)
    better = simulation(moved, marks, finished, acceptance) if leaving.any() else None
    return np.asarray(moved == own if better is None else (moved == own) | (leaving & better[moved, own]))


def _lowered(next_state: Integers, priority: Integers) -> Integers:
    """The least priorities that judge every cycle alike. Each level that is spared is one loop less in the game."""
    lowered = priority % 2
    for states in components(next_state):
        inner, given, rows = np.isin(next_state[states], states), priority[states], lowered[states]
        level = 0
        for value in np.unique(given[inner]):
            level += (value - level) % 2
            rows[inner & (given == value)] = level
        lowered[states] = rows
    return lowered


def _merged(next_state: Integers, *shown: np.ndarray) -> list[np.ndarray]:
    """These tables, with one state for all those that behave alike, since each costs a table over the grid."""
    group = alike(next_state, np.column_stack(shown))
    kept = np.unique(group, return_index=True)[1]
    return [table[kept] for table in (np.where(next_state == REJECTED, REJECTED, group[next_state]), *shown)]
