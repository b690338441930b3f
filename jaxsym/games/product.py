"""The parity game on the product of a model's cells and a monitor's states.

The product is never built. Each state has a table over the grid, for the cells whose label has just led to it. The
moves that stay in one state make a game like any other, which the arena plays on the model's own boxes. A hold
during which the state changes counts as one move, with the least of its priorities.
"""

import collections
import functools
import operator
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from jaxsym._types import Choices, Integers, Mask, Outcome, Steps
from jaxsym.games.arena import Arena
from jaxsym.games.watched import Landing, WatchedHolds
from jaxsym.logic.monitor import Monitor
from jaxsym.logic.tables import REJECTED, Flags, components

Tables: TypeAlias = dict[int, Outcome]  # by state
# For each priority, and each state: what a move into it is worth. The last entry serves for all higher priorities.
Aims: TypeAlias = list[dict[int, Steps]]
_FEW_STATES = 8


class Product:
    """νZ₀. μZ₁. νZ₂. ... Pre(the moves of each priority k into Zₖ), for one component of the monitor at a time.

    If the monitor is timed, a table's steps bound the periods until the next move of priority 0.
    """

    def __init__(self, arena: Arena, monitor: Monitor, labels: Integers) -> None:
        self._arena, self._monitor, self._labels = arena, monitor, labels
        self._holds = WatchedHolds(arena, monitor, labels)
        self._masks, self._places = functools.lru_cache(64)(self._mask), functools.cache(self._places_in_turn)
        # The states of a counter often ask the same. Their answers take no more room than the tables do.
        self._answers = functools.lru_cache(min(len(monitor.finished) - 1, 256))(self._answer)
        waited_for = monitor.next_state[monitor.priority == 1] if monitor.is_timed else []
        self._is_hurried = np.isin(np.arange(len(monitor.finished)), waited_for)
        self._solved: Tables = {}
        shape, octets = arena.layout.shape, -(-arena.layout.actions // 8)
        self.nothing = Outcome(np.full(shape, -1, np.int32), np.zeros((*shape, octets), np.uint8))
        self.last_reach: tuple[Mask, Mask] | None = None  # its target, and what it won

    def solve(self, finished: Outcome) -> list[Outcome]:
        """A table for each state. That of a finished state is given."""
        for states in components(self._monitor.next_state):
            if self._monitor.finished[states[0]]:
                self._solved.update(dict.fromkeys(states, finished))
            else:
                self._solved.update(self._play(states, []))
        return [self._solved[state] for state in sorted(self._solved)]

    def _play(self, states: list[int], aims: Aims) -> Tables:
        """The fixpoint of the first priority that has no aim yet."""
        level, monitor = len(aims), self._monitor
        inner = np.isin(monitor.next_state[states], states)
        if level >= monitor.priority[states][inner].max(initial=0):
            return (
                self._reach(states, aims, dict.fromkeys(states, self.nothing))
                if level % 2
                else self._stay(states, aims)
            )
        if level % 2:
            return self._least(states, aims)
        targets = np.where(monitor.priority[states] == level, monitor.next_state[states], REJECTED)
        if any(map(self._holds.of, states)):  # which may meet this priority, and then end with any move
            targets = monitor.next_state[states]
        kept = {state: self._cells(np.asarray((targets == state).any(axis=0))) for state in states}
        if len(states) > _FEW_STATES:  # in one game, what would take a turn of the loop for each state of a counter
            kept = {state: kept[state] & table.cells for state, table in self._stay(states, aims).items()}
        while True:
            tables = self._play(states, [*aims, {state: _at_once(cells) for state, cells in kept.items()}])
            if not any((kept[state] & ~tables[state].cells).any() for state in states):
                return tables
            kept = {state: kept[state] & tables[state].cells for state in states}

    def _least(self, states: list[int], aims: Aims) -> Tables:
        """A cell keeps the inputs with which it first won, so a move of this odd priority finds an earlier winner."""
        won = dict.fromkeys(states, self.nothing)
        while True:
            won = self._reach(states, aims, won)  # in one game, what would take a turn of this loop for each period
            more = self._play(states, [*aims, _steps(won)])
            fresh = {state: more[state].cells & ~won[state].cells for state in states}
            if not any(cells.any() for cells in fresh.values()):
                return won
            won = {state: _joined(won[state], more[state], fresh[state]) for state in states}

    def _reach(self, states: list[int], aims: Aims, won: Tables) -> Tables:
        """W ← W ∪ Pre(W), in one state after another until none gains."""
        won, pending, level, aims = dict(won), set(states), len(aims), [*aims, _steps(won)]
        for state in self._in_turn(states, level, pending):
            ahead, table = self._ahead((state, self._holds.unread), aims), won[state]
            losing, more = ~table.cells, self._watched(state, aims)
            if ahead.max() >= 0:
                loops = self._loops(state, level)
                if (within := loops & losing).any():
                    way = self._arena.fixpoint(ahead, within, operator.or_, held_in=self._held_in(state))
                    self.last_reach = ahead >= 0, way.cells
                    ahead, table = way.steps, _joined(table, way, within)
                if (within := self._cells(self._monitor.entering[state]) & losing & ~loops).any():
                    more.append(self._pre(state, ahead >= 0, within, int(ahead.max())))
            if more:
                table = _joined(table, self._any_of(state, more), ~table.cells)
            if (table.cells & losing).any():
                won[state], aims[level][state] = table, table.steps
                pending |= self._before(state, level) & won.keys()
        return won

    def _stay(self, states: list[int], aims: Aims) -> Tables:
        """W ← W ∩ Pre(W), in one state after another until none loses."""
        kept = {state: _at_once(self._cells(self._monitor.entering[state])) for state in states}
        tables, pending = dict.fromkeys(states, self.nothing), set(states)
        for state in self._in_turn(states, len(aims), pending):
            ahead, cells = self._ahead((state, self._holds.unread), [*aims, kept]), kept[state] >= 0
            if not cells.any():
                continue
            safe, watched = ahead >= 0, self._watched(state, [*aims, kept])
            unaided = functools.reduce(np.logical_and, (~part.cells for part in watched), cells)
            if (within := self._loops(state, len(aims)) & unaided).any():
                safe = self._arena.fixpoint(safe, within, operator.and_, held_in=self._held_in(state)).cells
            tables[state] = self._pre(state, safe, cells, int(ahead.max()))
            if watched:
                tables[state] = _joined(self.nothing, self._any_of(state, [tables[state], *watched]), cells)
            if not np.array_equal(tables[state].cells, cells):
                kept[state] = tables[state].steps
                pending |= self._before(state, len(aims)) & kept.keys()
        return tables

    def _pre(self, state: int, won: Mask, within: Mask, worst: int) -> Outcome:
        """One action into `won`, from where `worst` periods are left at most. No sample is read on the way."""
        skippable = None if self._arena.layout.holds == (1,) else self._monitor.skippable[state].tobytes()
        found = self._answers(_packed(won), _packed(within), skippable)
        longest = self._arena.layout.holds[-1] if self._monitor.skippable[state].any() else 1
        return _taking(max(worst, 0) + longest, found.cells, found.allowed)

    def _watched(self, state: int, aims: Aims) -> list[Outcome]:
        """For each kind of hold with samples that are read: one such action, into the aims from wherever it lands."""
        if not (holds := self._holds.of(state)):
            return []
        ranks = functools.cache(lambda landing: self._ahead(landing, aims).view(np.uint32))  # -1 becomes the largest
        within, found = _packed(self._cells(self._monitor.entering[state])), []
        for hold in holds:
            ahead = functools.reduce(np.maximum, map(ranks, hold.landings)).view(np.int32)
            if (worst := int(ahead.max())) >= 0:
                allowed = self._answers(_packed(ahead >= 0), within, None).allowed & self._holds.pairs(hold.ways)
                found.append(_taking(worst + hold.periods, _has_any(allowed), allowed))
        return found

    def _answer(self, won: bytes, within: bytes, skippable: bytes | None) -> Outcome:
        shape = self._labels.shape
        masks = (np.unpackbits(np.frombuffer(bits, np.uint8), count=self._labels.size) for bits in (won, within))
        target, cells = (mask.view(bool).reshape(shape) for mask in masks)
        return self._arena.pre(target, cells, held_in=None if skippable is None else self._masks(skippable))

    def _any_of(self, state: int, options: list[Outcome]) -> Outcome:
        """The actions of all the options; or in a state that a run may enter while it waits, of the quickest."""
        steps = np.stack([option.steps for option in options])
        if not self._is_hurried[state]:
            return Outcome(steps.max(axis=0), functools.reduce(np.bitwise_or, (option.allowed for option in options)))
        least = steps.view(np.uint32).min(axis=0).view(np.int32)
        quickest = (option.allowed * (option.steps == least)[..., None] for option in options)
        return Outcome(least, functools.reduce(np.bitwise_or, quickest))

    def _ahead(self, landing: Landing, aims: Aims) -> Steps:
        """The worst case from the next sample in each cell, for a run that has landed so."""
        state, least = landing
        targets, priorities = self._monitor.next_state[state], np.minimum(self._monitor.priority[state], least)
        ahead = self.nothing.steps.copy()
        for target, priority in set(zip(targets.tolist(), priorities.tolist())):
            if target != REJECTED:
                aim = aims[min(priority, len(aims) - 1)]
                steps = aim[target] if target in aim else self._solved[target].steps
                cells = self._cells((targets == target) & (priorities == priority))
                np.copyto(ahead, steps if priority % 2 else np.minimum(steps, 0), where=cells)
        return ahead

    def _in_turn(self, states: list[int], level: int, pending: set[int]) -> Iterator[int]:
        """Empties `pending`, which may be added to meanwhile. A state comes after those that it leads to, if it can."""
        order = sorted(states, key=self._places(level).__getitem__)
        while pending:
            for state in order:
                while state in pending:
                    pending.remove(state)
                    yield state

    def _places_in_turn(self, level: int) -> dict[int, int]:
        groups = components(np.where(self._monitor.priority >= level, self._monitor.next_state, REJECTED))
        return {state: place for place, state in enumerate(state for group in groups for state in group[::-1])}

    def _before(self, state: int, level: int) -> set[int]:
        """The states to play again once this one has changed: those with a move into it, of at least that priority."""
        sources = {source for source, priority in self._sources[state] if priority >= level}
        # The arena has played a state's own loops to the end, but not in turn with its watched holds.
        return sources if self._holds.of(state) else sources - {state}

    @functools.cached_property
    def _sources(self) -> dict[int, set[tuple[int, int]]]:
        """For each state, the moves into it: from where, and with which priority."""
        rows = zip(self._monitor.next_state.tolist(), self._monitor.priority.tolist())
        moves, found = [set(zip(*row)) for row in rows], collections.defaultdict(set)
        for state in range(len(moves)):
            landings = {(state, self._holds.unread)}.union(*(hold.landings for hold in self._holds.of(state)))
            for landed, least in landings:
                for target, priority in moves[landed]:
                    found[target].add((state, min(least, priority)))
        return found

    def _loops(self, state: int, level: int) -> Mask:
        return self._cells((self._monitor.next_state[state] == state) & (self._monitor.priority[state] >= level))

    def _held_in(self, state: int) -> Mask | None:
        """Where the samples within a hold may lie unread."""
        return None if self._arena.layout.holds == (1,) else self._cells(self._monitor.skippable[state])

    def _cells(self, letters: Flags) -> Mask:
        return self._masks(letters.tobytes())

    def _mask(self, letters: bytes) -> Mask:
        return np.frombuffer(letters, bool).take(self._labels) & self._arena.free


def _at_once(cells: Mask) -> Steps:
    return np.subtract(cells, 1, dtype=np.int32)


def _taking(periods: int, cells: Mask, allowed: Choices) -> Outcome:
    return Outcome(cells * np.int32(periods + 1) - 1, allowed)


def _has_any(allowed: Choices) -> Mask:
    return functools.reduce(np.bitwise_or, allowed.T).T != 0  # quicker than `any` along a short axis


def _packed(cells: Mask) -> bytes:
    return np.packbits(cells).tobytes()


def _steps(tables: Tables) -> dict[int, Steps]:
    return {state: table.steps for state, table in tables.items()}


def _joined(table: Outcome, more: Outcome, cells: Mask) -> Outcome:
    """With the entries of `more` in `cells`, where the table has none."""
    return Outcome(np.where(cells, more.steps, table.steps), table.allowed | more.allowed * cells[..., None])
