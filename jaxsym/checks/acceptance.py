"""The part of the certificate for a goal in temporal logic. It uses no code of the games.

The rest of the certificate shows that runs keep to winning cells, and that positive steps count down. This part shows
that the machine follows the goal's monitor, that its holds skip nothing that matters, and that the monitor accepts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsym._types import Integers, Mask
from jaxsym.abstraction.model import Model
from jaxsym.checks.maxima import box_maxima
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.strategy import Strategy
from jaxsym.goals.promise import CellSets
from jaxsym.logic.monitor import REJECTED, Monitor


class _Pairs(NamedTuple):
    """The enabled pairs that a machine may apply in one mode."""

    cells: Integers  # (P,): by row-major number
    actions: Integers  # (P,)
    boxes: Integers  # (blocks, 2, n, P)


def acceptance_faults(model: Model, machine: Machine, cells: CellSets) -> Iterator[str]:
    strategy, (labels, monitor) = machine.strategy, cells.monitored(machine.holds)
    if not _follows(strategy, labels, monitor):
        yield "The controller does not follow this goal's automaton: it was made for another formula, or other sets."
        return
    pairs = {}
    for state in np.flatnonzero(~monitor.finished).tolist():
        steps = strategy.steps[strategy.table[state]]
        rejected = monitor.next_state[state] == REJECTED
        for table in np.unique(strategy.table[strategy.next_mode[state, rejected]]):
            letters = rejected & (strategy.table[strategy.next_mode[state]] == table)
            if (strategy.labelled(letters) & (strategy.steps[table] >= 0)).any():
                yield f"In mode {state}, the controller counts a cell as winning in which the goal fails."
        sources = strategy.labelled(monitor.entering(state)) & (steps >= 0)
        if monitor.is_timed and (sources & (steps == 0)).any():
            yield f"In mode {state}, the controller has a cell from which it need make no progress."
        if machine.holds != (1,) or not monitor.is_timed:
            pairs[state] = _pairs(model, machine, state, sources)
        if machine.holds != (1,):
            held = np.array(machine.holds)[pairs[state].actions // len(machine.inputs)] > 1
            if _meets(model, strategy.labelled(~monitor.skippable[state]), pairs[state].boxes[1][..., held]).any():
                yield f"In mode {state}, the controller holds an input past a sample that the goal must see."
    if not monitor.is_timed:
        for priority in range(1, int(monitor.priority.max()) + 1, 2):
            if _can_recur(model, monitor, labels, pairs, priority):
                yield "The controller allows an endless run that the goal's automaton does not accept."


def _follows(strategy: Strategy, labels: Integers, monitor: Monitor) -> bool:
    states, letters = monitor.next_state.shape
    if strategy.modes < states or strategy.next_mode.shape[1] != letters or not np.array_equal(strategy.labels, labels):
        return False
    alive = monitor.next_state != REJECTED
    return (
        np.array_equal(strategy.next_mode[:states][alive], monitor.next_state[alive])
        and np.array_equal(strategy.finished[:states], monitor.finished)
        and not (strategy.completes[:states] & (monitor.priority != 0)).any()
    )


def _pairs(model: Model, machine: Machine, mode: int, sources: Mask) -> _Pairs:
    numbers = np.flatnonzero(sources).astype(np.int32)
    allowed = machine.strategy.allowed[machine.strategy.table[mode]][sources]
    rows, actions = np.nonzero(np.unpackbits(allowed, axis=-1, count=machine.actions, bitorder="little"))
    boxes = model.table.boxes(numbers[rows], actions)
    enabled = (boxes[:, 1, 0] > 0).all(axis=0)  # the rest of the certificate reports the others
    return _Pairs(numbers[rows][enabled], actions[enabled], boxes[..., enabled])


def _meets(model: Model, cells: Mask, boxes: Integers) -> Mask:
    """Which of the boxes (2, n, P) hold one of the cells."""
    return box_maxima(cells.reshape(model.grid.shape), model.grid.periodic, *boxes)


def _can_recur(model: Model, monitor: Monitor, labels: Integers, pairs: dict[int, _Pairs], priority: int) -> bool:
    """Whether some run meets `priority` infinitely often, and nothing lower from some time on.

    The suspects are pairs of a state and a cell. Those that cannot go on to such a move into a suspect are dropped,
    until all can or none is left.
    """
    letters, everywhere = labels.ravel(), np.arange(labels.size)
    suspects = np.zeros((len(monitor.finished) + 1, labels.size), bool)  # the last row is for REJECTED
    for state, part in pairs.items():
        suspects[state, part.cells] = True
    while suspects.any():
        found, before = np.zeros_like(suspects), suspects
        while not np.array_equal(found, before):
            before = found.copy()
            for state, part in pairs.items():
                if (asked := (suspects[state] & ~found[state])[part.cells]).any():
                    moved, met = (monitor.next_state[state][letters], everywhere), monitor.priority[state][letters]
                    onward = np.where(met == priority, suspects[moved], found[moved] & (met > priority))
                    found[state, part.cells[asked][_meets(model, onward, part.boxes[0][..., asked])]] = True
        if np.array_equal(found, suspects):
            return True
        suspects = found
    return False
