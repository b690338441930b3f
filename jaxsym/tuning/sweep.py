"""Exact solves over a product of values of eta, tau, the dead zone and the plant's parameters."""

from __future__ import annotations

import concurrent.futures
import math
import queue
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._progress import progress_bar
from jaxsym._runtime import Devices, Placement
from jaxsym._types import FilePath, Floats
from jaxsym.controller import Controller
from jaxsym.geometry.grid import check_logarithmic, regrid
from jaxsym.problem import Problem
from jaxsym.tuning.checkpoint import Checkpoint
from jaxsym.tuning.keywords import checked_keywords, with_keywords
from jaxsym.tuning.result import Point, Record, Sweep, combinations
from jaxsym.tuning.varying import check_can_vary, check_problem, solve_quietly, value_list


def sweep(
    problem: Problem,
    eta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    deadzone: ArrayLike | None = None,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    max_cells: int | None = None,
    devices: Devices = "all",
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Solve a problem at every combination of some values. Returns a `Sweep`.

    - `problem`: a `Problem`.
    - `eta`, `deadzone`: lists of values. Each goes to all the logarithmic axes.
    - `tau`: a list of periods.
    - `parameters`: values for keywords of `f` and `jump`, as `{"mass": [1, 2]}` for `f(x, u, mass=1.0)`.
    - `max_cells`: a larger grid is skipped. That, or a failure, is recorded in the result's `error`.
    - `devices`: a list of JAX devices, or "all" of this host's. Each solves points by itself.
    - `checkpoint`: a file in which finished points are kept. A sweep of the same problem skips them.
    - `progress`: whether to show a clock and bars, on stderr. By default they show on a terminal and in a notebook.

    >>> import jaxsym as js
    >>> plant, grid = js.System(lambda x, u: x + u), js.Grid([js.log_axis(-2, 2, eta=0.2, deadzone=0.1)])
    >>> problem = js.Problem(plant, grid, [-1, 0, 1], 0.2, js.Stay(js.Box(-2, 2)))
    >>> js.sweep(problem, eta=[0.1, 0.2], tau=[0.1, 0.2, 0.4]).volume.shape
    (2, 3)
    """
    check_problem(problem)
    keywords = checked_keywords(problem, parameters)
    swept = _settings(problem, eta=eta, tau=tau, deadzone=deadzone) | keywords
    if not swept:
        raise ValueError("There is nothing to sweep. Give values for eta, tau, deadzone or a parameter of the plant.")
    limit = math.inf if max_cells is None else _checks.count("max_cells", max_cells)
    free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in Placement.of(devices).devices:
        if device.process_index == jax.process_index():
            free.put(device)
    shape = tuple(len(values) for values in swept.values())
    points = combinations(swept)
    if max_cells is not None and min(_cells(problem, point) for point in points) > limit:
        raise ValueError(f"Every grid of this sweep has more than max_cells={max_cells:,}. Raise it, or raise eta.")
    # Each plant has a fingerprint of its own, since a value may pick a branch of f that the others never trace.
    plants = {tuple(values.values()): with_keywords(problem, values) for values in combinations(keywords)}
    kept = {key: Checkpoint(checkpoint, posed) for key, posed in plants.items()}  # finds a faulty plant before any work

    def run(point: Point) -> Record:
        key = tuple(point[name] for name in keywords)
        cells, finished = _cells(problem, point), kept[key]
        if cells > limit:
            return Record(cells=cells, error=f"too large: more than max_cells={max_cells:,}")
        if (known := finished.get(point)) is not None:
            return known
        device = free.get()
        try:
            settings = {name: value for name, value in point.items() if name not in keywords}
            varied = plants[key].replace(**settings, devices=[device])
            return finished.add(point, _measure(varied, solve_quietly(varied)))
        except (ValueError, MemoryError, ArithmeticError, jax.errors.JaxRuntimeError) as error:
            return Record(cells=cells, error=f"{type(error).__name__}: {error}")
        finally:
            free.put(device)

    pool, records = concurrent.futures.ThreadPoolExecutor(free.qsize()), []
    try:
        with progress_bar(progress, "sweep", " points", len(points)) as bar:
            # With one device, stay on this thread, where Ctrl-C can reach a long solve.
            for record in (pool.map if free.qsize() > 1 else map)(run, points):
                records.append(record)
                bar.update(1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return Sweep(swept, *(np.reshape(column, shape) for column in zip(*records)))


def _settings(problem: Problem, **given: ArrayLike | None) -> dict[str, Floats]:
    settings = {name: value_list(name, values) for name, values in given.items() if values is not None}
    for name, values in settings.items():
        for value in values:
            (_checks.density if name == "eta" else _checks.positive)(name, value)
    if set(settings) - {"tau"}:
        check_logarithmic(problem.grid)
        check_can_vary(problem, [i for i, axis in enumerate(problem.grid.axes) if axis.quantizer is not None])
    return settings


def _cells(problem: Problem, point: Point) -> int:
    """The size of a point's grid, or -1 if it has no grid."""
    try:
        return min(regrid(problem.grid, point.get("eta"), point.get("deadzone")).size, 2**63 - 1)
    except ValueError:
        return -1


def _measure(problem: Problem, controller: Controller) -> Record:
    steps = int(controller.steps.max()) if problem.initial is None else problem.worst_steps(controller)
    time = math.nan if steps is None or steps < 0 else steps * problem.tau
    wins = problem.initial is not None and steps is not None
    return Record(controller.volume, problem.grid.size, wins, time)
