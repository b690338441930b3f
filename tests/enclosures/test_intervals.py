"""Each interval operation, compiled, against mpmath."""

import functools
import itertools
import math
import operator

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsym._runtime import float64
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.signs import SIGNED_OPS
from jaxsym.programs.points import POINT_OPS

mp.mp.prec = 200
BATCH = 1500  # intervals in each call, so that an operation compiles once for a type


def _exp(x):
    return mp.exp(max(min(x, 1e5), -1e5))  # far beyond any float either way


def _tame(function):
    return lambda x: function(max(min(x, 1e5), -1e5))


def _power(a, b):
    if a == 0:
        return a**b
    return (1 if a > 0 else (-1) ** int(b % 2) if b == int(b) else mp.nan) * _exp(b * mp.log(abs(a)))


@functools.cache
def _sinc_series(order):
    return [(-1) ** ((p + order) // 2) / (mp.factorial(p) * (p + order + 1)) for p in range(order % 2, 60, 2)]


def _sinc(x, order):
    if abs(x) < 1:
        square = x * x
        return x ** (order % 2) * functools.reduce(lambda total, term: total * square + term, _sinc_series(order)[::-1])
    cos, sin = mp.cos_sin(x)
    waves = [sin, cos, -sin, -cos]
    return sum(math.perm(order, k) * (-1) ** k * waves[(order - k) % 4] / x ** (k + 1) for k in range(order + 1))


UNARY = {
    **{
        name: getattr(mp, name)
        for name in "sqrt log log1p sin cos tan asin acos atan asinh acosh atanh sign floor".split()
    },
    **{name: _tame(getattr(mp, name)) for name in "exp expm1 sinh cosh tanh erf".split()},
    "neg": operator.neg,
    "abs": abs,
    "square": lambda x: x * x,
    "cbrt": lambda x: mp.sign(x) * mp.cbrt(abs(x)),
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "softplus": lambda x: max(x, 0) + mp.log1p(_exp(-abs(x))),
    "trunc": lambda x: mp.sign(x) * mp.floor(abs(x)),
    "rint": mp.nint,
    "finite": lambda x: 1,
    "isnan": lambda x: 0,
}
BINARY = {
    "add": lambda a, b: mp.fadd(a, b, exact=True),
    "sub": lambda a, b: mp.fsub(a, b, exact=True),
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": _power,
    "atan2": mp.atan2,
    "max": max,
    "min": min,
    **{name: getattr(operator, name) for name in ("lt", "le", "eq")},
}
# Name: the interval rule, the exact function, and its operand count.
CASES = {
    **{name: (iv.INTERVAL_OPS[name], exact, 1) for name, exact in UNARY.items()},
    **{name: (iv.INTERVAL_OPS[name], exact, 2) for name, exact in BINARY.items()},
    **{f"x**{k}": (functools.partial(iv.integer_power, exponent=k), lambda x, k=k: x**k, 1) for k in (3, 4, 11)},
    **{
        f"sinc {k}": (functools.partial(iv.INTERVAL_OPS["sinc"], order=k), functools.partial(_sinc, order=k), 1)
        for k in (0, 1, 3)
    },
    **{f"signed {name}": (SIGNED_OPS[name], BINARY[name], 2) for name in ("add", "sub", "mul", "div", "pow")},
    **{f"signed {name}": (SIGNED_OPS[name], UNARY[name], 1) for name in ("square", "exp", "log", "sin", "tan")},
    # XLA rewrites these two.
    "(x + 1) - 1": (lambda a: iv.sub(iv.add(a, _number(1, a)), _number(1, a)), lambda x: x, 1),
    "x / -3": (lambda a: iv.div(a, _number(-3, a)), lambda x: x / -3, 1),
    "0.1 * x": (lambda a: iv.mul(_number(0.1, a), a), lambda x: x * mp.mpf(0.1), 1),
    "where": (lambda a, b: iv.INTERVAL_OPS["where"](iv.INTERVAL_OPS["lt"](a, b), a, b), min, 2),
}


def _number(value, like):
    return iv.constant(value, like.lo.dtype.type)


@functools.cache
def compiled(name):
    return jax.jit(CASES[name][0])


def enclosed(name, *operands):
    batch = jax.tree.map(lambda end: np.resize(end, BATCH), operands)
    with float64():
        return [np.asarray(end)[: len(operands[0].lo)] for end in compiled(name)(*batch)]


def check(name, dtype, ends):
    """`ends` is (operands, 2, count). Returns the results' ends."""
    _, exact, arity = CASES[name]
    # As in a program, an end is never subnormal.
    operands = [iv.narrow(*np.sort(pair.astype(dtype), axis=0), dtype) for pair in ends[:arity]]
    lo, hi = enclosed(name, *operands)
    assert lo.dtype == dtype
    for k in np.flatnonzero(lo <= hi):
        boxes = [(float(a.lo[k]), float(a.hi[k])) for a in operands]
        least, most = mp.mpf(float(lo[k])), mp.mpf(float(hi[k]))
        for point in itertools.product(*map(_hard_points, boxes)):
            try:
                value = mp.mpmathify(exact(*point) + 0)
            except ZeroDivisionError:
                value = mp.nan
            assert isinstance(value, mp.mpf) and not mp.isnan(value), f"undefined at {point}, yet bounded"
            assert least <= value <= most, (boxes, point, lo[k], hi[k])
    return lo, hi


@functools.cache
def _hard_points(box):
    lo, hi = map(mp.mpf, box)
    first = mp.ceil(lo / (mp.pi / 2)) if abs(lo) < 1e30 else 0
    return {
        x for x in (lo, hi, (lo + hi) / 2, mp.mpf(0), *((first + k) * mp.pi / 2 for k in range(4))) if lo <= x <= hi
    }


@pytest.mark.parametrize("each", [60, pytest.param(BATCH // 5, marks=pytest.mark.slow)])  # of five kinds
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_contains_the_exact_value(name, dtype, each):
    rng, info, count = np.random.default_rng(0), np.finfo(dtype), each if CASES[name][2] == 1 else each // 3
    special = [
        0,
        0.4142,
        0.41,
        1,
        2,
        3,
        0.5,
        np.pi / 2,
        np.pi,
        1e6 * np.pi,
        88,
        709,
        info.max,
        info.tiny,
        1 - info.eps,
        1 + info.eps,
    ]
    kinds = [
        rng.uniform(0, 1, (2, count)),
        rng.uniform(0, 12, (2, count)),
        10 ** rng.uniform(-8, 8, (2, count)),
        10 ** rng.uniform(np.log10(info.tiny) - 5, np.log10(info.max) - 1, (2, count)),
        rng.choice(special, (2, count)),
    ]
    start = np.concatenate(kinds, axis=1) * rng.choice([-1, 1], (2, 5 * count))
    near = start * (1 - rng.choice([0, 0, 1e-6, 0.1], start.shape))
    other = np.where(rng.random(start.shape) < 0.3, rng.permutation(start, axis=1), near)
    lo, hi = check(name, dtype, np.stack([start, other], axis=1))
    assert np.isfinite([lo, hi]).all(axis=0).mean() > 0.15, "an interval that is always undefined proves nothing"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=10)
@given(data=st.data())
def test_contains_the_exact_value_on_drawn_intervals(dtype, data):
    floats = st.floats(allow_nan=False, allow_infinity=False, width=np.finfo(dtype).bits)
    ends = np.reshape(data.draw(st.lists(floats, min_size=4, max_size=4)), (2, 2, 1))
    for name in CASES:
        check(name, dtype, ends)


@pytest.mark.parametrize("name", UNARY)
def test_a_point_gives_a_narrow_interval(name):
    x = 1.3 if name == "acosh" else 0.3
    lo, hi = check(name, np.float64, np.full((1, 2, 1), x))
    assert hi - lo < 1e-13


def test_every_operation_is_covered():
    structural = {"ipow", "sinc", "and", "or", "not", "join", "guard"}  # see test_tracing.py
    assert set(iv.INTERVAL_OPS) == set(POINT_OPS) and set(iv.INTERVAL_OPS) - structural <= set(CASES)


@pytest.mark.parametrize("name", sorted(set(UNARY) - {"finite", "isnan"}))
def test_undefined_spreads(name):
    lo, hi = enclosed(name, iv.Interval(np.array([np.nan, 0.5]), np.array([0.5, np.nan])))
    assert not (lo <= hi).any()
