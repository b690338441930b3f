"""Proofs, on the host, that a plant cannot cross a face of the grid. docs/proofs.md has the argument.

Arrays have shape (K, M): each proof is tried in K ways, under each of M inputs.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxsym.enclosures.evaluation import enclose_on_host
from jaxsym.enclosures.intervals import Boxes, Interval, point
from jaxsym.geometry.grid import Grid
from jaxsym.plants.plant import Plant
from jaxsym.programs.by_input import essential_roots
from jaxsym.programs.derivatives import derivative
from jaxsym.programs.expression import STEPS

FAR = 1e30
MARGINS = (FAR, 1, 1 / 8, 1 / 64)  # the neighbourhoods of the grid that are tried, in lengths of each axis
_SPLITS = np.array([1, 1 / 2, 1 / 8, 1 / 64, 0])[:, None]


class Face(NamedTuple):
    axis: int
    side: int  # 0 for the lower face and 1 for the upper, as in an Interval


Proved = dict[Face, np.ndarray]


class Prover:
    """Proves faces under the inputs `chosen`. An axis that is periodic, finite or measured with an error has none."""

    def __init__(self, plant: Plant, grid: Grid, error: np.ndarray, chosen: slice) -> None:
        self.plant, self.grid, self.error, self.graph = plant, grid, error, plant.graph
        self.chosen = chosen
        self.unknowns = [Interval(lo[chosen], hi[chosen]) for lo, hi in plant.uncertain.ranges]
        self.inputs = len(plant.inputs[chosen])
        axes = [i for i in range(grid.ndim) if not grid.periodic[i] and i not in grid.finite and error[i] == 0]
        self.faces = [Face(i, side) for i in axes for side in (0, 1)]
        self.whole = [Interval(a.lo - e, a.hi + e) for a, e in zip(grid.axes, error)]
        for i in np.flatnonzero(error):
            self.whole[i] = Interval(*np.nextafter(self.whole[i], [-np.inf, np.inf]))

    def place(self, face: Face, inward: float | np.ndarray = 0.0) -> np.ndarray:
        return np.asarray(self.whole[face.axis][face.side] + (-inward if face.side else inward))

    def beyond(self, face: Face) -> np.ndarray:
        """The far side of a thin layer outside the face."""
        return self.place(face, -(2.0**-30) * self.grid.axes[face.axis].scale)

    def between(self, box: Boxes, face: Face, outer: np.ndarray, inner: np.ndarray) -> Boxes:
        ends = Interval(inner, outer) if face.side else Interval(outer, inner)
        return [ends if i == face.axis else x for i, x in enumerate(box)]

    def enclose(self, node: int, box: Boxes) -> Interval:
        table = [point(row[self.chosen]) for row in self.graph.table]  # a proof's expressions may add rows
        return enclose_on_host(self.graph.program([node]), [*box, *self.unknowns], table)[0]

    def least_inward(self, face: Face, node: int, box: Boxes) -> np.ndarray:
        """The least value of `node`, counted in the direction that leads from `face` into the grid; or NaN."""
        lo, hi = self.enclose(node, box)
        return np.where(lo <= hi, -hi if face.side else lo, np.nan)

    def on_face(self, face: Face, node: int) -> int:
        """Putting the number in folds constants exactly, as `1 - x / 10` needs at 10."""
        number = self.graph.constant(float(self.place(face)))
        return self.graph.substitute([node], {self.graph.state(face.axis): number})[0]

    def slope(self, node: int, axis: int) -> int:
        unit = [self.graph.one if i == axis else self.graph.zero for i in range(self.grid.ndim + len(self.unknowns))]
        return derivative(self.graph, [node], unit)[0]


class MapProver(Prover):
    """For a discrete plant, a face holds if no state of the grid is sent beyond it."""

    def prove(self) -> Proved:
        """For each face, the inputs under which it holds."""
        return {face: np.broadcast_to(self._holds(face), self.inputs) for face in self.faces}

    def _holds(self, face: Face) -> np.ndarray:
        """Near the face the map may rise from its value there. On the rest it is bounded directly."""
        graph, rate, push = self.graph, self.plant.rates[face.axis], self.plant.disturbance[face.axis]
        offset = graph("sub", rate, graph.constant(float(self.place(face))))
        lo, hi = self.whole[face.axis]
        split = np.clip(self.place(face, _SPLITS * (hi - lo)), lo, hi)
        near = self.between(self.whole, face, self.place(face), split)
        rest = self.between(self.whole, face, split, self.place(Face(face.axis, 1 - face.side)))
        slope = self.enclose(self.slope(rate, face.axis), near)
        rises = (slope.lo >= 0) & (slope.lo <= slope.hi) & np.isfinite(self.least_inward(face, rate, near))
        starts_inside = self.least_inward(face, self.on_face(face, offset), self.whole) >= push
        near_holds = (starts_inside & rises) | (_SPLITS == 0)
        return np.asarray((near_holds & (self.least_inward(face, offset, rest) >= push)).any(axis=0))


class FlowProver(Prover):
    """For a continuous plant, a face holds if the rate on it does not point out, and nothing can creep across."""

    def __init__(self, plant: Plant, grid: Grid, error: np.ndarray, chosen: slice, margins: tuple[float, ...]) -> None:
        super().__init__(plant, grid, error, chosen)
        self.near = []
        for (lo, hi), periodic, side in zip(self.whole, grid.periodic, grid.sides + 2 * error):
            margin = np.array([FAR if periodic else share for share in margins])[:, None] * side
            self.near.append(Interval(lo - margin, hi + margin))
        self._none = np.zeros((len(margins), self.inputs), bool)
        self._firm = dict.fromkeys(self.faces, self._none)  # proved already
        self._ends_f = dict.fromkeys(self.faces, self._none)  # firm, and f is undefined beyond

    def prove(self, together: bool = False) -> Proved:
        """For each face, the margins and inputs with which it holds. With `together`, for all inputs or for none.

        Faces may lean on each other, so all are assumed and those that fail are dropped, until the rest hold
        together. The dropped ones are then tried again, since they can take the proved ones for granted.
        """
        while True:
            assumed, dropped = dict.fromkeys(self.faces, ~self._none), True
            ends_f = dict(self._ends_f)
            while dropped:
                dropped = False
                for face in self.faces:
                    if (assumed[face] & ~self._firm[face]).any():
                        holds, undefined = self._holds(face, assumed)
                        kept = self._firm[face] | (assumed[face] & holds)
                        if together:
                            kept = kept & kept.all(axis=1, keepdims=True)
                        dropped |= bool((kept != assumed[face]).any())
                        assumed[face] = kept
                        ends_f[face] = np.where(self._firm[face], self._ends_f[face], kept & undefined)
            if all(np.array_equal(assumed[face], self._firm[face]) for face in self.faces):
                return self._firm
            self._firm, self._ends_f = assumed, ends_f

    def may_hold(self, face: Face) -> np.ndarray:
        """The inputs under which the rate does not point out on the face itself. No proof can do with less."""
        rate, push = self.plant.rates[face.axis], self.plant.disturbance[face.axis]
        return self.least_inward(face, self.on_face(face, rate), self.whole) >= push

    def felt(self, face: Face) -> np.ndarray:
        """How far out f acts on a solution that keeps to the face."""
        slides = bool(self._axes_with_jumps >> face.axis & 1)
        return np.where(~self._ends_f[face] & slides, self.beyond(face), self.place(face))

    def _box(self, assumed: Proved, layers: bool) -> Boxes:
        """The neighbourhood, cut by the assumed faces. With `layers`, those not yet firm may just be crossed."""
        ends = [list(x) for x in self.near]
        for face, holds in assumed.items():
            limit = np.where(~self._firm[face] & layers, self.beyond(face), self.felt(face))
            ends[face.axis][face.side] = np.where(holds, limit, ends[face.axis][face.side])
        return [Interval(*x) for x in ends]

    def _layer(self, box: Boxes, face: Face) -> Boxes:
        return self.between(box, face, self.beyond(face), self.place(face))

    def _holds(self, face: Face, assumed: Proved) -> tuple[np.ndarray, np.ndarray]:
        """Whether the face holds if the assumed ones do, and whether f is undefined beyond it."""
        rate, push = self.plant.rates[face.axis], self.plant.disturbance[face.axis]
        inside = self._box(assumed, layers=False)
        tangent = self.least_inward(face, self.on_face(face, rate), inside) >= push
        if not tangent.any():
            return self._none, self._none
        around = self._layer(self._box(assumed, layers=True), face)
        pushed_back = self.least_inward(face, rate, self._layer(inside, face)) >= push
        tame = pushed_back | self._is_lipschitz(rate, face.axis, around)
        for other, holds in assumed.items():
            leaned_on = holds & ~self._firm[other]
            if other.axis != face.axis and self.graph.axes[rate] >> other.axis & 1 and leaned_on.any():
                tame = tame & (~leaned_on | self._is_lipschitz(rate, other.axis, self._layer(around, other)))
        undefined = self._is_undefined_beyond(face, around)
        return tangent & (undefined | tame), undefined

    def _is_lipschitz(self, rate: int, axis: int, box: Boxes) -> np.ndarray:
        ends = [*self.enclose(rate, box), *self.enclose(self.slope(rate, axis), box)]
        return np.asarray(functools.reduce(np.logical_and, map(np.isfinite, ends)))

    def _is_undefined_beyond(self, face: Face, layer: Boxes) -> np.ndarray:
        """Whether f needs the root of something that is at most 0 on the face, and falls strictly beyond it."""
        found = self._none
        for operand, inputs in self._roots:
            if self.graph.axes[operand] >> face.axis & 1:
                lo, hi = self.enclose(self.on_face(face, operand), layer)
                falls = self.least_inward(face, self.slope(operand, face.axis), layer) > 0
                found = found | (inputs & (lo <= hi) & (hi <= 0) & falls)
        return found

    @functools.cached_property
    def _roots(self) -> list[tuple[int, np.ndarray]]:
        roots = essential_roots(self.graph, self.plant.rates)
        return [(operand, np.broadcast_to(inputs, len(self.plant.inputs))[self.chosen]) for operand, inputs in roots]

    @functools.cached_property
    def _axes_with_jumps(self) -> int:
        graph, axes, used = self.graph, 0, list(self.plant.rates)
        for name in graph.needed(self.plant.rates):
            op, args, _ = graph.nodes[name]
            used += args[1:] if op == "join" else args  # the branches of a join meet
        for name in used:
            if graph.nodes[name].op in (*STEPS, "atan2"):
                axes |= graph.axes[name]
        return axes

    def is_left_quickly(self, face: Face, tau: float) -> np.ndarray:
        """Whether the plant moves inward so plainly that the boxes at the next sample clear the face anyway."""
        width = self.grid.axes[face.axis].widths[-face.side]
        box = self.between(self.whole, face, self.place(face, -width), self.place(face, width))
        speed = self.least_inward(face, self.plant.rates[face.axis], box) - self.plant.disturbance[face.axis]
        return np.asarray(speed * tau > width / 16)
