"""Finite axes, and the cells past an open end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js
from jaxsym.geometry.space import Space

pytestmark = pytest.mark.unoptimised

INF = np.inf
CLOCK = js.Grid(js.finite_axis(0.1 * np.arange(8), periodic=True))
OPEN = js.Grid([js.uniform_axis(0, 4, 4, open=True), js.log_axis(-2, 2, 0.5, 0.5, open="hi")])


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: js.finite_axis([0, 1, 1]), "must not repeat, but 1 does"),
        (lambda: js.finite_axis([0.3, 0.1 + 0.2]), "repeat but for rounding"),
        (lambda: js.finite_axis([1, 0]), "must rise"),
        (lambda: js.finite_axis([]), "flat list"),
        (lambda: js.finite_axis([0, np.nan]), "finite numbers"),
        (lambda: js.finite_axis([0, 1, 3], periodic=True), "evenly spaced"),
        (lambda: CLOCK.split(0), "no intervals to split"),
        (lambda: js.uniform_axis(0, 1, 4, open="up"), "open must be"),
        (lambda: js.uniform_axis(0, 1, 4, periodic=True, open=True), "no end that could be open"),
        (lambda: CLOCK.beyond, "this grid has none"),
        (lambda: CLOCK.per_axis("measurement_error", [0.1]), "must be 0 on axis 0"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_only_listed_values_have_a_cell():
    grid = js.Grid(js.finite_axis([-1, 0, 2.5]))
    x = np.array([-1, 0, 2.5, np.float32(2.5) * (1 + 1e-7), 0.01, 1, 3, np.nan])
    for found in grid.locate(x), jax.jit(grid.locate)(x):
        assert found.ravel().tolist() == [0, 1, 2, 2, -1, -1, -1, -1]
    assert np.array_equal(*grid.bounds([[0], [2]])) and grid.volume() == 3 and grid.volume([True, False, True]) == 2


def test_a_large_value_does_not_loosen_the_reading_of_a_small_one():
    assert js.Grid(js.finite_axis([0, 1, 1e6])).locate([[0.2], [1e6 + 0.05]]).ravel().tolist() == [-1, 2]


def test_a_summed_clock_is_read_through_many_turns():
    times = np.cumsum(np.full(5000, 0.1))
    assert np.array_equal(CLOCK.locate(times)[:, 0], np.arange(1, 5001) % 8)
    assert np.array_equal(CLOCK.wrap(times)[:, 0], CLOCK.axes[0].values[np.arange(1, 5001) % 8])


@pytest.mark.parametrize(
    "region, held",
    [
        (js.Box(0.3, 0.3), [3]),  # the listed value is 0.30000000000000004
        (js.Box(0.6, INF), [6, 7]),  # the seam is the first value, and is not taken in
        (js.Box(0.6, 0.8), [0, 6, 7]),
        (~js.Box(-INF, 0.55), [6, 7]),
        (js.Sublevel(lambda x: x - 0.2), [0, 1, 2]),
        (js.Sublevel(lambda x: jnp.where(x == 0, -1, 1)), [0]),
    ],
)
def test_a_value_is_wholly_in_a_set_or_out_of_it(region, held):
    for found in region.inside(CLOCK), region.contains(CLOCK, CLOCK.axes[0].values):
        assert np.flatnonzero(found).tolist() == held
    assert np.flatnonzero(region.touching(CLOCK)).tolist() == held


def test_open_ends_leave_the_users_grid_as_it_is_and_survive_changes():
    closed = js.Grid([js.uniform_axis(0, 4, 4), js.log_axis(-2, 2, 0.5, 0.5)])
    assert (OPEN.shape, OPEN.volume(), OPEN.locate([5, 0]).tolist()) == (closed.shape, closed.volume(), [-1, 2])
    assert OPEN.beyond.contains(OPEN, [[5, 0], [-1, 0], [2, 3], [4, 2], [2, -3]]).tolist() == [1, 1, 1, 0, 0]
    problem = js.Problem(js.System(lambda x, u: x), OPEN.split(0), [0], 1, js.Stay(OPEN.beyond)).replace(eta=0.2)
    assert [axis.open for axis in problem.grid.axes] == [True, "hi"]


BOUNDS = st.sampled_from([-INF, -3, -2, 0, 0.5, 2, 4, 4.05, 7, INF])


@given(st.lists(BOUNDS, min_size=4, max_size=4), st.sampled_from([0, 0.1]), st.integers(0, 3))
def test_outer_cells_are_classified_for_every_state_that_is_measured_in_them(bounds, error, form):
    box = js.Box(*np.sort(np.reshape(bounds, (2, 2)), axis=0))
    region = [box, ~box, box | OPEN.beyond, box & ~OPEN.beyond][form]
    extended, rng = Space.of(OPEN, np.full(2, error)).extended, np.random.default_rng(0)
    marks = [-1e9, -3, -2, -0.1, 0, 2, 2.1, 4, 4.1, 7, 1e9]
    measured = rng.choice(marks, (4000, 2)) + rng.choice([-0.05, -1e-9, 0, 1e-9, 0.05], (4000, 2))
    measured = measured[measured[:, 1] >= -2]
    held = region.contains(OPEN, measured + error * rng.choice([-0.999, 0, 0.999], measured.shape))
    cells = tuple(extended.locate(measured).T)
    assert (
        held[region.inside(extended, error)[cells]].all() and not held[~region.touching(extended, error)[cells]].any()
    )
    assert OPEN.beyond.inside(extended, error)[[0, -1]].all(), "or no run could end there"


def test_an_array_holds_no_state_past_an_open_end_unless_it_ignores_that_axis():
    exact, blurred = (Space.of(OPEN, np.array([error, 0])).extended for error in (0, 0.1))
    everywhere, by_columns = js.Box([0, 0], [0, 0]) | np.ones(OPEN.shape, bool), js.Stay(np.ones((1, 5), bool)).safe
    assert everywhere.inside(exact)[:, 0].tolist() == [0, 1, 1, 1, 1, 0]
    assert everywhere.inside(blurred)[:, 0].tolist() == [0, 0, 1, 1, 0, 0]  # those reach a little past the end
    assert by_columns.inside(exact)[:, :-1].all() and not by_columns.inside(exact)[:, -1].any()
