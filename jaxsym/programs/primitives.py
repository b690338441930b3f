"""What each JAX primitive means, as scalar expressions."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
from jax.extend import core
from jax.lax import DotDimensionNumbers

from jaxsym.programs import integers
from jaxsym.programs.expression import Graph

ACCUMULATES = {
    "scatter-add": ("add", 0.0),
    "scatter-sub": ("sub", 0.0),
    "scatter-mul": ("mul", 1.0),
    "scatter-min": ("min", math.inf),
    "scatter-max": ("max", -math.inf),
}
# Primitives that rearrange entries, and which of their operands are indices.
MOVES = {
    **dict.fromkeys("broadcast_in_dim reshape squeeze slice concatenate transpose rev pad".split(), slice(0)),
    **dict.fromkeys("stack unstack split tile copy stop_gradient device_put optimization_barrier".split(), slice(0)),
    **dict.fromkeys(["gather", "scatter", *ACCUMULATES], slice(1, 2)),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
SAME = {
    *"add sub mul neg square abs max min sqrt cbrt exp expm1 log log1p sin cos tan asin acos atan".split(),
    *"atan2 sinh cosh tanh asinh acosh atanh logistic erf sign floor lt le eq".split(),
}
# Each result is one of the operands or small, so these neither round nor wrap around in any type.
_EXACT = "select_n max min clamp sign argmax argmin reduce_max reduce_min cummax cummin".split()


class Refused(Exception):
    """Says which operation has no scalar meaning here."""


def aval_of(atom: core.Var | core.Literal) -> jax.core.ShapedArray:
    """The shape and dtype of an equation's operand or result."""
    return cast(jax.core.ShapedArray, atom.aval)


def each(function: Callable[..., int], *arrays: np.ndarray | int) -> np.ndarray:
    entries = np.broadcast(*arrays)
    results = [function(*values) for values in zip(*entries.iters)]
    return np.array(results, int).reshape(entries.shape)


