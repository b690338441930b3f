"""A scalar program at some points, run by NumPy."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsym._arrays import on_host
from jaxsym._types import Array, Floats, Integers
from jaxsym.programs.evaluation import run
from jaxsym.programs.expression import Program
from jaxsym.programs.pieces import TABLE_OPS
from jaxsym.programs.points import POINT_OPS

RULES: Mapping[str, Callable[..., Array]] = {
    **POINT_OPS,
    **TABLE_OPS,
    "dot": lambda *args: np.asarray(sum(weight * value for weight, value in zip(args[-1], args[:-1]))),
}


class Leaves(NamedTuple):
    """A scalar program, with the values (P,) of its leaves at some points. The first `states` are the entries of x."""

    program: Program
    states: Sequence[Floats]
    rows: Sequence[Floats]

    def moved(self, points: Integers, x: Floats) -> "Leaves":
        """At some of the points, with other values (..., n) of x. Those may have more leading axes."""
        others = [state[points] for state in self.states[x.shape[-1] :]]
        return Leaves(self.program, [*np.moveaxis(x, -1, 0), *others], [row[points] for row in self.rows])

    def outputs(self, rules: Mapping[str, Callable[..., Array]] = RULES) -> list[Array]:
        states: Sequence[Array] = self.states
        with on_host():
            return run(self.program, lambda _: rules, states, self.rows, np.asarray)
