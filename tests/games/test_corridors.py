"""A corridor that is a box is tested without a search of its mask."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import true_loop
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js
from jaxsym._bits import padded
from jaxsym._runtime import float64
from jaxsym.games import arena
from jaxsym.games.corridors import keeping_to_box

SHAPE = 9, 6, 7, 5


@functools.cache
def model_and_paths():
    """The first and the third axis are ignored, and the second is a circle."""
    system = js.System(lambda x, u: [np.cos(x[1]) + x[3], u[0], np.sin(x[1]), 0.3 * u[0] - x[3]])
    ends = 2, np.pi, 2, 1
    grid = js.Grid(js.uniform_axis(-end, end, size, periodic=end == np.pi) for end, size in zip(ends, SHAPE))
    bound = js.GrowthBound([[0, 1, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, -1]])
    model = js.abstract(system, grid, [-1, 0, 1], 0.15, bound, holds=[1, 2, 4])
    return model, plain.tabled(model, paths=True)


def allowed_in(corridor):
    table = model_and_paths()[0].table
    with float64():
        return keeping_to_box(table, padded(corridor, table.layout.room))


@pytest.mark.slow
@given(st.tuples(*[st.integers(0, 1)] * 3), st.tuples(*[st.integers(0, 2)] * 3))
def test_the_pairs_are_those_whose_paths_lie_in_the_box(below, above):
    (model, paths), corridor = model_and_paths(), np.zeros(SHAPE, bool)
    x, y, speed = (slice(start, size - cut) for start, cut, size in zip(below, above, (9, 7, 5)))
    corridor[x, :, y, speed] = True
    cells = plain.cells_of(corridor)
    expected = {(*cell, *action) for cell in cells for action, path in paths[cell].items() if path <= cells}
    found = np.argwhere(np.unpackbits(allowed_in(corridor), axis=-1, bitorder="little")).tolist()
    assert {(*cell, action % 3, model.holds[action // 3]) for *cell, action in found} == expected and expected


def test_any_other_corridor_is_left_to_the_search():
    holed, arc = np.ones((2, *SHAPE), bool)
    holed[4, 3, 3, 2] = arc[:, 0] = False
    assert allowed_in(holed) is None and allowed_in(arc) is None and allowed_in(np.zeros(SHAPE, bool)) is None


@pytest.mark.slow
@pytest.mark.unoptimised
def test_a_box_keeps_a_late_car_on_its_road_with_an_open_axis_and_on_two_devices(monkeypatch):
    """The plant ignores its position. Its fuel may grow for ever, and a jump changes gear."""

    def rate(x, u):
        return [x[1], (1 + x[3]) * u[0] - 0.2 * x[1], 0.1 * u[0] ** 2, 0]

    def jump(x, u, np=jnp):
        return [x[0], x[1], x[2], np.where(x[1] > 0.31, 1, 0)]

    axes = js.uniform_axis(-1, 1, 70), js.uniform_axis(-1, 1, 45), js.uniform_axis(0, 1, 3, open="hi")
    grid, road = js.Grid([*axes, js.finite_axis([0, 1])]), js.Box([-0.7, -0.9, -np.inf, 0], [0.8, 0.9, np.inf, 1])
    options = {"holds": [2, 4], "between_samples": True, "delay": 0.05, "devices": jax.devices()}
    problem, found = js.Problem(js.System(rate, jump=jump), grid, [-1, 0, 1], 0.1, js.Stay(road), **options), []
    monkeypatch.setattr(arena, "keeping_to_box", lambda *given: found.append(keeping_to_box(*given)) or found[-1])
    controller, rng = problem.solve(), np.random.default_rng(0)
    assert found[0] is not None and 0.3 < controller.winning.mean() < 0.65
    monkeypatch.setattr(arena, "keeping_to_box", lambda *given: None)
    assert np.array_equal(controller.strategy.allowed, problem.solve().strategy.allowed)

    x, wishes = true_loop.starts_in(controller, 2000, rng), rng.choice([-1.0, 1.0], 2000)
    loop = {"jump": lambda x, u: jump(x, u, np), "delay": 0.05, "wish": lambda: wishes}
    runs = true_loop.run(true_loop.stepper(controller), rate, x, 0.1, 60, **loop)
    assert ((road.lo <= runs.paths) & (runs.paths <= road.hi)).all()
    assert runs.paths[..., 0].max() > 0.75 and runs.paths[..., 2].max() > 1.2
