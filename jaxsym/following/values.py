"""The numbers and arrays that a followed function computes with. They act as NumPy's do."""

import enum
import functools
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxsym.following.record import Entries, dtype_of, entry, is_known, known
from jaxsym.following.ways import current, refuse

NUMERIC = "biufc"  # the kinds of dtype
_REARRANGING = ("reshape", "ravel", "flatten", "transpose", "squeeze", "swapaxes", "diagonal", "copy")
_AS_FUNCTIONS = "sum prod min max mean std var dot clip round any all argmin argmax argsort cumsum cumprod trace take"


class Kind(enum.IntEnum):
    """Whose value this would be in a plain call. An operation gives the highest kind among its operands."""

    PYTHON = 0
    NUMPY = 1
    JAX = 2


class Borrowed:
    """A library's function, class or module, as the followed function sees it."""

    def __init__(self, original: object) -> None:
        self.original = original


class Value:
    """An array, or a single number that is not known. Its operators are in `operators.py`."""

    def __init__(self, entries: Entries, kind: Kind) -> None:
        self.entries, self.kind = entries, kind

    shape = property(lambda self: self.entries.shape)
    ndim = property(lambda self: self.entries.ndim)
    size = property(lambda self: self.entries.size)
    dtype = property(lambda self: dtype_of(self.entries))
    T = property(lambda self: self.transpose())
    real = property(lambda self: apply(np.real, self) if self.dtype.kind == "c" else self)
    imag = property(lambda self: apply(np.imag, self))
    at = property(lambda self: _Update(self, None))

    @property
    def flat(self) -> object:
        entries = self.entries.ravel()
        if not self.entries.flags.c_contiguous:
            entries.flags.writeable = False  # it is a copy, so a write would be lost
        return wrap(entries, self.kind)

    def __getattr__(self, name: str) -> object:
        if name in _REARRANGING:
            return lambda *args, **named: wrap(getattr(entries_of(self), name)(*args, **named), self.kind)
        if name in _AS_FUNCTIONS.split():
            return functools.partial(apply, getattr(np, name), self)
        if name.startswith("_") or not (hasattr(np.ndarray, name) or hasattr(float, name)):
            raise AttributeError(f"An array has no attribute {name!r}.")
        if not is_known(self.entries):
            refuse(f"uses `.{name}` of a value that depends on its arguments", "Write it without that.")
        return getattr(self.entries["value"], name)

    def astype(self, dtype: DTypeLike, copy: bool = True) -> object:
        entries = current().record.cast(self.entries, as_dtype(dtype))
        return wrap(entries.copy() if copy else entries, self.kind)

    def item(self, *place: int) -> object:
        if not place and self.size != 1:
            raise ValueError("can only convert an array of size 1 to a Python scalar")
        single = self.entries[place] if len(place) > 1 else entry(self.entries, place[0] if place else 0)
        return wrap(single, Kind.PYTHON)

    def tolist(self) -> object:
        rows = (Value(np.asarray(row), self.kind).tolist() for row in self.entries) if self.ndim else None
        return self.item() if rows is None else list(rows)

    def fill(self, value: object) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = apply(np.sort, self, axis=axis)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[object]:
        return (wrap(row, self.kind) for row in self.entries)

    def __contains__(self, value: object) -> bool:
        return bool(apply(np.any, self == value))

    def __getitem__(self, index: object) -> object:
        parts = index if isinstance(index, tuple) else (index,)
        unknown = [part for part in parts if has_unknown(part)]
        is_table = self.dtype.kind == "f" and all(getattr(part, "dtype", None) == np.int64 for part in unknown)
        if not (unknown and is_table):
            return wrap(self.entries[_decided(parts)], self.kind)
        found = cast(Value, apply(_look_up, self, index))
        if self.kind == Kind.NUMPY and found.ndim and all(map(is_number, unknown)):
            return wrap(self.entries[_decided(parts)], self.kind)  # a row, which must share the array's memory
        return found

    def __setitem__(self, index: object, value: object) -> None:
        if self.kind != Kind.NUMPY:
            raise TypeError("JAX arrays are immutable, and a number has no entries to assign to.")
        if not self.entries.flags.writeable:
            refuse("assigns to `.flat` of a slice, or to a read-only array", "Assign to the array's own entries.")
        new = current().record.cast(entries_of(value), self.dtype)
        is_mask = isinstance(index, Value) and index.dtype == bool and index.shape == self.shape
        if is_mask and has_unknown(index) and not new.ndim:
            index, new = ..., current().record.apply(jnp.where, entries_of(index), new, self.entries)
        places = _decided(index if isinstance(index, tuple) else (index,))
        self.entries[places] = new.reshape(()) if new.size == 1 else new

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous.")
        return current().decide(entry(entries_of(self if self.dtype == bool else self != 0), 0))

    def __index__(self) -> int:
        if self.dtype.kind not in "iub" or self.ndim:
            raise TypeError(f"An index must be one whole number, and not {self.dtype}. Use int(...).")
        return int(bool(self)) if self.dtype == bool else current().pick(self.entries)

    def __hash__(self) -> int:
        if self.ndim:
            raise TypeError("unhashable type: 'numpy.ndarray'")
        if self.dtype.kind == "f":
            refuse("uses a real number that depends on its arguments as a key", "Use int(...) of it, or an `if`.")
        return hash(self.__index__())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if not is_known(self.entries):
            refuse_compiled("")
        return np.array(self.entries["value"], dtype)

    def __float__(self) -> float:
        return float(self.__array__().item())

    def __int__(self) -> int:
        return int(self.__array__().item())

    def __round__(self, digits: int | None = None) -> object:
        return as_python(apply(np.rint, self), int) if digits is None else apply(np.round, self, digits)

    def __divmod__(self, other: object) -> tuple[object, object]:
        return apply(np.floor_divide, self, other), apply(np.remainder, self, other)

    def __copy__(self) -> "Value":
        return Value(self.entries.copy(), self.kind)

    def __deepcopy__(self, _: object) -> "Value":
        return self.__copy__()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object, **named: object) -> object:
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), *args, **named)

    def __array_function__(
        self, function: Callable[..., object], _: object, args: tuple[object, ...], named: dict[str, object]
    ) -> object:
        return apply(function, *args, **named)

    def __format__(self, form: str) -> str:
        """The text of a whole number may be a key, so each value gets a way."""
        if self.ndim or self.dtype.kind not in "iub":
            return repr(self)
        return format(bool(self) if self.dtype == bool else self.__index__(), form)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return repr(self.entries["value"]) if is_known(self.entries) else f"<traced, of shape {self.shape}>"


