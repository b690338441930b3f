"""Input limits that depend on the state: `g(x, u) <= 0` wherever an input is applied."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._types import Array, Floats
from jaxsym.bounds.interface import Setting
from jaxsym.bounds.listed import Listed
from jaxsym.bounds.trials import Checked, Points
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.enclosure import table_of
from jaxsym.enclosures.evaluation import enclose
from jaxsym.following.call import call
from jaxsym.geometry.grid import Grid
from jaxsym.plants.plant import input_ranges
from jaxsym.plants.system import Function
from jaxsym.programs.expression import Program
from jaxsym.programs.lifting import lifted
from jaxsym.programs.points import pinned


def as_limits(g: Function, x: jax.Array, u: jax.Array) -> jax.Array:
    """`g(x, u)` as a vector of numbers."""
    value = call("admissible", g, x, u)
    parts = [jnp.ravel(jnp.asarray(part)) for part in (value if isinstance(value, list | tuple) else [value])]
    if not sum(part.size for part in parts) or any(part.dtype.kind not in "fiu" for part in parts):
        raise ValueError(
            "admissible must return numbers that are at most 0 where the input may be applied, and not truth values. "
            "For `u[0] <= limit`, return `u[0] - limit`."
        )
    return jnp.concatenate(parts).astype(x.dtype)


class LimitNumbers(NamedTuple):
    table: iv.Interval  # (rows, M, 1)
    inputs: iv.Boxes  # (M, 1), for each channel with a slack
    lo: Floats  # (n,): the ends of the grid
    hi: Floats
    error: Floats  # (n,): the measurement error
    listed: dict[int, Listed]  # the finite axes that are read at their values alone


@dataclasses.dataclass(frozen=True)
class Limits:
    """Tests boxes of states against `g`, under every input and all of its slack."""

    program: Program
    reads: tuple[bool, ...]  # for each axis
    periodic: tuple[bool, ...]

    @classmethod
    def prepare(cls, g: Function, setting: Setting) -> tuple["Limits", LimitNumbers]:
        grid, inputs, slack = setting.space.extended, setting.plant.inputs, setting.plant.input_slack
        traced = Checked.of(
            "admissible", g, functools.partial(as_limits, g), Points.on(grid, inputs, slack), inputs, slack
        )
        limits, numbers = cls.of(traced, grid, setting.error, inputs, slack)
        for i in setting.clocks if setting.between_samples else []:
            del numbers.listed[i]
        return limits, numbers

    @classmethod
    def of(
        cls, traced: Checked, grid: Grid, error: Floats, inputs: Floats, slack: Floats
    ) -> tuple["Limits", LimitNumbers]:
        """For any function of `x` and `u` that gives a vector."""
        graph, outputs = traced
        (program,), terms = lifted(graph, outputs)
        ranges = [iv.Interval(lo[:, None], hi[:, None]) for lo, hi in input_ranges(inputs, slack)]
        reads = tuple(any(graph.axes[output] >> i & 1 for output in outputs) for i in range(grid.ndim))
        listed = {i: Listed.of(axis) for i, axis in grid.finite.items()}
        numbers = LimitNumbers(table_of(graph, terms), ranges, grid.lo, grid.hi, error, listed)
        return cls(program, reads, tuple(grid.periodic)), numbers

    def __call__(self, numbers: LimitNumbers, box: iv.Boxes) -> Array:
        """Whether `g` is defined and at most 0 on the whole box."""
        values = self.values(numbers, box)
        return functools.reduce(jnp.logical_and, [(value.lo <= value.hi) & (value.hi <= 0) for value in values])

    def values(self, numbers: LimitNumbers, box: iv.Boxes) -> list[iv.Interval]:
        """Intervals that together hold every entry of `g` on the box."""
        pieces = [self._pieces(numbers, i, x) for i, x in enumerate(box)]
        return [
            value
            for piece in itertools.product(*pieces)
            for value in enclose(self.program, [*piece, *numbers.inputs], numbers.table, keep_signs=True)
        ]

    def _pieces(self, numbers: LimitNumbers, axis: int, x: iv.Interval) -> list[iv.Interval]:
        """The states of `x` that a run can have, with a periodic one wrapped onto the grid."""
        first, last, error = numbers.lo[axis], numbers.hi[axis], numbers.error[axis]
        if not self.reads[axis]:
            return [x]
        if axis in numbers.listed:
            return [numbers.listed[axis].span(x)]
        if not self.periodic[axis]:
            # A state that is measured off the grid gets no input.
            lo, hi = jax.tree.map(
                functools.partial(jnp.where, error > 0),
                iv.outward(first - error, last + error),
                iv.Interval(first, last),
            )
            return [iv.Interval(jnp.clip(x.lo, lo, hi), jnp.clip(x.hi, lo, hi))]
        period = last - first
        doubt = 16 * np.finfo(float).eps * (iv.magnitude(x) + jnp.abs(first) + period)
        turns = pinned(jnp.floor((x.lo - 2 * doubt - first) / period)) * period
        lo, hi = x.lo - turns - doubt, x.hi - turns + doubt
        before_seam = iv.Interval(jnp.clip(lo, first, last), jnp.clip(hi, first, last))
        # If a rounding has miscounted the turns, the whole axis is tested.
        beyond = jnp.where(lo < first, last, jnp.clip(hi - period + doubt, first, last))
        crosses = (lo < first) | (hi >= last)
        return [
            before_seam,
            jax.tree.map(functools.partial(jnp.where, crosses), iv.Interval(first, beyond), before_seam),
        ]
