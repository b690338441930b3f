"""A stage in compiled code. Each pair takes the numbers of its own input and finite states from the stage's tables."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsym._types import Array
from jaxsym.bounds.finite_steps import never_between
from jaxsym.bounds.listed import Listed
from jaxsym.bounds.stages import Stage
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.enclosure import Enclosure, table_of
from jaxsym.enclosures.evaluation import enclose
from jaxsym.enclosures.holding import arriving, stepped, undefined_with
from jaxsym.enclosures.substep import Grain, Reach
from jaxsym.geometry.grid import Grid
from jaxsym.programs.expression import Program
from jaxsym.programs.lifting import lifted
from jaxsym.programs.points import pinned


class StageNumbers(NamedTuple):
    """Tables are (terms, combinations of the fixed axes' values, inputs)."""

    enclosure: iv.Interval
    finite: iv.Interval | None  # in float64: of `StageEnclosure.finite`, and then the ranges of its unknowns
    noise: Array  # (n,)


@dataclasses.dataclass(frozen=True)
class StageEnclosure:
    enclosure: Enclosure  # of a map, with 0 for each finite state that it sets
    is_map: bool
    fixed: tuple[int, ...]
    kept: tuple[int, ...]  # the states that a map hands on as they are
    finite: Program | None  # the finite states that it sets,
    sets: tuple[tuple[int, bool], ...]  # by their axes, and whether each is proved to fall between no two values
    unknowns: int

    @classmethod
    def of(cls, stage: Stage, grid: Grid, dtype: type) -> tuple["StageEnclosure", StageNumbers]:
        plant, is_map = stage.plant, stage.system.discrete
        graph, uncertain = plant.graph, plant.uncertain
        kept = tuple(i for i in range(grid.ndim) if is_map and stage.keeps(i))
        sets = tuple((i, never_between(plant, axis, i)) for i, axis in grid.finite.items() if stage.changes(i))

        def continuous(nodes: list[int], if_kept: bool = True) -> list[int]:
            handed_on = {i: graph.state(i) if if_kept else graph.zero for i in kept}
            return [graph.zero if i in dict(sets) else handed_on.get(i, node) for i, node in enumerate(nodes)]

        uncertain = uncertain._replace(
            outputs=continuous(uncertain.outputs),
            nominal=continuous(uncertain.nominal),
            deviations=continuous(uncertain.deviations, if_kept=False),
        )
        enclosure, table = Enclosure.of(graph, uncertain.nominal, grid.ndim, not is_map, uncertain)

        def by_value(rows: iv.Interval) -> iv.Interval:
            return iv.Interval(stage.by_value(rows.lo[..., 0], np.minimum), stage.by_value(rows.hi[..., 0], np.maximum))

        program = finite = None
        if sets:
            (program,), terms = lifted(graph, [plant.written[i] for i, _ in sets])
            finite = by_value(table_of(graph, terms, plant.ranges))
        noise = iv.narrow(plant.disturbance, plant.disturbance, dtype).hi
        numbers = StageNumbers(iv.narrow(*by_value(table), dtype), finite, noise)
        return cls(enclosure, is_map, tuple(stage.fixed), kept, program, sets, len(plant.ranges)), numbers

    @property
    def cost(self) -> int:
        return 6 * self.enclosure.cost + (0 if self.finite is None else 6 * self.finite.cost)

    def table(
        self, whole: iv.Interval, listed: dict[int, Listed], rows: Array, box: iv.Boxes
    ) -> tuple[iv.Interval, Array]:
        """(terms, M, P): a hull over the values that each pair's fixed axes may have; and whether those are several."""
        ranges = [(*listed[i].cells(box[i]), len(listed[i].values)) for i in self.fixed]
        count = functools.reduce(jnp.multiply, [width for _, width, _ in ranges], jnp.ones_like(rows))

        def case(number: Array | int) -> iv.Interval:
            combination, rest = jnp.zeros_like(rows), jnp.minimum(number, count - 1).astype(rows.dtype)
            for first, width, size in ranges:
                combination, rest = combination * size + (first + rest % width) % size, rest // width
            return iv.Interval(*(jnp.asarray(ends).at[:, combination, rows].get(mode="clip") for ends in whole))

        found = case(0)
        if ranges:
            found = lax.fori_loop(1, count.max(), lambda number, others: iv.hull(others, case(number)), found)
        return pinned(found), count > 1

    def mapped(
        self, numbers: StageNumbers, listed: dict[int, Listed], grains: list[Grain], rows: Array, start: Reach
    ) -> Reach:
        """The image under a map, with the tube as it was. Where a guard cuts the box, it holds both outcomes."""
        box, dtype, noise = start.box, start.box[0].lo.dtype, list(numbers.noise)
        table, _ = self.table(numbers.enclosure, listed, rows, box)
        noise = self.enclosure.noise_on(box, table, noise)
        end = [iv.add(x, iv.Interval(-w, w)) for x, w in zip(self.enclosure.image(box, table), noise)]
        step = self.enclosure.linear(box, table, noise)
        for i, x in self._finite_states(numbers, listed, rows, box).items():
            end[i] = iv.outward(x.lo.astype(dtype), x.hi.astype(dtype))
            step = arriving(step, i, end[i])
        for i in self.kept:  # with no rounding, so that a state on a wall stays there
            end[i] = jax.tree.map(functools.partial(jnp.where, numbers.noise[i] == 0), box[i], end[i])
        # A state that is undefined must not be forgotten by a reset.
        return stepped(start, undefined_with(end, box + end), step, grains)

    def _finite_states(
        self, numbers: StageNumbers, listed: dict[int, Listed], rows: Array, box: iv.Boxes
    ) -> dict[int, iv.Interval]:
        if self.finite is None or numbers.finite is None:
            return {}
        table, _ = self.table(numbers.finite, listed, rows, box)
        ranges = [iv.Interval(table.lo[row], table.hi[row]) for row in range(-self.unknowns, 0)]
        states = jax.tree.map(lambda end: end.astype(jnp.float64), box)
        values = enclose(self.finite, [*states, *ranges], table, keep_signs=True)
        values = jax.tree.map(lambda end: jnp.broadcast_to(end, rows.shape), values)
        return {i: listed[i].settled(x, is_proved) for (i, is_proved), x in zip(self.sets, values)}
