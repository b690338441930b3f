"""True closed-loop runs, judged against the real sets of a promise."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxsym._runtime import float64
from jaxsym.abstraction.admissible import as_limits
from jaxsym.abstraction.model import Model
from jaxsym.checks import costs
from jaxsym.checks.transitions import accuracies, rounding_on, shares_in_cells
from jaxsym.checks.words import read_runs
from jaxsym.controllers.closed_loop import History, Motion, closed_loop
from jaxsym.controllers.machine import Machine
from jaxsym.geometry.sets import Box, Set
from jaxsym.goals.promise import Promise
from jaxsym.programs.snapshot import in_float64

_LEAST_RUNS, _PERIODS_BEYOND = 8, 20
PIECES_BETWEEN_SAMPLES = 8
_ROUNDING_OF_LIMITS = 1e-10
_MOST_SUSPECTS, _MOST_TRIED_ALONE = 64, 12


class _Trials(NamedTuple):
    """The arguments of `closed_loop`, with a row for each run."""

    starts: np.ndarray
    memories: np.ndarray
    errors: np.ndarray
    pushes: np.ndarray
    durations: np.ndarray

    def take(self, rows: np.ndarray) -> "_Trials":
        return _Trials._make(array[rows] for array in self)


class _Breach(NamedTuple):
    """One way to break a promise, and where it happened."""

    words: str
    found: np.ndarray  # (runs, T + 1, pieces): at each sample, and then on the way to the next


def broken_promise(
    model: Model,
    motion: Motion,
    controller: Machine,
    promise: Promise,
    samples: int,
    rng: np.random.Generator,
) -> tuple[str | None, int]:
    """A run that breaks the promise, in words, among about `samples` periods; and how many runs were unfinished."""
    if not controller.winning.any():
        return None, 0
    needed = int(controller.steps.max())
    if promise.repeats or promise.language is not None:
        needed = 3 * (needed + controller.holds[-1])
    if not (promise.ends and promise.targets and controller.tau is not None):
        needed += _PERIODS_BEYOND + 3 * (controller.holds[-1] - 1)
    if controller.final is not None:
        needed += controller.final.periods
    periods = max(1, min(needed, max(samples // _LEAST_RUNS, _PERIODS_BEYOND)))
    trials = _draw(model, motion, controller, max(samples // periods, _LEAST_RUNS), periods, rng)
    loop = closed_loop(motion, controller, len(trials.starts))
    rough, middle, tightest = accuracies(model)
    judge, rounding = _Judge(model, motion, controller, promise), rounding_on(model.grid)

    history, ran_out = loop(rough, *trials)
    broken_at = judge.first_breach(history, trials, ran_out, rounding)
    suspects = np.flatnonzero(broken_at >= 0)
    suspects = suspects[np.argsort(broken_at[suspects], kind="stable")][:_MOST_SUSPECTS]
    unfinished = int(np.count_nonzero(ran_out))
    if not len(suspects):
        return None, unfinished

    # A suspect must fail at the tightest tolerance too, and by more than the tolerance has moved it.
    trials = trials.take(suspects)
    earlier = [path_of(history)[suspects], path_of(loop(middle, *trials)[0])]
    history, ran_out = loop(tightest, *trials)
    broken_at, path = judge.first_breach(history, trials, ran_out, rounding), path_of(history)
    moved = np.nan_to_num(np.abs(np.array(earlier) - path)).max(axis=0)
    for run in np.flatnonzero(broken_at >= 0)[:_MOST_TRIED_ALONE]:
        doubt = rounding + 2 * moved[run].reshape(-1, model.grid.ndim)[: broken_at[run] + 1].max(axis=0)
        alone = History._make(array[[run]] for array in history)
        for words, found in judge.breaches(alone, trials.take(np.array([run])), ran_out[[run]], doubt):
            if found.ravel()[: broken_at[run] + 1].any():
                sample, piece = np.argwhere(found[0])[0]
                time = sample * model.tau + trials.durations[run, sample, :piece].sum()
                when = f"between samples {sample} and {sample + 1}" if piece else f"at sample {sample}"
                return (
                    f"The controller breaks its promise: a true run from x = {trials.starts[run].tolist()} {words} "
                    f"{when} (t = {time:g}, x = {path[run, sample, piece].tolist()})."
                ), unfinished
    return None, unfinished


def _draw(
    model: Model, motion: Motion, controller: Machine, runs: int, periods: int, rng: np.random.Generator
) -> _Trials:
    grid, error = model.grid, model.measurement_error
    pieces = 1
    if model.between_samples or controller.between_samples:
        pieces = PIECES_BETWEEN_SAMPLES
    elif motion.is_pushed and not model.system.discrete:
        pieces = 2

    lo, hi = grid.bounds(_hard_cells(controller, runs, rng))
    # A hair inside, since an edge may belong to the neighbour.
    measured = lo + shares_in_cells(lo.shape, rng).clip(1e-9, 1 - 1e-9) * (hi - lo)
    errors = error * corners(rng, runs, periods + 1, grid.ndim)
    starts = np.where(grid.periodic, measured - errors[:, 0], np.clip(measured - errors[:, 0], grid.lo, grid.hi))
    errors[:, 0] = measured - starts
    # The pieces differ from run to run, so that together the runs look at every part of a period.
    durations = model.tau * rng.dirichlet(np.full(pieces, 2.0), (runs, periods + 1))
    return _Trials(
        starts,
        np.zeros(runs, int),
        errors,
        motion.pushes(corners(rng, runs, periods + 1, pieces, motion.push_size)),
        durations,
    )


def corners(rng: np.random.Generator, runs: int, *shape: int) -> np.ndarray:
    """Signs (runs, *shape). Half of the runs keep one corner throughout, and the others jump from corner to corner."""
    signs = rng.choice([-1.0, 1.0], (runs, int(np.prod(shape[:-1])), shape[-1]))
    return np.where(rng.random((runs, 1, 1)) < 0.5, signs[:, :1], signs).reshape(runs, *shape)


def _hard_cells(controller: Machine, count: int, rng: np.random.Generator) -> np.ndarray:
    """Winning cells (count, n). Half are next to a losing cell or the grid's face, and an eighth are the slowest."""
    grid, winning = controller.grid, controller.winning
    cells = np.stack(np.unravel_index(rng.choice(np.flatnonzero(winning), 16 * count), grid.shape), axis=-1)
    on_rim = np.zeros(len(cells), bool)
    for move in np.concatenate([np.eye(grid.ndim, dtype=int), -np.eye(grid.ndim, dtype=int)]):
        wrapped = (cells + move) % grid.shape
        on_rim |= ~winning[tuple(wrapped.T)] | ((wrapped != cells + move) & ~np.array(grid.periodic)).any(axis=1)
    slowest = np.argsort(-controller.steps[tuple(cells.T)], kind="stable")[: count // 8]
    return np.concatenate([cells[on_rim][: count // 2], cells[slowest], cells[::-1]])[:count]


def path_of(history: History) -> np.ndarray:
    """(runs, T + 1, pieces, n): the state at each sample, and then on the way to the next."""
    return np.concatenate([history.states[:, :, None], history.between], axis=2)


class _Judge:
    """Reads runs against a promise. Every set gives a run the benefit of a `doubt` (n,) about its states."""

    def __init__(self, model: Model, motion: Motion, controller: Machine, promise: Promise) -> None:
        self.model, self.motion, self.controller, self.promise = model, motion, controller, promise
        self.between_samples = model.between_samples or controller.between_samples
        self._meter = None if promise.cost is None else costs.Meter(model, promise.cost)

    def first_breach(self, history: History, trials: _Trials, ran_out: np.ndarray, doubt: np.ndarray) -> np.ndarray:
        """For each run, the number of the first point of its path that breaks the promise, or -1."""
        found = np.any([breach.found for breach in self.breaches(history, trials, ran_out, doubt)], axis=0)
        found = found.reshape(len(found), -1)
        return np.where(found.any(axis=1), found.argmax(axis=1), -1)

    def breaches(self, history: History, trials: _Trials, ran_out: np.ndarray, doubt: np.ndarray) -> Iterator[_Breach]:
        grid, promise, path = self.model.space.extended, self.promise, path_of(history)
        measured, samples = history.states + trials.errors, np.arange(path.shape[1])
        at_sample = np.arange(path.shape[2]) == 0
        defined = np.isfinite(path).all(axis=-1)

        def holds(region: Set, tolerance: np.ndarray) -> np.ndarray:
            """A set given as an array speaks of the measured state."""
            points = path + trials.errors[:, :, None] if region.has_masks else path
            return region.contains(grid, points, tolerance)

        def watched(region: Set) -> np.ndarray:
            """The points of a path at which `region` is binding."""
            unmeasured = region.has_masks and self.model.measurement_error.any()
            if self.between_samples and not unmeasured:
                return binding & defined
            return binding & defined & at_sample

        rounds = _rounds([holds(target, doubt)[:, :, 0] for target in promise.targets], measured.shape[:2])
        start = tuple(self.model.grid.locate(measured[:, 0]).T)
        steps = self.controller.steps[start][:, None]
        # The promise binds from a winning start, up to and including the sample at which it ends.
        going, timed = np.repeat(steps >= 0, len(samples), axis=1), self.controller.tau is not None
        if promise.ends and promise.targets:
            going &= rounds == 0
        elif promise.until is not None:
            going &= ~np.logical_or.accumulate(holds(promise.until, doubt)[:, :, 0], axis=1)
        elif promise.ends:
            going &= ~np.logical_or.accumulate(self.controller.move(history.memories, measured).finished, axis=1)
        was_going = np.concatenate([steps >= 0, going[:, :-1]], axis=1)
        binding = np.where(at_sample & (promise.until is None), was_going[..., None], going[..., None])

        domain = Box(grid.lo, grid.hi)
        on_samples = at_sample | self.between_samples
        yield _Breach("is off the grid", binding & defined & on_samples & ~holds(domain, doubt))
        unlisted = np.asarray((grid.locate(history.states)[..., list(grid.finite)] < 0).any(axis=-1))
        yield _Breach("is not at a listed value", binding & defined & at_sample & unlisted[..., None])
        if promise.always is not None:
            yield _Breach("is outside the safe set", watched(promise.always) & ~holds(promise.always, doubt))
        if promise.avoid is not None:
            yield _Breach("is in the set to avoid", watched(promise.avoid) & holds(promise.avoid, -doubt))
        if promise.targets and timed:
            due = (samples >= steps).astype(int)
            if promise.repeats:  # each further round starts in a winning cell, at most one hold after the last
                due = due * (1 + (samples - steps) // (self.controller.whole_steps.max() + self.controller.holds[-1]))
            late = binding & defined & at_sample & (rounds < due)[..., None]
            yield _Breach("has not reached its last target, which is due", late & (rounds == 0)[..., None])
            yield _Breach("has not gone round its targets again, which is due", late)
        if promise.afterwards is not None and timed:
            outside = watched(promise.afterwards) & ~holds(promise.afterwards, doubt)
            yield _Breach("is outside the target where it must stay", outside & (samples >= steps)[..., None])

        if (language := promise.language) is not None:
            surely, maybe = (
                np.array([holds(atom, side)[:, :, 0] for atom in language.atoms], bool).reshape(-1, *going.shape)
                for side in (-doubt, doubt)
            )
            judged = was_going & defined[:, :, 0] & (surely == maybe).all(axis=0)
            rejected, waited = read_runs(language.automaton, surely, judged)
            yield _Breach("has broken its formula", rejected[..., None] & at_sample)
            if language.keeps_time and self.controller.strategy.completes.any():
                # Any stretch as long as two laps holds a whole one. A lap may start within a hold.
                lap = self.controller.strategy.steps.max() + self.controller.holds[-1] - 1
                late = ((samples == steps) & (waited > steps)) | (waited > 2 * lap)
                yield _Breach("has not done all that its formula waits for, which is due", late[..., None] & at_sample)

        if promise.tends_to is not None and (final := self.controller.final) is not None:
            away = ~Box(promise.tends_to - final.near, promise.tends_to + final.near).contains(grid, path, doubt)
            due = (samples >= steps + final.periods)[..., None]
            yield _Breach("is not yet near its point", binding & defined & at_sample & due & away)

        has_input = np.isfinite(history.inputs).all(axis=-1)
        if (actuator := self.model.actuator) is not None and actuator.rate_limit is not None:
            before = np.broadcast_to(self.model.inputs[actuator.rest], history.inputs[:, :1].shape)
            too_fast = np.abs(
                np.diff(history.inputs, axis=1, prepend=before)
            ) > actuator.rate_limit * self.model.tau * (1 + 1e-9)
            yield _Breach("gets an input that changes too fast", too_fast.any(axis=-1, keepdims=True) & at_sample)
        if self.model.admissible is not None:
            applied = np.asarray(self.motion.applied(history.inputs[:, :, None], trials.pushes))
            acting = has_input[..., None] & defined & (at_sample | (going[..., None] & on_samples))
            yield _Breach("gets an input that is not admissible", acting & self._inadmissible(path, applied, doubt))
        if self._meter is not None and self.controller.cost is not None:
            applied = np.asarray(self.motion.applied(history.inputs, trials.pushes[:, :, 0]))
            paid = self._meter.paid(history.states, applied, going & has_input & defined[:, :, 0], doubt)
            bound = self.controller.cost[start][:, None] * (1 + costs.ROUNDING)
            yield _Breach("has paid more than controller.cost", (paid > bound)[..., None] & at_sample)
        lost = going & defined[:, :, 0] & ~has_input
        for move in np.concatenate([np.diag(doubt), -np.diag(doubt)]):
            lost[lost] = ~self.controller.contains(measured[lost] + move, history.memories[lost])
        yield _Breach("has left the winning set", lost[..., None] & at_sample)
        had_input = np.concatenate([np.zeros_like(has_input[:, :1]), has_input[:, :-1]], axis=1)
        diverged = was_going & had_input & ~defined[:, :, 0] & ~ran_out[:, None]
        yield _Breach("has diverged, or come to where f is not finite,", diverged[..., None] & at_sample)

    def _inadmissible(self, path: np.ndarray, inputs: np.ndarray, doubt: np.ndarray) -> np.ndarray:
        grid = self.model.grid
        u = np.broadcast_to(inputs, (*path.shape[:-1], inputs.shape[-1])).reshape(-1, inputs.shape[-1])
        broken = np.ones(len(u), bool)
        for move in [np.zeros(grid.ndim), *np.diag(doubt), *-np.diag(doubt)]:
            x = grid.wrap(path.reshape(-1, grid.ndim) + move)
            with float64():
                broken &= ~(np.asarray(self._limits(x, u)) <= _ROUNDING_OF_LIMITS).all(axis=-1)
        return broken.reshape(path.shape[:-1])

    @functools.cached_property
    def _limits(self) -> Callable[[np.ndarray, np.ndarray], jax.Array]:
        assert self.model.admissible is not None
        g = functools.partial(as_limits, self.model.admissible)
        return jax.jit(jax.vmap(in_float64("admissible", g, self.model.grid.ndim, self.model.inputs.shape[1])))


def _rounds(in_targets: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """How often each run has visited all the targets in order, by each sample. One sample can count for several."""
    rounds = np.zeros(shape, int)
    if in_targets:
        inside, runs, visited = np.array(in_targets), np.arange(shape[0]), np.zeros(shape[0], int)
        for sample in range(shape[1]):
            for _ in in_targets:
                visited += inside[visited % len(inside), runs, sample]
            rounds[:, sample] = visited // len(inside)
    return rounds
