"""The certificate check: a machine's tables against the model's boxes, with no code of the games."""

import functools
from collections.abc import Iterator

import numpy as np

from jaxsym._runtime import in_threads
from jaxsym._types import Choices, Integers, Mask, Steps
from jaxsym.abstraction import hulls
from jaxsym.abstraction.model import Model
from jaxsym.checks.acceptance import acceptance_faults
from jaxsym.checks.costs import cost_faults
from jaxsym.checks.holds import watched_faults
from jaxsym.checks.maxima import exceeds
from jaxsym.checks.pairs import allowed_pairs
from jaxsym.controllers.machine import Machine
from jaxsym.goals.promise import CellSets

_FEW_PAIRS = 2**18  # so many are checked one by one sooner than the code that reads whole tiles is compiled
_STAYING, _FREE, _FORBIDDEN = np.arange(3, dtype=np.uint8)  # zones for a path, from the narrowest


class CertificateError(RuntimeError):
    """A synthesised controller failed its check. That is a fault in jaxsym, and no controller is returned."""


def certify(model: Model, machine: Machine, cells: CellSets) -> None:
    """Check every allowed action, since the filter, or a caller of `allowed`, may apply any of them."""
    fault = next(faults(model, machine, cells), None)
    fault = fault or next(cost_faults(model, machine, cells), None)
    if fault is not None:
        raise CertificateError(f"{fault} This is a fault in jaxsym, so no controller is returned. Please report it.")


def faults(model: Model, machine: Machine, cells: CellSets) -> Iterator[str]:
    """What is wrong with the machine, in words."""
    strategy = machine.strategy
    if any((strategy.labelled(claim) & ~target).any() for claim, target in zip(strategy.in_target, cells.targets)):
        yield "The controller counts a cell as a target that the specification does not."
    ending = np.asarray(strategy.finished[strategy.next_mode[~strategy.finished]].any(axis=0))
    if cells.until is not None and (strategy.labelled(ending) & ~cells.until).any():
        yield "The controller ends its task in a cell that is not in the set `until`."
    if machine.hurries():
        yield "The controller allows a hold that ends before its change of input has."
    last: _Claim | None = None
    # A final law has a proof and a certificate of its own.
    for mode in np.flatnonzero(~strategy.finished[: strategy.modes - (machine.final is not None)]).tolist():
        table, ahead = strategy.table[mode], machine.whole_steps if mode == 0 else strategy.steps_from(mode)
        # The cells in which a run can be once it has moved to this mode.
        entered = strategy.labelled((strategy.next_mode == mode).any(axis=0))
        if last is None or last.table != table or not np.array_equal(last.ahead, ahead):
            last = _Claim(model, machine, cells, table, ahead)
            yield from last.faults_in_sets()
        yield from last.faults_in_cells(entered)
    if strategy.watches is not None:
        yield from watched_faults(model, machine)
    if cells.language is not None:
        yield from acceptance_faults(model, machine, cells)


