"""No true transition may be missing from a validated model."""

import jax.numpy as jnp
import numpy as np
import pytest
from hard_plants import PLANTS
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxsym as js

SINGLE = ["pendulum", "stiff", "Coulomb friction", "Henon map"]
QUICK = [("Coulomb friction", "float64"), ("Henon map", "float64")]


def assert_holds(model, cell, choice, end):
    lo, hi, _ = model.successors(cell, choice)
    found = model.grid.locate(end)
    assert (found >= 0).all() and ((found - lo) % model.grid.shape <= hi - lo).all(), (cell, choice, end)


@pytest.mark.parametrize(
    "name, precision",
    [
        pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
        for case in [(name, "float64") for name in PLANTS] + [(name, "float32") for name in SINGLE]
    ],
)
def test_no_sampled_transition_is_missing(name, precision):
    plant, rng = PLANTS[name], np.random.default_rng(1)
    model = plant.model(bound=js.Validated(precision))
    counts = model.count_pairs()
    share = counts.enabled / (model.grid.size * len(model.inputs))
    assert share > 0.25, "a model that disables everything lacks nothing"
    report = js.audit(model, samples=int(103_000 / share))
    assert report.ok and report.samples >= 100_000, report
    if not plant.smooth or model.system.discrete:
        return
    for _ in range(60):
        cell, choice = rng.integers(0, model.grid.shape), rng.integers(len(model.inputs))
        if model.successors(cell, choice)[2]:
            corner = np.where(rng.random(len(cell)) < 0.5, *model.grid.bounds(cell))
            push = model.plant.disturbance * rng.choice([-1, 1], len(cell))
            rate = lambda t, x: np.array(plant.f(x, model.inputs[choice], np)) + push  # noqa: E731, B023
            end = solve_ivp(rate, (0, plant.tau), corner, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
            assert_holds(model, cell, choice, end)


def test_pairs_that_escape_are_disabled_and_counted():
    model = PLANTS["finite escape"].model()
    escaping = model.grid.edges[0][1:] >= 2  # x' = x^2 escapes from x at time 1 / x
    assert not model.successors(np.flatnonzero(escaping)[:, None], 1)[2].any()
    assert model.count_pairs(escaping).not_finite >= escaping.sum()


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_cells_far_smaller_than_the_integration_error(precision):
    matrix = np.array([[0.0, 3.0], [-3.0, -0.2]])
    start, tau = np.array([1.0, 0.5]), 0.7
    end = expm(matrix * tau) @ start
    # Tiny cells around the start and the true end, and nothing but huge cells elsewhere.
    tiny = np.linspace(-1e-9, 1e-9, 6)
    grid = js.Grid(js.Axis(np.sort([-9, 9, *(a + tiny), *(b + tiny)])) for a, b in zip(start, end))
    model = js.abstract(js.System(lambda x, u: matrix @ x), grid, [0], tau, js.Validated(precision))
    assert_holds(model, grid.locate(start), 0, end)


@pytest.mark.slow
def test_a_narrow_spike_between_the_integrators_points_is_not_missed():
    def spike(x, u):
        return 1 - 0.999 * jnp.exp(-(((x - 0.3137) / 1e-3) ** 2))

    grid = js.Grid(js.uniform_axis(0, 2, 2000))
    model = js.abstract(js.System(spike), grid, [0], 1.0)
    rate = lambda t, x: 1 - 0.999 * np.exp(-(((x - 0.3137) / 1e-3) ** 2))  # noqa: E731
    end = solve_ivp(rate, (0, 1), [0.1005], rtol=1e-10, atol=1e-12, max_step=2e-4).y[:, -1]
    assert end < 1.05 and model.successors([100], 0)[2]
    assert_holds(model, [100], 0, end)


@pytest.mark.unoptimised
@pytest.mark.slow
def test_between_samples_a_thin_wall_cannot_be_jumped():
    system, grid = js.System(lambda x, u: u), js.Grid(js.uniform_axis(0, 10, 100))
    spec = js.Reach(js.Box(8, 10), avoid=js.Box(5.02, 5.08))
    for bound in None, js.GrowthBound([[0]]):
        at_samples = js.synthesize(js.abstract(system, grid, [1], 0.95, bound), spec)
        always = js.synthesize(js.abstract(system, grid, [1], 0.95, bound, between_samples=True), spec)
        assert at_samples.contains([4.55]) and "not checked" in at_samples.guarantee
        assert not always.winning[:51].any() and always.winning[53:].all() and "between samples" in always.guarantee


@pytest.mark.slow
@pytest.mark.unoptimised
def test_between_samples_a_full_turn_is_not_safe():
    system, grid = (
        js.System(lambda x, u: [-x[0] * 0.3 + x[1], -x[0] - 0.3 * x[1]]),
        js.Grid([js.uniform_axis(-2, 2, 41)] * 2),
    )
    model = js.abstract(system, grid, [0], 0.5, between_samples=True)
    safe = js.Box([-2, -0.8], [2, 0.8])
    controller = js.synthesize(model, js.Stay(safe))
    assert controller.winning.any() and js.audit(model, controller, samples=20_000)
    matrix = np.array([[-0.3, 1], [-1, -0.3]])
    for corner in grid.bounds(np.argwhere(controller.winning)):
        assert max(np.abs(corner @ expm(matrix * t).T)[:, 1].max() for t in np.linspace(0, 5, 300)) <= 0.8
