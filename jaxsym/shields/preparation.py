"""From a shield's arguments to its `Setting`: the plant is traced, and the backups are designed and proved."""

import math

import jax
import numpy as np

from jaxsym._arrays import on_host
from jaxsym._checks import listed
from jaxsym.bounds.trials import Points, check_held
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.intervals import Interval, around
from jaxsym.plants.feedback import with_held_input
from jaxsym.plants.plant import Plant
from jaxsym.programs.derivatives import jacobian
from jaxsym.programs.evaluation import evaluate
from jaxsym.shields.backups import Backups
from jaxsym.shields.dynamics import Dynamics, Traced
from jaxsym.shields.proof import Setting
from jaxsym.shields.repertoire import backups_for
from jaxsym.shields.safe_set import SafeSet, safe_set
from jaxsym.shields.task import Task
from jaxsym.shields.tube import Doubts

_STEP_BY_ORDER = {1: 0.05, 2: 0.2}  # the time of a step, times the plant's speed
_MOST_STEPS = 1000


def prepare(task: Task) -> Setting:
    n, m, sides = len(task.rest), len(task.inputs.lo), task.grid.sides
    held, points = with_held_input(task.system, n, m), task.points
    check_held(task.system, held, points)
    safe, free = safe_set(task.grid, task.avoid), np.array([_is_free(held, axis) for axis in range(n)])
    backups = backups_for(task, held, points, free)
    _check_room(task, safe, backups)
    # With nothing unknown but roundings, one ellipsoid is tight enough, and quicker.
    sources = backups.groups.T.astype(float) if task.doubts else np.ones((n + m, 1))
    return Setting(
        dynamics=_dynamics(task, held, points),
        backups=backups,
        domain=Interval(task.domain.lo, task.domain.hi),
        safe=safe,
        doubts=Doubts(task.reading_error, task.input_rounding, sources),
        least_error=task.least_error,
        roomy=np.array(2 * (backups.tunings.grain[:, :n] / sides).max()),
        between_samples=task.between_samples,
        moves=bool(np.any(backups.tunings.shifts)),
    )


def _check_room(task: Task, safe: SafeSet, backups: Backups) -> None:
    """Raise if no region can be safe."""
    if task.avoid is not None and task.avoid.contains(task.grid, task.rest):
        raise ValueError(
            f"rest is in the set to avoid. Give a point of rest that is clear of it, not {listed(task.rest)}."
        )
    if np.any(backups.tunings.shifts):  # there may be room elsewhere
        return
    regions = backups.tunings.regions
    extents = (regions.path if task.between_samples else regions.extent)[:, -1]
    if not (jax.jit(type(safe).margin)(safe, around(task.rest[:, None], extents.T)) > 0).any():
        cause = f"The {task.doubts} may be too large for that room" if task.doubts else "There is no such room"
        raise ValueError(
            f"A backup law is proved to hold the plant only within {listed(extents.min(axis=0), 3)} of rest, and that "
            f"box must be safe. {cause}. Move rest away from the set to avoid and from the domain's faces."
        )


def _dynamics(task: Task, held: Plant, points: Points) -> Dynamics:
    discrete, uncertain = task.system.discrete, held.uncertain
    # A third order takes twice as long to compile and to run, and accepts no more.
    enclosure, table = Enclosure.of(held.graph, uncertain.nominal, held.axes, not discrete, uncertain, most_order=2)
    steps = 1 if discrete else math.ceil(_speed(task, held, points) * task.tau / _STEP_BY_ORDER[enclosure.order])
    if task.doubts and steps > 1 and any(enclosure.bends):
        # A wide tube grows by how much the slopes change within a step, and a long period leaves time for more steps.
        steps = max(steps, min(4 * steps, 32))
    steps = min(max(steps, 1), _MOST_STEPS)
    return Dynamics(Traced(enclosure, table, held.disturbance), np.array(task.tau), np.array(steps), discrete)


def _is_free(held: Plant, axis: int) -> bool:
    """Whether a run that is moved along this axis is still a run."""
    if not held.system.discrete:
        return held.ignores(axis)
    graph, rates = held.graph, held.written
    moving = (graph.nodes[name].op for name in graph.needed(rates) if graph.axes[name] >> axis & 1)
    slopes = [graph.value(row[axis]) for row in jacobian(graph, rates, held.axes + len(held.ranges))]
    return set(moving) <= {"state", "add", "sub", "mul", "neg"} and slopes == np.eye(held.axes)[axis].tolist()


def _speed(task: Task, held: Plant, points: Points) -> float:
    """About how fast a state crosses the domain, or parts from its neighbours. It only sizes the steps."""
    n, z, sides = len(task.rest), np.hstack([points.x, points.u]), task.grid.sides
    nudges = 1e-3 * np.eye(n + 1, z.shape[1]) * np.append(sides, 0)[:, None]
    with on_host():
        program, nudged = held.graph.program(held.uncertain.nominal[:n]), (z + nudges[:, None]).reshape(-1, z.shape[1])
        rates = np.stack(np.broadcast_arrays(nudged[:, 0], *evaluate(program, list(nudged.T), list(held.table)))[1:], 1)
    rates = np.nan_to_num(rates.reshape(n + 1, -1, n) / sides, posinf=0, neginf=0)
    speeds = np.abs(np.linalg.eigvals(np.abs(rates[:-1] - rates[-1]).swapaxes(0, 1) * 1e3)).max(axis=1)
    return float(np.quantile(np.maximum(speeds, np.abs(rates[-1]).max(axis=1)), 0.9))
