"""A plant near a point of rest: the input that holds it there, and bounds on one period."""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxsym._checks import listed
from jaxsym._types import Floats
from jaxsym.enclosures import intervals as iv
from jaxsym.enclosures.evaluation import enclose_on_host
from jaxsym.enclosures.matrices import Matrix, Transition, above, transition
from jaxsym.plants.plant import Plant
from jaxsym.programs.derivatives import jacobian
from jaxsym.programs.expression import Program

_AT_REST = 1e-7  # of an axis's side, in a period


class Period(NamedTuple):
    """From the offset `z` of the state and the input, the next offset of the state is within `pushed` of `end @ z`."""

    end: Matrix  # (n, n + m)
    pushed: Floats  # (n,)
    path: Floats  # (n,): how far the state can be from the point on the way


def box_near(center: Floats, radius: Floats) -> iv.Boxes:
    lo, hi = (np.where(radius > 0, np.nextafter(center + side * radius, side * np.inf), center) for side in (-1, 1))
    return list(map(iv.Interval, lo, hi))


def ends_on(program: Program, box: iv.Boxes, table: Iterable[Floats]) -> Floats:
    """(2, outputs): the lower and the upper ends, and NaN where an output is undefined."""
    values = enclose_on_host(program, box, list(map(iv.point, table)))
    ends = np.array([[np.ravel(end)[0] for end in value] for value in values]).T
    return np.where(ends[0] <= ends[1], ends, np.nan)


class Linearisation:
    """A plant with its input held, about a state and an input that are joined as `center` (n + m,).

    An axis with a range in `anywhere` acts on the motion as an uncertain number of that range does.
    """

    def __init__(
        self, held: Plant, axes: int, center: Floats, tau: float, anywhere: Mapping[int, iv.Interval] | None = None
    ) -> None:
        self.held, self.axes, self.center, self.tau, self._anywhere = held, axes, center, tau, anywhere or {}
        self._rates = held.graph.program(held.rates)
        self._slopes = held.graph.program(sum(_own_slopes(held), []))

    def _enclosed(self, slopes: bool, radius: Floats) -> Floats:
        """The lower ends and the upper ends of the rates, or of their Jacobian, on `center +- radius`."""
        program = self._slopes if slopes else self._rates
        box = [self._anywhere.get(i, x) for i, x in enumerate(box_near(self.center, radius))]
        return ends_on(program, box + self.held.uncertain.ranges, self.held.table)

    def slopes(self, radius: Floats) -> Matrix:
        """The Jacobian on that box. It is NaN where f is undefined or jumps."""
        defined = 0 * self._enclosed(False, radius).sum()
        ends = self._enclosed(True, radius).reshape(2, len(radius), -1)
        ends[:, :, list(self._anywhere)] = 0
        return Matrix.between(*ends + defined)

    def residual(self) -> Matrix:
        """A column: how fast the plant moves at the centre, or how far if it is discrete."""
        rates = Matrix.between(*self._enclosed(False, 0 * self.center)[..., None])
        return rates.plus(Matrix.of(-self.center[:, None])) if self.held.system.discrete else rates

    def period(self, radius: Floats) -> Transition:
        """One period, for solutions that keep within `radius` of the centre."""
        slopes, identity = self.slopes(radius), np.eye(len(radius))
        if self.held.system.discrete or not np.isfinite(slopes).all():
            return Transition(slopes, identity, identity)
        return transition(slopes, self.tau)

    @functools.cached_property
    def _near(self) -> Transition:
        return self.period(0 * self.center)

    @property
    def linear(self) -> Floats:
        """(n, n + m): one period of the plant's linear model."""
        return self._near.end.middle[: self.axes]

    @functools.cached_property
    def _pushes(self) -> Floats:
        return above(self.residual().magnitude[:, 0] + self.held.disturbance)

    def period_from(self, start: Floats) -> Period | None:
        """One period from within `start` (n + m,) of the centre, or None if the solutions cannot be bounded."""
        n, discrete, near, pushes = self.axes, self.held.system.discrete, self._near, self._pushes
        # A guess at where the solutions go. They stay there if the slopes on it keep them strictly inside.
        region = start if discrete else 1.1 * (near.sweep @ start + near.exposure @ pushes) + 1e-18 * start.max()
        period = self.period(region)
        if not discrete and not (above(period.sweep @ start + period.exposure @ pushes) < region).all():
            return None
        return Period(Matrix(period.end.middle[:n], period.end.radius[:n]), (period.exposure @ pushes)[:n], region[:n])


def _own_slopes(held: Plant) -> list[list[int]]:
    rows = jacobian(held.graph, held.rates, held.axes + len(held.uncertain.ranges))
    return [row[: held.axes] for row in rows]


def at_rest(held: Plant, point: Floats, inputs: Floats, sides: Floats, tau: float) -> Linearisation:
    """About `point` and its steady input, which lies in the box that the `inputs` (M, m) span.

    That is found by Gauss-Newton steps, from the one of them that comes nearest.
    """
    n, discrete, limits = len(point), held.system.discrete, (inputs.min(axis=0), inputs.max(axis=0))
    scale = (1 if discrete else tau) / sides
    rates = held.at(np.hstack([np.tile(point, (len(inputs), 1)), inputs]), np.zeros(len(inputs), int))[:, :n]
    misses = np.linalg.norm((rates - point * discrete) * scale, axis=1)
    u = inputs[np.lexsort([np.linalg.norm(inputs, axis=1), np.nan_to_num(misses, nan=np.inf)])[0]]
    for _ in range(30):
        plant = Linearisation(held, n, np.concatenate([point, u]), tau)
        residual, slopes = plant.residual(), plant.slopes(np.full(len(plant.center), 1e-100)).middle
        if not np.isfinite(slopes).all():
            raise ValueError(
                f"f is undefined, or jumps, at x = {listed(point)}, u = {listed(u)}, so no linear law can stabilise "
                "it there. Near that point, f must be smooth in the state and in the input."
            )
        miss, movable = residual.middle[:n, 0] * scale, limits[1] - limits[0]
        change = movable * np.linalg.lstsq(slopes[:n, n:] * scale[:, None] * movable, -miss, rcond=None)[0]
        moved = np.clip(u + change, *limits)
        if np.array_equal(moved, u):
            break
        u = moved
    if (np.abs(miss) > _AT_REST + residual.radius[:n, 0] * scale).any():
        raise ValueError(
            f"The point {listed(point)} is no equilibrium for any input from {listed(limits[0])} to "
            f"{listed(limits[1])}. At best, with u = {listed(u)}, it moves by {listed(residual.middle[:n, 0], 3)}"
            f"{' a period' if discrete else ' a unit of time'}. Give a point of rest with all its digits, "
            "or stronger inputs."
        )
    return plant
