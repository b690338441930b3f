import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsym as js
from jaxsym.examples.pendulum import pendulum

pytestmark = pytest.mark.unoptimised

SYSTEM, GRID = js.System(pendulum), js.Grid([js.uniform_axis(-1, 1, 20)] * 2)
BOUND = js.GrowthBound([[0, 1], [1.96, -6]])


def in_single_tiles(model):
    model.table.layout = dataclasses.replace(model.table.layout, batch=1)
    model.table._batch_for = lambda kernel: 1


def test_only_safe_cells_are_integrated_and_none_twice():
    seen = []

    def watched(x, u):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return 0.5 * x + u

    grid = js.Grid(js.uniform_axis(0, 100, 100))
    model = js.abstract(js.System(watched, discrete=True), grid, [10, 20], 1, js.GrowthBound([[0.5]]))
    in_single_tiles(model)  # a callback for each pair is slow
    assert not model.integrated_pairs
    seen.clear()  # the check of the trace has called it
    js.synthesize(model, js.Stay(js.Box(15, 45)))
    assert set(np.ravel(seen)) == set(np.arange(15.5, 45)) and model.integrated_pairs == 60
    seen.clear()
    js.synthesize(model, js.Stay(js.Box(15, 50)))
    assert set(np.ravel(seen)) == set(np.arange(45.5, 50)) and model.integrated_pairs == 70
    assert np.flatnonzero(model.explored).tolist() == list(range(15, 50))


@pytest.mark.parametrize("bound", [js.Validated(), js.GrowthBound([[0, 1], [1, -1]])], ids=["by cell", "by tile"])
@pytest.mark.slow
def test_boxes_stored_piece_by_piece_are_those_of_their_own_cells(bound):
    system = js.System(lambda x, u: [x[1], u[0] - jnp.sin(x[0]) - x[1]])
    grid = js.Grid([js.uniform_axis(-1, 1, 23), js.uniform_axis(-1, 1, 19)])
    stored, recomputed = (js.abstract(system, grid, [-1, 0, 1], 0.2, bound, memory=size) for size in (None, 1))
    in_single_tiles(stored)
    cells = np.random.default_rng(0).permutation(np.argwhere(np.ones(grid.shape)))[:, None]
    for count in 5, 200, len(cells):
        found, expected = (model.successors(cells[:count], np.arange(3)) for model in (stored, recomputed))
        assert all(map(np.array_equal, found, expected)) and found[2].any()
        assert stored.integrated_pairs == 3 * count == 3 * stored.explored.sum()


def test_pairs_that_give_nan_are_disabled_and_counted():
    system = js.System(lambda x, u: -jnp.sqrt(x) * 0 - x / u[0])
    grid = js.Grid(js.uniform_axis(-1, 1, 10))
    model = js.abstract(system, grid, [0, 1], 0.1, js.GrowthBound([[-1]]))
    assert model.count_pairs().not_finite == 15
    assert model.successors(np.arange(10)[:, None, None], [0, 1])[2].tolist() == [[False, k >= 5] for k in range(10)]


@pytest.mark.slow
@pytest.mark.optimised
@settings(max_examples=15)
@given(st.floats(0.02, 0.9), st.floats(1e-9, 0.5), st.floats(-1.5, 1.5))
def test_the_logarithm_finds_the_same_cells_as_a_search(eta, deadzone, center):
    axis, system = js.log_axis(-1, 1, eta, deadzone, center), js.System(lambda x, u: u, discrete=True)
    ends = np.resize([*axis.edges, *axis.midpoints, -7, 7], 2200)  # with no radius, each input is a point to place
    found, searched = (
        js.abstract(system, js.Grid(a), ends, 1, js.GrowthBound([[0]])).successors([0], np.arange(len(ends)))
        for a in (axis, js.Axis(axis.edges))
    )
    assert found[2].any() and all(map(np.array_equal, found, searched))


def test_a_changed_global_is_seen_by_the_next_model():
    gain = [1.0]
    system, grid = js.System(lambda x, u: gain[0] * u), js.Grid(js.uniform_axis(0, 10, 10))
    before = js.abstract(system, grid, [1], 1.5, js.GrowthBound([[0]]))
    gain[0] = 3.0
    after = js.abstract(system, grid, [1], 1.5, js.GrowthBound([[0]]))
    assert (before.successors([0], 0)[0], after.successors([0], 0)[0]) == (1, 4)


