"""Every two options together. The plain solver judges the tables, and true runs judge the promises.

A new option gets a line in OPTIONS, and whatever it cannot go with a line in IMPOSSIBLE.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pairwise
import plain
import pytest

import jaxsym as js
from jaxsym._runtime import Placement
from jaxsym.abstraction import sharing
from jaxsym.games import choice

pytestmark = pytest.mark.unoptimised

OPTIONS = {
    "goal": ["stay", "reach", "reach and stay", "visit", "patrol"],
    "arena": ["cell", "narrow", "row"],
    "boxes": ["stored", "recomputed"],
    "between samples": ["no", "same arena", "cell arena"],
    "periodic": [False, True],
    "ignored": [False, True],
    "measurement error": [0, 0.004],
    "disturbance": [0, 0.02],
    "discrete": [False, True],
    "bound": ["float64", "float32", "growth"],
    "holds": [(1,), (1, 3), (2, 3)],
    "devices": [1, 2],
    "accelerator": [False, True],
    "uncertain": [False, True],
    "input slack": [0, 0.02],
    "admissible": [False, True],
    "written with": ["jax", "numpy"],
}
IMPOSSIBLE = [
    {"arena": "row", "ignored": False},
    {"arena": "row", "boxes": "recomputed"},
    {"arena": "row", "discrete": True},
    {"arena": "narrow", "boxes": "recomputed"},
    {"arena": "narrow", "ignored": True},
    {"discrete": True, "ignored": True},  # x+ depends on x
    {"discrete": True, "between samples": "same arena"},
    {"discrete": True, "between samples": "cell arena"},
    {"bound": "growth", "uncertain": True},  # refused
    {"bound": "growth", "input slack": 0.02},
]


def possible(setting):
    return not any(bad.items() <= setting.items() for bad in IMPOSSIBLE)


def with_each_value(changes):
    """A few settings, in which a further feature meets each value of each option that it can have."""
    return pairwise.covering(OPTIONS | changes, possible, in_pairs=False)


SETTINGS = pairwise.covering(OPTIONS, possible)
# The others are slow. These have the two special box tests, and boxes that compile soonest.
QUICK = [next(s for s in SETTINGS if (s["arena"], s["bound"]) == (arena, "growth")) for arena in ("narrow", "row")]

INPUTS = np.array(list(itertools.product([-0.7, 0, 0.7], [-0.8, -0.3, 0.3, 0.8])))
WALL = js.Box([-0.3, 0.11], [0.45, 0.13])  # thin enough to be jumped
LOW, HIGH = js.Box([-0.65, -0.85], [0.65, -0.25]), js.Box([-0.4, 0.3], [0.8, 0.9])
ROOM = js.Box([-0.8, -0.7], [0.8, 0.33]) & ~WALL
GOALS = {
    "stay": js.Stay(ROOM),
    "reach": js.Reach(LOW, WALL),
    "reach and stay": js.ReachAndStay(LOW, WALL),
    "visit": js.Visit([HIGH, LOW], WALL),
    "patrol": js.Visit([HIGH, LOW], WALL, repeat=True),
}


def limit(x, u):
    """No full speed to the right in a strip. It is at most 0 where an input is admissible."""
    return u[0] - jnp.where(jnp.abs(x[0] - 0.9) < 0.05, 0.5, 1)


def law(x, v):
    return jnp.clip(v + 0.15 * jnp.sin(np.pi * x[0]), -0.8, 0.8)


def limit_in_numpy(x, u):
    return u[0] - (0.5 if abs(x[0] - 0.9) < 0.05 else 1)


def law_in_numpy(x, v):
    return [min(max(command + 0.15 * math.sin(np.pi * x[0]), -0.8), 0.8) for command in v]


def rates(setting, x, u, np, lift=0.1):
    lean, drag = lift * np.sin(np.pi * x[0]), 0 if setting["ignored"] else 0.4 * x[1]
    return np.stack([u[0] - lean, u[1] + lean - drag])


def period(setting):
    return 0.4 if setting["holds"] == (1,) else 0.15


def make_model(setting):
    tau = period(setting)
    matrix = np.array([[0.1 * np.pi, 0], [0.1 * np.pi, 0 if setting["ignored"] else -0.4]])

    xp, g, k = (jnp, limit, law) if setting["written with"] == "jax" else (np, limit_in_numpy, law_in_numpy)

    def f(x, u, w=(0.1,)):
        return x + tau * rates(setting, x, u, xp, w[0]) if setting["discrete"] else rates(setting, x, u, xp, w[0])

    growth = js.GrowthBound(np.eye(2) + tau * matrix if setting["discrete"] else matrix)
    return js.abstract(
        js.System(f, setting["disturbance"], setting["discrete"], js.Box(0.09, 0.11) if setting["uncertain"] else None),
        js.Grid([js.uniform_axis(-1, 1, 18, setting["periodic"]), js.uniform_axis(-1, 1, 37)]),
        INPUTS,
        tau,
        growth if setting["bound"] == "growth" else js.Validated(setting["bound"]),
        setting["measurement error"],
        holds=setting["holds"],
        between_samples=setting["between samples"] != "no",
        admissible=g if setting["admissible"] else None,
        input_slack=setting["input slack"],
        feedback=k if setting.get("feedback") else None,
        memory=1 if setting["boxes"] == "recomputed" else None,
        devices=jax.devices()[: setting["devices"]],
    )


def force(setting, monkeypatch):
    """Returns the list to which the arenas that are used get added."""
    arenas, choose, used = choice.candidates, choice.choose, []

    def forced(boxes, block):
        wanted = "cell" if block and setting["between samples"] == "cell arena" else setting["arena"]
        return arenas(boxes, block)[-1:] if wanted == "cell" else arenas(boxes, block)

    def watched(*arguments):
        arena, data = choose(*arguments)
        used.append(type(arena).__name__.removesuffix("Test").lower())
        return arena, data

    monkeypatch.setattr(choice, "SMALL_GRID", 0)
    monkeypatch.setattr(choice, "candidates", forced)
    monkeypatch.setattr(choice, "choose", watched)
    if setting["accelerator"]:
        monkeypatch.setattr(Placement, "on_cpu", False)
    return used


def expected_steps(model, goal):
    grid, error = model.grid, model.measurement_error
    ends, paths = plain.listed(model), plain.listed(model, paths=True) if model.table.layout.has_paths else None
    free = plain.cells_of(~WALL.touching(grid, error))
    room, low, high = (plain.cells_of(region.inside(grid, error)) & free for region in (ROOM, LOW, HIGH))
    post = plain.confined(ends, paths, free)
    if goal == "stay":
        return dict.fromkeys(plain.stay(plain.confined(ends, paths, room), room), 0)
    if goal == "patrol":
        return plain.visit_for_ever(post, [high, low], free)
    targets = {"reach": [low], "visit": [high, low]}.get(goal) or [plain.stay(plain.confined(ends, paths, low), low)]
    return plain.visit(post, targets, free)


def within(box, x):
    return ((x >= box.lo) & (x <= box.hi)).all(axis=-1)


def true_runs(setting, controller, periods, rng):
    """From a corner of each winning cell. Returns their bounds in periods, and the states (runs, periods, times, 2)."""
    tau, grid, cells = period(setting), controller.grid, np.argwhere(controller.winning)
    lo, hi = grid.bounds(cells)
    measured = np.where(rng.random(lo.shape) < 0.5, lo + 1e-12, hi - 1e-12)

    def extreme(size):
        return size * rng.choice([-1, 1], lo.shape)

    x = np.clip(measured + extreme(setting["measurement error"]), -1, 1)
    memory, history = np.zeros(len(cells), int), []
    for _ in range(periods):
        # After a task that ends, a run may go anywhere. It is then held.
        alive = controller.contains(measured, memory)
        u = np.zeros_like(x)
        wanted = extreme(1.0)[alive] if setting["input slack"] else None
        memory[alive], u[alive] = controller.step(memory[alive], measured[alive], wanted=wanted)
        if setting["admissible"]:
            wrapped = (x + 1) % 2 - 1 if setting["periodic"] else x
            assert not (
                alive & (np.abs(wrapped[:, 0] - 0.9) < 0.05) & (u[:, 0] > 0.5) & ~controller.move(memory, x).finished
            ).any()
        push, path, lift = extreme(setting["disturbance"]), [x], 0.1 + extreme(0.01 * setting["uncertain"])[:, 0]
        if setting["discrete"]:
            path.append(x + tau * rates(setting, x.T, u.T, np, lift).T + push)
        else:
            for _ in range(20):
                path.append(plain.rk4(lambda y: rates(setting, y.T, u.T, np, lift).T + push, path[-1], tau / 20, 1))  # noqa: B023
        x = np.where(alive[:, None], path[-1], np.nan)
        measured = x + extreme(setting["measurement error"])
        history.append(np.stack(path[:-1], axis=1))
    states = np.stack(history, axis=1)
    if setting["periodic"]:
        states[..., 0] = (states[..., 0] + 1) % 2 - 1
    return controller.steps[controller.winning], states


def check_promises(setting, controller):
    goal, worst = setting["goal"], int(controller.steps.max())
    bounds, states = true_runs(setting, controller, 3 * worst + 12, np.random.default_rng(0))
    for bound, run in zip(bounds, states if setting["between samples"] != "no" else states[:, :, :1]):
        arrivals = [0]
        for target in {"stay": [], "visit": [HIGH, LOW], "patrol": [HIGH, LOW] * 2}.get(goal, [LOW]):
            arrivals.append(arrivals[-1] + np.flatnonzero(within(target, run[arrivals[-1] :, 0]))[0])
        assert arrivals[:3][-1] <= bound
        promised = run[: arrivals[-1]] if goal in ("reach", "visit") else run
        assert (np.abs(promised) <= 1).all() and not within(WALL, promised).any()
        if goal == "stay":
            assert within(ROOM.parts[0], run).all()
        if goal == "reach and stay":
            assert within(LOW, run[bound:]).all()


def test_every_pair_of_options_occurs():
    values = [(name, value) for name, values in OPTIONS.items() for value in values]
    wanted = {(a, b) for a, b in itertools.combinations(values, 2) if a[0] != b[0] and dict([a, b]) not in IMPOSSIBLE}
    assert wanted == set().union(*map(pairwise.pairs_in, SETTINGS))
    for changes in SHARING, FEWER, FEEDBACK:
        occurring = {item for setting in with_each_value(changes) for item in setting.items()}
        assert occurring == {(name, value) for name, values in (OPTIONS | changes).items() for value in values}


@pytest.mark.parametrize("setting", [pytest.param(s, marks=[] if s in QUICK else pytest.mark.slow) for s in SETTINGS])
def test_combination(setting, monkeypatch):
    used = force(setting, monkeypatch)
    model = make_model(setting)
    controller = js.synthesize(model, GOALS[setting["goal"]])
    assert used[0] == setting["arena"] and model.stores_boxes == (setting["boxes"] == "stored")
    steps = {cell: controller.steps[cell] for cell in plain.cells_of(controller.winning)}
    assert steps == expected_steps(model, setting["goal"])
    assert len(steps) > 100 and (setting["goal"] == "stay" or max(steps.values()) > 2), "too hard to test anything"
    check_promises(setting, controller)


# Cells share maps only under a validated bound, and for a certain flow that has no paths and ignores no axis.
SHARING = {"between samples": ["no"], "ignored": [False], "discrete": [False], "holds": [(1,)]}
SHARING |= {"arena": ["cell", "narrow"], "bound": ["float64", "float32"], "uncertain": [False], "input slack": [0]}
SHARING |= {"goal": ["stay", "reach and stay", "patrol"]}


@pytest.mark.slow
@pytest.mark.parametrize("setting", with_each_value(SHARING))
def test_combination_with_shared_maps(setting, monkeypatch):
    shared, prepared = [], sharing.Prepared
    monkeypatch.setattr(sharing, "FINE_GRID", 0)
    monkeypatch.setattr(sharing, "_TOLERANCE", 1.0)  # this grid is coarse
    monkeypatch.setattr(sharing, "Prepared", lambda *parts: shared.append(parts) or prepared(*parts))
    test_combination(setting, monkeypatch)
    assert shared


# Each formula says what a goal above does, and must win the same cells in the same steps.
TEMPORAL = {
    "stay": js.Temporal("G room", room=ROOM),
    "patrol": js.Temporal("G !wall & G F high & G F low", wall=WALL, high=HIGH, low=LOW),
}
FEWER = {"goal": list(TEMPORAL), "holds": [(1,), (2, 3)], "between samples": ["no", "same arena"]}
FEWER |= {"arena": ["cell", "row"], "bound": ["float64"], "accelerator": [False]}


@pytest.mark.slow
@pytest.mark.parametrize("setting", with_each_value(FEWER))
def test_combination_in_temporal_logic(setting, monkeypatch):
    monkeypatch.setitem(GOALS, setting["goal"], TEMPORAL[setting["goal"]])
    test_combination(setting, monkeypatch)


# The options that a law refuses are left out, and two goals stand for all: a law changes only the boxes and the input.
FEEDBACK = {"feedback": [True], "input slack": [0], "admissible": [False], "bound": ["float64", "float32"]}
FEEDBACK |= {"goal": ["reach and stay", "patrol"], "arena": ["cell", "row"], "holds": [(1,), (2, 3)]}
FEEDBACK |= {"between samples": ["no", "same arena"]}


@pytest.mark.slow
@pytest.mark.parametrize("setting", with_each_value(FEEDBACK))
def test_combination_with_feedback(setting, monkeypatch):
    test_combination(setting, monkeypatch)
