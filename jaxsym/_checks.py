"""Argument checks whose errors name the argument and the fix."""

import inspect
import itertools
import traceback
import warnings

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _inputs
from jaxsym._types import Floats


class TooLargeError(MemoryError, ValueError):
    """A problem or a file needs more memory than allowed. It is raised before any is taken, with an estimate."""


class GuaranteeWarning(UserWarning):
    """An assumption behind the guarantee looks false, or there is no guarantee."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning at the line where the user's code called ours."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = itertools.takewhile(lambda module: module.partition(".")[0] == "jaxsym", modules)
    warnings.warn(message, category, stacklevel=1 + len(list(ours)))


def floats(name: str, value: object) -> Floats:
    """A float64 copy of `value`."""
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(np.asarray(value)):
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers in a regular array, but got {value!r:.80}.") from None


def number(name: str, value: ArrayLike | None) -> float:
    array = floats(name, value)
    if array.size != 1 or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one finite number, but got {value!r:.80}.")
    return float(array.item())


def positive(name: str, value: ArrayLike | None) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive, but got {result:g}. Pass a value above 0.")
    return result


def density(name: str, value: ArrayLike | None) -> float:
    result = number(name, value)
    if not 0 < result < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but got {result:g}. Try {name}=0.1.")
    return result


def count(name: str, value: ArrayLike | None, least: int = 1) -> int:
    result = number(name, value)
    if result != int(result) or result < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but got {value!r}.")
    return int(result)


def span(lo: ArrayLike, hi: ArrayLike) -> tuple[float, float]:
    lo, hi = number("lo", lo), number("hi", hi)
    if lo >= hi:
        raise ValueError(f"lo must be below hi, but got lo={lo:g} and hi={hi:g}. Swap or widen the bounds.")
    return lo, hi


def magnitudes(name: str, value: ArrayLike | None) -> Floats:
    """One bound on a magnitude, or a vector of them. None counts as zero."""
    array = floats(name, 0.0 if value is None else value)
    if array.ndim > 1 or not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be a finite number >= 0, or one such number per axis, but got {value!r:.80}.")
    return array


def per_axis(name: str, value: ArrayLike | None, axes: int) -> Floats:
    """Bounds on a magnitude, as a vector with one entry per axis."""
    array = magnitudes(name, value)
    if array.ndim and array.size != axes:
        raise ValueError(f"{name} has {array.size} entries for {axes} axes. Give one number, or one per axis.")
    return np.broadcast_to(array, axes).copy()


def input_table(inputs: ArrayLike) -> Floats:
    """The inputs as an (M, m) array."""
    array = floats("inputs", _inputs.unpacked(inputs))
    if array.size == 0:
        raise ValueError("inputs is empty. Give at least one input, such as np.linspace(-1, 1, 11).")
    if not np.isfinite(array).all():
        raise ValueError("inputs holds NaN or infinity. Give finite values.")
    rows = _inputs.rows_of_mesh(array) if array.ndim > 2 else array.reshape(len(np.atleast_1d(array)), -1)
    if rows is None:
        raise ValueError(
            f"inputs must have shape (M,) or (M, m), one row per input, but got {array.shape}. For every combination "
            "of some values of each channel, pass input_grid(a, b)."
        )
    return frozen(rows)


def frozen(array: np.ndarray) -> np.ndarray:
    """Mark an array read-only: editing it in place would void a guarantee in silence."""
    array.setflags(write=False)
    return array


def listed(values: np.ndarray, digits: int = 6) -> str:
    return f"({', '.join(f'{value:.{digits}g}' for value in values)})"


def in_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
