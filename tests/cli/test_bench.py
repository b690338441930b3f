"""`jaxsym bench`."""

import json

import pytest

import jaxsym as js
from jaxsym import bench
from jaxsym.checks.arithmetic import Verdict
from jaxsym.cli import main

pytestmark = pytest.mark.unoptimised


@pytest.fixture(autouse=True)
def one_repeat(monkeypatch):
    monkeypatch.setattr(bench, "_MOST_REPEATS", 1)


@pytest.mark.slow
@pytest.mark.optimised
def test_this_device_passes(capsys):
    assert main(["bench", "dcdc", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["ok"] and facts["device"]["platform"]
    assert all(check["values"] > 20_000 and not check["faults"] for check in facts["arithmetic"])
    assert [solve["bound"] for solve in facts["problems"]] == ["Validated", "GrowthBound"]
    assert facts["problems"][1]["winning_cells"] == 593_089


@pytest.mark.parametrize(
    ("known", "faults", "failed"),
    [
        (601, [], ["dcdc, GrowthBound"]),
        (602, [], ["dcdc, Validated", "dcdc, GrowthBound"]),
        (600, ["exp is off"], ["float64", "float32"]),
    ],
)
def test_a_failure_is_named_and_gives_status_1(known, faults, failed, monkeypatch, capsys):
    system, grid = js.System(lambda x, u: x / 2, discrete=True), js.Grid(js.uniform_axis(-1, 1, 600))
    all_win = js.Problem(system, grid, [0], 1, js.Stay(js.Box(-1, 1)), js.GrowthBound([[0.5]]))
    monkeypatch.setattr(bench.examples, "load", lambda name: all_win)
    monkeypatch.setitem(bench.KNOWN, "dcdc", known)
    monkeypatch.setattr(bench, "check_arithmetic", lambda dtype: Verdict(1, faults))
    assert main(["bench", "dcdc"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert [line[10:].split(":")[0] for line in lines if line.startswith("FAILED")] == failed


def test_an_unknown_problem_is_refused(capsys):
    assert main(["bench", "pendulum"]) == 2
    assert "Choose from dcdc, upright" in capsys.readouterr().err
