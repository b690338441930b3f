import numpy as np
import pytest

import jaxsym as js

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize(
    "bounds, error, words",
    [
        ((0.5, 0.5), None, "it has zero width"),
        ((0.5, 0.5), 0.1, "it has zero width"),
        ((1, 2), None, "only touches the grid's end"),
        ((0.5, 0.65), 0.1, "twice the measurement error"),
    ],
)
def test_a_thin_box_is_blamed_on_the_right_cause(bounds, error, words):
    system, grid = js.System(lambda x, u: u), js.Grid(js.uniform_axis(0, 1, 10))
    diagnosis = js.Problem(system, grid, [0], 1, js.Stay(js.Box(*bounds)), js.Lipschitz(0), error).solve().diagnosis
    assert words in diagnosis and ("measurement" in diagnosis) == ("measurement" in words)


def test_a_state_that_can_only_stand_still_is_told_of_its_creep():
    def tank(least_draw, end=False):
        plant = js.System(lambda x, u, w: u - w, uncertain=js.Box([least_draw], [0.02]))
        grid, safe = js.Grid(js.uniform_axis(6, 8, 100, open=end)), js.Box(6, np.inf)
        return js.Problem(plant, grid, [0, 0.04], 2, js.Stay(safe), measurement_error=0.001, holds=[1, 8])

    lost = tank(0).solve()
    assert not lost.winning.any() and "move the state down" in lost.diagnosis and "creep up" in lost.diagnosis
    assert tank(0.002).solve().contains(7)
    assert tank(0, "hi").replace(admissible=lambda x, u: x[0] - 7.9 if u[0] else -1.0).solve().contains(7)
    assert "creep" not in tank(0).replace(tau=0.001).solve().diagnosis  # too short a period is another fault


@pytest.mark.parametrize("inputs, holds", [([-1.5, 0.05], [1, 16]), ([1, 2], [1, 4])])
def test_a_true_drift_or_a_long_hold_off_the_grid_is_no_creep(inputs, holds):
    grid, goal = js.Grid(js.uniform_axis(-1, 1, 20)), js.ReachAndStay(js.Box(0.49, 0.61))
    problem = js.Problem(js.System(lambda x, u: u), grid, inputs, 0.1, goal, measurement_error=0.001, holds=holds)
    assert "creep" not in problem.solve().diagnosis


def test_admissible_is_blamed_where_it_keeps_a_mode_from_changing():
    def jump(x, u):
        return [x[0], u[0], 2 if u[0] != x[1] else max(x[2] - 1, 0)]

    def may_switch(x, u):
        return -1.0 if abs(u[0] - x[1]) < 0.5 or x[2] < 0.5 else 1.0

    grid = js.Grid([js.uniform_axis(0, 1, 40), js.finite_axis([0, 1]), js.finite_axis([0, 1, 2])])
    plant, safe = js.System(lambda x, u: [0.2 * x[1] - 0.1, 0, 0], jump=jump), js.Box(grid.lo, grid.hi)
    problem = js.Problem(plant, grid, [0, 1], 1, js.Stay(safe), admissible=may_switch)
    assert problem.solve().contains([0.5, 0, 0])
    assert "into jump" in problem.replace(between_samples=True).solve().diagnosis


def test_a_short_period_is_blamed_before_a_delay():
    grid, goal = js.Grid(js.uniform_axis(-1, 1, 20)), js.Reach(js.Box(-0.2, 0.2))
    problem = js.Problem(js.System(lambda x, u: u), grid, [-1, 0, 1], 0.01, goal, delay=0.03)
    diagnosis = problem.solve().diagnosis
    assert diagnosis.index('holds="auto"') < diagnosis.index("delay")
    assert problem.replace(holds="auto").solve().contains(0.7)
