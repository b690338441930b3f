"""Validated boxes of a plant behind a feedback law: the law at each sample, and then a period with its input held."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.bounds.interface import Cells, Integrator, Prepared, Reached, Setting
from jaxsym.bounds.listed import Listed
from jaxsym.bounds.stops import Stops
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.blocks import Blocks, has_left
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.evaluation import rounded, under_roots
from jaxsym.enclosures.flow import flow
from jaxsym.enclosures.forms import forms
from jaxsym.enclosures.holding import abandoned, arriving, hold, mapped, starting, stepped, undefined_with
from jaxsym.enclosures.shape import Linear, diagonal
from jaxsym.enclosures.substep import Grain, Motion, Reach
from jaxsym.plants.feedback import Loop
from jaxsym.programs.expression import Program
from jaxsym.programs.layers import Layered
from jaxsym.programs.points import pinned


class _Numbers(NamedTuple):
    tables: list[iv.Interval]  # of each stage of the law, and then of the plant
    tau: Array
    lengths: Array
    noise: Array  # (n + m,)
    grains: list[Grain]
    domain: iv.Boxes  # (n,)
    commands: iv.Interval | None  # a network's table (rows, M, 1), in float64
    error: Array  # (n,): of the measurement
    wrapped: dict[int, Listed]  # the periodic finite axes that the law reads


def prepare(setting: Setting, loop: Loop, grains: list[Grain], domain: iv.Boxes, dtype: type) -> Prepared:
    held, discrete = loop.held, loop.system.discrete
    parts = [Enclosure.of(loop.law_graph, stage.nominal, held.axes, False, stage) for stage in loop.stages]
    parts.append(Enclosure.of(held.graph, held.uncertain.nominal, held.axes, not discrete, held.uncertain))
    enclosures, tables = zip(*parts)
    # An input's grain only weighs errors, so its rough size will do.
    corners = np.stack([setting.grid.lo, setting.grid.hi])[:, None]
    sizes = np.nan_to_num(np.abs(loop.law(corners, np.arange(len(loop.inputs)))), posinf=0).max(axis=(0, 1))
    grains = grains + [Grain(*np.array([size / 100 or 1, np.inf, 0, 0], dtype)) for size in sizes]
    noise = iv.narrow(held.disturbance, held.disturbance, dtype).hi
    narrowed = [iv.narrow(table.lo, table.hi, dtype) for table in tables]
    commands = None if loop.network is None else iv.narrow(*iv.point(loop.law.table[..., None]), np.float64)
    error = iv.narrow(setting.error, setting.error, np.float64).hi
    wrapped = {i: Listed.of(axis) for i, axis in setting.grid.finite.items() if axis.periodic and loop.law_reads(i)}
    tau: np.ndarray = np.asarray(setting.tau, dtype)
    numbers = _Numbers(narrowed, tau, setting.lengths, noise, grains, domain, commands, error, wrapped)
    looping = _Looping(loop.network, enclosures, discrete, setting.paths, setting.between_samples)
    return Prepared(looping, numbers, setting.lengths)


@dataclasses.dataclass(frozen=True)
class _Looping(Integrator[_Numbers]):
    network: Program | None  # the first stage of a large law
    enclosures: tuple[Enclosure, ...]  # each other stage of the law, and then the plant
    discrete: bool
    paths: bool
    between_samples: bool

    @property
    def cost(self) -> int:
        axes = len(self.enclosures[0].rate.outputs)
        neurons = 0 if self.network is None else Layered(self.network).size
        return 4 * sum(part.cost for part in self.enclosures) + 400 + 50 * axes**2 + neurons * (4 + axes)

    def of_blocks(self, numbers: _Numbers, cells: list[Cells], blocks: Blocks | None) -> Reached:
        n, dtype = len(cells), numbers.tau.dtype
        blocks = blocks and blocks.on(0, len(numbers.noise), dtype)
        *stages, plant = (
            Motion(enclosure, table, [0 * w for w in numbers.noise], numbers.grains, None, numbers.domain, blocks)
            for enclosure, table in zip(self.enclosures, numbers.tables)
        )
        plant = plant._replace(noise=list(numbers.noise))
        box = [iv.outward(axis.lo.astype(dtype), axis.hi.astype(dtype)) for axis in cells]
        box += [iv.point(jnp.zeros((), dtype))] * (len(numbers.noise) - n)
        commands = (numbers.commands or stages[0].table).lo.shape[1]
        box = jax.tree.map(lambda end: jnp.broadcast_to(end, (commands, cells[0].lo.shape[1])), box)

        def stretch(start: Reach, before: Array, after: Array) -> Reach:
            def period(number: Array, start: Reach) -> Reach:
                left = (number > 0) & has_left(start.box, start.shape, numbers.domain, blocks)
                reach = abandoned(start, left)._replace(tube=[])
                reach = _placed(numbers, reach, {i: axis.span(start.box[i]) for i, axis in numbers.wrapped.items()})
                if self.network is not None:
                    reach = pinned(_through(self.network, numbers, reach))
                for stage in stages:
                    reach = pinned(mapped(stage, reach))  # or XLA copies each stage into every use in the next
                # Only the law reads a clock wrapped. A path that jumped back at the seam would cover the whole turn.
                reach = _placed(numbers, reach, {i: start.box[i] for i in numbers.wrapped})
                reach = reach._replace(tube=start.tube if self.between_samples else [])
                # A law that is undefined leaves the state undefined, even if the plant does not read that channel.
                reach = reach._replace(box=pinned(undefined_with(reach.box, reach.box)))
                if self.discrete:
                    reach = mapped(plant, reach)
                else:
                    reach = flow(plant, reach, numbers.tau, 1 / after.astype(dtype))
                return reach if self.between_samples else reach._replace(tube=list(map(iv.hull, start.tube, reach.box)))

            return lax.fori_loop(before, after, period, start)

        start = starting(box, n * self.paths, False, blocks is not None and self.between_samples and not self.discrete)
        return Reached.of(hold(stretch, start, numbers.lengths, numbers.domain, blocks), [Stops()] * n)


def _placed(numbers: _Numbers, start: Reach, states: dict[int, iv.Interval]) -> Reach:
    """With the states on these axes put anywhere in these intervals."""
    if not states:
        return start
    box, about = list(start.box), jnp.stack([(x.lo + x.hi) / 2 for x in start.box])
    identity = diagonal(jnp.ones_like(about))
    step = Linear(about, about, identity, identity, jnp.zeros_like(about))
    for i, x in states.items():
        box[i] = iv.outward(x.lo.astype(about.dtype), x.hi.astype(about.dtype))
        step = arriving(step, i, box[i])
    return pinned(stepped(start, undefined_with(box, start.box), step, numbers.grains))


def _through(network: Program, numbers: _Numbers, start: Reach) -> Reach:
    """From `(x, u)` to `(x, network(x + e))`, for every measurement error `e`."""
    assert numbers.commands is not None
    n, dtype = len(numbers.error), numbers.tau.dtype
    about = pinned(jnp.stack([(x.lo + x.hi) / 2 for x in start.box]))
    measured = [iv.add(x, iv.Interval(-e, e)) for x, e in zip(_in_float64(start.box), numbers.error)]
    law = forms(network, measured, list(about[:n]), numbers.commands, under_roots(network))
    center, slopes = law.center.astype(dtype), law.slopes.astype(dtype)
    # A slope is rounded by less than `Linear` allows, unless it underflows.
    lost = sum(
        jnp.abs(law.slopes[:, k]) * e + iv.tiny(dtype) * (x.hi - x.lo)
        for k, (x, e) in enumerate(zip(measured, numbers.error))
    )
    error = iv.above((law.error + lost).astype(dtype) + jnp.finfo(dtype).eps * jnp.abs(center), 2 * (iv.ARITHMETIC + n))
    kept = jnp.broadcast_to(jnp.eye(n, len(about), dtype=dtype)[..., None, None], (n, *about.shape))
    matrix = jnp.concatenate([kept, jnp.pad(slopes, [(0, 0), (0, len(about) - n), (0, 0), (0, 0)])])
    arrival, errors = jnp.concatenate([about[:n], center]), jnp.concatenate([jnp.zeros_like(about[:n]), error])
    step = pinned(Linear(about, arrival, matrix, jnp.abs(matrix), errors))
    inputs = [rounded(iv.Interval(*ends), dtype) for ends in zip(*law.range)]
    return stepped(start, start.box[:n] + inputs, step, numbers.grains)


def _in_float64(box: iv.Boxes) -> iv.Boxes:
    return jax.tree.map(lambda end: end.astype(np.float64), box)
