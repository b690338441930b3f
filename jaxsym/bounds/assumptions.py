"""Spot checks of what the user asserts about a plant. They can refute a claim, and never prove one."""

from collections.abc import Container, Iterable

import jax
import numpy as np

from jaxsym import _checks
from jaxsym.bounds.hand_made import GrowthBound, Lipschitz, PaperBound
from jaxsym.bounds.interface import Bound
from jaxsym.geometry.grid import Grid
from jaxsym.plants.feedback import Loop
from jaxsym.plants.plant import Plant

# Every sample is tried at each of the near turns. Further turns are drawn at random, a few for each sample.
_NEAR_TURNS, _MOST_TURNS, _DRAWS = 8, 1000, 8
_HELD_INPUTS, _LAW_SAMPLES = 32, 2048
_NARROW_ROUNDING = 2 * float(np.finfo(np.float32).eps)


def _samples(plant: Plant, grid: Grid, count: int) -> tuple[np.ndarray, np.ndarray]:
    """States, spread evenly over the cells, and input indices."""
    rng = np.random.default_rng(0)
    lo, hi = grid.bounds(rng.integers(0, grid.shape, (count, grid.ndim)))
    return rng.uniform(lo, hi), rng.integers(0, len(plant.inputs), count)


def _inputs_of(loop: Loop, grid: Grid) -> np.ndarray:
    """A few of the inputs that the law gives, with the least and the greatest on each channel: a pulse is rare."""
    inputs = np.nan_to_num(loop.law(*_samples(loop, grid, _LAW_SAMPLES)), posinf=0, neginf=0)
    return inputs[np.r_[:_HELD_INPUTS, inputs.argmin(axis=0), inputs.argmax(axis=0)]]


def check_periods(
    plant: Plant, grid: Grid, tau: float, periods: int, measurement_error: np.ndarray, wrapped: Container[int] = ()
) -> None:
    """Warn if `f` does not repeat along a periodic axis, either way, as far as a path can go in so many `periods`.

    Along the `wrapped` axes it is read on the grid alone.
    """
    axes = [i for i, wraps in enumerate(grid.periodic) if wraps and not plant.ignores(i) and i not in wrapped]
    if not axes:
        return
    rng, f = np.random.default_rng(0), plant.system.name
    if isinstance(plant, Loop):
        # A law can cancel what does not repeat in f, but only at the samples. So f is tried with its input held too.
        held = Plant(plant.without_law, grid.ndim, _inputs_of(plant, grid))
        check_periods(held, grid, tau, periods, measurement_error)
        f, axes = "f under its feedback law", [i for i in axes if i not in grid.finite]  # the law reads those wrapped
        if not axes:
            return
    probe = _PeriodProbe(plant, grid, axes, tau)
    most = probe.most_turns(periods, measurement_error)
    faults = []
    for i in axes:
        near = [np.array(sign * turn) for turn in range(1, min(most[i], _NEAR_TURNS) + 1) for sign in (1, -1)]
        far = [rng.integers(-most[i], most[i] + 1, len(probe.x)) for _ in range(_DRAWS) if most[i] > _NEAR_TURNS]
        along = np.eye(grid.ndim)[i]
        if example := probe.first_difference(np.multiply.outer(turns, along) for turns in [*near, *far]):
            faults.append(
                f"Axis {i} is periodic, but {f} does not repeat with its period of {probe.sides[i]:.17g}, so the "
                f"guarantee fails at the seam: {example}. Make the axis exactly one period long, or not periodic, "
                f"or wrap that state in {plant.system.name}."
            )
    if len(axes) > 1 and not faults:
        together = (rng.integers(-most, most + 1, probe.x.shape) for _ in range(_DRAWS))
        if example := probe.first_difference(together):
            faults.append(
                f"Axes {axes} are periodic, but {f} does not repeat with their periods where several pass the seam at "
                f"once, so the guarantee fails there: {example}. Wrap those states in f."
            )
    for fault in faults:
        _checks.warn(fault, _checks.GuaranteeWarning)


