"""Copies of the user's functions, objects and arrays, in which `np`, `math` and `float` can take unknown values.

A copy runs the same bytecode with other globals. The originals are never changed: other threads may be using them.
Each way through a function gets copies of its own, so that what one way stores the next does not see.
"""

import abc
import builtins
import collections
import contextlib
import copy
import enum
import functools
import types
import typing
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsym.following import helpers, own_rules
from jaxsym.following.frames import FOLLOWED
from jaxsym.following.libraries import call_library, seen, twin_of
from jaxsym.following.values import Borrowed, Kind, Value, has_unknown, plain
from jaxsym.following.ways import current
from jaxsym.programs import origins

_BUILT_IN = (float, int, min, max, isinstance, hasattr, type)  # the other built-in functions need no help
_NOT_COPIED = ("__dict__", "__weakref__", "__slots__", "__del__", "__init_subclass__", "__abstractmethods__")
_CONTAINERS = (list, tuple, dict, set, frozenset, collections.deque)
_LARGEST_SHARED = 10**5  # entries of an array that is copied whole for the sake of a slice
_UNREAD = "__unread__"


class Copies:
    """`copies(thing)` is `thing` as the followed function sees it. One thing has one copy."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[object, Any]] = {}  # the original is kept, so that its id stays its own
        self._builtins = vars(builtins) | {one.__name__: self._keep(one, _Library(one, self)) for one in _BUILT_IN}
        self._builtins["__import__"] = lambda *args, **named: self(__import__(*args, **named))

    def __call__(self, thing: object) -> Any:
        if thing is None or type(thing) in (float, int, bool, str):
            return thing
        if id(thing) not in self._made:
            self._keep(thing, self._copy(thing))
        return self._made[id(thing)][1]

    def globals(self, originals: dict[str, object]) -> dict[str, object]:
        if id(originals) not in self._made:
            self._keep(originals, _Globals(originals, self, self._builtins))
        return self._made[id(originals)][1]

    def function(self, original: types.FunctionType) -> types.FunctionType:
        cells = original.__closure__ or ()
        new = [(cell, self._keep(cell, types.CellType())) for cell in cells if id(cell) not in self._made]
        closure = tuple(self._made[id(cell)][1] for cell in cells)
        made = types.FunctionType(original.__code__, self.globals(original.__globals__), None, None, closure)
        if id(original) not in self._made:
            self._keep(original, made)  # before what it refers to, which may be itself
        for cell, own in new:
            with contextlib.suppress(ValueError):  # the variable has no value yet
                own.cell_contents = self(cell.cell_contents)
        made.__defaults__, made.__kwdefaults__ = self(original.__defaults__), self(original.__kwdefaults__)
        made.__dict__ = self(vars(original))
        return made

    def _keep(self, original: object, made: Any) -> Any:
        self._made[id(original)] = original, made
        return made

    def _copy(self, thing: Any) -> object:
        is_error = isinstance(thing, type) and issubclass(thing, BaseException)
        if is_error or isinstance(thing, Value | Borrowed | np.generic | enum.EnumType):
            return thing
        if isinstance(thing, np.ndarray | jax.Array):
            return self._array(thing)
        if isinstance(thing, types.BuiltinMethodType) and isinstance(thing.__self__, _CONTAINERS):
            return getattr(self(thing.__self__), thing.__name__)
        if isinstance(thing, types.ModuleType) and not origins.is_standard(thing):
            return _Module(self.globals(vars(thing))) if origins.is_users(thing) else _Library(thing, self)
        if isinstance(thing, types.MethodType) and (owner := self(thing.__self__)) is not thing.__self__:
            return (
                _Library(thing, self)
                if isinstance(owner, Borrowed)
                else types.MethodType(self._member(thing.__func__), owner)
            )
        if type(thing) is functools.partial:
            return functools.partial(self(thing.func), *self(thing.args), **self(thing.keywords))
        if isinstance(thing, np.vectorize):
            return self(np.vectorize)(self(thing.pyfunc), thing.otypes)
        if isinstance(thing, types.FunctionType) and {"dispatch", "registry"} <= set(vars(thing)):  # singledispatch
            choose = vars(thing)["dispatch"]
            return lambda *args, **named: self(choose(own_rules.type_of(args[0])))(*args, **named)
        if hasattr(type(thing), "cache_info"):  # what `lru_cache` remembers is of no use for an unknown
            return self(thing.__wrapped__)
        if isinstance(thing, types.FunctionType) and origins.is_users(thing):
            return helpers.explored_alone(thing, self.function(thing))
        if isinstance(thing, type) and origins.can_be_copied(thing):
            return self._class(thing)
        if origins.can_be_copied(type(thing)) or isinstance(thing, (*_CONTAINERS, types.SimpleNamespace)):
            return self._object(thing)
        if thing is np.r_ or thing is np.c_:
            return _Stacker(np.hstack if thing is np.r_ else np.column_stack, thing)
        return _Library(thing, self) if callable(thing) and not origins.is_standard(thing) else thing

    def _array(self, original: np.ndarray | jax.Array) -> object:
        """A slice of another array is a slice of that one's copy."""
        current().record.uses_jax |= isinstance(original, jax.Array)
        base = getattr(original, "base", None)
        if type(original) is not np.ndarray or type(base) is not np.ndarray or base.dtype != original.dtype:
            return seen(original)
        if not (original.ndim and base.flags.forc and base.size <= _LARGEST_SHARED and isinstance(self(base), Value)):
            return seen(original)
        memory, start = self(base).entries.ravel("K"), (original.ctypes.data - base.ctypes.data) // base.itemsize
        strides = [stride // base.itemsize * memory.itemsize for stride in original.strides]
        return Value(np.ndarray(original.shape, memory.dtype, memory, start * memory.itemsize, strides), Kind.NUMPY)

    def _class(self, original: type) -> type:
        """A class beside the user's, and not below it: theirs would learn of a subclass."""
        bases = [base for base in original.__bases__ if base not in (object, abc.ABC, typing.Generic, typing.Protocol)]
        bases = [self(base) if origins.can_be_copied(base) else base for base in bases]
        if id(original) in self._made:  # a method of a base refers to it
            return self(original)
        made = self._keep(original, types.new_class(original.__name__, tuple(bases) or (_Object,)))
        for name, member in vars(original).items():
            if name not in _NOT_COPIED and not isinstance(member, types.MemberDescriptorType):
                setattr(made, name, self._member(member))
        return made

    def _member(self, member: object) -> Any:
        if isinstance(member, property):
            return property(*map(self._member, (member.fget, member.fset, member.fdel)))
        if isinstance(member, staticmethod | classmethod):
            return type(member)(self._member(member.__func__))
        if isinstance(member, functools.cached_property):
            cached = functools.cached_property(self(member.func))
            cached.attrname = member.attrname
            return cached
        if isinstance(member, types.FunctionType) and not origins.is_users(member):
            return member if origins.is_standard(member) else self.function(member)
        return self(member)

    def _object(self, original: Any) -> object:
        kind = self(type(original)) if origins.can_be_copied(type(original)) else type(original)
        if isinstance(original, frozenset):
            return frozenset(map(self, original))
        if isinstance(original, tuple):
            is_ours = kind is tuple or kind is not type(original)
            return tuple.__new__(kind, map(self, original)) if is_ours else original
        base: Any = next(base for base in (dict, list, object) if isinstance(original, base))
        made = self._keep(original, copy.copy(original) if kind is type(original) else base.__new__(kind))
        if isinstance(original, dict):
            made.clear()
            for key, value in list(original.items()):
                made[self(key)] = self(value)
        elif isinstance(original, list | set | collections.deque):
            made.clear()
            (made.update if isinstance(original, set) else made.extend)(map(self, original))
        fields = _fields(original)
        if type(original).__dictoffset__ and vars(original) is original:  # its keys are its attributes
            made.__dict__ = made
        elif isinstance(made, _Object):
            vars(made).update({**fields, _UNREAD: (fields, self)})
        elif fields:
            vars(made).update({name: self(value) for name, value in fields.items()})
        return made


class _Object:
    """Copies a field when it is first read, since an object can lead to very much that `f` never looks at."""

    def __getattribute__(self, name: str) -> object:
        own, reads_all = object.__getattribute__(self, "__dict__"), name in ("__dict__", "__reduce_ex__")
        unread, copies = (own.pop if reads_all else own.get)(_UNREAD, ({}, None))
        for field in list(unread) if reads_all else unread.keys() & {name}:
            if own.get(field) is (original := unread.pop(field)):
                own[field] = copies(original)
        return object.__getattribute__(self, name)


class _Globals(dict[str, object]):
    """Copies a global when it is first read."""

    def __init__(self, originals: dict[str, object], copies: Copies, built_in: dict[str, object]) -> None:
        super().__init__({name: originals[name] for name in ("__name__", "__package__") if name in originals})
        self.update({"__builtins__": built_in, FOLLOWED: True})
        self._originals, self._copies = originals, copies

    def __missing__(self, name: str) -> object:
        self[name] = self._copies(self._originals[name])
        return self[name]

    def get(self, name: str, default: object = None) -> object:
        return self[name] if name in self or name in self._originals else default


class _Module:
    """One of the user's. Its attributes are the globals of its functions."""

    def __init__(self, names: dict[str, object]) -> None:
        self.__dict__ = names

    def __getattr__(self, name: str) -> object:
        try:
            return vars(self)[name]
        except KeyError:
            raise AttributeError(f"The module {self.__name__} has no attribute {name!r}.") from None


class _Library(Borrowed):
    """A module, or something to call, that is not the user's own Python."""

    original: Any

    def __init__(self, original: object, copies: Copies) -> None:
        super().__init__(original)
        self._copies = copies

    def __call__(self, *args: object, **named: object) -> object:
        function, record, is_unknown = self.original, current().record, has_unknown((args, named))
        record.uses_jax |= origins.is_written_for_jax(function)
        record.is_beyond_jax |= is_unknown and not origins.takes_tracers(function)
        if isinstance(function, types.FunctionType) and is_unknown and not record.is_tracing:
            is_covered = origins.is_jax(function) or twin_of(function) or own_rules.rule_for(function, args, named)
            if not is_covered:
                return self._copies.function(function)(*args, **named)
        result = call_library(function, args, named)
        # So `type(x) is float` holds, and a curve that a library makes is followed.
        is_foreign = not origins.is_users(result) and (function is type or origins.can_be_copied(type(result)))
        return self._copies(result) if is_foreign and not isinstance(result, Value) else result

    def __getattr__(self, name: str) -> object:
        return self._copies(getattr(self.original, name))

    def __getitem__(self, index: object) -> object:
        return self._copies(self.original[plain(index)])

    def __eq__(self, other: object) -> bool:
        return bool(self.original == (other.original if isinstance(other, Borrowed) else other))

    def __hash__(self) -> int:
        return hash(self.original)

    def __or__(self, other: object) -> object:
        return self.original | plain(other)

    def __ror__(self, other: object) -> object:
        return other | self.original

    def __subclasscheck__(self, kind: Any) -> bool:
        return issubclass(getattr(kind, "original", kind), self.original)


class _Stacker:
    """`np.r_` or `np.c_`."""

    def __init__(self, stack: Callable[..., object], original: Any) -> None:
        self._stack, self._original = stack, original

    def __getitem__(self, parts: object) -> object:
        if not has_unknown(parts):
            return seen(self._original[plain(parts)])
        return call_library(self._stack, [parts if isinstance(parts, tuple) else (parts,)], {})


def _fields(original: object) -> dict[str, object]:
    members = (item for kind in type(original).__mro__ if "__slots__" in vars(kind) for item in vars(kind).items())
    slots = [name for name, member in members if isinstance(member, types.MemberDescriptorType) and name[:2] != "__"]
    filled = {name: getattr(original, name) for name in slots if hasattr(original, name)}
    return filled | (dict(vars(original)) if type(original).__dictoffset__ else {})
