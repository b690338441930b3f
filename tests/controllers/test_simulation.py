"""The integrator against closed forms and SciPy, and what a simulation says of runs that fail."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsym as js
from jaxsym._types import Outcome
from jaxsym.controllers.strategy import Strategy

pytestmark = pytest.mark.unoptimised

LINE, PLANE = js.Grid(js.uniform_axis(-1.5, 1.5, 10)), js.Grid([js.uniform_axis(-4, 4, 10)] * 2)


def idle(grid):
    """A controller that applies 0 on the whole grid, so that a simulation shows the plant's own motion."""
    table = Outcome(np.zeros(grid.shape, np.int32), np.ones((*grid.shape, 1), np.uint8))
    return js.Controller(grid, np.zeros((1, 1)), 0.3, "stay", "", None, Strategy.of([table]))


def free_run(f, grid, starts, periods, **options):
    runs = js.simulate(js.System(f), idle(grid), starts, periods, **options)
    assert (runs.failure == -1).all() and "FAILED" not in repr(runs)
    return runs.times, runs.states


@pytest.mark.slow
def test_a_certified_stiff_plant_goes_to_zero():
    system = js.System(lambda x, u: [1000 * (u[0] - x[0])])
    controller = js.Problem(system, LINE, [-1, 0, 1], 0.3, js.Stay(js.Box(-1.5, 1.5))).solve()
    assert np.abs(js.simulate(system, controller, [0.5], 3).states[1:]).max() < 1e-7


@pytest.mark.parametrize(
    "f, method",
    [
        (lambda x: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]], "DOP853"),
        (lambda x: [x[1], -1e8 * (x[1] + x[0] ** 3 - 1)], "Radau"),
    ],
    ids=["Van der Pol", "very stiff"],
)
def test_runs_agree_with_scipy(f, method):
    starts = np.array([[1.2, 0.5], [-0.3, 2]])
    times, states = free_run(lambda x, u: f(x), PLANE, starts, 8)
    for start, path in zip(starts, states):
        exact = solve_ivp(lambda t, x: f(x), times[[0, -1]], start, method, times, rtol=1e-10, atol=1e-11).y.T
        assert np.abs(path - exact).max() < 1e-6


@pytest.mark.parametrize("floor", [0, 0.1])
def test_a_tank_drains_and_stays_empty(floor):
    grid, levels = js.Grid([js.uniform_axis(floor, 2, 10)] * 2), np.array([[0.5, 1.3], [1e-12, 0.2], [0, 0]])
    times, states = free_run(lambda x, u: -jnp.sqrt(x - floor), grid, floor + levels, 10)
    exact = np.maximum(np.sqrt(levels)[:, None] - times[:, None] / 2, 0) ** 2
    assert np.abs(states - floor - exact).max() < 1e-6


@pytest.mark.slow
def test_an_empty_tank_fills_another():
    grid = js.Grid([js.uniform_axis(0, 2, 10)] * 2)
    times, states = free_run(lambda x, u: [1, jnp.sqrt(x[0]) + 0 * jnp.sqrt(x[1])], grid, [0, 0], 4)
    assert np.abs(states - np.stack([times, times**1.5 / 1.5], axis=1)).max() < 1e-6


def test_dry_friction_stops_a_block():
    speeds = np.array([1.0, -0.4, 0])
    starts = np.stack([0 * speeds, speeds], axis=1)
    times, states = free_run(lambda x, u: [x[1], 0.3 - 0.8 * jnp.sign(x[1])], PLANE, starts, 10)
    braking = (0.3 - 0.8 * np.sign(speeds))[:, None]
    moving = np.minimum(times, np.abs(speeds[:, None] / braking))
    exact = np.stack([speeds[:, None] * moving + braking * moving**2 / 2, speeds[:, None] + braking * moving], -1)
    assert np.abs(states - exact).max() < 3e-3


@pytest.mark.slow
def test_a_stiff_mode_beside_a_sliding_one():
    times, states = free_run(lambda x, u: [1e7 * (1 - x[0]), -x[0] * jnp.sign(x[1])], PLANE, [0, 0.5], 4)
    assert np.abs(states[1:, 0] - 1).max() < 1e-4 and np.abs(states[:, 1] - np.maximum(0.5 - times, 0)).max() < 3e-3


def test_failed_runs_are_named():
    # x = (1 / x0^2 - 2 t)^(-1/2). From 1.4 it escapes at t = 0.255; from 0.8 and 0.68 it is 1.66 at t = 0.6 and 0.9.
    with pytest.warns(js.GuaranteeWarning) as caught:
        runs = js.simulate(js.System(lambda x, u: x**3), idle(LINE), [0.1, 0.8, 1.4, 0.68], 3)
    words = str(caught[0].message)
    assert "2 of 4 runs left the winning set. The first is run 1, at sample 2 (t = 0.6," in words
    assert "1 of 4 runs diverged" in words and "run 2, in the period after sample 0" in words
    assert runs.failure.tolist() == [-1, 3, 1, 3] and "3 FAILED" in repr(runs) and len(runs) == 5


def test_a_run_that_cannot_be_finished_says_so():
    with pytest.warns(js.GuaranteeWarning, match="1 of 1 runs took more steps"):
        runs = js.simulate(js.System(lambda x, u: [1e7 * x[1], -1e7 * x[0]]), idle(PLANE), [1, 0], 1)
    assert runs.failure == 1


def test_no_starts_and_no_periods():
    system = js.System(lambda x, u: -x)
    assert js.simulate(system, idle(PLANE), np.zeros((0, 2)), 3).states.shape == (0, 4, 2)
    assert js.simulate(system, idle(PLANE), [1, 2], 0).states.tolist() == [[1, 2]]
