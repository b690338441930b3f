"""Algorithms on the table (states, letters) of a deterministic automaton's next states."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxsym._types import Integers
from jaxsym.logic.automaton import Acceptance

Flags: TypeAlias = NDArray[np.bool_]
REJECTED = -1
_MOST_COMPARED = 2**30


def components(next_state: Integers) -> list[list[int]]:
    """The groups of states that can all reach each other, by Tarjan's algorithm. No group leads to a later one."""
    onward = [iter(sorted(set(row) - {REJECTED})) for row in next_state.tolist()]
    groups, done = [], len(onward)
    stack: list[int] = []
    lowest: dict[int, int] = {}  # the first place on the stack that a state is known to reach
    for root in range(len(onward)):
        path = [] if root in lowest else [root]
        while path:
            state = path[-1]
            if state not in lowest:
                lowest[state] = len(stack)
                stack.append(state)
            for target in onward[state]:
                if target not in lowest:
                    path.append(target)
                    break
                lowest[state] = min(lowest[state], lowest[target])
            else:
                path.pop()
                if stack[place := lowest[state]] == state:
                    groups.append(sorted(stack[place:]))
                    lowest.update(dict.fromkeys(stack[place:], done))
                    del stack[place:]
                else:
                    lowest[path[-1]] = min(lowest[path[-1]], place)
    return groups


def alike(next_state: Integers, shown: Integers) -> Integers:
    """The same number for the states that no word tells apart by their rows of `shown`. State 0 gets 0."""
    step = far = _with_sink(next_state)
    group, letters = np.append(_numbered(shown), REJECTED), np.arange(next_state.shape[1])
    while True:
        finer = np.append(_numbered(np.column_stack([group, group[step], group[far]])[:-1]), REJECTED)
        if np.array_equal(finer, group):
            return group[:-1]
        group, far = finer, far[far, letters]  # twice as many of one letter, so that a counter takes few turns


def simulation(next_state: Integers, marks: Integers, finished: Flags, acceptance: Acceptance) -> Flags | None:
    """(better, worse): whether on any word the first meets each good mark of the second, and no more bad ones.

    None if that takes too long to find out.
    """
    count = len(next_state)
    moves = np.unique(np.vstack([_with_sink(next_state), marks]), axis=1).T  # letters that differ
    work = (count + 1) ** 2 * len(moves)
    if 4 * work > _MOST_COMPARED:
        return None
    holds = np.ones((count + 1, count + 1), bool)
    holds[:count, :count], holds[count, :count] = finished[:, None] | ~finished, False
    for move in moves:
        met, kind = np.unique(move[count + 1 :], return_inverse=True)
        matches = (met & ~met[:, None] & acceptance.good == 0) & (met[:, None] & ~met & acceptance.bad == 0)
        holds[:count, :count] &= matches[kind][:, kind] | (move[:count] == count)
    while work <= _MOST_COMPARED:
        before = np.count_nonzero(holds)
        for far in moves[:, : count + 1]:
            left = holds.size + 1
            while left > (left := int(np.count_nonzero(holds))):
                holds &= holds[far].take(far, axis=1)
                far, work = far[far], work + holds.size  # twice as many of the letter, as in `alike`
        if np.count_nonzero(holds) == before:
            return holds[:count, :count]
    return None


def _with_sink(next_state: Integers) -> Integers:
    """With one more state in place of REJECTED."""
    count, letters = next_state.shape
    return np.vstack([np.where(next_state == REJECTED, count, next_state), np.full(letters, count)])


def _numbered(rows: Integers) -> Integers:
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
