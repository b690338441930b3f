import numpy as np
import pytest
import xla_modes

import jaxsym as js


def _solve(axes, spec, inputs=None):
    system = js.System(lambda x, u: [u[0], u[1] - x[1]])
    inputs = [[a, b] for a in (-0.6, 0, 0.6) for b in (-0.5, 0, 0.5)] if inputs is None else inputs
    return js.Problem(system, js.Grid(axes), inputs, 0.5, spec, js.GrowthBound([[0, 0], [0, -1]])).solve()


@pytest.fixture(scope="session")
@xla_modes.unoptimised()
def controllers():
    """One of every kind, on every kind of axis."""
    left, right, wall = (
        js.Box([-0.9, -0.6], [-0.1, 0.6]),
        js.Box([-0.3, -0.4], [0.9, 0.8]),
        js.Box([0.5, -1], [0.6, -0.8]),
    )
    logarithmic = [js.log_axis(-1, 1, 0.06, 0.05), js.log_axis(-1, 1, 0.1, 0.05, center=0.1)]
    circle = [js.uniform_axis(-1, 1, 20, periodic=True), js.uniform_axis(-1, 1, 20).split([3, 4])]
    lattice = [js.uniform_axis(-1.05, 1.05, 21), js.uniform_axis(-0.95, 1.25, 22)]
    found = {
        "stay": _solve(lattice, js.Stay(left)),
        "reach": _solve(lattice, js.Reach(left, wall)),
        "reach and stay": _solve(logarithmic, js.ReachAndStay(left)),
        "visit": _solve(logarithmic, js.Visit([left, right, left], wall)),
        "visit for ever": _solve(circle, js.Visit([left, right], repeat=True)),
        "nothing": _solve(lattice, js.Stay(js.Box([5, 5], [6, 6]))),
    }
    assert [name for name, controller in found.items() if not controller.winning.any()] == ["nothing"]
    return found


@pytest.fixture(scope="session")
def hard_states():
    def draw(grid, count):
        """Each coordinate is an edge, a neighbour of one, a random number, or not a number at all."""
        rng, columns = np.random.default_rng(0), []
        for axis in grid.axes:
            edges = np.concatenate(
                [axis.edges + turn * (axis.hi - axis.lo) for turn in ([0, 0, -3, 1] if axis.periodic else [0])]
            )
            special = [
                *edges,
                *np.nextafter(edges, np.inf),
                *np.nextafter(edges, -np.inf),
                np.nan,
                np.inf,
                -np.inf,
                -0.0,
                1e300,
            ]
            column = rng.uniform(1.1 * axis.lo, 1.1 * axis.hi, count)
            column[: count // 2] = np.resize(special, count // 2)
            columns.append(rng.permutation(column))
        return np.stack(columns, axis=-1)

    return draw
