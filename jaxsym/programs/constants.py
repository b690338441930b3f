"""Cutting a trace loose from the NumPy arrays that it read.

A trace shares memory with those arrays, so a later edit would change it. Worse, JAX hands out one converted form
of an array for as long as any trace holds it, whatever the precision and whatever was written to the array since.
A float64 form left in JAX's caches breaks the user's float32 calls, and a float32 form gives us old, rounded numbers.
"""

import copy
import gc
import hashlib
import itertools
import traceback
import weakref
from collections.abc import Iterable, Iterator
from typing import TypeGuard

import jax
import numpy as np
from jax.extend import core

from jaxsym import _checks

Form = weakref.ref[np.ndarray]
Holder = list[jax.typing.ArrayLike] | core.Literal  # where a trace keeps its numbers


def nested(jaxpr: core.ClosedJaxpr | core.Jaxpr) -> Iterator[core.ClosedJaxpr | core.Jaxpr]:
    """`jaxpr`, and every branch, loop body and called function within it."""
    yield jaxpr
    for eqn in jaxpr.eqns:
        for param in eqn.params.values():
            for part in param if isinstance(param, tuple) else [param]:
                if isinstance(part, core.ClosedJaxpr | core.Jaxpr):
                    yield from nested(part)


def detach(jaxpr: core.ClosedJaxpr) -> list[Form]:
    """Give `jaxpr` copies of its host arrays. Returns the converted forms that it held, for `release`."""
    holders = _holders(jaxpr)
    arrays = {id(value): value for value in _values(holders) if _is_editable(value)}
    _replace_by_copies(arrays.values(), holders)
    return [weakref.ref(array) for array in arrays.values() if _is_converted_form(array)]


def digest(jaxpr: core.ClosedJaxpr) -> bytes:
    """Changes whenever one of the trace's numbers does."""
    result = hashlib.sha256()
    for array in _numbers(jaxpr):
        result.update(array.tobytes())
    return result.digest()


def are_equal(first: core.ClosedJaxpr, second: core.ClosedJaxpr) -> bool:
    """Whether two traces hold the same numbers. A zero may have either sign, as noise that is switched off has."""
    pairs = itertools.zip_longest(_numbers(first), _numbers(second))
    return all(a is not None and b is not None and np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _numbers(jaxpr: core.ClosedJaxpr) -> Iterator[np.ndarray]:
    for value in _values(_holders(jaxpr)):
        is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value)


def may_be_old(forms: list[Form]) -> bool:
    """A 64-bit form is a view of its array. A 32-bit one that another trace holds may be a copy from long ago."""
    return any(array.dtype in (np.float32, np.int32, np.uint32, np.complex64) for array in _alive(forms))


def release(forms: list[Form]) -> None:
    """Make JAX forget these forms, at the least cost to compiled code."""
    _replace_in_every_trace(forms)
    if _alive(forms) and not _is_tracing():
        gc.collect()
    if _alive(forms) and not _is_tracing():
        jax.clear_caches()
        gc.collect()
        if may_be_old(forms):
            _checks.warn(
                "Something keeps JAX's 32-bit copy of a NumPy array that your function reads, and the model may "
                "take its numbers from that copy. Replace each such array A with A.copy()."
            )


def release_after(error: Exception) -> None:
    """A trace that failed cannot tell which forms it took, so free every one that is cheap to free."""
    traceback.clear_frames(error.__traceback__)
    release_all()


def release_all() -> None:
    _replace_in_every_trace([weakref.ref(value) for value in gc.get_objects() if _is_converted_form(value)])


def _holders(jaxpr: core.ClosedJaxpr) -> list[Holder]:
    holders: list[Holder] = []
    for part in nested(jaxpr):
        atoms = [*getattr(part, "jaxpr", part).outvars, *(atom for eqn in part.eqns for atom in eqn.invars)]
        holders += [getattr(part, "consts", []), *(atom for atom in atoms if isinstance(atom, core.Literal))]
    return holders


def _values(holders: list[Holder]) -> Iterator[jax.typing.ArrayLike]:
    for holder in holders:
        yield from [holder.val] if isinstance(holder, core.Literal) else holder


def _alive(forms: list[Form]) -> list[np.ndarray]:
    arrays = (form() for form in forms)
    return [array for array in arrays if array is not None]


def _is_editable(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | jax.core.Tracer | np.generic)


def _is_converted_form(array: object) -> TypeGuard[np.ndarray]:
    """JAX converts to a subclass of NumPy's arrays, and remembers the result by a weak reference."""
    kind = type(array)
    return issubclass(kind, np.ndarray) and kind.__module__.startswith("jax") and weakref.getweakrefcount(array) > 0


def _is_tracing() -> bool:
    current = vars(core if hasattr(core, "find_top_trace") else jax.core)["find_top_trace"](())  # moved after JAX 0.7
    return type(current).__name__ != "EvalTrace"


def _replace_in_every_trace(forms: list[Form]) -> None:
    """JAX has no call that drops one cached trace. But a trace is as good with a copy, which JAX hands to nobody."""
    if not _alive(forms):
        return
    arrays = tuple(_alive(forms))
    # An unfinished trace has a dictionary of constants. One that failed stays for good; one in progress needs its own.
    kinds = (list, core.Literal) if _is_tracing() else (list, core.Literal, dict)
    _replace_by_copies(arrays, [holder for holder in gc.get_referrers(*arrays) if isinstance(holder, kinds)])


def _replace_by_copies(arrays: Iterable[object], holders: Iterable[object]) -> None:
    copies = {id(array): copy.deepcopy(array) for array in arrays}
    for holder in holders:
        if isinstance(holder, core.Literal):
            holder.val = copies.get(id(holder.val), holder.val)
        elif isinstance(holder, list):
            holder[:] = [copies.get(id(value), value) for value in holder]
        elif isinstance(holder, dict):
            holder.update({key: copies[id(value)] for key, value in holder.items() if id(value) in copies})