class _PeriodProbe:
    """`f` at sampled states, to compare with `f` whole turns away."""

    def __init__(self, plant: Plant, grid: Grid, axes: list[int], tau: float) -> None:
        self.plant, self.grid, self.axes, self.tau = plant, grid, axes, tau
        self.sides = np.where(grid.periodic, grid.hi - grid.lo, grid.sides)
        cells = max(grid.shape[i] for i in axes)
        count = min(max(2048, 2 << cells.bit_length()), 2**17)
        self.x, self._choices = _samples(plant, grid, count)
        self.u = plant.inputs[self._choices]
        rng, near_seam = np.random.default_rng(1), count // 4
        for i in axes:
            axis = grid.axes[i]
            gaps = self.sides[i] * 10 ** rng.uniform(-6, -1, near_seam)
            self.x[:near_seam, i] = np.where(rng.random(near_seam) < 0.5, axis.lo + gaps, axis.hi - gaps)
            every = rng.permutation(np.arange(count - near_seam) * axis.cells // (count - near_seam))
            self.x[near_seam:, i] = rng.uniform(axis.edges[every], axis.edges[every + 1])
        self.here = self._at(self.x)
        self.size = np.where(np.isfinite(self.here), np.abs(self.here), 0.0)

    def _at(self, x: np.ndarray) -> np.ndarray:
        return self.plant.at(x, self._choices)

    def most_turns(self, periods: int, measurement_error: np.ndarray) -> np.ndarray:
        """How many turns beyond the seam `f` may be read, on each axis."""
        travel = measurement_error
        if self.plant.system.discrete:
            travel = travel + (periods - 1) * (self.size.max(axis=0) + self.sides)
        else:
            # Twice the sampled rate: samples miss the peak, and a path can speed up off the grid.
            travel = travel + (2 * self.size.max(axis=0) + self.plant.disturbance) * self.tau * periods
        turns = np.minimum(travel / self.sides + 1, _MOST_TURNS).astype(int)
        return np.where(np.isin(np.arange(self.grid.ndim), self.axes), turns, 0)

    def first_difference(self, shifts: Iterable[np.ndarray]) -> str | None:
        """Two states, some `shifts` in turns apart, at which `f` differs, in words."""
        noise = _NARROW_ROUNDING * (self.size + np.median(self.size, axis=0)) + 1e-9 * self.sides / max(self.tau, 1)
        for turns in shifts:
            moved = self.x + turns * self.sides
            change = self._change(moved)
            differs = change > noise
            if differs.any():
                # A period or a constant in float32 moves f a little along the axis, and its jumps and poles too.
                blur = self._blur(moved)
                differs &= (change > noise + 2 * blur) & (blur <= noise + self.size / 4)
            if differs.any():
                k = int(differs.any(axis=1).argmax())
                here, there, u = (np.round(row[k], 6).tolist() for row in (self.x, moved, self.u))
                return f"{self.plant.system.name} differs between x = {here} and x = {there}, for u = {u}"
        return None

    def _change(self, x: np.ndarray) -> np.ndarray:
        """How far `f` at `x` is from `f` at the samples: infinitely far if just one of the two is finite."""
        there = self._at(x)
        with np.errstate(invalid="ignore", over="ignore"):
            change = there - self.here
            if self.plant.system.discrete:
                change = np.where(self.grid.periodic, change - self.sides * np.round(change / self.sides), change)
        finite_here, finite_there = np.isfinite(self.here), np.isfinite(there)
        return np.select([finite_here & finite_there, finite_here | finite_there], [np.abs(change), np.inf], 0.0)

    def _blur(self, moved: np.ndarray) -> np.ndarray:
        """How much `f` changes as the samples move by float32's rounding of `moved`."""
        blur = np.zeros_like(self.here)
        for i in self.axes:
            step = np.zeros_like(self.x)
            step[:, i] = _NARROW_ROUNDING * (np.abs(moved[:, i]) + self.grid.axes[i].scale)
            blur += np.maximum(self._change(self.x + step), self._change(self.x - step))
        return blur


def bound_shortfall(plant: Plant, grid: Grid, bound: Bound, count: int = 4096) -> str | None:
    """Where a sampled Jacobian exceeds the user's matrix or constant, in words."""
    if not isinstance(bound, GrowthBound | Lipschitz | PaperBound):
        return None
    x, choices = _samples(plant, grid, count)
    try:
        slopes = np.nan_to_num(jax.jit(jax.vmap(jax.jacfwd(plant.function)))(x, plant.inputs[choices]), nan=0.0)
    except (TypeError, ValueError, NotImplementedError):  # JAX cannot differentiate this plant
        return None
    if isinstance(bound, GrowthBound):
        signed = np.eye(grid.ndim, dtype=bool) & (not plant.system.discrete)
        needed, given = np.where(signed, slopes, np.abs(slopes)), bound.matrices(plant)[choices]
    else:
        needed, given = np.abs(slopes).sum(axis=-1).max(axis=-1), np.full(count, bound.L)
    excess = needed - given - 1e-6 * np.abs(given) - 1e-12
    worst = np.unravel_index(excess.argmax(), excess.shape)
    if excess[worst] <= 0:
        return None
    what = f"matrix[{worst[1]}, {worst[2]}]" if len(worst) > 1 else "L"
    return (
        f"{type(bound).__name__} is too small: {what} is {given[worst]:.6g}, but the Jacobian of f needs "
        f"{needed[worst]:.6g} at x = {x[worst[0]].round(6).tolist()}, u = {plant.inputs[choices[worst[0]]].tolist()}. "
        "Raise it, or use Validated()."
    )
