"""The advice is tested by following it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsym as js

pytestmark = pytest.mark.unoptimised

LINE = js.Grid(js.uniform_axis(-1, 1, 100))
UNSTABLE = js.System(lambda x, u: x + u)
BASE = js.Problem(UNSTABLE, LINE, np.linspace(-2, 2, 9), 0.1, js.ReachAndStay(js.Box(-0.2, 0.2)))
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_time_limit(monkeypatch):
    monkeypatch.setattr("jaxsym.tuning.explanation._SECONDS", np.inf)


def followed(problem, text):
    names = {"problem": problem, "js": js, "np": np, "dataclasses": dataclasses}
    exec("\n".join(line.strip() for line in text.splitlines() if line.startswith("    ")), names)
    return names["problem"]


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"tau": 0.002, "bound": js.GrowthBound([[1]])}, "period is too short"),
        pytest.param({"inputs": np.linspace(-0.3, 0.3, 9)}, "physical.*too weak", marks=slow),
        pytest.param({"tau": 2.0}, "period is too long", marks=slow),
        pytest.param({"bound": js.Lipschitz(40)}, "bound is loose", marks=slow),
        pytest.param({"system": js.System(UNSTABLE.f, 1.9)}, "disturbance is too large", marks=slow),
        pytest.param({"measurement_error": 0.15}, "measurement error is too large", marks=slow),
        pytest.param({"inputs": [-5, 5]}, "too few", marks=slow),
        pytest.param({"spec": js.Reach(js.Box(-0.015, 0.015))}, "no whole cell.*too coarse on axis 0", marks=slow),
    ],
)
def test_following_the_advice_wins(changes, words):
    problem = BASE.replace(**changes)
    controller = problem.solve()
    text = js.explain(problem, controller)
    assert all(part in text for part in words.split(".*")), text
    assert controller.volume < 1 <= followed(problem, text).solve().volume, text


@pytest.mark.parametrize(
    "changes, words",
    [
        ({}, "Nothing needs to change"),
        ({"initial": [3.0]}, "off the grid"),
        ({"initial": [0.5], "spec": js.Stay(js.Box(-0.2, 0.2))}, "outside the safe set"),
        ({"initial": js.Box(0.4, 0.6), "spec": js.Reach(js.Box(-0.2, 0.2), js.Box(0.5, 0.7))}, "in an obstacle"),
        pytest.param({"system": js.System(lambda x, u: jnp.sqrt(x - 0.5) + u)}, "f is undefined", marks=slow),
    ],
)
def test_what_no_setting_cures_is_named(changes, words):
    problem = BASE.replace(**changes)
    text = js.explain(problem, problem.solve())
    assert words in text and "replace" not in text


def test_a_large_problem_gets_guesses_and_no_trial(monkeypatch):
    problem = BASE.replace(tau=0.002)
    controller = problem.solve()
    monkeypatch.setattr("jaxsym.tuning.explanation._MOST_PAIRS", 100)
    monkeypatch.delattr(js.Problem, "solve")
    text = js.explain(problem, controller)
    assert "guesses" in text and "trial" not in text and 'holds="auto"' in text.splitlines()[4]


def test_another_problems_controller_is_refused():
    with pytest.raises(ValueError, match="not the problem's"):
        js.explain(BASE.replace(grid=LINE.split(0)), BASE.solve())


@pytest.mark.slow
def test_refinement_and_sweeps_use_the_holds():
    coarse = js.Grid(js.log_axis(-1, 1, 0.6, 0.05))
    problem = BASE.replace(grid=coarse, tau=0.002, holds=[1, 64], initial=[0.9], bound=js.GrowthBound([[1]]))
    assert problem.worst_steps(problem.solve()) is None
    assert js.refine(problem, 60).certified
    assert [point["volume"] > 1.5 for point in js.sweep(problem, eta=[0.1]).points()] == [True]
