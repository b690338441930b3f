"""What the tests so far say of the next one. After `x < 0` has held, no way has `x > 1`."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsym.following.record import Entries, Record, dtype_of, entry, is_known

_LESS, _EQUAL, _MORE = "<", "=", ">"
_TESTS: dict[object, str] = {
    jnp.less: "<",
    jnp.less_equal: "<=",
    jnp.equal: "=",
    jnp.greater_equal: "=>",
    jnp.greater: ">",
}
_MIRRORED = str.maketrans("<>", "><")
# These give a number for any numbers.
_TOTAL = ("given", jnp.add, jnp.subtract, jnp.multiply, jnp.negative, jnp.absolute, jnp.sin, jnp.cos)


class Comparison(NamedTuple):
    """That a term stands to a number in one of the `orders`. For two unknown sides, the term is their difference."""

    sides: tuple[Entries, ...]  # those that are unknown
    orders: str
    number: float

    @property
    def term(self) -> Hashable:
        return tuple(int(side["name"]) for side in self.sides)


def comparison(record: Record, condition: Entries) -> Comparison | None:
    origin = record.origin(condition)
    if origin is None or origin[0].kind not in _TESTS:
        return None
    step, place = origin
    orders = _TESTS[step.kind]
    a, b = (entry(np.broadcast_to(side, step.results[0].shape), place) for side in step.operands)
    if dtype_of(a) != dtype_of(b) or dtype_of(a) not in (np.float64, np.int64):
        return None
    if a["name"] < b["name"]:
        a, b, orders = b, a, orders.translate(_MIRRORED)
    if is_known(a) or not abs(b["value"]) < 2**53:
        return None
    return Comparison((a,) if is_known(b) else (a, b), orders, float(b["value"]))


def may_be_nan(record: Record, entries: Entries) -> bool:
    seen: set[int] = set()
    waiting = [entries]
    while waiting:
        operand = waiting.pop()
        if not np.isfinite(operand["value"]).all():
            return True
        for number in {record.sources[name].step for name in operand["name"].flat if name} - seen:
            seen.add(number)
            step = record.steps[number]
            if step.kind not in _TOTAL:
                return True
            waiting += step.operands
    return False


class Range(NamedTuple):
    """The floats that a term can still be, unless it is NaN."""

    lo: float = -math.inf
    hi: float = math.inf
    holes: frozenset[float] = frozenset()
    is_number: bool = False  # a comparison has held, which none does for NaN

    @property
    def is_empty(self) -> bool:
        return self.lo > self.hi

    def after(self, test: Comparison, holds: bool) -> "Range":
        orders = [order for order in (_LESS, _EQUAL, _MORE) if (order in test.orders) == holds]
        lo = self.lo if _LESS in orders else max(self.lo, test.number)
        hi = self.hi if _MORE in orders else min(self.hi, test.number)
        holes = self.holes if _EQUAL in orders else self.holes | {test.number}
        while lo in holes:
            lo = math.nextafter(lo, math.inf)
        while hi in holes:
            hi = math.nextafter(hi, -math.inf)
        return Range(lo, hi, holes, self.is_number or holds)
