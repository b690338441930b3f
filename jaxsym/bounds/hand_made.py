"""Bounds that rest on the user's matrix or constant: one point is integrated, and a box is laid around it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsym import _checks
from jaxsym._runtime import float64
from jaxsym._terms import Terms
from jaxsym._types import Array
from jaxsym.bounds import stops
from jaxsym.bounds.interface import Bound, Cells, Prepared, Propagator, Reached, Setting
from jaxsym.bounds.stops import Stops
from jaxsym.bounds.validated import Validated
from jaxsym.enclosures import intervals as iv
from jaxsym.plants.fields import Field
from jaxsym.plants.integrator import rk4_step
from jaxsym.plants.plant import Plant
from jaxsym.programs.mistakes import TracingError
from jaxsym.programs.snapshot import in_float64


class _Growth(NamedTuple):
    matrix: Array  # (n, n + 1, M, 1): the radius after a period is `matrix @ (r, 1)`

    def start(self, cells: list[Cells]) -> tuple[list[Array], list[Array]]:
        return [(axis.lo + axis.hi) / 2 for axis in cells], [(axis.hi - axis.lo) / 2 for axis in cells]

    def grown(self, radii: list[Array]) -> list[Array]:
        return [sum(row[j] * radius for j, radius in enumerate(radii)) + row[-1] for row in self.matrix]


class _Ball(NamedTuple):
    factor: float  # by which a distance grows in a period
    push: float  # what the disturbance adds

    def start(self, cells: list[Cells]) -> tuple[list[Array], list[Array]]:
        # A cell that the domain cuts off may not hold its own level.
        levels: list[Array] = [jnp.clip(axis.level, axis.lo, axis.hi) for axis in cells]
        distances = [jnp.maximum(axis.hi - level, level - axis.lo) for axis, level in zip(cells, levels)]
        return levels, [jnp.max(jnp.stack(distances), axis=0)] * len(cells)

    def grown(self, radii: list[Array]) -> list[Array]:
        return [self.factor * radius + self.push for radius in radii]


class _Equation5(NamedTuple):
    ball: _Ball
    thetas: list[float]
    centers: list[float]

    def start(self, cells: list[Cells]) -> tuple[list[Array], list[Array]]:
        error = jnp.max(jnp.stack([axis.error for axis in cells]), axis=0)
        sizes = [jnp.abs(axis.level - center) + (axis.level == center) for axis, center in zip(cells, self.centers)]
        return [axis.level for axis in cells], [theta * size + error for theta, size in zip(self.thetas, sizes)]

    def grown(self, radii: list[Array]) -> list[Array]:
        return self.ball.grown(radii)


_Rule = _Growth | _Ball | _Equation5  # gives the point to integrate, the radii around it, and how they grow


class _Numbers(NamedTuple):
    table: Array  # (rows, M, 1): the inputs' terms
    tau: float
    steps: int
    lengths: Array
    rule: _Rule
    stops: list[Stops]


class _Sample(NamedTuple):
    center: list[Array]
    radii: list[Array]
    path: iv.Boxes  # holds the samples so far

    def box(self) -> iv.Boxes:
        return [iv.add(iv.point(x), iv.Interval(-radius, radius)) for x, radius in zip(self.center, self.radii)]


@dataclasses.dataclass(frozen=True)
class _Integrating(Propagator[_Numbers]):
    field: Field
    holds: bool
    cost = 64

    def __call__(self, numbers: _Numbers, cells: list[Cells]) -> Reached:
        def period(sample: _Sample) -> _Sample:
            center = self.field.end_points(sample.center, numbers.table, numbers.tau, numbers.steps)
            after = _Sample(center, numbers.rule.grown(sample.radii), [])
            return after._replace(path=list(map(iv.hull, sample.path, after.box())))

        def stretch(sample: _Sample, periods: Array) -> tuple[_Sample, tuple[iv.Boxes, iv.Boxes]]:
            sample = jax.lax.fori_loop(0, periods, lambda _, sample: period(sample), sample)
            return sample, (sample.box(), sample.path)

        start = _Sample(*numbers.rule.start(cells), [])
        if not self.holds:
            return Reached(jax.tree.map(lambda end: end[None], period(start).box()), [], numbers.stops)
        start = start._replace(path=[iv.Interval(np.array(np.inf), np.array(-np.inf))] * len(cells))
        start = jax.tree.map(lambda x: jnp.broadcast_to(x, (numbers.table.shape[1], cells[0].lo.shape[1])), start)
        return Reached(*jax.lax.scan(stretch, start, jnp.diff(numbers.lengths, prepend=0))[1], numbers.stops)


def _prepared(setting: Setting, steps: int, rule: _Rule, guarantees: bool = True) -> list[Prepared]:
    plant = setting.plant
    proved = stops.for_hand_made(plant, setting.grid, setting.error) if guarantees else [Stops()] * plant.axes
    numbers = _Numbers(plant.terms, setting.tau, steps, setting.lengths, rule, proved)
    prepared = [Prepared(_Integrating(plant.field, setting.holds != (1,)), numbers, setting.lengths)]
    if setting.between_samples:  # only interval arithmetic can follow a cell between samples
        prepared.append(Validated().cell_by_cell(setting))
    return prepared


class GrowthBound(Bound):
    """A bound that you derive by hand, as for SCOTS. Unlike `Validated`, it takes any JAX function as `f`.

    A cell's centre is integrated, and its radius follows `r' = M r + w`, where `w` bounds the disturbance. For a
    discrete plant, `r+ = M r + w`.

    - `matrix`: `M`, or a function of `u` that returns it. It must bound the Jacobian of `f`: from above on the
      diagonal, and in magnitude off it. For a discrete plant, every entry bounds a magnitude.
    - `steps`: of RK4 in each period. Nothing bounds their error.
    """

    def __init__(self, matrix: ArrayLike | Sequence[object] | Callable[[Any], object], steps: int = 5) -> None:
        self.matrix = matrix if callable(matrix) else _checks.floats("matrix", matrix)
        self.steps = _checks.count("steps", steps)

    def evaluate(self, inputs: np.ndarray) -> np.ndarray:
        matrix = self.matrix
        if not callable(matrix):
            return np.broadcast_to(matrix, (len(inputs), *matrix.shape))
        try:
            traced = in_float64("matrix", lambda u: jnp.asarray(matrix(u), float), inputs.shape[1])
        except TracingError:  # written with NumPy or a Python `if`
            return _checks.floats("matrix", [matrix(u) for u in inputs])
        with float64(), jax.ensure_compile_time_eval():
            return np.asarray(jax.vmap(traced)(inputs.copy()))

    def matrices(self, plant: Plant) -> np.ndarray:
        """`M` for each input, with shape (M, n, n)."""
        n, values = plant.axes, self.evaluate(plant.inputs)
        if values.shape[1:] != (n, n) and (n, values[0].size) != (1, 1):
            raise ValueError(f"matrix must have shape ({n}, {n}) for this grid, but has shape {values.shape[1:]}.")
        values = values.reshape(-1, n, n)
        if not np.isfinite(values).all():
            raise ValueError("matrix holds NaN or infinity. Give a finite bound on the Jacobian.")
        if (values[:, ~np.eye(n, dtype=bool) | plant.system.discrete] < 0).any():
            where = "" if plant.system.discrete else " off the diagonal"
            raise ValueError(
                f"matrix has a negative entry{where}, where it bounds a magnitude. Use its absolute value."
            )
        return values

    def prepare(self, setting: Setting) -> list[Prepared]:
        plant, n = setting.plant, setting.grid.ndim
        growth = np.zeros((len(plant.inputs), n + 1, n + 1))
        growth[:, :n, :n], growth[:, :n, n] = self.matrices(plant), plant.disturbance
        if not plant.system.discrete:
            radii = np.array([*(axis.widths.max() / 2 for axis in setting.grid.axes), 1.0])
            growth = self._integrate(growth, setting.tau, radii)
        return _prepared(setting, self.steps, _Growth(growth[:, :n].transpose(1, 2, 0)[..., None]))

    def _integrate(self, generator: np.ndarray, tau: float, radii: np.ndarray) -> np.ndarray:
        def solution(steps: int) -> np.ndarray:
            identity = np.broadcast_to(np.eye(generator.shape[-1]), generator.shape)
            with np.errstate(all="ignore"):
                return np.linalg.matrix_power(rk4_step(generator.__matmul__, identity, tau / steps), steps)

        coarse = solution(self.steps)
        exact = solution(math.ceil(100 * (1 + tau * np.abs(generator).sum(-1).max())))
        if (coarse >= 0).all() and np.allclose(coarse @ radii, exact @ radii, rtol=1e-3, atol=0):
            return coarse
        _checks.warn(
            f"GrowthBound: {self.steps} RK4 steps are too few for this matrix and tau, so the centre's "
            "integration error may be large. Raise `steps`, or use Validated().",
            _checks.GuaranteeWarning,
        )
        return np.maximum(coarse, exact)

    def terms(self, discrete: bool) -> Terms:
        return _terms("the growth bound's matrix bounds the Jacobian of f", self.steps, discrete)

    def __repr__(self) -> str:
        matrix = getattr(self.matrix, "__name__", "function") if callable(self.matrix) else self.matrix.tolist()
        return f"GrowthBound({matrix}, steps={self.steps})"


def _terms(claim: str, steps: int, discrete: bool) -> Terms:
    integration = "" if discrete else f"the error of RK4 with {steps} steps a period, and "
    return Terms(
        assumed=[
            f"{claim}, wherever a cell's states can go and between those places, also off the grid",
            f"{integration}the rounding in f can be neglected",
        ]
    )


@dataclasses.dataclass(frozen=True)
class _Exponential(Bound):
    L: float
    steps: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "L", _checks.number("L", self.L))
        object.__setattr__(self, "steps", _checks.count("steps", self.steps))
        if self.L < 0:
            raise ValueError(f"L is a Lipschitz constant and cannot be negative, but got {self.L:g}.")

    def _ball(self, setting: Setting) -> _Ball:
        plant, tau = setting.plant, setting.tau
        with np.errstate(over="ignore"):
            factor, exposure = np.exp(self.L * tau), (np.expm1(self.L * tau) / self.L if self.L else tau)
        if plant.system.discrete:
            factor, exposure = self.L, 1.0
        return _Ball(factor, exposure * plant.disturbance.max())


class Lipschitz(_Exponential):
    """The paper's bound, made sound. It is simple, and mostly much looser than `Validated`.

    The cell's level is integrated. On every axis, the radius is `exp(L tau)` times the level's distance to the cell's
    farthest face.

    - `L`: a Lipschitz constant of `f`, in the infinity norm.
    - `steps`: of RK4 in each period. Nothing bounds their error.
    """

    def prepare(self, setting: Setting) -> list[Prepared]:
        return _prepared(setting, self.steps, self._ball(setting))

    def terms(self, discrete: bool) -> Terms:
        return _terms(f"L = {self.L:g} is a Lipschitz constant of f in the infinity norm", self.steps, discrete)


class PaperBound(_Exponential):
    """Equation 5 of the paper, to the letter. It can miss true successors, so it guarantees nothing, and warns.

    Every axis must be a `log_axis` with no `max_width`.

    - `L`: a Lipschitz constant of `f`, in the infinity norm.
    - `steps`: of RK4 in each period.
    """

    ignores_position = False

    def prepare(self, setting: Setting) -> list[Prepared]:
        grid = setting.grid
        thetas = [axis.quantizer.theta for axis in grid.axes if axis.quantizer is not None]
        if len(thetas) < grid.ndim:
            raise ValueError("PaperBound needs every axis to be a log_axis. On this grid, use Lipschitz(L).")
        if any(axis.max_width is not None for axis in grid.axes):
            raise ValueError(
                "PaperBound needs cells that keep growing, as the paper's do. Leave max_width out, or use Lipschitz(L)."
            )
        _checks.warn(
            "PaperBound guarantees nothing: equation 5 understates the dead zone's radius and applies a bound "
            "on a norm axis by axis, so it can miss true successors. Use Validated() or Lipschitz(L).",
            _checks.GuaranteeWarning,
        )
        centers = [axis.center or 0.0 for axis in grid.axes]
        return _prepared(setting, self.steps, _Equation5(self._ball(setting), thetas, centers), guarantees=False)

    def terms(self, discrete: bool) -> None:
        return None
