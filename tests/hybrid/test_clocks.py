"""Clocks: they cost nothing, they give horizons, and the sets that read them move."""

import jax.numpy as jnp
import numpy as np
import pytest
import true_loop
from compiled_c import InC, run_compiled

import jaxsym as js
from jaxsym import examples

pytestmark = pytest.mark.unoptimised

INF, TAU = np.inf, 0.1
LINE, INPUTS = js.uniform_axis(-1, 1, 90), [-1.5, -0.5, 0.5, 1.5]


def clock(count, periodic=False, step=TAU):
    return js.finite_axis(step * np.arange(count), periodic)


def timed(x, u):
    return jnp.array([jnp.sin(x[0]) + u[0], 1])


def span(lo, hi, first=-INF, last=INF):
    return js.Box([lo, first], [hi, last])


GOALS = {
    "stay": lambda box: js.Stay(box(-0.8, 0.9)),
    "reach": lambda box: js.Reach(box(0.3, 0.5), avoid=box(-0.7, -0.6)),
    "patrol": lambda box: js.Visit([box(0.3, 0.6), box(-0.5, -0.2)], repeat=True),
    "formula": lambda box: js.Temporal("F[0:9] a", a=box(0.3, 0.6)),
}
OPTIONS = [
    {},
    pytest.param({"holds": "auto", "measurement_error": 0.01, "between_samples": True}, marks=pytest.mark.slow),
    pytest.param({"bound": js.Validated("float32"), "holds": [1, 20]}, marks=pytest.mark.slow),
    pytest.param({"bound": "growth"}, marks=pytest.mark.slow),
    pytest.param({"delay": 0.15}, marks=pytest.mark.slow),
    pytest.param({"feedback": lambda x, v: v - 0.5 * x[0]}, marks=pytest.mark.slow),
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: " ".join(options))
def test_a_goal_that_ignores_a_periodic_clock_wins_the_same_cells_in_the_same_steps(options):
    def model(f, axes):
        bound = {"bound": js.GrowthBound(np.diag([1, 0][: len(axes)]))} if options.get("bound") == "growth" else {}
        return js.abstract(js.System(f, disturbance=0.02), js.Grid(axes), INPUTS, TAU, **options | bound)

    plain, ticking = model(lambda x, u: jnp.sin(x) + u, [LINE]), model(timed, [LINE, clock(7, periodic=True)])
    for goal in GOALS.values():
        expected, found = js.synthesize(plain, goal(js.Box)).steps, js.synthesize(ticking, goal(span)).steps
        assert (found == expected[:, None]).all() and (expected >= 0).sum() > 20


@pytest.mark.slow
def test_until_gives_a_horizon():
    # No input holds this plant, which moves up by at least 0.05 a period.
    system, grid = js.System(lambda x, u: jnp.array([2 + u[0], 1])), js.Grid([js.uniform_axis(-1, 1, 400), clock(11)])
    problem = js.Problem(system, grid, [-1.49, 0], TAU, js.Stay(span(-1, 0.9), until=span(-INF, INF, first=1.0)))
    controller = problem.solve()
    tops = [grid.edges[0][1:][column].max() for column in controller.winning.T]
    exact = [*(0.9 - 0.051 * np.arange(9, -1, -1)), 1]  # the last sample need not be safe
    assert (np.array(tops) <= np.array(exact) + 1e-9).all() and np.allclose(tops, exact, atol=0.04)
    runs = js.simulate(system, controller, [0.3, 0], 15)
    assert runs.arrival == 10 and runs.failure == -1 and js.audit(problem, controller, samples=1000)
    endless = problem.replace(spec=js.Stay(span(-1, 0.9))).solve()
    assert not endless.winning.any() and "runs past its last value" in endless.diagnosis


@pytest.mark.slow
def test_between_samples_a_set_moves_between_the_clocks_values():
    grid = js.Grid([LINE, clock(7, periodic=True)])
    flash = span(-0.2, 0.2, first=0.32, last=0.34)  # at no sample
    at_samples, always = (
        js.Problem(js.System(timed), grid, INPUTS, TAU, js.Stay(~flash), between_samples=between).solve()
        for between in (False, True)
    )
    assert at_samples.contains([0, 0.3]) and not always.contains([0, 0.3]) and always.contains([0.5, 0.3])


