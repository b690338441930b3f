"""The operations of a scalar program, on ordinary floating-point arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def pinned(tree: Any) -> Any:
    """The same values, computed once.

    XLA copies a chain of cheap operations into every result that needs it, however long the chain, but
    it stores the outcome of a division. This one is by 1, which only the last stage of compilation sees.
    """
    return jax.tree.map(lambda x: x / lax.select(x == x, lax.full_like(x, 1), lax.full_like(x, 2)), tree)


def wave(x: Any, cosine: bool) -> tuple[Any, Any]:
    """The sine or cosine of `x`, and the number of the stretch between extrema that `x` is on.

    The function rises on even stretches. XLA calls the C library for each float64 sine, and this
    polynomial vectorises. Its error is a few roundings of `abs(x)`, or of `1 + abs(x)` for the cosine.
    """
    stretch = jnp.floor(x * (1 / math.pi) + (1.0 if cosine else 0.5))
    rest = x - (stretch - 0.5 if cosine else stretch) * math.pi
    # Horner's rule on pairs of terms: half as long a chain of dependent operations.
    square = rest * rest
    fourth = square * square
    series = _SINE_SERIES[: 11 if x.dtype == np.float64 else 7]
    total = series[-1]
    for k in range(len(series) - 3, -1, -2):
        total = total * fourth + (series[k] + series[k + 1] * square)
    return pinned(jnp.where(is_even(stretch), rest, -rest) * total), stretch


def is_even(whole: Any) -> Any:
    return jnp.floor(whole * 0.5) == whole * 0.5


def _log1p(x: Any) -> Any:
    """XLA's own is off by more than 100 roundings near -0.41."""
    return jnp.where(jnp.abs(x) > 0.25, jnp.log(1 + x), jnp.log1p(x))


def _number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args).astype(args[0].dtype)


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return jnp.where(condition != 0, then, otherwise)


POINT_OPS: dict[str, Callable[..., Any]] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "neg": jnp.negative,
    "square": jnp.square,
    "ipow": lax.integer_pow,
    "pow": jnp.power,
    "abs": jnp.abs,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "floor_at_zero": lambda x: x,
    "sqrt": jnp.sqrt,
    "cbrt": jnp.cbrt,
    "exp": jnp.exp,
    "expm1": jnp.expm1,
    "log": jnp.log,
    "log1p": _log1p,
    "sin": lambda x: wave(x, cosine=False)[0],
    "cos": lambda x: wave(x, cosine=True)[0],
    "tan": jnp.tan,
    "asin": jnp.arcsin,
    "acos": jnp.arccos,
    "atan": jnp.arctan,
    "atan2": jnp.arctan2,
    # XLA's own sinh and cosh lose a digit or three for large arguments.
    "sinh": lambda x: (jnp.expm1(x) - jnp.expm1(-x)) / 2,
    "cosh": lambda x: (jnp.exp(x) + jnp.exp(-x)) / 2,
    "tanh": jnp.tanh,
    "asinh": jnp.arcsinh,
    "acosh": jnp.arccosh,
    "atanh": lambda x: (_log1p(x) - _log1p(-x)) / 2,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "softplus": lambda x: jnp.maximum(x, 0) + _log1p(jnp.exp(-jnp.abs(x))),
    "erf": lax.erf,
    "sign": jnp.sign,
    "floor": jnp.floor,
    "trunc": jnp.trunc,
    "rint": jnp.rint,
    "lt": _number(jnp.less),
    "le": _number(jnp.less_equal),
    "eq": _number(jnp.equal),
    "finite": _number(jnp.isfinite),
    "isnan": _number(jnp.isnan),
    "and": jnp.minimum,
    "or": jnp.maximum,
    "not": lambda x: 1 - x,
    "where": _choose,
    "join": _choose,
    "guard": jnp.zeros_like,
}
