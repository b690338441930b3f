"""Following the estimate's gradient to a good eta and tau, and certifying there."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym import _checks
from jaxsym._progress import progress_bar
from jaxsym._runtime import float64
from jaxsym._types import Floats
from jaxsym.controller import Controller
from jaxsym.geometry.grid import check_logarithmic, regrid
from jaxsym.problem import Problem
from jaxsym.programs.snapshot import as_function, make_jaxpr
from jaxsym.tuning.relaxation import check_has_estimate, soft_volume
from jaxsym.tuning.varying import check_problem, solve_quietly

_COARSEST_ETA = 0.9
_TAU_REACH = 16  # by default, tau may move by this factor either way
_SCAN_POINTS = 9
_ASCENT_STEPS = 12


def tune(
    problem: Problem,
    max_cells: int,
    *,
    eta: tuple[float, float] | None = None,
    tau: tuple[float, float] | None = None,
    max_solves: int = 10,
    callback: Callable[[Problem, Controller], object] | None = None,
    progress: bool | None = None,
) -> Controller:
    """Search `eta` and `tau` for the controller that wins the largest volume, and return that controller.

    - `problem`: a `Problem` for which `soft_volume` has an estimate. Its own point is solved too if it fits, so the
      result is never worse than that.
    - `max_cells`: the largest grid to consider.
    - `eta`, `tau`: ranges (lo, hi) to search. By default `tau` may move by a factor of 16 either way.
    - `max_solves`: the most exact solves to spend.
    - `callback`: a function that is given the problem and the controller of each.
    - `progress`: whether to show a clock and bars, on stderr. By default they show on a terminal and in a notebook.
    """
    check_problem(problem)
    check_logarithmic(problem.grid)
    check_has_estimate(problem)
    max_cells, max_solves = _checks.count("max_cells", max_cells), _checks.count("max_solves", max_solves, least=2)
    etas = _range("eta", (1e-6, _COARSEST_ETA) if eta is None else eta, _checks.density)
    taus = _range("tau", (problem.tau / _TAU_REACH, problem.tau * _TAU_REACH) if tau is None else tau, _checks.positive)
    if problem.system.discrete:  # its period is part of the plant
        taus = problem.tau, problem.tau
    lo, hi = np.log([_finest_eta(problem, *etas, max_cells), taus[0]]), np.log([etas[1], taus[1]])
    own = [axis.quantizer.eta for axis in problem.grid.axes if axis.quantizer is not None]
    start = np.clip([np.log(own).mean(), math.log(problem.tau)], lo, hi)
    f = as_function(make_jaxpr("f", problem.system, problem.grid.ndim, problem.inputs.shape[1]))
    traced = problem.replace(system=dataclasses.replace(problem.system, f=f))
    with float64():
        jax.eval_shape(lambda: soft_volume(traced, own[0], problem.tau))  # refuses what has no estimate
    best: Controller | None = None
    volumes: dict[tuple[float, float], float] = {}

    with progress_bar(progress, "tuning", " steps", _SCAN_POINTS + _ASCENT_STEPS + max_solves) as bar:

        def certify(candidate: Problem) -> float:
            nonlocal best
            controller = solve_quietly(candidate)
            if callback is not None:
                callback(candidate, controller)
            if best is None or controller.volume > best.volume:
                best = controller
            bar.update(1)
            return controller.volume

        solves = max_solves
        if problem.grid.size <= max_cells:
            certify(problem)
            solves -= 1
        point = _ascend(traced, start, lo, hi, bar.update)
        for _ in range(solves):
            values = np.exp(point)
            volumes[tuple(point)] = certify(problem.replace(eta=values[0], tau=values[1]))
            if (following := _next_probe(volumes, lo, hi)) is None:
                break
            point = following
    assert best is not None  # there was at least one solve
    return best


def _range(name: str, bounds: tuple[float, float], check: Callable[[str, float], float]) -> tuple[float, float]:
    values = _checks.floats(name, bounds)
    if values.shape != (2,) or values[0] > values[1]:
        raise ValueError(f"{name} must be a range (lo, hi) with lo <= hi, but got {bounds!r}.")
    return check(name, values[0]), check(name, values[1])


def _finest_eta(problem: Problem, lo: float, hi: float, max_cells: int) -> float:
    """The least eta whose grid fits, with a little to spare against rounding."""

    def fits(eta: float) -> bool:
        try:
            return regrid(problem.grid, eta).size <= max_cells
        except _checks.TooLargeError:
            return False

    if not fits(hi):
        capped = any(axis.max_width is not None for axis in problem.grid.axes)
        raise ValueError(
            f"No grid meets the budget max_cells={max_cells:,}: even eta={hi:g} gives "
            f"{regrid(problem.grid, hi).size:,} cells. Raise max_cells{' or max_width' if capped else ''}, "
            "or widen the dead zones."
        )
    finest = hi
    for _ in range(40):
        middle = math.sqrt(lo * finest)
        lo, finest = (lo, middle) if fits(middle) else (middle, finest)
    return min(finest * (1 + 1e-6), hi)


@dataclasses.dataclass(frozen=True)
class _Probe:
    point: Floats
    value: float
    uphill: Floats  # the signs of the gradient


def _ascend(problem: Problem, start: Floats, lo: Floats, hi: Floats, report: Callable[[int], object]) -> Floats:
    """Projected gradient ascent in (log eta, log tau), with a step size for each that adapts to its sign."""
    with float64():
        # The logarithm keeps a slope where nearly nothing wins.
        slope = jax.jit(jax.value_and_grad(lambda p: jnp.log(soft_volume(problem, jnp.exp(p[0]), jnp.exp(p[1])))))

        def probe(point: Floats) -> _Probe:
            value, gradient = slope(point)
            report(1)
            return _Probe(point, float(np.nan_to_num(value, nan=-np.inf)), np.sign(np.nan_to_num(gradient)))

        # The estimate can have several hills in tau, so the climb starts from the best of a coarse scan.
        scan = [start, *(np.array([lo[0], t]) for t in np.unique(np.linspace(lo[1], hi[1], _SCAN_POINTS - 1)))]
        best = current = max(map(probe, scan), key=lambda found: found.value)
        sizes = np.full(2, 0.3)
        for _ in range(_ASCENT_STEPS):
            moved = np.clip(current.point + sizes * current.uphill, lo, hi)
            if np.abs(moved - current.point).max() < 0.01:
                break
            following = probe(moved)
            sizes *= np.where(following.uphill == current.uphill, 1.2, 0.5)
            best, current = max(best, following, key=lambda found: found.value), following
    return best.point


def _next_probe(volumes: dict[tuple[float, float], float], lo: Floats, hi: Floats) -> Floats | None:
    """Where to solve next. The exact volume has ripples and a peak of its own, which the estimate cannot see."""
    eta, tau = max(volumes, key=volumes.__getitem__)
    tried = np.array([t for e, t in volumes if e == eta])
    if volumes[eta, tau] == 0:  # look ever farther afield
        moves = [(0.0, sign * size) for size in (0.5, 1.0, 1.6, 2.3, 3.0) for sign in (1, -1)]
    else:
        # Halve the wider of the two gaps beside the best tau, or step outward where there is no gap yet.
        gaps = [np.min(sign * (tried - tau), where=sign * (tried - tau) > 0, initial=0.7) * sign for sign in (1, -1)]
        moves = [(0.0, gap / 2) for gap in sorted(gaps, key=abs, reverse=True) if abs(gap) > 0.1]
    for move in [*moves, *((0.03 * k, 0.0) for k in range(1, 10))]:
        point = np.clip(np.array([eta, tau]) + move, lo, hi)
        if all(np.abs(point - other).max() > 0.01 for other in volumes):
            return point
    return None
