"""Closed-loop runs from many starts at once."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._types import Floats, Shape
from jaxsym.controllers.closed_loop import Agent, Motion, accuracy_on, closed_loop
from jaxsym.controllers.machine import Machine
from jaxsym.controllers.stepper import Stepper
from jaxsym.plants.feedback import input_from
from jaxsym.plants.system import Function, System
from jaxsym.programs.snapshot import in_float64

_TOLERANCE = 1e-8


class Trajectories(NamedTuple):
    """What `simulate` gives: runs of T periods. The leading axes of each array are those of the starts.

    - `times` (T + 1,): of the samples.
    - `states` (..., T + 1, n): the true ones. Angles are not wrapped.
    - `inputs` (..., T, m): as the controller returned them.
    - `reached` (..., T + 1): how many targets have been reached so far.
    - `arrival` (...): the first sample at which every target has been reached, or -1.

    A run stops when its task is done, as a `Reach` is in its target: its state is then held, and its inputs are NaN. A
    run that leaves the winning set, diverges or cannot be integrated is NaN from there on: see `failure`.
    """

    times: np.ndarray
    states: np.ndarray
    inputs: np.ndarray
    reached: np.ndarray
    arrival: np.ndarray

    @property
    def failure(self) -> np.ndarray:
        """(...): the first sample at which a run's state is NaN, or -1 if the run did not fail."""
        return _first(~np.isfinite(self.states).all(axis=-1))

    def __repr__(self) -> str:
        text = f"{self.arrival.size:,} runs of {len(self.times) - 1:,} periods"
        failures = self.failure[self.failure >= 0]
        if failures.size:
            text += f"; {failures.size:,} FAILED, the first by t = {self.times[failures.min()]:g}"
        return f"Trajectories({text})"


def simulate(
    system: System,
    controller: Stepper,
    starts: ArrayLike,
    periods: int,
    *,
    noise: str = "extreme",
    measurement_error: ArrayLike | None = None,
    tau: float | None = None,
    substeps: int = 4,
    seed: int = 0,
    acting: ArrayLike | None = None,
    wanted: ArrayLike | Function | None = None,
) -> Trajectories:
    """Run the true plant under a controller, from many starts at once. Returns `Trajectories`.

    - `system`: the plant, which may differ from the model's. It gets each input after the controller's delay.
    - `controller`: a `Controller` or a `Shield`.
    - `starts`: a state (n,), or states (..., n), in the winning set.
    - `periods`: how many to run.
    - `noise`: each period draws the disturbance, an uncertain `w` and the measurement error anew: from the corners of
      their boxes ("extreme"), from anywhere in them ("uniform"), or the middle ("none"). `seed` sets the draws.
    - `measurement_error`: its bound. By default there is none, even if the model has one.
    - `tau`: the period. Only a controller from SCOTS needs it.
    - `substeps`: the least number of integration steps in a period. Raise it if `f` has a feature so narrow that a step
      could pass over it.
    - `acting`: with a delay or a rate limit, the listed input that acts at the start.
    - `wanted`: wishes for the controller to filter: an array that broadcasts to (..., periods, m), or a function
      `wanted(x)` of the measured state.

    Each run chooses its steps so that their estimated error is 1e-8 of the state, with implicit steps where the plant
    is stiff. Where that takes hundreds of steps in a period, as in a sliding motion, steps under `tau / 1000` may err
    by 1e-5 of the grid's side. A run that leaves the winning set, diverges, or needs more than about 40,000 steps in a
    period is NaN from there on. A `GuaranteeWarning` then says how many did, which was first, and when.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: u), js.Grid([js.uniform_axis(-2, 2, 40)])
    >>> model = js.abstract(plant, grid, [-1, 0, 1], tau=0.25)
    >>> controller = js.synthesize(model, js.Reach(js.Box(1, 2)))
    >>> js.simulate(plant, controller, starts=[[-1.1], [0.1]], periods=20).arrival.tolist()
    [9, 4]
    """
    if not isinstance(system, System) or not isinstance(controller, Stepper):
        raise TypeError(
            "Call simulate(system, controller, starts, periods) with a System, and a Controller or a Shield."
        )
    if noise not in ("extreme", "uniform", "none"):
        raise ValueError(f"noise must be 'extreme', 'uniform' or 'none', but got {noise!r}.")
    if tau is None and controller.tau is None:
        raise ValueError("An imported controller does not know its period. Pass tau=... to simulate.")
    period = _checks.positive("tau", controller.tau if tau is None else tau)
    periods, substeps = _checks.count("periods", periods, 0), _checks.count("substeps", substeps)
    n, states = controller.grid.ndim, controller.grid.states(starts)
    error = controller.grid.per_axis("measurement_error", measurement_error)
    motion = Motion(system, controller.grid, controller.channels)
    table = controller if isinstance(controller, Machine) else None
    if table is None and acting is not None:
        raise ValueError("A shield has no delay and no rate limit, so `acting` has no effect. Leave it out.")
    memory = (controller.start() if table is None else table.start(acting)).memory
    if table is not None:
        table.step(memory, states)  # raises if a start does not win
    shape, rng = states.shape[:-1], np.random.default_rng(seed)
    x = np.asarray(controller.grid.snap(states)).reshape(-1, n)
    memory = np.tile(memory, (len(x), 1)) if table is None else np.broadcast_to(memory, shape).ravel()
    agent, wishes = _agent(wanted, controller, shape, periods)

    def draw(size: int, varies: bool) -> np.ndarray:
        if noise == "none" or not varies:
            return np.zeros((len(x), periods + 1, size))
        shares = rng.uniform(-1, 1, (periods + 1, len(x), size)).swapaxes(0, 1)
        return np.sign(shares) if noise == "extreme" else shares

    errors, pushes = error * draw(n, bool(error.any())), motion.pushes(draw(motion.push_size, motion.is_pushed))
    # The guarantee starts from a measurement in the winning set.
    if error.any():
        measured = x + errors[:, 0]
        is_inside = controller.contains(measured) if table is None else table.contains(measured, memory)
        errors[:, 0] *= np.asarray(is_inside)[:, None]
    loop = closed_loop(motion, controller, len(x), period, agent)
    durations = np.broadcast_to(period, (len(x), periods + 1, 1))
    accuracy = accuracy_on(controller.grid, period, _TOLERANCE, substeps)
    history, ran_out = loop(accuracy, x, memory, errors, pushes[:, :, None], durations, *wishes)
    path, inputs = history.states, history.inputs
    if table is None and np.isnan(inputs[:, 0]).any():
        controller.start()(states)  # likewise; not sooner, since it would have the shield compiled twice
    arrivals = completes = finished = np.zeros(path.shape[:2], bool)
    if table is not None:
        arrivals, completes, finished = map(np.asarray, table.move(history.memories, path + errors)[-3:])
    reached, arrival = np.cumsum(arrivals, axis=1, dtype=np.int32), _first(completes)
    stopped = np.logical_or.accumulate(finished, axis=1)
    path = np.where(stopped[..., None], path[np.arange(len(x)), _first(stopped)][:, None], path)
    inputs[stopped] = np.nan
    failing = np.isnan(inputs).any(axis=-1) & ~stopped
    times = period * np.arange(periods + 1)
    if failing.any():
        _checks.warn(_failures(times, path, failing, ran_out, shape), _checks.GuaranteeWarning)
        path[failing[:, -1], -1] = np.nan  # no later sample could show it
    fields = path, inputs[:, :-1], reached, arrival
    return Trajectories(times, *(field.reshape((*shape, *field.shape[1:])) for field in fields))


