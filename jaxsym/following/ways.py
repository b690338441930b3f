"""Running a function once for each way through its `if`s, and joining what the ways return."""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxsym.following import facts
from jaxsym.following.joining import join
from jaxsym.following.record import Entries, Record, dtype_of, entry, known
from jaxsym.programs.mistakes import place_in_stack

MOST_WAYS, MOST_TESTS = 4096, 256  # in all, and along one way
_MISSES = 8  # an index that fails for so many values in a row has left its list
_CURRENT: contextvars.ContextVar["Ways"] = contextvars.ContextVar("ways")


class Unfollowable(BaseException):
    """Holds the cause, the user's line and the fix. It is no `Exception`, so that the user's `except` lets it by."""


class Outcome(NamedTuple):
    values: Entries
    defined: Entries  # 1 where the function returns, and 0 where it raises


@dataclasses.dataclass
class _Fork:
    condition: Entries
    holds: bool = True  # that way is run first
    first: Outcome | None = None  # what it gave, unless it raised


def current() -> "Ways":
    try:
        return _CURRENT.get()
    except LookupError:
        raise TypeError(
            "This is a placeholder, which jaxsym passed to your function in order to read its formula, and it has no "
            "number. Do not keep the function's arguments for later."
        ) from None


def refuse(cause: str, fix: str) -> NoReturn:
    ways = current()
    ways.refusal = ways.refusal or Unfollowable(f"{cause}{place_in_stack()}. {fix}")
    raise ways.refusal


