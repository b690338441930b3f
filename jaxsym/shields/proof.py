"""The proof of one plan: an input now, and then a backup law, until it is in a region that it never leaves."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.links import Detours, Link
from jaxsym.laws.invariant import Region
from jaxsym.shields.backups import SMALL, Backups, Plan, Tuning
from jaxsym.shields.dynamics import STATIC, Dynamics
from jaxsym.shields.kernels import as_one_kernel
from jaxsym.shields.safe_set import SafeSet
from jaxsym.shields.tube import Doubts, Period, Tube

STRETCH = 32  # periods that are enclosed as one batch
_ROOM = 1.3  # a period is enclosed on this many times the radius that it is likely to need
_AT_REST = 0.1  # of a small region: if a tube's centre is so near and it has not entered, it hardly will
_MOST_SETBACKS, _MOST_SPLITS = 24, 8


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
    on_cpu: bool = dataclasses.field(default=False, metadata=STATIC)


class _Progress(NamedTuple):
    tube: Tube
    periods: Array  # that are proved so far
    radius: Array  # (n + m, STRETCH): on which the next ones will be enclosed
    steps: Array  # into which each will be split
    setbacks: Array  # stretches that were not proved to their end
    proved: Array
    failed: Array


def estimate(
    setting: Setting, gain: Array, point: Array, x: Array, first: Array, is_first: Array, steps: Array
) -> tuple[Array, Array]:
    """A stretch of runs from the states (n, P): their ends, and their states and inputs (STRETCH, n + m, P).

    If the stretch `is_first`, they start with the `first` inputs. No proof rests on their accuracy.
    """

    def period(x: Array, is_given: Array) -> tuple[Array, Array]:
        start = jnp.concatenate([x, jnp.where(is_given, first, setting.backups.input(gain, point, x))])
        return setting.dynamics.estimate(start, steps)[: len(x)], start

    is_plain = setting.dynamics.held.is_plain and (setting.backups.own is None or setting.backups.own.is_plain)
    given = is_first & (jnp.arange(STRETCH) == 0)
    return as_one_kernel(lambda: lax.scan(period, x, given), setting.on_cpu and is_plain)


def prove(setting: Setting, x: Array, error: Array, first: Array, plan: Plan) -> tuple[Array, Array]:
    """Whether all states within `error` of `x` are safe for ever, under the input `first` and then the `plan`.

    And how many periods that took.
    """
    tuning, point, zero = setting.backups.tuning(plan), setting.backups.point(plan), jnp.zeros((), int)
    is_blocked = ~(setting.backups.parked.any() | _is_clear(setting, tuning.regions, point, 0 * point).any())
    start = _Progress(
        tube=Tube.of(x, error, setting.doubts, tuning.metric),
        periods=zero,
        radius=jnp.broadcast_to(tuning.grain[:, None], (len(tuning.grain), STRETCH)),
        steps=setting.dynamics.steps,
        setbacks=zero,
        proved=jnp.zeros((), bool),
        failed=is_blocked | ~(setting.safe.margin(iv.around(x[:, None], error[:, None]))[0] > 0),
    )
    stretch = functools.partial(_stretch, setting, tuning, point, first)
    end = lax.while_loop(lambda now: ~(now.proved | now.failed), stretch, start)
    return end.proved, end.periods


def _stretch(setting: Setting, tuning: Tuning, point: Array, first: Array, now: _Progress) -> _Progress:
    """Enclose the next periods on a guess at their radius, and keep those before the tube first outgrows it."""
    periods, detours = _enclosed(setting, tuning.gain[..., None], point[:, None], first[:, None], now)
    tubes, needed = _tubes(setting, now.tube, periods, tuning.metric)
    fits = jnp.all(needed < now.radius.T, axis=1)
    count = jnp.append(fits & jnp.isfinite(tubes.radius[1:]).all(axis=1), False).argmin()
    is_safe = setting.safe.margin(_visited(tubes, detours if setting.between_samples else None)) > 0
    safe_count = jnp.minimum(count, jnp.append(is_safe, False).argmin())
    is_unsafe = safe_count < count
    # A tube may pass through a region and then swell. One test of it is costly, so take the sample that is nearest.
    is_candidate = (safe_count >= np.arange(STRETCH + 1)) & (now.periods + np.arange(STRETCH + 1) > 0)
    nearest = jnp.where(is_candidate, tubes.distances(point, tuning.metric, setting.backups.parked), jnp.inf).argmin()
    tube, arriving = (jax.tree.map(operator.itemgetter(sample), tubes) for sample in (count, nearest))
    proved = is_candidate[nearest] & _has_arrived(setting, tuning.regions, point, arriving)

    # The rest only steers. What a stretch that was cut short would have needed is a good guess for the next.
    is_cut, later = count < STRETCH, jnp.minimum(count + jnp.arange(STRETCH), STRETCH - 1)
    ahead = lax.cummax(jnp.nan_to_num(needed[later], posinf=0), axis=0)
    radius = jnp.maximum(_ROOM * ahead, tuning.grain).T
    steps = jnp.where(is_cut & fits[later[0]], 2 * now.steps, now.steps)  # the period itself was not enclosed
    is_at_rest = jnp.linalg.norm(tuning.regions.coordinates[SMALL] @ (tube.center - point)) < _AT_REST
    is_hopeless = (
        (now.periods > tuning.longest / jnp.where(is_at_rest, 4, 1))
        | (now.setbacks > _MOST_SETBACKS)
        | (steps > setting.dynamics.steps * (1 if setting.dynamics.discrete else _MOST_SPLITS))
    )
    return _Progress(tube, now.periods + count, radius, steps, now.setbacks + is_cut, proved, is_unsafe | is_hopeless)


def _tubes(setting: Setting, start: Tube, periods: Period, metric: Array) -> tuple[Tube, Array]:
    """The tube at each of the STRETCH + 1 samples, and the radius (STRETCH, n + m) that each period needs."""

    def advance(tube: Tube, period: Period) -> tuple[Tube, tuple[Tube, Array]]:
        following, needed = tube.after(period, setting.doubts, metric)
        return following, (following, needed)

    in_turn = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), periods)
    later, needed = as_one_kernel(lambda: lax.scan(advance, start, in_turn)[1], setting.on_cpu)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later), needed


def _has_arrived(setting: Setting, regions: Region, point: Array, tube: Tube) -> Array:
    """Whether the tube is in a region that is safe."""
    groups, parked = setting.backups.groups[:, : len(point), None], setting.backups.parked
    has_entered = (tube.norm(regions.coordinates[:, None] * groups, point) < 1).all(axis=1)
    is_clear = _is_clear(setting, regions, jnp.where(parked, tube.center, point), jnp.where(parked, tube.radius, 0))
    return jnp.any(has_entered & is_clear)


def _is_clear(setting: Setting, regions: Region, point: Array, more: Array) -> Array:
    """For each region: whether it is safe, if it is so much `more` in extent."""
    extents = regions.path if setting.between_samples else regions.extent
    return setting.safe.margin(iv.around(point[:, None], iv.above(extents + more).T)) > 0


def _enclosed(
    setting: Setting, gain: Array, point: Array, first: Array, now: _Progress
) -> tuple[Period, Detours | None]:
    """The next stretch of periods, along the last axis."""
    n, is_first = len(point), now.periods == 0
    about = estimate(setting, gain, point, now.tube.center[:, None], first, is_first, now.steps)[1][..., 0].T
    law = setting.backups.enclose(gain, point, about[:n], now.radius[:n])
    is_given = is_first & (jnp.arange(STRETCH) == 0)
    law = Link(jnp.where(is_given, first, law.arrival), *(jnp.where(is_given, 0, part) for part in law[1:]))
    limits = Interval(*(jnp.where(is_given, first, end[:, None]) for end in setting.backups.limits))
    enclose = functools.partial(setting.dynamics.enclose, about, now.radius, now.steps)
    plant, detours = as_one_kernel(enclose, setting.on_cpu and setting.dynamics.held.has_plain_enclosure)
    plant, detours = jax.tree.map(lambda part: part[:n], (plant, detours))
    return Period(about, now.radius, law, limits, plant), detours


def _visited(tubes: Tube, detours: Detours | None) -> Interval:
    """(n, STRETCH): the state at the end of each period; with `detours`, the whole path."""
    boxes = iv.around(tubes.center.T, tubes.radius.T)
    starts, ends = (Interval(boxes.lo[:, part], boxes.hi[:, part]) for part in (slice(-1), slice(1, None)))
    if detours is None:
        return ends
    return iv.cut(iv.cut(iv.add(starts, detours.from_start), iv.add(ends, detours.from_end)), detours.anywhere)
