import pytest

import jaxsym as js

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize(
    "bounds, error, words",
    [
        ((0.5, 0.5), None, "it has zero width"),
        ((0.5, 0.5), 0.1, "it has zero width"),
        ((1, 2), None, "only touches the grid's end"),
        ((0.5, 0.65), 0.1, "twice the measurement error"),
    ],
)
def test_a_thin_box_is_blamed_on_the_right_cause(bounds, error, words):
    system, grid = js.System(lambda x, u: u), js.Grid(js.uniform_axis(0, 1, 10))
    diagnosis = js.Problem(system, grid, [0], 1, js.Stay(js.Box(*bounds)), js.Lipschitz(0), error).solve().diagnosis
    assert words in diagnosis and ("measurement" in diagnosis) == ("measurement" in words)