class Ways:
    """The search, depth first. Each run repeats the last one up to its latest open fork, and there turns off."""

    def __init__(self, record: Record, within: Hashable = None) -> None:
        self.record = record
        self.refusal: Unfollowable | None = None  # kept, since NumPy and a bare `except` swallow any error
        self.errors: list[Exception] = []
        self._within = within
        self._forks: list[_Fork] = []
        self._runs = 0
        # Each run repeats most tests of the one before.
        self._comparisons: dict[int, facts.Comparison | None] = {}
        self._index_tests: dict[Hashable, Entries] = {}
        self._restart()

    def _restart(self) -> None:
        self._passed, self._moments = 0, itertools.count()
        self._decided: dict[int, bool] = {}
        self._ranges: dict[Hashable, facts.Range] = {}

    def explore(self, run: Callable[[], Entries]) -> Outcome | None:
        """What `run` returns, as a function of the unknowns. It is None if every way raises."""
        while True:
            outcome = self._run(run)
            while self._forks and not self._forks[-1].holds:
                outcome = self._joined(self._forks.pop(), outcome)
            if not self._forks:
                return outcome
            self._forks[-1].holds, self._forks[-1].first = False, outcome

    def moment(self) -> Hashable:
        """Equal in two runs only where the one still repeats the other."""
        return self._within, tuple(fork.holds for fork in self._forks[: self._passed]), next(self._moments)

    def decide(self, condition: Entries) -> bool:
        """The truth of one entry, on this way."""
        if not (name := int(condition["name"])):
            return bool(condition["value"])
        if name not in self._decided:
            self._decided[name] = self._decide(condition)
        return self._decided[name]

    def pick(self, whole: Entries) -> int:
        """The value of one whole number, on this way. Each value that Python can use as an index gets a way."""
        origin = self.record.origin(whole)
        if origin is None:
            return int(whole["value"])
        step = origin[0]
        is_near = all(abs(operand["value"]).max(initial=0) < _MISSES for operand in step.operands)
        if step.kind in (jnp.add, jnp.subtract) and step.results[0].size == 1 and is_near:  # `i + 1` follows from `i`
            a, b = (self.pick(entry(operand, 0)) for operand in step.operands)
            return a + b if step.kind is jnp.add else a - b

        def compare(test: Callable[..., object], value: int) -> bool:
            key = test, int(whole["name"]), value
            if key not in self._index_tests:
                self._index_tests[key] = self.record.apply(test, whole, known(np.array(value, dtype_of(whole))))
            return self.decide(self._index_tests[key])

        rising, misses = compare(jnp.greater_equal, 0), 0
        value, test = (0, jnp.less_equal) if rising else (-1, jnp.greater_equal)
        while misses < _MISSES:
            before = self._passed
            if compare(test, value):
                return value
            if self._passed > before:
                misses = misses + 1 if self._forks[before].first is None else 0
            value += 1 if rising else -1
        raise IndexError("index out of range")

    def _decide(self, condition: Entries) -> bool:
        origin = self.record.origin(condition)
        if origin and origin[0].kind is jnp.not_equal:
            return not self.decide(entry(self.record.apply(jnp.equal, *origin[0].operands), origin[1]))
        name = int(condition["name"])
        if name not in self._comparisons:
            self._comparisons[name] = facts.comparison(self.record, condition)
        if (test := self._comparisons[name]) is None:
            return self._fork(condition)
        before = self._ranges.get(test.term, facts.Range())
        if before.after(test, True).is_empty:
            return False
        if not before.after(test, False).is_empty:
            holds = self._fork(condition)
        else:  # it holds for every number that is left, and fails only for NaN
            doubtful = [side for side in test.sides if not before.is_number and facts.may_be_nan(self.record, side)]
            holds = not any(self.decide(self.record.apply(jnp.isnan, side)) for side in doubtful)
        self._ranges[test.term] = before.after(test, holds)
        return holds

    def _fork(self, condition: Entries) -> bool:
        if self.record.is_tracing:
            refuse("has an `if` on its arguments inside a function that JAX transforms", "Use jnp.where there.")
        self.record.is_beyond_jax = True
        if self._passed == len(self._forks):
            if self._passed == MOST_TESTS:
                refuse(
                    "has a loop or an index whose length depends on its arguments",
                    "Give it a fixed length, or use a formula: `%` wraps an angle, and np.interp reads a table.",
                )
            if self._runs > MOST_WAYS:
                refuse(
                    f"has more than {MOST_WAYS:,} ways through its `if`s and loops. One of them branches",
                    "Use np.where, np.clip, min or max for some of them, and give each loop a fixed length.",
                )
            self._forks.append(_Fork(condition.copy()))
        fork = self._forks[self._passed]
        if int(fork.condition["name"]) != int(condition["name"]):
            _refuse_change()
        self._passed += 1
        return fork.holds

    def _run(self, run: Callable[[], Entries]) -> Outcome | None:
        self._restart()
        self._runs += 1
        outcome = None
        with self._as_current():
            try:
                outcome = Outcome(run(), known(1.0))
            except RecursionError as error:
                self.refusal = Unfollowable(
                    f"calls itself, to a depth that depends on its arguments{place_in_stack(error)}. Use a loop of "
                    "fixed length."
                )
            except Exception as error:
                if not _means_undefined(error):
                    raise self.refusal or error from None
                self.errors.append(error)
            if self.refusal is not None:
                raise self.refusal
            if self._passed < len(self._forks):
                _refuse_change()
        return outcome

    @contextlib.contextmanager
    def _as_current(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def _joined(self, fork: _Fork, second: Outcome | None) -> Outcome | None:
        either = fork.first or second
        if either is None:
            return None
        raised = Outcome(either.values, known(0.0))
        pairs = zip(fork.first or raised, second or raised)
        return Outcome(*(join(self.record, fork.condition, a, b) for a, b in pairs))


def _means_undefined(error: Exception) -> bool:
    """Whether the function has no value on this way, as opposed to a slip in it or in our following."""
    is_slip = isinstance(error, TypeError | AttributeError | NameError | ImportError)
    return not is_slip or isinstance(error, UnboundLocalError) or "None" in str(error)


def _refuse_change() -> NoReturn:
    refuse(
        "takes another branch each time it is called with the same arguments",
        "It draws random numbers or keeps a memory. Declare noise as a disturbance, and make a memory a state.",
    )
