"""Prices: for each cell and action, an upper bound on the cost that is paid at the samples of its hold."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym._arrays import on_host
from jaxsym._runtime import float64, host_memory
from jaxsym._types import Floats, Integers, Mask
from jaxsym.abstraction.admissible import LimitNumbers, Limits
from jaxsym.abstraction.interface import Block
from jaxsym.abstraction.model import Model
from jaxsym.bounds.trials import Checked, Points
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.evaluation import enclose
from jaxsym.enclosures.signs import HOST_OPS
from jaxsym.following.call import call
from jaxsym.geometry.sets import SLACK
from jaxsym.plants.system import Function
from jaxsym.programs.arguments import check_order
from jaxsym.programs.expression import Program

_PAIRS_AT_ONCE = 2**18
_BYTES_A_PAIR = 32  # a price, and its copies on the way to the devices


def as_cost(cost: Function, x: jax.Array, u: jax.Array) -> jax.Array:
    """`cost(x, u)` as a vector of one number."""
    try:
        value = jnp.asarray(call("cost", cost, x, u))
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        raise TypeError(f"cost must be a function cost(x, u) of the state and the input ({error}).") from None
    if value.size != 1 or jnp.iscomplexobj(value):
        raise ValueError(f"cost must return one real number, not {value.dtype} of shape {value.shape}. Sum its parts.")
    return value.reshape(1).astype(x.dtype)


def prices(model: Model, cost: Function, cells: Mask) -> Floats:
    """(*shape, A), valid in `cells`; or (1, ..., 1, A) if the state does not matter. Undefined costs are infinite."""
    grid, actions, numbers = model.space.cells, model.table.layout.actions, np.flatnonzero(cells)
    with float64():
        tariff = _Tariff(model, cost)
        if not numbers.size:
            return np.full((*[1] * grid.ndim, actions), np.inf)
        if tariff.reads_state:
            _refuse_too_many(grid.size * actions)
            table = np.full((*grid.shape, actions), np.inf)
            bulk = 1 if model.law is None else 1 + model.law.program.cost // 64  # a network keeps whole layers alive
            size = min(max(1, _PAIRS_AT_ONCE // (actions * bulk)), 1 << len(numbers).bit_length())
            for start in range(0, len(numbers), size):
                batch = np.resize(numbers[start : start + size], size)  # batches of one size share their code
                table.reshape(-1, actions)[batch] = tariff.of(batch)
        else:
            table = tariff.of(numbers[:1]).reshape(*[1] * grid.ndim, actions)
    if not tariff.was_defined:
        raise ValueError(
            "cost is undefined or infinite somewhere in every cell, under every input. "
            "Check its roots, logarithms and divisions."
        )
    return table


def sum_above(a: Floats, b: Floats) -> Floats:
    """`a + b`, rounded upward."""
    with on_host():
        return np.asarray(HOST_OPS["add"](iv.point(a), iv.point(b)).hi)


def _multiple_above(count: int, x: Floats) -> Floats:
    """`count * x`, rounded upward. A product with a power of two is exact."""
    with on_host():
        return functools.reduce(sum_above, [x * 2.0**bit for bit in range(count.bit_length()) if count >> bit & 1])


def _refuse_too_many(pairs: int) -> None:
    need, have = _BYTES_A_PAIR * pairs, host_memory() // 2
    if need > have:
        raise _checks.TooLargeError(
            f"A cost that depends on the state has a price for each of {pairs:,} pairs. That needs about "
            f"{_checks.in_bytes(need)} of memory, and {_checks.in_bytes(have)} is available. Use fewer cells, inputs "
            "or holds, or a cost of the input alone."
        )


class _Tariff:
    """The user's function as it is now, on a model's cells."""

    def __init__(self, model: Model, cost: Function) -> None:
        self._model, law = model, model.law
        inputs, slack = model.inputs, model.input_slack
        self._grid = model.space.extended
        points = Points.on(self._grid, inputs, slack, law)
        self._law: Program | None = None
        self._commands: iv.Interval | None = None
        if law is not None:  # every channel is then a range, which the law gives
            inputs, slack = np.zeros((len(inputs), law.channels)), np.ones(law.channels)
            self._law, self._commands = law.program, iv.point(law.table[..., None])
        check_order("cost", cost, "x, u")
        traced = Checked.of("cost", cost, functools.partial(as_cost, cost), points, inputs, slack)
        self._cost, self._numbers = Limits.of(traced, self._grid, model.measurement_error, inputs, slack)
        self.reads_state = law is not None or any(self._cost.reads)
        self.was_defined = False

    def of(self, numbers: Integers) -> Floats:
        """(P, A), for cells by their row-major numbers."""
        model, count = self._model, len(self._model.inputs)
        cells = np.array(np.unravel_index(numbers, model.space.shape))[-model.grid.ndim :, None].repeat(count, axis=1)
        self._refuse_negative(cells)
        at_start = self._on_boxes(cells, np.ones_like(cells))
        self.was_defined |= bool(np.isfinite(at_start).any())
        by_hold, paid, samples = [], at_start, 1
        for place, length in enumerate(model.holds):
            if length > 1:
                later = self._on_paths(numbers, place) if self.reads_state else at_start
                # The first samples are those of the shorter hold, whose path is smaller, unless that is disabled.
                paid = np.minimum(
                    sum_above(paid, _multiple_above(length - samples, later)),
                    sum_above(at_start, _multiple_above(length - 1, later)),
                )
            by_hold.append(paid)
            samples = length
        return np.concatenate(by_hold).T

    def _on_paths(self, numbers: Integers, place: int) -> Floats:
        """(M, P): the most that one later sample of the hold at this place can cost."""
        count = len(self._model.inputs)
        actions = np.repeat(place * count + np.arange(count), len(numbers))
        boxes = self._model.table.boxes(np.tile(numbers, count), actions)[Block.PATH]
        first, width = boxes.reshape(2, -1, count, len(numbers))[:, -self._grid.ndim :].astype(np.intp)
        enabled = width[0] > 0
        return np.where(enabled, self._on_boxes(np.where(enabled, first, 0), np.maximum(width, 1)), np.inf)

    def _on_boxes(self, first: Integers, width: Integers) -> Floats:
        """(M, P): the most that one sample can cost, if it is measured in the index boxes (n, M, P)."""
        lo, hi = self._corners(first, width)
        slack = SLACK * np.nan_to_num(hi - lo, posinf=0)
        highest = self._highest(lo - slack, hi + slack, self._model.measurement_error)
        return np.where(highest > 0, np.maximum(highest, iv.tiny(np.float64)), 0)  # XLA would flush a subnormal

    def _refuse_negative(self, cells: Integers) -> None:
        """Tried at the centres, since a cell's enclosure can reach below 0 where the cost does not."""
        inner = self._model.grid  # an outer cell has no centre, so it is tried at its face
        corners = np.array(self._corners(cells, np.ones_like(cells)))
        centres = corners.clip(inner.lo[:, None, None], inner.hi[:, None, None]).mean(axis=0)
        values = self._highest(centres, centres, np.zeros(len(cells)))
        if (values < 0).any():
            choice, cell = np.unravel_index(values.argmin(), values.shape)
            given = f"{'u' if self._law is None else 'the command'} = {_checks.listed(self._model.inputs[choice])}"
            raise ValueError(
                f"cost must be at least 0, but is {values.min():.3g} at x = {_checks.listed(centres[:, choice, cell])}"
                f", {given}. Add a constant, or use jnp.maximum(..., 0)."
            )

    def _corners(self, first: Integers, width: Integers) -> tuple[Floats, Floats]:
        lo, hi = np.empty((2, *first.shape))
        for i, axis in enumerate(self._grid.axes):
            turns, last = np.divmod(first[i] + width[i] - 1, axis.cells)  # a periodic box can go round
            period = axis.hi - axis.lo if axis.periodic else 0
            lo[i], hi[i] = axis.faces[0][first[i]], axis.faces[1][last] + turns * period
        return lo, hi

    def _highest(self, lo: Floats, hi: Floats, error: Floats) -> Floats:
        return np.asarray(_highest(self._cost, self._law, self._numbers, self._commands, iv.Interval(lo, hi), error))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _highest(
    cost: Limits,
    law: Program | None,
    numbers: LimitNumbers,
    commands: iv.Interval | None,
    boxes: iv.Interval,
    error: jax.Array,
) -> jax.Array:
    """On boxes (n, M, P) of measured states. The law reads those, and the cost reads the true state."""
    measured = [iv.Interval(lo, hi) for lo, hi in zip(*boxes)]
    if law is not None and commands is not None:
        read = [numbers.listed[i].span(x) if i in numbers.listed else x for i, x in enumerate(measured)]
        numbers = numbers._replace(inputs=enclose(law, read, commands, keep_signs=True))
    true = [iv.outward(x.lo - size, x.hi + size) for x, size in zip(measured, error)]
    ends = [jnp.where(value.lo <= value.hi, value.hi, jnp.inf) for value in cost.values(numbers, true)]
    return jnp.broadcast_to(functools.reduce(jnp.maximum, ends), boxes.lo.shape[1:])
