"""Which backup laws a shield has: a few are designed, or the user's is taken. Without one, an error says why."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxsym._checks import listed
from jaxsym._types import Mask
from jaxsym.bounds.trials import Points
from jaxsym.enclosures.intervals import Interval
from jaxsym.laws import design
from jaxsym.laws.invariant import Region
from jaxsym.laws.linearisation import Linearisation, at_rest
from jaxsym.plants.plant import Plant
from jaxsym.shields.backups import SMALL, Backups, Tuning
from jaxsym.shields.own_law import OwnLaw
from jaxsym.shields.site import REGIONS, Law, Site
from jaxsym.shields.task import Task

Weights = tuple[float, ...]  # of the input against the state. The first whose law is proved serves.
_DESIGNED = (0.1, 0.01, 1e-3), (1, 0.3, 3), (10, 30, 300, 3000)  # a firm law, a middling one and a gentle one
_PULLS = (300, 30), (3, 0.3)
_GRAIN = 1e-3  # of each side


def backups_for(task: Task, held: Plant, points: Points, free: Mask) -> Backups:
    """Along the `free` axes, the plant is the same everywhere."""
    site = _site(task, held, points, free)
    if site.own is None:
        laws = _first_of_each(site.holding_laws, _DESIGNED)
        parking = [] if laws else _first_of_each(site.parking_laws, _DESIGNED)
    else:
        parking = _first_of_each(site.parking_laws, ((),))
        laws = [] if parking else _own_laws(site)
    if not (laws or parking):
        raise _unproved(site)
    tunings = jax.tree.map(
        lambda *parts: np.stack(parts), *(_tuning(task, law, site.free & bool(laws)) for law in laws or parking)
    )
    groups, parked = (np.ones((1, len(task.sides)), bool), site.idle) if parking else (site.groups, np.zeros_like(free))
    own, steady = (None, site.steady) if site.own is None else (site.own.traced, 0 * site.steady)
    return Backups(own, steady, task.rest, site.limits, groups, parked, tunings)


def _site(task: Task, held: Plant, points: Points, free: Mask) -> Site:
    limits = Interval(task.inputs.lo, task.inputs.hi)
    try:
        plant = at_rest(held, task.rest, np.vstack([*limits, np.clip(0, *limits), points.u]), task.grid.sides, task.tau)
    except ValueError as error:
        raise ValueError(f"rest is no rest point that a shield can use. {error}") from None
    if task.backup is None:
        return Site(task, plant, None, free)
    own = OwnLaw.of(task.backup, points, limits)
    steady = own.steady(task.rest)
    if not ((steady >= own.limits.lo) & (steady <= own.limits.hi)).all():
        raise ValueError(
            f"The backup cannot be proved: at rest it asks for {listed(steady)}, which is undefined or beyond the "
            f"limits of the input. It should give {listed(plant.center[plant.axes :])}, which holds the plant there."
        )
    site = Site(task, Linearisation(held, plant.axes, np.append(task.rest, steady), task.tau), own, free & ~own.reads)
    if not np.isfinite(site.linear).all():
        raise ValueError("The backup cannot be proved: it jumps, or is undefined, at rest. Make it continuous there.")
    return site


def _first_of_each(laws: Callable[[Weights], Iterator[Law]], groups: tuple[Weights, ...]) -> list[Law]:
    firsts = (next((law for law in laws(weights) if law.regions), None) for weights in groups)
    return list({law.gain.tobytes(): law for law in firsts if law is not None}.values())


def _own_laws(site: Site) -> list[Law]:
    free = site.free
    closed = site.linear[:, : len(free)][~site.idle & ~free][:, ~site.idle & ~free]
    if not design.is_stable(closed):
        raise ValueError(
            "The backup cannot be proved: it does not bring the plant back to rest. Near rest, some motion is "
            f"multiplied by {design.spectral_radius(closed):.6g} in each period. Check its signs, and its gains "
            "against tau; or leave backup out, to have some laws designed."
        )
    if free.any():  # under a law that only brakes, any error would let the state creep away for ever
        return _first_of_each(site.holding_laws, _PULLS)
    return [law for law in [site.holding(site.no_gain, np.eye(len(free)))] if law.regions]


def _unproved(site: Site) -> ValueError:
    task, drift = site.task, site.plant.residual().middle[: site.plant.axes, 0]
    if site.own is not None and (np.abs(drift) > 1e-6 * site.reach).any():
        cause = (
            f"There it gives {listed(site.steady)}, under which the plant moves by {listed(drift, 3)}. Correct that."
        )
    elif not any(design.designs(site.linear, site.reach, site.room, sum(_DESIGNED, ()))):
        if not site.idle.any():
            return design.out_of_reach(site.plant)
        cause = (
            "No linear law can stabilise it there, as none can a car, and it is not proved to stay wherever it stops. "
            "That takes a continuous plant that stands quite still, anywhere in the domain, when its input and its "
            "speeds are 0; with no disturbance and no measurement error. Otherwise use a table."
        )
    elif task.doubts:
        cause = (
            f"The {task.doubts} may be too large for the room in the domain and the inputs, or for how far the plant "
            "is nearly linear. Widen those, or state a tighter bound."
        )
    else:
        cause = "tau may be too long, or far too short for so slow a plant; or f may have a kink there."
    subject = "No backup law can be proved" if site.own is None else "The backup cannot be proved"
    return ValueError(f"{subject} to hold the plant near rest, {listed(task.rest)}. {cause}")


def _tuning(task: Task, law: Law, free: Mask) -> Tuning:
    regions = Region(*map(np.stack, zip(*(law.regions + law.regions[-1:] * REGIONS)[:REGIONS])))
    stopping = np.zeros_like(law.cost)  # to the point of rest that costs least
    stopping[np.ix_(free, ~free)] = np.linalg.solve(law.cost[np.ix_(free, free)], law.cost[np.ix_(free, ~free)])
    # The point of rest keeps clear of the domain's faces by a region that a tube enters with ease.
    is_easy = (regions.extent > 1.4 * regions.extent[SMALL]).all(axis=1)
    clearance = 1.01 * regions.path[np.flatnonzero(is_easy).max(initial=0)]
    lo, hi = task.domain.lo + clearance - task.rest, task.domain.hi - clearance - task.rest
    shifts = Interval(*np.where(free & (lo < hi), [lo, hi], 0))
    grain = np.maximum(_GRAIN * task.sides, np.append(regions.extent[SMALL], regions.effort[SMALL]))
    grain[: len(free)] += task.reading_error
    longest = np.array(20 * design.slowest(law.closed) + 200)
    return Tuning(law.gain, regions, stopping, shifts, law.metric, grain, longest)
