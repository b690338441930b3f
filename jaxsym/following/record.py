"""What a function does to its unknown arguments, as a list of JAX operations that can be played back.

An array is held as `Entries`: each has a `value`, or else the `name` of the result that it stands for. NumPy itself
slices and fills such arrays, so views and assignments mean what they do in the user's own calls.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util
from numpy.typing import ArrayLike, DTypeLike

from jaxsym._types import Array

Entries: TypeAlias = np.ndarray
Operation: TypeAlias = Callable[..., object]  # of JAX arrays; it gives one array or a tree of them


def known(values: ArrayLike) -> Entries:
    """A copy of ordinary numbers. Their name is 0."""
    array = np.asarray(values)
    entries = np.zeros_like(array, _layout(array.dtype))
    entries["value"] = array
    return entries


def is_known(entries: Entries) -> bool:
    return not np.count_nonzero(entries["name"])


def dtype_of(entries: Entries) -> np.dtype:
    return entries.dtype["value"]


def same(a: Entries, b: Entries) -> bool:
    return _key(a) == _key(b)


def entry(entries: Entries, place: int) -> Entries:
    """One entry, by its place in row-major order."""
    return np.array(entries.flat[place]).copy()  # NumPy gives a view of even one structured entry


@functools.cache
def _layout(dtype: np.dtype) -> np.dtype:
    return np.dtype([("value", dtype), ("name", np.int64)], align=True)


def _key(entries: Entries) -> Hashable:
    return entries.dtype, entries.shape, entries["value"].tobytes(), entries["name"].tobytes()


class Step(NamedTuple):
    kind: Hashable  # steps of one kind give equal results for equal operands
    operands: tuple[Entries, ...]
    results: list[Entries]
    tree: jax.tree_util.PyTreeDef  # of the results
    jaxpr: core.ClosedJaxpr | None  # of the operands that are not known; None for an array that was given


class Source(NamedTuple):
    """Where a name comes from."""

    step: int
    result: int
    place: int
    reads: int  # a bit for each given entry in its formula, apart from the conditions of `if`s


class Record:
    """Equal operations on equal operands are one step, so the runs of a function share what they have in common."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.sources = [Source(-1, 0, 0, 0)]  # by name
        self.is_tracing = False  # whether JAX is inside an operation, and may call the user's code from there
        self.is_beyond_jax = False  # whether the function has done something that JAX's own tracing cannot
        self.uses_jax = False  # whether it has called a function of JAX, or read one of its arrays
        self.scalar_results: dict[Hashable, Entries] = {}  # spares each later run the way to the step
        self._found: dict[Hashable, Step] = {}
        self._traces: dict[Hashable, tuple[core.ClosedJaxpr, object]] = {}
        self._arrays: dict[int, list[Array]] = {}  # by step: the results that were given or played back

    def given(self, array: jax.Array) -> Entries:
        """An argument, or another traced array that the function reads."""
        if id(array) not in self._found:
            self._arrays[len(self.steps)] = [array]
            results = [self._new_result(0, array.shape, array.dtype, None)]
            self._add(id(array), Step("given", (), results, jax.tree.structure(0), None))
        return self._found[id(array)].results[0].copy()

    def step(self, operation: Operation, operands: Sequence[Entries], kind: Hashable) -> Step:
        key = kind, *map(_key, operands)
        if key in self._found:
            return self._found[key]
        operands = tuple(np.array(operand) for operand in operands)
        form = kind, *(_key(a) if is_known(a) else (a.dtype, a.shape) for a in operands)
        if form not in self._traces:
            self._traces[form] = self._trace(operation, operands)
        jaxpr, returned = self._traces[form]
        leaves, tree = jax.tree.flatten(returned)
        reads = functools.reduce(operator.or_, map(self.reads, operands[kind is jnp.where :]), 0)
        results = [self._new_result(k, leaf.shape, leaf.dtype, reads) for k, leaf in enumerate(leaves)]
        return self._add(key, Step(kind, operands, results, tree, jaxpr))

    def apply(self, operation: Operation, *operands: Entries) -> Entries:
        """The one result of a function of `jax.numpy`."""
        return self.step(operation, operands, operation).results[0].copy()

    def cast(self, entries: Entries, dtype: DTypeLike) -> Entries:
        dtype = np.dtype(dtype)
        if dtype_of(entries) == dtype:
            return entries
        if is_known(entries):
            return known(entries["value"].astype(dtype))
        names = self.step(lambda a: a.astype(_on_device(dtype)), [entries], dtype).results[0]["name"]
        result = known(entries["value"].astype(dtype))
        result["name"] = np.where(entries["name"], names, 0)
        return result

    def reads(self, entries: Entries) -> int:
        return functools.reduce(operator.or_, (self.sources[name].reads for name in entries["name"].flat), 0)

    def origin(self, single: Entries) -> tuple[Step, int] | None:
        """The step that made an unknown entry, and the entry's place in its result."""
        source = self.sources[int(single["name"])]
        return None if source.step < 0 else (self.steps[source.step], source.place)

    def play(self, entries: Entries) -> jax.Array:
        """The entries as a JAX array. Only the steps that they need are done."""
        needed, waiting = set(), [entries]
        while waiting:
            for number in {self.sources[name].step for name in waiting.pop()["name"].flat if name}:
                if number not in needed and number not in self._arrays:
                    needed.add(number)
                    waiting += self.steps[number].operands
        for number in sorted(needed):
            step = self.steps[number]
            assert step.jaxpr is not None
            arrays = [self._gathered(operand) for operand in step.operands if not is_known(operand)]
            self._arrays[number] = core.jaxpr_as_fun(step.jaxpr)(*arrays)
        return self._gathered(entries)

    def _trace(self, operation: Operation, operands: Sequence[Entries]) -> tuple[core.ClosedJaxpr, object]:
        def on_unknown(*arrays: jax.Array) -> object:
            rest = iter(arrays)
            return operation(*(a["value"].copy() if is_known(a) else next(rest) for a in operands))

        shapes = [jax.ShapeDtypeStruct(a.shape, _on_device(dtype_of(a))) for a in operands if not is_known(a)]
        self.is_tracing = True
        try:
            # The tracer names the line of an operation that it refuses, and knows some functions only as whole calls.
            with source_info_util.user_context(source_info_util.current().traceback), jax.disable_jit(False):
                return jax.make_jaxpr(on_unknown, return_shape=True)(*shapes)
        finally:
            self.is_tracing = False

    def _gathered(self, entries: Entries) -> jax.Array:
        """Entries that follow each other in one result are taken together."""
        flat, dtype = entries.ravel(), _on_device(dtype_of(entries))
        if is_known(flat):
            return jnp.asarray(entries["value"].astype(dtype))
        sources = [self.sources[name] for name in flat["name"]]
        starts = [k for k, source in enumerate(sources) if not k or not _follows(sources[k - 1], source)]
        parts = []
        for start, stop in zip(starts, [*starts[1:], len(flat)]):
            step, result, place, _ = sources[start]
            if step < 0:
                parts.append(jnp.asarray(flat["value"][start:stop].astype(dtype)))
                continue
            array = jnp.asarray(self._arrays[step][result], dtype)
            if array.size == flat.size == stop - start:
                return array.reshape(entries.shape)
            parts.append(jax.lax.slice_in_dim(array.reshape(-1), place, place + stop - start))
        return jax.lax.concatenate(parts, 0).reshape(entries.shape)

    def _new_result(self, number: int, shape: tuple[int, ...], dtype: np.dtype, reads: int | None) -> Entries:
        # Where JAX works in 32 bits, the user's code still sees NumPy's usual types.
        usual = next((wide for wide in (np.float64, np.int64) if _on_device(wide) == dtype), dtype)
        entries, first = known(np.zeros(shape, usual)), len(self.sources)
        entries["name"] = np.arange(first, first + entries.size).reshape(shape)
        for place in range(entries.size):
            self.sources.append(Source(len(self.steps), number, place, 1 << first + place if reads is None else reads))
        return entries

    def _add(self, key: Hashable, step: Step) -> Step:
        self.steps.append(step)
        self._found[key] = step
        return step


def _on_device(dtype: DTypeLike) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def _follows(first: Source, second: Source) -> bool:
    return first[:2] == second[:2] and (first.step < 0 or first.place + 1 == second.place)
