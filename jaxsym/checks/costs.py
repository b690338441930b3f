"""The checks of a machine's bound on the cost: against the model's boxes, and against true runs."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

from jaxsym._runtime import float64
from jaxsym._types import Floats
from jaxsym.abstraction.interface import Block
from jaxsym.abstraction.model import Model
from jaxsym.checks.maxima import box_maxima
from jaxsym.checks.pairs import allowed_pairs
from jaxsym.controllers.machine import Machine
from jaxsym.goals.prices import as_cost, prices, sum_above
from jaxsym.goals.promise import CellSets
from jaxsym.plants.system import Function
from jaxsym.programs.snapshot import in_float64

ROUNDING = 1e-10  # relative: of a run's sum, or between prices that two computers have worked out


def cost_faults(model: Model, machine: Machine, cells: CellSets, leeway: float = 0.0) -> Iterator[str]:
    """Every allowed action must have: its price + the largest bound in its box <= the cell's bound * (1 + leeway)."""
    if cells.cost is None:
        return
    bounds, actions = machine.cost if machine.whole_cost is None else machine.whole_cost, machine.actions
    if bounds is None:
        yield "The specification has a cost, and the controller has no bound on it."
        return
    if not (bounds >= 0).all() or not np.array_equal(np.isfinite(bounds), machine.whole_steps >= 0):
        yield "The controller's cost must be at least 0, and finite just where a cell wins."
        return
    if not np.array_equal(np.asarray(machine.cost), machine.space.own(bounds, machine.packing.rest)):
        yield "The controller's cost is not that of its tables."
    numbers = np.flatnonzero(machine.whole_steps > 0)
    if not numbers.size:
        return
    target = machine.strategy.labelled(machine.strategy.in_target[-1])
    table = prices(model, cells.cost, cells.free & ~target).reshape(-1, actions)
    table = np.broadcast_to(table, (bounds.size, actions))
    allowed = machine.strategy.allowed[0].reshape(bounds.size, -1)
    for sources, choices in allowed_pairs(numbers, allowed[numbers]):
        first, width = model.table.boxes(sources, choices)[Block.END]
        enabled, ahead = width[0] > 0, np.full(len(sources), np.inf)
        ahead[enabled] = box_maxima(bounds, model.space.periodic, first[:, enabled], width[:, enabled])
        broken = ~(sum_above(table[sources, choices], ahead) <= bounds.take(sources) * (1 + leeway))
        if broken.any():
            cell = model.space.name(sources[broken.argmax()])
            number = choices[broken.argmax()] % len(machine.inputs)
            yield f"The controller allows input {number} in cell {cell}, which can cost more than its bound."


class Meter:
    """What true runs pay."""

    def __init__(self, model: Model, cost: Function) -> None:
        self._grid = model.grid
        function = in_float64("cost", functools.partial(as_cost, cost), model.grid.ndim, model.channels)
        self._cost = jax.jit(jax.vmap(function))

    def paid(self, states: Floats, inputs: Floats, paying: np.ndarray, doubt: Floats) -> Floats:
        """(runs, samples): the total so far of the samples that are `paying`, with the benefit of a `doubt` (n,)."""
        grid, u = self._grid, inputs.reshape(paying.size, -1)
        least = np.full(paying.size, np.inf)  # an undefined cost stays so
        for move in [np.zeros(grid.ndim), *np.diag(doubt), *-np.diag(doubt)]:
            x = grid.wrap(states.reshape(-1, grid.ndim) + move)
            with float64():
                least = np.fmin(least, np.asarray(self._cost(x, u))[:, 0])
        return np.where(paying, least.reshape(paying.shape), 0).cumsum(axis=1)
