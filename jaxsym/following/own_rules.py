"""The functions of NumPy, `math` and Python that a namesake in JAX cannot stand in for."""

import functools
import math
import operator
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from jaxsym.following.frames import as_truth, may_be_caught
from jaxsym.following.record import Entries, dtype_of, known, same
from jaxsym.following.values import (
    Kind,
    Value,
    alike,
    apply,
    as_dtype,
    as_python,
    entries_of,
    has_unknown,
    is_number,
    kind_of,
    plain,
    wrap,
)
from jaxsym.following.ways import current, refuse

Function = Callable[..., object]
Order = Literal["K", "A", "C", "F"]  # of an array in memory
Moving = Callable[..., Entries]  # a function that only moves entries


def rule_for(function: Function, args: Sequence[object], named: Mapping[str, object]) -> Function | None:
    """What to call in place of `function`, if anything."""
    if id(function) in _KEEPING_MEMORY and args and isinstance(args[0], Value):
        return _KEEPING_MEMORY[id(function)]
    if id(function) in _ALWAYS:
        return _ALWAYS[id(function)]
    if not has_unknown((tuple(args), dict(named))):
        return None
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc) and function.__name__ == "reduce":
        return functools.partial(_reduce, owner)
    return _FOR_UNKNOWNS.get(id(function))


def _numpy(function: Function, *args: object, **named: object) -> object:
    """Through NumPy's own dispatch, which hands any call with a `Value` to us."""
    return function(*(Value(entries_of(a), Kind.NUMPY) if isinstance(a, list | tuple) else a for a in args), **named)


# NumPy


def _array(
    value: object, dtype: object = None, *, copy: bool | None = True, order: Order = "K", ndmin: int = 0, **_: object
) -> object:
    entries = entries_of(value)
    if plain(dtype) not in (None, object):
        entries = current().record.cast(entries, as_dtype(dtype))
    copy = copy or kind_of(value) == Kind.JAX or None
    return wrap(np.array(entries, copy=copy, order=order, ndmin=ndmin), Kind.NUMPY)


def _rearranged(function: Moving, array: object, *args: object, **named: object) -> object:
    """NumPy moves the entries itself, and gives a view where it would in a plain call."""
    result = function(entries_of(array), *map(plain, args), **named)
    return [wrap(part, Kind.NUMPY) for part in result] if isinstance(result, list) else wrap(result, Kind.NUMPY)


def _at_least(function: Moving, *arrays: object) -> object:
    results = tuple(_rearranged(function, array) for array in arrays)
    return results[0] if len(results) == 1 else results


def _stacked(function: Moving, arrays: Iterable[object], *args: object, **named: object) -> object:
    return wrap(function(alike([entries_of(array) for array in arrays]), *args, **named), Kind.NUMPY)


def _of_shape(function: Function, array: object, *args: object, **named: object) -> object:
    """For a function that reads only the shape and the type."""
    result = function(entries_of(array)["value"], *map(plain, args), **{k: plain(v) for k, v in named.items()})
    return _mutable(result) if isinstance(result, np.ndarray) else result


def _mutable(array: np.ndarray) -> object:
    return array if array.dtype == object else wrap(known(array), Kind.NUMPY)


def _empty(shape: int | Sequence[int], dtype: object = float, **_: object) -> object:
    """Zeros, since every way must start from the same numbers."""
    return _mutable(np.zeros(shape, as_dtype(dtype)))


def _full(shape: object, fill_value: object, dtype: object = None) -> object:
    return _array(Value(np.broadcast_to(entries_of(fill_value), np.asarray(shape).tolist()), Kind.NUMPY), dtype)


def _full_like(array: object, fill_value: object, dtype: object = None) -> object:
    entries = entries_of(array)
    return _full(entries.shape, fill_value, dtype or dtype_of(entries))


def _clip(a: object, a_min: object = None, a_max: object = None, out: object = None, **ends: object) -> object:
    lo, hi = ends.get("min", a_min), ends.get("max", a_max)
    raised = a if lo is None else _numpy(np.maximum, a, lo)
    return _numpy(np.minimum, raised, np.inf if hi is None else hi, **({} if out is None else {"out": out}))


def _select(condlist: Sequence[object], choicelist: Sequence[object], default: object = 0) -> object:
    """As a chain of `where`, so that each condition guards its choice."""
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _numpy(np.where, condition, choice, default)
    return default


