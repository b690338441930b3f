"""What `+`, `<`, `+=` and the like do to a `Value`: Python's rules for its own numbers, and NumPy's for the rest."""

import operator
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jaxsym.following.frames import as_truth, may_be_caught
from jaxsym.following.record import dtype_of
from jaxsym.following.values import Kind, Value, apply, as_python, entries_of, is_number, kind_of, plain, wrap
from jaxsym.following.ways import current

Binary: TypeAlias = Callable[[Value, object], object]
_ARITHMETIC: dict[str, np.ufunc] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "matmul": np.matmul},
    **{"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
    **{"lshift": np.left_shift, "rshift": np.right_shift},
}
_TESTS: dict[str, np.ufunc] = {
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal},
}
_UNARY: dict[str, np.ufunc] = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}


def add_operators() -> None:
    for name, ufunc in _ARITHMETIC.items():
        setattr(Value, f"__{name}__", _binary(name, ufunc, mirrored=False))
        setattr(Value, f"__r{name}__", _binary(name, ufunc, mirrored=True))
        setattr(Value, f"__i{name}__", _in_place(_binary(name, ufunc, mirrored=False)))
    for name, ufunc in _TESTS.items():
        setattr(Value, f"__{name}__", _binary(name, ufunc, mirrored=False))
    for name, ufunc in _UNARY.items():
        setattr(Value, f"__{name}__", _unary(ufunc))


def _binary(name: str, ufunc: np.ufunc, mirrored: bool) -> Binary:
    def method(self: Value, other: object) -> object:
        if not (is_number(other) or isinstance(other, Value | list | tuple | np.ndarray | jax.Array)):
            return NotImplemented
        if name == "mul" and isinstance(other, list | tuple) and is_number(self) and self.dtype.kind != "f":
            return other * self.__index__()
        operands = [other, self] if mirrored else [self, other]
        if current().record.is_tracing:
            return getattr(operator, f"__{name}__")(*map(plain, operands))
        kind = max(map(kind_of, operands))
        if kind == Kind.PYTHON:
            return _between_python_numbers(name, ufunc, operands)
        return wrap(entries_of(apply(ufunc, *operands)), kind)

    return method


def _between_python_numbers(name: str, ufunc: np.ufunc, operands: list[object]) -> object:
    if name not in ("and", "or", "xor"):  # True + True is 2
        operands = [as_python(a, int) if dtype_of(entries_of(a)).kind == "b" else a for a in operands]
    if name in ("truediv", "floordiv", "mod") and may_be_caught() and operands[1] == 0:
        raise ZeroDivisionError("division by zero")
    result = wrap(entries_of(apply(ufunc, *operands)), Kind.PYTHON)
    return as_truth(result) if name in _TESTS else result


def _in_place(method: Binary) -> Binary:
    def update(self: Value, other: object) -> object:
        result = method(self, other)
        if result is NotImplemented or kind_of(result) != Kind.NUMPY or not self.ndim:
            return result
        if not np.can_cast(dtype_of(entries_of(result)), self.dtype, "same_kind"):
            raise TypeError(f"An array of {self.dtype} cannot take real numbers in place.")
        self[...] = result
        return self

    return update


def _unary(ufunc: np.ufunc) -> Callable[[Value], object]:
    return lambda self: wrap(entries_of(apply(ufunc, self)), self.kind)