def _agent(
    wanted: ArrayLike | Function | None, controller: Stepper, batch: Shape, periods: int
) -> tuple[Agent | None, list[Floats]]:
    """Who wishes in `closed_loop`, and its rows."""
    m = controller.channels
    if wanted is None:
        return None, []
    if callable(wanted):
        return in_float64("wanted", functools.partial(input_from, "wanted", wanted, m), controller.grid.ndim), []
    wishes = _checks.floats("wanted", wanted)
    if m == 1 and wishes.shape[-1:] != (1,):
        wishes = wishes[..., None]
    try:
        wishes = np.broadcast_to(wishes, (*batch, periods, m)).reshape(math.prod(batch), periods, m)
    except ValueError:
        raise ValueError(
            f"wanted must broadcast to {(*batch, periods, m)}, but has shape {np.shape(wanted)}."
        ) from None
    if np.isnan(wishes).any():
        raise ValueError("wanted holds NaN. Pass numbers, or leave wanted out to get the controller's own inputs.")
    return (lambda _, wish: wish), [np.pad(wishes, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)]


def _first(mask: np.ndarray) -> np.ndarray:
    """The first true index along the last axis, or -1."""
    return np.where(mask.any(axis=-1), mask.argmax(axis=-1), -1)


def _failures(
    times: np.ndarray, path: np.ndarray, failing: np.ndarray, ran_out: np.ndarray, shape: tuple[int, ...]
) -> str:
    """For each way to fail: how many runs did, which was the first, and when."""
    when, runs = _first(failing), np.arange(len(path))
    has_state = np.isfinite(path[runs, when]).all(axis=-1)
    causes = (
        (has_state, "left the winning set", "Check that the plant, tau and the noise are those of the model."),
        (~has_state & ~ran_out, "diverged, or came to where f is not finite", "Check f there."),
        (~has_state & ran_out, "took more steps than the integrator allows", "Raise substeps, which allows more."),
    )
    sentences = []
    for mask, cause, advice in causes:
        failed = runs[mask & (when >= 0)]
        if len(failed):
            run = failed[when[failed].argmin()]
            sample = when[run] if has_state[run] else when[run] - 1
            name = ", ".join(map(str, np.unravel_index(run, shape or (1,))))
            sentences.append(
                f"{len(failed):,} of {len(runs):,} runs {cause}. The first is run {name}, "
                f"{'at' if has_state[run] else 'in the period after'} sample {sample} (t = {times[sample]:g}, "
                f"x = {path[run, sample].tolist()}). {advice}"
            )
    return " ".join([*sentences, "These runs are NaN from there on: see `failure` of the result."])
