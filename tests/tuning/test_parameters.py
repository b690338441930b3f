"""Sweeps over parameters of the plant."""

import csv
import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsym as js
from jaxsym.cli import main

pytestmark = pytest.mark.unoptimised

SOURCE = """
import jaxsym as js


def f(x, u, gain=1.5, push=0.9):
    return gain * x + push * u


grid = js.Grid([js.uniform_axis(-2, 2, 200)])
problem = js.Problem(js.System(f), grid, [-1, 0, 1], 0.1, js.Stay(js.Box([-2], [2])))
"""


@pytest.fixture
def problem():
    names = {}
    exec(SOURCE, names)
    return names["problem"]


@pytest.mark.slow
def test_each_point_is_that_of_its_own_plant(problem):
    gains, pushes = [0.7, 1.7], [0.6, 1.1]
    result = js.sweep(problem, tau=[0.1], parameters={"push": pushes, "gain": gains})
    assert list(result.parameters) == ["tau", "push", "gain"] and result.volume.shape == (1, 2, 2)
    # Beyond push / gain no input turns the state back, and the grid costs a little more.
    true = 2 * np.divide.outer(pushes, gains)
    assert (result.volume[0] <= true).all() and (result.volume[0] > true - 0.6).all()
    alone = problem.replace(system=js.System(lambda x, u: 1.7 * x + 1.1 * u)).solve()
    assert result.volume[0, 1, 1] == alone.volume > 0


def test_a_checkpoint_tells_plants_apart(problem, tmp_path):
    def sweep(edited):
        system = js.System(lambda x, u, gain: gain * x + (edited if gain > 1 else 0.9) * u)
        result = js.sweep(problem.replace(system=system), parameters={"gain": [0.7, 1.2]}, checkpoint=path)
        return result.volume.tolist(), len(path.read_text().split("\n")) - 1

    path = tmp_path / "points.jsonl"
    first, lines = sweep(0.9)
    assert lines == 2 and sweep(0.9) == (first, 2)
    second, lines = sweep(1.4)
    assert lines == 3 and second[0] == first[0] and second[1] > first[1]


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"mass": [1]}, "no keyword 'mass'"),
        ({"u": [1]}, "no keyword 'u'"),
        ({"tau": [1]}, "of its own"),
        ({"volume": [1]}, "of its own"),
        ({"gain": []}, "at least one value"),
        ({"gain": [np.inf]}, "finite"),
        ([1, 2], "map names to values"),
        ({}, "nothing to sweep"),
    ],
)
def test_bad_parameters_are_refused(problem, parameters, words):
    with pytest.raises((ValueError, TypeError), match=words):
        js.sweep(problem, parameters=parameters)


def test_a_bound_by_hand_warns(problem):
    with pytest.warns(js.GuaranteeWarning, match="every value of gain"):
        js.sweep(problem.replace(bound=js.GrowthBound([[2.0]])), parameters={"gain": [1.5]})


def test_the_map_shows_the_best_of_all_further_parameters():
    volume = np.arange(16.0).reshape(2, 2, 2, 2)
    result = js.Sweep(dict.fromkeys("abcd", np.array([1.0, 2.0])), volume, *[np.zeros(volume.shape)] * 4)
    ax = js.plot.sweep_map(result, Figure().add_subplot())
    assert ax.images[0].get_array().tolist() == [[3, 11], [7, 15]] and "c and d" in ax.get_title()


def test_the_command(tmp_path, capsys):
    (tmp_path / "plant.py").write_text(SOURCE)
    command = ["sweep", str(tmp_path / "plant.py"), "--out", str(tmp_path), "--parameter", "gain=0.7,1.7"]
    assert main([*command, "--json"]) == 0
    points = json.loads(capsys.readouterr().out)["points"]
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [row["gain"] for row in rows] == ["0.7", "1.7"] and points[0]["volume"] > points[1]["volume"]
    assert main([*command, "--parameter", "gain=3"]) == 2 and "twice" in capsys.readouterr().err
