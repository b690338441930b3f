"""Explanations, refinement, sweeps, pictures, files and the command, on problems with the hybrid options."""

import dataclasses
import json
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import true_loop

import jaxsym as js
from jaxsym import cli
from jaxsym.formats import container
from jaxsym.tuning.fingerprint import fingerprint

pytestmark = pytest.mark.unoptimised

INF, slow = np.inf, pytest.mark.slow
SAMPLE = Path(__file__).parents[1] / "data" / "version3-hybrid.jaxsym"


def geared(x, u, gain=1.0):
    return jnp.array([gain * (1 + x[1]) * u[0] + 0.2, 0, 1])


def shifted(x, u, above=0.5):
    return jnp.array([x[0], jnp.where(x[0] > above, 1, 0), x[2]])


GRID = js.Grid([js.uniform_axis(-1, 1, 40, open="hi"), js.finite_axis([0, 1]), js.finite_axis([0, 0.25], True)])
TARGET = js.Box([-0.6, 0, -INF], [-0.2, 1, INF])
EVERYTHING = js.Problem(
    js.System(geared, jump=shifted, state_labels=["place", "gear", "time"]),
    GRID,
    [-1, 0, 1],
    0.25,
    js.Reach(TARGET),
    measurement_error=0.01,
    delay=0.1,
    rate_limit=3,
    initial=[0.3, 0, 0],
)


@pytest.fixture(autouse=True)
def no_time_limit(monkeypatch):
    monkeypatch.setattr("jaxsym.tuning.explanation._SECONDS", np.inf)


def explained(problem):
    """The advice, and the problem that follows it."""
    text = js.explain(problem, problem.solve())
    names = {"problem": problem, "js": js, "np": np, "dataclasses": dataclasses}
    exec("\n".join(line.strip() for line in text.splitlines() if line.startswith("    ")), names)
    return text, names["problem"]


LINE = js.uniform_axis(0, 1, 40)


@slow
@pytest.mark.parametrize(
    "f, words",
    [(lambda x, u: 1 + 0.5 * u, "make those ends open."), (lambda x, u: 1 + x * x, "let a run end there")],
)
def test_explain_names_an_edge_that_should_be_open(f, words):
    problem = js.Problem(js.System(f), js.Grid(LINE), [-1, 1], 0.1, js.Stay(js.Box(0.1, INF)))
    text, cured = explained(problem)
    assert words in text and "too coarse" not in text and cured.grid.axes[0].open == "hi"
    assert problem.solve().volume == 0 and cured.solve().volume > 0.85


@slow
def test_an_edge_at_which_the_safe_set_ends_is_not_blamed():
    problem = js.Problem(js.System(lambda x, u: 1 + 0.5 * u), js.Grid(LINE), [-1, 1], 0.1, js.Stay(js.Box(0.1, 1)))
    text, _ = explained(problem)
    assert "open" not in text and "too weak" in text


@slow
@pytest.mark.parametrize("discrete", [False, True])
def test_explain_names_a_counter_that_should_be_finite(discrete):
    step = 1 if discrete else 0.1
    system = js.System(lambda x, u: x + jnp.array([0.1 * u[0], 1]) if discrete else [u[0], 1], discrete=discrete)
    on_time = js.Box([0.3, 9.6 * step], [0.7, 10.4 * step])
    grid = js.Grid([js.uniform_axis(0, 1, 200), js.uniform_axis(0, 12 * step, 36)])
    problem = js.Problem(system, grid, [-1, 0, 1], 0.1, js.Reach(on_time), initial=[0.1, 0])
    text, cured = explained(problem)
    assert "Make it finite" in text and "too coarse" not in text and "period is" not in text, text
    assert problem.worst_steps(problem.solve()) is None and cured.worst_steps(cured.solve()) == 10


@slow
def test_a_steady_state_that_starts_between_the_ticks_is_no_counter():
    grid, goal = js.Grid([js.uniform_axis(0, 2, 10), LINE]), js.Reach(js.Box([1.4, 0.3], [2, 0.6]))
    problem = js.Problem(js.System(lambda x, u: [1, u[0]]), grid, [-1, 0, 1], 0.1, goal, initial=[0.23, 0.7])
    text, cured = explained(problem)
    assert "finite" not in text and cured.worst_steps(cured.solve()) is not None


@slow
def test_explain_names_a_delay_that_is_too_long():
    goal, grid = js.Stay(js.Box(-1, 1)), js.Grid(js.uniform_axis(-1, 1, 100))
    text, cured = explained(js.Problem(js.System(np.add), grid, np.linspace(-2, 2, 5), 0.1, goal, delay=1))
    assert "delay is too long" in text and cured.solve().volume > 1


@slow
def test_refine_splits_the_real_axes_alone_and_keeps_the_open_end():
    coarse = EVERYTHING.replace(grid=js.Grid([js.uniform_axis(-1, 1, 5, open="hi"), *GRID.axes[1:]]))
    refined = js.refine(coarse, 400)
    axes = refined.problem.grid.axes
    assert refined.certified and len(refined.cells) > 1 and axes[0].open == "hi" and axes[1:] == GRID.axes[1:]


