"""Calling a user's function on JAX arrays, however it is written."""

import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util

from jaxsym._types import Shape
from jaxsym.following.copies import Copies
from jaxsym.following.operators import add_operators
from jaxsym.following.record import Entries, Record, dtype_of, is_known, known
from jaxsym.following.values import Kind, Value, alike, entries_of
from jaxsym.following.ways import Outcome, Unfollowable, Ways
from jaxsym.programs import mistakes, origins

add_operators()
# An operation that intervals do not cover is then reported at the user's line, and not at ours.
source_info_util.register_exclusion(str(Path(__file__).parent))


def call(name: str, function: Callable[..., object], *arrays: object) -> object:
    """`function(*arrays)`, followed unless JAX can trace it as it is written. Messages call it by `name`."""
    # That JAX's trace succeeds proves little for such code: an `except` or an `isinstance` may have led it astray.
    is_suspect = any(isinstance(a, jax.core.Tracer) for a in arrays) and not origins.names_jax(function)
    followed = _attempt(function, arrays) if is_suspect else None
    if isinstance(followed, _Followed) and followed.record.is_beyond_jax and not followed.record.uses_jax:
        return followed.played()
    try:
        return function(*arrays)
    except Exception as error:
        direct = error
    followed = followed or _attempt(function, arrays)
    if isinstance(followed, _Followed):
        return followed.played()
    raise _failure(name, direct, followed, _plain_error(function, arrays))


def _failure(name: str, direct: Exception, following: BaseException, plain: Exception | None) -> BaseException:
    """What to raise, given the errors of JAX's own trace, of following, and of plain calls."""
    if isinstance(following, Unfollowable):
        inner = following.__context__
        if isinstance(inner, Exception) and mistakes.is_limit_of_jax(inner) and mistakes.place_in_stack(inner):
            return mistakes.explained(name, inner) or inner
        if plain is not None and not mistakes.is_limit_of_jax(direct):
            return direct
        return mistakes.TracingError(f"{name} {following}")
    if plain is None:
        return mistakes.TracingError(
            f"{name} cannot be followed{mistakes.place_in_stack(following)}: {type(following).__name__}: "
            f"{following!s:.200} Write that line with plain NumPy, math or jax.numpy."
        )
    if not mistakes.is_limit_of_jax(direct):
        return direct
    return following if isinstance(plain, AttributeError) else plain  # it may need JAX's arrays


class _Followed(NamedTuple):
    """What a function returns for NumPy's arrays."""

    record: Record
    outcome: Outcome
    shapes: list[Shape]
    tree: jax.tree_util.PyTreeDef

    def played(self) -> object:
        """In terms of JAX's arrays. It is NaN where the function raises."""
        values = self.record.play(self.outcome.values)
        if not is_known(self.outcome.defined):
            values = jnp.where(self.record.play(self.outcome.defined) > 0.5, values, np.nan)
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        parts = [values[start:stop].reshape(shape) for start, stop, shape in zip(ends, ends[1:], self.shapes)]
        return jax.tree.unflatten(self.tree, parts)


def _attempt(function: Callable[..., object], arrays: Sequence[object]) -> _Followed | BaseException:
    try:
        return _follow(function, arrays)
    except (Unfollowable, Exception) as error:
        return error


def _follow(function: Callable[..., object], arrays: Sequence[object]) -> _Followed:
    record = Record()
    forms: list[tuple[list[Shape], jax.tree_util.PyTreeDef]] = []  # of each way's result

    def run() -> Entries:
        copies = Copies()
        given = (Value(record.given(a), Kind.NUMPY) if isinstance(a, jax.Array) else copies(a) for a in arrays)
        result = copies(function)(*given)
        parts, tree = _parts(result)
        if forms and sum(part.size for part in parts) != sum(math.prod(shape) for shape in forms[0][0]):
            raise Unfollowable("returns more numbers in one branch of an `if` than in another. Make them agree.")
        forms.append(([part.shape for part in parts], tree))
        return np.concatenate([part.ravel() for part in alike(parts)])

    ways = Ways(record)
    with np.errstate(all="ignore"):
        outcome = ways.explore(run)
    if outcome is None:
        raise ways.errors[0]
    if dtype_of(outcome.values).kind == "b" and not is_known(outcome.defined):  # no NaN could say where it raises
        raise Unfollowable("returns truth values. Return numbers, which for a condition are at most 0 if it holds.")
    return _Followed(record, outcome, *forms[0])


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
