"""From a shield's arguments to its `Setting`: the plant is traced, and the backups are designed and proved."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsym._checks import listed
from jaxsym._types import Floats, Mask
from jaxsym.bounds.trials import Points, check_held
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.matrices import Matrix
from jaxsym.laws import design
from jaxsym.laws.invariant import LoopAtRest, Region
from jaxsym.laws.linearisation import Linearisation, at_rest
from jaxsym.plants.feedback import with_held_input
from jaxsym.plants.plant import Plant
from jaxsym.programs.derivatives import jacobian
from jaxsym.shields.backups import Backups, Tuning
from jaxsym.shields.dynamics import Dynamics, Traced
from jaxsym.shields.own_law import OwnLaw
from jaxsym.shields.proof import Setting
from jaxsym.shields.safe_set import safe_set
from jaxsym.shields.task import Task
from jaxsym.shields.tube import Doubts

_INPUT_WEIGHTS = (0.1, 0.01), (1, 0.3), (10, 30, 300)  # of each group, the first that is proved serves
_PULL_WEIGHTS = ((30, 3, 0.3),)
_REGIONS = 4
_GRAIN = 1e-3  # of each side
_MOST_STEPS = 1000


class _Proved(NamedTuple):
    gain: Floats
    cost: Floats  # (n, n): the form of a cost to go
    loop: LoopAtRest
    regions: list[Region]


def prepare(task: Task) -> Setting:
    n, m, sides = len(task.rest), len(task.inputs.lo), task.grid.sides
    held, points = with_held_input(task.system, n, m), _points(task)
    check_held(task.system, held, points)
    safe, limits = safe_set(task.grid, task.avoid), Interval(task.inputs.lo, task.inputs.hi)
    plant = at_rest(held, task.rest, np.vstack([*limits, np.clip(0, *limits), points.u]), sides, task.tau)
    free = np.array([_is_free(held, axis) for axis in range(n)])
    own = None if task.backup is None else OwnLaw.of(task.backup, points, limits)
    if own is not None:
        free, limits = free & ~own.reads, own.limits
        plant = Linearisation(held, n, np.concatenate([task.rest, own.steady(task.rest)]), task.tau)
    laws = _proved_laws(task, plant, own, limits, free)
    tunings = jax.tree.map(lambda *parts: np.stack(parts), *(_tuning(task, law, free) for law in laws))
    steady = plant.center[n:] * (own is None)
    backups = Backups(own and own.traced, steady, task.rest, limits, tunings)
    enclosure, table = Enclosure.of(held.graph, held.uncertain.nominal, n + m, not task.system.discrete, held.uncertain, most_order=2)
    steps = np.array(1 if task.system.discrete else _steps(task, held, points))
    dynamics = Dynamics(Traced(enclosure, table, held.disturbance), np.array(task.tau), steps, task.system.discrete)
    margin = np.array(2 * (tunings.grain[:, :n] / sides).max())
    doubts = Doubts(task.reading_error, task.input_rounding)
    domain = Interval(task.domain.lo, task.domain.hi)
    return Setting(dynamics, backups, domain, safe, doubts, task.least_error, margin, task.between_samples, bool(free.any()))


def _points(task: Task) -> Points:
    middle, half = task.inputs.lo / 2 + task.inputs.hi / 2, task.inputs.hi / 2 - task.inputs.lo / 2
    return Points.on(task.grid, middle[None], half)


def _is_free(held: Plant, axis: int) -> bool:
    """Whether a run that is moved along this axis is still a run."""
    if not held.system.discrete:
        return held.ignores(axis)
    graph, rates = held.graph, held.written
    moving = (graph.nodes[name].op for name in graph.needed(rates) if graph.axes[name] >> axis & 1)
    slopes = [graph.value(row[axis]) for row in jacobian(graph, rates, held.axes + len(held.ranges))]
    return set(moving) <= {"state", "add", "sub", "mul", "neg"} and slopes == np.eye(held.axes)[axis].tolist()


def _proved_laws(task: Task, plant: Linearisation, own: OwnLaw | None, limits: Interval, free: Mask) -> list[_Proved]:
    n, steady = plant.axes, plant.center[plant.axes :]
    room = np.minimum(steady - limits.lo, limits.hi - steady) * (1 - 1e-9)
    reach = np.maximum(task.rest - task.grid.lo, task.grid.hi - task.rest)

    def prove(gain: Floats, cost: Floats) -> _Proved:
        def law(radius: Floats) -> tuple[Matrix, Floats]:
            if own is None:
                return Matrix.of(gain), 0 * steady
            slopes, miss = own.near(task.rest, radius, steady)
            return Matrix.of(gain).plus(slopes.scaled(-1)), miss

        loop = LoopAtRest(plant, law, task.reading_error, reach, room, 2 * task.input_rounding)
        return _Proved(gain, cost, loop, loop.regions(_REGIONS) if design.is_stable(loop.closed) else [])

    end, groups = plant.linear, _INPUT_WEIGHTS
    if own is not None:
        alone = prove(np.zeros((len(steady), n)), np.eye(n))
        if not design.is_stable(alone.loop.closed[~free][:, ~free]):
            raise ValueError("unstable")
        end, groups = np.hstack([alone.loop.closed, end[:, n:]]), _PULL_WEIGHTS
        if not free.any():
            assert alone.regions
            return [alone]
    laws = []
    for weights in groups:
        tried = (prove(gain, np.linalg.inv(basis @ basis.T)) for gain, (basis, _) in design.designs(end, reach, room, weights))
        laws += [law for law in [next((law for law in tried if law.regions), None)] if law]
    assert laws
    return laws


def _tuning(task: Task, law: _Proved, free: Mask) -> Tuning:
    regions = Region(*map(np.stack, zip(*(law.regions + law.regions[-1:] * _REGIONS)[:_REGIONS])))
    stopping = np.zeros_like(law.cost)
    stopping[np.ix_(free, ~free)] = np.linalg.solve(law.cost[np.ix_(free, free)], law.cost[np.ix_(free, ~free)])
    clearance = 1.05 * regions.path[-2]
    lo, hi = task.grid.lo + clearance - task.rest, task.grid.hi - clearance - task.rest
    shifts = Interval(np.minimum(lo, 0) * free, np.maximum(hi, 0) * free)
    sides = np.concatenate([task.grid.sides, task.inputs.hi - task.inputs.lo])
    grain = np.maximum(_GRAIN * sides, 1.2 * np.concatenate([regions.extent[-1] + task.reading_error, regions.effort[-1]]))
    longest = np.array(20 * design.slowest(law.loop.closed) + 200)
    return Tuning(law.gain, regions, stopping, shifts, law.loop.metric, grain, longest)


def _steps(task: Task, held: Plant, points: Points) -> int:
    """So many to a period that in each, a state moves by little, and parts from its neighbours by little."""
    n, z, sides = len(task.rest), np.hstack([points.x, points.u]), task.grid.sides
    nudges = 1e-3 * np.eye(n + 1, z.shape[1]) * np.append(sides, 0)[:, None]
    rates = held.at((z + nudges[:, None]).reshape(-1, z.shape[1]), np.zeros((n + 1) * len(z), int))[:, :n]
    rates = np.nan_to_num(rates.reshape(n + 1, -1, n) / sides, posinf=0, neginf=0)
    speeds = np.abs(np.linalg.eigvals(np.abs(rates[:-1] - rates[-1]).swapaxes(0, 1) * 1e3)).max(axis=1)
    speed = np.quantile(np.maximum(speeds, np.abs(rates[-1]).max(axis=1)), 0.9)
    return min(max(math.ceil(speed * task.tau / 0.25), 1), _MOST_STEPS)
