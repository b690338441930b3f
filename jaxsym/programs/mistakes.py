"""Saying what is wrong with a function that JAX cannot trace."""

import sysconfig
import traceback
from pathlib import Path

import jax
import numpy as np

from jaxsym import _corrections
from jaxsym._corrections import shown

_OURS, _PACKAGES = Path(_corrections.__file__).parent, Path(np.__file__).parents[1]
_LIBRARIES = tuple(
    f"{folder}/" for folder in (_OURS, Path(jax.__file__).parent, _PACKAGES / "numpy", _PACKAGES / "scipy")
)
_CONVERSIONS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class TracingError(TypeError):
    """A function does something with a traced value that cannot be followed."""


def is_limit_of_jax(error: Exception) -> bool:
    """Whether the error comes of tracing, and need not come in a call with NumPy's arrays."""
    # NumPy wraps the error when it is asked to store a traced value.
    causes = error, error.__cause__ or error.__context__
    return any(isinstance(cause, _CONVERSIONS) for cause in causes) or _is_assignment(error)


def place_in_stack(error: BaseException | None = None) -> str:
    """The user's line at which `error` was raised, or else the one that runs now, as the end of a sentence."""
    frame = _users_frame(error)
    if frame is None:
        return ""
    return f" at {frame.filename}:{frame.lineno}" + (f" (`{frame.line}`)" if frame.line else "")


def explained(name: str, error: Exception) -> TracingError | None:
    """The error in the user's terms, if it is one of the usual mistakes in code that JAX itself runs."""
    if _is_assignment(error):
        frame = _users_frame(error)
        line = shown(_corrections.with_at(frame) if frame else "", "dx = dx.at[0].set(x[1])")
        return TracingError(
            f"{name} assigns to an entry of a JAX array{place_in_stack(error)}. Use a NumPy array, or `.at`." + line
        )
    if is_limit_of_jax(error):
        return TracingError(
            f"{name} uses NumPy, `math` or a Python `if` inside jax.jit, cond or scan{place_in_stack(error)}. "
            "Use jax.numpy and jnp.where there, or leave out the `jit`."
        )
    return None


def _is_assignment(error: Exception) -> bool:
    return isinstance(error, TypeError) and "immutable" in str(error)


def _users_frame(error: BaseException | None) -> traceback.FrameSummary | None:
    frames = traceback.extract_stack() if error is None else traceback.extract_tb(error.__traceback__)
    return next((frame for frame in reversed(frames) if _is_users(frame.filename)), None)


def _is_users(filename: str) -> bool:
    path = Path(filename)
    is_standard = path.is_relative_to(sysconfig.get_path("stdlib")) and "site-packages" not in path.parts
    return not (is_standard or any(path.is_relative_to(folder) for folder in _LIBRARIES))