class _Update:
    """JAX's `x.at[index].set(value)` and the like."""

    def __init__(self, array: Value, index: object) -> None:
        self._array, self._index = array, index

    def __getitem__(self, index: object) -> "_Update":
        return _Update(self._array, index)

    def __getattr__(self, method: str) -> Callable[..., object]:
        return functools.partial(apply, _update, self._array, self._index, method)


def _update(array: jax.Array, index: object, method: str, *args: object, **named: object) -> object:
    return getattr(jnp.asarray(array).at[index], method)(*args, **named)


def _look_up(array: jax.Array, index: object) -> jax.Array:
    """Where NumPy raises for an index out of range, this is NaN, and so undefined."""
    return jnp.asarray(array).at[index].get(mode="fill")


JAX_HELPERS = (_update, _look_up)


def apply(function: Callable[..., object], *args: object, **named: object) -> object:
    """A library's function, on values."""
    from jaxsym.following.libraries import call_library  # which itself computes with values

    record, key = current().record, (function, *map(_token, args))
    if named or None in key or record.is_tracing or not is_simple_ufunc(function):
        return call_library(function, args, named)
    if key not in record.scalar_results:
        record.scalar_results[key] = entries_of(call_library(function, args, named))
    return wrap(record.scalar_results[key], Kind.NUMPY)


def is_simple_ufunc(function: object) -> bool:
    """Whether this is one of NumPy's own functions that work entry by entry, and have one result."""
    return isinstance(function, np.ufunc) and function.nout == 1 and getattr(np, function.__name__, None) is function


def _token(value: object) -> tuple[object, object] | None:
    """What tells one single number from any other, or None for anything else."""
    if isinstance(value, Value):
        return None if value.entries.ndim else (value.kind, int(value.entries["name"]) or object())
    return (type(value), repr(value)) if type(value) in (float, int, np.float64) else None


