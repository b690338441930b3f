"""Tracing a user's function as it is now, in float64, with no effect on its later use in float32.

JAX remembers the converted form of a NumPy array for as long as any trace holds it, whatever the precision
and whatever has been written to the array since. So our traces must not keep that form alive, and must not
take over one from a float32 trace.
"""

import traceback
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxsym import _checks
from jaxsym._runtime import float64

_LIBRARIES = tuple(str(Path(file).parent) for file in (jax.__file__, np.__file__))
_OURS = str(Path(_checks.__file__).parent)
# Arrays that were 32-bit even with JAX's caches empty.
_TRULY_NARROW: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


class TracingError(TypeError):
    """A function does something with a traced value that JAX cannot follow."""


def as_function(jaxpr: Any) -> Callable[..., Any]:
    return lambda *args: core.jaxpr_as_fun(jaxpr)(*args)[0]


def make_jaxpr(name: str, function: Callable[..., Any], *sizes: int) -> Any:
    """Trace a function of vectors, and explain the usual mistakes."""
    try:
        with float64():
            return _snapshot(function, [jax.ShapeDtypeStruct((size,), np.float64) for size in sizes])
    except jax.errors.TracerBoolConversionError as error:
        cause, trace = "uses a Python `if`, `and`, `min` or `max` on a traced value", error.__traceback__
        fix = "Use jnp.where, jnp.minimum or jnp.maximum."
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        cause, trace = "passes a traced value to NumPy or `math`", error.__traceback__
        fix = "Use jax.numpy (jnp.sin, jnp.array), and make a table a jnp.array before indexing it."
    except jax.errors.TracerIntegerConversionError as error:
        cause, trace = "uses a traced value as a Python index", error.__traceback__
        fix = "Index a jnp.array with u[0].astype(int), or use System.switched."
    frames = [frame for frame in traceback.extract_tb(trace) if not frame.filename.startswith((*_LIBRARIES, _OURS))]
    where = "".join(f" at {frame.filename}:{frame.lineno} (`{frame.line}`)" for frame in frames[-1:])
    raise TracingError(f"{name} {cause}{where}. {fix}")


def _snapshot(function: Callable[..., Any], shapes: list[Any]) -> Any:
    def trace(inline: bool) -> Any:
        # A new function each time, since JAX's cache would miss a change to a global that it reads.
        with jax.disable_jit(inline):
            return jax.make_jaxpr(lambda *args: function(*args))(*shapes)

    jaxpr = trace(inline=True)  # a nested jit would keep its own trace
    if any(id(array) not in _TRULY_NARROW for array in _narrow_arrays(jaxpr)):
        del jaxpr
        jax.clear_caches()
        jaxpr = trace(inline=True)
        _TRULY_NARROW.update({id(array): array for array in _narrow_arrays(jaxpr)})
    # These two can be bounded well only as whole calls: see composites.py.
    calls = (str(eqn.source_info.traceback) for eqn in jaxpr.eqns if eqn.primitive.name in ("sqrt", "lt_to", "le_to"))
    if any("(_interp)" in stack or "(hypot)" in stack for stack in calls):
        jaxpr = trace(inline=False)
    return core.ClosedJaxpr(jaxpr.jaxpr, [np.array(c) if isinstance(c, np.ndarray) else c for c in jaxpr.consts])


def _narrow_arrays(jaxpr: Any) -> list[np.ndarray]:
    """The owners of the memory of the 32-bit NumPy constants."""
    owners = []
    for const in jaxpr.consts:
        if isinstance(const, np.ndarray) and const.dtype in (np.float32, np.int32):
            while isinstance(const.base, np.ndarray):
                const = const.base
            owners.append(const)
    return owners