@pytest.mark.slow
def test_a_guard_on_a_value_of_a_rounded_clock_may_go_either_way():
    def jump(x, u):  # 3 * 0.3 is just below 0.9, and a sum may be just above
        return jnp.array([jnp.where(x[1] >= 0.9, 0.5, -0.5), x[1]])

    system, grid = js.System(lambda x, u: jnp.array([0.0, 1]), jump=jump), js.Grid([LINE, clock(6, step=0.3)])
    with pytest.warns(UserWarning, match="just at its value 0.9"):
        model = js.abstract(system, grid, [0], 0.3)
    lo, hi, _ = model.successors([[0, 2], [0, 3], [0, 4]], 0)
    assert (hi - lo)[:, 0].tolist() == [0, 45, 0] and lo[:, 1].tolist() == hi[:, 1].tolist() == [3, 4, 5]


@pytest.mark.slow
def test_a_jump_may_reset_a_clock_that_f_reads():
    def rate(x, u, np=jnp):
        return [4 * x[1] * np.cos(x[0]) + u[0], 1 + 0 * x[1]]

    def jump(x, u, np=jnp):
        return [x[0], np.where(x[1] > 0.45, 0, x[1])]

    grid, rng = js.Grid([LINE, clock(6)]), np.random.default_rng(0)
    problem = js.Problem(js.System(rate, jump=jump), grid, INPUTS, TAU, js.Stay(span(-0.5, 0.5)), holds=[1, 4, 7])
    controller = problem.solve()
    x, wishes = true_loop.starts_in(controller, 400, rng), rng.choice([-2, 2], (400, 1))
    step = true_loop.stepper(controller)
    runs = true_loop.run(
        step, lambda x, u: rate(x, u, np), x, TAU, 40, jump=lambda x, u: jump(x, u, np), wish=lambda: wishes
    )
    assert 0.48 < np.abs(runs.samples[..., 0]).max() <= 0.5 and controller.winning.mean() > 0.4


@pytest.mark.slow
@pytest.mark.optimised
def test_a_law_reads_a_clock_at_its_listed_value_in_the_model_in_python_and_in_c(tmp_path):
    times = np.round(np.arange(6) / 3, 10)  # the second, plus a period, is just below the third

    def law(x, v):
        return jnp.where(x[1] >= times[2], 0.9, 0) + 0 * v

    system, grid = js.System(lambda x, u: jnp.array([u[0], 1])), js.Grid([LINE, js.finite_axis(times)])
    model = js.abstract(system, grid, [0], 1 / 3, feedback=law, holds=[2])
    assert model.successors([45, 1], 0)[1][0] >= grid.locate([0.3, 0])[0]
    controller, x = js.synthesize(model, js.Reach(span(-1, 1, first=0.9))), np.array([[-0.9, times[2] - 1e-9]])
    assert controller.step(0, x)[1] == run_compiled(controller, tmp_path, [0], x)[0, 2] == 0.9


@pytest.mark.slow
@pytest.mark.optimised
def test_a_law_reads_a_timetable_wrapped_within_a_hold():
    def law(x, v):  # it pauses in one slot
        return jnp.where(jnp.abs(x[1] - 0.25) < 0.01, 0, v)

    system, grid = js.System(lambda x, u: jnp.array([u[0], 1])), js.Grid([LINE, clock(4, True, 0.25)])
    model = js.abstract(system, grid, [1], 0.25, feedback=law, holds=[4])
    lo, hi, _ = model.successors([[10, k] for k in range(4)], 0)
    assert lo.tolist() == [[43, k] for k in range(4)] and hi.tolist() == [[44, k] for k in range(4)]  # 0.75 on


@pytest.mark.slow
@pytest.mark.parametrize("between_samples", [False, True])
def test_a_path_across_the_seam_covers_only_its_own_slots(between_samples):
    system, grid = js.System(lambda x, u: [u[0], 1]), js.Grid([LINE, clock(40, True, 0.1)])
    options = {"feedback": lambda x, v: v * x[1], "holds": [3], "between_samples": between_samples}
    lo, hi, _ = js.abstract(system, grid, [0], 0.1, **options).successors([20, 38], 0, path=True)
    assert (lo[1], hi[1]) == (39 - between_samples, 41)


