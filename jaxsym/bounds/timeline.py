"""A hold, cut where its input changes or its plant jumps."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxsym._types import Array, Integers
from jaxsym.plants.actuator import Actuator


class Timeline(NamedTuple):
    """Each array has an entry for each piece of the longest hold. All pairs are cut alike."""

    period: Array  # in which it starts, from 0
    duration: Array
    turn: Array  # its column of the `schedule`
    starts_at_sample: Array
    ends_at_sample: Array
    passes_sample: Array

    @classmethod
    def of(
        cls, actuator: Actuator | None, lengths: Integers, tau: float, every_period: bool, dtype: type
    ) -> "Timeline":
        late, turns = (Fraction(0), 1) if actuator is None else (actuator.late, actuator.ramps.shape[2])
        longest = int(lengths[-1])
        marks = {0, *lengths.tolist(), *(late + k for k in range(turns)), *range(longest * every_period)}
        times = sorted(Fraction(mark) for mark in marks if mark <= longest)
        spans = list(zip(times, times[1:]))
        return cls(
            np.array([math.floor(start) for start, _ in spans], np.int32),
            np.array([float((end - start) * Fraction(tau)) for start, end in spans], dtype),
            np.array([0 if start < late else min(math.floor(start - late) + 1, turns) for start, _ in spans], np.int32),
            np.array([start.denominator == 1 for start, _ in spans]),
            np.array([end.denominator == 1 for _, end in spans]),
            np.array([math.floor(start) + 1 < end for start, end in spans]),
        )


def schedule(actuator: Actuator | None, inputs: int) -> Integers:
    """(turns, chosen input, acting input): what reaches the plant, as a row of the actuator's values.

    The first turn lasts for the delay, and each other for a period. The last goes on to the end of the hold.
    """
    listed = np.arange(inputs, dtype=np.int32)
    if actuator is None:
        return np.broadcast_to(listed[:, None], (2, inputs, 1)).copy()
    return np.concatenate([np.broadcast_to(listed, (1, inputs, inputs)), actuator.ramps.T])
