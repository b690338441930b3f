"""Satisfy a formula of linear temporal logic, or an automaton."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from numpy.typing import ArrayLike

from jaxsym._types import FilePath
from jaxsym.games.arena import Arena
from jaxsym.geometry.sets import Set, as_set
from jaxsym.goals.promise import CellSets, Language, Promise
from jaxsym.goals.spec import Play, Spec
from jaxsym.goals.temporal_machine import play_product
from jaxsym.logic import hoa
from jaxsym.logic.formula import Formula, atoms, conjuncts, names_in, needed_atoms, normal_form, operands
from jaxsym.logic.given import Bits, Given
from jaxsym.logic.parser import parse, without_set
from jaxsym.logic.translation import translate


class _Meaning(NamedTuple):
    promise: Promise
    language: Language
    invariants: list[Formula]  # the `p` of each part `G p`
    needed: dict[str, Set]  # that every run must be in at some time, by their names in messages


class Temporal(Spec):
    """The goal to satisfy a formula of linear temporal logic, which is read at the samples.

    - `formula`: in Spot's syntax. `F p` is "at some sample", `G p` "at every sample", `X p` "at the next", `p U q` "p
      until q", and `F[0:20] p` "within 20 samples". They combine with `!`, `&`, `|` and `->`.
    - `sets`: a keyword for each name in the formula, with its set.

    Run the controller with `controller.start()` or `controller.step`, which keep how far the goal has come.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> model = js.abstract(plant, grid, [-1, 0, 1], tau=0.25)
    >>> goal = js.Temporal("(!door U key) & F door", key=js.Box(-2, -1), door=js.Box(1, 2))
    >>> js.synthesize(model, goal).start()([0.5]).tolist()  # first to the key
    [-1.0]
    """

    def __init__(self, formula: str, **sets: Set | ArrayLike) -> None:
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text, such as 'G F goal', but got {formula!r:.80}.")
        self._define(formula, sets)

    @classmethod
    def from_hoa(cls, text_or_path: FilePath, **sets: Set | ArrayLike) -> Temporal:
        """The goal to be accepted by a deterministic automaton.

        - `text_or_path`: the automaton in the HOA format, or its file.
        - `sets`: a keyword for each of its propositions, with its set.
        """
        return Accepted(hoa.text_of(text_or_path), sets)

    def _define(self, text: str, sets: Mapping[str, Set | ArrayLike]) -> None:
        self.text = text
        self.sets = {name: as_set(sets[name], f"The set {name}") for name in sorted(sets)}
        self.avoid = self.promise.avoid

    @functools.cached_property
    def _meaning(self) -> _Meaning:
        return _of_formula(self.text, self.sets)

    @property
    def _subject(self) -> str:
        return f"satisfies `{' '.join(self.text.split())}`"

    @property
    def promise(self) -> Promise:
        return self._meaning.promise

    @property
    def goals(self) -> dict[str, Set]:
        return {**self._meaning.needed, **super().goals}

    def _named_sets(self) -> dict[str, Set]:
        return {f"The set {name}": region for name, region in self.promise.named.items()}

    def play(self, arena: Arena, cells: CellSets) -> Play:
        return play_product(arena, cells)

    def words(self, when: str) -> str:
        kept = "".join(f" and keeps `{part}` true" for part in self._meaning.invariants)
        text = f"{self._subject}, read at the samples; it stays on the grid{kept} {when}"
        if "between" in when:
            text += ", and nothing else is promised between samples"
        if self.promise.ends:
            text += ". Once no later sample can matter, nothing more is promised"
        if self._meaning.language.keeps_time:
            timed = (
                "each part such as `F p` or `p U q` is met, each `G F p` has seen `p`, and each `G(p -> F q)` has "
                "had a sample at which no `p` still waits for its `q`"
            )
        else:
            timed = "the controller's automaton makes an accepting move"
        return f"{text}. If `controller.steps` is positive, then within so many periods {timed}"

    def __repr__(self) -> str:
        return f"Temporal({self.text!r:.200})"


class Accepted(Temporal):
    """What `Temporal.from_hoa` gives. Its `text` is an automaton."""

    kind = "temporal"
    _subject = "is accepted by the automaton"

    def __init__(self, text: str, sets: Mapping[str, Set | ArrayLike]) -> None:
        self._define(text, sets)

    @functools.cached_property
    def _meaning(self) -> _Meaning:
        return _of_automaton(self.text, self.sets)

    def __repr__(self) -> str:
        return f"Temporal(an automaton over {', '.join(self.promise.named)})"


def _of_formula(text: str, sets: dict[str, Set]) -> _Meaning:
    written = parse(text, sets)
    formula = normal_form(written)
    parts, (automaton, letters, keeps_time) = conjuncts(formula), translate(formula)

    @functools.cache
    def region(part: Formula) -> Set:
        if part.operator == "name":
            return sets[part.name]
        inner = [region(item) for item in part.parts]
        return ~inner[0] if part.operator == "!" else functools.reduce(_JOINS[part.operator], inner)

    def joined(sign: str, items: Iterable[Formula]) -> Set | None:
        regions = [region(item) for item in items]
        return functools.reduce(_JOINS[sign], regions) if regions else None

    lasting = [atom for part in parts if part.operator == "G" and not part.parts[0].temporal for atom in atoms(part)]
    invariants = list(dict.fromkeys(item for atom in lasting for item in operands(atom, "&")))
    language = Language(automaton, tuple(map(region, letters)), keeps_time)
    promise = Promise(
        always=joined("&", (part for part in invariants if part.operator != "!")),
        avoid=joined("|", (part.parts[0] for part in invariants if part.operator == "!")),
        ends=automaton.can_finish,
        language=language,
        named={name: sets[name] for name in names_in(written)},
    )
    needed = {f"The set `{atom}`": region(atom) for atom in needed_atoms(formula) if atom not in lasting}
    return _Meaning(promise, language, invariants, needed)


def _of_automaton(text: str, sets: dict[str, Set]) -> _Meaning:
    graph = hoa.read(text)
    for name in graph.propositions:
        if name not in sets:
            raise ValueError(without_set(name, sets))
    named = {name: sets[name] for name in graph.propositions}
    automaton = Given(graph, [Bits(k, len(named) + k) for k in range(len(named))])
    language = Language(automaton, (*named.values(), *(~region for region in named.values())), keeps_time=False)
    return _Meaning(Promise(ends=automaton.can_finish, language=language, named=named), language, [], {})


_JOINS: dict[str, Callable[[Set, Set], Set]] = {"&": operator.and_, "|": operator.or_}
