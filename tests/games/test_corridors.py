"""A corridor that is a box is tested without a search of its mask."""

import functools

import numpy as np
import plain
from hypothesis import given
from hypothesis import strategies as st

import jaxsym as js
from jaxsym._bits import padded
from jaxsym._runtime import float64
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