class _Claim:
    """That the inputs of one table lead to cells whose steps `ahead` are fewer, or at least win where none are left."""

    def __init__(self, model: Model, machine: Machine, cells: CellSets, table: int, ahead: Steps) -> None:
        self._model, self._machine, self._cells = model, machine, cells
        self.table, self.ahead = table, ahead
        self._steps = machine.strategy.steps[table]
        self._checked = np.zeros(ahead.shape, bool)
        self._most = int(ahead.max())
        self._ranks = ahead.astype(np.min_scalar_type(self._most + 1))  # a losing cell's -1 becomes the largest

    def faults_in_sets(self) -> Iterator[str]:
        if ((self._ranks <= self._most) & ~self._cells.free).any():
            yield "The controller counts a cell as safe that the specification does not."
        for region in [*self._cells.targets[-1:], self._cells.afterwards]:
            if region is not None and ((self._ranks == 0) & ~region).any():
                yield "The controller counts a cell as reached that the specification does not."

    def faults_in_cells(self, entered: Mask) -> Iterator[str]:
        machine, fresh = self._machine, entered & ~self._checked
        self._checked |= entered
        allowed, wins = machine.strategy.allowed[self.table], self._steps >= 0
        has_input = functools.reduce(np.bitwise_or, np.moveaxis(allowed, -1, 0)) != 0
        if (odd := fresh & (wins != has_input)).any():
            cell = self._model.space.name(int(odd.argmax()))
            yield (
                f"The winning cell {cell} has no input."
                if wins.flat[odd.argmax()]
                else f"The losing cell {cell} has an input."
            )
        numbers = np.flatnonzero(self._off_settled_tiles(fresh & wins, allowed)).astype(np.int32)
        unknown = np.packbits(np.arange(8 * allowed.shape[-1]) >= machine.actions, bitorder="little")
        if any((fresh & (allowed[..., k] & unknown[k] != 0)).any() for k in np.flatnonzero(unknown)):
            yield "The controller allows an input that it does not have."
            return
        lengths = np.repeat(np.array(machine.holds, np.int32), len(machine.inputs))
        pairs = allowed_pairs(numbers, self._in_doubt(numbers, allowed))
        parts = ((sources, actions, self._model.table.boxes(sources, actions)) for sources, actions in pairs)

        def check(part: tuple[Integers, Integers, Integers]) -> Mask:
            sources, actions, boxes = part
            return self._broken(self._steps.take(sources), lengths.take(actions), boxes)

        for (sources, actions, _), broken in in_threads(check, parts):
            if broken.any():
                source, action = sources[broken.argmax()], actions[broken.argmax()]
                pair = f"input {action % len(machine.inputs)} in cell {self._model.space.name(source)}"
                if machine.holds != (1,):
                    pair += f" for {lengths[action]} periods"
                yield f"The controller allows {pair}, which can break its promise."

    def _off_settled_tiles(self, cells: Mask, allowed: Choices) -> Mask:
        """The `cells`, less each tile of them that passes as a whole, by one box around all the boxes it allows."""
        table, layout = self._model.table, self._model.table.layout
        if not layout.has_outlines or not (cells & (self._steps == 0)).any():
            return cells
        table.explore(cells, progress=False)
        tiles, counting = (hulls.by_tile(mask, layout) for mask in (cells, cells & (self._steps != 0)))
        numbers = np.flatnonzero(tiles.any(axis=1) & ~counting.any(axis=1))
        boxes = hulls.around_tiles(table, numbers, hulls.by_tile(allowed, layout)[numbers] * tiles[numbers, :, None])
        # With no steps to count, the length of a hold matters only to a monitor, and one period asks most.
        tiles[numbers] &= self._broken(np.zeros(len(numbers), np.int32), 1, boxes)[:, None]
        return hulls.by_cell(tiles, layout)

    def _in_doubt(self, numbers: Integers, allowed: Choices) -> Choices:
        """The cells' allowed actions (P, octets), less those that pass together, by one box around all their boxes."""
        machine, table = self._machine, self._model.table
        left = allowed.reshape(-1, allowed.shape[-1]).take(numbers, axis=0)
        pairs = int(np.bitwise_count(left).sum())
        # A hull reads every action of its cell, so it pays only where many are allowed.
        if not table.layout.stored or pairs <= max(
            _FEW_PAIRS, len(numbers) * (len(machine.holds) + machine.actions / 8)
        ):
            return left
        around, lengths = table.hulls(numbers, allowed), np.repeat(machine.holds, len(machine.inputs))
        steps = self._steps.take(numbers)
        for place, periods in enumerate(machine.holds):
            passes = ~self._broken(steps, periods, around[..., place, :])
            left &= ~(passes[:, None] * np.packbits(lengths == periods, bitorder="little"))
        return left

    def _broken(self, steps: Integers, periods: Integers | int, boxes: Integers) -> Mask:
        """Which `boxes` (blocks, 2, n, P) are disabled, may fail to come nearer, or may stray on the way."""
        periodic, stays = self._model.space.periodic, self._cells.afterwards is not None
        broken = (boxes[:, 1, 0] == 0).any(axis=0)
        if broken.any():
            boxes[:, 1] = np.maximum(boxes[:, 1], 1)  # an empty box has no maximum
        end, *paths = boxes
        limit = np.where(steps > 0, steps - periods, 0 if stays else self._most)
        keeps_mode = self._machine.strategy.watches is None or np.equal(periods, 1)  # `watched_faults` has the others
        broken |= keeps_mode & exceeds(self._ranks, periodic, end, np.minimum(limit, self._most))
        for path in paths:
            broken |= exceeds(self._zones, periodic, path, np.where((steps == 0) & stays, _STAYING, _FREE))
        return broken

    @functools.cached_property
    def _zones(self) -> Integers:
        zones = np.where(self._cells.corridor, _FREE, _FORBIDDEN)
        if self._cells.afterwards is not None:
            zones[self._cells.afterwards] = _STAYING
        return zones
