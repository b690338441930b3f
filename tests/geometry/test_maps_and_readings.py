"""Boolean maps that broadcast over some axes, and float32 readings of the grid's ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js
from jaxsym._runtime import float64
from jaxsym.geometry.sets import as_set

ROOM = js.Grid([js.uniform_axis(0, 4, 4), js.uniform_axis(0, 5, 5), js.uniform_axis(0, 4, 4, periodic=True)])
WALLS = np.random.default_rng(0).random((4, 5, 1)) < 0.4


def test_a_map_is_the_set_of_its_repeats():
    box, x = js.Box([0, 0, 1], [2.5, 5, 3]), np.random.default_rng(0).uniform(-1, 6, (200, 3))
    for use in as_set, lambda mask: ~(mask & box), lambda mask: box | mask:
        short, full = use(WALLS), use(np.repeat(WALLS, 4, axis=2))
        assert np.array_equal(short.inside(ROOM, 0.1), full.inside(ROOM, 0.1))
        assert np.array_equal(short.touching(ROOM), full.touching(ROOM))
        assert np.array_equal(short.contains(ROOM, x), full.contains(ROOM, x))
    assert ROOM.volume(WALLS[:1]) == 16 * WALLS[0].sum()


@pytest.mark.parametrize(
    "shape, words",
    [
        ((4, 5), r"mask = mask\[:, :, None\]$"),
        ((4,), r"mask\[:, None, None\]\s+# or: mask = mask\[None, None, :\]"),
        ((4, 5, 2), "Make the array for this grid"),
        ((4, 5, 4, 1), "Make the array for this grid"),
    ],
)
def test_a_map_with_unnamed_axes_is_not_guessed(shape, words):
    with pytest.raises(ValueError, match=words):
        as_set(np.ones(shape, bool)).inside(ROOM)


@pytest.mark.slow
def test_a_map_fixes_only_its_own_axes():
    grid = js.Grid([js.uniform_axis(-1, 1, 8), js.log_axis(-1, 1, 0.5, 0.5)])
    middle, core = (np.abs(grid.axes[0].midpoints) < 0.5)[:, None], js.Box([-1, -0.3], [1, 0.3])
    plant = js.System(lambda x, u: 0.4 * x + u, discrete=True)
    problem = js.Problem(plant, grid, [0.0], 1, js.Stay(middle & core), initial=[0.1, 0.1])
    refined = js.refine(problem, 64)
    assert refined.certified and refined.problem.grid.shape[0] == 8 and len(refined.cells) > 1
    assert np.array_equal(refined.controller.winning, middle & core.inside(refined.problem.grid))
    assert js.sweep(problem, deadzone=[0.2]).volume == pytest.approx([0.4])
    with pytest.raises(ValueError, match="along axis 1"):
        js.sweep(problem.replace(spec=js.Stay(np.ones((1, grid.shape[1]), bool))), deadzone=[0.2])


def test_only_the_float32_rounding_of_an_end_is_read_as_that_end():
    grid = js.Grid([js.uniform_axis(-1.2, 0.6, 18)])
    ends = np.float32([-1.2, 0.6])
    assert float(ends[0]) < -1.2 and float(ends[1]) > 0.6
    x = np.concatenate([ends, np.nextafter(ends, 9 * ends)])[:, None]
    assert grid.locate(x).ravel().tolist() == jax.jit(grid.locate)(x).ravel().tolist() == [0, 17, -1, -1]
    with float64():
        assert jax.jit(grid.locate)(x).ravel().tolist() == [0, 17, -1, -1]
        assert (grid.locate(x.astype(float)) == -1).all() and (jax.jit(grid.locate)(x.astype(float)) == -1).all()


def test_a_reading_that_two_cells_share_stays_off_the_grid():
    grid, x = js.Grid([js.Axis([-1.2, -1.2 + 1e-9, 0.6 - 1e-9, 0.6])]), np.float32([[-1.2], [0.6]])
    assert (grid.locate(x) == -1).all() and (jax.jit(grid.locate)(x) == -1).all()


@pytest.mark.slow
def test_a_saved_filter_takes_a_float32_reading_of_a_wall(tmp_path):
    plant = js.System(lambda x, u: jnp.clip(x + u, -1.2, 0.6), discrete=True)
    grid, wall = js.Grid([js.uniform_axis(-1.2, 0.6, 18)]), np.float32([-1.2])
    js.Problem(plant, grid, [-0.25, 0.25], 1, js.Stay(js.Box(-1.2, 0.6))).solve().save(tmp_path / "c.jaxsym")
    controller = js.load(tmp_path / "c.jaxsym")
    assert controller(wall, wanted=1.0) == jax.jit(lambda x: controller(x, wanted=1.0))(wall) == 0.25
    assert not controller.contains(wall.astype(float))
