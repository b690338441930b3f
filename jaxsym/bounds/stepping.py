"""Validated boxes of a hybrid plant, piece by piece: the jump at a sample, and then `f` under the input that acts."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array, Shape
from jaxsym.bounds import stops
from jaxsym.bounds.hybrid import Hybrid
from jaxsym.bounds.interface import Cells, Integrator, Prepared, Reached, Setting
from jaxsym.bounds.listed import Listed
from jaxsym.bounds.stage_tables import StageEnclosure, StageNumbers
from jaxsym.bounds.stops import Stops
from jaxsym.bounds.timeline import Timeline, schedule
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.blocks import Blocks
from jaxsym.enclosures.flow import flow
from jaxsym.enclosures.holding import hold, starting
from jaxsym.enclosures.substep import Grain, Motion, Reach
from jaxsym.enclosures.walls import Walls
from jaxsym.programs.points import pinned


class _Numbers(NamedTuple):
    stages: list[StageNumbers]
    listed: dict[int, Listed]
    timeline: Timeline
    schedule: Array
    shortest: Array  # (chosen input, acting input): the least hold
    tau: Array
    lengths: Array
    grains: list[Grain]
    domain: iv.Boxes
    stops: list[Stops]  # (chosen input, acting input), or one for all
    walls: Walls | None


def prepare(setting: Setting, hybrid: Hybrid, grains: list[Grain], domain: iv.Boxes, dtype: type) -> Prepared:
    grid, actuator, count = setting.grid, setting.actuator, len(setting.plant.inputs)
    discrete, turns = setting.plant.system.discrete, schedule(actuator, count)
    stages, tables = zip(*(StageEnclosure.of(stage, grid, dtype) for stage in hybrid.stages))
    proved, walls = stops.for_hybrid(hybrid, grid, setting.error, turns, dtype)
    numbers = _Numbers(
        list(tables),
        {i: Listed.of(axis) for i, axis in grid.finite.items()},
        Timeline.of(actuator, setting.lengths, setting.tau, discrete or hybrid.jump is not None, dtype),
        turns,
        np.ones((count, 1), int) if actuator is None else actuator.shortest.T.copy(),
        np.asarray(setting.tau, dtype),
        setting.lengths,
        grains,
        domain,
        proved,
        walls,
    )
    stepping = _Stepping(stages, actuator is not None, setting.paths, setting.between_samples)
    return Prepared(stepping, numbers, setting.lengths)


@dataclasses.dataclass(frozen=True)
class _Stepping(Integrator[_Numbers]):
    stages: tuple[StageEnclosure, ...]  # the jump, if there is one, and then `f`
    has_acting: bool  # the first axis then says which input is acting
    paths: bool
    between_samples: bool

    @property
    def cost(self) -> int:
        return sum(stage.cost for stage in self.stages) + 400 + 50 * len(self.stages[0].enclosure.rate.outputs) ** 2

    def of_blocks(self, numbers: _Numbers, cells: list[Cells], blocks: Blocks | None) -> Reached:
        numbers, count = jax.tree.map(jnp.asarray, numbers), numbers.schedule.shape[1]
        acting = cells[0].number[0].astype(jnp.int32) if self.has_acting else jnp.zeros(cells[0].lo.shape[1], int)
        start = self._start(numbers, cells[self.has_acting :], (count, len(acting)), blocks is not None)
        blocks = blocks and blocks.on(self.has_acting, len(start.box), numbers.tau.dtype)

        def stretch(reach: Reach, before: Array, after: Array) -> Reach:
            def piece(k: Array, reach: Reach) -> Reach:
                now = Timeline._make(part[k] for part in numbers.timeline)
                share = now.duration / (after.astype(numbers.tau.dtype) * numbers.tau)
                return self._piece(numbers, reach, now, numbers.schedule[now.turn][:, acting], share, blocks)

            first, last = (jnp.sum(numbers.timeline.period < periods) for periods in (before, after))
            return lax.fori_loop(first, last, piece, reach)

        proved = jax.tree.map(lambda claim: claim.at[:, acting].get(mode="clip"), numbers.stops)
        reached = Reached.of(hold(stretch, start, numbers.lengths, numbers.domain, blocks), proved)
        if self.has_acting:
            end, path, proved = reached[:3]
            chosen = [iv.point(jnp.broadcast_to(jnp.arange(count, dtype=float)[:, None], end[0].lo.shape))]
            reached = reached._replace(end=chosen + end, path=path and chosen + path, stops=[Stops(), *proved])
        return reached._replace(possible=numbers.shortest[:, acting] <= numbers.lengths[:, None, None])

    def _start(self, numbers: _Numbers, cells: list[Cells], shape: Shape, for_blocks: bool) -> Reach:
        dtype = numbers.tau.dtype
        box = [iv.outward(axis.lo.astype(dtype), axis.hi.astype(dtype)) for axis in cells]
        box = jax.tree.map(lambda end: jnp.broadcast_to(end, shape), box)
        if numbers.walls is not None:
            box = numbers.walls.confine(box)  # only the slack against rounding is beyond them
        only_flows = not any(stage.is_map for stage in self.stages)
        start = starting(box, len(box) * self.paths, numbers.walls is not None, for_blocks and only_flows)
        return start._replace(tube=box) if self.between_samples else start  # a jump may leave the cell at once

    def _piece(
        self, numbers: _Numbers, start: Reach, now: Timeline, rows: Array, share: Array, blocks: Blocks | None
    ) -> Reach:
        """`rows` (M, P) has the input that acts in it, and `share` is its part of the hold."""
        *jumps, (f, tables) = zip(self.stages, numbers.stages)
        reach = start
        for jump, own in jumps:
            jumped = functools.partial(_jumped, jump, own, numbers, rows)
            reach = lax.cond(now.starts_at_sample, jumped, lambda unchanged: unchanged, reach)
        if f.is_map:
            reach = f.mapped(tables, numbers.listed, numbers.grains, rows, reach)
        else:
            table, is_mixed = f.table(tables.enclosure, numbers.listed, rows, reach.box)
            # No short step would make the box of several modes narrow.
            accuracy = jnp.where(is_mixed, 1e6, 1).astype(share.dtype)
            motion = Motion(f.enclosure, table, list(tables.noise), numbers.grains, numbers.walls, numbers.domain)
            motion = motion._replace(blocks=blocks, accuracy=accuracy)
            reach = flow(motion, reach, now.duration, share, now.passes_sample)
        if self.between_samples or not self.paths:
            return reach
        # Steps do not stop at every sample, so the path stands in for those that they pass.
        tube = jax.tree.map(functools.partial(jnp.where, now.passes_sample), reach.tube, start.tube)
        with_end = list(map(iv.hull, tube, reach.box))
        return reach._replace(tube=jax.tree.map(functools.partial(jnp.where, now.ends_at_sample), with_end, tube))


def _jumped(jump: StageEnclosure, own: StageNumbers, numbers: _Numbers, rows: Array, start: Reach) -> Reach:
    end = jump.mapped(own, numbers.listed, numbers.grains, rows, start)
    end = end._replace(box=pinned(end.box))
    if numbers.walls is None or end.standing is None:
        return end
    within = [(x.lo >= wall.lo) & (x.hi <= wall.hi) for x, wall in zip(end.box, numbers.walls.limits)]
    return end._replace(standing=functools.reduce(jnp.logical_and, within, end.standing))
