"""The proof of one plan: an input now, and then a backup law until the state is in a region that the law never leaves."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.links import Detours, Link
from jaxsym.shields.backups import Backups, Plan
from jaxsym.shields.dynamics import STATIC, Dynamics
from jaxsym.shields.safe_set import SafeSet
from jaxsym.shields.tube import Doubts, Period, Tube

STRETCH = 32  # periods that are enclosed as one batch
_ROOM = 2  # a period is enclosed on this many times the radius that it is likely to need
_MOST_SETBACKS, _MOST_SPLITS = 24, 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """All that a shield's compiled code knows."""

    dynamics: Dynamics
    backups: Backups
    domain: Interval  # (n,)
    safe: SafeSet
    doubts: Doubts
    least_error: Array  # (n,): the part of a reading's doubt that is always there
    roomy: Array  # a run that keeps so far from danger probably has room for its tube
    between_samples: bool = dataclasses.field(metadata=STATIC)
    moves: bool = dataclasses.field(metadata=STATIC)  # whether the point of rest can be moved along any axis


class _Progress(NamedTuple):
    tube: Tube
    periods: Array  # that are proved so far
    radius: Array  # (n + m, STRETCH): on which the next ones will be enclosed
    steps: Array  # into which each will be split
    setbacks: Array  # stretches that were not proved to their end
    proved: Array
    failed: Array


def estimate(setting: Setting, gain: Array, point: Array, x: Array, first: Array, is_first: Array, steps: Array) -> Array:
    """A stretch of runs from the states (n, P), as states and inputs (STRETCH, n + m, P). Nothing rests on them.

    If the stretch `is_first`, they start with the `first` inputs.
    """

    def period(x: Array, is_given: Array) -> tuple[Array, Array]:
        start = jnp.concatenate([x, jnp.where(is_given, first, setting.backups.input(gain, point, x))])
        return setting.dynamics.estimate(start, steps)[: len(x)], start

    return lax.scan(period, x, is_first & (jnp.arange(STRETCH) == 0))


def prove(setting: Setting, x: Array, error: Array, first: Array, plan: Plan) -> tuple[Array, Array]:
    """Whether all states within `error` of `x` are safe for ever, under the input `first` and then the `plan`.

    And how many periods that took.
    """
    tuning, point, n = setting.backups.tuning(plan), setting.backups.point(plan), len(x)
    extents = tuning.regions.path if setting.between_samples else tuning.regions.extent
    is_clear = setting.safe.margin(iv.around(point[:, None], extents.T)) > 0

    def stretch(now: _Progress) -> _Progress:
        periods, detours = _enclosed(setting, tuning.gain[..., None], point[:, None], first[:, None], now)

        def advance(tube: Tube, period: Period) -> tuple[Tube, tuple[Tube, Array]]:
            following, needed = tube.after(period, setting.doubts, tuning.metric)
            return following, (following, needed)

        later, needed = lax.scan(advance, now.tube, jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), periods))[1]
        tubes = jax.tree.map(lambda start, rest: jnp.concatenate([start[None], rest]), now.tube, later)
        fits, is_bounded = (needed.T < now.radius).all(axis=0), jnp.isfinite(later.radius).all(axis=1)
        count = jnp.append(fits & is_bounded, False).argmin()
        is_safe = setting.safe.margin(_visited(tubes, detours if setting.between_samples else None)) > 0
        is_unsafe = (~is_safe & (jnp.arange(STRETCH) < count)).any()

        tube = jax.tree.map(lambda part: part[count], tubes)
        has_entered = tube.norm(tuning.regions.coordinates, point) < 1
        proved = ~is_unsafe & (has_entered & is_clear).any() & (now.periods + count > 0)

        # The rest of a stretch that was cut short is a good guess at what the next try needs.
        ahead = needed[jnp.minimum(count + jnp.arange(STRETCH), STRETCH - 1)]
        ahead = lax.cummax(jnp.where(jnp.isfinite(ahead), ahead, 0), axis=0)
        is_cut = count < STRETCH
        steps = jnp.where(is_cut & fits[jnp.minimum(count, STRETCH - 1)], 2 * now.steps, now.steps)
        setbacks = now.setbacks + is_cut
        is_hopeless = (now.periods > tuning.longest) | (setbacks > _MOST_SETBACKS) | (steps > most_steps)
        radius = jnp.maximum(_ROOM * ahead, tuning.grain).T
        return _Progress(tube, now.periods + count, radius, steps, setbacks, proved, is_unsafe | is_hopeless)

    most_steps = setting.dynamics.steps * (1 if setting.dynamics.discrete else _MOST_SPLITS)
    radius = jnp.broadcast_to(tuning.grain[:, None], (n + len(first), STRETCH))
    zero, no = jnp.zeros((), int), jnp.zeros((), bool)
    is_lost = ~(is_clear.any() & (setting.safe.margin(iv.around(x[:, None], error[:, None]))[0] > 0))
    start = _Progress(Tube.of(x, error, tuning.metric), zero, radius, setting.dynamics.steps, zero, no, is_lost)
    end = lax.while_loop(lambda now: ~(now.proved | now.failed), stretch, start)
    return end.proved, end.periods


def _enclosed(setting: Setting, gain: Array, point: Array, first: Array, now: _Progress) -> tuple[Period, Detours | None]:
    """The next stretch of periods, along the last axis."""
    n, is_first = len(point), now.periods == 0
    about = estimate(setting, gain, point, now.tube.center[:, None], first, is_first, now.steps)[1][..., 0].T
    law = setting.backups.enclose(gain, point, about[:n], now.radius[:n])
    is_given = is_first & (jnp.arange(STRETCH) == 0)
    law = Link(jnp.where(is_given, first, law.arrival), *(jnp.where(is_given, 0, part) for part in law[1:]))
    limits = Interval(*(jnp.where(is_given, first, end[:, None]) for end in setting.backups.limits))
    plant, detours = setting.dynamics.enclose(about, now.radius, now.steps)
    plant, detours = jax.tree.map(lambda part: part[:n], (plant, detours))
    return Period(about, now.radius, law, limits, plant), detours


def _visited(tubes: Tube, detours: Detours | None) -> Interval:
    """(n, STRETCH): the state at the end of each period; with `detours`, the whole path."""
    boxes = iv.around(tubes.center.T, tubes.radius.T)
    starts, ends = (Interval(boxes.lo[:, part], boxes.hi[:, part]) for part in (slice(-1), slice(1, None)))
    return ends if detours is None else iv.cut(iv.add(starts, detours.from_start), iv.add(ends, detours.from_end))
