"""The linear law that holds a plant at a point of a grid, with a region of free cells on which it is proved."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._checks import listed
from jaxsym._types import Floats, Mask
from jaxsym.abstraction.model import Model
from jaxsym.geometry.grid import Grid
from jaxsym.geometry.sets import Box
from jaxsym.laws import design
from jaxsym.laws.contraction import Contraction, Step
from jaxsym.laws.linearisation import Linearisation, at_rest
from jaxsym.plants.feedback import with_held_input
from jaxsym.plants.integrator import rk4_step
from jaxsym.plants.system import System
from jaxsym.programs.snapshot import as_function

_INPUT_WEIGHTS = 30, 10, 3, 1, 0.3, 0.1, 0.01  # against the state's, both in shares of their ranges; the gentlest first
_TRIAL_STARTS, _MOST_TRIAL_STEPS = 400, 1500


@dataclasses.dataclass(frozen=True)
class LocalLaw:
    """`u = steady - gain (x - point)`, within the input limits. It is proved up to the norm `size`."""

    grid: Grid
    point: Floats
    steady: Floats
    limits: tuple[Floats, Floats]
    plant: Linearisation
    proof: Contraction
    size: float = 0.0

    def offset(self, x: Floats) -> Floats:
        """From the point, the short way round a periodic axis."""
        side = self.grid.hi - self.grid.lo
        return x - self.point - np.where(self.grid.periodic, side * np.round((x - self.point) / side), 0)

    def __call__(self, x: jax.Array, _: jax.Array) -> jax.Array:
        offsets = [x[i] - self.point[i] for i in range(len(x))]
        for i in np.flatnonzero(self.grid.periodic):
            side = self.grid.hi[i] - self.grid.lo[i]
            offsets[i] -= side * jnp.floor(offsets[i] / side + 0.5)
        terms = [sum(k * offset for k, offset in zip(row, offsets) if k) for row in self.proof.gain]
        return jnp.stack([jnp.clip(u - term, lo, hi) for u, term, lo, hi in zip(self.steady, terms, *self.limits)])

    @property
    def slowest(self) -> float:
        """The periods in which the slowest motion near the point falls by the factor e."""
        return design.slowest(design.closed_loop(self.plant.linear, self.proof.gain))


def as_modelled(model: Model) -> System:
    """The system as it was when the model was made."""
    return dataclasses.replace(model.system, f=as_function(model.plant.whole_jaxpr))


def local_law(model: Model, point: Floats, free: Mask) -> LocalLaw:
    """Of the laws that can be proved, one that brings most of the grid to the point in trial runs."""
    grid, limits = model.grid, (model.inputs.min(axis=0), model.inputs.max(axis=0))
    held = with_held_input(as_modelled(model), grid.ndim, model.inputs.shape[1])
    plant = at_rest(held, point, model.inputs, grid.hi - grid.lo, model.tau)
    steady = plant.center[grid.ndim :]
    room = np.minimum(steady - limits[0], limits[1] - steady) * (1 - 1e-9)
    reach = np.where(grid.periodic, (grid.hi - grid.lo) / 2, np.maximum(point - grid.lo, grid.hi - point))
    designs = [
        [
            LocalLaw(grid, point, steady, limits, plant, Contraction(plant, gain, basis, model.measurement_error))
            for basis in bases
        ]
        for gain, bases in design.designs(plant.linear, reach, room, _INPUT_WEIGHTS)
    ]
    if not designs:
        raise design.out_of_reach(plant)

    def fits(step: Step) -> bool:
        around = np.maximum(step.extent + model.measurement_error, step.path * model.between_samples) * (1 + 1e-9)
        return bool((step.effort <= room + 1e-200).all()) and _is_clear(grid, free, point, around, reach)

    scores = [_share_that_arrives(model, laws[0], free) for laws in designs]
    # A gentle law saturates less, and so has tighter boxes.
    for k in sorted(range(len(designs)), key=lambda k: (scores[k] < max(scores) - 0.01) * (2 - scores[k])):
        sizes = [
            law.proof.largest(fits, 1 / float((np.linalg.norm(law.proof.basis, axis=1) / reach).max()))
            for law in designs[k]
        ]
        proved = [dataclasses.replace(law, size=size) for law, size in zip(designs[k], sizes) if size]
        if proved:
            return max(proved, key=lambda law: law.size / law.proof.norm(0 * reach, reach))
    raise ValueError(
        f"No law could be proved to stabilise the point {listed(point)}. The disturbance, the uncertainty or the "
        "measurement error may be too large for the room around it, tau may be too long, or f may have a kink there. "
        "ReachAndStay with a box around the point asks for less."
    )


def _is_clear(grid: Grid, free: Mask, point: Floats, radius: Floats, reach: Floats) -> bool:
    lo, hi = point - radius, point + radius
    if np.where(grid.periodic, radius >= 0.99 * reach, (lo <= grid.lo) | (hi >= grid.hi)).any():
        return False
    turn = np.where(lo < grid.lo, grid.hi - grid.lo, 0)
    return bool(free[Box(lo + turn, hi + turn).touching(grid)].all())


def _share_that_arrives(model: Model, law: LocalLaw, free: Mask) -> float:
    """This only ranks the designs, so its integration needs no bound."""
    grid, plant = model.grid, law.plant
    x = np.random.default_rng(0).uniform(grid.lo, grid.hi, (_TRIAL_STARTS, grid.ndim))
    speed = np.abs(np.linalg.eigvals(plant.slopes(0 * plant.center).middle)).max() * model.tau
    steps = 1 if model.system.discrete else math.ceil(0.1 + speed)
    for _ in range(min(math.ceil(4 * law.slowest) + 10, _MOST_TRIAL_STEPS // steps)):
        f = functools.partial(plant.held.at, choices=np.zeros(len(x), int))
        z = np.hstack([x, np.clip(law.steady - law.offset(x) @ law.proof.gain.T, *law.limits)])
        with np.errstate(all="ignore"):
            for _ in range(steps):
                z = f(z) if model.system.discrete else np.asarray(rk4_step(f, z, model.tau / steps))
        cells = np.asarray(grid.locate(z[:, : grid.ndim]))
        x = z[(cells >= 0).all(axis=1) & free[tuple(cells.T)], : grid.ndim]
    return np.count_nonzero((np.abs(law.offset(x)) < 0.1 * (grid.hi - grid.lo)).all(axis=1)) / _TRIAL_STARTS
