"""Formulas from text, in Spot's syntax."""

import difflib
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple, NoReturn

from jaxsym.logic.automaton import MOST_STATES
from jaxsym.logic.formula import FALSE, MOST_CHARACTERS, MOST_NESTING, TRUE, Formula, applied, bounded, named

_ALIASES = {
    "!": "~ ¬",
    "&": "&& /\\ * ∧ ∩",
    "|": "|| \\/ + ∨ ∪",
    "xor": "^ ⊕",
    "->": "--> => → ⟶ ⇒ ⟹",
    "<->": "<--> <=> ↔ ⇔",
    "X": "() ○ ◯ Ⓧ",
    "F": "<> ◇ ⋄ ♢",
    "G": "[] □ ⬜ ◻",
    "R": "V",
    "=0": "\N{COMBINING OVERLINE} \N{COMBINING MACRON}",
    "true": "1",
    "false": "0",
}
_SPELLINGS = {alias: sign for sign, aliases in _ALIASES.items() for alias in aliases.split()}
_SIGNS = sorted((sign for sign in [*_SPELLINGS, "->", "<->", "=0", "=1"] if not sign.isalnum()), key=len, reverse=True)
_TOKEN = re.compile("|".join([r'\w+|"[^"\n]+"', *map(re.escape, _SIGNS), r"\[[^\[\]()]*\]|\S"]))
# A final ! asks for a next sample, which an endless run always has.
_DELAY = re.compile(r"\[\s*(?:([0-9]+)\s*!?|!)\s*\]")
_WINDOW = re.compile(r"\[\s*([0-9]+)\s*(?::|\.\.|,|to)\s*(?:([0-9]+)|\$|inf)?\s*!?\s*\]")
_UNARY = ("!", "X", "F", "G")
_BINDING = {"->": 1, "<->": 1, "|": 2, "xor": 3, "&": 4, "U": 5, "R": 5, "W": 5, "M": 5}
_RESERVED = {*_UNARY, *_BINDING, "true", "false", "(", ")"}
_SHOWN = 40  # characters on either side of a mistake


class _Token(NamedTuple):
    text: str  # empty at the end
    place: int


