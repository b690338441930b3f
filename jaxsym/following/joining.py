"""One result for the two ways of an `if`. Each rule here gives exactly `where(condition, then, otherwise)`."""

import jax.numpy as jnp
import numpy as np

from jaxsym.following.record import Entries, Record, dtype_of, entry, known, same

# `where(c, a + k, b + k)` is `where(c, a, b) + k`. So what follows an `if` is kept once, and not once for each way.
# For each such operation, the operands that may differ. A divisor or a root must stay behind its guard.
_SHARED: dict[object, tuple[int, ...]] = {
    **dict.fromkeys((jnp.add, jnp.subtract, jnp.multiply, jnp.matmul), (0, 1)),
    **dict.fromkeys((jnp.divide, jnp.negative), (0,)),
}
# Where an index picks a gear or a mode, the ways are one formula with other numbers, and all operands may differ.
_SHARED_BY_MODES: dict[object, tuple[int, ...]] = {
    **_SHARED,
    **dict.fromkeys((jnp.maximum, jnp.minimum), (0, 1)),
    **dict.fromkeys((jnp.square, jnp.absolute, jnp.sin, jnp.cos, jnp.tanh, jnp.exp), (0,)),
}
_DEEPEST = 100


def join(record: Record, condition: Entries, then: Entries, otherwise: Entries) -> Entries:
    """For one truth value, and two arrays of one shape."""
    dtype = np.result_type(dtype_of(then), dtype_of(otherwise))
    return _Join(record, condition).arrays(record.cast(then, dtype), record.cast(otherwise, dtype), 0)


class _Join:
    def __init__(self, record: Record, condition: Entries) -> None:
        self._record, self._condition = record, condition
        origin = record.origin(condition)
        self._tests_an_index = origin is not None and all(dtype_of(side).kind == "i" for side in origin[0].operands)
        self._merged: dict[tuple[int, int], Entries | None] = {}

    def arrays(self, then: Entries, otherwise: Entries, depth: int) -> Entries:
        result = known(np.zeros(then.shape, dtype_of(then)))
        for place in range(result.size):
            result.flat[place] = self._entries(entry(then, place), entry(otherwise, place), depth)
        return result

    def _entries(self, a: Entries, b: Entries, depth: int) -> Entries:
        if same(a, b):
            return a
        first, second = self._record.origin(a), self._record.origin(b)
        if first and second and first[1] == second[1] and first[0].kind == second[0].kind and depth < _DEEPEST:
            pair = id(first[0]), id(second[0])
            if pair not in self._merged:
                self._merged[pair] = self._steps(first[0].kind, first[0].operands, second[0].operands, depth)
            if (merged := self._merged[pair]) is not None:
                return entry(merged, first[1])
        return self._record.apply(jnp.where, self._condition, a, b)

    def _steps(
        self, kind: object, these: tuple[Entries, ...], those: tuple[Entries, ...], depth: int
    ) -> Entries | None:
        """One step in place of two of one kind, unless that could widen an enclosure."""
        record, pairs = self._record, list(zip(these, those))
        differing = [k for k, pair in enumerate(pairs) if not same(*pair)]
        reads_tested = [bool(record.reads(operand) & record.reads(self._condition)) for operand in these]
        if self._tests_an_index and not any(reads_tested):
            allowed = _SHARED_BY_MODES.get(kind, ())
        elif len(differing) != 1 or (kind in (jnp.multiply, jnp.matmul) and reads_tested[1 - differing[0]]):
            return None  # `2 x if x > 0 else 3 x` has no jump, but its factor has one
        else:
            allowed = _SHARED.get(kind, ())
        if not (callable(kind) and differing and set(differing) <= set(allowed)):
            return None
        if any(a.shape != b.shape or a.dtype != b.dtype for a, b in pairs):
            return None
        return record.apply(
            kind, *(self.arrays(a, b, depth + 1) if k in differing else a for k, (a, b) in enumerate(pairs))
        )
