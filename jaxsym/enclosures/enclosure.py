"""The programs that bound a function, and its values on a box."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxsym._arrays import xp
from jaxsym._types import Array
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.evaluation import enclose, enclose_on_host
from jaxsym.enclosures.intervals import Boxes, Interval
from jaxsym.enclosures.shape import Linear, matrix_of, smooth_slopes
from jaxsym.enclosures.uncertainty import Uncertain
from jaxsym.programs.derivatives import derivative, jacobian
from jaxsym.programs.evaluation import LARGEST_FUSED
from jaxsym.programs.expression import Graph, Program
from jaxsym.programs.lifting import cost, lifted
from jaxsym.programs.points import pinned


@dataclasses.dataclass(frozen=True)
class Enclosure:
    """The programs that bound a function or its flow."""

    rate: Program
    at_center: Program  # f and its time derivatives, below the order of the remainder
    on_box: Program  # f and all its time derivatives that are used, then the Jacobian's entries
    entries: tuple[tuple[int, int], ...]  # where the Jacobian is not zero
    bends: tuple[tuple[int, ...], ...]  # the axes along which each of those entries varies
    order: int
    strays: Program | None = None  # for an uncertain f: its true values, its nominal ones, and `Uncertain.deviations`
    unknowns: int = 0  # their ranges are the last rows of the table

    @classmethod
    def of(
        cls,
        graph: Graph,
        rates: Sequence[int],
        axes: int,
        flow: bool,
        uncertain: Uncertain | None = None,
        most_order: int = 3,
    ) -> tuple["Enclosure", Interval]:
        """The programs, and the table (rows, M, 1) of the numbers in them. With `uncertain`, the rates are nominal."""
        graph.program(rates)  # raises if an operation is not covered
        rows = jacobian(graph, rates, axes)
        slopes = {(i, j): node for i, row in enumerate(rows) for j, node in enumerate(row) if node != graph.zero}
        series = [list(rates)]
        while flow and len(series) <= most_order:
            following = derivative(graph, series[-1], rates)
            if len(series) > 1 and cost(graph, following) > max(LARGEST_FUSED, 400 - 2 * cost(graph, rates)):
                break
            series.append(following)
        order = len(series) - 1
        on_box = [*sum(series[:2], []), *(series[-1] if order > 1 else []), *slopes.values()]
        ranges = [] if uncertain is None else uncertain.ranges
        strays = [*uncertain.outputs, *rates, *uncertain.deviations] if uncertain and ranges else []
        programs, terms = lifted(graph, rates, sum(series[: max(order, 1)], []), on_box, strays)
        bends = tuple(tuple(k for k in range(axes) if graph.axes[node] >> k & 1) for node in slopes.values())
        enclosure = cls(programs[0], programs[1], programs[2], tuple(slopes), bends, order)
        if ranges:
            enclosure = dataclasses.replace(enclosure, strays=programs[3], unknowns=len(ranges))
        return enclosure, table_of(graph, terms, ranges)

    @property
    def cost(self) -> int:
        return self.rate.cost + self.at_center.cost + self.on_box.cost + (2 * self.strays.cost if self.strays else 0)

    def noise_on(self, box: Boxes, table: Interval, disturbance: list[Array]) -> list[Array]:
        """How far the true values on `box` can be from the nominal ones, on each axis. NaN where f is undefined."""
        if self.strays is None:
            return disturbance
        n, ranges = len(box), [Interval(table.lo[row], table.hi[row]) for row in range(-self.unknowns, 0)]
        values = enclose(self.strays, [*box, *ranges], table)
        # The plain difference is wider, but it holds across a jump too.
        strays = map(iv.cut, map(iv.sub, values[:n], values[n : 2 * n]), values[2 * n :])
        sizes = (xp.where(stray.lo <= stray.hi, iv.magnitude(stray), np.nan) for stray in strays)
        return pinned([xp.broadcast_to(iv.above(size + d), box[0].lo.shape) for size, d in zip(sizes, disturbance)])

    def slopes(self, values: Boxes) -> dict[tuple[int, int], Interval]:
        """The Jacobian's entries among the `values` of `on_box`."""
        return dict(zip(self.entries, values[len(values) - len(self.entries) :]))

    def image(self, box: Boxes, table: Interval) -> Boxes:
        """The function's values on `box`: its interval form, cut down by its mean-value form."""
        center = [iv.point((x.lo + x.hi) / 2) for x in box]
        values = enclose(self.on_box, box, table)
        linear = enclose(self.at_center, center, table)
        for (i, j), slope in self.slopes(values).items():
            linear[i] = iv.add(linear[i], iv.mul(slope, iv.sub(box[j], center[j])))
        return [iv.cut(direct, other) for direct, other in zip(values, linear)]

    def linear(self, box: Boxes, table: Interval, noise: list[Array]) -> Linear:
        """The function on `box`, with `noise` added, as a matrix and an error."""
        center, radius = map(list, zip(*map(iv.center_and_radius, box)))
        return self.linear_about(center, radius, box, table, noise)

    def linear_about(
        self, center: list[Array], radius: list[Array], box: Boxes, table: Interval, noise: list[Array]
    ) -> Linear:
        """The same for those states of `box` that are within `radius` of `center`. The error is shaped as that is."""
        n, values = len(self.rate.outputs), pinned(enclose(self.on_box, box, table))
        slopes, smooth = smooth_slopes(self.slopes(values), n)
        at_center = enclose(self.at_center, [iv.point(middle) for middle in center], table)
        arrival, errors = [], []
        for i, (fine, near, everywhere) in enumerate(zip(smooth, at_center, values)):
            middle, error = iv.center_and_radius(Interval(*map(functools.partial(xp.where, fine), near, everywhere)))
            bent = sum(iv.center_and_radius(slope)[1] * radius[j] for (row, j), slope in slopes.items() if row == i)
            arrival.append(xp.broadcast_to(middle, center[0].shape))
            errors.append(xp.broadcast_to(iv.above(error + bent + noise[i], 2 * len(box) + 4), radius[0].shape))
        middles = {key: iv.center_and_radius(slope)[0] for key, slope in slopes.items()}
        matrix = matrix_of(middles, (n, len(box)), center[0])
        return Linear(xp.stack(center), pinned(xp.stack(arrival)), matrix, xp.abs(matrix), xp.stack(errors))


def table_of(graph: Graph, terms: Program, ranges: Sequence[Interval] = ()) -> Interval:
    """(rows, M, 1): the `terms` that `lifted` took out, under each input, and then the `ranges`."""
    values = enclose_on_host(terms, [iv.point(np.zeros(()))], list(map(iv.point, graph.table)))
    table = np.zeros((2, len(values) + len(ranges), len(graph.table[0]) if graph.table else 1, 1))
    for row, term in enumerate([*values, *ranges]):
        table[0, row, :, 0], table[1, row, :, 0] = term
    return Interval(*table)
