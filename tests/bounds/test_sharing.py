"""No true transition may be missing from a box that comes from a block's map."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxsym as js
from jaxsym.bounds import sharing

INPUTS = [-0.4, 0.3]


class Case(NamedTuple):
    """No axis is a whole number of blocks long, and each plant has a place where blocks do badly."""

    f: Callable
    axes: list[js.Axis]
    disturbance: float = 0.0
    options: dict = {}  # noqa: RUF012


def wheel(x, u, np=jnp):
    return [1 + u[0] + np.where(np.sin(x[0]) > 0.6, 0.5, 0.0) - 0.5 * np.cos(x[0])]


def friction(x, u, np=jnp):
    return [x[1] + 0.2, u[0] - 0.5 * np.sin(x[0]) - np.where(x[1] > 0.6, 0.4, 0.0)]


def saturated(x, u, np=jnp):
    return [x[1] - 0.3 * x[0], u[0] - np.clip(8 * x[0], -0.5, 0.5) - 0.2 * x[1]]


def tanks(x, u, np=jnp):
    first, second = (np.sqrt(level if np is jnp else np.maximum(level, 0)) for level in (x[0], x[1]))
    return [u[0] + 0.4 - 0.8 * first, 0.8 * first - 0.9 * second]


CIRCLE = [js.uniform_axis(-np.pi, np.pi, 181, periodic=True), js.uniform_axis(-1, 1, 83)]
SQUARE = [js.uniform_axis(0, 1, 131), js.uniform_axis(0, 1, 139)]
LOGARITHMIC = [js.log_axis(-1, 1, 0.02, 0.05), js.log_axis(-1, 1, 0.02, 0.05, max_width=0.02)]
CASES = {
    "wheel": Case(wheel, [js.uniform_axis(-np.pi, np.pi, 4001, periodic=True)], 0.01, {"measurement_error": 0.002}),
    "jump": Case(friction, CIRCLE, 0.01, {"measurement_error": 0.002}),
    "float32, recomputed": Case(friction, CIRCLE, options={"bound": js.Validated("float32"), "memory": 1}),
    "kinks, mu": Case(saturated, LOGARITHMIC, 0.01, {"mu": 0.1}),
    "walls": Case(tanks, SQUARE),
}


@pytest.fixture
def served(monkeypatch):
    """Lets small grids share. Returns the list to which the masks of the cells that share get added."""
    masks, shortcut = [], sharing.Shortcut

    def watched(propagator, cells):
        masks.append(cells)
        return shortcut(propagator, cells)

    monkeypatch.setattr(sharing, "FINE_GRID", 0)
    monkeypatch.setattr(sharing, "Shortcut", watched)
    return masks


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.unoptimised if name == "wheel" else pytest.mark.slow) for name in CASES],
)
def test_every_corner_of_every_cell_ends_in_its_box(name, served):
    case, tau, rng = CASES[name], 0.2, np.random.default_rng(0)
    grid, error = js.Grid(case.axes), case.options.get("measurement_error", 0)
    model = js.abstract(js.System(case.f, case.disturbance), grid, INPUTS, tau, **case.options)
    (shares,) = served
    assert 0.3 < shares.mean() < 1

    cells = np.argwhere(np.ones(grid.shape))
    for choice, u in enumerate(INPUTS):
        lo, hi, enabled = model.successors(cells, choice)
        assert enabled[shares.ravel()].mean() > 0.4 and enabled[~shares.ravel()].any()
        lo, hi, (near, far) = lo[enabled], hi[enabled], grid.bounds(cells[enabled])
        for signs in itertools.product([-1, 1], repeat=grid.ndim):
            start = np.where(np.array(signs) < 0, near - error, far + error)
            outward = np.where(rng.random((len(start), 1)) < 0.5, signs, rng.choice([-1, 1], start.shape))

            def rate(x, u=u, push=case.disturbance * outward):
                return np.stack(case.f(x.T, [u], np), axis=1) + push

            end = plain.rk4(rate, start, tau, max(grid.shape) // 4)  # at a jump, a step must be well below a cell
            if case.f is tanks:
                end = np.maximum(end, 0)  # Runge-Kutta overshoots an empty tank
            found = grid.locate(end + error * outward)
            assert (found >= 0).all() and ((found - lo) % grid.shape <= hi - lo).all()
