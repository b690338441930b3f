"""Runs that leave the grid through an open end: they come back, go on for ever, or end there."""

import jax.numpy as jnp
import numpy as np
import pytest
import true_loop
from compiled_c import InC
from plain import tampered

import jaxsym as js
from jaxsym import examples
from jaxsym.checks.certificate import faults
from jaxsym.goals.promise import CellSets

pytestmark = pytest.mark.unoptimised

INF = np.inf
GRID = js.Grid(js.uniform_axis(0, 1, 50, open="hi"))
RISING = js.Problem(js.System(lambda x, u: x + u), GRID, [-0.3, 0.3], 0.1, js.Stay(js.Box(0.2, INF)))


@pytest.mark.parametrize(
    "changes", [{}, {"measurement_error": 0.03, "holds": [1, 5]}, {"bound": js.GrowthBound([[1]])}], ids=str
)
def test_a_run_that_must_leave_is_safe_for_ever_in_python_and_in_c(changes, tmp_path):
    problem, rng = RISING.replace(**changes), np.random.default_rng(0)
    problem.solve().save(tmp_path / "saved")
    controller, error = js.load(tmp_path / "saved"), changes.get("measurement_error", 0)
    assert controller.winning.shape == (50,) and controller.winning[13:].all() and controller.contains(1e6)
    assert not controller.contains([[-0.1], [np.inf], [np.nan]]).any()
    x = rng.uniform(0.26 + error, 1, (200, 1))
    for step in true_loop.stepper(controller), InC(controller, tmp_path).step:
        runs = true_loop.run(
            step, np.add, x, 0.1, 60, wish=lambda: -1.0, error=lambda: rng.choice([-error, error], x.shape)
        )
        assert runs.samples.min() >= 0.2 and runs.samples.max() > 100
    assert problem.replace(grid=js.Grid(js.uniform_axis(0, 1, 50))).solve().volume < 0.15


PLANE = js.Grid([js.uniform_axis(-2, 1, 30, open="hi"), js.uniform_axis(-3, 3, 30)])


@pytest.mark.slow
def test_to_leave_is_no_win_if_the_run_can_come_back_badly():
    # A stone is thrown up, and falls back through the ceiling into the floor.
    system, above_floor = js.System(lambda x, u: jnp.array([x[1], u[0] - 1])), js.Box([-1, -3], [INF, 3])
    problem = js.Problem(system, PLANE, [0.0], 0.2, js.Stay(above_floor))
    assert not problem.solve().winning.any()
    ending = problem.replace(spec=js.Stay(above_floor, until=PLANE.beyond))
    controller = ending.solve()
    assert controller.contains([0.5, 2.5]) and not controller.contains([0.5, 0.5])
    runs = js.simulate(system, controller, [0.5, 2.5], 30)
    assert runs.arrival == 2 and runs.failure == -1
    assert js.audit(ending, controller, samples=2000) and js.audit(ending.abstract(), controller, samples=200)
    assert not js.audit(problem, controller, samples=2000)


@pytest.mark.parametrize(
    "f, discrete",
    [
        (lambda x, u: x * x, False),  # it escapes in finite time
        (lambda x, u: jnp.where(x > 5, -jnp.inf, 1.0), False),
        (lambda x, u: jnp.sqrt(9 - x), False),  # it comes to where f is undefined
        (lambda x, u: jnp.where(x > 5, 0, x + 0.3), True),  # it is thrown back from far out
        (lambda x, u: 2.5 - x, True),  # the further out, the further back
    ],
)
def test_nothing_is_claimed_past_an_end_where_the_face_does_not_speak_for_the_rest(f, discrete):
    controller = RISING.replace(system=js.System(f, discrete=discrete)).solve()
    assert not controller.contains(1.5) and not controller.winning.any()
    assert "until=grid.beyond" in controller.diagnosis


def test_an_axis_that_another_state_reads_is_not_followed():
    system = js.System(lambda x, u: jnp.array([1.0, jnp.where(x[0] > 9, 1.0, 0)]))
    assert not js.Problem(system, PLANE, [0], 0.2, js.Stay(js.Box([-2, -3], [INF, 3]))).solve().winning.any()


