"""Whose code a function or a class is, which decides whether it is followed."""

import abc
import functools
import sys
import types

import numpy as np

_JAX = ("jax", "jaxlib", "jaxsym", "flax", "equinox", "haiku")
# What these libraries do with known numbers is left to them.
_LIBRARIES = (*_JAX, *"numpy scipy math cmath pandas sympy mpmath matplotlib torch casadi numba".split())
_CURVES = ("numpy.polynomial", "scipy.interpolate")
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


def is_standard(thing: object) -> bool:
    """Python's own library needs no help, but for `math`."""
    return _is_standard(_package(thing))


def is_users(thing: object) -> bool:
    return _package(thing) not in _LIBRARIES and not is_standard(thing)


def can_be_copied(kind: type) -> bool:
    """Whether a class is all written in Python, and is the user's or one of the curves of NumPy and SciPy."""
    if type(kind) not in (type, abc.ABCMeta) or not kind.__flags__ & _HEAP_TYPE or is_jax(kind):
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
