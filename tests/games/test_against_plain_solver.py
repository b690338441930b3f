"""Every game, in every arena, against the solver on Python sets."""

import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxsym as js
from jaxsym.abstraction import interface
from jaxsym.checks.certificate import faults
from jaxsym.games import choice
from jaxsym.games.arena import Arena
from jaxsym.games.fixpoints import reach
from jaxsym.goals.promise import CellSets

pytestmark = pytest.mark.unoptimised

# Each axis: its kind and cell count. An "ignored" axis is uniform, and the plant does not depend on it.
LAYOUTS = {
    "line": ([("log", 30)], "CellTest"),
    "circle": ([("periodic", 33)], "CellTest"),
    "ignored line": ([("ignored", 70)], "CellTest"),
    "plane": ([("log", 12), ("edges", 11)], "CellTest"),
    "torus": ([("periodic edges", 11), ("periodic", 13)], "CellTest"),
    "narrow": ([("periodic", 7), ("uniform", 37)], "NarrowTest"),
    "rows": ([("ignored", 41), ("periodic", 7)], "RowTest"),
    "rows of a box": ([("ignored", 6), ("log", 6), ("ignored", 8)], "RowTest"),
    "recomputed": ([("ignored", 9), ("edges", 5), ("periodic", 5)], "CellTest"),
    "four axes": ([("uniform", 5), ("edges", 4), ("periodic", 4), ("uniform", 4)], "CellTest"),
}
QUICK = "line", "circle"  # test_combinations.py has a quick test of each other arena


def make_axis(kind, cells, rng):
    if kind == "log":
        return js.log_axis(-1, 1, 2 / cells, 0.12)
    if "edges" in kind:
        inner = np.linspace(-1, 1, cells + 1)[1:-1] + rng.uniform(-0.5, 0.5, cells - 1) / cells
        return js.Axis([-1, *inner, 1], periodic="periodic" in kind)
    return js.uniform_axis(-1, 1, cells, periodic=kind == "periodic")


def random_problem(name, seed):
    axes, rng = LAYOUTS[name][0], np.random.default_rng(seed)
    n, grid = len(axes), js.Grid(make_axis(*axis, rng) for axis in axes)
    used = np.array([kind != "ignored" for kind, _ in axes])
    # The plant is fixed for a layout, so that the seeds share compiled code.
    coupling = np.random.default_rng(0).uniform(-0.1, 0.1, (n, n)) / n * used
    damping = 1.2 * (used & ~np.array(grid.periodic))

    def f(x, u, np=np):
        return coupling @ np.sin(np.pi * x) - damping * x + u

    matrix = np.pi * np.abs(coupling) - np.diag(damping)
    inputs = rng.uniform(-1, 1, (9 * n, n)) * np.maximum(0.5, 4 / np.array(grid.shape))
    tau, push, error = rng.uniform(0.4, 0.6), rng.choice([0, 0.02]), rng.choice([0, 0.005])
    system = js.System(lambda x, u: f(x, u, jnp), push)
    model = js.abstract(
        system, grid, inputs, tau, js.GrowthBound(matrix), error, memory=1 if name == "recomputed" else None
    )
    return model, plain.transitions(f, matrix, grid, inputs, tau, push, error), rng


def steps_of(controller):
    return {cell: controller.steps[cell] for cell in plain.cells_of(controller.winning)}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in LAYOUTS]
)
def test_games_equal_the_plain_solver(name, monkeypatch):
    if name == "narrow":
        monkeypatch.setattr(interface, "FINE_GRID", 0)
    nontrivial = set()
    for seed in range(3):
        model, post, rng = random_problem(name, seed)
        shape = model.grid.shape
        assert plain.listed(model) == post
        assert model.transition_count == sum(len(after) for options in post.values() for after in options.values())
        assert model.stores_boxes == (name != "recomputed")
        with js._runtime.float64():
            assert type(choice.choose(model.table, np.ones(shape, bool), 0)[0]).__name__ == LAYOUTS[name][1]

        place = np.indices(shape)[np.argmax(shape)] / max(shape)
        avoid = rng.random(shape) < 0.01
        masks = [(place >= lo) & (place <= lo + 0.65) & (rng.random(shape) < 0.995) for lo in (0.0, 0.35, 0.1)]
        free, targets = plain.cells_of(~avoid), [plain.cells_of(mask & ~avoid) for mask in masks]
        core = plain.stay(post, targets[2])
        expected = {
            js.Stay(masks[2] & ~avoid): dict.fromkeys(core, 0),
            js.Reach(masks[0], avoid): plain.visit(post, targets[:1], free),
            js.ReachAndStay(masks[2], avoid): plain.visit(post, [core], free),
            js.Visit(masks, avoid): plain.visit(post, targets, free),
            js.Visit(masks[:2], avoid, repeat=True): plain.visit_for_ever(post, targets[:2], free),
        }
        for number, (spec, steps) in enumerate(expected.items()):
            controller = js.synthesize(model, spec)
            assert steps_of(controller) == steps, spec
            assert not list(faults(model, controller, CellSets(spec.promise, model.grid, model.measurement_error)))
            if steps and (number == 0 or max(steps.values()) > 0):
                nontrivial.add(number)
            if number == 0:  # maximally permissive
                for cell in core:
                    allowed = controller.allowed(np.mean(model.grid.bounds(cell), axis=0))
                    assert set(np.flatnonzero(allowed)) == {u for u, after in post[cell].items() if after <= core}
    assert len(nontrivial) >= (5 if len(shape) < 3 else 2), "these problems are too easy or too hard to test anything"


def test_a_game_that_is_cut_into_many_calls_gives_the_same(monkeypatch):
    grid = js.Grid([js.log_axis(-1, 1, 0.02, 0.05)] * 2)
    system = js.System(lambda x, u: [x[1], u[0] - x[1]])
    model = js.abstract(system, grid, np.linspace(-2, 2, 21), 0.4, js.GrowthBound([[0, 1], [0, -1]]))
    spec = js.ReachAndStay(js.Box([-0.2, -0.4], [0.2, 0.4]))
    whole = js.synthesize(model, spec)
    monkeypatch.setattr(js._runtime.Pace, "restart", lambda pace: setattr(pace, "work", 1))
    monkeypatch.setattr(js._runtime.Pace, "lap", lambda pace: None)
    cut = js.synthesize(model, spec)
    assert (
        whole.steps.max() > 2
        and np.array_equal(whole.steps, cut.steps)
        and np.array_equal(whole.strategy.allowed, cut.strategy.allowed)
    )


def test_a_sequence_is_timed_as_a_whole():
    # The nearest part of the first set is on the far side from the second.
    grid = js.Grid(js.uniform_axis(0, 40, 40))
    model = js.abstract(js.System(lambda x, u: x + u, discrete=True), grid, [-1, 1], 1, js.GrowthBound([[0.5]]))
    controller = js.synthesize(model, js.Visit([js.Box(8, 9) | js.Box(20, 21), js.Box(30, 31)]))
    assert controller.steps[10] == 20 and controller.step(0, [10.5])[1] == 1


def test_a_target_among_the_free_cells_spoils_no_other_cells_inputs():
    model = random_problem("line", 0)[0]
    everywhere, target = np.ones(model.grid.shape, bool), np.abs(model.grid.axes[0].midpoints) < 0.3
    with js._runtime.float64():
        apart, overlapping = (reach(Arena(model.table, everywhere), target, free) for free in (~target, everywhere))
    assert apart.steps.max() > 1 and np.array_equal(apart.steps, overlapping.steps)
    assert np.array_equal(apart.allowed[~target], overlapping.allowed[~target])
