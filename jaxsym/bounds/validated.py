"""The bound that needs nothing but `f`."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsym._runtime import Placement
from jaxsym._types import Array, Floats
from jaxsym.bounds import sampled_loop, stepping, stops
from jaxsym.bounds.interface import Bound, Cells, Prepared, Propagator, Reached, Setting
from jaxsym.bounds.sharing import Maps, shared
from jaxsym.bounds.stops import Stops
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.flow import flow
from jaxsym.enclosures.holding import flowing, hold, mapping, starting
from jaxsym.enclosures.shape import times
from jaxsym.enclosures.substep import Grain, Motion, Reach
from jaxsym.enclosures.walls import Walls
from jaxsym.geometry.axes import Axis
from jaxsym.plants.feedback import Loop

_SIDES_BEYOND = 4  # so far past an open end, a hold is given up


@dataclasses.dataclass(frozen=True)
class Validated(Bound):
    """A bound from `f` alone, by interval arithmetic. It covers integration error and rounding."""

    precision: str = "float64"

    covers_uncertainty: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.precision not in ("float64", "float32"):
            raise ValueError(f"precision must be 'float64' or 'float32', but got {self.precision!r}.")

    def prepare(self, setting: Setting) -> list[Prepared]:
        plant = setting.plant
        dtype, discrete = np.dtype(self.precision).type, plant.system.discrete
        grains = [Grain(*np.array(_grain(axis), dtype)) for axis in setting.grid.axes]
        domain = [iv.narrow(*_domain(axis, setting.ignores(i)), dtype) for i, axis in enumerate(setting.grid.axes)]
        if setting.hybrid is not None:
            return [stepping.prepare(setting, setting.hybrid, grains, domain, dtype)]
        if isinstance(plant, Loop):
            return [sampled_loop.prepare(setting, plant, grains, domain, dtype)]
        enclosure, table = Enclosure.of(plant.graph, plant.uncertain.nominal, plant.axes, not discrete, plant.uncertain)
        noise = iv.narrow(plant.disturbance, plant.disturbance, dtype).hi
        proved, walls = stops.for_validated(plant, setting.grid, setting.error, setting.tau, setting.paths, dtype)
        tau = np.asarray(setting.tau, dtype)
        numbers = _Numbers(iv.narrow(*table, dtype), tau, setting.lengths, noise, grains, domain, proved, walls)
        enclosing = _Enclosing(enclosure, discrete, setting.paths, setting.between_samples)
        if plant.uncertain.ranges:  # it strays further on a block of cells than on each one
            return [Prepared(enclosing, numbers)]
        mapper = functools.partial(_maps, enclosing, numbers, setting.placement)
        return [shared(setting, Prepared(enclosing, numbers), proved, mapper)]

    def assumption(self, discrete: bool) -> str:
        return (
            f"The boxes are validated by interval arithmetic in {self.precision}, which covers "
            f"{'' if discrete else 'integration error and '}rounding. It is assumed that f describes the plant, "
            f"and that XLA's elementary functions are accurate to {iv.ELEMENTARY // 2} roundings."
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
class _Enclosing(Propagator[_Numbers]):
    enclosure: Enclosure
    discrete: bool
    paths: bool
    between_samples: bool

    @property
    def cost(self) -> int:
        return 4 * self.enclosure.cost + 400 + 50 * len(self.enclosure.rate.outputs) ** 2

    def __call__(self, numbers: _Numbers, cells: list[Cells]) -> Reached:
        motion, start = self.start(numbers, [iv.Interval(axis.lo, axis.hi) for axis in cells])
        stretch = mapping(motion) if self.discrete else flowing(motion, numbers.tau, self.between_samples)
        held, proved = hold(stretch, start, numbers.lengths, numbers.domain), numbers.stops
        if held.standing is not None:
            proved = [axis.given(held.standing) for axis in proved]
        end, path = jax.tree.map(lambda x: x.astype(jnp.float64), (held.box, held.tube))
        return Reached(end, path, proved, held.escaped)

    def start(self, numbers: _Numbers, cells: iv.Boxes) -> tuple[Motion, Reach]:
        shape, dtype = (numbers.table.lo.shape[1], cells[0].lo.shape[1]), numbers.tau.dtype
        box = [iv.outward(x.lo.astype(dtype), x.hi.astype(dtype)) for x in cells]
        box = jax.tree.map(lambda end: jnp.broadcast_to(end, shape), box)
        if numbers.walls is not None:
            box = numbers.walls.confine(box)  # only the slack against rounding is beyond them
        motion = Motion(self.enclosure, numbers.table, list(numbers.noise), numbers.grains, numbers.walls)
        return motion, starting(box, self.paths, numbers.walls is not None)


def _maps(
    enclosing: _Enclosing, numbers: _Numbers, placement: Placement, lo: Floats, hi: Floats, accuracy: float
) -> Maps:
    """Every host works them out on one device of its own."""
    local = placement.local()
    size = max(1, local.pairs_at_once(enclosing.cost) // numbers.table.lo.shape[1])
    numbers, count = local.put(numbers), lo.shape[1]

    def compute(start: int) -> Maps:
        chosen = np.arange(start, start + size).clip(max=count - 1)
        return maps_of_boxes(enclosing, numbers, lo[:, None, chosen], hi[:, None, chosen], accuracy)

    parts = [jax.device_get(maps) for _, maps in local.overlapped(compute, range(0, count, size))]
    return Maps._make(np.concatenate(arrays, axis=-1)[..., :count] for arrays in zip(*parts))


@functools.partial(jax.jit, static_argnums=0)
def maps_of_boxes(enclosing: _Enclosing, numbers: _Numbers, lo: Array, hi: Array, accuracy: float) -> Maps:
    motion, start = enclosing.start(numbers, list(map(iv.Interval, lo, hi)))
    motion = motion._replace(accuracy=jnp.asarray(accuracy, numbers.tau.dtype))
    end = flow(motion, start, numbers.tau, jnp.ones_like(numbers.tau))
    usable = [x.lo <= x.hi for x in end.box]
    if numbers.walls is not None:
        limits = numbers.walls.limits
        usable += [(x.lo > wall.lo) & (x.hi < wall.hi) for x, wall in zip(start.box + end.shape.box(), limits * 2)]
    (origin, cube, *_), (center, matrix, remainder, _) = jax.tree.map(
        lambda x: x.astype(float), (start.shape, end.shape)
    )
    extent = cube.sum(axis=0)
    matrix = matrix / extent
    # For the rounding of the origin and of that division, and of a cell's box from the map.
    size = jnp.abs(center) + remainder + times(jnp.abs(matrix), jnp.abs(origin) + extent)
    remainder += (4 * np.finfo(numbers.tau.dtype).eps + 8 * len(lo) * np.finfo(float).eps) * size + iv.tiny(float)
    return Maps(origin[:, :1], center, matrix, jnp.where(functools.reduce(jnp.logical_and, usable), remainder, jnp.nan))
