"""Spot's `ltl2tgba`, run as a program, for the formulas that we do not translate."""

import contextlib
import shutil
import subprocess
from collections.abc import Mapping, Sequence

from jaxsym.logic import hoa
from jaxsym.logic.automaton import MOST_STATES
from jaxsym.logic.formula import Formula, applied, atoms, names_in, normal_form
from jaxsym.logic.given import Bits, Given

_SECONDS, _FEW_PAIRS, _FEW_EDGES = 10, 4, 1000
_LONGEST_WINDOW = 200  # Spot may read a bound of 255 as none


def translate(formula: Formula, hard_part: Formula, letters: Sequence[Formula]) -> tuple[Given, list[Formula]]:
    """The automaton of a normal form, and the atoms of its letters, which start with `letters`.

    An atom and its negation are one proposition, and where that is in doubt the automaton follows both runs. That can
    take many modes, and with both good and bad marks it can lose cells. So in that case, or if it is cheap, Spot is
    asked again with a proposition for each atom: one in doubt is then just false.
    """
    program = shutil.which("ltl2tgba")
    if program is None:
        raise ValueError(
            f"The part `{hard_part}` is not a safety formula, a co-safe formula, G F p, F G p or G(p -> F q), where p "
            "and q have no temporal operator. It needs Spot's ltl2tgba, which is not on the path. Install it, as with "
            "`conda install -c conda-forge spot`, or give an automaton to Temporal.from_hoa."
        )
    leaves = atoms(formula)
    if len(_paired(leaves)) > hoa.MOST_PROPOSITIONS:
        leaves = list(dict.fromkeys(literal for atom in leaves for literal in _literals(atom)))
    opposites = _paired(leaves)
    if len(opposites) > hoa.MOST_PROPOSITIONS:
        raise ValueError(
            f"The formula speaks of {len(names_in(formula))} sets, past the limit of {hoa.MOST_PROPOSITIONS} for a "
            f"formula that needs Spot, as `{hard_part}` does."
        )
    graph, used = _automaton(program, formula, opposites)
    pairs, edges = len(leaves) - len(opposites), sum(map(len, graph.edges.values()))
    may_lose = graph.acceptance.good and graph.acceptance.bad
    if pairs and len(leaves) <= hoa.MOST_PROPOSITIONS and (may_lose or (pairs <= _FEW_PAIRS and edges <= _FEW_EDGES)):
        with contextlib.suppress(ValueError):  # past a limit, so the first one serves
            graph, used = _automaton(program, formula, dict.fromkeys(leaves))
    letters = list(dict.fromkeys([*letters, *(atom for pair in used for atom in pair if atom)]))
    bits = [Bits(letters.index(atom), None if other is None else letters.index(other)) for atom, other in used]
    return Given(graph, bits), letters


def _paired(leaves: Sequence[Formula]) -> dict[Formula, Formula | None]:
    """A leaf for each proposition, and its negation if that is a leaf too."""
    opposites: dict[Formula, Formula | None] = {}
    for leaf in leaves:
        negation = normal_form(applied("!", leaf))
        opposites.update({negation: leaf} if negation in opposites else {leaf: None})
    return opposites


def _literals(atom: Formula) -> list[Formula]:
    return [leaf for part in atom.parts for leaf in _literals(part)] if atom.operator in ("&", "|") else [atom]


def _automaton(
    program: str, formula: Formula, opposites: Mapping[Formula, Formula | None]
) -> tuple[hoa.Graph, list[tuple[Formula, Formula | None]]]:
    """With the item of `opposites` that each of its propositions stands for."""
    items = {f"p{k}": item for k, item in enumerate(opposites.items())}
    names = {leaf: sign + name for name, item in items.items() for sign, leaf in zip(("", "!"), item) if leaf}
    command, text = [program, "--deterministic", "--parity", "--hoaf", "--file=-"], _written(formula, names)
    try:
        done = subprocess.run(command, input=text, capture_output=True, text=True, errors="replace", timeout=_SECONDS)
    except subprocess.TimeoutExpired:
        raise ValueError(
            f"Spot did not translate the formula within the limit of {_SECONDS} s. Simplify it; or run ltl2tgba "
            f"--deterministic --parity yourself, for Temporal.from_hoa, which takes up to {MOST_STATES:,} states."
        ) from None
    except OSError as error:
        raise ValueError(f"Spot's {program} could not be run: {error}") from None
    if done.returncode:
        raise ValueError(f"Spot's {program} failed with status {done.returncode}: {done.stderr.strip():.300}")
    try:
        graph = hoa.read(done.stdout)
        return graph, [items[name] for name in graph.propositions]
    except (ValueError, KeyError) as error:
        raise ValueError(f"Spot's automaton for the formula cannot be used. {error}") from None


def _written(formula: Formula, names: Mapping[Formula, str]) -> str:
    if formula in names or formula.operator == "constant":
        return names.get(formula, formula.text)
    parts, sign = [_written(part, names) for part in formula.parts], formula.operator
    if formula.window:
        first, last = formula.window
        spans = [min(last - start, _LONGEST_WINDOW) for start in range(first, last, _LONGEST_WINDOW)]
        return "X " * first + "".join(f"{sign[0]}[0:{span}] " for span in spans) + parts[0]
    return f"{sign} {parts[0]}" if len(parts) == 1 else f"({f' {sign} '.join(parts)})"
