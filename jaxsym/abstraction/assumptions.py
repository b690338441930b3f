"""Spot checks of what the user asserts about a plant. They can refute a claim, and never prove one."""

import warnings

import jax
import numpy as np

from jaxsym.abstraction.bounds import Bound, GrowthBound, GuaranteeWarning, Lipschitz, PaperBound
from jaxsym.dynamics.system import Plant
from jaxsym.geometry.grid import Grid


def _samples(plant: Plant, grid: Grid, count: int) -> tuple[np.ndarray, np.ndarray]:
    """States, spread evenly over the cells, and input indices."""
    rng = np.random.default_rng(0)
    lo, hi = grid.bounds(rng.integers(0, grid.shape, (count, grid.ndim)))
    return rng.uniform(lo, hi), rng.integers(0, len(plant.inputs), count)


def check_periods(plant: Plant, grid: Grid) -> None:
    """Warn if `f` does not repeat along a periodic axis."""
    axes = [i for i, wraps in enumerate(grid.periodic) if wraps and not plant.ignores(i)]
    if not axes:
        return
    x, choices = _samples(plant, grid, 64)
    periods, f = grid.hi - grid.lo, jax.jit(jax.vmap(plant.function))
    here = np.asarray(f(x, plant.inputs[choices]))
    for i in axes:
        change = np.asarray(f(x + np.diag(periods)[i], plant.inputs[choices])) - here
        if plant.system.discrete:
            change = np.where(grid.periodic, change - periods * np.round(change / periods), change)
        if (np.abs(change) > 1e-9 * (np.abs(np.nan_to_num(here)).max(axis=0) + periods)).any():
            warnings.warn(
                f"Axis {i} is periodic, but f does not repeat with its period of {periods[i]:.17g}, so the "
                "guarantee fails at the seam. Make the axis exactly one period long, or not periodic.",
                GuaranteeWarning,
                stacklevel=4,
            )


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
        needed, given = np.where(signed, slopes, np.abs(slopes)), bound._matrices(plant)[choices]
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
