"""A backup law of the user's own."""

import dataclasses
import functools

import numpy as np

from jaxsym._types import Floats, Mask
from jaxsym.bounds.trials import Checked, Points
from jaxsym.enclosures.enclosure import Enclosure
from jaxsym.enclosures.intervals import Interval
from jaxsym.enclosures.matrices import Matrix, above
from jaxsym.laws.linearisation import box_near, ends_on
from jaxsym.plants.feedback import input_from
from jaxsym.plants.system import Function
from jaxsym.programs.derivatives import jacobian
from jaxsym.programs.expression import Graph, Program
from jaxsym.shields.dynamics import Traced


@dataclasses.dataclass(frozen=True)
class OwnLaw:
    """The user's law within the input's limits is this function within these `limits`."""

    traced: Traced
    limits: Interval  # (m,)
    reads: Mask  # (n,)
    values: Program
    slopes: Program
    rows: list[Floats]  # the table of those two

    @classmethod
    def of(cls, backup: Function, points: Points, limits: Interval) -> "OwnLaw":
        n, m = points.x.shape[1], points.u.shape[1]
        graph, written = Checked.of("backup", backup, functools.partial(input_from, "backup", backup, m), points)
        outputs, lo, hi = zip(*map(functools.partial(_unsaturated, graph), written, *limits))
        enclosure, table = Enclosure.of(graph, outputs, n, flow=False)
        reads = np.array([any(graph.axes[output] >> axis & 1 for output in outputs) for axis in range(n)])
        programs = graph.program(outputs), graph.program(sum(jacobian(graph, outputs, n), []))
        return cls(Traced(enclosure, table, np.zeros(m)), Interval(*np.array([lo, hi])), reads, *programs, graph.table)

    def steady(self, point: Floats) -> Floats:
        return ends_on(self.values, box_near(point, 0 * point), self.rows).mean(axis=0)

    def near(self, point: Floats, radius: Floats, steady: Floats) -> tuple[Matrix, Floats]:
        """Its Jacobian within `radius` of the `point`, and how far its value at the point is from `steady`."""
        defined = 0 * ends_on(self.values, box_near(point, radius), self.rows).sum()
        slopes = ends_on(self.slopes, box_near(point, radius), self.rows).reshape(2, len(steady), -1) + defined
        miss = np.abs(ends_on(self.values, box_near(point, 0 * point), self.rows) - steady).max(axis=0)
        return Matrix.between(*slopes), above(miss)


def _unsaturated(graph: Graph, output: int, lo: float, hi: float) -> tuple[int, float, float]:
    """A `clip` that ends the law joins the limits, where a tube loses far less to it."""
    while (node := graph.nodes[output]).op in ("min", "max"):
        inner, limit = sorted(node.args, key=lambda arg: graph.value(arg) is not None)
        value = graph.value(limit)
        if value is None or np.isnan(value):
            break
        output, value = inner, min(max(value, lo), hi)
        lo, hi = (lo, value) if node.op == "min" else (value, hi)
    return output, lo, hi
