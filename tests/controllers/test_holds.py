"""Controllers that hold their inputs, at the plant's own period."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiled_c import run_compiled
from scipy.linalg import expm

import jaxsym as js
from jaxsym.examples import balance, pendulum_sequence

pytestmark = pytest.mark.unoptimised

# The state and the input together.
GENERATOR = np.array([[-0.1, 5, 0], [-5, -0.1, 1], [0, 0, 0]])
OSCILLATOR = js.Problem(
    js.System(lambda x, u: [-0.1 * x[0] + 5 * x[1], -5 * x[0] - 0.1 * x[1] + u[0]]),
    js.Grid([js.uniform_axis(-1, 1, 60)] * 2),
    np.linspace(-0.5, 0.5, 5),
    0.02,
    js.ReachAndStay(js.Box([-0.2, -0.2], [0.2, 0.2])),
    holds="auto",
)


def share(problem):
    return problem.solve().volume / problem.grid.volume()


@pytest.fixture(scope="module")
def controller():
    return OSCILLATOR.solve()


def test_exact_runs_keep_every_promise_in_python_and_in_c(controller, tmp_path):
    assert controller.volume >= 0.78 * 4
    controller.save(tmp_path / "saved")
    run, period = js.load(tmp_path / "saved").start(), expm(GENERATOR * 0.02)[:2]
    lo, hi = controller.grid.bounds(np.argwhere(controller.winning))
    x, due = (
        np.where(np.random.default_rng(0).random(lo.shape) < 0.5, lo + 1e-12, hi - 1e-12),
        controller.steps[controller.winning],
    )
    asked, answered = [], []
    for sample in range(due.max() + 50):
        assert (np.abs(x) <= np.where(sample >= due, 0.2, 1)[:, None]).all()
        asked.append(np.column_stack([np.broadcast_to(run.memory, len(x)), x]))
        u = run(x)
        answered.append(np.column_stack([np.zeros(len(x)), run.memory, u]))
        x = np.column_stack([x, u]) @ period.T
    asked = np.concatenate(asked)
    assert np.array_equal(run_compiled(controller, tmp_path, asked[:, 0], asked[:, 1:]), np.concatenate(answered))


@pytest.mark.slow
def test_a_hold_runs_under_scan_and_in_the_audit(controller):
    def period(carry, _):
        memory, u = controller.step(*carry)
        return (memory, expm(GENERATOR * 0.02)[:2] @ jnp.append(carry[1], u)), None

    (_, x), _ = jax.lax.scan(period, (controller.initial_memory, jnp.array([0.7, 0])), length=200)
    assert (np.abs(x) <= 0.2).all() and js.audit(OSCILLATOR, controller, samples=4000)


def test_within_a_hold_only_its_input_is_allowed(controller):
    memory, u = controller.step(0, [0.7, 0])
    assert memory >= controller.strategy.modes and controller.allowed([0.99, 0.99], memory).sum() == 1
    assert controller.step(memory, [0.99, 0.99])[1] == u and not controller.contains([np.nan, 0], memory)


def test_what_would_forget_a_hold_is_refused(controller, tmp_path):
    with pytest.raises(ValueError, match=r"controller\.start\(\)"):
        controller([0, 0])
    with pytest.raises(TypeError, match="controller.step"):
        jax.jit(controller.start().__call__)(jnp.zeros(2))
    with pytest.raises(ValueError, match="holds inputs"):
        js.export(controller, tmp_path / "held.scs")


@pytest.mark.parametrize("holds", [0, [], [1.5], "long", [[1, 2]], 10**6, range(1, 200), np.nan, None])
def test_bad_holds_are_named(holds):
    with pytest.raises(ValueError, match="holds"):
        OSCILLATOR.replace(holds=holds)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_oscillator_wins_at_a_long_period():
    assert share(OSCILLATOR.replace(tau=0.3, holds=1)) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("eta, tau, least", [(0.1, 0.01, 0.78), (0.2, 0.02, 0.72)])
@pytest.mark.optimised
def test_balance_wins_at_a_short_period(eta, tau, least):
    assert share(balance.make(eta=eta).replace(tau=tau, holds="auto")) >= least


@pytest.mark.slow
@pytest.mark.optimised
def test_the_papers_sequence_is_certified_on_a_hundred_cells():
    edges = np.array([0, 0.2, 0.4, 0.5, 0.6, 0.9])
    grid = js.Grid([js.Axis(np.union1d(-edges, edges))] * 2)
    problem = pendulum_sequence.on_paper_grid.replace(grid=grid, holds=range(1, 17))
    controller = problem.solve()
    assert problem.worst_steps(controller) * problem.tau <= 12.2 + 1e-9 and js.audit(problem, controller, samples=5000)
