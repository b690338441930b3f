"""States just either side of a program's switches: its tests, kinks and knots, and the ends of its domain.

A branch may be too narrow for random points to hit, but it begins at a switch.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsym._types import Array, Floats, Integers, Shape
from jaxsym.programs.expression import STEPS
from jaxsym.programs.guards import PARTIAL
from jaxsym.programs.leaves import RULES, Leaves
from jaxsym.programs.pieces import Pieces

_MOST_CROSSINGS, _MOST_OF_A_SWITCH, _MOST_KNOTS = 256, 16, 32
_PARTS = 32  # of a segment, in each round of the search


def near_switches(leaves: Leaves, x: Floats, fixed: Shape, rounds: int) -> tuple[Integers, Floats]:
    """Numbers of points, and for each a new state. Each round comes `_PARTS` times nearer to the switches.

    The `fixed` entries of a state keep their values.
    """
    every, ends = np.arange(len(x)), np.roll(x, 1, axis=0)
    ends[:, fixed] = x[:, fixed]
    sides = _sides(leaves.moved(every, np.stack([x, ends])))
    switches, points = np.nonzero(sides[:, 0] != sides[:, 1])
    # Every switch gets one crossing before any gets a second.
    turns = np.arange(len(points)) - np.searchsorted(switches, switches)
    kept = np.argsort(turns, kind="stable")[: min(_MOST_CROSSINGS, np.count_nonzero(turns < _MOST_OF_A_SWITCH))]
    switches, points = switches[kept], points[kept]

    def along(shares: Floats) -> Floats:
        return x[points] + np.clip(shares, 0, 1)[..., None] * (ends - x)[points]

    start, width = np.zeros(len(points)), 1.0
    for _ in range(rounds if len(points) else 0):
        width /= _PARTS
        found = _sides(leaves.moved(points, along(start + width * np.arange(_PARTS + 1)[:, None])))
        own = found[switches, :, np.arange(len(points))]
        start = start + width * ((own != own[:, :1]).argmax(axis=1) - 1)
    either_side = along(np.stack([start - width, start + 2 * width]))  # and no nearer, where rounding would decide
    return np.repeat(points, 2), np.swapaxes(either_side, 0, 1).reshape(-1, x.shape[1])


def _sides(leaves: Leaves) -> Floats:
    """(switches, ...): for each switch, a number that changes where it is crossed."""
    sides: list[Array] = []

    def noting(op: str) -> Callable[..., Array]:
        def rule(*operands: Array) -> Array:
            result = RULES[op](*operands)
            sides.extend(_sides_of(op, operands, result))
            return result

        return rule

    leaves.outputs({op: noting(op) for op in RULES})
    shape = leaves.states[0].shape
    return np.reshape([np.broadcast_to(side, shape) for side in sides], (-1, *shape))


def _sides_of(op: str, operands: Sequence[Array], result: Array) -> list[Array]:
    if isinstance(table := operands[-1], Pieces):
        pairs = zip(operands, table.knots)
        return [a > float(knot) for a, knots in pairs for knot in knots[:: len(knots) // _MOST_KNOTS + 1]]
    if op in STEPS:
        return [np.nan_to_num(result)]
    if op in ("abs", "max", "min"):
        return [operands[0] > (0 if op == "abs" else operands[1])]
    return [np.isnan(result)] if op in PARTIAL else []
