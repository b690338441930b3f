"""The panels over time, and the sets that are drawn in them and in the plane."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsym as js
from jaxsym.cli import commands, main
from jaxsym.plot import regions

pytestmark = pytest.mark.unoptimised

GRID = js.Grid([js.uniform_axis(-1.3, 1.3, 13), js.uniform_axis(-1, 1, 10)])
WALL, PILLAR = js.Box([1.05, -np.inf], [2, np.inf]), js.Box([-1.2, 0.85], [-1, 1])
SPEC = js.Reach(js.Box([-0.45, -0.5], [0.55, 0.5]), avoid=WALL | PILLAR)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solved():
    names = {"state_labels": ["level", "heat"], "input_labels": ["valve"]}
    system = js.System(lambda x, u: x / 4 + u[0] / 8, discrete=True, **names)
    problem = js.Problem(system, GRID, [-0.7, 0.7], 2, SPEC, js.Lipschitz(0.25))
    controller = problem.solve()
    return problem, controller, js.simulate(system, controller, [[0.8, -0.9], [-0.8, 0]], 3)


def shaded(ax, label):
    return [(patch.get_y(), patch.get_y() + patch.get_height()) for patch in ax.patches if patch.get_label() == label]


def test_each_state_and_input_has_its_panel(solved):
    _, controller, runs = solved
    level, heat, valve = panels = js.plot.time_series(runs, controller, spec=SPEC, time_unit="min")
    assert [ax.get_ylabel() for ax in panels] == ["level", "heat", "valve"] and valve.get_xlabel() == "time (min)"
    assert np.array_equal(heat.lines[0].get_xydata(), [[0, -0.9], [2, runs.states[0, 1, 1]]])
    assert np.array_equal(valve.lines[0].get_xydata(), [[0, runs.inputs[0, 0, 0]], [2, runs.inputs[0, 0, 0]]])
    assert {-1.3, 1.3} <= set(level.get_yticks()) and {-0.7, 0.7} <= set(valve.get_yticks())
    np.testing.assert_allclose(shaded(level, "range of the target"), [(-0.45, 0.55)])
    # The pillar can be passed at any level and at any heat, so it has no band.
    np.testing.assert_allclose(shaded(level, "to avoid"), [(1.05, 1.3)])
    assert not shaded(heat, "to avoid")


def test_runs_alone_and_bad_arguments(solved):
    problem, controller, runs = solved
    (panel,) = js.plot.time_series(runs, only="inputs")
    assert (panel.get_ylabel(), panel.get_xlabel()) == ("u[0]", "time")
    js.plot.time_series(js.simulate(problem.system, controller, [0, 0], 0), controller)[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="Pass the controller"):
        js.plot.time_series(runs, spec=SPEC)
    with pytest.raises(ValueError, match="only must be"):
        js.plot.time_series(runs, only="state")
    with pytest.raises(TypeError, match=r"problem\.spec"):
        js.plot.winning_set(controller, spec=problem)


def test_the_plane_has_the_true_sets_and_ticks_at_its_ends(solved):
    ax = js.plot.winning_set(solved[1], spec=SPEC, axes=(1, 0))
    (outline,) = (lines for lines in ax.collections if lines.get_label() == "target set")
    corners = np.unique(np.concatenate(outline.get_segments()), axis=0)
    assert np.array_equal(corners, [[-0.5, -0.45], [-0.5, 0.55], [0.5, -0.45], [0.5, 0.55]])
    assert ax.get_ylabel() == "level" and {-1.3, 1.3} <= set(ax.get_yticks())
    ax.set_ylim(0.01, 0.02)
    assert len(ax.get_yticks()) > 2 and 0.01 <= min(ax.get_yticks()) < max(ax.get_yticks()) <= 0.02


def test_a_ball_is_cut_by_the_slice():
    grid, ball = js.Grid([js.uniform_axis(-2, 2, 4)] * 3), js.Sublevel(lambda x: x @ x - 1)
    edges, held = regions.in_plane(ball, grid, (2, 0), np.array([0, 0.6, 0]))
    np.testing.assert_allclose(np.linalg.norm(regions.border(*edges, held), axis=-1), 0.8, atol=0.01)
    assert regions.bands(ball, grid, whatever_the_rest=True) == [[], [], []]


def test_a_band_crosses_the_seam():
    grid = js.Grid([js.uniform_axis(0, 6, 4, periodic=True)])
    assert regions.bands(js.Box(5, 7), grid, whatever_the_rest=False) == [[(0, 1), (5, 6)]]


def test_the_command_uses_the_saved_names_and_the_unit(solved, tmp_path, monkeypatch, capsys):
    problem, words = solved[0], set()

    def draw(folder, pictures):
        for picture in pictures.values():
            figure = picture(plt.figure().add_subplot()).figure
            words.update(text for ax in figure.axes for text in (ax.get_xlabel(), ax.get_ylabel()))
        return [folder / name for name in pictures]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "draw", draw)
    monkeypatch.setattr(commands, "load_problem", lambda source: problem.replace(initial=[0.8, -0.9]))
    assert main(["run", "plant", "--out", "."]) == 0
    assert {"valve", "time", "worst-case time"} <= words and "certified within 1 periods" in capsys.readouterr().out
    assert main(["run", "plant", "--out", ".", "--time-unit", "min"]) == 0
    assert "time (min)" in words and "certified within 2 min" in capsys.readouterr().out
    words.clear()
    assert main(["show", "controller.jaxsym", "--time-unit", "h"]) == 0
    assert {"level", "heat", "worst-case time (h)"} <= words
