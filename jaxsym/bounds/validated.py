"""The bound that needs nothing but `f`."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._terms import Terms
from jaxsym._types import Array
from jaxsym.bounds import sampled_loop, stepping, stops
from jaxsym.bounds.interface import Bound, Cells, Integrator, Prepared, Reached, Setting
from jaxsym.bounds.sharing import shared
from jaxsym.bounds.stops import Stops
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.blocks import Blocks
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.holding import flowing, hold, mapping, starting
from jaxsym.enclosures.substep import Grain, Motion
from jaxsym.enclosures.walls import Walls
from jaxsym.geometry.axes import Axis
from jaxsym.plants.feedback import Loop

_SIDES_BEYOND = 4  # so far past an open end, a hold is given up


@dataclasses.dataclass(frozen=True)
class Validated(Bound):
    """The default way to bound where a cell's states go: by interval arithmetic on `f`, with nothing from you.

    It covers the errors of integration and rounding. `precision` is "float64" or "float32". The second is as sound, and
    pads its boxes more.
    """

    precision: str = "float64"

    covers_uncertainty: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.precision not in ("float64", "float32"):
            raise ValueError(f"precision must be 'float64' or 'float32', but got {self.precision!r}.")

    def prepare(self, setting: Setting) -> list[Prepared]:
        plant, hybrid = setting.plant, setting.hybrid
        switches = hybrid is not None and (hybrid.jump is not None or setting.actuator is not None)
        return [shared(setting, self.cell_by_cell, plant.system.discrete or isinstance(plant, Loop) or switches)]

    def cell_by_cell(self, setting: Setting) -> Prepared:
        plant = setting.plant
        dtype, discrete = np.dtype(self.precision).type, plant.system.discrete
        grains = [Grain(*np.array(_grain(axis), dtype)) for axis in setting.grid.axes]
        domain = [iv.narrow(*_domain(axis, setting.ignores(i)), dtype) for i, axis in enumerate(setting.grid.axes)]
        if setting.hybrid is not None:
            return stepping.prepare(setting, setting.hybrid, grains, domain, dtype)
        if isinstance(plant, Loop):
            return sampled_loop.prepare(setting, plant, grains, domain, dtype)
        enclosure, table = Enclosure.of(plant.graph, plant.uncertain.nominal, plant.axes, not discrete, plant.uncertain)
        noise = iv.narrow(plant.disturbance, plant.disturbance, dtype).hi
        proved, walls = stops.for_validated(plant, setting.grid, setting.error, setting.tau, setting.paths, dtype)
        tau = np.asarray(setting.tau, dtype)
        numbers = _Numbers(iv.narrow(*table, dtype), tau, setting.lengths, noise, grains, domain, proved, walls)
        return Prepared(
            _Enclosing(enclosure, discrete, setting.paths, setting.between_samples), numbers, setting.lengths
        )

    def terms(self, discrete: bool) -> Terms:
        errors = "rounding" if discrete else "integration and rounding"
        return Terms(
            [f"jaxsym's own errors of {errors}, bounded by interval arithmetic in {self.precision}"],
            [f"your device's exp, log and the like are accurate to {iv.ELEMENTARY // 2} units in the last place"],
        )


def _grain(axis: Axis) -> tuple[float, float, float, float]:
    """A `Grain` of about the half-width of the axis's cells."""
    if axis.quantizer is None:
        return axis.widths.min() / 2, np.inf, 0.0, 0.0
    eta, widest = axis.quantizer.eta, axis.max_width or np.inf
    return eta * axis.quantizer.deadzone, widest / 2, eta, axis.center or 0.0


def _domain(axis: Axis, ignored: bool) -> tuple[float, float]:
    """A box that reaches beyond these limits has plainly left the grid."""
    if axis.periodic or ignored:
        return -np.inf, np.inf
    below, above = np.where(axis.open_ends, _SIDES_BEYOND * (axis.hi - axis.lo), axis.widths[[0, -1]])
    return axis.lo - below, axis.hi + above


class _Numbers(NamedTuple):
    table: iv.Interval  # (rows, M, 1)
    tau: Array
    lengths: Array
    noise: Array  # (n,)
    grains: list[Grain]
    domain: iv.Boxes
    stops: list[Stops]
    walls: Walls | None


@dataclasses.dataclass(frozen=True)
class _Enclosing(Integrator[_Numbers]):
    enclosure: Enclosure
    discrete: bool
    paths: bool
    between_samples: bool

    @property
    def cost(self) -> int:
        return 4 * self.enclosure.cost + 400 + 50 * len(self.enclosure.rate.outputs) ** 2

    def of_blocks(self, numbers: _Numbers, cells: list[Cells], blocks: Blocks | None) -> Reached:
        n, dtype, walls = len(cells), numbers.tau.dtype, numbers.walls
        box = [iv.outward(axis.lo.astype(dtype), axis.hi.astype(dtype)) for axis in cells]
        box = jax.tree.map(lambda end: jnp.broadcast_to(end, (numbers.table.lo.shape[1], end.shape[1])), box)
        if walls is not None:
            box = walls.confine(box)  # only the slack against rounding is beyond them
        blocks = blocks and blocks.on(0, n, dtype)
        motion = Motion(
            self.enclosure, numbers.table, list(numbers.noise), numbers.grains, walls, numbers.domain, blocks
        )
        start = starting(box, n * self.paths, walls is not None, blocks is not None and not self.discrete)
        stretch = mapping(motion) if self.discrete else flowing(motion, numbers.tau, self.between_samples)
        return Reached.of(hold(stretch, start, numbers.lengths, numbers.domain, blocks), numbers.stops)
