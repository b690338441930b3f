"""An inverted pendulum stays on a uniform grid of a million cells, with a growth bound derived by hand."""

import numpy as np

import jaxsym as js
from jaxsym.examples.balance import inverted_pendulum


def make(cells: int = 1025, inputs: int = 21) -> js.Problem:
    edge = cells / (cells - 1)  # the outer cells are centred on the bounds
    grid = js.Grid([js.uniform_axis(-edge, edge, cells), js.uniform_axis(-3 * edge, 3 * edge, cells)])
    return js.Problem(
        js.System(inverted_pendulum),
        grid,
        inputs=np.linspace(-5, 5, inputs),
        tau=0.1,
        spec=js.Stay(js.Box(grid.lo, grid.hi)),
        bound=js.GrowthBound([[0, 1], [9.81, -0.5]]),
        labels=["angle (rad)", "angular velocity (rad/s)"],
    )


problem = make()