def _decided(parts: tuple[object, ...]) -> tuple[np.ndarray, ...]:
    """An index as NumPy needs it, with a way for each value of an unknown entry."""

    def decided(part: object) -> object:
        if isinstance(part, slice) or not has_unknown(part):
            return plain(part)
        entries = entries_of(part)
        picks = [operator.index(Value(entry(entries, k), Kind.NUMPY)) for k in range(entries.size)]
        return np.array(picks, dtype_of(entries)).reshape(entries.shape)[()]

    return cast(tuple[np.ndarray, ...], tuple(map(decided, parts)))


def wrap(entries: Entries | np.void, kind: Kind) -> object:
    """What the followed function gets. A single number that is known is an ordinary one."""
    if entries.ndim:
        return Value(np.asarray(entries), max(kind, Kind.NUMPY))
    single = np.array(entries).copy()  # a number does not change with the array that it came from
    if single["name"]:
        return Value(single, kind)
    return single["value"].item() if kind == Kind.PYTHON else single["value"][()]


def as_python(value: object, dtype: type) -> object:
    """What `float(value)` or `int(value)` gives."""
    entries = entries_of(value)
    if entries.size != 1:
        raise TypeError("only arrays with one entry can be converted to Python scalars")
    return wrap(current().record.cast(entry(entries, 0), dtype), Kind.PYTHON)


def as_dtype(dtype: object) -> np.dtype:
    return np.dtype(cast(type, plain(dtype)))


def entries_of(value: object) -> Entries:
    """For a number, an array, or lists of them."""
    if isinstance(value, Value):
        return value.entries if value.ndim else value.entries.copy()  # a number has no views
    if isinstance(value, jax.core.Tracer):
        return current().record.given(value)
    if isinstance(value, np.matrix):
        refuse("computes with an np.matrix", "Use np.array, and `@` for products.")
    if isinstance(value, np.ndarray) and value.dtype == object:
        return entries_of(value.tolist())
    if isinstance(value, list | tuple) and has_unknown(value):
        return np.stack(alike([entries_of(part) for part in value]))
    array = np.asarray(plain(value))
    if array.dtype.kind not in NUMERIC:
        raise TypeError(f"Expected numbers, but got {value!r:.80}.")
    return known(array)


def alike(parts: list[Entries]) -> list[Entries]:
    """With the one type that NumPy gives them together."""
    dtype = np.result_type(*map(dtype_of, parts))
    return [current().record.cast(part, dtype) for part in parts]


def kind_of(value: object) -> Kind:
    if isinstance(value, Value):
        return value.kind
    return Kind.PYTHON if type(value) in (bool, int, float, complex) else Kind.NUMPY


def is_number(value: object) -> bool:
    return not value.ndim if isinstance(value, Value) else isinstance(value, numbers.Number | np.bool_)


def has_unknown(value: object) -> bool:
    if isinstance(value, Value):
        return not is_known(value.entries)
    if isinstance(value, dict) or isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(has_unknown, value.values() if isinstance(value, dict) else value.flat))
    return isinstance(value, list | tuple) and any(map(has_unknown, value))


def plain(value: object) -> object:
    """As code outside needs it. A known array keeps its memory, so that code may fill it."""
    if isinstance(value, Value):
        return value.entries["value"] if is_known(value.entries) else refuse_compiled("")
    return value.original if isinstance(value, Borrowed) else map_parts(plain, value)


def map_parts(function: Callable[[object], object], value: object) -> object:
    """A list, tuple or dictionary with `function` applied to what it holds. Anything else is left as it is."""
    if type(value) is dict:
        return {key: function(part) for key, part in value.items()}
    if type(value) is list or type(value) is tuple:
        return type(value)(map(function, value))
    return value._make(map(function, value)) if isinstance(value, tuple) and hasattr(value, "_make") else value


def refuse_compiled(name: str) -> NoReturn:
    where = f"`{name}`, which is compiled code or has no counterpart in jax.numpy" if name else "compiled code"
    refuse(f"passes a value that depends on its arguments to {where}", "Write that step with NumPy, math or jax.numpy.")
