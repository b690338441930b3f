import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js
from jaxsym.checks.maxima import box_maxima
from jaxsym.games import runner

pytestmark = pytest.mark.unoptimised


@given(st.lists(st.tuples(st.integers(1, 11), st.booleans()), min_size=1, max_size=3), st.integers(0, 99))
def test_maxima_equal_those_of_the_listed_cells(axes, seed):
    rng, (shape, periodic) = np.random.default_rng(seed), map(np.array, zip(*axes))
    values, first = rng.integers(0, 250, shape), rng.integers(0, shape, (30, len(shape)))
    width = rng.integers(1, np.where(periodic, shape, shape - first) + 1)
    boxes = [np.ix_(*(np.arange(a, a + w) % n for a, w, n in zip(*box, shape))) for box in zip(first, width)]
    assert box_maxima(values, periodic, first.T, width.T).tolist() == [values[box].max() for box in boxes]


LINE = js.Problem(
    js.System(lambda x, u: u),
    js.Grid(js.uniform_axis(0, 10, 100)),
    [0.3, 1],
    0.95,
    js.Reach(js.Box(8, 10), avoid=js.Box(5.02, 5.08)),
    js.GrowthBound([[0]]),
)


@pytest.mark.parametrize(
    "name, spoil, problem",
    [
        ("_steps", lambda steps: np.minimum(steps, 2), LINE),
        ("_steps", lambda steps: np.where(steps < 0, 50, steps), LINE),
        ("_allowed", lambda allowed: np.where(allowed != 0, 3, allowed), LINE),
        ("_cells", np.ones_like, LINE.replace(spec=js.Stay(js.Box(0, 5)))),
    ],
)
def test_a_wrong_game_is_caught(name, spoil, problem, monkeypatch):
    right = getattr(runner.Runner, name)
    monkeypatch.setattr(runner.Runner, name, lambda *arguments: spoil(right(*arguments)))
    with pytest.raises(js.CertificateError):
        problem.solve()


def test_a_path_that_is_cleared_by_another_cells_bits_is_caught(monkeypatch):
    right = runner.Runner.pack
    monkeypatch.setattr(runner.Runner, "pack", lambda self, pairs: right(self, pairs[[0] * 100]))
    with pytest.raises(js.CertificateError, match="can break its promise"):
        LINE.replace(between_samples=True).solve()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_car_does_not_drive_through_a_wall_between_samples():
    car = js.System(lambda x, u: [u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])
    grid = js.Grid([js.uniform_axis(0, 10, 60)] * 2 + [js.uniform_axis(-np.pi, np.pi, 32, periodic=True)])
    inputs = list(itertools.product((0.5, 1, 2), (-1, -0.5, 0, 0.5, 1)))
    spec = js.Reach(js.Box([8, 0.5, -4], [9.5, 2.5, 4]), avoid=js.Box([4.9, 0, -4], [5.1, 7, 4]))
    controller = js.synthesize(js.abstract(car, grid, inputs, 1.0, between_samples=True), spec)
    assert controller.winning.sum() >= 93_468
    x = np.mean(grid.bounds(np.argwhere(controller.winning)), axis=0)
    for _ in range(controller.steps.max() + 1):
        x = x[~controller.targets[0][tuple(grid.locate(x).T)]]
        (speed, turn), t = controller(x).T, np.linspace(0, 1, 21)[:, None]
        chord, heading = speed * t * np.sinc(turn * t / 2 / np.pi), x[:, 2] + turn * t / 2
        path = x + np.stack([chord * np.cos(heading), chord * np.sin(heading), turn * t], axis=-1)
        assert not ((np.abs(path[..., 0] - 5) <= 0.1) & (path[..., 1] <= 7)).any()
        x = path[-1]
    assert not len(x)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_memory_budget_does_not_change_what_is_clear_between_samples():
    system = js.System(lambda x, u: [x[1], u[0]], [0, 0.05])
    grid = js.Grid([js.uniform_axis(-5, 5, 400), js.uniform_axis(-3, 3, 200)])
    spec = js.Stay(js.Box([-4, -2.8], [4, 2.8]))
    problem = js.Problem(system, grid, np.linspace(-1, 1, 5), 0.5, spec, between_samples=True)
    stored, recomputed = (problem.replace(memory=memory).solve().winning for memory in (None, 1))
    assert np.array_equal(stored, recomputed) and stored.sum() >= 47_808
