"""A call of NumPy, SciPy, JAX or a built-in function, with values that may be unknown."""

import importlib
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym.following import own_rules
from jaxsym.following.record import dtype_of, known
from jaxsym.following.values import (
    JAX_HELPERS,
    NUMERIC,
    Borrowed,
    Kind,
    Value,
    entries_of,
    has_unknown,
    is_simple_ufunc,
    kind_of,
    map_parts,
    plain,
    refuse_compiled,
    wrap,
)
from jaxsym.following.ways import current, refuse
from jaxsym.programs.origins import is_jax, module_of

Function = Callable[..., object]
# Modules whose functions have namesakes in JAX that mean the same.
_TWINS = {
    "numpy": "jax.numpy",
    "numpy.linalg": "jax.numpy.linalg",
    "scipy.special": "jax.scipy.special",
    "scipy.linalg": "jax.scipy.linalg",
}
_OF_SEQUENCES = ("block", "multi_dot", "cho_solve", "lu_solve")
_SIZES = ("axis", "axes", "shape", "reps", "pad_width")


def call_library(function: Function, args: Sequence[object], named: Mapping[str, object]) -> object:
    given, rule = (tuple(args), dict(named)), own_rules.rule_for(function, args, named)
    if current().record.is_tracing:  # this is a branch or a loop body that JAX runs, on values of its own
        return _directly(function, *given)
    if rule is not None:
        return rule(*args, **named)
    if not has_unknown(given):
        with jax.ensure_compile_time_eval():
            result = _directly(function, *given)
        return named["out"] if isinstance(named.get("out"), Value) else seen(result)
    if is_jax(function):
        return _through_jax(function, *given, Kind.JAX)
    twin = twin_of(function)
    if twin is None:
        _refuse_unknown(function)
    if "out" in named:
        return _into(function, *given)
    if is_simple_ufunc(function):
        return _entry_by_entry(cast(np.ufunc, function), twin, *given)
    if named.get("copy") is False or any(value for name, value in named.items() if name.startswith("overwrite")):
        refuse(f"lets `{function.__name__}` change an array in place", "Assign its result instead.")
    arrays = tuple(arg if function.__name__ in _OF_SEQUENCES else _as_array(arg) for arg in args)
    keywords = {name: value if name in _SIZES else _as_array(value) for name, value in named.items()}
    return _through_jax(twin, arrays, keywords, Kind.NUMPY)


def twin_of(function: object) -> Function | None:
    name = getattr(function, "__name__", "")
    for theirs, ours in _TWINS.items():
        if getattr(sys.modules.get(theirs), name, None) is function:
            return getattr(importlib.import_module(ours), name, None)
    return None


def seen(result: object) -> object:
    """What a library returned, as the followed function gets it."""
    if isinstance(result, jax.Array) and jnp.issubdtype(result.dtype, jax.dtypes.extended):
        return result
    if isinstance(result, jax.Array):
        return wrap(entries_of(result), Kind.JAX)
    if type(result) is np.ndarray and result.dtype.kind in NUMERIC:
        return wrap(known(result), Kind.NUMPY)
    if callable(result) and not isinstance(result, type | Borrowed) and is_jax(result):
        return lambda *args, **named: call_library(result, args, named)
    return map_parts(seen, result)


def _directly(function: Function, args: tuple[object, ...], named: dict[str, object]) -> object:
    return function(*map(plain, args), **{name: plain(value) for name, value in named.items()})


def _as_array(value: object) -> object:
    """JAX takes no list where NumPy would make an array of it."""
    return Value(entries_of(value), Kind.NUMPY) if isinstance(value, list | tuple | range) else value


def _entry_by_entry(ufunc: np.ufunc, twin: Function, args: tuple[object, ...], named: dict[str, object]) -> object:
    """NumPy chooses the types, since JAX's rules differ."""
    if named or len(args) != ufunc.nin:
        refuse(f"passes further arguments to `{ufunc.__name__}`", "Leave them out, or name `out=` and `where=`.")
    record, operands = current().record, [entries_of(arg) for arg in args]
    types = [
        {"i": int, "f": float}.get(dtype.kind, dtype) if kind_of(arg) == Kind.PYTHON else dtype
        for arg, dtype in zip(args, map(dtype_of, operands))
    ]
    if all(kind_of(arg) == Kind.PYTHON for arg in args):
        types = list(map(dtype_of, operands))
    *wanted, result = ufunc.resolve_dtypes((*types, None))
    if ufunc is np.power and not has_unknown(args[1]) and operands[1].shape == () and operands[1]["value"] == 2:
        twin, operands, wanted = jnp.square, operands[:1], wanted[:1]
    elif ufunc is np.power and result.kind == "i" and not (operands[1]["value"] > 0).all():
        wanted, result = [np.dtype(float)] * 2, np.dtype(float)  # as Python's 2 ** -1
    return wrap(record.cast(record.apply(twin, *map(record.cast, operands, wanted)), result), Kind.NUMPY)


def _into(function: Function, args: tuple[object, ...], named: dict[str, object]) -> object:
    out, mask = named.pop("out"), named.pop("where", True) if isinstance(function, np.ufunc) else True
    out = out[0] if isinstance(out, tuple) else out
    result = call_library(function, args, named)
    if out is None:
        return result
    if isinstance(out, np.ndarray):
        refuse("fills an array that came from compiled code", "Make a new array: write `a = a + b` for `a += b`.")
    result = result if mask is True else call_library(np.where, (mask, result, out), {})
    if isinstance(out, Value) and out.ndim:
        out[...] = result
        return out
    return result


def _through_jax(function: Function, args: tuple[object, ...], named: dict[str, object], kind: Kind) -> object:
    leaves, tree = jax.tree.flatten((args, named))
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, Value)]
    fixed = [None if isinstance(leaf, Value) else plain(leaf) for leaf in leaves]

    def operation(*arrays: jax.Array) -> object:
        filled = dict(zip(places, arrays))
        these, keywords = jax.tree.unflatten(tree, [filled.get(k, leaf) for k, leaf in enumerate(fixed)])
        return function(*these, **keywords)

    try:
        step = current().record.step(operation, [leaves[k].entries for k in places], _kind(function, tree, fixed))
    except Exception as error:
        name = getattr(function, "__name__", type(function).__name__)
        refuse(f"calls `{name}` in a way that JAX cannot trace", f"JAX says: {str(error).splitlines()[0]:.300}")
    kind = leaves[0].kind if function in JAX_HELPERS and isinstance(leaves[0], Value) else kind
    return jax.tree.unflatten(step.tree, [wrap(result.copy(), kind) for result in step.results])


def _kind(function: Function, tree: jax.tree_util.PyTreeDef, fixed: list[object]) -> Hashable:
    """Other calls share the step only if it can depend on nothing but its arguments."""
    homes = jnp, jnp.linalg, jax.nn, jax.lax
    is_pure = function in JAX_HELPERS or any(
        getattr(h, getattr(function, "__name__", ""), 0) is function for h in homes
    )
    if is_pure and all(leaf is None or isinstance(leaf, int | float | str | np.generic) for leaf in fixed):
        return function, tree, repr(fixed)
    return current().moment()


def _refuse_unknown(function: Function) -> NoReturn:
    if "random" in module_of(function):
        refuse("draws random numbers", "Leave them out, and declare their range as a disturbance or as uncertain.")
    refuse_compiled(getattr(function, "__name__", type(function).__name__))
