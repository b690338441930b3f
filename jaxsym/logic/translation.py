"""Automata for conjunctions of safety formulas, co-safe formulas, `G F p`, `F G p` and `G(p -> F q)`.

Each part has a small automaton of its own, and they run side by side. Any other part goes to Spot.
"""

from collections.abc import Hashable, Sequence
from typing import TypeAlias, cast

from jaxsym.logic import spot
from jaxsym.logic.automaton import MOST_MARKS, Acceptance, Automaton, Move
from jaxsym.logic.debts import NOTHING, TOO_MUCH, Debt, Ledger, owing
from jaxsym.logic.formula import TRUE, Formula, applied, atoms, conjuncts, horizon
from jaxsym.logic.monitor import check_size

# The debts of the safety and co-safe parts, those of each `F G p` and `G F p`, and whether each response is awaited.
State: TypeAlias = tuple[tuple[Debt, ...], tuple[Debt, ...], tuple[bool, ...]]
_STRAYED, _MET = 1, 2  # marks: some `F G p` saw no `p`; every co-safe part is met
_UNMET = 1 << MOST_MARKS  # a mark that no other automaton has
_SPOTS_HORIZON = 4  # Spot's work can double with each sample that it counts


def translate(formula: Formula) -> tuple[Automaton, list[Formula], bool]:
    """The automaton of a normal form, the atoms of its letters, and whether it keeps time as a `Language` may."""
    parts = conjuncts(formula)
    hard_part = next((part for part in parts if not _is_translated(part)), None)
    if hard_part is None:
        ours = Conjunction(parts)
        return ours, ours.atoms, ours.keeps_time
    counting = [part for part in parts if (_is_safety(part) or _is_co_safe(part)) and horizon(part) > _SPOTS_HORIZON]
    if not counting:
        return *spot.translate(formula, hard_part, []), False
    ours, rest = Conjunction(counting), applied("&", TRUE, *(part for part in parts if part not in counting))
    theirs, letters = spot.translate(rest, hard_part, ours.atoms)
    return Both(ours, theirs), letters, False


def _is_co_safe(part: Formula) -> bool:
    return part.temporal <= set("XFUM")


def _is_safety(part: Formula) -> bool:
    return part.temporal <= set("XGRW")


def _under(part: Formula, operators: str) -> Formula | None:
    """The `p` of a formula such as `G F p`, if it looks only a bounded number of samples ahead."""
    for operator in operators:
        if part.operator != operator:
            return None
        (part,) = part.parts
    return part if part.temporal <= {"X"} else None


def _response(part: Formula) -> tuple[Formula, Formula] | None:
    """`!p` and `q`, of `G(p -> F q)`."""
    if part.operator != "G" or part.parts[0].operator != "|" or len(part.parts[0].parts) != 2:
        return None
    quiet, later = part.parts[0].parts
    answer = _under(later, "F")
    return None if quiet.temporal or answer is None or answer.temporal else (quiet, answer)


def _is_translated(part: Formula) -> bool:
    return bool(_is_co_safe(part) or _is_safety(part) or _under(part, "GF") or _under(part, "FG") or _response(part))


class Conjunction(Automaton):
    """Of `parts` in normal form, each of which `_is_translated`. Bit `k` of a letter is `atoms[k]`."""

    def __init__(self, parts: Sequence[Formula]) -> None:
        self.atoms = list(dict.fromkeys(atom for part in parts for atom in atoms(part)))
        self._ledger = Ledger(self.atoms)
        co_safe = [part for part in parts if _is_co_safe(part)]
        owed = co_safe + [part for part in parts if _is_safety(part) and not _is_co_safe(part)]
        self._co_safe = len(co_safe)
        # `F G p` owes `G p`, and `G F p` owes `F p`. Each starts afresh when that is broken, or paid.
        renewed = [part.parts[0] for part in parts if _under(part, "FG") or _under(part, "GF")]
        self._afresh = tuple(map(owing, renewed))
        self._recurring = [k for k, part in enumerate(renewed) if part.operator == "F"]
        self._responses = [pair for part in parts if (pair := _response(part))]
        count = len(self._recurring) + len(self._responses)
        if count > MOST_MARKS:
            raise ValueError(f"The formula has {count} parts with G F or G(p -> F q), past the limit of {MOST_MARKS}.")
        self.start = tuple(map(owing, owed)), self._afresh, (False,) * len(self._responses)
        self.acceptance = Acceptance((0, _STRAYED), tuple(_MET << k for k in range(count + 1)))
        self.can_finish = len(owed) == len(parts) and all(part.operator != "G" for part in parts)
        # A true run may pay a debt of several samples earlier than the run that is read, and so fall out of step.
        self.keeps_time = not any("X" in part.temporal for part in renewed)
        check_size(self, self.atoms)

    def move(self, state: Hashable, letter: int) -> Move | None:
        (debts, renewed, awaited), ledger = cast(State, state), self._ledger
        debts = tuple(ledger.after(debt, letter) for debt in debts)
        if TOO_MUCH in debts:
            return None
        renewed = tuple(ledger.after(debt, letter) for debt in renewed)
        awaited = tuple(
            (waits or not ledger.holds(quiet, letter)) and not ledger.holds(answer, letter)
            for waits, (quiet, answer) in zip(awaited, self._responses)
        )
        seen = [all(debt == NOTHING for debt in debts[: self._co_safe])]
        seen += [renewed[k] == NOTHING for k in self._recurring] + [not waits for waits in awaited]
        marks = sum(mark for mark, found in zip(self.acceptance.recurring, seen) if found)
        if TOO_MUCH in renewed:
            marks |= _STRAYED
        renewed = tuple(first if debt in (NOTHING, TOO_MUCH) else debt for debt, first in zip(renewed, self._afresh))
        return (debts, renewed, awaited), marks

    def is_finished(self, state: Hashable) -> bool:
        return self.can_finish and all(debt == NOTHING for debt in cast(State, state)[0])


class Both(Automaton):
    """A conjunction of safety and co-safe parts, beside any other automaton over the same letters."""

    def __init__(self, parts: Conjunction, other: Automaton) -> None:
        self._parts, self._other = parts, other
        self.start = parts.start, other.start
        self.acceptance = Acceptance((0, _UNMET, *other.acceptance.levels), other.acceptance.recurring)
        self.can_finish = parts.can_finish and other.can_finish

    def move(self, state: Hashable, letter: int) -> Move | None:
        ours, theirs = cast(tuple[Hashable, Hashable], state)
        first, second = self._parts.move(ours, letter), self._other.move(theirs, letter)
        if first is None or second is None:
            return None
        return (first[0], second[0]), second[1] | (0 if first[1] & _MET else _UNMET)

    def is_finished(self, state: Hashable) -> bool:
        ours, theirs = cast(tuple[Hashable, Hashable], state)
        return self._parts.is_finished(ours) and self._other.is_finished(theirs)

    def over(self, letters: Sequence[int]) -> Automaton:
        return Both(self._parts, self._other.over(letters))