def _piecewise(x: object, condlist: Sequence[object], funclist: Sequence[object]) -> object:
    if isinstance(condlist, Value) and condlist.ndim == entries_of(x).ndim:  # one condition needs no list
        condlist = [condlist]
    values = [part(x) if callable(part) else part for part in funclist]
    default = values.pop() if len(values) > len(condlist) else 0
    return _array(_select(condlist[::-1], values[::-1], default), dtype_of(entries_of(x)))


def _reduce(ufunc: np.ufunc, array: object, axis: int = 0) -> object:
    rows = np.moveaxis(entries_of(array), axis, 0)
    rows = current().record.cast(rows, ufunc.reduce(np.ones(1, dtype_of(rows))).dtype)  # truth values add as integers
    return functools.reduce(ufunc, (wrap(row, Kind.NUMPY) for row in rows))


def _vectorize(function: Function, otypes: Sequence[object] | None = None) -> Function:
    def mapped(*arrays: object, **named: object) -> object:
        operands = np.broadcast_arrays(*map(entries_of, arrays))
        rows = zip(*(operand.flat for operand in operands))
        results = [function(*(wrap(single, Kind.PYTHON) for single in row), **named) for row in rows]
        dtype = otypes[0] if otypes else dtype_of(entries_of(results[0]))  # NumPy's rule
        return _array(Value(entries_of(results).reshape(operands[0].shape), Kind.NUMPY), dtype)

    return mapped


def _interp(x: object, xp: object, fp: object, *args: object, **named: object) -> object:
    """If the last knot is given twice, NumPy takes the second height there, and JAX the first."""
    points, knots, heights = (Value(entries_of(a), Kind.NUMPY) for a in (x, xp, fp))
    found = wrap(entries_of(apply(jnp.interp, points, knots, heights, *args, **named)), Kind.NUMPY)
    if len(knots) < 2 or not same(knots.entries[-2:-1], knots.entries[-1:]):
        return found
    return apply(np.where, apply(np.equal, points, knots[-1]), heights[-1], found)


def _copy_to(destination: Value, source: object) -> None:
    destination[...] = source


def _fill_diagonal(matrix: Value, value: object) -> None:
    matrix[np.diag_indices(min(matrix.shape))] = value


# math and Python


def _math(function: Function, dtype: type, fails: Function | None, *args: object) -> object:
    numbers = [as_python(arg, float) for arg in args]
    if fails is not None and may_be_caught() and fails(*numbers):
        raise OverflowError("math range error") if function is np.exp else ValueError("math domain error")
    # Elsewhere the result is NaN, and undefined just as the plain call is.
    result = as_python(function(*numbers), dtype)
    return as_truth(result) if dtype is bool else result


def _special(name: str, x: object) -> object:
    return wrap(current().record.apply(getattr(jax.scipy.special, name), entries_of(x)), Kind.PYTHON)