@pytest.mark.slow
def test_switched_plants_and_a_matrix_for_each_mode():
    system = js.System.switched([lambda x: 1 - x, lambda x: [-2 * x[0]]])
    grid = js.Grid(js.uniform_axis(0, 1, 50))
    for bound in None, js.GrowthBound(lambda u: [[-1]] if u[0] == 0 else [[-2]]):
        model = js.abstract(system, grid, [0, 1, 2], 0.1, bound)
        controller = js.synthesize(model, js.Stay(js.Box(0.2, 0.6)))
        assert controller.winning.sum() == 20 and controller([0.21]) == 0 and controller([0.59]) == 1
        assert model.count_pairs().not_finite == 50  # there is no mode 2


@pytest.mark.parametrize("bound", [pytest.param(js.Lipschitz(8), marks=pytest.mark.slow), BOUND])
@pytest.mark.optimised
def test_hand_made_bounds_cover_disturbance_and_measurement_error(bound):
    grid = js.Grid([js.log_axis(-1, 1, 0.03, 0.02)] * 2)
    report = js.audit(js.abstract(js.System(pendulum, [0.3, 1]), grid, [-1, 1], 0.05, bound, 0.02), samples=20_000)
    assert report.ok and report.samples > 10_000


def test_too_few_steps_for_a_stiff_matrix_warn():
    with pytest.warns(js.GuaranteeWarning, match="too few"):
        js.abstract(SYSTEM, GRID, [0], 1, js.GrowthBound([[0, 1], [1.96, -60]]))


def test_a_plant_that_does_not_repeat_warns():
    with pytest.warns(js.GuaranteeWarning, match="does not repeat"):
        js.abstract(SYSTEM, js.Grid([js.uniform_axis(-3.14, 3.14, 9, periodic=True), GRID.axes[1]]), [0], 0.1, BOUND)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"tau": 0}, "tau must be positive"),
        ({"tau": np.nan}, "tau must be one finite number"),
        ({"inputs": []}, "inputs is empty"),
        ({"inputs": [np.inf]}, "inputs holds NaN or infinity"),
        ({"system": pendulum}, r"System\(f\)"),
        ({"system": js.System(pendulum, [1, 2, 3])}, "disturbance has 3 entries for 2 axes"),
        ({"measurement_error": -1}, "measurement_error must be"),
        ({"bound": js.GrowthBound(np.eye(3))}, r"matrix must have shape \(2, 2\)"),
        ({"bound": js.GrowthBound([[0, 1], [-1.96, -6]])}, "negative entry off the diagonal"),
        ({"bound": js.PaperBound(6)}, "log_axis"),
        ({"bound": 6}, "bound must be"),
        ({"mu": 2}, "mu must lie"),
        ({"memory": "plenty"}, "memory must be"),
        ({"devices": 2}, "devices must be"),
        ({"grid": js.Grid([js.uniform_axis(-1, 1, 10**6)] * 2)}, r"too large.* about \d+\.?\d* TB"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        js.abstract(**{"system": SYSTEM, "grid": GRID, "inputs": [0], "tau": 0.1, "bound": BOUND, **changes})


def test_bad_queries_and_sets_are_named():
    model = js.abstract(SYSTEM, GRID, (0, 1), 1 / 8, BOUND)
    with pytest.raises(ValueError, match="cells must be whole numbers"):
        model.successors([-1, 0], 0)
    with pytest.raises(ValueError, match="dimension 1, but the grid has 2 axes"):
        js.synthesize(model, js.Stay(js.Box([0], [1])))
    with pytest.raises(ValueError, match=r"shape \(3, 3\), but the grid"):
        js.synthesize(model, js.Reach(np.ones((3, 3), bool)))
    assert model.integrated_pairs == 0


def test_no_global_setting_changes():
    script = """
import jax
before = dict(jax.config.values)
import jaxsym as js
model = js.abstract(js.System(lambda x, u: u - x), js.Grid(js.uniform_axis(-1, 1, 9)), [0], 1, js.GrowthBound([[-1]]))
assert js.synthesize(model, js.Stay(js.Box(-1, 1)))([0.1]).dtype == "float64"
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.zeros(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
