"""Integer arithmetic on the state. It is real arithmetic only as long as nothing wraps around."""

import math

import numpy as np

from jaxsym.programs.expression import Graph

_DEEPEST = 8
_SMALL = ("lt", "le", "eq", "and", "or", "not", "finite", "isnan", "sign")


def arithmetic(g: Graph, name: str, a: int, b: int) -> int:
    """Written so that outward rounding cannot blur an exact result."""
    if name == "div":
        return g("trunc", g("div", g("add", a, g("mul", g.constant(0.5), g("sign", a))), b))
    if name == "rem":
        return g("rint", g("sub", a, g("mul", b, arithmetic(g, "div", a, b))))
    return g("rint", g(name, a, b))


def within_range(g: Graph, dtype: np.dtype, name: int) -> int:
    """The same where it fits the signed `dtype`, and undefined elsewhere."""
    limit = 2.0 ** (8 * dtype.itemsize - 1)
    if all(abs(end) < limit / 2 for end in _span(g, name, _DEEPEST)):
        return name
    return g("where", g("lt", g("abs", name), g.constant(limit)), name, g.constant(math.nan))


def _span(g: Graph, name: int, depth: int) -> tuple[float, float]:
    """Bounds, up to rounding, that the form of an expression shows wherever it is defined."""
    op, args, detail = g.nodes[name]
    ends = np.array([-np.inf, np.inf])
    if op in _SMALL:
        ends = np.array([-1, 1])
    elif op in ("constant", "table"):
        ends = np.array(g.table[detail] if op == "table" else [detail])
    elif op == "lookup" and detail.is_steps:
        ends = detail.terms[0]
    elif depth and op in ("rint", "trunc", "floor", "neg", "abs", "add", "sub", "mul", "min", "max", "where"):
        spans = [np.array(_span(g, arg, depth - 1)) for arg in (args[1:] if op == "where" else args)]
        a, b = spans[0], spans[-1]
        with np.errstate(all="ignore"):
            rules = {"neg": -a, "abs": np.append(abs(a), 0), "add": a + b, "sub": a - b[::-1], "mul": np.outer(a, b)}
        rules |= {"min": np.minimum(a, b), "max": np.maximum(a, b), "where": np.append(a, b)}
        ends = rules.get(op, a + np.array([-1, 1]))
    lo, hi = float(ends.min()), float(ends.max())
    return (lo, hi) if lo <= hi else (-math.inf, math.inf)
