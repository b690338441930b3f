"""Delays and rate limits, judged by true runs in which the test itself makes the input late."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import true_loop
from compiled_c import InC
from hypothesis import given
from hypothesis import strategies as st
from plain import tampered

import jaxsym as js
from jaxsym.examples.balance import inverted_pendulum
from jaxsym.plants.actuator import Actuator

pytestmark = pytest.mark.unoptimised

TAU, INPUTS = 0.05, [-2, -1, 0, 1, 2]
LINE = js.Problem(
    js.System(lambda x, u: x + u, disturbance=0.05),
    js.Grid(js.uniform_axis(-2, 2, 400)),
    INPUTS,
    TAU,
    js.Stay(js.Box(-1.9, 1.9)),
    between_samples=True,
)
ACTUATORS = {
    "a part of a period": {"delay": 0.02},
    "whole periods": {"delay": 0.3},
    "slow": {"rate_limit": 3},
    "late and slow, with holds": {"delay": 0.13, "rate_limit": 7, "holds": [1, 12]},
    "late and slow, with slack": {"delay": 0.05, "rate_limit": 7, "input_slack": 0.1},
}


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[] if "late and slow" in name else pytest.mark.slow) for name in ACTUATORS],
)
def solved(request):
    problem = LINE.replace(**ACTUATORS[request.param])
    return problem, problem.solve()


def hostile_runs(problem, step, x, rng, **start):
    push, driver = rng.choice([-0.05, 0.05], len(x)), rng.integers(3, size=(len(x), 1))

    def wish():  # pulls one way for ever, or dithers
        return np.choose(driver, [9, -9, rng.uniform(-3, 3, (len(x), 1))])

    return true_loop.run(step, lambda x, u: x + u + push, x, TAU, 120, delay=problem.delay, wish=wish, **start)


@pytest.mark.parametrize("acting", [0, -2])
def test_hostile_wishes_keep_the_promise_and_the_rate_limit_in_python_and_in_c(solved, acting, tmp_path):
    (problem, controller), rng = solved, np.random.default_rng(0)
    controller.save(tmp_path / "saved")
    in_c, memory = InC(js.load(tmp_path / "saved"), tmp_path), controller.start(acting=acting).memory
    assert in_c.start([acting]) == memory and (memory == 0) == (acting == 0) and in_c.start([0.5]) == -1
    x = true_loop.starts_in(controller, 600, rng, controller.contains(problem.grid.axes[0].midpoints, memory))
    ours, theirs = (
        hostile_runs(problem, step, x, np.random.default_rng(1), acting=acting, memory=memory)
        for step in (true_loop.stepper(controller), in_c.step)
    )
    assert np.array_equal(ours.inputs, theirs.inputs)
    assert 1.7 < np.abs(ours.paths).max() <= 1.9, "safe, and yet free to go near the limit"
    if problem.rate_limit:
        fastest = np.abs(np.diff(ours.inputs, axis=1, prepend=acting)).max()
        assert 0.8 * problem.rate_limit * TAU < fastest <= problem.rate_limit * TAU + 1e-14


def test_a_pure_delay_wins_nearly_all_that_can_be_held():
    # For the delay, the state drifts under the input 0. From there, the strongest input must hold it.
    exact = (1.9 + 0.05) * np.exp(-0.3) - 0.05
    assert 0.97 * exact < LINE.replace(delay=0.3).solve().volume / 2 <= exact


def test_a_controller_that_knows_of_no_delay_fails_these_runs():
    controller, rng = LINE.solve(), np.random.default_rng(0)
    runs = hostile_runs(
        LINE.replace(delay=0.3), true_loop.stepper(controller), true_loop.starts_in(controller, 50, rng), rng
    )
    assert np.nanmax(np.abs(runs.paths)) > 1.9


def test_the_worst_case_from_another_acting_input_bounds_true_runs():
    plant, grid = js.System(lambda x, u: u), js.Grid(js.uniform_axis(-1, 1, 80))
    problem = js.Problem(plant, grid, [-1, 0, 1], 0.1, js.Reach(js.Box(-0.3, 0.3)), delay=0.3, initial=[0.61])
    controller = problem.solve()
    bounds = [problem.worst_steps(controller, acting=u) for u in (-1, 0, 1)]
    assert bounds[0] < bounds[1] < bounds[2] and bounds[1] == problem.worst_steps(controller)
    for u, bound in zip((-1, 0, 1), bounds):
        assert bound - 2 <= js.simulate(plant, controller, [0.61], 20, acting=u).arrival <= bound
    assert problem.replace(initial=[0.9]).worst_steps(controller, acting=1) is None
    with pytest.raises(js.OutsideWinningSetError, match=r"start with the input \(0\) acting"):
        controller.start()(1.5)
    with pytest.raises(ValueError, match="one input"):
        problem.worst_steps(controller, acting=[0, 1])


@pytest.mark.slow
def test_simulate_jit_and_the_audit_agree_with_true_runs():
    problem = LINE.replace(system=js.System(LINE.system.f), **ACTUATORS["late and slow, with holds"])
    model = problem.abstract()
    controller, x = js.synthesize(model, problem.spec), np.array([[-0.4], [0.1], [0.5]])
    memory = controller.start(acting=1).memory
    true = true_loop.run(true_loop.stepper(controller), np.add, x, TAU, 60, delay=0.13, acting=1, memory=memory)
    runs = js.simulate(problem.system, controller, x, 60, acting=1)
    np.testing.assert_allclose(runs.states, true.samples, atol=1e-6)
    assert np.array_equal(runs.inputs, true.inputs) and len(np.unique(true.inputs)) > len(INPUTS)
    traced = jax.jit(lambda xs: jax.lax.scan(controller.step, jnp.int32(memory), xs)[1])(true.samples[0, :-1])
    np.testing.assert_allclose(traced, true.inputs[0], atol=1e-6)
    assert "0.13 after its sample" in controller.guarantee and "by at most (0.35)" in controller.guarantee
    assert js.audit(model, controller, problem.spec, samples=2000)
    other = problem.replace(delay=0.14).abstract()
    assert "another delay" in js.audit(other, controller, problem.spec, samples=10).controller_fault


def test_the_rate_limit_holds_after_the_task_has_ended():
    controller = LINE.replace(spec=js.Reach(js.Box(1.5, 2)), rate_limit=3).solve()
    run, rng = controller.start(), np.random.default_rng(0)
    inputs = [run(np.full((50, 1), 1.99), wanted=rng.choice([-9, 9], (50, 1))) for _ in range(80)]
    assert np.abs(np.diff(inputs, axis=0)).max() <= 3 * TAU + 1e-14 and np.ptp(inputs) > 2
    hurried = tampered(controller, allowed=controller.strategy.allowed | np.uint8(1))
    assert hurried.hurries() and not controller.hurries()


def test_the_tables_grow_with_the_inputs_and_not_with_the_delay():
    models = [LINE.replace(delay=delay).abstract() for delay in (2 * TAU, 200 * TAU)]
    assert [model.holds for model in models] == [(1, 2), (1, 200)] and models[0].table.shape == models[1].table.shape
    assert not models[1].successors([200], 0, acting=1)[2].any(), "that change needs the long hold"


@pytest.mark.slow
def test_a_discrete_plant_gets_its_input_whole_periods_late():
    system = js.System(lambda x, u: 1.1 * x + 0.1 * u, discrete=True)
    controller = LINE.replace(system=system, between_samples=False, delay=3 * TAU).solve()
    x, run = true_loop.starts_in(controller, 300, np.random.default_rng(0)), controller.start()
    queue = [np.zeros_like(x)] * 3
    for _ in range(60):
        queue.append(run(x, wanted=9 * np.sign(x)))
        x = 1.1 * x + 0.1 * queue.pop(0)
        assert np.abs(x).max() <= 1.9
    assert 0.97 < controller.volume / 2 / (1.9 / 1.1**3) <= 1


@pytest.mark.slow
def test_a_tank_that_starts_empty_keeps_its_wall_under_a_delay():
    tank = js.System(lambda x, u: u - jnp.sqrt(x))
    goal = js.ReachAndStay(js.Box(0.4, 0.8))
    assert (
        js.Problem(tank, js.Grid(js.uniform_axis(0, 1, 100)), [0, 0.6, 1.2], 0.2, goal, delay=0.1).solve().contains(0)
    )


ROWS = st.lists(st.tuples(st.integers(-20, 20), st.integers(-20, 20)), min_size=1, max_size=5)


@given(ROWS, st.floats(0.3, 9), st.sampled_from([0.7, np.inf]), st.integers(0, 25))
def test_each_ramp_is_as_quick_as_the_limit_allows_and_ends_within_its_hold(rows, first, second, tenths):
    inputs, most = np.array(rows) / 10, np.array([first, second]) * 0.3
    actuator = Actuator(inputs, 0.3, 0.03 * tenths, [first, second], np.zeros(2))
    for a, b in np.ndindex(len(rows), len(rows)):
        returned = np.vstack([inputs[a], actuator.values[actuator.ramps[a, b]]])
        changes = np.abs(np.diff(returned, axis=0))
        assert (changes <= most + 1e-11).all() and np.array_equal(returned[-1], inputs[b])
        if (moving := np.flatnonzero(changes.any(axis=1))).size:
            assert (
                moving[-1] * most[np.isfinite(most)] < np.abs(inputs[b] - inputs[a])[np.isfinite(most)]
            ).any() or not moving[-1]
            assert actuator.shortest[a, b] == max(moving[-1] + 1, moving[-1] - (-tenths // 10))
    assert actuator.shortest.max() <= actuator.holds_with((1,))[-1] and len(actuator.holds_with((1,))) <= 5


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"delay": -0.1}, "delay cannot be negative"),
        ({"delay": [0.1, 0.2]}, "one finite number"),
        ({"delay": 1e4}, "more than 4,096 periods"),
        ({"rate_limit": 0}, "must be a positive number"),
        ({"rate_limit": [1, 2]}, "2 entries for 1 channels"),
        ({"rate_limit": 1e-3}, "more than 4,096 periods"),
        ({"rate_limit": 3, "input_slack": 0.1}, "twice input_slack"),
        ({"delay": 0.1, "inputs": np.arange(5000)}, "Use fewer inputs"),
        ({"delay": 0.07, "between_samples": False, "system": js.System(np.add, discrete=True)}, "multiple of tau"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        LINE.replace(**changes)


def test_the_modes_of_a_switched_plant_have_no_ramp():
    with pytest.raises(ValueError, match="f is undefined there"):
        LINE.replace(system=js.System.switched([np.sin, np.cos]), inputs=[0, 1], rate_limit=3).abstract()
    three = js.System.switched([np.sin, np.cos, np.tanh])  # a neighbouring mode is in reach with no ramp
    assert LINE.replace(system=three, inputs=[0, 1, 2], rate_limit=1.5 / LINE.tau).abstract().holds == (1, 2)


def test_a_controller_asks_for_its_memory_and_for_a_listed_start(tmp_path):
    controller = LINE.replace(delay=0.02).solve()
    with pytest.raises(ValueError, match="which input is acting"):
        controller([0.0])
    with pytest.raises(ValueError, match="one of the listed inputs"):
        controller.start(acting=0.5)
    with pytest.raises(ValueError, match="no finite axis, open end, delay"):
        js.export(controller, tmp_path / "it.scs")


@pytest.mark.slow
def test_a_start_is_a_listed_input_to_within_its_own_rounding_in_python_and_in_c(tmp_path):
    controller = LINE.replace(delay=0.02, inputs=[-1e4, -0.05, 0, 0.05, 1e4]).solve()
    in_c, rounded = InC(controller, tmp_path), np.float32(0.05)
    assert in_c.start([rounded]) == controller.start(acting=rounded).memory == controller.start(acting=0.05).memory != 0
    assert in_c.start([0.01]) == -1
    with pytest.raises(ValueError, match="one of the listed inputs"):
        controller.start(acting=0.01)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("changes, least, true", [({"delay": 0.1}, 0.34, 0.381), ({"rate_limit": 20}, 0.33, 0.373)])
def test_a_pendulum_stays_up_from_most_of_the_states_that_allow_it(changes, least, true):
    grid, rng = js.Grid([js.uniform_axis(-1, 1, 200), js.uniform_axis(-3, 3, 200)]), np.random.default_rng(0)
    goal, inputs = js.Stay(js.Box(grid.lo, grid.hi)), np.linspace(-5, 5, 5)
    problem = js.Problem(js.System(inverted_pendulum), grid, inputs, 0.02, goal, holds="auto", **changes)
    controller = problem.solve()
    assert least <= controller.volume / grid.volume() <= true
    x, wishes = true_loop.starts_in(controller, 2000, rng), rng.choice([-5, 5], (2000, 1))

    def rate(x, u):
        return [x[1], 9.81 * np.sin(x[0]) - 0.5 * x[1] + u[0]]

    runs = true_loop.run(true_loop.stepper(controller), rate, x, 0.02, 300, delay=problem.delay, wish=lambda: wishes)
    assert (np.abs(runs.samples) <= [1, 3]).all()
    assert np.abs(np.diff(runs.inputs, axis=1, prepend=0)).max() <= 0.02 * (problem.rate_limit or np.inf) + 1e-14
