"""From the product game to a machine, whose modes are the monitor's states."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsym import _checks
from jaxsym._types import Choices, Mask, Outcome
from jaxsym.controllers.strategy import Strategy
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import stay
from jaxsym.games.product import Product
from jaxsym.goals.promise import CellSets
from jaxsym.goals.spec import Front, Play, Setback
from jaxsym.logic.tables import REJECTED

_MOST_BYTES = 2**32


def play_product(arena: Arena, cells: CellSets) -> Play:
    labels, monitor = cells.monitored(arena.layout.holds)
    states, letters = monitor.next_state.shape
    size = states * labels.size * (4 + -(-arena.layout.actions // 8))
    if size > _MOST_BYTES:
        raise _checks.TooLargeError(
            f"The automaton has {states:,} states, whose tables would take {_checks.in_bytes(size)}, past the limit "
            f"of {_checks.in_bytes(_MOST_BYTES)}. Use a shorter formula, fewer cells or fewer inputs."
        )
    game = Product(arena, monitor, labels)
    tables = game.solve(_at_leisure(arena, cells.admitted) if monitor.finished.any() else game.nothing)

    finished, watches, rejected = monitor.finished, monitor.watched, monitor.next_state == REJECTED
    completes = ~rejected & ~finished[:, None] & (monitor.priority == 0)
    if not monitor.is_timed:  # the plant may put off for any time what such a goal waits for
        tables = [Outcome(np.minimum(table.steps, 0), table.allowed) for table in tables]
        completes &= finished[monitor.next_state]
    # A rejected letter must find no input. The mode's own table has none for a letter that never leads to it.
    next_mode = np.where(rejected & ~monitor.entering, np.arange(states)[:, None], monitor.next_state)
    if (next_mode == REJECTED).any():
        next_mode = np.vstack([np.where(next_mode == REJECTED, states, next_mode), np.full(letters, states)])
        completes, watches = (np.vstack([moves, np.zeros(letters, bool)]) for moves in (completes, watches))
        tables, finished = [*tables, game.nothing], np.append(finished, False)
    strategy = Strategy.of(tables, np.arange(len(tables)), next_mode, finished, completes, labels)
    strategy = dataclasses.replace(strategy, arrivals=completes.astype(np.int32))
    if arena.layout.holds != (1,) and watches.any():
        strategy = dataclasses.replace(strategy, watches=watches)

    setback, front = None, None if game.last_reach is None else Front(*game.last_reach)
    if strategy.steps_from(0).max() < 0:
        suspects = cells.free if cells.free.any() else ~cells.free
        words = (
            "Nothing wins: the goal may contradict itself or its sets, or else the plant cannot be shown to meet it."
        )
        setback = Setback(words, suspects, moving=front is not None)
    return Play(strategy, setback, front)


def _at_leisure(arena: Arena, admitted: Callable[[Mask], Choices] | None) -> Outcome:
    """The inputs once the goal is met: those that keep to the grid for ever, or else all that are admissible."""
    kept = stay(arena, arena.free)
    any_input = np.packbits(np.ones(arena.layout.actions, bool), bitorder="little")
    others = arena.free & ~kept.cells
    allowed = kept.allowed | (any_input * others[..., None] if admitted is None else admitted(others))
    return Outcome(np.subtract(allowed.any(axis=-1), 1, dtype=np.int32), allowed)
