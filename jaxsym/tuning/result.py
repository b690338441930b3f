"""What a sweep finds."""

from __future__ import annotations

import csv
import dataclasses
import io
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsym._files import write_atomically
from jaxsym._types import FilePath, Floats, Integers, Mask

Point = dict[str, float]  # a value for each swept parameter


class Record(NamedTuple):
    """One entry of each of `Sweep`'s arrays."""

    volume: float = math.nan
    cells: int = -1
    initial_wins: bool = False
    worst_time: float = math.nan
    error: str = ""


def combinations(parameters: dict[str, Floats]) -> list[Point]:
    """Every point, with the last parameter changing fastest."""
    return [dict(zip(parameters, map(float, values))) for values in itertools.product(*parameters.values())]


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` gives. Each array has an axis for each swept parameter: eta, tau, deadzone, then the plant's.

    - `parameters`: the values that were swept, by name.
    - `volume`: of the winning set; NaN where the point failed.
    - `cells`: the size of the grid.
    - `initial_wins`: whether the initial set wins; False if the problem has none.
    - `worst_time`: to the target, from the initial set if there is one, and else from any winning cell. NaN if that
      loses.
    - `error`: why a point failed or was too large, or "".
    """

    parameters: dict[str, Floats]
    volume: Floats
    cells: Integers
    initial_wins: Mask
    worst_time: Floats
    error: np.ndarray

    def points(self) -> list[dict[str, Any]]:
        """A dictionary for each point, with its parameters and its results."""
        return [
            point | {name: getattr(self, name).item(k) for name in Record._fields}
            for k, point in enumerate(combinations(self.parameters))
        ]

    def pareto_front(self) -> list[dict[str, Any]]:
        """The points that win more than every point with no more cells, by rising cell count."""
        front: list[dict[str, Any]] = []
        for point in sorted((p for p in self.points() if p["volume"] > 0), key=lambda p: (p["cells"], -p["volume"])):
            if not front or point["volume"] > front[-1]["volume"]:
                front.append(point)
        return front

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each point to the file `path`."""
        text = io.StringIO()
        writer = csv.DictWriter(text, [*self.parameters, *Record._fields], lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.points())
        write_atomically(path, [text.getvalue().encode()])

    def __repr__(self) -> str:
        sizes = " x ".join(f"{len(values)} {name}" for name, values in self.parameters.items())
        front, failed = self.pareto_front(), np.count_nonzero(self.error != "")
        best = "nothing wins"
        if front:
            place = ", ".join(f"{name}={front[-1][name]:.3g}" for name in self.parameters)
            best = f"largest volume {front[-1]['volume']:.4g} at {place}"
        return f"Sweep({sizes}; {best}; {failed} failed)" if failed else f"Sweep({sizes}; {best})"
