"""An actuator that is late or slow, and how it gets from one listed input to another."""

import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import is_traced
from jaxsym._types import Array, Floats, Integers

LONGEST_HOLD = 4096
_MOST_RAMP_ENTRIES, _MOST_ADDED_HOLDS = 2**24, 4
_ROUNDING = 1e-12  # relative: by so much a step may pass the limit, or a listed 0 miss the true one
_WHOLE = 1e-9  # a delay this near to whole periods, as a share of one, is meant to be whole


class Actuator:
    """A change of input is always finished before the next begins. So between holds, one listed input is acting.

    `values` (V, m) has the listed inputs, and then those between them that the controller returns on a ramp.
    `ramps[a, b, k]` is the row of `values` at the k-th sample of a change from input `a` to `b`. It ends in `b`.
    `shortest[a, b]` is the least hold in which that change has reached the plant.
    """

    def __init__(
        self, inputs: Floats, tau: float, delay: ArrayLike, rate_limit: ArrayLike | None, slack: Floats
    ) -> None:
        self.delay = checked_delay(delay)
        self.rate_limit = None if rate_limit is None else _checked_limit(rate_limit, inputs.shape[1])
        self.rest = int(np.square(inputs).sum(axis=1).argmin())  # acts at the start of a run
        gaps = np.array([np.diff(np.unique(channel)).min(initial=np.inf) for channel in inputs.T])
        rounding = np.finfo(np.float32).eps * np.abs(inputs) + _ROUNDING * np.abs(inputs).max(axis=0)
        self.near = np.minimum(rounding, gaps / 4)  # (M, m): within this, an input is that listed one
        late = Fraction(self.delay) / Fraction(tau)
        self.late = Fraction(round(late)) if abs(late - round(late)) <= _WHOLE else late  # in periods
        if self.late > LONGEST_HOLD:
            raise ValueError(
                f"delay={self.delay:g} is more than {LONGEST_HOLD:,} periods of tau={tau:g}. Both have the same unit."
            )
        step = np.full(len(slack), np.inf) if self.rate_limit is None else _step(self.rate_limit * tau, slack)
        self.values, self.ramps = _ramps(inputs, step)
        samples = 1 + (self.ramps != self.ramps[:, :, -1:]).sum(axis=2)
        changes = (inputs[:, None] != inputs).any(axis=2)
        self.shortest: Integers = np.where(changes, samples + max(math.ceil(self.late) - 1, 0), 1)
        if self.shortest.max() > LONGEST_HOLD:
            raise ValueError(f"A change of input takes more than {LONGEST_HOLD:,} periods. Lengthen tau.")

    @classmethod
    def of(
        cls, inputs: Floats, tau: float, delay: ArrayLike, rate_limit: ArrayLike | None, slack: Floats
    ) -> "Actuator | None":
        """None for an actuator that follows at once."""
        return cls(inputs, tau, delay, rate_limit, slack) if checked_delay(delay) or rate_limit is not None else None

    def index_of(self, acting: ArrayLike) -> Integers:
        """The numbers (...) of listed inputs (..., m), which may have been rounded to float32."""
        listed, given = self.values[: len(self.ramps)], _checks.floats("acting", acting)
        if listed.shape[1] == 1 and given.shape[-1:] != (1,):
            given = given[..., None]
        if given.shape[-1:] == listed.shape[1:]:
            misses = np.abs(given[..., None, :] - listed)
            if (matches := (misses <= self.near).all(axis=-1)).any(axis=-1).all():
                return matches.argmax(axis=-1)
        raise ValueError(
            f"acting must be one of the listed inputs, a row of controller.inputs, but got {acting!r:.80}."
        )

    def ramping(self, place: Array, aim: Array) -> tuple[Array, Array]:
        """The row of `values` to return on the way to the input `aim`, and the next place: 0 once it has arrived.

        A place is the input that was left, plus M times the samples since.
        """
        xp, count = jnp if is_traced(place, aim) else np, len(self.ramps)
        row = xp.asarray(self.ramps)[place % count, aim, place // count]
        return row, xp.where(row == aim, 0, place + count)

    def holds_with(self, holds: tuple[int, ...]) -> tuple[int, ...]:
        """`holds`, and a few that are just long enough for a change: the briefest, the longest and some between."""
        needed = np.unique(np.maximum(self.shortest[self.shortest > 1], holds[0]))
        if len(needed) > _MOST_ADDED_HOLDS:
            marks = np.geomspace(needed[0], needed[-1], _MOST_ADDED_HOLDS)
            needed = needed[np.abs(needed[:, None] - marks).argmin(axis=0)]
        return tuple(sorted({*holds, *needed.tolist()}))

    def possible(self, holds: tuple[int, ...]) -> np.ndarray:
        """A mask (M, A): for each acting input, the actions that are long enough."""
        return np.concatenate([self.shortest <= length for length in holds], axis=1)


def checked_delay(delay: ArrayLike | None) -> float:
    value = 0.0 if delay is None else _checks.number("delay", delay)
    if value < 0:
        raise ValueError(f"delay cannot be negative, but got {value:g}. Give the time from a sample to its effect.")
    return value


def _checked_limit(rate_limit: ArrayLike, channels: int) -> Floats:
    limit = _checks.floats("rate_limit", rate_limit)
    if limit.ndim > 1 or not (limit > 0).all():
        raise ValueError(
            f"rate_limit must be a positive number, or one per channel, but got {rate_limit!r:.80}. For a channel with "
            "no limit, give np.inf."
        )
    if limit.ndim and limit.size != channels:
        raise ValueError(f"rate_limit has {limit.size} entries for {channels} channels. Give one, or one per channel.")
    return _checks.frozen(np.broadcast_to(limit, channels).copy())


def _step(most: Floats, slack: Floats) -> Floats:
    """What a ramp may move in a period, if the filter may also go from one end of the slack to the other."""
    if (most <= 2 * slack).any():
        raise ValueError(
            f"The input may change by rate_limit * tau = {_checks.listed(most)} in a period. The filter alone may use "
            f"twice input_slack of that, {_checks.listed(2 * slack)}, which leaves nothing for going to another "
            "listed input. Use less slack."
        )
    return most - 2 * slack


def _ramps(inputs: Floats, step: Floats) -> tuple[Floats, Integers]:
    """Each channel moves at its full rate until it has arrived."""
    count = len(inputs)
    length = max(1, math.ceil(min((np.ptp(inputs, axis=0) / step).max() * (1 - _ROUNDING), 2**62)))
    if length > LONGEST_HOLD:
        raise ValueError(
            f"At this rate_limit, a change of input takes more than {LONGEST_HOLD:,} periods. Check its unit, which "
            "is input per unit of time, or lengthen tau."
        )
    if count * count * length > _MOST_RAMP_ENTRIES:
        raise _checks.TooLargeError(
            f"With delay or rate_limit, every change from one input to another is modelled, and {count:,} inputs have "
            f"{count * count:,} of them. Use fewer inputs: 5 to 15 are usually enough."
        )
    start, end = inputs[:, None, None], inputs[None, :, None]
    moved = np.arange(1, length + 1)[:, None] * step
    arrived = moved >= np.abs(end - start) * (1 - _ROUNDING)
    arrived[:, :, -1] = True
    points = np.where(arrived, end, start + np.copysign(np.where(arrived, 0, moved), end - start))
    on_the_way = ~arrived.all(axis=-1)
    between, rows = np.unique(points[on_the_way], axis=0, return_inverse=True)
    ramps = np.broadcast_to(np.arange(count, dtype=np.int32)[:, None], on_the_way.shape).copy()
    ramps[on_the_way] = count + rows.ravel()
    return _checks.frozen(np.vstack([inputs, between])), _checks.frozen(ramps)
