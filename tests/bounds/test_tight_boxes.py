"""Boxes of plants that turn, against the hulls of their true images."""

import itertools

import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy.linalg import expm

import jaxsym as js

TURNING = np.array([[-0.1, 5], [-5, -0.1]])
PLANE = js.Grid([js.uniform_axis(-1, 1, 60)] * 2)


def rigid_body(x, u, np):
    return np.stack([x[1] * (2 + x[2]), -x[0] * (2 + x[2]) + 0.3 * np.sin(x[2]), 0.4 * x[0] * x[1] + u[0]])


@pytest.mark.slow
def test_a_nonlinear_plant_that_turns_through_two_radians():
    grid, rng = js.Grid([js.uniform_axis(-1, 1, 200)] * 3), np.random.default_rng(0)
    system = js.System(lambda x, u: rigid_body(x, u, jnp))
    cells = rng.integers(40, 160, (200, 3))
    lo, hi, enabled = js.abstract(system, grid, [0.1], 1.0, memory=1).successors(cells, 0)
    near, far = grid.bounds(cells)
    starts = near + np.array(list(itertools.product([0, 0.5, 1], repeat=3)))[:, None] * (far - near)
    ends = grid.locate(plain.rk4(lambda x: rigid_body(x.T, [0.1], np).T, starts, 1.0, 100))
    first, last = ends.min(axis=0), ends.max(axis=0)
    assert enabled.all() and (lo <= first).all() and (last <= hi).all()
    assert (hi - lo + 1).prod(axis=1).sum() <= 1.5 * (last - first + 1).prod(axis=1).sum()


@pytest.mark.parametrize("discrete", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_disturbance_turns_with_the_plant_through_a_hold(discrete):
    tau, push, holds = 0.05, np.array([0.0, 0.005 if discrete else 0.1]), [2, 5, 24]
    matrix = expm(TURNING * tau) if discrete else TURNING
    model = js.abstract(js.System(lambda x, u: matrix @ x, push, discrete), PLANE, [0], tau, holds=holds)
    cells = np.argwhere(np.ones((20, 20))) + 20
    center, half = np.mean(PLANE.bounds(cells), axis=0), np.full(2, 1 / 60)

    def exact(periods):
        times = tau * (np.arange(periods) if discrete else (np.arange(50 * periods) + 0.5) / 50)
        pushed = sum(np.abs(expm(TURNING * t)) @ push for t in times) * (1 if discrete else tau / 50)
        flow = expm(TURNING * tau * periods)
        radius = np.abs(flow) @ half + pushed
        return PLANE.locate(center @ flow.T - radius), PLANE.locate(center @ flow.T + radius)

    firsts, lasts = map(np.array, zip(*map(exact, range(1, 25))))
    for hold in holds:
        lo, hi, enabled = model.successors(cells, 0, hold=hold)
        assert enabled.all() and (lo <= firsts[hold - 1]).all() and (lasts[hold - 1] <= hi).all()
        assert (hi - lo + 1).sum() <= 1.25 * (lasts[hold - 1] - firsts[hold - 1] + 1).sum()
        lo, hi, enabled = model.successors(cells, 0, hold=hold, path=True)
        assert enabled.all() and (lo <= firsts[:hold]).all() and (lasts[:hold] <= hi).all()
