"""The audit of a shield: true runs of hostile agents, judged against the real sets."""

import numpy as np

from jaxsym._runtime import float64
from jaxsym._types import Floats
from jaxsym.bounds.trials import held_trial
from jaxsym.checks.runs import PIECES_BETWEEN_SAMPLES, corners, path_of
from jaxsym.checks.transitions import rounding_on
from jaxsym.controllers.closed_loop import Motion, accuracy_on, closed_loop
from jaxsym.plants.feedback import with_held_input
from jaxsym.shields.shield import Shield

_PERIODS, _LEAST_RUNS, _TURNS = 250, 4, 5
_TOLERANCE = 1e-10


def trace_fault(shield: Shield) -> str | None:
    """Where a plain call of f differs from its trace, both as they are now."""
    task = shield.task
    with float64():
        return held_trial(
            task.system, with_held_input(task.system, shield.grid.ndim, shield.channels), task.points
        ).fault()


def broken_guarantee(shield: Shield, samples: int, rng: np.random.Generator) -> tuple[str | None, int, int]:
    """A run that breaks the guarantee, in words; how many periods were run; and how many runs were unfinished."""
    task, grid = shield.task, shield.grid
    periods = min(_PERIODS, max(samples // _LEAST_RUNS, 1))
    measured = _starts(shield, max(samples // periods, 1), rng)
    runs, motion = len(measured), Motion(task.system, grid, shield.channels)
    if not runs:
        return "The shield accepts no start that was tried, not even rest.", 0, 0
    pieces = 1 if task.system.discrete else PIECES_BETWEEN_SAMPLES if task.between_samples else 2
    errors = task.measurement_error * corners(rng, runs, periods + 1, grid.ndim)
    pushes = motion.pushes(corners(rng, runs, periods + 1, pieces, motion.push_size))
    durations = task.tau * rng.dirichlet(np.full(pieces, 2.0), (runs, periods + 1))
    loop = closed_loop(motion, shield, runs, agent=lambda _, wish: wish)
    starts, memories = measured - errors[:, 0], np.tile(shield.initial_memory, (runs, 1))
    accuracy, wishes = accuracy_on(grid, task.tau, _TOLERANCE, 8), _wishes(shield, runs, periods + 1, rng)
    history, ran_out = loop(accuracy, starts, memories, errors, pushes, durations, wishes)

    path, doubt, (lo, hi) = path_of(history), 10 * rounding_on(grid), shield.input_range
    at_sample = np.arange(pieces) == 0
    is_defined = np.isfinite(path).all(axis=-1)
    is_judged, has_input = (
        is_defined & (at_sample | task.between_samples),
        (history.inputs >= lo) & (history.inputs <= hi),
    )
    breaches = {
        "is outside the domain": is_judged & ~task.domain.contains(grid, path, doubt),
        "is in the set to avoid": is_judged & (task.avoid is not None and task.avoid.contains(grid, path, -doubt)),
        "gets no input within the limits": is_defined & at_sample & ~has_input.all(axis=-1, keepdims=True),
        "has diverged, or come to where f is not finite,": ~is_defined & at_sample & ~ran_out[:, None, None],
    }
    found, fault = np.argwhere(np.array(list(breaches.values())).transpose(2, 3, 0, 1)), None
    if len(found):
        sample, piece, kind, run = found[0]
        when = f"between samples {sample} and {sample + 1}" if piece else f"at sample {sample}"
        fault = (
            f"The shield breaks its guarantee: a true run from x = {starts[run].tolist()} {list(breaches)[kind]} "
            f"{when} (x = {path[run, sample, piece].tolist()})."
        )
    return fault, runs * periods, int(np.count_nonzero(ran_out))


def _starts(shield: Shield, count: int, rng: np.random.Generator) -> Floats:
    """Measured states that the shield accepts. One that it refuses is moved toward rest, and so to its rim."""
    x, rest = rng.uniform(shield.grid.lo, shield.grid.hi, (count, shield.grid.ndim)), shield.task.rest
    is_accepted = np.zeros(count, bool)
    for share in [*[0.9] * 20, 0, 0]:
        is_accepted[~is_accepted] = shield.contains(x[~is_accepted])
        x = np.where(is_accepted[:, None], x, rest + share * (x - rest))
    return x[is_accepted]


def _wishes(shield: Shield, runs: int, samples: int, rng: np.random.Generator) -> Floats:
    """Corners of the inputs, each held for long. In the end some agents fall silent, so that the last plan goes on."""
    turn = np.arange(samples) * _TURNS // samples
    lo, hi = shield.input_range
    wishes = np.where(corners(rng, runs, _TURNS, shield.channels)[:, turn] > 0, hi, lo)
    wishes[::2, turn >= _TURNS - 2] = np.nan
    return wishes
