"""Calling a user's function on JAX arrays, however it is written."""

import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util

from jaxsym._types import Shape
from jaxsym.following.copies import Copies
from jaxsym.following.record import Entries, Record, dtype_of, is_known, known
from jaxsym.following.values import Kind, Value, alike, entries_of
from jaxsym.following.ways import Unfollowable, Ways
from jaxsym.programs import mistakes

# An operation that intervals do not cover is then reported at the user's line, and not at ours.
source_info_util.register_exclusion(str(Path(__file__).parent))


def call(name: str, function: Callable[..., object], *arrays: object) -> object:
    """`function(*arrays)`. If JAX cannot trace it as it is written, it is followed. Messages call it by `name`."""
    try:
        return function(*arrays)
    except Exception as error:
        direct = error
    try:
        return follow(function, arrays)
    except Unfollowable as refusal:
        failure: Exception = mistakes.TracingError(f"{name} {refusal}")
        if isinstance(refusal.__context__, Exception) and mistakes.is_limit_of_jax(refusal.__context__):
            failure = mistakes.explained(name, refusal.__context__) or failure
        elif _plain_error(function, arrays) is not None and not mistakes.is_limit_of_jax(direct):
            failure = direct  # it fails in plain calls too
    except Exception as error:
        # Either the function itself is at fault, or we cannot follow it.
        if (own := _plain_error(function, arrays)) is not None and not isinstance(own, AttributeError):
            failure = own if mistakes.is_limit_of_jax(direct) else direct
        elif own is not None:  # it may need JAX's arrays
            failure = error if mistakes.is_limit_of_jax(direct) else direct
        else:
            failure = mistakes.TracingError(
                f"{name} cannot be followed{mistakes.place_in_stack(error)}: {type(error).__name__}: {error!s:.200} "
                "Write that line with plain NumPy, math or jax.numpy."
            )
    raise failure


def follow(function: Callable[..., object], arrays: Sequence[object]) -> object:
    """What `function` returns for NumPy arrays, in terms of JAX's. It is NaN where the function raises."""
    record = Record()
    forms: list[tuple[list[Shape], object]] = []  # of each way's result

    def run() -> Entries:
        copies = Copies()
        given = (Value(record.given(a), Kind.NUMPY) if isinstance(a, jax.Array) else copies(a) for a in arrays)
        result = copies(function)(*given)
        parts, tree = _parts(result)
        if forms and sum(part.size for part in parts) != sum(math.prod(shape) for shape in forms[0][0]):
            raise Unfollowable("returns more numbers on one way through its `if`s than on another. Make them agree.")
        forms.append(([part.shape for part in parts], tree))
        return np.concatenate([part.ravel() for part in alike(parts)])

    ways = Ways(record)
    with np.errstate(all="ignore"):
        outcome = ways.explore(run)
    if outcome is None:
        raise ways.errors[0]
    values = record.play(outcome.values)
    if not is_known(outcome.defined):
        if dtype_of(outcome.values).kind == "b":
            return values  # the caller refuses truth values
        values = jnp.where(record.play(outcome.defined) > 0.5, values, np.nan)
    shapes, tree = forms[0]
    ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
    parts = [values[start:stop].reshape(shape) for start, stop, shape in zip(ends, ends[1:], shapes)]
    return jax.tree.unflatten(tree, parts)


def _parts(result: object) -> tuple[list[Entries], jax.tree_util.PyTreeDef]:
    leaves, tree = jax.tree.flatten(result, is_leaf=lambda leaf: leaf is None)
    return [entries_of(leaf) for leaf in leaves] or [known(np.zeros(0))], tree


def _plain_error(function: Callable[..., object], arrays: Sequence[object]) -> Exception | None:
    """What the function raises on ordinary arrays, if it raises for each of a few."""
    errors = []
    for value in 1.0, 0.5, 0.0:
        try:
            with np.errstate(all="ignore"):
                function(*(np.full(a.shape, value)[()] if isinstance(a, jax.Array) else a for a in arrays))
            return None
        except Exception as error:
            errors.append(error)
    return errors[0]
