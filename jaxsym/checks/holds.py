"""What a machine can see within a hold, and the modes in which that can leave it. It uses no code of the games."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsym._labels import label_cells
from jaxsym._types import Integers, Mask
from jaxsym.abstraction.model import Model
from jaxsym.checks.maxima import box_maxima
from jaxsym.checks.pairs import allowed_pairs
from jaxsym.controllers.machine import Machine

Landing: TypeAlias = tuple[int, int]  # the mode before a hold's last sample, and the least price of a move on the way
_LOSING = np.iinfo(np.uint32).max


class Way(NamedTuple):
    """Enabled pairs of one length of hold, whose samples before the last can have the same labels."""

    labels: tuple[int, ...]
    periods: int
    cells: Integers  # (P,): by row-major number
    actions: Integers  # (P,)
    ends: Integers  # (2, n, P)


class Walks:
    """All that a machine allows, by ways. Each move has one of the `prices` (modes, labels), and the least counts."""

    def __init__(self, model: Model, machine: Machine, prices: Integers) -> None:
        self._strategy, self._prices, self._highest = machine.strategy, prices, int(prices.max(initial=1))
        self._after, self._walked = functools.cache(self._landings_after), functools.lru_cache(2**14)(self._walk)
        self._ways = _ways(model, machine)

    def allowed(self, mode: int, cells: Mask) -> Iterator[tuple[Way, Mask]]:
        """The ways that the mode allows in some of the `cells`, and which of their pairs those are."""
        allowed = self._strategy.allowed[self._strategy.table[mode]]
        octets = (allowed * cells.reshape(*allowed.shape[:-1], 1)).ravel()
        for way, places, bits in self._ways:
            if (chosen := octets.take(places) & bits != 0).any():
                yield way, chosen

    def walk(self, mode: int, way: Way) -> tuple[frozenset[Landing], list[int]]:
        """The landings, and the modes in which a sample before the last can find the machine."""
        return self._walked(mode, way.labels, way.periods)

    def _walk(self, mode: int, labels: tuple[int, ...], periods: int) -> tuple[frozenset[Landing], list[int]]:
        landings, passed = frozenset([(mode, self._highest)]), set[Landing]()
        for _ in range(periods - 1):
            passed |= landings
            before, landings = landings, frozenset().union(*(self._after(item, labels) for item in landings))
            if landings == before:
                break
        return landings, list({mode for mode, _ in passed})

    def _landings_after(self, landing: Landing, labels: tuple[int, ...]) -> set[Landing]:
        (mode, least), watches, following = landing, self._strategy.watches, self._strategy.next_mode
        return {
            (int(following[mode, label]), min(least, int(self._prices[mode, label])))
            if watches is not None and watches[mode, label]
            else landing
            for label in labels
        }


def watched_faults(model: Model, machine: Machine) -> Iterator[str]:
    """A hold must end in winning cells, whose steps are fewer by its length, in whichever mode it lands."""
    strategy, walks = machine.strategy, Walks(model, machine, (~machine.strategy.completes).astype(int))

    @functools.lru_cache(2 * machine.holds[-1])
    def ranks(landing: Landing) -> np.ndarray:
        mode, is_pending = landing
        steps = strategy.steps_from(mode)
        return (steps if is_pending else np.minimum(steps, 0)).astype(np.uint32)  # -1 becomes _LOSING

    for mode in np.flatnonzero(~strategy.finished).tolist():
        table = strategy.steps[strategy.table[mode]]
        for way, chosen in walks.allowed(mode, strategy.labelled((strategy.next_mode == mode).any(axis=0))):
            if way.periods == 1:
                continue
            ahead = functools.reduce(np.maximum, map(ranks, walks.walk(mode, way)[0]))
            worst = box_maxima(ahead, model.space.periodic, *way.ends[..., chosen])
            steps = table.take(way.cells[chosen])
            if ((worst == _LOSING) | ((steps > 0) & (worst > steps - way.periods))).any():
                yield f"In mode {mode}, a hold of {way.periods} periods can break the controller's promise."


def _ways(model: Model, machine: Machine) -> list[tuple[Way, Integers, Integers]]:
    """With the octet and the bit of each pair in a table. A large way comes in several parts."""
    strategy, periodic = machine.strategy, model.space.periodic
    found: list[tuple[Way, Integers, Integers]] = []
    anywhere = np.bitwise_or.reduce(strategy.allowed).reshape(model.space.size, -1)
    for cells, actions in allowed_pairs(np.arange(model.space.size, dtype=np.int32), anywhere):
        cells, actions = cells[actions < machine.actions], actions[actions < machine.actions]
        boxes = model.table.boxes(cells, actions)
        enabled = (boxes[:, 1, 0] > 0).all(axis=0)  # the rest of the certificate reports the others
        for length, periods in enumerate(machine.holds):
            rows = np.flatnonzero(enabled & (actions // len(machine.inputs) == length))
            kinds: Integers = np.zeros_like(rows)
            met = np.zeros((0, 1), bool)
            if periods > 1:
                labels, paths = range(strategy.next_mode.shape[1]), boxes[1][..., rows]
                kinds, met = label_cells(box_maxima(strategy.labels == k, periodic, *paths) for k in labels)
            for kind in np.unique(kinds):
                part, seen = rows[kinds == kind], tuple(np.flatnonzero(met[:, kind]).tolist())
                way = Way(seen, periods, cells[part], actions[part], boxes[0][..., part])
                places = way.cells * np.intp(anywhere.shape[1]) + way.actions // 8
                found.append((way, places, (1 << way.actions % 8).astype(np.uint8)))
    return found