def rearrange(eqn: core.JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
    """The commonest cases go through NumPy, which needs no compilation."""
    name, params, shape = eqn.primitive.name, eqn.params, aval_of(eqn.outvars[0]).shape
    if name == "broadcast_in_dim":
        added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(args[0], added), shape)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [args[0].reshape(shape)]
    if name == "slice":
        strides = params["strides"] or itertools.repeat(1)
        return [args[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "concatenate":
        return [np.concatenate(args, params["dimension"])]
    if name == "stack":
        return [np.stack(args, params["axis"])]
    results = eqn.primitive.bind(*args, **params)
    return list(results) if eqn.primitive.multiple_results else [results]


def is_modelled(dtype: np.dtype) -> bool:
    """Whether arithmetic in this type is read as real arithmetic."""
    return dtype in (np.float64, np.float32, np.int64, np.int32, np.bool_)


def check_arithmetic(eqn: core.JaxprEqn) -> None:
    result = aval_of(eqn.outvars[0]).dtype
    if not is_modelled(result) and eqn.primitive.name not in _EXACT:
        danger = "can wrap around" if result.kind in "iu" else "rounds coarsely"
        raise Refused(f"{result} arithmetic, which {danger} (`{eqn.primitive.name}`)")


def unwrapped(g: Graph, eqn: core.JaxprEqn, names: np.ndarray) -> np.ndarray:
    """The results of `eqn`, undefined wherever they are too large for their integer type."""
    result = aval_of(eqn.outvars[0]).dtype
    if result.kind != "i" or eqn.primitive.name in (*_EXACT, "rem"):
        return names
    return each(functools.partial(integers.within_range, g, result), names)


def apply(g: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
    check_arithmetic(eqn)
    return unwrapped(g, eqn, _in_real_arithmetic(g, eqn, args))


def _in_real_arithmetic(g: Graph, eqn: core.JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
    name, params = eqn.primitive.name, eqn.params
    source, result = aval_of(eqn.invars[0]).dtype, aval_of(eqn.outvars[0]).dtype
    if name in ("argmax", "argmin") and is_modelled(result):
        return np.apply_along_axis(functools.partial(_first_best, g, name[3:]), params["axes"][0], args[0])
    if name == "select_n":
        return select(g, args[0], args[1:], source == np.bool_)
    if name == "dot_general":
        sums = _dot(g, args[0], args[1], params["dimension_numbers"])
        return each(functools.partial(g, "lt"), g.constant(0.5), sums) if result.kind == "b" else sums
    if name.startswith(("reduce_", "cum")):
        op = name.removeprefix("reduce_").removeprefix("cum")
        op = {"sum": "add", "prod": "mul"}.get(op, op)
        if op in ("add", "mul", "max", "min") or (op in ("and", "or") and source == np.bool_):
            if "axis" in params:
                return _running(g, op, args[0], params["axis"], params["reverse"])
            return _reduce(g, op, args[0], params["axes"])
    return each(_elementwise(g, eqn, np.dtype(source), np.dtype(result)), *args)


def _elementwise(g: Graph, eqn: core.JaxprEqn, source: np.dtype, result: np.dtype) -> Callable[..., int]:
    name, params = eqn.primitive.name, eqn.params

    def power(a: int, b: int) -> int:
        exponent = g.value(b)
        whole = exponent is not None and abs(exponent) <= 1000 and exponent == int(exponent)
        return g.power(a, int(exponent or 0)) if whole else g("pow", a, b)

    def round_half_away(a: int) -> int:
        return g("mul", g("sign", a), g("floor", g("add", g("abs", a), g.constant(0.5))))

    def polynomial(a: int, *rising: int) -> int:
        return functools.reduce(lambda total, term: g("add", g("mul", total, a), term), reversed(rising))

    if result.kind == "i" and name in ("add", "sub", "mul", "div", "rem"):
        return functools.partial(integers.arithmetic, g, name)
    if name == "mul":
        return lambda a, b: g("mul", g.factor(a), g.factor(b))
    if name in SAME:
        return functools.partial(g, name)
    if name == "convert_element_type":
        if result.kind == "b":
            return lambda a: g("not", g("eq", a, g.zero))
        if result.kind == "i":
            return int if source.kind in "iub" else functools.partial(g, "trunc")
        if result in (np.float32, np.float64):
            return int
    if name in ("and", "or", "not") and source.kind == "b":
        return functools.partial(g, name)
    if name in ("sinpi", "cospi", "tanpi"):
        return lambda a: g(name.removesuffix("pi"), g("mul", g.constant(math.pi), a))
    if name in ("asinpi", "acospi", "atanpi", "atan2pi"):
        return lambda *args: g("div", g(name.removesuffix("pi"), *args), g.constant(math.pi))
    rules: dict[str, Callable[..., int]] = {
        "add_any": functools.partial(g, "add"),
        "div": lambda a, b: _divide(g, a, g.factor(b)),
        "rem": lambda a, b: g("sub", a, g("mul", b, g("trunc", g("div", a, b)))),
        "pow": power,
        "integer_pow": lambda a: g.power(a, params["y"]),
        "rsqrt": lambda a: g("div", g.one, g("sqrt", a)),
        "exp2": lambda a: g("pow", g.constant(2), a),
        "exp2m1": lambda a: g("expm1", g("mul", g.constant(math.log(2)), a)),
        "log2": lambda a: g("div", g("log", a), g.constant(math.log(2))),
        "log2p1": lambda a: g("div", g("log1p", a), g.constant(math.log(2))),
        "one_minus_square": lambda a: g("sub", g.one, g("square", a)),
        "polynomial": polynomial,
        **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: g("add", g("mul", a, b), c)),
        "erfc": lambda a: g("sub", g.one, g("erf", a)),
        "clamp": lambda lo, a, hi: g("min", g("max", a, lo), hi),
        "ceil": lambda a: g("neg", g("floor", g("neg", a))),
        "round": lambda a: g("rint", a) if int(params["rounding_method"]) else round_half_away(a),
        "gt": lambda a, b: g("lt", b, a),
        "ge": lambda a, b: g("le", b, a),
        "ne": lambda a, b: g("isnan", a) if a == b else g("not", g("eq", a, b)),
        "is_finite": functools.partial(g, "finite"),
        **({"xor": lambda a, b: g("not", g("eq", a, b))} if source.kind == "b" else {}),
    }
    if result.kind == "i" and name in ("polynomial", "one_minus_square"):
        return lambda *args: g("rint", rules[name](*args))
    if name not in rules:
        raise Refused(f"the operation `{name}`")
    return rules[name]


def _first_best(g: Graph, op: str, line: np.ndarray) -> int:
    best, place = line[0], g.zero
    for k, entry in enumerate(line[1:], 1):
        better = g("lt", best, entry) if op == "max" else g("lt", entry, best)
        best, place = g(op, best, entry), g("where", better, g.constant(k), place)
    return place


def _divide(g: Graph, a: int, b: int) -> int:
    """A quotient. One of softmax's form is rewritten with each operand once, or its interval would explode."""

    def leaves(name: int, op: str) -> list[int]:
        return [leaf for arg in g.nodes[name].args for leaf in leaves(arg, op)] if g.nodes[name].op == op else [name]

    parts = leaves(b, "add") if g.nodes[a].op == "exp" and a != b else []
    if a not in parts or any(g.nodes[part].op != "exp" for part in parts):
        return g("div", a, b)
    ratios, cancelled, kept = [], set(), {g.constant(-math.inf)}
    for part in parts:
        (top,), (bottom,) = g.nodes[part].args, g.nodes[a].args
        if g.nodes[top].op == g.nodes[bottom].op == "sub" and g.nodes[top].args[1] == g.nodes[bottom].args[1]:
            (top, shift), bottom = g.nodes[top].args, g.nodes[bottom].args[0]
            cancelled.add(shift)
        (cancelled if part == a else kept).update((top, bottom))
        ratios.append(g.one if part == a else g("exp", g("sub", top, bottom)))
    # The usual shift is the largest of the exponents, which stay, and show by themselves where it is undefined.
    lost = [term for term in cancelled if any(map(g.may_be_undefined, set(leaves(term, "max")) - kept))]
    return g.undefined_with(g("div", g.one, g.reduce("add", ratios)), sorted(lost))


def select(g: Graph, which: np.ndarray, cases: Sequence[np.ndarray], boolean: bool) -> np.ndarray:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = which if boolean else each(functools.partial(g, "lt"), g.constant(number - 0.5), which)
        result = each(g.where, chosen, case, result)
    return result


def _running(g: Graph, op: str, array: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    step = -1 if reverse else 1

    def along(line: np.ndarray) -> list[int]:
        return list(itertools.accumulate(line[::step], functools.partial(g, op)))[::step]

    return np.apply_along_axis(along, axis, array)


def _reduce(g: Graph, op: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    array = np.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
    kept = array.shape[: array.ndim - len(axes)]
    return np.array([g.reduce(op, array[index].flat) for index in np.ndindex(kept)], int).reshape(kept)


def _dot(g: Graph, a: np.ndarray, b: np.ndarray, numbers: DotDimensionNumbers) -> np.ndarray:
    def arrange(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        return array.transpose(*batch, *free, *summed)

    (summed_a, summed_b), (batch_a, batch_b) = numbers
    a, b = arrange(a, summed_a, batch_a), arrange(b, summed_b, batch_b)
    batch, end_a, end_b = len(batch_a), a.ndim - len(summed_a), b.ndim - len(summed_b)
    a, b = (
        np.expand_dims(a, tuple(range(end_a, end_a + end_b - batch))),
        np.expand_dims(b, tuple(range(batch, end_a))),
    )
    products = each(lambda left, right: g("mul", g.factor(left), g.factor(right)), a, b)
    return _reduce(g, "add", products, range(end_a + end_b - batch, products.ndim))
