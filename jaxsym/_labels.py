"""Numbering the cells by the masks that they lie in."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from jaxsym._types import Integers, Mask


def label_cells(masks: Iterable[Mask]) -> tuple[Integers, NDArray[np.bool_]]:
    """A label for each way in which cells lie in the masks, and which masks hold each label: (masks, labels)."""
    labels, held = np.zeros((), np.uint8), np.zeros((0, 1), bool)
    for mask in masks:
        count = held.shape[1]
        labels = labels.astype(np.min_scalar_type(2 * count)) * 2 + mask
        held = np.vstack([np.repeat(held, 2, axis=1), np.tile([False, True], count)])
        if count > 1:  # drop the labels that no cell has
            used = np.bincount(labels.ravel(), minlength=2 * count) > 0
            labels, held = (np.cumsum(used) - 1).astype(np.min_scalar_type(used.sum()))[labels], held[:, used]
    return labels, held
