"""Formulas of linear temporal logic, and their negation normal form."""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator

MOST_NESTING, MOST_CHARACTERS = 100, 100_000
_MOST_WRITTEN_OUT = 10 * MOST_CHARACTERS
_PAIRS = [("&", "|"), ("X", "X"), ("F", "G"), ("F[]", "G[]"), ("U", "R"), ("W", "M")]
_DUALS = {**dict(_PAIRS), **{second: first for first, second in _PAIRS}}


@dataclasses.dataclass(frozen=True)
class Formula:
    """Make one with `named`, `applied` or `bounded`. Formulas with the same text are equal."""

    text: str
    operator: str = dataclasses.field(compare=False)  # or "name", or "constant"
    parts: tuple["Formula", ...] = dataclasses.field(default=(), compare=False, repr=False)
    depth: int = dataclasses.field(default=0, compare=False, repr=False)
    temporal: frozenset[str] = dataclasses.field(default=frozenset(), compare=False, repr=False)  # operators within
    # Of "X", "F[]" and "G[]": the first and the last sample ahead at which the part is read.
    window: tuple[int, int] | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def name(self) -> str:
        return self.text.strip('"')

    def __str__(self) -> str:
        text = self.text[1:-1] if len(self.parts) > 1 else self.text
        return text if len(text) <= 200 else f"{text[:200]}..."


TRUE, FALSE = Formula("true", "constant"), Formula("false", "constant")


def named(text: str) -> Formula:
    return Formula(text, "name")


def applied(operator: str, *parts: Formula) -> Formula:
    if sum(len(part.text) for part in parts) > _MOST_WRITTEN_OUT:
        raise ValueError(
            f"The formula is past the limit of {_MOST_WRITTEN_OUT:,} characters, once <-> and xor are written out. "
            "Combine sets with &, | and ~, and give the result one name."
        )
    if len(parts) == 1:
        text = f"!{parts[0].text}" if operator == "!" else f"{operator} {parts[0].text}"
    else:
        text = f"({f' {operator} '.join(part.text for part in parts)})"
    temporal = frozenset({operator} & set("FGURWM")).union(*(part.temporal for part in parts))
    return Formula(text, operator, parts, 1 + max(part.depth for part in parts), temporal)


def bounded(operator: str, first: int, last: int, part: Formula) -> Formula:
    """`part` at some ("F[]") or all ("G[]") of the samples so far ahead, or at the one ("X"). Each counts as an X."""
    if first == last:
        operator = "X"
    if part.window and (operator == part.operator or "X" in (operator, part.operator)):
        operator = part.operator if operator == "X" else operator
        first, last, part = first + part.window[0], last + part.window[1], part.parts[0]
    if last == 0:
        return part
    sign = f"{operator[0]}[{first}:{last}]" if first < last else f"X[{last}]" if last > 1 else "X"
    return Formula(f"{sign} {part.text}", operator, (part,), 1 + part.depth, part.temporal | {"X"}, (first, last))


def fused(operator: str, parts: Iterable[Formula]) -> list[Formula]:
    """Parts that `&` or `|` joins, with windows that touch made one: `X a | F[2:3] a` is `F[1:3] a`."""
    kind = "G[]" if operator == "&" else "F[]"
    found: list[Formula] = []
    windows: dict[Formula, list[tuple[int, int]]] = {}
    for part in parts:
        if part.window and part.operator in ("X", kind):
            windows.setdefault(part.parts[0], []).append(part.window)
        else:
            found.append(part)
    for inner, spans in windows.items():
        (first, last), *later = sorted(spans)
        for start, stop in later:
            if start > last + 1:
                found.append(bounded(kind, first, last, inner))
                first = start
            last = max(last, stop)
        found.append(bounded(kind, first, last, inner))
    return found