def test_a_checkpoint_tells_each_option_apart():
    def with_axis(k, axis):
        return {"grid": js.Grid([axis if i == k else old for i, old in enumerate(GRID.axes)])}

    changes = [{}, {"delay": 0.2}, {"rate_limit": 4}, {"spec": js.Stay(TARGET)}, {"spec": js.Stay(TARGET, GRID.beyond)}]
    changes += [{"system": js.System(geared, jump=jump)} for jump in (None, lambda x, u: shifted(x, u, 0.4))]
    changes += [with_axis(0, js.uniform_axis(-1, 1, 40, open=ends)) for ends in (False, True)]
    changes += [with_axis(1, js.uniform_axis(-0.5, 1.5, 2))]
    problems = [EVERYTHING.replace(**change, labels=None) for change in changes]
    assert len(set(map(fingerprint, problems))) == len(changes) and fingerprint(problems[0]) == fingerprint(EVERYTHING)


@slow
def test_a_sweep_fills_in_the_keywords_of_the_jump_and_records_a_clock_that_does_not_fit():
    result = js.sweep(EVERYTHING, tau=[0.25, 0.3], parameters={"above": [0.5, -2], "gain": [1]}, devices=None)
    assert result.worst_time[0, 0, 0] == 0.25 * EVERYTHING.worst_steps(js.load(SAMPLE)) != result.worst_time[0, 1, 0]
    assert all("do not fit tau" in error for error in result.error[1].ravel())


def test_the_saved_sample_keeps_its_promise():
    controller, rng = js.load(SAMPLE), np.random.default_rng(0)
    assert repr(controller.grid.axes) == repr(GRID.axes) and controller.contains(EVERYTHING.initial).all()
    x = true_loop.starts_in(controller, 300, rng)
    steps = controller.steps[tuple(GRID.locate(x).T)]

    def rate(x, u):
        return [(1 + x[1]) * u[0] + 0.2, 0, 1]

    def jump(x, u):
        return [x[0], x[0] > 0.5, x[2]]

    runs = true_loop.run(true_loop.stepper(controller), rate, x, 0.25, steps.max(), jump=jump, delay=0.1)
    arrived = np.abs(runs.samples[..., 0] + 0.4) <= 0.2
    assert arrived.any(axis=1).all() and (arrived.argmax(axis=1) <= steps).all() and steps.max() > 4
    assert np.nanmax(np.abs(np.diff(runs.inputs, axis=1))) == pytest.approx(0.75)


@pytest.mark.parametrize(
    "changes",
    [
        {"actuator": {"delay": 5.0, "rate_limit": [3.0]}},  # the holds would be too short
        {"actuator": {"delay": -1, "rate_limit": None}},
        {"actuator": {"delay": 0.1, "rate_limit": [1e-300]}},
        {"actuator": None},
        {"overhang": [-1, 0, 0]},
        {"tau": None},
    ],
    ids=str,
)
def test_a_header_that_does_not_fit_its_tables_is_refused(changes, tmp_path):
    with SAMPLE.open("rb") as file:
        version, header = container.read_header(file, 3)
        tables = file.read()
    (tmp_path / "changed").write_bytes(next(container.write(version, header | changes, [])) + tables)
    with pytest.raises(js.FormatError, match="corrupt"):
        js.load(tmp_path / "changed")


@slow
def test_a_cost_is_kept_for_every_acting_input_and_survives_a_file(tmp_path):
    problem = EVERYTHING.replace(rate_limit=None, spec=js.Reach(TARGET, cost=lambda x, u: u[0] ** 2 + x[0] ** 2))
    problem.solve().save(tmp_path / "saved")
    controller = js.load(tmp_path / "saved")
    assert controller.cost.shape == GRID.shape and np.array_equal(np.isfinite(controller.cost), controller.winning)
    assert controller.steps.max() > 2 and js.audit(problem, controller, samples=3000)


def test_a_finite_axis_is_a_slice_or_a_row_of_bands():
    controller = js.load(SAMPLE)
    ax = js.plot.winning_set(controller, spec=js.Stay(TARGET, until=~TARGET), at=[0, 1, 0.25])
    assert ax.get_yticks().tolist() == [0, 1] and ax.get_ylim() == (-0.5, 1.5) and "time = 0.25" in ax.get_title()
    assert np.array_equal(ax.images[0].get_array() > 0, controller.winning[:, :, 1].T)
    ax = js.plot.grid(js.Grid([js.finite_axis([0, 1]), LINE, js.uniform_axis(0, 5, 3)]))
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 1), (0, 5))
    plt.close("all")


@slow
def test_the_command_runs_shows_and_exports(tmp_path, capsys):
    source = tmp_path / "posed.py"
    source.write_text(f"import runpy\nproblem = runpy.run_path({__file__!r})['EVERYTHING']\n")
    flags = ["--out", str(tmp_path), "--json", "-q"]
    assert cli.main(["run", str(source), "--delay", "0.25", "--rate-limit", "5", "--audit", *flags]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["delay"], facts["rate_limit"], facts["shape"]) == (0.25, [5], [40, 2, 2]) and facts["audit"]["ok"]
    assert cli.main(["show", str(tmp_path / "controller.jaxsym"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["guarantee"] == facts["guarantee"]
    assert cli.main(["export", str(tmp_path / "controller.jaxsym")]) == 0
    assert "controller_start" in (tmp_path / "controller.c").read_text()