@pytest.mark.slow
@pytest.mark.parametrize("hold", [2, 3])  # only the longer one has a later sample past the seam
def test_a_cost_prices_the_law_at_the_wrapped_clock(hold):
    def law(x, v):  # its second channel is on in the first slot alone
        return jnp.array([v[0], jnp.where(x[1] < 0.5, 10.0, 0.0)])

    system = js.System(lambda x, u: jnp.array([u[0] + 0.001 * u[1], 2]))
    grid = js.Grid([js.uniform_axis(0, 10, 20), clock(7, True, 1)])
    goal = js.Reach(js.Box([5, -np.inf], [10, np.inf]), cost=lambda x, u: 1 + u[1])
    controller = js.Problem(system, grid, [1.1], 1, goal, feedback=law, holds=[hold]).solve()
    assert controller.winning[:10].all()
    for cell, slot in np.argwhere(controller.winning):
        x, run, paid = np.array([0.5 * cell + 0.01, slot]), controller.start(), 0
        while x[0] < 5:
            u = run(x)
            x, paid = x + [u[0] + 0.001 * u[1], 2], paid + 1 + u[1]
        assert paid <= controller.cost[cell, slot]


def test_a_plant_that_does_not_repeat_under_a_pulse_is_warned_of():
    system, grid = js.System(lambda x, u: [u[0] * x[1], 1]), js.Grid([LINE, clock(100, True, 0.25)])
    with pytest.warns(js.GuaranteeWarning, match="does not repeat"):
        js.abstract(system, grid, [1], 0.25, feedback=lambda x, v: jnp.where(jnp.abs(x[1] - 0.25) < 1e-3, v, 0))


@pytest.mark.slow
def test_a_state_that_flows_only_on_a_ramp_is_a_clock_too():
    system = js.System(lambda x, u: [x[1], 1 if abs(u[0]) < 0.5 else 0])
    model = js.abstract(
        system, js.Grid([js.uniform_axis(0, 2, 20), js.finite_axis([0, 1, 2])]), [-1, 1], 1, rate_limit=1
    )
    lo, hi, _ = model.successors([0, 0], 1, hold=2, acting=0)
    assert lo[0] <= 15 <= hi[0] and lo[1] == hi[1] == 1  # 0.5 during the ramp, and then 1


@pytest.mark.parametrize("tau", [0.05, 0.15, 0.1001, 5])
def test_a_clock_must_fit_tau(tau):
    with pytest.raises(ValueError, match=rf"do not fit tau={tau}.*finite_axis\({tau} \* np.arange"):
        js.abstract(js.System(timed), js.Grid([LINE, clock(7)]), INPUTS, tau)


def test_a_plant_that_reads_a_timetable_must_repeat():
    with pytest.warns(js.GuaranteeWarning, match="does not repeat"):
        js.abstract(js.System(lambda x, u: [x[1], 1]), js.Grid([LINE, clock(7, periodic=True)]), [0], TAU)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_robot_crosses_between_the_cars_in_python_and_in_c(tmp_path):
    problem, rng = examples.load("crossing"), np.random.default_rng(0)
    controller = problem.solve()
    assert problem.worst_steps(controller) is not None
    x, push = true_loop.starts_in(controller, 1500, rng), rng.choice([-0.05, 0.05], (2, 1500))
    steps, wishes = controller.steps[tuple(problem.grid.locate(x).T)], rng.uniform(-2, 2, (1500, 2))
    for step in true_loop.stepper(controller), InC(controller, tmp_path).step:
        runs = true_loop.run(step, lambda x, u: [*(u + push), 1], x, problem.tau, steps.max(), wish=lambda: wishes)
        arrived = (np.abs(runs.samples[..., 0]) <= 2) & (runs.samples[..., 1] >= 3)
        assert arrived.any(axis=1).all() and (arrived.argmax(axis=1) <= steps).all()
        along, across, time = runs.paths[np.arange(steps.max()) < arrived.argmax(axis=1)[:, None]].T
        for middle, speed in (-1.25, 2), (1.25, -2):
            from_a_car = np.abs((along - speed * time + 6) % 12 - 6)[np.abs(across - middle) <= 1]
            assert 2.5 < from_a_car.min() < 3
