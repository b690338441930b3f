"""Whether a device's arithmetic is as accurate as `Validated` assumes: each interval operation, on hard numbers."""

import decimal
import functools
import itertools
import math
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import jax
import numpy as np

from jaxsym._runtime import Placement, float64
from jaxsym.checks import exact
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import INTERVAL_OPS, Interval


class Operation(NamedTuple):
    rule: Callable[..., Interval]
    truth: Callable[..., Decimal]
    operands: int = 1

    def enclose(self, ends: jax.Array) -> Interval:
        """`ends` is (2 operands, 2 ends, count)."""
        return self.rule(*(Interval(lo, hi) for lo, hi in ends[: self.operands]))


class Verdict(NamedTuple):
    values: int  # true values that were compared with their enclosures
    faults: list[str]  # the first of each operation that has one


def _number(value: float, like: Interval) -> Interval:
    return iv.constant(value, like.lo.dtype.type)


def _choice(a: Interval, b: Interval) -> Interval:
    """The lesser of the two, by way of each logical operation."""
    less, ops = INTERVAL_OPS["lt"](a, b), INTERVAL_OPS
    return ops["where"](ops["or"](less, ops["and"](less, ops["not"](less))), a, b)


def _of_root(name: str) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: INTERVAL_OPS[name](INTERVAL_OPS["sqrt"](a), b)


OPERATIONS = {
    **{name: Operation(INTERVAL_OPS[name], truth) for name, truth in exact.UNARY.items()},
    **{name: Operation(INTERVAL_OPS[name], truth, 2) for name, truth in exact.BINARY.items()},
    **{
        f"ipow {k}": Operation(
            functools.partial(iv.integer_power, exponent=k), functools.partial(exact.CONTEXT.power, b=k)
        )
        for k in (3, 4, 11)
    },
    **{
        f"sinc {k}": Operation(functools.partial(INTERVAL_OPS["sinc"], order=k), functools.partial(exact.sinc, order=k))
        for k in (0, 3)
    },
    "where": Operation(_choice, min, 2),
    # What is undefined must stay so, and a device's own maximum and minimum drop a NaN.
    "max of a root": Operation(_of_root("max"), lambda x, y: max(x.sqrt(), y) if x >= 0 else x.sqrt(), 2),
    "min of a root": Operation(_of_root("min"), lambda x, y: min(x.sqrt(), y) if x >= 0 else x.sqrt(), 2),
    # A compiler may rewrite these.
    "(x + 1) - 1": Operation(lambda a: iv.sub(iv.add(a, _number(1, a)), _number(1, a)), lambda x: x),
    "x / -3": Operation(lambda a: iv.div(a, _number(-3, a)), lambda x: x / -3),
    "x * y - x": Operation(lambda a, b: iv.sub(iv.mul(a, b), a), lambda x, y: x * y - x, 2),
}


def check_arithmetic(dtype: type, operations: dict[str, Operation] = OPERATIONS) -> Verdict:
    """Run the operations on JAX's default device. Each result must hold the true values at its operands' ends."""
    ends = _hard_intervals(dtype)
    with float64():
        usual = jax.jit(lambda both: [op.enclose(both) for op in operations.values()])
        results = [jax.device_get(code(ends)) for code in (usual, Placement.of(None).quickly(usual, static=0))]
    values, faults = 0, []
    with decimal.localcontext(exact.CONTEXT):
        for (name, operation), *ways in zip(operations.items(), *results):
            # Each way of compiling must hold them, so their common part must.
            lo, hi = np.fmax(*(way.lo for way in ways)), np.fmin(*(way.hi for way in ways))
            truth, misses = functools.cache(operation.truth), []
            defined = np.flatnonzero(np.logical_or(*(way.lo <= way.hi for way in ways)))
            for k in defined:
                for point in itertools.product(*(set(pair.tolist()) for pair in ends[: operation.operands, :, k])):
                    value = truth(*map(Decimal, point))
                    values += 1
                    if not _holds(float(lo[k]), float(hi[k]), value):
                        place = ", ".join(map(repr, point))
                        misses.append(f"{name} at {place} is {value:.20g}, outside [{lo[k]!s}, {hi[k]!s}]")
            faults += misses[:1] if defined.size else [f"{name} gives no result anywhere"]
    return Verdict(values, faults)


def _holds(lo: float, hi: float, value: Decimal) -> bool:
    with decimal.localcontext(prec=35):  # the unary plus rounds to these digits, which the value has right
        return not value.is_nan() and +Decimal(lo) <= +value <= +Decimal(hi)


def _hard_intervals(dtype: type) -> np.ndarray:
    """(2 operands, 2 ends, count): points, which leave the margins no slack, and then wider intervals."""
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    least, most, eps = iv.tiny(dtype), float(limits.max), float(limits.eps)
    # Zeros, poles, ends of domains, and where an exponential or a square leaves the range of floats.
    marks = [0.25, 0.5, 1, 2, math.sqrt(2) - 1, *(k * math.pi / 2 for k in (1, 2, 3, 4, 1001)), math.log(most)]
    marks += [-math.log(least), math.sqrt(least), math.sqrt(most), 1 / least, 1 / eps, 2 * least, most / 2]
    sizes = np.concatenate(
        [
            [0, most],
            np.outer(marks, [1, 1 - eps, 1 + eps, 1 - 40 * eps, 1 + 1e-3]).ravel(),
            np.exp(rng.uniform(math.log(least), math.log(most), 40)),
            np.exp(rng.uniform(-20, 0, 40)),
            *(rng.uniform(0, top, 40) for top in (1, 10, math.log(most))),
        ]
    )
    points = np.concatenate([sizes, -sizes])
    points = np.stack([points, rng.permutation(points)])
    near = rng.uniform(-10, 10, 40)
    points = np.concatenate([points, [near, near * (1 + 2 * eps)]], axis=1)  # for cancellation
    wide = np.sort(rng.choice(points[0], (2, 2, 60)), axis=1)
    return np.concatenate([np.stack([points, points], axis=1), wide], axis=2).astype(dtype)
