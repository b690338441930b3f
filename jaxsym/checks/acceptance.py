"""The part of the certificate for a goal in temporal logic. It uses no code of the games.

The rest of the certificate shows that runs keep to winning cells, and that positive steps count down. This part shows
that the machine follows the goal's monitor, that its holds skip nothing that matters, and that the monitor accepts.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxsym._types import Integers, Mask
from jaxsym.abstraction.model import Model
from jaxsym.checks.holds import Landing, Walks
from jaxsym.checks.maxima import box_maxima
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.strategy import Strategy
from jaxsym.goals.promise import CellSets
from jaxsym.logic.monitor import Monitor
from jaxsym.logic.tables import REJECTED, components


def acceptance_faults(model: Model, machine: Machine, cells: CellSets) -> Iterator[str]:
    strategy, (labels, monitor) = machine.strategy, cells.monitored(machine.holds)
    if not _follows(strategy, labels, monitor):
        yield "The controller does not follow this goal's automaton: it was made for another formula, or other sets."
        return
    for state in np.flatnonzero(~monitor.finished).tolist():
        rejected = monitor.next_state[state] == REJECTED
        for table in np.unique(strategy.table[strategy.next_mode[state, rejected]]):
            letters = rejected & (strategy.table[strategy.next_mode[state]] == table)
            if (strategy.labelled(letters) & (strategy.steps[table] >= 0)).any():
                yield f"In mode {state}, the controller counts a cell as winning in which the goal fails."
        idle = strategy.labelled(monitor.entering[state]) & (strategy.steps[strategy.table[state]] == 0)
        if monitor.is_timed and idle.any():
            yield f"In mode {state}, the controller has a cell from which it need make no progress."
    if machine.holds == (1,) and monitor.is_timed:
        return
    runs = _Runs(model, machine, monitor)
    for state in np.flatnonzero(~monitor.finished).tolist():
        if runs.misses_a_sample(state):
            yield f"In mode {state}, the controller holds an input past a sample that the goal must see."
            return
    for states in [] if monitor.is_timed else components(monitor.next_state):  # an endless run ends in one of them
        inner = monitor.priority[states][np.isin(monitor.next_state[states], states)]
        if any(runs.can_recur(states, priority) for priority in np.unique(inner).tolist() if priority % 2):
            yield "The controller allows an endless run that the goal's automaton does not accept."


def _follows(strategy: Strategy, labels: Integers, monitor: Monitor) -> bool:
    states, letters = monitor.next_state.shape
    if strategy.modes < states or strategy.next_mode.shape[1] != letters or not np.array_equal(strategy.labels, labels):
        return False
    alive = monitor.next_state != REJECTED
    if strategy.watches is not None and (strategy.watches[:states] & ~alive).any():
        return False
    return (
        np.array_equal(strategy.next_mode[:states][alive], monitor.next_state[alive])
        and np.array_equal(strategy.finished[:states], monitor.finished)
        and not (strategy.completes[:states] & (monitor.priority != 0)).any()
    )


class _Runs:
    """All that a machine which follows the monitor allows."""

    def __init__(self, model: Model, machine: Machine, monitor: Monitor) -> None:
        self._model, self._machine, self._monitor = model, machine, monitor
        self._walks = Walks(model, machine, monitor.priority)
        watches = machine.strategy.watches
        self._is_heeded = monitor.skippable if watches is None else monitor.skippable | watches[: len(monitor.finished)]

    def misses_a_sample(self, state: int) -> bool:
        """Whether a label can pass unread, within a hold from this state, in a state that may not skip it."""
        ways = (way for way, _ in self._walks.allowed(state, self._sources(state)) if way.periods > 1)
        return not all(self._is_heeded[np.ix_(self._walks.walk(state, way)[1], way.labels)].all() for way in ways)

    def can_recur(self, states: list[int], priority: int) -> bool:
        """Whether some run keeps to these states, and meets `priority` infinitely often but nothing lower.

        The suspects are pairs of a state and a cell. Those that cannot go on to such a move into a suspect are dropped,
        until all can or none is left.
        """
        rows = np.full(len(self._monitor.finished) + 1, len(states))  # the last row is for all the others, and REJECTED
        rows[states] = range(len(states))
        suspects = np.zeros((len(states) + 1, self._model.space.size), bool)
        suspects[:-1] = [self._sources(state) for state in states]
        labels, everywhere = self._machine.strategy.labels.ravel(), np.arange(self._model.space.size)

        def onward(landing: Landing) -> Mask:
            moved = rows[self._monitor.next_state[landing[0]]][labels], everywhere
            met = np.minimum(self._monitor.priority[landing[0]], landing[1])[labels]
            return np.where(met == priority, suspects[moved], found[moved] & (met > priority))

        while suspects.any():
            found, before = np.zeros_like(suspects), suspects
            while not np.array_equal(found, before):
                before = found.copy()
                for state in states[::-1]:  # the later states of a counter first
                    if (asked := suspects[rows[state]] & ~found[rows[state]]).any():
                        found[rows[state]] |= self._leading_to(state, asked, onward)
            if np.array_equal(found, suspects):
                return True
            suspects = found
            # A suspect also needs a move into one. With `found` as `suspects`, this drops a whole counter in one turn.
            for state in states[::-1]:
                while (row := suspects[rows[state]]).any():
                    if np.array_equal(going_on := self._leading_to(state, row, onward), row):
                        break
                    suspects[rows[state]] = going_on
        return False

    def _leading_to(self, state: int, asked: Mask, onward: Callable[[Landing], Mask]) -> Mask:
        """The `asked` cells with an allowed action that can end in a cell which is `onward` from its landing."""
        grid, leading, onward = self._model.space, np.zeros_like(asked), functools.cache(onward)
        for way, chosen in self._walks.allowed(state, asked):
            wanted = functools.reduce(np.logical_or, map(onward, self._walks.walk(state, way)[0])).reshape(grid.shape)
            if wanted.any():
                leading[way.cells[chosen][box_maxima(wanted, grid.periodic, *way.ends[..., chosen])]] = True
        return leading

    def _sources(self, state: int) -> Mask:
        """The cells in which a run can be once it has moved to the state."""
        strategy = self._machine.strategy
        return (strategy.labelled(self._monitor.entering[state]) & (strategy.steps[strategy.table[state]] >= 0)).ravel()