def _is_close(a: Value, b: Value, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> object:
    allowed = np.maximum(rel_tol * np.maximum(np.abs(a), np.abs(b)), abs_tol)
    return as_truth(as_python(np.abs(np.subtract(a, b)) <= allowed, bool))


def _extreme(function: Function, ufunc: np.ufunc, *args: object, **named: object) -> object:
    """Of numbers, `min` and `max` need no `if`."""
    items = list(args[0]) if len(args) == 1 else list(args)  # type: ignore[call-overload]
    if named or not has_unknown(items) or not all(is_number(item) for item in items):
        return function(items, **named)
    return wrap(entries_of(functools.reduce(ufunc, items)), max(map(kind_of, items)))


def type_of(*args: object) -> object:
    if len(args) != 1:
        refuse("makes a class with `type`", "Use a `class` statement.")
    (value,) = args
    if not isinstance(value, Value):
        return type(value)
    if value.kind == Kind.JAX or value.ndim:
        return jax.Array if value.kind == Kind.JAX else np.ndarray
    return type(value.dtype.type().item()) if value.kind == Kind.PYTHON else value.dtype.type


def _is_instance(value: object, kinds: type | tuple[type, ...]) -> bool:
    originals = plain(kinds)
    return issubclass(type_of(value), originals) if isinstance(value, Value) else isinstance(value, originals)  # type: ignore[arg-type]


def _rules(rule: Function, module: object, names: str) -> dict[object, Function]:
    return {getattr(module, name): functools.partial(rule, getattr(module, name)) for name in names.split()}


def _math_rules() -> dict[object, Function]:
    namesakes = "sin cos tan sinh cosh tanh exp exp2 expm1 sqrt cbrt log2 log10 log1p fabs copysign fmod"
    namesakes += " degrees radians"
    real: dict[str, Function] = {name: getattr(np, name) for name in namesakes.split()}
    real |= {name: getattr(np, f"arc{name[1:]}") for name in "asin acos atan atan2 asinh acosh atanh".split()}
    real |= {name: functools.partial(_special, name) for name in ("erf", "erfc", "gamma")}
    real |= {
        "lgamma": functools.partial(_special, "gammaln"),
        "pow": np.power,
        "log": lambda x, *base: np.log(x) / np.log(base[0]) if base else np.log(x),
        "hypot": lambda *sides: functools.reduce(np.hypot, sides[1:], abs(sides[0])),
        "remainder": lambda a, b: a - b * np.rint(a / b),
    }
    failing: dict[str, Function] = {
        "exp": lambda x: x > math.log(sys.float_info.max),
        "sqrt": lambda x: x < 0,
        **dict.fromkeys(("log", "log2", "log10"), lambda *numbers: any(x <= 0 for x in numbers)),
        **dict.fromkeys(("asin", "acos"), lambda x: abs(x) > 1),
        "log1p": lambda x: x <= -1,
        "acosh": lambda x: x < 1,
        "atanh": lambda x: abs(x) >= 1,
        "pow": lambda x, y: (x < 0 and y % 1 != 0) or (y < 0 and x == 0),
        **dict.fromkeys(("fmod", "remainder"), lambda _, y: y == 0),
    }
    rules = {name: functools.partial(_math, function, float, failing.get(name)) for name, function in real.items()}
    for names, dtype in ("floor ceil trunc", int), ("isnan isinf isfinite", bool):
        rules |= {name: functools.partial(_math, getattr(np, name), dtype, None) for name in names.split()}
    return {getattr(math, name): rule for name, rule in rules.items()} | {
        math.isclose: _is_close,
        math.dist: lambda p, q: rules["hypot"](*map(operator.sub, p, q)),
    }


def _by_identity(rules: Mapping[object, Function]) -> dict[int, Function]:
    return {id(function): rule for function, rule in rules.items()}


# These may return a view, so they are followed for known arrays too.
_KEEPING_MEMORY = _by_identity(
    {
        **_rules(_rearranged, np, "reshape ravel transpose squeeze swapaxes moveaxis expand_dims broadcast_to copy"),
        **_rules(_rearranged, np, "flip fliplr flipud diagonal split array_split hsplit vsplit roll tile"),
        **_rules(_at_least, np, "atleast_1d atleast_2d"),
        **_rules(_of_shape, np, "shape ndim size zeros_like ones_like iscomplexobj isrealobj"),
        **dict.fromkeys((np.asarray, np.asanyarray), functools.partial(_array, copy=None)),
        np.ascontiguousarray: functools.partial(_array, copy=None, order="C", ndmin=1),
        np.array: _array,
        np.empty_like: functools.partial(_of_shape, np.zeros_like),
        np.isscalar: lambda value: not value.ndim,
    }
)
_ALWAYS = _by_identity(
    {
        np.empty: _empty,
        np.vectorize: _vectorize,
        min: functools.partial(_extreme, min, np.minimum),
        max: functools.partial(_extreme, max, np.maximum),
        math.fsum: lambda terms: sum(terms, 0.0),
        math.prod: math.prod,
        isinstance: _is_instance,
        hasattr: lambda value, name: hasattr(type_of(value) if isinstance(value, Value) else value, name),
        type: type_of,
    }
)
_FOR_UNKNOWNS = _KEEPING_MEMORY | _by_identity(
    {
        **_rules(_stacked, np, "concatenate stack hstack vstack column_stack"),
        **{kind: functools.partial(_array, dtype=kind) for kind in (np.float64, np.float32, np.int64, np.int32)},
        **{kind: functools.partial(as_python, dtype=kind) for kind in (float, int)},
        **_math_rules(),
        np.append: lambda arr, values, axis=None: _stacked(np.concatenate, [arr, values], axis=axis),
        np.full: _full,
        np.full_like: _full_like,
        np.clip: _clip,
        np.interp: _interp,
        np.select: _select,
        np.piecewise: _piecewise,
        np.copyto: _copy_to,
        np.fill_diagonal: _fill_diagonal,
    }
)
