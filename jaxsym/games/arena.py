"""Where games are played: `Pre` on a model's boxes, and its fixpoints.

Only arrays over the grid go in and come out. Each box test packs them in its own way, and no packed array
ever passes from one test to another.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsym._bits import padded
from jaxsym._runtime import described
from jaxsym._types import Array, Choices, Floats, Mask, Outcome, Steps
from jaxsym.abstraction.interface import Block, Boxes
from jaxsym.games import choice, values
from jaxsym.games.corridors import keeping_to_box
from jaxsym.games.frontier import Rule
from jaxsym.games.runner import Result, Runner

_CORRIDORS_KEPT = 3  # a game with `held_in` has its own, and the two that it is made of


@dataclasses.dataclass
class _Cleared:
    """The pairs whose paths keep to `corridor` if they hold for one period, and to `held_in` if for more."""

    corridor: Mask
    held_in: Mask
    pairs: Choices
    packed: Array | None = None  # once a game has asked for them


class Arena:
    """The games on the `free` cells of a model. Any other cell loses, and is never integrated.

    If the model has paths, a pair counts only if its path keeps to a `corridor`: by default the free cells.
    One that holds for several periods must also keep to `held_in`, where that is given.
    `reaches` says that some game will be to reach a set, so that its code can be compiled early.
    """

    def __init__(self, boxes: Boxes, free: Mask, progress: bool | None = None, reaches: bool = False) -> None:
        self.layout, self.free = boxes.layout, free
        self.rounds = 0
        self._boxes, self._progress, self._reaches = boxes, progress, reaches
        self._runners: dict[Block, Runner] = {}
        self._first_rule = Rule(grows=True)
        self._cleared: list[_Cleared] = []

    def pre(self, won: Mask, within: Mask, corridor: Mask | None = None, held_in: Mask | None = None) -> Outcome:
        """The cells of `within` that are in Pre(won), with every input that shows it."""
        runner = self._ends(Rule(grows=True))
        return self._trimmed(runner.pre(self._mask(won), self._mask(within), self._clear(corridor, held_in)))

    def fixpoint(
        self,
        start: Mask | Steps,
        within: Mask,
        rule: Callable[[bool, bool], bool],
        corridor: Mask | None = None,
        pairs: Choices | None = None,
        held_in: Mask | None = None,
    ) -> Outcome:
        """Repeat `W ← rule(W, Pre(W))` on the cells of `within` until nothing changes.

        If W grows, the outcome has the round in which each cell joined and the inputs that made it join;
        and `start` may give a round for each of its cells. A round is a period, so a hold takes several.
        If W shrinks, only the outcome's cells count.
        With `pairs` from `values`, only those are played.
        """
        known, holds = Rule.of(rule), self.layout.holds
        if start.dtype == bool and (holds == (1,) or not known.grows):
            first: Mask | Steps = self._mask(start.astype(bool, copy=False))
        else:
            rounds = np.subtract(start, 1, dtype=np.int32) if start.dtype == bool else start
            first = padded(np.where(self.free, rounds, -1).astype(np.int32), self.layout.room, -1)
        runner = self._ends(known)
        if pairs is None:
            clear = self._clear(corridor, held_in)
        else:
            clear = runner.pack(padded(pairs, (*self.layout.room, pairs.shape[-1])))
        return self._trimmed(runner.fixpoint(first, self._mask(within), known, clear))

    def values(self, target: Mask, within: Mask, prices: Floats) -> tuple[Floats, Choices]:
        """The least worst-case sum of `prices` on the way to `target`, and the pairs of `within` that keep to it.

        `prices` is (*shape, A), or (1, ..., 1, A) for all cells.
        """
        layout = self.layout
        self._ends(Rule(grows=True))
        if prices.shape[:-1] == layout.shape:
            prices = padded(prices, (*layout.room, layout.actions))
        masks = self._mask(target), self._mask(within)
        clear = self._keeping_to(self._mask(self.free)).pairs if layout.has_paths else None
        found = values.iterate(self._boxes, *masks, clear, prices, self._progress)
        self.rounds += found.rounds
        real = tuple(map(slice, layout.shape))
        return found.least[real].copy(), found.best[real]

    def keeping_to(self, corridor: Mask) -> Choices:
        """The pairs whose path lies in `corridor`."""
        self._ends(Rule(grows=True))
        return self._keeping_to(self._mask(corridor)).pairs[tuple(map(slice, self.layout.shape))]

    def _ends(self, rule: Rule) -> Runner:
        """The boxes are integrated for the first game, and the games' code is compiled meanwhile."""
        if not self._runners:
            self._first_rule = rule
            self._boxes.explore(self.free, self._progress, self._compile)
        return self._runner(Block.END)

    def _compile(self) -> None:
        if (test := choice.likely(self._boxes)) is None:
            return
        rules = [self._first_rule, *[Rule(grows=True)] * self._reaches]
        if self.layout.holds != (1,):  # `pre` then takes this one
            rules.append(Rule(grows=False))
        for rule in dict.fromkeys(rules):
            Runner(test, described(test.likely_data(self._boxes)), self.layout, rule, False).compile()

    def _runner(self, block: Block) -> Runner:
        if block not in self._runners:
            test, data = choice.choose(self._boxes, self.free, block)
            self._runners[block] = Runner(test, data, self.layout, self._first_rule, self._progress)
        return self._runners[block]

    def _clear(self, corridor: Mask | None, held_in: Mask | None) -> Array | None:
        if not self.layout.has_paths:
            return None
        cells = self._mask(self.free if corridor is None else corridor)
        cleared = self._keeping_to(cells, None if held_in is None else cells & self._mask(held_in))
        if cleared.packed is None:
            cleared.packed = self._runner(Block.END).pack(cleared.pairs)
        return cleared.packed

    def _keeping_to(self, corridor: Mask, held_in: Mask | None = None) -> _Cleared:
        """The masks are padded, and `held_in` is part of `corridor`."""
        held_in, holds = corridor if held_in is None else held_in, np.array(self.layout.holds)
        for known in self._cleared:
            if np.array_equal(known.corridor, corridor) and np.array_equal(known.held_in, held_in):
                return known
        if not np.array_equal(held_in, corridor):
            brief = np.packbits(np.repeat(holds == 1, self.layout.actions // len(holds)), bitorder="little")
            pairs = self._keeping_to(corridor).pairs & brief | self._keeping_to(held_in).pairs
        elif (in_box := keeping_to_box(self._boxes, corridor)) is not None:
            pairs = in_box
        else:
            pairs = self._runner(Block.PATH).pre(corridor, corridor, None).allowed
        pairs.flags.writeable = False  # later games read them too
        self._cleared = [*self._cleared, _Cleared(corridor, held_in, pairs)][-_CORRIDORS_KEPT:]
        return self._cleared[-1]

    def _mask(self, cells: Mask) -> Mask:
        if cells.shape != self.layout.shape:
            raise ValueError(f"A mask must have the grid's shape {self.layout.shape}, but has shape {cells.shape}.")
        return padded(cells & self.free, self.layout.room)

    def _trimmed(self, result: Result) -> Outcome:
        self.rounds += result.rounds
        real = tuple(map(slice, self.layout.shape))
        return Outcome(result.steps[real], result.allowed[real])
