"""Running an automaton that was read from HOA text."""

import functools
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from jaxsym.logic.automaton import Automaton, Move
from jaxsym.logic.hoa import Graph, truth_tables
from jaxsym.logic.tables import REJECTED, Flags, simulation

# The states that a run can be in; and for each good mark, those of the runs that have yet to meet it.
State: TypeAlias = tuple[frozenset[int], tuple[frozenset[int], ...]]
_MOST_TABULATED = 2**22


class Bits(NamedTuple):
    """Which bits of a letter say that a proposition is true, and that it is false."""

    true: int
    false: int | None  # if there is none, it is false unless it is said to be true


class Given(Automaton):
    """If a letter leaves a proposition in doubt, the automaton follows every run.

    It rejects if any run does, shows a bad mark if any does, and shows a good one once all have met it. So it accepts
    only if every run does. A run is dropped if its state is `better` than another's, which then answers for it.
    """

    def __init__(self, graph: Graph, bits: Sequence[Bits], better: Flags | None = None) -> None:
        self._graph, self._bits, self._better, self.acceptance = graph, bits, better, graph.acceptance
        self._true, self._tables = truth_tables(len(graph.propositions))
        good = graph.acceptance.good
        self._good = [1 << k for k in range(good.bit_length()) if good >> k & 1]
        self._complete = {
            state: functools.reduce(operator.or_, (edge.guard for edge in edges), 0)
            for state, edges in graph.edges.items()
        }
        self._finished = self._accepting_all()
        self.start = frozenset([graph.start]), (frozenset([graph.start]),) * len(self._good)
        self.can_finish = bool(self._finished)
        self._moves, self._valuations = functools.cache(self._possible_moves), functools.cache(self._possible_values)
        self._worst = functools.cache(self._worst_of)

    def move(self, state: Hashable, letter: int) -> Move | None:
        states, waiting = cast(State, state)
        moves = {source: self._moves(source, letter) for source in states.union(*waiting)}
        if not all(moves.values()):
            return None
        following = self._worst(frozenset(target for source in states for target, _ in moves[source]))
        marks = functools.reduce(operator.or_, (m for part in moves.values() for _, m in part)) & self.acceptance.bad
        still = []
        for mark, sources in zip(self._good, waiting):
            late = frozenset(target for source in sources for target, met in moves[source] if not met & mark)
            if not late:
                marks |= mark
            still.append(self._worst(late) or following)
        return (following, tuple(still)), marks

    def is_finished(self, state: Hashable) -> bool:
        return cast(State, state)[0] <= self._finished

    def over(self, letters: Sequence[int]) -> Automaton:
        tables, count = list(map(self._valuations, letters)), max(self._graph.edges) + 1
        possible = functools.reduce(operator.or_, tables)
        if all(table.bit_count() == 1 for table in tables) or count * possible.bit_count() > _MOST_TABULATED:
            return self
        columns = self._as_flags(possible)
        moved, marks = np.full((count, columns.sum()), REJECTED), np.zeros((count, columns.sum()), np.int64)
        for state, edges in self._graph.edges.items():
            for edge in edges:
                if edge.guard & possible:
                    taken = self._as_flags(edge.guard)[columns]
                    moved[state, taken], marks[state, taken] = edge.target, edge.marks
        finished = np.isin(np.arange(count), list(self._finished))
        return Given(self._graph, self._bits, simulation(moved, marks, finished, self.acceptance))

    def _as_flags(self, table: int) -> Flags:
        octets = np.frombuffer(table.to_bytes(self._true.bit_length() // 8 + 1, "little"), np.uint8)
        return np.unpackbits(octets, bitorder="little").view(bool)

    def _worst_of(self, states: frozenset[int]) -> frozenset[int]:
        if self._better is None:
            return states
        listed = np.array(sorted(states), int)
        better = self._better[np.ix_(listed, listed)]
        dropped = better & (~better.T | (listed[:, None] > listed))  # of equal ones, the first is kept
        return frozenset(listed[~dropped.any(axis=1)].tolist())

    def _possible_values(self, letter: int) -> int:
        """As a truth table."""
        valuations = self._true
        for (true, false), table in zip(self._bits, self._tables, strict=True):
            if letter >> true & 1:
                valuations &= table
            elif false is None or letter >> false & 1:
                valuations &= ~table
        return valuations

    def _possible_moves(self, state: int, letter: int) -> list[tuple[int, int]]:
        """Targets and marks; none if the letter may be rejected."""
        valuations = self._valuations(letter)
        if valuations & ~self._complete[state]:
            return []
        return [(edge.target, edge.marks) for edge in self._graph.edges[state] if edge.guard & valuations]

    def _accepting_all(self) -> set[int]:
        """States with an edge for every letter, from which every edge accepts; and those that must come to them."""
        edges = self._graph.edges
        targets = {state: {edge.target for edge in edges[state]} for state in edges}
        total = {state for state in edges if self._complete[state] == self._true}
        found = {s for s in total if all(self.acceptance.priority(edge.marks, 0)[0] % 2 == 0 for edge in edges[s])}
        while leaving := {state for state in found if not targets[state] <= found}:
            found -= leaving
        while coming := {state for state in total - found if targets[state] <= found}:
            found |= coming
        return found
