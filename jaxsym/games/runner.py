"""The host's side of the compiled loop: packing a game for one box test, running it, and unpacking the result."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxsym import _bits
from jaxsym._progress import progress_bar
from jaxsym._runtime import SPLIT, WHOLE, Pace, described, float64
from jaxsym._types import Array, Choices, Mask, Steps, Tree, Words
from jaxsym.abstraction.interface import Layout
from jaxsym.games import frontier
from jaxsym.games.box_tests import BoxTest, Data, Watch
from jaxsym.games.frontier import NEVER, UNSEEN, Rule, State, Terms, Work

_MANY_PAIRS = 2**23  # so many repay the longer compilation of better code


@dataclasses.dataclass(frozen=True)
class Result:
    steps: Steps
    allowed: Choices
    rounds: int


class Runner:
    """Takes and gives arrays of the test's shape. `clear` has the only pairs that count, from `pack`, or is None.

    The loop is compiled once for each rule. Any rule gives `pre`, so that takes the `last` one that was played.
    """

    def __init__(self, test: BoxTest, data: Data, layout: Layout, last: Rule, progress: bool | None) -> None:
        self._test, self._data, self._layout, self._progress, self._rule = test, data, layout, progress, last
        self._pace = Pace(64 * test.batch, test.placement)
        is_small = layout.stored and not layout.is_fine and math.prod(layout.shape) * layout.actions < _MANY_PAIRS
        self._play = test.placement.quickly(frontier.play, static=2, donated=(4,)) if is_small else frontier.play

    def pack(self, pairs: Choices) -> Array:
        """On the devices, for this runner alone."""
        return self._test.placement.put(self._test.pack_choices(pairs), SPLIT)

    def pre(self, won: Mask, within: Mask, clear: Array | None) -> Result:
        if self._is_timed:  # that loop counts periods
            self._rule = Rule(grows=False)
        state = self._run(won, within, clear, once=True)
        return Result(_zero_steps(self._cells(state.work.passed)), self._allowed(state), 1)

    def fixpoint(self, start: Mask | Steps, within: Mask, rule: Rule, clear: Array | None) -> Result:
        self._rule = rule
        state = self._run(start, within, clear)
        if rule.grows:
            return Result(self._steps(state), self._allowed(state), int(state.round))
        nothing = np.zeros((*within.shape, -(-self._test.actions // 8)), np.uint8)
        return Result(_zero_steps(self._cells(state.won)), nothing, int(state.round))

    def compile(self) -> None:
        """Compile the loop of the last rule. The data need only be `described`."""
        placement, nothing = self._test.placement, np.zeros(self._test.shape, bool)
        start = nothing.astype(np.int32) if self._is_timed else nothing

        def put(tree: Tree, spec: PartitionSpec) -> Tree:
            return described(tree, placement.sharding(spec))

        with float64():
            terms, state = self._terms(start, None, False, put), self._fresh(start, nothing, put)
            self._play.lower(self._test, self._rule, self._data, terms, state, np.int32(0)).compile()

    @property
    def _is_timed(self) -> bool:
        return self._rule.grows and self._layout.holds != (1,)

    def _terms(self, start: Mask | Steps, clear: Array | None, once: bool, put: Callable[..., Array]) -> Terms:
        if clear is None and self._layout.has_paths:  # the same code then serves with and without a corridor
            clear = put(np.broadcast_to(_bits.FULL, (*self._test.mask_shape, self._test.actions)), SPLIT)
        return Terms(np.bool_(once), clear, None if start.dtype == bool else np.array(self._layout.holds, np.int32))

    def _run(self, start: Mask | Steps, within: Mask, clear: Array | None, once: bool = False) -> State:
        test, put = self._test, self._test.placement.put
        state, terms, rounds = self._fresh(start, within, put), self._terms(start, clear, once, put), 0
        self._pace.restart()
        with progress_bar(self._progress, "game", " rounds") as bar:
            while True:
                # The loop returns about once a second, for progress and Ctrl-C, even in the middle of a round.
                state = self._play(test, self._rule, self._data, terms, state, np.int32(self._pace.work))
                bar.update(int(state.round) - rounds)
                rounds = int(state.round)
                if bool(state.done):
                    return state
                self._pace.lap()

    def _fresh(self, start: Mask | Steps, within: Mask, put: Callable[[tuple, PartitionSpec], tuple]) -> State:
        """Made on the host, since compiling a function for it would take longer than the copy."""
        test, (units, words) = self._test, self._test.mask_shape
        clock = due = None
        witnesses: np.ndarray | None = None
        if test.witness_shape and not self._rule.grows:
            witnesses = np.zeros((units, *test.witness_shape), test.witness_type)
        if start.dtype == bool:
            won = test.pack(start)
            clock = np.zeros((_bits.WORD, units, words), np.uint32) if self._rule.grows else None
        else:
            rows = test.to_units(np.where(start < 0, NEVER, start) - NEVER)  # so that the padding is never due
            won = test.pack(start == 0)
            due = (_bits.padded(rows, (units, words * _bits.WORD)) + NEVER).reshape(units, words, _bits.WORD)
        allowed, passed = np.zeros((units, words, test.actions), np.uint32), np.zeros((units, words), np.uint32)
        watch = Watch._make([np.zeros((units, 2, test.watched_axes), np.int32), witnesses])
        work = allowed, passed, watch, np.full(units, UNSEEN), due
        shared = won, test.pack(within), clock, np.int32(0), np.False_, np.zeros(test.scratch_shape, np.uint32)
        return State._make([*put(shared, WHOLE), Work._make(put(work, SPLIT))])

    def _cells(self, words: jax.Array) -> Mask:
        return self._test.to_cells(_bits.unpack(self._test.placement.get(words)))

    def _steps(self, state: State) -> Steps:
        get = self._test.placement.get
        if state.work.due is not None:
            due = self._test.to_cells(get(state.work.due).reshape(len(state.won), -1))
            return np.where(due == NEVER, np.int32(-1), due)
        assert state.clock is not None
        rounds = int(state.round)
        # Each binary digit is the parity of the Gray digits from it upward.
        digits = np.bitwise_xor.accumulate(get(state.clock)[: rounds.bit_length()][::-1]) & get(state.won)
        counts = np.zeros(_bits.unpack(digits[0]).shape, np.min_scalar_type(rounds))
        for digit in digits:
            counts += counts + _bits.unpack(digit)
        counts += _bits.unpack(get(state.won))
        return np.subtract(self._test.to_cells(counts), 1, dtype=np.int32)

    def _allowed(self, state: State) -> Choices:
        return self._test.to_cells(by_cell(self._test.placement.get(state.work.allowed)))


def _zero_steps(cells: Mask) -> Steps:
    return np.subtract(cells, 1, dtype=np.int32)


def by_cell(allowed: Words) -> Choices:
    """From a word for each input to a bit for each input: (units, words, A) to (units, cells, ceil(A / 8))."""
    units, words, actions = allowed.shape
    octets = np.zeros((units, words * _bits.WORD, -(-actions // 8)), np.uint8)
    used = np.flatnonzero(allowed.reshape(units, -1).any(axis=1))
    allowed = allowed[used]
    for k in range(octets.shape[-1]):
        # A byte a cell holds 0 or 1, so eight cells can be shifted as one number.
        bits = (_bits.unpack(allowed[..., j]).view(np.uint64) << np.uint64(j % 8) for j in range(8 * k, actions)[:8])
        octets[used, :, k] = functools.reduce(np.bitwise_or, bits).view(np.uint8)
    return octets