def normal_form(formula: Formula) -> Formula:
    """The same formula, with `!` only on names, and with no `->`, `<->` or `xor`."""

    @functools.cache
    def form(formula: Formula, negated: bool) -> Formula:
        operator, parts = formula.operator, formula.parts
        if operator == "constant":
            return TRUE if (formula == TRUE) != negated else FALSE
        if operator == "name":
            return applied("!", formula) if negated else formula
        if operator == "!":
            return form(parts[0], not negated)
        if operator == "->":
            return _joined("&" if negated else "|", [form(parts[0], not negated), form(parts[1], negated)])
        if operator in ("<->", "xor"):
            differ = negated != (operator == "xor")
            cases = [[form(parts[0], first), form(parts[1], first != differ)] for first in (False, True)]
            return _joined("|", [_joined("&", case) for case in cases])
        operator, inner = _DUALS[operator] if negated else operator, [form(part, negated) for part in parts]
        if operator in ("&", "|"):
            return _joined(operator, inner)
        if formula.window:
            return bounded(operator, *formula.window, inner[0])
        if operator in ("F", "G") and inner[0].operator == operator:
            return inner[0]
        return applied(operator, *inner)

    return form(formula, False)


def _joined(operator: str, parts: Iterable[Formula]) -> Formula:
    """Flat, and with no constant. The parts with no temporal operator stay together, since they make one set."""
    neutral, deciding = (TRUE, FALSE) if operator == "&" else (FALSE, TRUE)
    items = dict.fromkeys(item for part in parts for item in operands(part, operator) if item != neutral)
    flat = fused(operator, items)
    if deciding in flat:
        return deciding
    plain, temporal = [part for part in flat if not part.temporal], [part for part in flat if part.temporal]
    if temporal and plain:
        flat = [_joined(operator, plain), *temporal]
    if len(flat) > 1:
        return applied(operator, *flat)
    return flat[0] if flat else neutral


def operands(formula: Formula, operator: str) -> Iterator[Formula]:
    """The formula, split wherever `operator` joins it."""
    if formula.operator == operator:
        for part in formula.parts:
            yield from operands(part, operator)
    else:
        yield formula


def conjuncts(formula: Formula) -> list[Formula]:
    """Parts that say together what a normal form says. `G(a & F b)` has `G a` and `G F b`."""
    if formula.operator == "&" and formula.temporal:
        return list(dict.fromkeys(item for part in formula.parts for item in conjuncts(part)))
    if formula.operator == "G":
        return [part if part.operator == "G" else applied("G", part) for part in conjuncts(formula.parts[0])]
    return [formula]


def atoms(formula: Formula) -> list[Formula]:
    """The largest parts with no temporal operator. A normal form stays true if any of them is true more often."""
    if formula.temporal:
        return list(dict.fromkeys(atom for part in formula.parts for atom in atoms(part)))
    return [] if formula.operator == "constant" else [formula]


def needed_atoms(formula: Formula) -> list[Formula]:
    """Atoms that every word of a normal form makes true at some time."""
    if not formula.temporal:
        return atoms(formula)
    if formula.operator in ("|", "W"):
        return []
    parts = formula.parts[1:] if formula.operator in ("U", "R") else formula.parts
    return list(dict.fromkeys(atom for part in parts for atom in needed_atoms(part)))


def horizon(formula: Formula) -> int:
    """How many samples its X and its bounded operators count."""
    return (formula.window[1] if formula.window else 0) + max(map(horizon, formula.parts), default=0)


def is_true(atom: Formula, true_names: Collection[str]) -> bool:
    """Of an atom of a normal form."""
    if atom.operator == "name":
        return atom.name in true_names
    values = [is_true(part, true_names) for part in atom.parts]
    return not values[0] if atom.operator == "!" else all(values) if atom.operator == "&" else any(values)


def names_in(formula: Formula) -> list[str]:
    if formula.operator == "name":
        return [formula.name]
    return list(dict.fromkeys(name for part in formula.parts for name in names_in(part)))
