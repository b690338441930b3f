"""A plant, a law, a limit, a cost and a set in NumPy go wherever their twins in jax.numpy go."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js
from jaxsym.tuning.fingerprint import fingerprint

pytestmark = pytest.mark.unoptimised
GRID = js.Grid([js.log_axis(-1, 1, 0.05, 0.03)])


def tank(x, u, w=(0.0,), leak=0.5):
    dx = np.zeros(1)
    dx[0] = min(u[0], 0.8) + w[0] + math.sin(x[0])
    if x[0] > 0:
        dx[0] -= leak * x[0]
    return dx


def tank_in_jax(x, u, w=(0.0,), leak=0.5):
    return jnp.minimum(u[0], 0.8) + w[0] + jnp.sin(x[0]) - leak * jnp.maximum(x[0], 0)


def near(x):
    return math.fabs(x[0]) - 0.2


def price(x, u):
    return 1 + (float(u[0]) if u[0] > 0 else 0)


def problem(f, **options):
    return js.Problem(js.System(f), GRID, [-0.6, 0, 1], 0.2, js.Reach(js.Sublevel(near)), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"admissible": lambda x, u: -1 if x[0] < 0.5 else u[0], "input_slack": 0.01, "holds": [1, 2]},
        {"feedback": lambda x, v: max(-0.6, v[0] - math.tanh(x[0])) if x[0] else v[0]},
    ],
)
def test_true_runs_keep_the_promise(options):
    system = js.System(tank, uncertain=js.Box([-0.02], [0.02]))
    posed = problem(tank, **options).replace(system=system, spec=js.Reach(js.Sublevel(near), cost=price))
    controller = posed.solve()
    assert 0.6 < controller.winning.mean() < 1
    for x in np.linspace(-1, 1, 41)[controller.contains(np.linspace(-1, 1, 41)[:, None]), None]:
        run, bound, paid = controller.start(), controller.cost[tuple(GRID.locate(x))], 0
        while near(x) > 0 and paid <= bound:
            u = np.asarray(run(x), float)
            paid += price(x, u)
            for _ in range(100):
                x = x + 0.002 * tank(x, u, 0.02 * np.sign(x))
        assert paid <= bound
    assert js.audit(posed, controller, samples=500)


@pytest.mark.slow
def test_the_estimate_has_the_gradient_of_its_twin():
    def slope(f):
        def volume(leak):
            posed = problem(tank).replace(system=js.System(lambda x, u: f(x, u, leak=leak)))
            return js.soft_volume(posed, 0.05, 0.2, mesh=21, rounds=8)

        return np.array(jax.value_and_grad(volume)(0.5))

    ours, theirs = slope(tank), slope(tank_in_jax)
    assert theirs[1] > 0 and ours == pytest.approx(theirs, rel=1e-3)


def test_a_checkpoint_sees_a_change_in_a_numpy_function():
    def mark(leak, extra):
        goal = js.Reach(js.Sublevel(near), cost=lambda x, u: price(x, u) + extra)
        return fingerprint(problem(lambda x, u: tank(x, u, leak=leak)).replace(spec=goal))

    assert len({mark(0.5, 0), mark(0.5, 0), mark(0.6, 0), mark(0.5, 1)}) == 3


def test_a_network_in_numpy_stays_a_few_matrix_products():
    a, b = (np.random.default_rng(0).normal(size=shape) / 8 for shape in ((64, 1), (64, 64)))

    def network(x, v):
        return b[:1] @ np.maximum(b @ np.tanh(a @ x), 0) + v

    model, x = problem(tank, feedback=network).abstract(), np.array([0.3])
    assert len(model.plant.law_jaxpr.eqns) < 20
    assert model.law(x, 2) == pytest.approx(network(x, 1.0))
