"""What the test of combinations leaves out, such as deadlines, costs, `mu` and tables. True runs judge them."""

import jax.numpy as jnp
import numpy as np
import pytest
import true_loop

import jaxsym as js

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]

INF, TAU = np.inf, 0.1


def first_in(values, lo, hi):
    """The first sample of each run in the range, or infinity."""
    inside = (lo <= values) & (values <= hi)
    return np.where(inside.any(axis=1), inside.argmax(axis=1), INF)


def test_a_deadline_is_kept_by_a_late_and_slow_actuator_on_an_open_logarithmic_axis():
    grid, rng = js.Grid(js.log_axis(-1, 1, 0.02, 0.02, open="hi")), np.random.default_rng(0)
    goal = js.Temporal("F[0:12] near & F far", near=js.Box(-0.2, 0.2), far=grid.beyond)
    system = js.System(lambda x, u: 0.3 * x + u, disturbance=0.02)
    controller = js.Problem(system, grid, [-1, 0, 1], TAU, goal, delay=0.15, rate_limit=5).solve()
    assert 0.4 < controller.volume / 2 < 0.95, "the deadline should cost some cells, and not all"
    x, push, wishes = true_loop.starts_in(controller, 1000, rng), rng.choice([-0.02, 0.02], 1000), rng.normal(size=1000)
    steps, step = controller.steps[tuple(grid.locate(x).T)], true_loop.stepper(controller)
    runs = true_loop.run(step, lambda x, u: 0.3 * x + u + push, x, TAU, steps.max(), delay=0.15, wish=lambda: wishes)
    assert 9 <= first_in(runs.samples[..., 0], -0.2, 0.2).max() <= 12
    assert (first_in(runs.samples[..., 0], 1, INF) <= steps).all()
    assert np.nanmax(np.abs(np.diff(runs.inputs, axis=1, prepend=0))) == pytest.approx(5 * TAU)


def test_a_cost_bounds_what_a_late_plant_with_a_jump_pays_through_holds():
    def rate(x, u):
        return [(1 + x[1]) * u[0] + 0.1, 0]

    def jump(x, u, np=jnp):
        return [x[0], np.where(x[0] > 0.33, 1, 0)]

    def cost(x, u):
        return 0.1 + x[0] ** 2 + x[1] + u[0] ** 2

    grid, rng = js.Grid([js.uniform_axis(-1, 1, 200), js.finite_axis([0, 1])]), np.random.default_rng(0)
    goal = js.Reach(js.Box([-0.7, 0], [-0.3, 1]), cost=cost)
    controller = js.Problem(js.System(rate, jump=jump), grid, [-1, 0, 1], TAU, goal, delay=0.15, holds=[1, 4]).solve()
    x = true_loop.starts_in(controller, 1000, rng)
    cells, step = tuple(grid.locate(x).T), true_loop.stepper(controller)
    runs = true_loop.run(step, rate, x, TAU, controller.steps.max(), jump=lambda x, u: jump(x, u, np), delay=0.15)
    arrival = first_in(runs.samples[..., 0], -0.7, -0.3)
    paid = cost(runs.samples[:, :-1].T, runs.inputs.T).sum(0, where=np.arange(runs.inputs.shape[1])[:, None] < arrival)
    assert controller.winning.mean() > 0.9 and (arrival <= controller.steps[cells]).all()
    assert (paid <= controller.cost[cells]).all() and paid.max() > 0.7 * controller.cost[cells].max()


def test_mu_keeps_a_timetable_on_an_open_axis():
    grid = js.Grid([js.log_axis(-1, 1, 0.03, 0.03, open="hi"), js.finite_axis(TAU * np.arange(8), periodic=True)])
    goal, rng = js.Stay(~js.Box([-INF, 0.35], [0.2, 0.55]), until=grid.beyond), np.random.default_rng(0)
    system, inputs = js.System(lambda x, u: [0.5 * x[0] + u[0], 1]), np.linspace(-1, 1, 9)
    controller = js.Problem(system, grid, inputs, TAU, goal, mu=0.2, mu_deadzone=0.03).solve()
    x = true_loop.starts_in(controller, 1000, rng)
    runs = true_loop.run(true_loop.stepper(controller), system.f, x, TAU, 40, wish=lambda: -1.0)
    place, slot = runs.samples[..., 0], np.arange(41) + np.round(x[:, 1:] / TAU)
    going = ~np.logical_or.accumulate(place > 1, axis=1)
    assert controller.winning.mean() > 0.3 and np.isfinite(place[going]).all()
    assert 0.2 < place[going & np.isin(slot % 8, [4, 5])].min() < 0.3


def test_a_gear_from_a_table_keeps_its_promise_under_a_rate_limit_and_an_error_on_an_open_axis():
    def rate(x, u):
        return [(1 + x[1]) * u[0] - 0.8, 0]

    def jump(x, u, np=jnp):
        return [x[0], 0.5 * np.searchsorted(np.array([-0.33, 0.27]), x[0])]

    grid = js.Grid([js.uniform_axis(-1, 1, 200, open="hi"), js.finite_axis([0, 0.5, 1])])
    goal, rng = js.Stay(js.Box([-0.9, 0], [INF, 1]), until=grid.beyond), np.random.default_rng(0)
    options = {"rate_limit": 2, "between_samples": True, "measurement_error": 0.004}
    controller = js.Problem(js.System(rate, jump=jump), grid, [0, 0.3, 0.6], TAU, goal, **options).solve()
    assert 0.3 < controller.winning.mean() < 0.65, "the lowest gear cannot hold the plant"
    x, error = true_loop.starts_in(controller, 1000, rng), rng.choice([-0.004, 0.004], (1000, 1)) * [1, 0]
    loop = {"jump": lambda x, u: jump(x, u, np), "wish": lambda: rng.uniform(-1, 0.7, 1000), "error": lambda: error}
    runs = true_loop.run(true_loop.stepper(controller), rate, x - error, TAU, 80, **loop)
    going = ~np.logical_or.accumulate(runs.samples[:, :-1, 0] > 1, axis=1)
    assert np.isfinite(runs.inputs[going]).all() and -0.33 < runs.paths[going][..., 0].min() < -0.2
    assert set(runs.paths[going][..., 1].flat) == {0.5, 1}
    assert np.nanmax(np.abs(np.diff(runs.inputs, axis=1, prepend=0))) == pytest.approx(2 * TAU)


def test_a_late_input_steers_a_grid_of_finite_axes_alone():
    def jump(x, u):
        return [(x[0] + u[0]) % 7, x[1]]

    grid = js.Grid([js.finite_axis(range(7), periodic=True), js.finite_axis(TAU * np.arange(3), periodic=True)])
    goal = js.Reach(js.Box([5, -INF], [5, INF]), avoid=js.Box([3, 0.05], [3, 0.15]))
    controller = js.Problem(js.System(lambda x, u: [0, 1], jump=jump), grid, [0, 1], TAU, goal, delay=2 * TAU).solve()
    x, steps = grid.bounds(np.argwhere(controller.winning))[0], controller.steps[controller.winning]
    runs = true_loop.run(true_loop.stepper(controller), lambda x, u: [0, 1], x, TAU, steps.max(), jump=jump, delay=0.2)
    place, slot = runs.samples[..., 0], np.round(runs.samples[..., 1] / TAU) % 3
    arrival = first_in(place, 5, 5)
    assert len(x) > 12 and (arrival == steps).all()
    assert not ((place == 3) & (slot == 1) & (np.arange(place.shape[1]) <= arrival[:, None])).any()