@pytest.mark.slow
@pytest.mark.parametrize("cells", [1, 2])
def test_an_array_of_length_one_on_an_open_axis_goes_on_past_its_end(cells):
    grid, wall = js.Grid([js.uniform_axis(0, 1, 10), js.uniform_axis(0, 1, cells, open="hi")]), np.zeros((10, 1), bool)
    wall[5:7] = True
    goal = js.Reach(js.Box([0.8, -INF], [1, INF]), avoid=wall)
    controller = js.Problem(js.System(lambda x, u: [u[0], 1]), grid, [1.2], 0.1, goal).solve()
    assert controller.contains([[0.15, 1.5], [0.55, 1.5], [0.85, 1.5]]).tolist() == [False, False, True]


@pytest.mark.slow
def test_a_run_may_go_out_and_come_back_or_aim_beyond():
    falling = js.System(lambda x, u: u - x)
    problem = js.Problem(falling, GRID, [0, 3], 0.5, js.Visit([GRID.beyond, js.Box(0, 0.3)]))
    assert not problem.solve().winning.any(), "from an unbounded cell, no time of return is certain"
    controller = problem.replace(spec=js.Reach(GRID.beyond)).solve()
    assert controller.winning.all() and controller.steps.max() == 1
    assert [part.tolist() for part in problem.abstract().successors([49], 1)] == [[50], [50], True]


@pytest.mark.slow
def test_a_limit_or_a_cost_that_reads_the_axis_is_read_on_all_of_the_outer_cell():
    near = RISING.replace(admissible=lambda x, u: x - 5)
    assert not near.solve().contains(1.5) and RISING.replace(admissible=lambda x, u: -x - 1).solve().contains(1.5)
    grid = js.Grid([js.uniform_axis(0, 1, 10, open="hi"), js.finite_axis(range(3))])
    goal = js.Reach(js.Box([-INF, 2], [INF, 2]), cost=lambda x, u: jnp.abs(x[0]))
    controller = js.Problem(js.System(lambda x, u: jnp.array([0.15, 1])), grid, [0], 1, goal).solve()
    assert controller.cost[2, 0] == pytest.approx(0.8) and np.isinf(controller.cost[9, 0])


def test_the_certificate_sees_a_task_that_ends_too_soon():
    problem = RISING.replace(spec=js.Stay(js.Box(0.2, 1), until=GRID.beyond))
    model = problem.abstract()
    controller, cells = js.synthesize(model, problem.spec), CellSets.of(problem.spec.promise, model)
    early = tampered(controller, labels=np.where(np.arange(51) == 30, 1, controller.strategy.labels))
    assert not list(faults(model, controller, cells)) and "not in the set `until`" in next(faults(model, early, cells))


def test_between_samples_a_run_must_be_safe_up_to_the_sample_that_ends_it():
    until = js.Box(0.9, 1)
    problem = RISING.replace(spec=js.Stay(js.Box(0.2, 0.88), until), system=js.System(lambda x, u: 0 * x + 0.5))
    assert not problem.replace(between_samples=True).solve().winning[:45].any()
    assert problem.replace(spec=js.Stay(js.Box(0.2, 0.91), until)).solve().winning[10:].all()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_evader_keeps_its_distance_until_it_has_left(tmp_path):
    problem, rng, count = examples.load("pursuit"), np.random.default_rng(0), 3000
    controller = problem.solve()
    assert problem.grid.shape == (104, 80, 100) and 0.57 <= controller.volume / problem.grid.volume() <= 0.74
    rim = controller.winning & ~(np.roll(controller.winning, 1, 0) & np.roll(controller.winning, -1, 1))
    x, wishes = true_loop.starts_in(controller, count, rng, rim), rng.choice([-1, 0, 1], (count, 1))
    style = rng.integers(3, size=count)

    def rate(x, u):
        chasing = np.sign(np.sin(np.arctan2(-x[1], -x[0]) - x[2]))
        turn = np.choose(style, [-1, 1, chasing])
        return [5 * np.cos(x[2]) - 5 + u[0] * x[1], 5 * np.sin(x[2]) - u[0] * x[0], turn - u[0]]

    for step in true_loop.stepper(controller), InC(controller, tmp_path).step:
        with np.errstate(invalid="ignore"):
            states = true_loop.run(step, rate, x, problem.tau, 150, wish=lambda: wishes).samples
        left = np.logical_or.accumulate((np.abs(states[..., :2] - [7, 0]) > [13, 10]).any(axis=-1), axis=1)
        assert 5 <= np.hypot(*states[~left].T[:2]).min() < 5.5 and left[:, -1].mean() > 0.5
