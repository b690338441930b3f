"""Models in NumPy and python-control, with deadlines, networks and Converge. True runs judge the promises."""

import math

import numpy as np
import plain
import pytest

import jaxsym as js

pytestmark = pytest.mark.slow
RIGHT, LEFT = js.Box([0.5], [0.9]), js.Box([-0.9], [-0.5])
WEIGHTS = np.random.default_rng(0).normal(size=(2, 8))


def corners(controller):
    lo, hi = controller.grid.bounds(np.argwhere(controller.winning))
    return np.vstack([lo + 1e-12, hi - 1e-12])


def moved(f, x, u, tau):
    return np.array([plain.rk4(lambda y, v=v: np.ravel(f(y, v)), state, tau, 4) for state, v in zip(x, u)])


def network(x, v):
    return v + 0.05 * WEIGHTS[0] @ np.tanh(WEIGHTS[1] * x[0])


@pytest.mark.parametrize("feedback", [None, network])
def test_a_joined_model_of_python_control_keeps_a_deadline_through_holds(feedback):
    control = pytest.importorskip("control")
    limit = control.nlsys(None, lambda t, x, u, p: min(max(u[0], -0.8), 0.9), inputs=1, outputs=1)
    cart = control.nlsys(lambda t, x, u, p: u[0] - (0.3 if x[0] > 0 else 0.1) * x[0], None, states=1, inputs=1)
    joined, tau, error = control.series(limit, cart), 0.1, 0.002
    model = js.abstract(
        js.System.from_control(joined),
        js.Grid([js.uniform_axis(-1, 1, 100)]),
        [-1, 0, 1],
        tau,
        holds=[1, 3],
        measurement_error=error,
        feedback=feedback,
    )
    controller = js.synthesize(model, js.Temporal("F[0:12] right & F left", right=RIGHT, left=LEFT))
    assert 0.3 < controller.winning.mean() < 0.85, "the deadline should cost some cells, and not all"
    rng, measured = np.random.default_rng(0), corners(controller)
    x = np.clip(measured + error * rng.choice([-1, 1], measured.shape), -1, 1)
    memory, arrivals = np.zeros(len(x), int), np.full((2, len(x)), np.inf)
    for k in range(int(controller.steps.max()) + 1):
        for times, box in zip(arrivals, (RIGHT, LEFT)):
            times[np.isinf(times) & (box.lo <= x[:, 0]) & (x[:, 0] <= box.hi)] = k
        if not (going := np.isinf(arrivals).any(axis=0)).any():
            break
        memory[going], u = controller.step(memory[going], measured[going])
        x[going] = moved(lambda y, v: joined.dynamics(0, y, v), x[going], u, tau)
        measured = x + error * rng.choice([-1, 1], x.shape)
    assert arrivals[0].max() <= 12 and np.isfinite(arrivals[1]).all()


def test_a_plant_with_branches_converges():
    def f(x, u):
        dx = np.zeros(1)
        dx[0] = math.sin(x[0]) + min(max(u[0], -1.5), 0.7)
        if x[0] > 0.5:  # a stop pushes back
            dx[0] -= 2 * (x[0] - 0.5)
        return dx

    grid = js.Grid([js.log_axis(-1, 1, 0.05, 0.02)])
    controller = js.Problem(js.System(f), grid, np.linspace(-2, 2, 9), 0.1, js.Converge([0.0])).solve()
    assert 0.7 < controller.winning.mean() < 1
    run, x = controller.start(), corners(controller)
    for _ in range(int(controller.steps.max()) + 300):
        x = moved(f, x, np.asarray(run(x)), 0.1)
        assert (np.abs(x) <= 1).all()
    assert np.abs(x).max() < 1e-6