def parse(text: str, names: Collection[str]) -> Formula:
    """The formula over `names`, or a ValueError that points at the mistake."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"The formula has {len(text):,} characters, past the limit of {MOST_CHARACTERS:,}.")
    return _Parser(text, names).whole()


def without_set(name: str, names: Collection[str]) -> str:
    """What to say of a name that has no set."""
    close = difflib.get_close_matches(name[:80], list(names), 1)
    given = f"The sets given are {', '.join(names):.200}." if names else "No set was given."
    advice = f"Did you mean {close[0]!r}?" if close else "Pass each set as a keyword, as in goal=Box(...)."
    return f"The name {name!r:.80} has no set. {given} {advice}"


def _tokens(text: str, names: Collection[str]) -> Iterator[_Token]:
    longest = max(map(len, [*names, "false"]))
    for match in _TOKEN.finditer(text):
        word, place = match.group(), match.start()
        # As in Spot, `GFa` is `G F a`. But a set may be called `Goal`.
        prefixes = range(max(len(word) - longest, 0), len(word) - len(word.lstrip("XFG")) + 1)
        glued = next((k for k in prefixes if word[k:] in names or word[k:].lower() in ("", "true", "false")), 0)
        for k in range(glued):
            yield _Token(word[k], place + k)
        if rest := word[glued:]:
            sign = rest.lower() if rest.lower() in ("true", "false") else _SPELLINGS.get(rest, rest)
            yield _Token(rest if rest in names else sign, place + glued)
    yield _Token("", len(text.rstrip()))


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self._text, self._names = text, names
        self._ahead = list(_tokens(text, names))[::-1]

    def whole(self) -> Formula:
        formula = self._binary(1, 0)
        token = self._ahead[-1]
        if token.text == ")":
            self._fail(token, "This bracket closes nothing.")
        if token.text:
            self._no_operator(token)
        return formula

    def _binary(self, least: int, nesting: int) -> Formula:
        """Operands that are joined by operators which bind at least so tightly."""
        left = self._unary(nesting)
        while (binding := _BINDING.get(self._ahead[-1].text, 0)) >= least:
            token, parts = self._ahead.pop(), [left]
            if token.text in ("&", "|", "xor"):
                parts.append(self._binary(binding + 1, nesting))
                while token.text != "xor" and self._ahead[-1].text == token.text:
                    self._ahead.pop()
                    parts.append(self._binary(binding + 1, nesting))
            else:  # these group to the right
                parts.append(self._binary(binding, nesting + 1))
            left = applied(token.text, *parts)
            self._check_nesting(token, left.depth)
        return left

    def _unary(self, nesting: int) -> Formula:
        token = self._ahead.pop()
        self._check_nesting(token, nesting)
        if token.text in _UNARY:
            first, last = self._window(token.text)
            part = self._unary(nesting + (self._ahead[-1].text != "("))  # `X(` opens one level
            if last is None:
                return bounded("X", first, first, applied(token.text, part))
            return bounded(f"{token.text}[]", first, last, part)
        if token.text == "(":
            inner, closing = self._binary(1, nesting + 1), self._ahead.pop()
            if not closing.text:
                self._fail(token, "This bracket is never closed.")
            if closing.text != ")":
                self._no_operator(closing)
            return inner
        if token.text in ("true", "false"):
            return TRUE if token.text == "true" else FALSE
        if token.text in _RESERVED or not re.fullmatch(r'\w+|".+"', token.text):
            self._fail(token, f"Expected a set's name, a bracket or one of ! X F G, but {_found(token)}.")
        name = token.text.strip('"')
        if name not in self._names:
            self._fail(token, without_set(name, self._names))
        formula = named(name if name.isidentifier() and name not in _RESERVED else f'"{name}"')
        if self._ahead[-1].text in ("=0", "=1") and self._ahead.pop().text == "=0":
            return applied("!", formula)
        return formula

    def _window(self, operator: str) -> tuple[int, int | None]:
        """The first and the last sample ahead that a unary operator reads. None stands for no last one."""
        if operator == "!" or not self._ahead[-1].text.startswith("["):
            return (1, 1) if operator == "X" else (0, None)
        token = self._ahead.pop()
        match = (_DELAY if operator == "X" else _WINDOW).fullmatch(token.text)
        if match is None:
            example = "a number of samples, as in X[3]"
            if operator != "X":
                example = f"the first and the last sample, as in {operator}[0:10] or {operator}[5:]"
            self._fail(token, f"Expected {example}, but {_found(token)}.")
        numbers = [float(digits) for digits in match.groups() if digits] or [1]  # a float takes any number of digits
        if max(numbers) > MOST_STATES:
            self._fail(
                token,
                f"Counting so many samples takes the automaton past the limit of {MOST_STATES:,} states. "
                "Use a longer period tau, and so fewer samples.",
            )
        return int(min(numbers)), int(max(numbers)) if operator == "X" or len(numbers) == 2 else None

    def _no_operator(self, token: _Token) -> NoReturn:
        self._fail(token, f"Expected one of & | -> <-> xor U R W M, but {_found(token)}.")

    def _check_nesting(self, token: _Token, nesting: int) -> None:
        if nesting > MOST_NESTING:
            self._fail(token, f"The nesting is past the limit of {MOST_NESTING} levels. Write the formula flatter.")

    def _fail(self, token: _Token, reason: str) -> NoReturn:
        start = max(token.place - _SHOWN, 0)
        line = re.sub(r"\s", " ", self._text[start : token.place + _SHOWN])
        pointer = " " * (token.place - start) + "^"
        raise ValueError(f"At column {token.place + 1} of the formula: {reason}\n    {line}\n    {pointer}")


def _found(token: _Token) -> str:
    return f"found {token.text!r:.80}" if token.text else "the formula ends"
