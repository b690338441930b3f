import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsym as js
from jaxsym.examples import pendulum_sequence

pytestmark = pytest.mark.unoptimised


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_slice_shows_the_right_cells():
    grid = js.Grid([js.uniform_axis(-1, 1, 4), js.uniform_axis(-1, 1, 6), js.uniform_axis(-1, 1, 8)])
    target = np.random.default_rng(0).random(grid.shape) < 0.5
    system = js.System(lambda x, u: x + 5, discrete=True)
    controller = js.Problem(system, grid, [0], 1, js.Reach(target), js.Lipschitz(1)).solve()
    ax = js.plot.winning_set(controller, axes=(2, 0), at=[0, 0.9, 0], labels="abc")
    assert np.array_equal(ax.images[0].get_array() == 2, target[:, 5, :])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a") and "b = 0.833" in ax.get_title() and ax.get_legend()
    with pytest.raises(ValueError, match="axes must be"):
        js.plot.winning_set(controller, axes=(0, 3))


def test_cells_near_the_centre_can_be_told_apart():
    grid = js.Grid([js.log_axis(-1, 1, 0.1, 1e-4)] * 2)
    ax = js.plot.grid(grid)
    ax.figure.canvas.draw()
    assert np.diff(ax.transData.transform(np.stack(grid.edges, axis=1))[1:-1], axis=0).min() > 2  # pixels


def test_the_graph_has_the_papers_numbering():
    model = pendulum_sequence.on_paper_grid.replace(bound=js.GrowthBound([[0, 1], [1.96, -6]])).abstract()
    places = {
        int(text.get_text()): text.get_position() for text in js.plot.transition_graph(model).texts if text.get_text()
    }
    for number, place in places.items():
        i, j = model.grid.locate(place) - 2
        assert number == 5 * (i + 2) + j + 3
    assert len(places) == 25


@pytest.mark.parametrize(
    "label, drawn",
    [
        ("US$ 5% of $", r"US\$ 5% of \$"),
        (r"$\nothing$", r"\$\nothing\$"),
        ("_{$", r"_{\$"),
        ("$a$ $\n$^$", "\\$a\\$ \\$\n\\$^\\$"),
        (r"$\theta$ in \$", r"$\theta$ in \$"),
        (7, "7"),
    ],
)
def test_any_label_is_drawn(label, drawn):
    grid, labels = js.Grid([js.uniform_axis(-1, 1, 2)] * 4), [label] * 4
    system = js.System(lambda x, u: x / 4, discrete=True)
    controller = js.Problem(system, grid, [0], 1, js.Stay(np.ones(grid.shape, bool)), js.Lipschitz(0.25)).solve()
    plane = js.plot.winning_set(controller, labels=labels)
    series = js.plot.trajectories(js.simulate(system, controller, np.zeros(4), 2), labels=labels)
    for ax in (plane, series):
        ax.figure.canvas.draw()
    assert plane.get_xlabel() == drawn and plane.get_title().count(f"{drawn} = ") == 2
    assert [text.get_text().strip() for text in series.get_legend().get_texts()] == [drawn] * 4
