"""Lists of inputs, in the forms that people build them."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jaxsym._types import Floats

_LONGEST_ITERATOR = 2**20


def unpacked(inputs: ArrayLike | Iterator[ArrayLike]) -> object:
    """An iterator as a list, and a sparse mesh as a full one. Anything else is left as it is."""
    if isinstance(inputs, Iterator):
        rows = list(itertools.islice(inputs, _LONGEST_ITERATOR + 1))
        if len(rows) > _LONGEST_ITERATOR:
            raise ValueError(f"inputs yields more than {_LONGEST_ITERATOR:,} rows. Use fewer values per channel.")
        return rows
    if isinstance(inputs, list | tuple) and len(inputs) > 1:
        shapes = [getattr(part, "shape", ()) for part in inputs]
        if all(len(shape) == len(inputs) and max(shape) == np.prod(shape) for shape in shapes):
            return np.broadcast_arrays(*inputs)
    return inputs


def rows_of_mesh(array: Floats) -> Floats | None:
    """The (M, m) points of a mesh whose channels are stacked first or last, or None if it is not plainly one."""
    meshes = [mesh for mesh in (array, np.moveaxis(array, -1, 0)) if _is_mesh(mesh)]
    return meshes[0].reshape(len(meshes[0]), -1).T.copy() if len(meshes) == 1 else None


def _is_mesh(channels: Floats) -> bool:
    """Whether each channel varies along an axis of its own."""
    if len(channels) != channels.ndim - 1:
        return False
    varies = np.array([[np.diff(channel, axis=k).any() for k in range(channel.ndim)] for channel in channels])
    return bool((varies.sum(axis=0) <= 1).all() and (varies.sum(axis=1) <= 1).all())
