"""The pairs of a cell and an action that a table allows."""

from collections.abc import Iterator

import numpy as np

from jaxsym._types import Choices, Integers

_OCTETS_AT_ONCE = 2**17  # of those that allow something


def allowed_pairs(numbers: Integers, allowed: Choices) -> Iterator[tuple[Integers, Integers]]:
    """Cells and actions, a part at a time, for the cells with these `numbers` and their rows (P, octets)."""
    places = np.flatnonzero(allowed != 0)
    for start in range(0, len(places), _OCTETS_AT_ONCE):
        part = places[start : start + _OCTETS_AT_ONCE]
        rows, octets = np.divmod(part, allowed.shape[-1])
        bits = np.flatnonzero(np.unpackbits(allowed.take(part), bitorder="little").view(bool))
        owners = bits >> 3
        yield numbers.take(rows).take(owners), ((8 * octets).take(owners) + (bits & 7)).astype(np.int32)
