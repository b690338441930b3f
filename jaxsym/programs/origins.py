"""Whose code a function or a class is, and what it can reach. That decides how it is traced and checked."""

import abc
import contextlib
import functools
import itertools
import sys
import types
import typing
from collections.abc import Callable, Iterator

import jax
import numpy as np

_JAX = ("jax", "jaxlib", "jaxsym", "flax", "equinox", "haiku")
# What these libraries do with known numbers is left to them.
_LIBRARIES = (*_JAX, *"numpy scipy math cmath pandas sympy mpmath matplotlib torch casadi numba".split())
_CURVES = ("numpy.polynomial", "scipy.interpolate")
_METACLASSES = (type, abc.ABCMeta, type(typing.Protocol))
_MOST_REACHED = 10_000
_HEAP_TYPE = 1 << 9  # the flag of a class that can have been written in Python


def module_of(thing: object) -> str:
    """That of a function's code, whatever `functools.wraps` says; or of a class, an object or a method's owner."""
    if isinstance(thing, types.FunctionType):
        return str(thing.__globals__.get("__name__", ""))
    if isinstance(thing, types.ModuleType):
        return thing.__name__
    if isinstance(thing, types.MethodType | types.BuiltinFunctionType) and thing.__self__ is not None:
        return module_of(thing.__self__)
    return str((thing if isinstance(thing, type) else type(thing)).__module__)


def is_jax(thing: object) -> bool:
    owner = thing.__self__ if isinstance(thing, types.MethodType) else thing
    kinds = (owner if isinstance(owner, type) else type(owner)).__mro__
    return any(_package(part) in _JAX for part in (owner, *kinds))


def is_written_for_jax(thing: object) -> bool:
    """Of our own things, a plant or a controller is, and a set or a grid is not."""
    return is_jax(thing) and (_package(thing) != "jaxsym" or callable(thing))


def takes_tracers(function: object) -> bool:
    """Whether JAX can trace a call: of its own function, or of one of NumPy's that only calls an array's method."""
    name = getattr(function, "__name__", "")
    return is_jax(function) or (hasattr(jax.Array, name) and getattr(np, name, None) is function)


def names_jax(function: object) -> bool:
    """Whether a function's lines, or those of the user's functions that they name, use JAX."""
    return any(map(is_written_for_jax, _reached(function, _named_by)))


def arrays_of(function: object) -> list[np.ndarray]:
    """The NumPy arrays that a function may write to: through its names, and the objects that those stand for."""
    reached = itertools.islice(_reached(function, lambda thing: _named_by(thing) + _held_by(thing)), _MOST_REACHED)
    return [a for a in reached if isinstance(a, np.ndarray) and a.flags.writeable and a.dtype.kind in "iuf"]


def _reached(start: object, onward: Callable[[object], list[object]]) -> Iterator[object]:
    seen, found = {id(start)}, [start]
    for thing in found:
        yield thing
        new = {id(other): other for other in onward(thing) if id(other) not in seen}
        seen.update(new)
        found += new.values()


def _held_by(thing: object) -> list[object]:
    if isinstance(thing, dict | list | tuple):
        return list(thing.values() if isinstance(thing, dict) else thing)
    if isinstance(thing, types.MethodType):
        return [thing.__self__]
    if is_users(thing) or isinstance(thing, types.SimpleNamespace):
        return [type(thing), *getattr(thing, "__dict__", {}).values()]
    return []


def _named_by(thing: object) -> list[object]:
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, types.MethodType):
        return [thing.__func__]
    if not isinstance(thing, types.FunctionType):
        return [type(thing).__call__] if callable(thing) and can_be_copied(type(thing)) else []
    if not is_users(thing):
        return []
    named, codes = [*(thing.__defaults__ or ())], [thing.__code__]
    for code in codes:
        codes += (inner for inner in code.co_consts if isinstance(inner, types.CodeType))
        named += map(thing.__globals__.get, code.co_names)
    for cell in thing.__closure__ or ():
        with contextlib.suppress(ValueError):  # the variable has no value yet
            named.append(cell.cell_contents)
    return named


def is_standard(thing: object) -> bool:
    """Python's own library needs no help, but for `math`."""
    return _is_standard(_package(thing))


def is_users(thing: object) -> bool:
    return _package(thing) not in _LIBRARIES and not is_standard(thing)


def can_be_copied(kind: type) -> bool:
    """Whether a class is all written in Python, and is the user's or one of the curves of NumPy and SciPy."""
    if type(kind) not in _METACLASSES or not kind.__flags__ & _HEAP_TYPE or is_jax(kind):
        return False
    compiled = {base for base in kind.__mro__ if not base.__flags__ & _HEAP_TYPE}
    if not compiled <= {object, tuple, list, dict} or isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType):
        return False
    return is_users(kind) or module_of(kind).startswith(_CURVES) or kind is np.poly1d


def _package(thing: object) -> str:
    return module_of(thing).partition(".")[0]


@functools.cache
def _is_standard(package: str) -> bool:
    if package not in sys.stdlib_module_names or package in _LIBRARIES:
        return False
    file = getattr(sys.modules.get(package), "__file__", None)  # a user's file may have the name of a standard one
    return file is None or file.startswith(sys.base_prefix)
