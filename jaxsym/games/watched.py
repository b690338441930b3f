"""Holds during which the monitor moves on, as it does while a deadline runs.

The samples within a hold may have any of the letters on its path, in any order. The machine reads those that are not
skippable, so the hold can land in several states, and its end must win from them all.
"""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsym._labels import label_cells
from jaxsym._types import Choices, Integers, Mask
from jaxsym.games.arena import Arena
from jaxsym.logic.monitor import Monitor
from jaxsym.logic.tables import REJECTED

Landing: TypeAlias = tuple[int, int]  # the state before a hold's last sample, and the least priority on the way


class Hold(NamedTuple):
    """Pairs that are alike to the monitor, from one state."""

    periods: int
    landings: frozenset[Landing]
    ways: tuple[int, ...]  # for `pairs`


class WatchedHolds:
    """A pair's way is its length, and the letters on its path."""

    def __init__(self, arena: Arena, monitor: Monitor, labels: Integers) -> None:
        self._arena, self._monitor, self._labels = arena, monitor, labels
        self.unread = int(monitor.priority.max())  # as a landing's priority, it lowers none
        self.of, self._after = functools.cache(self._holds_of), functools.cache(self._landings_after)
        self.pairs = functools.lru_cache(32)(self._pairs)

    def _holds_of(self, state: int) -> list[Hold]:
        """Those that no letter on their path can reject, and that have a letter to read."""
        watched = set(np.flatnonzero(self._monitor.watched[state]).tolist())
        if self._arena.layout.holds == (1,) or not watched:
            return []
        alike: dict[tuple[int, frozenset[Landing]], list[int]] = {}
        for letters, ways in self._ways[1].items():
            landings = frozenset([(state, self.unread)])
            for periods in range(2, max(ways) + 1) if watched.intersection(letters) else ():
                landings = frozenset().union(*(self._after(landing, letters) for landing in landings))
                if (REJECTED, 0) in landings:
                    break
                if periods in ways:
                    alike.setdefault((periods, landings), []).append(ways[periods])
        return [Hold(*key, tuple(ways)) for key, ways in alike.items()]

    def _landings_after(self, landing: Landing, letters: tuple[int, ...]) -> set[Landing]:
        (state, least), monitor, found = landing, self._monitor, set()
        for letter in letters:
            target, priority = int(monitor.next_state[state, letter]), int(monitor.priority[state, letter])
            if target == REJECTED:
                return {(REJECTED, 0)}
            found.add(landing if monitor.skippable[state, letter] else (target, min(least, priority)))
        return found

    def _pairs(self, ways: tuple[int, ...]) -> Choices:
        return np.packbits(np.isin(self._ways[0], ways), axis=-1, bitorder="little")

    @functools.cached_property
    def _ways(self) -> tuple[Integers, dict[tuple[int, ...], dict[int, int]]]:
        """A number for each pair (*shape, A); and the numbers of long holds, by their letters and then their length."""
        arena, letters = self._arena, self._monitor.next_state.shape[1]
        holds, actions, clear = arena.layout.holds, arena.layout.actions, arena.keeping_to(arena.free)
        lengths = np.repeat(holds, actions // len(holds))

        def feature(k: int) -> Mask:
            if k >= letters:
                return np.asarray(lengths == holds[k - letters])
            meeting = clear & ~arena.keeping_to(arena.free & (self._labels != k))
            return np.unpackbits(meeting, axis=-1, count=actions, bitorder="little").view(bool)

        numbers, features = label_cells(map(feature, range(letters + len(holds))))
        listed: dict[tuple[int, ...], dict[int, int]] = {}
        for number, row in enumerate(features.T):
            *met, length = np.flatnonzero(row).tolist()
            listed.setdefault(tuple(met), {})[holds[length - letters]] = number
        return numbers, listed
