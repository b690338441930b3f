"""What the rest of a word owes to a safety or co-safe formula, letter by letter."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeAlias, TypeVar

from jaxsym.logic.automaton import too_many_states
from jaxsym.logic.formula import FALSE, TRUE, Formula, bounded, fused

Item = TypeVar("Item")
Way: TypeAlias = frozenset[Formula]
Debt: TypeAlias = frozenset[Way]  # all the formulas of any one way
NOTHING: Debt = frozenset([frozenset()])
TOO_MUCH: Debt = frozenset()
_MOST_WORK, _WORK_A_MOVE, _MOST_COMPARED = 3_000_000, 200, 32


def owing(formula: Formula) -> Debt:
    return NOTHING if formula == TRUE else frozenset([frozenset([formula])])


class Ledger:
    """For formulas in normal form. Bit `k` of a letter is `atoms[k]`."""

    def __init__(self, atoms: Sequence[Formula]) -> None:
        self._bits = {atom: 1 << k for k, atom in enumerate(atoms)}
        self._work = 0
        self._implied: dict[tuple[Formula, Formula], bool] = {}
        self.after, self._left = functools.cache(self._after), functools.cache(self._leave)
        self._shortened, self._short_way = functools.cache(self._shorten), functools.cache(self._shorten_way)

    def holds(self, atom: Formula, letter: int) -> bool:
        return atom == TRUE or (atom != FALSE and bool(letter & self._bits[atom]))

    def _after(self, debt: Debt, letter: int) -> Debt:
        """What is still owed after the letter."""
        self._work = max(self._work - _WORK_A_MOVE, 0)
        return self._shortened(self._any([self._all([self._left(item, letter) for item in way]) for way in debt]))

    def _leave(self, formula: Formula, letter: int) -> Debt:
        """What a formula leaves for the rest of the word, by laws such as `a U b = b | (a & X(a U b))`."""
        if not formula.temporal:
            return NOTHING if self.holds(formula, letter) else TOO_MUCH
        again = owing(formula)
        if formula.window:
            first, last = formula.window
            again = owing(bounded(formula.operator, max(first - 1, 0), last - 1, formula.parts[0]))
            if first:
                return again
        now = [self._left(part, letter) for part in formula.parts]
        match formula.operator:
            case "&":
                return self._all(now)
            case "|":
                return self._any(now)
            case "F" | "F[]":
                return self._any([now[0], again])
            case "G" | "G[]":
                return self._all([now[0], again])
            case "U" | "W":
                return self._any([now[1], self._all([now[0], again])])
            case _:  # R and M
                return self._all([now[1], self._any([now[0], again])])

    def _all(self, debts: list[Debt]) -> Debt:
        total = NOTHING
        for debt in debts:
            self._spend(len(total) * len(debt))
            total = self._least(first | second for first in total for second in debt)
        return total

    def _any(self, debts: list[Debt]) -> Debt:
        return self._least(way for debt in debts for way in debt)

    def _least(self, ways: Iterable[Way]) -> Debt:
        """Without the ways that ask more than another does."""
        kept: list[Way] = []
        for way in sorted(set(ways), key=len):
            self._spend(1 + len(kept) // 8)
            if not any(map(way.issuperset, kept)):
                kept.append(way)
        return frozenset(kept)

    def _spend(self, work: int) -> None:
        """One state alone can be exponentially long, so counting the states would not stop in time."""
        self._work += work
        if self._work > _MOST_WORK:
            raise too_many_states()

    def _shorten(self, debt: Debt) -> Debt:
        """The same debt, without what it says twice. Of many open deadlines, that leaves only the nearest."""
        ways = set(map(self._short_way, debt))
        lone = fused("|", (formula for way in ways if len(way) == 1 for formula in way))
        ways = {way for way in ways if len(way) != 1} | {frozenset([formula]) for formula in lone}

        def is_easier(way: Way, other: Way) -> bool:
            return all(any(self._implies(given, wanted) for given in other) for wanted in way - other)

        return _needed(sorted(ways, key=lambda way: sorted(formula.text for formula in way)), is_easier)

    def _shorten_way(self, way: Way) -> Way:
        return _needed(sorted(fused("&", way), key=lambda formula: formula.text), self._implies)

    def _implies(self, first: Formula, second: Formula) -> bool:
        """By their form, and such that the second is paid no later than the first, and broken no sooner."""
        if (first, second) not in self._implied:
            found, needs_all = first == second, first.temporal and first.operator == "|"
            if not found and (needs_all or (second.temporal and second.operator == "&")):
                found = True
                for part in first.parts if needs_all else second.parts:
                    found = found and (self._implies(part, second) if needs_all else self._implies(first, part))
            else:
                for pair in _reasons(first, second):  # a loop, since each generator would deepen the recursion
                    found = found or self._implies(*pair)
            self._implied[first, second] = found
        return self._implied[first, second]


def _reasons(first: Formula, second: Formula) -> list[tuple[Formula, Formula]]:
    """Smaller implications, any of which shows that the first formula implies the second."""
    pairs = [(part, second) for part in first.parts] if first.temporal and first.operator == "&" else []
    if second.temporal and second.operator == "|":
        pairs += [(first, part) for part in second.parts]
    (start, stop), (begin, end) = first.window or (0, math.inf), second.window or (0, math.inf)
    gives_all, wants_one = first.operator in ("X", "G", "G[]"), second.operator in ("X", "F", "F[]")
    if gives_all and start == 0:
        pairs.append((first.parts[0], second))
    if wants_one and begin == 0:
        pairs.append((first, second.parts[0]))
    if (
        (gives_all and wants_one and start <= end and begin <= stop)
        or (gives_all and second.operator in ("G", "G[]") and start <= begin and end <= stop)
        or (wants_one and first.operator in ("F", "F[]") and begin <= start and stop <= end)
    ):
        pairs.append((first.parts[0], second.parts[0]))
    return pairs


def _needed(items: Collection[Item], replaces: Callable[[Item, Item], bool]) -> frozenset[Item]:
    """Without the items that another one replaces."""
    if len(items) > _MOST_COMPARED:
        return frozenset(items)
    kept: list[Item] = []
    for item in items:
        if not any(replaces(other, item) for other in kept):
            kept = [*(other for other in kept if not replaces(item, other)), item]
    return frozenset(kept)
